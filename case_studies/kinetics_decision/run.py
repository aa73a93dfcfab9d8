"""Monod or Haldane kinetics? The simulated culture is mildly inhibited, so the answer depends on the amount of data."""

from pathlib import Path

import numpy as np
import pandas as pd

import greybox_suite as gb

from ..common import options

MONOD, HALDANE = (gb.Model.load(Path(__file__).with_name(name)) for name in ("monod.toml", "haldane.toml"))
TRUTH = HALDANE.with_starts({"mu_max": 0.8, "K": 0.6, "Ki": 0.08, "sd_biomass": 0.1, "sd_substrate": 0.1})


def one_draw(samples, seed):
    times = pd.DataFrame({"t": np.linspace(0, 6, samples)})
    result = gb.compare(MONOD, HALDANE, gb.simulate(TRUTH, times, noise=True, seed=seed))
    truth = gb.simulate(TRUTH, times)
    errors = {
        f"error, {name}": ((gb.simulate(fit.model, times) - truth)[["biomass", "substrate"]] ** 2).to_numpy().mean()
        for name, fit in (("Monod", result.simplified), ("Haldane", result.extended))
    }
    votes = {
        "leans to Monod": result.leaning["predictions"] == "simplified",
        "decides for Haldane": result.decision["predictions"] == "extended",
    }
    return {"samples": samples, "R_C": result.rc, **votes, **errors}, result


def main():
    chosen = options(__file__, __doc__)
    sizes, count = ((10, 1000), 2) if chosen.small else ((10, 30, 100, 300, 1000), 40)
    draws = [one_draw(samples, seed) for samples in sizes for seed in range(count)]
    print(f"Means over {count} draws. The errors are mean squared errors against the true curves.")
    print(pd.DataFrame([row for row, _ in draws]).groupby("samples").mean().to_string(float_format="{:.3g}".format))
    for name, (_, result) in (("few", draws[0]), ("many", draws[-1])):
        print(
            f"\nOne draw with {name} samples:",
            *result.findings()[::2],
            f"Report: {gb.save(result, chosen.out / name)}",
            sep="\n",
        )


if __name__ == "__main__":
    main()
