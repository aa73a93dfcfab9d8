"""The work that the filter does, from the sizes of the model and the data alone.

The coefficients are from a regression of measured times, so the unit is about a second of one core.
"""

from collections.abc import Sequence

from ..engine.batch import Group
from ..engine.problem import Problem


def _instructions(problem: Problem) -> int:
    return problem.filter.kernel.values.n_instructions


def work_of_a_pass(problem: Problem, groups: Sequence[Group], derivatives: bool) -> float:
    """Of one that has been made over these runs."""
    n_slopes = problem.index.shape[1] if derivatives else 0
    n_steps = sum(len(group.steps) for group in groups)
    work = 9e-4 * len(groups) + n_steps * _instructions(problem) * (1e-9 + 4e-10 * n_slopes)
    # A linear model has exact matrices instead, one set for each distinct step.
    n_matrices = sum(len(points) for group in groups for points, *_ in group.alike.values())
    of_a_matrix = 6e-7 + 4e-8 * len(problem.equations.states) ** 3 + 1.5e-8 * len(problem.filter.random) ** 3
    return work + n_matrices * (1 + n_slopes) * of_a_matrix


def work_of_planning(problem: Problem, n_steps: int) -> float:
    """Of choosing so many integration steps."""
    if not problem.filter.integrates:
        return 0.0
    return 4e-4 * len(problem.runs) + 7e-9 * n_steps * _instructions(problem)


def work_of_building(problem: Problem) -> float:
    """Of a model's filter step."""
    return 0.02 + 1e-5 * _instructions(problem)
