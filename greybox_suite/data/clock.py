"""Columns of dates and times, in their usual spellings."""

import re
import warnings

import numpy as np
import pandas as pd

from ..errors import DataError
from .table import Table

_SHORT_DATE = re.compile(r"(\d{1,2})([./-])\s?(\d{1,2})\2\s?(\d{4}|\d{2})(?![\d.])[ ,T]*(.*)")
_TIME_OF_DAY = re.compile(r"(\d+):(\d\d)(?::(\d\d(?:[.,]\d+)?))?\s*([ap]m)?", re.IGNORECASE)
_DATE = re.compile(
    r"\d{4}[-/.]\d{1,2}[-/.]\d{1,2}|\d{1,2}[-/.]\s?\d{1,2}[-/.]\s?\d{2}|\d{8}T\d"
    r"|[a-z]{3}.*\d{4}|\d[- ][a-z]{3,9}[- ]\d\d",
    re.IGNORECASE,
)
_MONTH = re.compile(r"jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec", re.IGNORECASE)
_ZONE = re.compile(r"(?:\d:\d\d(?:[.,]\d+)?|T\d{4,6})\s*(?:[ap]m\s*)?(?:z|utc|gmt|[-+]\d\d(?::?\d\d)?)$", re.IGNORECASE)
# Abbreviations with one meaning; CST, IST and BST have several.
_OFFSETS = {"CET": 1, "CEST": 2, "EET": 2, "EEST": 3, "WET": 0, "WEST": 1, "JST": 9}
_OFFSETS |= {"EST": -5, "EDT": -4, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7}


def _first(table: Table, column: int) -> str:
    return next((text for text in table.texts(column) if text), "")


def has_dates(table: Table, column: int) -> bool:
    if pd.api.types.is_numeric_dtype(table.cells[column]):
        return False
    first = _first(table, column)
    return bool(_DATE.search(first)) and (first[:1].isdigit() or bool(_MONTH.search(first)))


def has_times_of_day(table: Table, column: int) -> bool:
    return not pd.api.types.is_numeric_dtype(table.cells[column]) and bool(
        _TIME_OF_DAY.fullmatch(_first(table, column))
    )


def is_clock(table: Table, column: int) -> bool:
    timed = pd.api.types.is_timedelta64_dtype(table.cells[column])
    return timed or has_dates(table, column) or has_times_of_day(table, column)


def has_zone(table: Table, column: int) -> bool:
    return bool(table.options.time_zone or _ZONE.search(_with_offset(_first(table, column))))


def seconds(table: Table, column: int, absolute: bool) -> np.ndarray:
    """Seconds since 1970, or since midnight. With `absolute` the date matters, not only differences."""
    cells = table.cells[column]
    if pd.api.types.is_timedelta64_dtype(cells):
        return cells.dt.total_seconds().to_numpy()
    dates = [column] if has_dates(table, column) else [i for i in table.cells if has_dates(table, i)]
    times = [column] if column not in dates else [i for i in table.cells if has_times_of_day(table, i)]
    if not dates:
        return _times_of_day(table, column)
    texts = table.texts(dates[0])
    if len(times) == 1 and all(":" not in text or text.endswith(" 00:00:00") for text in texts):
        table.note(f'the time is the columns "{table.headers[dates[0]]}" and "{table.headers[times[0]]}" together.')
        days = texts.map(lambda text: text.removesuffix(" 00:00:00"))
        texts = (days + " " + table.texts(times[0])).where((days != "") & (table.texts(times[0]) != ""), "")
    elif column not in dates:
        return _times_of_day(table, column)
    return _date_times(table, dates[0], texts, absolute)


def instant(moment: object, time_zone: str | None) -> float:
    """A model file's date-time, in the seconds that `seconds` gives."""
    stamp = pd.Timestamp(moment)
    return float((stamp if stamp.tzinfo else stamp.tz_localize(time_zone or "UTC")).timestamp())


