"""The Fit: estimates with their errors, and the states and predictions that follow from them."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
from scipy import special

from .._display import FORMAT, Progress, Summarised, figures, strict, text_table, warning_lines
from ..data.runs import Data, Run, load_runs, notes_of, require_same_time_unit
from ..engine import states
from ..engine.grid import Grid
from ..engine.problem import Problem
from ..engine.states import Path
from ..errors import GreyboxError
from ..model.model import Model
from . import cautions
from .bands import curve_band, prediction_intervals
from .covariance import Covariance, tails
from .covariances import conventional, covariance_method
from .information import Information
from .profile import profile_intervals
from .search import Solution
from .starts import Starts
from .tables import by_row, named
from .verification import Verification, verify

if TYPE_CHECKING:
    from matplotlib.axes import Axes

OUTLIER = 3.5  # standard deviations


@dataclass(frozen=True, repr=False, eq=False)
class Fit(Summarised):
    """A model fitted to data, as `fit` returns it."""

    _solution: Solution
    _chosen_covariance: Covariance | None = None
    _profile: pd.DataFrame | None = None
    _verification: Verification | None = None

    @property
    def _problem(self) -> Problem:
        return self._solution.optimum.objective.problem

    @property
    def _x(self) -> np.ndarray:
        return self._solution.optimum.x

    @property
    def _runs(self) -> tuple[Run, ...]:
        return self._problem.runs

    @cached_property
    def _information(self) -> Information:
        return Information(self._solution)

    def _each_run(self) -> Iterator[tuple[np.ndarray, Grid]]:
        return zip(self._x[self._problem.index], self._solution.optimum.objective.grids, strict=True)

    @cached_property
    def model(self) -> Model:
        """The model, with the estimates as its starting values."""
        return self._problem.model.with_starts(self.estimates)

    @property
    def estimates(self) -> Mapping[str, float]:
        """Each parameter's value, by name."""
        return MappingProxyType(self._problem.values(self._x))

    @property
    def loglik(self) -> float:
        """The log-likelihood, with its 2π term and without the priors."""
        return self._solution.loglik

    @property
    def n_obs(self) -> int:
        """The number of measured values that are present."""
        return self._problem.n_obs

    @property
    def n_parameters(self) -> int:
        """The number of estimated parameters, noise levels and those on a bound included."""
        return int(np.sum(self._solution.bounds.lower < self._solution.bounds.upper))

    @property
    def aic(self) -> float:
        """Akaike's information criterion; lower is better."""
        return 2 * self.n_parameters - 2 * self.loglik

    @property
    def bic(self) -> float:
        """The Bayesian information criterion; lower is better."""
        return math.log(self.n_obs) * self.n_parameters - 2 * self.loglik

    @property
    def converged(self) -> bool:
        """Whether the optimiser ended where no step promises a gain."""
        return self._solution.optimum.converged

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        """Non-convergence, bounds, undetermined parameters, approximations and dropped data."""
        found = (
            *cautions.about_search(self._solution),
            *cautions.about_parameters(self._information),
            *self._covariance.warnings,
            *cautions.about_data(self._solution),
            *([] if self._verification is None or self._verification.agrees else [self._verification.summary()]),
        )
        return tuple(dict.fromkeys(found))

    @property
    def notes(self) -> tuple[str, ...]:
        """What t means, how the files were read where that was not plain, and whether the slow path was taken."""
        return (*notes_of(self._runs), *self._problem.filter.kernel.notes)

    @cached_property
    def _covariance(self) -> Covariance:
        return self._chosen_covariance or conventional(self._information)

    def with_covariance(self, kind: str, **options: Any) -> "Fit":
        """The same fit with its errors and intervals from another covariance.

        - `"conventional"`: `noise` is `"own"`, `"replicates"`, `"bootstrap"`, or the Fit of an extended model.
        - `"sandwich"`: `form` is `"hc0"`, `"hc1"`, `"hc3"`, `"hac"` (with `lags`) or `"run"`.
        - `"bootstrap"`: `resample` is `"pairs"`, `"runs"` or `"innovations"`; also `replicates` and `seed`.
        """
        if isinstance(options.get("noise"), Fit):
            options["noise"] = options["noise"]._information
        return Fit(self._solution, covariance_method(kind, options)(self._information, **options))

    @property
    def covariance(self) -> pd.DataFrame:
        """The covariance of the estimates; NaN for one on a bound or not determined."""
        names = self._problem.names
        return pd.DataFrame(self._covariance.matrix * np.outer(self._slopes, self._slopes), names, names)

    @property
    def _slopes(self) -> np.ndarray:
        """Of each parameter in what was optimised; NaN where it has no standard error."""
        known = self._information.free & ~self._information.undetermined
        slopes, variances = np.where(known, 1.0, np.nan), known & self._problem.squared
        slopes[variances] = 0.5 / np.sqrt(self._x[variances])
        return slopes

    def intervals(self, level: float = 0.95) -> pd.DataFrame:
        """Confidence limits: from Student's t, or the percentiles of a bootstrap; cut at the bounds."""
        table = self.parameters[["estimate", "se"]]
        if self._covariance.draws is None:
            lower, upper = self._covariance.limits(table["estimate"], table["se"], level)
        else:
            limits = np.quantile(self._problem.natural(self._covariance.draws), tails(level), axis=0)
            lower, upper = np.where(table["se"].isna() & ~self._information.at_bound, np.nan, limits)
        least, most = (self._problem.natural(bound) for bound in (self._problem.lower, self._problem.upper))
        return table.assign(lower=np.maximum(lower, least), upper=np.minimum(upper, most))

    def prediction_intervals(self, data: Data | None = None, level: float = 0.95) -> pd.DataFrame:
        """Pure simulation at the fitted settings or those of `data`, with the error of the estimates.

        `se_`, `lower_` and `upper_` describe the mean; `new_lower_` and `new_upper_` a new measurement.
        A new run starts from its first row's measurements where it has them, and otherwise from the mean of the
        fitted runs; the table's `attrs["warnings"]` then says so, as it does where a law is taken beyond its range.
        """
        if data is not None:
            data = load_runs(self._problem.equations, data, measured=False)
            require_same_time_unit([*self._runs, *data])
        return prediction_intervals(self._information, self._covariance, data, level)

    def profile(self, names: Sequence[str] | None = None, level: float = 0.95) -> pd.DataFrame:
        """Profile-likelihood limits, which need not be symmetric. `note` says where the data sets none."""
        return profile_intervals(self._information, names, level)

    def curve(self, name: str, level: float = 0.95) -> pd.DataFrame:
        """A function of `[curves]` between its end knots, with a pointwise band."""
        return curve_band(self._information, self._covariance, name, level)

    @property
    def correlation(self) -> pd.DataFrame:
        """The correlations of the estimates."""
        se = np.sqrt(np.diag(covariance := self.covariance))
        return covariance / np.outer(se, se)

    @property
    def parameters(self) -> pd.DataFrame:
        """`estimate`, `se`, `t`, two-sided `p` against zero, and `at_bound`, indexed by name."""
        estimate = np.array(list(self.estimates.values()))
        se = np.sqrt(self._covariance.spread.diagonal() * self._slopes**2)
        t = estimate / np.where(se > 0, se, np.nan)
        columns = {"estimate": estimate, "se": se, "t": t, "p": 2 * special.stdtr(self._covariance.df, -np.abs(t))}
        index = pd.Index(self._problem.names, name="parameter")
        return pd.DataFrame(columns | {"at_bound": self._information.at_bound}, index)

    def states(self, kind: Literal["predicted", "filtered", "smoothed"] = "smoothed") -> pd.DataFrame:
        """The states and their `sd_`, from the rows before each time, up to it, or all rows."""
        problem, columns = self._problem, []
        if kind not in ("predicted", "filtered", "smoothed"):
            raise GreyboxError(f'kind is "predicted", "filtered" or "smoothed", not {kind!r}.')
        for theta, grid in self._each_run():
            if kind == "predicted":
                path = states.predicted(problem.filter, theta, grid)
                mean, sd = path.states, path.state_sd
            else:
                mean, sd = (states.filtered if kind == "filtered" else states.smoothed)(problem.filter, theta, grid)
            columns.append(named(problem.equations.states, mean) | named(problem.equations.states, sd, "sd_"))
        return by_row(problem.equations, self._runs, columns)

    def predict(self, steps: int | None = 1, level: float = 0.95) -> pd.DataFrame:
        """Each output from the data up to `steps` rows earlier; with `None`, from the initial state alone.

        `sd_`, `lower_` and `upper_` describe a new measurement, taking the parameters as known.
        """
        if not isinstance(steps, int | float | np.number | None):
            raise GreyboxError("predict works on the fitted data. For other data, use prediction_intervals(data).")
        if not (steps is None or (isinstance(steps, int | np.integer) and steps >= 1)) or not 0 < level < 1:
            raise GreyboxError(
                f"steps is a whole number from 1, or None, and level is between 0 and 1: {steps}, {level}."
            )
        problem, width, columns = self._problem, special.ndtri((1 + level) / 2), []
        for path in self._paths(steps):
            mean, sd = path.outputs, path.output_sd
            parts = {"": mean, "sd_": sd, "lower_": mean - width * sd, "upper_": mean + width * sd}
            columns.append(
                {n: v for p, part in parts.items() for n, v in named(problem.equations.outputs, part, p).items()}
            )
        return by_row(problem.equations, self._runs, columns)

    def _path(self, run: int, steps: int | None) -> Path:
        engine, theta = self._problem.filter, self._x[self._problem.index[run]]
        if steps is None:
            return states.simulated(engine, theta, self._runs[run], 1e-6)
        return states.predicted(engine, theta, self._solution.optimum.objective.grids[run], steps)

    def _paths(self, steps: int | None) -> list[Path]:
        return [self._path(run, steps) for run in range(len(self._runs))]

    @cached_property
    def _mean_outputs(self) -> list[np.ndarray]:
        """Pure simulation of each run without noise, which needs no covariance and so fails less easily."""
        problem = self._problem
        quiet = np.where(problem.squared & ~problem.physical, 0, self._x)
        return [
            states.simulated(problem.filter, quiet[i], run, 1e-6).outputs
            for run, i in zip(self._runs, problem.index, strict=True)
        ]

    def _spread_levels(self) -> dict[str, float]:
        """The noise and diffusion that the roughness of the data suggests, for restarts."""
        starts = Starts(self._problem, np.random.default_rng(0), self._x)
        levels = self._problem.values(starts.spread(self._x, 0.3, 1))
        return {name: levels[name] for name in np.array(self._problem.names)[starts.noises | starts.diffusions]}

    @cached_property
    def _standardised(self) -> list[np.ndarray]:
        """For each run, the innovations over their standard deviations, by row and output."""
        found = self._solution.optimum.objective.innovations(self._x)
        return [run.by_row(own.value / np.sqrt(own.variance)) for run, own in zip(self._runs, found, strict=True)]

    def residuals(self) -> pd.DataFrame:
        """The standardised one-step residuals: independent standard normal if the model holds."""
        equations = self._problem.equations
        return by_row(equations, self._runs, [named(equations.outputs, values) for values in self._standardised])

    def outliers(self) -> pd.DataFrame:
        """The measurements more than 3.5 standard deviations from their prediction, with their rows in the file."""
        outputs = self._problem.equations.outputs
        rows = [
            (
                run.label,
                int(run.output_rows[row, j]),
                run.time[row] if self.model.states else np.nan,
                outputs[j],
                run.outputs[row, j],
                values[row, j],
            )
            for run, values in zip(self._runs, self._standardised, strict=True)
            for row, j in np.argwhere(np.abs(values) > OUTLIER)
        ]
        return pd.DataFrame(rows, columns=["run", "row", "time", "output", "value", "residual"])

    def verify(self) -> Verification:
        """Compute the likelihood again with the reference filter, which shares no numerics with the fit."""
        return verify(self._solution)

    def _with_checks(self, profile: bool, verify: bool, progress: Progress) -> "Fit":
        """The same fit, with the slow checks that the command line asked for as part of its result."""
        if profile:
            progress("profiling each parameter")
            self = replace(self, _profile=self.profile())
        if verify:
            progress("running the reference filter")
            self = replace(self, _verification=self.verify())
        return self

    def plot(self, output: str | None = None, run: str | None = None, ax: "Axes | None" = None) -> "Axes":
        """One output of one run, with its one-step prediction and its pure simulation."""
        return figures("fit").prediction(self, output, run, ax)

    def plot_residuals(self, output: str | None = None, ax: "Axes | None" = None) -> "Axes":
        """One output's standardised residuals."""
        return figures("fit").residuals(self, output, ax)

    def plot_autocorrelation(self, output: str | None = None, ax: "Axes | None" = None) -> "Axes":
        """The autocorrelation of one output's residuals."""
        return figures("fit").autocorrelation(self, output, ax)

    def plot_curve(self, name: str, ax: "Axes | None" = None) -> "Axes":
        """A function of `[curves]` over the range that the fitted data covers, with its band."""
        return figures("fit").curve(self, name, ax)

    def to_dict(self) -> dict[str, Any]:
        """The result as strict JSON values."""
        scalars = ("loglik", "n_obs", "n_parameters", "aic", "bic", "converged", "warnings", "notes")
        return strict(
            {
                "format": FORMAT,
                "kind": "fit",
                **{name: getattr(self, name) for name in scalars},
                "parameters": self.parameters.to_dict("index"),
                "covariance": self._covariance.method,
                "correlation": self.correlation.to_numpy(),
                "profile": self._profile,
                "reference_loglik": None if self._verification is None else self._verification.reference,
                "robust": self._problem.robust,
                "outliers": self.outliers(),
                "starts": self._solution.reached,
                "runs": [run.label for run in self._runs],
                "model": self.model.to_toml(),
            }
        )

    def summary(self) -> str:
        """The estimates, the fit's measures and its warnings."""
        problem = self._problem
        method = "maximum a posteriori" if problem.prior_precision.any() else "maximum likelihood"
        lines = [
            f"{problem.model.name}: {'outlier-resistant ' * problem.robust}{method}, "
            f"{self.n_obs} values in {len(self._runs)} run(s)",
            f"log-likelihood {self.loglik:.2f}   AIC {self.aic:.2f}   BIC {self.bic:.2f}   "
            + ("converged" if self.converged else "NOT CONVERGED"),
            "",
            text_table(self.parameters),
            f"Standard errors: {self._covariance.method}.",
        ]
        if self._profile is not None:
            lines += ["", "95% profile-likelihood intervals:", text_table(self._profile)]
        if self._verification:
            lines += ["", self._verification.summary()]
        if problem.robust:
            lines += ["", "Outliers, which were given less weight:", text_table(self.outliers())]
        remarks = [*warning_lines(self.warnings), *(f"Note: {note}" for note in self.notes)]
        return "\n".join(lines + [""] * bool(remarks) + remarks)


def require_fit(given: object) -> None:
    if not isinstance(given, Fit):
        raise GreyboxError(
            f"This needs a Fit, not a {type(given).__name__}. It comes from fit(model, data), from a cycle's "
            "result.fit, or from load(folder).restore(data)."
        )
