"""The finalists of a search, and the choice among them by how they predict withheld data."""

import contextlib
import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from scipy import special

from greybox_suite._crew import ahead, current_crew, shared, soon, wait_for
from greybox_suite._effort import OutOfTime, survived
from greybox_suite.estimate.estimation.fitted import ALIKE
from greybox_suite.estimate.optimiser.one_start import FINE
from greybox_suite.estimate.prediction.widening import Widening
from greybox_suite.improve.diagnosis.withheld import Withheld, predict_withheld, way_to_withhold
from greybox_suite.improve.discovery.candidates import Account
from greybox_suite.improve.troubles.disturbance import Disturbance

from .admissibility import CONVERGED
from .beam import other_steps
from .node import Node
from .pruning import pruned
from .score import WORTHWHILE
from .tree import MOST_TEMPERING, Tree

_ADMISSION = "admission"  # the name of that work, for a helper
_MOST_RIVALS = 4
_MOST_FINALISTS = 9
_SAME_MODEL = 0.005  # in log-likelihood: two fits this close are one model in other words
_CLEARLY = 2.0  # standard errors by which withheld data must speak against the favourite
_HARM = 0.2  # the same against a model that passes every test, where the score is the better judge
_SHARPNESS = 4  # a finalist with twice the result's error has 1/16 of its weight in the band
_FEWEST_INDEPENDENT = 3
_LEAST_WEIGHT = 1e-3
_ENOUGH_COVERED = 0.9  # of the withheld values, by a 95% band: neighbouring misses go together, so chance gives less
_REFUTED = 0.7  # a share so low that the model, and not only its band, is in doubt
_CHANCE = 0.01
_VERY_STRONG = 10  # evidence in the score, on the scale of Kass and Raftery (1995)


@dataclass(eq=False)
class Entry:
    """A finalist. `account` is its node's in the final form, and `notes` say what that dropped."""

    node: Node
    account: Account
    notes: list[str] = field(default_factory=list)
    withheld: Withheld | None = None
    may_hide_a_fault: bool = False  # whether it has process noise that has not been shown to be all that it lacks


def finalist_nodes(tree: Tree, users: Sequence[Node]) -> list[Node]:
    """The favourite of the score first. `users` are the user's own model, as written and as an ODE."""
    best, ode = tree.best_account(), tree.leader(odes_only=True)
    reported = tree.leader(reported_too=True)
    if reported and reported.breach:  # nothing is patched in its place
        return [users[0] if best.is_unrepaired else best, *users]
    is_allowed = tree.settings.allows_diffusion or not _disturbed(best)
    if (best.is_cure and not best.absorbs) or ode is None:
        return [best, *users, *close_rivals(tree, best), *reversed(best.path[1:])]
    # The score cannot part an SDE from an ODE: its likelihood says little of how it simulates.
    simpler = [node for node in reversed(ode.path) if node.is_ode]
    others = [*simpler, *(other for end in simpler if end.parent for other in other_steps(tree, end.parent, end, 0))]
    others = [node for node in dict.fromkeys(others) if node is not ode and node not in users]
    others = [node for node in (*others[:_MOST_RIVALS], *close_rivals(tree, ode)) if node.is_ode]
    twin = best if best.is_ode else tree.known_twin(best)
    others = [*filter(None, [twin]), *others]
    if not is_allowed:  # an ODE's further changes would only trace the process noise
        return [twin if twin and tree.explains_all(best) and tree.admit(twin) else ode, *users, *others]
    if tree.explains_all(best):
        return [best, *users, ode, *others, *close_rivals(tree, best)]
    return [ode, *users, best, *others]


def close_rivals(tree: Tree, chosen: Node) -> Iterator[Node]:
    """The best few that are admissible, and not one model in other words."""
    logliks, ranked = [chosen.account.fitted.loglik], tree.ranked(chosen.is_ode)
    if current_crew():
        unchecked = [node for node in ranked if not node.is_admitted and is_close_rival(tree, node, chosen)]
        ahead({(node, _ADMISSION): partial(tree.admit, node) for node in unchecked[_MOST_RIVALS:0:-1]})
    for node in ranked:
        wait_for((node, _ADMISSION))
        if len(logliks) <= _MOST_RIVALS and is_close_rival(tree, node, chosen) and tree.admit(node):
            loglik = node.account.fitted.loglik
            if all(abs(loglik - other) > _SAME_MODEL for other in logliks):
                logliks.append(loglik)
                yield node


