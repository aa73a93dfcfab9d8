"""Does the cycle find a hidden law, and leave a right model alone? All data is simulated.

python -m tests.benchmarks.scoreboard [--draws 10] [--first 0] [--jobs 2] [--only TEXT]
"""

import argparse
import sys

import pandas as pd
from joblib import Parallel, delayed

from . import systems_tuning, systems_unseen
from .scoring import score

GROUPS = {"tuning": systems_tuning.SYSTEMS, "unseen": systems_unseen.SYSTEMS}


def print_table(systems, scores):
    print(
        "| system | field | difficulty | right term and variables | and within the noise | median seconds "
        "|\n|---|---|---|---|---|---|"
    )
    for system in systems:
        own = scores[scores["system"] == system.name]
        passed = f"{own['passed'].sum()}/{len(own)}" if system.hidden else "(model is right)"
        print(
            f"| {system.name} | {system.field} | {system.twist} | {own['right'].sum()}/{len(own)} | {passed} "
            f"| {own['seconds'].median():.0f} |"
        )
    faulty = scores["system"].isin([system.name for system in systems if system.hidden])
    print(f"\nLaws found: {scores['passed'][faulty].sum()} of {faulty.sum()}.", end=" ")
    print(f"Right models changed: {(~scores['passed'][~faulty]).sum()} of {(~faulty).sum()}.\n")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=10)
    parser.add_argument("--first", type=int, default=0, help="number of the first draw")
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--only", default="", help="text in the name of a system or a group")
    options = parser.parse_args()
    for group, listed in GROUPS.items():
        systems = [system for system in listed if options.only in system.name or options.only == group]
        cases = [delayed(score)(system, options.first + draw) for draw in range(options.draws) for system in systems]
        scores = []
        for row in Parallel(options.jobs, return_as="generator_unordered")(cases):
            scores.append(row)
            print(
                "{system} {draw}: {passed}, error {error:.2f}, {verdict}, {seconds:.0f} s. {changes}".format(**row),
                file=sys.stderr,
            )
        if scores:
            print(f"## {group}\n")
            print_table(systems, pd.DataFrame(scores))


if __name__ == "__main__":
    main()
