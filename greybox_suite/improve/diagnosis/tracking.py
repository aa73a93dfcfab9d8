"""Step 5 of the cycle: a suspect followed through the data as an extra state."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from greybox_suite._cached import cached_property
from greybox_suite._display import Summarised, figures, p_equals, strict
from greybox_suite.describe.model.edits import require_target
from greybox_suite.describe.model.extensions import with_tracked
from greybox_suite.errors import GreyboxError
from greybox_suite.estimate.estimation.fitted import Fitted
from greybox_suite.estimate.estimation.fitting import refit
from greybox_suite.estimate.estimation.result import Fit, core_of
from greybox_suite.estimate.estimation.trajectory import Trajectory
from greybox_suite.estimate.optimiser.one_start import FINE
from greybox_suite.estimate.uncertainty.covariance import boundary_p

from .diffusion import check_alpha, diffusion_parameters

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, repr=False, eq=False)
class Tracking(Summarised):
    """A fit in which `target` may wander. It is `confirmed` if its diffusion is significant."""

    target: str
    state: str
    fitted: Fitted
    lr: float
    p: float
    confirmed: bool

    @property
    def fingerprint(self) -> object:
        return self.fitted

    @cached_property
    def fit(self) -> Fit:
        """That of the model in which the target wanders."""
        return Fit(self.fitted)

    @cached_property
    def trajectory(self) -> Trajectory:
        return Trajectory.of(self.fitted)

    @property
    def diffusion(self) -> float:
        """The target's estimated diffusion."""
        return self.fitted.estimates[diffusion_parameters(self.fitted.problem.equations, self.state)[0]]

    @property
    def table(self) -> pd.DataFrame:
        """The smoothed target with its `sd`, beside the other states and the inputs."""
        path, model = self.trajectory, self.fitted.model
        columns = {model.equations.time[0]: path.time, self.target: path[self.target], "sd": path.state_sd[self.state]}
        columns |= {name: path[name] for name in (*model.states, *model.inputs) if name != self.state}
        return pd.DataFrame({"run": np.array([run.label for run in self.fitted.runs])[path.run]} | columns)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """The smoothed target over time, with its band."""
        return figures("search").tracking(self, ax)

    def to_dict(self) -> dict[str, Any]:
        """The test and the fit as strict JSON values."""
        names = ("target", "state", "diffusion", "lr", "p", "confirmed")
        return strict({name: getattr(self, name) for name in names} | {"fit": self.fit.to_dict()})

    def summary(self) -> str:
        """One sentence."""
        verdict = "is confirmed as varying" if self.confirmed else "is not confirmed as varying"
        return (
            f"{self.target} {verdict}: tracked as a state, its diffusion is {self.diffusion:.4g} "
            f"(likelihood ratio {self.lr:.1f}, {p_equals(self.p)})."
        )


def track(fit: Fit | Fitted, suspect: str, alpha: float = 0.01) -> Tracking:
    """Let a suspect term wander as an extra state, and test whether it does. This is step 5 of the cycle.

    Parameters
    ----------
    fit
        A fit, as `fit` returns it.
    suspect
        The name of a parameter, a constant or a definition.
    alpha
        The level of the test of its diffusion.

    Returns
    -------
    Tracking
        Whether the suspicion is `confirmed`, and the term's path as a `table` and a `plot`.

    Raises
    ------
    GreyboxError
        If the model has no such name.

    Examples
    --------
    A reaction of second order is simulated, and is taken for one of first order.

    >>> import numpy as np
    >>> import pandas as pd
    >>> import greybox_suite as gb
    >>> truth = gb.Model(drift={"x": "-0.1*x^2"}, observe={"y": "x"}, initial={"x": 10}, diffusion=0, noise=0.01)
    >>> data = gb.simulate(truth, pd.DataFrame({"t": np.arange(80) / 10}), noise=True)
    >>> model = gb.Model(drift={"x": "-k*x"}, observe={"y": "x"}, parameters={"k": 0.3})
    >>> bool(gb.track(gb.fit(model, data), "k").confirmed)
    True
    """
    check_alpha(alpha)
    return tracking_of(core_of(fit), suspect, alpha, FINE)


def tracking_of(fit: Fitted, suspect: str, alpha: float, precision: float, iterations: int = 0) -> Tracking:
    """As `track`, by fits of this precision, and of at most so many iterations if they are given."""
    require_target(fit.model, suspect)
    if not fit.model.states:
        raise GreyboxError(f"{fit.model.equations.source}: a static model has no time in which to track {suspect}.")
    path = Trajectory.of(fit)
    size = float(np.sqrt(np.mean(path[suspect] ** 2))) or 1.0
    pace = size / np.sqrt(max(np.ptp(run.time) for run in fit.runs) or 1.0)
    model, state = with_tracked(fit.model, suspect, pace)
    equations = model.equations
    (sigma,) = diffusion_parameters(equations, state)
    others = [name for other in fit.model.states for name in diffusion_parameters(equations, other)]
    # Once with the other diffusions as they are, and once with the suspect carrying all the blame.
    quiet = {name: 0.05 * fit.estimates.get(name, 0) for name in others}
    starts = [{sigma: 0.2 * pace}, quiet | {sigma: pace}]
    tracked = refit(fit, model, starts, precision=precision, iterations=iterations)
    still = refit(fit, model, fixed={sigma: 0.0}, iterations=iterations)
    ratio = max(2 * (tracked.loglik - still.loglik), 0)
    return Tracking(suspect, state, tracked, ratio, boundary_p(ratio), boundary_p(ratio) < alpha)
