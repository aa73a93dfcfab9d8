"""A Repair is one explanation of a misfit, of any kind. A History is a model with the repairs made to it."""

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np

from greybox_suite.describe.model.edits import require_target, separated
from greybox_suite.describe.model.model import Model
from greybox_suite.errors import ModelError
from greybox_suite.estimate.estimation.fitted import Fitted
from greybox_suite.estimate.estimation.trajectory import Trajectory

from .relations import Relation, written_in

PHYSICS = frozenset({"law", "state", "term"})
OF_VALUES = frozenset({"noise", "outliers", "limit"})  # these concern single values, and cannot mimic dynamics


@dataclass(frozen=True, eq=False)
class Repair(ABC):
    """An edit of a model. It needs no inverse: a History undoes it by making the others again."""

    kind: ClassVar[str]
    is_whole: ClassVar[bool] = False  # whether it is a whole model of the user's
    is_only_reported: ClassVar[bool] = False  # whether it competes with the others, but is never made
    target: str
    doubts: tuple[str, ...] = field(default=(), kw_only=True)  # lines of the prior costs that its first fit earned

    @abstractmethod
    def apply(self, model: Model) -> Model:
        """With starting values for what is new."""

    @abstractmethod
    def describe(self, fit: Fitted) -> str:
        """For an engineer, from a fit that has the repair."""

    @property
    def title(self) -> str:
        """In a few words."""
        return f"{self.kind} of {self.target}"

    @property
    def fingerprint(self) -> object:
        """What tells it from the other repairs of one fit."""
        return type(self).__name__, self.title, self.doubts

    @property
    def prior_lines(self) -> tuple[str, ...]:
        """The lines of `PRIOR_COSTS` that its form pays. A law's depend on the whole model, so the score adds them."""
        return ("trouble",)

    @property
    def mechanism(self) -> str | None:
        """Its name in the field's words, if it is more than a shape."""
        return None

    @property
    def added_states(self) -> tuple[str, ...]:
        return ()

    def start(self, fit: Fitted) -> dict[str, float]:
        """Other values from which to fit it, given the fit that lacks it."""
        return {}

    def variants(self, fit: Fitted) -> Sequence["Repair"]:
        """Other forms of it that a fit with this one suggests."""
        return ()

    def flaw(self, fit: Fitted) -> str | None:
        """Why its estimates make no sense, if they do not."""
        return None

    def stands(self, model: Model) -> bool:
        """False once later repairs have removed what it changed."""
        return True

    @property
    def absorbs(self) -> bool:
        """Whether it is random noise that could soak up a fault of any sort."""
        return False

    @property
    def renames(self) -> Mapping[str, str]:
        """The names that it exchanges throughout the equations."""
        return {}

    @property
    def credit(self) -> float:
        """What makes the log-likelihood comparable with that before it, where it changes what the data says."""
        return 0.0


@dataclass(frozen=True, eq=False)
class Rewrite(Repair):
    """A term's laws, `asked` for with these `values`, and `written` without their redundant scales."""

    kind = "law"
    asked: Relation
    values: Mapping[str, float]
    written: Relation

    def apply(self, model: Model) -> Model:
        require_target(model, self.target)
        return written_in(model, self.asked, self.values)[0]

    def describe(self, fit: Fitted) -> str:
        return f"{self.target} = {self.written.text}"


@dataclass(frozen=True, eq=False)
class SuppliedLaw(Repair):
    kind = "law"
    expression: str
    parameters: Mapping[str, object] = field(default_factory=dict)

    def apply(self, model: Model) -> Model:
        return separated(model, self.target).replace(self.target, self.expression, self.parameters)

    def describe(self, fit: Fitted) -> str:
        return f"{self.target} = {self.expression}"

    @property
    def prior_lines(self) -> tuple[str, ...]:
        return ("offered model",)

    def stands(self, model: Model) -> bool:
        return self.target in model.equations.define


