"""The extended Kalman filter's step, with its exact derivatives.

A step carries the state's mean and covariance over a length of time, and then takes in the measurements
there, one at a time. The innovations are therefore uncorrelated, and a missing value is simply masked.
"""

from collections import OrderedDict
from collections.abc import Callable
from typing import Any, NamedTuple

import casadi as ca

from greybox_suite._cached import cached_property
from greybox_suite.describe.measurement.instrument import Instrument
from greybox_suite.describe.model.equations import Equations

from .exact import in_closed_form, reach_of
from .initial import Carries, initial_carries
from .pointwise import Pointwise
from .running import programs
from .running.sweep import Jacobians, Sweep, dense
from .steps.schedule import Schedule
from .symbols.crossings import Crossings
from .symbols.integrator import covariance_step, mean_step
from .symbols.size import require_buildable
from .symbols.system import System, column
from .symbols.templates import templated
from .symbols.update import taking_in


class Moments(NamedTuple):
    mean: Any
    covariance: Any


class _Update(NamedTuple):
    after: Moments
    channels: list[Any]
    measured: Any
    expected: Any  # of each output, given the outputs before it in the row
    variance: Any  # of that, from the state alone
    score: Any
    curvature: Any
    slopes: Any  # of the outputs in the random states
    gains: Any


class Step(NamedTuple):
    """One step: the state on arrival, the transition to there, the update, and errors that halving would hide."""

    before: Moments
    transition: Any
    update: _Update
    doubts: Any


@templated
def _carried(covariance: Any, transition: Any, noise: Any) -> list[Any]:
    return [ca.tril2symm(ca.tril(ca.mtimes([transition, covariance, transition.T]) + noise))]


