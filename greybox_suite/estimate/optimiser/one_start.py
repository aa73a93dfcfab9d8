"""From one start down to an optimum, and from there to a Solution whose integration error has been checked."""

import contextlib
import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from greybox_suite.compute.engine.problem import Problem
from greybox_suite.compute.engine.steps.planner import MAX_STEPS
from greybox_suite.compute.objective.likelihood import FINEST_TOLERANCE, SEARCH_TOLERANCE, Likelihood
from greybox_suite.compute.objective.quadratic import Quadratic
from greybox_suite.errors import NumericalError

from .descent import PATIENCE, Bounds, Optimum, minimise
from .kinks import along_kinks, past_kinks
from .timing import across_corners

_RANKING = 0.01  # the gain left untaken by a search with few iterations, which only ranks a candidate
_PACE = 3  # the latest steps, whose gain shows how fast a descent still goes
_HORIZON, _HORIZON_IN_FULL = 15, 50  # the most steps for which that pace is expected to last
_UNSETTLED = 1.0  # an integration error beyond this means that the optimum may be made by the steps
_ON_A_KINK = 0.02  # the integration error that is allowed there, where one row can be very sensitive
_ROUGH, FINE = 1e-3, 1e-10  # the gain that is left untaken while comparing starts, and at the end


@dataclass(frozen=True)
class Solution:
    """The best optimum. `loglik` is from steps of half the length, which changed it by `integration_error`."""

    optimum: Optimum[Likelihood]
    bounds: Bounds
    loglik: float
    integration_error: float
    reached: tuple[float, ...]  # the log posterior from each start; NaN for one that failed
    first_failure: str = ""
    twin: np.ndarray | None = None  # a distant optimum that fits as well

    @property
    def quadratic(self) -> Quadratic:
        """The objective's value, gradient and information at the optimum."""
        return self.optimum.at

    @property
    def converged(self) -> bool:
        return self.optimum.converged

    @property
    def sure_value(self) -> float:
        """Of the objective, with no credit for what shorter steps take away."""
        return self.optimum.at.value + (0 if self.integration_error < _UNSETTLED else self.integration_error)


@dataclass(frozen=True)
class Shortcuts:
    """What makes a fit quick that only ranks a candidate.

    Attributes
    ----------
    iterations
        The most of them; zero for a fit in full.
    to_beat
        The log-likelihood below which the candidate is of no interest. One that cannot reach it is dropped early.
    lender
        The likelihood of a similar model, whose integration steps may serve.
    """

    iterations: int = 0
    to_beat: float = -math.inf
    lender: Likelihood | None = None

    def is_hopeless(self, values: list[float]) -> bool:
        """Whether a descent through these values of the objective, at its present pace, ends short of the mark."""
        if len(values) <= _PACE:
            return False
        pace = (values[-1 - _PACE] - values[-1]) / _PACE
        steps_left = min(self.iterations - len(values), _HORIZON) if self.iterations else _HORIZON_IN_FULL
        return -values[-1] + pace * steps_left < self.to_beat


IN_FULL = Shortcuts()


def bounds_of(problem: Problem) -> Bounds:
    # A curve's coefficient may start all but at zero, which says nothing of its size.
    unlimited = problem.squared | problem.among(problem.equations.coefficients)
    return Bounds(problem.lower, problem.upper, unlimited, logarithmic=problem.spans_decades)


def most_iterations(problem: Problem) -> int:
    return 150 if problem.equations.states else 1000


