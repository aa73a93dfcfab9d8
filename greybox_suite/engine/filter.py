"""The filter on one run at one set of parameter values."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..data.runs import Run
from ..errors import NumericalError
from ..model.equations import Equations
from . import planner
from .dense import DenseDerivatives
from .exact import accumulated_noise, discretise
from .grid import Grid
from .kernel import kernel_for
from .sweep import NOTHING, Sweep


@dataclass(frozen=True)
class Innovations:
    """One run's present values in row order. The slopes have a column for each of the model's parameters."""

    value: np.ndarray
    variance: np.ndarray
    value_slopes: np.ndarray
    variance_slopes: np.ndarray


def _unpacked(results: np.ndarray, shapes: dict[str, tuple[int, ...]]) -> dict[str, np.ndarray]:
    parts = np.split(results, np.cumsum([math.prod(shape) for shape in shapes.values()])[:-1], axis=1)
    return {name: part.reshape(len(results), *shape) for (name, shape), part in zip(shapes.items(), parts, strict=True)}


class Filter:
    """`theta` is one run's parameters in the model's order, with those marked `squared` as variances."""

    def __init__(
        self, equations: Equations, stochastic: bool = True, robust: bool = False, zeros: tuple[str, ...] = ()
    ) -> None:
        self.equations, self._recipe = equations, (equations, stochastic, robust, zeros)
        self.kernel = kernel_for(equations, stochastic, robust, zeros)
        self.squared = np.array(self.kernel.system.squared, dtype=bool)
        self.random = np.array(self.kernel.system.random, dtype=int)
        self.integrates = bool(equations.states) and not self.kernel.system.exact
        self.schedule = self.kernel.schedule
        self._lower = np.tril_indices(len(self.random))

    def __reduce__(self) -> tuple[Any, ...]:
        return Filter, self._recipe  # another process builds its own kernel, once

    def pack(self, mean: np.ndarray, covariance: np.ndarray) -> np.ndarray:
        """A carry, from a mean and the random states' covariance."""
        return np.concatenate([mean, covariance[..., self._lower[0], self._lower[1]]], axis=-1)

    def _beginning(self, theta: np.ndarray, rows: np.ndarray, derivatives: bool) -> list[np.ndarray]:
        n = self.kernel.n_states
        values = self.kernel.beginning[derivatives](theta, rows)
        values = values.reshape(len(rows), 1 + derivatives * len(theta), -1)
        jacobian = values[..., 2 * n : -n].reshape(*values.shape[:2], n, n)
        return [values[..., :n], values[..., n : 2 * n], jacobian, values[..., -n:]]

    def start(self, theta: np.ndarray, run: Run, derivatives: bool = False) -> np.ndarray:
        """The carry at the first row. Where no sd is given, the covariance is the first interval's noise."""
        if not self.kernel.n_states:
            return np.empty(0)
        if not len(self.random):
            return self.kernel.initial_mean[derivatives](theta, run.first_row)[0]
        mean, variance, jacobian, diffusion = self._beginning(theta, run.first_row, derivatives)
        covariance = variance[0, :, :, None] * np.eye(mean.shape[-1])
        free = ~np.array(self.kernel.system.initial_given)
        if free[self.random].any():
            interval = run.time[np.argmax(run.time > run.time[0])] - run.time[0]
            noise = accumulated_noise(jacobian, diffusion, interval)
            covariance = np.where(np.outer(free, free), noise, covariance)
        return self.pack(mean[0], covariance[:, self.random][:, :, self.random]).ravel()

    def plan(
        self,
        theta: np.ndarray,
        run: Run,
        tolerance: float,
        limit: int = planner.MAX_STEPS,
        carry: np.ndarray | None = None,
    ) -> Grid:
        """Steps that meet the tolerance. Raises NumericalError where there are none."""
        coarse = self.schedule.of_rows(theta, run)
        if not self.integrates:
            return coarse
        carry = self.start(theta, run) if carry is None else carry
        try:
            return planner.plan(self.kernel, theta, coarse, carry, tolerance, limit)
        except planner.Stuck as stuck:
            self.check_start(theta, run, carry)
            raise self._why_stuck(theta, coarse, stuck, limit) from None

    def check_start(self, theta: np.ndarray, run: Run, carry: np.ndarray) -> None:
        self.check(theta, run, self.schedule.of_rows(theta, run.take(np.arange(1))), carry)

    def _sweep(self, sweep: Sweep, theta: np.ndarray, grid: Grid, carry: np.ndarray, derivatives: bool) -> np.ndarray:
        """The sweep's result at every step."""
        results, p = [], len(theta) * derivatives
        if derivatives and not sweep.has_slopes:
            sweep, p = self.kernel.derivatives, 0
        moved = grid.displacements(derivatives) if self.schedule.moves else NOTHING
        for begin in range(0, len(grid.steps), sweep.piece):
            steps, given = (part[begin : begin + sweep.piece] for part in (grid.steps, moved))
            given = self._matrices(theta, steps, derivatives) if self.kernel.system.exact else given
            results.append(sweep(theta, steps, carry, given, p))
        return np.concatenate(results) if len(results) > 1 else results[0]

    def _matrices(self, theta: np.ndarray, steps: np.ndarray, derivatives: bool) -> np.ndarray:
        """A linear model's matrices for each step, computed once for steps that are alike."""
        fraction, exponent = np.frexp(steps[:, 1])
        lengths = np.ldexp(np.round(fraction, 11), exponent)  # evenly spaced times differ in their last bits
        inputs = steps[:, 2 : 2 + len(self.equations.inputs)]
        varying = self.kernel.matrix_inputs
        keys = np.column_stack([lengths, inputs[:, varying]]) if varying else lengths
        _, first, which = np.unique(keys, return_index=True, return_inverse=True, axis=0 if varying else None)
        _, _, jacobian, diffusion = self._beginning(
            theta, np.column_stack([steps[first, 0], inputs[first]]), derivatives
        )
        return discretise(jacobian, diffusion, steps[first, 1]).reshape(len(first), -1)[which.ravel()]

    def _dense_derivatives(self, theta: np.ndarray, grid: Grid, carry: np.ndarray) -> np.ndarray:
        kernel, (sweep, shapes) = self.kernel, self.kernel.details
        derivatives, carry, results = DenseDerivatives(kernel, carry), carry[: kernel.n_carry].copy(), []
        pieces = 1 + len(grid.steps) * (1 + len(theta)) * kernel.n_states**2 // 2_000_000
        for steps, events in zip(np.array_split(grid.steps, pieces), np.array_split(grid.event, pieces), strict=True):
            matrices = self._matrices(theta, steps, True) if kernel.system.exact else None
            given = NOTHING if matrices is None else matrices[:, : 4 * kernel.n_states**2]
            try:
                results.append(
                    derivatives(theta, steps, events, _unpacked(sweep(theta, steps, carry, given), shapes), matrices)
                )
            except np.linalg.LinAlgError:
                return np.full((len(grid.steps), (1 + len(theta)) * 2 * kernel.n_outputs), np.nan)
        return np.concatenate(results)

    def innovations(self, theta: np.ndarray, grid: Grid, derivatives: bool = False) -> Innovations:
        grid, carry = self.schedule.placed(theta, grid), self.start(theta, grid.run, derivatives)
        if derivatives and self.kernel.is_large:
            results = self._dense_derivatives(theta, grid, carry)
        else:
            results = self._sweep(self.kernel.values, theta, grid, carry, derivatives)
        steps, outputs = grid.measured
        present = results.reshape(len(results), -1, 2, self.kernel.n_outputs)[steps, :, :, outputs]
        return Innovations(present[:, 0, 0], present[:, 0, 1], present[:, 1:, 0], present[:, 1:, 1])

    def measurements(self, theta: np.ndarray, grid: Grid, standardised: np.ndarray) -> np.ndarray:
        """The outputs that would give these standardised innovations, by row and output."""
        grid = self.schedule.placed(theta, grid)
        shocks = replace(grid, run=replace(grid.run, outputs=standardised))
        values = self._sweep(self.kernel.measurements, theta, shocks, self.start(theta, grid.run), False)
        return np.where(grid.run.present, values[grid.arrivals], np.nan)

    def details(self, theta: np.ndarray, grid: Grid, carry: np.ndarray | None = None) -> dict[str, np.ndarray]:
        """Means, covariances, gains and outputs at every step of a grid that is `placed` for this theta."""
        sweep, shapes = self.kernel.details
        carry = self.start(theta, grid.run) if carry is None else carry.copy()
        return _unpacked(self._sweep(sweep, theta, grid, carry, False), shapes)

    def at_rows(self, theta: np.ndarray, grid: Grid) -> dict[str, np.ndarray]:
        """The details on arriving at each row."""
        grid = self.schedule.placed(theta, grid)
        return {name: value[grid.arrivals] for name, value in self.details(theta, grid).items()}

    def terms(
        self, theta: np.ndarray, time: np.ndarray, inputs: np.ndarray, states: np.ndarray
    ) -> dict[str, np.ndarray]:
        """The drift, outputs, definitions and variances at these points."""
        sweep, shapes = self.kernel.terms
        return _unpacked(sweep(theta, np.column_stack([time, inputs, states])), shapes)

    def check(self, theta: np.ndarray, run: Run, grid: Grid, carry: np.ndarray | None = None) -> dict[str, np.ndarray]:
        """The details, or a NumericalError at the first row with a value that is not finite."""
        equations = self.equations
        details = self.details(theta, grid, carry)
        finite = np.isfinite(np.hstack([details["predicted"], np.einsum("ijj->ij", details["predicted_covariance"])]))
        step = int(np.argmin(finite.all(axis=1)))
        if grid.event[step] and np.isfinite(details["filtered"][step - 1]).all():
            raise self.failed_event(grid, step, details["filtered"][step - 1], details["predicted"][step])
        at = {name: value[grid.arrivals] for name, value in details.items()}
        spread = np.zeros_like(at["predicted"])
        spread[:, self.random] = np.einsum("ijj->ij", at["predicted_covariance"])
        present = grid.run.present
        faults = [
            ("initial", equations.states, ~np.isfinite(at["predicted"][:1]), "is not a finite number"),
            ("diffusion", equations.states, ~np.isfinite(spread[:1]), "gives a variance that is not finite"),
            (
                "drift",
                equations.states,
                ~np.isfinite(at["predicted"]) | ~np.isfinite(spread),
                "blows up, or is undefined,",
            ),
            ("observe", equations.outputs, present & ~np.isfinite(at["outputs"]), "is not a finite number"),
            ("noise", equations.outputs, present & ~(at["variance"] > 0), "gives no positive variance"),
        ]
        found = [(int(np.argmax(bad.any(axis=1))), order) for order, (_, _, bad, _) in enumerate(faults) if bad.any()]
        if found:
            row, order = min(found)
            section, names, bad, problem = faults[order]
            point = self._point(run, row, at["predicted"][row])
            raise self._error(
                section, names[int(np.argmax(bad[row]))], f"{problem} at {self._where(run, row)}", run, point
            )
        return details

    def require_finite(self, outputs: np.ndarray, run: Run, states: np.ndarray) -> None:
        for row, output in np.argwhere(~np.isfinite(outputs))[:1]:
            problem = f"is not a finite number at {self._where(run, row)}"
            raise self._error(
                "observe", self.equations.outputs[output], problem, run, self._point(run, row, states[row])
            )

    def _where(self, run: Run, row: int) -> str:
        return f"t = {run.time[row]:g}" if self.equations.states else f"row {run.rows[row]}"

    def _point(self, run: Run, row: int, mean: np.ndarray) -> str:
        values = zip((*self.equations.states, *self.equations.inputs), (*mean, *run.inputs[row]), strict=True)
        shown = [f"{name} = {value:.4g}" for name, value in values if np.isfinite(value)][:8]
        return f", where {', '.join(shown)}" if shown else ""

    def _error(self, section: str, name: str, problem: str, run: Run, point: str) -> NumericalError:
        raised = "".join(
            f"{function.failures.pop()} " for function in self.equations.functions.values() if function.failures
        )
        return NumericalError(
            f'{self.equations.source}, [{section}] {name}: {problem} in run "{run.label}"{point}. '
            f"{raised}Check the equation's signs and divisions, and the starting values."
        )

    def failed_event(self, grid: Grid, step: int, before: np.ndarray, after: np.ndarray) -> NumericalError:
        event = list(self.equations.events.values())[grid.event[step] - 1]
        names = [name for name, _ in event.set]
        state = next((name for name in names if not np.isfinite(after[self.equations.states.index(name)])), names[0])
        problem = f"is not a finite number, or has no finite variance, at t = {grid.steps[step, 0]:g}"
        point = self._point(grid.run, grid.row[step] - 1, before)
        return self._error(f"events.{event.name}", f"set {state}", problem, grid.run, point)

    def _why_stuck(self, theta: np.ndarray, coarse: Grid, stuck: planner.Stuck, limit: int) -> NumericalError:
        run, row = coarse.run, max(coarse.row[stuck.step] - 1, 0)
        if coarse.event[stuck.step] and np.isfinite(stuck.mean).all():
            return self.failed_event(coarse, stuck.step, stuck.mean, stuck.errors)
        states, point = self.equations.states, self._point(run, row, stuck.mean)
        if not np.isfinite(stuck.mean).all():  # the update before this step spoilt it
            earlier = run.take(np.arange(coarse.row[stuck.step]))
            self.check(theta, earlier, self.plan(theta, earlier, 1e-4))
        terms: Any = self.terms(theta, np.array([stuck.time]), run.inputs[[row]], stuck.mean[None])
        rate, when = terms["drift"][0], f"at t = {stuck.time:.6g}"
        for section, values in (("drift", rate), ("diffusion", terms["diffusion_variance"][0])):
            if np.abs(stuck.mean).max() < 1e100 and not np.isfinite(values).all():
                name = states[int(np.argmin(np.isfinite(values)))]
                return self._error(section, name, f"is not a finite number {when}", run, point)
        if stuck.exhausted:
            problem = f"changes too abruptly to follow in the limit of {limit} integration steps, {when}"
            return self._error("drift", states[int(np.argmax(stuck.errors))], problem, run, point)
        with np.errstate(all="ignore"):
            fastest = int(np.argmax(np.nan_to_num(np.abs(rate) / (np.abs(stuck.mean) + 1e-30))))
        return self._error("drift", states[fastest], f"the solution blows up {when}", run, point)
