"""Variable projection: a start for a static model in which some parameters enter linearly.

With those solved for at every point, a poor guess of a scale cannot drive the other parameters to where
they have no effect, and the narrow valleys between the two kinds disappear.
"""

from dataclasses import dataclass, replace

import numpy as np

from greybox_suite.compute.engine.problem import Problem
from greybox_suite.compute.objective.blocks import dense
from greybox_suite.compute.objective.likelihood import Likelihood
from greybox_suite.compute.objective.linearised import linearise, unit_columns
from greybox_suite.compute.objective.quadratic import Quadratic
from greybox_suite.errors import NumericalError

from .descent import Bounds, minimise


def linear_parameters(problem: Problem) -> np.ndarray:
    equations, positions = problem.equations, list[int]()
    for position, name in enumerate(equations.parameters):
        if name in equations.physical and problem.filter.is_linear_in([*positions, position]):
            positions.append(position)
    return problem.among([list(equations.parameters)[position] for position in positions])


@dataclass(frozen=True)
class _Projected:
    likelihood: Likelihood
    linear: np.ndarray
    has_cheap_slopes = False

    def completed(self, x: np.ndarray) -> np.ndarray:
        x, problem = np.where(self.linear, 0, x), self.likelihood.problem
        at = linearise(self.likelihood, x)
        design, lengths = unit_columns(at.jacobian[:, self.linear])
        solvable = np.isfinite(design).all() and np.isfinite(at.residuals).all()
        x[self.linear] = np.linalg.lstsq(design, -at.residuals)[0] / lengths if solvable else np.nan
        return np.asarray(np.clip(x, problem.lower, problem.upper))

    def value(self, x: np.ndarray) -> float:
        return self.likelihood.value(self.completed(x))

    def quadratic(self, x: np.ndarray) -> Quadratic:
        at, linear_entries = self.likelihood.quadratic(self.completed(x)), self.linear
        if not at.finite:
            return at
        information = dense(at.information)
        scale = np.sqrt(np.diag(information)[linear_entries]) + 1e-300
        cross = information[:, linear_entries] / scale
        absorbed = cross @ np.linalg.pinv(cross[linear_entries] / scale[:, None], hermitian=True) @ cross.T
        return Quadratic(
            at.value,
            at.gradient * ~linear_entries,
            (information - absorbed) * np.outer(~linear_entries, ~linear_entries),
        )

    def adapted(self, x: np.ndarray, value: float | None = None) -> "_Projected":
        return self


@np.errstate(all="ignore")
def projected_start(problem: Problem, x: np.ndarray, linear: np.ndarray, bounds: Bounds) -> np.ndarray:
    objective = _Projected(Likelihood.at(problem, x), linear)
    careful = replace(bounds.holding(linear, x), reach=0.3)  # a long step could jump over a pole
    try:
        return objective.completed(minimise(objective, x, careful, 1e-3, 200).x)
    except (NumericalError, np.linalg.LinAlgError):
        return x