def is_close_rival(tree: Tree, node: Node, chosen: Node) -> bool:
    """Whether the account has other physics than the chosen one, and the score cannot tell them apart."""
    tempering = tree.tempering(chosen.is_ode)
    if not (node.n_changes and chosen.n_changes) or node.is_only_reported:
        return False
    if abs(node.score.total(tempering) - chosen.score.total(tempering)) > ALIKE:
        return False
    has_curve = any(term.curve for relation in node.account.relations.values() for term in relation.terms)
    return not has_curve and node.physics != chosen.physics


def _disturbed(node: Node) -> tuple[str, ...]:
    return node.verdict.diffusion.deficient_states if node.verdict else node.score.disturbed_states


def entries_of(tree: Tree, nodes: Sequence[Node], as_written: Node, how: str | None) -> list[Entry]:
    """Each distinct model in its final form, with its forecasts of what is withheld in the way `how`.

    Once the time is up, those that are not ready are left out. The first is always there.
    """
    entries, nodes = [Entry(nodes[0], nodes[0].account)], list(dict.fromkeys(nodes))

    def entry_of(node: Node) -> Entry | None:
        if not (node is nodes[0] or tree.admit(node)):
            return None
        return Entry(node, node.account) if node is as_written else _in_final_form(tree, node, node is nodes[0])

    def forecast(entry: Entry | None) -> None:
        with survived("the forecast of withheld data"):
            if entry and how:
                entry.withheld = shared(predict_withheld, entry.account.fitted, how, tree.settings.holdout)

    def prepare(node: Node) -> None:
        forecast(entry_of(node))

    # Helpers begin with the last finalist, and so meet this process half way.
    ahead({node: partial(prepare, node) for node in nodes[_MOST_FINALISTS:0:-1]})
    with contextlib.suppress(OutOfTime):
        for position, node in enumerate(nodes):
            wait_for(node)
            if len(entries) == _MOST_FINALISTS or (entry := entry_of(node)) is None:
                continue
            has_process_noise = len(entry.account.fitted.problem.filter.random) > 0
            entry.may_hide_a_fault = has_process_noise and not (tree.noise_is_real(node) and tree.explains_all(node))
            if position == 0:
                entries[0] = entry
            elif node is as_written or not any(_is_same(entry, other) for other in entries):
                entries.append(entry)
            else:
                continue
            tree.settings.progress(f"predicting withheld data with finalist {len(entries)}")
            forecast(entry)
            if position == 0 and entry.withheld:  # most often these are the result's bands
                soon(entry.withheld, partial(getattr, entry.withheld, "in_half_widths"))
    # The user's own model stands for any other that has come down to it.
    users = next((entry for entry in entries if entry.node is as_written), None)
    return list(dict.fromkeys(users if users and _is_same(entry, users) else entry for entry in entries))


def prepare_favourite(tree: Tree, node: Node) -> None:
    """For a helper: the longest chain of work in a conclusion, which is that for the favourite."""
    fit, holdout = _in_final_form(tree, node, is_favourite=True).account.fitted, tree.settings.holdout
    if how := way_to_withhold(node.account.fitted, holdout):
        shared(predict_withheld, fit, how, holdout).covered({})


def _in_final_form(tree: Tree, node: Node, is_favourite: bool) -> Entry:
    disturbed = _disturbed(node) if tree.settings.allows_diffusion else ()
    precision = FINE if is_favourite else CONVERGED
    fit, notes = shared(pruned, node.account.fitted, disturbed, tree.first.account.fitted, precision)
    named = disturbed if "disturbance" in tree.settings.kinds else ()
    return Entry(node, Account(fit, node.account.history.then(*map(Disturbance, named))), notes)


def _is_same(first: Entry, second: Entry) -> bool:
    one, other = first.account.fitted, second.account.fitted
    if one.model.equations.inputs != other.model.equations.inputs:
        return False
    return one.model.equation_lines() == other.model.equation_lines() and one.estimates.keys() == other.estimates.keys()