@dataclass(frozen=True, eq=False)
class History:
    """The `base`, which holds its estimates, with the `repairs` made to it.

    Attributes
    ----------
    start_ranges
        How widely each of the base's per-run parameters might lie, before a run's data is seen.
    users_starts
        The starting values that the user gave.
    """

    base: Model
    repairs: tuple[Repair, ...] = ()
    start_ranges: Mapping[str, float] = field(default_factory=dict)
    users_starts: Mapping[str, float] = field(default_factory=dict)

    @classmethod
    def beginning_with(cls, fit: Fitted, as_written: Model | None = None) -> "History":
        problem, ranges = fit.problem, {}
        information = fit.solution.quadratic.information.diagonal()
        for position, (name, parameter) in enumerate(problem.equations.parameters.items()):
            entries = problem.index[:, position]
            if parameter.per_run and problem.physical[entries[0]] and (typical := np.median(information[entries])) > 0:
                ranges[name] = float(np.sqrt(np.var(fit.x[entries]) + 100 / typical))
        given = (as_written or fit.model).equations.parameters
        return cls(fit.model, (), ranges, {name: entry.start for name, entry in given.items() if entry.start})

    def then(self, *repairs: Repair) -> "History":
        return replace(self, repairs=(*self.repairs, *repairs))

    def exchanged(self, old: Repair, *new: Repair) -> "History":
        """With others, or none, in the place of one repair."""
        return replace(self, repairs=tuple(r for repair in self.repairs for r in (new if repair is old else (repair,))))

    def without(self, undone: Repair) -> "History":
        """Less one repair, and less the later ones that were made to it, as a law for a term's coefficient is."""
        model, kept = self.base, []
        for repair in self.exchanged(undone).repairs:
            with contextlib.suppress(ModelError):
                model = repair.apply(model)
                kept.append(repair)
        return replace(self, repairs=tuple(kept))

    def relations(self, model: Model) -> dict[str, Relation]:
        """The laws that stand in `model`, by target."""
        found: dict[str, Relation] = {}
        for repair in self.repairs:
            if repair.renames:
                found = {name: relation.renamed(repair.renames) for name, relation in found.items()}
            if repair.kind == "law":
                found.pop(repair.target, None)
            if isinstance(repair, Rewrite) and repair.written.terms:
                found[repair.target] = repair.written
        return {name: relation for name, relation in found.items() if name in model.equations.define}

    def others(self, model: Model) -> list[Repair]:
        """The repairs that stand in `model`, but for its `relations`."""
        standing = (repair for repair in self.repairs if repair.stands(model) and not self._is_overwritten(repair))
        return [repair for repair in standing if not isinstance(repair, Rewrite)]

    def rewrites(self, model: Model) -> list[Rewrite]:
        """The repairs that wrote the `relations`."""
        targets = self.relations(model)
        laws = (repair for repair in self.repairs if isinstance(repair, Rewrite) and repair.target in targets)
        return [law for law in laws if not self._is_overwritten(law)]

    def _is_overwritten(self, repair: Repair) -> bool:
        later = self.repairs[self.repairs.index(repair) + 1 :]
        return repair.kind == "law" and any((other.kind, other.target) == ("law", repair.target) for other in later)

    def model(self, *fits: Fitted) -> Model:
        """All the repairs made afresh, with the estimates of these fits; the last counts most.

        Raises a ModelError where one of them needs another that has been left out.
        """
        model = self.base
        for repair in self.repairs:
            try:
                model = repair.apply(model)
            except ModelError:
                if not self._is_overwritten(repair):
                    raise
        for fit in fits:
            model = _with_estimates(model, fit)
        return model


def _with_estimates(model: Model, fit: Fitted) -> Model:
    known, values = fit.model.equations, {}
    for name, new in model.equations.parameters.items():
        old = known.parameters.get(name)
        if old and old.start is not None:
            values[name] = min(max(old.start, new.min), new.max)
            if (new.per_run, new.varies) == (old.per_run, old.varies):
                values |= {f"{name}[{label}]": value for label, value in old.runs}
        elif name in known.define:
            values[name] = min(max(float(Trajectory.of(fit)[name].mean()), new.min), new.max)
    return model.with_starts(values)
