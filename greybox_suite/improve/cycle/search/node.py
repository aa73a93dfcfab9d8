"""A Node: one account in the search, with where it came from and what is known of it so far."""

from collections import Counter
from collections.abc import Hashable
from dataclasses import dataclass, field

from greybox_suite._cached import cached_property
from greybox_suite._display import in_words
from greybox_suite._effort import Failure
from greybox_suite.improve.cycle.verdict import Verdict
from greybox_suite.improve.diagnosis.withheld import HELD_OUT, predict_withheld
from greybox_suite.improve.discovery.candidates import Account, Candidate
from greybox_suite.improve.discovery.repairs import OF_VALUES, PHYSICS
from greybox_suite.improve.troubles.disturbance import NoDiffusion

from .proposals import Proposals
from .score import WORTHWHILE, Score, persistence_of, small_sample_factor


@dataclass(eq=False)
class Node:
    """`account` is at first a quick fit, and a full one once the node `is_admitted`. `done` has its finished tasks."""

    account: Account
    score: Score
    parent: "Node | None" = None
    children: list["Node"] = field(default_factory=list)
    undone: list["Node"] = field(default_factory=list)  # this account less one earlier repair, for each worth a swap
    failures: list[Failure] = field(default_factory=list)  # of the candidates that would have been its children
    done: set[str] = field(default_factory=set)
    searched: set[str] = field(default_factory=set)  # the stages among those that also tried changes of the physics
    is_admitted: bool = False
    refusal: str | None = None
    breach: str | None = None  # of what the user's model guarantees
    verdict: Verdict | None = None
    proposals: Proposals | None = None

    def take_over(self, account: Account, score: Score) -> None:
        """A better fit of the same model. What followed from the earlier one is forgotten."""
        self.account, self.score = account, score
        for name in ("persistence", "tempering", "simulation_error"):
            vars(self).pop(name, None)

    @property
    def step(self) -> Candidate | None:
        """What was done to its parent."""
        return self.account if isinstance(self.account, Candidate) else None

    @property
    def path(self) -> list["Node"]:
        """From the start of the search to here."""
        return [*self.parent.path, self] if self.parent else [self]

    @property
    def is_cure(self) -> bool:
        """Whether it has been tested, and nothing falsifies it."""
        return self.verdict is not None and not self.verdict.falsified

    @property
    def title(self) -> str:
        """Its repairs, in a few words."""
        laws = [f"{relation.title} for {target}" for target, relation in self.account.relations.items()]
        repairs = [*laws, *(repair.title for repair in self.account.others)]
        return in_words(repairs) if repairs else "the model as it is"

    @cached_property
    def persistence(self) -> float:
        return persistence_of(self.account.fitted)

    @cached_property
    def tempering(self) -> float:
        return self.persistence * small_sample_factor(self.account.fitted)

    @cached_property
    def simulation_error(self) -> float:
        """The logarithm of its error in the fitted runs, each simulated from its first row."""
        fit = self.account.fitted
        return predict_withheld(fit, HELD_OUT, fit.runs).log_error

    @property
    def is_a_dead_end(self) -> bool:
        """Whether it is a patch upon a patch: its latest of several changes does not simulate the data any better.

        The choice would not accept that change in a model that stays falsified, so nothing is built on it.
        """
        if self.n_changes < 2 or self.parent is None:
            return False
        if self.n_changes > self.parent.n_changes:
            return self.simulation_error > self.parent.simulation_error - WORTHWHILE
        return self.parent.is_a_dead_end

    @cached_property
    def explanations(self) -> Counter[tuple[str, str]]:
        """The kind and target of each repair that stands. Each factor or part of a law counts."""
        found = Counter((repair.kind, repair.target) for repair in self.account.others)
        for target, relation in self.account.relations.items():
            found["law", target] += sum(bool(term.law or term.curve) for term in relation.terms)
        return found

    @property
    def is_unrepaired(self) -> bool:
        """Whether it is the user's own model, with or without diffusion."""
        return all(kind == "ode" for kind, _ in self.explanations)

    @cached_property
    def physics(self) -> frozenset[str]:
        """Its changes of the physics, in words."""
        laws = (f"{target} = {relation.text}" for target, relation in self.account.relations.items())
        return frozenset([*laws, *(repair.title for repair in self.account.others if repair.kind in PHYSICS)])

    @property
    def has_mechanism(self) -> bool:
        return any(repair.mechanism for repair in self.account.others)

    @property
    def n_changes(self) -> int:
        """Of the physics. A term whose coefficient is a law is one."""
        open_terms = sum(repair.prior_lines == ("law as a term",) for repair in self.account.others)
        return sum(count for (kind, _), count in self.explanations.items() if kind in PHYSICS) - open_terms

    @property
    def n_dynamic_repairs(self) -> int:
        """Those that could be mistaken for each other. A repair of single values cannot mimic dynamics."""
        return sum(count for (kind, _), count in self.explanations.items() if kind not in OF_VALUES | {"ode"})

    @cached_property
    def is_ode(self) -> bool:
        """Whether it has nothing that could soak up a fault, so that its likelihood is that of pure simulation."""
        repairs = self.account.others
        return any(isinstance(repair, NoDiffusion) for repair in repairs) and not self.absorbs

    @cached_property
    def absorbs(self) -> bool:
        return any(repair.absorbs for repair in self.account.others)

    @property
    def is_only_reported(self) -> bool:
        return bool(self.breach) or any(repair.is_only_reported for repair in self.account.history.repairs)

    @cached_property
    def structure(self) -> Hashable:
        """The same for one model, by whatever way the search came to it."""
        fit = self.account.fitted
        repairs = frozenset((repair.kind, repair.title) for repair in self.account.others)
        laws = frozenset(
            (target, len(relation.terms) > 1 and relation.operator, term.title, term.arguments)
            for target, relation in self.account.relations.items()
            for term in relation.terms
        )
        return repairs, laws, fit.n_parameters, tuple(one.family.name for one in fit.problem.instruments)
