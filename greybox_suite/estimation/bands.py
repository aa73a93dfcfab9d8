"""Bands for predictions and curves, from a covariance of the estimates."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ..data.runs import Data, load_runs
from ..engine import states
from ..engine.problem import Problem
from ..model.edits import require
from .covariance import Covariance
from .information import Information
from .tables import by_row, named


def prediction_intervals(
    information: Information, covariance: Covariance, data: Data | None, level: float
) -> pd.DataFrame:
    """By the delta method. A new run takes the mean of what the fitted runs each had of their own."""
    fitted, equations = information.problem, information.problem.equations
    runs = fitted.runs if data is None else load_runs(equations, data, measured=False)
    quiet = Problem(fitted.model, runs, stochastic=False).filter
    columns = []
    for position, run in enumerate(runs):
        index = fitted.index[[position]] if data is None else fitted.index
        weights = np.zeros((index.shape[1], len(information.x)))
        for own in index:
            weights[np.arange(len(own)), own] += 1 / len(index)
        theta = weights @ information.x
        path = states.simulated(fitted.filter, theta, run, 1e-6)
        # Against measurements of zero, and without a filter, each innovation is minus the prediction.
        grid = quiet.plan(theta, replace(run, outputs=np.zeros_like(run.outputs)), 1e-6)
        slopes = -quiet.innovations(theta, grid, derivatives=True).value_slopes @ weights
        se = np.sqrt(information.where_determined(slopes, covariance.variances(slopes))).reshape(run.outputs.shape)
        new = np.sqrt(se**2 + path.output_sd**2 * covariance.noise_factor)
        limits = (*covariance.limits(path.outputs, se, level), *covariance.limits(path.outputs, new, level))
        parts = zip(
            ("", "se_", "lower_", "upper_", "new_lower_", "new_upper_"), (path.outputs, se, *limits), strict=True
        )
        columns.append(
            {name: values for prefix, part in parts for name, values in named(equations.outputs, part, prefix).items()}
        )
    return by_row(equations, runs, columns)


def curve_band(information: Information, covariance: Covariance, name: str, level: float) -> pd.DataFrame:
    problem = information.problem
    require(problem.model, name, problem.equations.curves, "a curve")
    curve = problem.equations.curves[name]
    at = np.linspace(curve.knots[0], curve.knots[-1], 101)
    estimate, slopes = np.zeros_like(at), np.zeros((len(at), len(information.x)))
    for coefficient, shape in zip(curve.coefficients, curve.basis(at).T, strict=True):
        if coefficient not in problem.equations.constants:
            require(problem.model, coefficient, problem.names, "one number, so the curve differs from run to run")
            slopes[:, problem.names.index(coefficient)] = shape
        else:
            estimate += problem.equations.constants[coefficient] * shape
    estimate += slopes @ information.x
    se = np.sqrt(information.where_determined(slopes, covariance.variances(slopes)))
    lower, upper = covariance.limits(estimate, se, level)
    return pd.DataFrame({"value": at, "estimate": estimate, "se": se, "lower": lower, "upper": upper})
