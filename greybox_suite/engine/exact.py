"""Exact discretisation of a linear SDE, with its derivatives, by scaling and doubling.

Arrays have the shape (cases, 1 + parameters, n, n): a value, then its derivative in each parameter.
Nothing is inverted and no exponential of -A is formed, so singular and very stiff systems are safe.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import casadi as ca
import numpy as np

from .sweep import NOTHING, Sweep, dense
from .system import column

_TERMS = 8  # of the Taylor series, which is exact to 1e-12 for a norm below _SMALL
_SMALL = 1 / 16
_MOST_TAPED = 6  # states


@dataclass(frozen=True)
class _Algebra:
    """The formulas, for arrays or for CasADi's symbols. Their four matrices are Φ - I, Q/h, Γ0/h and Γ1/h.

    Φ - I is carried, not Φ: beside a fast mode, a slow one would round to exactly 1.
    """

    identity: Any
    times: Callable[[Any, Any], Any]
    transposed: Callable[[Any], Any]

    def series(self, z: Any, spread: Any) -> list[Any]:
        second, noise = self.identity, spread
        for order in range(_TERMS, 1, -1):
            half = self.times(z, noise) / order
            noise = spread + half + self.transposed(half)
            second = self.identity + self.times(z, second) / (order + 1)
        first = self.identity + self.times(z, second / 2)
        return [self.times(z, first), noise, first, second / 2]

    def doubled(self, change: Any, noise: Any, *inputs: Any) -> list[Any]:
        times, transition = self.times, self.identity + change
        if inputs:
            first, second = inputs
            inputs = first + times(change, first) / 2, (2 * second + times(change, second) + first) / 4
        noise = (noise + times(times(transition, noise), self.transposed(transition))) / 2
        return [2 * change + times(change, change), noise, *inputs]


def _times(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    product = a[:, :1] @ b
    if a.shape[1] > 1:
        product[:, 1:] += a[:, 1:] @ b[:, :1]
    return product


def _doublings(z: np.ndarray) -> int:
    norm = float(np.abs(z).sum(axis=-1).max(initial=0))
    return math.ceil(math.log2(norm / _SMALL)) if _SMALL < norm < 1e300 else 0


@np.errstate(all="ignore")  # an unstable system overflows; the caller reports that
def discretise(jacobian: np.ndarray, variance: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """For x' = A x + b(t) + noise over each length h: Φ, Γ0, Γ1 and Q, stacked along axis 2.

    Then x(h) = Φ x + Γ0 b(0) + Γ1 (b(h) - b(0)) for a b that is linear in time, with added covariance Q.
    """
    h, identity = lengths[:, None, None, None], np.zeros_like(jacobian)
    identity[:, 0] = np.eye(jacobian.shape[-1])
    algebra, doublings = _Algebra(identity, _times, np.matrix_transpose), _doublings(jacobian[:, 0] * h[:, 0])
    parts = algebra.series(jacobian * (h / 2.0**doublings), variance[..., None] * identity[:, :1])
    for _ in range(doublings):
        parts = algebra.doubled(*parts)
    change, noise, first, second = parts
    return np.stack([identity + change, h * first, h * second, h * noise], axis=2)


@cache
def _noise_sweeps(n: int) -> tuple[Sweep, Sweep]:
    """The series, whose result is the carry of the doubling."""
    algebra, nothing = _Algebra(ca.SX.eye(n), ca.mtimes, ca.transpose), column([])
    z, noise, variance = ca.SX.sym("z", n, n), ca.SX.sym("noise", n, n), ca.SX.sym("variance", n)
    series = dense(algebra.series(z, ca.diag(variance))[:2])
    return (
        Sweep(nothing, nothing, series, given=dense([z, variance])),
        Sweep(nothing, nothing, nothing, (dense([z, noise]), dense(algebra.doubled(z, noise)))),
    )


@np.errstate(all="ignore")
def accumulated_noise(jacobian: np.ndarray, variance: np.ndarray, length: float) -> np.ndarray:
    """Q alone, for one case. Every pass of the filter begins with it, and for small matrices numpy is slow."""
    p, n = len(variance) - 1, variance.shape[1]
    if n > _MOST_TAPED or not all(sweep.has_slopes for sweep in _noise_sweeps(n)):
        return discretise(jacobian[None], variance[None], np.array([length]))[0, :, 3]
    (series, doubling), doublings = _noise_sweeps(n), _doublings(jacobian[0] * length)
    given = np.concatenate([jacobian.reshape(1 + p, -1) * (length / 2.0**doublings), variance], axis=1)
    carry = series(NOTHING, np.empty((1, 0)), given=given.reshape(1, -1), p=p)[0]
    doubling(NOTHING, np.empty((doublings, 0)), carry, p=p)
    return np.asarray(length * carry.reshape(1 + p, 2, n, n)[:, 1])
