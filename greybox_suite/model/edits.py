"""Edits of a model. Each returns a new Model."""

import math
from collections.abc import Collection, Mapping
from statistics import fmean
from typing import Any

from ..errors import ModelError, suggest
from .expression import Expression
from .model import Model, ModelLike, as_model


def rebuilt(model: Model, keys: Mapping[str, Any]) -> Model:
    """A model of these keys, whose errors still name the file that `model` came from."""
    return Model._build(keys, model._equations.source)


def fresh_name(wanted: str, taken: Collection[str]) -> str:
    name, count = wanted, 1
    while name in taken:
        count += 1
        name = f"{wanted}{count}"
    return name


def identifier(text: str) -> str:
    """A name made from any text."""
    name = "_".join("".join(letter if f"_{letter}".isidentifier() else " " for letter in text).split())
    return name if name.isidentifier() else f"_{name}"


def require(model: Model, name: str, among: Collection[str], kind: str) -> None:
    if name not in among:
        hint = suggest(name, among) or f" There are: {', '.join(among) or 'none'}."
        raise ModelError(f'{model._equations.source}: "{name}" is not {kind}.{hint}')


def require_target(model: Model, name: str) -> None:
    equations = model._equations
    among = [*equations.parameters, *equations.define, *equations.constants]
    require(model, name, among, "a parameter, a definition or a constant")


def is_zero(model: Model, expression: Expression) -> bool:
    if expression.bare_name:
        return model._equations.constants.get(expression.bare_name) == 0
    return [operation.value for operation in expression.operations] == [0]


def with_starts(model: Model, starts: Mapping[str, float]) -> Model:
    known = model._equations.parameters
    by_run: dict[str, dict[str, float]] = {}
    common = {}
    for key, value in starts.items():
        name, bracket, label = key.partition("[")
        if key not in known and bracket and name in known and known[name].per_run:
            by_run.setdefault(name, {})[label.removesuffix("]")] = value
        else:
            require(model, key, known, "a parameter")
            common[key] = value
    keys = model.to_dict()
    listed = keys.setdefault("parameters", {})
    for name in filter(lambda name: name in common or name in by_run, known):
        entry = listed[name] if isinstance(listed.get(name), dict) else {}
        entry.pop("runs", None)
        if runs := by_run.get(name):
            # Clipped, as the mean of values on a bound can round past it.
            mean = min(max(fmean(runs.values()), min(runs.values())), max(runs.values()))
            entry |= {"start": common.get(name, mean), "runs": runs}
        else:
            entry["start"] = common[name]
        listed[name] = entry if len(entry) > 1 else entry["start"]
    return rebuilt(model, keys)


def without(model: Model, names: Collection[str]) -> dict[str, Any]:
    """The model's keys, less the entries of these names."""
    keys = model.to_dict()
    for section in ("parameters", "constants", "define", "supported"):
        keys[section] = {name: entry for name, entry in keys.get(section, {}).items() if name not in names}
    return keys


def tidied(old: Model, keys: Mapping[str, Any]) -> Model:
    """A model of these keys, less what `old` used and they no longer do."""
    changed = rebuilt(old, keys)
    before, after = old._equations, changed._equations
    idle = after.reach(value for name, value in after.define.items() if name not in before.used | after.used)
    dropped = before.used - after.used - idle
    keys = without(changed, dropped)
    keys["curves"] = {
        name: entry
        for name, entry in keys.get("curves", {}).items()
        if not set(after.curves[name].coefficients) <= dropped
    }
    return rebuilt(old, keys)


def fix(model: Model, values: Mapping[str, float]) -> Model:
    for name in values:
        require(model, name, [*model._equations.parameters, *model._equations.constants], "a parameter")
    keys = without(model, values)
    keys["constants"] |= values
    return rebuilt(model, keys)


def replace(model: Model, target: str, expression: str, parameters: Mapping[str, Any]) -> Model:
    require_target(model, target)
    keys = without(model, [target])
    keys["define"][target] = expression
    keys["parameters"] |= parameters
    return tidied(model, keys)


def with_support(model: Model, supported: Mapping[str, Mapping[str, tuple[float, float]]]) -> Model:
    """The model with these entries under [supported], rounded to about a thousandth of each range."""
    keys = model.to_dict()
    for term, ranges in filter(lambda entry: entry[1], supported.items()):
        entry = keys.setdefault("supported", {})[term] = {}
        for name, (low, high) in ranges.items():
            digits = 3 - math.floor(math.log10(max(high - low, 1e-6 * abs(high)) or 1))
            entry[name] = [round(low, digits), round(high, digits)]
    return rebuilt(model, keys)


def with_diffusion(model: Model) -> Model:
    """The model with an estimated diffusion on every state."""
    automatic = [f"sigma_{state}" for state in model.states]
    keys = without(model, automatic)
    keys.pop("diffusion", None)
    return rebuilt(model, keys)


def is_ode(model: Model) -> bool:
    return all(is_zero(model, value) for value in model._equations.diffusion.values())


def to_ode(model: Model) -> Model:
    """The model without diffusion."""
    return tidied(model, model.to_dict() | {"diffusion": 0})


def with_diffusion_of(model: Model, other: Model) -> Model:
    """An ODE with the diffusion that `other` has, and an estimated one on each store that it lacks."""
    equations, theirs, keys = other._equations, other.to_dict(), model.to_dict()
    shared = {state: value for state, value in equations.diffusion.items() if state in model.states}
    for name in sorted(equations.reach(shared.values()) & set(equations.names) - set(model._equations.names)):
        section = equations.names[name].strip("[]")
        keys.setdefault(section, {})[name] = theirs.get(section, {}).get(name, {"min": 0.0})
    keys["diffusion"] = {state: value.text for state, value in shared.items()}
    keys["diffusion"] |= {
        state: 0 for state in model.states if state.startswith("lagged_") and state not in other.states
    }
    return rebuilt(model, keys)


def to_sde(model: ModelLike) -> Model:
    """Step 1 of the cycle: give every state of an ODE its own diffusion, to be estimated.

    A model that already has some diffusion is returned as it is: its zeros were chosen.
    """
    model = as_model(model)
    if not model.states:
        raise ModelError(f"{model._equations.source}: the model has no [drift], so it cannot have diffusion.")
    return with_diffusion(model) if is_ode(model) else model
