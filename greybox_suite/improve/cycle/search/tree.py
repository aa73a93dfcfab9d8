"""All the accounts that the search has fitted, how they rank, and their checks."""

import contextlib
import math
from collections.abc import Hashable, Iterable, Iterator
from dataclasses import replace

from greybox_suite._cached import cached_property
from greybox_suite._crew import shared
from greybox_suite._effort import Budget, charged_to, current_budget, survived
from greybox_suite.improve.cycle.settings import Settings
from greybox_suite.improve.cycle.verdict import Verdict
from greybox_suite.improve.discovery.candidates import Account, Candidate
from greybox_suite.improve.discovery.guarantees import Guarantees
from greybox_suite.improve.discovery.priors import prior_cost
from greybox_suite.improve.discovery.slips import FreedConstant
from greybox_suite.improve.troubles.screens import ADJUSTMENTS

from . import second_look
from .admissibility import NOT_CONVERGED, Examination, examine
from .node import Node
from .score import PERSISTENT, Scorer
from .supplied import OfferedModels

_SAME_FIT = 0.5  # in log-likelihood: a model that is met again is kept only if it then fits better by this much
MOST_TEMPERING = 10.0  # during the search; see Tree.tempering
_SOAKED_UP = 0.15  # in the logarithm of the simulation error; real process noise costs a few hundredths
_MOST_WORK = 6.0  # of one full fit


