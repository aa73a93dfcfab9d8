"""A Run: one experiment's times, inputs and measurements, in a model's order."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from greybox_suite._cached import cached_property

from .occurrences import Occurrences
from .sources import Source
from .times.clock import Clock

# The fields that have an entry for each row, and that entry in a row that is added.
BY_ROW = {"time": np.nan, "inputs": np.nan, "outputs": np.nan, "rows": 0, "filled": True, "output_rows": 0, "sides": 0}
_MOST_ORIGINS = 6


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
    output_rows: np.ndarray  # each measurement's own row in its file: rows of one time may have been joined
    sides: np.ndarray  # BELOW or ABOVE where a measurement is censored, and `outputs` has its limit; otherwise 0
    warnings: tuple[str, ...] = ()  # data that was dropped or filled in, and the suspicions
    suspicions: tuple[str, ...] = ()  # those warnings that may mean that the data was misread
    clock: Clock = Clock()
    events: Occurrences = Occurrences()  # of the whole run, whichever rows are taken
    # From the start to the next row that says something, where rows that say nothing lie between.
    first_gap: float | None = None
    earlier: "Run | None" = None  # the rows before its start, from which a dead time takes its inputs

    @property
    def label(self) -> str:
        return self.source.label

    @property
    def fingerprint(self) -> object:
        return self.label, self.outputs.tobytes()

    @cached_property
    def present(self) -> np.ndarray:
        return ~np.isnan(self.outputs)

    @cached_property
    def first_row(self) -> np.ndarray:
        """Its time and inputs, as a table of one row."""
        return np.column_stack([self.time[:1], self.inputs[:1]])

    @cached_property
    def first_interval(self) -> float:
        """The time over which process noise gives the initial covariance."""
        if self.first_gap is not None:
            return self.first_gap
        return float(self.time[np.argmax(self.time > self.time[0])] - self.time[0])

    @cached_property
    def memo(self) -> dict[Any, Any]:
        """For what others derive from this run, and need again and again."""
        return {}

    def __getstate__(self) -> dict[str, Any]:
        """Another process derives what it needs for itself."""
        return {name: value for name, value in vars(self).items() if name != "memo"}

    @property
    def notes(self) -> list[str]:
        return notes_of([self])

    def by_row(self, values: np.ndarray) -> np.ndarray:
        """One entry for each present value, spread out by row and output with NaN between."""
        result = np.full((*self.outputs.shape, *values.shape[1:]), np.nan)
        result[self.present] = values
        return result

    def unmeasured(self) -> "Run":
        return self.with_outputs(np.full_like(self.outputs, np.nan))

    def with_outputs(self, outputs: np.ndarray) -> "Run":
        """None of them censored."""
        return replace(self, outputs=outputs, sides=np.zeros_like(self.sides))

    def misses(self, predicted: np.ndarray) -> np.ndarray:
        """By row and output. A censored value is missed only by as much as the prediction is on the wrong side."""
        misses = self.outputs - predicted
        return np.where(self.sides * misses < 0, 0, misses)

    def take(self, rows: np.ndarray) -> "Run":
        return replace(self, **{name: getattr(self, name)[rows] for name in BY_ROW})

    def since(self, row: int) -> "Run":
        """From this row on. The rows before it become `earlier` ones."""
        if row == 0:
            return self
        parts = [*filter(None, [self.earlier]), self.take(np.arange(row))]
        before: dict[str, Any] = {name: np.concatenate([getattr(part, name) for part in parts]) for name in BY_ROW}
        return replace(self.take(np.arange(row, len(self.time))), earlier=replace(self, earlier=None, **before))

    def input_lines(self, holds: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
        """For the interval that ends on each row: the inputs at its start, and their rates of change within it."""
        key = ("inputs", *holds)
        if key not in self.memo:
            before, how = np.maximum(np.arange(len(self.time)) - 1, 0), np.array(holds, dtype=str)
            lengths = (self.time - self.time[before])[:, None]
            rates = (self.inputs - self.inputs[before]) / np.where(lengths > 0, lengths, 1)
            firsts = np.where(how == "backward", self.inputs, self.inputs[before])
            self.memo[key] = firsts, np.where(how == "linear", rates, 0.0)
        firsts, rates = self.memo[key]
        return firsts, rates

    def with_empty_row(self, position: int, time: float, inputs: np.ndarray | float = np.nan) -> "Run":
        """With a row that is in no file, before the one at this position."""
        blank = BY_ROW | {"time": time, "inputs": inputs}
        longer: dict[str, Any] = {name: np.insert(getattr(self, name), position, blank[name], axis=0) for name in blank}
        return replace(self, **longer)

    def with_row_at(self, time: float, holds: Sequence[str]) -> "Run":
        """With a row at this later time, unless it has one. Beyond the last row, the inputs keep their values."""
        if time in self.time:
            return self
        position = int(np.searchsorted(self.time, time))
        inputs = self.inputs[-1]
        if position < len(self.time):
            firsts, rates = self.input_lines(holds)
            inputs = firsts[position] + rates[position] * (time - self.time[position - 1])
        return replace(self.with_empty_row(position, time, inputs), first_gap=self.first_interval)

    def subdivided(self, count: int, holds: Sequence[str]) -> "Run":
        """Without measurements, and with rows added until no interval is over 1/`count` of the whole."""
        gaps = np.diff(self.time, append=self.time[-1])
        pieces = np.maximum(np.ceil(count * gaps / (gaps.sum() or 1)), 1).astype(int)
        before = np.repeat(np.arange(len(gaps)), pieces)
        share = (np.arange(len(before)) - (np.cumsum(pieces) - pieces)[before]) / pieces[before]
        firsts, rates = (part[np.minimum(before + 1, len(gaps) - 1)] for part in self.input_lines(holds))
        held, passed = self.unmeasured().take(before), share * gaps[before]
        inputs = np.where(share[:, None] > 0, firsts + passed[:, None] * rates, held.inputs)
        return replace(held, time=held.time + passed, inputs=inputs)


def notes_of(runs: Sequence[Run], every: bool = False) -> list[str]:
    """What t means, and then how the files were read. Each is said once, however many runs share it.

    Of many runs with an origin of their own, only the first are listed, unless `every`.
    """
    accounts: dict[str, list[Run]] = {}
    for run in runs:
        accounts.setdefault(run.clock.account, []).append(run)
    notes = []
    for account, labels in accounts.items():
        places = list(dict.fromkeys(run.source.place for run in labels))
        others = f" and {len(places) - 1} more" if len(places) > 1 else ""
        if account:
            notes.append(account if len(labels) == len(runs) > 1 else f"{places[0]}{others}: {account}")
    if len(notes) > _MOST_ORIGINS and not every:
        notes[_MOST_ORIGINS - 1 :] = [
            f"{len(notes) - _MOST_ORIGINS + 1} more runs have a t of their own; greybox check lists them."
        ]
    shared = {id(table.notes): table.notes for run in runs for table in run.source.tables}
    return list(dict.fromkeys([*notes, *(note for of_runs in shared.values() for note in of_runs)]))
