"""The negative log-likelihood of a Problem from its innovations, with the priors added."""

import copy
import math
from collections.abc import Iterator, Sequence

import numpy as np

from greybox_suite._cached import cached_property
from greybox_suite.compute.engine.innovations import Innovations
from greybox_suite.compute.engine.problem import Problem
from greybox_suite.compute.engine.states import standardised
from greybox_suite.compute.engine.steps.batch import Group
from greybox_suite.compute.engine.steps.grid import Grid
from greybox_suite.compute.engine.steps.planner import MAX_STEPS

from . import blocks
from .by_run import ByRun, Shares
from .marginal import Marginal
from .modes import EXACT, ROUGH, Anchor
from .quadratic import Quadratic

SEARCH_TOLERANCE, FINEST_TOLERANCE = 1e-4, 1e-11
_FEW_STEPS = 1500
_HARMLESS = 0.05  # an error of the log-likelihood
_SAME_STEPS = 0.2  # a step's error goes with a rate's fifth power, so this change at most triples it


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

    @property
    def has_cheap_slopes(self) -> bool:
        return False

    def adapted(self, x: np.ndarray, value: float | None = None) -> "Innovated":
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
        share = self.shares(x[self.index], for_steps)
        gradient = np.bincount(self.index.ravel(), share.gradient.ravel(), len(x))
        gradient = gradient + self.prior_precision * (x - self.prior_mean)
        return Quadratic(
            _finite(float(share.value.sum()) + self.penalty(x)), gradient, self.gathered(share.information)
        )

    def gathered(self, parts: np.ndarray) -> blocks.Matrix:
        """The information in x, from that of each run and of the priors."""
        many = len(self.prior_precision) - self.index.shape[1] >= blocks.SPARSE_FROM
        return blocks.gathered(self.prior_precision, self.index, parts, many)


def _has_moved(old: np.ndarray, new: np.ndarray) -> bool:
    """Whether some parameter has changed enough to call for other steps."""
    return not (np.abs(new - old) <= _SAME_STEPS * np.maximum(np.abs(new), np.abs(old))).all()


def _finite(value: float) -> float:
    return value if math.isfinite(value) else math.inf


