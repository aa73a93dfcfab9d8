"""The negative log-likelihood of a Problem from its innovations, with the priors added."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from ..engine.filter import Innovations
from ..engine.grid import Grid
from ..engine.kernel import OUTLIER_LIMIT
from ..engine.planner import MAX_STEPS
from ..engine.problem import Problem
from . import blocks
from .quadratic import Quadratic

SEARCH_TOLERANCE, FINEST_TOLERANCE = 1e-4, 1e-11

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
    weight = 1 / np.sqrt(innovations.variance)
    if robust:
        weight *= OUTLIER_LIMIT / np.maximum(np.abs(innovations.value * weight), OUTLIER_LIMIT)
    residual = innovations.value * weight
    rows = [
        innovations.value_slopes * weight[:, None],
        innovations.variance_slopes * (math.sqrt(0.5) / innovations.variance)[:, None],
    ]
    return np.concatenate([residual, (1 - residual * residual) * math.sqrt(0.5)]), np.concatenate(rows)


class Innovated:
    """An objective that is summed over runs, from each one's innovations. `index` picks a run's parameters."""

    def __init__(
        self, index: np.ndarray, robust: bool = False, prior: tuple[np.ndarray, np.ndarray] | None = None
    ) -> None:
        self.index, self.robust = index, robust
        none: np.ndarray = np.zeros(index.max(initial=-1) + 1)
        self.prior_mean: np.ndarray = prior[0] if prior else none
        self.prior_precision: np.ndarray = prior[1] if prior else none
        self._informed = self.prior_precision.nonzero()[0]

    def of_run(self, position: int, theta: np.ndarray, derivatives: bool = False) -> Innovations:
        raise NotImplementedError

    def adapted(self, x: np.ndarray) -> "Innovated":
        return self

    def innovations(self, x: np.ndarray, derivatives: bool = False) -> list[Innovations]:
        return [self.of_run(position, x[index], derivatives) for position, index in enumerate(self.index)]

    def _deviance(self, run: Innovations) -> float:
        total = float(deviances(run.value, run.variance, self.robust).sum())
        return total if math.isfinite(total) else math.inf

    @np.errstate(all="ignore")
    def by_run(self, x: np.ndarray) -> list[float]:
        """Each run's share of the value."""
        return [self._deviance(run) for run in self.innovations(x)]

    def penalty(self, x: np.ndarray) -> float:
        """What the priors add."""
        known = self._informed
        return float(self.prior_precision[known] @ (x - self.prior_mean)[known] ** 2) / 2 if len(known) else 0.0

    def value(self, x: np.ndarray) -> float:
        return sum(self.by_run(x)) + self.penalty(x)

    @np.errstate(all="ignore")
    def quadratic(self, x: np.ndarray) -> Quadratic:
        total, gradient, parts = 0.0, self.prior_precision * (x - self.prior_mean), []
        for position, index in enumerate(self.index):
            run = self.of_run(position, x[index], derivatives=True)
            residuals, jacobian = regression(run, self.robust)
            total += self._deviance(run)
            gradient[index] += residuals @ jacobian
            parts.append(jacobian.T @ jacobian)
        many = len(x) - self.index.shape[1] >= blocks.SPARSE_FROM
        prior = sparse.diags_array(self.prior_precision).tocsr() if many else np.diag(self.prior_precision)
        return Quadratic(total + self.penalty(x), gradient, blocks.added(prior, self.index, parts))


class Likelihood(Innovated):
    """A Problem's objective on one set of integration steps."""

    def __init__(self, problem: Problem, grids: Sequence[Grid], tolerance: float, limit: int = MAX_STEPS) -> None:
        super().__init__(problem.index, problem.robust, (problem.prior_mean, problem.prior_precision))
        self.problem, self.grids, self.tolerance, self.limit = problem, tuple(grids), tolerance, limit

    @classmethod
    def at(
        cls, problem: Problem, x: np.ndarray, tolerance: float = SEARCH_TOLERANCE, limit: int = MAX_STEPS
    ) -> "Likelihood":
        """With steps chosen for x. Raises NumericalError where the model cannot be integrated."""
        runs = zip(problem.runs, problem.index, strict=True)
        return cls(
            problem, [problem.filter.plan(x[index], run, tolerance, limit) for run, index in runs], tolerance, limit
        )

    def require_finite(self, x: np.ndarray) -> "Likelihood":
        """Raises a NumericalError that names the equation at fault."""
        # A value this large comes from a variance of zero, with only its floor left.
        for grid, index in zip(self.grids, self.index, strict=True) if self.value(x) > 1e12 else ():
            self.problem.filter.check(x[index], grid.run, self.problem.filter.schedule.placed(x[index], grid))
        return self

    def adapted(self, x: np.ndarray) -> "Likelihood":
        if not self.problem.filter.integrates:
            return self
        # A trial that suddenly needs far more steps is heading somewhere wild.
        limit = min(self.limit, 200 + 4 * max(len(grid.row) for grid in self.grids))
        grids = Likelihood.at(self.problem, x, self.tolerance, limit).grids
        return Likelihood(self.problem, grids, self.tolerance, self.limit)

    def halved(self) -> "Likelihood":
        return Likelihood(self.problem, [grid.halved() for grid in self.grids], self.tolerance)

    def tightened(self, x: np.ndarray, excess: float, limit: int = MAX_STEPS) -> "Likelihood":
        """With steps for x that should cut an integration error which is `excess` times too large."""
        tolerance = self.tolerance * float(np.clip(0.2 / excess, 0.01, 0.2))
        return Likelihood.at(self.problem, x, max(tolerance, FINEST_TOLERANCE), limit)

    def of_run(self, position: int, theta: np.ndarray, derivatives: bool = False) -> Innovations:
        found = self.problem.filter.innovations(theta, self.grids[position], derivatives)
        found.variance[:] += self.problem.variance_floors[position]
        return found

    def rounding(self, x: np.ndarray) -> float:
        """How far the arithmetic alone may move the value. It matters only in a fit that is all but exact."""
        runs = zip(self.innovations(x), self.problem.variance_floors, strict=True)
        return math.sqrt(sum(floor @ (run.value / run.variance) ** 2 for run, floor in runs))

    def autocorrelation(self, x: np.ndarray) -> float:
        """Of the standardised residuals, between each output's successive values."""
        products = squares = 0.0
        for run, found in zip(self.problem.runs, self.innovations(x), strict=True):
            for values in run.by_row(found.value / np.sqrt(found.variance)).T:
                values = values[~np.isnan(values)]
                products, squares = products + values[1:] @ values[:-1], squares + values @ values
        return products / squares if squares else 0.0
