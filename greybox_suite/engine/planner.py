"""Choosing the steps between rows by their error."""

import math

import numpy as np

from ..data.runs import Run
from .grid import Grid
from .kernel import Kernel
from .sweep import bound

MAX_STEPS = 200_000  # in one run, beyond one for each row
_SHORTEST = 1e-13  # of an interval


class Stuck(Exception):
    """The integrator cannot go on from this time and state."""

    def __init__(self, row: int, time: float, mean: np.ndarray, errors: np.ndarray, exhausted: bool) -> None:
        self.row, self.time, self.mean, self.errors, self.exhausted = row, time, mean, errors, exhausted


def plan(kernel: Kernel, theta: np.ndarray, run: Run, carry: np.ndarray, tolerance: float, limit: int) -> Grid:
    """Filter the run once from `carry` with adaptive steps, and return the steps that were accepted."""
    coarse = Grid.of_rows(run, kernel.system.linear_hold)
    n, p, k = kernel.n_states, len(theta), run.inputs.shape[1]
    if not n or kernel.system.exact:
        return coarse
    state, after, errors = carry.copy(), np.empty_like(carry), np.empty(n)
    row = np.concatenate([theta, coarse.steps[0]])
    control = np.concatenate([[tolerance, 0], np.abs(carry[:n])])
    step, peak, seen = row[p:], control[2:], row[-kernel.n_outputs :]
    attempt = bound(kernel.trial, [state, row, control], [after, errors])
    rows, ends, wanted = [], [], math.inf
    for index, whole in enumerate(coarse.steps):
        step[:] = whole
        begin, interval = float(whole[0]), float(whole[1])
        done, unsized = 0.0, not peak.all()
        while done < 1:
            pieces = 1 if unsized else max(1, math.ceil((1 - done) * interval / wanted - 0.1))
            length = (1 - done) / pieces
            step[1], control[1] = length * interval, pieces - 1
            if done or pieces > 1:
                step[0] = begin + done * interval
                step[2 : 2 + k] = whole[2 : 2 + k] + whole[2 + k : 2 + 2 * k] * (done * interval)
                seen[:] = whole[-kernel.n_outputs :] if pieces == 1 else 0
            attempt()
            error = float(errors.max())
            if unsized:
                # A state that starts at zero has no size to judge its error by, but where it is heading.
                unsized = False
                np.copyto(peak, 1e-2 * np.abs(after[:n]), where=(peak == 0) & np.isfinite(after[:n]))
                continue
            limit -= pieces > 1
            # Across a jump in the drift the error falls only slowly, and a very short step is harmless.
            accepted = error <= 1 or (length < 1e3 * _SHORTEST and error < 1e3)
            if limit < 0 or (not accepted and (length < _SHORTEST or not interval)):
                raise Stuck(index, float(step[0]), state[:n], errors, limit < 0)
            if accepted:
                done = 1.0 if pieces == 1 else done + length
                rows.append(index)
                ends.append(done)
                state[:] = after
                np.maximum(peak, np.abs(after[:n]), out=peak)
            if interval:
                factor = min(4, max(0.15, 0.85 * (error + 1e-9) ** -0.25)) if error == error else 0.15
                wanted = length * interval * factor
    return Grid(run, coarse.linear_hold, np.array(rows), np.array(ends))
