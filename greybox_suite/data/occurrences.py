"""The events that a run's columns list."""

from dataclasses import dataclass, field

import numpy as np

from ..errors import DataError


@dataclass(frozen=True, eq=False)
class Occurrences:
    """One entry for each filled cell. `event` counts the model's events from 1; `inputs` are those on its row."""

    time: np.ndarray = field(default_factory=lambda: np.empty(0))
    event: np.ndarray = field(default_factory=lambda: np.empty(0, dtype=int))
    cell: np.ndarray = field(default_factory=lambda: np.empty(0))
    inputs: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))

    @classmethod
    def of_rows(cls, time: np.ndarray, cells: np.ndarray, numbers: list[int], inputs: np.ndarray) -> "Occurrences":
        """From a column of cells for each of these events. An empty cell or a 0 is no event."""
        rows, columns = np.nonzero(np.nan_to_num(cells))
        return cls(time[rows], np.array(numbers, dtype=int)[columns], cells[rows, columns], inputs[rows])

    def since(self, start: float) -> "Occurrences":
        kept = self.time >= start
        return Occurrences(self.time[kept], self.event[kept], self.cell[kept], self.inputs[kept])

    def by_row(self, number: int, time: np.ndarray, usable: np.ndarray) -> np.ndarray:
        """One event's cells, back on the `usable` rows with their times."""
        column, own, rows = np.full(len(time), np.nan), self.event == number, np.flatnonzero(usable)
        order = np.argsort(self.time[own], kind="stable")
        times = self.time[own][order]
        earlier = np.arange(len(times)) - np.searchsorted(times, times)  # at the same time
        places = np.searchsorted(time[rows], times) + earlier
        for crowded in times[places >= np.searchsorted(time[rows], times, "right")][:1]:
            raise DataError(
                f"An event happens more than once at t = {crowded:g}, and the table has too few rows for that."
            )
        column[rows[places]] = self.cell[own][order]
        return column
