"""Bands for predictions and curves, from a covariance of the estimates."""

import numpy as np
import pandas as pd

from .._display import in_words
from ..data.runs import Data, Run, load_runs, same_data
from ..engine import states
from ..engine.batch import Group
from ..engine.filter import Filter
from ..engine.problem import Problem
from ..measurement.families.normal import Normal
from ..model.edits import require
from ..uncertainty.covariance import Covariance
from ..uncertainty.information import Information
from .extrapolation import extrapolations
from .new_runs import first_rows_of, own_values, scatter
from .tables import by_row, named


def _twin(run: Run, fitted: Problem) -> int | None:
    """Which fitted run this is, if any."""
    twins = [k for k, own in enumerate(fitted.runs) if own is run]
    return next(iter(twins or (k for k, own in enumerate(fitted.runs) if same_data(own, run))), None)


def _parameters_of(run: Run, twin: int | None, information: Information, warnings: list[str]) -> tuple[np.ndarray, ...]:
    """A run's parameters, their weights on the estimates, and the variance that they have beyond those."""
    fitted, x = information.problem, information.x
    equations = fitted.equations
    index = fitted.index if twin is None else fitted.index[[twin]]
    weights = np.zeros((index.shape[1], len(x)))
    np.add.at(weights, (np.broadcast_to(np.arange(index.shape[1]), index.shape), index), 1 / len(index))
    theta = weights @ x
    # A new run differs from the mean as the fitted ones do, and the mean is itself that of only a few.
    variance = np.var(x[index], axis=0, ddof=1) * (1 + 1 / len(index)) if len(index) > 1 else np.zeros_like(theta)
    if twin is not None:
        return theta, weights, variance
    names = list(equations.parameters)
    borrowed = [name for name, parameter in equations.parameters.items() if parameter.per_run]
    noise = fitted.filter.terms(
        theta, run.time[:1], run.inputs[:1], fitted.filter.start(theta, run)[None, : len(equations.states)]
    )
    for state, entry in equations.initial.items():
        output, name = equations.measured_by(state), entry.mean.bare_name
        if (
            output
            and name in borrowed
            and run.present[0, column := equations.outputs.index(output)]
            and not run.sides[0, column]
        ):
            own = names.index(name)
            first = np.nan_to_num(run.outputs[:1], nan=1)
            family, at = fitted.filter.predictions(first, 0 * first, noise["noise_variance"], noise["shapes"])[column]
            theta[own], variance[own], weights[own] = run.outputs[0, column], family.sd(at)[0] ** 2, 0
            borrowed.remove(name)
    if borrowed:
        allowance = "allow for their scatter" if len(index) > 1 else "take it as the same"
        warnings.append(f'Run "{run.label}" takes {in_words(borrowed)} from the fitted runs; the bands {allowance}.')
    return theta, weights, variance


def prediction_intervals(
    information: Information, covariance: Covariance, data: Data | None, level: float, first_rows: int = 0
) -> pd.DataFrame:
    """By the delta method; over the effects of a new run, by simulation."""
    fitted, equations, marginal = information.problem, information.problem.equations, information.likelihood.marginal
    runs = fitted.runs if data is None else load_runs(equations, data, measured=False)
    quiet, population = Problem(fitted.model, runs, stochastic=False).filter, fitted.population
    known = marginal.posterior(information.x[fitted.index]) if marginal else None
    columns, warnings = [], [] if data is None else [warning for run in runs for warning in run.warnings]
    visited = []
    for run in runs:
        twin = _twin(run, fitted)
        typical, weights, variance = _parameters_of(run, twin, information, warnings)
        seen = fitted.of(fitted.model, [first_rows_of(run, first_rows)])
        own, k = (known, twin) if known is None or twin is not None else (own_values(seen, typical), 0)
        theta, transfer = (own.thetas[k], own.slopes[k]) if own else (typical, np.eye(len(typical)))
        path = states.followed(seen.filter, theta, seen.runs[0], 1e-6)
        visited.append(path.states)
        # Against measurements of zero, and without a filter, each innovation is minus the prediction.
        grid = quiet.plan(theta, run.with_outputs(np.zeros_like(run.outputs)), 1e-6)
        direct = -quiet.innovations(theta[None], [Group([grid])], derivatives=True).value_slopes
        slopes = direct @ transfer @ weights
        error = information.where_determined(slopes, covariance.variances(slopes) + (direct @ transfer) ** 2 @ variance)
        error, spread = error.reshape(run.outputs.shape), np.zeros(run.outputs.shape)
        if own:
            loads = (direct * population.scales(theta[None]))[:, population.positions]
            spread = np.sum(loads @ own.covariance[k] * loads, axis=1).reshape(run.outputs.shape)
        if own and twin is None:
            drawn = scatter(seen, own, np.inf if seen.n_obs else covariance.df)
            spread, limits = drawn.outputs.var(axis=0), drawn.limits(seen, error, level)
            warnings += [
                f'The bands of run "{run.label}" leave out {drawn.failed} draw(s) that could not be solved.'
            ] * bool(drawn.failed)
        else:
            limits = _limits(seen.filter, path, np.sqrt(error + spread), covariance, level)
        prefixes = ("", "se_", "lower_", "upper_", "new_lower_", "new_upper_")
        parts = zip(prefixes, (path.outputs, np.sqrt(error + spread), *limits), strict=True)
        columns.append(
            {name: values for prefix, part in parts for name, values in named(equations.outputs, part, prefix).items()}
        )
    table = by_row(equations, runs, columns)
    table.attrs["warnings"] = [*warnings, *extrapolations(equations, runs, visited)]
    return table


def _limits(engine: Filter, path: states.Path, se: np.ndarray, covariance: Covariance, level: float) -> np.ndarray:
    new = np.sqrt(se**2 + path.output_sd**2 * covariance.noise_factor)
    limits = np.array([*covariance.limits(path.outputs, se, level), *covariance.limits(path.outputs, new, level)])
    if others := [j for j, family in enumerate(engine.families) if not isinstance(family, Normal)]:
        limits[2:, :, others] = np.array(path.limits(engine, level, se**2))[:, :, others]
    for j in (j for j, family in enumerate(engine.families) if family.positive):
        mean = np.where(path.outputs[:, j] > 0, path.outputs[:, j], np.nan)  # its limits must stay above zero
        limits[:2, :, j] = np.exp(np.minimum(covariance.limits(np.log(mean), se[:, j] / mean, level), 700))
    return limits


def curve_band(
    information: Information, covariance: Covariance, name: str, level: float, span: tuple[float, float] | None = None
) -> pd.DataFrame:
    problem = information.problem
    require(problem.model, name, problem.equations.curves, "a curve")
    curve = problem.equations.curves[name]
    at = np.linspace(*span or (curve.knots[0], curve.knots[-1]), 101)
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
