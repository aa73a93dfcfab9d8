"""A fitted model, as the packages hand it to each other. Users get it behind a `Fit`."""

import hashlib
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from greybox_suite._cached import cached_property
from greybox_suite.compute.engine import states
from greybox_suite.compute.engine.problem import Problem
from greybox_suite.compute.engine.states import Path
from greybox_suite.compute.engine.steps.grid import Grid
from greybox_suite.compute.objective.likelihood import Likelihood
from greybox_suite.compute.objective.marginal import Posterior
from greybox_suite.describe.model.model import Model
from greybox_suite.errors import GreyboxError
from greybox_suite.estimate.derived.intervals import derived_table
from greybox_suite.estimate.optimiser.one_start import Solution
from greybox_suite.estimate.optimiser.starts import Starts
from greybox_suite.estimate.prediction.fitted_model import with_last_date
from greybox_suite.estimate.prediction.widening import Widening
from greybox_suite.estimate.uncertainty.covariance import Covariance
from greybox_suite.estimate.uncertainty.information import Information
from greybox_suite.estimate.uncertainty.methods import conventional, covariance_method
from greybox_suite.estimate.uncertainty.ridges import Ridge, ridges
from greybox_suite.estimate.uncertainty.run_errors import RunErrors
from greybox_suite.read.data.runs import Run

from . import cautions
from .run_values import spread_table
from .verification import Verification

ALIKE = 4.0  # in BIC: odds of about seven to one, within which the data does not choose


