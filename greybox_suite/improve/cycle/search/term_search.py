"""The search for a missing term or a slip: from the screen's leads to fitted candidates."""

import contextlib
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial, reduce
from itertools import takewhile

from greybox_suite._cached import cached_property
from greybox_suite._crew import shared
from greybox_suite._display import in_words
from greybox_suite._parallel import each
from greybox_suite.errors import GreyboxError
from greybox_suite.estimate.estimation.fitted import Fitted
from greybox_suite.estimate.estimation.fitting import refit
from greybox_suite.improve.cycle.settings import Settings
from greybox_suite.improve.discovery.candidates import Account, Candidate, attempt, refitted
from greybox_suite.improve.discovery.repairs import Repair
from greybox_suite.improve.discovery.slips import FreedConstant
from greybox_suite.improve.discovery.term_screening import Lead, screen_terms
from greybox_suite.improve.discovery.terms import AddedTerm, doubts_about

from .law_search import LawSearch

_LEAST_DROP = 4  # two standard errors: in few rows a misfit inflates the noise, and hides most of what a term gains
_NEAR_THE_TOP = 5  # leads
_LOST = 2  # a fitted noise level this many times the data's roughness means that the filter does not follow the data


def following(fit: Fitted) -> Fitted:
    """A fit whose filter follows the data, so that its residuals are the disturbance that the equations lack.

    A model far from its data may have explained all as noise. That leaves nothing to linearise around.
    """
    equations, levels = fit.model.equations, fit.spread_levels()
    noises = {name: levels[name] for name in levels if name in equations.reach(equations.noise.values())}
    if len(levels) > len(noises) and any(fit.estimates[name] > _LOST * level for name, level in noises.items()):
        with contextlib.suppress(GreyboxError):
            return refit(fit, starts=[{name: 5 * level for name, level in levels.items()}], fixed=noises, iterations=30)
    return fit


def _made(near: Fitted, repairs: Sequence[Repair], to_beat: float = -math.inf) -> Fitted | None:
    try:
        model = reduce(lambda model, repair: repair.apply(model), repairs, near.model)
    except GreyboxError:
        return None
    # From zero, the first step moves all parameters together, as the screen did.
    terms = [repair.names for repair in repairs if isinstance(repair, AddedTerm)]
    start = {names["k"]: 0.0 for names in terms if "k" in names and "Y" not in names}
    return attempt(near, model, [start], in_words(repair.title for repair in repairs), to_beat)


def _candidate(now: Account, fitted: Fitted, repairs: tuple[Repair, ...]) -> Candidate:
    first, title = repairs[0], in_words(repair.title for repair in repairs)
    if isinstance(first, AddedTerm):
        name = "term"
    elif isinstance(first, FreedConstant):
        name = "constant"
    else:
        name = "slip"
    repairs = (replace(first, doubts=doubts_about(repairs, now.fitted)), *repairs[1:])
    return Candidate(fitted, now.history.then(*repairs), repairs, name, first.target, title)


def _fitted(now: Account, near: Fitted, to_beat: float, lead: Lead) -> list[Candidate]:
    """The lead, and what its fit suggests that needs no new parameter."""
    fitted = _made(near, lead.repairs, to_beat)
    if fitted is None:
        return []
    found = _candidate(now, fitted, lead.repairs)
    for variant in lead.repairs[0].variants(fitted) if len(lead.repairs) == 1 and fitted.loglik > to_beat else ():
        other = refitted(found, now.history.then(variant), variant.title)
        if other and other.bic < found.bic:
            return [_candidate(now, other.fitted, (variant,))]
    return [found]


def _all_fitted(now: Account, near: Fitted, to_beat: float, leads: Sequence[Lead]) -> list[Candidate]:
    return [candidate for found in each(partial(_fitted, now, near, to_beat), leads) for candidate in found]


class TermSearch:
    def __init__(self, now: Account, deficient: Sequence[str], settings: Settings, by_chance: float) -> None:
        self.now, self.deficient, self.settings = now, deficient, settings
        self.left_out: list[str] = []
        self._tried, self._least_drop = 0, max(_LEAST_DROP, by_chance)

    @cached_property
    def _near(self) -> Fitted:
        return shared(following, self.now.fitted)

    @cached_property
    def _leads(self) -> list[Lead]:
        # A state that the cycle has added is a lag or a store, and has no balance that could lack a term.
        added = {state for repair in self.now.others for state in repair.added_states}
        states = [state for state in self.now.fitted.model.equations.physical_states if state not in added]
        if not states:
            return []
        if self.settings.library.is_restricted:
            return []
        self.settings.progress("screening for a missing term")
        try:
            leads, left_out = shared(screen_terms, self._near, states, self.deficient)
        except GreyboxError:
            return []
        self.left_out += left_out
        return leads

    @property
    def strength(self) -> float:
        """What the best term promises, as the screening of the laws counts it."""
        return max((lead.drop - lead.extra for lead in self._leads if lead.drop < math.inf), default=0)

    def propose(self, count: int, share: float, to_beat: float) -> list[Candidate]:
        """Up to so many more, of those that promise this share of the most. `to_beat` is as for `attempt`."""
        least, leads = max(share * self.strength, self._least_drop), [lead for lead in self._leads if not lead.variable]
        new = list(takewhile(lambda lead: lead.drop >= least, leads[self._tried : self._tried + count]))
        if not new:
            return []
        self.settings.progress(
            f"trying {new[0].repairs[0].title}" + (f", and {len(new) - 1} more" if len(new) > 1 else "")
        )
        self._tried += len(new)
        return shared(_all_fitted, self.now, self._near, to_beat, new)

    def of_any_shape(self) -> list[Candidate]:
        """A term that is a law in one variable, where that promises more than any of the usual forms."""
        leads = (lead for lead in self._leads[:_NEAR_THE_TOP] if lead.variable and lead.drop >= self._least_drop)
        lead = next(leads, None)
        if lead is None or (fitted := shared(_made, self._near, lead.repairs)) is None:
            return []
        (term,), found = lead.repairs, list[Candidate]()
        assert isinstance(term, AddedTerm)
        search = LawSearch(Account(fitted, self.now.history.then(term)), self.settings, found)
        search.explore(search.slots(term.names["k"], lead.variable))
        return [replace(lead, repairs=(term, *lead.repairs)) for lead in found]
