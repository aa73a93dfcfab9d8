"""The report of a modelling cycle: the answer first, then each round's evidence."""

from collections.abc import Iterator
from functools import partial

import pandas as pd

from greybox_suite._display import in_words
from greybox_suite.improve.cycle.result import CycleResult
from greybox_suite.improve.cycle.telling.record import Iteration
from greybox_suite.improve.cycle.telling.rivals import Rival

from .fit_pages import add_conditions, add_curves, add_derived, add_parameters, add_predictions, add_residuals, add_runs
from .page import Page

_MOST_OUTPUTS = 6  # that get a figure at the top


def _standing_rivals(result: CycleResult) -> Iterator[Rival]:
    """Those of each round, unless a later round has replaced the law that it chose."""
    for iteration in result.iterations:
        chosen = iteration.chosen
        if chosen and chosen.term:
            laws = [change.law or "" for change in result.changes if change.target == chosen.target]
            if laws and not any(chosen.term.title in law for law in laws):
                continue
        made = {(change.law, change.target) for change in result.changes if change.kind == "law"}
        yield from (rival for rival in iteration.rivals if (rival.name, rival.target) not in made)


def _certainty(result: CycleResult) -> str:
    if not result.iterations[0].verdict.falsified:
        return "No test found a fault. A fault too small for this data to show may remain."
    rivals = [model.name for model in result.rivals.values()]
    rivals += [f"{rival.name} for {rival.target}" for rival in _standing_rivals(result) if rival.is_physics]
    alike = list(dict.fromkeys(rivals))[:4] if result.changes else []
    return f"The data cannot tell the chosen form from {in_words(alike)}." if alike else ""


def _advice(result: CycleResult) -> str:
    parts = []
    if result.changes:
        parts.append("Use model.toml within the stated range, and check that the change makes physical sense.")
    if result.adjustments:
        parts.append("model.toml allows for what was learnt about the experiment; check that against your records.")
    if rival := next((rival for rival in _standing_rivals(result) if rival.ranges), None):
        parts.append(f"To tell it from {rival.name}, {rival.experiment}.")
    if result.stopped == "undecided":
        parts.append("More runs would decide. If you know which is impossible, rule out its kind with --rule-out.")
    elif result.verdict == "falsified":
        parts.append(
            "Record more inputs, offer a model with another state, or state the accuracy that you need as a tolerance."
        )
    if result.validation:
        parts.append(result.validation.conclusion)
    if result.rivals:  # last, since no full stop may follow a command
        parts.append(
            f"The close rivals are saved beside this report. To plan a run that decides: {result.next_command}"
        )
    return " ".join(parts) or "Use the model with the estimates in model.toml."


def _add_answer(page: Page, result: CycleResult) -> None:
    lead, *rest = result.headline()
    failed = " ".join(result.iterations[-1].verdict.reasons[:2])
    points = [("What remains", failed), ("How sure", _certainty(result)), ("What to do next", _advice(result))]
    page.answer("\n".join([lead, *rest]), points, result.verdict == "unfalsified" and not result.doubts)
    page.bullets([warning for warning in result.warnings if any(map(warning.endswith, result.faults))], warning=True)
    if result.changes or result.adjustments:
        drawings = [partial(result.plot, output) for output in result.model.outputs[:_MOST_OUTPUTS]]
        page.figures(drawings, "The data against the old model and the new.")
    rows = [(adjustment.target, *row) for adjustment in result.adjustments for row in adjustment.rows]
    page.table(pd.DataFrame(rows, columns=["output", "run", "row"]), "The outliers, with their rows in the files.")


