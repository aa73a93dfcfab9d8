"""Does a planned run give what it promises, and does it settle which law is true? All data is simulated.

python -m tests.benchmarks.loop promises [--draws 200]
python -m tests.benchmarks.loop laws [--draws 10]
python -m tests.benchmarks.loop time
"""

import argparse
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

import greybox_suite as gb
from greybox_suite.cli.demo import write_example

POSITIVE = {"min": 0}
VESSEL = {"inputs": ["u"], "drift": {"x": "u - V*x/(K + x)"}, "observe": {"y": "x"}, "initial": {"x": 1}}
VESSEL["parameters"] = {"V": POSITIVE | {"start": 2}, "K": POSITIVE | {"start": 1.5}}
KINDS = {"ODE": {"diffusion": 0}, "SDE": {"diffusion": 0.06}}
PLAN = {"duration": 20, "samples": 12, "inputs": {"u": {"min": 0.1, "max": 1.7, "steps": 2}}}


def carried_out(truth, sheet, seed):
    """The sheet, filled in."""
    values = gb.simulate(truth, sheet, noise=True, seed=seed)[list(truth.outputs)].to_numpy()
    taken = sheet.get("take_sample", pd.Series("yes", sheet.index)) == "yes"
    return sheet.assign(**dict(zip(truth.outputs, np.where(taken.to_numpy()[:, None], values, np.nan).T, strict=True)))


def _first_run(kind, low, high):
    truth = gb.Model(**VESSEL | KINDS[kind], noise=0.05)
    return truth, carried_out(truth, pd.DataFrame({"t": np.arange(40) / 2, "u": np.repeat([low, high], 20)}), 0)


def errors(kind, draws):
    """Promised, and the mean of those that a fit then reports. The first estimates are the truth of the new run."""
    model, first = _first_run(kind, 0.4, 1.2)
    design = gb.design(model, first, PLAN, starts=1)
    fits = [
        gb.fit(design.model, [first, carried_out(design.model, design.next_run, 1 + n)], starts=1) for n in range(draws)
    ]
    return list(design.se_after.values()), np.mean([own.parameters["se"] for own in fits], axis=0).tolist()


def chances(kind, draws):
    """Promised, and how often the rival then trails by over 4 in BIC. The plan is tight, to leave it in doubt."""
    model, first = _first_run(kind, 0.4, 1.0)
    rival = gb.Model(**model.to_dict() | {"drift": {"x": "u - V*x^K"}, "name": "power"})
    rival = rival.with_starts({"V": 0.8, "K": 0.6})
    plan = PLAN | {"inputs": {"u": {"min": 0.3, "max": {"ODE": 0.85, "SDE": 1.4}[kind], "steps": 2}}}
    design = gb.design(model, first, plan, rivals=[rival], starts=1)
    models, behind = [own.model for own in design.contenders], []
    for draw in range(draws):
        own, other = (
            gb.fit(one, [first, carried_out(models[0], design.next_run, 1 + draw)], starts=1) for one in models
        )
        behind.append(other.bic - own.bic > 4)
    return design.chance["power"], float(np.mean(behind))


