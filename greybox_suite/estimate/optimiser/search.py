"""From several starts to the best optimum."""

import contextlib
import itertools
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from greybox_suite._display import Progress, silent
from greybox_suite._parallel import each, with_threads
from greybox_suite.compute.engine.problem import Problem
from greybox_suite.compute.objective.likelihood import Likelihood
from greybox_suite.describe.model.edits import with_diffusion, with_plain_noise
from greybox_suite.errors import DataError, NumericalError

from .dead_times import dead_time_starts
from .descent import Bounds, Optimum
from .escapes import better_start
from .kinks import past_kinks
from .levels import levels_of, with_scanned_levels
from .one_start import FINE, IN_FULL, Shortcuts, Solution, bounds_of, descend, most_iterations, settle
from .projection import linear_parameters, projected_start
from .starts import Starts
from .timing import scanned_starts

FEWEST_STARTS, MOST_STARTS = 4, 12
SAME_OPTIMUM = 0.1  # in log-likelihood
_REPLACED = 4  # failed starts, for each that was solved
_EQUAL = 0.02
_MOST_STALLED = 3
_MOST_RIDGES = 4  # that are left one after another
_CAREFUL = 1e-8  # the tolerance of a second descent, after such an optimum


def solve(
    problem: Problem,
    starts: Iterable[np.ndarray],
    bounds: Bounds,
    precision: float = FINE,
    shortcuts: Shortcuts = IN_FULL,
) -> Solution:
    """The best of exactly these starts. Each is given up once it cannot catch up with an earlier one."""
    race = _Race(problem, bounds, shortcuts)
    for x in starts:
        race.run([x])
        reached = [-optimum.at.value for optimum in race.optima]
        race.shortcuts = replace(shortcuts, to_beat=max([shortcuts.to_beat, *reached]))
    race.shortcuts = shortcuts
    return race.result(precision)


def evaluated(problem: Problem) -> Solution:
    """At the model's own starting values, with steps fine enough for them. Nothing is optimised."""
    bounds = bounds_of(problem)
    return solve(problem, [problem.given], bounds.holding(bounds.lower <= bounds.upper, problem.given))


def search(problem: Problem, count: int | None, seed: int, progress: Progress = silent) -> Solution:
    """The best of `count` starts. By default a few, and more for as long as they disagree."""
    if len(problem.population) and len(problem.runs) < 2:
        raise DataError(
            f"{problem.equations.source}, [parameters] {problem.population.names[0]}: it varies between runs, but the "
            'data is one run. Give several files, or name the column that labels the runs: run = "...".'
        )
    starts = Starts(problem, np.random.default_rng(seed))
    race = _Race(problem, bounds_of(problem))
    candidates: Iterator[np.ndarray] = iter(starts)

    def run(more: int) -> None:
        """A start that cannot be solved is replaced, and not counted."""
        done = len(race.optima)
        progress(f"start {done + 1}" + (f" to {done + more}" if more > 1 else ""))
        while (missing := done + more - len(race.optima)) and not is_hopeless():
            race.run(list(itertools.islice(candidates, missing)))

    def is_hopeless() -> bool:
        failed = len(race.ends) - len(race.optima)
        return failed >= (1 if count == 1 else MOST_STARTS + _REPLACED * len(race.optima))

    run(1)
    if count != 1 and problem.filter.schedule.moves:
        progress("a start between each two rows")
        delayed = dead_time_starts(problem, starts.first, race.bounds) if problem.equations.delays else []
        first = delayed[0] if delayed else starts.first
        scanned = [*delayed, *scanned_starts(problem, first, race.bounds, partial(descend, problem, iterations=10))]
        race.run(scanned)
        if scanned and race.optima:
            starts.hold(race.optima[0].x, problem.among(problem.equations.timing))
    if count != 1 and levels_of(problem) and (starts.diffusions.any() or not race.optima or race.drifts()):
        progress("a start with the levels of the conditions scanned")
        race.run([_with_levels_found(problem, starts)])
    if count != 1:
        run((count or FEWEST_STARTS) - 1)
    if count is None:
        if not problem.has_gaussian_centre and race.in_doubt():
            progress("a start from least squares")
            race.run([_by_least_squares(problem, starts)])
        if (
            problem.has_gaussian_centre
            and not len(problem.population)
            and (linear := linear_parameters(problem)).any()
            and (problem.physical & ~linear).any()
        ):
            progress("a start with the linear parameters solved for")
            race.run([projected_start(problem, starts.first, linear, race.bounds)])
        if problem.equations.states and not starts.diffusions.any() and (race.in_doubt() or race.drifts()):
            progress("a start with temporary diffusion")
            race.run([_relaxed(problem, starts)])
        while race.in_doubt() and len(race.optima) < MOST_STARTS and starts.varied.any() and not is_hopeless():
            run(min(2, MOST_STARTS - len(race.optima)))
    race.pass_kinks(progress)
    if count != 1:
        race.leave_ridges(progress)
    return race.result(FINE)


