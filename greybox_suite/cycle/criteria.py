"""Step 3 of the cycle: is the model falsified, by criteria that the user can set?"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from .._display import Summarised, in_words, p_equals, strict
from ..data.runs import Data
from ..diagnosis.diffusion import Pinpointing, check_alpha, pinpoint
from ..diagnosis.residuals import ResidualAnalysis, analyse_residuals
from ..errors import GreyboxError
from ..estimation.fitted import Fitted
from ..estimation.result import Fit, core_of
from ..inversion.screening import Screening, screen
from ..model.edits import require
from ..model.model import Model
from ..uncertainty.covariance import require_choice

TESTS = ("diffusion", "screening", "whiteness", "inputs", "size", "normality")
_FAULTS = {
    "whiteness": "are autocorrelated",
    "inputs": "follow the input",
    "size": "are too large",
    "normality": "are not normal",
}


@dataclass(frozen=True)
class Criteria:
    """A model is falsified if one of the `tests` fails at the level `alpha`, corrected within that test.

    The tests are diffusion, screening, whiteness, inputs, size (of held-out residuals) and normality.
    `tolerance` replaces them by "accurate enough for my purpose": the largest acceptable RMS error of pure
    simulation, for every output or by output, on the held-out runs if there are any.
    """

    alpha: float = 0.01
    tests: tuple[str, ...] = TESTS[:-1]
    tolerance: float | Mapping[str, float] | None = None

    def __post_init__(self) -> None:
        check_alpha(self.alpha)
        for test in self.tests:
            require_choice("A test", test, TESTS)
        limits = self.tolerance.values() if isinstance(self.tolerance, Mapping) else [self.tolerance]
        if not all(limit is None or limit > 0 for limit in limits) or not (self.tests or self.tolerance):
            raise GreyboxError("Criteria need a test or a tolerance, and a tolerance must be above zero.")

    def limits_for(self, model: Model) -> dict[str, float]:
        """The tolerance of each output that has one."""
        if not isinstance(self.tolerance, Mapping):
            return dict.fromkeys(model.outputs, self.tolerance) if self.tolerance else {}
        for output in self.tolerance:
            require(model, output, model.outputs, "an output, so it cannot have a tolerance")
        return dict(self.tolerance)

    def __str__(self) -> str:
        if isinstance(self.tolerance, Mapping) and self.tolerance:
            return "a simulation error of at most " + in_words(f"{v:g} in {k}" for k, v in self.tolerance.items())
        if self.tolerance:
            return f"a simulation error of at most {self.tolerance:g}"
        return f"the tests of {in_words(self.tests)} at the {100 * self.alpha:g}% level"


@dataclass(frozen=True, repr=False, eq=False)
class Verdict(Summarised):
    """Whether a fit is falsified, for which `reasons`, and the evidence."""

    criteria: Criteria
    reasons: tuple[str, ...]
    residuals: ResidualAnalysis
    diffusion: Pinpointing
    screening: Screening

    @property
    def falsified(self) -> bool:
        """Whether any criterion failed."""
        return bool(self.reasons)

    @property
    def misspecified(self) -> bool:
        """Whether there is more to it than plain process noise, so that likelihood ratios are not calibrated."""
        return bool(
            self.screening.table["significant"].any()
            or list(_failed_tests(self.residuals.tests, Criteria(self.criteria.alpha)))
        )

    @property
    def warnings(self) -> tuple[str, ...]:
        """What could not be tested."""
        return (*self.residuals.warnings, *self.diffusion.warnings, *self.screening.warnings)

    def to_dict(self) -> dict[str, Any]:
        """The verdict and its evidence as strict JSON values."""
        parts = {name: getattr(self, name).to_dict() for name in ("residuals", "diffusion", "screening")}
        return strict({"verdict": "falsified" if self.falsified else "unfalsified", "reasons": self.reasons, **parts})

    def summary(self) -> str:
        """The verdict, with a line for each reason."""
        lead = f"{'Falsified' if self.falsified else 'Not falsified'} by {self.criteria}"
        return "\n".join([lead + (":" if self.reasons else "."), *(f"- {reason}" for reason in self.reasons)])


def falsify(fit: Fit | Fitted, holdout: Data | None = None, criteria: Criteria | None = None) -> Verdict:
    """Judge a fit by its residuals, its diffusion and the screening of its terms."""
    fit = core_of(fit)
    criteria = criteria or Criteria()
    limits = criteria.limits_for(fit.model)
    residuals = analyse_residuals(fit, holdout)
    diffusion, screening = pinpoint(fit, criteria.alpha), screen(fit, criteria.alpha)
    reasons = ["The model cannot be run on the held-out data."] * (residuals.held_out_loglik == -math.inf)
    if limits:
        reasons += _too_inaccurate(residuals.errors, limits)
    else:
        if "diffusion" in criteria.tests and diffusion.deficient_states:
            reasons.append(
                f"The diffusion of {in_words(diffusion.deficient_states)} is significant: the equations miss "
                "something there."
            )
        if "screening" in criteria.tests:
            for row in screening.table[:1].query("significant").itertuples():
                reasons.append(
                    f"The fit would improve if {row.target} depended on {row.variable} ({p_equals(row.p_adjusted)})."
                )
        reasons += _failed_tests(residuals.tests, criteria)
    return Verdict(criteria, tuple(reasons), residuals, diffusion, screening)


def _too_inaccurate(errors: pd.DataFrame, limits: Mapping[str, float]) -> Iterator[str]:
    for row in errors.drop_duplicates("output", keep="last").itertuples():
        if not row.simulation_rmse <= limits.get(row.output, math.inf):
            yield (
                f"The simulation error of {row.output} on the {row.runs} runs is {row.simulation_rmse:.3g}, "
                f"above {limits[row.output]:g}."
            )


def _failed_tests(tests: pd.DataFrame, criteria: Criteria) -> Iterator[str]:
    for name, family in tests[tests["test"].isin(criteria.tests)].groupby("test", sort=False):
        for row in family[family["p"] < criteria.alpha / len(family)].itertuples():
            yield (
                f"The {row.runs} residuals of {row.output} {_FAULTS[name]} {row.input}".rstrip()
                + f" ({p_equals(row.p)})."
            )
