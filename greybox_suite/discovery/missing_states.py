"""A missing state: a first-order lag on an input or a sensor, or a hidden store beside a state."""

from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import numpy as np

from .._parallel import each
from ..estimation.fitted import Fitted
from ..estimation.trajectory import Trajectory
from ..model.extensions import with_input_lag, with_sensor_lag, with_store
from ..model.model import Model
from .candidates import Account, Candidate, attempt
from .repairs import Repair


@dataclass(frozen=True, eq=False)
class AddedState(Repair):
    """`first` is where the state starts, if that is to be estimated. `state` is its name, once it has one."""

    kind = "state"
    name: ClassVar[str]
    is_lag: ClassVar[bool] = True
    time_constant: float
    first: float | None = None
    state: str = ""

    @abstractmethod
    def added(self, model: Model) -> tuple[Model, str]:
        """The model with the state, and its name."""

    def apply(self, model: Model) -> Model:
        return self.added(model)[0]

    @property
    def title(self) -> str:
        return f"the {self.name} of {self.target}"

    @property
    def prior_lines(self) -> tuple[str, ...]:
        return ("change", "added state")

    def stands(self, model: Model) -> bool:
        return self.state in model.states

    def time(self, fit: Fitted) -> str:
        """The state's time constant, in words."""
        tau = fit.estimates.get(fit.model.equations.drift[self.state].names[-1])
        return f", with a time constant of {tau:.3g}" if tau else ""


class InputLag(AddedState):
    name = "input lag"

    def added(self, model: Model) -> tuple[Model, str]:
        return with_input_lag(model, self.target, self.time_constant, self.first)

    def describe(self, fit: Fitted) -> str:
        return f"The input {self.target} does not act at once, but through a lag ({self.state}){self.time(fit)}."

    @property
    def renames(self) -> Mapping[str, str]:
        return {self.target: self.state}


class SensorLag(AddedState):
    name = "sensor lag"

    def added(self, model: Model) -> tuple[Model, str]:
        return with_sensor_lag(model, self.target, self.time_constant)

    def describe(self, fit: Fitted) -> str:
        return f"The sensor of {self.target} lags behind what it measures ({self.state}){self.time(fit)}."


@dataclass(frozen=True, eq=False)
class Store(AddedState):
    name = "hidden store"
    is_lag = False
    diffusion: float = 0.0

    def added(self, model: Model) -> tuple[Model, str]:
        return with_store(model, self.target, self.time_constant, self.first or 0.0, self.diffusion)

    def describe(self, fit: Fitted) -> str:
        return f"{self.target} exchanges with a hidden store ({self.state}){self.time(fit)}."

    def flaw(self, fit: Fitted) -> str | None:
        """With a free start in each run, a store can mimic almost anything. A real one starts near its state."""
        path = Trajectory.of(fit)
        firsts, seen = path[self.state][np.unique(path.run, return_index=True)[1]], path[self.target]
        if np.abs(firsts - np.clip(firsts, seen.min(), seen.max())).max() <= np.ptp(seen):
            return None
        return (
            f"its store would start at {firsts[np.abs(firsts - seen.mean()).argmax()]:.3g}, while {self.target} "
            f"stays between {seen.min():.3g} and {seen.max():.3g}"
        )


def _forms(now: Account, interval: float, deficient: Sequence[str]) -> Iterator[list[AddedState]]:
    """For each added state its forms. One is tried only if the one before it showed some gain."""
    fit, path = now.fitted, Trajectory.of(now.fitted)
    equations = fit.model.equations
    earlier = [repair for repair in now.others if isinstance(repair, AddedState)]
    done, added = {(type(own), own.target) for own in earlier}, {own.state for own in earlier}
    in_drift = equations.reach(equations.drift.values())
    for name in equations.inputs:
        if name in in_drift and path.varies(name) and (InputLag, name) not in done:
            yield [InputLag(name, interval, first) for first in (None, float(path[name][0]))]
    for output, expression in equations.observe.items():
        if (SensorLag, output) not in done and equations.reach([expression]) & set(equations.physical_states):
            yield [SensorLag(output, interval)]
    for state in deficient:
        if state not in added and (Store, state) not in done:
            diffusion = 0.3 * fit.estimates.get(equations.diffusion[state].text, 0.0)
            yield [Store(state, 5 * interval, float(path[state][0]), diffusion=diffusion)]


def _fitted(now: Account, forms: list[AddedState]) -> Candidate | None:
    found: list[Candidate] = []
    for form in forms:
        if found and found[0].fitted.loglik < now.fitted.loglik + 2:
            break
        model, state = form.added(now.fitted.model)
        slower = replace(form, time_constant=5 * form.time_constant).apply(now.fitted.model).equations.parameters
        starts = {name: own.start or 0.0 for name, own in slower.items() if own != model.equations.parameters[name]}
        if fitted := attempt(now.fitted, model, [{}, starts], form.title):
            repair = replace(form, state=state)
            found.append(
                Candidate(fitted, now.history.then(repair), (repair,), form.name, form.target, state, (state,))
            )
    return min(found, key=lambda candidate: candidate.bic, default=None)


def missing_states(now: Account, deficient: Sequence[str]) -> list[Candidate]:
    """A candidate for each input, each output and each of the `deficient` states."""
    if not now.fitted.model.states or not (interval := now.fitted.problem.interval):
        return []
    return list(filter(None, each(partial(_fitted, now), _forms(now, interval, deficient))))
