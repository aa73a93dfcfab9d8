"""What a user must be told about a model's events and switches."""

from collections.abc import Iterator, Sequence

import numpy as np

from .._display import in_words
from ..engine.problem import Problem
from ..model.arithmetic import NUMPY
from ..model.switches import Switch
from ..objective.likelihood import Likelihood

_SMOOTH = "A smooth step, such as (1 + tanh((x - limit)/width))/2, has neither trouble."


def about_events(problem: Problem, thetas: Sequence[np.ndarray] | np.ndarray) -> Iterator[str]:
    """Events that never happen, and steady states of a drift that has none."""
    equations, schedule = problem.equations, problem.filter.schedule
    names, inside, times = list(equations.events), np.zeros(len(schedule.timed), dtype=bool), np.empty(0)
    for run, theta in zip(problem.runs, thetas, strict=True) if schedule.timed else ():
        times = schedule.by_formula(theta, run).time[: len(inside)]
        inside |= (times >= run.time[0]) & (times <= run.time[-1])
    for position in np.flatnonzero(~inside):
        number, at = schedule.timed[position]
        when = f"{times[position]:g}" + f" ({at})" * bool(at.names)
        yield f'The event "{names[number - 1]}" at t = {when} lies outside every run, so it never happens.'
    for number, column in equations.event_columns.items():
        regimens = (restart.regimen for run in problem.runs for restart in run.events.restarts)
        has_run_before = any(regimen and regimen.event == number for regimen in regimens)
        if not has_run_before and not any((run.events.event == number).any() for run in problem.runs):
            yield f'The event "{names[number - 1]}" never happens: no run has a value other than 0 in "{column}".'
    has_regimen = any(restart.regimen for run in problem.runs for restart in run.events.restarts)
    if has_regimen and equations.uses_time and "t" in equations.reach(equations.drift.values()):
        yield "[drift] changes with t, but the steady state of a record with SS = 1 holds t at the time of that record."


def without_slope(problem: Problem, names: Sequence[str]) -> dict[str, str]:
    """Those of these parameters, which have no effect on the fit, where a condition is the cause and not the data."""
    equations, found = problem.equations, {}
    for switch in equations.switches:
        if switch.jump and not any(switch.gap.operations == own.gap.operations for own in equations.time_switches):
            for name in equations.reach([switch.gap]) & set(names):
                found[name] = (
                    f"{name} was not estimated: it stands only in a condition of where() in {switch.place}, which "
                    "gives the likelihood no slope in it. Write the switch as a smooth step, such as "
                    f"(1 + tanh((x - {name})/width))/2, or try values of it under [constants]."
                )
    return found


def about_switches(likelihood: Likelihood, x: np.ndarray) -> Iterator[str]:
    problem = likelihood.problem
    equations, schedule = problem.equations, problem.filter.schedule
    on_states = [s for s in equations.drift_switches if s.jump and equations.reach([s.gap]) & set(equations.states)]
    sampled, jumping = set[str](), set[str]()
    for position, theta in enumerate(likelihood.thetas(x)):
        sampled.update(schedule.sampled_only(theta, problem.runs[position]) if equations.time_switches else ())
        jumping.update(_jumping(likelihood, position, theta, on_states) if on_states else ())
    if sampled:
        yield (
            f"{in_words(sorted(sampled))}: the times of a switch could only be sought by sampling, so a very short "
            "pulse may have been missed."
        )
    if jumping:
        yield (
            f"{in_words(sorted(jumping))}: the equation jumps at a condition on a state. That moment is found only by "
            "the integrator's error control, which can miss a short spell, and the derivatives do not see it move, so "
            f"the estimates and their errors are rough. {_SMOOTH}"
        )


@np.errstate(all="ignore")
def _jumping(likelihood: Likelihood, position: int, theta: np.ndarray, switches: list[Switch]) -> Iterator[str]:
    """The places where the path crosses a condition whose two branches differ there."""
    problem = likelihood.problem
    equations = problem.equations
    grid = problem.filter.schedule.placed(theta, likelihood.grids[position])
    details, k = problem.filter.details(theta, grid), len(equations.inputs)
    steps = grid.steps[1:]
    shares = np.linspace(0, 1, int(np.clip(100_000 // len(grid.row), 2, 200)))[:, None, None]
    states = details["filtered"][:-1] + shares * (details["predicted"][1:] - details["filtered"][:-1])
    inputs = steps[:, 2 : 2 + k] + shares * steps[:, [1]] * steps[:, 2 + k : 2 + 2 * k]
    values = dict(zip((*equations.states, *equations.inputs), np.concatenate([states, inputs], axis=2).T, strict=True))
    values |= dict(zip(equations.parameters, problem.natural_thetas(theta), strict=True))
    scope = equations.scope(values, steps[:, [0]] + shares.ravel() * steps[:, [1]], NUMPY)
    for switch in switches:
        assert switch.jump
        gap, jump = (np.broadcast_to(scope(part), (len(steps), len(shares))) for part in (switch.gap, switch.jump))
        crossed = ((gap[:, :-1] > 0) != (gap[:, 1:] > 0)) & (steps[:, [1]] > 0)
        before, after = jump[:, :-1][crossed], jump[:, 1:][crossed]
        # Branches that meet differ on either side of the crossing by no more than they change across it.
        apart = np.minimum(np.abs(before), np.abs(after)) > np.abs(after - before) + 1e-3 * np.nanmax(
            np.abs(jump), initial=0
        )
        if apart.any():
            yield switch.place