class Tree:
    """It grows from the `root`, which has been fitted and tested. `first` is the user's model, as first fitted."""

    fingerprint = None  # a search has only one

    def __init__(self, root: Node, first: Node, settings: Settings, scorer: Scorer, offered: OfferedModels) -> None:
        self.root, self.first, self.settings, self.scorer, self.offered = root, first, settings, scorer, offered
        self.nodes = [root]
        self._by_structure: dict[Hashable, Node] = {root.structure: root}
        self._twins: dict[Node, Node | None] = {}

    def add(self, parent: Node, account: Account | None) -> Node | None:
        """The node of this account: a new child, or the one that is known already."""
        if account is None:
            return None
        node = None
        with survived(_title(account)):
            node = Node(account, shared(self.scorer.__call__, account), parent)
            known = self._by_structure.get(node.structure)
            if known and known.account.fitted.loglik > account.fitted.loglik - _SAME_FIT:
                return known
            self._by_structure[node.structure] = node
            self.nodes.append(node)
            parent.children.append(node)
        return node

    def tempering(self, odes_only: bool = False, in_full: bool = False) -> float:
        """That of the account which fits best: its misses are those that no candidate explains.

        Very slow misses may overstate the loss, as the response to each quick change of an input is still seen through
        them. So the search tempers only so far, and withheld data decides what the tempering `in_full` leaves open.
        """
        best = min(self._eligible(odes_only), key=lambda node: node.score.total(), default=None)
        return min(best.tempering, math.inf if in_full else MOST_TEMPERING) if best else 1.0

    def ranked(self, odes_only: bool = False) -> list[Node]:
        """Those that have not been refused, the best first."""
        tempering = self.tempering(odes_only)
        return sorted(self._eligible(odes_only), key=lambda node: node.score.total(tempering))

    def _eligible(self, odes_only: bool) -> Iterator[Node]:
        for node in self.nodes:
            if not node.refusal and (node.is_ode or not odes_only):
                yield node

    def favourite(self, odes_only: bool = False, reported_too: bool = False) -> Node | None:
        """The `leader`, unless its checks go against it."""
        return next((node for node in self.ranked(odes_only) if reported_too or not node.is_only_reported), None)

    def is_checked(self, node: Node) -> bool:
        """Whether it has been admitted, and tested if it may be a cure."""
        return node.is_admitted and (node.verdict is not None or self._is_surely_falsified(node))

    def leader(self, odes_only: bool = False, reported_too: bool = False) -> Node | None:
        """The best admissible account, tested if it may be a cure. `reported_too` counts those that are never made."""
        while True:
            best = self.favourite(odes_only, reported_too)
            if best is None or self.is_checked(best):
                return best
            if best.is_admitted:
                self._test(best)
            else:
                self.admit(best)  # its score may change, so the ranking is made again
                if best.refusal == NOT_CONVERGED and best.step and best.step.kinds & ADJUSTMENTS:
                    self._with_other_laws(best)

    def _with_other_laws(self, node: Node) -> None:
        """Once a trouble is allowed for, a law may slide towards a simpler one for ever, so others are tried."""
        now = node.account
        with survived(_title(now), _MOST_WORK):
            for relation in now.relations.values():
                for term in (term for term in relation.terms if term.law):
                    self.add_all(node, second_look.other_laws(now, relation, term, self.settings))

    def _is_surely_falsified(self, node: Node) -> bool:
        """This spares the refits of a verdict."""
        criteria = self.settings.criteria
        is_tested = "whiteness" in criteria.tests and not (criteria.tolerance or node.is_only_reported)
        return is_tested and node.persistence > PERSISTENT

    def admit(self, node: Node) -> bool:
        """Fit the account to the end, and check that it may be the result."""
        if node.is_admitted or node.refusal:
            return not (node.refusal or node.breach)
        objection: str | None = "its equations cannot be solved accurately"
        with survived(_title(node.account), _MOST_WORK):
            found = shared(self._examined, node.account, node.is_ode, node.n_changes > 0)
            node.breach = found.breach
            if found.fitted:
                account = replace(node.account, fitted=found.fitted)
                node.take_over(account, shared(self.scorer.__call__, account))
            objection = found.objection
        if node.breach:
            node.score = replace(node.score, prior=node.score.prior + prior_cost(["forbidden"]))
        node.refusal, node.is_admitted = objection, not objection
        return node.is_admitted and not node.breach

    def _examined(self, account: Account, is_ode: bool, is_changed: bool) -> Examination:
        return examine(account, is_ode, self.guarantees if is_changed else Guarantees(), self.first.account.fitted)

    @cached_property
    def guarantees(self) -> Guarantees:
        """Those of the root, since a law that the user has forced may have given one up."""
        return Guarantees.of(self.root.account.fitted)

    def _test(self, node: Node) -> None:
        with survived(_title(node.account)):
            self.verdict(node)
        if node.verdict is None:
            node.refusal = "it could not be tested"
        elif node.verdict.falsified and node.breach:
            node.refusal = node.breach
        elif node.verdict.falsified and any(isinstance(repair, FreedConstant) for repair in node.account.others):
            node.refusal = "the model stays wrong, so the constant may only cover for that"

    def verdict(self, node: Node) -> Verdict:
        if node.verdict is None:
            self.settings.progress(f"testing {node.title}")
            node.verdict = shared(self.settings.verdict, node.account.fitted)
        return node.verdict

    def explains_all(self, node: Node) -> bool:
        """Whether no test falsifies the account, once its process noise, or a term that wanders, is taken as real."""
        best = self.ranked()[0]
        verdict = best.verdict if best.is_only_reported and best.parent is node else node.verdict
        if verdict is None or verdict.with_diffusion_as_real.falsified:
            return False
        return (node.is_cure and not node.absorbs) or self.noise_is_real(node) is not False

    def noise_is_real(self, node: Node) -> bool | None:
        """Whether an account simulates about as well as the same equations fitted as an ODE; None without that fit.

        With real process noise it does, since both estimate the same parameters. Where it simulates far worse, the
        noise has soaked up a fault. This is Hausman's idea.
        """
        twin = self.known_twin(node)
        return not node.simulation_error > twin.simulation_error + _SOAKED_UP if twin else None

    def best_account(self) -> Node:
        """The best by the score. Where that is only reported, as a wrong constant is, it is the account without it."""
        best = self.leader(reported_too=True)
        while best and best.breach and (allowed := self.leader()) and allowed.is_cure and allowed.n_changes:
            best.refusal = best.breach  # it is not the only cure
            best = self.leader(reported_too=True)
        if best and best.is_only_reported and best.parent and self.admit(best.parent):
            return best.parent
        return self.leader() or self.root

    def refuse_the_unchecked(self) -> None:
        """For when the time is up."""
        for node in self.nodes:
            if not (node.refusal or self.is_checked(node)):
                node.refusal = "the time was up before it could be checked"

    @contextlib.contextmanager
    def without_limit(self) -> Iterator[None]:
        """For what a result cannot do without. Failures are still recorded."""
        budget = current_budget()
        with charged_to(Budget(failures=budget.failures if budget else [])):
            yield

    def restarted_from(self, node: Node) -> "Tree":
        """A new search, which begins with this account as a given."""
        with self.without_limit():
            root = Node(node.account, node.score, is_admitted=True, verdict=self.verdict(node))
        first = root if node is self.first else self.first
        return Tree(root, first, self.settings, self.scorer, self.offered)

    def add_as_ode_of_the_first(self, account: Account) -> Node:
        """The user's model as an ODE. It is always admissible, and takes part unless the search began elsewhere."""
        node = Node(account, self.scorer(account), self.first, is_admitted=True)
        if self.first is self.root:
            self.nodes.append(node)
            self.root.children.append(node)
            self._by_structure[node.structure] = node
        self._twins |= {self.first: node, node: self.first}
        return node

    def twin(self, node: Node) -> Node | None:
        """The same equations as an ODE or, for an ODE, with diffusion."""
        if node not in self._twins:
            self.settings.progress("fitting the model " + ("with diffusion" if node.is_ode else "as an ODE"))
            if node.is_ode:
                account = shared(second_look.with_diffusion_again, node.account)
            else:
                users = self.known_twin(self.first)
                account = shared(second_look.as_ode, node.account, *([users.account.fitted] if users else []))
            twin = self._twins[node] = self.add(node, account)
            if twin and not node.absorbs:
                self._twins.setdefault(twin, node)
                if not (node.score.disturbed_states or twin.score.disturbed_states):  # they are one model
                    twin.done = node.done = node.done | twin.done
        return self._twins[node]

    def known_twin(self, node: Node) -> Node | None:
        return self._twins.get(node)

    def add_all(self, parent: Node, candidates: Iterable[Candidate | None]) -> None:
        """As `add`, for each."""
        for candidate in candidates:
            if candidate and candidate.term and candidate.term.curve and self.settings.library.is_restricted:
                continue  # it only served to find the laws
            self.add(parent, candidate)


def _title(account: Account) -> str:
    return account.title if isinstance(account, Candidate) else "the model as it is"
