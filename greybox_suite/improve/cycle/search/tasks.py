"""The tasks that add accounts to the tree: a stage of proposals for a node, a second look at it, or its twin."""

import math

from greybox_suite._crew import shared
from greybox_suite._effort import current_budget, survived
from greybox_suite._parallel import with_threads
from greybox_suite.estimate.estimation.fitted import ALIKE
from greybox_suite.improve.diagnosis.diffusion import suspects_of
from greybox_suite.improve.discovery.candidates import Account
from greybox_suite.improve.discovery.repairs import OF_VALUES, PHYSICS
from greybox_suite.improve.inversion.screening import screen
from greybox_suite.improve.troubles.disturbance import NoDiffusion
from greybox_suite.improve.troubles.screens import ADJUSTMENTS

from . import second_look
from .node import Node
from .proposals import LIKELIEST, MECHANISMS, Clues, Proposals
from .score import PERSISTENT, WITHIN_REACH, Prices
from .tree import MOST_TEMPERING, Tree

SECOND_LOOK, TWIN = "second look", "twin"  # the tasks besides the stages of the proposals

_DWARFS = 4  # a repair that gains this many times what a later one gains is of another order, and was not made by it
_RUNNERS_UP = 2


def work_on(tree: Tree, node: Node, task: str, most_work: float = math.inf) -> None:
    """Do one task for a node. Whatever fails in it is recorded there."""
    budget = current_budget()
    earlier = len(budget.failures) if budget else 0
    with survived(f"the {task} candidates", most_work), with_threads(node.account.fitted.likelihood.suits_threads):
        if task == SECOND_LOOK:
            _look_again(tree, node)
        elif task == TWIN:
            tree.twin(node)
        else:
            _propose(tree, node, task)
    node.done.add(task)
    node.failures += budget.failures[earlier:] if budget else []


def proposals_for(tree: Tree, node: Node, suspect: str | None = None) -> Proposals:
    if node.proposals is None or node.proposals.suspect != suspect:
        fit, kinds = node.account.fitted, tree.settings.kinds
        if node.n_changes >= tree.settings.most_changes:
            kinds -= PHYSICS
        if node.is_ode:
            kinds -= {"memory"}
        if node.verdict:
            table, deficient = node.verdict.screening.table, node.verdict.diffusion.deficient_states
        else:  # this spares the refits of a verdict
            table, deficient = shared(screen, fit).table, node.score.disturbed_states
        suspects = suspects_of(fit.model.equations, set(deficient))
        kinds = frozenset({"law"}) if suspect else kinds
        persistence = min(node.persistence, MOST_TEMPERING) if node.is_ode or tree.settings.is_network else 1.0
        prices = Prices(tree.scorer, node.account, node.score, tree.tempering(node.is_ode))
        cures = (one for one in tree.nodes if node in one.undone and one.n_changes == node.n_changes + 1)
        cure = next((one.account for one in cures if one.is_cure and not one.refusal), None)
        clues = Clues(table, deficient, suspects, persistence, prices, cure)
        node.proposals = Proposals(node.account, clues, tree.settings, kinds, suspect)
    return node.proposals


def _propose(tree: Tree, node: Node, stage: str) -> None:
    proposals = proposals_for(tree, node, node.proposals.suspect if node.proposals else None)
    known = len(proposals.candidates)
    try:
        if stage == LIKELIEST and not (node.n_changes or node.is_ode or proposals.suspect):
            proposals.candidates += tree.offered.beside(node.account)
        if is_searched_alike(tree, node, stage):
            proposals.add_adjustments(stage)
        else:
            proposals.add(stage, _ode_for_the_race(tree, node) if stage == MECHANISMS else None)
            # Beside a far stronger trouble, the first stage leaves the physics for later.
            if stage == MECHANISMS or any(found.is_physics for found in proposals.candidates[known:]):
                node.searched.add(stage)
    finally:  # what was fitted before a failure still counts
        tree.add_all(node, proposals.candidates[known:])