@dataclass(frozen=True, repr=False, eq=False)
class Fitted:
    """`profile` and `verification` are there if they were asked for as part of the result."""

    solution: Solution
    chosen_covariance: Covariance | None = None
    profile: pd.DataFrame | None = None
    verification: Verification | None = None
    widening: Widening | None = None  # of its bands, where a cycle found them too narrow

    @property
    def likelihood(self) -> Likelihood:
        return self.solution.optimum.objective

    @property
    def problem(self) -> Problem:
        return self.likelihood.problem

    @property
    def x(self) -> np.ndarray:
        return self.solution.optimum.x

    @property
    def runs(self) -> tuple[Run, ...]:
        return self.problem.runs

    @cached_property
    def fingerprint(self) -> bytes:
        """The same for two fits only if they went alike to the last bit, in whichever process."""
        outcome = self.problem.equations.fingerprint, self.x.tolist(), self.loglik, self.solution.integration_error
        return hashlib.sha256(repr(outcome).encode()).digest()

    @cached_property
    def thetas(self) -> np.ndarray:
        """A row for each run: its parameters, as the filter takes them."""
        return self.likelihood.thetas(self.x)

    def each_run(self) -> Iterator[tuple[np.ndarray, Grid]]:
        return zip(self.thetas, self.likelihood.grids, strict=True)

    @cached_property
    def model(self) -> Model:
        """With the estimates as its starting values."""
        population = self.problem.population
        of_runs = {
            f"{name}[{run.label}]": float(theta[position])
            for name, position in zip(population.names, population.positions, strict=True)
            for run, theta in zip(self.runs, self.thetas, strict=True)
        }
        return with_last_date(self.problem.model.with_starts({**self.estimates, **of_runs}), self.runs)

    @cached_property
    def posterior(self) -> Posterior:
        if self.likelihood.marginal is None:
            raise GreyboxError('No parameter varies between runs. Give one varies = "lognormal" or "normal".')
        return self.likelihood.marginal.posterior(self.x[self.problem.index])

    @cached_property
    def spreads(self) -> pd.DataFrame:
        return spread_table(self.information, self.posterior)

    @property
    def estimates(self) -> Mapping[str, float]:
        return MappingProxyType(self.problem.values(self.x))

    @property
    def loglik(self) -> float:
        return self.solution.loglik

    @property
    def n_obs(self) -> int:
        return self.problem.n_obs

    @property
    def n_parameters(self) -> int:
        return int(np.sum(self.solution.bounds.lower < self.solution.bounds.upper))

    @property
    def bic(self) -> float:
        return math.log(self.n_obs) * self.n_parameters - 2 * self.loglik

    @property
    def converged(self) -> bool:
        return self.solution.converged

    @cached_property
    def information(self) -> Information:
        return Information(self.solution)

    @cached_property
    def covariance(self) -> Covariance:
        return self.chosen_covariance or conventional(self.information)

    @property
    def slopes(self) -> np.ndarray:
        """Of each parameter in what was optimised; NaN where it has no standard error."""
        known = self.information.free & ~self.information.undetermined
        slopes, variances = np.where(known, 1.0, np.nan), known & self.problem.squared
        slopes[variances] = 0.5 / np.sqrt(self.x[variances])
        return slopes

    @cached_property
    def ridges(self) -> list[Ridge]:
        return ridges(self.information)

    @property
    def parameters(self) -> pd.DataFrame:
        estimate = np.array(list(self.estimates.values()))
        se = np.sqrt(self.covariance.spread.diagonal() * self.slopes**2)
        t = estimate / np.where(se > 0, se, np.nan)
        for ridge in self.ridges:
            t[ridge.rise | ridge.fall] = np.nan
        columns = {
            "estimate": estimate,
            "se": se,
            "t": t,
            "p": 2 * special.stdtr(self.covariance.parameter_df, -np.abs(t) / self.covariance.widening),
        }
        index = pd.Index(self.problem.names, name="parameter")
        return pd.DataFrame(columns | {"at_bound": self.information.at_bound}, index)

    @cached_property
    def derived(self) -> pd.DataFrame:
        """The derived quantities, with 95% limits."""
        return derived_table(self.information, self.covariance, 0.95)

    def run_errors(self, run: int) -> RunErrors:
        """The parameters of the run at this position, with their errors."""
        effects = self.posterior if self.likelihood.marginal else None
        return RunErrors.of(self.information, self.covariance, run, effects)

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        found = (
            *cautions.about_search(self.solution),
            *cautions.about_parameters(self.information),
            *(cautions.about_ridge(ridge, self.problem.names) for ridge in self.ridges),
            *self.covariance.warnings,
            *cautions.about_data(self.solution),
            *([] if self.verification is None or self.verification.agrees else [self.verification.summary()]),
        )
        return tuple(dict.fromkeys(found))

    def path(self, run: int, steps: int | None) -> Path:
        """Predicted from the data up to so many rows earlier, or from none."""
        engine, theta = self.problem.filter, self.thetas[run]
        if steps is None:
            return states.simulated(engine, theta, self.runs[run], 1e-6)
        return states.predicted(engine, theta, self.likelihood.grids[run], steps)

    def paths(self, steps: int | None) -> list[Path]:
        return [self.path(run, steps) for run in range(len(self.runs))]

    @cached_property
    def mean_outputs(self) -> list[np.ndarray]:
        """Pure simulation of each run without noise, which needs no covariance and so fails less easily."""
        return self.mean_outputs_at(self.thetas)

    def mean_outputs_at(self, thetas: np.ndarray) -> list[np.ndarray]:
        return [path.outputs for path in self.mean_paths_at(thetas)]

    def mean_paths_at(self, thetas: np.ndarray) -> list[states.Path]:
        problem = self.problem
        quiet = np.where((problem.squared & ~problem.physical)[problem.index], 0, thetas)
        return [states.simulated(problem.filter, theta, run, 1e-6) for run, theta in zip(self.runs, quiet, strict=True)]

    def spread_levels(self) -> dict[str, float]:
        """The noise and diffusion that the roughness of the data suggests, for restarts."""
        starts = Starts(self.problem, np.random.default_rng(0), self.x)
        levels = self.problem.values(starts.spread(self.x, 0.3, 1))
        return {name: levels[name] for name in np.array(self.problem.names)[starts.noises | starts.diffusions]}

    @cached_property
    def standardised(self) -> list[np.ndarray]:
        """For each run, residuals that are standard normal if the model holds, by row and output."""
        return self.problem.by_run(self.likelihood.standardised(self.x))


def with_covariance(fitted: Fitted, kind: str, **options: Any) -> Fitted:
    covariance = covariance_method(kind, options)(fitted.information, **options)
    return Fitted(fitted.solution, covariance, widening=fitted.widening)


def correlations(fitted: Fitted, entries: np.ndarray) -> np.ndarray:
    """Of these entries of x; NaN for one without a standard error."""
    covariance = fitted.covariance.among(entries) * np.outer(fitted.slopes[entries], fitted.slopes[entries])
    se = np.sqrt(np.diag(covariance))
    return np.asarray(covariance / np.outer(*[np.where(se > 0, se, np.nan)] * 2))
