"""The negative log-likelihood of a Problem from its innovations, with the priors added."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..engine.batch import Group
from ..engine.grid import Grid
from ..engine.innovations import Innovations
from ..engine.planner import MAX_STEPS
from ..engine.problem import Problem
from ..engine.states import standardised
from . import blocks
from .by_run import ByRun
from .quadratic import Quadratic

SEARCH_TOLERANCE, FINEST_TOLERANCE = 1e-4, 1e-11


class Shares(NamedTuple):
    """By run."""

    value: np.ndarray
    gradient: np.ndarray
    information: np.ndarray


class Innovated:
    """An objective that is summed over runs, from each one's innovations. `index` picks a run's parameters."""

    def __init__(
        self, index: np.ndarray, sizes: Sequence[int], prior: tuple[np.ndarray, np.ndarray] | None = None
    ) -> None:
        self.index, self.runs = index, ByRun(sizes)
        none: np.ndarray = np.zeros(index.max(initial=-1) + 1)
        self.prior_mean: np.ndarray = prior[0] if prior else none
        self.prior_precision: np.ndarray = prior[1] if prior else none
        self._informed = self.prior_precision.nonzero()[0]

    def filtered(self, thetas: np.ndarray, derivatives: bool = False) -> Innovations:
        """With a row of parameters for each run."""
        raise NotImplementedError

    def adapted(self, x: np.ndarray) -> "Innovated":
        return self

    def thetas(self, x: np.ndarray) -> np.ndarray:
        """The parameters with which each run is filtered."""
        return np.asarray(x[self.index])

    def innovations(self, x: np.ndarray, derivatives: bool = False) -> Innovations:
        return self.filtered(self.thetas(x), derivatives)

    def regression(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Independent residuals of variance 1, with their slopes in their own run's parameters."""
        found = self.innovations(x, True)
        return found.residuals, found.jacobian

    def shares(self, given: np.ndarray, for_steps: bool = True) -> Shares:
        """Each run's quadratic model, in its row of `given`, which is `x[index]` or near it."""
        found = self.filtered(given, True)
        return Shares(
            self.runs.sums(found.deviance), self.runs.sums(found.scores), self.runs.products(found.rows(for_steps))
        )

    @np.errstate(all="ignore")
    def by_run(self, x: np.ndarray) -> np.ndarray:
        """Each run's share of the value."""
        return self.runs.sums(self.innovations(x).deviance)

    def penalty(self, x: np.ndarray) -> float:
        """What the priors add."""
        known = self._informed
        return float(self.prior_precision[known] @ (x - self.prior_mean)[known] ** 2) / 2 if len(known) else 0.0

    @np.errstate(all="ignore")
    def value(self, x: np.ndarray) -> float:
        return _finite(float(self.by_run(x).sum()) + self.penalty(x))

    @np.errstate(all="ignore")
    def quadratic(self, x: np.ndarray, for_steps: bool = True) -> Quadratic:
        """Its curvature is Fisher's information, unless a family has a better guide `for_steps`."""
        own = self.shares(x[self.index], for_steps)
        gradient = np.bincount(self.index.ravel(), own.gradient.ravel(), len(x))
        many = len(x) - self.index.shape[1] >= blocks.SPARSE_FROM
        return Quadratic(
            _finite(float(own.value.sum()) + self.penalty(x)),
            gradient + self.prior_precision * (x - self.prior_mean),
            blocks.gathered(self.prior_precision, self.index, own.information, many),
        )


def _finite(value: float) -> float:
    return value if math.isfinite(value) else math.inf


class Likelihood(Innovated):
    """A Problem's objective on one set of integration steps."""

    def __init__(self, problem: Problem, grids: Sequence[Grid], tolerance: float, limit: int = MAX_STEPS) -> None:
        super().__init__(problem.index, problem.sizes, (problem.prior_mean, problem.prior_precision))
        self.problem, self.grids, self.tolerance, self.limit = problem, tuple(grids), tolerance, limit
        self._groups: list[Group] = []

    @classmethod
    def at(
        cls, problem: Problem, x: np.ndarray, tolerance: float = SEARCH_TOLERANCE, limit: int = MAX_STEPS
    ) -> "Likelihood":
        """With steps chosen for x. Raises NumericalError where the model cannot be integrated."""
        return cls(problem, problem.filter.plans(x[problem.index], problem.runs, tolerance, limit), tolerance, limit)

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

    def filtered(self, thetas: np.ndarray, derivatives: bool = False) -> Innovations:
        engine = self.problem.filter
        if engine.schedule.moves or not self._groups:
            self._groups = engine.grouped(thetas, self.grids)
        found = engine.innovations(thetas, self._groups, derivatives)
        if self.problem.is_plain:
            found.variance[:] += self.problem.variance_floors
        return found

    def standardised(self, x: np.ndarray) -> np.ndarray:
        """Residuals that are independent and standard normal if the model holds."""
        if self.problem.is_plain:
            return self.innovations(x).residuals
        rng, runs = np.random.default_rng(0), zip(self.thetas(x), self.grids, strict=True)
        return np.concatenate(
            [standardised(self.problem.filter, theta, grid, rng)[grid.run.present] for theta, grid in runs]
        )

    def rounding(self, x: np.ndarray) -> float:
        """How far the arithmetic alone may move the value. It matters only in a fit that is all but exact."""
        found = self.innovations(x)
        return math.sqrt(self.problem.variance_floors @ (found.residuals**2 / found.variance))

    def autocorrelation(self, x: np.ndarray) -> float:
        """Of the standardised residuals, between each output's successive values."""
        series = self.runs.owners * len(self.problem.instruments) + self.problem.outputs
        order = np.argsort(series, kind="stable")
        values = self.standardised(x)[order]
        products, squares = (values[1:] * values[:-1]) @ (np.diff(series[order]) == 0), values @ values
        return float(products / squares) if squares else 0.0
