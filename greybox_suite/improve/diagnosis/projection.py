"""A fit's residuals, with what its own parameters have taken out of them.

Each run's fitted start makes that run's residuals small and opposed to each other. In short runs a test that ignores
this rejects a right model, so every test here takes its null distribution under that projection. The basis is kept
by run, which makes the cost linear in the number of runs.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import ndimage, special

from greybox_suite.compute.objective.by_run import ByRun
from greybox_suite.compute.objective.projection import Projection
from greybox_suite.estimate.estimation.fitted import Fitted


@dataclass(frozen=True)
class Drop:
    """What more columns take from the residuals' sum of squares, in noise variances, and the F test of that."""

    size: float = 0.0
    df: int = 0
    ratio: float = 0.0
    p: float = 1.0


def _foreseen(fit: Fitted) -> np.ndarray:
    """Factors that make a value's slopes depend on its prediction alone, and not on whether it came out censored.

    Slopes that knew the outcome would correlate with the residuals. A value's share of the full information is
    therefore exchanged for the mean share of those with about the same prediction.
    """
    problem, factors = fit.problem, np.ones(fit.n_obs)
    if not problem.sides.any():
        return factors
    parts = ("outputs", "output_variance", "noise_variance", "shapes")
    predicted = [np.concatenate([getattr(path, part) for path in fit.paths(1)]) for part in parts]
    seen = np.concatenate([run.present for run in fit.runs])
    variance = fit.likelihood.innovations(fit.x).variance
    for output, (family, at) in enumerate(problem.filter.predictions(*predicted)):
        of_output = np.flatnonzero(problem.outputs == output)
        is_censored = problem.sides[of_output] != 0
        if is_censored.any() and not is_censored.all():
            shares = (family.sd(at) ** 2)[seen[:, output]] / variance[of_output]
            shares = np.where(is_censored, np.clip(shares / np.median(shares[~is_censored]), 1e-12, 1), 1)
            order = np.argsort(at.mean[seen[:, output]], kind="stable")
            expected = ndimage.uniform_filter1d(shares[order], 1 + 2 * round(len(of_output) ** 0.6), mode="reflect")
            factors[of_output[order]] = np.minimum(np.maximum(expected, 0) / np.sqrt(shares[order]), 10)
    return factors


