"""A table as it was found: named columns of cells, converted only when a model asks for them."""

import hashlib
import re
import unicodedata
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from ..errors import DataError, suggest
from ..model.file_options import FileOptions

MISSING = frozenset(
    ["", "na", "n/a", "n.a.", "n. a.", "nan", "-nan", "<na>", "nat", "null", "none", "nil", "missing", "\\n"]
    + ["-", "--", "---", "–", "—", ".", "?", "#n/a", "#na", "#nv"]
)
_UNIT = re.compile(r"\s*[(\[][^()\[\]]*[)\]]$")


def folded(name: str) -> str:
    """A header without differences of letter case, spacing or Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().replace("_", " ").split())


def without_unit(name: str) -> str:
    return folded(_UNIT.sub("", name))


@dataclass(frozen=True, eq=False)
class Table:
    """`cells` has numbered columns, and the row numbers that a person would see as its index."""

    source: str
    headers: tuple[str, ...]
    cells: pd.DataFrame
    options: FileOptions
    checksum: str
    claimed: Collection[str] = ()  # names that the model uses: "T" is never taken for "t" if both are
    notes: list[str] = field(default_factory=list)  # what was assumed or skipped, loses no data
    whole: "Table | None" = None  # the table that this one is a part of

    @classmethod
    def from_frame(cls, frame: pd.DataFrame, source: str, options: FileOptions, claimed: Collection[str]) -> "Table":
        if any(name is not None and name not in frame.columns for name in frame.index.names):
            frame = frame.reset_index()
        cells = frame.set_axis(range(frame.shape[1]), axis=1).set_axis(range(1, len(frame) + 1))
        checksum = hashlib.sha256(pd.util.hash_pandas_object(cells.astype(object)).to_numpy()).hexdigest()
        return cls(source, tuple(str(name).strip() for name in frame.columns), cells.copy(), options, checksum, claimed)

    def part(self, rows: np.ndarray) -> "Table":
        return replace(self, cells=self.cells[rows], whole=self.whole or self)

    def note(self, message: str) -> None:
        if (text := f"{self.source}: {message}") not in self.notes:
            self.notes.append(text)

    def find(self, name: str) -> int | None:
        """The position of a column: by its exact name, else ignoring case, else ignoring a unit in brackets."""
        free = {i: header for i, header in enumerate(self.headers) if header == name or header not in self.claimed}
        repeated, _, which = name.rpartition("#")
        twins = [i for i, header in enumerate(self.headers) if header == repeated]
        if which.isdecimal() and 1 <= int(which) <= len(twins):
            return twins[int(which) - 1]
        for key, wanted in ((str, name), (folded, folded(name)), (without_unit, folded(name))):
            found = [i for i, header in free.items() if key(header) == wanted]
            if len(found) > 1:
                same = len({self.headers[i] for i in found}) == 1
                names = [f'"{self.headers[i]}{f"#{n}" * same}"' for n, i in enumerate(found, 1)]
                raise DataError(
                    f'{self.source}: {len(found)} columns could be "{name}". In the model, write {" or ".join(names)}.'
                )
            if found:
                if key is not str:
                    self.note(f'the column "{self.headers[found[0]]}" was taken for "{name}".')
                return found[0]
        return None

    def texts(self, column: int) -> pd.Series:
        """A column as stripped text, with "" for every spelling of a missing value."""
        cells = self.cells[column]
        missing = MISSING | {text.casefold() for text in self.options.missing}
        stripped = (str(cell).strip() for cell in cells.astype(object).where(cells.notna(), ""))
        return pd.Series(["" if t.casefold() in missing else t for t in stripped], cells.index, dtype=object)

    def bad_cell(self, column: int, row: int, problem: str) -> DataError:
        cell = str((self.whole or self).cells.at[row, column]).strip()
        return DataError(f'{self.source}, row {row}, column "{self.headers[column]}": "{cell[:60]}" {problem}')


def missing_column(tables: Sequence[Table], source: str, name: str, role: str) -> DataError:
    headers = [header for table in tables for header in table.headers if header]
    listed = ", ".join(headers[:30]) + (", ..." if len(headers) > 30 else "")
    return DataError(
        f'{source}: no column "{name}", which the model needs as {role}.{suggest(name, headers)} '
        f"The columns are: {listed}."
    )
