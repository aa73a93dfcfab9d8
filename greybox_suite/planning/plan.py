"""A plan: what the next run may be."""

import math
import os
import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

from ..errors import GreyboxError
from ..model import entries
from ..model.equations import Equations

PlanLike: TypeAlias = str | os.PathLike[str] | Mapping[str, Any]

_KEYS = ("duration", "samples", "every", "gap", "inputs", "initial", "limits", "events", "parameters")
_MOST_CHOICES, _MOST_ROWS = 200, 10_000


class Range(NamedTuple):
    """An input takes a new value in each of so many equal `steps` of the run."""

    low: float
    high: float
    steps: int = 1


class Dose(NamedTuple):
    """The cell of an event's column, at these times; or at each sample, if there are none."""

    value: float
    at: tuple[float, ...]


@dataclass(frozen=True)
class Plan:
    """`samples` times are to be chosen, at least `gap` apart; or they are `every` so long."""

    place: str
    duration: float
    samples: int
    every: float
    gap: float
    inputs: dict[str, Range]
    initial: dict[str, Range]
    limits: dict[str, Range]
    events: dict[str, Dose]
    parameters: tuple[str, ...]


def _positive(keys: Mapping[str, Any], key: str, place: str, whole: bool = False) -> float:
    value = entries.number(keys[key], f"{place}, {key}") if key in keys else 0
    if key in keys and (value <= 0 or (whole and value % 1)):
        raise GreyboxError(f"{place}, {key}: must be {'a whole number ' * whole}above zero, and is {value:g}.")
    return value


def _range(entry: object, place: str, keys: Sequence[str], open_ended: bool = False) -> Range:
    if not (isinstance(entry, Mapping) or open_ended):
        return Range(value := entries.number(entry, place), value)
    given = entries.table(entry, place, keys)
    if (count := len({"min", "max"} & set(given))) < 2 and not (open_ended and count):
        raise GreyboxError(f"{place}: give {'min or max' if open_ended else 'min and max, or one number'}.")
    low, high = (
        entries.number(given[key], f"{place}, {key}") if key in given else default
        for key, default in (("min", -math.inf), ("max", math.inf))
    )
    if low > high:
        raise GreyboxError(f"{place}: min {low:g} is above max {high:g}.")
    return Range(low, high, int(_positive(given, "steps", place, whole=True)) or 1)


def _dose(entry: object, place: str, duration: float) -> Dose:
    given = entries.table(entry, place, ("value", "at")) if isinstance(entry, Mapping) else {"value": entry}
    listed = given.get("at", [])
    times = tuple(entries.number(own, f"{place}, at") for own in (listed if isinstance(listed, list) else [listed]))
    if not all(0 <= time < duration for time in times):
        raise GreyboxError(f"{place}, at: each time must be from 0 to below the duration, {duration:g}.")
    return Dose(entries.number(given.get("value"), f"{place}, value"), times)


def _read(plan: PlanLike) -> tuple[Any, str]:
    if not isinstance(plan, str | os.PathLike):
        return entries.plain(plan), "plan"
    try:
        return tomllib.loads(Path(plan).read_text("utf-8-sig")), Path(plan).name
    except OSError as error:
        raise GreyboxError(f"{plan}: cannot read the plan: {error.strerror}.") from None
    except (ValueError, RecursionError) as error:
        raise GreyboxError(f"{Path(plan).name}: not valid TOML: {error}.") from None


def read_plan(plan: PlanLike, models: Sequence[Equations]) -> Plan:
    """Of a model and its rivals. A state must be in all of them, and an input or event in one."""
    given, place = _read(plan)
    keys, first = entries.table(given, place, _KEYS), models[0]
    duration, every, gap = (_positive(keys, key, place) for key in ("duration", "every", "gap"))
    samples = int(_positive(keys, "samples", place, whole=True))
    if not first.states:
        entries.table(keys, f"{place} (the model has no [drift])", ("samples", "inputs", "parameters"))
    elif not duration:
        raise GreyboxError(f"{place}: give the run's duration, as in duration = 24.")
    if bool(samples) == bool(every):
        raise GreyboxError(f"{place}: give either samples, the number of times to choose, or every, their interval.")
    if every and not duration / _MOST_ROWS <= every <= duration:
        raise GreyboxError(f"{place}, every: it must give from 1 to {_MOST_ROWS:,} samples within the duration.")
    if gap * (samples - 1) > duration or (gap and every):
        raise GreyboxError(f"{place}, gap: it goes with samples, which must fit within the duration.")

    def section(key: str, names: Sequence[str]) -> list[tuple[str, Any, str]]:
        listed = entries.table(keys.get(key, {}), f"{place}, {key}", names or None)
        if listed and not names:
            raise GreyboxError(f"{place}, {key} {next(iter(listed))}: the model has nothing of that kind.")
        return [(name, entry, f"{place}, {key} {name}") for name, entry in listed.items()]

    states = [state for state in first.states if all(state in own.states for own in models)]
    inputs = list(dict.fromkeys(name for own in models for name in own.inputs))
    events = list(dict.fromkeys(name for own in models for name, event in own.events.items() if event.column))
    wanted = entries.names(keys["parameters"], f"{place}, parameters") if "parameters" in keys else ()
    found = Plan(
        *(place, duration, samples, every, gap),
        {name: _range(entry, at, ("min", "max", "steps")) for name, entry, at in section("inputs", inputs)},
        {name: _range(entry, at, ("min", "max")) for name, entry, at in section("initial", states)},
        {name: _range(entry, at, ("min", "max"), True) for name, entry, at in section("limits", states)},
        {name: _dose(entry, at, duration) for name, entry, at in section("events", events)},
        wanted,
    )
    steps = [own.steps if first.states else samples for own in found.inputs.values()]
    if (count := samples * bool(first.states) + sum(steps) + len(found.initial)) > _MOST_CHOICES:
        raise GreyboxError(f"{place}: that is {count:,} things to choose; the limit is {_MOST_CHOICES}. Use every.")
    return found
