"""A second look at a model's laws and added states. Each was chosen while the later ones were missing."""

from dataclasses import replace

from .._display import in_words
from ..discovery.candidates import Candidate, attempt
from ..discovery.relations import Relation, Slot, Term, written_in
from ..errors import ModelError
from ..model.expression import parse
from ..model.extensions import without_added
from .search import Search, Settings

_PASSES = 3


def revisit(best: Candidate, settings: Settings, keep_new: bool = False) -> tuple[Candidate, list[str]]:
    """Drop or choose again every law but the one settled last, while that changes any; then drop idle states."""
    notes, newest = list[str](), () if best.term else best.variables
    for count in range(_PASSES):
        said, settled = len(notes), best.term if count or keep_new or not _is_provisional(best) else None
        places = [
            (relation.target, term.arguments)
            for relation in best.relations.values()
            for term in relation.terms
            if term is not settled and (term.law or term.curve)
        ]
        for target, arguments in places:
            terms = best.relations[target].terms if target in best.relations else ()
            for term in [term for term in terms if term.arguments == arguments][:1]:
                best = _again(best, best.relations[target], term, settings, notes)
        if len(notes) == said:
            break
    for state in best.fitted.model.states:
        if state not in (*settings.own_states, *newest) and (leaner := _without_state(best, state)):
            notes.append(f"The added state {state} had only stood in for this, and was dropped.")
            best = leaner
    return best, notes


def _without_state(best: Candidate, state: str) -> Candidate | None:
    try:
        model = without_added(best.fitted.model, state)
    except ModelError:  # something else has come to need it
        return None
    if model is None or not set(best.relations) <= set(model.equations.define):
        return None
    if any(state in parse(a, state).names for r in best.relations.values() for t in r.terms for a in t.arguments):
        return None
    fit = attempt(best.fitted, model)
    return replace(best, fitted=fit) if fit and fit.bic < best.fitted.bic else None


def _is_provisional(candidate: Candidate) -> bool:
    """Whether the new law itself deserves a second look, now that the fit around it is good.

    One in two variables may need only one. And a state that is not measured was known only from the wrong model.
    """
    term, equations = candidate.term, candidate.fitted.model.equations
    hidden = {state for state in equations.states if not equations.measured_by(state)}
    return bool(term and (term.in_two or hidden & set(term.arguments)))


def _again(best: Candidate, relation: Relation, term: Term, settings: Settings, notes: list[str]) -> Candidate:
    target, position = relation.target, relation.terms.index(term)
    was, rest = f"{term.title} in {in_words(term.arguments)}", relation.less(position)
    settings.progress(f"looking again at {target}: {was}")
    search = Search(best.fitted, best.relations, settings)
    if (dropped := _without_term(best, rest, search)) and dropped.score < best.score:
        notes.append(f"The part of {target} that was {was} no longer earned its place, and was dropped.")
        return dropped
    # A law in two variables may only have stood in for what another term now explains.
    singly = term.arguments[0].split("/") if len(term.arguments) == 1 else term.arguments
    search.explore([Slot(rest, variable.removeprefix("-"), position) for variable in singly])
    better = min(search.candidates, key=lambda candidate: candidate.score, default=best)
    if better.score > best.score - 1 or better.term is None or better.flaw:
        return best
    if (now := f"{better.term.title} in {in_words(better.term.arguments)}") != was:
        notes.append(f"After this, {now} suits {target} better than {was}.")
    return better


def _without_term(best: Candidate, rest: Relation, search: Search) -> Candidate | None:
    path, target = search.proposer.path, rest.target
    if rest.terms and any(term.law for term in rest.terms):
        # What is left may have handed its scale or intercept to the term that goes, so it is matched afresh.
        last = rest.terms[-1]
        slot = Slot(rest.less(len(rest.terms) - 1), last.arguments[0])
        if last.law:
            matches = search.proposer.matches(search.proposer.evidence(slot, None), [last.arguments], [last.law])
            return next(iter(search.proposer.from_matches(slot, matches)), None)
    model, left = written_in(best.fitted.model, rest, {})
    fit = attempt(best.fitted, model, [{target: float(path[target].mean())}])
    relations = {
        name: r for name, r in {**best.relations, target: left}.items() if r.terms and name in model.equations.define
    }
    return replace(best, fitted=fit, relations=relations, term=None, slot=None) if fit else None
