"""A Candidate: a changed model, refitted on the raw data."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._display import Summarised
from ..errors import GreyboxError
from ..estimation.fitted import Fitted
from ..estimation.fitting import refit
from ..estimation.result import Fit
from ..estimation.trajectory import Trajectory
from ..model.arithmetic import NUMPY
from ..model.model import Model
from .relations import Relation, Slot, Term

_ITERATIONS = 40  # enough to rank a candidate; the chosen one is fitted to the end


@dataclass(frozen=True, repr=False, eq=False)
class Candidate(Summarised):
    """`target` replaced by `expression`, a law called `name`, with the `fit` that this gives."""

    name: str
    target: str
    expression: str
    variables: tuple[str, ...]
    fitted: Fitted
    relations: Mapping[str, Relation] = field(default_factory=dict)  # of every target changed so far
    slot: Slot | None = None
    term: Term | None = None  # the new one

    @cached_property
    def fit(self) -> Fit:
        """That of the changed model."""
        return Fit(self.fitted)

    @property
    def score(self) -> float:
        """BIC, plus 2 for each law in two variables, since there were more pairs to choose from."""
        return self.fitted.bic + 2 * sum(term.in_two for relation in self.relations.values() for term in relation.terms)

    @cached_property
    def flaw(self) -> str | None:
        """Why the law cannot be trusted within the data's range, if it cannot."""
        return _pole(self)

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
        if self.target in self.fitted.model.equations.define:
            return f"{self.target} = {self.expression}" + f", {self.name}" * (self.name != self.expression)
        return f"{self.name} for {self.target}, {self.expression}"

    def summary(self) -> str:
        """One line."""
        return f"{self.title} (log-likelihood {self.fitted.loglik:.2f}, BIC {self.fitted.bic:.2f})"


def variables_of(model: Model, target: str) -> tuple[str, ...]:
    equations = model.equations
    used = equations.reach([equations.define[target]]) if target in equations.define else set()
    return tuple(name for name in (*equations.states, *equations.inputs, "t") if name in used)


def attempt(near: Fitted, model: Model, starts: Sequence[Mapping[str, float]] = ({},)) -> Fitted | None:
    """A fit of the changed model, or None where it cannot be solved."""
    try:
        return refit(near, model, starts, iterations=_ITERATIONS)
    except GreyboxError:
        return None


def _pole(candidate: Candidate) -> str | None:
    term = candidate.term
    if term is None or term.law is None:
        return None
    path = Trajectory.of(candidate.fitted)
    shares = np.linspace(0, 1, 9)[:, None]
    within = path.run[1:] == path.run[:-1]

    def dense(values: np.ndarray) -> np.ndarray:
        return np.append(values, (values[:-1] + shares * np.diff(values))[:, within])

    arguments = [dense(path[argument]) for argument in term.arguments]
    values = {name: dense(path[name]) for name in term.names.values()}
    if len(arguments) == 1:  # also what lies between the runs
        arguments = [np.append(arguments[0], np.linspace(arguments[0].min(), arguments[0].max(), 400))]
        values = {name: np.append(own, np.full(400, np.median(own))) for name, own in values.items()}
    if term.law.positive:
        # A smoothed state strays a little below zero where the true one cannot.
        arguments = [np.where((own < 0) & (own > -0.02 * own.max()), 0, own) for own in arguments]
    crossed = []

    def divide(top: Any, bottom: Any) -> Any:
        crossed.append(np.min(bottom) < 0 < np.max(bottom))
        return top / bottom

    sizes = np.abs(term.value(arguments, values, NUMPY | {"/": divide}))
    if any(crossed) or not math.isfinite(sizes.max()) or sizes.max() > 1000 * np.quantile(sizes, 0.95):
        return f"it has a pole, or is undefined, within the data's range of {term.arguments[0]}"
    return None
