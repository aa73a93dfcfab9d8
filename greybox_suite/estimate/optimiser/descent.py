"""Damped Fisher scoring within bounds. For least squares it is the Levenberg-Marquardt method."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

import numpy as np

from greybox_suite._cached import cached_property
from greybox_suite.compute.objective.blocks import scaled
from greybox_suite.compute.objective.quadratic import Objective, Quadratic
from greybox_suite.errors import NumericalError

from .curvature import Curvature, SparseCurvature, bounded_step

PATIENCE = 12
_RIDGE = 1e-13  # keeps the scaled information invertible where a parameter has no effect
_LOCAL = 0.5  # a gain in log-likelihood below this is a move within one standard error
_FAR = 4 * _LOCAL  # after this gain, the integration steps are chosen anew
_REACH = 2  # the longest step in a logarithm

Secant = tuple[np.ndarray, np.ndarray]  # a step, and the change of the gradient over it


ObjectiveType = TypeVar("ObjectiveType", bound=Objective)


@dataclass(frozen=True)
class Bounds:
    """Equal bounds hold a parameter fixed. Those that are `unlimited` may grow by any factor in one step."""

    lower: np.ndarray
    upper: np.ndarray
    unlimited: np.ndarray
    reach: float = 3.0  # the longest step of any other parameter, relative to its size
    logarithmic: np.ndarray | None = None  # those that move by factors

    @cached_property
    def sides(self) -> np.ndarray:
        return np.array([self.lower, self.upper])

    def holding(self, fixed: np.ndarray, x: np.ndarray) -> "Bounds":
        return replace(self, lower=np.where(fixed, x, self.lower), upper=np.where(fixed, x, self.upper))


@dataclass(frozen=True)
class Optimum(Generic[ObjectiveType]):
    """Where a search ended. `remaining` is the gain in log-likelihood that one more step promises."""

    x: np.ndarray
    objective: ObjectiveType
    at: Quadratic
    remaining: float
    on_kink: bool = False  # whether it is the lowest point of a crease of the objective, where no slope is zero

    @property
    def converged(self) -> bool:
        return self.remaining < 1e-3 or self.on_kink


class _Neighbourhood:
    """The quadratic model around one point, in units of each parameter's own information."""

    def __init__(self, x: np.ndarray, at: Quadratic, secants: list[Secant], bounds: Bounds, size: np.ndarray) -> None:
        self.x, self.bounds = x, bounds
        diagonal = at.information.diagonal()
        self.scale = np.sqrt(np.where(diagonal > 1e-290, diagonal, 1))
        self.by_factors = bounds.logarithmic if bounds.logarithmic is not None and bounds.logarithmic.any() else None
        factored = self.by_factors
        if factored is not None:
            # One that has all but no effect would run off to a bound, and stay. So all are damped alike, by factors.
            effects = (np.sqrt(diagonal) * x)[factored]
            self.scale[factored] = np.maximum(effects, np.median(effects) or 1) / x[factored]
        self.gradient = at.gradient / self.scale
        kind = Curvature if isinstance(at.information, np.ndarray) else SparseCurvature
        self.curvature = kind(scaled(at.information, self.scale))
        for step, change in secants:
            self.curvature.learn(step * self.scale / self._unit, change * self._unit / self.scale)
        self.box = (bounds.sides - x) * self.scale
        # Far from the optimum the model overshoots: approach a bound, or grow, by a limited factor.
        reach = np.where(bounds.unlimited | (size == 0), np.inf, bounds.reach * size * self.scale)
        self.trusted = np.minimum(np.maximum(np.where(np.abs(self.box) < 1, self.box, 0.9 * self.box), -reach), reach)
        if factored is not None:
            self.box[:, factored] = np.log(bounds.sides[:, factored] / x[factored]) * (x * self.scale)[factored]
            reach = _REACH * (x * self.scale)[factored]
            self.trusted[:, factored] = np.clip(self.box[:, factored], -reach, reach)

    @property
    def _unit(self) -> np.ndarray | float:
        return 1.0 if self.by_factors is None else np.where(self.by_factors, 1 / self.x, 1)

    def secant(self, gradient: np.ndarray, point: np.ndarray, gradient_there: np.ndarray) -> Secant:
        """In the logarithms of those that move by factors."""
        factored = self.by_factors
        if factored is None:
            return point - self.x, gradient_there - gradient
        change = np.where(factored, gradient_there * point - gradient * self.x, gradient_there - gradient)
        return np.where(factored, np.log(point / self.x), point - self.x), change

    def _step(self, damping: float, box: np.ndarray) -> tuple[np.ndarray, float]:
        step = bounded_step(self.curvature, self.gradient, box[0], box[1], damping + _RIDGE)
        return step, float(-step @ (self.gradient + self.curvature @ step / 2))

    def remaining(self) -> float:
        """The gain that an undamped step promises. That of a trial is never more."""
        return self._step(0, self.box)[1]

    def trial(self, damping: float) -> tuple[np.ndarray, float]:
        """A point to try, and the gain that it promises."""
        step, promised = self._step(damping, self.trusted)
        point = self.x + step / self.scale
        if self.by_factors is not None:
            point = np.where(self.by_factors, self.x * np.exp(step / self.scale / self.x), point)
        point = np.where(step == self.box[1], self.bounds.upper, np.minimum(point, self.bounds.upper))
        return np.where(step == self.box[0], self.bounds.lower, np.maximum(point, self.bounds.lower)), promised


