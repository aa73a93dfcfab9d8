"""A missing state: a first-order lag on an input or a sensor, or a hidden store beside a state."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from greybox_suite.describe.model.extensions import with_input_lag, with_sensor_lag, with_store
from greybox_suite.describe.model.model import Model
from greybox_suite.estimate.estimation.fitted import Fitted
from greybox_suite.estimate.estimation.trajectory import Trajectory

from .repairs import Repair


@dataclass(frozen=True, eq=False)
class AddedState(Repair):
    """`first` is where the state starts, if that is to be estimated. `state` is its name, once it has one."""

    kind = "state"
    name: ClassVar[str]
    mechanism_name: ClassVar[str]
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
        return ("change", "mechanism", "added state")

    @property
    def mechanism(self) -> str:
        return self.mechanism_name

    @property
    def added_states(self) -> tuple[str, ...]:
        return (self.state,)

    other_time = 5.0  # the time constant of its second start, over that of its first

    def named_in(self, model: Model) -> tuple["AddedState", tuple[()], tuple[dict[str, float], ...]]:
        """The parts of a proposal: the repair with its state's name, no effects, and a start at another pace."""
        changed, state = self.added(model)
        other = replace(self, time_constant=self.other_time * self.time_constant).apply(model).equations.parameters
        starts = {
            name: entry.start or 0.0 for name, entry in other.items() if entry != changed.equations.parameters[name]
        }
        return replace(self, state=state), (), (starts,)

    def stands(self, model: Model) -> bool:
        return self.state in model.states

    def time(self, fit: Fitted) -> str:
        """The state's time constant, in words."""
        tau = fit.estimates.get(fit.model.equations.drift[self.state].names[-1])
        return f", with a time constant of {tau:.3g}" if tau else ""


class InputLag(AddedState):
    name = "input lag"
    mechanism_name = "heater or actuator with its own capacity"

    def added(self, model: Model) -> tuple[Model, str]:
        return with_input_lag(model, self.target, self.time_constant, self.first)

    def describe(self, fit: Fitted) -> str:
        return f"The input {self.target} does not act at once, but through a lag ({self.state}){self.time(fit)}."

    @property
    def renames(self) -> Mapping[str, str]:
        return {self.target: self.state}


class SensorLag(AddedState):
    name = "sensor lag"
    mechanism_name = "sensor with its own capacity"

    def added(self, model: Model) -> tuple[Model, str]:
        return with_sensor_lag(model, self.target, self.time_constant)

    def describe(self, fit: Fitted) -> str:
        return f"The sensor of {self.target} lags behind what it measures ({self.state}){self.time(fit)}."


@dataclass(frozen=True, eq=False)
class Store(AddedState):
    name = "hidden store"
    mechanism_name = "second compartment"
    other_time = 1 / 5  # unlike a lag, a store changes the model least where it is slow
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
