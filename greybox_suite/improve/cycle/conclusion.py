"""From a search to its result: the choice among the finalists, the bands, and the rounds that led there."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from greybox_suite._effort import OutOfTime, survived
from greybox_suite.describe.model.edits import rebuilt
from greybox_suite.estimate.estimation.fitted import Fitted, with_covariance
from greybox_suite.estimate.estimation.fitting import recording_support, refit
from greybox_suite.estimate.estimation.result import Fit
from greybox_suite.estimate.optimiser.one_start import FINE
from greybox_suite.improve.diagnosis.withheld import way_to_withhold
from greybox_suite.improve.discovery.candidates import Account, candidate_of
from greybox_suite.improve.troubles.disturbance import Disturbance

from .result import CycleResult
from .search.choice import Entry, choose, close_rivals, entries_of, finalist_nodes, is_close_rival, widening_for
from .search.node import Node
from .search.pruning import MOST_WORK
from .search.tree import Tree
from .telling.findings import Adjustment, Finalist, adjustments_of, changes_of, supports_of, titles_of
from .telling.record import Iteration
from .telling.rounds import round_at
from .verdict import Verdict

_AFTER_A_SEARCH = "The standard errors take the chosen form as given; they do not allow for the search."
_FORBIDDEN = "Only a forbidden change would cure the model, so it was not made: {}; but {}."
_ALL_DATA_NEEDED = (
    "The result needs both runs: fitted to one alone, it blows up in the other. Check it on a new run before you "
    "rely on its predictions."
)


def _without_false_troubles(rounds: Sequence[Iteration], adjustments: Sequence[Adjustment]) -> tuple[Iteration, ...]:
    """Wrong physics can look like a trouble of the experiment. One that went with its repair is not named."""
    survivors = {(adjustment.kind, adjustment.target) for adjustment in adjustments}
    survivors |= {trouble.key for trouble in rounds[-1].verdict.clear_troubles}
    told = []
    for iteration in rounds:
        dismissed = frozenset(trouble.key for trouble in iteration.verdict.clear_troubles) - survivors
        if dismissed:
            iteration = replace(iteration, verdict=replace(iteration.verdict, dismissed=dismissed))
        told.append(iteration)
    return tuple(told)


@dataclass(frozen=True)
class Conclusion:
    """What a result is made from.

    Attributes
    ----------
    users
        The user's model as it was written, and then in its other form: with diffusion, or as an ODE.
    earlier
        The rounds that the user steered before this search.
    search
        The saved state of the search.
    """

    tree: Tree
    users: Sequence[Node]
    earlier: Sequence[Iteration]
    search: dict[str, Any]

    def so_far(self, leader: Node) -> CycleResult:
        """The leader as it stands, without any further fit."""
        first, account = self.tree.verdict(self.tree.first), leader.account
        rounds = (Iteration(first), Iteration(leader.verdict or first))  # one that is not tested is surely falsified
        changes, adjustments = changes_of(account), adjustments_of(account)
        return CycleResult(
            Fit(account.fitted), rounds, changes, "interrupted", None, (), adjustments, search=self.search
        )

    def result(self, stopped: str | None, steered: Node | None = None) -> CycleResult:
        """`stopped` says why the search was cut short, if it was. A node that the user `steered` to is the result."""
        tree = self.tree
        try:
            nodes = self._nodes(steered)
        except OutOfTime:
            tree.refuse_the_unchecked()
            nodes = self._nodes(steered)
        how = way_to_withhold(nodes[0].account.fitted, tree.settings.holdout)
        entries = entries_of(tree, nodes, self.users[0], how)
        tempering = tree.tempering(nodes[0].is_ode, in_full=True)
        favourite, is_unfalsified = entries[0], tree.explains_all(nodes[0])
        if is_unfalsified and favourite.withheld and favourite.withheld.lacks_data:
            favourite.withheld = None
            favourite.notes.append(_ALL_DATA_NEEDED)
        # In a search that was cut short, a rival may fail the tests only because its repairs have not been tried.
        chosen = favourite if steered else choose(entries, is_unfalsified and not stopped, tempering)
        node = nodes[0] if chosen is entries[0] else chosen.node
        with tree.without_limit():
            rounds = (*self.earlier, *self._rounds(node, in_full=not stopped), *self._last_rounds(node, chosen))
            rivals = {entry.node for entry in entries if is_close_rival(tree, entry.node, node)}
            fit = self._final_fit(chosen, entries, rivals, rounds[-1].verdict)
            finalists = self._finalists(chosen, entries, rivals, fit)
        before = next((entry.withheld for entry in entries if entry.node is self.users[0]), None)
        return CycleResult(
            Fit(fit),
            _without_false_troubles(rounds, finalists[0].adjustments),
            finalists[0].changes,
            stopped or self._why_it_ended(node, rounds, steered),
            None,
            (
                *chosen.notes,
                *self._left_out(node),
                *([_AFTER_A_SEARCH] if finalists[0].changes or finalists[0].adjustments else []),
            ),
            finalists[0].adjustments,
            {one.file.removesuffix(".toml"): one.model for one in finalists if one.file.startswith("rival")},
            finalists,
            forecasts=(before, chosen.withheld),
            has_too_little_data=how is None,
            search=self.search,
        )

    def _left_out(self, result: Node) -> list[str]:
        """What the search had no room for, and a forbidden change that would have fitted clearly better."""
        tree = self.tree
        texts = dict.fromkeys(text for node in tree.nodes if node.proposals for text in node.proposals.left_out)
        notes = [f"The model is large. {'. '.join(texts)}."] if texts else []
        tempering = tree.tempering(result.is_ode)
        refused = [node for node in tree.nodes if node.breach and node.refusal and node.is_ode == result.is_ode]
        best = min(refused, key=lambda node: node.score.total(tempering), default=None)
        if best and best.score.total(tempering) < result.score.total(tempering):
            notes.append(f"A forbidden change would fit better: {best.title}; but {best.breach}.")
        return notes

    def _nodes(self, steered: Node | None) -> list[Node]:
        if steered:
            return [steered, *self.users, *close_rivals(self.tree, steered)]
        return finalist_nodes(self.tree, self.users)

    def _rounds(self, node: Node, in_full: bool) -> list[Iteration]:
        steps = zip(node.path, node.path[1:], strict=False)
        return [round_at(self.tree, start, end, self.tree.verdict(start), in_full) for start, end in steps]

    def _last_rounds(self, node: Node, chosen: Entry) -> list[Iteration]:
        """The verdict on the result, after a round that accepts its process noise, if it has any."""
        tree, verdict = self.tree, self.tree.verdict(node)
        twin = tree.known_twin(node) if node.is_ode and not verdict.falsified else None
        if twin:  # only a fit with diffusion can test for it
            verdict = replace(verdict, diffusion=tree.verdict(twin).diffusion)
        if not verdict.falsified:
            return [Iteration(verdict)]
        last, best = round_at(tree, node, None, verdict, in_full=False), tree.ranked()[0]
        if best.breach:
            return [
                replace(
                    last,
                    forbidden=_FORBIDDEN.format(best.title, best.breach),
                )
            ]
        if best.is_only_reported and best.step:
            said = best.step.repairs[0].describe(best.account.fitted)
            return [replace(last, slip=said) if best.step.is_physics else replace(last, notes=(said,))]
        repairs = [repair for repair in chosen.account.others if isinstance(repair, Disturbance)]
        if not repairs:
            return [last]
        accepted = replace(last, chosen=candidate_of(node.account.fitted, node.account.history, repairs))
        return [accepted, Iteration(replace(verdict, disturbed=tuple(repair.target for repair in repairs)))]

    def _final_fit(self, chosen: Entry, entries: Sequence[Entry], rivals: set[Node], verdict: Verdict) -> Fitted:
        fit = chosen.account.fitted
        if chosen is not entries[0] and chosen.node is not self.users[0]:
            with survived("the result's last fit", MOST_WORK):
                fit = refit(fit, precision=FINE)
        if supports := supports_of(chosen.account):
            fit = recording_support(fit, supports)
        if verdict.misspecified and fit.model.states and not len(fit.problem.filter.random):
            with survived("Newey-West's errors"):
                fit = with_covariance(fit, "sandwich", form="hac", lags=max(len(run.time) for run in fit.runs) // 5)
                chosen.notes.append(
                    "The final model is an ODE, whose misses persist from row to row. Its standard errors allow for "
                    "that only roughly (Newey-West)."
                )
        with survived("the bands of the withheld data"):
            is_exact = not (verdict.falsified or verdict.disturbed or chosen.node.absorbs)
            return replace(fit, widening=widening_for(chosen, entries, rivals, is_exact))
        return fit

    def _finalists(
        self, chosen: Entry, entries: Sequence[Entry], rivals: set[Node], fit: Fitted
    ) -> tuple[Finalist, ...]:
        """The result first, and the others by their score."""
        tempering = self.tree.tempering()
        others = sorted((e for e in entries if e is not chosen), key=lambda entry: entry.node.score.total(tempering))
        found: list[Finalist] = []
        for entry in (chosen, *others):
            account = Account(fit, entry.account.history) if entry is chosen else entry.account
            changes, model = changes_of(account), account.fitted.model
            stem = "rival" if entry.node in rivals else "finalist"
            file = f"{stem}_{1 + sum(one.file.startswith(stem) for one in found)}.toml" if found else "model.toml"
            if entry.node in rivals:
                differing = [change for change in changes if change.expression not in str(found[0].changes)] or changes
                model = rebuilt(model, model.to_dict() | {"name": ", ".join(titles_of(differing))})
            errors = entry.withheld.errors if entry.withheld else None
            score = entry.node.score.total(tempering)
            adjustments, is_the_users = adjustments_of(account), entry.node is self.users[0]
            found.append(Finalist(file, model, changes, adjustments, score, errors, Fit(account.fitted), is_the_users))
        return tuple(found)

    def _why_it_ended(self, node: Node, rounds: Sequence[Iteration], steered: Node | None) -> str:
        if not rounds[-1].verdict.falsified:
            return "undecided" if len(rounds) > 1 and rounds[-2].undecided else "unfalsified"
        if steered and self.tree.settings.most_changes:
            return "by the user"
        if rounds[-1].slip:
            return "wrong constant"
        return "round limit" if node.n_changes >= self.tree.settings.most_changes else "nothing helps"
