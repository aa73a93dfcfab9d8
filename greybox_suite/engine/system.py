"""A model's equations as CasADi expressions, and what their structure allows."""

import math
from collections.abc import Sequence
from functools import partial, reduce
from typing import Any

import casadi as ca

from ..model.arithmetic import COMPARE, OPERATORS, SMALLEST, Functions
from ..model.equations import Equations, Scope
from ..model.events import Event
from ..model.expression import Expression
from ..model.opaque import Opaque
from .callback import Expansion
from .infusions import dose_inputs

_NETWORK, _LINKS = range(7, 101), 6  # states, and how many each feels on average


def column(values: Sequence[Any]) -> Any:
    return ca.vertcat(ca.SX(0, 1), *values)


class System:
    """Drift, outputs, variances and initial state in the symbols `x`, `u`, `t` and `theta`.

    A parameter that only scales standard deviations enters `theta` as its square. The likelihood is flat
    in a standard deviation at zero, but has a slope in the variance, so an estimate can land on zero.

    The drift and the diffusion take their switches in time as they stand at `branch`, a time and inputs inside the
    step. A step that ends on a switch then stays on one smooth branch to its very end.
    """

    def __init__(self, equations: Equations, stochastic: bool = True) -> None:
        self.linear_hold = equations.hold == "linear"
        self.x = ca.SX.sym("x", len(equations.states))
        self.u = ca.SX.sym("u", len(equations.inputs))
        self.t = ca.SX.sym("t")
        self.theta = ca.SX.sym("theta", len(equations.parameters))
        self._clipped: list[Any] = []
        self._callbacks: list[Expansion] = []  # CasADi does not keep them alive
        names = (*equations.states, *equations.inputs, *equations.parameters)
        symbols = ca.vertsplit(ca.vertcat(self.x, self.u, self.theta)) if names else []
        named = dict(zip(names, symbols, strict=True))
        scope = between = equations.scope(named, self.t, self._functions())
        self.branch = ca.SX.sym("branch", (1 + self.u.numel()) * bool(equations.time_switches))
        if equations.time_switches:
            between = equations.scope(named, self.t, self._on_one_branch(self._functions()))

        def values(expressions: Any, scope: Scope = scope) -> Any:
            return column([scope(e) if isinstance(e, Expression) else 0 for e in expressions])

        self.drift = values(equations.drift.values(), between)
        self.gaps = [scope(switch.gap) for switch in equations.time_switches]
        self.event_times = [scope(at) for event in equations.events.values() for at in event.at]
        self.times_move = bool(self.theta.numel() and ca.depends_on(column(self.gaps + self.event_times), self.theta))
        self.cell = ca.SX.sym("cell")
        self.jumps = [self._jump(event, scope, equations.states) for event in equations.events.values()]
        self.infusion, self._no_infusion = self._add_infusions(equations)
        self.outputs = values(equations.observe.values())
        self.defined = column([scope[name] for name in equations.define])
        self.shapes = values(equations.shapes)
        self.initial_mean = values(entry.mean for entry in equations.initial.values())
        changed = dict(equations.steady.set) if equations.steady else {}
        self.after_rest = column(
            [scope(changed[name]) if name in changed else scope[name] for name in equations.states]
        )
        self._before_rest = values(equations.steady_expressions())
        self.initial_given = [entry.sd is not None for entry in equations.initial.values()]
        spreads = [
            values((value if stochastic else None for value in equations.diffusion.values()), between),
            values(entry.sd if stochastic else None for entry in equations.initial.values()),
            values(equations.noise.values()) if stochastic else ca.SX.ones(len(equations.outputs)),
        ]
        self.squared = self._scale_parameters(equations, ca.vertcat(*spreads))
        self.diffusion_variance, self.initial_variance, self.noise_variance = map(self._variance, spreads)
        self.is_guarded = bool(self._clipped)
        clipped = column(self._clipped)  # an event's cell has a value only on its own step
        self.clipped = self.at_a_point(column([v for v in ca.vertsplit(clipped) if not ca.depends_on(v, self.cell)]))

        self.compilable = not self._callbacks
        self.jacobian = ca.jacobian(self.drift, self.x)
        self.random = self._random_states()
        self.exact = self._is_linear()

    def is_linear_in(self, positions: Sequence[int]) -> bool:
        """Whether this is linear regression in these parameters."""
        symbols = column([self.theta[position] for position in positions])
        slopes = ca.jacobian(self.outputs, symbols)
        return not self.x.numel() and not ca.depends_on(ca.vertcat(ca.vec(slopes), self.noise_variance), symbols)

    def at(self, expressions: Sequence[Any], x: Any, u: Any, t: Any) -> list[Any]:
        """The expressions at another point."""
        return list(ca.substitute(list(expressions), [self.x, self.u, self.t], [x, u, t]))

    def at_a_point(self, expression: Any) -> Any:
        """With each switch as it stands at `t` itself, and without the infusions, which belong to a step."""
        if self.infusion.numel():
            expression = ca.substitute(expression, self.infusion, self._no_infusion)
        return ca.substitute(expression, self.branch, ca.vertcat(self.t, self.u)) if self.branch.numel() else expression

    def _jump(self, event: Event, scope: Scope, states: tuple[str, ...]) -> Any:
        """The states after the event."""
        known, new = scope | ({event.name: self.cell} if event.column else {}), dict(event.set)
        return column([new[name].evaluate(known, scope.functions) if name in new else scope[name] for name in states])

    def _add_infusions(self, equations: Equations) -> tuple[Any, Any]:
        """Adds each dose's rate to the drift. Returns the symbols of `infusion_columns`, and their values at rest."""
        symbols, at_rest = [], []
        for number, positions in dose_inputs(equations):
            rate, inputs = ca.SX.sym("rate"), column([self.u[position] for position in positions])
            given = ca.SX.sym("given", len(positions))
            per_amount = ca.jacobian(self.jumps[number - 1], self.cell)
            per_amount = ca.substitute(per_amount, ca.vertcat(self.cell, inputs), ca.vertcat(1, given))
            # The jump may be undefined where nothing is infused.
            self.drift = self.drift + ca.if_else(rate != 0, rate * per_amount, 0)
            symbols += [rate, given]
            at_rest += [0, inputs]
        return column(symbols), column(at_rest)

    def _on_one_branch(self, plain: Functions) -> Functions:
        moving = ca.vertcat(self.t, *[self.u] * self.linear_hold)

        def in_time(*values: Any) -> bool:
            return bool(ca.depends_on(column(values), moving) and not ca.depends_on(column(values), self.x))

        def held(value: Any) -> Any:
            return ca.substitute(value, moving, self.branch[: moving.numel()])

        def where(condition: Any, first: Any, second: Any) -> Any:
            return ca.if_else(held(condition) if in_time(condition) else condition, first, second)

        def larger(a: Any, b: Any) -> Any:
            return where(a > b, a, b) if in_time(a, b) else ca.fmax(a, b)

        def absolute(value: Any) -> Any:
            return larger(value, -value) if in_time(value) else ca.fabs(value)

        def power(base: Any, exponent: Any = None) -> Any:
            exponent = ca.SX(0.5) if exponent is None else exponent
            if in_time(base) and not (exponent.is_constant() and float(exponent).is_integer()):
                base = ca.if_else((held(base) > 0) * (base < 0), 0, base)  # rounding, where sqrt(t - lag) sets in
            return plain["^"](base, exponent)

        own: Functions = {
            "where": where,
            "max": lambda *values: reduce(larger, values),
            "min": lambda *values: -reduce(larger, [-value for value in values]),
            "abs": absolute,
            "^": power,
            "sqrt": power,
            "ramp": plain["max"],
        }
        return plain | own

    def _functions(self) -> Functions:
        def follows_state(value: Any, unless: Any = 0) -> bool:
            # Noise and integration error push a state a little past zero, where the model means zero.
            if found := bool(self.x.numel() and ca.depends_on(value, self.x)):
                self._clipped.append(ca.if_else(unless, ca.fabs(value), value))
            return found

        def power(base: Any, exponent: Any) -> Any:
            if exponent.is_constant() and float(exponent).is_integer():
                return base**exponent
            at_zero = ca.if_else(exponent > 0, 0, ca.if_else(exponent == 0, 1, math.inf))
            if exponent.is_constant():
                edge = base <= 0 if follows_state(base) else base == 0
                # The inner choice keeps the derivative finite where the outer one discards it.
                return ca.if_else(edge, at_zero, ca.if_else(edge, 1, base) ** exponent)
            # Where the exponent happens to be whole, a negative base has a power too. It is taken of the base's size,
            # whose derivative in the exponent is finite, and then given its sign.
            is_whole, is_even = ca.ceil(exponent) == exponent, ca.ceil(exponent / 2) == exponent / 2
            is_guarded = follows_state(base, unless=is_whole)
            sign_if_negative = ca.if_else(is_whole, 2 * is_even - 1, 0 if is_guarded else math.nan)
            sign = ca.if_else(base < 0, sign_if_negative, base != 0)
            edge = ca.logic_not(sign)
            return sign * (ca.fabs(base) + edge) ** exponent + ca.if_else(edge, at_zero, 0)

        def log(value: Any) -> Any:
            return ca.log(ca.if_else(value < SMALLEST, SMALLEST, value) if follows_state(value) else value)

        def opaque(function: Opaque, *arguments: Any) -> Any:
            self._callbacks.append(Expansion(function, len(arguments)))
            return self._callbacks[-1].expression(*arguments)

        return {
            **OPERATORS,
            **COMPARE,
            **{name: getattr(ca, name) for name in ("exp", "sin", "cos", "tan", "tanh", "atan")},
            "#": ca.SX,
            "@": lambda function: partial(opaque, function),
            "^": power,
            "sqrt": lambda value: power(value, ca.SX(0.5)),
            "log": log,
            "log10": lambda value: log(value) / math.log(10),
            "abs": ca.fabs,
            "min": lambda *values: reduce(ca.fmin, values),
            "max": lambda *values: reduce(ca.fmax, values),
            "where": ca.if_else,
        }

    def _scale_parameters(self, equations: Equations, spreads: Any) -> list[bool]:
        means = ca.vertcat(
            self.drift,
            self.outputs,
            self.initial_mean,
            self._before_rest,
            self.defined,
            self.shapes,
            *self.jumps,
            *self.event_times,
            *self.gaps,
        )
        result = []
        for position, parameter in enumerate(equations.parameters.values()):
            symbol = self.theta[position]
            scaled = [entry for entry in ca.vertsplit(spreads) if ca.depends_on(entry, symbol)]
            is_factor = all(ca.is_linear(e, symbol) and ca.substitute(e, symbol, 0).is_zero() for e in scaled)
            result.append(bool(scaled) and is_factor and parameter.may_be_squared and not ca.depends_on(means, symbol))
        return result

    def _variance(self, spreads: Any) -> Any:
        symbols = [self.theta[position] for position, squared in enumerate(self.squared) if squared]
        variances = []
        for position in range(spreads.numel()):
            spread, factor = spreads[position], 1
            for symbol in symbols:
                if ca.depends_on(spread, symbol):
                    spread, factor = ca.substitute(spread, symbol, 1), factor * symbol
            variances.append(factor * spread**2)
        return column(variances)

    def _random_states(self) -> list[int]:
        """The states that noise can reach. The covariance of the others is zero, and is never computed."""
        variances = self.diffusion_variance + self.initial_variance
        reached = {state for state in range(self.x.numel()) if not variances[state].is_zero()}
        patterns = [self.jacobian.sparsity(), *(ca.jacobian(jump, self.x).sparsity() for jump in self.jumps)]
        links = [link for pattern in patterns for link in zip(*pattern.get_triplet(), strict=True)]
        while more := {row for row, cause in links if cause in reached} - reached:
            reached |= more
        return sorted(reached)

    def _is_linear(self) -> bool:
        """Whether, between two rows, the drift is A x + b0 + b1 t and the diffusion is constant."""
        if not self.x.numel() or self.branch.numel() or self.times_move:
            return False
        if self.infusion.numel() and ca.depends_on(self.jacobian, self.infusion):
            return False
        # The exact matrices are dense. A network without noise is integrated in a fraction of their time.
        if not self.random and self.x.numel() in _NETWORK and self.jacobian.nnz() <= _LINKS * self.x.numel():
            return False
        moving = ca.vertcat(self.x, self.t, *[self.u] * self.linear_hold)
        slopes = ca.vertcat(ca.vec(ca.jacobian(self.drift, moving)), self.diffusion_variance)
        if ca.depends_on(slopes, moving):
            return False
        # A switch has no slope, so it shows only when the linear part is compared with the whole.
        switches = {compare(self.t, self.x[0]).op() for compare in COMPARE.values()}
        pending, seen = ca.vertsplit(self.drift), set()
        while pending:
            node = pending.pop()
            if node.nnz() and node.element_hash() not in seen:
                seen.add(node.element_hash())
                if node.op() in switches and ca.depends_on(node, moving):
                    return False
                pending += [node.dep(i) for i in range(node.n_dep())]
        return True