class Kernel:
    """The functions of one model structure. Each is built when first used.

    A row is a Grid's step; for a linear model of several states the matrices of `exact.discretise` are given with it.
    Where times move with the parameters, the step's `Grid.displacements` are.
    The carry is the mean, then the lower triangle of the random states' covariance.
    """

    def __init__(
        self, equations: Equations, stochastic: bool, instruments: tuple[Instrument, ...], zeros: tuple[str, ...]
    ) -> None:
        self.system = system = System(equations, stochastic)
        require_buildable(system, equations.source)
        self.pointwise = Pointwise(system)
        self.instruments, self.is_plain = instruments, all(instrument.is_plain for instrument in instruments)
        # The relative precision of an output.
        if not equations.states:
            self.precision = 1e-15
        elif system.exact:
            self.precision = 1e-12
        else:
            self.precision = 1e-9
        self._zeros = column([system.theta[i] for i, name in enumerate(equations.parameters) if name in zeros])
        self.n_states, self.n_random = system.x.numel(), len(system.random)
        self.n_parameters, self.n_outputs = system.theta.numel(), system.outputs.numel()
        self.schedule = Schedule(equations, system)
        self.columns = self.schedule.layout.columns(system.u.numel(), self.n_outputs)
        shared = {"branch": system.branch, "infusion": system.infusion, "slope": system.slope_symbols}
        self.step = self.columns.symbols() | shared
        self.row = self.columns.joined(self.step)
        self.step["slope"] = system.slope
        lower = ca.SX.sym("P", ca.Sparsity.upper(self.n_random))
        self.state = Moments(ca.SX.sym("mean", self.n_states), ca.triu2symm(lower))
        self.carry = self.packed(self.state)
        self.needs_matrices = bool(system.exact) and self.n_states > 1
        self._given = ca.SX.sym("given", 4 * self.n_states**2 if self.needs_matrices else 2 * system.times_move)
        self.n_carry = self.carry.numel()
        is_censored = any(instrument.sides for instrument in instruments)
        self.has_long_branches = bool(is_censored or system.has_crossings or equations.unknowns)

    @staticmethod
    def packed(state: Moments) -> Any:
        size, entries = state.covariance.size1(), state.covariance.elements()
        return column([state.mean, *(entries[i + j * size] for i in range(size) for j in range(i + 1))])

    def _spread(self, mean: Any, covariance: Any, transition: Any, noise: Any) -> Moments:
        return Moments(mean, *_carried(covariance, transition, noise))

    def _mean_step(self, x: Any, t: Any, h: Any, u: Any) -> Any:
        # A step of no length must not meet the drift, which may be undefined there.
        return ca.if_else(h > 0, mean_step(self.system, x, t, h, u, self.step["slope"]), x)

    def _offsets(self) -> list[Any]:
        """A linear model's drift at the zero state, at both ends of the step."""
        step, system, zero = self.step, self.system, ca.SX.zeros(self.n_states)
        return [
            system.at([system.drift], zero, step["u"] + step["slope"] * h, step["t"] + h)[0] for h in (0, step["h"])
        ]

    def _after_event(self, mean: Any) -> tuple[Any, Any]:
        """The mean after the step's event, if it is one, and its slopes in the random states."""
        step, system = self.step, self.system
        after, random = system.x, column([system.x[i] for i in system.random])
        for number in system.scheduled:
            jumped = ca.vertsplit(ca.substitute(system.jumps[number - 1], system.cell, step["cell"]))
            triples = zip(jumped, ca.vertsplit(system.x), ca.vertsplit(after), strict=True)
            after = column(
                [x if ca.is_equal(new, old) else ca.if_else(step["event"] == number, new, x) for new, old, x in triples]
            )
        slopes = ca.jacobian(column([after[i] for i in system.random]), random)
        mean, slopes = system.at([after, slopes], mean, step["u"], step["t"])
        return mean, slopes

    def _with_events(self, move: Callable[[Moments], tuple[Moments, Any, Any]]) -> Step:
        """An event is a step of no length, whose slopes stand in the transition; the smoother need not know."""
        state = self.state._replace(mean=self._with_roots_found(self.state.mean))
        if not self.system.scheduled:
            before, transition, doubts = move(state)
            return Step(before, transition, self._update(before), doubts)
        mean, slopes = self._after_event(state.mean)
        before, transition, doubts = move(self._spread(mean, state.covariance, slopes, ca.SX(*slopes.shape)))
        return Step(before, ca.mtimes(transition, slopes), self._update(before), doubts)

    @property
    def _is_event(self) -> Any:
        return self.step["event"] != 0 if self.system.scheduled else ca.SX(0)

    def _with_roots_found(self, mean: Any) -> Any:
        """At a step's start. An event may have inputs of its own, so it gets the roots only if it uses them."""
        system, step = self.system, self.step
        if not system.roots:
            return mean
        memories = [position for root in system.roots for position in system.memories_of(root)]
        others = [state for state in range(self.n_states) if state not in memories]
        is_needed = 1 - self._is_event
        for number in system.scheduled:
            if ca.depends_on(system.jumps[number - 1][others], system.x[memories]):
                is_needed += step["event"] == number
        mean, found = ca.SX(mean), system.with_roots(mean, step["u"], step["t"])
        mean[memories] = ca.if_else(is_needed, found[memories], mean[memories])
        return mean

    def _integrate(self, state: Moments) -> tuple[Moments, Any, Any]:
        step, system, doubts = self.step, self.system, ca.SX(self.n_states, 1)
        if not self.n_states:
            return state, ca.SX(0, 0), doubts
        t, h, u = step["t"], step["h"], step["u"]
        if system.has_crossings:
            mean, transition, noise, doubts[0] = Crossings(system).advance(state.mean, u, t, h, self._is_event)
        else:
            mean, transition, noise = self._mean_step(state.mean, t, h, u), ca.SX(0, 0), ca.SX(0, 0)
            if self.n_random:
                middle = (state.mean + mean) / 2
                transition, noise = covariance_step(system, middle, t + h / 2, h, u + step["slope"] * (h / 2))
        end = (mean, u + step["slope"] * h, t + h)
        for root in system.roots:
            memories = system.memories_of(root)
            doubts[memories[0]] = ca.if_else(h > 0, system.at([root.doubt(system.x[memories])], *end)[0] ** 4, 0)
            mean = ca.SX(mean)
            mean[memories] = ca.if_else(h > 0, system.with_roots(*end, is_near=True)[memories], mean[memories])
        if not self.n_random:
            return Moments(mean, state.covariance), ca.SX(0, 0), doubts
        return self._spread(mean, state.covariance, transition, noise), transition, doubts

    def _exact_matrices(self) -> list[Any]:
        step, system, n = self.step, self.system, self.n_states
        if self.needs_matrices:
            return [ca.reshape(matrix, n, n).T for matrix in ca.vertsplit(self._given, n * n)]
        rate, variance = system.at([system.jacobian, system.diffusion_variance], ca.SX.zeros(n), step["u"], step["t"])
        return in_closed_form(rate, variance, step["h"])

    def _exactly(self, state: Moments) -> tuple[Moments, Any, Any]:
        system, n = self.system, self.n_states
        transition, first, second, noise = self._exact_matrices()
        reach = ca.sparsify(ca.DM(reach_of(system.jacobian_pattern))).sparsity()
        transition, first, second = (matrix[reach] for matrix in (transition, first, second))
        begin, end = self._offsets()
        mean = ca.mtimes(transition, state.mean) + ca.mtimes(first, begin)
        if system.degree_of_offsets > 0:
            mean += ca.mtimes(second, end - begin)
        if not self.n_random:
            return Moments(mean, state.covariance), ca.SX(0, 0), ca.SX(n, 1)
        transition, noise = (matrix[system.random, system.random] for matrix in (transition, noise))
        return self._spread(mean, state.covariance, transition, noise), transition, ca.SX(n, 1)

    def _at_the_row(self, expressions: list[Any], mean: Any) -> list[Any]:
        system, step = self.system, self.step
        driven = any(ca.depends_on(root.residuals, ca.vertcat(system.u, system.t)) for root in system.roots)
        if driven or system.jumps:  # the roots may have moved since the step's end
            mean = system.with_roots(mean, step["u_end"], step["t_end"])
        return system.at(expressions, mean, step["u_end"], step["t_end"])

    def outputs(self, mean: Any) -> list[Any]:
        """At the step's row: the outputs, their slopes in the random states, and the variances of their noise."""
        system = self.system
        slopes = ca.jacobian(system.outputs, column([system.x[i] for i in system.random]))
        return self._at_the_row([system.outputs, slopes, system.noise_variance], mean)

    def _update(self, before: Moments, from_shocks: bool = False) -> _Update:
        system, step = self.system, self.step
        predicted, slopes, noise = self.outputs(before.mean)
        shapes = self._at_the_row([system.shapes], before.mean)[0] if system.shapes.numel() else system.shapes
        shift, covariance, *parts = taking_in(
            *(before.covariance, predicted, slopes, noise, shapes, step["y"], step["seen"]),
            instruments=self.instruments,
            precision=self.precision,
            from_shocks=from_shocks,
        )
        mean = before.mean.elements()
        for state, change in zip(system.random, shift.elements(), strict=True):
            mean[state] = ca.SX.binary(ca.OP_ADD, mean[state], change)
        n_by_output = len(_Update._fields) - 2
        return _Update(Moments(column(mean), covariance), parts[n_by_output:], *parts[:n_by_output])

    @cached_property
    def integrated(self) -> Step:
        """The step by the integrator, which a linear model needs only for sample paths."""
        return self._with_events(self._integrate)

    @cached_property
    def _filtered(self) -> Step:
        return self._with_events(self._exactly) if self.system.exact else self.integrated

    def _displaced(self, value: Any) -> Any:
        if not self.system.times_move:
            return value
        step, (later, longer) = self.step, ca.vertsplit(self._given)
        moved = ca.vertcat(step["t"] + later, step["h"] + longer, step["u"] + step["slope"] * later)
        return ca.substitute(value, ca.vertcat(step["t"], step["h"], step["u"]), moved)

    def _sweep(self, results: list[Any], update: _Update | None = None) -> Sweep:
        after, result = map(self._displaced, (self.packed((update or self._filtered.update).after), dense(results)))
        system, carry = self.system, (self.carry, after)
        return Sweep(system.theta, self.row, result, carry, self._given, system.compilable, self.has_long_branches)

    @cached_property
    def values(self) -> Sweep:
        """Gives the channels of `update.Taken`, each for all outputs."""
        return self._sweep(self._filtered.update.channels)

    @cached_property
    def initial_carries(self) -> Carries:
        """See `initial.initial_carries`."""
        return initial_carries(self.system)

    @cached_property
    def n_channels(self) -> int:
        return len(self._filtered.update.channels)

    @cached_property
    def measurements(self) -> Sweep:
        """The filter run backwards: gives the values that would have these standardised innovations."""
        update = self._update(self._filtered.before, from_shocks=True)
        return self._sweep([update.measured], update)

    @cached_property
    def derivatives(self) -> Sweep:
        """As `values` with its slopes, written out for where there is no tape."""
        return self._with_slopes(self._filtered.update.channels)

    def _tracked_parts(self) -> list[Any]:
        before, _, update, _ = self._filtered
        parts = [*update.channels, self.packed(update.after)]
        if not self.is_plain:
            parts += [update.expected, update.variance]
            parts += self._at_the_row([self.system.noise_variance, self.system.shapes], before.mean)
        return parts

    @cached_property
    def tracked(self) -> Sweep:
        """Gives the channels and the carry; unless the noise is plain, then the parts of each output's Prediction."""
        return self._sweep(self._tracked_parts())

    @cached_property
    def tracked_derivatives(self) -> Sweep:
        """As `tracked` with its slopes, written out for where there is no tape."""
        return self._with_slopes(self._tracked_parts())

    def _with_slopes(self, results: list[Any]) -> Sweep:
        update, p = self._filtered.update, self.n_parameters
        carry, given = ca.SX.sym("dcarry", self.n_carry, p), ca.SX.sym("dgiven", self._given.numel(), p)
        seeds = ca.vertcat(carry, given, ca.SX.eye(p))
        system = self.system
        for j in range(p) if self.schedule.is_empty and not system.has_crossings else ():
            in_matrices = ca.vertcat(ca.vec(system.jacobian), system.diffusion_variance)
            if not ca.depends_on(in_matrices, system.theta[j]):
                seeds[self.n_carry : self.n_carry + self._given.numel(), j] = ca.SX(self._given.numel(), 1)
            if not self.n_random and not ca.depends_on(ca.vertcat(system.drift, system.initial_mean), system.theta[j]):
                seeds[: self.n_carry, j] = ca.SX(self.n_carry, 1)
        value = ca.cse(self._displaced(dense([self.packed(update.after), *results])))
        slopes = ca.jtimes(value, ca.vertcat(self.carry, self._given, system.theta), seeds)
        both = ca.horzcat(value, slopes)
        if self._zeros.numel():
            both = ca.substitute(both, self._zeros, ca.SX.zeros(self._zeros.numel()))
        return Sweep(
            system.theta,
            self.row,
            ca.vec(both[self.n_carry :, :]),
            (ca.vertcat(self.carry, ca.vec(carry)), ca.vec(both[: self.n_carry, :])),
            ca.vertcat(self._given, ca.vec(given)),
            system.compilable,
        )

    @property
    def notes(self) -> list[str]:
        """Whether the slow path is taken, and why; and what was not trusted on the way to the fast one."""
        if not self.system.compilable:
            why = "the model calls a Python function"
        elif not (why := programs.obstacle()) and not self.values.has_slopes:
            why = f"CasADi {ca.__version__} uses an operation that the compiled program does not know"
        slow = f"The filter ran on the slow path, without compiled code, because {why}. The results are the same."
        return ([slow] if why else []) + list(filter(None, [programs.cache_refusal()]))

    @cached_property
    def is_large(self) -> bool:
        """Whether `dense.DenseDerivatives` is the cheaper way to the derivatives."""
        if self.system.compilable and programs.available():
            limit = 200_000
        elif self.system.exact:
            limit = 12_000
        else:
            limit = 4000
        is_smooth = not (self.system.times_move or self.system.has_crossings or self.system.roots)
        return self.is_plain and is_smooth and self.n_random**3 * self.n_parameters > limit

    @cached_property
    def local(self) -> tuple[Jacobians, Jacobians]:
        """What `dense.DenseDerivatives` needs of the model: at a step's start, and at its end."""
        step, system, x = self.step, self.system, self.state.mean
        if system.exact:
            begin, end = self._offsets()
            moving = [begin, end - begin]
        else:
            mean, h = self._mean_step(x, step["t"], step["h"], step["u"]), step["h"]
            matrices = [system.jacobian[system.random, system.random], system.diffusion_variance[system.random]]
            moving = [
                mean,
                *system.at(matrices, (x + mean) / 2, step["u"] + step["slope"] * (h / 2), step["t"] + h / 2),
            ]
        first, second = (
            Jacobians(self.row, x, system.theta, parts, system.compilable) for parts in (moving, self.outputs(x))
        )
        return first, second

    @cached_property
    def local_event(self) -> Jacobians:
        """The same at an event."""
        return Jacobians(
            self.row, self.state.mean, self.system.theta, self._after_event(self.state.mean), self.system.compilable
        )

    @cached_property
    def details(self) -> tuple[Sweep, dict[str, tuple[int, ...]]]:
        """Gives everything that the smoother and the tables need, with the shape of each part."""
        before, transition, update, _ = self._filtered
        outputs, slopes, noise = self.outputs(before.mean)
        vectors = {
            "predicted": before.mean,
            "filtered": update.after.mean,
            "outputs": outputs,
            "output_variance": ca.diag(ca.mtimes([slopes, before.covariance, slopes.T])),
            "noise_variance": noise,
            "shapes": self._at_the_row([self.system.shapes], before.mean)[0],
            "innovation": update.channels[0],
            "variance": update.channels[1],
            "expected": update.expected,
            "expected_variance": update.variance,
            "score": update.score,
            "curvature": update.curvature,
        }
        matrices = {
            "predicted_covariance": before.covariance,
            "filtered_covariance": update.after.covariance,
            "transition": transition,
            "slopes": update.slopes,
            "gains": update.gains,
        }
        shapes: dict[str, tuple[int, ...]] = {name: (part.numel(),) for name, part in vectors.items()}
        shapes |= {name: part.shape for name, part in matrices.items()}
        return self._sweep([*vectors.values(), *matrices.values()]), shapes


_MOST_KERNELS = 128
_KERNELS: OrderedDict[tuple[Any, ...], Kernel] = OrderedDict()


def kernel_for(
    equations: Equations, stochastic: bool, instruments: tuple[Instrument, ...], zeros: tuple[str, ...]
) -> Kernel:
    """One Kernel serves every model with these equations, whatever its starts and its data.

    The parameters in `zeros` will always be zero, which makes the derivatives much cheaper.
    """
    key = (equations.structure, stochastic, instruments, zeros)
    kernel = _KERNELS.pop(key, None) or Kernel(equations, stochastic, instruments, zeros)
    _KERNELS[key] = kernel
    if len(_KERNELS) > _MOST_KERNELS:
        _KERNELS.popitem(last=False)
    return kernel
