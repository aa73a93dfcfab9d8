"""What one account of the data is worth against another."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import special

from ..diagnosis.diffusion import diffusion_parameters
from ..discovery.candidates import ALIKE, Account
from ..errors import NumericalError
from ..estimation.fitted import Fitted
from ..uncertainty.covariance import boundary_p

_RIDGE = 10  # a positive parameter whose standard error is this many times its size is on its way to infinity
SHAPES = 10  # how many distinct shapes the library has, in effect
_TROUBLES = 10  # how many troubles are screened for, in a usual model
DWARFS = 4  # a gain in BIC that is this many times another's is of a different order


def _shared_parameters(fit: Fitted) -> int:
    """The runs' own starts are integrated out of the evidence, so they do not count."""
    return sum(not own.per_run for own in fit.problem.equations.parameters.values())


def earns_as_physics(old: Account, new: Account, places: int, alpha: float) -> bool:
    """By BIC, and by the likelihood ratio corrected for the `places` that were searched."""
    extra, gain = new.fitted.n_parameters - old.fitted.n_parameters, new.evidence - old.evidence
    gain += new.allowance - old.allowance
    # Bartlett's correction, as for a regression: in few values, the noise is fitted too small.
    gain *= 1 - _shared_parameters(new.fitted) / new.fitted.n_obs
    # A search also chooses among shapes, which costs a degree of freedom.
    df, tests = (max(extra + 1, 1), SHAPES * places) if places > 1 else (max(extra, 1), 1)
    significant = special.chdtrc(df, max(2 * gain, 0)) < alpha / tests
    return bool(2 * gain > extra * math.log(new.fitted.n_obs) and (significant or (extra < 0 and gain > 0)))


def earns_as_adjustment(old: Account, new: Account, deficient: Sequence[str], alpha: float) -> bool:
    """By BIC and the likelihood ratio; or by being a better account of what the `deficient` states' diffusion was."""
    extra, gain = new.fitted.n_parameters - old.fitted.n_parameters, new.evidence - old.evidence
    if new.score < old.score and boundary_p(max(2 * gain, 0), max(extra - 1, 0)) < alpha / _TROUBLES:
        return True
    saved = refund(new, deficient)
    return saved > 0 and new.score - saved < old.score - ALIKE / 2


def refund(account: Account, deficient: Sequence[str]) -> float:
    """In BIC. Diffusion that has become needless no longer counts as a parameter."""
    price = math.log(account.fitted.n_obs)
    return sum(max(price - use, 0) for use in use_of_diffusion(account.fitted, deficient))


def handicap(physics: Account, trouble: Account, places: int) -> float:
    """In BIC, of physics against a trouble. Its prior chance is spread over all the places that were searched."""
    return 2 * (math.log(places) + trouble.allowance - physics.allowance)


def use_of_diffusion(fit: Fitted, states: Sequence[str]) -> list[float]:
    """For each state, twice the log-likelihood that is lost without its diffusion, if nothing is fitted again."""
    held = (fit.problem.among(diffusion_parameters(fit.problem.equations, state)) for state in states)
    here = fit.solution.optimum.at.value
    return [max(2 * (fit.likelihood.value(fit.x * ~own) - here), 0) if fit.x[own].any() else 0 for own in held]


def diffusing_states(fit: Fitted) -> list[str]:
    """A quick stand-in for the test of the diffusion."""
    states = fit.problem.equations.physical_states
    uses = use_of_diffusion(fit, states)
    return [state for state, use in zip(states, uses, strict=True) if use > 3 * math.log(fit.n_obs)]


def is_white(fit: Fitted) -> bool:
    """A quick look at the residuals, before the full tests."""
    return bool(fit.likelihood.autocorrelation(fit.x) < 3 / fit.n_obs**0.5)


def left_open(old: Fitted, new: Fitted) -> list[str]:
    """The new parameters that the data does not determine."""
    names = np.array(new.problem.bases)
    # A parameter that takes over from one that was open already adds nothing to that.
    loose = new.information.undetermined & (_open_directions(new) > _open_directions(old))
    table, fresh = new.parameters, new.problem.physical & ~new.problem.among(old.problem.bases)
    loose |= (new.problem.lower == 0) & (table["se"] > _RIDGE * table["estimate"]).to_numpy()
    return list(dict.fromkeys(names[loose & fresh].tolist()))


def _open_directions(fit: Fitted) -> int:
    information = fit.information
    inert = information.inert & fit.problem.physical
    return int(information.free.sum() - information.directions.shape[1] + inert.sum())


def log_error(fit: Fitted, misses: np.ndarray) -> float:
    """The logarithm of each output's RMS miss, averaged over the measured values: a measure in no one's units."""
    outputs = fit.problem.outputs
    error = np.log(np.bincount(outputs, misses**2)[outputs] / np.bincount(outputs)[outputs] + 1e-300).mean() / 2
    return float(error) if np.isfinite(error) else math.inf


def simulation_error(fit: Fitted) -> float:
    try:
        pairs = zip(fit.runs, fit.mean_outputs, strict=True)
        return log_error(fit, np.concatenate([run.misses(mean)[run.present] for run, mean in pairs]))
    except NumericalError:
        return math.inf
