"""The filter's carry at a run's first row. Where no sd is given, the covariance is the first interval's noise."""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import casadi as ca
import numpy as np

from .exact import accumulated_noise, symbolic_noise
from .pointwise import parts_of_beginning
from .running import programs
from .running.sweep import NOTHING, Sweep, first_parameters
from .symbols.system import System, column

Carries = Callable[[np.ndarray, np.ndarray], np.ndarray]


class _Structure(NamedTuple):
    """All that the formulas depend on. `links` are the rows and columns of the Jacobian that can differ from zero."""

    random: tuple[int, ...]
    has_sd: tuple[bool, ...]  # for each state
    links: tuple[tuple[int, int], ...]

    @property
    def entries(self) -> list[tuple[int, int]]:
        """The two states of each entry of a carry's covariance."""
        return [(first, second) for position, first in enumerate(self.random) for second in self.random[: position + 1]]


def initial_carries(system: System) -> Carries:
    """A function from `Pointwise.beginning` and the first intervals to each run's carry, with any slopes."""
    links = zip(*system.jacobian.sparsity().get_triplet(), strict=True)
    among_random = tuple(link for link in links if set(link) <= set(system.random))
    return _for(_Structure(tuple(system.random), tuple(system.initial_given), among_random), programs.available())


@lru_cache(maxsize=64)
def _for(structure: _Structure, has_tapes: bool) -> Carries:
    needs_noise = not all(structure.has_sd[state] for state in structure.random)
    return (has_tapes and needs_noise and _on_tapes(structure)) or _on_arrays(structure)


def _on_arrays(structure: _Structure) -> Carries:
    n, (first, second), has_sd = len(structure.has_sd), np.array(structure.entries).T, np.array(structure.has_sd)
    is_noise = ~(has_sd[first] | has_sd[second])

    def carries(beginning: np.ndarray, intervals: np.ndarray) -> np.ndarray:
        mean, variance, jacobian, diffusion = parts_of_beginning(beginning, n)
        covariance = np.where(first == second, variance[..., first], 0)
        if is_noise.any():
            noise = accumulated_noise(jacobian, diffusion, intervals)
            covariance = np.where(is_noise, noise[..., first, second], covariance)
        return np.ascontiguousarray(np.concatenate([mean, covariance], axis=-1).reshape(len(intervals), -1))

    return carries


def _on_tapes(structure: _Structure) -> Carries | None:
    """Every pass begins with this, and for a small model numpy's many calls would take as long as the pass itself."""
    n, random, nothing = len(structure.has_sd), list(structure.random), column([])
    mean, variance, diffusion = (ca.SX.sym(name, n) for name in ("mean", "variance", "diffusion"))
    whole, interval, jacobian = ca.SX.sym("jacobian", n, n), ca.SX.sym("interval"), ca.SX(n, n)
    for link in structure.links:
        jacobian[link] = whole[link]
    noise = symbolic_noise(jacobian[random, random], diffusion[random], interval)
    if noise is None:
        return None

    def covariance(first: int, second: int, accumulated: ca.SX) -> ca.SX:
        if structure.has_sd[first] or structure.has_sd[second]:
            return variance[first] if first == second else ca.SX(0)
        return accumulated[random.index(first), random.index(second)]

    # The series and each doubling hand on the carry so far, how many doublings there are, and their own state.
    entries = structure.entries
    begun = column(
        [mean, *(covariance(*entry, noise.begun) for entry in entries), noise.n_doublings, noise.first_state]
    )
    series = Sweep(nothing, interval, begun, given=column([mean, variance, ca.vec(whole.T), diffusion]), may_skip=False)
    n_carry = n + len(entries)
    kept = ca.SX.sym("kept", n_carry + 1)
    doubled = ca.SX(kept)
    for position, entry in enumerate(entries, n):
        if not any(structure.has_sd[state] for state in entry):
            doubled[position] = covariance(*entry, noise.doubled)
    handed_on = column([kept, noise.state]), column([doubled, noise.next_state])
    doubling = Sweep(nothing, nothing, nothing, handed_on, may_skip=False)

    def carries(beginning: np.ndarray, intervals: np.ndarray) -> np.ndarray:
        n_runs, width = beginning.shape[:2]
        wanted = first_parameters(width - 1)
        found = series(NOTHING, intervals, NOTHING, beginning, wanted, np.ones(n_runs, dtype=np.longlong))
        counts = found[:, n_carry].astype(np.longlong)
        if total := sum(counts.tolist()):
            doubling(NOTHING, np.empty((total, 0)), found, NOTHING, wanted, counts)
        return np.ascontiguousarray(found.reshape(n_runs, width, -1)[..., :n_carry]).reshape(n_runs, -1)

    return carries if series.has_slopes and doubling.has_slopes else None
