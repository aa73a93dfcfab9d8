"""A model's keys resolved into complete equations: defaults filled in, every name checked."""

import math
from collections.abc import Collection, Iterable, Iterator, Mapping
from functools import cached_property, partial
from graphlib import CycleError, TopologicalSorter
from typing import Any

import numpy as np

from .._display import FORMAT
from ..errors import ModelError, suggest
from . import entries
from .arithmetic import NUMPY, Functions
from .curve import Curve
from .effects import Effect, correlations, effects_among
from .entries import Initial, Parameter
from .events import Event, event
from .expression import FUNCTIONS, Expression, parse
from .file_options import file_options
from .measurements import Measurement, measurement
from .steady import steady
from .switches import Switch, switches_in

SETTINGS = ("format", "name", "time", "time_unit", "start_time", "run", "inputs", "hold", "correlated", "functions")
TABLES = (
    *("drift", "define", "observe", "parameters", "constants"),
    *("curves", "events", "steady", "initial", "diffusion", "noise", "supported", "files"),
)
SECONDS = {"s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
MAX_STATES, MAX_ENTRIES, MAX_TERMS = 200, 10_000, 500_000


class Equations:
    """What the rest of the package reads from a Model. It is not changed after construction."""

    def __init__(self, keys: Mapping[str, Any], source: str) -> None:
        self.source = source
        self._keys = entries.table(entries.plain(keys), source, SETTINGS + TABLES)
        self._require_few_entries()
        self._read_settings()
        self.drift = self._expressions("drift")
        self.states = tuple(self.drift)
        self.observe = self._expressions("observe")
        self.outputs = tuple(self.observe)
        self.constants = {name: entries.number(value, at) for name, value, at in self._entries("constants")}
        self.curves = {name: entries.curve(name, value, at) for name, value, at in self._entries("curves")}
        self.define = self._in_order(self._expressions("define"))
        self.events = self._read_events()
        self.steady = steady(self._keys.get("steady", False), f"{source}, [steady]", self.states, tuple(self.inputs))
        self.supported = {name: entries.ranges(value, at) for name, value, at in self._entries("supported")}
        if not self.observe:
            raise ModelError(f'{source}: [observe] is missing or empty. Name a data column, as in y = "X".')
        if not self.states and (smooth := [name for name, entry in self.inputs.items() if entry.smooth]):
            raise ModelError(f"{source}, inputs, {smooth[0]}: a model without [drift] has no time to smooth over.")
        if len(self.states) > MAX_STATES:
            raise ModelError(f"{source}, [drift]: {len(self.states)} states; the limit is {MAX_STATES}.")

        self._automatic = {name: Parameter(0.0) for c in self.curves.values() for name in c.coefficients}
        self.initial = self._read_initial()
        self.diffusion = self._read_diffusion()
        self.measurements = self._read_noise()
        self.noise = {output: own.sd for output, own in self.measurements.items()}
        self.shapes = [shape for own in self.measurements.values() for shape in own.shapes]
        self._require_few_terms()
        varying, pairs = self._read_effects()
        declared = self._read_parameters()
        self._check_names(declared)
        self.used = self.reach(expression for _, expression in self._placed(with_definitions=False))
        self.effects = [effect for effect in varying if effect.parameter in self.used]
        labels = {effect.label for effect in self.effects}
        self.correlations = {name: pair for name, pair in pairs.items() if set(pair) <= labels}
        self.used |= {*(effect.spread for effect in self.effects), *self.correlations}
        self.parameters = {name: value for name, value in declared.items() if name in self.used}
        self.unused = tuple(name for name in declared if name not in self.used)
        # The physical parameters move the mean path; the others set only how much noise there is.
        means = [*self.drift.values(), *self.observe.values(), *(entry.mean for entry in self.initial.values())]
        self.physical = self.reach([*means, *self.event_expressions(), *self.steady_expressions()]) & set(
            self.parameters
        )
        self.uses_time = "t" in self.used and "t" not in self.names

    def to_dict(self) -> dict[str, Any]:
        """A copy of the keys, in the order of a model file."""
        order = [key for key in SETTINGS + TABLES if key != "format" and self._keys.get(key, {}) != {}]
        return {key: entries.plain(self._keys[key]) for key in order}

    def rebuilt(self, keys: Mapping[str, Any]) -> "Equations":
        """Those of other keys, whose errors still name the same file."""
        return Equations(keys, self.source)

    @property
    def coefficients(self) -> set[str]:
        """The parameters that belong to curves."""
        return {name for curve in self.curves.values() for name in curve.coefficients}

    def reach(self, expressions: Iterable[Expression]) -> set[str]:
        """Every name that these expressions depend on, through definitions and curves."""
        found: set[str] = set()
        pending = list(expressions)
        while pending:
            new = set(self._needs(pending.pop())) - found
            found |= new
            pending += [self.define[name] for name in new if name in self.define]
        return found

    def calling(self, function: str) -> list[Expression]:
        return [own for _, own in self._placed() if any(call.value == function for call in own.calls)]

    def initial_expressions(self) -> list[Expression]:
        return [part for entry in self.initial.values() for part in (entry.mean, entry.sd) if part]

    def steady_expressions(self) -> list[Expression]:
        return [own for _, own in self.steady.placed] if self.steady else []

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

    def event_expressions(self) -> list[Expression]:
        return [part for own in self.events.values() for part in (*own.at, *dict(own.set).values())]

    @property
    def event_columns(self) -> dict[int, str]:
        """By the event's number, which counts from 1."""
        return {number: own.column for number, own in enumerate(self.events.values(), 1) if own.column}

    @property
    def driving_columns(self) -> list[str]:
        """Those of the inputs and of the events."""
        return [*(entry.column for entry in self.inputs.values()), *self.event_columns.values()]

    @cached_property
    def switches(self) -> list[Switch]:
        """All that the model uses."""
        unused = {value for name, value in self.define.items() if name not in self.used}
        used = {value for _, value in self._placed(with_definitions=False)}
        placed = ((place, own) for place, own in self._placed() if own in used or own not in unused)
        return [switch for place, own in placed for switch in switches_in(own, place)]

    @cached_property
    def drift_switches(self) -> list[Switch]:
        """Those that act between rows."""
        moving = {*self.drift.values(), *self.diffusion.values()}
        moving |= {self.define[name] for name in self.reach(moving) if name in self.define}
        return [switch for place, own in self._placed() if own in moving for switch in switches_in(own, place)]

    @cached_property
    def time_switches(self) -> list[Switch]:
        """Those of them whose times do not depend on the states, and so can be found beforehand."""
        return list({own.gap.operations: own for own in self.drift_switches if self._is_in_time(own.gap)}.values())

    def _is_in_time(self, expression: Expression) -> bool:
        names = self.reach([expression])
        moving = {*self.inputs} if self.hold == "linear" else set()
        return bool(names & moving or ("t" in names and self.uses_time)) and not names & set(self.states)

    def bends_in_time(self, expression: Expression) -> bool:
        """Whether it holds a switch in time, or a function that may."""
        return bool(expression.calls) or any(self._is_in_time(own.gap) for own in switches_in(expression, ""))

    @cached_property
    def timing(self) -> set[str]:
        """The names that say when something happens: those in an event's time, or in a condition on `t`."""
        times = [at for own in self.events.values() for at in own.at]
        return self.reach([*times, *(own.gap for own in self.time_switches if "t" in self.reach([own.gap]))])

    @cached_property
    def noise_states(self) -> tuple[str, ...]:
        """The states that are noise with a memory, and no physics: each stays around zero, and feels nothing else."""
        found = []
        for state, entry in self.initial.items():
            names = {*self.drift[state].names} - {state}
            numbers = [op.value for op in entry.mean.operations]
            if entry.sd and numbers == [0] and names <= {*self.parameters, *self.constants}:
                with np.errstate(all="ignore"):
                    at_rest = dict.fromkeys(names, np.float64(1)) | {state: np.float64(0)}
                    found += [state] * bool(
                        not self.drift[state].calls and self.drift[state].evaluate(at_rest, NUMPY) == 0
                    )
        return tuple(found)

    @property
    def physical_states(self) -> tuple[str, ...]:
        return tuple(state for state in self.states if state not in self.noise_states)

    @cached_property
    def physical_inputs(self) -> tuple[str, ...]:
        """Without those that only give a measurement's noise. That follows the value, and causes nothing."""
        others = [*self.drift.values(), *self.observe.values(), *self.diffusion.values(), *self.initial_expressions()]
        of_noise = self.reach([*self.noise.values(), *self.shapes]) - self.reach([*others, *self.event_expressions()])
        return tuple(name for name in self.inputs if name not in of_noise)

    @property
    def variables(self) -> tuple[str, ...]:
        """What a law may depend on."""
        return (*self.physical_states, *self.physical_inputs)

    def measured_by(self, state: str) -> str | None:
        """The first output that equals this state."""
        for column, expression in self.observe.items():
            while expression.bare_name in self.define:
                expression = self.define[expression.names[0]]
            if expression.bare_name == state:
                return column
        return None

    def scope(
        self, values: Mapping[str, Any], time: Any, functions: Functions, needed: Collection[str] | None = None
    ) -> "Scope":
        """Evaluates expressions, given values for the states, inputs and parameters, or just for those `needed`."""
        return Scope(self, values, time, functions, self.define if needed is None else needed)

    def _require_few_entries(self) -> None:
        sizes = {key: len(value) for key, value in self._keys.items() if isinstance(value, Mapping | list)}
        if sum(sizes.values()) > MAX_ENTRIES:
            raise ModelError(
                f"{self.source}, [{max(sizes, key=sizes.__getitem__)}]: the model has {sum(sizes.values()):,} "
                f"entries; the limit is {MAX_ENTRIES:,}."
            )

    def _require_few_terms(self) -> None:
        count = 0
        for place, expression in self._placed():
            curves = (self.curves[call.value] for call in expression.calls if call.value in self.curves)
            count += len(expression.operations) + sum(len(curve.knots) ** 2 for curve in curves)
            if count > MAX_TERMS:
                raise ModelError(f"{place}: here the equations pass the limit of {MAX_TERMS:,} terms in all.")

    def _read_settings(self) -> None:
        keys, source = self._keys, self.source
        if keys.get("format", FORMAT) != FORMAT:
            raise ModelError(f"{source}: format {keys['format']!r} needs a newer greybox-suite; this reads {FORMAT}.")

        def setting(key: str, choices: Iterable[str] = ()) -> str | None:
            return entries.text(keys[key], f"{source}, {key}", choices) if key in keys else None

        self.name = setting("name") or "model"
        self.time = entries.names(keys.get("time", "t"), f"{source}, time")
        self.time_unit = setting("time_unit", SECONDS)
        self.run = entries.names(keys["run"], f"{source}, run") if "run" in keys else ()
        self.hold = setting("hold", ("zero", "linear")) or "zero"
        self.inputs = entries.inputs(keys.get("inputs", []), f"{source}, inputs")
        self.functions = entries.functions(keys.get("functions", {}), f"{source}, functions")
        self.files = file_options(keys.get("files", {}), f"{source}, [files]")
        self.start_time = keys.get("start_time")
        if self.start_time is not None and not hasattr(self.start_time, "year"):
            self.start_time = entries.number(self.start_time, f"{source}, start_time")

    def _entries(self, section: str, among: tuple[str, ...] | None = None) -> Iterator[tuple[str, Any, str]]:
        place = f"{self.source}, [{section}]"
        if among == () and self._keys.get(section):
            raise ModelError(f"{place}: the model has no [drift], so it has no states.")
        for name, value in entries.table(self._keys.get(section, {}), place, among).items():
            yield name, value, f"{place} {name}"

    def _expressions(self, section: str) -> dict[str, Expression]:
        return {name: parse(value, place) for name, value, place in self._entries(section)}

    def _needs(self, expression: Expression) -> list[str]:
        curves = [self.curves[call.value] for call in expression.calls if call.value in self.curves]
        return [*expression.names, *(name for curve in curves for name in curve.coefficients)]

    def _in_order(self, define: dict[str, Expression]) -> dict[str, Expression]:
        needs = {name: [n for n in self._needs(value) if n in define] for name, value in define.items()}
        try:
            return {name: define[name] for name in TopologicalSorter(needs).static_order()}
        except CycleError as error:
            circle = error.args[1][::-1]
            raise ModelError(
                f"{self.source}, [define] {circle[0]}: circular definition, {' -> '.join(circle)}."
            ) from None

    def _listed(self, name: str) -> bool:
        sections = ("parameters", "constants")
        return any(name in entries.table(self._keys.get(key, {}), f"{self.source}, [{key}]") for key in sections)

    def _read_events(self) -> dict[str, Event]:
        listed = self._entries("events", None if self.states else ())
        return {name: event(name, value, f"{self.source}, [events.{name}]", self.states) for name, value, _ in listed}

    def _read_initial(self) -> dict[str, Initial]:
        given = {state: entries.initial(value, at) for state, value, at in self._entries("initial", self.states)}
        for state in self.states:
            name = f"{state}_0"
            if state in given:
                if name in given[state].mean.names and not self._listed(name) and self.measured_by(state):
                    self._automatic[name] = Parameter(per_run=True)
                continue
            if self.steady and not self.steady.only_if and not (self._listed(name) or name in self.define):
                given[state] = Initial(parse(1, ""))  # where the approach begins; from zero, nothing would grow
                continue
            if not (self.measured_by(state) or self._listed(name) or name in self.define):
                raise ModelError(
                    f'{self.source}, [initial]: no output equals the state "{state}", so it needs an entry: '
                    f"a number, or a parameter to estimate."
                )
            self._automatic[name] = Parameter(per_run=True)
            given[state] = Initial(Expression.of_name(name))
        return {state: given[state] for state in self.states}

    def _for_each(self, section: str, names: tuple[str, ...]) -> dict[str, tuple[Any, str]]:
        """The entry of each name that has one, with its place. One that is not in a table stands for all."""
        entry = self._keys.get(section, {})
        if isinstance(entry, Mapping):
            return {name: (value, place) for name, value, place in self._entries(section, names)}
        common = entries.standard_deviation(entry, place := f"{self.source}, {section}")
        if common.bare_name and names and common.bare_name not in (*self.states, *self.inputs):
            self._automatic[common.bare_name] = Parameter(min=0.0)
        return dict.fromkeys(names, (entry, place))

    def _read_diffusion(self) -> dict[str, Expression]:
        given, found = self._for_each("diffusion", self.states), {}
        for state in self.states:
            automatic = f"sigma_{state}"
            found[state] = (
                entries.standard_deviation(*given[state]) if state in given else Expression.of_name(automatic)
            )
            if found[state].bare_name == automatic:
                self._automatic[automatic] = Parameter(min=0.0)
        return found

    def _read_noise(self) -> dict[str, Measurement]:
        given = self._for_each("noise", self.outputs)
        return {name: measurement(name, *given.get(name, ({}, "")), self._automatic) for name in self.outputs}

    def _read_effects(self) -> tuple[list[Effect], dict[str, tuple[str, str]]]:
        listed = {
            name: entries.parameter(value, place, self._automatic.get(name))
            for name, value, place in self._entries("parameters")
            if isinstance(value, Mapping) and "varies" in value
        }
        effects = effects_among(listed, self.source)
        pairs = correlations(self._keys.get("correlated", []), effects, f"{self.source}, correlated")
        added = {effect.spread: Parameter(min=0.0) for effect in effects} | dict.fromkeys(
            pairs, Parameter(0.0, -1.0, 1.0)
        )
        for name, own in added.items():
            entry = self._keys.get("parameters", {}).get(name)
            if name in self.define or name in listed or (isinstance(entry, Mapping) and entry.get("per_run")):
                raise ModelError(f'{self.source}: "{name}" describes how the runs differ, so it must be one number.')
            if not own.min <= self.constants.get(name, 0) <= own.max:
                raise ModelError(f"{self.source}, [constants] {name}: must be from {own.min:g} to {own.max:g}.")
        self._automatic |= added
        return effects, pairs

    def _read_parameters(self) -> dict[str, Parameter]:
        listed = {
            name: entries.parameter(value, place, self._automatic.get(name))
            for name, value, place in self._entries("parameters")
        }
        taken = {*listed, *self.constants, *self.define}
        return listed | {name: value for name, value in self._automatic.items() if name not in taken}

    def _placed(self, with_definitions: bool = True) -> Iterator[tuple[str, Expression]]:
        for section in ("drift", "observe", "diffusion", "noise", *["define"] * with_definitions):
            for name, expression in getattr(self, section).items():
                yield f"{self.source}, [{section}] {name}", expression
        for state, entry in self.initial.items():
            for part in filter(None, (entry.mean, entry.sd)):
                yield f"{self.source}, [initial] {state}", part
        yield from ((f"{self.source}, [steady] {at}", own) for at, own in (self.steady.placed if self.steady else ()))
        for output, how in self.measurements.items():
            yield from ((f"{self.source}, [noise] {output}", shape) for shape in how.shapes)
        for name, own in self.events.items():
            yield from ((f"{self.source}, [events.{name}] at", at) for at in own.at)
            yield from ((f"{self.source}, [events.{name}] set {state}", value) for state, value in own.set)

    def _check_names(self, parameters: Mapping[str, Parameter]) -> None:
        groups: dict[str, Iterable[str]] = {
            "[drift]": self.states,
            "inputs": self.inputs,
            "[define]": self.define,
            "[parameters]": parameters,
            "[constants]": self.constants,
        }
        self.names: dict[str, str] = {}
        noise_levels = {f"sd_{column}" for column in self.outputs}  # named after columns, so of any spelling
        for group, names in groups.items():
            for name in names:
                place = f"{self.source}, {group} {name}"
                if not name.isidentifier() and name not in noise_levels and name not in self._automatic:
                    raise ModelError(f"{place}: a name is letters, digits and _, and starts with no digit.")
                if name in self.names:
                    raise ModelError(f'{place}: "{name}" is also listed under {self.names[name]}. Keep one.')
                self.names[name] = group
        cells = self._check_events()
        for place, expression in self._placed():
            for call in (call for call in expression.calls if call.value not in self.functions):
                if call.value not in self.curves:
                    known = [*FUNCTIONS, *self.curves, *self.functions]
                    hint = suggest(call.value, known) or f" The functions are: {', '.join(known)}."
                    hint = f" For a product, write {call.value}*(...)." if call.value in self.names else hint
                    raise ModelError(f'{place}: unknown function "{call.value}".{hint}')
                if call.arguments != 1:
                    raise ModelError(f"{place}: the curve {call.value}() takes one argument.")
            for name in expression.names:
                if name not in self.names and name not in ("t", "pi", cells.get(place)):
                    hint = ' Time is called "t".' if name in self.time else suggest(name, self.names)
                    hint = hint or " List it under [parameters], [constants] or inputs."
                    raise ModelError(f'{place}: unknown name "{name}".{hint}')
        for state, entry in self.initial.items():
            if states := sorted(self.reach(filter(None, (entry.mean, entry.sd))) & set(self.states)):
                raise ModelError(
                    f'{self.source}, [initial] {state}: an initial value cannot use the state "{states[0]}". '
                    "Use a parameter, a constant or an input."
                )
        for name, value in self.steady.inputs if self.steady else ():
            if wrong := [own for own in value.names if own in self.states or own in self.define]:
                raise ModelError(
                    f'{self.source}, [steady] inputs {name}: it cannot use "{wrong[0]}". '
                    "Use numbers, parameters and inputs."
                )

    def _check_events(self) -> dict[str, str]:
        """Returns the name that stands for a cell, by the place where it may."""
        for name, own in self.events.items():
            place = f"{self.source}, [events.{name}]"
            if own.column and (name in self.names or name in ("t", "pi")):
                raise ModelError(
                    f'{place}: the name "{name}" stands for the cell, but is also listed under '
                    f"{self.names.get(name, 'the built-in names')}. "
                    f'Rename the event, and give it column = "{own.column}".'
                )
            if moving := sorted(self.reach(own.at) & ({*self.states} | {"t"} - set(self.names))):
                raise ModelError(f'{place} at: a time cannot use "{moving[0]}". Use numbers, parameters and inputs.')
        listed = ((name, own) for name, own in self.events.items() if own.column)
        return {f"{self.source}, [events.{name}] set {state}": name for name, own in listed for state, _ in own.set}


class Scope(dict[str, Any]):
    """The value of every name at one point. Calling it evaluates an expression there."""

    def __init__(
        self, equations: Equations, values: Mapping[str, Any], time: Any, functions: Functions, needed: Collection[str]
    ) -> None:
        numbers = {"pi": math.pi, **equations.constants}
        super().__init__({"t": time} | {name: functions["#"](value) for name, value in numbers.items()})
        self.update(dict.fromkeys(equations.unused, functions["#"](math.nan)) | dict(values))
        self.functions = functions | {name: functions["@"](own) for name, own in equations.functions.items()}
        for name, curve in equations.curves.items():
            self.functions[name] = partial(self._curve, curve)
        for name, expression in equations.define.items():
            if name in needed:
                self[name] = self(expression)

    def _curve(self, curve: Curve, x: Any) -> Any:
        # A spline is smooth at its knots, so an arithmetic that treats switches specially gives a plain "ramp".
        ramp = self.functions.get("ramp", self.functions["max"])
        return curve.value(x, [self[coefficient] for coefficient in curve.coefficients], ramp)

    def __call__(self, expression: Expression) -> Any:
        return expression.evaluate(self, self.functions)
