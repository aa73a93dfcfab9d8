"""Exact discretisation of a linear SDE, with its derivatives, by scaling and doubling.

Arrays have the shape (cases, 1 + parameters, n, n): a value, then its derivative in each parameter.
Nothing is inverted and no exponential of -A is formed, so singular and very stiff systems are safe.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from greybox_suite._effort import spend

from .running import programs, work
from .running.sweep import NOTHING, Sweep, first_parameters
from .symbols.system import column

_TERMS = 8  # of the Taylor series, which is exact to 1e-12 for a norm below _SMALL
_SMALL = 1 / 16
_CANCELS = 0.01  # below this size of one state's rate times the length, its closed form would lose digits
_FAILED = 1e300  # a norm so large has overflowed
_MOST_TAPED = 250  # multiplications in a product of two matrices
_CHANGE, _FIRST, _SECOND, _NOISE = range(4)  # the matrices of an _Algebra


@dataclass(frozen=True)
class _Algebra:
    """The formulas, for arrays or for CasADi's symbols. Their four matrices are Φ - I, Γ0/h, Γ1/h and Q/h.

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
        return [self.times(z, first), first, second / 2, noise]

    def doubled(self, change: Any, first: Any, second: Any, noise: Any) -> list[Any]:
        times, transition = self.times, self.identity + change
        first, second = first + times(change, first) / 2, (2 * second + times(change, second) + first) / 4
        noise = (noise + times(times(transition, noise), self.transposed(transition))) / 2
        return [2 * change + times(change, change), first, second, noise]


