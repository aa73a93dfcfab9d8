"""The hydrocyclone of Whiten (2013), on simulated data: how does its curve follow the operating conditions?"""

from pathlib import Path

import numpy as np
import pandas as pd

import greybox_suite as gb

from ..common import options

MODEL = Path(__file__).with_name("model.toml")
CONDITIONS = ["feed", "solids", "apex", "ambient"]  # the last has no effect


def simulated(seed, tests=20):
    rng, size, tables = np.random.default_rng(seed), np.geomspace(10, 400, 12), []
    for test in range(1, tests + 1):
        feed, solids, apex, ambient = rng.uniform([40, 20, 25, 5], [90, 50, 45, 30]).round(1)
        a, c, d = 3.5 - 0.03 * solids, 0.8 + 0.004 * apex, 70 - 0.5 * feed + 1.5 * solids
        fraction = c * np.expm1(a * size / d) / (np.exp(a * size / d) + np.exp(a) - 2) + rng.normal(0, 0.01, len(size))
        settings = dict(zip(CONDITIONS, (feed, solids, apex, ambient), strict=True))
        tables.append(pd.DataFrame({"test": test, **settings, "size": size, "fraction": fraction}))
    return pd.concat(tables)


def main():
    chosen, data = options(__file__, __doc__), simulated(0)
    print(*gb.validate(MODEL, data, CONDITIONS).findings(), "", sep="\n")
    result = gb.complete(MODEL, data, CONDITIONS, folds=2 if chosen.small else 10)
    print(result, "", *gb.validate(result.model, data, ["ambient"]).findings(), sep="\n")
    print("Report:", gb.save(result, chosen.out))


if __name__ == "__main__":
    main()
