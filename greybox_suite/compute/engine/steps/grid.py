"""The steps that the filter takes through a run."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cache
from typing import Self

import numpy as np

from greybox_suite._cached import cached_property
from greybox_suite.compute.engine.symbols.update import SEEN
from greybox_suite.read.data.occurrences import Restart
from greybox_suite.read.data.runs import Run

from .columns import Columns
from .infusions import infusion_columns
from .timeline import Timeline, joined, resolution

_MASKS = np.array([SEEN[side] for side in (0, 1, -1)])  # indexed by the side
_INSTANT = 1e-200  # the length of a step that has none yet, but would gain some if a parameter changed


@dataclass(frozen=True)
class Layout:
    """Which optional columns a model's steps have. Models with an equal layout can share their grids."""

    holds: tuple[str, ...]  # of the inputs
    switches: bool = False
    events: bool = False
    marked_by: tuple[object, ...] = field(default=(), hash=False)  # all that decides the marks
    doses: tuple[tuple[int, tuple[int, ...]], ...] = ()  # the events that may be infused, as `dose_inputs` gives them

    def columns(self, n_inputs: int, n_outputs: int) -> Columns:
        n_infusion = sum(1 + len(positions) for _, positions in self.doses)
        return _columns(n_inputs, n_outputs, self.switches, self.events, n_infusion)


_columns = cache(Columns)


@dataclass(frozen=True, eq=False)
class Marks:
    """Times at which a step must end, with their `slopes` in the parameters.

    `event` counts the model's events from 1, and is 0 for a switch. `inputs` are NaN unless an event has its own row.
    `owner` is the position of a mark's run, among those that are joined.
    """

    time: np.ndarray
    slopes: np.ndarray
    event: np.ndarray
    cell: np.ndarray
    inputs: np.ndarray
    owner: np.ndarray

    @classmethod
    def at(
        cls, time: np.ndarray, slopes: np.ndarray, run: Run, owner: np.ndarray | int, event: np.ndarray | int = 0
    ) -> Self:
        """Without cells or inputs of their own."""
        none, inputs = np.zeros(len(time), int), np.full((len(time), run.inputs.shape[1]), np.nan)
        return cls(time, slopes, none + event, np.zeros(len(time)), inputs, none + owner)

    @classmethod
    def joined(cls, parts: list[Self]) -> Self:
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))

    def take(self, which: np.ndarray | slice) -> Self:
        return type(self)(*(column[which] for column in vars(self).values()))


