"""Confidence limits of the parameters, from their standard errors."""

import numpy as np
from scipy import special

from ..engine.problem import Problem
from .covariance import Covariance, tails


@np.errstate(all="ignore")
def parameter_limits(
    problem: Problem, covariance: Covariance, estimate: np.ndarray, se: np.ndarray, level: float
) -> np.ndarray:
    """From Student's t. Spreads and correlations rest on few runs, and have limits that are not symmetric."""
    limits = np.array(covariance.limits(estimate, se, level, covariance.parameter_df))
    count, equations = len(problem.runs), problem.equations
    # A run's value scatters by the spread and by its own error. The sum of both variances is chi-square.
    own = problem.among([effect.spread for effect in equations.effects])
    total = 2 * estimate[own] * se[own] * np.sqrt(count / 2)
    factors = count / special.chdtri(max(count - 1, 1), tails(level))
    limits[:, own] = np.sqrt(np.maximum(estimate[own] ** 2 + np.outer(factors - 1, total), 0))
    own = problem.among(equations.correlations)
    limits[:, own] = np.tanh(covariance.limits(np.arctanh(estimate[own]), se[own] / (1 - estimate[own] ** 2), level))
    return limits
