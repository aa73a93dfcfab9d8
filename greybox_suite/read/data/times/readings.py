"""What a time column holds: numbers, durations, times of day or instants. That is decided once for each column."""

from dataclasses import dataclass, replace
from datetime import UTC, timedelta, timezone, tzinfo
from typing import Literal

import numpy as np

from greybox_suite.describe.model.equations import Equations
from greybox_suite.errors import DataError
from greybox_suite.read.data.tables.numbers import numbers
from greybox_suite.read.data.tables.table import Table, folded
from greybox_suite.read.data.tables.units import PLURALS, SECONDS_IN, stated_unit, stated_zone

from . import days, stamps, zones
from .dates import has_dates, read_dates, zone_offset
from .durations import DAY, Durations, is_duration, read_durations

_MOST_SECONDS = 8.6e9  # from 1970, within which every version of pandas can hold a date


@dataclass(frozen=True)
class Reading:
    """Numbers are as written, in `unit`. The other kinds are in seconds; for instants, since 1970.

    A "clock" is a column such as 01:00:00 that could hold durations or times of day.
    """

    kind: Literal["numbers", "durations", "times of day", "clock", "instants"]
    values: np.ndarray
    spelling: str = ""  # for the user, where it is not plain
    unit: str | None = None
    zone: tzinfo | None = None  # in which instants are shown; without one they are on the wall clock
    offsets: np.ndarray | None = None  # as they were written
    yearless: str | None = None
    guessed: bool = False


def has_durations(table: Table, column: int) -> bool:
    if table.is_stored_as_numbers(column):
        return False
    firsts = [text for text in table.sample(column, 5) if text != "0"][:1]
    return any(map(is_duration, firsts)) and not has_dates(table, column)


def is_clock(table: Table, column: int) -> bool:
    return has_dates(table, column) or has_durations(table, column)


def read_time(table: Table, column: int, equations: Equations, absolute: bool) -> Reading:
    """The reading of a table's own rows. With `absolute` the date matters, not only differences."""
    key = ("time", column, absolute, equations.time_unit, equations.start_time)
    whole = table.once(key, lambda whole: _reading(whole, column, equations, absolute))
    values, offsets = (
        table.in_these_rows(whole.values),
        None if whole.offsets is None else table.in_these_rows(whole.offsets),
    )
    reading = replace(whole, values=values, offsets=offsets)
    if whole.kind != "instants" or np.isnan(values).all():
        return reading
    beyond = np.abs(values) > _MOST_SECONDS
    if beyond.any():
        raise table.bad_cell(column, table.rows[beyond][0], "is not a date between the years 1700 and 2240.")
    named = zones.zone_named(table.options.time_zone) if table.options.time_zone else None
    if offsets is not None:
        first = timezone(timedelta(seconds=offsets[np.nanargmin(values - offsets)]))
        return replace(reading, values=values - offsets, zone=named or whole.zone or first)
    if whole.yearless and not hasattr(equations.start_time, "year"):
        return reading  # the day of a clock change depends on the year
    if named:
        return replace(reading, values=zones.to_utc(table, column, values, named), zone=named)
    zones.refuse_clock_change(table, column, values)
    return reading


def _reading(table: Table, column: int, equations: Equations, absolute: bool) -> Reading:
    if has_dates(table, column):
        return _instants(table, column, None, equations, absolute)
    if not has_durations(table, column):
        return _numbers(table, column, equations)
    given, unit = table.options.time_format, stated_unit(table, column)
    found = _durations(table, column)
    words = folded(table.headers[column])
    is_elapsed = found.is_elapsed or given in ("h:mm", "mm:ss") or any(w in words for w in ("elapsed", "duration"))
    # Of several columns of dates, those without a time of day are the ones that this column may complete.
    dated = [i for i in days.date_columns(table, equations) if not is_elapsed and days.are_whole_days(table, i)]
    date = days.date_of_rows(table, dated, equations, absolute) if dated else None
    # Beside a start_time such as 0, one date for a whole run only says when the experiment was made.
    counted = isinstance(equations.start_time, float) and not found.is_of_day and given != "time of day"
    if date is not None and (not counted or days.changes_in_a_run(table, date, equations)):
        return _instants(table, date, column, equations, absolute)
    if not is_elapsed and (passed := days.days_beside(table, column, found.seconds / 3600, equations)) is not None:
        return Reading("times of day", found.seconds + DAY * passed)
    if not is_elapsed:
        days.warn_of_unused_days(table, column, found.seconds / 3600, equations)
    is_unsure = found.is_mixed or equations.time_unit in ("s", "min")
    if found.two_fields and not given and unit not in ("h", "h:mm") and is_unsure:
        table.doubt(
            f'a time such as 1:30 in "{table.headers[column]}" was read as hours and minutes. Confirm it with '
            '[files] time_format = "h:mm" or "time of day", or set "mm:ss".'
        )
    if _minutes_first(table, column):
        spelling = "mm:ss"
    elif found.two_fields:
        spelling = "h:mm"
    else:
        spelling = ""
    if found.is_of_day or given == "time of day":
        return Reading("times of day", found.seconds, spelling)
    return Reading("durations" if is_elapsed else "clock", found.seconds, spelling)


def _minutes_first(table: Table, column: int) -> bool:
    given, unit = table.options.time_format, stated_unit(table, column)
    return given == "mm:ss" or (given not in ("h:mm", "time of day") and unit in ("mm:ss", "min", "s"))


