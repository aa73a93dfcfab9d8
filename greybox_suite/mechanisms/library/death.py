"""What grows also dies, in proportion to its amount."""

from collections.abc import Iterator

from ..builders import new_flow
from ..mechanism import Mechanism, Proposal
from ..site import Site

NAME = "death"


def propose(site: Site) -> Iterator[Proposal]:
    for biomass in site.biomasses:
        rate = site.name(f"k_death_{biomass}")
        says = f"{biomass} also dies, or is removed, with a half-life of {{log(2)/{rate}}}."
        yield new_flow(site, NAME, [(biomass, -1, "1")], rate, biomass, says)


MECHANISM = Mechanism(NAME, propose)
