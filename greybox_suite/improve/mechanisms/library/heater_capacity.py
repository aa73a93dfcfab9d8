"""An input acts through something with a capacity of its own, as power does through a radiator."""

from collections.abc import Iterator

from greybox_suite.improve.discovery.missing_states import InputLag
from greybox_suite.improve.mechanisms.mechanism import Mechanism, Proposal
from greybox_suite.improve.mechanisms.site import Site

NAME = InputLag.mechanism_name


def propose(site: Site) -> Iterator[Proposal]:
    """The lag starts at a value that is estimated, since the record may begin in mid-change; or else at rest."""
    for name in (name for name in site.inputs if not site.has(NAME, name)):
        for first in (float(site.path[name][0]), None):
            lag = InputLag(name, site.fit.problem.interval, first)
            yield Proposal(*lag.named_in(site.model), family=f"lag of {name}")


MECHANISM = Mechanism(NAME, propose)
