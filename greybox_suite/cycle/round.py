"""One round of the cycle: from a verdict to an accepted change, or to none."""

import contextlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

from .._display import Progress
from ..comparison.comparing import compare_fits
from ..data.runs import Run
from ..discovery.additive import additive_model
from ..discovery.candidates import Candidate
from ..discovery.laws import Law
from ..discovery.relations import Relation
from ..errors import GreyboxError
from ..estimation.fitting import refit
from ..estimation.search import FINE
from .acceptance import Judge
from .criteria import Criteria, Verdict, falsify
from .record import Iteration
from .rivals import rivals
from .search import Search, Settings, revisit

_MOST_JUDGED = 8


@dataclass(frozen=True)
class Outcome:
    """An accepted candidate, the model that it became after a second look at earlier laws, and its verdict."""

    chosen: Candidate
    final: Candidate
    verdict: Verdict
    notes: list[str]


class Round:
    def __init__(self, verdict: Verdict, relations: Mapping[str, Relation], settings: Settings) -> None:
        self.verdict, self.settings = verdict, settings
        self.search = Search(verdict.residuals.fit, relations, settings)
        self.objections: dict[Candidate, str | None] = {}
        self.outcome: Outcome | None = None

    def automatic(self, suspect: str | None, offered: Callable[[], list[Candidate]]) -> None:
        search, tries = self.search, len(self.verdict.screening.table) + 2
        search.choose_pairs(self.verdict, suspect)
        search.candidates += offered()
        search.begin()
        self.decide(tries)
        if self.outcome is None or self.outcome.verdict.falsified:
            search.widen([suspect] if suspect else self.verdict.diffusion.suspects, lags=suspect is None)
            self.decide(tries)
        for target in [suspect] if suspect else self.verdict.diffusion.suspects[: not search.trackings]:
            search.tracking(target)

    def decide(self, tries: int, force: bool = False) -> None:
        """Accept the best candidate to which there is no objection."""
        judge = Judge(self.verdict, self.settings.holdout, tries, self.search.tracking)
        for candidate in self._ranked()[:_MOST_JUDGED]:
            if candidate not in self.objections:
                self.objections[candidate] = judge.objection(candidate)
            if force or self.objections[candidate] is None:
                if self.outcome is None or self.outcome.chosen is not candidate:
                    self.outcome = self._follow_through(candidate)
                return

    def _ranked(self) -> list[Candidate]:
        """By score. Where two are the same model in other words, the simpler law and the named rate come first."""
        order = {law.name: position for position, law in enumerate(self.settings.laws)}
        define = self.search.fit.model._equations.define
        return sorted(self.search.candidates, key=lambda c: c.score + 0.002 * order.get(c._term.title if c._term else "", 0) - 0.2 * (c.target in define and c._term is not None and len(c._relations[c.target].terms) == 1))

    def _follow_through(self, chosen: Candidate) -> Outcome:
        settings = self.settings
        final, notes = revisit(chosen, settings)
        settings.progress(f"testing the model with {chosen.target} = {chosen.expression}")
        fit = refit(final.fit, starts=[{}, final.fit._spread_levels()], precision=FINE)
        if objection := self.objections[chosen]:
            notes.append(f"It was accepted because that was asked for, although {objection}.")
        if chosen._term and chosen._term.curve:
            notes.append("No law in the library comes close to the free curve, so the curve itself was kept.")
        return Outcome(chosen, replace(final, fit=fit), falsify(fit, settings.holdout, settings.criteria), notes)

    def record(self) -> Iteration:
        search, outcome = self.search, self.outcome
        ranked = self._ranked()
        chosen = outcome.chosen if outcome else None
        lead = chosen or next(iter(ranked), None)
        tracked = search.tracking(lead.target) if lead and lead._term else next(iter(search.trackings), None)
        additive = search.additive(tracked.target) if tracked else None
        curves = [c for c in ranked if c._term and c._term.curve and c._slot and lead and lead._slot and c._slot.key == lead._slot.key]
        judged = tuple((c, "accepted" if c is chosen else self.objections.get(c) or "") for c in ranked)
        trackings = tuple(sorted(search.trackings, key=lambda other: other is not tracked))
        iteration = Iteration(self.verdict, trackings, additive, next(iter(curves), None), _judged=judged)
        if outcome is None:
            return iteration
        old, new = search.fit, outcome.chosen.fit
        comparison = compare_fits(old, new, 0.1, []) if new.n_parameters > old.n_parameters else None
        found = rivals(outcome.chosen, [c for c in ranked if not self.objections.get(c)])
        return replace(iteration, chosen=chosen, comparison=comparison, rivals=found, notes=tuple(outcome.notes))
