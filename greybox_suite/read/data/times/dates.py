"""Dates and date-times in their usual spellings, as wall-clock seconds and offsets from UTC."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date

import numpy as np
import pandas as pd

from greybox_suite.read.data.tables.table import Table
from greybox_suite.read.data.tables.units import is_time_name

_TIME = re.compile(r"(?<!\d)(\d\d?):([0-5]\d)(?::([0-6]\d(?:[.,]\d+)?))?(?![\d:])(?:\s*([ap])\.?\s?m\b\.?)?")
# Spellings without a colon, or with one too many: 20240301T0930, 1.3.2024 9.30, 9 AM, T09, 01MAR2024:09:30.
_RESPELLINGS = [
    (re.compile(pattern), replacement)
    for pattern, replacement in (
        (r"^(\d{8}|\d{4}-\d\d-\d\d)[t _](\d\d)-?(\d\d)-?(\d\d)(?!\d)", r"\1 \2:\3:\4"),
        (r"^(\d{8}|\d{4}-\d\d-\d\d)[t _](\d\d)(\d\d)(?!\d)", r"\1 \2:\3"),
        (r"^(\d{8}|\d{4}-\d\d-\d\d)[t ](\d\d)(?=$|z|[-+])", r"\1 \2:00"),
        (r"(?<=\d\d) (\d\d?)\.(\d\d)\.(\d\d)$", r" \1:\2:\3"),
        (r"(?<=\d\d) (\d\d?)[.h](\d\d)$", r" \1:\2"),
        (r" (\d\d?) ?([ap]m)\b", r" \1:00 \2"),
        (r"(?<=\d{4}):(?=\d\d:)", " "),
    )
]
_NUMERIC = re.compile(r"(\d{1,4})([-./])\s?(\d\d?)(?:\2\s?(\d{1,4}))?\.?")
_ZONE = re.compile(r"(?:(?:utc|gmt)\s*)?([-+])(\d\d?)(?::?(\d\d))?(?=$|[\s(\[])|([a-z]{1,5})\b")
# Abbreviations with one meaning; CST, IST and BST have several.
_OFFSETS = {"z": 0, "utc": 0, "gmt": 0, "cet": 1, "cest": 2, "mez": 1, "mesz": 2, "eet": 2, "eest": 3, "wet": 0}
_OFFSETS |= {"west": 1, "jst": 9, "est": -5, "edt": -4, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7}
_MONTH_NAMES = (
    "january januar,february februar,march märz mrz,april,may mai,june juni,july juli,august,september,"
    "october oktober,november,december dezember"
)
_MONTHS = {
    spelling: month
    for month, names in enumerate(_MONTH_NAMES.split(","), 1)
    for name in names.split()
    for spelling in (name, name[:3], name[:4])
}
_FILLERS = re.compile(r"\b(?:(?:mon|tues?|wed(?:nes)?|thu(?:rs?)?|fri|sat(?:ur)?|sun)(?:day)?|at|of|uhr)\b\.?")
_ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
_EPOCH = date(1970, 1, 1).toordinal()

Day = tuple[int | None, int, int]  # the year may be missing


@dataclass(frozen=True)
class Dates:
    wall: np.ndarray  # seconds since 1970 on the clock that was read
    offsets: np.ndarray | None  # seconds ahead of UTC, if they are written
    yearless: str | None = None  # how to write such dates again
    guessed: bool = False  # whether only the intervals are certain


def zone_offset(text: str) -> tuple[float | None, str]:
    """The offset in seconds that lower-case text starts with, and the rest. GMT+1 is an hour ahead of UTC."""
    match = _ZONE.match(text)
    if not match or (match[4] and match[4] not in _OFFSETS) or int(match[2] or 0) > 14:
        return None, text
    hours = _OFFSETS[match[4]] if match[4] else (int(match[2]) + int(match[3] or 0) / 60) * int(f"{match[1]}1")
    rest = re.sub(r"[(\[].*[)\]]$", "", text[match.end() :].strip())
    return 3600.0 * hours, "" if rest in _OFFSETS else rest


def _split(text: str) -> tuple[str, float, str]:
    """What stands before the time of day, its seconds, and what stands after."""
    text = text.lower()
    match = _TIME.search(text)
    if not match or text[match.start() - 1 : match.start()] in ("+", ":") or "t" in text[8:9]:
        for pattern, replacement in _RESPELLINGS:
            text = pattern.sub(replacement, text)
        match = _TIME.search(text)
        if not match:
            return text, 0.0, ""
    hour, minute, second, half = match.groups()
    hours = int(hour)
    if half and hours <= 12:
        hours = hours % 12 + (12 if half == "p" else 0)
    seconds = 3600 * hours + 60 * int(minute) + (float(second.replace(",", ".")) if second else 0)
    return text[: match.start()], seconds if seconds <= 86400 else np.nan, text[match.end() :]


def _readings(text: str) -> dict[str, Day]:
    """The days that a date can mean, by the order of its fields; under "" if it has no order to choose."""
    text = re.sub(r"(?<=\d)(?:st|nd|rd|th| ?t)\b", "", _FILLERS.sub("", text)).strip(" ,_@-")
    text = re.sub(
        r"^(\d{4})(\d\d)(\d\d)$|^(\d{4})年(\d+)月(\d+)日$", lambda m: "-".join(filter(None, m.groups())), text
    )
    found: dict[str, Day] = {}
    if match := _NUMERIC.fullmatch(text):
        first, mark, second, third = match.groups()
        a, b = int(first), int(second)
        if len(first) == 4 and (third or mark != "."):
            found = {"": (a, b, int(third or 1))}
        elif len(first) < 3 and (len(third) in (2, 4) if third else mark != "." or text.endswith(".")):
            year = _year(third) if third else None
            found = {"dmy": (year, b, a), "mdy": (year, a, b)}
            if third and len(first) == len(third) == 2:
                found["ymd"] = (_year(first), b, int(third))
    elif len(words := re.findall(r"[^\W\d_]+", text)) == 1 and (month := _MONTHS.get(words[0])):
        fields = re.findall(r"\d+", text)
        sizes = [max(len(field), 2) for field in fields]
        if sizes in ([4, 2], [4]):
            found = {"": (int(fields[0]), month, int([*fields, 1][1]))}
        elif sizes in ([2, 4], [2, 2], [2]):
            found = {"": (_year(fields[1]) if fields[1:] else None, month, int(fields[0]))}
            if sizes == [2, 2] and len(fields[0]) == 2 and text[0].isdigit():
                found = {"dmy": found[""], "ymd": (_year(fields[0]), month, int(fields[1]))}
    return {order: day for order, day in found.items() if not np.isnan(_ordinal(day, 2000))}


def _year(text: str) -> int:
    return int(text) + (0 if len(text) == 4 else 2000 if int(text) < 69 else 1900)


def _ordinal(day: Day, year: int) -> float:
    try:
        return date(year if day[0] is None else day[0], day[1], day[2]).toordinal() - _EPOCH
    except ValueError:
        return np.nan


def _date_text(before: str, after: str) -> tuple[str, float | None]:
    offset, rest = zone_offset(after.strip())
    return f"{before} {rest}", offset


def is_date(text: str, expected: bool) -> bool:
    """Whether text starts as a date. What follows its time may still be wrong, and is then reported as that."""
    if len(text) > 80 or re.fullmatch(r"[-+]?[\d,]*\.?\d*", text):
        return False
    before, _, after = _split(text)
    if re.fullmatch(r"\d{1,4}([-./])\s?\d\d?\1\s?\d{2,4}", before.strip(" t,")):
        return True
    days = _readings(before) or _readings(_date_text(before, after)[0])
    # Where no time is `expected`, 1/10 or 2024-03 is more often a label than a date.
    return bool(days) and (expected or ":" in text or len(re.findall(r"\d+|[a-z]{3,}", before)) > 2)


def has_dates(table: Table, column: int) -> bool:
    if table.is_stored_as_numbers(column):
        return False
    expected = is_time_name(table.headers[column])
    return table.once(("has dates", column), lambda whole: any(is_date(t, expected) for t in whole.sample(column, 1)))


def read_dates(table: Table, column: int, absolute: bool, year: int | None) -> Dates:
    """Of a whole table. With `absolute` the date matters, not only differences. `year` is for dates without one."""
    cells = table.cells[column]
    if pd.api.types.is_datetime64_any_dtype(cells):
        wall = _seconds(cells.dt.tz_localize(None))
        return Dates(wall, None if cells.dt.tz is None else np.round(wall - _seconds(cells.dt.tz_convert(None))))
    texts = table.texts(column)
    present = np.flatnonzero(texts != "")
    days: dict[tuple[str, str], int] = {}  # the time of day differs from row to row, but the rest hardly does
    codes, seconds = np.zeros(len(present), dtype=int), np.zeros(len(present))
    for position, text in enumerate(texts[present]):
        before, seconds[position], after = _split(text[:100])
        codes[position] = days.setdefault((before, after), len(days))
    written, zones = zip(*(_date_text(*day) for day in days), strict=True)
    readings, rows = [_readings(text) for text in written], table.rows[present]
    bad = np.isnan(seconds) | np.array([not reading for reading in readings])[codes]
    if bad.any():
        raise table.bad_cell(column, rows[bad][0], "is not a date and time such as 2024-03-01 13:05:00+01:00.")
    offsets = np.array(zones, dtype=float)[codes]
    yearless = np.array([next(iter(reading.values()))[0] is None for reading in readings])[codes]
    for what, lacks in (("time zone", np.isnan(offsets)), ("year", yearless)):
        differs = lacks != lacks[0]
        if differs.any():
            raise table.bad_cell(column, rows[differs][0], f"differs from the first row: only one has a {what}.")
    order, guessed = _order(table, column, readings, written, codes, rows, absolute)
    chosen = [reading.get("") or reading[order] for reading in readings]
    ordinals = (
        _with_years(table, chosen, codes, year) if yearless[0] else np.array([_ordinal(d, 0) for d in chosen])[codes]
    )
    if np.isnan(ordinals).any():
        raise table.bad_cell(column, rows[np.isnan(ordinals)][0], "is no date in that year. Write the years.")
    wall, ahead = np.full((2, len(texts)), np.nan)
    wall[present], ahead[present] = 86400 * ordinals + seconds, offsets
    layout = {"dmy": "%d/%m", "mdy": "%m/%d"}.get(order, "%d %b") if yearless[0] else None
    return Dates(wall, None if np.isnan(offsets[0]) else ahead, layout, guessed)


def _seconds(stamps: pd.Series) -> np.ndarray:
    return (stamps - pd.Timestamp("1970-01-01")).dt.total_seconds().to_numpy(dtype=float, na_value=np.nan)


def _order(
    table: Table,
    column: int,
    readings: list[dict[str, Day]],
    written: Sequence[str],
    codes: np.ndarray,
    rows: np.ndarray,
    absolute: bool,
) -> tuple[str, bool]:
    """The order of day, month and year for the whole column, and whether it is a guess that no interval depends on."""
    unclear = [reading for reading in readings if "" not in reading]
    if not unclear:
        return "", False
    fails = {order: np.array([not {"", order} & set(reading) for reading in readings])[codes] for order in _ORDERS}
    possible = [order for order in _ORDERS if not fails[order].any()]
    header, given = table.headers[column], table.options.date_order
    if given in possible:
        return str(given), False
    if given and any(given in reading for reading in unclear) and fails[given].mean() <= 0.5:
        raise table.bad_cell(
            column, rows[fails[given]][0], f'is no date with [files] date_order = "{given}". Correct one of the two.'
        )
    if not possible:
        usual = min(_ORDERS, key=lambda order: fails[order].sum())
        raise table.bad_cell(column, rows[fails[usual]][0], f"is no date with the {_ORDERS[usual]}, as others are.")
    days = {order: np.array([_ordinal(reading[order], 2000) for reading in unclear]) for order in possible}
    if (
        all("." in text for text, reading in zip(written, readings, strict=True) if "" not in reading)
        and "dmy" in possible
    ):
        possible = [order for order in possible if order != "mdy"]  # nobody writes month.day.year
    if "ymd" in possible[1:] and np.ptp(days["ymd"]) >= max(np.ptp(days[order]) for order in possible[:-1]):
        # A short year is seldom first, and here it would spread the rows wider: 13/02/24, 14/02/24.
        seldom = not any("-" in text and not re.search("[a-z]", text.strip("t ")) for text in written)
        possible = possible[:-1] if seldom else possible
    shifts = [days[order] - days[possible[0]] for order in possible]
    guessed = any(shift.any() for shift in shifts)
    if any(np.ptp(shift) for shift in shifts) or (guessed and (absolute or len(unclear) < len(readings))):
        question = "day or month first" if "ymd" not in possible else " or ".join(_ORDERS[o] for o in possible)
        choices = " or ".join(f'"{order}"' for order in possible)
        row = rows[np.array(["" not in reading for reading in readings])[codes]][0]
        raise table.bad_cell(
            column, row, f"is ambiguous: {question}? Settle it in the model file, with [files] date_order = {choices}."
        )
    said = f'the dates in "{header}" were read with the {_ORDERS[possible[0]]}'
    if given:
        table.doubt(f'{said}, as most of them are no dates with [files] date_order = "{given}".')
    else:
        table.note(f"{said}{', which changes no interval' if guessed else ''}; [files] date_order sets the order.")
    return possible[0], guessed


def _with_years(table: Table, days: list[Day], codes: np.ndarray, year: int | None) -> np.ndarray:
    """Dates without a year: one begins where December is followed by January."""
    months = np.array([month for _, month, _ in days])[codes]
    steps = np.diff(months, prepend=months[0])
    later = np.cumsum((steps == -11).astype(int) - (steps == 11))
    later -= later.min()
    leap = np.array([day[1:] == (2, 29) for day in days])[codes]
    first = year or (2000 - int(later[leap][0]) if leap.any() else 2001)
    if (
        not year
        and not leap.any()
        and any(months[later == k].min() <= 2 < months[later == k].max() for k in set(later))
    ):
        table.doubt("the dates have no year, and February was given 28 days. Write the year, or give it in start_time.")
    pairs, inverse = np.unique(np.column_stack([codes, later]), axis=0, return_inverse=True)
    return np.array([_ordinal(days[code], first + int(k)) for code, k in pairs])[inverse.ravel()]
