"""The usual way of a round: every explanation is fitted to the same data, and BIC ranks them."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial

from ..diagnosis.tracking import Tracking
from ..discovery.candidates import ALIKE, Account, Candidate
from ..discovery.repairs import OF_VALUES
from ..discovery.terms import AddedTerm
from ..troubles.disturbance import Disturbance
from .calming import calming
from .revisiting import revisit
from .rules import BY_LIKELIHOOD, HARMLESS, Rule, RuledWay
from .search import Search
from .trial import Trial
from .trouble_search import as_it_is
from .verdict import Verdict
from .worth import handicap, refund

_SAME = 0.1  # in BIC: what is left between two fits of one model


class ByLikelihood(RuledWay):
    """`offered` fits the whole models that the user wants tried."""

    def __init__(self, search: Search, verdict: Verdict, offered: Callable[[], list[Candidate]] = list) -> None:
        super().__init__(search, verdict)
        self._offered, self._refund = offered, cache(partial(refund, deficient=search.clues.deficient))

    @property
    def rules(self) -> Sequence[Rule]:
        # Whoever names a suspect wants its law, also where that alone does not help the simulation.
        is_free = not self.search.suspect and self.search.now.fitted.model.states
        return [rule for rule in BY_LIKELIHOOD if is_free or rule is not HARMLESS]

    def stages(self) -> Iterator[None]:
        search, clues = self.search, self.search.clues
        # Equal values can be predicted exactly, so no likelihood can be trusted until a limit is known.
        search.add_troubles(["limit"])
        yield
        search.candidates += self._offered()
        search.likeliest()
        search.join_troubles()
        if (best := self._best()) and not (best.candidate.is_physics or best.candidate.kinds <= OF_VALUES):
            search.add_troubles()  # misses that persist have several causes, and the screens cannot rank them
        # Two terms may be one law in two variables, which only the wider search tries.
        if (best := self._best()) and (
            best.candidate.kinds <= OF_VALUES or (best.looks_complete and not best.candidate.is_a_sum)
        ):
            yield
        search.add_troubles()
        search.add_terms()
        search.add_terms_of_any_shape()
        search.add_states(clues.deficient)
        search.join_troubles()
        if (best := self._best()) and not best.candidate.is_physics:
            yield
        if search.may("law"):
            search.laws.begin()
            search.laws.in_time(clues.screening)
            search.laws.widen([search.suspect] if search.suspect else clues.suspects)
            if not ((best := self._best()) and best.looks_complete):
                search.laws.look_ahead()
        yield

    def last_resort(self) -> bool:
        search, deficient = self.search, self.search.clues.deficient
        if not deficient:
            return False
        self.calm = calming(search.now, self.ranked(), self.places, self.verdict.criteria.alpha)
        # Whoever wrote an ODE has said which of the two is to be preferred.
        if search.settings.is_ode or not search.may("disturbance"):
            self.vouched_for = self.calm
        if search.may("disturbance"):
            search.candidates.append(as_it_is(search.now, [Disturbance(state) for state in deficient]))
        return True

    def _best(self) -> Trial | None:
        return next((Trial(self, own) for own in self.ranked()), None)

    def _lead_of_troubles(self) -> float:
        """One figure for all, from the best of each sort, so that it leaves the order within each sort alone."""
        fitted = [own for own in self.search.candidates if own.fitted is not self.search.now.fitted]
        physics = min((own for own in fitted if own.is_physics), key=lambda own: own.score, default=None)
        trouble = min((own for own in fitted if not own.is_physics), key=lambda own: own.score - self._refund(own))
        return handicap(physics, trouble, self.places) - self._refund(physics) if physics else 0.0

    def _is_a_law_too(self, term: Candidate) -> bool:
        """Whether a law only says a plain term in other words, as a varying yield does maintenance.

        A product or a power is better said as a law, which names the rate that it bends.
        """
        laws = (own for own in self.search.candidates if own.kinds == {"law"} and own.term and own.term.law)
        is_plain = all(isinstance(own, AddedTerm) and own.form.is_plain for own in term.repairs)
        return is_plain and any(abs(own.score - term.score) < _SAME for own in laws)

    def rank(self, candidate: Candidate) -> float:
        if candidate.fitted is self.search.now.fitted:
            return candidate.score + 1e9  # process noise is the last resort
        if not candidate.is_physics:
            return candidate.score - self._refund(candidate) - self._lead_of_troubles()
        # Of accounts that fit alike, a common term is simpler than a law, and a law than a state or a free curve.
        if candidate.term is None and "term" in candidate.kinds:
            return candidate.score + min(candidate.rarity, 0 if self._is_a_law_too(candidate) else math.inf) - 0.5
        if candidate.term is None:
            return candidate.score + 1
        # Where two are one model in other words, the simpler law and a whole named rate come first.
        titles, defined = [law.name for law in self.search.settings.laws], self.search.now.fitted.model.equations.define
        order = titles.index(candidate.term.title) if candidate.term.title in titles else len(titles)
        whole_rate = candidate.target in defined and len(candidate.relations[candidate.target].terms) == 1
        return (
            candidate.score
            + 0.002 * order
            - 0.2 * whole_rate
            + candidate.rarity
            + bool(candidate.term.curve)
            + ALIKE * ("t" in candidate.variables)
        )

    def second_look(self, candidate: Candidate) -> tuple[Account, list[str]]:
        return revisit(candidate, self.search, self.places)

    def trackings(self, lead: Candidate | None) -> tuple[Tracking, ...]:
        search, laws = self.search, self.search.laws
        wanted = [lead.target] if lead and lead.term else [search.suspect] if search.suspect else []
        if not (wanted or laws.trackings) and (lead is None or lead.kinds & {"law", "state"}):
            wanted = list(search.clues.suspects[:1])
        first = [laws.tracking(target) for target in wanted]
        return tuple(sorted(laws.trackings, key=lambda own: own not in first))


class AsSupplied(ByLikelihood):
    """For a law that the user gave, which the search already holds. It is not exchanged for another."""

    def stages(self) -> Iterator[None]:
        self.places = len(self.search.candidates)
        yield

    def last_resort(self) -> bool:
        return False

    def second_look(self, candidate: Candidate) -> tuple[Account, list[str]]:
        return revisit(candidate, self.search, self.places, keep_new=True)