def _times(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    product = a[:, :1] @ b
    if a.shape[1] > 1:
        product[:, 1:] += a[:, 1:] @ b[:, :1]
    return product


def reach_of(pattern: np.ndarray) -> np.ndarray:
    """From the states that each one feels, those that it feels through any chain. That is the pattern of Φ."""
    reach = (pattern | np.eye(len(pattern), dtype=bool)).astype(float)
    for _ in range(len(pattern).bit_length()):
        reach = np.minimum(reach @ reach, 1)
    return np.asarray(reach)


def _doublings(z: np.ndarray) -> np.ndarray:
    """For each case, how often it is halved for the series. One that has failed needs none."""
    norms = np.abs(z).sum(axis=-1).max(axis=-1)
    return np.where(norms < _FAILED, np.frexp(np.maximum(norms / _SMALL, 0.5))[1], 0).astype(np.longlong)


def _on_arrays(z: np.ndarray, variance: np.ndarray) -> np.ndarray:
    identity = np.zeros_like(z)
    identity[:, 0] = np.eye(z.shape[-1])
    algebra, doublings = _Algebra(identity, _times, np.matrix_transpose), int(_doublings(z[:, 0]).max())
    spend(work.of_matrix_products(2 * z.shape[0] * z.shape[1] * (2 * _TERMS + 5 * doublings), z.shape[-1]))
    parts = algebra.series(z / 2.0**doublings, variance[..., None] * identity[:, :1])
    for _ in range(doublings):
        parts = algebra.doubled(*parts)
    return np.stack(parts, axis=2)


@dataclass(frozen=True)
class _Taped:
    """The series, whose result is the carry of the doubling. Both know only the entries that can differ from zero."""

    series: Sweep
    doubling: Sweep
    given: np.ndarray  # the places of those entries in the flattened Jacobian
    found: np.ndarray  # and in the four flattened matrices


def _suits_a_tape(reach: np.ndarray) -> bool:
    return bool((reach @ reach).sum() <= _MOST_TAPED)


def _symbols(pattern: np.ndarray) -> Any:
    return ca.SX.sym("entry", ca.sparsify(ca.DM(pattern.astype(float))).sparsity())


def _symbolic_parts(reach: np.ndarray) -> list[Any]:
    """The four matrices of an _Algebra."""
    return [_symbols(reach @ reach.T if kind == _NOISE else reach) for kind in range(4)]


def _packed(matrices: list[Any], like: list[Any], kinds: Sequence[int]) -> Any:
    """Of these kinds of matrix, the entries that can differ from zero."""
    return column([entry for kind in kinds for entry in ca.project(matrices[kind], like[kind].sparsity()).nonzeros()])


@lru_cache(maxsize=64)
def _taped(pattern: bytes, n: int, needed: tuple[int, ...]) -> _Taped | None:
    """For a Jacobian of this pattern, and the matrices that are `needed`. None where numpy does better."""
    feels = np.frombuffer(pattern, dtype=bool).reshape(n, n)
    reach = reach_of(feels)
    if not _suits_a_tape(reach):
        return None

    def places(matrix: Any) -> np.ndarray:
        return np.ravel_multi_index(np.array(matrix.sparsity().get_triplet(), dtype=int), (n, n))

    algebra, nothing = _Algebra(ca.SX.eye(n), ca.mtimes, ca.transpose), column([])
    z, variance, parts = _symbols(feels), ca.SX.sym("variance", n), _symbolic_parts(reach)
    packed = partial(_packed, like=parts, kinds=needed)
    series = Sweep(
        nothing, nothing, packed(algebra.series(z, ca.diag(variance))), given=column([*z.nonzeros(), variance])
    )
    doubling = Sweep(nothing, nothing, nothing, (packed(parts), packed(algebra.doubled(*parts))))
    found = np.concatenate([kind * n * n + places(parts[kind]) for kind in needed])
    return _Taped(series, doubling, places(z), found) if series.has_slopes and doubling.has_slopes else None


def _matrices(z: np.ndarray, variance: np.ndarray, degree: int) -> np.ndarray:
    """The four, along axis 2. Of Γ0 and Γ1, those beyond the `degree` may be left at zero."""
    cases, width, n = z.shape[:3]
    is_felt, has_noise = np.asarray(z.any(axis=0)), variance.any(axis=(0, 2))
    needed = (_CHANGE, *(_FIRST, _SECOND)[: degree + 1], *([_NOISE] if has_noise.any() else []))
    # Most parameters, such as starts and noise levels, have no part in the matrices.
    is_moving = np.asarray(is_felt.any(axis=(1, 2)) | has_noise)
    is_moving[0] = True
    moving, matrices = is_moving.nonzero()[0], np.zeros((cases, width, 4, n, n))
    taped = _taped(is_felt.any(axis=0).tobytes(), n, needed) if programs.available() else None
    if taped is None:
        matrices[:, moving] = _on_arrays(z[:, moving], variance[:, moving])
        return matrices
    doublings, wanted = _doublings(z[:, 0]), first_parameters(len(moving) - 1)
    entries = z.reshape(cases, -1).take(n * n * moving[:, None] + taped.given, axis=1)
    given = np.concatenate([entries * (0.5**doublings)[:, None, None], variance.take(moving, axis=1)], axis=2)
    carries = taped.series(NOTHING, np.empty((cases, 0)), NOTHING, given, wanted, np.ones(cases, dtype=np.longlong))
    if total := doublings.sum():
        taped.doubling(NOTHING, np.empty((total, 0)), carries, NOTHING, wanted, doublings)
    matrices.reshape(cases, -1)[:, (4 * n * n * moving[:, None] + taped.found).ravel()] = carries
    return matrices


@np.errstate(all="ignore")  # an unstable system overflows; the caller reports that
def discretise(jacobian: np.ndarray, variance: np.ndarray, lengths: np.ndarray, degree: int = 1) -> np.ndarray:
    """For x' = A x + b(t) + noise over each length h: Φ, Γ0, Γ1 and Q, stacked along axis 2.

    Then x(h) = Φ x + Γ0 b(0) + Γ1 (b(h) - b(0)) for a b that is linear in time, with added covariance Q.
    `degree` is 0 if b is constant, and -1 if it is zero.
    """
    h = lengths[:, None, None, None]
    matrices = _matrices(jacobian * h, variance, degree)
    matrices[:, 0, 0] += np.eye(jacobian.shape[-1])
    matrices[:, :, _FIRST:] *= h[..., None]
    return matrices


def in_closed_form(rate: Any, variance: Any, length: Any) -> list[Any]:
    """The formulas of `discretise` for a single state. They are so short that a step computes them itself."""
    z = rate * length
    is_small = ca.fabs(z) < _CANCELS
    divisor = ca.if_else(is_small, 1, z)
    series = 1 / 2 + z * (1 / 6 + z * (1 / 24 + z * (1 / 120 + z / 720)))
    change = ca.expm1(z)
    first = ca.if_else(is_small, 1 + z * series, change / divisor)
    second = ca.if_else(is_small, series, (first - 1) / divisor)
    return [1 + change, length * first, length * second, variance * length * first * (1 + change / 2)]


@np.errstate(all="ignore")
def accumulated_noise(jacobian: np.ndarray, variance: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Q alone."""
    h = lengths[:, None, None, None]
    return np.asarray(h * _matrices(jacobian * h, variance, -1)[:, :, _NOISE])


class SymbolicNoise(NamedTuple):
    """Q as it has `begun` after the series, and as it is once `doubled`. It is ready after `n_doublings` of those.

    A doubling goes from the symbols of `state` to `next_state`, and the first one starts at `first_state`.
    """

    n_doublings: Any
    begun: Any
    first_state: Any
    state: Any
    doubled: Any
    next_state: Any


def symbolic_noise(jacobian: Any, variance: Any, length: Any) -> SymbolicNoise | None:
    """The formulas of `accumulated_noise`, for a tape. None where numpy does better."""
    reach = reach_of(np.array(ca.DM(jacobian.sparsity(), 1), dtype=bool))
    if not _suits_a_tape(reach):
        return None
    algebra, parts = _Algebra(ca.SX.eye(len(reach)), ca.mtimes, ca.transpose), _symbolic_parts(reach)
    norm = ca.mmax(ca.sum2(ca.fabs(jacobian * length)))
    n_doublings = ca.if_else(norm < _FAILED, ca.ceil(ca.log(ca.fmax(norm / _SMALL, 1)) / math.log(2)), 0)
    begun = algebra.series(jacobian * (length * 0.5**n_doublings), ca.diag(variance * length))
    doubled = algebra.doubled(*parts)
    first, state, following = (_packed(matrices, parts, (_CHANGE, _NOISE)) for matrices in (begun, parts, doubled))
    return SymbolicNoise(n_doublings, begun[_NOISE], first, state, doubled[_NOISE], following)