@dataclass(frozen=True, eq=False)
class Grid:
    """Step i leads towards `row[i]`, and ends the fraction `end[i]` of the way from the row before.

    A grid is held while parameters change, which keeps the likelihood smooth in them. Only its `marks` move.
    A step that is there for one of them has its position in `mark`, and -1 otherwise; one that `jumps` has no length.
    """

    run: Run
    layout: Layout
    row: np.ndarray
    end: np.ndarray
    marks: Marks | None = None
    mark: np.ndarray | None = None
    jumps: np.ndarray | None = None

    @classmethod
    def of_rows(cls, run: Run, layout: Layout) -> "Grid":
        return cls(run, layout, np.arange(len(run.time)), np.ones(len(run.time)))

    @classmethod
    def joined(cls, grids: Sequence["Grid"], layout: Layout) -> "Grid":
        """Their steps without the marks, through their `joined` runs."""
        run = joined([grid.run for grid in grids], layout.holds)
        rows, ends = zip(*(grid.unmarked for grid in grids), strict=True)
        offsets = np.repeat(Timeline.of(run).firsts, [*map(len, rows)])
        return cls(run, layout, np.concatenate(rows) + offsets, np.concatenate(ends))

    def apart(self) -> list["Grid"]:
        """A grid for each of the joined runs, once this one has its marks."""
        assert self.marks and self.mark is not None and self.jumps is not None
        timeline, found = self.timeline, []
        steps, marks = (
            np.append(0, np.cumsum(self.counts)),
            np.searchsorted(self.marks.owner, range(len(self.counts) + 1)),
        )
        owners = timeline.owners[self.row]
        row, mark = self.row - timeline.firsts[owners], np.where(self.marked, self.mark - marks[owners], -1)
        alone = replace(self.marks, owner=0 * self.marks.owner)
        for position, run in enumerate(timeline.runs):
            own, its_marks = slice(*steps[position : position + 2]), alone.take(slice(*marks[position : position + 2]))
            found.append(Grid(run, self.layout, row[own], self.end[own], its_marks, mark[own], self.jumps[own]))
            vars(found[-1])["steps"] = self.steps[own]  # which spares each of them that work
        return found

    @property
    def timeline(self) -> Timeline:
        return Timeline.of(self.run)

    @property
    def counts(self) -> list[int]:
        """The number of steps of its run, or of each that is joined in it."""
        return [len(self.row)] if len(self.timeline.runs) == 1 else np.bincount(self.timeline.owners[self.row]).tolist()

    @cached_property
    def unmarked(self) -> tuple[np.ndarray, np.ndarray]:
        """`row` and `end` of the steps that are not there for a mark."""
        return (self.row, self.end) if self.mark is None else (self.row[self.mark < 0], self.end[self.mark < 0])

    def __getstate__(self) -> dict[str, object]:
        """Without the tables that follow from the fields, which are far larger."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @cached_property
    def arrivals(self) -> np.ndarray:
        """The step that ends on each row."""
        return (self.end == 1).nonzero()[0]

    @cached_property
    def measured(self) -> tuple[np.ndarray, np.ndarray]:
        """The step and the output of each present value."""
        rows, outputs = self.run.present.nonzero()
        return self.arrivals[rows], outputs

    @cached_property
    def begin(self) -> np.ndarray:
        return np.concatenate([[0], self.end[:-1] % 1])

    @property
    def marked(self) -> np.ndarray:
        return np.zeros(len(self.row), dtype=bool) if self.mark is None else self.mark >= 0

    @cached_property
    def event(self) -> np.ndarray:
        """Which event each step is, or 0."""
        if self.marks is None or self.jumps is None or not self.jumps.any():
            return np.zeros(len(self.row), dtype=int)
        return np.asarray(self.marks.event[self.mark] * self.jumps)

    @property
    def time(self) -> np.ndarray:
        """At the end of each step."""
        return np.asarray(self.column("t") + self.column("h"))

    @cached_property
    def restarts(self) -> dict[int, tuple[int, Restart]]:
        """By the step before which the states start again: the row whose inputs then hold, and the restart."""
        time, found = self.run.time, {}
        for restart in self.run.events.restarts:
            if not time[0] <= restart.time <= time[-1]:
                continue
            first, beyond = (int(np.searchsorted(time, restart.time, side)) for side in ("left", "right"))
            row = min(first + restart.rows_before, beyond) - 1
            if first < beyond:
                last_step = self.arrivals[row]
            else:  # the run has lost its rows at that time, but the schedule has marked it
                last_step = np.argmax(self.time >= restart.time - resolution(self.run))
            if last_step + 1 < len(self.row):
                found[int(last_step) + 1] = (row, restart)
        return found

    def divided(self, step: np.ndarray, share: np.ndarray) -> "Grid":
        """The grid whose steps end at these shares of these steps."""
        if len(step) == len(self.row):
            return self
        last = share == 1
        end = np.where(last, self.end[step], self.begin[step] + share * (self.end - self.begin)[step])
        end = np.where(last, end, np.minimum(end, 1 - 1e-16))
        if self.mark is None or self.jumps is None:
            return replace(self, row=self.row[step], end=end)
        mark, jumps = np.where(last, self.mark[step], -1), self.jumps[step] & last
        return replace(self, row=self.row[step], end=end, mark=mark, jumps=jumps)

    def of(self, run: Run) -> "Grid":
        """The same steps, through a run that differs only in its measurements."""
        return replace(self, run=run)

    def halved(self) -> "Grid":
        return self._halved

    @cached_property
    def _halved(self) -> "Grid":
        """It is kept, since a search checks many candidates on the same steps."""
        return self.divided(np.repeat(np.arange(len(self.row)), 2), np.tile([0.5, 1], len(self.row)))

    def through(self, marks: Marks, layout: Layout) -> "Grid":
        """With a step that ends on each of these marks, in place of any others, and one more for each event.

        At one time the rows come first, then the switches, and then the events in the model's order.
        """
        time, timeline, (plain_row, plain_end) = self.run.time, self.timeline, self.unmarked
        order = np.lexsort((marks.time, marks.owner))
        earliest, latest = (limits - timeline.resolutions for limits in (timeline.begins, timeline.ends))
        marks = marks.take(order[((marks.time >= earliest[marks.owner]) & (marks.time < latest[marks.owner]))[order]])
        close, first = timeline.resolutions[marks.owner], np.ones(len(marks.time), dtype=bool)
        first[1:] = (marks.time[1:] - marks.time[:-1] > close[1:]) | (marks.owner[1:] > marks.owner[:-1])
        at = marks.time[first][np.cumsum(first) - 1]
        row = timeline.rows_after(marks.owner, at + close)
        passed = at - time[row - 1]
        share = np.where(passed > close, passed, 0) / (time[row] - time[row - 1])

        row_of_step = np.repeat(np.arange(len(at)), 1 + (marks.event > 0))
        rank = np.where(marks.event > 0, 2 + marks.event, 1 + marks.slopes.any(axis=1))
        none = np.zeros(len(plain_row), dtype=int)
        row, end = np.append(plain_row, row[row_of_step]), np.append(plain_end, share[row_of_step])
        mark, jumps = np.append(none - 1, row_of_step), np.append(none, np.diff(row_of_step, prepend=-1) == 0) > 0
        order = np.lexsort((np.append(none, rank[row_of_step]), end, row))
        whole = Grid(self.run, layout, row[order], end[order], marks, mark[order], jumps[order])
        order = order[~whole.marked | jumps[order] | (whole.end > whole.begin) | whole.time_slopes[:, :, 1].any(axis=1)]
        return Grid(self.run, layout, row[order], end[order], marks, mark[order], jumps[order])

    @cached_property
    def time_slopes(self) -> np.ndarray:
        """Of each step's start and length, by step and parameter."""
        assert self.marks
        ends = np.vstack([self.marks.slopes, np.zeros(self.marks.slopes.shape[1])])[self.mark]
        begins = np.vstack([ends[:1], ends[:-1]])
        return np.stack([begins, ends - begins], axis=2)

    def displacements(self, derivatives: bool) -> np.ndarray:
        """What is added to each step's start and length: nothing, but with the slopes of the times that move."""
        values = np.zeros((len(self.row), 1, 2))
        values[self.time_slopes[:, :, 1].any(axis=1), 0, 1] = _INSTANT
        return (np.hstack([values, self.time_slopes]) if derivatives else values).reshape(len(values), -1)

    def column(self, name: str) -> np.ndarray:
        """One of the `Columns` of all steps."""
        return self._columns.of(self.steps, name)

    @property
    def _columns(self) -> Columns:
        return self.layout.columns(self.run.inputs.shape[1], self.run.outputs.shape[1])

    @cached_property
    def steps(self) -> np.ndarray:
        """A row of `Columns` for each step. A marked step has its own end in place of the row that it leads to."""
        run, row, layout = self.run, self.row, self.layout
        before = self.timeline.before[row]
        interval = run.time[row] - run.time[before]
        first, rates = run.input_lines(layout.holds)
        seen = run.present[row] & (self.end == 1)[:, None]
        start, length = run.time[before] + self.begin * interval, (self.end - self.begin) * interval
        slopes = rates[row]
        inputs = first[row] + (self.begin * interval)[:, None] * slopes
        parts = {"t": start, "h": length, "slope": slopes, "t_end": run.time[row], "u_end": run.inputs[row]}
        parts |= {"y": np.where(seen, run.outputs[row], 0), "seen": seen * _MASKS[run.sides[row]]}
        parts |= {"event": self.event, "cell": np.zeros(len(row))}
        if self.marks and self.mark is not None and (marked := self.marked).any():
            parts["t_end"][marked] = (start + length)[marked]
            parts["u_end"][marked] = (inputs + slopes * length[:, None])[marked]
            given = self.marks.inputs[self.mark]
            is_given = (self.event > 0)[:, None] & ~np.isnan(given)
            inputs, parts["slope"] = np.where(is_given, given, inputs), np.where(is_given, 0, slopes)
            parts["cell"][marked] = self.marks.cell[self.mark[marked]]
        if layout.switches or layout.doses:
            middle = length / 2 + self._off_a_switch(length)
            parts["branch"] = np.column_stack([start + middle, inputs + slopes * middle[:, None]])
            if layout.doses:
                parts["infusion"] = np.hstack([infusion_columns(run, *dose, start + middle) for dose in layout.doses])
        return self._columns.table(parts | {"u": inputs})

    def _off_a_switch(self, length: np.ndarray) -> np.ndarray | float:
        """A step of all but no length takes the branch on which it would grow."""
        if self.marks is None:
            return 0.0
        close = self.timeline.resolutions[self.timeline.owners[self.row]]
        return np.where(length > 2 * close, 0, np.where(self.marked, -10 * close, 10 * close))
