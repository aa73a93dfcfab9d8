"""Step 3 of the cycle: is the model falsified?"""

import math
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from greybox_suite._cached import cached_property
from greybox_suite._crew import alongside
from greybox_suite._display import Summarised, in_words, p_equals, strict
from greybox_suite.estimate.estimation.fitted import Fitted
from greybox_suite.estimate.estimation.result import Fit, core_of
from greybox_suite.improve.diagnosis.diffusion import Pinpointing, pinpoint
from greybox_suite.improve.diagnosis.residuals import ResidualAnalysis, analyse_residuals
from greybox_suite.improve.inversion.screening import Screening, screen
from greybox_suite.improve.troubles.screens import TESTED, screen_troubles
from greybox_suite.improve.troubles.suspicion import Scene, Suspicion
from greybox_suite.read.data.runs import Data

from .criteria import Criteria

_FAULTS = {
    "whiteness": "are autocorrelated",
    "inputs": "follow the input",
    "size": "are too large",
    "normality": "are not normal",
}
_OF_THE_MEAN = ("whiteness", "inputs", "size")


@dataclass(frozen=True, repr=False, eq=False)
class Verdict(Summarised):
    """Whether a fit is falsified, for which `reasons`, and the evidence. Each kind of test is made at `level`."""

    criteria: Criteria
    level: float
    residuals: ResidualAnalysis
    diffusion: Pinpointing
    screening: Screening
    suspicions: tuple[Suspicion, ...]
    disturbed: tuple[str, ...] = ()  # the states whose diffusion is taken as real
    dismissed: frozenset[tuple[str, str]] = frozenset()  # the kind and target of troubles that a later repair cured

    @cached_property
    def reasons(self) -> tuple[str, ...]:
        """A sentence for each test that failed."""
        unusable = (
            ["The model cannot be run on the held-out data."] if self.residuals.held_out_loglik == -math.inf else []
        )
        limits = self.criteria.limits_for(self.residuals.fitted.model)
        if limits:
            return (*unusable, *_too_inaccurate(self.residuals.errors, limits))
        failures = (*unusable, *self._failures())
        named = [found for found in self.clear_troubles if found.key not in self.dismissed]
        if not named and not failures:
            named = list(self.clear_troubles)  # a falsified model must have its reason
        symptoms = [f"{found.symptom} ({p_equals(found.p * len(self.suspicions))})." for found in named[:1]]
        return (*failures, *symptoms)

    @property
    def clear_troubles(self) -> tuple[Suspicion, ...]:
        """The troubles of the experiment whose tests fail, strongest first."""
        if "experiment" not in self.criteria.tests:
            return ()
        return tuple(found for found in self.suspicions if found.p < self.level / len(self.suspicions))

    def _failures(self) -> Iterator[str]:
        tests = self.criteria.tests
        if "diffusion" in tests and (states := [s for s in self.diffusion.deficient_states if s not in self.disturbed]):
            yield f"The diffusion of {in_words(states)} is significant: the equations miss something there."
        if "screening" in tests:
            for row in (row for row in self.screening.table.itertuples() if row.significant):
                yield f"The fit would improve if {row.target} depended on {row.variable} ({p_equals(row.p_adjusted)})."
        yield from _failed_tests(self.residuals.tests, tests, self.level)

    @property
    def falsified(self) -> bool:
        """Whether any criterion failed."""
        return bool(self.reasons)

    @cached_property
    def with_diffusion_as_real(self) -> "Verdict":
        """The same, where significant diffusion is taken for process noise, and not for a fault."""
        return replace(self, disturbed=self.diffusion.deficient_states)

    @property
    def misspecified(self) -> bool:
        """Whether there is more to it than plain process noise, so that likelihood ratios are not calibrated."""
        failed = _failed_tests(self.residuals.tests, _OF_THE_MEAN, self.level)
        return bool(self.screening.table["significant"].any() or list(failed))

    @property
    def troubles(self) -> pd.DataFrame:
        """The tests for troubles of the experiment, strongest first; `p` is not corrected for their number."""
        rows = [
            (suspicion.repair.kind, suspicion.repair.target, suspicion.strength, suspicion.p)
            for suspicion in self.suspicions
        ]
        return pd.DataFrame(rows, columns=["kind", "target", "strength", "p"])

    @property
    def warnings(self) -> tuple[str, ...]:
        """What could not be tested, or not exactly."""
        found = [*self.residuals.warnings, *self.diffusion.warnings, *self.screening.warnings]
        problem = self.residuals.fitted.problem
        if not problem.is_plain:
            found.append(f"The tests are exact for normal noise; with {problem.departures} they are approximate.")
        return tuple(found)

    def to_dict(self) -> dict[str, Any]:
        """The verdict and its evidence as strict JSON values."""
        parts = {name: getattr(self, name).to_dict() for name in ("residuals", "diffusion", "screening")}
        verdict = "falsified" if self.falsified else "unfalsified"
        return strict({"verdict": verdict, "reasons": self.reasons, **parts, "troubles": self.troubles})

    def summary(self) -> str:
        """The verdict, with a line for each reason."""
        lead = f"{'Falsified' if self.falsified else 'Not falsified'} by {self.criteria}"
        return "\n".join([lead + (":" if self.reasons else "."), *(f"- {reason}" for reason in self.reasons)])


