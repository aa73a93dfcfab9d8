"""What the user chose for a cycle, as its steps need it."""

from collections.abc import Sequence
from dataclasses import dataclass

from greybox_suite._display import Progress
from greybox_suite.estimate.estimation.fitted import Fitted
from greybox_suite.improve.discovery.laws import Law
from greybox_suite.improve.mechanisms.supplied import Library
from greybox_suite.read.data.runs import Run

from .criteria import Criteria
from .verdict import Verdict, verdict_on


@dataclass(frozen=True)
class Settings:
    holdout: tuple[Run, ...] | None
    criteria: Criteria
    laws: Sequence[Law]
    kinds: frozenset[str]  # of repair, which have not been ruled out
    seed: int
    progress: Progress
    temperatures: tuple[str, ...] = ()
    most_changes: int = 5  # of the physics
    allows_diffusion: bool = True  # in the result
    library: Library = Library()  # its laws are among `laws` already
    is_network: bool = False  # whether the model is searched without diffusion; see `ModelCycle`

    fingerprint = None  # a search has only one

    def verdict(self, fit: Fitted) -> Verdict:
        return verdict_on(fit, self.holdout, self.criteria, self.kinds)
