"""An account's repairs as the user gets them: changes to the physics, and adjustments for the experiment."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from .._display import in_words
from ..discovery.candidates import Account, variables_of
from ..discovery.missing_states import AddedState
from ..discovery.repairs import ADJUSTMENTS, SuppliedLaw
from ..discovery.slips import Rescaled, Shifted
from ..discovery.terms import AddedTerm
from ..estimation.result import Fit
from ..estimation.trajectory import Trajectory
from ..model.edits import is_ode
from ..model.expression import parse
from ..model.model import Model
from ..troubles.outliers import Outliers
from .rivals import support
from .supplied import Offered


@dataclass(frozen=True)
class Change:
    """`target` is now `expression`, a function of `variables`. `support` is their range in the data.

    `kind` is `law`, `state` or `term`; the `expression` of a term is what was added. `text` says what was wrong.
    """

    target: str
    expression: str
    variables: tuple[str, ...]
    law: str
    support: Mapping[str, tuple[float, float]]
    kind: str = "law"
    text: str = ""

    @property
    def title(self) -> str:
        """In a few words."""
        if self.kind == "term":
            return f"{self.expression} in {self.target}"
        return f"{self.law} for {self.target}"

    def __str__(self) -> str:
        ranges = in_words(f"{name} from {low:.3g} to {high:.3g}" for name, (low, high) in self.support.items())
        if self.kind == "term":
            return f"{self.target}: ... {self.expression}" + f"   (for {ranges})" * bool(self.support)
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


@dataclass(frozen=True, eq=False)
class Finalist:
    """One of the models between which the cycle chose.

    Attributes:
        file: the name under which `model` is saved.
        score: the cycle's score; lower is better.
        withheld: each output's mean absolute error on withheld data; None if that was not measured.
        is_the_users: whether it is the user's model, as it was written.
    """

    file: str
    model: Model
    changes: tuple[Change, ...]
    adjustments: tuple[Adjustment, ...]
    score: float
    withheld: Mapping[str, float] | None
    fit: Fit
    is_the_users: bool = False

    @property
    def title(self) -> str:
        """How it differs from the user's model, in a few words."""
        parts = [change.title for change in self.changes]
        parts += [f"{adjustment.kind.replace('_', ' ')} of {adjustment.target}" for adjustment in self.adjustments]
        form = " as an ODE" if is_ode(self.model) else " with diffusion"
        return "; ".join(parts) or "your model" + (form if self.model.states else "")

    def to_dict(self) -> dict[str, Any]:
        """As JSON values."""
        repairs = {"changes": list(map(vars, self.changes)), "adjustments": list(map(vars, self.adjustments))}
        return {"file": self.file, **repairs, "score": self.score, "withheld": self.withheld}


def _terms(account: Account, laws: Mapping[str, Change]) -> list[Change]:
    """One for each state or output, with all that was added to it. The `laws` of its coefficients are written out."""
    fit, found = account.fitted, dict[str, Change]()
    for repair in account.others:
        if isinstance(repair, AddedTerm | Rescaled | Shifted):
            added = repair.added if isinstance(repair, AddedTerm) else {repair.target: repair.added(fit.model)}
            for position, (target, text) in enumerate(added.items()):
                said, inner = (
                    repair.describe(fit) * (not position),
                    [laws[n] for n in parse(text, target).names if n in laws],
                )
                text = parse(text, target).substitute({own.target: own.expression for own in inner})
                kind = "term" if isinstance(repair, AddedTerm) else "slip"
                name = ", with ".join([kind, *(own.law for own in inner)])
                if earlier := found.get(target):
                    name = earlier.law if name in earlier.law else f"{earlier.law} and {name}"
                    text = f"{earlier.expression} {text}"
                    said = earlier.text if said in earlier.text else f"{earlier.text} {said}".strip()
                used = fit.model.equations.reach([parse(text, target)])
                variables = tuple(name for name in (*fit.model.states, *fit.model.inputs, "t") if name in used)
                ranges = support(Trajectory.of(fit), variables)
                found[target] = Change(target, text, variables, name, ranges, "term", said)
    return list(found.values())


def _laws(account: Account) -> dict[str, Change]:
    """A law within a law is written out in the outer one."""
    fit, base, found = account.fitted, account.history.base, dict[str, Change]()
    laws = {name: relation.title for name, relation in account.relations.items()}
    for repair in account.others:
        if isinstance(repair, Offered):
            base = repair.model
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
        follows = "It drifts with time" if variables == ("t",) else f"It follows {in_words(variables)}"
        text = f"{was}. {follows}:" if variables else f"{was}:"
        ranges = support(Trajectory.of(fit), variables)
        found[name] = Change(name, formula, variables, ", with ".join([laws[name], *parts]), ranges, "law", text)
    return found


def supports_of(account: Account) -> dict[str, Mapping[str, tuple[float, float]]]:
    return {name: own.support for name, own in _laws(account).items()}


def changes_of(account: Account) -> tuple[Change, ...]:
    """One for each target."""
    fit, base, changes = account.fitted, account.history.base, []
    for repair in account.others:
        if isinstance(repair, AddedState):
            changes.append(
                Change(repair.target, repair.state, (repair.state,), repair.name, {}, "state", repair.describe(fit))
            )
        elif isinstance(repair, Offered):
            added, base = tuple(state for state in repair.model.states if state not in base.states), repair.model
            kind = "state" if added else "law"
            changes.append(Change("model", repair.model.name, added, "offered model", {}, kind, repair.describe(fit)))
    laws = _laws(account)
    of_terms = {name for own in account.others if isinstance(own, AddedTerm) for name in own.names.values()}
    changes += _terms(account, {name: own for name, own in laws.items() if name in of_terms})
    return (*changes, *(own for name, own in laws.items() if name not in of_terms))


def adjustments_of(account: Account) -> tuple[Adjustment, ...]:
    """One for each kind and target."""
    fit, found = account.fitted, dict[tuple[str, str], Adjustment]()
    for own in (own for own in account.others if own.kind in ADJUSTMENTS):
        earlier, rows = found.get((own.kind, own.target)), own.rows(fit) if isinstance(own, Outliers) else ()
        text = f"{earlier.text} {own.describe(fit)}" if earlier else own.describe(fit)
        found[own.kind, own.target] = Adjustment(own.kind, own.target, text, rows)
    return tuple(found.values())
