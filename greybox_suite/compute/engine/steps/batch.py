"""The grids of several runs, laid end to end so that one call filters many."""

from collections.abc import Sequence
from itertools import accumulate

import numpy as np

from greybox_suite._cached import cached_property

from .grid import Grid


class Group:
    """Neighbouring runs, whose grids may be joined. `runs` says which they are among all."""

    def __init__(self, grids: Sequence[Grid], runs: slice = slice(0, 1)) -> None:
        self.grids, self.runs = grids, runs
        self.counts = np.array([count for grid in grids for count in grid.counts], dtype=np.longlong)
        self.steps = grids[0].steps if len(grids) == 1 else np.concatenate([grid.steps for grid in grids])
        self.alike: dict[tuple[int, ...], tuple[np.ndarray, ...]] = {}  # for the filter: steps that share matrices

    @cached_property
    def measured(self) -> tuple[np.ndarray, np.ndarray]:
        """The step and the output of each present value."""
        firsts = accumulate((len(grid.row) for grid in self.grids[:-1]), initial=0)
        steps = [grid.measured[0] + first for grid, first in zip(self.grids, firsts, strict=True)]
        return np.concatenate(steps), np.concatenate([grid.measured[1] for grid in self.grids])

    @cached_property
    def first_rows(self) -> np.ndarray:
        return np.concatenate([run.first_row for grid in self.grids for run in grid.timeline.runs])

    @cached_property
    def first_intervals(self) -> np.ndarray:
        return np.array([run.first_interval for grid in self.grids for run in grid.timeline.runs])


def neighbours(grids: Sequence[Grid], most: int) -> list[slice]:
    """The runs of each group, which has at most so many steps or is a single run.

    A run whose states start again is always alone.
    """
    groups, first, total = [], 0, 0
    for position, grid in enumerate(grids):
        is_apart = grid.run.events.restarts or grids[first].run.events.restarts
        if position > first and (is_apart or total + len(grid.row) > most):
            groups.append(slice(first, position))
            first, total = position, 0
        total += len(grid.row)
    return [*groups, slice(first, len(grids))]
