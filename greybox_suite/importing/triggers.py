"""SBML's events: those at a time, and those that empty a state for good when it falls below a level."""

from collections.abc import Callable, Iterable
from itertools import permutations
from typing import Any

import numpy as np

from ..errors import ModelError
from ..model.arithmetic import NUMPY
from ..model.expression import parse
from .formulas import COMPARISONS, SUM, Text, Writer, children
from .network import Network, as_number


def add_events(network: Network, events: Iterable[Any], writer: Callable[[str], Writer]) -> None:
    listed = [(event.getId() or f"number {position}", event) for position, event in enumerate(events, 1)]
    changes = []
    for label, event in listed:
        write, changes_of_one = writer(f"the event {label}"), {}
        for own in event.getListOfEventAssignments():
            changes_of_one[name := write.name_of(own.getVariable()).text] = write(own.getMath()).text
            if name in network.rules:
                write.refuse(f"a change of {name}, which has a rule,")
            network.drift.setdefault(name, "0")
        changes.append(changes_of_one)
    for (label, event), own in zip(listed, changes, strict=True):
        if own:
            _add(network, event, own, writer(f"the event {label}"))
    for (first, a), (second, b) in permutations(network.events.items(), 2):
        read = {name for text in b["set"].values() for name in parse(text, second).names}
        if a["at"] == b["at"] and read & set(a["set"]):
            raise ModelError(
                f"{network.place}: the events {first} and {second}, of one time and state, cannot be imported."
            )


def _add(network: Network, event: Any, changes: dict[str, str], write: Writer) -> None:
    trigger, moving = event.getTrigger(), network.moving()

    def is_fixed(text: str) -> bool:
        return not moving.intersection(parse(text, write.place).names)

    if event.isSetPriority():
        write.refuse("a priority")
    node = trigger.getMath() if trigger else None
    symbol = COMPARISONS.get(node.getType(), "") if node and node.getNumChildren() == 2 else ""
    if symbol[:1] not in ("<", ">"):
        write.refuse("a trigger other than time > value")
    smaller, larger = (write(part) for part in children(node)[:: 1 if symbol[0] == "<" else -1])
    delay = write(event.getDelay().getMath()) if event.isSetDelay() else None
    if not delay and changes == {smaller.text: "0"} and is_fixed(larger.text):
        return _empty_for_good(network, smaller.text, larger.text, write)
    if larger.text != "t" or not is_fixed(smaller.text):
        write.refuse("a trigger that depends on a state, or is other than time > value,")
    if delay and not is_fixed(delay.text):
        write.refuse("a delay that changes with time")
    if delay and event.getUseValuesFromTriggerTime() and not all(map(is_fixed, changes.values())):
        write.refuse("a delay after which earlier values are used")
    name, time = network.new_name(event.getId() or "event"), as_number(smaller.text)
    if not isinstance(time, str) and (time < 0 or (time == 0 and "=" in symbol)):
        if trigger.getInitialValue():
            network.notes.append(f"The event {name} never happens: its trigger is true from the start.")
            return None
        smaller = Text("0")
    at = f"{smaller.text} + {delay.within(SUM)}" if delay else smaller.text
    network.events[name] = {"at": [as_number(at)], "set": changes}
    network.inclusive |= {name} if "=" in symbol or delay else set()
    return None


def _empty_for_good(network: Network, state: str, level: str, write: Writer) -> None:
    """If the state then stays empty, the event is the same as counting it as zero below the level."""
    formulas = network.rules | network.rates
    rng, values = np.random.default_rng(0), dict[str, Any]({state: np.zeros(20)})

    def value(text: str) -> Any:
        expression = parse(text, write.place)
        for name in (name for name in expression.names if name not in values):
            values[name] = value(formulas[name]) if name in formulas else rng.lognormal(0, 2, 20)
        return expression.evaluate(values, NUMPY)

    with np.errstate(all="ignore"):
        if np.any(value(network.drift[state])) or any(state in own["set"] for own in network.events.values()):
            write.refuse(f"a trigger that depends on the state {state}, which does not then stay at zero,")
    whole = network.new_name(f"{state}_before_cut")
    network.drift = {whole if name == state else name: text for name, text in network.drift.items()}
    network.values[whole], network.rules[state] = network.values.pop(state), f"where({whole} < {level}, 0, {whole})"
    network.notes.append(f"The event that empties {state} below {level} is written as the definition of {state}.")
