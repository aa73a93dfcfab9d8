"""How often is a right model falsified on clean simulated data, for each shape of experiment?

python -m tests.benchmarks.calibration [--draws 500]
"""

import argparse
from collections import Counter
from dataclasses import replace

import numpy as np

import greybox_suite as gb

from . import systems_tuning
from .scoring import System, steps

decay = System("decay", "", {"x": "-k*x"}, {"y": ("x", 0.1)}, {"k": (0.4, 0.5)}, {"x": (3, 8)}, 4)
vessel = replace(decay, name="vessel", drift={"x": "k*(u - x)"}, inputs={"u": steps(0, 8, 2)}, duration=25)
series = systems_tuning.righted(systems_tuning.series, "two outputs", "", k1=1.2, k2=0.4)
SHAPES = {
    "40 runs of 5 rows": replace(decay, runs=40, rows=5),
    "10 runs of 12 rows, two outputs, two inputs": replace(series, runs=10, rows=12, duration=8),
    "2 runs of 100 rows, an input": replace(vessel, runs=2, rows=100),
    "1 run of 25 rows, an input": replace(vessel, runs=1, rows=25, duration=12),
}


def verdict(system, draw):
    data = system.data(np.random.default_rng([draw, system.runs]))
    return gb.falsify(gb.fit(system.model(), data, starts=1))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=500)
    parser.add_argument("--first", type=int, default=0, help="number of the first draw")
    options = parser.parse_args()
    for name, system in SHAPES.items():
        reasons = [verdict(system, options.first + draw).reasons for draw in range(options.draws)]
        counts = Counter(text.partition(" (")[0] for own in reasons for text in own)
        print(f"{name}: {sum(map(bool, reasons))} of {options.draws} falsified. {dict(counts)}", flush=True)


if __name__ == "__main__":
    main()
