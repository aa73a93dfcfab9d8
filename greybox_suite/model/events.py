"""Events: jumps of the states, on the rows of a column or at given times."""

import re
from dataclasses import dataclass

from ..errors import ModelError
from . import entries
from .expression import Expression, parse


@dataclass(frozen=True)
class Event:
    """`set` holds states with their new values. With a `column`, the event's name stands there for the cell."""

    name: str
    set: tuple[tuple[str, Expression], ...]
    column: str | None
    at: tuple[Expression, ...]

    @property
    def is_dose(self) -> bool:
        """Whether its column is the AMT of dose records, in any letter case and with any unit."""
        return bool(re.fullmatch(r"amt\s*(?:[(\[].*[)\]])?", (self.column or "").strip(), re.IGNORECASE))

    @property
    def when(self) -> str:
        return f"at each {self.name}" if self.column else f"{self.name} at t = {', '.join(map(str, self.at))}"


def event(name: str, entry: object, place: str, states: tuple[str, ...]) -> Event:
    given = entries.table(entry, place, ("column", "at", "set"))
    if not given.get("set"):
        raise ModelError(f'{place}: say which states jump, as in set = {{ {states[0]} = "{states[0]} + 1" }}.')
    changes = entries.table(given["set"], f"{place} set")
    for state in changes:
        if state not in states:
            raise ModelError(f'{place} set: "{state}" is not a state. The states are: {", ".join(states)}.')
    new = tuple((state, parse(value, f"{place} set {state}")) for state, value in changes.items())
    if "at" not in given:
        return Event(name, new, entries.text(given.get("column", name), f"{place} column"), ())
    times = given["at"] if isinstance(given["at"], list) else [given["at"]]
    if "column" in given or not times:
        raise ModelError(f"{place}: give either a column or one or more times, as in at = [6, 12].")
    return Event(name, new, None, tuple(parse(time, f"{place} at") for time in times))
