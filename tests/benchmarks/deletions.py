"""On measured data: each rate is deleted from its model in turn. What does the cycle put in its place?

python -m tests.benchmarks.deletions MODEL DATA [RATE...] [--rounds 5] [--jobs 2]

By default the rates are the model's reactions. The rate "none" leaves the model whole. The data could have shown a rate
if its margin is positive.
"""

import argparse

import numpy as np
from joblib import Parallel, delayed

import greybox_suite as gb
from greybox_suite.describe.model.amounts import rates_at
from greybox_suite.describe.model.edits import tidied
from greybox_suite.describe.model.summands import without_multiples
from greybox_suite.improve.discovery.guarantees import points_of

from .one_core import cycled

_ALIKE = 0.99  # the cosine between two flows that are one


def without_rate(model, name):
    """Without this reaction, or the summands of the drift that this parameter or definition multiplies."""
    keys = model.to_dict()
    if name in keys.get("reactions", {}):
        keys["reactions"].pop(name)
        keys["drift"] = dict.fromkeys(model.equations.reactions[name].species, 0) | keys.get("drift", {})
    else:
        keys["drift"] = {state: without_multiples(own, name) for state, own in model.equations.drift.items()}
    return tidied(model, keys)


def _first_accounts(model, data):
    """The cycle's scorer, and the model as an ODE. A network has no other form."""
    cycle = gb.ModelCycle(model, data)
    cycle._fit_as_written()
    return cycle._tree.scorer, next((node for node in cycle._users if node.is_ode), cycle._users[0])


def margin(whole, cut, data):
    """By how much the whole model beats the cut one in the cycle's score, both as ODEs."""
    (scorer, larger), (_, smaller) = _first_accounts(whole, data), _first_accounts(cut, data)
    return scorer(smaller.account).total(larger.tempering) - scorer(larger.account).total(larger.tempering)


def _seen_states(equations):
    """Those that have any effect on the outputs. No data can show what becomes of the others."""
    seen, formulas = set(), list(equations.observe.values())
    while new := equations.reach(formulas) & set(equations.physical_states) - seen:
        seen |= new
        formulas += [equations.drift[state] for state in new]
    return sorted(seen)


def is_restored(whole, name, result):
    """Whether a new parameter adds to the balances what the deleted rate did, at points all over the states' ranges.

    That must hold under the inputs of each run in which the rate acts.
    """
    if not result.changes:
        return False
    final, states, cut = result.model.equations, _seen_states(whole.equations), without_rate(whole, name).equations
    starts = {key: entry.start or 0.0 for key, entry in whole.equations.parameters.items()}
    anywhere = starts | points_of(result.fit.core)

    def cosines(new):
        for run in result.fit.core.runs:
            points = anywhere | dict(zip(final.inputs, run.inputs[0], strict=True))
            lost = rates_at(whole.equations, points, states) - rates_at(cut, points, states)
            added = rates_at(final, points | {new: 2 * points[new]}, states) - rates_at(final, points, states)
            if lost.any():
                yield np.sum(added * lost) / (np.linalg.norm(added) * np.linalg.norm(lost) or 1)

    return any(min(cosines(new), default=0) > _ALIKE for new in final.parameters.keys() - cut.parameters.keys())


def line(whole, data, name, rounds):
    model = whole if name == "none" else without_rate(whole, name)
    result = cycled(model, data, max_rounds=rounds)
    found = "; ".join(change.title for change in result.changes) or "no change"
    if name == "none":
        return f"whole: {result.verdict}; {found}"
    outcome = "restored" if is_restored(whole, name, result) else "not restored"
    return (
        f"{name}: {outcome}; margin {margin(whole, model, data):.1f}; {result.verdict}; {found} {result.faults or ''}"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", type=gb.Model.load)
    parser.add_argument("data")
    parser.add_argument("rates", nargs="*")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--jobs", type=int, default=2)
    options = parser.parse_args()
    names = options.rates or ["none", *options.model.equations.reactions]
    cases = (delayed(line)(options.model, options.data, name, options.rounds) for name in names)
    for text in Parallel(options.jobs, return_as="generator")(cases):
        print(text, flush=True)


if __name__ == "__main__":
    main()
