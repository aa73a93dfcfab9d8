"""The order of the search: best first, in a small beam, until no task is left or the effort is spent.

The beam follows two lines. One is the best account of all. The other is the best plain ODE, which is followed unless
the first is unfalsified without process noise. Where no model is true, the likelihood of an SDE is won by following the
data from row to row, and only that of an ODE says how well a change simulates.
"""

from collections.abc import Callable, Iterator

from .._effort import Budget
from .node import Node
from .proposals import LIKELIEST, LIMIT, MORE_LAWS, OTHER_KINDS
from .tree import SECOND_LOOK, TWIN, Tree

_RUNNERS_UP = 2  # which are followed beside the leader of a line
_RESERVE = 0.1  # the share of the effort that is kept for the full fit and the tests of the last leader
_LARGEST_TASK = 0.3  # of the effort, so that both lines get their turn
_HEAD_START = 0.15  # the share of the effort that the best account gets before the ODEs have their turn

Task = tuple[Node, str]


def search(tree: Tree, budget: Budget, after_step: Callable[[Node], None]) -> bool:
    """Grow the tree. `after_step` gets the leader after each task. Returns whether the search came to its end."""
    spent = {False: -_HEAD_START * budget.limit, True: 0.0}  # by each line, as `odes_only` names it
    reserve = _RESERVE * budget.limit
    while budget.left > reserve:
        for odes_only in sorted(spent, key=spent.__getitem__):
            before = budget.spent
            task = next((task for task in _tasks(tree, odes_only) if task[1] not in task[0].done), None)
            if task:
                tree.work_on(*task, most_work=min(budget.left - reserve, _LARGEST_TASK * budget.limit) / budget.effort)
                after_step(tree.leader() or tree.root)
            spent[odes_only] += budget.spent - before
            if task:
                break
        else:
            return True
    return False


def is_cure(node: Node) -> bool:
    return node.verdict is not None and not node.verdict.falsified


def _tasks(tree: Tree, odes_only: bool) -> Iterator[Task]:
    """One line's tasks, the most urgent first. Many have been done."""
    best = tree.leader(reported_too=True)
    assert best
    if best.is_only_reported and best.step and best.step.is_physics:
        return  # a wrong constant explains everything, and is the user's to correct
    if odes_only:
        overall = tree.leader()
        assert overall
        if not overall.account.fitted.model.states or (is_cure(overall) and not overall.absorbs):
            return
        yield from ((node, TWIN) for node in (tree.root, overall) if not node.is_ode)
    leader = tree.leader(odes_only)
    if leader is None:
        return
    ancestors = [node for node in _ancestors_in_doubt(leader) if node.is_ode or not odes_only]
    yield leader, SECOND_LOOK
    if leader.is_ode:
        yield leader, TWIN
    yield from ((node, OTHER_KINDS) for node in ancestors)
    if not is_cure(leader):
        yield from ((leader, stage) for stage in (LIMIT, LIKELIEST, OTHER_KINDS))
    yield from ((node, MORE_LAWS) for node in ancestors)
    yield from ((node, LIKELIEST) for node in leader.undone if not node.refusal)
    if not is_cure(leader):
        yield leader, MORE_LAWS
        yield from ((node, LIKELIEST) for node in runners_up(tree, leader, odes_only))


def _ancestors_in_doubt(leader: Node) -> Iterator[Node]:
    """The accounts on the way to the leader where a wider search might have found one repair in place of several."""
    for node, following in zip(leader.path, leader.path[1:], strict=False):
        later_repairs = leader.n_dynamic_repairs - node.n_dynamic_repairs
        is_settled = is_cure(leader) and later_repairs <= 1
        if LIKELIEST in node.done and following.n_dynamic_repairs > node.n_dynamic_repairs and not is_settled:
            yield node


def runners_up(tree: Tree, leader: Node, odes_only: bool) -> Iterator[Node]:
    """The best accounts that explain the misfit in another way, and that are themselves a step forward."""
    tempering, seen = tree.tempering(odes_only), [node.explanations for node in leader.path]
    for node in tree.ranked(odes_only):
        if len(seen) == len(leader.path) + _RUNNERS_UP:
            return
        if node.is_only_reported or node.parent is None or node.explanations in seen:
            continue
        if node.score.total(tempering) < node.parent.score.total(tempering) and not node.account.flaw:
            seen.append(node.explanations)
            yield node
