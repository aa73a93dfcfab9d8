"""The states through a run: predicted, filtered, smoothed, k steps ahead, and simulated."""

from dataclasses import dataclass

import numpy as np

from ..data.runs import Run
from ..errors import NumericalError
from .filter import Filter
from .grid import Grid
from .step_error import trial
from .sweep import bound

SIMULATION_TOLERANCE = 1e-8
_NOISE_STEPS = 16  # between rows of a nonlinear sample path, whose noise is added after each


@dataclass(frozen=True)
class Path:
    """Means and standard deviations at each row. An output's includes its measurement noise."""

    states: np.ndarray
    state_sd: np.ndarray
    outputs: np.ndarray
    output_sd: np.ndarray
    output_variance: np.ndarray  # from the state alone
    noise_variance: np.ndarray
    shapes: np.ndarray

    def limits(self, engine: Filter, level: float, more: np.ndarray | float = 0) -> tuple[np.ndarray, np.ndarray]:
        """Between which a new measurement lies, by row and output. The output may have `more` variance."""
        predictions = engine.predictions(self.outputs, self.output_variance + more, self.noise_variance, self.shapes)
        lower, upper = (
            np.column_stack([family.quantile((1 + side * level) / 2, at) for family, at in predictions])
            for side in (-1, 1)
        )
        return lower, upper


def _sd(engine: Filter, covariance: np.ndarray) -> np.ndarray:
    sd = np.zeros((len(covariance), engine.kernel.n_states))
    sd[:, engine.random] = np.sqrt(np.maximum(np.einsum("ijj->ij", covariance), 0))
    return sd


def _predicted(engine: Filter, details: dict[str, np.ndarray], steps: np.ndarray) -> Path:
    outputs, *spreads = (details[name][steps] for name in ("outputs", "output_variance", "noise_variance", "shapes"))
    with np.errstate(all="ignore"):
        output_sd = np.column_stack([family.sd(at) for family, at in engine.predictions(outputs, *spreads)])
    return Path(
        details["predicted"][steps], _sd(engine, details["predicted_covariance"][steps]), outputs, output_sd, *spreads
    )


def standardised(engine: Filter, theta: np.ndarray, grid: Grid, rng: np.random.Generator) -> np.ndarray:
    """Quantile residuals, by row and output. `rng` places counts and censored values within their ranges."""
    details, run = engine.at_rows(theta, grid), grid.run
    predictions = engine.predictions(
        *(details[name] for name in ("expected", "expected_variance", "noise_variance", "shapes"))
    )
    columns = zip(predictions, run.outputs.T, run.sides.T, rng.uniform(1e-9, 1, run.outputs.shape).T, strict=True)
    with np.errstate(all="ignore"):
        values = [family.standardised(y, side, at, shares) for (family, at), y, side, shares in columns]
    return np.where(run.present, np.column_stack(values), np.nan)


def read(
    engine: Filter, theta: np.ndarray, run: Run, states: np.ndarray, rng: np.random.Generator | None
) -> np.ndarray:
    """The outputs at these states. With `rng` they have their noise, and one past a limit is that limit."""
    terms = engine.terms(theta, run.time, run.inputs, states)
    outputs = terms["outputs"]
    engine.failures.require_finite_outputs(theta, outputs, run, states)
    if rng is None:
        return outputs
    if engine.kernel.is_plain:
        outputs = outputs + np.sqrt(terms["noise_variance"]) * rng.standard_normal(outputs.shape)
    else:
        predictions = engine.predictions(outputs, np.zeros_like(outputs), terms["noise_variance"], terms["shapes"])
        outputs = np.column_stack([family.sample(rng, at) for family, at in predictions])
    limits = np.array([(own.below, own.above) for own in engine.equations.measurements.values()], dtype=float)
    return np.asarray(np.fmin(np.fmax(outputs, limits[:, 0]), limits[:, 1]))


