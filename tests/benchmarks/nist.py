"""NIST's Statistical Reference Datasets for regression: the models, and the certified values in their files."""

import re

import numpy as np
import pandas as pd

import greybox_suite as gb

from ..shared import DATA

_GAUSS = "b1*exp(-b2*x) + b3*exp(-(x - b4)^2/b5^2) + b6*exp(-(x - b7)^2/b8^2)"
_LANCZOS = "b1*exp(-b2*x) + b3*exp(-b4*x) + b5*exp(-b6*x)"
_CUBICS = "(b1 + b2*x + b3*x^2 + b4*x^3)/(1 + b5*x + b6*x^2 + b7*x^3)"
_WAVES = " + ".join(f"b{c}*cos(2*pi*x/{p}) + b{c + 1}*sin(2*pi*x/{p})" for c, p in ((2, 12), (5, "b4"), (8, "b7")))
FORMULAS = {
    "BoxBOD": "b1*(1 - exp(-b2*x))",
    "Chwirut2": "exp(-b1*x)/(b2 + b3*x)",
    "DanWood": "b1*x^b2",
    "ENSO": f"b1 + {_WAVES}",
    **{f"Gauss{number}": _GAUSS for number in (1, 2, 3)},
    "Hahn1": _CUBICS,
    **{f"Lanczos{number}": _LANCZOS for number in (1, 2, 3)},
    "Longley": "B0 + " + " + ".join(f"B{j}*x{j}" for j in range(1, 7)),
    "MGH09": "b1*(x^2 + x*b2)/(x^2 + x*b3 + b4)",
    "MGH10": "b1*exp(b2/(x + b3))",
    "Misra1a": "b1*(1 - exp(-b2*x))",
    "Misra1b": "b1*(1 - (1 + b2*x/2)^-2)",
    "Misra1c": "b1*(1 - (1 + 2*b2*x)^-0.5)",
    "Misra1d": "b1*b2*x/(1 + b2*x)",
    "Nelson": "b1 - b2*x1*exp(-b3*x2)",
    "Norris": "B0 + B1*x",
    "Rat42": "b1/(1 + exp(b2 - b3*x))",
    "Roszman1": "b1 - b2*x - atan(b3/(x - b4))/pi",
    "Thurber": _CUBICS,
    "Wampler1": "B0 + " + " + ".join(f"B{j}*x^{j}" for j in range(1, 6)),
}


def digits(name, start):
    """The fewest correct digits among the estimates, and among the standard errors.

    The linear problems, which NIST gives no starts, begin at all zeros and at all ones.
    """
    path = DATA / "nist" / f"{name}.dat"
    rows = re.findall(
        r"^\s*([bB]\d)\s*=?((?:\s+[-+]?[\d.]+(?:[eE][-+]?\d+)?){2,4})\s*$", path.read_text(), re.MULTILINE
    )
    values = {parameter: [float(word) for word in numbers.split()] for parameter, numbers in rows}
    starts = {parameter: own[start] if len(own) == 4 else float(start) for parameter, own in values.items()}
    inputs = sorted(set(re.findall(r"\bx\d?\b", FORMULAS[name])))
    data = path
    if name == "Nelson":  # its model is of the logarithm
        data = pd.DataFrame(np.loadtxt(path, skiprows=60), columns=["y", *inputs]).assign(
            y=lambda table: np.log(table["y"])
        )
    table = gb.fit(gb.Model(inputs=inputs, observe={"y": FORMULAS[name]}, parameters=starts), data).parameters.loc[
        list(values)
    ]
    certified = np.array([own[-2:] for own in values.values()])
    # A certified error of zero is judged against the estimate.
    errors = np.abs(table[["estimate", "se"]].to_numpy() - certified) / np.abs(
        np.where(certified == 0, certified[:, :1], certified)
    )
    return tuple(-np.log10(np.maximum(errors.max(axis=0), 1e-11)))
