"""What follows from a model's equations: what depends on what, where they switch, and their values."""

import math
from collections.abc import Collection, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from greybox_suite._cached import cached_property

from . import sections
from .arithmetic import NUMPY, Functions
from .curve import Curve
from .derived import Derived
from .events import Event
from .expression import Expression, parse
from .resolution import Resolution
from .switches import Switch, switches_in
from .unknowns import Block

_NO_PART_OF_THE_EQUATIONS = {
    "format",
    "name",
    "time",
    "time_unit",
    "start_time",
    "fitted_until",
    "run",
    "files",
    "supported",
    "keep",
    "positive",
    "contents",
    "parameters",
}


class Equations(Resolution):
    """What the rest of the package reads from a Model. It is not changed after construction."""

    def rebuilt(self, keys: Mapping[str, Any]) -> "Equations":
        """Those of an edit of these keys. Their errors still name the same file."""
        return Equations(self.expansion.folded(keys), self.source)

    def entry(self, name: str) -> tuple[str, Any]:
        """The section and the entry of a parameter, a constant or a definition. A reaction's rate is a definition."""
        section = self.names[name].strip("[]")
        return section, self.define[name].text if section == "define" else self.to_dict()[section][name]

    @cached_property
    def structure(self) -> str:
        """The same for two models only if they differ in nothing but their data's layout and their starts."""
        keys = {
            key: value for key, value in self._written.items() if key not in _NO_PART_OF_THE_EQUATIONS and value != {}
        }
        parameters = [(name, entry.may_be_squared) for name, entry in self.parameters.items()]
        return repr([sorted(keys.items(), key=lambda item: item[0]), parameters, self.initial, self.unused])

    @property
    def fingerprint(self) -> object:
        """The same for two models only if they are written alike, with their starts."""
        return repr(self.to_dict())

    @property
    def blocks(self) -> list[Block]:
        """Those of the algebraic unknowns."""
        return [item for item in self.order if isinstance(item, Block)]

    @property
    def definitions(self) -> tuple[str, ...]:
        """The names that the user defined, by a formula or as a reaction's rate."""
        return tuple(name for name in self.define if name not in self.delays)

    @cached_property
    def changing_definitions(self) -> tuple[str, ...]:
        """The definitions and algebraic unknowns that follow the states, the inputs or the time."""
        names = (*self.definitions, *self.unknowns)
        return tuple(name for name in names if not self.is_of_parameters(self.formulas[name]))

    @cached_property
    def reported(self) -> dict[str, Derived]:
        """All derived quantities: the definitions that depend on parameters alone, and the entries of [derived]."""
        found = {}
        for name in (*self.definitions, *self.unknowns):
            has_parameters = self.reach([self.formulas[name]]) & self.parameters.keys()
            if has_parameters and name not in self.changing_definitions:
                found[name] = Derived("value", Expression.of_name(name))
        return found | self.derived

    @cached_property
    def read_at_rows(self) -> set[str]:
        """The names that the outputs and their noise use directly, and not through the states' history."""
        return self.reach([*self.observe.values(), *self.noise.values(), *self.shapes])

    def held_keys(self) -> dict[str, Any]:
        """The keys of the user's states alone, as plain equations under inputs that have long been steady."""
        inputs = {name: delay.input for name, delay in self.delays.items()}
        keys = {
            key: entry for key, entry in self.expansion.keys.items() if key in ("drift", "define", "solve", "events")
        }
        keys = sections.rewritten(keys, lambda text, place: parse(text, place).substitute(inputs))
        return keys | {
            key: entry for key, entry in self.to_dict().items() if key in ("constants", "curves", "functions")
        }

    @cached_property
    def identities(self) -> set[str]:
        """The definitions that are only names, such as `D = F/V`: no parameter, no function, each variable once."""
        found = set()
        for name in (name for name in self.definitions if name not in self.reactions):
            reached = self.reach([self.define[name]])
            steps = [step for part in (name, *(reached & set(self.define))) for step in self.define[part].operations]
            variables = [step.value for step in steps if step.value in (*self.states, *self.inputs)]
            has_function = any(step.kind == "apply" and step.value not in ("+", "-", "*", "/", "~") for step in steps)
            if (
                variables
                and len(set(variables)) == len(variables)
                and not (has_function or reached & set(self.parameters))
            ):
                found.add(name)
        return found

    def reading(self, output: str) -> Expression:
        """What an output measures, at once or as a total or a mean."""
        return self.totals[output].integrand if output in self.totals else self.observe[output]

    @property
    def written_events(self) -> dict[int, Event]:
        """The user's events, by their numbers among all."""
        return {number: event for number, event in enumerate(self.events.values(), 1) if not event.is_hidden}

    @property
    def coefficients(self) -> set[str]:
        """The parameters that belong to curves."""
        return {name for curve in self.curves.values() for name in curve.coefficients}

    def calling(self, function: str) -> list[Expression]:
        return [
            expression for _, expression in self._placed() if any(call.value == function for call in expression.calls)
        ]

    def initial_expressions(self) -> list[Expression]:
        return [part for entry in self.initial.values() for part in (entry.mean, entry.sd) if part]

    def initial_only(self) -> set[str]:
        """The parameters that set the initial state and nothing else."""
        rest = [
            *self.drift.values(),
            *self.observe.values(),
            *self.diffusion.values(),
            *self.noise.values(),
            *self.shapes,
        ]
        return set(self.parameters) - self.reach([*rest, *self.event_expressions()])

    @property
    def event_columns(self) -> dict[int, str]:
        """By the event's number, which counts from 1."""
        return {number: event.column for number, event in enumerate(self.events.values(), 1) if event.column}

    @cached_property
    def dose_events(self) -> tuple[int, ...]:
        """The numbers of the events whose column is AMT, for which the data is read as dose records."""
        return tuple(number for number, event in enumerate(self.events.values(), 1) if event.is_dose)

    @property
    def driving_columns(self) -> list[str]:
        """Those of the inputs and of the events."""
        return [*(entry.column for entry in self.inputs.values()), *self.event_columns.values()]

    @cached_property
    def switches(self) -> list[Switch]:
        """All that the model uses."""
        unused = {value for name, value in self.define.items() if name not in self.used}
        used = {value for _, value in self._placed(with_definitions=False)}
        placed = (
            (place, expression)
            for place, expression in self._placed()
            if expression in used or expression not in unused
        )
        return [switch for place, expression in placed for switch in switches_in(expression, place)]

    @cached_property
    def has_kinks(self) -> bool:
        """Whether a switch follows the states or the parameters, so that the likelihood may have creases."""
        moving = {*self.written_states, *self.parameters}
        on_states = any(event.when for event in self.events.values())
        return on_states or any(self.reach([switch.gap]) & moving for switch in self.switches)

    @cached_property
    def drift_switches(self) -> list[Switch]:
        """Those that act between rows."""
        moving = {*self.drift.values(), *self.diffusion.values()}
        moving |= {event.when.gap for event in self.events.values() if event.when}
        moving |= {self.formulas[name] for name in self.reach(moving) if name in self.formulas}
        return [
            switch
            for place, expression in self._placed()
            if expression in moving
            for switch in switches_in(expression, place)
        ]

    @cached_property
    def time_switches(self) -> list[Switch]:
        """Those of them whose times do not depend on the states, and so can be found beforehand."""
        return list(
            {switch.gap.operations: switch for switch in self.drift_switches if self._is_in_time(switch.gap)}.values()
        )

    def _is_in_time(self, expression: Expression) -> bool:
        names = self.reach([expression])
        moving = {*self.inputs} if self.has_linear_hold else set()
        return bool(names & moving or ("t" in names and self.uses_time)) and not names & set(self.states)

    def bends_in_time(self, expression: Expression) -> bool:
        """Whether it holds a switch in time, or a function that may."""
        return bool(expression.calls) or any(self._is_in_time(switch.gap) for switch in switches_in(expression, ""))

    @cached_property
    def timing(self) -> set[str]:
        """The names that say when something happens: an event's time, a dead time, or a condition on `t`."""
        times = [at for event in self.events.values() for at in event.at]
        times += [delay.lag for delay in self.delays.values()]
        return self.reach([*times, *(switch.gap for switch in self.time_switches if "t" in self.reach([switch.gap]))])

    @cached_property
    def noise_states(self) -> tuple[str, ...]:
        """The states that are noise with a memory, and no physics: each stays around zero, and feels nothing else."""
        found = []
        for state in self.written_states:
            entry = self.initial[state]
            names = {*self.drift[state].names} - {state}
            numbers = [op.value for op in entry.mean.operations]
            if entry.sd and numbers == [0] and names <= {*self.parameters, *self.constants}:
                with np.errstate(all="ignore"):
                    at_rest = dict.fromkeys(names, np.float64(1)) | {state: np.float64(0)}
                    if not self.drift[state].calls and self.drift[state].evaluate(at_rest, NUMPY) == 0:
                        found.append(state)
        return tuple(found)

    def read_by(self, state: str) -> str | None:
        """The first output that is this state, but for errors around zero: an offset by run, or noise with a memory."""
        offsets = {name for name, entry in self.parameters.items() if entry.varies and entry.fixed and not entry.start}
        for output, expression in self.observe.items():
            symbols = [step.value for step in expression.operations if step.value != "+"]
            if [symbol for symbol in symbols if symbol not in (*offsets, *self.noise_states)] == [state]:
                return self.measured_by(state) or output
        return self.measured_by(state)

    @property
    def physical_states(self) -> tuple[str, ...]:
        return tuple(state for state in self.written_states if state not in self.noise_states)

    @cached_property
    def physical_inputs(self) -> tuple[str, ...]:
        """Without those that only give a measurement's noise. That follows the value, and causes nothing."""
        others = [*self.drift.values(), *self.observe.values(), *self.diffusion.values(), *self.initial_expressions()]
        of_noise = self.reach([*self.noise.values(), *self.shapes]) - self.reach([*others, *self.event_expressions()])
        return tuple(name for name in self.inputs if name not in of_noise)

    @property
    def variables(self) -> tuple[str, ...]:
        """What a law may depend on."""
        return (*self.physical_states, *self.physical_inputs, *self.delays)

    def scope(
        self, values: Mapping[str, Any], time: Any, functions: Functions, needed: Collection[str] | None = None
    ) -> "Scope":
        """Evaluates expressions, given values for the states, inputs and parameters, or just for those `needed`."""
        return Scope(self, values, time, functions, self.formulas if needed is None else needed)


