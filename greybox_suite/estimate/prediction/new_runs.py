"""What a run that was not fitted may do, when runs differ."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from greybox_suite.compute.engine import states
from greybox_suite.compute.engine.problem import Problem
from greybox_suite.compute.objective.likelihood import Likelihood
from greybox_suite.compute.objective.marginal import Posterior
from greybox_suite.errors import NumericalError
from greybox_suite.estimate.uncertainty.covariance import tails
from greybox_suite.read.data.runs import Run

_DRAWS, _READINGS = 512, 16  # of the effects; and of the noise, for each of those
_ROWS_AT_ONCE = 4000  # of all the draws that are simulated together


def first_rows_of(run: Run, count: int) -> Run:
    """With the measurements of only so many of the rows that have any."""
    kept = (np.cumsum(run.present.any(axis=1)) <= count)[:, None]
    return replace(run, outputs=np.where(kept, run.outputs, np.nan), sides=run.sides * kept)


def own_values(problem: Problem, theta: np.ndarray) -> Posterior:
    """Of the problem's one run, given whatever measurements it has."""
    population, typical = problem.population, theta[None]
    if not problem.n_obs:
        root = population.root(typical)
        return Posterior(typical, np.zeros(root.shape[:2]), root @ root.mT, np.eye(len(theta))[None])
    marginal = Likelihood.at(problem, theta, 1e-6).require_finite(theta).marginal
    assert marginal
    return marginal.posterior(typical)


@dataclass(frozen=True)
class Scatter:
    """By draw of the effects, time and output; or for the `paths`, one for each draw."""

    time: np.ndarray
    paths: list[states.Path]
    failed: int

    @property
    def outputs(self) -> np.ndarray:
        return np.array([path.outputs for path in self.paths])

    def limits(self, problem: Problem, variance: np.ndarray | float, level: float) -> np.ndarray:
        """The lower and upper limit of the mean, then of a new measurement. `variance` is the estimates' share."""
        from scipy.stats import qmc

        outputs = self.outputs
        shocks = special.ndtri(qmc.LatinHypercube(1, seed=0).random(len(outputs) * _READINGS)).reshape(
            -1, len(outputs), 1, 1
        )
        means = (outputs + shocks * np.sqrt(variance)).reshape(-1, *outputs.shape[1:])
        spread, noise, shapes = (
            np.array([getattr(path, part) for path in self.paths] * _READINGS)
            for part in ("output_variance", "noise_variance", "shapes")
        )
        read_as = 0 * means
        for row in range(means.shape[1]):
            rng = np.random.default_rng(0)  # the same draws at every time, so that the limits are smooth
            width = np.sqrt(np.maximum(spread[:, row], 0))
            true = np.nan_to_num(means[:, row]) + width * rng.standard_normal(width.shape)
            each = problem.filter.predictions(true, 0 * true, noise[:, row], shapes[:, row])
            read_as[:, row] += np.column_stack([family.sample(rng, at) for family, at in each])
        limits = np.concatenate([np.quantile(values, tails(level), axis=0) for values in (means, read_as)])
        return np.where([family.positive for family in problem.filter.families], np.maximum(limits, 0), limits)


def _to_draw(problem: Problem, theta: np.ndarray) -> Run:
    """The one run with many more rows, and one just after each event, so that a jump is drawn as a jump."""
    engine, (run,) = problem.filter, problem.runs
    fine = run.subdivided(100, engine.equations.holds)
    marks = engine.schedule.marks(theta, run)
    times = marks.time[marks.event > 0]
    times = np.concatenate([times, times + 1e-5 * np.ptp(run.time)])
    time = np.sort(np.append(fine.time, times[(times > run.time[0]) & (times < run.time[-1])]))
    held = fine.take(np.searchsorted(fine.time, time, "right") - 1)
    following = fine.inputs[np.searchsorted(fine.time, time)]
    is_backward = np.array(engine.equations.holds, dtype=str) == "backward"
    return replace(held, time=time, inputs=np.where(is_backward, following, held.inputs))


def scatter(problem: Problem, posterior: Posterior, df: float, finely: bool = False, roughly: bool = False) -> Scatter:
    """Paths of the problem's one run over quasi-random effects. A spread from `df` + 1 runs is itself uncertain."""
    from scipy.stats import qmc

    engine, (run,), size = problem.filter, problem.runs, len(problem.population)
    points = qmc.Sobol(size + 1, seed=0).random(_DRAWS // 8 if roughly else _DRAWS // 4 if finely else _DRAWS)
    values, vectors = np.linalg.eigh(posterior.covariance[0])
    effects = special.ndtri(points[:, :size]) * np.sqrt(np.maximum(values, 0)) @ vectors.T
    if np.isfinite(df):
        effects *= np.sqrt((df + 1) / special.chdtri(df, points[:, size:]))
    thetas, paths, failure = problem.population.shifted(np.tile(posterior.thetas, (len(effects), 1)), effects), [], None
    shown = _to_draw(problem, posterior.thetas[0]) if finely and problem.equations.states else run
    together = max(_ROWS_AT_ONCE // len(shown.time), 1)
    for some in (thetas[first : first + together] for first in range(0, len(thetas), together)):
        carries = engine.starts(
            some, np.repeat(run.first_row, len(some), axis=0), np.full(len(some), run.first_interval)
        )
        at_once = [] if shown.present.any() else states.all_simulated(engine, some, shown, 1e-5, carries)
        paths += at_once
        for theta, carry in () if at_once else zip(some, carries, strict=True):
            try:
                paths.append(states.followed(engine, theta, shown, 1e-5, carry))
            except NumericalError as error:
                failure = error
    if failure and len(paths) < len(thetas) / 2:
        raise failure
    return Scatter(shown.time, paths, len(thetas) - len(paths))
