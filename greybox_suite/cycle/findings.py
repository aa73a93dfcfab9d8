"""An account's repairs as the user gets them: changes to the physics, and adjustments for the experiment."""

from collections.abc import Mapping
from dataclasses import dataclass

from .._display import in_words
from ..discovery.candidates import Account, variables_of
from ..discovery.missing_states import AddedState
from ..discovery.repairs import ADJUSTMENTS, SuppliedLaw
from ..estimation.trajectory import Trajectory
from ..troubles.outliers import Outliers
from .rivals import support
from .supplied import Offered


@dataclass(frozen=True)
class Change:
    """`target` is now `expression`, a function of `variables`. `support` is their range in the data.

    `kind` is `law` or `state`, and `text` says what was wrong.
    """

    target: str
    expression: str
    variables: tuple[str, ...]
    law: str
    support: Mapping[str, tuple[float, float]]
    kind: str = "law"
    text: str = ""

    def __str__(self) -> str:
        ranges = in_words(f"{name} from {low:.3g} to {high:.3g}" for name, (low, high) in self.support.items())
        if not self.support:
            return f"{self.target}: {self.law}, {self.expression}"
        return f"{self.target} = {self.expression}   ({self.law}, for {ranges})"


@dataclass(frozen=True)
class Adjustment:
    """What was learnt about the experiment. For outliers, `rows` has each one's run and its row in the file."""

    kind: str
    target: str
    text: str
    rows: tuple[tuple[str, int], ...] = ()

    def __str__(self) -> str:
        return self.text


def changes_of(account: Account) -> tuple[Change, ...]:
    """One for each target. A law within a law is written out in the outer one."""
    fit, base, changes = account.fitted, account.history.base, []
    laws = {name: relation.title for name, relation in account.relations.items()}
    for repair in account.others:
        if isinstance(repair, AddedState):
            changes.append(
                Change(repair.target, repair.state, (repair.state,), repair.name, {}, "state", repair.describe(fit))
            )
        elif isinstance(repair, Offered):
            added, base = tuple(state for state in repair.model.states if state not in base.states), repair.model
            kind = "state" if added else "law"
            changes.append(Change("model", repair.model.name, added, "offered model", {}, kind, repair.describe(fit)))
        elif isinstance(repair, SuppliedLaw):
            laws[repair.target] = "supplied law"
    define, written = fit.model.equations.define, dict[str, str]()
    inner = {name for own in account.relations.values() for term in own.terms for name in term.names.values()}
    for name in (name for name in define if name in laws):
        formula, variables = define[name].substitute(written), variables_of(fit.model, name)
        if name in inner:
            written[name] = formula
            continue
        parts = [f"{part} {laws[part]}" for part in written if part in fit.model.equations.reach([define[name]])]
        was = f"The law given for {name} does not hold" if variables_of(base, name) else f"{name} is not constant"
        text = f"{was}. It follows {in_words(variables)}:" if variables else f"{was}:"
        ranges = support(Trajectory.of(fit), variables)
        changes.append(Change(name, formula, variables, ", with ".join([laws[name], *parts]), ranges, "law", text))
    return tuple(changes)


def adjustments_of(account: Account) -> tuple[Adjustment, ...]:
    """One for each kind and target."""
    fit, found = account.fitted, dict[tuple[str, str], Adjustment]()
    for own in (own for own in account.others if own.kind in ADJUSTMENTS):
        earlier, rows = found.get((own.kind, own.target)), own.rows(fit) if isinstance(own, Outliers) else ()
        text = f"{earlier.text} {own.describe(fit)}" if earlier else own.describe(fit)
        found[own.kind, own.target] = Adjustment(own.kind, own.target, text, rows)
    return tuple(found.values())