def descend(
    problem: Problem,
    x: np.ndarray,
    bounds: Bounds,
    known: Iterable[Optimum[Likelihood]] = (),
    iterations: int = 0,
    tolerance: float = SEARCH_TOLERANCE,
    shortcuts: Shortcuts = IN_FULL,
) -> Optimum[Likelihood]:
    """One start's way down, cut short where it arrives beside an optimum that is already known."""
    x, iterations = np.clip(x, bounds.lower, bounds.upper), iterations or shortcuts.iterations
    known = [optimum for optimum in known if optimum.converged]
    limit = 5000 + 50 * max(len(run.time) for run in problem.runs) if known or iterations else MAX_STEPS
    likelihood = Likelihood.at(problem, x, tolerance, limit, is_rough=True, lender=shortcuts.lender).require_finite(x)
    if iterations:  # a candidate that comes to need far more steps than it began with is not worth following
        likelihood.limit = min(limit, 1000 + 4 * max(len(grid.row) for grid in likelihood.grids))
    arrived: list[Optimum[Likelihood]] = []

    values: list[float] = []

    def is_needless(point: np.ndarray, value: float) -> bool:
        for optimum in known:
            distance = point - optimum.x
            if 0 <= value - optimum.at.value < 0.5 and distance @ optimum.at.information @ distance < 1:
                arrived.append(optimum)
        values.append(value)
        return bool(arrived) or shortcuts.is_hopeless(values)

    if iterations:
        end = minimise(likelihood, x, bounds, _RANKING, iterations, is_needless, PATIENCE // 2)
        return arrived[0] if arrived else end
    end = minimise(likelihood, x, bounds, _ROUGH, most_iterations(problem), is_needless)
    return arrived[0] if arrived else across_corners(end, bounds, _ROUGH, most_iterations(problem))


def settle(optimum: Optimum[Likelihood], bounds: Bounds, precision: float, shortcuts: Shortcuts) -> Solution:
    """Converge fully, on steps short enough that halving them no longer changes the likelihood."""
    likelihood, x = optimum.objective, optimum.x
    problem, iterations = likelihood.problem, shortcuts.iterations
    if precision < _ROUGH and likelihood.marginal:
        likelihood = likelihood.in_full()
        optimum = replace(optimum, objective=likelihood, remaining=max(optimum.remaining, _ROUGH))
    precision = max(precision, 1e-8 * len(problem.runs) * len(problem.population))  # each mode is only so precise
    # The same steps give a larger error on more data, so more is allowed there.
    growth = float(np.clip(np.sqrt(problem.n_obs / 300), 1, 3.5))
    allowed = max(50 * precision, growth * (5e-3 if len(problem.filter.random) else 1e-4))
    polished = optimum.remaining < precision or optimum.on_kink or precision >= _ROUGH
    # A fit that only ranks a candidate is not worth ever shorter steps. Nor is a filter so sensitive that ten times
    # the steps do not settle it, as where a noise level has collapsed; its error is reported.
    steps = max(len(grid.row) for grid in likelihood.grids)
    if iterations:
        limit = 1000 + 2 * steps
    elif len(problem.filter.random):
        limit = 3000 + 10 * steps
    else:
        limit = MAX_STEPS
    has_tried = False
    for _ in range(3 if iterations else 8):
        finer = likelihood.halved().value(x) if problem.filter.integrates else optimum.at.value
        error = abs(finer - optimum.at.value)
        accurate = (
            error <= (max(allowed, _ON_A_KINK) if optimum.on_kink else allowed)
            or likelihood.tolerance <= FINEST_TOLERANCE
        )
        if (accurate and polished) or -optimum.at.value + 2 * error < shortcuts.to_beat:
            break
        if not accurate:
            try:
                likelihood = _tightened(likelihood, x, error, allowed, limit)
            except NumericalError:  # out of steps; the error that remains is reported
                break
        may_pass_kinks = precision < _ROUGH and (optimum.converged or not has_tried)  # it is slow where it fails
        optimum = _polished(
            likelihood, optimum, bounds, precision, iterations // 4 or most_iterations(problem), may_pass_kinks
        )
        has_tried = True
        likelihood, x, polished = optimum.objective, optimum.x, True
    else:
        finer = likelihood.halved().value(x)
        error = abs(finer - optimum.at.value)
    best = finer if np.isfinite(finer) else optimum.at.value
    optimum = replace(optimum, objective=optimum.objective.in_full())
    if optimum.objective.marginal:
        optimum.objective.marginal.settle_at(x[problem.index])
    return Solution(optimum, bounds, likelihood.penalty(x) - best, error, (-optimum.at.value,))


def _tightened(likelihood: Likelihood, x: np.ndarray, error: float, allowed: float, limit: int) -> Likelihood:
    """A small error hardly moves the optimum, so it is all removed before the costly derivatives are taken."""
    likelihood = likelihood.tightened(x, error / allowed, limit)
    with contextlib.suppress(NumericalError):  # the steps so far will do for now
        while error < _UNSETTLED and likelihood.tolerance > FINEST_TOLERANCE:
            error, earlier = abs(likelihood.halved().value(x) - likelihood.value(x)), error
            if not allowed < error < earlier:
                break
            likelihood = likelihood.tightened(x, error / allowed, limit)
    return likelihood


def _polished(
    likelihood: Likelihood,
    optimum: Optimum[Likelihood],
    bounds: Bounds,
    precision: float,
    iterations: int,
    may_pass_kinks: bool,
) -> Optimum[Likelihood]:
    if optimum.on_kink:
        return along_kinks(likelihood, optimum.x, bounds, iterations)
    optimum = across_corners(
        minimise(likelihood, optimum.x, bounds, precision, iterations), bounds, precision, iterations
    )
    return past_kinks(optimum, bounds, iterations) if may_pass_kinks else optimum
