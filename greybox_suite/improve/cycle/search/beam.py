"""The order of the search: best first, in a small beam, until no task is left or the effort is spent.

The beam follows two lines. One is the best account of all. The other is the best plain ODE, which is followed unless
the first is unfalsified without process noise. Where no model is true, the likelihood of an SDE is won by following the
data from row to row, and only that of an ODE says how well a change simulates.

Nothing here decides between two accounts. It only decides which are fitted, and when.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice, product

from greybox_suite._effort import Budget
from greybox_suite.estimate.estimation.fitted import ALIKE
from greybox_suite.improve.troubles.screens import ADJUSTMENTS

from .node import Node
from .proposals import LIKELIEST, LIMIT, MECHANISMS, MORE_LAWS, OTHER_KINDS, STAGES
from .score import PERSISTENT, WITHIN_REACH
from .scouting import Scouts, Task
from .tasks import SECOND_LOOK, TWIN, work_on
from .tree import Tree

_WIDTH = 2  # accounts that are followed beside each one on the way to the leader
_NEARLY = 0.75  # of a step's gain: another step that gains this much is followed too
_PLAINER = 2 / 3  # the share of that which a much plainer step needs
_RESERVE = 0.1  # the share of the effort that is kept for the full fit and the tests of the last leader
_LARGEST_TASK = 0.25  # of the effort, so that both lines get their turn; half that for a less promising task
_HEAD_START = 0.2  # the share of the effort that the best account gets before the ODEs have their turn
_USUAL_TASK = 1.0  # its work; this only guides the helpers
_ODE_WEIGHT = 0.5  # from then on the ODEs get twice as much, since the answer then mostly comes from them


def search(tree: Tree, budget: Budget, after_step: Callable[[Node], None], conclude: Callable[[Node], None]) -> bool:
    """Grow the tree, and return whether the search came to its end.

    `after_step` gets the leader after each task. A helper that has no task left may `conclude` with the leader.
    """
    spent = {False: -_HEAD_START * budget.limit, True: 0.0}  # by each line, as `odes_only` names it
    reserve = _RESERVE * budget.limit

    def do(task: Task) -> None:
        share = _LARGEST_TASK if task[1] in (LIKELIEST, MECHANISMS) else _LARGEST_TASK / 2
        work_on(tree, *task, most_work=min(budget.left - reserve, share * budget.limit) / budget.effort)

    scouts = Scouts(tree, partial(_tasks, tree), _is_open, do, conclude)
    while budget.left > reserve:
        for odes_only in sorted(spent, key=spent.__getitem__):
            before, is_other_next = budget.spent, spent[not odes_only] < spent[odes_only] + _USUAL_TASK
            scouts.before_the_turn_of(odes_only)
            task = next(filter(_is_open, _tasks(tree, odes_only)), None)
            if task:
                scouts.before(task, (not odes_only, odes_only) if is_other_next else (odes_only, not odes_only))
                do(task)
                scouts.after_a_task()
                after_step(tree.best_account())
            spent[odes_only] += (budget.spent - before) * (_ODE_WEIGHT if odes_only else 1)
            if task:
                break
        else:
            scouts.at_the_end()
            return True
    return False


def _is_open(task: Task) -> bool:
    node, name = task
    return name not in node.done and not (name in STAGES and node.is_a_dead_end)


def _tasks(tree: Tree, odes_only: bool) -> Iterator[Task]:
    """One line's tasks, the most urgent first. Many have been done."""
    overall, best = tree.best_account(), tree.leader(reported_too=True)
    if best and best.is_only_reported and best.n_changes > overall.n_changes:
        # It explains everything. A wrong constant is the user's to correct; a forbidden change may have a rival.
        if best.breach and not odes_only:
            yield from ((overall, stage) for stage in (MECHANISMS, OTHER_KINDS, MORE_LAWS))
        return
    if odes_only:
        has_one_line = tree.settings.is_network or not overall.account.fitted.model.states
        if has_one_line or (overall.is_cure and not overall.absorbs):
            return
        yield from ((node, TWIN) for node in (tree.root, overall) if not node.is_ode)
    elif (overall.absorbs or not overall.is_cure) and tree.explains_all(overall):
        yield overall, TWIN  # only that can show whether the process noise is real
    leader, is_explained = tree.leader(odes_only), tree.explains_all(overall)
    # An ODE that has had a step of its own, and is still far behind, is only tracing the process noise.
    is_tracing = leader and any(kind != "ode" for kind, _ in leader.explanations - overall.explanations)
    if leader and not (is_explained and is_tracing and leader.score.total() > overall.score.total() + WITHIN_REACH):
        yield from _around(tree, leader, odes_only, is_explained)