def falsify(fit: Fit | Fitted, holdout: Data | None = None, criteria: Criteria | None = None) -> Verdict:
    """Judge whether a fit holds. This is step 3 of the cycle.

    It tests the residuals, the diffusion, each term against each variable, and the usual troubles of an experiment.

    Parameters
    ----------
    fit
        A fit, as `fit` returns it.
    holdout
        Runs that took no part in the fit. They get their own initial state, and nothing else.
    criteria
        What falsifies a model; by default any test, at 1% in all.

    Returns
    -------
    Verdict
        Whether the model is `falsified`, the `reasons` as sentences, and the `troubles`.

    Examples
    --------
    A reaction of second order is simulated, and is taken for one of first order.

    >>> import numpy as np
    >>> import pandas as pd
    >>> import greybox_suite as gb
    >>> truth = gb.Model(drift={"x": "-0.1*x^2"}, observe={"y": "x"}, initial={"x": 10}, diffusion=0, noise=0.01)
    >>> data = gb.simulate(truth, pd.DataFrame({"t": np.arange(80) / 10}), noise=True)
    >>> model = gb.Model(drift={"x": "-k*x"}, observe={"y": "x"}, parameters={"k": 0.3})
    >>> gb.falsify(gb.fit(model, data)).falsified
    True
    """
    return verdict_on(core_of(fit), holdout, criteria or Criteria(), TESTED)


def verdict_on(fit: Fitted, holdout: Data | None, criteria: Criteria, kinds: Collection[str]) -> Verdict:
    """Only troubles of these `kinds` are tested for."""
    criteria.limits_for(fit.model)
    level = criteria.level(fit.model, holdout is not None)

    screening = alongside(screen, fit, level)
    residuals = analyse_residuals(fit, holdout)
    suspicions = screen_troubles(Scene(fit), [kind for kind in TESTED if kind in kinds])
    diffusion = pinpoint(fit, level)
    return Verdict(criteria, level, residuals, diffusion, screening(), tuple(suspicions))


def _too_inaccurate(errors: pd.DataFrame, limits: Mapping[str, float]) -> Iterator[str]:
    for row in errors.drop_duplicates("output", keep="last").itertuples():
        if not row.simulation_rmse <= limits.get(row.output, math.inf):
            yield (
                f"The simulation error of {row.output} on the {row.runs} runs is {row.simulation_rmse:.3g}, "
                f"above {limits[row.output]:g}."
            )


def _failed_tests(tests: pd.DataFrame, names: Collection[str], level: float) -> Iterator[str]:
    families: dict[str, list[Any]] = {}
    for row in tests.itertuples():
        if row.test in names:
            families.setdefault(row.test, []).append(row)
    for name, family in families.items():
        for row in (row for row in family if row.p < level / len(family)):
            yield (
                f"The {row.runs} residuals of {row.output} {_FAULTS[name]} {row.input}".rstrip()
                + f" ({p_equals(row.p)})."
            )
