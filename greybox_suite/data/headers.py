"""Rows of fields as a Table: finds the header among titles, units, comments and totals."""

import re
from collections import Counter
from collections.abc import Collection
from functools import lru_cache

import numpy as np
import pandas as pd

from ..errors import DataError
from ..model.file_options import FileOptions
from .censoring import censored
from .layouts import refuse_transposed
from .table import MISSING, UNCALCULATED, Table, folded, row_list, without_unit

MAX_CELLS = 30_000_000
HEADER_WITHIN = 500  # lines

Row = tuple[int, list[str]]  # the line's number, and its fields

_SUMMARIES = {"total", "totals", "grand total", "sum", "mean", "average", "summe", "gesamt"}
_VALUE = re.compile(
    r"(?:[-+−≤≥]|[<>]=?)?\s*(?:[.,]?\d[\d.,:/ '’TZ+-]*(?:[eEdD][-+]?\d+)?|\d.*\d:\d\d.*|\d[\d.]* ?(?:s|min|h|d))"
    r"|(?:[A-Z][a-z]{2,8},? +){1,2}\d[\w ,]* \d\d?:\d\d[^,;\t|]*"  # Fri Mar 1 2024 09:00
)


def require_size(cells: int, source: str) -> None:
    if cells > MAX_CELLS:
        raise DataError(
            f"{source}: the table has more than the limit of {MAX_CELLS:,} cells (rows times columns). "
            "Delete the columns that the model does not use, or split it into several files."
        )


def tabulate(
    rows: list[Row], source: str, checksum: str, options: FileOptions, wanted: Collection[str], spaced: bool = False
) -> Table:
    if not rows:
        raise DataError(f"{source}: the file is empty.")
    refuse_transposed(rows[:HEADER_WITHIN], source, wanted)
    notes: list[str] = []
    position = find_header(rows[:HEADER_WITHIN], wanted)[1]
    headers, body = _body(rows, position, wanted, notes)
    if not body:
        raise DataError(f"{source}: there are no rows of data under the header.")
    cells = _rectangle(headers, body, source, spaced, notes)
    beside = [fields for number, fields in rows[max(position - 1, 0) : position + 6] if number < body[0][0]]
    units = [_header_names(fields, len(headers)) for fields in beside if fields is not rows[position][1]]
    notes = [f"{source}: {note}" for note in notes]
    return Table(source, tuple(headers), cells, options, checksum, wanted, notes, units=units, plain=True)


def matched(header: list[str], wanted: Collection[str]) -> frozenset[str]:
    """Which of the wanted names a header has."""
    return _folded(frozenset(wanted)) & {key(name) for name in set(header) for key in (folded, without_unit)}


@lru_cache(8)
def _folded(names: frozenset[str]) -> frozenset[str]:
    return frozenset(map(folded, names))


def _is_value(field: str) -> bool:
    return field == UNCALCULATED or (len(field) < 400 and _VALUE.fullmatch(field) is not None)


def _header_names(fields: list[str], width: int) -> list[str]:
    """A header without the comment mark or label that may lead it: `# t y`, `Data: y x`."""
    if len(fields) == width + 1 and (fields[0] in ("#", "%") or fields[0].endswith(":")):
        return fields[1:]
    return [re.sub(r"^#\s*(?=\S)", "", fields[0]), *fields[1:]]


def _long_records(rows: list[Row], values: list[int], wanted: Collection[str]) -> set[int]:
    """The rows of a long table: they hold wanted names too, but beside values and one under another."""
    by_column: dict[tuple[int, int], list[int]] = {}
    for (number, fields), count in zip(rows, values, strict=True):
        for column, field in enumerate(fields[:100] if count else ()):
            if field and not _is_value(field) and matched([field], wanted):
                by_column.setdefault((len(fields), column), []).append(number)
    return {number for numbers in by_column.values() if len(numbers) > 1 for number in numbers}


