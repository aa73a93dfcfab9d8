"""An input acts only after a fixed time, as through a pipe or along a belt."""

from collections.abc import Iterator

from greybox_suite.improve.mechanisms.addition import Addition
from greybox_suite.improve.mechanisms.mechanism import Mechanism, Proposal
from greybox_suite.improve.mechanisms.site import Site, positive

NAME = "dead time"


def propose(site: Site) -> Iterator[Proposal]:
    for name in site.inputs if "t" not in site.equations.names else ():
        delay = site.name(f"delay_{name}")
        says = f"The input {name} acts only after a dead time of {{{delay}}}."
        parameters = {delay: positive(0.5 * site.fit.problem.interval)}
        yield Proposal(
            Addition(name, NAME, f"of {name}", says, parameters, substitutions={name: f"{name}(t - {delay})"})
        )


MECHANISM = Mechanism(NAME, propose)
