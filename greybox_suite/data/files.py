"""Text files and workbooks as Tables: finds the encoding, the separator and the header row."""

import codecs
import csv
import hashlib
import io
import re
import unicodedata
import zipfile
from collections import Counter
from collections.abc import Collection, Iterator
from pathlib import Path

import pandas as pd

from ..errors import DataError
from ..model.file_options import FileOptions
from .table import MISSING, Table, folded, without_unit

MAX_BYTES = 500_000_000
HEADER_WITHIN = 500  # lines

Row = tuple[int, list[str]]  # the line's number, and its fields

_SUMMARIES = {"total", "totals", "grand total", "sum", "mean", "average", "summe", "gesamt"}
_SEPARATORS = ("\t", ";", ",", "|", " ")
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Between spaces, a date with its time of day is still one field.
_SPACED_FIELD = re.compile(r'"([^"]*)"|(\d+[-/.]\d+[-/.]\d+ \d+:\S+(?: (?:[AaPp][Mm]|UTC)\b)?|\S+)')
_VALUE = re.compile(r"[-+−<>]?\s*(?:[.,]?\d[\d.,:/ '’TZ+-]*(?:[eEdD][-+]?\d+)?|\d.*\d:\d\d.*)")


def read_file(path: Path, options: FileOptions, wanted: Collection[str]) -> Table:
    """Read one file. The `wanted` column names help to tell its header from titles and comments."""
    try:
        if path.stat().st_size > MAX_BYTES:
            raise DataError(f"{path}: the file is larger than the limit of {MAX_BYTES // 10**6} MB.")
        content = path.read_bytes()
    except OSError as error:
        raise DataError(f"{path}: cannot read the data file: {error.strerror}.") from None
    source, notes = str(path), list[str]()
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise DataError(f"{source}: this is an old or protected Excel file. Save it as .xlsx or .csv.")
    spaced = False
    if content.startswith(b"PK\x03\x04"):
        rows = _sheet_rows(content, source, options, wanted)
    else:
        lines = re.split(r"\r\r\n|\r\n|\r|\n", _decode(content, source, options, notes).rstrip("\x1a\x00"))
        head = lines[:HEADER_WITHIN]
        separator = max(_SEPARATORS, key=lambda s: _find_header(list(_split(head, s, None)), wanted)[0])
        rows, spaced = list(_split(lines, separator, source)), separator == " "
    if not rows:
        raise DataError(f"{source}: the file is empty.")
    headers, body = _body(rows, _find_header(rows[:HEADER_WITHIN], wanted)[1], notes)
    cells = _rectangle(headers, body, source, spaced, notes)
    notes = [f"{source}: {note}" for note in notes]
    return Table(source, tuple(headers), cells, options, hashlib.sha256(content).hexdigest(), wanted, notes)


def _decode(content: bytes, source: str, options: FileOptions, notes: list[str]) -> str:
    marked = next((name for mark, name in _BYTE_ORDER_MARKS.items() if content.startswith(mark)), None)
    start = content[:2000]
    if not marked and start.count(0) > len(start) / 4:
        marked = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    for encoding in (
        [marked] if marked else ["utf-8", *([options.encoding] if options.encoding else ["cp1252", "latin-1"])]
    ):
        try:
            text = unicodedata.normalize("NFC", content.decode(encoding).replace("\ufeff", ""))
        except UnicodeDecodeError:
            continue
        except LookupError:
            raise DataError(f'{source}: [files] encoding = "{encoding}" is not a known encoding.') from None
        if re.search(r"[\x00-\x08]", text[:10_000].rstrip("\x00")):
            break
        if encoding in ("cp1252", "latin-1") and not options.encoding:
            notes.append("not UTF-8, so read as Western European text; [files] encoding sets another.")
        return text
    raise DataError(f"{source}: this is not a text file in a known encoding, nor an .xlsx workbook.")


def _split(lines: list[str], separator: str, source: str | None) -> Iterator[Row]:
    """The rows that are not blank. Without a `source` this is a trial, which stops at a fault."""
    if separator == " ":
        for number, line in enumerate(lines, 1):
            if fields := [quoted or bare for quoted, bare in _SPACED_FIELD.findall(line)]:
                yield number, fields
        return
    # A stray quote in a comment must not swallow the lines after it.
    tidy = (line.replace('"', "") if line.lstrip().startswith("#") and line.count('"') % 2 else line for line in lines)
    reader = csv.reader((line + "\n" for line in tidy), delimiter=separator, skipinitialspace=True)
    number = 1
    try:
        for fields in reader:
            if source and any(field.count("\n") > 1 and field.count(separator) > 1 for field in fields):
                raise csv.Error("a quote is opened and not closed")
            if any(fields := [field.strip() for field in fields]):
                yield number, fields
            number = reader.line_num + 1
    except csv.Error as error:
        if source:
            raise DataError(f"{source}, row {number}: {error}.") from None


def _sheet_rows(content: bytes, source: str, options: FileOptions, wanted: Collection[str]) -> list[Row]:
    import openpyxl

    try:
        if sum(item.file_size for item in zipfile.ZipFile(io.BytesIO(content)).infolist()) > MAX_BYTES:
            raise ValueError(f"unpacked, it is larger than the limit of {MAX_BYTES // 10**6} MB")
        sheets: dict[str, list[Row]] = {}
        for sheet in openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True).worksheets:
            sheet.reset_dimensions()
            cells = ([_sheet_cell(value) for value in row] for row in sheet.iter_rows(values_only=True))
            sheets[sheet.title] = [(number, row) for number, row in enumerate(cells, 1) if any(row)]
    except Exception as error:  # openpyxl has no common error class
        raise DataError(f"{source}: cannot read this as an .xlsx workbook: {error}.") from None
    if options.sheet in sheets:
        candidates = [options.sheet]
    else:
        scores = {title: _find_header(rows[:HEADER_WITHIN], wanted)[0][:2] for title, rows in sheets.items()}
        candidates = [title for title, score in scores.items() if score == max(scores.values())]
    if len(candidates) != 1 or options.sheet not in (None, *sheets):
        raise DataError(
            f'{source}: name the sheet to read in the model file, as [files] sheet = "...". '
            f"The sheets are: {', '.join(sheets)}."
        )
    rows = sheets[str(candidates[0])]
    width = max((len(fields) for _, fields in rows), default=0)
    return [(number, fields + [""] * (width - len(fields))) for number, fields in rows]


