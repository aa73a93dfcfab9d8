"""The course of a run between its rows, and the numbers that are read from it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from greybox_suite._cached import cached_property
from greybox_suite.compute.engine.filter import Filter
from greybox_suite.compute.engine.states import smoothed_steps
from greybox_suite.compute.engine.steps.grid import Grid
from greybox_suite.compute.engine.steps.timeline import resolution
from greybox_suite.describe.model.arithmetic import NUMPY
from greybox_suite.describe.model.derived import Derived
from greybox_suite.describe.model.equations import Equations
from greybox_suite.describe.model.expression import Expression
from greybox_suite.read.data.runs import Run

_STRAIGHT = 2e-5  # of a quantity's range: how far the middle of a step may lie from the line between its ends
_MOST_HALVINGS, _MOST_STEPS = 16, 20_000
_ROUNDING = 1e-7  # of a state's largest value


@dataclass(frozen=True)
class Reading:
    """A derived quantity. It changes by the sum of `weights` times the changes of its expression at each point."""

    value: float
    weights: np.ndarray


@dataclass(frozen=True, eq=False)
class Course:
    """A run's states at some points: its rows, and then the start, the middle and the end of each step.

    Attributes
    ----------
    parameters
        Their values, in the user's terms.
    path
        The states at the end of each step of the filter.
    steps
        For each point, the row of `path` that holds its states.
    """

    equations: Equations
    parameters: np.ndarray
    path: np.ndarray
    steps: np.ndarray
    time: np.ndarray
    inputs: np.ndarray
    n_rows: int

    @classmethod
    def of(cls, equations: Equations, parameters: np.ndarray, halved: Grid, path: np.ndarray) -> "Course":
        """From the states at the end of each step of a grid whose steps were halved."""
        run, (start, length) = halved.run, (halved.column("t")[::2], 2 * halved.column("h")[::2])
        taken = np.flatnonzero(length > 2 * resolution(run))
        elapsed = length[taken, None] * np.array([0, 0.5, 1])
        first, slope = (halved.column(name)[2 * taken, None] for name in ("u", "slope"))
        between = (first + slope * elapsed[..., None]).reshape(3 * len(taken), run.inputs.shape[1])
        steps = np.append(halved.arrivals, 2 * taken[:, None] + np.array([-1, 0, 1]))
        time = np.append(run.time, start[taken, None] + elapsed)
        return cls(equations, parameters, path, steps, time, np.vstack([run.inputs, between]), len(run.time))

    @classmethod
    def through_rows(cls, equations: Equations, parameters: np.ndarray, run: Run, states: np.ndarray) -> "Course":
        """With straight lines from one row's states to the next."""
        taken, count = np.flatnonzero(np.diff(run.time) > 0), len(run.time)
        elapsed = np.diff(run.time)[taken, None] * np.array([0, 0.5, 1])
        first, slope = (part[taken + 1, None] for part in run.input_lines(equations.holds))
        between = (first + slope * elapsed[..., None]).reshape(3 * len(taken), run.inputs.shape[1])
        path = np.vstack([states, (states[:-1] + states[1:]) / 2])
        steps = np.append(np.arange(count), taken[:, None] + np.array([0, count, 1]))
        time = np.append(run.time, run.time[taken, None] + elapsed)
        return cls(equations, parameters, path, steps, time, np.vstack([run.inputs, between]), count)

    @cached_property
    def _states(self) -> np.ndarray:
        """Rounding must not put a negative number under a root."""
        is_rounding = (self.path < 0) & (self.path > -_ROUNDING * np.abs(self.path).max(axis=0))
        return np.asarray(np.where(is_rounding, 0, self.path)[self.steps])

    @np.errstate(all="ignore")
    def values(self, expression: Expression, further: Mapping[str, float] | None = None) -> np.ndarray:
        """At each point. `further` gives values to names that are not the model's."""
        equations = self.equations
        names = (*equations.states, *equations.inputs, *equations.parameters)
        known = dict(zip(names, (*self._states.T, *self.inputs.T, *self.parameters), strict=True))
        scope = equations.scope(known, self.time, NUMPY, equations.reach([expression]))
        scope.update(further or {})
        return np.asarray(scope(expression) + np.zeros(len(self.time)))

    def by_step(self, values: np.ndarray) -> np.ndarray:
        """Of values at each point, a row for each step: its start, its middle and its end."""
        return values[self.n_rows :].reshape(-1, 3)

    def read(self, entry: Derived) -> Reading:
        """NaN for a time that the run does not reach."""
        values = self.values(entry.expression)
        if entry.kind == "value":
            return self._at_a_time(values, entry.at)
        if entry.kind == "total":
            return self._total(values)
        if entry.kind == "when":
            return self._first_time(values, entry.is_strict)
        return self._extreme(values, 1 if entry.kind == "max" else -1)

    def _only(self, point: int, weight: float = 1.0) -> np.ndarray:
        weights = np.zeros(len(self.time))
        weights[point] = weight
        return weights

    def _at_a_time(self, values: np.ndarray, at: float | None) -> Reading:
        rows = [self.n_rows - 1] if at is None else np.flatnonzero(self.time[: self.n_rows] == at).tolist()
        if not rows:
            return Reading(np.nan, self._only(0, 0))
        return Reading(float(values[rows[0]]), self._only(rows[0]))

    def _total(self, values: np.ndarray) -> Reading:
        """Simpson's rule."""
        lengths = np.ptp(self.by_step(self.time), axis=1)
        weights = np.append(np.zeros(self.n_rows), np.outer(lengths, [1 / 6, 4 / 6, 1 / 6]))
        return Reading(float(weights[self.n_rows :] @ values[self.n_rows :]), weights)

    @np.errstate(all="ignore")
    def _extreme(self, values: np.ndarray, sign: int) -> Reading:
        """The highest point of each step's parabola. A row counts only if the run has no length."""
        if len(values) == self.n_rows:
            return self._at_a_time(values, None)
        start, middle, end = sign * self.by_step(values).T
        slope, bend = (end - start) / 2, start - 2 * middle + end
        is_inside = np.abs(slope) < -bend
        highest = np.where(is_inside, middle - slope**2 / (2 * bend), np.maximum(start, end))
        step = int(np.argmax(highest))
        point = self.n_rows + 3 * step + int(np.argmax([start[step], middle[step], end[step]]))
        return Reading(sign * float(highest[step]), self._only(point))

    def _first_time(self, gaps: np.ndarray, is_strict: bool) -> Reading:
        """Where the parabola through a step's three points first rises through zero."""
        holds = self.by_step(gaps > 0 if is_strict else gaps >= 0).ravel()
        if not holds.any():
            return Reading(np.nan, self._only(0, 0))
        step, place = divmod(int(np.argmax(holds)), 3)
        times, (start, middle, end) = self.by_step(self.time)[step], self.by_step(gaps)[step]
        if place == 0:  # from the outset, or by a jump
            return Reading(float(times[0]), self._only(0, 0))
        parabola = np.polynomial.Polynomial([middle, (end - start) / 2, (start - 2 * middle + end) / 2])
        before, after = place - 2.0, place - 1.0
        for _ in range(50):
            share = (before + after) / 2
            before, after = (before, share) if parabola(share) > 0 else (share, after)
        half = (times[2] - times[0]) / 2
        rate = parabola.deriv()(share) / half
        return Reading(float(times[1] + share * half), self._only(self.n_rows + 3 * step + 1, -1 / rate if rate else 0))

    def slopes_in_states(self, entry: Derived, positions: Sequence[int]) -> np.ndarray:
        """Those of a derived quantity, in these states at the end of each step of the filter."""
        weights, here = self.read(entry).weights, self.values(entry.expression)
        found = np.zeros((len(self.path), len(positions)))
        for column, state in enumerate(positions):
            nudge = 1e-6 * (np.abs(self.path[:, state]).max() or 1)
            moved = replace(self, path=self.path + nudge * (np.arange(self.path.shape[1]) == state))
            slopes = np.where(weights != 0, (moved.values(entry.expression) - here) / nudge, 0)
            np.add.at(found[:, column], self.steps, weights * slopes)
        return found

    def bent_steps(self, expression: Expression) -> np.ndarray:
        """The steps, counted as before they were halved, in which an expression is too far from a straight line."""
        values = np.nan_to_num(self.by_step(self.values(expression)), posinf=0, neginf=0)
        if not values.size:
            return np.empty(0, dtype=int)
        miss = np.abs(values @ np.array([0.5, -1, 0.5]))
        is_bent = miss > _STRAIGHT * np.ptp(values) + 1e-12 * np.abs(values).max()
        return np.asarray(self.by_step(self.steps)[is_bent, 1] // 2)


def course_of(
    engine: Filter, theta: np.ndarray, parameters: np.ndarray, grid: Grid, carry: np.ndarray | None = None
) -> tuple[Course, Grid, dict[str, np.ndarray]]:
    """The course, given all the run's measurements; the grid that was used; and the filter's details on that.

    `theta` is as the filter takes it, and `parameters` the same in the user's terms.
    """
    halved = engine.schedule.placed(theta, grid).halved()
    details = engine.details(theta, halved, carry)
    path = smoothed_steps(engine, halved, details)[0] if grid.run.present.any() else details["filtered"]
    return Course.of(engine.equations, parameters, halved, path), halved, details


def refined(
    engine: Filter,
    theta: np.ndarray,
    parameters: np.ndarray,
    grid: Grid,
    expressions: Sequence[Expression],
    carry: np.ndarray | None = None,
) -> Grid:
    """With steps so short that a parabola follows each of these expressions."""
    grid = engine.schedule.placed(theta, grid)
    for _ in range(_MOST_HALVINGS):
        course = course_of(engine, theta, parameters, grid, carry)[0]
        bent = np.concatenate([course.bent_steps(expression) for expression in expressions])
        if not len(bent) or len(grid.row) > _MOST_STEPS:
            break
        grid = engine.schedule.placed(theta, grid)
        step = np.sort(np.append(np.arange(len(grid.row)), np.unique(bent)))
        is_first_half = np.append(np.diff(step) == 0, False)
        grid = grid.divided(step, np.where(is_first_half, 0.5, 1))
    return grid
