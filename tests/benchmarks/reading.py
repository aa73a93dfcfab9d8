"""The time and memory that reading a long file takes, optionally beside another checkout of the package.

python -m tests.benchmarks.reading [--rows N] [--against FOLDER]
"""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from ..shared import ROOT

# Run in the checkout that is measured, so that each has a fresh process and its own package.
_MEASURE = """
import resource, sys, time
import greybox_suite as gb
from greybox_suite.data.runs import load_runs
keys = {"run": "batch"} if "runs" in sys.argv[1] else {}
model = gb.Model(drift={"x": "u - x"}, observe={"y": "x"}, inputs=["u"], time_unit="h", **keys)
start = time.process_time()
load_runs(getattr(model, "equations", None) or model._equations, sys.argv[1])
print(f"{time.process_time() - start:.1f} s, {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:.0f} MB")
"""


def write_files(folder: Path, rows: int) -> None:
    rng, seconds = np.random.default_rng(0), np.arange(rows)
    table = pd.DataFrame({"t": seconds / 4, "u": rng.integers(0, 5, rows), "y": rng.normal(5, 1, rows).round(5)})
    stamps = pd.Series(pd.Timestamp("2024-06-01") + pd.to_timedelta(seconds, unit="s"))
    table.to_csv(folder / "numbers.csv", index=False)
    table.to_csv(folder / "decimal commas.csv", index=False, sep=";", decimal=",")
    table.assign(t=stamps).to_csv(folder / "ISO dates.csv", index=False)
    table.assign(t=stamps.dt.strftime("%d.%m.%Y %H:%M:%S")).to_csv(folder / "dotted dates.csv", index=False)
    clock = [f"{s // 3600}:{s // 60 % 60:02d}:{s % 60:02d}" for s in range(rows)]
    table.assign(t=clock).to_csv(folder / "durations.csv", index=False)
    table.assign(batch=seconds * 20 // rows).to_csv(folder / "20 runs.csv", index=False)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--against", type=Path)
    options = parser.parse_args()
    checkouts = [ROOT, *filter(None, [options.against])]
    print("| file | " + " | ".join(map(str, checkouts)) + " |")
    with tempfile.TemporaryDirectory() as folder:
        write_files(Path(folder), options.rows)
        for path in sorted(Path(folder).iterdir()):
            command = [sys.executable, "-c", _MEASURE, str(path)]
            found = [subprocess.check_output(command, cwd=checkout, text=True).strip() for checkout in checkouts]
            print(f"| {path.stem} | {' | '.join(found)} |", flush=True)


if __name__ == "__main__":
    main()
