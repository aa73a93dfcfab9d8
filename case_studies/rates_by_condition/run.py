"""Example 1 of Whiten (2014), on simulated data: which rates and initial values follow which conditions?"""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy.linalg import expm

import greybox_suite as gb

from ..common import options

MODEL = Path(__file__).with_name("model.toml")
TRUE = {
    "p1": {"1": 1},
    "p2": {"1": -1, "c2": 0.5},
    "p3": {"c3": 0.1},
    "p4": {"1": 1, "c2": 1, "c3": 1},
    "p5": {"1": 1, "c2": 1, "c3": 1},
    "p6": {"1": -2, "c3": 1},
    "p7": {"c3": 1},
    "p8": {"c2": 1},
}


def simulated(seed):
    rng, rows = np.random.default_rng(seed), []
    for run, (c2, c3) in enumerate([(0.5, 0.5), (1, 0), (0, 1), (1, 1), (-1, 0), (0, -1)], 1):
        p1, p2, p3, p4, p5, p6, p7, p8 = (
            t.get("1", 0) + t.get("c2", 0) * c2 + t.get("c3", 0) * c3 for t in TRUE.values()
        )
        for t in range(11):
            x, y, _ = expm(t * np.array([[p2, p3, p1], [p5, p6, p4], [0, 0, 0]])) @ [p7, p8, 1] + rng.normal(0, 0.1, 3)
            rows.append((run, c2, c3, t, x, y))
    return pd.DataFrame(rows, columns=["run", "c2", "c3", "t", "x", "y"])


def is_exact(result):
    return all(set(result.terms[name]) == set(terms) for name, terms in TRUE.items())


def main():
    chosen = options(__file__, __doc__)
    result = gb.complete(MODEL, simulated(0), ["c2", "c3"])
    print(result, f"Exactly the true terms: {is_exact(result)}", f"Report: {gb.save(result, chosen.out)}", sep="\n")


if __name__ == "__main__":
    main()