@dataclass(frozen=True, eq=False)
class Projected:
    """`residuals` are standardised ones times `scales`, so in units of each output's unbiased noise level.

    Multiply any slopes by `weights` to match.
    """

    fitted: Fitted
    projection: Projection
    residuals: np.ndarray
    scales: np.ndarray
    weights: np.ndarray
    slopes: np.ndarray  # in each run's own parameters, already weighted

    @classmethod
    @lru_cache(maxsize=4)  # several tests of one fit ask for it
    def at(cls, fit: Fitted) -> "Projected":
        return cls.of(
            fit,
            np.concatenate([residuals[run.present] for residuals, run in zip(fit.standardised, fit.runs, strict=True)]),
        )

    @classmethod
    def of(cls, fit: Fitted, residuals: np.ndarray) -> "Projected":
        problem, likelihood, outputs = fit.problem, fit.likelihood, fit.problem.outputs
        with np.errstate(all="ignore"):
            slopes = np.nan_to_num(likelihood.regression(fit.x)[1], posinf=0, neginf=0)
        free = (fit.information.free & problem.physical)[problem.index]
        is_own, used = problem.per_run[problem.index[0]], free.any(axis=0)
        foreseen, scales = _foreseen(fit), np.ones(len(residuals))
        moving = slopes * free[likelihood.runs.owners] * foreseen[:, None]
        for _ in range(1 + (len(problem.instruments) > 1)):  # the outputs' scales change the projection a little
            columns = moving * scales[:, None]
            projection = Projection.of(likelihood.runs, columns[:, used & is_own], columns[:, used & ~is_own])
            left = projection(np.nan_to_num(residuals) * scales)
            with np.errstate(over="ignore"):  # a candidate's fit may have gone wild
                df, squares = np.bincount(outputs, projection.kept), np.bincount(outputs, left**2)
            factors = np.sqrt(np.where((df > 1) & (squares > 1e-6 * df), df / (squares + 1e-300), 1))[outputs]
            scales, left = scales * factors, left * factors
        weights = scales * foreseen
        return cls(fit, projection, projection(left), scales, weights, slopes * weights[:, None])

    def drop(self, larger: Projection, null: Projection | None = None) -> Drop:
        null = null or self.projection
        df, left = null.df - larger.df, larger.df
        before, after = (float(np.sum(fit(self.residuals) ** 2)) for fit in (null, larger))
        if df < 1 or left < 1 or before < 1e-6 * left:
            return Drop()
        size = max(before - after, 0)
        ratio = size / df / max(after / left, 1e-12)
        return Drop(size, df, ratio, float(special.fdtrc(df, left, ratio)))

    def studentised(self, output: int) -> tuple[np.ndarray, np.ndarray]:
        """Which values of an output leave a residual worth testing, and those residuals with the variance 1."""
        kept, problem = self.projection.kept, self.fitted.problem
        which = np.flatnonzero((problem.outputs == output) & (kept > 0.05) & (problem.sides == 0))
        return which, self.residuals[which] / np.sqrt(kept[which])

    def whiteness(self, output: int, most: int) -> tuple[float, float] | None:
        """A portmanteau statistic of the lagged products within runs, and its probability; None if there are none."""
        rows = np.flatnonzero(self.fitted.problem.outputs == output)
        owners, values, projection = self.projection.runs.owners[rows], self.residuals[rows], self.projection
        runs = ByRun(np.unique(owners, return_counts=True)[1])
        pairs = [np.flatnonzero(owners[lag:] == owners[: len(rows) - lag]) for lag in range(most + 1)]
        pairs = pairs[:2] + [pair for pair in pairs[2:] if len(pair) >= len(rows) / 2]
        df = projection.kept[rows].sum()
        if len(pairs[1]) < 4 or df < 4:
            return None
        basis, count = np.hstack([projection.per_run, projection.shared])[rows], projection.per_run.shape[1]
        if len(rows) > 20_000 and df > 0.999 * len(rows):  # long runs lose nothing to speak of, and memory counts
            basis, count = basis[:, :0], 0
        # With A the symmetric matrix of one lag, Q the basis and P = I - QQ', r'Ar has the mean tr(PA), and two of
        # them the covariance 2 tr(PAPA').
        means, shifted, inner = [], [], []
        for lag, first in enumerate(pairs):
            moved = np.zeros_like(basis)
            moved[first] += basis[first + lag] / 2
            moved[first + lag] += basis[first] / 2
            block = runs.products(basis, moved)
            parts = block[:, :count, :count], np.sqrt(2) * block[:, :count, count:], block[:, count:, count:].sum(0)
            means.append(len(rows) * (lag == 0) - np.sum(basis * moved))
            shifted.append(moved.ravel())
            inner.append(np.concatenate([part.ravel() for part in parts]))
        plain = np.diag([len(first) / (2 if lag else 1) for lag, first in enumerate(pairs)])
        covariance = 2 * (plain - 2 * np.inner(shifted, shifted) + np.inner(inner, inner))
        products = np.array([values[first] @ values[first + lag] for lag, first in enumerate(pairs)])
        # The noise level came from the same residuals, so all is conditional on the sum of squares.
        excess = (products * means[0] / products[0] - means)[1:]
        covariance = covariance[1:, 1:] - np.outer(covariance[0, 1:], covariance[0, 1:]) / covariance[0, 0]
        sizes, vectors = np.linalg.eigh(covariance * df / (df + 2))
        usable = sizes > 1e-6 * len(rows)
        if not usable.any():
            return None
        statistic, lags = float(np.sum((excess @ vectors[:, usable]) ** 2 / sizes[usable])), int(usable.sum())
        # The products are not quite normal, which widens the statistic's tail to about that of an F.
        return statistic, float(special.fdtrc(lags, df, statistic / lags))
