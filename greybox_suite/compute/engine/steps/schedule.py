"""When a model's switches and events happen in a run, and how those times move with the parameters."""

from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np

from greybox_suite._cached import cached_property
from greybox_suite._effort import counted
from greybox_suite.compute.engine.running.sweep import Sweep
from greybox_suite.compute.engine.symbols.system import System, column
from greybox_suite.describe.model.equations import Equations
from greybox_suite.describe.model.expression import Expression
from greybox_suite.errors import DataError
from greybox_suite.read.data.runs import Run

from .dead_times import arrivals
from .grid import Grid, Layout, Marks
from .infusions import dose_inputs, require_proportional
from .locating import crossings
from .timeline import can_be_joined, resolution


def _with_slopes(times: Sweep, thetas: np.ndarray, runs: Sequence[Run]) -> np.ndarray:
    """By run and time: its value, and then its slopes in the parameters."""
    rows, counts = np.concatenate([run.first_row for run in runs]), np.ones(len(runs), dtype=np.longlong)
    return times(thetas, rows, counts=counts).reshape(len(runs), 1 + thetas.shape[1], -1).mT


class Schedule:
    """A time has a formula where an event is `at` it, or a condition is a straight line in time. Others are sought."""

    def __init__(self, equations: Equations, system: System) -> None:
        self.equations, self.system = equations, system
        gaps, events = [switch.gap for switch in equations.time_switches], tuple(equations.events.values())
        times = [*(at for event in events for at in event.at), *(delay.lag for delay in equations.delays.values())]
        names = sorted(equations.reach([*gaps, *times]))
        meanings = [(name, equations.formulas.get(name), equations.constants.get(name)) for name in names]
        # An event on a state is found within the steps, and takes only a number here.
        marked_by = (*gaps, *(event.when is not None or event for event in events), *meanings)
        self.layout = Layout(equations.holds, bool(gaps), bool(system.scheduled), marked_by, dose_inputs(equations))
        self.is_empty, self.moves = not (self.layout.switches or self.layout.events), system.times_move
        self.moved_by = system.timing  # the positions of the parameters that move some time
        self.timed = [(number, at) for number, event in enumerate(equations.events.values(), 1) for at in event.at]
        self._inputs_of_times = equations.reach(times) & set(equations.inputs)

    def placed(self, theta: np.ndarray, grid: Grid) -> Grid:
        """The grid with its marks where these parameters put them."""
        if self._is_placed(grid):
            return grid
        if self.is_empty:
            return Grid(grid.run, self.layout, grid.row, grid.end)
        return grid.through(self.marks(theta, grid.run), self.layout)

    def _is_placed(self, grid: Grid) -> bool:
        return bool(self.is_empty or (grid.marks and not self.moves)) and grid.layout == self.layout

    def joined(self, thetas: np.ndarray, grids: Sequence[Grid]) -> Grid:
        """The grids of runs that `can_be_joined` as one, with the marks where each run's row of `thetas` puts them."""
        marks = self._marks_of_all(thetas, [grid.run for grid in grids])
        return Grid.joined(grids, self.layout).through(marks, self.layout)

    def all_placed(self, thetas: np.ndarray, grids: Sequence[Grid]) -> list[Grid]:
        """As `placed`, for several runs."""
        if not all(map(self._is_placed, grids)) and not self.is_empty and can_be_joined([grid.run for grid in grids]):
            return self.joined(thetas, grids).apart()
        return [self.placed(theta, grid) for theta, grid in zip(thetas, grids, strict=True)]

    def of_rows(self, theta: np.ndarray, run: Run) -> Grid:
        """With a step for each row, and those for the marks."""
        return self.all_of_rows(theta[None], [run])[0]

    def all_of_rows(self, thetas: np.ndarray, runs: Sequence[Run]) -> list[Grid]:
        for run in runs if self.layout.doses else ():
            if (self.layout, "infusions") not in run.memo:
                require_proportional(self.equations, run)
                run.memo[self.layout, "infusions"] = True
        if self.moves:
            return self.all_placed(thetas, [Grid.of_rows(run, self.layout) for run in runs])
        if not all(self.layout in run.memo for run in runs):
            with counted(False):  # since it is done only for whoever asks first
                grids = self.all_placed(thetas, [Grid.of_rows(run, self.layout) for run in runs])
            for run, grid in zip(runs, grids, strict=True):
                run.memo.setdefault(self.layout, grid)
        return [run.memo[self.layout] for run in runs]

    def marks(self, theta: np.ndarray, run: Run) -> Marks:
        return self._marks_of_all(theta[None], [run])

    def _marks_of_all(self, thetas: np.ndarray, runs: Sequence[Run]) -> Marks:
        parts = [self._listed(runs, thetas.shape[1])]
        if self.timed or self._straight:
            parts.append(self._by_formula(thetas, runs))
        parts += self.arrivals(thetas, runs)
        for owner, (theta, run) in enumerate(zip(thetas, runs, strict=True)):
            listed = run.events
            if listed.duration.any() or listed.restarts:
                ends = (listed.time + listed.duration)[listed.duration > 0]
                ends = np.append(ends, [restart.time for restart in listed.restarts])
                parts.append(Marks.at(ends, np.zeros((len(ends), len(theta))), run, owner))
            for position in self._sought(run):
                times, _ = crossings(self.equations, self.equations.time_switches[position], theta, run)
                parts.append(Marks.at(times, self._slopes(position, theta, run, times), run, owner))
        return Marks.joined(parts)

    def _listed(self, runs: Sequence[Run], n_parameters: int) -> Marks:
        """The events that the data lists."""
        time, event, cell, duration = (
            np.concatenate([getattr(run.events, name) for run in runs])
            for name in ("time", "event", "cell", "duration")
        )
        inputs = np.concatenate([run.events.inputs.reshape(len(run.events.time), run.inputs.shape[1]) for run in runs])
        owner = np.repeat(np.arange(len(runs)), [len(run.events.time) for run in runs])
        # An infusion begins with a jump of nothing, which shows it among the events.
        return Marks(time, np.zeros((len(time), n_parameters)), event, np.where(duration > 0, 0, cell), inputs, owner)

    def by_formula(self, theta: np.ndarray, run: Run) -> Marks:
        """Also those outside the run. The events come first, in the order of `timed`."""
        return self._by_formula(theta[None], [run])

    def _by_formula(self, thetas: np.ndarray, runs: Sequence[Run]) -> Marks:
        self._require_constant_inputs(runs)
        events = np.array([number for number, _ in self.timed] + [0] * len(self._straight), dtype=int)
        is_kept = np.ones((len(runs), len(events)), dtype=bool)
        for owner, run in enumerate(runs):
            for position in self._sought(run):
                is_kept[owner, len(self.timed) + position] = False
        found, (owners, kinds) = _with_slopes(self._formulas, thetas, runs)[is_kept], is_kept.nonzero()
        return Marks.at(found[:, 0], np.nan_to_num(found[:, 1:], posinf=0, neginf=0), runs[0], owners, events[kinds])

    def _require_constant_inputs(self, runs: Sequence[Run]) -> None:
        for run in runs if self._inputs_of_times else ():
            for name in self._varying(run) & self._inputs_of_times:
                raise DataError(
                    f'{run.source.place}: the input "{name}" gives the time of an event, or a dead time, but is not '
                    "constant in the run."
                )

    def arrivals(self, thetas: np.ndarray, runs: Sequence[Run]) -> list[Marks]:
        """For each dead time and run, the input's changes as they arrive."""
        events = enumerate(self.equations.events.values(), 1)
        delays = [(number, event.delay) for number, event in events if event.delay]
        if not delays:
            return []
        self._require_constant_inputs(runs)
        lags = _with_slopes(self._lags, thetas, runs)
        slopes = np.nan_to_num(lags[..., 1:])
        return [
            arrivals(self.equations, delay, number, lags[owner, position, 0], slopes[owner, position], run, owner)
            for position, (number, delay) in enumerate(delays)
            for owner, run in enumerate(runs)
        ]

    def lags(self, theta: np.ndarray, run: Run) -> np.ndarray:
        """A row for each dead time: its length, and then its slopes in the parameters."""
        return np.asarray(_with_slopes(self._lags, theta[None], [run])[0])

    def sampled_only(self, theta: np.ndarray, run: Run) -> list[str]:
        """The places of the switches for which bounds could not rule out further times."""
        sought = (self.equations.time_switches[position] for position in self._sought(run))
        return [switch.place for switch in sought if not crossings(self.equations, switch, theta, run)[1]]

    def _varying(self, run: Run) -> set[str]:
        if "varies" not in run.memo:
            run.memo["varies"] = np.ptp(run.inputs, axis=0).tolist()
        return {name for name, width in zip(self.equations.inputs, run.memo["varies"], strict=True) if width}

    def _sought(self, run: Run) -> list[int]:
        """The positions of the switches whose times have no formula in this run."""
        straight = enumerate(self._straight)
        return [position for position, names in straight if names is None or names & self._varying(run)]

    @cached_property
    def _straight(self) -> list[set[str] | None]:
        """For each switch whose gap is a straight line in time, the names that it uses."""
        equations, system = self.equations, self.system

        def is_straight(gap: Expression, value: Any) -> bool:
            names = equations.reach([gap])
            parts = [gap, *(equations.formulas[name] for name in names if name in equations.formulas)]
            bends = any(equations.bends_in_time(part) for part in parts)
            return not bends and not ca.depends_on(ca.jacobian(value, system.t), system.t)

        pairs = zip(equations.time_switches, system.gaps, strict=True)
        return [equations.reach([switch.gap]) if is_straight(switch.gap, value) else None for switch, value in pairs]

    @cached_property
    def _formulas(self) -> Sweep:
        system = self.system
        roots = [
            -ca.substitute(gap, system.t, 0) / ca.jacobian(gap, system.t) if names is not None else 0
            for gap, names in zip(system.gaps, self._straight, strict=True)
        ]
        times = ca.densify(column([*system.event_times, *roots]))
        both = ca.densify(ca.vec(ca.horzcat(times, ca.jacobian(times, system.theta))))
        return Sweep(system.theta, ca.vertcat(system.t, system.u), both, compilable=system.compilable)

    @cached_property
    def _lags(self) -> Sweep:
        system, lags = self.system, column(self.system.lags)
        both = ca.densify(ca.vec(ca.horzcat(lags, ca.jacobian(lags, system.theta))))
        return Sweep(system.theta, ca.vertcat(system.t, system.u), both, compilable=system.compilable)

    @cached_property
    def _gradients(self) -> list[Sweep]:
        system = self.system
        point = ca.vertcat(system.t, system.u)
        parts = (ca.vertcat(gap, ca.gradient(gap, ca.vertcat(point, system.theta))) for gap in system.gaps)
        return [Sweep(system.theta, point, ca.densify(part), compilable=system.compilable) for part in parts]

    @np.errstate(all="ignore")
    def _slopes(self, position: int, theta: np.ndarray, run: Run, times: np.ndarray) -> np.ndarray:
        """By the implicit function theorem; zero where the gap jumps across zero, as an inner switch then marks it."""
        if not (self.moves and len(times)):
            return np.zeros((len(times), len(theta)))
        row = np.clip(np.searchsorted(run.time, times, "right"), 1, len(run.time) - 1)
        first, rates = (part[row] for part in run.input_lines(self.layout.holds))
        inputs = first + rates * (times - run.time[row - 1])[:, None]
        found = self._gradients[position](theta, np.column_stack([times, inputs]))
        gap, in_time, in_inputs, in_theta = np.split(found, [1, 2, 2 + inputs.shape[1]], axis=1)
        speed = in_time + np.sum(in_inputs * rates, axis=1, keepdims=True)
        return np.where(np.abs(gap) < 1e4 * resolution(run) * np.abs(speed), -in_theta / speed, 0)
