"""The account of a cycle: each round's evidence and decision, and the result."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd

from .._display import FORMAT, Summarised, figures, in_words, strict, text_table, warning_lines
from ..comparison.result import Comparison
from ..diagnosis.tracking import Tracking
from ..discovery.additive import AdditiveModel
from ..discovery.candidates import Candidate
from ..errors import GreyboxError
from ..estimation.cautions import wrong_signs
from ..estimation.result import Fit
from ..inversion.validation import Validation
from ..model.edits import is_ode
from ..model.model import Model
from .criteria import Verdict
from .rivals import Rival

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True)
class Change:
    """`target` is now `expression`, a function of `variables`. `support` is their range in the data."""

    target: str
    expression: str
    variables: tuple[str, ...]
    law: str
    support: Mapping[str, tuple[float, float]]

    def __str__(self) -> str:
        ranges = in_words(f"{name} from {low:.3g} to {high:.3g}" for name, (low, high) in self.support.items())
        if not self.support:
            return f"{self.target}: {self.law}, {self.expression}"
        return f"{self.target} = {self.expression}  ({self.law}; supported for {ranges})"


@dataclass(frozen=True, repr=False, eq=False)
class Iteration(Summarised):
    """One round: a model's verdict, the search for something better, and what was `chosen`, if anything."""

    verdict: Verdict
    trackings: tuple[Tracking, ...] = ()
    additive: AdditiveModel | None = None
    curve: Candidate | None = None  # the free curve that the laws were held against
    chosen: Candidate | None = None
    comparison: Comparison | None = None
    rivals: tuple[Rival, ...] = ()
    notes: tuple[str, ...] = ()
    judged: tuple[tuple[Candidate, str], ...] = ()

    @property
    def fit(self) -> Fit:
        """The fit that this round began with."""
        return self.verdict.residuals.fit

    @property
    def deficient_states(self) -> tuple[str, ...]:
        """The states with significant diffusion."""
        return self.verdict.diffusion.deficient_states

    @property
    def candidates(self) -> pd.DataFrame:
        """Everything that was refitted, best first, with why it was not accepted where it was considered."""
        rows = [
            (c.target, c.name, c.expression, ", ".join(c.variables), c.fit.loglik, c.fit.bic, outcome)
            for c, outcome in self.judged
        ]
        return pd.DataFrame(rows, columns=["target", "law", "expression", "variables", "loglik", "bic", "outcome"])

    def findings(self) -> list[str]:
        """What the search found, in sentences."""
        lines = [tracking.summary() for tracking in self.trackings]
        if self.additive and self.additive.depends_on:
            lines.append(
                f"In the additive model, the tracked {self.additive.target} follows "
                f"{in_words(self.additive.depends_on)}."
            )
        if self.chosen:
            lines.append(f"Accepted: {self.chosen.summary()}.")
            if self.curve and self.chosen.term and self.chosen.term.law:
                lines.append(f"A free curve in its place reaches a log-likelihood of {self.curve.fit.loglik:.2f}.")
            lines += self.comparison.findings()[:1] if self.comparison else []
            lines += [
                f"The data cannot tell this from {r.target} = {r.expression} ({r.name}): {r.experiment}."
                for r in self.rivals
            ]
        elif self.judged:
            best, outcome = self.judged[0]
            lines.append(f"Nothing was accepted. The best candidate was {best.summary()}, but {outcome}.")
        return [*lines, *self.notes]

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """The best law and its rivals, over the free curve and the tracked values."""
        return figures("search").laws(self, ax)

    def plot_dependence(self, variable: str | None = None, ax: "Axes | None" = None) -> "Axes":
        """The additive model's partial dependence on one variable, with the chosen law over it."""
        if self.additive is None:
            raise GreyboxError("No suspect was confirmed in this round, so there is no additive model.")
        return figures("search").dependence(self.additive, variable, ax, self)

    def to_dict(self) -> dict[str, Any]:
        """The round as strict JSON values."""
        chosen, curve = self.chosen, self.curve
        comparison = self.comparison and {
            k: v for k, v in self.comparison.to_dict().items() if k not in ("simplified", "extended")
        }
        return strict(
            {
                "fit": self.fit.to_dict(),
                "deficient_states": self.deficient_states,
                **self.verdict.to_dict(),
                "tracking": [tracking.to_dict() for tracking in self.trackings],
                "additive_model": self.additive and self.additive.to_dict(),
                "curve": curve
                and {
                    "target": curve.target,
                    "variables": curve.variables,
                    "loglik": curve.fit.loglik,
                    "values": curve.band.to_dict("list"),
                },
                "candidates": self.candidates,
                "chosen": chosen and {"target": chosen.target, "law": chosen.name, "expression": chosen.expression},
                "comparison": comparison,
                "rivals": [asdict(rival) for rival in self.rivals],
                "notes": self.notes,
            }
        )

    def summary(self) -> str:
        """The verdict and the findings."""
        held = self.verdict.residuals.errors.query("runs == 'held-out'")
        errors = in_words(f"{row.simulation_rmse:.3g} in {row.output}" for row in held.itertuples())
        lines = [
            f"Log-likelihood {self.fit.loglik:.2f}. {self.verdict.summary()}",
            *[f"Held-out simulation error: {errors}."] * len(held[:1]),
        ]
        return "\n".join([*lines, *self.findings()])


