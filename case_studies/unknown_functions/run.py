"""Example 2 of Whiten (2014), on simulated data: which of four unknown functions are curved?"""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline

import greybox_suite as gb

from ..common import options

MODEL = Path(__file__).with_name("model.toml")
_CURVED = {"slope": 2, "bump1": 0.5, "bump2": 0.75, "bump3": 0.5}
TRUE = {"p1": {"1": 5}, "p10": {"1": 4}, "Sxx": _CURVED, "Sxy": {"slope": 1}, "Syx": {"slope": 1}, "Syy": _CURVED}


def simulated(seed):
    spline = CubicSpline(range(5), [0, 2.6875, 5, 6.6875, 8], bc_type="natural")

    def g(x):
        return spline(min(x, 4)) + spline(4, 1) * max(x - 4, 0)

    t = np.linspace(0, 5, 51)
    path = solve_ivp(
        lambda _, s: [5 - g(s[0]) + s[1], 4 + s[0] - g(s[1])], (0, 5), [0, 0], "DOP853", t, rtol=1e-12, atol=1e-13
    )
    x, y = path.y + np.random.default_rng(seed).normal(0, 1e-5, path.y.shape)
    return pd.DataFrame({"t": t, "x": x, "y": y})


def shapes_are_right(result):
    return all(any("bump" in term for term in result.terms[name]) == (terms is _CURVED) for name, terms in TRUE.items())


def largest_error(result):
    found = {name: {term: row["estimate"] for term, row in terms.items()} for name, terms in result.terms.items()}
    return max(abs(found[n].get(term, 0) - TRUE[n].get(term, 0)) for n in TRUE for term in {*TRUE[n], *found[n]})


def main():
    chosen = options(__file__, __doc__)
    result = gb.complete(MODEL, simulated(0))
    print(result, f"Two curved and two straight: {shapes_are_right(result)}", sep="\n")
    print(f"Largest coefficient error: {largest_error(result):.2g}", f"Report: {gb.save(result, chosen.out)}", sep="\n")


if __name__ == "__main__":
    main()
