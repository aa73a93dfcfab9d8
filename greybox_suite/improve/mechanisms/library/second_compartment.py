"""A state exchanges with a second place that is not measured: a tissue, a dead zone, a wall."""

from collections.abc import Iterator

from greybox_suite.improve.discovery.missing_states import Store
from greybox_suite.improve.mechanisms.addition import Addition, NewFlow
from greybox_suite.improve.mechanisms.mechanism import Mechanism, Proposal
from greybox_suite.improve.mechanisms.site import Site, positive

NAME = "second compartment"


def propose(site: Site) -> Iterator[Proposal]:
    states = [state for state in site.states if state not in (*site.velocities, *site.velocities.values())]
    for state in site.at_most(4, [state for state in states if not site.has(NAME, state)], f"A {NAME}"):
        is_amount = state in site.species
        if is_amount:
            yield _of_an_amount(site, state)
        # After a dose the other side is empty. Where an input has been filling both for long, it is not.
        may_start_full = not is_amount or (site.inputs and site.path[state][0] > 0 and len(site.species) <= 2)
        if may_start_full and state in site.equations.reach([site.equations.drift[state]]):
            yield _of_a_level(site, state)


def _of_an_amount(site: Site, state: str) -> Proposal:
    other, out, back = (site.name(f"{stem}_{state}") for stem in ("peripheral", "k12", "k21"))
    rate = site.turnover(state)
    exchange = NewFlow(site.name("exchange"), ((state, -1, "1"), (other, 1, "1")), f"({out}*{state} - {back}*{other})")
    says = (
        f"{state} also spreads into a second compartment ({other}), and returns from it, with half-times of "
        f"{{log(2)/{out}}} and {{log(2)/{back}}}."
    )
    parameters = {out: positive(0.1 * rate), back: positive(0.3 * rate)}
    addition = Addition(state, NAME, f"for {state}", says, parameters, (exchange,), {other: "0"}, lines=("own time",))
    return Proposal(addition, starts=({out: 2 * rate, back: 2 * rate},))


def _of_a_level(site: Site, state: str) -> Proposal:
    """Its other side starts near the level itself, and may be disturbed as that is."""
    diffusion = 0.3 * site.fit.estimates.get(site.equations.diffusion[state].text, 0.0)
    store = Store(state, 25 * site.fit.problem.interval, float(site.path[state][0]), diffusion=diffusion)
    return Proposal(*store.named_in(site.model))


MECHANISM = Mechanism(NAME, propose)
