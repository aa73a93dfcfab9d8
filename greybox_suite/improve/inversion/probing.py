"""What a small unknown function, added to one term of a fitted model, would do to the residuals."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from greybox_suite._effort import counted, spend
from greybox_suite.compute.objective.likelihood import Likelihood
from greybox_suite.compute.objective.linearised import span
from greybox_suite.compute.objective.projection import Projection
from greybox_suite.describe.model.curve import Curve
from greybox_suite.describe.model.edits import fresh_name, rebuilt, separated, without
from greybox_suite.describe.model.extensions import keep_initial
from greybox_suite.describe.model.model import Model
from greybox_suite.estimate.estimation.fitted import Fitted

_RUN_AWAY = 1e100  # a regression squares its values, and the sum of those must not overflow


@dataclass(frozen=True)
class Probe:
    """`others` takes out what the fit's own parameters can do to the residuals."""

    residuals: np.ndarray
    others: Projection
    curves: dict[str, Curve]
    columns: dict[str, np.ndarray]  # for each variable, the residuals' slopes in its curve's coefficients


def probe(
    fit: Fitted,
    targets: Sequence[str],
    knots: Mapping[str, Sequence[float]],
    factor: str = "1",
    frozen: Collection[str] = (),
    same_size: Collection[str] = (),
) -> list[Probe]:
    """For each target, add `factor * curve(variable)` to it for each variable, with all coefficients at zero.

    The fit does not change, so its integration steps still serve, and one pass of the filter does for all targets.
    The parameters in `frozen` may not move, and those in `same_size` may not grow or shrink together.
    """
    model, curves_of = fit.model, []
    for target in targets:
        model, curves = _with_curves(model, target, knots, factor)
        curves_of.append(curves)
    coefficients = tuple(name for curves in curves_of for curve in curves.values() for name in curve.coefficients)
    problem = fit.problem.of(model, zeros=coefficients)
    if problem.filter.integrates and not fit.problem.filter.integrates:
        likelihood = Likelihood.at(problem, problem.given)
    else:
        likelihood = Likelihood(problem, fit.likelihood.grids, fit.likelihood.tolerance)
    with np.errstate(all="ignore"), counted():
        spend(problem.filter.work_of_building)
        residuals, slopes = likelihood.regression(problem.given)

    is_finite = (np.abs(slopes) < _RUN_AWAY).all(axis=0)
    own_are_finite = is_finite[~problem.among(coefficients)[problem.index[0]]].all()
    residuals, slopes = _without_runaways(residuals), _without_runaways(slopes)
    others = _others(likelihood, slopes, [*coefficients, *frozen], same_size)
    order, found = list(problem.equations.parameters), []
    for curves in curves_of:
        places = {variable: [*map(order.index, curve.coefficients)] for variable, curve in curves.items()}
        is_sound = own_are_finite and all(is_finite[place].all() for place in places.values())
        columns = {variable: slopes[:, place] for variable, place in places.items()}
        found.append(Probe(residuals, others if is_sound else _others(likelihood, slopes, order, ()), curves, columns))
    return found


def _with_curves(
    model: Model, target: str, knots: Mapping[str, Sequence[float]], factor: str
) -> tuple[Model, dict[str, Curve]]:
    model = separated(model, target)
    equations = model.equations
    (section, entry), base = equations.entry(target), fresh_name("probed", equations.names)
    keys = without(model, [target])
    keys[section][base] = entry
    curves = {
        variable: Curve(f"{base}_{number}", tuple(its_knots))
        for number, (variable, its_knots) in enumerate(knots.items())
    }
    keys["curves"] = keys.get("curves", {}) | {curve.name: {"knots": list(curve.knots)} for curve in curves.values()}
    added = " + ".join(f"{curve.name}({variable})" for variable, curve in curves.items())
    keys["define"][target] = f"{base} + ({factor})*({added})"
    keep_initial(model, keys, target, base)
    return rebuilt(model, keys), curves


def _others(
    likelihood: Likelihood, slopes: np.ndarray, held: Collection[str], same_size: Collection[str]
) -> Projection:
    """What the parameters can do to the residuals, but for those that are `held`, or at a bound."""
    problem = likelihood.problem
    inside = (problem.given > problem.lower) & (problem.given < problem.upper)
    free = (inside & ~problem.among([*held, *same_size]))[problem.index]
    moving, is_own, used = slopes * free[likelihood.runs.owners], problem.per_run[problem.index[0]], free.any(axis=0)
    shared = moving[:, used & ~is_own]
    if len(same_size) > 1:
        places = problem.among(same_size)[problem.index[0]]
        shapes, sizes = slopes[:, places], problem.given[problem.index[0]][places]
        shared = np.hstack([shared, span(shapes, span((shapes @ sizes)[:, None]))])
    return Projection.of(likelihood.runs, moving[:, used & is_own], shared, cutoff=1e-7)


def _without_runaways(values: np.ndarray) -> np.ndarray:
    return np.where(np.abs(values) < _RUN_AWAY, values, 0)
