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
from greybox_suite.estimate.estimation.fitting import refit
from greybox_suite.estimate.optimiser.dead_times import dead_time_starts
from greybox_suite.estimate.optimiser.one_start import bounds_of
from greybox_suite.improve.cycle.settings import Settings
from greybox_suite.improve.discovery.candidates import MOST_WORK, Account, Candidate, attempt
from greybox_suite.improve.discovery.repairs import Repair
from greybox_suite.improve.mechanisms.addition import Addition
from greybox_suite.improve.mechanisms.mechanism import Proposal
from greybox_suite.improve.mechanisms.screening import Lead, screen_proposals
from greybox_suite.improve.mechanisms.site import Site

from .term_search import following

_LEADS, _LEADS_WITH_DIFFUSION, _OF_ONE_MECHANISM = 5, 4, 3  # that are fitted; with diffusion each costs more
_SHARE_OF_THE_BEST = 0.3  # of its promise, which a lead needs
_FIRST_LAP, _SECOND_LAP, _RACE_WORK = 4, 10, 1.5  # iterations of the race, and the most work of one entrant
_RACE_PRECISION = 0.1
_OPTIMISM = 2  # far from its optimum, a fit gains more than its next step promises
_WINNERS = 3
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
        least = max(_WORTH_A_FIT, self._by_chance, _SHARE_OF_THE_BEST * max((lead.drop for lead in leads), default=0))
        for lead in leads:
            name, title = lead.addition.name, lead.addition.title
            if lead.drop >= least and title not in chosen and counts[name] < _OF_ONE_MECHANISM and len(chosen) < most:
                chosen[title] = lead
                counts[name] += 1
        if chosen:
            self.settings.progress(f"trying {in_words(counts)}")
        return near, list(chosen.values())

    def raced(self, ode: Account | None, to_beat: float) -> list[Candidate]:
        """The best of the others. They are first fitted briefly to `ode`, the same account without diffusion."""
        account = ode or self.now
        entrants, base = self.entrants(account), account.fitted
        least = max(_WORTH_A_FIT / 2, *(_SHARE_OF_THE_BEST * (fit.loglik - base.loglik) for _, fit in entrants), 0)
        winners = [(repair, fit) for repair, fit in entrants if fit.loglik - base.loglik >= least][:_WINNERS]
        return shared(_from_the_winners, self.now, to_beat, winners)

    def entrants(self, account: Account) -> list[tuple[Repair, Fitted]]:
        """The proposals that no screen can judge, each with its brief fit to this account, the best first."""
        proposals = [proposal for proposal in self._proposals if not proposal.effects]
        if proposals:
            self.settings.progress(f"trying {in_words(dict.fromkeys(str(p.repair.mechanism) for p in proposals))}")
        known = account.raced  # the account with diffusion and that without share one race
        new = [proposal for proposal in proposals if _key(proposal) not in known]
        known |= zip(map(_key, new), shared(_race, account.fitted, new), strict=True)
        fits = [(proposal.repair, known[_key(proposal)]) for proposal in proposals]
        return sorted(((repair, fit) for repair, fit in fits if fit), key=lambda entrant: round(entrant[1].bic, 3))


def _key(proposal: Proposal) -> tuple[str, bool]:
    return proposal.repair.title, getattr(proposal.repair, "first", None) is None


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


def _race(base: Fitted, proposals: Sequence[Proposal]) -> list[Fitted | None]:
    """All take a few steps from each of their starts. Only those that then promise much go on, from the best."""
    fits = each(partial(_first_lap, base), proposals)
    gains = {position: fit.loglik - base.loglik for position, fit in enumerate(fits) if fit}
    least = max(_WORTH_A_FIT / 2, _SHARE_OF_THE_BEST * max(gains.values(), default=0))
    going = {
        position: (fit, proposals[position].repair.title)
        for position, fit in enumerate(fits)
        if fit and not fit.converged and gains[position] + _OPTIMISM * fit.solution.optimum.remaining > least
    }
    further = dict(zip(going, each(partial(_second_lap, base.loglik + least), going.values()), strict=True))
    return [further.get(position) or fit for position, fit in enumerate(fits)]


def _first_lap(base: Fitted, proposal: Proposal) -> Fitted | None:
    with survived(proposal.repair.title, _RACE_WORK):
        model, starts = proposal.repair.apply(base.model), [{}, *proposal.starts]
        if len(model.equations.delays) > len(base.model.equations.delays):
            starts = [*_with_dead_times(base, model)] or starts
        return refit(base, model, starts, precision=_RACE_PRECISION, iterations=_FIRST_LAP)
    return None


def _second_lap(to_beat: float, entrant: tuple[Fitted, str]) -> Fitted | None:
    fit, title = entrant
    with survived(title, _RACE_WORK):
        return refit(fit, precision=_RACE_PRECISION, iterations=_SECOND_LAP, to_beat=to_beat)
    return None


def _with_dead_times(base: Fitted, model: Model) -> Sequence[dict[str, float]]:
    problem = base.problem.of(model)
    return [problem.values(x) for x in dead_time_starts(problem, problem.given, bounds_of(problem))]


def _from_the_winners(now: Account, to_beat: float, winners: Sequence[tuple[Repair, Fitted]]) -> list[Candidate]:
    return list(filter(None, each(partial(_from_the_race, now, to_beat), winners)))


def _from_the_race(now: Account, to_beat: float, winner: tuple[Repair, Fitted]) -> Candidate | None:
    """From the race's estimates, with the race's small noise, and with the noise that the account has."""
    repair, raced = winner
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
