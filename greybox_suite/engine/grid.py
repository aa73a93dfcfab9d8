"""The steps that the filter takes through a run."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..data.runs import Run


@dataclass(frozen=True, eq=False)
class Grid:
    """Step i leads towards `row[i]`, and ends the fraction `end[i]` of the way from the row before.

    A grid is held while parameters change, which keeps the likelihood smooth in them.
    """

    run: Run
    linear_hold: bool
    row: np.ndarray
    end: np.ndarray

    @classmethod
    def of_rows(cls, run: Run, linear_hold: bool) -> "Grid":
        return cls(run, linear_hold, np.arange(len(run.time)), np.ones(len(run.time)))

    @cached_property
    def arrivals(self) -> np.ndarray:
        """The step that ends on each row."""
        return (self.end == 1).nonzero()[0]

    @cached_property
    def measured(self) -> tuple[np.ndarray, np.ndarray]:
        """The step and the output of each present value."""
        rows, outputs = self.run.present.nonzero()
        return self.arrivals[rows], outputs

    @cached_property
    def begin(self) -> np.ndarray:
        return np.concatenate([[0], self.end[:-1] % 1])

    def halved(self) -> "Grid":
        end = np.column_stack([(self.begin + self.end) / 2, self.end]).ravel()
        return Grid(self.run, self.linear_hold, np.repeat(self.row, 2), end)

    @cached_property
    def steps(self) -> np.ndarray:
        """For each step: t, h, the inputs and their slopes; then at its row t, inputs, values and masks."""
        run, row = self.run, self.row
        before = np.maximum(row - 1, 0)
        interval = run.time[row] - run.time[before]
        change = (run.inputs[row] - run.inputs[before]) * self.linear_hold
        seen = run.present[row] & (self.end == 1)[:, None]
        return np.column_stack(
            [
                run.time[before] + self.begin * interval,
                (self.end - self.begin) * interval,
                run.inputs[before] + self.begin[:, None] * change,
                change / np.where(interval > 0, interval, 1)[:, None],
                run.time[row],
                run.inputs[row],
                np.where(seen, run.outputs[row], 0),
                seen,
            ]
        )
