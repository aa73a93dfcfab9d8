"""Exact discretisation of a linear SDE, with its derivatives, by scaling and doubling.

Arrays have the shape (cases, 1 + parameters, n, n): a value, then its derivative in each parameter.
Nothing is inverted and no exponential of -A is formed, so singular and very stiff systems are safe.
"""

import math

import numpy as np

_TERMS = 8  # of the Taylor series, which is exact to 1e-12 for a norm below _SMALL
_SMALL = 1 / 16


def _times(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    product = a[:, :1] @ b
    if a.shape[1] > 1:
        product[:, 1:] += a[:, 1:] @ b[:, :1]
    return product


@np.errstate(all="ignore")  # an unstable system overflows; the caller reports that
def _doubled(jacobian: np.ndarray, variance: np.ndarray, lengths: np.ndarray, with_inputs: bool) -> list[np.ndarray]:
    h = lengths[:, None, None, None]
    norm = float(np.abs(jacobian[:, 0] * h[:, 0]).sum(axis=-1).max(initial=0))
    doublings = math.ceil(math.log2(norm / _SMALL)) if _SMALL < norm < 1e300 else 0
    z = jacobian * (h / 2.0**doublings)
    identity = np.zeros_like(z)
    identity[:, 0] = np.eye(z.shape[-1])
    spread = variance[..., None] * identity[:, :1]
    second, noise = identity, spread
    for order in range(_TERMS, 1, -1):
        half = _times(z, noise) / order
        noise = spread + half + half.mT
        if doublings or with_inputs:
            second = identity + _times(z, second) / (order + 1)
    second = second / 2
    first = identity + _times(z, second)
    # Φ - I is carried, not Φ: beside a fast mode, a slow one would round to exactly 1.
    change = _times(z, first)
    for _ in range(doublings):
        transition = identity + change
        noise = (noise + _times(_times(transition, noise), transition.mT)) / 2
        if with_inputs:
            second = (2 * second + _times(change, second) + first) / 4
            first = first + _times(change, first) / 2
        change = 2 * change + _times(change, change)
    return [identity + change, h * first, h * second, h * noise]


def discretise(jacobian: np.ndarray, variance: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """For x' = A x + b(t) + noise over each length h: Φ, Γ0, Γ1 and Q, stacked along axis 2.

    Then x(h) = Φ x + Γ0 b(0) + Γ1 (b(h) - b(0)) for a b that is linear in time, with added covariance Q.
    """
    return np.stack(_doubled(jacobian, variance, lengths, True), axis=2)


def accumulated_noise(jacobian: np.ndarray, variance: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Q alone."""
    return _doubled(jacobian, variance, lengths, False)[3]
