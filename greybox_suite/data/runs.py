"""A Run: one experiment's times, inputs and measurements, in a model's order."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from ..errors import DataError
from ..model.entries import Input
from ..model.equations import SECONDS, Equations
from . import clock
from .files import row_list
from .numbers import numbers
from .sources import Source, read_sources
from .table import Table, missing_column

Data: TypeAlias = str | os.PathLike[str] | pd.DataFrame | Sequence[Any] | Mapping[Any, Any]

_BY_ROW = ("time", "inputs", "outputs", "rows", "filled")


@dataclass(frozen=True, eq=False)
class Run:
    """Rows are in time order, and the initial state holds at the first. A missing measurement is NaN."""

    source: Source
    layout: tuple[Any, ...]  # what the model said about the data: runs with an equal layout suit it too
    time: np.ndarray
    inputs: np.ndarray
    outputs: np.ndarray
    rows: np.ndarray  # the row's number in its file; 0 for a row added at the start time
    filled: np.ndarray  # which inputs were missing
    warnings: tuple[str, ...] = ()  # data that was dropped or filled in

    @property
    def label(self) -> str:
        return self.source.label

    @cached_property
    def present(self) -> np.ndarray:
        return ~np.isnan(self.outputs)

    @cached_property
    def first_row(self) -> np.ndarray:
        """Its time and inputs, as a table of one row."""
        return np.column_stack([self.time[:1], self.inputs[:1]])

    @property
    def notes(self) -> list[str]:
        return [note for table in self.source.tables for note in table.notes]

    def by_row(self, values: np.ndarray) -> np.ndarray:
        """One entry for each present value, spread out by row and output with NaN between."""
        result = np.full((*self.outputs.shape, *values.shape[1:]), np.nan)
        result[self.present] = values
        return result

    def unmeasured(self) -> "Run":
        return replace(self, outputs=np.full_like(self.outputs, np.nan))

    def take(self, rows: np.ndarray) -> "Run":
        return replace(self, **{name: getattr(self, name)[rows] for name in _BY_ROW})

    def subdivided(self, count: int, linear_hold: bool) -> "Run":
        """Without measurements, and with rows added until no interval is over 1/`count` of the whole."""
        gaps = np.diff(self.time, append=self.time[-1])
        pieces = np.maximum(np.ceil(count * gaps / (gaps.sum() or 1)), 1).astype(int)
        before = np.repeat(np.arange(len(gaps)), pieces)
        share = (np.arange(len(before)) - (np.cumsum(pieces) - pieces)[before]) / pieces[before]
        change = np.diff(self.inputs, axis=0, append=self.inputs[-1:])[before] * linear_hold
        held = self.unmeasured().take(before)
        return replace(held, time=held.time + share * gaps[before], inputs=held.inputs + share[:, None] * change)


def load_runs(equations: Equations, data: Data, measured: bool = True) -> tuple[Run, ...]:
    """The runs in `data`. Unless `measured`, the output columns need not be there."""
    layout = (
        *(equations.time, equations.time_unit, equations.start_time, equations.hold, bool(equations.states)),
        *(tuple(equations.inputs.values()), equations.outputs),
    )
    if isinstance(data, list | tuple) and data and all(isinstance(item, Run) for item in data):
        return tuple(r if r.layout == layout else _bind(r.source, equations, layout, measured) for r in data)
    runs = tuple(_bind(source, equations, layout, measured) for source in read_sources(data, equations))
    if measured:
        for position, column in enumerate(equations.outputs):
            if not any(run.present[:, position].any() for run in runs):
                raise DataError(f'{runs[0].source.place}: the column "{column}" has no values in any run.')
    return runs


def same_data(first: Run, second: Run) -> bool:
    pairs = ((first.time, second.time), (first.outputs, second.outputs))
    return all(np.array_equal(a, b, equal_nan=True) for a, b in pairs)


def _bind(source: Source, equations: Equations, layout: tuple[Any, ...], measured: bool) -> Run:
    inputs = list(equations.inputs.values())
    used = [table for entry in inputs for table, _ in source.require(entry.column, "an input")]
    for name in equations.outputs:
        used += [table for table, _ in (source.require(name, "an output") if measured else source.holding(name))]
    tables = [table for table in source.tables if table in used] or list(source.tables[:1])
    for table in source.tables:
        if table not in tables:
            table.note("not used: it has none of the model's inputs or outputs.")
    columns = [*inputs, *map(Input, equations.outputs)]
    values = np.vstack([np.column_stack([_column(table, entry) for entry in columns]) for table in tables])
    rows = np.concatenate([table.cells.index for table in tables])
    timed = equations.states or equations.uses_time
    if len(tables) > 1 and not timed:
        raise DataError(f"{source.place}: a static model has no time on which to join a folder's files.")
    time = _time(tables, equations, values, len(source.tables) > 1) if timed else np.arange(len(rows), dtype=float)
    driving, measurements = np.hsplit(values, [len(inputs)])
    run = Run(source, layout, time, driving, measurements, rows, np.isnan(driving)).take(~np.isnan(time))
    run = _on_timeline(run, equations, len(tables) > 1) if equations.states else _complete_rows(run)
    if equations.time_unit not in (None, "d") and _are_serial_dates(run.time):
        warning = f"{source.place}: the times look like a spreadsheet's serial numbers, which count days."
        run = replace(run, warnings=(*run.warnings, f"{warning} They were taken as {equations.time_unit}."))
    if not len(run.time) or (measured and not run.present.any()):
        raise DataError(f"{source.place}: there are no measurements of {', '.join(equations.outputs)}.")
    return run


def _are_serial_dates(time: np.ndarray) -> bool:
    return bool(len(time) and 30_000 < time.min() < 60_000 and np.ptp(time) < 400)


def _column(table: Table, entry: Input) -> np.ndarray:
    column = table.find(entry.column)
    if column is None:
        return np.full(len(table.cells), np.nan)
    if entry.equals is None:
        return numbers(table, column)
    texts = table.texts(column).to_numpy()
    return np.where(texts == "", np.nan, (texts == entry.equals).astype(float))


def _time(tables: list[Table], equations: Equations, values: np.ndarray, in_folder: bool) -> np.ndarray:
    """The time of every row of these tables, in the model's unit."""
    named = [next((i for i in map(table.find, equations.time) if i is not None), None) for table in tables]
    dated = [next((i for i in table.cells if clock.has_dates(table, i)), None) for table in tables]
    clocks = [column is not None and clock.is_clock(t, column) for t, column in zip(tables, named, strict=True)]
    if in_folder and (None in named or any(clocks)) and None not in dated:
        named = [own if is_clock else date for own, date, is_clock in zip(named, dated, clocks, strict=True)]
        clocks = [True] * len(tables)
    for table, column in zip(tables, named, strict=True):
        if column is None:
            raise missing_column([table], table.source, equations.time[0], 'its time (time = "..." names another)')
    pairs = [(table, int(column or 0)) for table, column in zip(tables, named, strict=True)]
    start = equations.start_time
    if not any(clocks):
        if hasattr(start, "year"):
            raise DataError(f"{tables[0].source}: the time column holds numbers, but start_time is a date.")
        time = np.concatenate([numbers(table, column) for table, column in pairs])
    else:
        time = _elapsed(pairs, all(clocks), equations)
    if (untimed := np.isnan(time) & ~np.isnan(values).all(axis=1)).any():
        table, column, row = [(t, c, row) for t, c in pairs for row in t.cells.index][int(np.argmax(untimed))]
        raise table.bad_cell(column, row, "is not a time, and the row holds values. Give its time, or delete the row.")
    return time