@dataclass(frozen=True, repr=False, eq=False)
class CycleResult(Summarised):
    """What a cycle ended with. `stopped` says why: `unfalsified`, `nothing helps`, `round limit` or `by the user`."""

    fit: Fit
    iterations: tuple[Iteration, ...]
    changes: tuple[Change, ...]
    stopped: str
    validation: Validation | None
    notes: tuple[str, ...]

    @property
    def verdict(self) -> str:
        """`unfalsified` or `falsified`, of the final model."""
        return "falsified" if self.iterations[-1].verdict.falsified else "unfalsified"

    @property
    def model(self) -> Model:
        """The final model, with its estimates as starting values."""
        return self.fit.model

    @property
    def warnings(self) -> tuple[str, ...]:
        """Those about the data, then those of the final fit and of its tests."""
        return tuple(dict.fromkeys([*self._suspicions, *self.fit.warnings, *self.iterations[-1].verdict.warnings]))

    @property
    def _suspicions(self) -> list[str]:
        """The warnings that the data, fitted or held out, may have been misread."""
        unseen = self.iterations[0].verdict.residuals.held_out
        runs = (*self.iterations[0].fit.core.runs, *(unseen.fitted.runs if unseen else ()))
        return list(dict.fromkeys(text for run in runs for text in run.suspicions))

    @property
    def doubts(self) -> list[str]:
        """What should stop anyone from taking the result at its word."""
        first, final = self.iterations[0].fit.core, self.fit.core
        doubts = [wrong_signs(first.information)] * self.iterations[0].verdict.falsified
        if self._suspicions:
            doubts.append("The data may have been misread, which alone could explain this: settle its warnings first.")
        if not final.converged:
            doubts.append("The final fit did not converge.")
        if (loose := final.information.undetermined & final.problem.physical).any():
            names = [name for name, on in zip(final.estimates, loose, strict=True) if on]
            doubts.append(
                f"The data does not determine {in_words(names if len(names) < 5 else [*names[:3], 'others'])}."
            )
        return list(filter(None, doubts))

    @property
    def conclusion(self) -> str:
        """The answer in a few sentences."""
        return " ".join([self._answer(), *self.doubts])

    def _answer(self) -> str:
        criteria, changed = self.iterations[-1].verdict.criteria, in_words(change.target for change in self.changes)
        last = self.iterations[-1].verdict
        if self.verdict == "unfalsified" and not criteria.tolerance and last.residuals.tests.empty:
            return (
                "The model is unfalsified, but that means little: this data does not allow its residuals to be tested."
            )
        if self.verdict == "unfalsified":
            lead = f"With {changed} changed, the model is" if self.changes else "The model holds as it is: it is"
            return f"{lead} unfalsified by {criteria}."
        lead = (
            f"Changing {changed} improved the model, but it is still falsified"
            if self.changes
            else "The model is falsified, and was left as it is"
        )
        if self.changes and self.model.states and is_ode(last.residuals.fit.model):
            lead += ". Take it as an approximation that was chosen to simulate well, not as the true mechanism"
        why = {
            "nothing helps": "Nothing that was tried helps: what remains is explained by nothing that was "
            "measured. It may be real process noise, an input that was not recorded, a missing state, or a slip "
            "in an equation or a unit.",
            "round limit": "The limit on rounds was reached; more may help.",
        }
        if last.screening.table["significant"].any():
            why["nothing helps"] = (
                "The residuals still follow what was measured, but no further change that was tried earns its place."
            )
        return f"{lead}. {why.get(self.stopped, 'The cycle has not been run to its end.')}"

    def to_dict(self) -> dict[str, Any]:
        """The result as strict JSON values."""
        return strict(
            {
                "format": FORMAT,
                "kind": "cycle",
                **{name: getattr(self, name) for name in ("verdict", "stopped", "conclusion", "notes", "warnings")},
                "changes": [vars(change) for change in self.changes],
                "fit": self.fit.to_dict(),
                "iterations": [iteration.to_dict() for iteration in self.iterations],
                "validation": self.validation and self.validation.to_dict(),
            }
        )

    def summary(self) -> str:
        """Any doubt about the data, the conclusion and the changes, each round, and the final estimates."""
        first = self._suspicions
        lines = [
            *warning_lines(first),
            *[""] * bool(first),
            self.conclusion,
            *(f"  {change}" for change in self.changes),
        ]
        for number, iteration in enumerate(self.iterations, 1):
            lines += ["", f"Round {number}", *(f"  {line}" for line in iteration.summary().splitlines())]
        if self.validation:
            lines += [
                "",
                "Operating conditions",
                *(f"  {line}" for line in (*self.validation.findings(), *warning_lines(self.validation.warnings))),
            ]
        lines += ["", f"Final model: log-likelihood {self.fit.loglik:.2f}", text_table(self.fit.parameters), ""]
        lines += [f"Note: {note}" for note in (*self.notes, *self.fit.notes)]
        return "\n".join([*lines, *warning_lines(text for text in self.warnings if text not in first)]).rstrip()
