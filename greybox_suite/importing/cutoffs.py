"""Writes an event that empties a state for good as a definition, which is zero below the level."""

from typing import NoReturn

import numpy as np

from ..errors import ModelError
from ..model.summands import as_factor
from .network import Cutoff, Network, where

_RISE = 1e-4  # of the level. A state counts as having been above it after this much, which no integration error gives.
_POINTS = 200


def write_cutoff(network: Network, cutoff: Cutoff, initial: dict[str, str]) -> None:
    """Replace the state by one that stops at the level, in `network` and among the `initial` values."""
    _require_lasting(network, cutoff)
    state, level = cutoff.state, cutoff.level
    whole = network.new_name(f"{state}_before_cut")
    network.drift = {whole if name == state else name: text for name, text in network.drift.items()}
    initial[whole], below = initial.pop(state), "0"
    # A trigger that is true from the start must turn false before it can fire.
    was_above = "1" if cutoff.fires_at_start else where(initial[whole], cutoff.comparison, level, "0", "1")
    if was_above != "1":
        rise = network.new_name(f"{state}_rise")
        network.drift[rise] = f"where({whole} > {level}, max({network.drift[whole]}, 0), 0)"
        initial[rise] = "0"
        below = where(was_above, ">", "0", "0", f"where({rise} > {_RISE:g}*abs({as_factor(level)}), 0, {whole})")
    network.rules[state] = where(whole, cutoff.comparison, level, below, whole)
    network.notes.append(f"The event that empties {state} below {level} is written as the definition of {state}.")


def _require_lasting(network: Network, cutoff: Cutoff) -> None:
    """The definition is the same as the event only if nothing fills the empty state again."""
    state, rng = cutoff.state, np.random.default_rng(0)

    def refuse(why: str) -> NoReturn:
        raise ModelError(f"{cutoff.place}: a trigger that depends on the state {state}, {why}, cannot be imported.")

    def anything() -> np.ndarray:
        return rng.lognormal(0, 2, _POINTS)

    if state not in network.drift:
        refuse("which another event empties too, or whose compartment changes its size")
    known = {name: anything() for name in network.values} | {"t": rng.lognormal(0, 5, _POINTS)}
    (drift,) = network.evaluated([network.drift[state]], known | {state: np.zeros(_POINTS)}, anything)
    if np.any(drift) or any(state in event.changes for event in network.events):
        refuse("which does not then stay at zero")
