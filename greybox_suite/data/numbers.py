"""Columns as numbers, with either decimal mark. An ambiguous reading stops; it is never guessed."""

import contextlib
import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from .table import Table

_TRUTH = {"true": "1", "false": "0"}
_GROUP_MARKS = re.compile(r"(?<=\d)[ \u00a0\u202f\u2009'’](?=\d{3}(?!\d))")
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")  # a fraction, or thousands
_WRITTEN = {
    mark: re.compile(
        rf"[-+]?(?:(?:[1-9]\d{{0,2}}(?:\{group}\d{{3}})+|\d+)(?:\{mark}\d*)?|\{mark}\d+)(?:[ed][-+]?\d+)?", re.ASCII
    )
    for mark, group in (".,", ",.")
}


def _tidy(text: str) -> str:
    text = _GROUP_MARKS.sub("", text.lower().replace("−", "-"))
    return _TRUTH.get(text, text)


def _marks_shown(texts: Iterable[str]) -> set[str]:
    """The decimal marks that some cell can only be read with."""
    shown = set()
    for text in map(_tidy, set(texts)):
        readings = [mark for mark, pattern in _WRITTEN.items() if pattern.fullmatch(text)]
        if len(readings) == 1:
            shown.add(readings[0])
    return shown


def looks_numeric(table: Table, column: int) -> bool:
    """Whether most of the column is numbers."""
    texts = [_tidy(text) for text in table.texts(column) if text]
    return 2 * sum(any(p.fullmatch(text) for p in _WRITTEN.values()) for text in texts) > len(texts)


def numbers(table: Table, column: int) -> np.ndarray:
    """A column's values, NaN where missing."""
    cells = table.cells[column]
    if pd.api.types.is_numeric_dtype(cells):
        values = cells.to_numpy(dtype=float, na_value=np.nan, copy=True)
    else:
        values = _from_text(table, column)
    for marker in table.options.missing:
        with contextlib.suppress(ValueError):
            values[values == float(marker)] = np.nan
    if (infinite := np.isinf(values)).any():
        raise table.bad_cell(column, cells.index[infinite][0], "is not a finite number.")
    return values


def _from_text(table: Table, column: int) -> np.ndarray:
    texts = table.texts(column)
    mark = _decimal_mark(table, column)
    if mark == "." and not re.search(r"[^-+.eE\d]", "".join(texts)):
        with contextlib.suppress(ValueError):
            return np.array([float(text or "nan") for text in texts])
    values = np.full(len(texts), np.nan)
    for position, (row, text) in enumerate(texts.items()):
        if tidy := _tidy(text):
            if not _WRITTEN[mark].fullmatch(tidy):
                raise table.bad_cell(
                    column,
                    row,
                    "is not a number. Correct it, or have it read as missing with "
                    f'[files] missing = ["{text[:60]}"] in the model file.',
                )
            values[position] = float(tidy.replace("." if mark == "," else ",", "").replace(",", ".").replace("d", "e"))
    return values


def _decimal_mark(table: Table, column: int) -> str:
    """Decided by the column, else by the model's option, else by the other columns."""
    whole = table.whole or table
    texts = whole.texts(column)
    if "," not in "".join(texts) and not all(_EITHER.fullmatch(text) for text in texts if "." in text):
        return "."
    if shown := _marks_shown(texts):
        return max(shown, key=lambda mark: sum(bool(_WRITTEN[mark].fullmatch(_tidy(text))) for text in texts))
    unclear = [(row, text) for row, text in texts.items() if _EITHER.fullmatch(_tidy(text))]
    if table.options.decimal or not unclear:
        return table.options.decimal or "."
    row, text = unclear[0]
    written = "," if "," in text else "."
    elsewhere = _marks_shown(text for other in whole.cells for text in whole.texts(other))
    if written in elsewhere or (written == "." and not elsewhere):
        return written
    raise table.bad_cell(
        column,
        row,
        f"is ambiguous: {text.replace(',', '.')} or {text.replace(written, '')}? Settle it in the model file, "
        'with [files] decimal = "," or decimal = ".".',
    )
