"""Whether an account may be the result at all, whatever its score. Each check returns its reason, or None."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from greybox_suite._display import in_words
from greybox_suite.errors import NumericalError
from greybox_suite.estimate.estimation.cautions import pinned_values
from greybox_suite.estimate.estimation.fitted import Fitted
from greybox_suite.estimate.estimation.fitting import refit
from greybox_suite.estimate.estimation.trajectory import Trajectory
from greybox_suite.improve.discovery.candidates import Account
from greybox_suite.improve.discovery.guarantees import Guarantees

from .score import PERSISTENT, persistence_of, small_sample_factor

NOT_CONVERGED = "its fit does not converge"
CONVERGED = 5e-4  # the precision in log-likelihood of a full fit

_ITERATIONS = 80  # of a full fit
_UNSETTLED = 0.1  # in tempered log-likelihood: a step that promises less is well within the standard errors
_OVERDRAWN = 0.1  # of an amount's largest value
_RIDGE = 10  # a positive parameter whose standard error is this many times its size is on its way to infinity


@dataclass(frozen=True)
class Examination:
    """The full fit, unless the account failed before that; its `breach` of a guarantee; and why it is refused."""

    fitted: Fitted | None
    breach: str | None
    objection: str | None


def examine(account: Account, is_ode: bool, guarantees: Guarantees, first: Fitted) -> Examination:
    """Fit the account to the end, with all the checks before and after that. `first` is the user's model's fit."""
    fit, history = account.fitted, account.history
    breach = guarantees.breach(fit, history)
    if account.flaw or (breach and persistence_of(fit) > PERSISTENT):
        return Examination(None, breach, account.flaw or breach)
    if state := overdrawn_amount(fit, guarantees.amounts):
        return Examination(None, breach, f"it needs an amount of {state} that is well below zero")
    starts = [{}] if is_ode else [{}, fit.spread_levels()]
    fit = refit(fit, starts=starts, precision=CONVERGED, iterations=_ITERATIONS)
    breach = breach or guarantees.breach(fit, history) or guarantees.breach_beyond_the_data(fit)
    if breach or any(repair.is_only_reported for repair in history.repairs):  # it will never be the result
        return Examination(fit, breach, None)
    tempering = persistence_of(fit) * small_sample_factor(fit)
    return Examination(fit, None, objection_to(replace(account, fitted=fit), first, tempering))


def objection_to(account: Account, first: Fitted, tempering: float) -> str | None:
    """`account` has been fitted to the end. It is not blamed for what is wrong with the `first` fit as well."""
    fit = account.fitted
    if account.flaw:
        return account.flaw
    if not _can_be_simulated(fit) and _can_be_simulated(first):
        return "the model then blows up in pure simulation"
    if first.converged and fit.solution.optimum.remaining > _UNSETTLED * tempering:
        return NOT_CONVERGED
    if pinned_values(fit.solution).keys() - pinned_values(first.solution).keys():
        return "it takes equal values as exact, which inflates its likelihood"
    undetermined = _left_open(first, fit)
    return f"the data does not determine {in_words(undetermined)}" if undetermined else None


def overdrawn_amount(fit: Fitted, amounts: Sequence[str]) -> str | None:
    """An amount that diffusion takes well below zero. Laws that act down there explain nothing real."""
    if not len(fit.problem.filter.random):
        return None
    path = Trajectory.of(fit)
    hidden = (state for state in amounts if state in fit.model.states and not fit.model.equations.measured_by(state))
    return next((state for state in hidden if path[state].min() < -_OVERDRAWN * path[state].max()), None)


def _can_be_simulated(fit: Fitted) -> bool:
    try:
        return all(np.isfinite(mean[run.present]).all() for run, mean in zip(fit.runs, fit.mean_outputs, strict=True))
    except NumericalError:
        return False


def _left_open(first: Fitted, fit: Fitted) -> list[str]:
    """The new parameters that the data does not determine."""
    problem, information = fit.problem, fit.information
    # A parameter that takes over from one that was open already adds nothing to that.
    is_open = information.undetermined & (_open_directions(fit) > _open_directions(first))
    is_open |= (problem.lower == 0) & (fit.parameters["se"] > _RIDGE * fit.parameters["estimate"]).to_numpy()
    of_noise = problem.equations.reach(problem.equations.drift[state] for state in problem.equations.noise_states)
    is_new = problem.physical & ~problem.among([*first.problem.bases, *of_noise])
    return list(dict.fromkeys(np.array(problem.bases)[is_open & is_new].tolist()))


def _open_directions(fit: Fitted) -> int:
    information = fit.information
    inert = information.inert & fit.problem.physical
    return int(information.free.sum() - information.directions.shape[1] + inert.sum())
