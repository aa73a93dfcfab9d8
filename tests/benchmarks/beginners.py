"""What the cycle says of measured data, from the model that a beginner would write.

python -m tests.benchmarks.beginners DATA_FOLDER [NAME...]
"""

import argparse
import time
from pathlib import Path

import greybox_suite as gb

from .one_core import cycled


def positive(**starts):
    return {name: {"start": start, "min": 0} for name, start in starts.items()}


LOGISTIC = {"drift": {"x": "r*x*(1 - x/K)"}, "initial": {"x": "x0"}, "start_time": 0}
MODELS = {
    "orange_trees": LOGISTIC
    | {"time": "age", "run": "Tree", "observe": {"circumference": "x"}, "parameters": positive(r=0.003, K=180, x0=20)},
    "soybean": LOGISTIC
    | {"time": "Time", "run": "Plot", "observe": {"weight": "x"}, "parameters": positive(r=0.1, K=20, x0=0.05)},
    "phenobarbital": {
        "time": "time",
        "run": "Subject",
        "inputs": ["Wt"],
        "drift": {"A": "-CL/V*A"},
        "initial": {"A": 0},
    }
    | {"events": {"dose": {"set": {"A": "A + dose"}}}, "observe": {"conc": "A/(V*Wt)"}}
    | {"parameters": positive(CL=0.01, V=1.5)},
    "influenza": {"time": "day", "start_time": 0, "drift": {"S": "-beta*S*I/763", "I": "beta*S*I/763 - gamma*I"}}
    | {"observe": {"in_bed": "I"}, "initial": {"S": 762, "I": 1}, "parameters": positive(beta=1.5, gamma=0.4)},
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*", default=list(MODELS))
    options = parser.parse_args()
    for name in options.names:
        began = time.process_time()
        result = cycled(gb.Model(**MODELS[name]), next((options.folder / name).glob("*.csv")))
        print(f"## {name}: {result.verdict}, {time.process_time() - began:.0f} s\n{result.conclusion}\n", flush=True)


if __name__ == "__main__":
    main()
