"""A reaction network in our expressions, and from it the keys of a model."""

from dataclasses import dataclass, field
from graphlib import CycleError, TopologicalSorter
from typing import Any

from ..errors import ModelError
from ..model.edits import fresh_name
from ..model.expression import parse


@dataclass
class Network:
    """Each name has a `rule`, or a first `value`; one with a `drift` as well is a state. `rates` are the reactions'.

    `ours` has our name for each of the file's identifiers.
    """

    place: str
    name: str
    ours: dict[str, str] = field(default_factory=dict)
    values: dict[str, str | None] = field(default_factory=dict)
    rules: dict[str, str] = field(default_factory=dict)
    rates: dict[str, str] = field(default_factory=dict)
    drift: dict[str, str] = field(default_factory=dict)
    events: dict[str, dict[str, Any]] = field(default_factory=dict)
    inclusive: set[str] = field(default_factory=set)  # the events that come before a measurement of the same time
    species: list[str] = field(default_factory=list)
    parameters: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    taken: set[str] = field(default_factory=lambda: {"t", "pi"})

    def new_name(self, wanted: str) -> str:
        self.taken.add(name := fresh_name(wanted, self.taken))
        return name

    def moving(self) -> set[str]:
        """The names that change within a run."""
        formulas = self.rules | self.rates
        needs = {name: parse(text, f"{self.place}, {name}").names for name, text in formulas.items()}
        found = {"t", *self.drift}
        try:
            for name in TopologicalSorter(needs).static_order():
                found |= {name} if found.intersection(needs.get(name, ())) else set()
        except CycleError as error:
            raise ModelError(f"{self.place}: the rules go round in a circle, {' -> '.join(error.args[1])}.") from None
        return found

    def keys(self) -> dict[str, Any]:
        """All that has a plain number as its value is a constant."""
        if not self.drift:
            raise ModelError(f"{self.place}: nothing changes in this model: it has no reactions and no rate rules.")
        if missing := [name for name, value in self.values.items() if value is None]:
            raise ModelError(f"{self.place}: there is no value for {', '.join(missing)}.")
        moving, formulas = self.moving(), self.rules | self.rates
        firsts, helpers = {"t": "0"}, dict[str, str]()

        def at_start(text: str, path: tuple[str, ...] = ()) -> str:
            expression = parse(text, self.place)
            for name in (name for name in expression.names if name in moving and name not in firsts):
                if name in path or len(path) > 200:
                    raise ModelError(f"{self.place}: the initial value of {name} depends on itself.")
                own = at_start(formulas.get(name) or str(self.values[name]), (*path, name))
                firsts[name] = own if len(parse(own, self.place).operations) == 1 else self.new_name(f"{name}_at_start")
                helpers.update({firsts[name]: own} if firsts[name] != own else {})
            return expression.substitute(firsts)

        values = {name: as_number(at_start(str(text))) for name, text in self.values.items()}
        fixed = {name: value for name, value in values.items() if name not in self.drift}
        return {
            "name": self.name,
            "start_time": 0,
            "diffusion": 0,
            "drift": dict(self.drift),
            "define": self.rates | self.rules | helpers | {n: v for n, v in fixed.items() if isinstance(v, str)},
            "constants": {name: value for name, value in fixed.items() if not isinstance(value, str)},
            "events": self.events,
            "initial": {state: values[state] for state in self.drift},
        }


def as_number(text: str) -> float | str:
    """The text itself if it is no number. "inf" and "nan" are names."""
    try:
        return text if text.lstrip("+-").isidentifier() else float(text)
    except ValueError:
        return text
