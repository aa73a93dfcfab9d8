"""The search for a mechanism: a screen or a race picks the few proposals that are fitted in full."""

from collections import Counter
from collections.abc import Collection, Sequence
from functools import partial

from greybox_suite._crew import shared
from greybox_suite._display import in_words
from greybox_suite._effort import survived
from greybox_suite._parallel import each
from greybox_suite.describe.model.model import Model
from greybox_suite.estimate.estimation.fitted import Fitted
from greybox_suite.improve.cycle.settings import Settings
from greybox_suite.improve.discovery.candidates import MOST_WORK, Account, Candidate, attempt
from greybox_suite.improve.discovery.repairs import Repair
from greybox_suite.improve.mechanisms.addition import Addition
from greybox_suite.improve.mechanisms.mechanism import Proposal
from greybox_suite.improve.mechanisms.screening import Lead, screen_proposals
from greybox_suite.improve.mechanisms.site import Site

from . import race
from .term_search import following

_LEADS, _LEADS_WITH_DIFFUSION, _OF_ONE_MECHANISM = 5, 4, 3  # that are fitted; with diffusion each costs more
_WORTH_A_FIT = 4  # the least drop in the deviance


def _is_allowed(repair: Repair, kinds: Collection[str], settings: Settings) -> bool:
    is_a_law = isinstance(repair, Addition) and repair.is_a_law
    return repair.kind in kinds and (not is_a_law or "law" in settings.kinds)


class MechanismSearch:
    """For the account as it stands `now`. A screened proposal needs to promise more than `by_chance`."""

    def __init__(self, now: Account, settings: Settings, kinds: Collection[str], by_chance: float) -> None:
        self.now, self.settings, self._by_chance = now, settings, by_chance
        self.site, self._proposals = Site(now), list[Proposal]()
        for mechanism in settings.library.mechanisms:
            with survived(f"proposing {mechanism.name}"):
                self._proposals += [
                    found for found in mechanism.propose(self.site) if _is_allowed(found.repair, kinds, settings)
                ]
        # The present model with a mechanism that it has already is no new one.
        present = {repair.title for repair in now.others}
        self._proposals = [proposal for proposal in self._proposals if proposal.repair.title not in present]

    @property
    def fingerprint(self) -> object:
        return self.now, self._by_chance, len(self._proposals)

    def screened(self, to_beat: float) -> list[Candidate]:
        """The most promising of the proposals that only add a flow or a factor. `to_beat` is as for `attempt`."""
        near, leads = shared(self.leads)
        return shared(_from_the_leads, self.now, near, to_beat, leads)

    def leads(self) -> tuple[Fitted, list[Lead]]:
        """Those that are worth a fit, after the fit on which they were screened."""
        proposals = [proposal for proposal in self._proposals if proposal.effects]
        if not proposals:
            return self.now.fitted, []
        self.settings.progress("screening for a mechanism")
        most = _LEADS_WITH_DIFFUSION if len(self.now.fitted.problem.filter.random) else _LEADS
        near, chosen, counts = following(self.now.fitted), dict[str, Lead](), Counter[str]()
        leads = screen_proposals(near, proposals)
        most_promised = max((lead.drop for lead in leads), default=0)
        least = max(_WORTH_A_FIT, self._by_chance, race.SHARE_OF_THE_BEST * most_promised)
        for lead in leads:
            name, title = lead.addition.name, lead.addition.title
            if lead.drop >= least and title not in chosen and counts[name] < _OF_ONE_MECHANISM and len(chosen) < most:
                chosen[title] = lead
                counts[name] += 1
        if chosen:
            self.settings.progress(f"trying {in_words(counts)}")
        return near, list(chosen.values())

    def raced(self, ode: Account | None, to_beat: float) -> list[Candidate]:
        """The best of the others. They are first fitted briefly to `ode`, the same account without diffusion.

        Diffusion hides part of a fault, so a mechanism that falls short of `to_beat` even without it is dropped.
        """
        return shared(_from_the_winners, self.now, to_beat, self.winners(ode, to_beat))

    def winners(self, ode: Account | None, to_beat: float) -> list[race.Entrant]:
        """Of the race between the proposals that no screen can judge."""
        proposals = [proposal for proposal in self._proposals if not proposal.effects]
        if proposals:
            self.settings.progress(f"trying {in_words(dict.fromkeys(str(p.repair.mechanism) for p in proposals))}")
        return race.winners(ode or self.now, proposals, max(_WORTH_A_FIT / 2, to_beat - self.now.fitted.loglik))


def _candidate(now: Account, repair: Repair, fit: Fitted | None) -> Candidate | None:
    if fit is None:
        return None
    name = getattr(repair, "name", repair.kind)
    expression = getattr(repair, "state", "") or repair.title
    return Candidate(fit, now.history.then(repair), (repair,), name, repair.target, expression, repair.added_states)


def _applied(repair: Repair, model: Model) -> Model | None:
    with survived(repair.title):
        return repair.apply(model)
    return None


def _from_the_leads(now: Account, near: Fitted, to_beat: float, leads: Sequence[Lead]) -> list[Candidate]:
    return list(filter(None, each(partial(_from_a_lead, now, near, to_beat), leads)))


def _from_a_lead(now: Account, near: Fitted, to_beat: float, lead: Lead) -> Candidate | None:
    model = _applied(lead.addition, near.model)
    if model is None:
        return None
    # From a small strength, the first step moves all parameters together, as the screen did.
    start = {lead.strength: 0.1 * (model.equations.parameters[lead.strength].start or 0)}
    return _candidate(now, lead.addition, attempt(near, model, [start], lead.addition.title, to_beat))


def _from_the_winners(now: Account, to_beat: float, winners: Sequence[race.Entrant]) -> list[Candidate]:
    return list(filter(None, each(partial(_from_the_race, now, to_beat), winners)))


def _from_the_race(now: Account, to_beat: float, winner: race.Entrant) -> Candidate | None:
    """From the race's estimates, with the race's small noise, and with the noise that the account has."""
    repair, raced = winner.repair, winner.fit
    with survived(repair.title, MOST_WORK):
        model, old = repair.apply(now.fitted.model), now.fitted.model.equations
        if not len(now.fitted.problem.filter.random):
            return _candidate(now, repair, attempt(now.fitted, model, [raced.estimates], repair.title, to_beat))
        diffusions = old.reach(old.diffusion.values()) - old.physical
        quiet = dict(raced.estimates) | {
            name: 0.1 * now.fitted.estimates[name] for name in diffusions & now.fitted.estimates.keys()
        }
        new = {name: value for name, value in raced.estimates.items() if name not in now.fitted.estimates}
        return _candidate(now, repair, attempt(now.fitted, model, [quiet, new], repair.title, to_beat))
    return None