def _remainder(floor: Any, x: Any, y: Any) -> Any:
    return x - y * floor(x / y)


class Scope(dict[str, Any]):
    """The value of every name at one point. Calling it evaluates an expression there."""

    def __init__(
        self, equations: Equations, values: Mapping[str, Any], time: Any, functions: Functions, needed: Collection[str]
    ) -> None:
        numbers = {"pi": math.pi, **equations.constants}
        super().__init__({"t": time} | {name: functions["#"](value) for name, value in numbers.items()})
        self.update(dict.fromkeys(equations.unused, functions["#"](math.nan)) | dict(values))
        self.functions: Functions = functions | {"mod": partial(_remainder, functions["floor"])}
        self.functions |= {name: functions["@"](function) for name, function in equations.functions.items()}
        for name, curve in equations.curves.items():
            self.functions[name] = partial(self._curve, curve)
        for item in equations.order:
            if isinstance(item, Block):
                if any(name in needed for name in item.unknowns):
                    self._solve(item, equations)
            elif item in needed:
                self[item] = self(equations.define[item])

    def _solve(self, block: Block, equations: Equations) -> None:
        def take(values: Sequence[Any]) -> None:
            self.update(zip(block.unknowns, values, strict=True))
            for name in block.definitions:
                self[name] = self(equations.define[name])

        def residuals(values: Sequence[Any]) -> list[Any]:
            take(values)
            return [self(entry.zero) for entry in block.unknowns.values()]

        guesses = [self.functions["#"](entry.start) for entry in block.unknowns.values()]
        if block.memories and block.memories[0] in self:
            guesses = [self[memory] for memory in block.memories]
        take(self.functions["="](block, residuals, guesses))

    def _curve(self, curve: Curve, x: Any) -> Any:
        coefficients = [self[coefficient] for coefficient in curve.coefficients]
        if "curve" in self.functions:  # a spline is smooth at its knots, which must not be taken for switches
            return self.functions["curve"](curve, x, coefficients)
        return curve.value(x, coefficients, self.functions["max"])

    def __call__(self, expression: Expression) -> Any:
        return expression.evaluate(self, self.functions)