class Likelihood(Innovated):
    """A Problem's objective on one set of integration steps. Where runs differ at random, it is the marginal one.

    One that `is_rough` serves a search on its way: it finds the runs' own values only roughly. `suited` is the point
    at which its steps were last known to be right.
    """

    def __init__(
        self,
        problem: Problem,
        grids: Sequence[Grid],
        tolerance: float,
        limit: int = MAX_STEPS,
        anchor: Anchor | None = None,
        is_rough: bool = False,
        suited: np.ndarray | None = None,
    ) -> None:
        super().__init__(problem.index, problem.sizes, (problem.prior_mean, problem.prior_precision))
        self.problem, self.grids, self.tolerance, self.limit = problem, tuple(grids), tolerance, limit
        self._grouped: tuple[bytes, list[Group]] | None = None  # with the values that placed their marks
        self.is_rough, self._suited, self._is_borrowed = is_rough, suited, False
        self.marginal: Marginal | None = None
        if len(problem.population):
            self.marginal = Marginal(self.filtered, self.runs, problem, anchor, ROUGH if is_rough else EXACT)

    def __getstate__(self) -> dict[str, object]:
        """Without the tables of the steps, which are quicker to make again than to send."""
        return {name: value for name, value in vars(self).items() if name != "_finer"} | {"_grouped": None}

    @classmethod
    def at(
        cls,
        problem: Problem,
        x: np.ndarray,
        tolerance: float = SEARCH_TOLERANCE,
        limit: int = MAX_STEPS,
        is_rough: bool = False,
        lender: "Likelihood | None" = None,
    ) -> "Likelihood":
        """With steps chosen for x. Raises NumericalError where the model cannot be integrated.

        The steps of a `lender`, which is a similar model on the same runs, are taken for as long as they are accurate.
        That spares building the planner, which for a small model takes as long as its fit.
        """
        if lender and lender.can_lend_to(problem):
            lent = problem.filter.schedule.all_placed(problem.known_thetas(x), lender.grids)
            borrower = cls(problem, lent, tolerance, limit, is_rough=is_rough, suited=x)
            borrower._is_borrowed = True
            if borrower._is_accurate_at(x):
                return borrower
        known = problem.known_thetas(x)
        grids = problem.filter.plans(known, problem.runs, tolerance, limit)
        first = cls(problem, grids, tolerance, limit, is_rough=is_rough, suited=x)
        has_own_values = first.marginal and problem.filter.integrates and math.isfinite(first.value(x))
        if has_own_values and _has_moved(known, first.thetas(x)):
            return first.replanned(x, tolerance, limit)
        return first

    def can_lend_to(self, problem: Problem) -> bool:
        """Only the planner sees a condition on a state, or a root. Many needless steps would cost more than it does."""
        engine = problem.filter
        needs_a_planner = engine.has_crossings or problem.equations.unknowns
        is_lean = self.tolerance >= SEARCH_TOLERANCE or self.n_steps <= _FEW_STEPS
        return problem.runs == self.problem.runs and engine.integrates and is_lean and not needs_a_planner

    @cached_property
    def n_steps(self) -> int:
        return sum(len(grid.row) for grid in self.grids)

    @property
    def suits_threads(self) -> bool:
        """Whether fits like this one gain from running side by side in threads."""
        return self.problem.filter.suits_threads(self.n_steps)

    @property
    def has_cheap_slopes(self) -> bool:
        return not self.marginal and self.problem.filter.has_cheap_slopes(self.n_steps, len(self.grids))

    @cached_property
    def _finer(self) -> "Likelihood":
        return Likelihood(self.problem, [grid.halved() for grid in self.grids], self.tolerance)

    @np.errstate(all="ignore")
    def _is_accurate_at(self, x: np.ndarray, value: float | None = None) -> bool:
        """Whether halving the steps changes the value too little to mislead a search."""
        thetas = self.thetas(x)
        coarse = self.filtered(thetas).deviance.sum() if value is None or self.marginal else value - self.penalty(x)
        fine = self._finer.filtered(thetas)
        allowed = _HARMLESS + 2 * self.tolerance * (fine.residuals @ fine.residuals)
        return bool(abs(coarse - fine.deviance.sum()) < allowed < math.inf)

    def on(self, grids: Sequence[Grid], tolerance: float, limit: int, suited: np.ndarray | None = None) -> "Likelihood":
        """The same on other steps."""
        anchor = self.marginal.handed_on() if self.marginal else None
        return Likelihood(self.problem, grids, tolerance, limit, anchor, self.is_rough, suited)

    def in_full(self) -> "Likelihood":
        """The same, no longer rough."""
        if not (self.marginal and self.is_rough):
            return self
        found = copy.copy(self)
        found.is_rough = False
        found.marginal = Marginal(found.filtered, self.runs, self.problem, self.marginal.handed_on(), EXACT)
        return found

    def replanned(self, x: np.ndarray, tolerance: float, limit: int) -> "Likelihood":
        grids = self.problem.filter.plans(self.thetas(x), self.problem.runs, tolerance, limit)
        return self.on(grids, tolerance, limit, suited=x)

    def require_finite(self, x: np.ndarray) -> "Likelihood":
        """Raises a NumericalError that names the equation at fault."""
        # A value this large comes from a variance of zero, with only its floor left.
        for grid, index in zip(self.grids, self.index, strict=True) if self.value(x) > 1e12 else ():
            self.problem.filter.check(x[index], grid.run, self.problem.filter.schedule.placed(x[index], grid))
        return self

    def adapted(self, x: np.ndarray, value: float | None = None) -> "Likelihood":
        if not self.problem.filter.integrates:
            return self
        shaping = slice(None) if len(self.problem.filter.random) else self.problem.physical
        # Steps crowd around a kink or a crossing, and any change of the parameters moves that.
        is_smooth = not (self.problem.equations.has_kinks or self.problem.filter.has_crossings)
        if is_smooth and self._suited is not None and not _has_moved(self._suited[shaping], x[shaping]):
            return self
        if self._is_borrowed and self._is_accurate_at(x, value):
            self._suited = x
            return self
        # A trial that suddenly needs far more steps is heading somewhere wild.
        found = self.replanned(x, self.tolerance, min(self.limit, 200 + 4 * max(len(grid.row) for grid in self.grids)))
        found.limit = self.limit
        return found

    def halved(self) -> "Likelihood":
        return self.on([grid.halved() for grid in self.grids], self.tolerance, MAX_STEPS)

    def tightened(self, x: np.ndarray, excess: float, limit: int = MAX_STEPS) -> "Likelihood":
        """With steps for x that should cut an integration error which is `excess` times too large."""
        tolerance = self.tolerance * float(np.clip(0.2 / excess, 0.01, 0.2))
        return self.replanned(x, max(tolerance, FINEST_TOLERANCE), limit)

    def thetas(self, x: np.ndarray) -> np.ndarray:
        return self.marginal.modes(x[self.index]).thetas if self.marginal else super().thetas(x)

    @np.errstate(all="ignore")
    def by_run(self, x: np.ndarray) -> np.ndarray:
        return self.marginal.values(x[self.index]) if self.marginal else super().by_run(x)

    def by_value(self, x: np.ndarray) -> np.ndarray:
        """Each value's share of the negative log-likelihood. What a run's own values cost is shared out evenly."""
        deviances = self.innovations(x).deviance
        return (
            deviances + ((self.by_run(x) - self.runs.sums(deviances)) / self.runs.sizes)[self.runs.owners]
            if self.marginal
            else deviances
        )

    def shares(self, given: np.ndarray, for_steps: bool = True) -> Shares:
        return self.marginal.shares(given) if self.marginal else super().shares(given, for_steps)

    def regression(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.marginal.regression(x[self.index]) if self.marginal else super().regression(x)

    def filtered(self, thetas: np.ndarray, derivatives: bool = False, only: np.ndarray | None = None) -> Innovations:
        engine = self.problem.filter
        timing, grouped = thetas[:, engine.schedule.moved_by].tobytes(), self._grouped
        if grouped is None or grouped[0] != timing:
            grouped = self._grouped = timing, engine.grouped(thetas, self.grids)
        found = engine.innovations(thetas, grouped[1], derivatives, only)
        if self.problem.is_plain:
            found.variance[:] += self.problem.variance_floors
        return found

    def standardised(self, x: np.ndarray) -> np.ndarray:
        """Residuals that are independent and standard normal if the model holds."""
        if self.problem.is_plain:
            of_values = self.innovations(x).residuals
        else:
            rng, runs = np.random.default_rng(0), zip(self.thetas(x), self.grids, strict=True)
            of_values = np.concatenate(
                [standardised(self.problem.filter, theta, grid, rng)[grid.run.present] for theta, grid in runs]
            )
        return self.marginal.regression(x[self.index], of_values)[0] if self.marginal else of_values

    def rounding(self, x: np.ndarray) -> float:
        """How far the arithmetic alone may move the value. It matters only in a fit that is all but exact."""
        found = self.innovations(x)
        return math.sqrt(self.problem.variance_floors @ (found.residuals**2 / found.variance))

    def autocorrelation(self, x: np.ndarray) -> float:
        """Of the standardised residuals, between each output's successive values."""
        return next(self.autocorrelations(x), 0.0)

    def autocorrelations(self, x: np.ndarray) -> Iterator[float]:
        """The same at each lag in turn, from 1."""
        series = self.runs.owners * len(self.problem.instruments) + self.problem.outputs
        order = np.argsort(series, kind="stable")
        series, values = series[order], self.standardised(x)[order]
        with np.errstate(over="ignore"):  # a fit may have gone wild
            squares = values @ values
        for lag in range(1, len(values) if 0 < squares < math.inf else 0):
            yield float((values[lag:] * values[:-lag]) @ (series[lag:] == series[:-lag]) / squares)
