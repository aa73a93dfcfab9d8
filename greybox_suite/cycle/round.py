"""One round of the cycle: propose, rank, and accept the first candidate that passes the rules."""

from dataclasses import replace

from ..comparison.comparing import compare_fits
from ..discovery.candidates import Candidate
from ..discovery.repairs import KINDS, OF_VALUES
from ..errors import NumericalError
from .record import Iteration
from .rivals import rivals
from .rules import Objection, RuledWay
from .trial import Outcome, Trial

_MOST_JUDGED = 12  # changes of the physics; those ranked lower are variants of them


class Round:
    """With `force`, the best candidate is accepted whatever speaks against it."""

    def __init__(self, way: RuledWay, force: bool = False) -> None:
        self.way, self._force = way, force
        self.outcome: Outcome | None = None
        self.objections: dict[Candidate, Objection | None] = {}
        self._trials: dict[Candidate, Trial] = {}
        for _ in way.stages():
            self._decide()
            if self._is_settled():
                return
        if self.outcome is None and way.last_resort():
            self._decide()

    def _decide(self) -> None:
        ranked, kinds = self.way.ranked(), KINDS
        passed_over = [own for own in ranked if own.is_physics][_MOST_JUDGED:]
        self.objections = {}
        for candidate in (own for own in ranked if own not in passed_over):
            if not candidate.kinds <= kinds:
                continue
            trial = self._trials.setdefault(candidate, Trial(self.way, candidate))
            objection = self.objections[candidate] = self._objection(trial)
            if objection is None or self._force:
                self.outcome = trial.outcome
                return
            kinds &= objection.leaves
            if objection.tie or objection.slip:
                self.outcome = None

    def _objection(self, trial: Trial) -> Objection | None:
        try:
            return next(filter(None, (rule(trial) for rule in self.way.rules)), None)
        except NumericalError:  # the quick fit that ranked it can end where the full one cannot go on
            return Objection("its equations cannot be solved accurately")

    def _is_settled(self) -> bool:
        """Whether a wider search is needless: it could not find a better next step than this one."""
        if self.outcome is None:
            return any(why and why.slip for why in self.objections.values())
        chosen, verdict = self.outcome.chosen, self.outcome.verdict
        if chosen.is_physics:
            return not verdict.falsified
        return chosen.kinds <= OF_VALUES or not (verdict.misspecified or verdict.diffusion.deficient_states)

    @property
    def misled(self) -> bool:
        """Whether what the likelihood likes best is bad for simulation."""
        first = next((why for own, why in self.objections.items() if own.is_physics), None)
        return bool(first and first.misleads)

    def record(self) -> Iteration:
        way, laws, outcome = self.way, self.way.search.laws, self.outcome
        ranked, chosen = way.ranked(), outcome.chosen if outcome else None
        lead = chosen or next(iter(ranked), None)
        trackings = way.trackings(lead)
        additive = (
            laws.additive(trackings[0].target) if trackings and (not lead or lead.kinds & {"law", "state"}) else None
        )

        def said(candidate: Candidate) -> str:
            objection = self.objections.get(candidate)
            text = "accepted" if candidate is chosen else objection.text if objection else ""
            return f"{text} {way.remark(candidate)}".strip()

        judged, notes = tuple((own, said(own)) for own in ranked), way.notes(chosen)
        ties = [
            (own.title, why.tie)[:: 1 if own.is_physics else -1]
            for own, why in self.objections.items()
            if why and why.tie
        ]
        curve = lead and lead.curve_among(ranked)
        iteration = Iteration(way.verdict, trackings, additive, curve, notes=tuple(notes), judged=judged)
        if outcome is None:
            slip = next((why.slip for why in self.objections.values() if why and why.slip), "")
            return replace(iteration, undecided=ties[0] if ties else (), slip=slip)
        if objection := self.objections.get(outcome.chosen):
            notes.append(f"It was accepted because that was asked for, although {objection.text}.")
        old, new = way.search.now.fitted, outcome.chosen.fitted
        is_nested = outcome.chosen.is_physics and new.n_parameters > old.n_parameters and way.compares
        # Process noise is taken when nothing beats it, which may be a close call.
        others = [own for own in ranked if new is old or not self.objections.get(own)] if way.compares else []
        return replace(
            iteration,
            chosen=chosen,
            comparison=compare_fits(old, new, 0.1, []) if is_nested else None,
            rivals=rivals(outcome.chosen, others),
            notes=(*notes, *outcome.notes),
        )
