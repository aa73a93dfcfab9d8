"""Whether a candidate earns its place. The search tries much, so the bar allows for that."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from .._display import in_words
from ..comparison.comparing import compare_fits
from ..data.runs import Run
from ..diagnosis.diffusion import diffusion_parameters
from ..diagnosis.held_out import held_out
from ..diagnosis.tracking import Tracking
from ..discovery.candidates import Candidate, attempt
from ..errors import GreyboxError, NumericalError
from ..estimation.cautions import pinned_values
from ..estimation.fitted import Fitted
from ..estimation.trajectory import Trajectory
from ..model.extensions import with_tracked
from .criteria import Verdict

_HELD_OUT_SLACK = 2.0  # in log-likelihood: chance alone moves it this much on a run that the change hardly affects
_LEAST_GAIN = 0.03  # in log-likelihood for each value, which is the relative fall of the prediction error
_BLOCKS = 12
_MOST_HARM = 0.05  # the relative rise of the simulation error


def _by_value(fit: Fitted) -> np.ndarray:
    return fit.likelihood.by_value(fit.x)


def _is_patchy(gains: np.ndarray) -> bool:
    blocks = np.array([block.sum() for block in np.array_split(gains, min(_BLOCKS, len(gains)))])
    return bool(blocks.mean() < special.stdtrit(len(blocks) - 1, 0.975) * blocks.std(ddof=1) / math.sqrt(len(blocks)))


def _share_of_events(fit: Fitted) -> float:
    """How much of the residuals' squares the largest 2% hold. Of normal ones it is a seventh."""
    residuals = np.concatenate([own.ravel() for own in fit.standardised])
    squares = np.sort(residuals[~np.isnan(residuals)] ** 2)[::-1]
    return float(squares[: len(squares) // 50].sum() / (squares.sum() + 1e-300))


def log_error(fit: Fitted, misses: np.ndarray) -> float:
    """The logarithm of each output's RMS miss, averaged over the measured values: a measure in no one's units."""
    outputs = fit.problem.outputs
    error = np.log(np.bincount(outputs, misses**2)[outputs] / np.bincount(outputs)[outputs] + 1e-300).mean() / 2
    return float(error) if np.isfinite(error) else math.inf


def _simulation_error(fit: Fitted) -> float:
    try:
        return log_error(
            fit,
            np.concatenate(
                [run.misses(mean)[run.present] for run, mean in zip(fit.runs, fit.mean_outputs, strict=True)]
            ),
        )
    except NumericalError:
        return math.inf


@dataclass(frozen=True)
class Judge:
    """`tries` is how many places were searched; `tracking` gives the tracked fit of a target."""

    verdict: Verdict
    holdout: tuple[Run, ...] | None
    tries: int
    tracking: Callable[[str], Tracking | None]

    def earns_its_place(self, old: Fitted, new: Fitted) -> bool:
        extra, gain = new.n_parameters - old.n_parameters, new.loglik - old.loglik
        # A search also chooses among laws, which costs a degree of freedom and about ten distinct shapes.
        df, tests = (max(extra + 1, 1), 10 * self.tries) if self.tries > 1 else (max(extra, 1), 1)
        significant = special.chdtrc(df, max(2 * gain, 0)) < self.verdict.criteria.alpha / tests
        return bool(new.bic < old.bic and (significant or (extra < 0 and gain > 0)))

    def objection(self, candidate: Candidate) -> str | None:
        """Why the candidate is not accepted, or None if it is."""
        old, new = self.verdict.residuals.fitted, candidate.fitted
        extra = new.n_parameters - old.n_parameters
        if not self.earns_its_place(old, new):
            return "it does not earn its parameters" if extra > 0 else "it does not fit clearly better"
        if extra > 0 and compare_fits(old, new, 0.1, []).decision["predictions"] != "extended":
            return "the critical ratio does not favour the larger model"
        return self.unusable(candidate) or self._by_wandering(candidate, extra)

    def unusable(self, candidate: Candidate) -> str | None:
        """What would be wrong with the candidate, however well it fits."""
        if candidate.flaw:
            return candidate.flaw
        if _simulation_error(candidate.fitted) == math.inf:
            return "the model then blows up in pure simulation"
        return self._on_held_out(candidate)

    def artefact(self, candidate: Candidate) -> str | None:
        """Whether the likelihood was won on values at an instrument's limit."""
        piles = pinned_values(candidate.fitted.solution)
        gains = _by_value(self.verdict.residuals.fitted) - _by_value(candidate.fitted) if piles else np.zeros(1)
        if sum(gains[pile].sum() for pile in piles.values()) <= max(gains.sum() / 2, 0):
            return None
        return f"it gains mostly by predicting the equal values of {in_words(piles)}, as at an instrument's limit"

    def harm_to_simulation(self, candidate: Candidate) -> str | None:
        """A true law, even with another still missing, brings the simulation nearer to the data."""
        old, new = self.verdict.residuals.fitted, candidate.fitted
        rise = _simulation_error(new) - _simulation_error(old)
        # A lag may be too fast for a simulation to show, so it can lose there what it gains one step ahead.
        allowed = max(_MOST_HARM, (new.loglik - old.loglik) / new.n_obs * candidate.name.endswith(" lag"))
        if not (new.model.states and rise > allowed):
            return None
        return f"the model stays wrong, and its simulation error rises by {math.expm1(min(rise, 5)):.0%}"

    def doubt_of_a_partial_cure(self, candidate: Candidate) -> str | None:
        """Between two wrong models, almost any term is significant in a long record.

        So a change that leaves the model wrong must also matter, and gain throughout the data.
        """
        if candidate.term and candidate.term.in_two:
            return "the model stays wrong, and a law in one variable is the safer one to build on"
        gains = _by_value(self.verdict.residuals.fitted) - _by_value(candidate.fitted)
        if gains.mean() < _LEAST_GAIN:
            return f"the model stays wrong, and its prediction error falls by only {gains.mean():.1%}"
        if _is_patchy(gains):
            return "the model stays wrong, and the gain comes from only a part of the data"
        return None

    def follows_events(self, candidate: Candidate) -> bool:
        """Whether a few abrupt events rule the likelihood, and the candidate wins by following only some of them."""
        old, new = self.verdict.residuals.fitted, candidate.fitted
        ruled = _share_of_events(old) > 1 / 2 and _share_of_events(new) > 1 / 4
        return bool(old.model.states and ruled and _is_patchy(_by_value(old) - _by_value(new)))

    def _on_held_out(self, candidate: Candidate) -> str | None:
        before = self.verdict.residuals.held_out_loglik
        if self.holdout is None or before is None:
            return None
        try:
            after = held_out(candidate.fitted, self.holdout).loglik
        except NumericalError:
            after = -math.inf
        if after == -math.inf or after < before - _HELD_OUT_SLACK:
            return f"it worsens the held-out runs (log-likelihood {after:.1f} against {before:.1f})"
        return None

    def _by_wandering(self, candidate: Candidate, extra: int) -> str | None:
        """A term that drifts at random seems to follow any slow variable. The law must beat that explanation."""
        tracked = self.tracking(candidate.target) if candidate.term else None
        if tracked is None or not tracked.confirmed:
            return None
        drifting = f"{candidate.target} drifting at random explains the data as well"
        if candidate.term and candidate.term.curve and set(one_way(candidate)) & set(candidate.fitted.model.inputs):
            return drifting  # a free curve in an input that passes by once is a free curve in time
        needed = (
            max(special.chdtri(max(extra, 1), self.verdict.criteria.alpha), extra * math.log(candidate.fitted.n_obs))
            / 2
        )
        if candidate.fitted.loglik > tracked.fitted.loglik + needed:
            return None
        try:
            model, state = with_tracked(candidate.fitted.model, candidate.target, tracked.diffusion)
        except GreyboxError:
            return None
        (sigma,) = diffusion_parameters(model.equations, state)
        spreads = {
            name: tracked.fitted.estimates[name]
            for name in tracked.fitted.spread_levels()
            if name in model.equations.parameters
        }
        both = attempt(candidate.fitted, model, [spreads, {sigma: 0.1 * tracked.diffusion}])
        return None if both and both.loglik > tracked.fitted.loglik + needed else drifting


def one_way(candidate: Candidate) -> list[str]:
    """The new term's variables that are little more than a clock: they take each value at one time only."""
    path, found = Trajectory.of(candidate.fitted), []
    elapsed = path.time - path.time[np.searchsorted(path.run, path.run)]
    for variable in candidate.term.arguments if candidate.term and candidate.fitted.model.states else ():
        ranks = [np.argsort(np.argsort(values, kind="stable")) for values in (elapsed, path[variable])]
        if abs(np.asarray(np.corrcoef(ranks))[0, 1]) > 0.97:
            found.append(variable)
    return found