def _relaxed(problem: Problem, starts: Starts) -> np.ndarray:
    """A start for an ODE from a fit with diffusion, whose likelihood has far fewer false optima."""
    if len(problem.equations.states) > 12:
        return starts.scattered(1)
    loose = problem.of(with_diffusion(problem.model))
    others = Starts(loose, starts.rng)
    try:
        end = descend(loose, others.spread(others.first, 2, 0.3), bounds_of(loose), iterations=40)
    except NumericalError:
        return starts.scattered(1)
    return np.where(starts.physical, problem.vector(loose.values(end.x), starts.first), starts.first)


def _with_levels_found(problem: Problem, starts: Starts) -> np.ndarray:
    """A filter that follows the data shows where it switches, however wrong the other parameters are.

    A row on the wrong side of an event is an outlier, so these fits use the resistant likelihood.
    """
    models = [problem.model]
    if not starts.diffusions.any() and len(problem.equations.states) <= 12:
        models.insert(0, with_diffusion(problem.model))
    values: dict[str, float] = {}
    for model in models:
        resistant = Problem(model, problem.runs, robust=True)
        others, bounds = Starts(resistant, starts.rng), bounds_of(resistant)
        x = others.spread(others.first, 0.3, 0.3)
        x = np.where(others.physical, resistant.vector(values, x), x)
        with contextlib.suppress(NumericalError):
            for _ in range(3):
                x = descend(resistant, with_scanned_levels(resistant, x, bounds), bounds, iterations=15).x
        values = resistant.values(x)
    return with_scanned_levels(problem, problem.vector(values, starts.first), bounds_of(problem))


def _by_least_squares(problem: Problem, starts: Starts) -> np.ndarray:
    """Normal noise can start where the model gives a value that another family rules out."""
    plain = Problem(with_plain_noise(problem.model), [run.with_outputs(run.outputs) for run in problem.runs])
    try:
        end = descend(plain, Starts(plain, starts.rng).first, bounds_of(plain), iterations=40)
    except NumericalError:
        return starts.scattered(1)
    return np.where(starts.physical, problem.vector(plain.values(end.x), starts.first), starts.first)


