"""Edits of a model. Each returns a new Model."""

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


def _without(model: Model, names: Collection[str]) -> dict[str, Any]:
    keys = model.to_dict()
    for section in ("parameters", "constants", "define"):
        keys[section] = {name: entry for name, entry in keys.get(section, {}).items() if name not in names}
    return keys


def fix(model: Model, values: Mapping[str, float]) -> Model:
    for name in values:
        require(model, name, [*model._equations.parameters, *model._equations.constants], "a parameter")
    keys = _without(model, values)
    keys["constants"] |= values
    return rebuilt(model, keys)


def replace(model: Model, target: str, expression: str, parameters: Mapping[str, Any]) -> Model:
    require_target(model, target)
    keys = _without(model, [target])
    keys["define"][target] = expression
    keys["parameters"] = {**parameters, **keys["parameters"], **parameters}
    changed = rebuilt(model, keys)
    # What only the old expression used goes with it.
    old, new = model._equations, changed._equations
    return rebuilt(model, _without(changed, (old.used - new.used) - new.reach(_idle_definitions(model))))


def _idle_definitions(model: Model) -> list[Expression]:
    equations = model._equations
    return [value for name, value in equations.define.items() if name not in equations.used]


def with_diffusion(model: Model) -> Model:
    """The model with an estimated diffusion on every state."""
    automatic = [f"sigma_{state}" for state in model.states]
    keys = _without(model, automatic)
    keys.pop("diffusion", None)
    return rebuilt(model, keys)


def to_sde(model: ModelLike) -> Model:
    """Step 1 of the cycle: give every state of an ODE its own diffusion, to be estimated.

    A model that already has some diffusion is returned as it is: its zeros were chosen.
    """
    model = as_model(model)
    if not model.states:
        raise ModelError(f"{model._equations.source}: the model has no [drift], so it cannot have diffusion.")
    deterministic = all(is_zero(model, value) for value in model._equations.diffusion.values())
    return with_diffusion(model) if deterministic else model


def track(model: Model, target: str) -> tuple[Model, str]:
    """The model with `target` free to wander, and the name of the state that carries it.

    A plain number becomes a state without drift. A function of states or inputs becomes that function
    plus such a state. Its rate of change is then the chain rule of Kristensen's eq. 6, and it follows
    the jumps of a held input, where eq. 6 would need an impulse.
    """
    require_target(model, target)
    equations = model._equations
    keys = _without(model, [target])
    in_initial = target in equations.reach(equations.initial_expressions())
    taken = {*equations.names, *equations.outputs}
    if target in equations.define or in_initial:
        state = fresh_name(f"{target}_shift", taken)
        first: dict[str, Any] = {"start": 0.0}
        base = fresh_name(f"{target}_base", taken)
        keys = _renamed(model, target, base)
        keys.setdefault("define", {})[target] = f"{base} + {state}"
        if target not in equations.define:
            first = {}  # the parameter itself is the starting level
    else:
        state = target
        entry = model.to_dict().get("parameters", {}).get(target, equations.constants.get(target, 0.0))
        first = entry if isinstance(entry, dict) else {"start": entry}
    start, sigma = (fresh_name(name, taken) for name in (f"{state}_0", f"sigma_{state}"))
    keys["drift"][state] = 0
    keys.setdefault("initial", {})[state] = start if first else 0
    if first:
        keys.setdefault("parameters", {})[start] = first | {"per_run": True}
    if not isinstance(keys.setdefault("diffusion", {}), dict):
        keys["diffusion"] = dict.fromkeys(model.states, keys["diffusion"])
        common = equations.diffusion[model.states[0]].bare_name
        if common in equations.parameters:
            keys["parameters"].setdefault(common, {"start": 1.0, "min": 0.0})
    if sigma != f"sigma_{state}":
        keys["diffusion"][state] = sigma
        keys["parameters"][sigma] = {"start": 1.0, "min": 0.0}
    return rebuilt(model, keys), state


def _renamed(model: Model, target: str, base: str) -> dict[str, Any]:
    """The keys with `target`'s entry moved to `base`, which the initial state goes on using."""
    keys, equations = model.to_dict(), model._equations
    if target in equations.parameters:
        keys.setdefault("parameters", {}).setdefault(target, equations.parameters[target].start)
    for section in ("parameters", "constants", "define"):
        if target in keys.get(section, {}):
            keys[section][base] = keys[section].pop(target)
    inlined = {target: base}
    for name, value in equations.define.items():
        if name != target and set(value.names) & set(inlined):
            inlined[name] = value.substitute(inlined)
    for state in keys.get("initial", {}):
        entry = equations.initial[state]
        keys["initial"][state] = {"mean": entry.mean.substitute(inlined), "sd": entry.sd and entry.sd.substitute(inlined)}
    return keys
