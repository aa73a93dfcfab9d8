"""The search for the best run: from the best of many that are spread over the plan, down to a local optimum."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import optimize

from .._display import Progress
from .._parallel import each
from ..errors import NumericalError
from .limits import RISK, Limits
from .proposal import Proposal, Space

_SCATTERED, _ITERATIONS = 64, 25
_PLACES = np.array([0, 0.01, 0.03, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 1])  # where a sample is tried instead
_FAILED, _SLACK = -1e3, 1e-3  # the worth of a run that cannot be solved; what is kept from a limit, for rounding


class Chooser:
    def __init__(self, space: Space, aim: Callable[[Proposal], float], limits: Limits) -> None:
        self.space, self.aim, self.limits = space, aim, limits
        self.failure: NumericalError | None = None

    def worth(self, point: np.ndarray, rounded: bool = False) -> float:
        try:
            return self.aim(self.space.at(point, rounded))
        except NumericalError as error:
            self.failure = error
            return _FAILED

    def _rank(self, point: np.ndarray) -> tuple[float, float]:
        """Of the run as the sheet has it: rounding can tip a rival over an edge. Those that keep the limits lead."""
        return float(self.limits.excess(point, rounded=True).max(initial=0)), -self.worth(point, rounded=True)

    def _climbed(self, point: np.ndarray, iterations: int = _ITERATIONS) -> np.ndarray:
        # A state that starts on its limit, or rests there, cannot keep any distance from it.
        slack = np.where(self.limits.excess(point) == 0, 0, _SLACK).ravel()
        kept = {"type": "ineq", "fun": lambda own: -self.limits.excess(np.clip(own, 0, 1)).ravel() - slack}
        found = optimize.minimize(
            lambda own: -self.worth(np.clip(own, 0, 1)),
            point,
            method="SLSQP",
            bounds=[(0, 1)] * len(point),
            constraints=[kept] * bool(slack.size),
            options={"maxiter": iterations, "eps": 2e-5, "ftol": 1e-6 if len(point) < 6 else 1e-3},
        )
        return min(np.clip(np.nan_to_num(found.x), 0, 1), point, key=self._rank)

    def _exchanged(self, point: np.ndarray) -> np.ndarray:
        """No slope leads a sample across a dull stretch of the run, or a setting to its other end."""
        best = self._rank(point)
        for position in range(len(point)):
            for place in _PLACES if position < self.space.n_times else (0, 0.1, 1):
                trial = np.where(np.arange(len(point)) == position, place, point)
                if (excess := self.limits.excess(trial, True).max(initial=0)) <= best[0] and (
                    rank := (excess, -self.worth(trial, rounded=True))
                ) < best:
                    point, best = trial, rank
        return point

    def _improved(self, point: np.ndarray, iterations: int) -> np.ndarray:
        return self._climbed(self._exchanged(point), iterations)

    def best(self, starts: int, rng: np.random.Generator, progress: Progress) -> tuple[np.ndarray, float]:
        """A point, and the risk that its run breaks a limit."""
        from scipy.stats import qmc

        points = (
            qmc.LatinHypercube(self.space.size, seed=rng).random(_SCATTERED) if self.space.size else np.empty((1, 0))
        )
        points[::2, : self.space.n_times] **= 3  # much happens early in a run
        points[1::4, self.space.n_times :] **= 4  # and many a limit is kept only by small settings
        ranked = sorted(points, key=self._rank)
        if self.space.size:
            progress(f"improving the best {starts} of {len(points)} runs")
            rough = each(partial(self._improved, iterations=_ITERATIONS // 3), ranked[:starts])
            ranked = [self._improved(min(rough, key=self._rank), _ITERATIONS)]
        point = ranked[0]
        if self.worth(point, rounded=True) == _FAILED and self.failure:
            raise self.failure
        for _ in range(4):
            if self._rank(point)[0] > 1e-9:
                raise self.limits.refusal(point)
            if (risk := self.limits.risk(point, rng)) <= RISK or not self.space.size:
                break
            self.limits.width *= 1.4  # the states are not linear in the parameters
            if self._rank(safer := self._climbed(point))[0] > 1e-9:
                break
            point = safer
        else:
            risk = self.limits.risk(point, rng)
        return point, risk
