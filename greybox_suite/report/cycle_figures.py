"""The figure that leads a cycle's report: the data against the old model and the new."""

import contextlib

import numpy as np
from matplotlib.axes import Axes

from ..cycle.result import CycleResult
from ..engine.states import simulated_finely
from ..errors import NumericalError
from ..estimation.fitted import Fitted
from ..model.edits import require
from .fit_figures import abscissa, draw_measured, of_all
from .style import MODEL, OTHER, axes, finish


def _worst_run(fit: Fitted, output: int) -> int:
    with contextlib.suppress(NumericalError):
        misses = [run.misses(mean)[:, output] for run, mean in zip(fit.runs, fit.mean_outputs, strict=True)]
        return int(np.argmax([np.nansum(own**2) for own in misses]))
    return 0


def before_and_after(result: CycleResult, output: str | None, ax: Axes | None) -> Axes:
    """On the run that the old model missed most; a held-out one, if there are any."""
    first, last = (result.iterations[position].verdict.residuals for position in (0, -1))
    old, new, kind = first.fitted, result.fit.core, "run"
    if first.held_out and last.held_out:
        old, new, kind = first.held_out.fitted, last.held_out.fitted, "held-out run"
    require(new.model, output := output or new.model.outputs[0], new.model.outputs, "an output")
    ax, position = axes(ax), _worst_run(old, old.model.outputs.index(output))
    for fit, label, color, style in ((old, "before", OTHER, "--"), (new, "after", MODEL, "-")):
        run, column = fit.runs[position], fit.model.outputs.index(output)
        x, name = abscissa(fit.model, run)
        with contextlib.suppress(NumericalError):  # the verdict says so, if a simulation fails
            if fit.model.states:
                at, path = simulated_finely(fit.problem.filter, fit.thetas[position], run)
            else:
                at, path = x, fit.path(position, 1)
            order = np.argsort(at, kind="stable")
            ax.plot(at[order], path.outputs[order, column], style, color=color, lw=1.5, label=label, zorder=3)
    family = new.problem.filter.families[column]
    draw_measured(ax, x, run.outputs[:, column], run.sides[:, column], family, of_all(new.runs, column))
    return finish(ax, name, output, f"{kind} {run.label.removeprefix('run ')}")
