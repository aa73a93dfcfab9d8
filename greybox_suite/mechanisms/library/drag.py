"""The resistance grows with the square of the speed, as in air or water."""

from collections.abc import Iterator

from ..builders import new_flow
from ..mechanism import Mechanism, Proposal
from ..site import Site
from .friction import moving_states

NAME = "quadratic drag"


def propose(site: Site) -> Iterator[Proposal]:
    """Also for a speed that keeps its sign and is not integrated to a position, as that of a falling body."""
    drifts = site.equations.drift
    alone = [
        state for state in site.states if all(len(flow.shares) == 1 for flow in site.flows if state in flow.shares)
    ]
    driven = [
        state for state in alone if state not in (*site.levels, *site.velocities.values()) and drifts[state].names
    ]
    for speed in dict.fromkeys([*moving_states(site), *(state for state in driven if state not in site.biomasses)]):
        drag, is_sure = site.name(f"drag_{speed}"), speed in moving_states(site)
        says = f"A drag that grows with the square of {speed} slows it, with a coefficient of {{{drag}}}."
        lines = () if is_sure else ("as a law",)
        yield new_flow(
            site, NAME, [(speed, -1, "1")], drag, f"{speed}*abs({speed})", says, lines=lines, place=f"on {speed}"
        )


MECHANISM = Mechanism(NAME, propose)
