"""Damped Fisher scoring within bounds. For least squares it is the Levenberg-Marquardt method."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Generic, Protocol, Self, TypeVar

import numpy as np

from ..errors import NumericalError

_RIDGE = 1e-13  # keeps the scaled information invertible where a parameter has no effect
_LOCAL = 0.5  # a gain in log-likelihood below this is a move within one standard error

Secant = tuple[np.ndarray, np.ndarray]  # a step, and the change of the gradient over it


@dataclass(frozen=True)
class Quadratic:
    """The value to minimise, with its gradient and its expected second derivatives."""

    value: float
    gradient: np.ndarray
    information: np.ndarray

    @property
    def finite(self) -> bool:
        return bool(np.isfinite(self.value + self.gradient.sum() + self.information.sum()))


class Objective(Protocol):
    """A negative log-likelihood. Its value is infinite where the model cannot be solved."""

    def value(self, x: np.ndarray) -> float: ...

    def quadratic(self, x: np.ndarray) -> Quadratic: ...

    def adapted(self, x: np.ndarray) -> Self:
        """The same objective with its integration steps chosen for x."""


ObjectiveType = TypeVar("ObjectiveType", bound=Objective)


@dataclass(frozen=True)
class Bounds:
    """Equal bounds hold a parameter fixed. Those that are `unlimited` may grow by any factor in one step."""

    lower: np.ndarray
    upper: np.ndarray
    unlimited: np.ndarray
    reach: float = 3.0  # the longest step of any other parameter, relative to its size

    def holding(self, fixed: np.ndarray, x: np.ndarray) -> "Bounds":
        return replace(self, lower=np.where(fixed, x, self.lower), upper=np.where(fixed, x, self.upper))


@dataclass(frozen=True)
class Optimum(Generic[ObjectiveType]):
    """Where a search ended. `remaining` is the gain in log-likelihood that one more step promises."""

    x: np.ndarray
    objective: ObjectiveType
    at: Quadratic
    remaining: float

    @property
    def converged(self) -> bool:
        return self.remaining < 1e-3


def _solved(matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
    try:
        if len(right) > 250 and np.count_nonzero(matrix) < matrix.size / 10:  # many runs, each with its own entries
            from scipy.sparse import csc_array, linalg

            return np.asarray(linalg.splu(csc_array(matrix), "MMD_AT_PLUS_A", diag_pivot_thresh=0).solve(right))
        return np.linalg.solve(matrix, right)
    except (np.linalg.LinAlgError, RuntimeError):  # a secant has swamped the ridge
        return np.linalg.lstsq(np.nan_to_num(matrix), right)[0]


def bounded_step(curvature: np.ndarray, gradient: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """The minimum of a quadratic in a box around zero, by an active set."""
    step = np.zeros_like(gradient)
    held = ((low == 0) & (gradient >= 0)) | ((high == 0) & (gradient <= 0))
    if not held.any():  # most steps meet no bound
        whole = _solved(curvature, -gradient)
        if ((low < whole) & (whole < high)).all():
            return whole
    for _ in range(2 * min(len(step), 30) + 2):
        free = np.flatnonzero(~held)
        move = _solved(curvature[free[:, None], free], -(gradient + curvature @ step)[free])
        room = np.where(move > 0, high[free], low[free]) - step[free]
        share = np.divide(room, move, out=np.full_like(move, np.inf), where=move != 0)
        if len(free) and (nearest := share.min()) < 1:
            blocked = share <= nearest
            step[free] += np.where(blocked, 0, nearest * move)
            step[free[blocked]] = np.where(move > 0, high[free], low[free])[blocked]
            held[free[blocked]] = True
            continue
        step[free] += move
        slope = gradient + curvature @ step
        pulls = held * (low < high) * np.where(step == low, -slope, slope)
        if pulls.max(initial=0) <= 1e-12:
            break
        held[np.argmax(pulls)] = False
    return step


def _add_secant(curvature: np.ndarray, step: np.ndarray, change: np.ndarray) -> None:
    """Scoring converges slowly for a wrong model. A BFGS update supplies the curvature that it misses."""
    pushed = curvature @ step
    if (seen := step @ change) > 0.02 * (expected := step @ pushed) > 0:
        pair = np.array([pushed, change])
        for rows in (slice(first, first + 64) for first in range(0, len(step), 64)):  # no second large matrix
            curvature[rows] += (pair.T[rows] / [-expected, seen]) @ pair


class _Neighbourhood:
    """The quadratic model around one point, in units of each parameter's own information."""

    def __init__(self, x: np.ndarray, at: Quadratic, secants: list[Secant], bounds: Bounds, size: np.ndarray) -> None:
        self.x, self.bounds = x, bounds
        diagonal = np.diag(at.information)
        self.scale = np.sqrt(np.where(diagonal > 1e-290, diagonal, 1))
        self.gradient = at.gradient / self.scale
        self.curvature = at.information / self.scale
        self.curvature /= self.scale[:, None]
        for step, change in secants:
            _add_secant(self.curvature, step * self.scale, change / self.scale)
        self.diagonal = np.diag(self.curvature).copy()
        self.box = ((bounds.lower - x) * self.scale, (bounds.upper - x) * self.scale)
        # Far from the optimum the model overshoots: approach a bound, or grow, by a limited factor.
        reach = np.where(bounds.unlimited | (size == 0), np.inf, bounds.reach * size * self.scale)
        low, high = (np.where(np.abs(side) < 1, side, 0.9 * side) for side in self.box)
        self.trusted = (np.maximum(low, -reach), np.minimum(high, reach))

    def _step(self, damping: float, box: tuple[np.ndarray, np.ndarray]) -> tuple[np.ndarray, float]:
        # In place, since with many runs this matrix is the largest thing in a fit.
        np.fill_diagonal(self.curvature, self.diagonal + (damping + _RIDGE))
        step = bounded_step(self.curvature, self.gradient, *box)
        np.fill_diagonal(self.curvature, self.diagonal)
        return step, float(-step @ (self.gradient + self.curvature @ step / 2))

    def remaining(self) -> float:
        return self._step(0, self.box)[1]

    def trial(self, damping: float) -> tuple[np.ndarray, float]:
        """A point to try, and the gain that it promises."""
        step, promised = self._step(damping, self.trusted)
        point = np.clip(self.x + step / self.scale, self.bounds.lower, self.bounds.upper)
        point = np.where(step == self.box[1], self.bounds.upper, point)
        return np.where(step == self.box[0], self.bounds.lower, point), promised