class _Race:
    """Collects where each start ended. A start that fails harms no other."""

    def __init__(self, problem: Problem, bounds: Bounds, shortcuts: Shortcuts = IN_FULL) -> None:
        self.problem, self.bounds, self.shortcuts = problem, bounds, shortcuts
        self.starts: list[np.ndarray] = []
        self.ends: list[Optimum[Likelihood] | NumericalError] = []

    @property
    def optima(self) -> list[Optimum[Likelihood]]:
        return sorted((end for end in self.ends if isinstance(end, Optimum)), key=lambda end: end.at.value)

    def _end(self, x: np.ndarray) -> Optimum[Likelihood] | NumericalError:
        try:
            return descend(self.problem, x, self.bounds, self.optima, shortcuts=self.shortcuts)
        except NumericalError as error:
            return error

    def run(self, starts: list[np.ndarray]) -> None:
        """These starts know of earlier ones but not of each other, so they may run side by side."""
        self.starts += starts
        optima = self.optima
        with with_threads(bool(optima) and optima[0].objective.suits_threads):
            self.ends += each(self._end, starts)

    def pass_kinks(self, progress: Progress) -> None:
        """A stalled descent says little about how good its optimum is, so the best few are taken further."""
        stalled = [end for end in self.optima[:_MOST_STALLED] if not end.converged]
        if stalled and self.problem.equations.has_kinks:
            progress("going on past a kink")
            further = each(partial(past_kinks, bounds=self.bounds, iterations=most_iterations(self.problem)), stalled)
            replaced = {id(old): new for old, new in zip(stalled, further, strict=True)}
            self.ends = [replaced.get(id(end), end) for end in self.ends]

    def leave_ridges(self, progress: Progress) -> None:
        """For as long as the best end is on a ridge, and there is a better point beside it, start again there."""

        def short_descent(x: np.ndarray, bounds: Bounds, iterations: int) -> Optimum[Likelihood]:
            return descend(self.problem, x, bounds, iterations=iterations)

        for _ in range(_MOST_RIDGES if self.optima else 0):
            start = better_start(self.optima[0], self.bounds, short_descent)
            if start is None:
                return
            progress("a start beside a ridge")
            self.run([start])

    def _more_carefully(self, found: Solution, precision: float) -> Solution:
        """Beside a blow-up, long steps can lead to where only they give a solution. Short ones do not."""
        rough = self.optima[0]
        for x in (rough.x, next(x for x, end in zip(self.starts, self.ends, strict=True) if end is rough)):
            with contextlib.suppress(NumericalError):
                again = settle(
                    descend(self.problem, x, self.bounds, tolerance=_CAREFUL), self.bounds, precision, IN_FULL
                )
                return min(found, again, key=lambda entry: entry.sure_value)
        return found

    def in_doubt(self) -> bool:
        """Whether the best value has yet to be reached by three starts."""
        values = [optimum.at.value for optimum in self.optima]
        return not values or sum(value < values[0] + SAME_OPTIMUM for value in values) < 3

    def drifts(self) -> bool:
        """Whether the best fit's residuals run in long stretches, as they do at a false optimum."""
        best = self.optima[0]
        return best.objective.autocorrelation(best.x) > 0.4

    def result(self, precision: float) -> Solution:
        failures = [end for end in self.ends if isinstance(end, NumericalError)]
        best: Solution | None = None
        tried: list[Optimum[Likelihood]] = []
        optima = self.optima
        rounding = optima[0].objective.rounding(optima[0].x) if len(optima) > 1 else 0
        tie = _EQUAL + rounding
        # Of optima that fit equally well, as when two terms swap roles, the earliest start's is meant.
        equal = [end for end in self.ends if isinstance(end, Optimum) and end.at.value < optima[0].at.value + tie]
        for optimum in equal[:1] + optima:
            # Rough steps can flatter an optimum, so the next is tried if the first falls behind it.
            if best and optimum.at.value > best.sure_value - SAME_OPTIMUM - rounding:
                break
            if not any(np.array_equal(optimum.x, other.x) for other in tried):
                tried.append(optimum)
                try:
                    solution = settle(optimum, self.bounds, precision, self.shortcuts)
                except NumericalError as error:
                    failures.append(error)
                    continue
                best = solution if best is None or solution.sure_value < best.sure_value else best
        if best is None:
            raise failures[0]
        if (
            best.integration_error > self.problem.n_obs and not self.shortcuts.iterations
        ):  # shorter steps take another path
            best = self._more_carefully(best, precision)
        reached = tuple(-end.at.value if isinstance(end, Optimum) else np.nan for end in self.ends)
        first = str(self.ends[0]) if isinstance(self.ends[0], NumericalError) else ""
        moves = [
            (other.x, other.x - best.optimum.x)
            for other in equal
            if other.converged and best.optimum.at.value > other.at.value - tie
        ]
        twin = next((x for x, move in moves if move @ best.optimum.at.information @ move > 100), None)
        return replace(best, reached=reached, first_failure=first, twin=twin)
