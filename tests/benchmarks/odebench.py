"""Is a deleted summand restored? On simulated runs of the ODEBench systems (d'Ascoli and others, 2024).

python -m tests.benchmarks.odebench SYSTEMS.json [--only 3 31] [--draw 0] [--sindy]
"""

import argparse
import json
import re
import sys
import time
from functools import partial
from itertools import count
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp

import greybox_suite as gb
from greybox_suite.describe.model.arithmetic import NUMPY
from greybox_suite.describe.model.expression import parse
from greybox_suite.describe.model.summands import summands

from .one_core import cycled

TIMES, NOISE = np.linspace(0, 10, 150), 0.02
CHAOTIC = (55, 59, 61)  # left out unless asked for: not even the true model predicts a fresh start


class System:
    def __init__(self, entry):
        texts = re.sub(r"cot\((\w+)\)", r"1/tan(\1)", entry["eq"]).split("|")
        self.number, self.starts = entry["id"], np.array(entry["init"], dtype=float)
        self.drift = {f"x_{i}": text.strip() for i, text in enumerate(texts)}
        self.values = {f"c_{i}": value for i, value in enumerate(entry["consts"][0])}
        self.paths = [self.path(self.drift, self.values, start) for start in self.starts]
        self.sd = NOISE * np.sqrt(np.mean(np.concatenate(self.paths) ** 2, axis=0))

    def path(self, drift, values, start):
        """By scipy, not by the package."""
        parsed = [parse(text, state) for state, text in drift.items()]

        def rates(_, x):
            return [own.evaluate(values | dict(zip(drift, x, strict=True)), NUMPY) for own in parsed]

        return solve_ivp(rates, TIMES[[0, -1]], start, "LSODA", TIMES, rtol=1e-9, atol=1e-11).y.T

    def deletions(self):
        """Each outermost summand of a drift that has several; first the whole model."""
        yield None, None, self.drift
        for state, text in self.drift.items():
            outer = [own for own in summands(parse(text, state)) if not own.depth]
            for own in outer if len(outer) > 1 else ():
                yield state, own, self.drift | {state: own.replaced("", 1)}

    def data(self, rng):
        columns = [f"y{state[1:]}" for state in self.drift]
        noisy = (path + rng.normal(0, self.sd, path.shape) for path in self.paths)
        return [pd.DataFrame(values, columns=columns).assign(t=TIMES) for values in noisy]

    def model(self, drift, rng):
        """Its parameters start about 20% off."""
        used = {name for text in drift.values() for name in parse(text, "").names}
        starts = {name: value * rng.lognormal(0, 0.2) for name, value in self.values.items() if name in used}
        return gb.Model(drift=drift, observe={f"y{state[1:]}": state for state in drift}, parameters=starts)

    def error(self, predict):
        """The worst state's RMS error in noise sds, from a start between the two."""
        start = 0.7 * self.starts[0] + 0.3 * self.starts[1]
        try:
            miss = predict(start, TIMES) - self.path(self.drift, self.values, start)
        except (gb.NumericalError, ValueError):
            return np.inf
        return float(np.max(np.sqrt(np.mean(miss**2, axis=0)) / self.sd))


def _is_exact(system, result, state, deleted):
    """Whether the one change is a term in that state, and proportional to the deleted one."""
    if [(own.kind, own.target, "curve" in own.expression) for own in result.changes] != [("term", state, False)]:
        return False
    points = dict(zip(system.drift, np.concatenate(system.paths).T, strict=True))
    found = (
        parse(result.changes[0].expression, "").evaluate(points | dict(result.fit.estimates), NUMPY) + 0 * points[state]
    )
    true = deleted.sign * parse(deleted.text, "").evaluate(points | system.values, NUMPY) + 0 * points[state]
    has_half = "/(" in deleted.text  # that parameter is estimated, so the shape is only near
    return bool(found @ true > (1 - (1e-3 if has_half else 1e-9)) * np.linalg.norm(found) * np.linalg.norm(true))