def _sheet_cell(value: object) -> str:
    # The exponent marks a number as one: 1.234 alone could be read as a thousand and more.
    return (
        f"{value!r}e0"
        if isinstance(value, float) and re.fullmatch(r"-?\d+\.\d{3}", repr(value))
        else ("" if value is None else str(value).strip())
    )


def _is_value(field: str) -> bool:
    return _VALUE.fullmatch(field) is not None


def _header_names(fields: list[str], width: int) -> list[str]:
    """A header without the comment mark or label that may lead it: `# t y`, `Data: y x`."""
    if len(fields) == width + 1 and (fields[0] in ("#", "%") or fields[0].endswith(":")):
        return fields[1:]
    return [re.sub(r"^#\s*(?=\S)", "", fields[0]), *fields[1:]]


def _find_header(rows: list[Row], wanted: Collection[str]) -> tuple[tuple[int, ...], int]:
    """How convincing the likeliest header is, and its position among the rows."""
    names = {folded(name) for name in wanted}
    is_data = [
        not fields[0].startswith("#") and 2 * sum(map(_is_value, fields)) >= sum(map(bool, fields)) > 0
        for _, fields in rows
    ]
    widths = Counter(len(fields) for (_, fields), data in zip(rows, is_data, strict=True) if data)
    width = max(widths, key=widths.__getitem__, default=0)
    best: tuple[tuple[int, ...], int] = ((0,), 0)
    for position, (_, fields) in enumerate(rows):
        header = _header_names(fields, width)
        if is_data[position] and all(_is_value(field) for field in fields if field):
            continue
        matches = len(names & {key(name) for name in header for key in (folded, without_unit)})
        leads_data = any(is_data[position + 1 : position + 6])
        below = is_data[position + 4 :] or is_data[position + 1 :]  # past any rows of units
        named = sum(bool(name) and not _is_value(name) for name in header)
        score = (matches, leads_data, sum(below) >= 0.8 * len(below), named > 1, len(header) == width, named)
        if score > best[0]:
            best = (score, position)
    return best


def _body(rows: list[Row], position: int, notes: list[str]) -> tuple[list[str], list[Row]]:
    header = rows[position][1]
    skipped = {"above the header": [number for number, _ in rows[:position]], "comments, units, totals or notes": []}
    body: list[Row] = []
    for number, fields in rows[position + 1 :]:
        comment = (
            fields[0].startswith(("#", "//"))
            and fields[0].casefold() not in MISSING
            and not fields[0].endswith(("!", "?"))
        )
        if (
            comment
            or fields[0].casefold().rstrip(":") in _SUMMARIES
            or fields == header
            or _is_remark(fields, len(header), not body)
        ):
            skipped["comments, units, totals or notes"].append(number)
        else:
            body.append((number, fields))
    notes += [f"skipped {row_list(numbers)} ({kind})." for kind, numbers in skipped.items() if numbers]
    widths = Counter(len(fields) for _, fields in body)
    return _header_names(header, max(widths, key=widths.__getitem__, default=len(header))), body


def _is_remark(fields: list[str], width: int, under_header: bool) -> bool:
    """A units row under the header, or a line of prose."""
    if under_header:
        worded = [field for field in fields if field.casefold() not in MISSING and field != "1"]
        return bool(worded) and not any(map(_is_value, worded)) and (fields[0] != "1" or len(worded) > 1)
    return width > 1 and not any(fields[1:]) and not fields[0][:1].isdigit() and not _is_value(fields[0])


def _rectangle(headers: list[str], body: list[Row], source: str, spaced: bool, notes: list[str]) -> pd.DataFrame:
    if not body:
        raise DataError(f"{source}: there are no rows of data under the header.")
    width = len(headers)
    widest = max(len(fields) for _, fields in body)
    cells = pd.DataFrame(
        [fields + [""] * (widest - len(fields)) for _, fields in body], [number for number, _ in body], dtype=object
    )
    filled = (cells != "").any()
    if filled.iloc[width:].any() and filled.sum() == width and not filled.all():
        cells = cells.loc[:, filled].set_axis(range(width), axis=1)
        notes.append("the rows have empty fields that the header lacks; they were left out.")
    else:
        for number, fields in body:
            if any(fields[width:]) or (spaced and len(fields) != width):
                hint = "Write NA for a missing value." if len(fields) < width else "Is a separator inside a value?"
                raise DataError(f"{source}, row {number}: {len(fields)} fields, but the header has {width}. {hint}")
    named = max((position + 1 for position, name in enumerate(headers) if name), default=0)
    if short := [number for number, fields in body if len(fields) < named]:
        notes.append(f"fewer fields than the header in {row_list(short)}; the rest were read as missing.")
    return cells.reindex(columns=range(width), fill_value="")


def row_list(numbers: Collection[int]) -> str:
    shown = ", ".join(map(str, list(numbers)[:5]))
    return f"row{'s' * (len(numbers) > 1)} {shown}" + (f" and {len(numbers) - 5} more" if len(numbers) > 5 else "")
