"""How a simulated system is described, and how one run of the cycle on it is scored."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

import greybox_suite as gb

from .one_core import cycled


def steps(low, high, every):
    """An input that jumps to a new random level at fixed intervals."""
    return lambda t, rng: rng.uniform(low, high, int(t[-1] / every) + 2)[(t / every + 1e-9).astype(int)]


def pulses(high, every):
    return lambda t, rng: high * (steps(0, 1, every)(t, rng) > 0.5) * rng.uniform(0.6, 1)


def waves(low, high, period):
    """A smooth input, as the weather is."""

    def draw(t, rng):
        total = sum(np.sin(2 * np.pi * (t / (period * k) + rng.random())) for k in (0.37, 1, 2.3))
        return low + (high - low) * (total - total.min()) / np.ptp(total)

    return draw


@dataclass(frozen=True)
class System:
    """`hidden` holds what the user's model takes as a constant; it also lacks the `missing` summands."""

    name: str
    field: str
    drift: dict
    observe: dict  # column: (expression, noise sd)
    parameters: dict  # name: (the user's start, the true value, or the law that it really follows)
    initial: dict  # state: true value, or a range from which each run draws one
    duration: float
    inputs: dict[str, Callable] = field(default_factory=dict)
    diffusion: dict = field(default_factory=dict)
    define: dict = field(default_factory=dict)
    rows: int = 101
    runs: int = 2
    twist: str = ""
    missing: dict = field(default_factory=dict)  # state: what its true drift has as well

    @property
    def hidden(self):
        return {name: law for name, (_, law) in self.parameters.items() if isinstance(law, str)}

    @property
    def is_wrong(self):
        return bool(self.hidden or self.missing)

    def _keys(self):
        observe = {column: expression for column, (expression, _) in self.observe.items()}
        return {"drift": self.drift, "observe": observe, "inputs": list(self.inputs), "define": self.define}

    def model(self):
        """The user's model. A state that is not measured has a known initial value."""
        measured = {expression for expression, _ in self.observe.values()}
        return gb.Model(
            **self._keys(),
            parameters={name: {"start": start, "min": 0} for name, (start, _) in self.parameters.items()},
            initial={state: value for state, value in self.initial.items() if state not in measured},
        )

    def experiment(self, rng):
        """One run: the true model with its initial state, and the times and inputs."""
        initial = {s: float(rng.uniform(*v)) if isinstance(v, tuple) else v for s, v in self.initial.items()}
        define = self.define | {name: true for name, (_, true) in self.parameters.items()}
        drift = {state: f"{text} {self.missing.get(state, '')}" for state, text in self.drift.items()}
        truth = gb.Model(
            **self._keys() | {"define": define, "drift": drift},
            initial={state: {"mean": value, "sd": 0} for state, value in initial.items()},
            diffusion={state: self.diffusion.get(state, 0) for state in self.drift},
            noise={column: sd for column, (_, sd) in self.observe.items()},
        )
        t = np.linspace(0, self.duration, self.rows)
        return truth, initial, pd.DataFrame({"t": t} | {name: draw(t, rng) for name, draw in self.inputs.items()})

    def data(self, rng):
        tables = []
        for _ in range(self.runs):
            truth, _, plan = self.experiment(rng)
            measured = gb.simulate(truth, plan, noise=True, seed=int(rng.integers(2**31)))
            tables.append(plan.join(measured[list(self.observe)]))
        return tables

    def wanted(self):
        """The states and inputs that each hidden law and missing term uses."""
        known = (*self.drift, *self.inputs)
        return {name: set(known) & set(words(law)) for name, law in (self.hidden | self.missing).items()}

    def is_found(self, changes):
        """Whether just what is wrong has been changed, in just the right variables.

        A law for a coefficient may also come as one named mechanism, such as a drag, in a balance that has it.
        """
        found, wanted = {change.target: set(change.variables) for change in changes}, self.wanted()
        if found != wanted and len(changes) == len(wanted) == 1 and changes[0].mechanism:
            (name, variables), (change,) = *wanted.items(), changes
            return name in words(str(self.drift.get(change.target, ""))) and set(change.variables) == variables
        return found == wanted

    def fresh_error(self, model, rng):
        """The worst output's RMS error on a new run, from its true initial state, in noise sds."""
        truth, initial, plan = self.experiment(rng)
        starts = {f"{state}_0": value for state, value in initial.items() if f"{state}_0" in model.parameters.index}
        try:
            miss = gb.simulate(model.with_starts(starts), plan) - gb.simulate(truth, plan)
        except gb.NumericalError:
            return np.inf
        return max(np.sqrt(np.mean(miss[column] ** 2)) / sd for column, (_, sd) in self.observe.items())


def words(text):
    return "".join(letter if letter.isalnum() or letter == "_" else " " for letter in text).split()


def score(system, draw):
    """Run the cycle with its default options on one draw of the noise and the inputs."""
    rng = np.random.default_rng([draw, *system.name.encode()])
    data, began = system.data(rng), time.process_time()
    result = cycled(system.model(), data)
    seconds = time.process_time() - began
    error, real = system.fresh_error(result.model, rng), {("disturbance", state) for state in system.diffusion}
    return {
        "system": system.name,
        "draw": draw,
        "right": system.is_found(result.changes),
        "error": error,
        "passed": system.is_found(result.changes) and (error <= 1 or not system.is_wrong),
        "verdict": result.verdict,
        "seconds": seconds,
        "faults": result.faults,
        "adjusted": sorted({(own.kind, own.target) for own in result.adjustments} - real),
        "changes": "; ".join(
            f"{change.target}: {change.law} in {', '.join(change.variables)}" for change in result.changes
        ),
    }
