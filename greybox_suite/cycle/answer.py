"""A cycle's first lines, in an engineer's words: what was wrong, what replaced it, and what that gained."""

import math
from collections.abc import Iterator, Sequence

from .._display import in_words
from ..model.edits import is_ode
from ..model.equations import Equations
from .findings import Adjustment, Change
from .record import Iteration


def answer(
    iterations: Sequence[Iteration], changes: Sequence[Change], adjustments: Sequence[Adjustment], stopped: str
) -> list[str]:
    last = iterations[-1].verdict
    troubles = [*_said_once(adjustments), *_other_troubles(iterations, adjustments)]
    if changes:
        shown = ((own.text, f"  {own}" * (own.kind == "term" or bool(own.support))) for own in changes)
        lines = [line for pair in shown for line in pair if line]
        how = (
            "is better, but still falsified"
            if last.falsified
            else "is accurate enough"
            if last.criteria.tolerance
            else "fits"
        )
        lines += [*troubles, f"With this the model {how}{_gain(iterations[0], iterations[-1])}."]
        if not (last.falsified or last.criteria.tolerance) and last.residuals.tests.empty:
            lines.append("That means little: the data is too few to test the residuals, and other changes may fit too.")
        lines += _other_places(iterations, changes)
    elif last.falsified:
        lines = ["The model is falsified, and its equations were left as they are.", *troubles]
    elif not last.criteria.tolerance and last.residuals.tests.empty:
        lines = [
            "The model is unfalsified, but that means little: this data does not allow its residuals to be tested."
        ]
    elif last.disturbed:
        lines = ["No fault was found in the equations.", *troubles]
    else:
        is_open = any(rival.is_physics for own in iterations for rival in own.rivals)
        lines = (
            ["The equations need no change." if is_open else "The equations hold.", *troubles]
            if adjustments
            else [f"The model holds as it is: it is unfalsified by {last.criteria}."]
        )
    if changes and last.falsified and last.residuals.fit.model.states and is_ode(last.residuals.fit.model):
        lines.append("Take it as an approximation that was chosen to simulate well, not as the true mechanism.")
    return lines + [_why_not(iterations[-1], stopped)] * last.falsified


def _said_once(adjustments: Sequence[Adjustment]) -> list[str]:
    """A last sentence that several share is said after the last of them."""
    parts = [own.text.rpartition(". ") for own in adjustments]
    return [
        f"{head}." if head and any(later[2] == tail for later in parts[position + 1 :]) else f"{head}{stop}{tail}"
        for position, (head, stop, tail) in enumerate(parts)
    ]


def _gain(first: Iteration, last: Iteration) -> str:
    before, after = (own.verdict.residuals.errors.drop_duplicates("output", keep="last") for own in (first, last))
    both = before.merge(after, on="output", suffixes=("", "_after"))
    if math.inf in set(before["simulation_rmse"]):
        return ", and it no longer blows up in simulation" * (math.inf not in set(after["simulation_rmse"]))
    both["ratio"] = both["simulation_rmse_after"] / both["simulation_rmse"]
    fallen = both[both["ratio"] < 0.9].sort_values("ratio")[:2]
    sizes = [
        f"from {own.simulation_rmse:.2g} to {own.simulation_rmse_after:.2g} in {own.output}"
        for own in fallen.itertuples()
    ]
    where = "error on the held-out data" if (fallen["runs"] == "held-out").any() else "simulation error"
    return f", and its {where} falls {in_words(sizes)}" if sizes else ""


def _entered(equations: Equations, target: str) -> set[str]:
    """The balances and outputs in which a change of the target shows."""
    formulas = [*equations.drift.items(), *equations.observe.items()]
    if any(name == target for name, _ in formulas):
        return {target}
    return {name for name, own in formulas if target in equations.reach([own])}


def _other_places(iterations: Sequence[Iteration], changes: Sequence[Change]) -> Iterator[str]:
    """A rival in another equation puts the place of the fault in doubt, and not only its form."""
    changed = {own.target for own in changes}
    for iteration in iterations:
        if (chosen := iteration.chosen) and chosen.is_physics and chosen.target in changed:
            equations = iteration.fit.core.model.equations
            here = {name for own in chosen.repairs for name in getattr(own, "signs", ())}
            here |= _entered(equations, chosen.target)
            rivals = (own for own in iteration.rivals if own.target not in changed)
            others = [str(own) for own in rivals if not here & _entered(equations, own.target)][:2]
            if others:
                yield f"The fault may lie elsewhere. The data is explained about as well by {'; or by '.join(others)}."


def _other_troubles(iterations: Sequence[Iteration], adjustments: Sequence[Adjustment]) -> Iterator[str]:
    """Those that explain the data about as well as one that was chosen."""
    made = {(own.kind, own.target) for own in adjustments}
    for iteration in iterations:
        chosen, others = iteration.chosen, [str(r) for r in iteration.rivals if (r.name, r.target) not in made]
        if chosen and others and {(own.kind, own.target) for own in chosen.repairs} <= made:
            yield f"The data cannot tell {chosen.title} from {in_words(others[:3])}."


def _why_not(last: Iteration, stopped: str) -> str:
    if last.slip:
        return f"{last.slip} Constants are never changed unasked: correct it, or move it to [parameters]."
    if stopped == "undecided":
        return f"Two explanations fit about equally, so neither was taken: {'; or '.join(last.undecided)}."
    if stopped == "round limit":
        return "The limit on rounds was reached; more may help."
    if stopped != "nothing helps":
        return "The cycle has not been run to its end."
    if last.verdict.screening.table["significant"].any():
        return "The residuals still follow what was measured, but no further change that was tried earns its place."
    return (
        "Nothing that was tried helps: what remains is explained by nothing that was measured. It may be a term "
        "that drifts, an input that was not recorded, a missing state, or a slip in an equation or a unit."
    )
