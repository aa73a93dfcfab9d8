"""What events, families of noise and random effects cost, as ratios of processor time. The data is simulated.

python -m tests.benchmarks.costs [PART...] [--against FOLDER] [--nlme]
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
import timeit
import tracemalloc
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import greybox_suite as gb
from greybox_suite.cli.demo import batches

from ..examples import BIOREACTOR
from ..measuring import KINDS, following, following_data
from ..shared import DATA, MODELS, ROOT
from ..test_events import changed
from ..test_switches import at_start
from ..varying import decaying, decays
from .one_core import cycled
from .speed import building, chain, peak_memory, populations, row

# Run in the checkout that is measured, so that each has a fresh process and its own package.
_PLAIN = """
import json, pathlib, sys, time, timeit
import pandas as pd, greybox_suite as gb
found = {}
for path in sorted(pathlib.Path(sys.argv[1]).glob("*.toml")):
    model, data = gb.Model.load(path), pd.read_csv(path.with_suffix(".csv"))
    found[path.stem] = min(timeit.repeat(lambda: gb.fit(model, data).parameters, timer=time.process_time, number=1))
print(json.dumps(found))
"""
# The same model in nlme's closed form for repeated doses. Its method, Lindstrom and Bates's, is close to FOCE.
_NLME = """
library(nlme)
data <- transform(Phenobarb, low = as.numeric(as.numeric(as.character(Apgar)) < 5), lWt = log(Wt))
run <- function() nlme(
  conc ~ phenoModel(Subject, time, dose, lCl + lWt, lV + lWt), data, fixed = list(lCl ~ 1, lV ~ low),
  random = pdDiag(lCl + lV ~ 1), groups = ~Subject, start = c(log(0.01), log(1.5), 0), weights = varPower(fixed = 1),
  na.action = na.pass, naPattern = ~ !is.na(conc))
