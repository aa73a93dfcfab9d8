"""A table as it was found: named columns of cells, converted only when a model asks for them."""

import hashlib
import re
import unicodedata
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from greybox_suite._cached import cached_property
from greybox_suite.describe.model.file_options import FileOptions
from greybox_suite.errors import DataError, suggest

from .formulas import unguarded

MISSING = frozenset(
    ["", "na", "n/a", "n.a.", "n. a.", "nan", "-nan", "<na>", "nat", "null", "none", "nil", "missing", "\\n"]
    + ["-", "--", "---", "–", "—", ".", "?", "#n/a", "#na", "#nv"]
)
UNCALCULATED = "=…"  # stands for a workbook's formula that has no stored value
_UNIT = re.compile(r"[(\[][^()\[\]]*[)\]]$")

Result = TypeVar("Result")


class Typed(str):
    """A cell that was stored as a number, so that no decimal mark applies to it."""


def folded(name: str) -> str:
    """A header without differences of letter case, spacing or Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", unguarded(name)).casefold().replace("_", " ").split())


def without_unit(name: str) -> str:
    return folded(_UNIT.sub("", unicodedata.normalize("NFKC", name)))


def as_text(cell: object) -> str:
    if isinstance(cell, str):
        return cell if isinstance(cell, Typed) else unicodedata.normalize("NFC", cell).strip()
    text = str(cell).strip()
    return Typed(text) if "." in text and re.fullmatch(r"-?\d+\.\d+(?:e[-+]?\d+)?", text) else text


def row_list(numbers: Collection[int]) -> str:
    shown = ", ".join(map(str, islice(numbers, 5)))
    return f"row{'s' if len(numbers) > 1 else ''} {shown}" + (
        f" and {len(numbers) - 5} more" if len(numbers) > 5 else ""
    )


def groups(keys: np.ndarray) -> dict[Any, np.ndarray]:
    """The positions at which each key stands, in the order of their first appearance."""
    codes, distinct = pd.factorize(keys)
    positions = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
    return dict(zip(distinct, positions, strict=False))


@dataclass(frozen=True, eq=False)
class Table:
    """`cells` has numbered columns, and the row numbers that a person would see as its index.

    In a long table each name is a further header, whose column holds the values on that name's rows.
    """

    source: str
    headers: tuple[str, ...]
    cells: pd.DataFrame
    options: FileOptions
    file_checksum: str | None
    claimed: Collection[str] = ()  # names that the model uses: "T" is never taken for "t" if both are
    notes: list[str] = field(default_factory=list)  # what was assumed or skipped, loses no data
    doubts: list[str] = field(default_factory=list)  # assumptions that would spoil a result if they were wrong
    units: Sequence[Sequence[str]] = ()  # the rows beside the header, which may hold units
    copies: Mapping[int, Collection[int]] = field(default_factory=dict)  # by column, rows filled from a merged cell
    long: tuple[int, int] | None = None  # the columns of a long table's names and values
    sheet: str | None = None  # its name, if a workbook gave several tables
    plain: bool = False  # whether every cell is stripped text already
    whole: "Table | None" = None  # the table that this one is a part of
    positions: np.ndarray | None = None  # of its rows in that one
    known: dict[Hashable, Any] = field(default_factory=dict, init=False)

    @classmethod
    def from_frame(cls, frame: pd.DataFrame, source: str, options: FileOptions, claimed: Collection[str]) -> "Table":
        headers = [as_text(name) for name in frame.columns]
        cells = frame.set_axis(range(frame.shape[1]), axis=1).set_axis(range(1, len(frame) + 1))
        levels = {}
        for level, name in enumerate(frame.index.names):
            counts_rows = name is None and frame.index.equals(pd.RangeIndex(len(frame)))
            if not counts_rows and (name is None or name not in frame.columns):
                levels[len(headers)] = pd.Series(frame.index.get_level_values(level), cells.index)
                headers.append("" if name is None else as_text(name))
        cells = pd.concat([cells, pd.DataFrame(levels)], axis=1) if levels else cells.copy()
        return cls(source, tuple(headers), cells, options, None, claimed)

    @property
    def checksum(self) -> str:
        """The file's. That of a DataFrame takes longer than reading it, so it waits until a result is saved."""

        def of_cells(whole: Table) -> str:
            return hashlib.sha256(pd.util.hash_pandas_object(whole.cells.astype(object)).to_numpy()).hexdigest()

        return self.file_checksum or self.once("checksum", of_cells)

    @cached_property
    def rows(self) -> np.ndarray:
        return self.cells.index.to_numpy()

    def part(self, positions: np.ndarray) -> "Table":
        within = positions if self.positions is None else self.positions[positions]
        is_a_block = len(positions) and (np.diff(positions) == 1).all()  # which pandas need not copy
        cells = self.cells.iloc[positions[0] : positions[-1] + 1] if is_a_block else self.cells.take(positions)
        return replace(self, cells=cells, whole=self.whole or self, positions=within)

    def is_stored_as_numbers(self, column: int) -> bool:
        return self.once(("is numeric", column), lambda whole: pd.api.types.is_numeric_dtype(whole.cells[column]))

    def once(self, key: Hashable, compute: Callable[["Table"], Result]) -> Result:
        """What is decided for the whole table, and only once however many runs it holds."""
        whole = self.whole or self
        if key not in whole.known:
            whole.known[key] = compute(whole)
        return whole.known[key]

    def in_these_rows(self, values: np.ndarray) -> np.ndarray:
        """Of values for the whole table's rows, those of this part."""
        return values if self.positions is None else values[self.positions]

    def note(self, message: str) -> None:
        text = f"{self.source}: {message}"
        if text not in self.notes:
            self.notes.append(text)

    def doubt(self, message: str) -> None:
        text = f"{self.source}: {message}"
        if text not in self.doubts:
            self.doubts.append(text)

    def find(self, name: str) -> int | None:
        """The position of a column: by its exact name, else ignoring case, else ignoring a unit in brackets."""
        column = self.match(name)
        if column is not None and "#" not in name and unguarded(self.headers[column]) != name:
            self.note(f'the column "{self.headers[column]}" was taken for "{name}".')
        return column

    def match(self, name: str) -> int | None:
        """As `find`, for a look that leaves no note."""
        return self.once(("match", name), lambda whole: whole.matching(name))

    def matching(self, name: str) -> int | None:
        free = {i: header for i, header in enumerate(self.headers) if header == name or header not in self.claimed}
        repeated, mark, which = name.rpartition("#")
        twins = [i for i, header in enumerate(self.headers) if header == repeated]
        if mark and which.isdecimal() and 1 <= int(which) <= len(twins):
            return twins[int(which) - 1]
        for key, wanted in ((str, name), (unguarded, name), (folded, folded(name)), (without_unit, folded(name))):
            found = [i for i, header in free.items() if key(header) == wanted]
            if len(found) > 1:
                same = len({self.headers[i] for i in found}) == 1
                names = [f'"{self.headers[i]}{f"#{n}" if same else ""}"' for n, i in enumerate(found[:9], 1)]
                raise DataError(
                    f'{self.source}: {len(found)} columns could be "{name}". In the model, write {" or ".join(names)}.'
                )
            if found:
                return found[0]
        return None

    def name(self, column: int) -> str:
        """How a model file names this column."""
        header = self.headers[column]
        alone = header and self.headers.count(header) == 1
        return header if alone else f"{header}#{self.headers[: column + 1].count(header)}"

    def stored(self, column: int) -> int:
        """The column of `cells` that holds this one's values."""
        return self.long[1] if self.long and column >= self.cells.shape[1] else column

    def column(self, column: int) -> pd.Series:
        cells = self.cells[self.stored(column)]
        if self.long and column != self.stored(column):
            codes = self.once("names", lambda whole: pd.Categorical(whole.labels((whole.long or (0, 0))[0])))
            return cells.where(self.in_these_rows(np.asarray(codes == self.headers[column])))
        return cells

    def series(self) -> list[np.ndarray]:
        """The positions of the rows that were recorded one after another: all, or those of each name."""
        return list(groups(self.labels(self.long[0])).values()) if self.long else [np.arange(len(self.cells))]

    def sample(self, column: int, count: int) -> list[str]:
        """The first cells that are not missing, for a cheap look at what kind of column this is."""

        def first(whole: Table) -> list[str]:
            missing, cells = whole.missing_words(), whole.column(column)
            return list(islice((t for t in map(as_text, cells.dropna()) if t.casefold() not in missing), count))

        return self.once(("sample", column, count), first)

    def texts(self, column: int) -> np.ndarray:
        """A column as stripped text, with "" for every spelling of a missing value."""
        return self.in_these_rows(
            self.once(("texts", column), lambda whole: whole.read_texts(column, whole.missing_words()))
        )

    def labels(self, column: int, also: str = "") -> np.ndarray:
        """As `texts`, for names and categories: there "none" is a word, and "-" the opposite of "+"."""

        def read(whole: Table) -> np.ndarray:
            words = {"none", "nil", also.casefold(), "-" if (whole.texts(column) == "+").any() else ""} - {""}
            codes, distinct = pd.factorize(whole.read_texts(column, whole.missing_words(words)))
            return np.array([unguarded(text) for text in distinct], dtype=object)[codes]

        return self.in_these_rows(self.once(("labels", column, also), read))

    def run_labels(self, column: int) -> np.ndarray:
        """As `labels`, with the 2.0 of a program that has only floats as 2. Beside a written 2 it is another label."""

        def read(whole: Table) -> np.ndarray:
            labels = whole.labels(column)
            written = {text for text in whole.texts(column) if not isinstance(text, Typed)}
            codes, distinct = pd.factorize(labels)
            is_whole = [re.fullmatch(r"-?\d+\.0", text) and not {text, text[:-2]} <= written for text in distinct]
            shortened = [text[:-2] if drop else text for text, drop in zip(distinct, is_whole, strict=True)]
            return np.array(shortened, dtype=object)[codes]

        return self.in_these_rows(self.once(("run labels", column), read))

    def missing_words(self, but: Collection[str] = ()) -> frozenset[str]:
        return MISSING.difference(but) | {text.casefold() for text in self.options.missing}

    def read_texts(self, column: int, missing: Collection[str]) -> np.ndarray:
        cells = self.column(column)
        if self.plain and column == self.stored(column):
            stripped = cells.tolist()
        else:
            stripped = list(map(as_text, cells.astype(object).where(cells.notna(), "")))
        if UNCALCULATED in stripped:
            raise DataError(
                f"{self.place(column, self.rows[stripped.index(UNCALCULATED)])}: this formula has no stored value. "
                "Open the workbook in a spreadsheet program, let it calculate, and save it."
            )
        return np.array(["" if text.casefold() in missing else text for text in stripped], dtype=object)

    def place(self, column: int, row: int) -> str:
        return f'{self.source}, row {row}, column "{self.headers[column] or self.name(column)}"'

    def bad_cell(self, column: int, row: int, problem: str) -> DataError:
        cell = str((self.whole or self).cells.at[row, self.stored(column)]).strip()
        return DataError(f'{self.place(column, row)}: "{cell[:60]}" {problem}')


def missing_column(tables: Sequence[Table], source: str, name: str, role: str, hint: str = "") -> DataError:
    headers = [header for table in tables for header in table.headers if header]
    listed = ", ".join(headers[:30]) + (", ..." if len(headers) > 30 else "")
    return DataError(
        f'{source}: no column "{name}", which the model needs as {role}.{hint or suggest(name, headers)} '
        f"The columns are: {listed}."
    )
