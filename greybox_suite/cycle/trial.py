"""A candidate on trial: all that the rules may ask about it. Nothing is computed before it is asked for."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from .._display import in_words
from ..diagnosis.held_out import held_out
from ..discovery.candidates import ALIKE, Account, Candidate
from ..discovery.terms import AddedTerm, breaches, signs_lost_by_a_law
from ..errors import NumericalError
from ..estimation.fitting import refit
from ..optimiser.search import FINE
from .trouble_search import adjusted
from .verdict import Verdict
from .wandering import beats_wandering, one_way
from .way import Way
from .worth import (
    DWARFS,
    diffusing_states,
    earns_as_adjustment,
    earns_as_physics,
    is_white,
    left_open,
    simulation_error,
)


@dataclass(frozen=True)
class Outcome:
    """A candidate, the account that it became after a second look and a full fit, and the verdict on that."""

    chosen: Candidate
    final: Account
    verdict: Verdict
    notes: list[str]


@dataclass(frozen=True)
class Opponent:
    """The best explanation of the other sort, physics or trouble, which is `behind` by this much in rank.

    Fitted together, the candidate may still be `needed`, and so may the other.
    """

    title: str
    behind: float
    needed: bool
    other_needed: bool


@dataclass(eq=False)
class Trial:
    way: Way
    candidate: Candidate
    _opponents: dict[Candidate, Opponent] = field(default_factory=dict)

    @property
    def old(self) -> Account:
        return self.way.search.now

    @property
    def extra(self) -> int:
        """How many parameters it adds."""
        return self.candidate.fitted.n_parameters - self.old.fitted.n_parameters

    @property
    def is_pair(self) -> bool:
        """Whether it is two troubles, joined to see if physics only mimics them."""
        return self.candidate in self.way.search.pairs

    def _earns(self, old: Account, new: Account, is_physics: bool) -> bool:
        alpha = self.way.verdict.criteria.alpha
        if is_physics:
            return earns_as_physics(old, new, self.way.places, alpha)
        deficient = self.way.search.clues.deficient if old is self.old else diffusing_states(old.fitted)
        return earns_as_adjustment(old, new, deficient, alpha)

    @cached_property
    def earns(self) -> bool:
        return self._earns(self.old, self.candidate, self.candidate.is_physics)

    @cached_property
    def gains(self) -> np.ndarray:
        """In log-likelihood, for each value."""
        old, new = (fit.likelihood.by_value(fit.x) for fit in (self.old.fitted, self.candidate.fitted))
        return np.asarray(old - new)

    @cached_property
    def rise(self) -> float:
        """Of the logarithm of the simulation error; infinite if only the new model blows up."""
        before, after = simulation_error(self.old.fitted), simulation_error(self.candidate.fitted)
        return 0.0 if before == after else after - before

    @cached_property
    def held_out(self) -> tuple[float, float] | None:
        """Their log-likelihood before and after."""
        holdout, before = self.way.search.settings.holdout, self.way.verdict.residuals.held_out_loglik
        if holdout is None or before is None:
            return None
        try:
            return before, held_out(self.candidate.fitted, holdout).loglik
        except NumericalError:
            return before, -math.inf

    @cached_property
    def beats_wandering(self) -> bool:
        tracked = self.way.search.laws.tracking(self.candidate.target) if self.candidate.term else None
        return beats_wandering(self.candidate, tracked, self.extra, self.way.places, self.way.verdict.criteria.alpha)

    @property
    def is_elaborate(self) -> bool:
        """Whether it is a law in two variables, two terms, or a term that is rarer than a product."""
        own = self.candidate
        is_rare = own.is_rare and any(isinstance(repair, AddedTerm) for repair in own.repairs)
        return own.is_a_sum or is_rare or bool(own.term and own.term.in_two)

    @property
    def has_a_simpler_rival(self) -> bool:
        """Whether a law in one variable gains at least half as much; or a common term, beside a single rare one."""
        halfway = (self.old.score + self.candidate.score) / 2
        close = [own for own in self.way.ranked() if own.score < halfway]
        terms = (own for own in close if own.kinds == {"term"} and not (own.is_rare or own.is_a_sum))
        is_one_term = self.candidate.kinds == {"term"} and not self.candidate.is_a_sum
        return any(own.term and len(own.variables) < 2 for own in close) or (is_one_term and any(terms))

    @property
    def better_than_diffusion(self) -> str | None:
        """What explains the data clearly better than the model as it stands, though it was not accepted."""
        search = self.way.search
        for own in self.way.ranked():
            if own.is_physics and not own.flaw and self._earns(self.old, own, is_physics=True):
                return own.title
        tracked = filter(None, map(search.laws.tracking, search.clues.suspects[:1]))
        for term in (*tracked, *search.laws.trackings):
            if term.confirmed and Account(term.fitted, self.old.history).score < self.old.score - ALIKE:
                return f"{term.target} drifting at random"
        return None

    @property
    def opponent(self) -> Opponent | None:
        """None unless one is ahead of the candidate or close behind, or the candidate is two against one."""
        way, mine = self.way, self.candidate
        limit = math.inf if self.is_pair else way.rank(mine) + ALIKE
        close = (own for own in way.ranked() if way.rank(own) < limit and not own.flaw)
        others = (own for own in close if own.is_physics != mine.is_physics and own.fitted is not self.old.fitted)
        other = next((own for own in others if self._earns(self.old, own, own.is_physics)), None)
        if other and other not in self._opponents:
            physics, trouble = (mine, other) if mine.is_physics else (other, mine)
            both = adjusted(physics, trouble.repairs)
            needed = [bool(both and self._earns(b, both, a.is_physics)) for a, b in ((mine, other), (other, mine))]
            self._opponents[other] = Opponent(other.title, way.rank(other) - way.rank(mine), *needed)
        return self._opponents[other] if other else None

    @cached_property
    def outcome(self) -> Outcome:
        chosen, settings = self.candidate, self.way.search.settings
        if chosen.fitted is self.old.fitted:
            disturbed = tuple(repair.target for repair in chosen.repairs)
            return Outcome(chosen, chosen, replace(self.way.verdict, disturbed=disturbed), [])
        final, notes = self.way.second_look(chosen)
        settings.progress(f"testing the model with {chosen.title}")
        fit = refit(final.fitted, starts=[{}, final.fitted.spread_levels()], precision=FINE)
        if clocks := [name for name in one_way(chosen) if name != "t"]:
            notes.append(
                f"{in_words(clocks)} moves one way throughout the data, so a mere drift of {chosen.target} with time "
                "would look the same. A run in which it turns back, or starts elsewhere, would tell them apart."
            )
        if lost := breaches(chosen.repairs, self.old.fitted):
            notes.append(f"With this term {in_words(lost)}.")
        elif chosen.kinds == {"law"} and (lost := signs_lost_by_a_law(self.old.fitted, chosen.fitted)):
            notes.append(f"With this law {in_words(lost)}.")
        if chosen.target in final.relations and any(term.curve for term in final.relations[chosen.target].terms):
            notes.append("No law in the library comes close to the free curve, so the curve itself was kept.")
        return Outcome(chosen, Account(fit, final.history), settings.verdict(fit), notes)

    @property
    def looks_complete(self) -> bool:
        """Whether it may be the whole cure, by a quick look."""
        fit = self.candidate.fitted
        return is_white(fit) and not any(own.fitted.loglik > fit.loglik + 5 for own in self.way.search.laws.trackings)

    @property
    def is_dwarfed(self) -> bool:
        """Whether a change of the physics, or heavy tails that would only hide one, gain several times as much."""
        way, now = self.way, self.old.score
        faults = (own for own in way.ranked() if own.is_physics or own.kinds == {"outliers"})
        best = min((way.rank(own) for own in faults if not own.flaw), default=now)
        return now - best > DWARFS * (now - way.rank(self.candidate)) > 0

    def cures(self) -> bool:
        """Whether no more is left than process noise. The full tests are spared where there is no hope."""
        way, mine = self.way, self.candidate
        if any(own.is_physics == mine.is_physics and way.rank(own) < way.rank(mine) for own in way.no_cure):
            return False
        if self.looks_complete and self.outcome.verdict.misspecified:
            way.no_cure.add(mine)
        return self.looks_complete and mine not in way.no_cure

    @property
    def moves_the_fault(self) -> bool:
        """Whether a state that needed no diffusion needs it now."""
        now, before = (set(own.diffusion.deficient_states) for own in (self.outcome.verdict, self.way.verdict))
        return bool((now - before) & set(self.old.fitted.model.states))

    @property
    def undetermined(self) -> list[str]:
        return left_open(self.old.fitted, self.outcome.final.fitted)
