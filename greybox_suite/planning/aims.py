"""What a run is worth, by a quick look. Larger is better."""

import math
from collections.abc import Sequence
from itertools import permutations

import numpy as np
from scipy import special

from ..data.runs import Run
from .contender import Contender, Look
from .proposal import Proposal

_REFITS = 4  # Gauss-Newton steps of a rival that no data has yet brought near the model


def precision(proposal: Proposal, model: Contender, wanted: np.ndarray) -> float:
    """D-optimality: less the mean logarithm of the `wanted` parameters' variances along their principal axes."""
    theta = model.theta_for(proposal.initial)
    rows = model.look(theta, *model.expected(theta, proposal.run(model.equations))).rows
    whole, others = model.precision + rows.T @ rows, np.ones(rows.shape[1], dtype=bool)
    others[: model.free.sum()] = ~wanted[model.free]
    return float(np.linalg.slogdet(whole)[1] - np.linalg.slogdet(whole[np.ix_(others, others)])[1]) / (~others).sum()


def _after_refit(own: Contender, look: Look, misses: np.ndarray, weights: np.ndarray) -> tuple[float, np.ndarray]:
    """Half the sum of squares that is left, in the new run and the old data together; and the step to there."""
    slopes, misses = look.slopes * weights[:, None], misses * weights
    step = -np.linalg.solve(own.precision + slopes.T @ slopes, misses @ slopes)
    return float(np.sum((misses + slopes @ step) ** 2) + step @ own.precision @ step) / 2, step


def separation(proposal: Proposal, contenders: Sequence[Contender]) -> float:
    """Of the pair that is hardest to tell apart, whichever of them is true. Without data, only the first may be."""
    first, thetas = contenders[0], [own.theta_for(proposal.initial) for own in contenders]
    truth, grid = first.expected(thetas[0], proposal.run(first.equations))
    runs = [own.ordered(proposal.run(own.equations), first.model.outputs, truth.outputs) for own in contenders[1:]]
    looks = [first.look(thetas[0], truth, grid)]
    if first.fitted is None:
        ratios = [_mimicking(*rival, looks[0]) for rival in zip(contenders[1:], thetas[1:], runs, strict=True)]
    else:
        looks += [own.look(theta, run) for own, theta, run in zip(contenders[1:], thetas[1:], runs, strict=True)]
        ratios = [
            _after_refit(own, look, look.misses - true.misses, np.sqrt(np.maximum(look.readable, true.readable)))[0]
            for (_, true), (own, look) in permutations(zip(contenders, looks, strict=True), 2)
        ]
    # A ratio of r picks the wrong one with a chance of about exp(-r/4).
    return math.log(1e-9 - special.logsumexp(-np.array(ratios) / 4) + math.log(len(ratios)))


def _mimicking(rival: Contender, theta: np.ndarray, run: Run, true: Look) -> float:
    least = math.inf
    for _ in range(_REFITS):
        look = rival.look(theta, run)
        weights = np.sqrt(np.maximum(look.readable, true.readable))
        least, step = _after_refit(rival, look, look.misses, weights)
        theta = rival.moved(theta, step)
    return least
