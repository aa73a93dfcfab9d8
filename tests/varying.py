"""Simulated runs that differ at random, from closed forms, for the tests and the studies."""

import numpy as np
import pandas as pd

import greybox_suite as gb

TRUTH = {"k": 0.5, "spread_k": 0.25, "x_0": 5.0, "spread_x_0": 0.6, "sd_y": 0.1}


def decaying(diffusion=False, **keys):
    parameters = {"k": {"start": 1, "varies": "lognormal"}, "x_0": {"varies": "normal"}}
    model = {"run": "run", "drift": {"x": "-k*x"}, "observe": {"y": "x"}, "parameters": parameters}
    return gb.Model(**model | ({} if diffusion else {"diffusion": 0}) | keys)


def decays(seed, runs=12, rows=8, sigma=0.0, effect=0.0, spread=0.25):
    """The rate's logarithm may also follow the recorded T. The true rates are in the column `rate`."""
    rng, step = np.random.default_rng(seed), 4 / (rows - 1)
    temperature = rng.normal(size=runs)
    k = 0.5 * np.exp(effect * temperature + spread * rng.standard_normal(runs))
    kept = np.exp(-k * step)
    shock = sigma * np.sqrt((1 - kept**2) / (2 * k))
    x = [5 + 0.6 * rng.standard_normal(runs) + shock * rng.standard_normal(runs)]
    for _ in range(rows - 1):
        x.append(kept * x[-1] + shock * rng.standard_normal(runs))
    y = np.transpose(x) + rng.normal(0, 0.1, (runs, rows))
    each = {"run": [f"r{run}" for run in range(runs)], "T": temperature, "rate": k}
    return pd.DataFrame(
        {name: np.repeat(own, rows) for name, own in each.items()}
        | {"t": np.tile(step * np.arange(rows), runs), "y": y.ravel()}
    )
