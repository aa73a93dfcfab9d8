"""Several runs laid end to end as one, so that a single call places the steps of them all.

To place one short run's steps takes over a hundred small operations, and a dead time moves them in every pass.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from greybox_suite.read.data.occurrences import Occurrences
from greybox_suite.read.data.run import BY_ROW, Run


def resolution(run: Run) -> float:
    """Times closer than this are the same time."""
    return 1e-13 * float(max(abs(run.time[0]), abs(run.time[-1])))


class Timeline:
    """The rows of these `runs`, one run after another.

    Attributes
    ----------
    firsts, begins, ends, resolutions
        For each run: its first row, its first and its last time, and its `resolution`.
    owners, before
        For each row: its run's position; and the row before it, which for a run's first is that row itself.
    """

    def __init__(self, runs: Sequence[Run]) -> None:
        self.runs, sizes = tuple(runs), np.array([len(run.time) for run in runs])
        time, self.firsts = np.concatenate([run.time for run in runs]), np.cumsum(sizes) - sizes
        self.begins, self.ends = time[self.firsts], time[self.firsts + sizes - 1]
        self.resolutions = np.array([resolution(run) for run in runs])
        self.owners = np.repeat(np.arange(len(runs)), sizes)
        self.before = np.maximum(np.arange(len(time)) - 1, self.firsts[self.owners])
        self._moments = self.owners + 1j * time  # complex numbers are ordered by their real parts first

    @classmethod
    def of(cls, run: Run) -> "Timeline":
        """Of one run, which may be a `joined` one."""
        if cls not in run.memo:
            run.memo[cls] = cls([run])
        found: Timeline = run.memo[cls]
        return found

    def rows_after(self, owners: np.ndarray, times: np.ndarray) -> np.ndarray:
        """For each of these times, the first later row of its run."""
        return np.searchsorted(self._moments, owners + 1j * times, "right")


def can_be_joined(runs: Sequence[Run]) -> bool:
    """Infusions and restarts are looked up by their time, which in a joined run is no longer in order."""
    return len(runs) > 1 and not any(run.events.restarts or run.events.duration.any() for run in runs)


def joined(runs: Sequence[Run], holds: Sequence[str]) -> Run:
    """A stand-in with the rows of all these runs, for a Grid alone. `holds` are those of the inputs."""
    key, memo = ("joined", *holds, *runs), runs[0].memo
    if key not in memo:
        rows: dict[str, Any] = {name: np.concatenate([getattr(run, name) for run in runs]) for name in BY_ROW}
        whole = memo[key] = replace(runs[0], events=Occurrences(), earlier=None, **rows)
        whole.memo[Timeline] = Timeline(runs)
        whole.memo["inputs", *holds] = tuple(
            map(np.concatenate, zip(*(r.input_lines(holds) for r in runs), strict=True))
        )
    found: Run = memo[key]
    return found
