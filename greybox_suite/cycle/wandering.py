"""A term that drifts at random seems to follow any slow variable. A law must beat that explanation."""

import math

import numpy as np
from scipy import special

from ..diagnosis.diffusion import diffusion_parameters
from ..diagnosis.tracking import Tracking
from ..discovery.candidates import ALIKE, Candidate, attempt
from ..errors import GreyboxError
from ..estimation.trajectory import Trajectory
from ..model.extensions import with_tracked
from .worth import SHAPES

_CLOCKLIKE = 0.97  # a rank correlation with time


def beats_wandering(candidate: Candidate, tracked: Tracking | None, extra: int, places: int, alpha: float) -> bool:
    """Alone, or else with its target wandering too. It adds `extra` parameters, and is the best of so many `places`."""
    if tracked is None or not tracked.confirmed:
        return True
    fit = candidate.fitted
    if candidate.term and candidate.term.curve and set(one_way(candidate)) & {*fit.model.inputs, "t"}:
        return False  # a free curve in an input that passes by once is a free curve in time
    if candidate.term and "t" in candidate.term.arguments:
        # Every random path is some function of time, so a law in time pays for the whole search as well.
        price = extra * math.log(fit.n_obs) + 2 * math.log(SHAPES * places) + ALIKE
        return 2 * (fit.loglik - tracked.fitted.loglik) > price
    needed = tracked.fitted.loglik + max(special.chdtri(max(extra, 1), alpha), extra * math.log(fit.n_obs)) / 2
    if fit.loglik > needed:
        return True
    try:
        model, state = with_tracked(fit.model, candidate.target, tracked.diffusion)
    except GreyboxError:
        return True
    (sigma,) = diffusion_parameters(model.equations, state)
    levels = (name for name in tracked.fitted.spread_levels() if name in model.equations.parameters)
    starts = [{name: tracked.fitted.estimates[name] for name in levels}, {sigma: 0.1 * tracked.diffusion}]
    both = attempt(fit, model, starts)
    return bool(both and both.loglik > needed)


def one_way(candidate: Candidate) -> list[str]:
    """The new term's variables that are little more than a clock: they take each value at one time only."""
    if not (candidate.term and candidate.fitted.model.states):
        return []
    path, found = Trajectory.of(candidate.fitted), []
    elapsed = path.time - path.time[np.searchsorted(path.run, path.run)]
    for variable in candidate.term.arguments:
        ranks = [np.argsort(np.argsort(values, kind="stable")) for values in (elapsed, path[variable])]
        if abs(np.asarray(np.corrcoef(ranks))[0, 1]) > _CLOCKLIKE:
            found.append(variable)
    return found
