"""Physics in the place of process noise. In few rows, diffusion can hide even a main term that is missing."""

from collections.abc import Sequence

from .._parallel import each
from ..discovery.candidates import ALIKE, Account, Candidate, refitted_as_ode
from .worth import earns_as_physics, refund

_TRIED = 8


def calming(now: Account, ranked: Sequence[Candidate], places: int, alpha: float) -> list[Candidate]:
    """The changes with which the model, as an ODE, fits about as well as it now does with diffusion."""
    limit = now.score + ALIKE
    close = [own for own in ranked if own.is_physics and not own.flaw and own.score + own.rarity < limit][:_TRIED]
    limit -= refund(now, now.fitted.model.equations.physical_states)
    odes = zip(close, each(refitted_as_ode, close), strict=True)
    found = {own: ode for own, ode in odes if ode and ode.score + own.rarity < limit}
    before = refitted_as_ode(now) if found else None
    return [own for own, ode in found.items() if before is None or earns_as_physics(before, ode, places, alpha)]
