"""The cycle on measured data, from a newcomer's model: its error on unseen runs, its bands, and its time.

python -m tests.benchmarks.measured FOLDER [--only NAME...] [--jobs 2] [--out DIR]

FOLDER holds a folder for each set, with train.csv, test.csv, naive.toml and perhaps accepted.toml. A fit is shown each
test run's inputs and first row. A set's ratio is the geometric mean, over its outputs, of the mean absolute error on
the other rows over that of the naive model fitted as an ODE. "Covered" is the share of those values inside the 95%
band. A set without an accepted model has the naive one in its place.
"""

import argparse
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import stats

import greybox_suite as gb

from .one_core import cycled


def as_ode(model):
    return gb.Model(**model.to_dict() | {"diffusion": 0}) if model.states else model


def runs_of(model, table):
    column = model.to_dict().get("run")
    return [run for _, run in table.groupby(column, sort=False)] if column else [table]


def forecast(fit, test):
    """The mean absolute error of each output, and the share of the values inside the band."""
    outputs, misses, inside = list(fit.model.outputs), [], []
    for run in runs_of(fit.model, test):
        shown, hidden = run.copy(), run[outputs].reset_index(drop=True)
        shown[outputs] = np.nan
        if fit.model.states:
            shown.iloc[0] = run.iloc[0]
            hidden.iloc[0] = np.nan
        bands = fit.prediction_intervals(shown)
        misses.append((hidden - bands[outputs]).abs())
        for output in outputs:
            present = hidden[output].notna()
            inside += list(hidden[output].between(bands[f"new_lower_{output}"], bands[f"new_upper_{output}"])[present])
    return pd.concat(misses).mean(), np.mean(inside)


def score(folder, out=None):
    train, test = folder / "train.csv", pd.read_csv(folder / "test.csv")
    naive = gb.Model.load(folder / "naive.toml")
    began = time.process_time()
    result = cycled(naive, train)
    if out:
        gb.save(result, out / folder.name)
    seconds = time.process_time() - began
    plain, _ = forecast(gb.fit(as_ode(naive), train), test)
    errors, covered = forecast(result.fit, test)
    accepted = gb.Model.load(folder / "accepted.toml") if (folder / "accepted.toml").exists() else naive
    accepted_errors, accepted_covered = forecast(gb.fit(as_ode(accepted), train), test)
    found = [f"{change.target}: {change.expression}" for change in result.changes]
    found += [f"{adjustment.kind} of {adjustment.target}" for adjustment in result.adjustments]
    return {
        "set": folder.name,
        "ratio": stats.gmean((errors / plain).dropna()),
        "covered": covered,
        "seconds": seconds,
        "accepted": stats.gmean((accepted_errors / plain).dropna()),
        "accepted covered": accepted_covered,
        "stopped": result.stopped,
        "faults": len(result.faults),
        "found": "; ".join(found),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", nargs="*", default=[])
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--out", type=Path, help="save each report here, which then counts in the time")
    options = parser.parse_args()
    folders = [path.parent for path in sorted(options.folder.glob("*/naive.toml"))]
    cases = [delayed(score)(path, options.out) for path in folders if path.name in (options.only or [path.name])]
    line = (
        "| {set} | {ratio:.2f} | {covered:.0%} | {seconds:.0f} | {accepted:.2f} | {accepted covered:.0%} | {stopped} "
        "| {found} |"
    )
    rows = []
    for row in Parallel(options.jobs, return_as="generator_unordered")(cases):
        rows.append(row)
        print(line.format(**row), file=sys.stderr, flush=True)
    table = pd.DataFrame(rows).sort_values("set")
    print("| set | ratio | covered | processor seconds | accepted model | it covers | stopped | found |")
    print("|---" * 8 + "|")
    print(*(line.format(**row) for row in table.to_dict("records")), sep="\n")
    print(
        f"\nGeometric mean of the ratios: {stats.gmean(table['ratio']):.2f}; "
        f"of the accepted models', {stats.gmean(table['accepted']):.2f}."
    )
    print(f"Ratio over 1.15: {(table['ratio'] > 1.15).sum()}. Covering 80%: {(table['covered'] >= 0.8).sum()}.")
    print(
        f"Longest: {table['seconds'].max():.0f} s. Candidates lost to a fault of the program: {table['faults'].sum()}."
    )


if __name__ == "__main__":
    main()
