"""An input was logged a row off: as the mean of the interval before its row, or as the setting for the next but one."""

from collections.abc import Iterator

import numpy as np

from greybox_suite._display import in_words
from greybox_suite.improve.mechanisms.addition import Addition
from greybox_suite.improve.mechanisms.mechanism import Mechanism, Proposal
from greybox_suite.improve.mechanisms.site import Site

EARLY, LATE = "input that acts a row early", "input that acts a row late"


def _early(site: Site) -> Iterator[Proposal]:
    """A logger stamps all its means alike, so all inputs are also tried together."""
    held = [name for name in site.inputs if site.equations.inputs[name].hold == "zero"]
    for names in [*([name] for name in held), *([held] if len(held) > 1 else [])]:
        says = (
            f"Each value of {in_words(names)} belongs to the interval before its row, as a logger's means do. "
            'It now has hold = "backward".'
        )
        yield Proposal(Addition(names[0], EARLY, f"({in_words(names)})", says, holds=dict.fromkeys(names, "backward")))


def _late(site: Site) -> Iterator[Proposal]:
    interval = site.fit.problem.interval
    is_even = all(np.allclose(np.diff(run.time), interval) for run in site.fit.runs)
    for name in site.inputs if is_even and "t" not in site.equations.names else ():
        says = f"Each value of {name} acts a row later than it was logged, which is a dead time of {interval:g}."
        yield Proposal(Addition(name, LATE, f"({name})", says, substitutions={name: f"{name}(t - {interval:.10g})"}))


MECHANISMS = (Mechanism(EARLY, _early), Mechanism(LATE, _late))
