"""A simulated fed-batch in a small vessel. How far do the yields move if the samples are left out of the balance?"""

from pathlib import Path

import numpy as np
import pandas as pd

import greybox_suite as gb

from ..common import options

MODEL = gb.Model.load(Path(__file__).with_name("model.toml"))
IGNORING = gb.Model(**MODEL.to_dict() | {"events": {"bolus": MODEL.to_dict()["events"]["bolus"]}})
TRUTH = {"mu_max": 0.25, "Yxs": 0.5, "Yps": 0.2}
NOISE = {"sd_biomass": 0.04, "sd_glucose": 0.04, "sd_product": 0.04}


def simulated(sample, seed):
    """A sample of so many litres every two hours, and a bolus after some of them."""
    t = np.arange(0.0, 25, 2)
    plan = pd.DataFrame({"t": t, "sample": sample, "bolus": np.where(np.isin(t, (10, 14, 18, 20)), 0.015, 0)})
    return gb.simulate(MODEL.with_starts(TRUTH | NOISE), plan, noise=True, seed=seed, full=True)


def yields(model, data):
    table = gb.fit(model, data).intervals().loc[["Yxs", "Yps"]]
    truth = pd.Series(TRUTH)[table.index]
    return pd.DataFrame({"error": table["estimate"] / truth - 1, "held": truth.between(table["lower"], table["upper"])})


def main():
    chosen = options(__file__, __doc__)
    volumes, count = ((10,), 1) if chosen.small else ((2, 5, 10), 40)
    models = {"as events": MODEL, "ignored": IGNORING}
    found = pd.concat(
        {
            (volume, name, seed): yields(model, simulated(volume / 1000, seed))
            for volume in volumes
            for name, model in models.items()
            for seed in range(count)
        },
        names=["mL", "samples", "seed", "yield"],
    )
    print(f"Over {count} draw(s): the mean error, and how often the 95% interval held the truth.")
    print(found.groupby(["mL", "samples", "yield"]).mean().unstack().to_string(float_format="{:.1%}".format))
    for name, model in models.items():
        fit = gb.fit(model, simulated(0.01, 0))
        print(f"Samples {name}: AIC {fit.aic:.1f}. Report: {gb.save(fit, chosen.out / name.replace(' ', '_'))}")


if __name__ == "__main__":
    main()
