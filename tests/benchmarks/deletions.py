"""On measured data: each rate is deleted from its model in turn. What does the cycle put in its place?

python -m tests.benchmarks.deletions MODEL DATA RATE... [--rounds 5]

The rate "none" leaves the model whole.
"""

import argparse

import greybox_suite as gb
from greybox_suite.model.edits import tidied
from greybox_suite.model.summands import without_multiples


def without_rate(model, name):
    """Without this reaction, or the summands of the drift that this parameter or definition multiplies."""
    keys = model.to_dict()
    if name in keys.get("reactions", {}):
        keys["reactions"].pop(name)
        keys["drift"] = dict.fromkeys(model.equations.reactions[name].species, 0) | keys.get("drift", {})
    else:
        keys["drift"] = {state: without_multiples(own, name) for state, own in model.equations.drift.items()}
    return tidied(model, keys)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", type=gb.Model.load)
    parser.add_argument("data")
    parser.add_argument("rates", nargs="+")
    parser.add_argument("--rounds", type=int, default=5)
    options = parser.parse_args()
    for name in options.rates:
        model = options.model if name == "none" else without_rate(options.model, name)
        result = gb.ModelCycle(model, options.data, max_rounds=options.rounds).run()
        print(f"## Without {name}: {result.verdict}\n{result.conclusion}\n", flush=True)


if __name__ == "__main__":
    main()
