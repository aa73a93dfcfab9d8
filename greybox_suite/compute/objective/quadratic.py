"""What an optimiser needs of an objective."""

import math
from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np

from .blocks import Matrix


@dataclass(frozen=True)
class Quadratic:
    """The value to minimise, with its gradient and its expected second derivatives."""

    value: float
    gradient: np.ndarray
    information: Matrix

    @property
    def finite(self) -> bool:
        return math.isfinite(self.value + self.gradient.sum() + self.information.sum())


class Objective(Protocol):
    """A negative log-likelihood. Its value is infinite where the model cannot be solved."""

    @property
    def has_cheap_slopes(self) -> bool:
        """Whether a `quadratic` costs little more than a `value`."""

    def value(self, x: np.ndarray) -> float: ...

    def quadratic(self, x: np.ndarray) -> Quadratic: ...

    def adapted(self, x: np.ndarray, value: float | None = None) -> Self:
        """The same objective with its integration steps chosen for x. Its `value` there may spare some work."""
