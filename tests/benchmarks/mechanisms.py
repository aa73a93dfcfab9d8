"""Does the cycle name a missing mechanism, and does the result predict a run far outside the training range?

python -m tests.benchmarks.mechanisms [--group tuning|unseen] [--only NAME...] [--draws 2] [--right] [--jobs 2]

All data is simulated. With --right, each user starts from the true model, which should be left as it is.
"""

import argparse
import time
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import greybox_suite as gb

from .one_core import cycled


@dataclass(frozen=True)
class Lacking:
    """A user's model, and the mechanism that the truth has as well.

    `model` has the user's keys, with the true values as starts. `truth` has the keys that differ in the truth, and its
    tables are merged with the user's. `runs` and `far` give each input as a number, or as a function of the times and
    a generator.
    """

    name: str
    mechanism: str
    model: dict
    truth: dict
    noise: dict
    duration: float
    runs: list
    far: dict = field(default_factory=dict)
    rows: int = 41

    def keys(self, is_true):
        keys = {"inputs": list(self.runs[0]), "diffusion": 0} | self.model
        for key, value in self.truth.items() if is_true else ():
            keys[key] = keys.get(key, {}) | value if isinstance(value, dict) and key != "inputs" else value
        entries = keys["parameters"].items()
        return keys | {"parameters": {name: {"start": value, "min": 0} for name, value in entries}}

    def plan(self, inputs, rng, longer=1):
        t = np.linspace(0, longer * self.duration, longer * (self.rows - 1) + 1)
        return pd.DataFrame(
            {"t": t} | {name: value(t, rng) if callable(value) else value for name, value in inputs.items()}
        )

    def data(self, rng, is_true=True):
        source = gb.Model(**self.keys(is_true) | {"noise": self.noise})
        plans = [self.plan(inputs, rng) for inputs in self.runs]
        simulated = [gb.simulate(source, plan, noise=True, seed=int(rng.integers(2**31))) for plan in plans]
        return [plan.join(values[list(self.noise)]) for plan, values in zip(plans, simulated, strict=True)]


def score(system, draw, is_right=False):
    rng = np.random.default_rng([draw, *system.name.encode()])
    truth = gb.Model(**system.keys(True) | {"noise": system.noise})
    data = system.data(rng)
    began = time.process_time()
    result = cycled(gb.Model(**system.keys(is_right)), data)
    far = system.plan(system.far, rng, longer=2)
    try:
        miss = gb.simulate(result.model, far) - gb.simulate(truth, far)
        error = max(np.sqrt(np.mean(miss[output] ** 2)) / sd for output, sd in system.noise.items())
    except gb.NumericalError:
        error = np.inf
    names = {change.mechanism for change in result.changes}
    return {
        "system": system.name,
        "mechanism": system.mechanism,
        "named": names == (set() if is_right else {system.mechanism}),
        "error": error,
        "seconds": time.process_time() - began,
        "found": "; ".join(f"{change.title} [{change.mechanism}]" for change in result.changes),
        "faults": result.faults,
    }


def main():
    from . import systems_lacking

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--group", choices=["tuning", "unseen"], default="unseen")
    parser.add_argument("--only", nargs="*", default=[])
    parser.add_argument("--draws", type=int, default=2)
    parser.add_argument("--right", action="store_true")
    parser.add_argument("--jobs", type=int, default=2)
    options = parser.parse_args()
    systems = [s for s in getattr(systems_lacking, options.group.upper()) if s.name in (options.only or [s.name])]
    cases = [delayed(score)(system, draw, options.right) for draw in range(options.draws) for system in systems]
    rows = []
    for row in Parallel(options.jobs, return_as="generator_unordered")(cases):
        rows.append(row)
        is_good = row["named"] and row["error"] <= 2
        print(
            "{} {system}: {error:.1f} sd, {seconds:.0f} s; {found} {faults}".format(
                "ok  " if is_good else "MISS", **row
            ),
            flush=True,
        )
    table = pd.DataFrame(rows)
    what = "Left as they are" if options.right else "Named, with no other change"
    print(f"{what}: {table['named'].sum()} of {len(table)}.")
    print(f"Far run within twice the noise: {(table['error'] <= 2).sum()}.")
    print(f"Median {table['seconds'].median():.0f} s. Faults of the program: {sum(map(len, table['faults']))}.")


if __name__ == "__main__":
    main()