def _around(tree: Tree, leader: Node, odes_only: bool, is_explained: bool) -> Iterator[Task]:
    """Once the best account `is_explained`, if only by process noise, the costliest tasks are spared."""
    steps = [(start, end) for start, end in _steps_in_doubt(leader) if start.is_ode or not odes_only]
    # A shape can fit where a mechanism is missing, so nothing is built on a step before those have had their turn.
    for start, end in _searched_steps(leader):
        if start.is_ode or not odes_only:
            yield start, MECHANISMS
            if leader.n_changes > end.n_changes > 0 or _has_the_wrong_variable(tree, start, end):
                yield start, MORE_LAWS
    yield from ((node, TWIN) for node in _better_with_diffusion(tree, leader))
    yield leader, SECOND_LOOK
    yield from product(_mechanism_behind(tree, leader, odes_only), (LIKELIEST, MECHANISMS))
    if leader.is_ode and leader.persistence > PERSISTENT:  # much is still missing, and depth pays more than width
        yield from ((leader, stage) for stage in (LIMIT, LIKELIEST, MECHANISMS))
    if leader.is_ode:
        yield leader, TWIN
    for node in leader.path:  # what was chosen under the wrong noise may be wrong altogether
        if node.step and node.step.kinds & ADJUSTMENTS and (node.is_ode or not odes_only):
            without_a_change = [without for without in node.undone if without.n_changes < node.n_changes]
            # Without one, a trouble may stand in for a change. While the leader is no cure, its own search finds that.
            undone = without_a_change or (node.undone if leader.is_cure else [])
            undone = [without for without in undone[:1] if not without.refusal]
            yield from product(undone, (MECHANISMS, LIKELIEST))
    yield from ((start, OTHER_KINDS) for start, _ in steps)
    # A step is built on once. Before it is built on again, it is searched widely, and its close seconds are followed.
    for start, end in steps if leader.n_changes > 1 or not is_explained else ():
        if leader.n_dynamic_repairs > end.n_dynamic_repairs:
            yield start, MORE_LAWS
            yield from ((other, LIKELIEST) for other in other_steps(tree, start, end, _NEARLY))
    if not leader.is_cure:
        yield from ((leader, stage) for stage in (LIMIT, LIKELIEST, MECHANISMS, OTHER_KINDS))
    elif leader.is_ode and leader.is_unrepaired and not tree.root.is_cure:
        # Few values can pass the tests of an ODE and still show a diffusion. Then a repair must at least be tried.
        yield from ((leader, stage) for stage in (LIKELIEST, MECHANISMS))
    yield from ((node, LIKELIEST) for node in leader.undone if not node.refusal)
    if leader.n_changes > 1 or not is_explained:
        yield from ((start, MORE_LAWS) for start, _ in steps)
    if not (leader.is_cure or (odes_only and is_explained)):
        yield leader, MORE_LAWS
    for start, end in () if is_explained else steps:
        yield from ((other, LIKELIEST) for other in other_steps(tree, start, end, 0))


def _better_with_diffusion(tree: Tree, leader: Node) -> Iterator[Node]:
    """Where the leader is the ODE of a step, the best step beside that one. It may lead only for want of its own."""
    step, tempering = leader.parent, tree.tempering(False)
    if leader.is_ode and step and step.parent and not step.is_ode and step.n_changes > step.parent.n_changes:
        beside = [node for node in step.parent.children if node.n_changes == step.n_changes]
        usable = [node for node in beside if not (node.is_ode or node.refusal or node.is_only_reported)]
        yield min(usable, key=lambda node: node.score.total(tempering), default=step)


def _has_the_wrong_variable(tree: Tree, start: Node, end: Node) -> bool:
    """Whether the step is a free curve, and its term fits far better when it may simply wander."""
    if not (end.step and end.step.term and end.step.term.curve):
        return False
    tempering = tree.tempering(start.is_ode)
    wandering = (child for child in start.children if child.is_only_reported and child.absorbs)
    return any(child.score.total(tempering) < end.score.total(tempering) - WITHIN_REACH for child in wandering)


def _mechanism_behind(tree: Tree, leader: Node, odes_only: bool) -> Iterator[Node]:
    """Where a mere shape leads, the best account that has a mechanism in its place.

    A shape also covers for other faults, which the mechanism needs further repairs for. So that is followed while it
    is about as good, or for as long as even a free curve leaves much unexplained. Beside a shape that is a cure, it is
    followed until it has had as many adjustments.
    """
    terms = [term for relation in leader.account.relations.values() for term in relation.terms]
    if terms:
        tempering = tree.tempering(odes_only)
        is_a_patch = any(term.curve for term in terms) and leader.persistence > PERSISTENT
        reach = math.inf if is_a_patch else WITHIN_REACH
        for node in tree.ranked(odes_only):
            if node.score.total(tempering) > leader.score.total(tempering) + reach:
                return
            if node.has_mechanism and not (node.account.relations or node.is_only_reported):
                if not leader.is_cure or _n_adjustments(node) < _n_adjustments(leader):
                    yield node
                return


def _n_adjustments(node: Node) -> int:
    return sum(repair.kind in ADJUSTMENTS for repair in node.account.others)


def _searched_steps(leader: Node) -> Iterator[tuple[Node, Node]]:
    """The steps on the way to the leader that a search found, and that changed the dynamics."""
    for start, end in zip(leader.path, leader.path[1:], strict=False):
        if LIKELIEST in start.done and end.n_dynamic_repairs > start.n_dynamic_repairs:
            yield start, end


def _steps_in_doubt(leader: Node) -> Iterator[tuple[Node, Node]]:
    """The steps on the way to the leader where a wider search might have found one repair in place of several."""
    for start, end in _searched_steps(leader):
        is_settled = leader.is_cure and leader.n_dynamic_repairs - start.n_dynamic_repairs <= 1
        if not is_settled:
            yield start, end


def other_steps(tree: Tree, start: Node, end: Node, share: float) -> Iterator[Node]:
    """The best steps from `start` that explain the misfit in another way, and gain this share of what `end` gains."""
    tempering, seen = tree.tempering(start.is_ode), [start.explanations, end.explanations]
    before = start.score.total(tempering)
    needed = share * (before - end.score.total(tempering))

    def distinct() -> Iterator[Node]:
        for node in sorted(start.children, key=lambda child: child.score.total(tempering)):
            is_usable = not (node.is_only_reported or node.refusal or node.explanations in seen)
            # An elaborate repair gains more by covering for other faults too, so a much plainer one needs less.
            discount = _PLAINER if node.score.prior < end.score.prior - ALIKE else 1
            if is_usable and node.is_ode == start.is_ode and before - node.score.total(tempering) > discount * needed:
                seen.append(node.explanations)
                yield node

    return islice(distinct(), _WIDTH)
