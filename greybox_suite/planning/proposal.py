"""One run that a plan allows: from a point in the unit cube to its rows, and to a sheet for the bench."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from ..data.occurrences import Occurrences
from ..data.run import Run
from ..data.sources import Source
from ..data.writing import input_columns, readable_times
from ..model.edits import fresh_name
from ..model.equations import Equations
from .plan import Plan, Range

_WATCHED = 48  # times at which the limits are checked, beside the rows
_DIGITS = 3  # a setting is rounded to a thousandth of its range, or finer


@dataclass(frozen=True, eq=False)
class Proposal:
    """`time` counts from the start. `inputs` and `events` have a value for each row."""

    label: str
    time: np.ndarray
    sampled: np.ndarray
    inputs: dict[str, np.ndarray]
    events: dict[str, np.ndarray]
    initial: dict[str, float]

    def run(self, equations: Equations) -> Run:
        """Each sample has a 1 for each output."""
        count, time = len(self.time), self.time + start_of(equations)
        inputs = np.array([self.inputs[name] for name in equations.inputs]).reshape(-1, count).T
        outputs = np.tile(np.where(self.sampled, 1.0, np.nan)[:, None], len(equations.outputs))
        none, rows = np.zeros(outputs.shape, dtype=np.int8), np.arange(1, count + 1)
        run = Run(Source(self.label, "the next run", ()), (), time, inputs, outputs, rows, np.isnan(inputs), none, none)
        if not (names := [name for name, own in equations.events.items() if own.column]):
            return run
        cells = np.column_stack([self.events.get(name, np.full(count, np.nan)) for name in names])
        return replace(run, events=Occurrences.of_rows(time, cells, list(equations.event_columns), inputs))

    def sheet(self, models: Sequence[Equations]) -> pd.DataFrame:
        """Filled in, a data file for each of these models."""
        first, columns = models[0], dict[str, object]()
        columns |= dict.fromkeys(first.run, self.label)
        if first.states:
            times = readable_times(self.time + start_of(first), first)
            # A change of unit must not leave 719.9999999 for the bench.
            columns[first.time[0]] = [float(f"{time:.12g}") for time in times] if times.dtype == float else list(times)
        if first.start_column:
            columns[first.start_column] = 0
        columns |= input_columns((entry, self.inputs[name]) for model in models for name, entry in model.inputs.items())
        for name, event in (item for own in models for item in own.events.items()):
            columns |= {event.column: self.events.get(name, np.nan)} if event.column else {}
        columns |= dict.fromkeys(first.outputs, np.nan)
        table = pd.DataFrame(columns, index=range(len(self.time)))
        # Other rows are there to say when the run starts, or that something is to be done.
        needed = self.sampled | (self.time < self.time[self.sampled].max())
        counts_from_first_row = first.start_time is None or first.files.time_format in ("unix", "serial", "time of day")
        needed[0] &= self.sampled[0] or bool(self.inputs or self.events) or counts_from_first_row
        if not self.sampled[needed].all():
            table[fresh_name("take_sample", table.columns)] = np.where(self.sampled, "yes", "no")
        return table[needed].reset_index(drop=True)


def start_of(equations: Equations) -> float:
    return equations.start_time if isinstance(equations.start_time, float) else 0.0


@dataclass(frozen=True, eq=False)
class Space:
    """A point has a share of its range for each thing to choose: the `n_times` sampling times come first."""

    plan: Plan
    label: str
    is_timed: bool
    steps_need_two_rows: bool

    @property
    def n_times(self) -> int:
        return self.plan.samples * self.is_timed

    @cached_property
    def _counts(self) -> list[int]:
        inputs = [(own.steps if self.is_timed else self.plan.samples, own) for own in self.plan.inputs.values()]
        ranges = [*inputs, *((1, own) for own in self.plan.initial.values())]
        return [self.n_times, *(count * (own.low < own.high) for count, own in ranges)]

    @property
    def size(self) -> int:
        return sum(self._counts)

    def at(self, point: np.ndarray, rounded: bool = False, watched: bool = False) -> Proposal:
        """If `watched`, every row is a sample, and there are many more."""
        plan, (shares, *parts) = self.plan, np.split(point, np.cumsum(self._counts)[:-1])

        def value(own: Range, share: np.ndarray) -> np.ndarray:
            found = own.low + share * (own.high - own.low) if len(share) else np.array([own.low])
            if rounded and len(share):
                found = np.round(found, _DIGITS - int(np.floor(np.log10(own.high - own.low))))
            return np.clip(found, own.low, own.high)

        levels = {name: value(own, part) for (name, own), part in zip(plan.inputs.items(), parts, strict=False)}
        firsts = zip(plan.initial.items(), parts[len(levels) :], strict=True)
        initial = {name: float(value(own, part)[0]) for (name, own), part in firsts}
        if not self.is_timed:
            rows = np.column_stack([np.zeros(plan.samples), *(own + np.zeros(plan.samples) for own in levels.values())])
            inputs = dict(zip(levels, rows[np.lexsort(rows.T[::-1])].T[1:], strict=True))
            return Proposal(self.label, np.arange(plan.samples) * 1.0, np.ones(plan.samples, bool), inputs, {}, {})
        if plan.every:
            samples = np.round(plan.every * np.arange(int(plan.duration / plan.every + 1e-9) + 1), 12)
        else:
            room = Range(0, max(plan.duration - plan.gap * (plan.samples - 1), 1e-12))
            samples = np.round(value(room, np.sort(shares)) + plan.gap * np.arange(plan.samples), 12)
        return self._rows(samples, levels, initial, watched)

    def _rows(
        self, samples: np.ndarray, levels: dict[str, np.ndarray], initial: dict[str, float], watched: bool
    ) -> Proposal:
        plan = self.plan
        steps = {name: np.round(plan.duration * np.arange(1, len(own)) / len(own), 9) for name, own in levels.items()}
        changes = np.unique(np.concatenate([[], *steps.values()]))
        marks = np.concatenate([[0, plan.duration], changes, *(own.at for own in plan.events.values())])
        if watched:  # also just after an event
            jumps = np.concatenate([[], *(own.at or samples for own in plan.events.values())]) + 1e-6 * plan.duration
            marks = np.concatenate([marks, np.linspace(0, plan.duration, _WATCHED + 1), jumps[jumps < plan.duration]])
        marks = np.setdiff1d(marks, samples)
        # An input that is interpolated, or held backward, needs a second row, with its old value, to make a step.
        ends = changes if self.steps_need_two_rows else changes[:0]
        time, kind = np.concatenate([ends, samples, marks]), np.repeat([0, 1, 2], [len(ends), len(samples), len(marks)])
        time, kind = time[order := np.lexsort((kind, time))], kind[order]
        inputs = {
            name: own[np.where(kind, np.searchsorted(steps[name], time, "right"), np.searchsorted(steps[name], time))]
            for name, own in levels.items()
        }
        is_last = np.append(np.diff(time) > 0, True)
        events = {
            name: np.where(np.isin(time, own.at) & is_last if own.at else kind == 1, own.value, np.nan)
            for name, own in plan.events.items()
        }
        return Proposal(self.label, time, (kind == 1) | watched, inputs, events, initial)