def _durations(table: Table, column: int) -> Durations:
    def read(whole: Table) -> Durations:
        found = read_durations(whole, column, _minutes_first(whole, column))
        if not found.is_mixed or whole.options.time_format or stated_unit(whole, column) in ("h", "h:mm"):
            return found
        # A stopwatch shows hours only once it has some: 45:00, and then 1:30:00. The order of the rows tells.
        stopwatch = read_durations(whole, column, True)
        as_hours, as_minutes = (_turns(reading.seconds) for reading in (found, stopwatch))
        if as_minutes < as_hours:
            whole.note(f'beside times such as 1:30:00 in "{whole.headers[column]}", 45:00 was read as minutes.')
            return stopwatch
        return replace(found, is_mixed=as_minutes == as_hours)

    return table.once(("durations", column), read)


def _turns(seconds: np.ndarray) -> int:
    """How often the time runs against its usual direction."""
    steps = np.diff(seconds[~np.isnan(seconds)])
    return int(min(np.sum(steps < 0), np.sum(steps > 0)))


def _time_of_day_beside(table: Table, column: int) -> int | None:
    """The column that completes one of dates alone."""
    if not days.are_whole_days(table, column):
        return None
    found = [i for i in table.cells if has_durations(table, i) and ":" in table.sample(i, 1)[0]]
    found = [i for i in found if not _durations(table, i).is_elapsed]
    if len(found) > 1:
        raise DataError(
            f'{table.source}: the column "{table.headers[column]}" has only dates, and {len(found)} columns could hold '
            f"their times of day. In the model, write {' or '.join(f'time = {table.name(i)!r}' for i in found)}."
        )
    return found[0] if found else None


def _instants(table: Table, column: int, hours: int | None, equations: Equations, absolute: bool) -> Reading:
    dates = read_dates(table, column, absolute, getattr(equations.start_time, "year", None))
    wall, offsets = dates.wall, dates.offsets
    hours = _time_of_day_beside(table, column) if hours is None else hours
    if hours is not None:
        table.note(f'the time is the columns "{table.headers[column]}" and "{table.headers[hours]}" together.')
        wall = wall + _durations(table, hours).seconds
    elif not np.nanmax(wall % DAY) and len(np.unique(wall)) < len(wall):
        for header in table.headers[: table.cells.shape[1]]:
            if header != table.headers[column] and folded(header) in ("time", "hour", "hr", "hour of day", "hhmm"):
                table.doubt(
                    f'rows of one date in "{table.headers[column]}" were taken as simultaneous, and the column '
                    f'"{header}" was not used. If it is the time of day, write it as 13:00.'
                )
    stated = stated_zone(table, column) or ("" if hours is None else stated_zone(table, hours))
    if offsets is None and (offset := zone_offset(stated)[0]) is not None:
        offsets = np.full(len(wall), offset)
    zone = getattr(table.cells[column].dtype, "tz", None)
    return Reading("instants", wall, "", None, zone, offsets, dates.yearless, dates.guessed)


def _numbers(table: Table, column: int, equations: Equations) -> Reading:
    values, given, header = numbers(table, column), table.options.time_format, table.headers[column]
    known = values[~np.isnan(values)]
    if given == "number" or not len(known):
        return Reading("numbers", values)
    if given == "serial":
        return Reading("instants", np.round((values - stamps.SERIAL_EPOCH) * DAY, 3), "a spreadsheet's serial days")
    unit, unix = stated_unit(table, column), stamps.unix_unit(known)
    if given != "unix" and unit not in ("s", "ms") and (digits := stamps.digit_dates(known)):
        values[~np.isnan(values)] = digits[0]
        return Reading("instants", values, digits[1])
    unsure = stamps.unsure_dates(known) if unit not in SECONDS_IN else None
    # A start_time that is itself such a number shows that the model counts as the column does.
    is_own_count = isinstance(equations.start_time, float) and abs(equations.start_time) > 1e8
    if given == "unix" or (unix and not unsure and equations.time_unit and not is_own_count):
        name, per_second = unix or ("s", 1.0)
        if given == "unix" or unit not in SECONDS_IN or unit == name:
            return Reading("instants", values / per_second, f"Unix {PLURALS[name]}", None, UTC, np.zeros(len(values)))
    if unit in (None, "h") and not days.counts_days(header):
        days.warn_of_unused_days(table, column, values, equations)
    if unit in SECONDS_IN:
        return Reading("numbers", values, unit=unit)
    taken = f"They were taken as {PLURALS[equations.time_unit] if equations.time_unit else 'plain numbers'}."
    confirm = '[files] time_format = "number" confirms that.'
    if unsure:
        table.doubt(f'the times in "{header}" look like dates, {unsure}. {taken} Write them as 2024-01-12; {confirm}')
    elif unix and equations.time_unit != unix[0]:
        table.doubt(
            f'the times in "{header}" look like Unix {PLURALS[unix[0]]}. {taken} To have them converted, set time_unit '
            f"and give any start_time as a date; {confirm}"
        )
    elif equations.time_unit not in (None, "d") and stamps.are_serial(known):
        table.doubt(
            f"the times look like a spreadsheet's serial numbers, which count days. {taken} If they are dates, set "
            '[files] time_format = "serial"; "number" confirms that they are not.'
        )
    elif unit in ("h:mm", "mm:ss") or (unit and equations.time_unit):
        table.doubt(
            f'the times in "{header}" are numbers, and "{unit.lstrip("?")}" is no known unit for numbers. {taken} '
            f"Write s, min, h or d in the header; {confirm}"
        )
    return Reading("numbers", values, unit=unit)