def find_header(rows: list[Row], wanted: Collection[str]) -> tuple[tuple[int, ...], int]:
    """How convincing the likeliest header is, and its position among the rows."""
    values = [sum(map(_is_value, filter(None, fields))) for _, fields in rows]
    records = _long_records(rows, values, wanted)
    first_record = min(records, default=0)
    is_data = [
        not fields[0].startswith("#") and (2 * count >= sum(map(bool, fields)) > 0 or number in records)
        for (number, fields), count in zip(rows, values, strict=True)
    ]
    if not any(is_data):  # a table with more columns of words than of numbers
        is_data = [count > 0 and not fields[0].startswith("#") for (_, fields), count in zip(rows, values, strict=True)]
    widths = Counter(len(fields) for (_, fields), data in zip(rows, is_data, strict=True) if data)
    width = max(widths, key=widths.__getitem__, default=0)
    best: tuple[tuple[int, ...], int] = ((0,), 0)
    for position, (number, fields) in enumerate(rows):
        header = _header_names(fields, width)
        if is_data[position] and values[position] == sum(map(bool, fields)):
            continue
        matches = 0 if number in records else len(matched(header, wanted))
        if records and number < first_record and len(header) == width and not values[position]:
            matches += 1  # it heads the names, though it may have none of the model's itself
        leads_data = any(is_data[position + 1 : position + 6])
        below = is_data[position + 4 :] or is_data[position + 1 :]  # past any rows of units
        named = sum(bool(name) and not _is_value(name) for name in header)
        score = (matches, leads_data, sum(below) >= 0.8 * len(below), named > 1, len(header) == width, named)
        if score > best[0]:
            best = (score, position)
    return best


def _body(rows: list[Row], position: int, wanted: Collection[str], notes: list[str]) -> tuple[list[str], list[Row]]:
    header = rows[position][1]
    summaries = _SUMMARIES - {name.casefold() for name in wanted}  # a long table may name a variable "total"
    skipped = {"above the header": [number for number, _ in rows[:position]], "comments, units, totals or notes": []}
    body: list[Row] = []
    for row in rows[position + 1 :]:
        number, fields = row
        first = fields[0]
        if body and first[:1].isdigit() and fields != header:  # nearly every row, so decided first
            body.append(row)
            continue
        comment = first.startswith(("#", "//")) and first.casefold() not in MISSING and not first.endswith(("!", "?"))
        if (
            comment
            or first.casefold().rstrip(":") in summaries
            or fields == header
            or (_is_remark(fields, len(header), not body) and not ("1" in fields and matched(fields, wanted)))
        ):
            skipped["comments, units, totals or notes"].append(number)
        else:
            body.append(row)
    notes += [f"skipped {row_list(numbers)} ({kind})." for kind, numbers in skipped.items() if numbers]
    widths = Counter(len(fields) for _, fields in body)
    return _header_names(header, max(widths, key=widths.__getitem__, default=len(header))), body


def _is_remark(fields: list[str], width: int, under_header: bool) -> bool:
    """A units row under the header, or a line of prose."""
    if under_header:
        worded = [field for field in fields if field.casefold() not in MISSING and field != "1"]
        worded = [field for field in worded if not censored(field)] if "1" in fields else worded
        return bool(worded) and not any(map(_is_value, worded)) and (fields[0] != "1" or len(worded) > 1)
    return width > 1 and not any(fields[1:]) and not fields[0][:1].isdigit() and not _is_value(fields[0])


def _rectangle(headers: list[str], body: list[Row], source: str, spaced: bool, notes: list[str]) -> pd.DataFrame:
    width = len(headers)
    require_size(len(body) * width, source)
    uneven = [(number, fields) for number, fields in body if len(fields) != width]
    kept: Collection[int] = range(width)
    if any(any(fields[width:]) for _, fields in uneven) or (spaced and uneven):
        kept = sorted({position for _, fields in body for position, field in enumerate(fields) if field})
        if len(kept) != width or kept[-1] < width:
            number, fields = next(row for row in uneven if spaced or any(row[1][width:]))
            hint = "Write NA for a missing value." if len(fields) < width else "Is a separator inside a value?"
            raise DataError(f"{source}, row {number}: {len(fields)} fields, but the header has {width}. {hint}")
        notes.append("the rows have empty fields that the header lacks; they were left out.")
    named = max((position + 1 for position, name in enumerate(headers) if name), default=0)
    if short := [number for number, fields in uneven if len(fields) < named]:
        notes.append(f"fewer fields than the header in {row_list(short)}; the rest were read as missing.")
    even = [[fields[i] if i < len(fields) else "" for i in kept] if uneven else fields for _, fields in body]
    return pd.DataFrame(np.array(even, dtype=object), np.array([number for number, _ in body]), dtype=object)
