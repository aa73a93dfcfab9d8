"""The cycle's processor time against another checkout's, on the demo and on troubled experiments. All is simulated.

python -m tests.benchmarks.cycle_time FOLDER [--cases 12]
"""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

from greybox_suite.cli.demo import write_example

from ..shared import ROOT
from .systems_unseen import SYSTEMS
from .troubles import Case

# Run in the checkout that is measured. A first cycle on the demo loads the libraries.
_TIMED = """
import pathlib, sys, time
import greybox_suite as gb
folder = pathlib.Path(sys.argv[1])
demo = [folder / name for name in ("bioreactor.toml", "batch1.csv", "batch2.csv")]
cases = [(path, sorted(path.with_suffix("").glob("*.csv"))) for path in sorted(folder.glob("case*.toml"))]
for arguments in [demo] * 4 + cases:
    began = time.process_time()
    gb.ModelCycle(*arguments).run()
    print(time.process_time() - began)
"""


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other", type=Path)
    parser.add_argument("--cases", type=int, default=12)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        write_example(Path(name), 0)
        for number in range(options.cases):
            case, folder = Case.drawn(SYSTEMS, 192 + 9 * number), Path(name) / f"case{number:03}"
            case.system.model().save(folder.with_suffix(".toml"))
            folder.mkdir()
            for run, table in enumerate(case.data()):
                table.to_csv(folder / f"run{run:02}.csv", index=False)
        for place in (ROOT, options.other):
            seconds = list(map(float, subprocess.check_output([sys.executable, "-c", _TIMED, name], cwd=place).split()))
            each = " ".join(f"{own:.0f}" for own in seconds[4:])
            print(f"{place}: demo {min(seconds[:4]):.2f} s; troubled {sum(seconds[4:]):.0f} s ({each})", flush=True)


if __name__ == "__main__":
    main()
