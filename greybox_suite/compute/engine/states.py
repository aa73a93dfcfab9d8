"""The states through a run: predicted, filtered, smoothed, k steps ahead, and simulated."""

from dataclasses import dataclass

import numpy as np

from greybox_suite.errors import NumericalError
from greybox_suite.read.data.runs import Run

from .filter import Filter
from .steps.grid import Grid
from .steps.planner import MAX_STEPS

SIMULATION_TOLERANCE = 1e-8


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
    limits = np.array(
        [(measurement.below, measurement.above) for measurement in engine.equations.measurements.values()], dtype=float
    )
    return np.asarray(np.fmin(np.fmax(outputs, limits[:, 0]), limits[:, 1]))


def filtered(engine: Filter, theta: np.ndarray, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    details = engine.at_rows(theta, grid)
    return details["filtered"], _sd(engine, details["filtered_covariance"])


def smoothed(engine: Filter, theta: np.ndarray, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """The states at each row, with their standard deviations, from all rows."""
    grid = engine.schedule.placed(theta, grid)
    mean, covariance = smoothed_steps(engine, grid, engine.details(theta, grid))
    return mean[grid.arrivals], _sd(engine, covariance[grid.arrivals])


def smoothed_steps(engine: Filter, grid: Grid, details: dict[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The Bryson-Frazier smoother. It inverts no covariance, so states without noise do no harm."""
    size = len(engine.random)
    mean, covariance = details["filtered"].copy(), details["filtered_covariance"].copy()
    if not size:
        return mean, covariance
    # Going back, each step maps the score s of the later rows to A s + b, and their information N to A N Aᵀ + C.
    # Those maps are made for all steps at once, which leaves little for the loop.
    is_used = (grid.column("seen") > 0) & np.isfinite(details["curvature"])  # a certain state has no variance at all
    maps, pulls = np.tile(np.eye(size), (len(mean), 1, 1)), np.zeros((len(mean), size, 1))
    added = np.zeros_like(maps)
    for output in reversed(range(is_used.shape[1])):
        steps = np.flatnonzero(is_used[:, output])
        slope, gain = details["slopes"][steps, output, :, None], details["gains"][steps, output, None]
        kept = np.eye(size) - slope @ gain
        maps[steps] = kept @ maps[steps]
        pulls[steps] = slope * details["score"][steps, output, None, None] + kept @ pulls[steps]
        added[steps] = (
            details["curvature"][steps, output, None, None] * slope @ slope.mT + kept @ added[steps] @ kept.mT
        )
    back = details["transition"].mT
    maps, pulls, added = back @ maps, back @ pulls, back @ added @ back.mT
    scores, informations = np.zeros_like(pulls), np.zeros_like(added)
    for step in range(len(mean) - 1, 0, -1):
        scores[step - 1] = maps[step] @ scores[step] + pulls[step]
        informations[step - 1] = maps[step] @ informations[step] @ maps[step].T + added[step]
    mean[:, engine.random] += (covariance @ scores)[..., 0]
    return mean, covariance - covariance @ informations @ covariance


def variance_of_sum(grid: Grid, details: dict[str, np.ndarray], weights: np.ndarray) -> float:
    """Given all rows, that of a weighted sum of the random states. `weights` has a row for each step.

    The sum so far is carried through the filter as one more state, which later measurements also correct.
    """
    seen = grid.column("seen") > 0
    variance, with_states = 0.0, np.zeros(weights.shape[1])
    for step in range(int(np.argmax(weights.any(axis=1))), len(weights)):
        with_states = details["transition"][step] @ with_states
        for output in np.flatnonzero(seen[step] & np.isfinite(details["curvature"][step])):
            with_output = details["slopes"][step, output] @ with_states
            variance -= with_output**2 * details["curvature"][step, output]
            with_states = with_states - details["gains"][step, output] * with_output
        added = details["filtered_covariance"][step] @ weights[step]
        variance += weights[step] @ (2 * with_states + added)
        with_states = with_states + added
    return max(float(variance), 0.0)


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


def all_simulated(engine: Filter, thetas: np.ndarray, run: Run, tolerance: float, carries: np.ndarray) -> list[Path]:
    """As `simulated`, for each row of `thetas` and of `carries` at once. Empty if any has to be looked at by itself."""
    if run.events.restarts:
        return []
    try:
        grids = engine.plans(thetas, [run.unmeasured()] * len(thetas), tolerance, MAX_STEPS, carries)
    except NumericalError:
        return []
    details = engine.details_of_all(thetas, grids, carries)
    if not all(np.isfinite(details[name]).all() for name in ("predicted", "predicted_covariance")):
        return []
    whole = _predicted(engine, details, np.arange(len(details["outputs"])))
    by_path = (part.reshape(len(thetas), len(run.time), part.shape[1]) for part in vars(whole).values())
    return [Path(*parts) for parts in zip(*by_path, strict=True)]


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
