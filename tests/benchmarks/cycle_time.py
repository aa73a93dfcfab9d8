"""The cycle's time by the clock, with default options, against another checkout's.

python -m tests.benchmarks.cycle_time OTHER [--measured FOLDER] [--alone NAME...] [--troubled 96]

FOLDER holds the measured sets, as for `measured`. The troubled experiments are the simulated ones of the scoreboard.
The sets that the other checkout does not finish are named after --alone, and are timed only in this one.
"""

import argparse
import contextlib
import json
import math
import subprocess
import sys
import tempfile
from pathlib import Path

import pandas as pd
from scipy import stats

from ..shared import ROOT
from .systems_unseen import SYSTEMS
from .troubles import Case

_FIRST_DRAW = 192

# This runs in the checkout that is measured. The libraries are loaded before the clock starts.
_TIMED = """
import json, sys, time
import pygam, statsmodels.api
import greybox_suite as gb
cycle = gb.ModelCycle
print("ready", flush=True)
for model, data in map(json.loads, sys.stdin):
    began = time.perf_counter()
    stopped = cycle(model, data).run().stopped
    print(json.dumps([time.perf_counter() - began, stopped]), flush=True)
"""


def measured_cases(folder):
    sets = [path.parent.resolve() for path in sorted(folder.glob("*/naive.toml"))]
    return {path.name: (str(path / "naive.toml"), str(path / "train.csv")) for path in sets}


def troubled_cases(count, scratch):
    cases = {}
    for number in range(_FIRST_DRAW, _FIRST_DRAW + count):
        case, folder = Case.drawn(SYSTEMS, number), scratch / str(number)
        folder.mkdir()
        case.system.model().save(folder / "model.toml")
        for run, table in enumerate(case.data()):
            table.to_csv(folder / f"run{run:02}.csv", index=False)
        cases[f"troubled {number}"] = (str(folder / "model.toml"), sorted(map(str, folder.glob("*.csv"))))
    return cases


@contextlib.contextmanager
def timer(checkout):
    """A function that gives a case's seconds in this checkout, and why the cycle stopped."""
    command = [sys.executable, "-c", _TIMED]
    with subprocess.Popen(command, cwd=checkout, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:

        def timed(case):
            print(json.dumps(case), file=process.stdin, flush=True)
            return json.loads(process.stdout.readline())

        process.stdout.readline()
        yield timed


def side_by_side(cases, other, alone):
    """The checkouts take turns, since a machine's speed drifts. The other is spared the cases that are `alone`."""
    rows = {}
    with timer(ROOT) as ours, timer(other) as theirs:
        for name, case in cases.items():
            rows[name] = [*ours(case), math.nan if name in alone else theirs(case)[0]]
            print(name, *rows[name], file=sys.stderr, flush=True)
    return pd.DataFrame.from_dict(rows, orient="index", columns=["seconds", "stopped", "other"])


def print_comparison(title, table):
    table["times sooner"] = sooner = table["other"] / table["seconds"]
    print(f"## {title}\n\n{table.round(2).to_string()}\n")
    both, sooner = table.dropna(), sooner.dropna()
    print(f"Median {table['seconds'].median():.1f} s, longest {table['seconds'].max():.1f} s;", end=" ")
    print(f"{(table['stopped'] == 'effort').sum()} of {len(table)} spend their effort.")
    print(f"The {len(both)} that both have run take {both['seconds'].sum():.0f} s against {both['other'].sum():.0f} s.")
    print(f"Sooner by {stats.gmean(sooner):.2f} times in the geometric mean, and by {sooner.min():.2f} at worst.\n")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other", type=Path)
    parser.add_argument("--measured", type=Path)
    parser.add_argument("--alone", nargs="*", default=[])
    parser.add_argument("--troubled", type=int, default=96)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        boards = {
            "Measured sets": measured_cases(options.measured) if options.measured else {},
            "Troubled experiments": troubled_cases(options.troubled, Path(scratch)),
        }
        for title, cases in boards.items():
            if cases:
                print_comparison(title, side_by_side(cases, options.other, options.alone))


if __name__ == "__main__":
    main()
