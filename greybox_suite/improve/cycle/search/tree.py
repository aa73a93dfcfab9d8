"""All the accounts that the search has fitted, how they rank, and the tasks that add to them."""

import contextlib
import math
from collections.abc import Hashable, Iterable, Iterator
from dataclasses import replace

from greybox_suite._cached import cached_property
from greybox_suite._crew import shared
from greybox_suite._effort import Budget, charged_to, current_budget, survived
from greybox_suite._parallel import with_threads
from greybox_suite.estimate.estimation.fitted import ALIKE
from greybox_suite.improve.cycle.settings import Settings
from greybox_suite.improve.cycle.verdict import Verdict
from greybox_suite.improve.diagnosis.diffusion import suspects_of
from greybox_suite.improve.discovery.candidates import Account, Candidate
from greybox_suite.improve.discovery.guarantees import Guarantees
from greybox_suite.improve.discovery.priors import prior_cost
from greybox_suite.improve.discovery.repairs import OF_VALUES, PHYSICS
from greybox_suite.improve.discovery.slips import FreedConstant
from greybox_suite.improve.inversion.screening import screen
from greybox_suite.improve.troubles.disturbance import NoDiffusion
from greybox_suite.improve.troubles.screens import ADJUSTMENTS

from . import second_look
from .admissibility import NOT_CONVERGED, Examination, examine
from .node import Node
from .proposals import LIKELIEST, MECHANISMS, Clues, Proposals
from .score import PERSISTENT, WITHIN_REACH, Prices, Scorer
from .supplied import OfferedModels

SECOND_LOOK, TWIN = "second look", "twin"  # the tasks besides the stages of the proposals

_SAME_FIT = 0.5  # in log-likelihood: a model that is met again is kept only if it then fits better by this much
_DWARFS = 4  # a repair that gains this many times what a later one gains is of another order, and was not made by it
_MOST_TEMPERING = 10.0  # during the search; see Tree.tempering
_RUNNERS_UP = 2
_SOAKED_UP = 0.15  # in the logarithm of the simulation error; real process noise costs a few hundredths
_MOST_WORK = 6.0  # of one full fit


