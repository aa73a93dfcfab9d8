"""Small models with simulated data, for several test files."""

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp

import greybox_suite as gb

DECAY = gb.Model(drift={"x": "-k*x"}, observe={"y": "x"}, parameters={"k": {"start": 1, "min": 0}}, diffusion=0)
RELAXING = gb.Model(
    inputs=["u"], drift={"x": "k*(u - x)"}, observe={"y": "x"}, parameters={"k": {"start": 1, "min": 0}}
)
LINE = gb.Model(inputs=["x"], observe={"y": "a + b*x"}, parameters={"a": 0, "b": 0})
TANK = gb.Model(
    name="Tank",
    inputs=["q"],
    drift={"h": "q - k*h"},
    observe={"level": "h"},
    parameters={"k": {"start": 0.5, "min": 0}},
)
BIOREACTOR = gb.Model(
    inputs=["F"],
    drift={"X": "mu*X - F*X/V", "S": "-mu*X/0.5 + F*(10 - S)/V", "V": "F"},
    define={"mu": "mu_max*S/(K2*S^2 + S + K1)"},
    observe={"y1": "X", "y2": "S", "y3": "V"},
    parameters={name: {"start": start, "min": 0} for name, start in (("mu_max", 0.8), ("K1", 0.05), ("K2", 0.1))},
)


def decay_data(seed=0, rows=30, k=0.5, first=5.0, sd=0.1):
    t = np.linspace(0, 6, rows)
    return pd.DataFrame({"t": t, "y": first * np.exp(-k * t) + np.random.default_rng(seed).normal(0, sd, rows)})


def relaxing_data(seed=0, rows=100, k=0.7, sigma=0.2, sd=0.1, h=0.25):
    """An Ornstein-Uhlenbeck process with an input, from its closed form."""
    rng = np.random.default_rng(seed)
    u, x, kept = np.repeat(rng.uniform(0, 3, rows // 10 + 1), 10)[:rows], [1.0], np.exp(-k * h)
    for level in u[:-1]:
        x.append(level + kept * (x[-1] - level) + sigma * np.sqrt((1 - kept**2) / (2 * k)) * rng.standard_normal())
    return pd.DataFrame({"t": h * np.arange(rows), "u": u, "y": x + rng.normal(0, sd, rows)})


def line_data(seed=0, rows=30):
    """The noise grows with x."""
    x = np.linspace(0, 3, rows)
    return pd.DataFrame(
        {"x": x, "y": 1 + 2 * x + (0.05 + 0.1 * x**2) * np.random.default_rng(seed).standard_normal(rows)}
    )


def tank_data(seed=0, rows=80, outflow=lambda h: 0.6 * np.sqrt(h)):
    """By scipy. With the default outflow, TANK's k is really 0.6/sqrt(h)."""
    rng = np.random.default_rng(seed)
    q, h = np.repeat(rng.uniform(0.2, 1.2, rows // 10), 10), [1.0]
    for inflow in q[:-1]:
        h.append(solve_ivp(lambda _, x, q=inflow: q - outflow(x), (0, 0.5), h[-1:], rtol=1e-9).y[0, -1])
    return pd.DataFrame({"t": 0.5 * np.arange(rows), "q": q, "level": h + rng.normal(0, 0.01, rows)})


def decay_runs(seed=0, runs=8, effect=0.0, scatter=0.0, rows=10):
    """Decays at a recorded temperature T and pH, whose rate may follow T, or differ by chance."""
    rng, tables = np.random.default_rng(seed), {}
    for run in range(runs):
        temperature, ph = rng.uniform([20, 5], [40, 8]).round(1)
        k = 0.5 + effect * (temperature - 30) + scatter * rng.standard_normal()
        tables[f"r{run}"] = decay_data(rng, rows, k).assign(T=temperature, pH=ph)
    return tables
