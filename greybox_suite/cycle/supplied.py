"""Candidates that the user supplies: a law for a suspect, or a whole extended model."""

from collections.abc import Mapping, Sequence
from typing import Any

from ..comparison.comparing import require_same_data
from ..discovery.candidates import Candidate, attempt, variables_of
from ..discovery.laws import Law
from ..discovery.relations import Relation, Slot
from ..errors import GreyboxError, ModelError, NumericalError, suggest
from ..estimation.fitted import Fitted
from ..estimation.fitting import fit
from ..model.edits import separated, to_sde
from ..model.expression import parse
from ..model.model import Model
from .criteria import Verdict
from .search import Search


def offered_models(current: Fitted, models: Sequence[Model], seed: int, failures: list[str]) -> list[Candidate]:
    """Each is fitted afresh. The laws found so far are not in it, so it has to beat them too."""
    found = []
    for model in models:
        try:
            fitted = fit(
                to_sde(model) if model.states else model, current.runs, robust=current.problem.robust, seed=seed
            ).core
        except NumericalError as error:
            failures.append(f'The offered model "{model.name}" could not be fitted. {error}')
            continue
        require_same_data(current, fitted)
        added = tuple(state for state in model.states if state not in current.model.states)
        found.append(Candidate("offered model", "model", model.name, added, fitted))
    return found


def try_law(
    search: Search, verdict: Verdict, suspect: str, law: str | Law, parameters: Mapping[str, Any] | None
) -> int:
    """Add the law to the search's candidates, and return in how many places it was tried."""
    model, proposer = search.fitted.model, search.proposer
    equations, tracked = model.equations, search.tracking(suspect)
    library = {known.name.casefold(): known for known in proposer.laws}
    slot = Slot(Relation(suspect, search.relations[suspect].before if suspect in search.relations else model), "")
    if isinstance(law, str) and law.casefold() not in library:
        names = parse(law, f"the law for {suspect}").names
        variables = [name for name in names if name in (*equations.states, *equations.inputs)]
        if not variables and parameters is None:
            raise ModelError(
                f'The law "{law}" uses no state or input, and is not in the '
                f"library.{suggest(law, [own.name for own in proposer.laws])}"
            )
        if parameters is not None:
            changed = separated(model, suspect).replace(suspect, law, parameters)
            kept = {name: relation for name, relation in search.relations.items() if name != suspect}
            if fitted := attempt(search.fitted, changed):
                search.candidates.append(
                    Candidate("supplied law", suspect, law, variables_of(changed, suspect), fitted, kept)
                )
            choices = []
        else:
            known = slot.taken(model)
            variables += [name for name in names if name in known | {"t"} and name not in variables]
            law, choices = Law(law, law, variables=tuple(variables)), [tuple(variables)]
    else:
        law = library[law.casefold()] if isinstance(law, str) else law
        search.choose_pairs(verdict, suspect)
        best = [variable for _, variable in search.pairs[:4]]
        choices = [(x,) for x in best] + [(x, z) for x in best for z in best if x != z]
    matches = proposer.matches(proposer.evidence(slot, tracked), choices, [law]) if isinstance(law, Law) else []
    for found in sorted(matches, key=lambda found: found.misfit)[:4]:
        search.candidates += proposer.from_matches(Slot(slot.rest, found.arguments[0]), [found])
    if not search.candidates:
        raise GreyboxError(
            f"The law for {suspect} cannot be fitted from the starts that were found. Give starts, as "
            f"parameters={{...}}."
        )
    return len(search.candidates)
