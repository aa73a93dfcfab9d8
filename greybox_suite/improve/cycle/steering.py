"""One round that the user steers: the best single repair, a law for one suspect, or one given law."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from greybox_suite.improve.diagnosis.withheld import HELD_OUT, predict_withheld
from greybox_suite.improve.discovery.laws import Law

from .search.choice import Entry, choose
from .search.node import Node
from .search.proposals import STAGES
from .search.supplied import try_law
from .search.tasks import proposals_for, work_on
from .search.tree import Tree
from .telling.record import Iteration
from .telling.rounds import round_at


def steered_round(
    tree: Tree, suspect: str | None, law: str | Law | None, parameters: Mapping[str, Any] | None, force: bool
) -> tuple[Iteration, Node | None]:
    """The record of the round, and the account that it accepted. The arguments are those of `ModelCycle.step`."""
    root, verdict = tree.root, tree.verdict(tree.root)
    if not (suspect or verdict.falsified):
        return Iteration(verdict), None
    proposals = proposals_for(tree, root, suspect)
    if suspect and law:
        try_law(proposals.laws, suspect, law, parameters)
        proposals.add_wandering()
        for candidate in proposals.candidates:
            tree.add(root, candidate)
    else:
        for stage in STAGES:
            work_on(tree, root, stage)
            leader = tree.leader()
            if leader and leader is not root and leader.is_cure:
                break
    chosen = tree.leader()
    if chosen is root or chosen is None or _worsens_the_held_out_runs(tree, chosen):
        chosen = None
    possible = (node for node in _by_score(tree) if node.breach or not node.is_only_reported)
    forced = next(possible, None) if force else None
    iteration = round_at(tree, root, chosen or forced, verdict)
    if forced and not chosen:
        reason = forced.breach or forced.refusal or "it does not earn its parameters"
        note = f"It was accepted because that was asked for, although {reason}."
        iteration = replace(iteration, notes=(note, *iteration.notes))
    return iteration, chosen or forced


def _by_score(tree: Tree) -> list[Node]:
    return sorted(tree.root.children, key=lambda node: node.score.total(tree.tempering()))


def _worsens_the_held_out_runs(tree: Tree, node: Node) -> bool:
    holdout = tree.settings.holdout
    if not holdout:
        return False
    after, before = (
        Entry(one, one.account, withheld=predict_withheld(one.account.fitted, HELD_OUT, holdout))
        for one in (node, tree.root)
    )
    if choose([after, before], is_unfalsified=tree.explains_all(node)) is before:
        node.refusal = "it worsens the held-out runs"
    return bool(node.refusal)
