"""Arrays of a run's rows as DataFrames."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from ..data.runs import Run
from ..model.edits import fresh_name
from ..model.equations import Equations


def named(names: Sequence[str], values: np.ndarray, prefix: str = "") -> dict[str, np.ndarray]:
    return {prefix + name: column for name, column in zip(names, values.T, strict=True)}


def by_row(equations: Equations, runs: Sequence[Run], columns: Sequence[Mapping[str, np.ndarray]]) -> pd.DataFrame:
    """One table of all runs: the time (for a static model, the inputs), these columns, and the run's label."""
    frames = []
    for run, own in zip(runs, columns, strict=True):
        timed = equations.states or equations.uses_time
        leading = {equations.time[0]: run.time} if timed else named(tuple(equations.inputs), run.inputs)
        frame = pd.DataFrame({**leading, **own})
        frame[fresh_name("run", frame.columns)] = run.label
        frames.append(frame[run.rows > 0])
    return pd.concat(frames, ignore_index=True)
