"""A missing state, tried as a first-order lag on an input or on a sensor."""

from collections.abc import Iterator, Mapping

import numpy as np

from ..errors import GreyboxError
from ..estimation.result import Fit
from ..estimation.trajectory import Trajectory
from ..model.extensions import with_input_lag, with_sensor_lag
from ..model.model import Model
from .candidates import Candidate, attempt
from .relations import Relation


def _variants(fit: Fit, path: Trajectory, interval: float) -> Iterator[tuple[str, str, Model, str]]:
    model, equations = fit.model, fit.model._equations
    in_drift = equations.reach(equations.drift.values())
    for name in model.inputs:
        if name in in_drift and path.varies(name) and not any(s.startswith(f"lagged_{name}") for s in model.states):
            for first in (None, float(path[name][0])):
                yield "input lag", name, *with_input_lag(model, name, interval, first)
    for output, expression in equations.observe.items():
        if not (expression.bare_name or "").startswith("lagged_"):
            yield "sensor lag", output, *with_sensor_lag(model, output, interval)


def lag_candidates(fit: Fit, path: Trajectory, relations: Mapping[str, Relation]) -> list[Candidate]:
    """A candidate for each input and output. Of the two ways to start an input's lag, the better is kept."""
    gaps = np.concatenate([np.diff(run.time) for run in fit._runs])
    if not fit.model.states or not (gaps > 0).any():
        return []
    interval, best = float(np.median(gaps[gaps > 0])), dict[tuple[str, str], Candidate]()
    try:
        variants = list(_variants(fit, path, interval))
    except GreyboxError:  # an output that is no function of the initial state alone
        return []
    for kind, target, model, state in variants:
        earlier = best.get((kind, target))
        if earlier and earlier.fit.loglik < fit.loglik + 2:
            continue
        (tau,) = (name for name in model._equations.drift[state].names if name in model._equations.parameters and name not in fit.model._equations.names)
        if fitted := attempt(fit, model, [{}, {tau: 5 * interval}]):
            kept = {} if kind == "input lag" and any(target in r.text for r in relations.values()) else relations
            candidate = Candidate(kind, target, state, (state,), fitted, kept)
            if earlier is None or candidate.score < earlier.score:
                best[kind, target] = candidate
    return list(best.values())
