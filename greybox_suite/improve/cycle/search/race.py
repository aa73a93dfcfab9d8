"""A race between mechanisms that no screen can judge, because each adds a state or a time of its own.

In the heats each takes a few steps from close to the present model. A mechanism that is really there gains at once,
even with the wrong time constant, while the others only find their way back to where they began. The few that promise
enough go on to the final, and there they also get their other starts. Of several forms of one
mechanism, the first runs for all.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

from greybox_suite._crew import shared
from greybox_suite._effort import survived
from greybox_suite._parallel import each
from greybox_suite.describe.model.model import Model
from greybox_suite.estimate.estimation.fitted import Fitted
from greybox_suite.estimate.estimation.fitting import refit
from greybox_suite.estimate.optimiser.dead_times import dead_time_starts
from greybox_suite.estimate.optimiser.one_start import bounds_of
from greybox_suite.improve.discovery.candidates import Account, confirmed
from greybox_suite.improve.discovery.repairs import Repair
from greybox_suite.improve.mechanisms.mechanism import Proposal

SHARE_OF_THE_BEST = 0.3  # of the best one's gain, which any other needs
_STEPS_IN_A_HEAT, _STEPS_IN_THE_FINAL = 3, 10
_FINALISTS, _WINNERS = 5, 3
_MOST_WORK = 1.5  # of one entrant
_PRECISION = 0.1
_OPTIMISM = 2  # far from its optimum, a fit gains more than its next step promises


@dataclass(frozen=True, eq=False)
class Entrant:
    """A mechanism with its brief `fit`, and the starts from which it has not been fitted yet."""

    repair: Repair
    fit: Fitted
    other_starts: Sequence[Mapping[str, float]] = ()
    has_finished: bool = False

    @property
    def fingerprint(self) -> object:
        return repr(self.repair), self.fit, repr(self.other_starts)

    @property
    def promise(self) -> float:
        """The log-likelihood that it may yet reach."""
        return self.fit.loglik + _OPTIMISM * self.fit.solution.optimum.remaining


def winners(account: Account, proposals: Sequence[Proposal], least_gain: float) -> list[Entrant]:
    """The best few of those that add so much to the account's log-likelihood, the best first."""
    base = account.fitted.loglik

    def near_the_best(entrants: Sequence[Entrant]) -> float:
        best = max((entrant.fit.loglik for entrant in entrants), default=base)
        return base + SHARE_OF_THE_BEST * max(best - base, 0)

    def mark(entrants: Sequence[Entrant]) -> float:
        return max(base + least_gain, near_the_best(entrants))

    def finalists(entrants: Sequence[Entrant]) -> list[Entrant]:
        ranked = sorted(entrants, key=lambda entrant: -round(entrant.promise, 3))
        return [entrant for entrant in ranked[:_FINALISTS] if entrant.promise > mark(entrants)]

    firsts = _first_heats(account, proposals)
    dropped = {_key(entrant.repair) for entrant in set(firsts) - set(finalists(firsts))}
    dropped_families = {proposal.family for proposal in proposals if _key(proposal.repair) in dropped} - {""}
    others = [proposal for proposal in proposals if proposal.family not in dropped_families]
    entrants = list(dict.fromkeys([*firsts, *_entrants(account, others)]))

    unfinished = [entrant for entrant in finalists(entrants) if not entrant.has_finished]
    # A helper does not know `least_gain` yet, so that only chooses the finalists, and has no part in their fits.
    for entrant in each(partial(_finished, near_the_best(firsts)), unfinished):
        account.raced[_key(entrant.repair)] = entrant
    entrants = [account.raced[_key(entrant.repair)] for entrant in entrants]
    entrants.sort(key=lambda entrant: round(entrant.fit.bic, 3))
    return [entrant for entrant in entrants if entrant.fit.loglik >= mark(entrants)][:_WINNERS]


def _first_heats(account: Account, proposals: Sequence[Proposal]) -> list[Entrant]:
    """Those of the first proposal in each family."""
    firsts: dict[Hashable, Proposal] = {}
    for proposal in proposals:
        firsts.setdefault(proposal.family or _key(proposal.repair), proposal)
    return _entrants(account, list(firsts.values()))


def _entrants(account: Account, proposals: Sequence[Proposal]) -> list[Entrant]:
    """Those that could be fitted. The account keeps them, since its twin with diffusion has the same race."""
    new = [proposal for proposal in proposals if _key(proposal.repair) not in account.raced]
    keys = [_key(proposal.repair) for proposal in new]
    account.raced.update(zip(keys, each(partial(_after_its_heat, account.fitted), new), strict=True))
    return [entrant for proposal in proposals if (entrant := account.raced[_key(proposal.repair)])]


def _key(repair: Repair) -> Hashable:
    return repair.title, getattr(repair, "first", None) is None


def _after_its_heat(base: Fitted, proposal: Proposal) -> Entrant | None:
    return shared(_heat, base, proposal)


def _heat(base: Fitted, proposal: Proposal) -> Entrant | None:
    """From the first of its starts at which the equations can be solved."""
    with survived(proposal.repair.title, _MOST_WORK):
        model, starts, steps = proposal.repair.apply(base.model), [{}, *proposal.starts], _STEPS_IN_A_HEAT
        if proposal.begins_afresh:  # it first has to come as far as the present model
            starts, steps = [*proposal.starts, {}], steps + _STEPS_IN_THE_FINAL
        if len(model.equations.delays) > len(base.model.equations.delays):
            starts = [*_with_dead_times(base, model)] or starts
        for position, start in enumerate(starts):
            with survived(proposal.repair.title):
                fit = confirmed(refit(base, model, [start], precision=_PRECISION, iterations=steps))
                problem = fit.problem  # the fit's model has its estimates, so each other start is written out in full
                others = [problem.values(problem.vector(other, problem.given)) for other in starts[position + 1 :]]
                return Entrant(proposal.repair, fit, others)
    return None


def _with_dead_times(base: Fitted, model: Model) -> Sequence[dict[str, float]]:
    problem = base.problem.of(model)
    return [problem.values(x) for x in dead_time_starts(problem, problem.given, bounds_of(problem))]


def _finished(to_beat: float, entrant: Entrant) -> Entrant:
    return shared(_to_the_finish, to_beat, entrant)


def _to_the_finish(to_beat: float, entrant: Entrant) -> Entrant:
    fit = entrant.fit
    with survived(entrant.repair.title, _MOST_WORK):
        starts = [{}, *entrant.other_starts]
        further = refit(fit, starts=starts, precision=_PRECISION, iterations=_STEPS_IN_THE_FINAL, to_beat=to_beat)
        fit = confirmed(further)
    return Entrant(entrant.repair, fit, has_finished=True)
