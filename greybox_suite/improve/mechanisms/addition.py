"""An Addition: one mechanism at one place of a model, as the edits that put it there."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from greybox_suite.describe.model import sections
from greybox_suite.describe.model.arithmetic import NUMPY
from greybox_suite.describe.model.edits import add_to_drift, rebuilt, require
from greybox_suite.describe.model.expression import parse
from greybox_suite.describe.model.extensions import keep_initial
from greybox_suite.describe.model.model import Model
from greybox_suite.describe.model.reactions import equation_text, sides
from greybox_suite.describe.model.summands import as_factor, summands
from greybox_suite.errors import ModelError
from greybox_suite.estimate.estimation.fitted import Fitted
from greybox_suite.improve.discovery.repairs import Repair

Share = tuple[str, int, str]  # a state, the sign with which a flow changes it, and its coefficient


@dataclass(frozen=True)
class NewFlow:
    """It changes each state of its `shares` at this `rate`. Among reactions it becomes one, with this `name`."""

    name: str
    shares: tuple[Share, ...]
    rate: str

    @property
    def equation(self) -> str:
        return equation_text(*([(state, c) for state, sign, c in self.shares if sign == side] for side in (-1, 1)))

    def summand(self, coefficient: str) -> str:
        return self.rate if coefficient == "1" else f"{as_factor(coefficient)}*{self.rate}"


@dataclass(frozen=True, eq=False)
class Addition(Repair):
    """`name` is the mechanism's, and `place` says where it is, in a few words.

    Attributes
    ----------
    says
        The sentence for the report. What stands in braces is an expression of the estimates.
    parameters
        The new ones, as a model file lists them.
    flows
        Those that are added.
    states
        For each new state, its initial value. Its drift is made of the `flows`.
    substitutions
        For a name, what the rates use in its place.
    diverted
        A state, one of its summands or reactions, and the new state that gets this instead.
    holds
        For an input, its new hold.
    lines
        Those of the prior costs that it pays besides a mechanism's.
    open_ended
        The rate constants whose upper bound stands for any faster rate.
    """

    name: str
    place: str
    says: str
    parameters: Mapping[str, Any] = field(default_factory=dict)
    flows: tuple[NewFlow, ...] = ()
    states: Mapping[str, str] = field(default_factory=dict)
    substitutions: Mapping[str, str] = field(default_factory=dict)
    diverted: tuple[str, str, str] | None = None
    holds: Mapping[str, str] = field(default_factory=dict)
    lines: tuple[str, ...] = ()
    open_ended: tuple[str, ...] = ()

    @property
    def kind(self) -> str:  # type: ignore[override]
        return "state" if self.states or self.holds else "term"

    @property
    def is_a_law(self) -> bool:
        """Whether it only changes how a rate is written, so that the result reports it as a law."""
        return not (self.flows or self.states or self.holds)

    @property
    def mechanism(self) -> str:
        return self.name

    @property
    def title(self) -> str:
        return f"{self.name} {self.place}"

    @property
    def prior_lines(self) -> tuple[str, ...]:
        return ("change", "mechanism", *self.lines)

    @property
    def added_states(self) -> tuple[str, ...]:
        return tuple(self.states)

    @property
    def added(self) -> dict[str, str]:
        """By state, the summands with their signs."""
        found: dict[str, str] = {}
        for flow in self.flows:
            for state, sign, coefficient in flow.shares:
                summand = f"{'-' if sign < 0 else '+'} {flow.summand(coefficient)}"
                found[state] = f"{found.get(state, '')} {summand}".strip()
        return found

    def stands(self, model: Model) -> bool:
        return {*self.parameters, *self.states} <= set(model.equations.names)

    def describe(self, fit: Fitted) -> str:
        values, entries = {**fit.model.equations.constants, **fit.estimates}, fit.model.equations.parameters

        def number(braces: re.Match[str]) -> str:
            expression = parse(braces[1], self.title)
            if not set(expression.names) <= set(values):  # a law has taken its place
                return braces[1]
            with np.errstate(all="ignore"):
                value = expression.evaluate({name: np.float64(values[name]) for name in expression.names}, NUMPY)
            is_beyond_sight = braces[1] in entries.keys() & self.open_ended and value == entries[braces[1]].max
            return f"{value:.3g}" + (" or more, which is too fast for the data to measure" if is_beyond_sight else "")

        return re.sub(r"\{([^{}]+)\}", number, self.says)

    def apply(self, model: Model) -> Model:
        keys = self.substituted(model)
        keys.setdefault("parameters", {}).update(self.parameters)
        self._add_states(model, keys)
        if self.diverted:
            self._divert(model, keys, *self.diverted)
        species = {*model.equations.expansion.balances, *self.states} if model.equations.reactions else set()
        for flow in self.flows:
            for state, _, _ in flow.shares:
                require(model, state, [*model.states, *self.states], "a state")
            if {state for state, _, _ in flow.shares} <= species - _volume_of(model) and not self._is_apart(flow):
                keys["reactions"][flow.name] = {"equation": flow.equation, "rate": flow.rate}
            else:
                for state, sign, coefficient in flow.shares:
                    add_to_drift(keys, state, flow.summand(coefficient), sign)
        for name, hold in self.holds.items():
            inputs = keys["inputs"] if isinstance(keys["inputs"], dict) else {key: key for key in keys["inputs"]}
            entry = inputs[name] if isinstance(inputs[name], dict) else {"column": inputs[name]}
            keys["inputs"] = inputs | {name: entry | {"hold": hold}}
        return rebuilt(model, keys)

    def _is_apart(self, flow: NewFlow) -> bool:
        """A new state that only says how far something has gone is no species, and no feed dilutes it."""
        return all(state in self.states for state, _, _ in flow.shares) and not self.diverted

    def substituted(self, model: Model) -> dict[str, Any]:
        """The model's keys with the `substitutions` made."""
        keys, equations = model.to_dict(), model.equations
        for name in self.substitutions:
            require(model, name, equations.names, "a name of the model")
        # A reaction's name stands for its rate, so there the rate itself is changed.
        of_reactions = {name: text for name, text in self.substitutions.items() if name in equations.reactions}
        others = {name: text for name, text in self.substitutions.items() if name not in of_reactions}
        # An output that is a rate follows it. One that reads a state or an input goes on reading that.
        of_rates = {name: text for name, text in others.items() if name not in equations.variables}
        for changes, where in ((others, sections.RATES), (of_rates, ["observe"])):
            if changes:
                keys = sections.rewritten(keys, partial(_substituted, changes), where)
        for name, text in of_reactions.items():
            rate = as_factor(str(keys["reactions"][name]["rate"]))
            keys["reactions"][name]["rate"] = parse(text, name).substitute({name: rate}, in_brackets=False)
        for name in others.keys() & set(equations.variables):  # the initial state goes on with the name itself
            keep_initial(model, keys, name, name)
        return keys

    def _add_states(self, model: Model, keys: dict[str, Any]) -> None:
        if self.states and not isinstance(keys.setdefault("diffusion", {}), dict):
            keys["diffusion"] = dict.fromkeys(model.states, keys["diffusion"])
        for state, initial in self.states.items():
            keys.setdefault("drift", {})[state] = 0
            keys.setdefault("initial", {})[state], keys["diffusion"][state] = initial, 0

    def _divert(self, model: Model, keys: dict[str, Any], state: str, source: str, new: str) -> None:
        if source in keys.get("reactions", {}):
            reactants, products = sides(keys["reactions"][source]["equation"], source)
            changed = [(new if species == state else species, coefficient) for species, coefficient in products]
            keys["reactions"][source]["equation"] = equation_text(reactants, changed)
            return
        for summand in summands(parse(keys["drift"].get(state, 0), state)):
            if (summand.depth, summand.sign, summand.text) == (0, 1, source):
                keys["drift"][state] = summand.replaced("", 1)
                add_to_drift(keys, new, source)
                return
        raise ModelError(f"{model.equations.source}, [drift] {state}: it no longer has the term {source}.")


def _substituted(changes: Mapping[str, str], text: str, place: str) -> str:
    return parse(text, place).substitute(changes)


def _volume_of(model: Model) -> set[str]:
    return set(model.equations.vessel.volume.names) if model.equations.vessel else set()
