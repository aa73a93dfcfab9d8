"""Step 6 of the cycle: an additive model of a tracked term, with block-bootstrap bands."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from greybox_suite._display import Summarised, figures, in_words, strict, text_table
from greybox_suite.describe.model.edits import require
from greybox_suite.errors import GreyboxError
from greybox_suite.estimate.estimation.trajectory import Trajectory
from greybox_suite.improve.diagnosis.tracking import Tracking

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SPLINES, _POINTS, _FOLDS = 10, 60, 8
_POINTS_AT_ONCE = 2_000_000  # of all the replicates that are solved together
_PENALTIES = 10.0 ** np.arange(-3, 4)


@dataclass(frozen=True, repr=False, eq=False)
class AdditiveModel(Summarised):
    """A tracked term as a sum of smooth functions of single variables.

    It proposes, and does not prove: tracked values are estimates, smoothed and strongly autocorrelated.
    """

    target: str
    depends_on: tuple[str, ...]
    block_length: int
    replicates: int
    _rows: tuple[tuple[Any, ...], ...]
    _curves: dict[str, np.ndarray]

    @property
    def table(self) -> pd.DataFrame:
        """Each variable's `range` of effect, and the `share` of the variation that only it explains."""
        return pd.DataFrame(self._rows, columns=["variable", "range", "share", "depends"])

    def partial_dependence(self, variable: str) -> pd.DataFrame:
        """The variable's `effect` about its mean, with the pointwise 95% band `lower` to `upper`."""
        if variable not in self._curves:
            raise GreyboxError(f'"{variable}" is not in the additive model, which has {in_words(self._curves)}.')
        return pd.DataFrame(self._curves[variable].copy(), columns=["value", "effect", "lower", "upper"])

    def plot(self, variable: str | None = None, ax: "Axes | None" = None) -> "Axes":
        """The partial dependence on one variable; by default the most important."""
        return figures("search").dependence(self, variable, ax)

    def to_dict(self) -> dict[str, Any]:
        """The findings and the curves as strict JSON values."""
        names = ("target", "depends_on", "block_length", "replicates", "table")
        curves = {variable: self.partial_dependence(variable).to_dict("list") for variable in self._curves}
        return strict({name: getattr(self, name) for name in names} | {"partial_dependence": curves})

    def summary(self) -> str:
        """The table, and what the term seems to depend on."""
        return f"{text_table(self.table)}\nThe tracked {self.target} seems to depend on: {in_words(self.depends_on)}."


def precision_weights(sd: np.ndarray) -> np.ndarray:
    """Inverse variances with mean 1. The first rows look too certain, as the initial state is a parameter."""
    floor = float(np.quantile(sd, 0.25))
    weights = np.maximum(sd, floor) ** -2.0 if floor > 0 else np.ones_like(sd)
    return weights / weights.mean()


class _Smoother:
    """pygam's basis and penalty, kept so that each replicate is one small linear solve."""

    def __init__(self, variables: np.ndarray, values: np.ndarray, weights: np.ndarray) -> None:
        from pygam import LinearGAM, l, s
        from pygam.terms import TermList

        self.values, self.weights = values, weights
        terms = [
            s(j, n_splines=_SPLINES) if len(np.unique(column)) > 3 else l(j) for j, column in enumerate(variables.T)
        ]
        self.terms = LinearGAM(TermList(*terms), lam=1.0).fit(variables, values, weights).terms
        self.basis = self.terms.build_columns(variables).toarray()
        self.columns = [self.terms.get_coef_indices(j) for j in range(len(terms))]
        # The small ridge shares out what two variables could both explain.
        self.penalty = self.terms.build_penalties().toarray() + 0.01 * np.diag(
            np.append(np.ones(self.basis.shape[1] - 1), 0)
        )

    def solve(
        self, counts: np.ndarray, penalty: float, terms: Sequence[int], values: np.ndarray | None = None
    ) -> np.ndarray:
        """The coefficients of these terms and the intercept, for each row of `counts` and of any `values`.

        A row of `counts` says how often each point is counted.
        """
        kept = [*(i for term in terms for i in self.columns[term]), -1]
        basis, coefficients = self.basis[:, kept], np.zeros((len(counts), self.basis.shape[1]))
        weights = self.weights * counts
        right = (weights * (self.values if values is None else values)) @ basis
        # One coefficient at a time, so that one product of matrices serves all the rows of `counts`.
        normal = np.stack([weights @ (basis * column[:, None]) for column in basis.T], axis=1)
        normal += penalty * self.penalty[kept][:, kept]
        coefficients[:, kept] = np.linalg.solve(normal, right[..., None])[..., 0]
        return coefficients

    def held_out_error(self, folds: np.ndarray, penalty: float, terms: Sequence[int]) -> float:
        coefficients = self.solve(folds != np.arange(_FOLDS)[:, None], penalty, terms)
        misses = self.values - np.sum(self.basis * coefficients[folds], axis=1)
        return float(np.mean(self.weights * misses**2))