seconds <- min(replicate(5, sum(system.time(fit <<- run())[1:2])))
cat(seconds, logLik(fit), exp(fixef(fit)[1:2]))
"""


def seconds(*functions, repeat=5, number=1):
    """The shortest time of each. They take turns, so that a busy spell of the machine touches all."""
    times = [[timeit.timeit(own, timer=time.process_time, number=number) for own in functions] for _ in range(repeat)]
    return np.min(times, axis=0) / number


def fitting(model, data, **options):
    return lambda: gb.fit(model, data, **options).parameters


def one_pass(model, data):
    """The likelihood with its gradient and information. The point moves, so that no remembered result serves."""
    (likelihood, x), rng = at_start(model, data, 1e-5), np.random.default_rng(0)
    return lambda: likelihood.quadratic(x * rng.uniform(1, 1 + 1e-6))


def plain_models(other, folder):
    chained, runs = chain(3, 20, False, 50)
    cases = {
        "bioreactor": (BIOREACTOR, batches(0)[0]),
        "linear building": building(),
        "predator-prey ODE": populations(),
        "50 runs": (changed(chained, run="run"), pd.concat(runs, keys=range(50), names=["run"]).reset_index(0)),
    }
    for name, (model, data) in cases.items():
        model.save(folder / f"{name}.toml")
        data.to_csv(folder / f"{name}.csv", index=False)
    command = [sys.executable, "-c", _PLAIN, folder]
    found = [json.loads(subprocess.check_output(command, cwd=place)) for _ in range(3) for place in (ROOT, other)]
    for name in cases:
        ours, theirs = (min(own[name] for own in found[first::2]) for first in (0, 1))
        row(f"{name}, against the other checkout", f"{ours / theirs:.2f} times ({ours:.3f} s)", "at most 1")


def events():
    """A thousand rows, and then a thousand more between them that hold either a measurement or a dose."""
    table = pd.DataFrame({"t": np.arange(2000) / 10, "y": np.random.default_rng(0).normal(1, 0.1, 2000), "dose": 0.0})
    odd = table.index % 2 == 1
    dosed = table.assign(y=table["y"].mask(odd), dose=0.01 * odd)
    for name, drift, diffusion in (("linear SDE", "1 - k*x", 0.1), ("nonlinear ODE", "1 - k*x^2", 0)):
        plain = gb.Model(
            drift={"x": drift, "z": "k*x - z"},
            observe={"y": "z"},
            initial={"x": 1, "z": 1},
            parameters={"k": 1, "sd_y": 0.1},
            diffusion=diffusion,
        )
        jumping = changed(plain, events={"dose": {"set": {"x": "x + dose"}}})
        cases = (plain, table[~odd]), (plain, table), (jumping, dosed), (jumping, table.assign(dose=0.01 * odd))
        few, rows, apart, on_rows = seconds(*(one_pass(*case) for case in cases), number=20)
        own, shared = (apart - few) / (rows - few), (on_rows - rows) / (rows - few)
        row(f"an event, {name}", f"{own:.1f} rows at a time of its own; {shared:.1f} on a row", "about 1")


def families():
    """Each family on data of its own kind, against normal noise."""
    for name, model, data in (
        ("one linear state, ODE", partial(following, diffusion=False), partial(_following, False)),
        ("one linear state, SDE", partial(following, diffusion=True), partial(_following, True)),
        ("three nonlinear states, SDE", _chained, _chained_data),
    ):
        for limits in ({}, {"below": 28}):
            others = (fitting(model(kind, **limits), data(kind)) for kind in KINDS)
            normal, *times = seconds(fitting(model("normal"), data("normal")), *others, repeat=3)
            ratios = ", ".join(f"{kind} {own / normal:.1f}" for kind, own in zip(KINDS, times, strict=True))
            row(f"{name}{', censored' * bool(limits)} ({normal:.3f} s)", ratios, "at most 2")


def _following(diffusion, kind):
    return following_data(kind, diffusion, 0, rows=480)


def _chained(kind, **limits):
    """Three tanks in series, the last one measured."""
    flows = ["u", *(f"k{i}*x{i}/(1 + 0.003*x{i})" for i in range(3))]
    return gb.Model(
        inputs=["u"],
        drift={f"x{i}": f"{flows[i]} - {flows[i + 1]}" for i in range(3)},
        observe={"y": "x2"},
        noise={"y": {"distribution": kind, **limits}},
        initial=dict.fromkeys(("x0", "x1", "x2"), 30),
        diffusion={"x0": "sigma", "x1": "sigma", "x2": "sigma"},
        parameters={"k0": 3, "k1": 2, "k2": 1.1, "sigma": {"start": 3, "min": 0}, **KINDS[kind][1]},
    )


def _chained_data(kind):
    return gb.simulate(_chained(kind), _following(False, kind)[["t", "u"]], noise=True, full=True)


def without_effects(model):
    keys = model.to_dict()
    shared = {
        name: {key: value for key, value in entry.items() if key != "varies"} | {"per_run": False}
        for name, entry in keys["parameters"].items()
        if isinstance(entry, dict) and "varies" in entry
    }
    return changed(model, parameters=keys["parameters"] | shared, correlated=None)


def phenobarbital():
    return gb.Model.load(MODELS / "phenobarbital.toml"), pd.read_csv(DATA / "phenobarbital" / "Phenobarb.csv")


def effects():
    cases = {f"{kind}, 40 runs": (decaying(s > 0), decays(0, 40, sigma=s)) for kind, s in (("ODE", 0), ("SDE", 0.2))}
    cases["ODE, 400 runs"] = decaying(), decays(0, 400)
    for name, (model, data) in (cases | ({"phenobarbital": phenobarbital()} if DATA.is_dir() else {})).items():
        varying, plain = seconds(fitting(model, data), fitting(without_effects(model), data), repeat=3)
        row(f"effects, {name}", f"{varying / plain:.1f} times the fit without ({varying:.2f} s)", "at most 5")


def growth():
    """Of a fit with its JSON, which holds the tests of the spreads and each run's values."""
    model, costs = decaying(), {}

    def whole(data, **options):
        return json.dumps(gb.fit(model, data, **options).to_dict())

    with tempfile.TemporaryDirectory() as place:
        folder = Path(place)
        model.save(folder / "decay.toml")
        for runs in (20, 200, 2000):
            (data := decays(0, runs)).to_csv(folder / "decay.csv", index=False)
            (spent,) = seconds(partial(whole, data), repeat=3, number=max(400 // runs, 1))
            tracemalloc.start()
            whole(data, starts=1)
            arrays = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            peak = peak_memory("fit", folder / "decay.toml", folder / "decay.csv", "--out", folder / "out")
            costs[runs] = spent, peak, arrays, (folder / "out" / "result.json").stat().st_size
    for runs in (200, 2000):
        words = "time {:.1f}, memory {:.1f}, arrays {:.1f}, result.json {:.1f} ({:.1f} s)"
        ratios = np.divide(costs[runs], costs[runs // 10])
        row(f"effects, {runs} runs against {runs // 10}", words.format(*ratios, costs[runs][0]), "at most 12")


def against_nlme():
    theirs, *found = map(float, subprocess.check_output(["Rscript", "-e", _NLME]).split())
    model, data = phenobarbital()
    (ours, single), fit = seconds(fitting(model, data), fitting(model, data, starts=1)), gb.fit(model, data)
    words = "{:.2f} s; log-likelihood {:.2f}, CL {:.5f}, V {:.3f}"
    row("phenobarbital, by nlme", words.format(theirs, *found))
    row("by this package", words.format(ours, fit.loglik, fit.estimates["CL"], fit.estimates["V"]))
    row("that from one start, as nlme uses", f"{single:.2f} s")


def analyses():
    """Second-order decays from a start of their own, taken for first-order ones."""
    model = gb.Model(run="run", drift={"x": "-k*x"}, observe={"y": "x"}, parameters={"k": {"start": 0.5, "min": 0}})
    tables = []
    for runs in (100, 1000):
        rng, t = np.random.default_rng(0), np.arange(10) / 2
        x = 1 / (1 / rng.uniform(1, 5, (runs, 1)) + 0.3 * t)
        own = {"run": np.repeat(np.arange(runs), 10), "t": np.tile(t, runs), "y": rng.normal(x, 0.03).ravel()}
        tables.append(pd.DataFrame(own | {"T": np.repeat(rng.normal(size=runs), 10)}))
    for name, call in (
        ("validate", lambda table: gb.validate(model, table, ["T"])),
        ("the cycle", lambda table: cycled(model, table, conditions=[])),
    ):
        call(tables[0][:100])  # loads the libraries
        few, many = seconds(*(partial(call, table) for table in tables), repeat=1)
        row(f"{name}, 1,000 runs against 100", f"time {many / few:.1f} ({many:.0f} s)", "about 10")


def cycle_growth():
    """The same decays, in ten times the runs or the rows. The memory is the peak that Python allocates."""
    model = gb.Model(run="run", drift={"x": "-k*x"}, observe={"y": "x"}, parameters={"k": {"start": 0.5, "min": 0}})

    def cost(runs, rows):
        rng, t = np.random.default_rng(0), np.linspace(0, 4.5, rows)
        x = 1 / (1 / rng.uniform(1, 5, (runs, 1)) + 0.3 * t)
        columns = {"run": np.repeat(np.arange(runs), rows), "t": np.tile(t, runs), "y": rng.normal(x, 0.03).ravel()}
        cycle = partial(cycled, model, pd.DataFrame(columns), effort=100)  # so that both searches end
        (time_taken,) = seconds(cycle, repeat=1)
        tracemalloc.start()
        cycle()
        memory = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return np.array([time_taken, memory])

    cost(5, 10)  # loads the libraries
    for name, small, large in (
        ("300 runs against 30", (30, 10), (300, 10)),
        ("2,000 rows against 200", (1, 200), (1, 2000)),
    ):
        few, many = cost(*small), cost(*large)
        row(f"the cycle, {name}", "time {:.1f}, memory {:.1f} ({:.0f} s)".format(*many / few, many[0]), "at most 12")


def main():
    parts = {part.__name__: part for part in (events, families, effects, growth, analyses, cycle_growth)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(parts)}; by default all")
    parser.add_argument("--against", type=Path, help="another checkout, for models that need none of the three")
    parser.add_argument("--nlme", action="store_true", help="also phenobarbital in R; needs Rscript and ../shared")
    options = parser.parse_args()
    print("| case | measured | target |\n|---|---|---|")
    for name in options.parts or parts:
        parts[name]()
    if options.against:
        with tempfile.TemporaryDirectory() as folder:
            plain_models(options.against, Path(folder))
    if options.nlme:
        against_nlme()


if __name__ == "__main__":
    main()