def _add_check(page: Page, result: CycleResult) -> None:
    if result.withheld:
        page.heading("The check on withheld data")
        page.figures(
            [partial(result.plot_withheld, output) for output in list(result.withheld)[:_MOST_OUTPUTS]],
            "Each value is predicted by a fit that has not seen it. The band is the result's, after any widening. "
            "It comes from a linear approximation, so a wide one is rough, and may take an amount below zero.",
        )
        table = pd.DataFrame(result.withheld).T.rename_axis("output")
        page.table(table, "Mean absolute errors of your model and of the result, and the share inside the band.")
    if len(result.finalists) > 1:
        page.heading("Finalists")
        caption = "The result is first. A lower score is better; the errors are mean absolute ones on withheld data."
        page.table(result.finalist_table, caption)


def _still_stands(iteration: Iteration, result: CycleResult) -> bool:
    """Whether the round chose a law that is in the final model."""
    term = iteration.chosen.term if iteration.chosen else None
    return bool(term and term.law and any(term.text in change.expression for change in result.changes))


def _add_round(page: Page, iteration: Iteration, repeated: bool) -> None:
    verdict = iteration.verdict
    page.text(verdict.summary().splitlines()[0])
    page.bullets(verdict.reasons)
    if not repeated:
        add_parameters(page, iteration.fit)
        add_residuals(page, verdict.residuals)
        page.heading("Where it is wrong" if verdict.falsified else "Tests of the states and terms", minor=True)
        page.table(
            verdict.diffusion.table,
            "Diffusion of each state. The likelihood ratio (lr) decides; t is unreliable at zero.",
        )
        page.table(
            verdict.screening.table, "Screening: the drop in the sum of squares if a term depended on a variable."
        )
        page.table(verdict.troubles, "Troubles of the experiment, before correction for their number.")
        page.bullets(verdict.warnings, warning=True)
    if not iteration.findings():
        return
    page.heading("What should stand there", minor=True)
    page.bullets(iteration.findings())
    drawings = [tracking.plot for tracking in iteration.trackings[:1]] + ([iteration.plot] if iteration.curve else [])
    caption = "The suspect as it wanders, and the laws against a free curve fitted inside the filter; 95% bands."
    page.figures([*drawings, *([iteration.comparison.plot] if iteration.comparison else [])], caption)
    if additive := iteration.additive:
        page.figures(
            [partial(iteration.plot_dependence, variable) for variable in additive.table["variable"][:6]],
            f"The additive model of the tracked {additive.target}, with 95% bands from {additive.replicates} "
            "block-bootstrap "
            "replicates. A variable in grey was not chosen, and shows only what the chosen ones leave.",
        )
    page.table(iteration.candidates, "Candidates refitted on the raw data, best first.")


def cycle_page(result: CycleResult) -> Page:
    first, changed = result.iterations[0], bool(result.changes or result.adjustments)
    page = Page(first.fit.model.name, "Modelling cycle")
    if result.is_interim:
        page.answer("\n".join(result.headline()), [], False)
        page.equations({"": result.model})
        page.table(result.fit.parameters, "The estimates so far.")
        return page
    _add_answer(page, result)
    _add_check(page, result)
    page.heading("Equations")
    page.equations({"Before": first.fit.model, "After": result.model} if changed else {"": result.model})
    if changed:
        page.heading("The changed model against the data")
        laws = [
            iteration.plot for iteration in result.iterations if iteration.curve and _still_stands(iteration, result)
        ]
        page.figures(laws, "What was found, against a free curve with its 95% band.")
        add_predictions(page, result.fit)
    page.heading("Final estimates")
    add_parameters(page, result.fit)
    add_curves(page, result.fit)
    page.bullets(result.notes)
    add_derived(page, result.fit)
    add_runs(page, result.fit)
    for number, iteration in enumerate(result.iterations):
        page.heading(f"Round {number + 1}")
        _add_round(page, iteration, any(iteration.verdict is earlier.verdict for earlier in result.iterations[:number]))
    if result.validation:
        page.heading("Operating conditions")
        page.text(*result.validation.findings())
        page.bullets(result.validation.warnings, warning=True)
        add_conditions(page, result.validation)
    return page
