"""A Candidate: a repaired model, refitted on the raw data."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from greybox_suite._cached import cached_property
from greybox_suite._display import Summarised, in_words
from greybox_suite._effort import survived
from greybox_suite.describe.model.arithmetic import NUMPY
from greybox_suite.describe.model.model import Model
from greybox_suite.errors import ModelError, NumericalError
from greybox_suite.estimate.estimation.fitted import Fitted
from greybox_suite.estimate.estimation.fitting import refit
from greybox_suite.estimate.estimation.result import Fit
from greybox_suite.estimate.estimation.trajectory import Trajectory

from .relations import Relation, Slot, Term
from .repairs import PHYSICS, History, Repair

QUICK_ITERATIONS = 40  # enough to rank a candidate; the chosen one is fitted to the end
_FAR = 1e4
MOST_WORK = 6.0  # of one candidate's fit, so that a stiff one does not use up the search


@dataclass(frozen=True, repr=False, eq=False)
class Account:
    """One account of the data: a fit, and the repairs that led to its model."""

    fitted: Fitted
    history: History

    @property
    def fingerprint(self) -> object:
        return self.fitted, self.history.repairs

    @cached_property
    def relations(self) -> Mapping[str, Relation]:
        """The laws of every target changed so far."""
        return self.history.relations(self.fitted.model)

    @cached_property
    def others(self) -> list[Repair]:
        """The repairs that are no such laws."""
        return self.history.others(self.fitted.model)

    @cached_property
    def raced(self) -> dict[Hashable, Any]:
        """The brief fits of mechanisms that have been added to it."""
        return {}

    def __getstate__(self) -> dict[str, Any]:
        """Each process pays for its own races, so that the work is the same with helpers as without."""
        return {name: value for name, value in vars(self).items() if name != "raced"}

    @cached_property
    def evidence(self) -> float:
        """The log-likelihood, on a scale that all accounts share.

        Each run's start is integrated out. Merely fitted, the starts of short runs would inflate every likelihood
        ratio, and count against any trouble that they can partly mimic, such as an offset.
        """
        fit, credit = self.fitted, sum(repair.credit for repair in self.history.repairs)
        return fit.loglik + credit - _volume_of_starts(fit, self.history.start_ranges)

    @cached_property
    def flaw(self) -> str | None:
        """Why it cannot be trusted within the data's range, if it cannot."""
        terms = [term for relation in self.relations.values() for term in relation.terms]
        flaws = chain((_pole(self.fitted, term) for term in terms), (other.flaw(self.fitted) for other in self.others))
        return next(filter(None, flaws), None)

    @cached_property
    def few_runs_correction(self) -> float:
        """To be added to the evidence of runs that differ at random.

        A line goes through any two runs, so of R runs only R - 2 speak for a law against their differing by chance.
        That share of what the runs' own values cost is therefore given back. Offsets have no typical value to fit,
        so there a constant term goes through only one run.
        """
        likelihood, x = self.fitted.likelihood, self.fitted.x
        if likelihood.marginal is None:
            return 0.0
        with np.errstate(all="ignore"):
            cost = float(likelihood.by_run(x).sum() - likelihood.innovations(x).deviance.sum())
        kinds = {repair.kind for repair in self.others}
        spent = 1 if "offset" in kinds and "spread" not in kinds else 2
        return cost * min(spent / len(self.fitted.runs), 1) if math.isfinite(cost) else 0.0

    @cached_property
    def bic(self) -> float:
        """Of the evidence. The proposers use it to decide what is worth a fit; the cycle's score decides the rest."""
        bic = math.log(self.fitted.n_obs) * self.fitted.n_parameters - 2 * self.evidence
        return bic if math.isfinite(bic) else math.inf


@dataclass(frozen=True, repr=False, eq=False)
class Candidate(Summarised, Account):
    """An account whose latest `repairs` are on trial: `target` replaced by `expression`, which is called `name`."""

    repairs: tuple[Repair, ...]
    name: str
    target: str
    expression: str
    variables: tuple[str, ...] = ()
    slot: Slot | None = None
    term: Term | None = None  # the new one

    @cached_property
    def fit(self) -> Fit:
        """That of the changed model."""
        return Fit(self.fitted)

    @property
    def kinds(self) -> set[str]:
        return {repair.kind for repair in self.repairs}

    @property
    def is_physics(self) -> bool:
        return bool(self.kinds & PHYSICS)

    def curve_among(self, candidates: Sequence["Candidate"]) -> "Candidate | None":
        """The first that is a free curve in the same place."""
        curves = (other for other in candidates if other.term and other.term.curve and other.slot)
        return next((c for c in curves if self.slot and c.slot and c.slot.key == self.slot.key), None)

    @property
    def band(self) -> pd.DataFrame:
        assert self.term and self.term.curve
        return self.fit.curve(self.term.curve.name)

    @property
    def title(self) -> str:
        if self.term and "term" in self.kinds:
            return f"{self.expression} ({self.name}) as a term in the drift of {self.repairs[0].target}"
        if self.repairs and self.repairs[0].mechanism:
            return self.repairs[0].title
        if not self.is_physics or "term" in self.kinds:
            return self.expression
        if self.target in self.fitted.model.equations.define:
            return f"{self.target} = {self.expression}" + (f", {self.name}" if self.name != self.expression else "")
        return f"{self.name} for {self.target}, {self.expression}"

    def summary(self) -> str:
        """One line."""
        return f"{self.title} (log-likelihood {self.fitted.loglik:.2f}, BIC {self.fitted.bic:.2f})"


