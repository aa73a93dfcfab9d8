"""A missing state: a first-order lag on an input or a sensor, or a hidden store beside a state."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from .._parallel import each
from ..estimation.fitted import Fitted
from ..estimation.trajectory import Trajectory
from ..model.extensions import with_input_lag, with_sensor_lag, with_store
from ..model.model import Model
from .candidates import Candidate, attempt
from .relations import Relation


@dataclass(frozen=True)
class _Extension:
    """Forms of one added state. Each is tried only if the one before it showed some gain."""

    kind: str
    target: str
    forms: list[tuple[Model, str]]


def _extensions(fit: Fitted, path: Trajectory, interval: float, states: list[str]) -> Iterator[_Extension]:
    model, equations = fit.model, fit.model.equations
    in_drift = equations.reach(equations.drift.values())
    for name in model.inputs:
        if name in in_drift and path.varies(name) and f"lagged_{name}" not in model.states:
            yield _Extension(
                "input lag",
                name,
                [with_input_lag(model, name, interval, first) for first in (None, float(path[name][0]))],
            )
    for output, expression in equations.observe.items():
        if not (expression.bare_name or "").startswith("lagged_") and equations.reach([expression]) & set(model.states):
            yield _Extension("sensor lag", output, [with_sensor_lag(model, output, interval)])
    for state in states:
        if not state.startswith(("lagged_", "stored_")) and f"stored_{state}" not in model.states:
            diffusion = fit.estimates.get(f"sigma_{state}", 0.0)
            yield _Extension(
                "hidden store", state, [with_store(model, state, 5 * interval, float(path[state][0]), 0.3 * diffusion)]
            )


def _fitted(fit: Fitted, relations: Mapping[str, Relation], extension: _Extension) -> Candidate | None:
    found: list[Candidate] = []
    for model, state in extension.forms:
        if found and found[0].fitted.loglik < fit.loglik + 2:
            break
        new = {
            name: p.start or 0.0
            for name, p in model.equations.parameters.items()
            if name not in fit.model.equations.names
        }
        slower = {
            name: value * (5 if name.startswith("tau_") else 0.2)
            for name, value in new.items()
            if name.startswith(("tau_", "exchange_"))
        }
        if fitted := attempt(fit, model, [{}, slower]):
            renaming = {extension.target: state} if extension.kind == "input lag" else {}
            kept = {name: relation.renamed(renaming) for name, relation in relations.items()}
            found.append(Candidate(extension.kind, extension.target, state, (state,), fitted, kept))
    return min(found, key=lambda candidate: candidate.score, default=None)


def missing_states(
    fit: Fitted, path: Trajectory, relations: Mapping[str, Relation], deficient: list[str]
) -> list[Candidate]:
    """A candidate for each input, each output and each of the `deficient` states."""
    gaps = np.concatenate([np.diff(run.time) for run in fit.runs])
    if not fit.model.states or not (gaps > 0).any():
        return []
    extensions = _extensions(fit, path, float(np.median(gaps[gaps > 0])), deficient)
    return list(filter(None, each(partial(_fitted, fit, relations), extensions)))
