"""The negative log-likelihood of a Problem from its innovations, with the priors added."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..engine.filter import Innovations
from ..engine.grid import Grid
from ..engine.kernel import OUTLIER_LIMIT
from ..engine.planner import MAX_STEPS
from ..engine.problem import Problem
from .optimiser import Quadratic

SEARCH_TOLERANCE = 1e-4

_GAUSSIAN = math.sqrt(2 * math.pi)
# The area under a Gaussian centre with power-law tails, joined smoothly at the limit.
_RESISTANT = _GAUSSIAN * math.erf(OUTLIER_LIMIT / math.sqrt(2)) + (
    2 * OUTLIER_LIMIT * math.exp(-(OUTLIER_LIMIT**2) / 2) / (OUTLIER_LIMIT**2 - 1)
)


def deviances(value: np.ndarray, variance: np.ndarray, robust: bool) -> np.ndarray:
    """Each innovation's share of the negative log-likelihood."""
    square, limit = value**2 / variance, OUTLIER_LIMIT**2
    if robust:
        square = np.minimum(square, limit) + limit * np.log(np.maximum(square / limit, 1))
    return (square + np.log(variance)) / 2 + math.log(_RESISTANT if robust else _GAUSSIAN)


def regression(innovations: Innovations, robust: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """Residuals r and Jacobian J with gradient Jᵀr and Fisher information JᵀJ.

    The first half of the rows are the standardised innovations; the second half score their variances.
    """
    sd = np.sqrt(innovations.variance)
    residual, weight = innovations.value / sd, np.ones_like(sd)
    if robust:
        weight = OUTLIER_LIMIT / np.maximum(np.abs(residual), OUTLIER_LIMIT)
    residual = residual * weight
    rows = [
        innovations.value_slopes * (weight / sd)[:, None],
        innovations.variance_slopes / (math.sqrt(2) * innovations.variance[:, None]),
    ]
    return np.concatenate([residual, (1 - residual**2) / math.sqrt(2)]), np.concatenate(rows)


def variance_floors(problem: Problem) -> list[np.ndarray]:
    """For each run's values, the variance of the arithmetic itself. It keeps a perfect fit finite."""
    size = np.fmax.reduce(np.abs(np.concatenate([run.outputs for run in problem.runs])), axis=0)
    precision = 1e-9 if problem.filter.integrates else 1e-12 if problem.equations.states else 1e-15
    floor = (precision * np.where(size > 0, size, 1)) ** 2
    return [np.broadcast_to(floor, run.outputs.shape)[run.present] for run in problem.runs]


class Likelihood:
    """The objective on one set of integration steps."""

    def __init__(
        self, problem: Problem, grids: Sequence[Grid], tolerance: float, floors: list[np.ndarray] | None = None
    ) -> None:
        self.problem, self.grids, self.tolerance = problem, tuple(grids), tolerance
        self.floors = floors or variance_floors(problem)

    @classmethod
    def at(cls, problem: Problem, x: np.ndarray, tolerance: float = SEARCH_TOLERANCE, limit: int = MAX_STEPS) -> "Likelihood":
        runs = zip(problem.runs, problem.index, strict=True)
        return cls(problem, [problem.filter.plan(x[index], run, tolerance, limit) for run, index in runs], tolerance)

    def adapted(self, x: np.ndarray) -> "Likelihood":
        if not self.problem.filter.integrates:
            return self
        # A trial that suddenly needs far more steps is heading somewhere wild.
        limit = min(MAX_STEPS, 200 + 4 * max(len(grid.row) for grid in self.grids))
        return Likelihood.at(self.problem, x, self.tolerance, limit)

    def halved(self) -> "Likelihood":
        return Likelihood(self.problem, [grid.halved() for grid in self.grids], self.tolerance, self.floors)

    def of_run(self, position: int, theta: np.ndarray, derivatives: bool = False) -> Innovations:
        found = self.problem.filter.innovations(theta, self.grids[position], derivatives)
        return replace(found, variance=found.variance + self.floors[position])

    def innovations(self, x: np.ndarray, derivatives: bool = False) -> list[Innovations]:
        return [self.of_run(position, x[index], derivatives) for position, index in enumerate(self.problem.index)]

    def _total(self, runs: list[Innovations]) -> float:
        total = float(sum(deviances(run.value, run.variance, self.problem.robust).sum() for run in runs))
        return total if math.isfinite(total) else math.inf

    def penalty(self, x: np.ndarray) -> float:
        """What the priors add."""
        known = self.problem.prior_precision > 0
        return float(self.problem.prior_precision[known] @ (x - self.problem.prior_mean)[known] ** 2) / 2

    @np.errstate(all="ignore")
    def value(self, x: np.ndarray) -> float:
        return self._total(self.innovations(x)) + self.penalty(x)

    @np.errstate(all="ignore")
    def quadratic(self, x: np.ndarray) -> Quadratic:
        problem, runs = self.problem, self.innovations(x, derivatives=True)
        gradient, information = problem.prior_precision * (x - problem.prior_mean), np.diag(problem.prior_precision)
        for run, index in zip(runs, problem.index, strict=True):
            residuals, jacobian = regression(run, problem.robust)
            gradient[index] += residuals @ jacobian
            information[index[:, None], index] += jacobian.T @ jacobian
        return Quadratic(self._total(runs) + self.penalty(x), gradient, information)
