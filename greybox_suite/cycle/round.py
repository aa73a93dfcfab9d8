"""One round of the cycle: from a verdict to an accepted change, or to none."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

from .._display import in_words
from ..comparison.comparing import compare_fits
from ..discovery.candidates import Candidate
from ..discovery.relations import Relation
from ..estimation.fitted import Fitted
from ..estimation.fitting import refit
from ..optimiser.search import FINE
from .acceptance import Judge, one_way
from .criteria import Verdict, falsify
from .record import Iteration
from .revisiting import revisit
from .rivals import rivals
from .search import Search, Settings

_MOST_JUDGED = 12


@dataclass(frozen=True)
class Outcome:
    """An accepted candidate, the model that it became after a second look at earlier laws, and its verdict."""

    chosen: Candidate
    final: Candidate
    verdict: Verdict
    notes: list[str]
    diffusing: Fitted | None = None  # where the model goes on as an ODE: its fit with diffusion


def is_white(fit: Fitted) -> bool:
    """A quick look at the residuals, before the full tests."""
    return bool(fit.likelihood.autocorrelation(fit.x) < 3 / fit.n_obs**0.5)


def follow_through(chosen: Candidate, final: Candidate, notes: list[str], settings: Settings) -> Outcome:
    """Fit to the end, and test, the model that `chosen` has become."""
    settings.progress(f"testing the model with {chosen.title}")
    fit = refit(final.fitted, starts=[{}, final.fitted.spread_levels()], precision=FINE)
    if clocks := one_way(chosen):
        notes.append(
            f"{in_words(clocks)} moves one way throughout the data, so a mere drift of {chosen.target} with time "
            "would look the same. A run in which it turns back, or starts elsewhere, would tell them apart."
        )
    if chosen.target in final.relations and any(term.curve for term in final.relations[chosen.target].terms):
        notes.append("No law in the library comes close to the free curve, so the curve itself was kept.")
    return Outcome(chosen, replace(final, fitted=fit), falsify(fit, settings.holdout, settings.criteria), notes)


class Round:
    def __init__(
        self, verdict: Verdict, relations: Mapping[str, Relation], settings: Settings, suspect: str | None
    ) -> None:
        self.verdict, self.settings, self.suspect = verdict, settings, suspect
        self.search = Search(verdict.residuals.fitted, relations, settings)
        self.objections: dict[Candidate, str | None] = {}
        self.outcome: Outcome | None = None
        self.misled = False  # whether what the likelihood likes best is an artefact, or bad for simulation

    def automatic(self, offered: Callable[[], list[Candidate]]) -> None:
        search, suspect, tries = self.search, self.suspect, len(self.verdict.screening.table) + 2
        search.choose_pairs(self.verdict, suspect)
        search.candidates += offered()
        search.begin()
        if any(map(self._looks_complete, self._ranked()[:1])):
            self.decide(tries)
        if self.outcome is None or self.outcome.verdict.falsified:
            if suspect is None:
                search.add_states(self.verdict.diffusion.deficient_states or search.fitted.model.states[:3])
            search.widen([suspect] if suspect else self.verdict.diffusion.suspects)
            if not any(map(self._looks_complete, self._ranked()[:1])):
                search.look_ahead()
            self.decide(tries)
        for target in [suspect] if suspect else self.verdict.diffusion.suspects[: not search.trackings]:
            search.tracking(target)

    def _looks_complete(self, best: Candidate) -> bool:
        """Whether a candidate may be the whole cure."""
        if any(own.fitted.loglik > best.fitted.loglik + 5 for own in self.search.trackings):
            return False
        return is_white(best.fitted)

    def decide(self, tries: int, force: bool = False, supplied: bool = False) -> None:
        """Accept the best candidate to which there is no objection. A `supplied` law is not exchanged."""
        judge = Judge(self.verdict, self.settings.holdout, tries, self.search.tracking)
        partial = False  # whether even a better candidate has been seen to leave the model wrong
        for candidate in self._ranked()[:_MOST_JUDGED]:
            if self.outcome and self.outcome.chosen is candidate:
                return
            if candidate not in self.objections:
                self.objections[candidate] = judge.objection(candidate)
            if self.objections[candidate] and not force:
                continue
            if not force and (artefact := judge.artefact(candidate)):
                self.objections[candidate], self.misled = artefact, self.suspect is None
                return
            doubt = None if force else judge.doubt_of_a_partial_cure(candidate)
            harm = None if self.suspect else judge.harm_to_simulation(candidate)
            hopeless = (doubt or harm) and (partial or not self._looks_complete(candidate))
            outcome = (
                None
                if hopeless
                else follow_through(candidate, *revisit(candidate, self.settings, supplied), self.settings)
            )
            if outcome and not ((doubt or harm) and outcome.verdict.misspecified):
                if objection := self.objections[candidate]:
                    outcome.notes.append(f"It was accepted because that was asked for, although {objection}.")
                self.outcome = outcome
                return
            self.objections[candidate] = doubt or harm
            if (harm and not doubt) or (not (partial or self.suspect) and judge.follows_events(candidate)):
                self.misled = True
                return
            partial = True

    def _ranked(self) -> list[Candidate]:
        order = {law.name: position for position, law in enumerate(self.settings.laws)}
        defined = self.search.fitted.model.equations.define

        def rank(candidate: Candidate) -> float:
            # Where two are one model in other words, the simpler law and a whole named rate come first.
            if candidate.term is None:
                return candidate.score
            whole_rate = candidate.target in defined and len(candidate.relations[candidate.target].terms) == 1
            return candidate.score + 0.002 * order.get(candidate.term.title, len(order)) - 0.2 * whole_rate

        return sorted(self.search.candidates, key=rank)

    def record(self) -> Iteration:
        search, outcome = self.search, self.outcome
        ranked = self._ranked()
        chosen = outcome.chosen if outcome else None
        lead = chosen or next(iter(ranked), None)
        tracked = search.tracking(lead.target) if lead and lead.term else next(iter(search.trackings), None)
        additive = search.additive(tracked.target) if tracked else None
        judged = tuple((c, "accepted" if c is chosen else self.objections.get(c) or "") for c in ranked)
        trackings = tuple(sorted(search.trackings, key=lambda other: other is not tracked))
        iteration = Iteration(self.verdict, trackings, additive, lead and lead.curve_among(ranked), judged=judged)
        if outcome is None:
            return iteration
        old, new = search.fitted, outcome.chosen.fitted
        comparison = compare_fits(old, new, 0.1, []) if new.n_parameters > old.n_parameters else None
        found = rivals(outcome.chosen, [c for c in ranked if not self.objections.get(c)])
        return replace(iteration, chosen=chosen, comparison=comparison, rivals=found, notes=tuple(outcome.notes))