def choose(entries: Sequence[Entry], is_unfalsified: bool, tempering: float = 1.0) -> Entry:
    """The first in the order of the score that no other beats in predicting withheld data.

    Parameters
    ----------
    entries
        The finalists, with the score's favourite first.
    is_unfalsified
        Whether no test speaks against the favourite, after a search that came to its end.
    tempering
        That of the score, in full.
    """
    favourite, *others = entries
    if favourite.withheld is None:
        return favourite
    if is_unfalsified:
        # A search among hundreds can end in a model that passes the tests by chance. Its repairs must also be borne
        # out by a clear lead in the score, and its changes by withheld values that lie in its band.
        simpler = [entry.node.score.total(tempering) for entry in others if _is_simpler(entry.node, favourite.node)]
        is_unfalsified = min(simpler, default=math.inf) > favourite.node.score.total(tempering) + _VERY_STRONG
    if is_unfalsified and favourite.node.n_changes:
        with survived("the bands of the withheld data"):
            wait_for(favourite.withheld)
            if favourite.withheld.share_covered < _REFUTED:
                is_unfalsified = favourite.withheld.p_covered > _CHANCE

    def distrust(entry: Entry) -> tuple[bool, float]:
        """By the score that made the favourite. By another, a loser that joins could change the winner."""
        score = entry.node.score.total(min(tempering, MOST_TEMPERING))
        return entry.may_hide_a_fault > favourite.may_hide_a_fault, score

    checked = [favourite, *sorted((entry for entry in others if entry.withheld), key=distrust)]
    for entry in checked:
        if not any(_beats(other, entry, is_unfalsified and entry is favourite, tempering) for other in checked):
            return entry
    return favourite


def _is_simpler(node: Node, other: Node) -> bool:
    return node.n_changes < other.n_changes or node.n_dynamic_repairs < other.n_dynamic_repairs


def _beats(other: Entry, entry: Entry, is_unfalsified: bool, tempering: float) -> bool:
    """Withheld data is noisy. It decides where the score cannot, and otherwise only where it is clear."""
    assert other.withheld and entry.withheld
    advantage, error = other.withheld.advantage_over(entry.withheld)
    if is_unfalsified:
        return advantage - _CLEARLY * error > _HARM
    # The entry is only an approximation, so each further change that either has must pay in prediction.
    further_changes = other.node.n_changes - entry.node.n_changes
    if other.node.is_unrepaired and not other.may_hide_a_fault:  # the burden of proof is on whatever replaces it
        return advantage > WORTHWHILE * further_changes
    # A larger model gets no benefit of the doubt: the best of several will predict a few values better by chance.
    doubt = 0 if further_changes > 0 else ALIKE
    is_behind = other.node.score.total(tempering) > entry.node.score.total(tempering) + doubt
    if is_behind or other.may_hide_a_fault:
        advantage -= _CLEARLY * error
    return advantage > WORTHWHILE * (further_changes or 1)


def widening_for(chosen: Entry, entries: Sequence[Entry], rivals: Collection[Node], is_exact: bool) -> Widening | None:
    """What the withheld errors and the other finalists say that the chosen model's band lacks; None if nothing.

    Parameters
    ----------
    rivals
        The finalists that the score cannot tell from the chosen one.
    is_exact
        Whether it is unfalsified, with no noise that could have soaked up a fault.
    """
    withheld, factors = chosen.withheld, dict[str, float]()
    wait_for(withheld)
    if withheld and (not is_exact or any(share < _ENOUGH_COVERED for share in withheld.covered({}).values())):
        factors = {output: _factor(withheld, output) for output in withheld.errors}
    weighted = []
    for entry in entries:
        weight = float(entry.node in rivals or not (is_exact or withheld))
        if withheld and entry.withheld and not (weight or is_exact):
            weight = math.exp(-_SHARPNESS * max(withheld.advantage_over(entry.withheld)[0], 0))
        if entry is not chosen and weight > _LEAST_WEIGHT:
            weighted.append((entry.account.fitted.model, weight))
    return Widening(factors, tuple(weighted)) if weighted or max(factors.values(), default=1) > 1 else None


def _factor(withheld: Withheld, output: str) -> float:
    """That with which the band would hold 95% of new values like the withheld ones.

    It is their conformal quantile, raised as Student's t is above the normal, for how few independent misses there are.
    """
    sizes = withheld.in_half_widths[:, withheld.outputs.index(output)]
    sizes = np.sort(sizes[np.isfinite(sizes)])
    if not len(sizes):
        return 1.0
    quantile = sizes[min(math.ceil(0.95 * (len(sizes) + 1)), len(sizes)) - 1]
    df = max(withheld.n_independent(output), _FEWEST_INDEPENDENT)
    return max(float(quantile * special.stdtrit(df, 0.975) / special.ndtri(0.975)), 1.0)
