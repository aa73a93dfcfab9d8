"""Simulated batches whose growth rate and final density differ at random, fitted as alike and as varying."""

from pathlib import Path

import numpy as np
import pandas as pd

import greybox_suite as gb

from ..common import options

VARYING = gb.Model.load(Path(__file__).with_name("model.toml"))
ALIKE = gb.Model(**VARYING.to_dict() | {"parameters": {"mu": {"start": 0.3, "min": 0}, "K": {"start": 8, "min": 0}}})
TRUTH = {"mu": 0.4, "K": 10.0, "spread_mu": 0.12, "spread_K": 0.8, "sd_biomass": 0.15}
TIMES, SEEN = np.arange(0.0, 21, 2), 5  # a forecast is made from so many first rows, for the next one


def simulated(batches, seed):
    plan = pd.DataFrame({"batch": np.repeat([f"B{n + 1}" for n in range(batches)], len(TIMES))})
    plan["t"] = np.tile(TIMES, batches)
    return gb.simulate(VARYING.with_starts(TRUTH), plan, noise=True, seed=seed, full=True)


def one_draw(seed):
    data = simulated(13, seed)
    fitted, new = data.query("batch != 'B13'"), data.query("batch == 'B13'")
    alike, varying = gb.fit(ALIKE, fitted), gb.fit(VARYING, fitted)
    rows = {}
    for name, fit, seen in (("alike", alike, 0), ("varying", varying, 0), ("varying, updated", varying, SEEN)):
        rate, band = fit.intervals().loc["mu"], fit.prediction_intervals(new, first_rows=seen).iloc[SEEN]
        lower, upper = band["new_lower_biomass"], band["new_upper_biomass"]
        rows[name] = {
            "se of mu": rate["se"],
            "mu held": rate["lower"] <= TRUTH["mu"] <= rate["upper"],
            "band's width": upper - lower,
            "new value held": lower <= new["biomass"].iloc[SEEN] <= upper,
        }
    return pd.DataFrame(rows).T.astype(float), varying


def main():
    chosen = options(__file__, __doc__)
    tables, fits = zip(*map(one_draw, range(1 if chosen.small else 100)), strict=True)
    print(fits[0])
    print(f"\nMeans over {len(tables)} draw(s). The 95% band is for a new batch at {TIMES[SEEN]:g} h.")
    print((sum(tables) / len(tables)).to_string(float_format="{:.3g}".format))
    print("Report:", gb.save(fits[0], chosen.out))


if __name__ == "__main__":
    main()