def _elapsed(pairs: list[tuple[Table, int]], all_clocks: bool, equations: Equations) -> np.ndarray:
    table, column = pairs[0]
    if not all_clocks or len({clock.has_dates(*pair) and clock.has_zone(*pair) for pair in pairs}) > 1:
        raise DataError(
            f"{', '.join(t.source for t, _ in pairs)}: these clocks cannot be joined. Every file needs date-times, "
            "or every file numbers; if only some have a time zone, set [files] time_zone in the model file."
        )
    if equations.time_unit is None:
        raise DataError(
            f'{table.source}: the column "{table.headers[column]}" holds dates or times of day, so the model '
            f'needs time_unit = "h" (or {", ".join(unit for unit in SECONDS if unit != "h")}).'
        )
    dated_start = hasattr(equations.start_time, "year")
    seconds = np.concatenate([clock.seconds(t, c, dated_start or len(pairs) > 1) for t, c in pairs])
    if len(pairs) > 1:
        for other, position in pairs:
            other.note(f'joined on its column "{other.headers[position]}".')
    origin = clock.instant(equations.start_time, equations.files.time_zone) if dated_start else np.nanmin(seconds)
    return np.round(seconds - origin, 6) / SECONDS[equations.time_unit]


def _complete_rows(run: Run) -> Run:
    """A static model cannot use a row without its inputs."""
    incomplete = np.isnan(run.inputs).any(axis=1)
    if len(lost := run.rows[incomplete & run.present.any(axis=1)]):
        run = replace(run, warnings=(f"{run.source.place}: dropped {row_list(lost)}, where an input is missing.",))
    return run.take(~incomplete)


