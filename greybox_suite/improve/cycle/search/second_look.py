"""The neighbours of an account that have a repair less, or another form of one.

Each repair was chosen while the later ones were missing: a wrong law inflates the noise and the spread, and a trouble
can pass for a law. The score then decides between these neighbours as between any others.
"""

from dataclasses import replace

from greybox_suite._display import in_words
from greybox_suite.estimate.estimation.fitted import Fitted
from greybox_suite.improve.cycle.settings import Settings
from greybox_suite.improve.discovery.candidates import Account, Candidate, attempt, refitted
from greybox_suite.improve.discovery.proposing import Proposer
from greybox_suite.improve.discovery.relations import Relation, Slot, Term, written_in
from greybox_suite.improve.discovery.repairs import PHYSICS, History, Repair, Rewrite
from greybox_suite.improve.troubles.disturbance import NoDiffusion

from .law_search import LawSearch


def without_repair(now: Account, repair: Repair) -> Candidate | None:
    title = f"undoing {repair.title}"
    return _neighbour(_from_both_starts(now, now.history.without(repair), title), repair.target, title)


def without_physics(now: Account) -> Candidate | None:
    """With only the troubles of the experiment."""
    history, title = now.history, "undoing the changes of the physics"
    for repair in reversed(history.repairs):
        if repair.kind in PHYSICS and not repair.is_whole:
            history = history.without(repair)
    return _neighbour(_from_both_starts(now, history, title), "model", title)


def in_other_forms(now: Account, repair: Repair) -> list[Candidate | None]:
    title = f"another form of {repair.title}"
    histories = [now.history.exchanged(repair, variant) for variant in repair.variants(now.fitted)]
    return [_neighbour(refitted(now, history, title), repair.target, title) for history in histories]


def as_ode(now: Account, *other_odes: Fitted) -> Candidate | None:
    """Without diffusion, or any other noise that could soak up a fault. `other_odes` give a second start."""
    repair, kept = NoDiffusion("model"), (earlier for earlier in now.history.repairs if not earlier.absorbs)
    history = replace(now.history, repairs=(*kept, repair))
    return _neighbour(_from_both_starts(now, history, repair.title, *other_odes), repair.target, repair.title)


def with_diffusion_again(now: Account) -> Candidate | None:
    kept = tuple(repair for repair in now.history.repairs if not isinstance(repair, NoDiffusion))
    title = "the model with diffusion"
    return _neighbour(refitted(now, replace(now.history, repairs=kept), title), "model", title)


def from_noise_of(leader: Fitted, candidate: Candidate) -> Candidate | None:
    """The same model, started from the leader's noise. Diffusion that it inherited can hold it in a false optimum."""
    fit = candidate.fitted
    equations = fit.model.equations
    shared = {name: value for name, value in leader.estimates.items() if name in fit.estimates}
    # Two laws may give one name to different parameters, so those of the physics are not taken over.
    of_physics = equations.physical - equations.initial_only()
    start = {name: value for name, value in shared.items() if name.partition("[")[0] not in of_physics}
    found = attempt(fit, fit.model, [start], candidate.title)
    return replace(candidate, fitted=found) if found else None


def without_law(now: Account, relation: Relation, term: Term, settings: Settings) -> Candidate | None:
    rest, target = relation.less(relation.terms.index(term)), relation.target
    title = f"undoing {term.title} in {in_words(term.arguments)} for {target}"
    proposer = Proposer(now, settings.laws, settings.temperatures)
    if rest.terms and (last := rest.terms[-1]).law:
        # What is left may have handed its scale or intercept to the term that goes, so it is matched afresh.
        slot = Slot(rest.less(len(rest.terms) - 1), last.arguments[0])
        matches = proposer.matches(proposer.evidence(slot, None), [last.arguments], [last.law])
        return _neighbour(next(iter(proposer.from_matches(slot, matches)), None), target, title)
    model, left = written_in(now.fitted.model, rest, {})
    level = {target: float(proposer.path[target].mean())}
    fit = attempt(now.fitted, model, [level | now.fitted.spread_levels()], title)
    history = now.history.then(Rewrite(target, rest, {}, left))
    return _neighbour(Account(fit, history) if fit else None, target, title)


def other_laws(now: Account, relation: Relation, term: Term, settings: Settings) -> list[Candidate]:
    """In the same place. A law in two variables may only have stood in for what another repair now explains."""
    position, found = relation.terms.index(term), list[Candidate]()
    variables = term.arguments[0].split("/") if len(term.arguments) == 1 else term.arguments
    slots = [Slot(relation.less(position), variable.removeprefix("-"), position) for variable in variables]
    LawSearch(now, settings, found).explore(slots)
    return found


def _from_both_starts(now: Account, history: History, title: str, *elsewhere: Fitted) -> Account | None:
    """Estimates that leaned on what is now gone can be a worse start than the repairs' own, or a fit `elsewhere`."""
    fit = now.fitted
    # A noise level that the diffusion had brought to zero cannot start an ODE.
    noise = fit.model.equations.reach(fit.model.equations.noise.values())
    levels = {name: max(level, fit.estimates[name]) for name, level in fit.spread_levels().items() if name in noise}
    fits = [attempt(fit, model, [levels], title) for model in (history.model(fit), history.model(*elsewhere))]
    best = max(filter(None, fits), key=lambda fit: fit.loglik, default=None)
    return Account(best, history) if best else None


def _neighbour(account: Account | None, target: str, title: str) -> Candidate | None:
    return Candidate(account.fitted, account.history, (), "second look", target, title) if account else None