def _times_of_day(table: Table, column: int) -> np.ndarray:
    values = []
    for row, text in table.texts(column).items():
        if not (match := _TIME_OF_DAY.fullmatch(text)):
            if text:
                raise table.bad_cell(column, row, "is not a time such as 13:05 or 13:05:20.")
            values.append(np.nan)
            continue
        hours, minutes, rest, half = match.groups()
        hour = int(hours) % 12 + 12 * (half.lower() == "pm") if half else int(hours)
        values.append(3600 * hour + 60 * int(minutes) + float((rest or "0").replace(",", ".")))
        if values[-1] < np.nanmax(values[-50:]):
            raise table.bad_cell(
                column, row, "is earlier than the row before: a new day, or rows out of order? Add the date."
            )
    return np.array(values)


def _with_offset(text: str) -> str:
    stem, _, zone = text.rpartition(" ")
    text = f"{stem}{_OFFSETS[zone]:+03d}:00" if zone in _OFFSETS else text
    return re.sub(r"\s*(?:UTC|GMT)([-+])(\d{1,2})(?!\d)", lambda m: f"{m[1]}{int(m[2]):02d}", text)


def _day_first(table: Table, column: int, absolute: bool) -> bool:
    found = {row: m for row, text in (table.whole or table).texts(column).items() if (m := _SHORT_DATE.match(text))}
    dates = {(int(m[1]), int(m[3]), m[4]) for m in found.values()}
    if any(first > 12 for first, _, _ in dates):
        return True
    if any(second > 12 for _, second, _ in dates):
        return False
    if table.options.date_order:
        return table.options.date_order == "dmy"
    harmless = all(first == second for first, second, _ in dates) or (len(dates) == 1 and not absolute)
    if harmless or all(m[2] == "." for m in found.values()):  # nobody writes month.day.year
        return True
    raise table.bad_cell(
        column,
        next(iter(found)),
        'is ambiguous: day or month first? Settle it in the model file, with [files] date_order = "dmy" or "mdy".',
    )


def _date_times(table: Table, column: int, texts: pd.Series, absolute: bool) -> np.ndarray:
    day_first = _day_first(table, column, absolute)

    def year_first(text: str) -> str:
        if match := _SHORT_DATE.match(text):
            day, month = (match[1], match[3]) if day_first else (match[3], match[1])
            century = "" if len(match[4]) == 4 else "20" if int(match[4]) < 69 else "19"
            if int(month) > 12:
                return "not a date"
            text = f"{century}{match[4]}-{int(month):02d}-{int(day):02d} {match[5]}".strip()
        return _with_offset(re.sub(r"(?<=:\d\d),(?=\d)", ".", text))

    present = texts[texts != ""].map(year_first)
    zoned = present.map(lambda text: bool(_ZONE.search(text)))
    if zoned.nunique() > 1:
        raise table.bad_cell(
            column, zoned.index[zoned != zoned.iloc[0]][0], "differs from the first row: only one has a time zone."
        )
    stamps = pd.to_datetime(present, format="ISO8601", utc=True, errors="coerce")
    if stamps.isna().any():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            stamps = pd.to_datetime(present, format="mixed", utc=True, errors="coerce")
    unknown_zone = present.str.contains(r":\d\d\s*(?!AM|PM|UTC|GMT)[A-Z]{3,5}$")
    if (bad := stamps.isna() | unknown_zone | ~present.map(lambda text: bool(_DATE.search(text)))).any():
        raise table.bad_cell(column, bad.index[bad][0], "is not a date and time such as 2024-03-01 13:05:00+01:00.")
    if table.options.time_zone and not zoned.any():
        try:
            stamps = stamps.dt.tz_localize(None).dt.tz_localize(table.options.time_zone, ambiguous="infer")
        except Exception as error:  # the classes differ between versions of pandas
            raise DataError(
                f'{table.source}: cannot apply [files] time_zone = "{table.options.time_zone}": {error}.'
            ) from None
    elapsed = (stamps - pd.Timestamp(0, tz="UTC")).dt.total_seconds()
    return elapsed.reindex(texts.index).to_numpy(dtype=float)
