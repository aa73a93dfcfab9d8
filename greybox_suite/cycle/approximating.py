"""A round that goes by pure simulation, for a model that no one change will cure.

On measured data the one-step likelihood can be won by following a few abrupt events, with a law that ruins
simulation. Here the model is an ODE, and a change must predict parts of the data that it was not fitted to.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import cache

import numpy as np

from .._display import in_words
from .._parallel import each
from ..discovery.candidates import Candidate, attempt
from ..discovery.relations import Relation
from ..estimation.fitted import Fitted
from ..model.edits import with_diffusion_of
from ..objective.linearised import linearise, unit_columns
from .acceptance import Judge, log_error
from .criteria import Verdict
from .record import Iteration
from .revisiting import revisit
from .round import Outcome, follow_through, is_white
from .search import Search, Settings

_PLACES, _CURVES, _LAWS, _MOST_JUDGED = 10, 3, 4, 5
_BLOCKS, _RIDGE = 8, 0.01
_PRICE, _LEAST_FALL = 0.01, 0.05  # of the error: what a parameter must gain, and what a change must gain beyond that


def _validated_error(fit: Fitted) -> float:
    """The `log_error` in blocks of the data that are left out in turn.

    Each refit is one damped Gauss-Newton step, so that this costs no more than a pass over the data.
    """
    objective = fit.likelihood
    linear = linearise(objective, fit.x)
    slopes = unit_columns(linear.jacobian[:, fit.information.free & fit.problem.physical])[0]
    misses, blocks = linear.residuals.copy(), np.arange(fit.n_obs) * _BLOCKS // fit.n_obs
    for block in range(_BLOCKS):
        kept = slopes[blocks != block]
        step = np.linalg.solve(kept.T @ kept + _RIDGE * np.eye(kept.shape[1]), linear.residuals[blocks != block] @ kept)
        misses[blocks == block] -= slopes[blocks == block] @ step
    return log_error(fit, misses * np.sqrt(objective.innovations(fit.x).variance))


class Approximation:
    """`verdict` is of the model as an ODE, and `diffusing` is its fit with diffusion."""

    def __init__(
        self, verdict: Verdict, diffusing: Fitted, relations: Mapping[str, Relation], settings: Settings
    ) -> None:
        self.verdict, self.diffusing, self.settings = verdict, diffusing, settings
        self.search = Search(verdict.residuals.fitted, relations, settings)
        self.objections: dict[Candidate, str] = {}
        self.outcome: Outcome | None = None
        self._error = cache(_validated_error)

    def _change(self, candidate: Candidate) -> float:
        return self._error(candidate.fitted) - self._error(self.search.fitted)

    def _score(self, candidate: Candidate) -> float:
        return self._change(candidate) + _PRICE * (candidate.fitted.n_parameters - self.search.fitted.n_parameters)

    def _ranked(self) -> list[Candidate]:
        return sorted(self.search.candidates, key=self._score)

    def automatic(self) -> None:
        search = self.search
        search.choose_pairs(self.verdict, None)
        # One law in one variable for each term. A second part fits what is left of this record, and no other.
        fitted = {
            name for relation in search.relations.values() for term in relation.terms for name in term.names.values()
        }
        places = [slot for pair in search.pairs if pair[0] not in fitted for slot in search.slots(*pair)]
        plain = [slot for slot in places if not any(term.law or term.curve for term in slot.rest.terms)]
        slots = {slot.key: slot for slot in plain[:_PLACES]}
        search.progress(f"fitting {len(slots)} free curves by simulation")
        search.candidates += filter(None, each(search.proposer.curve, slots.values()))
        for curve in self._ranked()[:_CURVES]:
            if self._score(curve) < 0 or self._change(curve) < -_LEAST_FALL:
                search.progress(f"trying laws for {curve.target} in {in_words(curve.variables)}")
                search.candidates += search.proposer.from_curve(curve, _LAWS, math.inf, refine=False)
        search.add_states(search.fitted.model.states[:3])
        for candidate in self._ranked()[:_MOST_JUDGED]:
            if objection := self._accept(candidate):
                self.objections[candidate] = objection
            else:
                return

    def _accept(self, candidate: Candidate) -> str | None:
        """Make the candidate the outcome, or say why not."""
        settings, old = self.settings, self.diffusing
        judge = Judge(self.verdict, settings.holdout, len(self.verdict.screening.table) + 2, lambda _: None)
        if self._score(candidate) > -_LEAST_FALL:
            return "it does not lower the simulation error by enough for its parameters"
        if objection := judge.unusable(candidate):
            return objection
        # An ODE's misses run in long stretches, which any slow variable can follow by chance.
        model = with_diffusion_of(candidate.fitted.model, old.model)
        spreads = {name: old.estimates[name] for name in old.spread_levels()}
        new = attempt(old, model, [spreads, old.spread_levels()])
        if new is None or not judge.earns_its_place(old, new):
            return "with diffusion, which allows for misses that persist, it does not earn its parameters"
        # While the misses persist, a second look at earlier laws by their BIC would only add parameters.
        final, notes = revisit(candidate, settings) if is_white(candidate.fitted) else (candidate, [])
        self.outcome = replace(follow_through(candidate, final, notes, settings), diffusing=new)
        return None

    def record(self) -> Iteration:
        ranked, chosen = self._ranked(), self.outcome.chosen if self.outcome else None

        def outcome(candidate: Candidate) -> str:
            said = "accepted" if candidate is chosen else self.objections.get(candidate, "")
            return f"{said} (error {math.expm1(min(self._change(candidate), 5)):+.0%})".strip()

        lead = chosen or next(iter(ranked), None)
        notes = [
            "This round went by pure simulation: it ranked changes to the ODE by their error on parts of the data "
            "that were left out in turn."
        ]
        if self.outcome and chosen:
            notes += [f"The change lowers that error by {-math.expm1(self._change(chosen)):.0%}.", *self.outcome.notes]
        judged = tuple((candidate, outcome(candidate)) for candidate in ranked)
        return Iteration(
            self.verdict, curve=lead and lead.curve_among(ranked), chosen=chosen, notes=tuple(notes), judged=judged
        )
