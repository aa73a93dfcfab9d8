"""When an input's changes arrive after a dead time. Each arrival is an event that sets a hidden state."""

import numpy as np

from greybox_suite.describe.model.delays import Delay
from greybox_suite.describe.model.equations import Equations
from greybox_suite.read.data.runs import Run

from .grid import Marks
from .timeline import resolution

_BEFORE_A_ROW = 4  # resolutions of time


def changes_of(run: Run, position: int, hold: str, has_own_past: bool) -> np.ndarray:
    """For each stretch in which an input is one straight line, its start, its value at t = 0 and its slope.

    The first stretch is the time before the record, unless the model `has_own_past`, as a steady state under other
    inputs is.
    """
    key = ("changes", position, hold, has_own_past)
    if key not in run.memo:
        parts = [*filter(None, [run.earlier]), run]
        time, values = np.concatenate([part.time for part in parts]), np.concatenate([part.inputs for part in parts])
        values, lengths = values[:, position], np.diff(time, append=np.inf)
        following = np.append(values[1:], values[-1])
        slopes = (following - values) / np.where(lengths > 0, lengths, 1) if hold == "linear" else 0 * values
        levels = following if hold == "backward" else values - slopes * time
        lines = np.column_stack([time, levels, slopes])[lengths > 0]
        if not has_own_past:
            lines = np.vstack([[-np.inf, values[0], 0], lines])
        run.memo[key] = lines[np.append(True, np.diff(lines[:, 1:], axis=0).any(axis=1))]
    return np.asarray(run.memo[key])


def arrivals(
    equations: Equations, delay: Delay, number: int, lag: float, slopes: np.ndarray, run: Run, owner: int
) -> Marks:
    """The marks of the event with this `number`, for a dead time `lag` that has these `slopes` in the parameters."""
    position, hold = list(equations.inputs).index(delay.input), equations.inputs[delay.input].hold
    has_own_past = bool(equations.steady and delay.input in dict(equations.steady.inputs))
    changes = changes_of(run, position, hold, has_own_past)
    times = changes[:, 0] + lag
    if hold == "zero" and delay.name in equations.read_at_rows:  # a row shows a change that arrives at its very time
        times -= _BEFORE_A_ROW * resolution(run)
    # Of the changes that arrived before the run, the last holds at its start.
    first = max(int(np.searchsorted(times, run.time[0])) - 1, 0) if np.isfinite(lag) else 0
    times, changes = times[first:], changes[first:]
    inputs = np.full((len(times), run.inputs.shape[1]), np.nan)
    inputs[:, position] = changes[:, 1] if np.isfinite(lag) else np.inf
    moves = np.outer(times >= run.time[0], slopes)
    events, owners = np.full(len(times), number), np.full(len(times), owner)
    return Marks(np.fmax(times, run.time[0]), moves, events, changes[:, 2], inputs, owners)
