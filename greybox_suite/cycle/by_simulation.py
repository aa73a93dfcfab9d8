"""The way of a round that goes by pure simulation, for a model that no one change will cure.

On measured data the one-step likelihood can be won by following a few abrupt events, with a law that ruins
simulation. Here the model is an ODE, and a change must predict parts of the data that it was not fitted to.
"""

import math
from collections.abc import Iterator, Sequence
from functools import cache

import numpy as np

from .._display import in_words
from .._parallel import each
from ..discovery.candidates import Account, Candidate, attempt
from ..discovery.repairs import PHYSICS
from ..estimation.fitted import Fitted
from ..objective.linearised import linearise, unit_columns
from .revisiting import revisit
from .rules import KNOWN, USABLE, Rule, RuledWay
from .search import Search
from .trial import Trial
from .verdict import Verdict
from .worth import earns_as_physics, is_white, log_error

_PLACES, _CURVES, _LAWS = 10, 3, 4  # how many get a free curve, how many of those get laws, and how many laws
_BLOCKS, _RIDGE = 8, 0.01  # of the cross-validation; the ridge keeps a refit without one block from running wild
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


class BySimulation(RuledWay):
    """The search and the `verdict` are of the model as an ODE, and `before` is its fit with diffusion."""

    compares = False

    def __init__(self, search: Search, verdict: Verdict, before: Fitted) -> None:
        super().__init__(search, verdict)
        self._before, self._error = before, cache(_validated_error)
        self._diffusing: dict[Candidate, Fitted | None] = {}

    @property
    def rules(self) -> Sequence[Rule]:
        return [Rule(PHYSICS, self._lowers_the_error), *USABLE, Rule(PHYSICS, self._earns_with_diffusion), *KNOWN]

    def _lowers_the_error(self, trial: Trial) -> str | None:
        enough = self._priced(trial.candidate) <= -_LEAST_FALL
        return None if enough else "it does not lower the simulation error by enough for its parameters"

    def _earns_with_diffusion(self, trial: Trial) -> str | None:
        """An ODE's misses run in long stretches, which any slow variable can follow by chance."""
        old, new = Account(self._before, trial.old.history), self.diffusing(trial.candidate)
        if new and earns_as_physics(
            old, Account(new, trial.candidate.history), self.places, self.verdict.criteria.alpha
        ):
            return None
        return "with diffusion, which allows for misses that persist, it does not earn its parameters"

    def diffusing(self, chosen: Candidate) -> Fitted | None:
        if chosen not in self._diffusing:
            old, levels = self._before, self._before.spread_levels()
            starts = [{name: old.estimates[name] for name in levels}, levels]
            self._diffusing[chosen] = attempt(old, chosen.history.model(old, chosen.fitted), starts)
        return self._diffusing[chosen]

    def _change(self, candidate: Candidate) -> float:
        return self._error(candidate.fitted) - self._error(self.search.now.fitted)

    def _priced(self, candidate: Candidate) -> float:
        extra = candidate.fitted.n_parameters - self.search.now.fitted.n_parameters
        return self._change(candidate) + _PRICE * extra

    def rank(self, candidate: Candidate) -> float:
        """Of those that do about as well, a law comes before a free curve."""
        return self._priced(candidate) + _LEAST_FALL * bool(candidate.term and candidate.term.curve)

    def stages(self) -> Iterator[None]:
        if not self.verdict.falsified:
            return
        search, laws = self.search, self.search.laws
        # One law in one variable for each term. A second part fits what is left of this record, and no other.
        fitted = {name for own in laws.relations.values() for term in own.terms for name in term.names.values()}
        places = [slot for pair in laws.pairs if pair[0] not in fitted for slot in laws.slots(*pair)]
        plain = [slot for slot in places if not any(term.law or term.curve for term in slot.rest.terms)]
        slots = {slot.key: slot for slot in plain[:_PLACES]}
        laws.progress(f"fitting {len(slots)} free curves by simulation")
        search.candidates += filter(None, each(laws.proposer.curve, slots.values()))
        for curve in self.ranked()[:_CURVES]:
            if self._priced(curve) < 0 or self._change(curve) < -_LEAST_FALL:
                laws.progress(f"trying laws for {curve.target} in {in_words(curve.variables)}")
                search.candidates += laws.proposer.from_curve(curve, _LAWS, math.inf, refine=False)
        search.add_states(())
        yield

    def second_look(self, candidate: Candidate) -> tuple[Account, list[str]]:
        # While the misses persist, a second look at earlier laws by their BIC would only add parameters.
        return revisit(candidate, self.search, self.places) if is_white(candidate.fitted) else (candidate, [])

    def remark(self, candidate: Candidate) -> str:
        return f"(error {math.expm1(min(self._change(candidate), 5)):+.0%})"

    def notes(self, chosen: Candidate | None) -> list[str]:
        how = (
            "This round went by pure simulation: it ranked changes to the ODE by their error on parts of the data "
            "that were left out in turn."
        )
        return [how, *([f"The change lowers that error by {-math.expm1(self._change(chosen)):.0%}."] if chosen else [])]