def _on_timeline(run: Run, equations: Equations, joined: bool) -> Run:
    run = run.take(np.argsort(run.time, kind="stable"))
    if not len(run.time):
        return run
    start = run.time[0] if equations.start_time is None else equations.start_time
    start = 0.0 if hasattr(start, "year") else start
    if start not in run.time:
        at = np.searchsorted(run.time, start)
        blank = zip(_BY_ROW, (start, np.nan, np.nan, 0, True), strict=True)
        run = replace(run, **{name: np.insert(getattr(run, name), at, value, axis=0) for name, value in blank})
    run = _fill_inputs(run, equations)
    if dropped := int(run.present[run.time < start].sum()):
        warning = f"{run.source.place}: dropped {dropped} measurement(s) from before start_time."
        run = replace(run, warnings=(*run.warnings, warning))
    run = run.take(run.time >= start)
    return _merged(run) if joined else run


def _fill_inputs(run: Run, equations: Equations) -> Run:
    inputs, warnings = run.inputs.copy(), []
    for values, entry in zip(inputs.T, equations.inputs.values(), strict=True):
        gaps = np.isnan(values)
        if gaps.all():
            raise DataError(f'{run.source.place}: the input "{entry.column}" has no values.')
        if not gaps.any():
            continue
        times, known = run.time[~gaps], values[~gaps]
        if equations.hold == "linear":
            values[gaps] = np.interp(run.time[gaps], times, known)
        else:
            values[gaps] = known[np.maximum(np.searchsorted(times, run.time[gaps], side="right") - 1, 0)]
        how = "interpolating" if equations.hold == "linear" else "holding the last value"
        early = f" Before t = {times[0]:g} it takes its first value." if run.time[0] < times[0] else ""
        if (filled := int((gaps & ~np.isin(run.time, times) & (run.rows > 0)).sum())) or (early and np.ptp(known)):
            warnings.append(
                f'{run.source.place}: the input "{entry.column}" was filled in {filled} row(s) by {how}.{early}'
            )
    return replace(run, inputs=inputs, warnings=tuple(warnings))


def _merged(run: Run) -> Run:
    """Different files' measurements at one time share a row; replicates keep their own."""
    outputs, filled, keep, last = run.outputs.copy(), run.filled.copy(), np.ones(len(run.time), dtype=bool), 0
    for row in range(1, len(run.time)):
        same = run.time[row] == run.time[last] and (run.inputs[row] == run.inputs[last]).all()
        if same and (np.isnan(outputs[row]) | np.isnan(outputs[last])).all():
            outputs[last], keep[row] = np.fmax(outputs[last], outputs[row]), False
            filled[last] &= filled[row]
        else:
            last = row
    return replace(run, outputs=outputs, filled=filled).take(keep)
