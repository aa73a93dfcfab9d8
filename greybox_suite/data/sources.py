"""What a user passes as data, sorted into labelled runs that are not yet tied to a model's columns."""

import os
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..errors import DataError
from ..model.equations import Equations
from .files import read_file
from .numbers import looks_numeric, numbers
from .table import Table, missing_column

SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".tab", ".prn", ".asc", ".log", ".xlsx", ".xlsm")


@dataclass(frozen=True, eq=False)
class Source:
    """One run's tables: a single one, or the files of a folder."""

    label: str
    place: str
    tables: tuple[Table, ...]

    def holding(self, name: str) -> list[tuple[Table, int]]:
        """The tables that have this column, each with its position there."""
        return [(table, column) for table in self.tables if (column := table.find(name)) is not None]

    def require(self, name: str, role: str) -> list[tuple[Table, int]]:
        if found := self.holding(name):
            return found
        raise missing_column(self.tables, self.place, name, role)

    def distinct(self, name: str, role: str) -> list[float] | list[str]:
        """The different values that a column takes."""
        found = self.require(name, role)
        if all(looks_numeric(table.whole or table, column) for table, column in found):
            values = np.concatenate([numbers(table, column) for table, column in found])
            return list(dict.fromkeys(values[~np.isnan(values)].tolist()))
        return list(dict.fromkeys(text for table, column in found for text in table.texts(column) if text))


def read_sources(data: Any, equations: Equations) -> list[Source]:
    """Read a path, a DataFrame, or a list or dict of them."""
    wanted = {*equations.time, *equations.run, *equations.outputs, *(i.column for i in equations.inputs.values())}
    if isinstance(data, Mapping):
        items: list[tuple[str | None, Any]] = [(str(label), item) for label, item in data.items()]
    else:
        items = [(None, item) for item in (data if isinstance(data, list | tuple) else [data])]
    if not items:
        raise DataError("No data was given.")
    wholes = [_read(item, label, position, equations, wanted) for position, (label, item) in enumerate(items, 1)]
    wholes = _told_apart(wholes, [Path(whole.place).parent.name for whole in wholes])
    split = [(whole.label, part) for whole in wholes for part in _split(whole, equations.run)]
    return _told_apart([part for _, part in split], [label for label, _ in split])


def _read(item: Any, label: str | None, position: int, equations: Equations, wanted: Collection[str]) -> Source:
    if isinstance(item, pd.DataFrame):
        place = f'DataFrame "{label}"' if label else f"DataFrame {position}"
        if item.empty:
            raise DataError(f"{place}: the table is empty.")
        return Source(label or str(position), place, (Table.from_frame(item, place, equations.files, wanted),))
    if not isinstance(item, str | os.PathLike):
        raise DataError(f"Data is a path, a DataFrame, or a list or dict of them, not {type(item).__name__}.")
    path = Path(item)
    if not path.is_dir():
        return Source(label or path.stem, str(path), (read_file(path, equations.files, wanted),))
    tables, skipped = [], []
    for file in sorted(entry for entry in path.iterdir() if not entry.name.startswith((".", "~$"))):
        if file.is_file() and file.suffix.lower() in SUFFIXES:
            try:
                tables.append(read_file(file, equations.files, wanted))
                continue
            except DataError:
                # A damaged table must stop the run; a page of notes beside the tables need not.
                if file.suffix.lower() not in (".txt", ".log") or _names_columns(file, wanted):
                    raise
        skipped.append(file.name)
    if not tables:
        raise DataError(f"{path}: the folder holds no data files ({', '.join(SUFFIXES)}).")
    if skipped:
        tables[0].notes.append(f"{path}: skipped {', '.join(skipped)} (not tables).")
    return Source(label or path.resolve().name, str(path), tuple(tables))


def _names_columns(file: Path, wanted: Collection[str]) -> bool:
    with file.open(errors="ignore") as text:
        words = text.read(10_000).replace(",", " ").replace(";", " ").split()
    return len(set(words) & set(wanted)) > 1


def _split(whole: Source, columns: Sequence[str]) -> list[Source]:
    if not columns or (len(whole.tables) > 1 and not whole.holding(columns[0])):
        return [whole]
    parts: dict[str, list[Table]] = {}
    for table in whole.tables:
        keys = []
        for name in columns:
            if (column := table.find(name)) is None:
                raise missing_column([table], table.source, name, "the run's label")
            texts = table.texts(column)
            if (empty := texts == "").any():
                raise table.bad_cell(column, texts.index[empty][0], "does not say which run the row belongs to.")
            keys.append(texts.map(lambda text: text.removesuffix(".0")))
        labels = np.array([", ".join(row) for row in zip(*keys, strict=True)])
        for label in dict.fromkeys(labels.tolist()):
            parts.setdefault(label, []).append(table.part(labels == label))
    return [Source(label, f'{whole.place}, run "{label}"', tuple(tables)) for label, tables in parts.items()]


def _told_apart(sources: list[Source], prefixes: list[str]) -> list[Source]:
    counts = Counter(source.label for source in sources)
    seen: Counter[str] = Counter()
    result = []
    for source, prefix in zip(sources, prefixes, strict=True):
        label = f"{prefix}/{source.label}" if counts[source.label] > 1 and prefix else source.label
        seen[label] += 1
        result.append(replace(source, label=label if seen[label] == 1 else f"{label} ({seen[label]})"))
    return result
