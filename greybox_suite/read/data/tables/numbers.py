"""Columns as numbers, with either decimal mark. An ambiguous reading stops; it is never guessed."""

import contextlib
import json
import re
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from greybox_suite.errors import DataError

from .censoring import censored
from .table import UNCALCULATED, Table, Typed

_MOST_WORDS = 30  # that one message lists
_TRUTH = {"true": "1", "false": "0"}
_GROUP_MARKS = re.compile(r"(?<=\d)[ \u00a0\u202f\u2009'’](?=\d{3}(?!\d))")
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")  # a fraction, or thousands
_WRITTEN = {
    mark: re.compile(
        rf"[-+]?(?:(?:[1-9]\d{{0,2}}(?:\{group}\d{{3}})+|\d+)(?:\{mark}\d*)?|\{mark}\d+)(?:[ed][-+]?\d+)?", re.ASCII
    )
    for mark, group in (".,", ",.")
}


class NotNumbers(DataError):
    """Words in a column of numbers. `place` is that of the first."""

    place: str
    words: Sequence[str]


def not_numbers(place: str, words: Sequence[str], missing: Sequence[str]) -> NotNumbers:
    """The error that names these words, with the line that has them read as missing beside those that already are."""
    first, *others = quoted = [json.dumps(word[:60], ensure_ascii=False) for word in words[:_MOST_WORDS]]
    hint = ", and only an output can be censored" if censored(words[0]) else ""
    more = f" and {len(words) - _MOST_WORDS} more" if len(words) > _MOST_WORDS else ""
    also = f" Nor {'are' if others[1:] else 'is'} {', '.join(others)}{more}." if others else ""
    listed = ", ".join([*(json.dumps(word, ensure_ascii=False) for word in missing), *quoted])
    them = "them" if others else "it"
    error = NotNumbers(
        f"{place}: {first} is not a number{hint}.{also} Correct {them}, or have {them} read as missing with "
        f"[files] missing = [{listed}] in the model file."
    )
    error.place, error.words = place, words
    return error


def _tidy(text: str) -> str:
    text = _GROUP_MARKS.sub("", text.lower().replace("−", "-"))
    return _TRUTH.get(text, text)


def _marks_shown(texts: Iterable[str]) -> set[str]:
    """The decimal marks that some cell can only be read with."""
    shown = set()
    for text in map(_tidy, {text for text in texts if "." in text or "," in text}):
        readings = [mark for mark, pattern in _WRITTEN.items() if pattern.fullmatch(text)]
        if len(readings) == 1:
            shown.add(readings[0])
    return shown


def is_number(text: str) -> bool:
    tidy = _tidy(text)
    return any(pattern.fullmatch(tidy) for pattern in _WRITTEN.values())


def looks_numeric(table: Table, column: int) -> bool:
    """Whether most of the column is numbers, judged by its first values."""

    def judge(whole: Table) -> bool:
        cells = whole.column(column).to_numpy()
        if cells.dtype.kind in "iuf" and not whole.options.missing:  # stored as numbers, so nothing has to be read
            given = cells[~np.isnan(cells)][:1000]
            return bool(2 * np.isfinite(given).sum() > len(given))
        texts = whole.sample(column, 1000)
        plain = sum(text == UNCALCULATED or is_number(text) for text in texts)
        # Words alone, such as "low" and "high", are categories.
        return 2 * plain > len(texts) or bool(plain and 2 * (plain + sum(map(bool, map(censored, texts)))) > len(texts))

    return table.once(("numeric", column), judge)


def numbers(table: Table, column: int) -> np.ndarray:
    """A column's values, NaN where missing."""
    return table.in_these_rows(table.once(("numbers", column), lambda whole: _numbers(whole, column))).copy()


