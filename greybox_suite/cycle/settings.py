"""What the user chose for a cycle, as its steps need it."""

from collections.abc import Sequence
from dataclasses import dataclass

from .._display import Progress
from ..data.runs import Run
from ..discovery.laws import Law
from ..estimation.fitted import Fitted
from ..mechanisms.supplied import Library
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

    def verdict(self, fit: Fitted) -> Verdict:
        return verdict_on(fit, self.holdout, self.criteria, self.kinds)