@dataclass(frozen=True)
class Case:
    """One state `x`, fed at the rate `u`. The user takes `k` for a constant, and first runs `u` over a narrow range."""

    name: str
    drift: str
    law: str
    names: tuple[str, ...]  # of that law in the library
    first: tuple[float, float]
    allowed: tuple[float, float]
    start: float
    noise: float

    def model(self, **keys):
        own = {"inputs": ["u"], "drift": {"x": self.drift}, "observe": {"y": "x"}}
        return gb.Model(**own | (keys or {"parameters": {"k": POSITIVE | {"start": 0.5}}}))

    def score(self, draw):
        """By the kind of second run, whether the true law is picked; None if the first run leaves no rivals."""
        truth = self.model(define={"k": self.law}, initial={"x": self.start}, noise=self.noise, diffusion=0)
        rng, t = np.random.default_rng([draw, *self.name.encode()]), np.arange(45) * 2 / 3
        sheet = pd.DataFrame({"t": t, "u": np.repeat(rng.permutation(np.linspace(*self.first, 3)), 15)})
        first = carried_out(truth, sheet, draw)
        if not (before := gb.ModelCycle(self.model(), first).run()).rivals:
            return None
        plan = {"duration": 30, "every": 2 / 3, "initial": {"x": self.start}}
        plan["inputs"] = {"u": dict(zip(("min", "max"), self.allowed, strict=True), steps=3)}
        sheets = {"planned": before.design(plan).next_run, "repeated": sheet}
        sheets["random"] = pd.DataFrame({"t": t, "u": np.repeat(rng.uniform(*self.allowed, 3), 15)})
        found = {}
        for kind, own in sheets.items():
            after = gb.ModelCycle(self.model(), [first, carried_out(truth, own, 1000 + draw)]).run()
            found[kind] = len(after.changes) == 1 and after.changes[0].law in self.names
            print(self.name, draw, kind, [change.law for change in after.changes], file=sys.stderr, flush=True)
        return found


CASES = [
    Case("draining tank", "u - k*x", "0.6/sqrt(x)", ("power",), (0.5, 0.8), (0.1, 2), 1, 0.01),
    Case("saturable loss", "u - k*x", "2/(1.5 + x)", ("hyperbolic decline",), (0.6, 1), (0.1, 1.8), 1, 0.01),
    Case("Monod uptake", "u - k", "2*x/(0.8 + x)", ("Monod",), (0.8, 1.2), (0.1, 1.8), 1, 0.01),
    Case("Tessier uptake", "u - k", "2*(1 - exp(-0.7*x))", ("Tessier",), (0.7, 1.2), (0.1, 1.9), 1, 0.01),
    Case("drag", "u - k*x", "0.3 + 0.2*x", ("linear", "term"), (0.5, 0.9), (0.1, 6), 1, 0.01),
    Case("hardening spring", "u - k*x", "0.4 + 0.1*x^2", ("even quadratic", "term"), (0.5, 1), (0.1, 6), 1, 0.01),
    Case("heat loss", "u - k*x", "0.4*exp(0.3*x)", ("exponential",), (0.5, 1), (0.1, 6), 1, 0.01),
    Case("natural convection", "u - k*x", "0.5*x^0.3", ("power",), (0.3, 0.9), (0.05, 5), 1, 0.01),
]


def _times():
    with tempfile.TemporaryDirectory() as folder:
        model, first, _ = write_example(Path(folder), 0)
        plan = {
            "duration": 4,
            "samples": 12,
            "inputs": {"F": {"min": 0, "max": 3, "steps": 4}},
            "limits": {"V": {"max": 5}},
        }
        for _ in range(2):  # the first loads the libraries
            began = time.process_time()
            result = gb.ModelCycle(model, first).run()
            middle = time.process_time()
            gb.design(result.model, first, plan)
    print(f"The cycle takes {middle - began:.1f} s, and planning the feed {time.process_time() - middle:.1f} s.")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["promises", "laws", "time"])
    parser.add_argument("--draws", type=int)
    options = parser.parse_args()
    if options.what == "time":
        _times()
    for kind in KINDS if options.what == "promises" else ():
        print(
            kind,
            "errors",
            *errors(kind, options.draws or 200),
            "chance",
            *chances(kind, options.draws or 200),
            flush=True,
        )
    if options.what == "laws":
        rows = [
            own | {"system": case.name}
            for draw in range(options.draws or 10)
            for case in CASES
            if (own := case.score(draw))
        ]
        table = pd.DataFrame(rows)
        print(
            table.groupby("system").agg(["sum", "count"]), table.drop(columns="system").agg(["sum", "count"]), sep="\n"
        )


if __name__ == "__main__":
    main()