def limited_numbers(table: Table, column: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """As `numbers`, with the side of each censored cell and whether it is strict. A word's value is NaN."""

    def read(whole: Table) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        sides, strict = np.zeros(len(whole.cells), dtype=np.int8), np.zeros(len(whole.cells), dtype=bool)
        with contextlib.suppress(DataError):
            return numbers(whole, column), sides, strict
        texts = whole.texts(column).copy()
        for position, text in enumerate(texts):
            if not text[:1].isdigit() and (found := censored(text)):
                sides[position], texts[position], strict[position] = found
        return _numbers(whole, column, texts), sides, strict

    values, sides, strict = (table.in_these_rows(part).copy() for part in table.once(("limited", column), read))
    return values, sides, strict


def _numbers(table: Table, column: int, texts: np.ndarray | None = None) -> np.ndarray:
    cells = table.column(column)
    if pd.api.types.is_numeric_dtype(cells):
        values = cells.to_numpy(dtype=float, na_value=np.nan, copy=True)
    else:
        values = _from_text(table, column, table.texts(column) if texts is None else texts)
    for marker in table.options.missing:
        with contextlib.suppress(ValueError):
            same = values == float(marker)
            values[same if texts is None else same & (texts == table.texts(column))] = np.nan
    infinite = np.isinf(values)
    if infinite.any():
        raise table.bad_cell(column, table.rows[infinite][0], "is not a finite number.")
    return values


def _from_text(table: Table, column: int, texts: np.ndarray) -> np.ndarray:
    mark = _decimal_mark(table, column, texts)
    if mark == "." and not re.search(r"[^-+.eE\d]", "".join(texts)):
        with contextlib.suppress(ValueError):
            return np.array([float(text or "nan") for text in texts])
    values, unread = np.full(len(texts), np.nan), []
    for position, text in enumerate(texts):
        if isinstance(text, Typed):
            values[position] = float(text)
        elif text and _WRITTEN[mark].fullmatch(tidy := _tidy(text)):
            values[position] = float(tidy.replace("." if mark == "," else ",", "").replace(",", ".").replace("d", "e"))
        elif text:
            unread.append(position)
    if unread:
        words = list(dict.fromkeys(table.texts(column)[unread]))
        raise not_numbers(table.place(column, table.rows[unread[0]]), words, table.options.missing)
    return values


def _written(cells: Iterable[object]) -> list[str]:
    """The cells that someone wrote as text. A stored number says nothing about their decimal mark."""
    return [cell for cell in cells if isinstance(cell, str) and not isinstance(cell, Typed)]


def _decimal_mark(table: Table, column: int, cells: np.ndarray) -> str:
    """Decided by the column, else by the model's option, else by the other columns."""
    texts = _written(cells)
    if "," not in "".join(texts) and not all(_EITHER.fullmatch(text) for text in texts if "." in text):
        return "."
    if shown := _marks_shown(texts):
        if len(shown) == 1:
            return shown.pop()
        return max(".,", key=lambda mark: sum(bool(_WRITTEN[mark].fullmatch(_tidy(text))) for text in texts))
    text = next((text for text in texts if ("." in text or "," in text) and _EITHER.fullmatch(_tidy(text))), None)
    if table.options.decimal or text is None:
        return table.options.decimal or "."
    written = "," if "," in text else "."
    elsewhere = table.once("marks", _marks_anywhere)
    # A file that shows both marks, as when two programs wrote it, says nothing about this column.
    if elsewhere == {written} or (written == "." and not elsewhere):
        return written
    raise table.bad_cell(
        column,
        table.rows[cells == text][0],
        f"is ambiguous: {text.replace(',', '.')} or {text.replace(written, '')}? Settle it in the model file, "
        'with [files] decimal = "," or decimal = ".".',
    )


def _marks_anywhere(table: Table) -> set[str]:
    worded = (cells for _, cells in table.cells.items() if not pd.api.types.is_numeric_dtype(cells))
    return _marks_shown(text.strip() for cells in worded for text in _written(cells.tolist()))