def score(system, state, deleted, drift, draw):
    rng = np.random.default_rng([draw, system.number, *str(drift).encode()])
    data, began = system.data(rng), time.process_time()
    try:
        result = cycled(system.model(drift, rng), data)
    except gb.GreyboxError as error:
        return {"passed": False, "exact": False, "ratio": np.nan, "possible": True, "said": str(error)}
    seconds = time.process_time() - began
    true = gb.fit(system.model(system.drift, rng), data)

    def predict(start, times, found=result):
        model = found.model.with_starts({f"{own}_0": value for own, value in zip(system.drift, start, strict=True)})
        return gb.simulate(model, pd.DataFrame({"t": times}))[list(model.outputs)].to_numpy()

    ratio = seconds / (time.process_time() - began - seconds)
    error, no_state = system.error(predict), all(own.kind != "state" for own in result.changes)
    said = "; ".join(f"{own.target}: {own.expression}" for own in result.changes) + "".join(
        f" [{own.kind}]" for own in result.adjustments
    )
    return {
        "passed": no_state and error <= 1 if deleted else not result.changes,
        "exact": bool(deleted) and _is_exact(system, result, state, deleted),
        "ratio": ratio,
        "faults": len(result.faults),
        "possible": system.error(partial(predict, found=true)) <= 1,
        "said": f"error {error:.2f}, {result.stopped}, {seconds:.0f} s. {said}",
    }


def by_sindy(system, draw):
    """PySINDy starts from nothing. It gets the best of several thresholds, chosen by the fresh run itself."""
    import pysindy

    data = [table.drop(columns="t").to_numpy() for table in system.data(np.random.default_rng([draw, system.number]))]
    errors = []
    for threshold in (0.003, 0.03, 0.1, 0.3):
        for degree in (2, 3):
            model = pysindy.SINDy(
                pysindy.STLSQ(threshold), pysindy.PolynomialLibrary(degree), pysindy.SmoothedFiniteDifference()
            ).fit(data, t=TIMES[1])
            powers, weights = model.feature_library.powers_, model.coefficients()

            def predict(start, times, powers=powers, weights=weights):
                calls = count()

                def rates(_, x):
                    if next(calls) > 20_000:
                        raise ValueError("It has run away.")
                    return np.clip(weights @ np.prod(np.clip(x, -1e4, 1e4) ** powers, axis=1), -1e5, 1e5)

                return solve_ivp(rates, times[[0, -1]], start, "LSODA", times, rtol=1e-6).y.T

            errors.append(system.error(predict))
    return min(errors)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("systems", type=Path)
    parser.add_argument("--only", type=int, nargs="*")
    parser.add_argument("--draw", type=int, default=0)
    parser.add_argument("--sindy", action="store_true", help="run PySINDy instead, which must be installed")
    options = parser.parse_args()
    entries = json.loads(options.systems.read_text("utf-8"))
    entries = [own for own in entries if (own["id"] in options.only if options.only else own["id"] not in CHAOTIC)]
    if options.sindy:
        errors = {system.number: round(by_sindy(system, options.draw), 2) for system in map(System, entries)}
        print(errors, f"\nWithin the noise: {sum(own <= 1 for own in errors.values())} of {len(errors)} systems.")
        return
    rows = []
    for system in map(System, entries):
        for state, deleted, drift in system.deletions():
            rows.append(row := score(system, state, deleted, drift, options.draw) | {"whole": not deleted})
            what = f"{state} less {deleted.text}" if deleted else "whole"
            line = "{passed}, exact {exact}, {ratio:.0f} fits, {said}".format(**row)
            print(f"{system.number} {what}: {line}", file=sys.stderr)
    table = pd.DataFrame(rows)
    whole, cut = table[table["whole"]], table[~table["whole"]]
    print(f"Restored: {cut['passed'].sum()} of {len(cut)}, exactly in {cut['exact'].sum()}.")
    print(f"Where the fitted true model predicts: {cut['passed'][cut['possible']].sum()} of {cut['possible'].sum()}.")
    print(f"Whole models changed: {(~whole['passed']).sum()} of {len(whole)}.")
    print(f"Median time of a cycle: {cut['ratio'].median():.0f} fits of the true model.")
    print(f"Candidates lost to a fault of the program: {table['faults'].sum():.0f}.")


if __name__ == "__main__":
    main()