class Tree:
    """It grows from the `root`, which has been fitted and tested. `first` is the user's model, as first fitted."""

    fingerprint = None  # a search has only one

    def __init__(self, root: Node, first: Node, settings: Settings, scorer: Scorer, offered: OfferedModels) -> None:
        self.root, self.first, self.settings, self.scorer, self._offered = root, first, settings, scorer, offered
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
        return min(best.tempering, math.inf if in_full else _MOST_TEMPERING) if best else 1.0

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
                    self._add_all(node, second_look.other_laws(now, relation, term, self.settings))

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
        return Tree(root, first, self.settings, self.scorer, self._offered)

    def add_as_ode_of_the_first(self, account: Account) -> Node:
        """The user's model as an ODE. It is always admissible, and takes part unless the search began elsewhere."""
        node = Node(account, self.scorer(account), self.first, is_admitted=True)
        if self.first is self.root:
            self.nodes.append(node)
            self.root.children.append(node)
            self._by_structure[node.structure] = node
        self._twins |= {self.first: node, node: self.first}
        return node

    def work_on(self, node: Node, task: str, most_work: float = math.inf) -> None:
        """Do one task for a node. Whatever fails in it is recorded there."""
        budget = current_budget()
        earlier = len(budget.failures) if budget else 0
        with survived(f"the {task} candidates", most_work), with_threads(node.account.fitted.likelihood.suits_threads):
            if task == SECOND_LOOK:
                self._look_again(node)
            elif task == TWIN:
                self.twin(node)
            else:
                self._propose(node, task)
        node.done.add(task)
        node.failures += budget.failures[earlier:] if budget else []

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

    def proposals(self, node: Node, suspect: str | None = None) -> Proposals:
        if node.proposals is None or node.proposals.suspect != suspect:
            fit, kinds = node.account.fitted, self.settings.kinds
            if node.n_changes >= self.settings.most_changes:
                kinds -= PHYSICS
            if node.is_ode:
                kinds -= {"memory"}
            if node.verdict:
                table, deficient = node.verdict.screening.table, node.verdict.diffusion.deficient_states
            else:  # this spares the refits of a verdict
                table, deficient = shared(screen, fit).table, node.score.disturbed_states
            suspects = suspects_of(fit.model.equations, set(deficient))
            kinds = frozenset({"law"}) if suspect else kinds
            persistence = min(node.persistence, _MOST_TEMPERING) if node.is_ode or self.settings.is_network else 1.0
            prices = Prices(self.scorer, node.account, node.score, self.tempering(node.is_ode))
            cures = (one for one in self.nodes if node in one.undone and one.n_changes == node.n_changes + 1)
            cure = next((one.account for one in cures if one.is_cure and not one.refusal), None)
            clues = Clues(table, deficient, suspects, persistence, prices, cure)
            node.proposals = Proposals(node.account, clues, self.settings, kinds, suspect)
        return node.proposals

    def _propose(self, node: Node, stage: str) -> None:
        proposals = self.proposals(node, node.proposals.suspect if node.proposals else None)
        known = len(proposals.candidates)
        try:
            if stage == LIKELIEST and not (node.n_changes or node.is_ode or proposals.suspect):
                proposals.candidates += self._offered.beside(node.account)
            if self.is_searched_alike(node, stage):
                proposals.add_adjustments(stage)
            else:
                proposals.add(stage, self._ode_for_the_race(node) if stage == MECHANISMS else None)
                # Beside a far stronger trouble, the first stage leaves the physics for later.
                if stage == MECHANISMS or any(found.is_physics for found in proposals.candidates[known:]):
                    node.searched.add(stage)
        finally:  # what was fitted before a failure still counts
            self._add_all(node, proposals.candidates[known:])

    def is_searched_alike(self, node: Node, stage: str) -> bool:
        """Whether this stage has found no change of the physics for nearly the same account.

        An adjustment that gains little leaves the residuals much as they were, and so the evidence for any change.
        """
        tempering = self.tempering(node.is_ode)

        def lead(first: Node, second: Node) -> float:
            return second.score.total(tempering) - first.score.total(tempering)

        def has_a_change(other: Node) -> bool:
            changes = (child for child in other.children if child.physics != other.physics and not child.refusal)
            return any(lead(child, other) > 0 for child in changes)

        return any(
            stage in other.searched
            and (other.physics, other.is_ode) == (node.physics, node.is_ode)
            and abs(lead(node, other)) < WITHIN_REACH
            and not has_a_change(other)
            for other in self.nodes
            if other is not node
        )

    def _ode_for_the_race(self, node: Node) -> Account | None:
        assert node.proposals
        is_needed = len(node.account.fitted.problem.filter.random) and node.proposals.kinds & PHYSICS
        twin = self.twin(node) if is_needed and not node.is_ode else None
        return twin.account if twin else None

    def race(self, node: Node) -> None:
        """For a helper: see `Proposals.screen_mechanisms`."""
        if not self.is_searched_alike(node, MECHANISMS):
            self.proposals(node).screen_mechanisms(self._ode_for_the_race(node))

    def _add_all(self, parent: Node, candidates: Iterable[Candidate | None]) -> None:
        for candidate in candidates:
            if candidate and candidate.term and candidate.term.curve and self.settings.library.is_restricted:
                continue  # it only served to find the laws
            self.add(parent, candidate)

    def _look_again(self, node: Node) -> None:
        """Undo each earlier repair, and try other forms of it."""
        now, settings, undone = node.account, self.settings, list[Node | None]()
        latest = node.step.repairs if node.step and len(node.step.repairs) == 1 else ()
        gain = node.parent.score.total() - node.score.total() if node.parent else math.inf
        if node.n_changes > 1 and node.step and node.step.kinds & ADJUSTMENTS:
            undone.append(self.add(node, shared(second_look.without_physics, now)))
        for repair in now.others:
            self._add_all(node, shared(second_look.in_other_forms, now, repair))
            # The data's own limits, and a model of the user's, are not undone.
            if not (repair in latest or repair.credit or repair.is_whole or isinstance(repair, NoDiffusion)):
                settings.progress(f"looking again at {repair.title}")
                without = self.add(node, shared(second_look.without_repair, now, repair))
                undone.append(None if repair.kind in OF_VALUES else without)
        for relation in now.relations.values():
            for term in (term for term in relation.terms if term.law or term.curve):
                settings.progress(f"looking again at the law for {relation.target}")
                is_latest = bool(node.step and node.step.target == relation.target and node.step.term == term)
                if abs(gain) > ALIKE and node.persistence < PERSISTENT and (not is_latest or _is_provisional(node)):
                    self._add_all(node, second_look.other_laws(now, relation, term, settings))
                if not is_latest:
                    undone.append(self.add(node, shared(second_look.without_law, now, relation, term, settings)))
        for without in filter(None, undone):
            if node.n_changes > 1 or without.score.total() - node.score.total() < _DWARFS * gain:
                node.undone.append(without)
        self._track_latest_law(node)
        self._refit_runners_up(node)

    def _refit_runners_up(self, node: Node) -> None:
        """Where a law needs no diffusion, the next best get the same chance."""
        if node.parent and node.step and node.step.term and not (node.is_ode or node.score.disturbed_states):
            others = [child for child in node.parent.children if child is not node and child.step and child.step.term]
            for other in sorted(others, key=lambda child: child.score.total())[:_RUNNERS_UP]:
                if other.step and other.score.disturbed_states:
                    self.add(node.parent, shared(second_look.from_noise_of, node.account.fitted, other.step))

    def _track_latest_law(self, node: Node) -> None:
        """A law must beat its target drifting at random, so that rival is fitted if it has not been."""
        if node.parent and node.parent.proposals and node.step and node.step.term and not node.is_ode:
            proposals = node.parent.proposals
            known = len(proposals.candidates)
            proposals.laws.tracking(node.step.target)
            proposals.add_wandering()
            self._add_all(node.parent, proposals.candidates[known:])


def _is_provisional(node: Node) -> bool:
    """Whether the latest law itself deserves a second look, now that the fit around it is good.

    One in two variables may need only one. And a state that is not measured was known only from the wrong model.
    """
    assert node.step and node.step.term
    term, equations = node.step.term, node.account.history.base.equations
    hidden = {state for state in node.account.fitted.model.states if not equations.measured_by(state)}
    return term.in_two or bool(hidden & set(term.arguments))


def _title(account: Account) -> str:
    return account.title if isinstance(account, Candidate) else "the model as it is"