def is_searched_alike(tree: Tree, node: Node, stage: str) -> bool:
    """Whether this stage has found no change of the physics for nearly the same account.

    An adjustment that gains little leaves the residuals much as they were, and so the evidence for any change.
    """
    tempering = tree.tempering(node.is_ode)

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
        for other in tree.nodes
        if other is not node
    )


def _ode_for_the_race(tree: Tree, node: Node) -> Account | None:
    assert node.proposals
    is_needed = len(node.account.fitted.problem.filter.random) and node.proposals.kinds & PHYSICS
    twin = tree.twin(node) if is_needed and not node.is_ode else None
    return twin.account if twin else None


def race_ahead(tree: Tree, node: Node) -> None:
    """For a helper: see `Proposals.screen_mechanisms`."""
    if not is_searched_alike(tree, node, MECHANISMS):
        proposals_for(tree, node).screen_mechanisms(_ode_for_the_race(tree, node))


def _look_again(tree: Tree, node: Node) -> None:
    """Undo each earlier repair, and try other forms of it."""
    now, settings, undone = node.account, tree.settings, list[Node | None]()
    latest = node.step.repairs if node.step and len(node.step.repairs) == 1 else ()
    gain = node.parent.score.total() - node.score.total() if node.parent else math.inf
    if node.n_changes > 1 and node.step and node.step.kinds & ADJUSTMENTS:
        undone.append(tree.add(node, shared(second_look.without_physics, now)))
    for repair in now.others:
        tree.add_all(node, shared(second_look.in_other_forms, now, repair))
        # The data's own limits, and a model of the user's, are not undone.
        if not (repair in latest or repair.credit or repair.is_whole or isinstance(repair, NoDiffusion)):
            settings.progress(f"looking again at {repair.title}")
            without = tree.add(node, shared(second_look.without_repair, now, repair))
            undone.append(None if repair.kind in OF_VALUES else without)
    for relation in now.relations.values():
        for term in (term for term in relation.terms if term.law or term.curve):
            settings.progress(f"looking again at the law for {relation.target}")
            is_latest = bool(node.step and node.step.target == relation.target and node.step.term == term)
            if abs(gain) > ALIKE and node.persistence < PERSISTENT and (not is_latest or _is_provisional(node)):
                tree.add_all(node, second_look.other_laws(now, relation, term, settings))
            if not is_latest:
                undone.append(tree.add(node, shared(second_look.without_law, now, relation, term, settings)))
    for without in filter(None, undone):
        if node.n_changes > 1 or without.score.total() - node.score.total() < _DWARFS * gain:
            node.undone.append(without)
    _track_latest_law(tree, node)
    _refit_runners_up(tree, node)


def _refit_runners_up(tree: Tree, node: Node) -> None:
    """Where a law needs no diffusion, the next best get the same chance."""
    if node.parent and node.step and node.step.term and not (node.is_ode or node.score.disturbed_states):
        others = [child for child in node.parent.children if child is not node and child.step and child.step.term]
        for other in sorted(others, key=lambda child: child.score.total())[:_RUNNERS_UP]:
            if other.step and other.score.disturbed_states:
                tree.add(node.parent, shared(second_look.from_noise_of, node.account.fitted, other.step))


def _track_latest_law(tree: Tree, node: Node) -> None:
    """A law must beat its target drifting at random, so that rival is fitted if it has not been."""
    if node.parent and node.parent.proposals and node.step and node.step.term and not node.is_ode:
        proposals = node.parent.proposals
        known = len(proposals.candidates)
        proposals.laws.tracking(node.step.target)
        proposals.add_wandering()
        tree.add_all(node.parent, proposals.candidates[known:])


def _is_provisional(node: Node) -> bool:
    """Whether the latest law itself deserves a second look, now that the fit around it is good.

    One in two variables may need only one. And a state that is not measured was known only from the wrong model.
    """
    assert node.step and node.step.term
    term, equations = node.step.term, node.account.history.base.equations
    hidden = {state for state in node.account.fitted.model.states if not equations.measured_by(state)}
    return term.in_two or bool(hidden & set(term.arguments))
