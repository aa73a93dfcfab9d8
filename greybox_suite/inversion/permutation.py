"""The probability from permuting the conditions among the runs, which allows for runs that simply differ."""

import itertools
import math

import numpy as np

from ..objective.linearised import Linearised, linearise, span, without
from ..optimiser.descent import minimise
from .design import Estimate


def _each_run_alone(before: Estimate) -> Linearised:
    """The residuals as a linear function around the point where every run has parameters of its own.

    That point does not depend on the conditions, so it favours no arrangement. It is also near wherever
    good conditions would lead, which the fit without them need not be.
    """
    subject, x = before.design.subject, before.x
    own = np.isin(np.arange(len(x)), np.concatenate([subject.related[name].ravel() for name in subject.varied]))
    end = minimise(
        before.objective,
        x,
        subject.bounds.holding(~(own | subject.own) | (x < subject.bounds.lower) | (x > subject.bounds.upper), x),
        0.5,
        30,
    )
    linear = linearise(end.objective, end.x)
    return Linearised(linear.residuals + linear.jacobian @ (x - end.x), linear.jacobian)


def permutation_test(before: Estimate, permutations: int, seed: int) -> tuple[float, float]:
    """The share of arrangements that explain the residuals as well as the true one; and the least it could be.

    Each is scored by one regression.
    """
    design, linear = before.design, _each_run_alone(before)
    subject, count = design.subject, len(design.subject.labels)
    # Each run's rows reduce to a triangle with the same sums of squares, so long runs cost nothing extra.
    blocks = np.split(np.column_stack([linear.jacobian, linear.residuals]), np.cumsum(subject.sizes)[:-1])
    reduced = []
    for block in blocks:
        used = block.any(axis=0)
        reduced.append(np.zeros((min(len(block), used.sum()), block.shape[1])))
        reduced[-1][:, used] = np.linalg.qr(block[:, used], mode="r")
    rows = np.concatenate(reduced)
    jacobian, residuals = rows[:, :-1], rows[:, -1]
    plain = (design.constant | ~design.in_relation) & design.available & ~design.spreads
    null = span(jacobian @ design.matrix[:, plain])
    residuals = without(null, residuals)
    terms = {term.name: term.values - term.values.mean() for term in design.terms}
    tested = [
        entry for entry, on in zip(design.entries, design.available & ~plain & ~design.spreads, strict=True) if on
    ]
    slopes = {name: jacobian[:, subject.related[name].ravel()] for name, _ in tested}

    def explained(order: np.ndarray) -> float:
        columns = np.column_stack([slopes[name] @ terms[term][order].ravel() for name, term in tested])
        return float(np.sum((residuals @ span(columns, null)) ** 2))

    if count <= 12 and math.factorial(count) <= permutations + 1:
        orders = list(map(np.array, itertools.permutations(range(count))))
    else:
        rng = np.random.default_rng(seed)
        orders = [np.arange(count), *(rng.permutation(count) for _ in range(permutations))]
    scores = np.array([explained(order) for order in orders])
    tied = np.abs(scores - scores[0]) <= 1e-7 * (residuals @ residuals)
    return float(np.mean(tied | (scores > scores[0]))), float(np.mean(tied))
