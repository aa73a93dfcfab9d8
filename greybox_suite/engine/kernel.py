"""The extended Kalman filter's step, with its exact derivatives and its error estimate.

A step carries the state's mean and covariance over a length of time, and then takes in the measurements
there, one at a time. The innovations are therefore uncorrelated, and a missing value is simply masked.
"""

from collections import OrderedDict
from collections.abc import Callable
from functools import cached_property
from itertools import zip_longest
from typing import Any, NamedTuple

import casadi as ca

from ..measurement.family import Prediction
from ..measurement.instrument import Instrument
from ..model.equations import Equations
from . import tape
from .integrator import covariance_step, mean_step
from .pointwise import Pointwise
from .schedule import Schedule
from .size import require_buildable
from .sweep import Jacobians, Sweep, dense
from .system import System, column
from .update import by_family, plainly

_COVARIANCE_SLACK = 30  # the likelihood needs the covariance this much less accurately than the mean


class _Moments(NamedTuple):
    mean: Any
    covariance: Any


class _Update(NamedTuple):
    after: _Moments
    channels: list[Any]
    measured: Any
    expected: Any  # of each output, given the outputs before it in the row
    variance: Any  # of that, from the state alone
    score: Any
    curvature: Any
    slopes: Any  # of the outputs in the random states
    gains: Any