def candidate_of(fit: Fitted, before: History, repairs: Sequence[Repair]) -> Candidate:
    """For repairs that need no name but their kind, and no expression but their title."""
    kinds = in_words(dict.fromkeys(repair.kind for repair in repairs))
    targets = in_words(dict.fromkeys(repair.target for repair in repairs))
    title = in_words(repair.title for repair in repairs)
    return Candidate(fit, before.then(*repairs), tuple(repairs), kinds, targets, title)


def _volume_of_starts(fit: Fitted, ranges: Mapping[str, float]) -> float:
    """What integrating over the runs' starts takes from the log-likelihood, by Laplace's method."""
    ranged = [
        (position, ranges[name]) for position, name in enumerate(fit.problem.equations.parameters) if name in ranges
    ]
    if not ranged:
        return 0.0
    positions, widths = map(np.array, zip(*ranged, strict=True))
    entries = fit.problem.index[:, positions]
    rows, columns = np.broadcast_arrays(entries[:, :, None], entries[:, None])
    blocks = np.asarray(fit.solution.quadratic.information[rows.ravel(), columns.ravel()]).reshape(rows.shape)
    volume = np.linalg.slogdet(np.eye(len(ranged)) + np.nan_to_num(blocks) * np.outer(widths, widths))[1].sum()
    return max(float(volume), 0) / 2  # below zero only by rounding, in a fit that has gone wild


def variables_of(model: Model, target: str) -> tuple[str, ...]:
    equations = model.equations
    used = equations.reach([equations.define[target]]) if target in equations.define else set()
    return tuple(name for name in (*equations.physical_states, *equations.inputs, "t") if name in used)


def _runaway_shapes(model: Model) -> dict[str, float]:
    """The usual start of each size or df that has gone towards infinity. No slope leads back from there."""
    parameters, found = model.equations.parameters, {}
    for how in model.equations.measurements.values():
        for shape, given in zip(how.family.shapes.values(), how.shapes, strict=True):
            name = given.bare_name
            if name in parameters and (parameters[name].start or 0) > _FAR * shape.start:
                found[name] = shape.start
    return found


def attempt(
    near: Fitted,
    model: Model,
    starts: Sequence[Mapping[str, float]] = ({},),
    what: str = "a candidate",
    to_beat: float = -math.inf,
) -> Fitted | None:
    """A quick fit of the changed model. Where that fails it is None, and the search records why, under `what`.

    The fit is left unfinished once it is clear that it will not reach the log-likelihood `to_beat`.
    """
    if usual := _runaway_shapes(model):
        starts = [*starts, *({**start, **usual} for start in starts)]
    with survived(what, MOST_WORK):
        found = confirmed(refit(near, model, starts, iterations=QUICK_ITERATIONS, to_beat=to_beat))
        if found.model:  # estimates too wild to be written down raise here
            return found
    return None


def confirmed(fit: Fitted) -> Fitted:
    """Raises NumericalError if shorter steps give no likelihood. Such a fit could put all its rivals in the shade."""
    if not math.isfinite(fit.solution.integration_error):
        raise NumericalError("Its likelihood cannot be computed with shorter steps.")
    return fit


def refitted(near: Account, history: History, what: str) -> Account | None:
    """The account of another history, fitted from the estimates of this one."""
    fit = near.fitted
    try:
        model = history.model(fit)
    except ModelError:  # something else has come to need what was left out
        return None
    found = attempt(fit, model, [{}, fit.spread_levels()], what)
    return Account(found, history) if found else None


def _pole(fit: Fitted, term: Term) -> str | None:
    if term.law is None:
        return None
    path = Trajectory.of(fit)
    shares = np.linspace(0, 1, 9)[:, None]
    within = path.run[1:] == path.run[:-1]

    def dense(values: np.ndarray) -> np.ndarray:
        return np.append(values, (values[:-1] + shares * np.diff(values))[:, within])

    arguments = [dense(path[argument]) for argument in term.arguments]
    values = {name: dense(path[name]) for name in term.names.values()}
    if len(arguments) == 1:  # also what lies between the runs
        arguments = [np.append(arguments[0], np.linspace(arguments[0].min(), arguments[0].max(), 400))]
        values = {name: np.append(value, np.full(400, np.median(value))) for name, value in values.items()}
    if term.law.positive:
        # A smoothed state strays a little below zero where the true one cannot.
        arguments = [
            np.where((argument < 0) & (argument > -0.02 * argument.max()), 0, argument) for argument in arguments
        ]
    crossed = []

    def divide(top: Any, bottom: Any) -> Any:
        crossed.append(np.min(bottom) < 0 < np.max(bottom))
        return top / bottom

    sizes = np.abs(term.value(arguments, values, NUMPY | {"/": divide}))
    if any(crossed) or not math.isfinite(sizes.max()) or sizes.max() > 1000 * np.quantile(sizes, 0.95):
        return f"it has a pole, or is undefined, within the data's range of {term.arguments[0]}"
    return None