@np.errstate(all="ignore")  # a trial may overflow; it is then rejected
def minimise(
    objective: ObjectiveType,
    x: np.ndarray,
    bounds: Bounds,
    precision: float,
    iterations: int,
    give_up: Callable[[np.ndarray, float], bool] = lambda x, value: False,
    patience: int = PATIENCE,
) -> Optimum[ObjectiveType]:
    """Descend from x until a step promises less than `precision`, or `give_up(x, value)` says so.

    It also ends where `patience` steps have together gained less than ten times that.
    """
    at = objective.quadratic(x)
    if not at.finite:
        raise NumericalError("The likelihood or its derivatives are not finite at the starting values.")
    first, damping, adapted_at = np.abs(x), 1e-3, at.value
    secants: list[Secant] = []
    history, sure = [at.value], False
    while True:
        near = _Neighbourhood(x, at, secants, bounds, np.maximum(np.abs(x), first))
        point, promised = near.trial(damping)
        remaining = promised if promised > max(_LOCAL, precision) else near.remaining()
        crawling = len(history) > patience and history[-patience] - at.value < 10 * precision
        if remaining < precision:
            return Optimum(x, objective, at, remaining)
        if len(history) > iterations or crawling or give_up(x, at.value):
            return Optimum(x, objective, at, near.remaining())
        growth = 4.0
        while True:
            if not promised > 1e-15 * abs(at.value) or damping > 1e12:
                return Optimum(x, objective, at, near.remaining())
            sure = sure and adapted_at - (at.value - promised) < _FAR
            if accepted := _accept(objective, point, at.value, adapted_at, sure):
                break
            damping, growth, sure = max(damping, 1e-11) * growth, min(2 * growth, 100), False
            point, promised = near.trial(damping)
        gain = at.value - accepted[1].value
        secants = [*secants[-3:], near.secant(at.gradient, point, accepted[1].gradient)] if remaining < _LOCAL else []
        adapted_at = adapted_at if accepted[0] is objective else accepted[1].value
        damping *= max(0.1, 1 - (2 * min(gain / promised, 1) - 1) ** 3)
        x, (objective, at), sure = point, accepted, gain > promised / 2
        history.append(at.value)


def _accept(
    objective: ObjectiveType, x: np.ndarray, to_beat: float, adapted_at: float, sure: bool
) -> tuple[ObjectiveType, Quadratic] | None:
    """A step that is all but `sure` to be taken gets its derivatives at once, which saves a pass.

    So does any step where they cost little.
    """
    at = objective.quadratic(x) if sure or objective.has_cheap_slopes else None
    value = at.value if at else objective.value(x)
    if not value < to_beat:
        return None
    if adapted_at - value > _FAR:
        try:
            adapted = objective.adapted(x, value)
        except NumericalError:
            return None
        if adapted is not objective:
            objective, at = adapted, None
    at = at or objective.quadratic(x)
    return (objective, at) if at.finite and at.value < to_beat else None
