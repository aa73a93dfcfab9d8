"""The repairs that could be added to one account, in stages. The screens only decide what is fitted first."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import pandas as pd

from greybox_suite._crew import shared
from greybox_suite._effort import survived
from greybox_suite.improve.cycle.settings import Settings
from greybox_suite.improve.discovery.candidates import Account, Candidate, candidate_of
from greybox_suite.improve.discovery.repairs import OF_VALUES, PHYSICS
from greybox_suite.improve.troubles.disturbance import Wandering
from greybox_suite.improve.troubles.screens import ADJUSTMENTS, TESTED

from .law_search import FAR_BEHIND, LawSearch
from .mechanism_search import MechanismSearch
from .score import PERSISTENT, Prices
from .term_search import TermSearch
from .trouble_search import TroubleSearch

# Equal values can be predicted exactly, so no likelihood can be trusted until an instrument's limit is known.
STAGES = ("limit", "likeliest", "mechanisms", "other kinds", "more laws")
LIMIT, LIKELIEST, MECHANISMS, OTHER_KINDS, MORE_LAWS = STAGES

_CONTENDER = 0.5  # of the strongest screen's promise. Below that, a kind waits for a later stage.
_FIRST_TERMS, _MORE_TERMS = 3, 6  # how many are fitted in the first stage, and in the next
_BY_CHANCE = 12  # the drop that the best of many screened shapes promises by chance
_CLOSE = 0.8  # of the best term's promise, for the first ones


@dataclass(frozen=True, eq=False)
class Clues:
    """What the tests say of an account.

    Attributes
    ----------
    screening
        The table of its screening.
    deficient
        Its states with significant diffusion.
    suspects
        The terms that enter those, the likeliest first.
    persistence
        By how much the screens overstate their evidence, since they take the residuals as independent.
    prices
        What a further law must gain.
    cure
        The same account with one change more, if that is known and unfalsified. Any other change competes with it.
    """

    screening: pd.DataFrame
    deficient: Sequence[str]
    suspects: Sequence[str]
    persistence: float
    prices: Prices
    cure: Account | None = None


class Proposals:
    """Collects the `candidates` of these `kinds` for the account as it stands `now`; or laws for one `suspect`."""

    def __init__(
        self, now: Account, clues: Clues, settings: Settings, kinds: Collection[str], suspect: str | None = None
    ) -> None:
        self.now, self.settings, self.kinds, self.suspect = now, settings, set(kinds), suspect
        self.deficient, self.suspects = clues.deficient, [suspect] if suspect else clues.suspects
        # An ODE's misses persist, and any slow variable follows some of them by chance. That is not worth a fit.
        self._by_chance = min(_BY_CHANCE * (clues.persistence - 1), now.fitted.n_obs / 4)
        self.screening = clues.screening[clues.screening["drop"] >= self._by_chance]
        self.candidates: list[Candidate] = []
        self._is_rough = clues.persistence > PERSISTENT
        self._cures = [clues.cure] if clues.cure and not suspect else []
        prices = None if suspect else clues.prices
        self.laws = LawSearch(now, settings, self.candidates, self._is_rough, prices, self._cures)
        self._troubles = TroubleSearch(now, self.deficient, settings)
        self._terms = TermSearch(now, self.deficient, settings, self._by_chance)
        self.left_out = self._terms.left_out  # what there was no room for, in words
        self._wandering: set[str] = set()
        if not settings.laws:
            self.kinds.discard("law")
        if "law" in self.kinds:
            self.laws.choose_pairs(self.screening, self.suspects, suspect)

    def add(self, stage: str, ode: Account | None = None) -> None:
        """Fit the candidates of one of the `STAGES`. `ode` is the same account without diffusion, if it has any."""
        if stage == LIMIT:
            self._add_troubles(["limit"])
        elif stage == LIKELIEST:
            self._add_likeliest()
        elif stage == MECHANISMS:
            self._add_mechanisms(ode)
        elif stage == OTHER_KINDS:
            self._add_other_kinds()
        elif "law" in self.kinds:
            self.laws.begin()
            self.laws.in_time(self.screening)
            self.laws.widen(self.suspects)
        self.add_wandering()

    def add_adjustments(self, stage: str) -> None:
        """As `add`, where no change of the physics is worth a fit. The same troubles are tried."""
        if stage == LIMIT:
            self._add_troubles(["limit"])
        elif stage == LIKELIEST:
            self._add_likeliest(with_physics=False)
        elif stage == OTHER_KINDS:
            self._add_troubles(ADJUSTMENTS)

    def add_wandering(self) -> None:
        """Each term that was tracked is also an explanation in itself."""
        for tracked in self.laws.trackings:
            if tracked.confirmed and tracked.target not in self._wandering:
                self._wandering.add(tracked.target)
                repair = Wandering(tracked.target, tracked.diffusion)
                self.candidates.append(candidate_of(tracked.fitted, self.now.history, [repair]))

    @property
    def _to_beat(self) -> float:
        """The log-likelihood without which a further change of the physics is far behind those that are fitted."""
        now = self.now.fitted.loglik
        changes = [*self._cures, *(candidate for candidate in self.candidates if candidate.kinds <= PHYSICS)]
        return now + FAR_BEHIND * (max((change.fitted.loglik for change in changes), default=now) - now)

    def _add_likeliest(self, with_physics: bool = True) -> None:
        """All screens are on the same residuals, so their promises compare."""
        table, tested = self.screening, self.kinds & set(TESTED)
        for_laws = (table["drop"] - table["df"]).max() if len(table) and "law" in self.kinds else 0
        for_terms = self._terms.strength if "term" in self.kinds else 0
        needed = _CONTENDER * max(for_laws, for_terms, self._troubles.strength(tested))
        self._add_troubles(tested, needed)
        if with_physics and "term" in self.kinds and for_terms >= needed:
            self.candidates += self._terms.propose(_FIRST_TERMS, _CLOSE, self._to_beat)
            needed *= _CONTENDER  # the term may be a law in other words, with a parameter more
        if with_physics and "law" in self.kinds and (for_laws >= needed or self.suspect):
            self.laws.begin()
        best = min(self.candidates, key=lambda candidate: candidate.bic, default=None)
        if best and not best.kinds <= PHYSICS | OF_VALUES:
            self._add_troubles(ADJUSTMENTS)  # misses that persist have several causes, and no screen can rank them

    def _add_other_kinds(self) -> None:
        self._add_troubles(ADJUSTMENTS)
        if "term" in self.kinds:
            self.candidates += self._terms.propose(_MORE_TERMS, _CONTENDER, self._to_beat)
        if {"term", "law"} <= self.kinds:
            self.candidates += self._terms.of_any_shape()

    def _add_mechanisms(self, ode: Account | None) -> None:
        if self.kinds & {"term", "state"}:
            search = MechanismSearch(self.now, self.settings, self.kinds, self._by_chance)
            self.left_out += search.site.left_out
            with survived("the screen for mechanisms"):
                self.candidates += search.screened(self._to_beat)
            self.candidates += search.raced(ode, self._to_beat)

    def screen_mechanisms(self, ode: Account | None) -> None:
        """As much of their stage as does not depend on what the other stages find. It adds no candidate."""
        if self.kinds & {"term", "state"}:
            search = MechanismSearch(self.now, self.settings, self.kinds, self._by_chance)
            shared(search.leads)
            search.winners(ode, self._to_beat)

    def _add_troubles(self, kinds: Collection[str], at_least: float = 0) -> None:
        self.candidates += self._troubles.propose(self.kinds & set(kinds), max(at_least, self._by_chance / 2))
