"""Starts for dead times. The likelihood has an optimum wherever the delayed input happens to resemble the response."""

import numpy as np

from greybox_suite.compute.engine.problem import Problem
from greybox_suite.compute.objective.likelihood import Likelihood
from greybox_suite.errors import NumericalError

from .descent import Bounds

_MOST_TRIED = 48  # values of one dead time in a pass
_LONGEST = 0.5  # of a run: a dead time without an upper bound is sought so far
_BEST = 2


def _entries_and_values(problem: Problem, x: np.ndarray, bounds: Bounds) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each dead time, the entries of x of a parameter that moves it, and values from no delay to a long one."""
    found, run, index = [], max(problem.runs, key=lambda run: np.ptp(run.time)), problem.index[0]
    is_free = (bounds.lower < bounds.upper)[index]
    for lag, *slopes in problem.filter.schedule.lags(x[index], problem.runs[0]):
        for position in np.flatnonzero(np.nan_to_num(slopes) * is_free)[:1]:
            entry = index[position]
            ends = x[entry] + (np.array([0, _LONGEST * np.ptp(run.time)]) - lag) / slopes[position]
            ends = np.where(np.isfinite(bounds.sides[:, entry]), bounds.sides[:, entry], np.sort(ends))
            count = int(np.ptp(ends) * abs(slopes[position]) / (problem.interval or np.inf)) + 1
            found.append(
                (np.unique(problem.index[:, position]), ends[0] + np.ptp(ends) * (np.arange(count) + 0.5) / count)
            )
    return found


@np.errstate(all="ignore")
def _promise(likelihood: Likelihood, x: np.ndarray, held: np.ndarray) -> float:
    """The deviance that would be left if the other parameters of the physics acted linearly, and were fitted again.

    The residuals' squares would not do: under noise with heavy tails, the worst misses have the smallest.
    """
    problem = likelihood.problem
    found = likelihood.filtered(problem.known_thetas(x), True)
    slopes = found.jacobian[:, (problem.physical & ~held)[problem.index[0]]]
    if not (np.isfinite(slopes).all() and np.isfinite(found.residuals + found.deviance).all()):
        return np.inf
    slopes = slopes / (np.linalg.norm(slopes, axis=0) + 1e-300)
    explained = slopes @ np.linalg.lstsq(slopes, found.residuals, rcond=1e-8)[0]
    return float(found.deviance.sum() - explained @ explained / 2)


def dead_time_starts(problem: Problem, x: np.ndarray, bounds: Bounds) -> list[np.ndarray]:
    """x with the most promising dead times, the best first. Each is scanned in turn, at one value for each row."""
    scans, starts = _entries_and_values(problem, x, bounds), list[np.ndarray]()
    held = problem.among(problem.equations.timing)
    try:
        likelihood = Likelihood.at(problem, x) if scans else None
    except NumericalError:
        return []
    for entries, values in scans * (2 if len(scans) > 1 else 1):
        assert likelihood
        promises, spacing = np.full(len(values), np.inf), -(-len(values) // _MOST_TRIED)
        # Short dead times are the likeliest, so a long record is looked at more closely there, and around the best.
        tried = np.unique((len(values) * np.linspace(0, 1, _MOST_TRIED, endpoint=False) ** 2).astype(int))
        tried = np.arange(len(values)) if spacing == 1 else tried
        while len(tried):
            for position in tried:
                promises[position] = min(_promise(likelihood, _with(x, entries, values[position]), held), 1e300)
            known, best = np.flatnonzero(promises < np.inf), int(np.argmin(promises))
            neighbours = np.array([known[known < best].max(initial=-1), known[known > best].min(initial=len(values))])
            middles = (neighbours + best) // 2
            tried = middles[(middles >= 0) & (promises[np.maximum(middles, 0)] == np.inf)]
        known = np.flatnonzero(promises < np.inf)
        padded = np.concatenate([[np.inf], promises[known], [np.inf]])
        dips = known[(padded[1:-1] <= padded[:-2]) & (padded[1:-1] < padded[2:])]
        starts = [_with(x, entries, values[dip]) for dip in dips[np.argsort(promises[dips])[:_BEST]]]
        x = starts[0]
    return starts


def _with(x: np.ndarray, entries: np.ndarray, value: float) -> np.ndarray:
    changed = x.copy()
    changed[entries] = value
    return changed
