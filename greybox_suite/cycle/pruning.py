"""Once a model has been changed, dropping the diffusion and the parameters that only covered for the fault."""

import contextlib
import math
from typing import Any

from .._display import in_words
from ..diagnosis.diffusion import diffusion_parameters
from ..errors import GreyboxError
from ..estimation.fitted import Fitted
from ..estimation.fitting import refit
from ..model.edits import rebuilt, tidied, without
from ..model.model import Model
from ..model.summands import without_multiples
from ..optimiser.search import FINE
from .verdict import Verdict


def prune(verdict: Verdict, first: Fitted) -> tuple[Fitted, list[str]]:
    """The leanest fit that is as good, and what was dropped. `first` is the fit before any change."""
    fit, notes = verdict.residuals.fitted, []
    equations = fit.model.equations
    idle = [
        s
        for s in equations.physical_states
        if diffusion_parameters(equations, s) and s not in verdict.diffusion.deficient_states
    ]
    if idle:
        diffusion = {state: 0 if state in idle else value.text for state, value in equations.diffusion.items()}
        keys = fit.model.to_dict() | {"diffusion": diffusion if any(diffusion.values()) else 0}
        if leaner := _if_as_good(fit, keys):
            fit = leaner
            notes.append(f"The diffusion of {in_words(idle)} was no longer significant, and was set to zero.")
    was = first.parameters["t"].abs()
    for name, parameter in fit.model.equations.parameters.items():
        in_dynamics = name in equations.physical and name not in equations.initial_only()
        now = fit.parameters.reindex([name]).iloc[0]
        faded = abs(now["t"]) < 2 or now["estimate"] == 0
        may_be_zero = parameter.min <= 0 <= parameter.max and not parameter.prior
        idle_now = in_dynamics and may_be_zero and faded and was.get(name, 0) > 2
        if idle_now and (leaner := _if_as_good(fit, _at_zero(fit.model, name))):
            fit = leaner
            how = "was set to zero" if name in fit.model.equations.names else "its term was taken out"
            notes.append(f"{name} only covered for the fault: it is no longer needed, and {how}.")
    return fit, notes


def _at_zero(model: Model, name: str) -> dict[str, Any]:
    """The model's keys with this parameter at zero, and without the summands that vanish with it."""
    keys = model.fix({name: 0.0}).to_dict()
    for section in ("drift", "define", "observe"):
        for target, expression in getattr(model.equations, section).items():
            if name in expression.names:
                keys[section][target] = without_multiples(expression, name)
    leaner = without(rebuilt(model, keys), [name])
    with contextlib.suppress(GreyboxError):  # it is still used somewhere
        return rebuilt(model, leaner).to_dict()
    return keys


def _if_as_good(fit: Fitted, keys: dict[str, Any]) -> Fitted | None:
    try:
        leaner = refit(fit, tidied(fit.model, keys), precision=FINE)
    except GreyboxError:
        return None
    dropped = fit.n_parameters - leaner.n_parameters
    return (
        leaner
        if leaner.converged and 2 * (fit.loglik - leaner.loglik) < dropped * min(math.log(fit.n_obs), 6)
        else None
    )