def filtered(engine: Filter, theta: np.ndarray, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    details = engine.at_rows(theta, grid)
    return details["filtered"], _sd(engine, details["filtered_covariance"])


def smoothed(engine: Filter, theta: np.ndarray, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """The Bryson-Frazier smoother. It inverts no covariance, so states without noise do no harm."""
    grid = engine.schedule.placed(theta, grid)
    details, size = engine.details(theta, grid), len(engine.random)
    mean, covariance = details["filtered"].copy(), details["filtered_covariance"].copy()
    seen = grid.column("seen") > 0
    score, information = np.zeros(size), np.zeros((size, size))
    for step in range(len(mean) - 1, -1, -1) if size else ():
        mean[step, engine.random] += covariance[step] @ score
        covariance[step] -= covariance[step] @ information @ covariance[step]
        for j in np.flatnonzero(seen[step])[::-1]:
            slope, precision = details["slopes"][step, j], details["curvature"][step, j]
            if not np.isfinite(precision):  # a value with no variance at all, where the state was certain already
                continue
            kept = np.eye(size) - np.outer(details["gains"][step, j], slope)
            score = slope * details["score"][step, j] + kept.T @ score
            information = precision * np.outer(slope, slope) + kept.T @ information @ kept
        transition = details["transition"][step]
        score, information = transition.T @ score, transition.T @ information @ transition
    return mean[grid.arrivals], _sd(engine, covariance[grid.arrivals])


def simulated(
    engine: Filter,
    theta: np.ndarray,
    run: Run,
    tolerance: float = SIMULATION_TOLERANCE,
    carry: np.ndarray | None = None,
) -> Path:
    """The path from the initial state, with no help from the measurements."""
    return followed(engine, theta, run.unmeasured(), tolerance, carry)


def followed(engine: Filter, theta: np.ndarray, run: Run, tolerance: float, carry: np.ndarray | None = None) -> Path:
    """Each row from whatever measurements there are before it."""
    grid = engine.plan(theta, run, tolerance, carry=carry)
    return _predicted(engine, engine.check(theta, run, grid, carry), grid.arrivals)


def simulated_finely(engine: Filter, theta: np.ndarray, run: Run) -> tuple[np.ndarray, Path]:
    """Times close enough to draw a line through, and the simulation at them."""
    fine = run.subdivided(200, engine.equations.holds)
    carry = engine.start(theta, run)  # the initial covariance depends on the first interval
    grid = engine.plan(theta, fine, 1e-6, carry=carry)
    return _to_draw(engine, engine.check(theta, fine, grid, carry), grid)


def predicted_with_jumps(engine: Filter, theta: np.ndarray, grid: Grid) -> tuple[np.ndarray, Path]:
    """Times, and the prediction from all earlier rows there: at the rows, and on both sides of each event."""
    grid = engine.schedule.placed(theta, grid)
    return _to_draw(engine, engine.details(theta, grid), grid)


def _to_draw(engine: Filter, details: dict[str, np.ndarray], grid: Grid) -> tuple[np.ndarray, Path]:
    steps = np.flatnonzero((grid.end == 1) | grid.marked)
    return np.maximum.accumulate(grid.time[steps]), _predicted(engine, details, steps)


def predicted(engine: Filter, theta: np.ndarray, grid: Grid, steps: int = 1) -> Path:
    """Each row from the measurements up to `steps` rows before it."""
    grid = engine.schedule.placed(theta, grid)
    details, run = engine.details(theta, grid), grid.run
    if steps == 1 or not len(engine.random):
        return _predicted(engine, details, grid.arrivals)
    carries = engine.pack(details["filtered"], details["filtered_covariance"])[grid.arrivals]
    blind, tolerance = run.unmeasured(), 1e-6
    first = engine.plan(theta, blind.take(np.arange(min(steps, len(run.time)))), tolerance)
    paths = [_predicted(engine, engine.details(theta, first), first.arrivals)]
    for row, carry in enumerate(carries[:-steps]):
        ahead = engine.plan(theta, blind.since(row).take(np.arange(steps + 1)), tolerance, carry=carry)
        paths.append(_predicted(engine, engine.details(theta, ahead, carry), ahead.arrivals[-1:]))
    return Path(*(np.concatenate([getattr(path, part) for path in paths]) for part in Path.__dataclass_fields__))


def sampled(engine: Filter, theta: np.ndarray, run: Run, count: int, rng: np.random.Generator) -> np.ndarray:
    """States of sample paths of the SDE, in Itô's sense, as an array of (path, row, state)."""
    kernel, n, size = engine.kernel, engine.kernel.n_states, len(engine.random)
    if not size:
        return np.tile(simulated(engine, theta, run).states, (count, 1, 1))
    carry, after, errors = np.empty((count, kernel.n_carry)), np.empty((count, kernel.n_carry)), np.empty((count, n))
    grid = engine.schedule.of_rows(theta, run.unmeasured())
    steps = grid.steps
    rows, control = np.empty((count, len(theta) + steps.shape[1])), np.zeros((count, 2 + n))
    attempt = bound(trial(kernel).map(count), [carry, rows, control], [after, errors])
    lower, columns = np.tril_indices(size), kernel.columns

    def draw() -> None:
        covariance = np.zeros((count, size, size))
        covariance[:, lower[0], lower[1]] = covariance[:, lower[1], lower[0]] = carry[:, n:]
        sd = np.sqrt(np.maximum(np.einsum("ijj->ij", covariance), 1e-300))
        values, vectors = np.linalg.eigh(covariance / sd[:, :, None] / sd[:, None, :])
        shocks = np.sqrt(np.maximum(values, 0)) * rng.standard_normal((count, size))
        carry[:, engine.random] += sd * np.einsum("ijk,ik->ij", vectors, shocks)
        carry[:, n:] = 0

    def advance(step: np.ndarray, offset: float, length: float) -> None:
        part, interval = step.copy(), columns.of(step, "h")
        columns.of(part, "t")[...] += offset
        columns.of(part, "h")[...] = length
        columns.of(part, "u")[...] += columns.of(step, "slope") * offset
        rows[:] = np.append(theta, part)
        control[:, 2:] = np.fmax(control[:, 2:], np.abs(carry[:, :n]).max(axis=0))
        attempt()
        if errors.max() <= 1 or (length < 1e-7 * interval and errors.max() < 1e4):
            carry[:] = after
        elif length <= 1e-10 * interval:
            state = engine.equations.states[int(np.argmax(errors.max(axis=0)))]
            raise NumericalError(
                f"{engine.equations.source}, [drift] {state}: a sample path blows up at "
                f't = {columns.of(part, "t"):.6g} in run "{run.label}". The diffusion may push a state to where the '
                "equations fail."
            )
        else:
            advance(step, offset, length / 2)
            advance(step, offset + length / 2, length / 2)

    def jump(position: int) -> None:
        rows[:] = np.append(theta, steps[position])
        attempt()
        for path in np.flatnonzero(~np.isfinite(after).all(axis=1))[:1]:
            raise engine.failures.of_an_event(grid, position, carry[path, :n], after[path, :n])
        carry[:] = after

    engine.check_start(theta, run.unmeasured(), engine.start(theta, run))
    carry[:], control[:, 0] = engine.start(theta, run), 1e-5
    draw()
    if kernel.system.has_crossings or kernel.system.roots:  # the first step has no length, but sets their hidden states
        advance(steps[0], 0, 0)
    pieces, paths = 1 if kernel.system.exact else _NOISE_STEPS, []
    restarts = engine.restarts(theta, grid)
    for position, step in enumerate(steps):
        if position in restarts:
            carry[:] = restarts[position]
            draw()
        if grid.event[position]:
            jump(position)
        length = float(columns.of(step, "h")) / pieces
        for piece in range(pieces if length else 0):
            advance(step, piece * length, length)
            draw()
        paths.append(carry[:, :n].copy())
    return np.stack(paths, axis=1)[:, grid.arrivals]
