"""The filter on runs, at given parameter values."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from greybox_suite._cached import cached_property
from greybox_suite._effort import spend
from greybox_suite.describe.measurement.arithmetic import ARRAYS
from greybox_suite.describe.measurement.family import Family, Prediction
from greybox_suite.describe.measurement.instrument import Instrument
from greybox_suite.describe.model.equations import Equations
from greybox_suite.errors import NumericalError
from greybox_suite.read.data.runs import Run

from .dense import DenseDerivatives
from .exact_steps import matrices_of_steps
from .failures import Failures
from .innovations import FamilyInnovations, Innovations
from .kernel import kernel_for
from .periodic import PeriodicState
from .running import work
from .running.sweep import NO_SLOPES, NOTHING, Sweep, first_parameters
from .settling import Settling
from .steps import planner
from .steps.batch import Group, neighbours
from .steps.grid import Grid
from .steps.timeline import can_be_joined

_WORTH_THREADS = 400_000  # instructions in a pass
_CHEAP = 1.5  # the cost of a pass with derivatives over one without, below which a trial gets them at once
_PRODUCTS_IN_A_STEP = 20  # of matrices, about, where the derivatives are carried by numpy

_lower_triangle = cache(np.tril_indices)


def _unpacked(results: np.ndarray, shapes: dict[str, tuple[int, ...]]) -> dict[str, np.ndarray]:
    parts = np.split(results, np.cumsum([math.prod(shape) for shape in shapes.values()])[:-1], axis=1)
    return {name: part.reshape(len(results), *shape) for (name, shape), part in zip(shapes.items(), parts, strict=True)}


class Filter:
    """`theta` is one run's parameters in the model's order, with those marked `squared` as variances."""

    def __init__(
        self, equations: Equations, stochastic: bool, instruments: tuple[Instrument, ...], zeros: tuple[str, ...] = ()
    ) -> None:
        self.equations, self._recipe = equations, (equations, stochastic, instruments, zeros)
        self.kernel = kernel_for(equations, stochastic, instruments, zeros)
        self.families = [instrument.family for instrument in instruments]
        self.squared = np.array(self.kernel.system.squared, dtype=bool)
        self.random = np.array(self.kernel.system.random, dtype=int)
        self.integrates = bool(equations.states) and not self.kernel.system.exact
        self.schedule = self.kernel.schedule
        self._settling = Settling(equations, self.kernel.system, Filter) if equations.steady else None
        self._lower, self._all = _lower_triangle(len(self.random)), first_parameters(self.kernel.n_parameters)

    @property
    def notes(self) -> Sequence[str]:
        """The approximations of this filter, which a result must report."""
        return self.kernel.notes

    @property
    def n_carry(self) -> int:
        """The length of a carry: the states' mean, and the lower triangle of the random ones' covariance."""
        return self.kernel.n_carry

    @property
    def n_channels(self) -> int:
        """How many numbers a row of results holds for each output."""
        return self.kernel.n_channels

    @property
    def carry_columns(self) -> slice:
        """Where a row of results holds the carry. The outputs' channels come before it."""
        first = self.kernel.n_channels * self.kernel.n_outputs
        return slice(first, first + self.kernel.n_carry)

    @property
    def is_plain(self) -> bool:
        """Whether all noise is normal, and no value is censored."""
        return self.kernel.is_plain

    @property
    def is_exact(self) -> bool:
        """Whether the states follow linear equations, which are solved without steps."""
        return bool(self.kernel.system.exact)

    @property
    def is_guarded(self) -> bool:
        """Whether some function's argument is kept within its domain."""
        return self.kernel.system.is_guarded

    @property
    def clips_at_rows(self) -> bool:
        """Whether such an argument can be looked at from the states of a row alone."""
        return bool(self.kernel.system.clipped.numel())

    @property
    def has_events_on_states(self) -> bool:
        return bool(self.kernel.system.triggers)

    @property
    def has_crossings(self) -> bool:
        """Whether an event or a switch follows a state."""
        return self.kernel.system.has_crossings

    def is_linear_in(self, positions: Sequence[int]) -> bool:
        """Whether this is linear regression in the parameters at these positions."""
        return self.kernel.system.is_linear_in(positions)

    def readings(self, theta: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Outputs and definitions with their slopes, at points that are rows of time, inputs and states."""
        return self.kernel.pointwise.readings(theta, points)

    def __reduce__(self) -> tuple[Any, ...]:
        return Filter, self._recipe  # another process builds its own kernel, once

    def suits_threads(self, n_steps: int) -> bool:
        """Whether a pass over so many steps spends most of its time on the tape, which lets other threads run."""
        step = self.kernel.values
        return step.has_slopes and n_steps * step.n_instructions > _WORTH_THREADS

    def has_cheap_slopes(self, n_steps: int, n_runs: int) -> bool:
        """Whether the derivatives add little to a pass, as where Python takes most of its time."""
        step = self.kernel.values
        plain, with_slopes = (
            work.OF_A_PASS + work.of_a_sweep(n_steps, step.n_instructions, n_slopes, n_runs)
            for n_slopes in (0, self.kernel.n_parameters)
        )
        return step.has_slopes and not self.kernel.is_large and with_slopes < _CHEAP * plain

    @property
    def work_of_building(self) -> float:
        """It is charged to each fit and screen, whether or not the step was built before."""
        return work.of_building(self.kernel.values.n_instructions)

    def pack(self, mean: np.ndarray, covariance: np.ndarray) -> np.ndarray:
        """A carry, from a mean and the random states' covariance."""
        return np.concatenate([mean, covariance[..., self._lower[0], self._lower[1]]], axis=-1)

    def _wanted(self, derivatives: bool) -> np.ndarray:
        return self._all if derivatives else NO_SLOPES

    def start(self, theta: np.ndarray, run: Run) -> np.ndarray:
        """The carry at the first row."""
        return np.asarray(self.starts(theta[None], run.first_row, np.array([run.first_interval]))[0])

    def starts(
        self, thetas: np.ndarray, rows: np.ndarray, intervals: np.ndarray, derivatives: bool = False
    ) -> np.ndarray:
        """That of several runs."""
        return self._starts(thetas, rows, intervals, self._wanted(derivatives))

    def _starts(self, thetas: np.ndarray, rows: np.ndarray, intervals: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        counts, n = np.ones(len(rows), dtype=np.longlong), self.kernel.n_states
        if not n:
            return np.empty((len(rows), 0))
        if not len(self.random):
            means = self.kernel.pointwise.initial_mean(thetas, rows, counts, wanted)
            if self._settling:
                self._settling.into(means, thetas, rows)
            return means.reshape(len(rows), -1)
        beginning = self.kernel.pointwise.beginning(thetas, rows, counts, wanted)
        if self._settling:
            self._settling.into(beginning[..., :n], thetas, rows)
        return self.kernel.initial_carries(beginning, intervals)

    @cached_property
    def _periodic(self) -> PeriodicState:
        return PeriodicState(self.equations, Filter)

    def restarts(self, theta: np.ndarray, grid: Grid, derivatives: bool = False) -> dict[int, np.ndarray]:
        """The carry before each step at which the states start again. Raises NumericalError where there is none."""
        run, n, found = grid.run, len(self.equations.written_states), {}
        for step, (row, restart) in grid.restarts.items():
            point = np.append(restart.time, run.inputs[row])
            carry = self.starts(theta[None], point[None], np.array([run.first_interval]), derivatives)
            carry = carry.reshape(-1, self.kernel.n_carry)
            try:
                if restart.regimen:
                    carry[:, :n] = self._periodic.from_start(carry[:, :n], theta, point, restart.regimen)
            except NumericalError as error:
                raise NumericalError(
                    f"{run.source.place}, row {restart.row}: SS = 1 asks for a steady state, but in "
                    f"{self.equations.source} there is none: {error} Every state must come to repeat itself."
                ) from None
            found[step] = carry.ravel()
        return found

    def plan(
        self,
        theta: np.ndarray,
        run: Run,
        tolerance: float,
        limit: int = planner.MAX_STEPS,
        carry: np.ndarray | None = None,
    ) -> Grid:
        """Steps that meet the tolerance. Raises NumericalError where there are none."""
        return self.plans(theta[None], [run], tolerance, limit, None if carry is None else carry[None])[0]

    def plans(
        self, thetas: np.ndarray, runs: Sequence[Run], tolerance: float, limit: int, carries: np.ndarray | None = None
    ) -> list[Grid]:
        """The same for several runs, each with a row of `thetas` and of any `carries`."""
        coarse = self.schedule.all_of_rows(thetas, runs)
        if not self.integrates:
            return coarse
        spend(work.of_a_plan(len(runs)))
        if carries is None:
            intervals = np.array([run.first_interval for run in runs])
            carries = self.starts(thetas, np.concatenate([run.first_row for run in runs]), intervals)
        starts = [
            {0: carry} | self.restarts(theta, grid) for theta, grid, carry in zip(thetas, coarse, carries, strict=True)
        ]
        try:
            return planner.plans(self.kernel, thetas, coarse, starts, tolerance, limit)
        except planner.Stuck as stuck:
            theta = thetas[stuck.run]
            self.check_start(theta, runs[stuck.run], carries[stuck.run])
            raise self.failures.of_the_planner(theta, coarse[stuck.run], stuck, limit) from None

    def check_start(self, theta: np.ndarray, run: Run, carry: np.ndarray) -> None:
        self.check(theta, run, self.schedule.of_rows(theta, run.take(np.arange(1))), carry)

    def _sweep(
        self, sweep: Sweep, thetas: np.ndarray, group: Group, carries: np.ndarray, wanted: np.ndarray = NO_SLOPES
    ) -> np.ndarray:
        """The sweep's result at every step. Unless the filter `_may_choose`, all slopes are `wanted`, or none."""
        results, derivatives, on_the_tape = [], len(wanted) > 0, wanted
        if derivatives and not sweep.has_slopes:
            is_plain_pass = sweep is self.kernel.values
            sweep, on_the_tape = (
                self.kernel.derivatives if is_plain_pass else self.kernel.tracked_derivatives,
                NO_SLOPES,
            )
        moved = np.vstack([grid.displacements(derivatives) for grid in group.grids]) if self.schedule.moves else NOTHING
        size = sweep.piece if len(thetas) == 1 else len(group.steps)
        restarts = self._restarts_or_nan(thetas[0], group.grids[0], derivatives)
        begins = sorted({*range(0, len(group.steps), size), *restarts})
        counts = group.counts if len(thetas) > 1 else None
        for begin, end in zip(begins, [*begins[1:], len(group.steps)], strict=True):
            piece = slice(begin, end)
            if begin in restarts:
                carries[...] = restarts[begin]
            given = moved[piece]
            if self.kernel.needs_matrices:
                given = matrices_of_steps(self.kernel, thetas, group, piece, wanted)
            results.append(sweep(thetas, group.steps[piece], carries, given, on_the_tape, counts))
        return np.concatenate(results) if len(results) > 1 else results[0]

    def _restarts_or_nan(self, theta: np.ndarray, grid: Grid, derivatives: bool) -> Mapping[int, np.ndarray | float]:
        """To an optimiser, values without a steady state are merely bad ones."""
        try:
            return self.restarts(theta, grid, derivatives) if grid.run.events.restarts else {}
        except NumericalError:
            return dict.fromkeys(grid.restarts, np.nan)

    def _dense_derivatives(self, thetas: np.ndarray, group: Group, carry: np.ndarray) -> np.ndarray:
        kernel, (sweep, shapes), (theta,), (grid,) = self.kernel, self.kernel.details, thetas, group.grids
        derivatives, carry, results = DenseDerivatives(kernel, carry), carry[0, : kernel.n_carry].copy(), []
        size = 1 + 2_000_000 // ((1 + len(theta)) * kernel.n_states**2)
        for piece in (slice(begin, begin + size) for begin in range(0, len(grid.steps), size)):
            matrices = matrices_of_steps(kernel, thetas, group, piece, self._all) if kernel.system.exact else None
            given = NOTHING if matrices is None else matrices[:, : 4 * kernel.n_states**2]
            details = _unpacked(sweep(theta, grid.steps[piece], carry, given), shapes)
            spend(
                work.of_matrix_products(
                    _PRODUCTS_IN_A_STEP * len(grid.steps[piece]) * (1 + len(theta)), kernel.n_states
                )
            )
            try:
                results.append(derivatives(theta, grid.steps[piece], grid.event[piece], details, matrices))
            except np.linalg.LinAlgError:
                return np.full((len(grid.steps), (1 + len(theta)) * 2 * kernel.n_outputs), np.nan)
        return np.concatenate(results)

    def grouped(self, thetas: np.ndarray, grids: Sequence[Grid]) -> list[Group]:
        """For `innovations`. Unless the schedule moves, they serve for any thetas."""
        schedule, groups = self.schedule, []
        for runs in neighbours(grids, 0 if self.kernel.is_large else self.kernel.values.piece):
            if schedule.moves and can_be_joined([grid.run for grid in grids[runs]]):
                groups.append(Group([schedule.joined(thetas[runs], grids[runs])], runs))
            else:
                groups.append(Group(schedule.all_placed(thetas[runs], grids[runs]), runs))
        return groups

    def _may_choose(self, group: Group) -> bool:
        """Whether the slopes in a few parameters can be had without the others."""
        kernel = self.kernel
        needs_all = self._settling or self.schedule.moves or kernel.is_large or group.grids[0].run.events.restarts
        return kernel.values.has_slopes and not needs_all

    def innovations(
        self, thetas: np.ndarray, groups: Sequence[Group], derivatives: bool = False, only: np.ndarray | None = None
    ) -> Innovations:
        """Of all runs, each with its row of `thetas`. `only` limits the derivatives to those positions in theta."""
        kernel, parts = self.kernel, []
        spend(work.OF_A_PASS * len(groups))
        for group in groups:
            of_group = thetas[group.runs]
            wanted = only if only is not None and self._may_choose(group) else self._wanted(derivatives)
            carries = self._starts(of_group, group.first_rows, group.first_intervals, wanted)
            if derivatives and kernel.is_large and not group.grids[0].restarts:
                results = self._dense_derivatives(of_group, group, carries)
            else:
                results = self._sweep(kernel.values, of_group, group, carries, wanted)
            steps, outputs = group.measured
            part = results.reshape(len(results), -1, kernel.n_channels, kernel.n_outputs)[steps, :, :, outputs]
            parts.append(part if only is None or wanted is only else part[:, np.append(0, 1 + only)])
        found = np.concatenate(parts) if len(parts) > 1 else parts[0]
        if kernel.is_plain:
            return Innovations(found[:, 0, 0], found[:, 0, 1], found[:, 1:, 0], found[:, 1:, 1])
        return FamilyInnovations(found)

    def tracked(self, theta: np.ndarray, grid: Grid, carry: np.ndarray) -> np.ndarray:
        """What `Kernel.tracked` gives at each row, from a carry that may be followed by rows of its slopes.

        The result is by row; the value and then any slopes; and part. The grid is `placed` for this theta.
        """
        flat = carry.reshape(1, -1).copy()
        results = self._sweep(self.kernel.tracked, theta[None], Group([grid]), flat, self._wanted(len(carry) > 1))
        return results[grid.arrivals].reshape(len(grid.arrivals), len(carry), -1)

    def last_carry(self, theta: np.ndarray, grid: Grid, derivatives: bool) -> np.ndarray:
        """That after the run's last row; followed, unless the model is large, by a row of slopes for each parameter."""
        group, derivatives = Group([self.schedule.placed(theta, grid)]), derivatives and not self.kernel.is_large
        carry = self.starts(theta[None], group.first_rows, group.first_intervals, derivatives)
        self._sweep(self.kernel.values, theta[None], group, carry, self._wanted(derivatives))
        return carry.reshape(-1, self.kernel.n_carry)

    def unpacked(self, carries: np.ndarray) -> np.ndarray:
        """The random states' covariance in each of these carries."""
        covariance = np.empty((*carries.shape[:-1], len(self.random), len(self.random)))
        lower, upper = self._lower, self._lower[::-1]
        covariance[(..., *lower)] = covariance[(..., *upper)] = carries[..., self.kernel.n_states :]
        return covariance

    def measurements(self, theta: np.ndarray, grid: Grid, standardised: np.ndarray) -> np.ndarray:
        """The outputs that would give these standardised innovations, by row and output."""
        grid = self.schedule.placed(theta, grid)
        shocks = Group([replace(grid, run=grid.run.with_outputs(standardised))])
        values = self._sweep(self.kernel.measurements, theta[None], shocks, self.start(theta, grid.run))
        return np.where(grid.run.present, values[grid.arrivals], np.nan)

    def predictions(
        self, mean: np.ndarray, variance: np.ndarray, noise: np.ndarray, shapes: np.ndarray
    ) -> list[tuple[Family, Prediction]]:
        """Arrays by row and output, as each output's family takes them."""
        columns = iter(shapes.T)
        return [
            (
                family,
                family.usable(ARRAYS, Prediction(centre, spread, scatter, tuple(next(columns) for _ in family.shapes))),
            )
            for family, centre, spread, scatter in zip(
                self.families, mean.T, np.maximum(variance, 0).T, noise.T, strict=True
            )
        ]

    def details(self, theta: np.ndarray, grid: Grid, carry: np.ndarray | None = None) -> dict[str, np.ndarray]:
        """Means, covariances, gains and outputs at every step of a grid that is `placed` for this theta."""
        sweep, shapes = self.kernel.details
        carry = self.start(theta, grid.run) if carry is None else carry.copy()
        details = _unpacked(self._sweep(sweep, theta[None], Group([grid]), carry), shapes)
        for step in grid.restarts:
            details["transition"][step] = 0  # what follows says nothing about the states before
        return details

    def details_of_all(self, thetas: np.ndarray, grids: Sequence[Grid], carries: np.ndarray) -> dict[str, np.ndarray]:
        """As `details`, at the rows of several runs one after another. None of them has restarts."""
        (sweep, shapes), results = self.kernel.details, []
        for runs in neighbours(grids, sweep.piece):
            found = self._sweep(sweep, thetas[runs], Group(grids[runs]), carries[runs].copy())
            results.append(found[np.concatenate([grid.end for grid in grids[runs]]) == 1])
        return _unpacked(np.concatenate(results), shapes)

    def at_rows(self, theta: np.ndarray, grid: Grid) -> dict[str, np.ndarray]:
        """The details on arriving at each row."""
        grid = self.schedule.placed(theta, grid)
        return {name: value[grid.arrivals] for name, value in self.details(theta, grid).items()}

    def terms(
        self, theta: np.ndarray, time: np.ndarray, inputs: np.ndarray, states: np.ndarray
    ) -> dict[str, np.ndarray]:
        """The drift, outputs, definitions and variances at these points."""
        sweep, shapes = self.kernel.pointwise.terms
        return _unpacked(sweep(theta, np.column_stack([time, inputs, states])), shapes)

    def check(self, theta: np.ndarray, run: Run, grid: Grid, carry: np.ndarray | None = None) -> dict[str, np.ndarray]:
        """The details, or a NumericalError at the first row with a value that is not finite."""
        details = self.details(theta, grid, carry)
        if self._settling and not np.isfinite(details["predicted"][0]).all():
            self._settling.require(theta, run)
        self.restarts(theta, grid)
        self.failures.require_finite_rows(theta, grid, details)
        return details

    @cached_property
    def failures(self) -> Failures:
        return Failures(self)