def _block_length(path: Trajectory, residuals: np.ndarray) -> int:
    """Twice the lag at which the residuals' autocorrelation has died down, within what the runs allow."""
    size = len(residuals)
    longest = max(2, min(size // 6, int(np.bincount(path.run).max())))
    lags = (lag for lag in range(1, longest) if residuals[lag:] @ residuals[:-lag] < 0.1 * residuals @ residuals)
    return min(longest, max(2 * next(lags, longest), math.ceil(2 * size ** (1 / 3))))


def additive_model(
    tracking: Tracking, variables: Sequence[str] | None = None, replicates: int = 1000, seed: int = 0
) -> AdditiveModel:
    """Find what a tracked term depends on, by fitting it as a sum of splines. This is step 6 of the cycle.

    Parameters
    ----------
    tracking
        The result of `track`.
    variables
        Those to try; by default every state and input that varies.
    replicates
        Of the bootstrap that gives the bands.
    seed
        The seed of everything random. One seed gives one result.

    Returns
    -------
    AdditiveModel
        The variables that the term `depends_on`, with a `partial_dependence` and a `plot` for each.

    Examples
    --------
    A reaction of second order is simulated, and is taken for one of first order.

    >>> import numpy as np
    >>> import pandas as pd
    >>> import greybox_suite as gb
    >>> truth = gb.Model(drift={"x": "-0.1*x^2"}, observe={"y": "x"}, initial={"x": 10}, diffusion=0, noise=0.01)
    >>> data = gb.simulate(truth, pd.DataFrame({"t": np.arange(80) / 10}), noise=True)
    >>> model = gb.Model(drift={"x": "-k*x"}, observe={"y": "x"}, parameters={"k": 0.3})
    >>> tracked = gb.track(gb.fit(model, data), "k")
    >>> list(gb.additive_model(tracked, replicates=50).depends_on)
    ['x']
    """
    model, path = tracking.fitted.model, tracking.trajectory
    known = [name for name in model.equations.variables if name != tracking.state]
    for name in variables or ():
        require(model, name, known, "a state or an input")
    names = [name for name in variables or known if path.varies(name)]
    if not names or len(path.time) < 8 or replicates < 20:
        raise GreyboxError("An additive model needs a variable that varies, 8 rows or more, and 20 replicates or more.")
    raw, target = np.column_stack([path[name] for name in names]), path[tracking.target]
    low, width, scale = raw.min(axis=0), np.ptp(raw, axis=0), float(np.std(target)) or 1.0
    smoother = _Smoother(
        (raw - low) / width, (target - target.mean()) / scale, precision_weights(path.state_sd[tracking.state])
    )
    size, everything = len(target), np.ones((1, len(target)))

    # Neighbouring rows share their errors, so they are left out, and resampled, in blocks.
    folds = np.arange(size) * (2 * _FOLDS) // size % _FOLDS
    kept = _select(smoother, folds)
    penalty = min(_PENALTIES, key=lambda value: smoother.held_out_error(folds, value, kept))
    length = _block_length(path, smoother.values - smoother.basis @ smoother.solve(everything, penalty, kept)[0])

    def effects(counts: np.ndarray) -> np.ndarray:
        # Variables that rise together could trade any effect, so those not chosen get only what is left.
        coefficients = smoother.solve(counts, penalty, kept)
        left = smoother.values - coefficients @ smoother.basis.T
        return coefficients + sum(
            smoother.solve(counts, penalty, [j], left) for j in range(len(names)) if j not in kept
        )

    def resampled() -> np.ndarray:
        rows = (rng.integers(size, size=math.ceil(size / length))[:, None] + np.arange(length)).ravel()[:size] % size
        return np.bincount(rows, minlength=size)

    rng, together = np.random.default_rng(seed), max(_POINTS_AT_ONCE // size, 1)
    batches = (range(first, min(first + together, replicates)) for first in range(0, replicates, together))
    draws = np.concatenate([effects(np.array([resampled() for _ in batch])) for batch in batches])

    grid, coefficients = np.linspace(0, 1, _POINTS), effects(everything)[0]
    on_grid = smoother.terms.build_columns(np.tile(grid[:, None], len(names))).toarray() - smoother.basis.mean(axis=0)
    table, curves = [], {}
    for j, (name, columns) in enumerate(zip(names, smoother.columns, strict=True)):
        effect = scale * on_grid[:, columns] @ coefficients[columns]
        band = np.quantile(scale * draws[:, columns] @ on_grid[:, columns].T, [0.025, 0.975], axis=0)
        curves[name] = np.column_stack([low[j] + grid * width[j], effect, *band])
        others = [i for i in kept if i != j]
        lacking, having = (smoother.held_out_error(folds, penalty, terms) for terms in (others, [*others, j]))
        depends = j in kept and bool(band[0].max() > band[1].min())
        table.append((name, float(np.ptp(effect)), float(np.clip(lacking - having, 0, 1)), depends))
    table.sort(key=lambda row: (-row[2], -row[1]))
    return AdditiveModel(
        tracking.target, tuple(row[0] for row in table if row[3]), length, replicates, tuple(table), curves
    )


def _select(smoother: _Smoother, folds: np.ndarray) -> list[int]:
    """Add variables while one explains a further tenth of the variation in blocks that were left out."""
    kept: list[int] = []
    error = smoother.held_out_error(folds, 1, kept)
    while left := [j for j in range(len(smoother.columns)) if j not in kept]:
        lowest, best = min((smoother.held_out_error(folds, p, [*kept, j]), j) for j in left for p in _PENALTIES[1::2])
        if lowest > error - 0.1:
            break
        kept, error = [*kept, best], lowest
    return kept
