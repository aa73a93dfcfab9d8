"""The times at which a condition of time and inputs changes its sign."""

from typing import Any

import numpy as np

from greybox_suite.describe.model.arithmetic import NUMPY
from greybox_suite.describe.model.equations import Equations
from greybox_suite.describe.model.switches import Switch
from greybox_suite.errors import NumericalError
from greybox_suite.read.data.runs import Run

from .intervals import INTERVALS, Interval, interval
from .timeline import resolution

_SHARES = np.linspace(0, 1, 17)
_MOST_STRETCHES = 20_000  # in doubt at once, beyond one for each row
MAX_SWITCHES = 50_000  # of one condition in one run, beyond one for each row


@np.errstate(all="ignore")
def crossings(equations: Equations, switch: Switch, theta: np.ndarray, run: Run) -> tuple[np.ndarray, bool]:
    """The times, and whether they are surely all.

    Stretches that may hold one are divided until they are points. Where too many stay in doubt, as for a Python
    function, only those with a different sign at their two ends are followed.
    """
    gap = switch.gap
    needed, (firsts, rates) = equations.reach([gap]), run.input_lines(equations.holds)
    parameters = dict(zip(equations.parameters, theta, strict=True))

    def inputs(row: np.ndarray, time: np.ndarray) -> np.ndarray:
        return np.asarray(firsts[row + 1] + (time - run.time[row])[:, None] * rates[row + 1]).T

    def value(time: Any, driving: Any, functions: Any) -> Any:
        known = {name: functions["#"](number) for name, number in parameters.items()}
        return equations.scope(known | dict(zip(equations.inputs, driving, strict=True)), time, functions, needed)(gap)

    row = np.flatnonzero(np.diff(run.time) > 0)
    begin, end, sure = run.time[row], run.time[row + 1], True
    while len(row):
        ends = inputs(row, begin), inputs(row, end)
        if sure:
            bounds = value(Interval(begin, end), map(Interval, np.minimum(*ends), np.maximum(*ends)), INTERVALS)
            doubtful = np.broadcast_to(interval(bounds).straddles_zero, row.shape)
            sure = bool(doubtful.sum() <= _MOST_STRETCHES + len(run.time))
        if not sure:
            first, last = (np.sign(value(time, u, NUMPY)) for time, u in zip((begin, end), ends, strict=True))
            doubtful = np.broadcast_to(np.abs(first - last) > 0, row.shape)
        row, begin, end = row[doubtful], begin[doubtful], end[doubtful]
        if len(row) > MAX_SWITCHES + len(run.time):
            raise NumericalError(
                f"{switch.place}: a condition switches more than the limit of {MAX_SWITCHES:,} times in run "
                f'"{run.label}". Check its frequency and the unit of time. If it really is that fast, write its mean.'
            )
        if not len(row) or (end - begin).max() < resolution(run) / 8:
            break
        points = begin[:, None] + _SHARES * (end - begin)[:, None]
        points[:, -1] = end
        row, begin, end = np.repeat(row, len(_SHARES) - 1), points[:, :-1].ravel(), points[:, 1:].ravel()
        row, begin, end = row[end > begin], begin[end > begin], end[end > begin]
    # Neighbouring stretches that stay in doubt to the last are one place.
    apart = np.append(True, begin[1:] - end[:-1] > resolution(run))[: len(row)]
    return (begin[apart] + end[np.roll(apart, -1)]) / 2, sure