@np.errstate(all="ignore")  # a trial may overflow; it is then rejected
def minimise(
    objective: ObjectiveType,
    x: np.ndarray,
    bounds: Bounds,
    precision: float,
    iterations: int,
    give_up: Callable[[np.ndarray, float], bool] = lambda x, value: False,
) -> Optimum[ObjectiveType]:
    """Descend from x until a step promises less than `precision`, or `give_up(x, value)` says so."""
    at = objective.quadratic(x)
    if not at.finite:
        raise NumericalError("The likelihood or its derivatives are not finite at the starting values.")
    first, damping, adapted_at = np.abs(x), 1e-3, at.value
    secants: list[Secant] = []
    history = [at.value]
    while True:
        near = _Neighbourhood(x, at, secants, bounds, np.maximum(np.abs(x), first))
        remaining = near.remaining()
        crawling = len(history) > 12 and history[-12] - at.value < 10 * precision
        if remaining < precision or len(history) > iterations or crawling or give_up(x, at.value):
            return Optimum(x, objective, at, remaining)
        growth = 4.0
        while True:
            point, promised = near.trial(damping)
            if not promised > 1e-15 * abs(at.value) or damping > 1e12:
                return Optimum(x, objective, at, remaining)
            if accepted := _accept(objective, point, at.value, adapted_at):
                break
            damping, growth = max(damping, 1e-11) * growth, min(2 * growth, 100)
        gain = at.value - accepted[1].value
        secants = [*secants[-3:], (point - x, accepted[1].gradient - at.gradient)] if remaining < _LOCAL else []
        adapted_at = adapted_at if accepted[0] is objective else accepted[1].value
        damping *= max(0.1, 1 - (2 * min(gain / promised, 1) - 1) ** 3)
        x, (objective, at) = point, accepted
        history.append(at.value)
        del near


def _accept(
    objective: ObjectiveType, x: np.ndarray, to_beat: float, adapted_at: float
) -> tuple[ObjectiveType, Quadratic] | None:
    value = objective.value(x)
    if not value < to_beat:
        return None
    if adapted_at - value > 4 * _LOCAL:  # the steps were chosen far from here
        try:
            objective = objective.adapted(x)
        except NumericalError:
            return None
    at = objective.quadratic(x)
    return (objective, at) if at.finite and at.value < to_beat else None
