"""The F ratio of a fit with the conditions against the fit without, and its denominator's degrees of freedom."""

import math

import numpy as np

from ..objective.linearised import linearise, unit_columns
from ..optimiser.curvature import Curvature, bounded_step
from .design import Estimate


def f_ratio(before: Estimate, after: Estimate, q: int) -> tuple[float, float]:
    if after.design.subject.has_process_noise:
        return _with_process_noise(before, after, q)
    # For least squares this is the partial F ratio exactly.
    gain = 2 * max(before.at.value - after.at.value, 0) / len(after.jacobian)
    return math.expm1(min(gain, 700)) * after.df / q, after.df


def _with_process_noise(before: Estimate, after: Estimate, q: int) -> tuple[float, float]:
    """The diffusion is known only from slow variation, which fitted parameters also absorb.

    Its estimate is therefore too small, and worth far fewer degrees of freedom than there are rows. One step
    towards the restricted likelihood corrects the first, and Satterthwaite's approximation the second.
    Both are taken without the conditions, so that a chance improvement cannot shrink its own yardstick.
    """
    design = after.design
    information = before.at.information
    spreads = np.flatnonzero(design.spreads & after.free & (np.diag(information) > 0))
    lengths, ranks = unit_columns(after.jacobian)[1], [after.rank(own.free) for own in (before, after)]

    def log_information(a: np.ndarray) -> np.ndarray:
        """The log-determinant of the information on the coefficients, without and with the conditions."""
        jacobian = linearise(before.objective, design.parameters(a)).jacobian @ design.matrix / lengths
        sizes = (np.linalg.svd(jacobian[:, own.free & ~design.spreads], compute_uv=False) for own in (before, after))
        return np.array([2 * np.log(own[:rank]).sum() for own, rank in zip(sizes, ranks, strict=True)])

    a, df = before.a.copy(), float(after.df)
    if len(spreads):
        scale, here = np.sqrt(np.diag(information)[spreads]), log_information(a)
        nudges = np.eye(len(a))[spreads] * (0.01 / scale[:, None])
        without, with_conditions = np.array([(log_information(a + nudge) - here) / 0.01 for nudge in nudges]).T
        curvature = information[np.ix_(spreads, spreads)] / np.outer(scale, scale) + 1e-6 * np.eye(len(spreads))
        bounds = design.bounds(a, after.free)
        low, high = ((side - a)[spreads] * scale for side in (bounds.lower, bounds.upper))
        step = bounded_step(Curvature(curvature), before.at.gradient[spreads] / scale + without / 2, 0.9 * low, high, 0)
        a[spreads] += step / scale
        inside = (step > low) & (step < high)
        slopes = (without - with_conditions)[inside] / q
        df = float(np.clip(2 / (slopes @ np.linalg.solve(curvature[np.ix_(inside, inside)], slopes) + 1e-12), 4, df))
    held = [
        design.solve(np.where(design.spreads, a, own.a), own.free & ~design.spreads, own) for own in (before, after)
    ]
    return 2 * max(held[0].at.value - held[1].at.value, 0) / q, round(df, 1)
