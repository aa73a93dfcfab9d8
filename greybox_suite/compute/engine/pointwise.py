"""A model's expressions at single points, where no step of the filter is taken."""

from typing import Any

import casadi as ca
import numpy as np

from greybox_suite._cached import cached_property

from .running.sweep import NOTHING, Sweep, dense
from .symbols.system import System, used_among


class AtFirstRows:
    """Some expressions of theta, a time and inputs, with their slopes in theta."""

    def __init__(self, system: System, parts: list[Any]) -> None:
        self._system, self._value = system, system.at_a_point(dense(parts))
        self._plain = self._sweep(self._value)

    def _sweep(self, result: Any) -> Sweep:
        system = self._system
        return Sweep(system.theta, ca.vertcat(system.t, system.u), result, compilable=system.compilable)

    @cached_property
    def _written_out(self) -> Sweep:
        return self._sweep(ca.vec(ca.horzcat(self._value, ca.jacobian(self._value, self._system.theta))))

    def __call__(self, thetas: np.ndarray, rows: np.ndarray, counts: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        """By row; the value, and then its slope in each parameter that is `wanted`; and expression."""
        if self._plain.has_slopes or not len(wanted):
            return self._plain(thetas, rows, NOTHING, NOTHING, wanted, counts).reshape(len(rows), 1 + len(wanted), -1)
        values = self._written_out(thetas, rows, counts=counts).reshape(len(rows), 1 + thetas.shape[1], -1)
        return np.take(values, np.append(0, 1 + wanted), axis=1)


def parts_of_beginning(values: np.ndarray, n_states: int) -> list[np.ndarray]:
    """The four of `Pointwise.beginning`, from its result."""
    n = n_states
    jacobian = values[..., 2 * n : -n].reshape(*values.shape[:2], n, n)
    return [values[..., :n], values[..., n : 2 * n], jacobian, values[..., -n:]]


class Pointwise:
    """Each function is built when first used."""

    def __init__(self, system: System) -> None:
        self.system = system

    @cached_property
    def beginning(self) -> AtFirstRows:
        """The initial mean and variances, and there the Jacobian, row by row, and the diffusion."""
        system = self.system
        first = system.with_roots(system.initial_mean, system.u, system.t)
        there = system.at([system.modes_decided(system.jacobian), system.diffusion_variance], first, system.u, system.t)
        return AtFirstRows(system, [system.initial_mean, system.initial_variance, *there])

    @cached_property
    def initial_mean(self) -> AtFirstRows:
        """As much of `beginning` as an ODE needs."""
        return AtFirstRows(self.system, [self.system.initial_mean])

    @cached_property
    def matrix_inputs(self) -> list[int]:
        """The inputs that a linear model's matrices depend on."""
        return self._in_the_matrices(self.system.u)

    @cached_property
    def matrix_parameters(self) -> list[int]:
        """The parameters that they depend on."""
        return self._in_the_matrices(self.system.theta)

    def _in_the_matrices(self, symbols: Any) -> list[int]:
        return sorted(used_among(symbols, ca.vertcat(ca.vec(self.system.jacobian), self.system.diffusion_variance)))

    @cached_property
    def readings(self) -> Sweep:
        """`theta, t, u, x ->` the outputs, states and definitions, each followed by its slopes in x and theta.

        The outputs' noise variances and the shapes of their families come last.
        """
        system = self.system
        values = system.at_a_point(dense([system.outputs, system.x, system.defined]))
        table = ca.horzcat(values, ca.jacobian(values, ca.vertcat(system.x, system.theta)))
        result = dense([table, system.at_a_point(dense([system.noise_variance, system.shapes]))])
        point = ca.vertcat(system.t, system.u, system.x)
        return Sweep(system.theta, point, result, compilable=system.compilable)

    @cached_property
    def terms(self) -> tuple[Sweep, dict[str, tuple[int, ...]]]:
        """`theta, t, u, x ->` the model's expressions at that point, with the shape of each part."""
        system = self.system
        names = ("drift", "outputs", "defined", "diffusion_variance", "noise_variance", "shapes", "clipped")
        parts = {name: getattr(system, name) for name in names}
        sweep = Sweep(
            system.theta,
            ca.vertcat(system.t, system.u, system.x),
            system.at_a_point(dense(list(parts.values()))),
            compilable=system.compilable,
        )
        return sweep, {name: (part.numel(),) for name, part in parts.items()}
