"""One round's candidates, from the proposers of every kind."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import pandas as pd

from ..discovery.candidates import Account, Candidate
from ..discovery.missing_states import missing_states
from ..discovery.repairs import ADJUSTMENTS
from ..inversion.screening import screen
from ..troubles.screens import TESTED
from .law_search import LawSearch
from .settings import Settings
from .term_search import TermSearch, is_plain_cure
from .trouble_search import TroubleSearch
from .verdict import Verdict
from .worth import diffusing_states

_CONTENDER = 0.5  # of the strongest screen's promise. Below that, a kind is fitted only if nothing else is a cure.
_FIRST_TERMS, _MORE_TERMS = 3, 6  # how many are fitted at first, and if nothing is a cure
_CLOSE = 0.8  # of the best term's promise, for the first ones
_PARTNER = 0.25  # of the best gain of physics. A trouble that gains this much may, with another, beat it.


@dataclass(frozen=True, eq=False)
class Clues:
    """The table of the screening, the states with diffusion, and the terms that enter those."""

    screening: pd.DataFrame
    deficient: Sequence[str]
    suspects: Sequence[str] = ()

    @classmethod
    def of(cls, verdict: Verdict) -> "Clues":
        return cls(verdict.screening.table, verdict.diffusion.deficient_states, verdict.diffusion.suspects)

    @classmethod
    def quick(cls, account: Account) -> "Clues":
        """Without the refits of a verdict."""
        return cls(screen(account.fitted).table, diffusing_states(account.fitted))

    @property
    def places(self) -> int:
        """How many the search for physics chooses from: the screened pairs, two kinds of state, and the terms.

        Each place stands for about ten shapes, and there are about a hundred terms.
        """
        return len(self.screening) + 2 + 10


class Search:
    """Collects `candidates` for the account as it stands `now`. A `suspect` limits it to laws for that term."""

    def __init__(self, now: Account, clues: Clues, settings: Settings, suspect: str | None = None) -> None:
        self.now, self.clues, self.settings, self.suspect = now, clues, settings, suspect
        self.candidates: list[Candidate] = []
        self.laws = LawSearch(now, settings, self.candidates)
        self.troubles = TroubleSearch(now, clues.deficient, settings)
        self.terms = TermSearch(now, clues.deficient, settings)
        self.pairs: list[Candidate] = []
        self._joined: set[Candidate] = set()
        if self.may("law"):
            self.laws.choose_pairs(clues.screening, clues.suspects, suspect)

    def may(self, kind: str) -> bool:
        return kind == "law" if self.suspect else kind in self.settings.kinds

    def likeliest(self) -> None:
        """The few that the screens favour. All screens are on the same residuals, so their promises compare."""
        table, kinds = self.clues.screening, [kind for kind in TESTED if self.may(kind)]
        for_laws = (table["drop"] - table["df"]).max() if len(table) and self.may("law") else 0
        for_terms = self.terms.strength if self.may("term") else 0
        needed = _CONTENDER * max(for_laws, for_terms, self.troubles.strength(kinds))
        self.add_troubles(kinds, needed)
        if for_terms >= needed:
            self.add_terms(_FIRST_TERMS, _CLOSE)
        # A law is free to bend, and has more parameters. If even so it promises no more than a plain term, that is it.
        if for_terms >= for_laws and any(map(is_plain_cure, self.candidates)):
            return
        # Any other term may be a law in other words and with a parameter more, so there less promise is enough.
        if for_laws >= needed * (_CONTENDER if for_terms >= needed else 1) or self.suspect:
            self.laws.begin()

    def add_terms(self, count: int = _MORE_TERMS, share: float = _CONTENDER) -> None:
        self.candidates += self.terms.propose(count, share) if self.may("term") else []

    def add_terms_of_any_shape(self) -> None:
        self.candidates += self.terms.of_any_shape() if self.may("term") and self.may("law") else []

    def add_troubles(self, kinds: Collection[str] = ADJUSTMENTS, at_least: float = 0) -> None:
        self.candidates += self.troubles.propose([kind for kind in kinds if self.may(kind)], at_least)

    def add_states(self, deficient: Sequence[str]) -> None:
        if self.may("state"):
            self.settings.progress("trying a missing state")
            self.candidates += missing_states(
                self.now, deficient or self.now.fitted.model.equations.physical_states[:3]
            )

    def join_troubles(self) -> None:
        """Physics that beats each of two troubles may only be mimicking both."""
        gain = {own: own.evidence - self.now.evidence for own in self.candidates}
        physics = max((gain[own] for own in self.candidates if own.is_physics), default=0)
        best = min((own for own in self.candidates if not own.is_physics), key=lambda own: own.score, default=None)
        if best and best not in self._joined and best not in self.pairs and _PARTNER * physics < gain[best] < physics:
            self._joined.add(best)
            self.pairs += (found := self.troubles.beside(best, TESTED))
            self.candidates += found
