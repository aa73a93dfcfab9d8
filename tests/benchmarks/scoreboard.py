"""Does the cycle find a hidden law, and leave a right model alone? All data is simulated.

python -m tests.benchmarks.scoreboard [--draws 10] [--first 0] [--jobs 2] [--only TEXT] [--troubled CASES]
"""

import argparse
import sys

import pandas as pd
from joblib import Parallel, delayed

from . import systems_reserve, systems_terms, systems_tuning, systems_unseen
from .scoring import score
from .troubles import KINDS, Case, score_case

GROUPS = {
    "tuning": systems_tuning.SYSTEMS,
    "reserve": systems_reserve.SYSTEMS,
    "unseen": systems_unseen.SYSTEMS,
    "terms": systems_terms.SYSTEMS,
}


def print_faults(scores):
    faults = [fault for listed in scores["faults"] for fault in listed]
    print(f"Candidates lost to a fault of the program: {len(faults)}.", *dict.fromkeys(faults), "", sep="\n")


def print_table(systems, scores):
    print(
        "| system | field | difficulty | right term and variables | and within the noise | median seconds "
        "|\n|---|---|---|---|---|---|"
    )
    for system in systems:
        own = scores[scores["system"] == system.name]
        passed = f"{own['passed'].sum()}/{len(own)}" if system.is_wrong else "(model is right)"
        print(
            f"| {system.name} | {system.field} | {system.twist} | {own['right'].sum()}/{len(own)} | {passed} "
            f"| {own['seconds'].median():.0f} |"
        )
    faulty = scores["system"].isin([system.name for system in systems if system.is_wrong])
    print(f"\nLaws found: {scores['passed'][faulty].sum()} of {faulty.sum()}.", end=" ")
    print(f"Right models changed: {(~scores['passed'][~faulty]).sum()} of {(~faulty).sum()}.", end=" ")
    print(f"Adjusted for a trouble that is not there: {scores['adjusted'].map(bool).sum()} of {len(scores)}.")
    print_faults(scores)


def print_troubled(scores):
    print("| trouble | right model changed | law found, and no other change | named, where it falsifies |")
    print("|---|---|---|---|")
    for kind in (*KINDS, None):
        own = scores[[kind is None or kind in troubles for troubles in scores["troubles"]]]
        right, wrong = (own["passed"][own["model"] == model] for model in ("right", "wrong"))
        named, missed = (sum(kind in (None, k) for kinds in own[key] for k in kinds) for key in ("named", "missed"))
        print(
            f"| {kind or 'all'} | {(~right).sum()}/{len(right)} | {wrong.sum()}/{len(wrong)} "
            f"| {named}/{named + missed} |"
        )
    print(f"\nAlso named a trouble that is not there: {scores['false'].map(bool).sum()} of {len(scores)}.", end=" ")
    print(f"Processor time: {scores['seconds'].sum():.0f} s.")
    print_faults(scores)


def troubled(systems, numbers, jobs):
    cases, scores = [delayed(score_case)(Case.drawn(systems, number)) for number in numbers], []
    line = "{case} {system}, {model}, {runs} runs, {troubles}: {passed}, missed {missed}, false {false}, {stopped}, "
    for row in Parallel(jobs, return_as="generator_unordered")(cases):
        scores.append(row)
        print((line + "{seconds:.0f} s. {changes}").format(**row), file=sys.stderr)
    print_troubled(pd.DataFrame(scores))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=10)
    parser.add_argument("--first", type=int, default=0, help="number of the first draw")
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--only", default="", help="text in the name of a system or a group")
    parser.add_argument("--troubled", type=int, default=0, help="so many experiments with troubles; 96 is one of each")
    options = parser.parse_args()
    for group, listed in GROUPS.items():
        systems = [system for system in listed if options.only in system.name or options.only == group]
        if options.troubled and systems:
            print(f"## {group}, with troubles\n")
            troubled(systems, range(options.first, options.first + options.troubled), options.jobs)
            continue
        cases = [delayed(score)(system, options.first + draw) for draw in range(options.draws) for system in systems]
        scores = []
        for row in Parallel(options.jobs, return_as="generator_unordered")(cases):
            scores.append(row)
            print(
                "{system} {draw}: {passed}, error {error:.2f}, {verdict}, {seconds:.0f} s. {changes} {adjusted}".format(
                    **row
                ),
                file=sys.stderr,
            )
        if scores:
            print(f"## {group}\n")
            print_table(systems, pd.DataFrame(scores))


if __name__ == "__main__":
    main()
