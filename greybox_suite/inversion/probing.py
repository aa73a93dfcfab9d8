"""What a small unknown function, added to one term of a fitted model, would do to the residuals."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ..estimation.fitted import Fitted
from ..model.curve import Curve
from ..model.edits import fresh_name, rebuilt, separated, without
from ..model.extensions import keep_initial
from ..objective.likelihood import Likelihood
from ..objective.linearised import linearise, span


@dataclass(frozen=True)
class Probe:
    """`others` is an orthonormal basis of what the fit's own parameters can do to the residuals."""

    residuals: np.ndarray
    others: np.ndarray
    curves: dict[str, Curve]
    columns: dict[str, np.ndarray]  # for each variable, the residuals' slopes in its curve's coefficients


def probe(
    fit: Fitted,
    target: str,
    knots: Mapping[str, Sequence[float]],
    factor: str = "1",
    frozen: Collection[str] = (),
    same_size: Collection[str] = (),
) -> Probe:
    """Add `factor * curve(variable)` to the target for each variable, with all coefficients at zero.

    The fit does not change, so its integration steps still serve and nothing is estimated again.
    The parameters in `frozen` may not move, and those in `same_size` may not grow or shrink together.
    """
    model = separated(fit.model, target)
    equations = model.equations
    section, base = equations.names[target].strip("[]"), fresh_name("probed", equations.names)
    keys = without(model, [target])
    keys[section][base] = model.to_dict()[section][target]
    curves = {variable: Curve(f"{base}_{number}", tuple(own)) for number, (variable, own) in enumerate(knots.items())}
    keys["curves"] = keys.get("curves", {}) | {curve.name: {"knots": list(curve.knots)} for curve in curves.values()}
    added = " + ".join(f"{curve.name}({variable})" for variable, curve in curves.items())
    keys["define"][target] = f"{base} + ({factor})*({added})"
    keep_initial(model, keys, target, base)
    coefficients = tuple(name for curve in curves.values() for name in curve.coefficients)
    problem = fit.problem.of(rebuilt(model, keys), zeros=coefficients)
    if problem.filter.integrates and not fit.problem.filter.integrates:
        likelihood = Likelihood.at(problem, problem.given)
    else:
        likelihood = Likelihood(problem, fit.likelihood.grids, fit.likelihood.tolerance)
    linear = linearise(likelihood, problem.given)
    inside = (problem.given > problem.lower) & (problem.given < problem.upper)
    others = np.zeros((len(linear.residuals), 0))
    if np.isfinite(linear.jacobian).all():
        others = linear.jacobian[:, inside & ~problem.among([*coefficients, *frozen, *same_size])]
        if len(same_size) > 1:
            shapes, sizes = linear.jacobian[:, problem.among(same_size)], problem.given[problem.among(same_size)]
            others = np.hstack([others, span(shapes, span((shapes @ sizes)[:, None]))])
        others = span(others)
    columns = {
        variable: np.nan_to_num(
            linear.jacobian[:, [problem.names.index(name) for name in curve.coefficients]], posinf=0, neginf=0
        )
        for variable, curve in curves.items()
    }
    return Probe(np.nan_to_num(linear.residuals), others, curves, columns)
