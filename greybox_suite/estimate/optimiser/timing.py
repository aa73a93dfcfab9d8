"""Parameters that say when something happens.

The likelihood has a corner or a jump wherever such a time passes a measurement, and may have an optimum between
each two. A cell is a range of the parameter in which it passes none.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from greybox_suite.compute.engine.problem import Problem
from greybox_suite.compute.objective.likelihood import Likelihood
from greybox_suite.errors import NumericalError
from greybox_suite.read.data.runs import Run

from .descent import Bounds, Optimum, minimise

_MOST_CELLS = 40  # that are tried as starts
_INSIDE = 1e-9  # of the distance between rows: how far a cell's bounds keep from them


def _edges(problem: Problem, x: np.ndarray, of_dead_times: bool = True) -> dict[int, np.ndarray]:
    """For each entry of x that moves a time: its values at which that time is on a measurement, rising.

    A dead time moves very many, so it gets only the nearest edges.
    """
    found: dict[int, list[np.ndarray]] = {}
    for run, index in zip(problem.runs, problem.index, strict=True) if problem.filter.schedule.moves else ():
        marks, rows = problem.filter.schedule.by_formula(x[index], run), run.present.any(axis=1)
        times = np.append(run.time[0], run.time[rows])
        for mark, position in np.argwhere(marks.slopes) if np.isfinite(marks.time).all() else ():
            if position in problem.population.positions:  # each run's time is then its own, and not this one
                continue
            moves = (times - marks.time[mark]) / marks.slopes[mark, position]
            found.setdefault(index[position], []).append(x[index[position]] + moves)
        for position, moves in _moves_of_dead_times(problem, x[index], run, times) if of_dead_times else ():
            found.setdefault(index[position], []).append(x[index[position]] + moves)
    edges = {entry: np.unique(np.concatenate(parts)) for entry, parts in found.items()}
    edges = {
        entry: its_edges[np.diff(its_edges, prepend=-np.inf) > _INSIDE * np.ptp(its_edges)]
        for entry, its_edges in edges.items()
    }
    return {entry: its_edges for entry, its_edges in edges.items() if len(its_edges) > 1}


def _moves_of_dead_times(
    problem: Problem, theta: np.ndarray, run: Run, times: np.ndarray
) -> Iterator[tuple[int, np.ndarray]]:
    """For a parameter's position, the changes that bring a delayed input's step to the nearest of these `times`."""
    schedule = problem.filter.schedule
    for delay, marks in zip(problem.equations.delays.values(), schedule.arrivals(theta[None], [run]), strict=True):
        if problem.equations.inputs[delay.input].hold == "linear":  # it has no steps, and gives no corners
            continue
        for position in set(np.flatnonzero(marks.slopes.any(axis=0)).tolist()) - set(problem.population.positions):
            moving = marks.take((marks.slopes[:, position] != 0) & (marks.time <= times[-1]))
            nearest = np.clip(np.searchsorted(times, moving.time)[:, None] + np.arange(-2, 2), 0, len(times) - 1)
            moves = np.sort(((times[nearest] - moving.time[:, None]) / moving.slopes[:, [position]]).ravel())
            yield position, moves[np.abs(moves) <= 2 * problem.interval / np.abs(marks.slopes[:, position]).max()]


def _margin(edges: np.ndarray) -> float:
    return float(max(_INSIDE * np.diff(edges).min(), 1e-11 * np.abs(edges).max()))


def _in_cells(bounds: Bounds, edges: dict[int, np.ndarray], x: np.ndarray) -> Bounds:
    lower, upper = bounds.lower.copy(), bounds.upper.copy()
    for entry, its_edges in edges.items():
        low, high = np.concatenate([[-np.inf], its_edges, [np.inf]])[
            np.searchsorted(its_edges, x[entry], "right") + np.arange(2)
        ]
        lower[entry], upper[entry] = np.clip(
            [low + _margin(its_edges), high - _margin(its_edges)], lower[entry], upper[entry]
        )
    return replace(bounds, lower=lower, upper=upper)


def on_corner(problem: Problem, x: np.ndarray) -> np.ndarray:
    """The entries of x that put a time on a measurement."""
    found = np.zeros(len(x), dtype=bool)
    for entry, its_edges in _edges(problem, x).items():
        found[entry] = np.abs(its_edges - x[entry]).min() < 2 * _margin(its_edges)
    return found


def across_corners(
    optimum: Optimum[Likelihood], bounds: Bounds, precision: float, iterations: int
) -> Optimum[Likelihood]:
    """Where a descent stalled, go on cell by cell. A corner with worse values on both sides is an optimum too."""
    edges = {} if optimum.converged else _edges(optimum.objective.problem, optimum.x)

    def within(start: Optimum[Likelihood], x: np.ndarray) -> Optimum[Likelihood]:
        cell = _in_cells(bounds, _edges(start.objective.problem, x), x)
        return minimise(start.objective, np.clip(x, cell.lower, cell.upper), cell, precision, iterations)

    if not edges:
        return optimum
    best = within(optimum, optimum.x)
    for _ in range(_MOST_CELLS):
        before, problem = best, best.objective.problem
        for entry in np.flatnonzero(on_corner(problem, best.x) & (bounds.lower < bounds.upper)).tolist():
            its_edges, x = _edges(problem, best.x)[entry], best.x.copy()
            x[entry] = 2 * its_edges[np.argmin(np.abs(its_edges - x[entry]))] - x[entry]
            beyond = within(best, x)
            if beyond.at.value < best.at.value - 1e-5:
                best = beyond
        if best is before:
            break
    return best


def scanned_starts(
    problem: Problem,
    x: np.ndarray,
    bounds: Bounds,
    descend: Callable[[np.ndarray, Bounds], Optimum[Likelihood]],
) -> list[np.ndarray]:
    """The best few of short descents from every cell, best first. Each parameter is scanned in turn."""
    names = list(dict.fromkeys(problem.bases[entry] for entry in _edges(problem, x, of_dead_times=False)))
    ends: list[Optimum[Likelihood]] = []
    for name in names * (1 + (len(names) > 1)):
        middles = {}
        for entry, entry_values in _edges(problem, x).items():
            inside = np.unique(np.clip(entry_values, bounds.lower[entry], bounds.upper[entry]))
            if problem.bases[entry] == name and len(inside) > 1:
                middles[entry] = (inside[1:] + inside[:-1]) / 2
        count, found = min(max(map(len, middles.values()), default=0), _MOST_CELLS), []
        for share in (np.arange(count) + 0.5) / max(count, 1):
            start = x.copy()
            for entry, entry_values in middles.items():
                start[entry] = entry_values[int(share * len(entry_values))]
            try:
                found.append(descend(start, _in_cells(bounds, {k: _edges(problem, start)[k] for k in middles}, start)))
            except NumericalError:
                continue
        ends = sorted([*ends, *found], key=lambda end: end.at.value)[:3]
        x = ends[0].x.copy() if ends else x
        if len(middles) > 1 and found:  # each run has its own time, and takes the cell that suits it best
            by_run = np.argmin([end.objective.by_run(end.x) for end in found], axis=0)
            for index, best in zip(problem.index, by_run, strict=True):
                entry_values = index[problem.per_run[index]]
                x[entry_values] = found[best].x[entry_values]
            ends.insert(0, descend(x, bounds))
            x = ends[0].x
    return [end.x for end in ends]
