"""The fed-batch bioreactor on simulated data: first step by step, then by the automatic cycle."""

from pathlib import Path

import greybox_suite as gb
from greybox_suite.cli.demo import batches

from ..common import options

MODEL = Path(__file__).with_name("model.toml")


def step_by_step(batch, held_out):
    fit = gb.fit(gb.to_sde(MODEL), batch)
    print("1. Estimate", fit, sep="\n")
    print("\n2. Residuals", gb.analyse_residuals(fit, held_out), sep="\n")
    print("\n3. Falsify", gb.falsify(fit, held_out), sep="\n")
    deficiencies = gb.pinpoint(fit)
    print("\n4. Pinpoint", deficiencies, sep="\n")
    tracked = gb.track(fit, deficiencies.suspects[0])
    print("\n5. Track", tracked, sep="\n")
    print("\n6. Additive model", gb.additive_model(tracked), sep="\n")


def main():
    chosen = options(__file__, __doc__)
    batch, held_out = batches(seed=0)
    step_by_step(batch, held_out)
    cycle = gb.ModelCycle(MODEL, batch, held_out)
    if chosen.small:
        cycle.step("mu", "Haldane")
    result = cycle.run()
    print("\nThe cycle", result, sep="\n")
    print("Report:", gb.save(result, chosen.out))


if __name__ == "__main__":
    main()