class Kernel:
    """The functions of one model structure. Each is built when first used.

    A row is a Grid's step; for a linear model the matrices of `exact.discretise` are given with it. Where times
    move with the parameters, the step's `Grid.displacements` are.
    The carry is the mean, then the lower triangle of the random states' covariance.
    """

    def __init__(
        self, equations: Equations, stochastic: bool, instruments: tuple[Instrument, ...], zeros: tuple[str, ...]
    ) -> None:
        self.system = system = System(equations, stochastic)
        require_buildable(system, equations.source)
        self.pointwise = Pointwise(system)
        self.instruments, self.is_plain = instruments, all(own.is_plain for own in instruments)
        self.precision = 1e-15 if not equations.states else 1e-12 if system.exact else 1e-9  # of an output
        self._zeros = column([system.theta[i] for i, name in enumerate(equations.parameters) if name in zeros])
        self.n_states, self.n_random = system.x.numel(), len(system.random)
        self.n_parameters, self.n_outputs = system.theta.numel(), system.outputs.numel()
        k, m = system.u.numel(), self.n_outputs
        self.schedule, events = Schedule(equations, system), int(bool(system.jumps))
        sizes = {"t": 1, "h": 1, "u": k, "slope": k, "branch": 0, "event": events, "cell": events}
        sizes |= {"infusion": 0, "t_end": 1, "u_end": k, "y": m, "seen": m}
        self._step = {name: ca.SX.sym(name, size) for name, size in sizes.items()}
        self._step |= {"branch": system.branch, "infusion": system.infusion}
        self._row = column(list(self._step.values()))
        if not system.linear_hold:
            self._step["slope"] = ca.SX(k, 1)
        lower = ca.SX.sym("P", ca.Sparsity.upper(self.n_random))
        self._state = _Moments(ca.SX.sym("mean", self.n_states), ca.triu2symm(lower))
        self._carry = self._packed(self._state)
        self._given = ca.SX.sym("given", 4 * self.n_states**2 if system.exact else 2 * system.times_move)
        self.n_carry, self.n_columns = self._carry.numel(), self._row.numel()

    @staticmethod
    def _packed(state: _Moments) -> Any:
        size = state.covariance.size1()
        return column([state.mean, *(state.covariance[i, j] for i in range(size) for j in range(i + 1))])

    def _spread(self, mean: Any, covariance: Any, transition: Any, noise: Any) -> _Moments:
        total = ca.mtimes([transition, covariance, transition.T]) + noise
        return _Moments(mean, ca.tril2symm(ca.tril(total)))

    def _mean_step(self, x: Any, t: Any, h: Any, u: Any) -> Any:
        # A step of no length must not meet the drift, which may be undefined there.
        return ca.if_else(h > 0, mean_step(self.system, x, t, h, u, self._step["slope"]), x)

    def _offsets(self) -> list[Any]:
        """A linear model's drift at the zero state, at both ends of the step."""
        step, system, zero = self._step, self.system, ca.SX.zeros(self.n_states)
        return [
            system.at([system.drift], zero, step["u"] + step["slope"] * h, step["t"] + h)[0] for h in (0, step["h"])
        ]

    def _after_event(self) -> tuple[Any, Any]:
        """The mean after the step's event, if it is one, and its slopes in the random states."""
        step, system = self._step, self.system
        after, random = system.x, column([system.x[i] for i in system.random])
        for number, jump in enumerate(system.jumps, 1):
            own = ca.vertsplit(ca.substitute(jump, system.cell, step["cell"]))
            triples = zip(own, ca.vertsplit(system.x), ca.vertsplit(after), strict=True)
            after = column(
                [x if ca.is_equal(new, old) else ca.if_else(step["event"] == number, new, x) for new, old, x in triples]
            )
        slopes = ca.jacobian(column([after[i] for i in system.random]), random)
        mean, slopes = system.at([after, slopes], self._state.mean, step["u"], step["t"])
        return mean, slopes

    def _with_events(self, move: Callable[[_Moments], tuple[_Moments, Any]]) -> tuple[_Moments, Any, _Update]:
        """An event is a step of no length, whose slopes stand in the transition; the smoother need not know."""
        if not self.system.jumps:
            before, transition = move(self._state)
            return before, transition, self._update(before)
        mean, slopes = self._after_event()
        before, transition = move(self._spread(mean, self._state.covariance, slopes, 0))
        return before, ca.mtimes(transition, slopes), self._update(before)

    def _integrate(self, state: _Moments) -> tuple[_Moments, Any]:
        step, system = self._step, self.system
        if not self.n_states:
            return state, ca.SX(0, 0)
        t, h, u = step["t"], step["h"], step["u"]
        mean = self._mean_step(state.mean, t, h, u)
        if not self.n_random:
            return _Moments(mean, state.covariance), ca.SX(0, 0)
        middle = (state.mean + mean) / 2
        transition, noise = covariance_step(system, middle, t + h / 2, h, u + step["slope"] * (h / 2))
        return self._spread(mean, state.covariance, transition, noise), transition

    def _exactly(self, state: _Moments) -> tuple[_Moments, Any]:
        system, n = self.system, self.n_states
        transition, first, second, noise = (ca.reshape(m, n, n).T for m in ca.vertsplit(self._given, n * n))
        begin, end = self._offsets()
        mean = ca.mtimes(transition, state.mean) + ca.mtimes(first, begin)
        if system.linear_hold or ca.depends_on(system.drift, system.t):
            mean += ca.mtimes(second, end - begin)
        if not self.n_random:
            return _Moments(mean, state.covariance), ca.SX(0, 0)
        transition, noise = (matrix[system.random, system.random] for matrix in (transition, noise))
        return self._spread(mean, state.covariance, transition, noise), transition

    def _outputs(self, mean: Any) -> list[Any]:
        system = self.system
        slopes = ca.jacobian(system.outputs, column([system.x[i] for i in system.random]))
        return system.at(
            [system.outputs, slopes, system.noise_variance], mean, self._step["u_end"], self._step["t_end"]
        )

    def _update(self, before: _Moments, from_shocks: bool = False) -> _Update:
        system, step = self.system, self._step
        predicted, slopes, noise = self._outputs(before.mean)
        shapes = iter(ca.vertsplit(system.at([system.shapes], before.mean, step["u_end"], step["t_end"])[0]))
        shift, covariance = ca.SX(self.n_random, 1), before.covariance
        records, channels = [], []
        for j, instrument in enumerate(self.instruments):
            seen, y, slope = step["seen"][j], step["y"][j], ca.SX(slopes[j, :])
            if not slope.is_constant():
                slope = ca.project(ca.if_else(seen, slope, 0), slope.sparsity())
            cross = ca.mtimes(covariance, slope.T)
            # Every output is linearised at the prediction, as when all are taken in at once.
            own = tuple(next(shapes) for _ in instrument.family.shapes)
            at = Prediction(predicted[j] + ca.dot(slope.T, shift), ca.dot(slope.T, cross), noise[j], own)
            y = at.mean + y * ca.sqrt(at.variance + at.noise) if from_shocks else y
            taken = plainly(y, seen, at) if self.is_plain else by_family(instrument, y, seen, at, self.precision)
            score, curvature, kept = taken.update
            shift, gain = shift + cross * score, cross * curvature
            # Joseph's form survives a very wide prior.
            reduced = covariance - ca.mtimes(gain, cross.T)
            repair = cross * kept - ca.mtimes(reduced, slope.T)
            covariance = ca.tril2symm(ca.tril(reduced + ca.mtimes(repair, gain.T)))
            records.append((y, at.mean, at.variance, score, curvature, slope, gain.T))
            channels.append(taken.channels)
        mean = ca.SX(before.mean)
        for position, state in enumerate(system.random):
            mean[state] += shift[position]
        by_channel = [column(own) for own in zip_longest(*channels, fillvalue=0)]
        return _Update(
            _Moments(mean, covariance), by_channel, *(ca.vertcat(*own) for own in zip(*records, strict=True))
        )

    @cached_property
    def _integrated(self) -> tuple[_Moments, Any, _Update]:
        return self._with_events(self._integrate)

    @cached_property
    def _filtered(self) -> tuple[_Moments, Any, _Update]:
        return self._with_events(self._exactly) if self.system.exact else self._integrated

    def _displaced(self, value: Any) -> Any:
        if not self.system.times_move:
            return value
        step, (later, longer) = self._step, ca.vertsplit(self._given)
        moved = ca.vertcat(step["t"] + later, step["h"] + longer, step["u"] + step["slope"] * later)
        return ca.substitute(value, ca.vertcat(step["t"], step["h"], step["u"]), moved)

    def _sweep(self, results: list[Any], update: _Update | None = None) -> Sweep:
        after, result = ca.cse(
            [*map(self._displaced, (self._packed((update or self._filtered[2]).after), dense(results)))]
        )
        return Sweep(self.system.theta, self._row, result, (self._carry, after), self._given, self.system.compilable)

    @cached_property
    def values(self) -> Sweep:
        """Gives the channels of `update.Taken`, each for all outputs."""
        return self._sweep(self._filtered[2].channels)

    @property
    def n_channels(self) -> int:
        return len(self._filtered[2].channels)

    @cached_property
    def measurements(self) -> Sweep:
        """The filter run backwards: gives the values that would have these standardised innovations."""
        update = self._update(self._filtered[0], from_shocks=True)
        return self._sweep([update.measured], update)

    @cached_property
    def derivatives(self) -> Sweep:
        """As `values` with its slopes, written out for where there is no tape."""
        update, p = self._filtered[2], self.n_parameters
        carry, given = ca.SX.sym("dcarry", self.n_carry, p), ca.SX.sym("dgiven", self._given.numel(), p)
        seeds = ca.vertcat(carry, given, ca.SX.eye(p))
        system = self.system
        for j in range(p) if self.schedule.is_empty else ():
            in_matrices = ca.vertcat(ca.vec(system.jacobian), system.diffusion_variance)
            if not ca.depends_on(in_matrices, system.theta[j]):
                seeds[self.n_carry : self.n_carry + self._given.numel(), j] = ca.SX(self._given.numel(), 1)
            if not self.n_random and not ca.depends_on(ca.vertcat(system.drift, system.initial_mean), system.theta[j]):
                seeds[: self.n_carry, j] = ca.SX(self.n_carry, 1)
        value = ca.cse(self._displaced(dense([self._packed(update.after), *update.channels])))
        slopes = ca.jtimes(value, ca.vertcat(self._carry, self._given, system.theta), seeds)
        both = ca.horzcat(value, slopes)
        if self._zeros.numel():
            both = ca.substitute(both, self._zeros, ca.SX.zeros(self._zeros.numel()))
        return Sweep(
            system.theta,
            self._row,
            ca.vec(both[self.n_carry :, :]),
            (ca.vertcat(self._carry, ca.vec(carry)), ca.vec(both[: self.n_carry, :])),
            ca.vertcat(self._given, ca.vec(given)),
            system.compilable,
        )

    @property
    def notes(self) -> list[str]:
        """Whether the slow path is taken, and why; and what was not trusted on the way to the fast one."""
        if not self.system.compilable:
            why = "the model calls a Python function"
        elif not (why := tape.obstacle()) and not self.values.has_slopes:
            why = f"CasADi {ca.__version__} uses an operation that the compiled program does not know"
        slow = f"The filter ran on the slow path, without compiled code, because {why}. The results are the same."
        return [slow] * bool(why) + list(filter(None, [tape.cache_refusal()]))

    @cached_property
    def is_large(self) -> bool:
        """Whether `dense.DenseDerivatives` is the cheaper way to the derivatives."""
        limit = 200_000 if self.system.compilable and tape.available() else 12_000 if self.system.exact else 4000
        return self.is_plain and not self.system.times_move and self.n_random**3 * self.n_parameters > limit

    @cached_property
    def local(self) -> tuple[Jacobians, Jacobians]:
        """What `dense.DenseDerivatives` needs of the model: at a step's start, and at its end."""
        step, system, x = self._step, self.system, self._state.mean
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
            Jacobians(self._row, x, system.theta, parts, system.compilable) for parts in (moving, self._outputs(x))
        )
        return first, second

    @cached_property
    def local_event(self) -> Jacobians:
        """The same at an event."""
        return Jacobians(self._row, self._state.mean, self.system.theta, self._after_event(), self.system.compilable)

    @cached_property
    def details(self) -> tuple[Sweep, dict[str, tuple[int, ...]]]:
        """Gives everything that the smoother and the tables need, with the shape of each part."""
        before, transition, update = self._filtered
        outputs, slopes, noise = self._outputs(before.mean)
        vectors = {
            "predicted": before.mean,
            "filtered": update.after.mean,
            "outputs": outputs,
            "output_variance": ca.diag(ca.mtimes([slopes, before.covariance, slopes.T])),
            "noise_variance": noise,
            "shapes": self.system.at([self.system.shapes], before.mean, self._step["u_end"], self._step["t_end"])[0],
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

    @cached_property
    def trial(self) -> Any:
        """`(carry, [theta, row], control) -> (carry, errors)`, where an error above 1 means that the step is too long.

        The control is the tolerance, how many steps follow before the next row, and each state's
        size so far. The errors, one for each state, compare the step with two of half its length.
        """
        control = ca.SX.sym("control", 2 + self.n_states)
        tolerance, followed, peak = control[0], control[1], control[2:]
        h, start, system = self._step["h"], self._state, self.system
        whole, transition, update = self._integrated
        halves = start
        for offset in (0, h / 2):
            old = [self._carry, self._step["t"], h, self._step["u"], self._step["event"]]
            event = old[4] if halves is start else ca.SX.zeros(old[4].shape)
            new = [self._packed(halves), old[1] + offset, h / 2, old[3] + self._step["slope"] * offset, event]
            halves = _Moments(*ca.substitute(list(whole), old, new))
        size = ca.fmax(ca.fabs(start.mean), ca.fabs(halves.mean)) + 0.01 * peak
        # A state that rests at zero is still stirred by the rounding of the others.
        (coupling,) = system.at([system.jacobian], start.mean, self._step["u"], self._step["t"])
        rounding = 1e-13 * h * ca.mtimes(ca.fabs(coupling - ca.diag(ca.diag(coupling))), ca.fabs(start.mean))
        allowed = tolerance * size + rounding + 1e-300
        errors = ca.fabs(whole.mean - halves.mean) / allowed
        if self.n_random:
            outputs, slopes, noise = self._outputs(halves.mean)
            for j, family in enumerate(own.family for own in self.instruments):
                noise[j] = (
                    noise[j] * outputs[j] ** 2
                    if family.logarithmic
                    else noise[j] + family.discrete * ca.fabs(outputs[j])
                )
            scale = size[system.random]
            # A variance far below what the measurements resolve need not be accurate.
            information = ca.mtimes((slopes**2).T, 1 / (noise + 1e-300))
            unresolved = ca.if_else(information > 0, ca.fmin(0.05 / information, scale**2), 0)
            sd = ca.sqrt(ca.fabs(ca.diag(halves.covariance)) + unresolved + (tolerance * scale) ** 2) + 1e-150
            difference = whole.covariance - halves.covariance
            # The steps that follow forget the error of a fast state's variance, so it counts only near a row.
            later = ca.SX.eye(self.n_random)
            for count in (1, 2, 4):
                later = ca.if_else(followed >= count, transition, later)
                transition = ca.mtimes(transition, transition)
            remembered = ca.mtimes([later, difference, later.T])
            difference = ca.if_else(ca.fabs(remembered) < ca.fabs(difference), remembered, difference)
            relative = difference / ca.mtimes(sd, sd.T) / (_COVARIANCE_SLACK * tolerance)
            errors[system.random] = ca.sqrt(errors[system.random] ** 2 + ca.sum2(relative**2))
        results = [ca.densify(self._packed(update.after)), ca.densify(errors)]
        return ca.Function("trial", [self._carry, ca.vertcat(system.theta, self._row), control], results, {"cse": True})


_KERNELS: OrderedDict[tuple[Any, ...], Kernel] = OrderedDict()


def kernel_for(
    equations: Equations, stochastic: bool, instruments: tuple[Instrument, ...], zeros: tuple[str, ...]
) -> Kernel:
    """One Kernel serves every model with these equations, whatever its starts and its data.

    The parameters in `zeros` will always be zero, which makes the derivatives much cheaper.
    """
    key = (
        *(tuple(getattr(equations, part).items()) for part in ("drift", "define", "observe", "constants", "events")),
        *(tuple(getattr(equations, part).items()) for part in ("curves", "functions", "initial", "diffusion", "noise")),
        tuple((name, p.may_be_squared) for name, p in equations.parameters.items()),
        *(tuple(equations.inputs), equations.hold, tuple(equations.shapes), equations.steady),
        *(stochastic, instruments, zeros),
    )
    if key not in _KERNELS:
        _KERNELS[key] = Kernel(equations, stochastic, instruments, zeros)
        if len(_KERNELS) > 64:
            _KERNELS.popitem(last=False)
    _KERNELS.move_to_end(key)
    return _KERNELS[key]
