"""The grinding mill of Whiten (2013), on simulated data. The model is a Python function with a matrix solve."""

import numpy as np
import pandas as pd

import greybox_suite as gb

from ..common import options

SIZES = 8
_POSITION = np.linspace(-1, 1, SIZES)  # log size, from coarse to fine
# Of what breaks, half lands in the next size, a quarter in the one after, and the rest in the finest.
APPEARANCE = np.tril(0.5 ** np.subtract.outer(np.arange(SIZES), np.arange(SIZES)), -1)
APPEARANCE[-1] += 1 - APPEARANCE.sum(axis=0)


def product(feed, p):
    """The ratio of breakage to discharge rate is a quadratic in log size, on a log scale."""
    ratios = np.exp(p[0] + p[1] * _POSITION + p[2] * _POSITION**2)
    return np.linalg.solve(np.eye(SIZES) + (np.eye(SIZES) - APPEARANCE) * ratios, feed)


def residuals(survey, p):
    return survey["product"] - product(survey["feed"], p)


MODEL = gb.FunctionModel(residuals, {"level": 0, "slope": 0, "bend": 0})


def simulated(seed, count=24):
    """Surveys of a mill, and their conditions as departures from normal running. Water has no effect."""
    rng, surveys = np.random.default_rng(seed), []
    conditions = pd.DataFrame(rng.uniform(-1, 1, (count, 4)).round(2), columns=["rate", "hardness", "power", "water"])
    for c in conditions.itertuples():
        feed = 100 * rng.dirichlet(np.linspace(30, 5, SIZES))
        p = [0.3 - 0.3 * c.rate - 0.25 * c.hardness + 0.2 * c.power, -1.2 + 0.2 * c.hardness, -0.4]
        surveys.append({"feed": feed, "product": product(feed, p) + rng.normal(0, 0.2, SIZES)})
    return surveys, conditions


def main():
    chosen, (surveys, conditions) = options(__file__, __doc__), simulated(0)
    print(gb.check_residuals(MODEL, surveys, conditions).regressions.round(3).to_string(), "", sep="\n")
    print(*gb.validate(MODEL, surveys, conditions).findings(), "", sep="\n")
    result = gb.complete(MODEL, surveys, conditions, folds=2 if chosen.small else 6)
    print(result, f"Report: {gb.save(result, chosen.out)}", sep="\n")


if __name__ == "__main__":
    main()
