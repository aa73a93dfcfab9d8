"""Each family as scipy has it, and simulated experiments with it, for the tests and the studies."""

import numpy as np
import pandas as pd
from scipy import stats

import greybox_suite as gb

# The distribution around an output f, and the values of its parameters in a model.
KINDS = {
    "normal": (lambda f: stats.norm(f, 2), {"sd_y": 2}),
    "lognormal": (lambda f: stats.lognorm(0.15, scale=f), {"sd_y": 0.15}),
    "student": (lambda f: stats.t(4, f, 1.5), {"sd_y": 1.5}),
    "laplace": (lambda f: stats.laplace(f, 1.5), {"sd_y": 1.5}),
    "poisson": (stats.poisson, {}),
    "negative_binomial": (lambda f: stats.nbinom(25, 25 / (25 + f)), {"size_y": 25}),
}
RATE, SIGMA, STEP = 0.7, 3.0, 0.25


def log_probability(kind, f, y, below=None, above=None):
    own = KINDS[kind][0](f)
    counts = hasattr(own.dist, "logpmf")
    found = own.logpmf(y) if counts else own.logpdf(y)
    if below is not None:
        found = np.where(y <= below, own.logcdf(below), found)
    return found if above is None else np.where(y >= above, own.logsf(above - counts), found)


def following(kind, diffusion, **limits):
    """A state that follows its input, at its true values."""
    return gb.Model(
        inputs=["u"],
        drift={"x": "k*(u - x)"},
        observe={"y": "x"},
        noise={"y": {"distribution": kind, **limits}},
        initial={"x": 30},
        parameters={"k": {"start": RATE, "min": 0}, **KINDS[kind][1], **({"sigma_x": SIGMA} if diffusion else {})},
        **({} if diffusion else {"diffusion": 0}),
    )


def moved(x, level, sigma, rng):
    kept = np.exp(-RATE * STEP)
    return level + kept * (x - level) + sigma * np.sqrt((1 - kept**2) / (2 * RATE)) * rng.standard_normal(np.shape(x))


def following_data(kind, diffusion, seed, rows=120):
    """From the closed form. About 30% of the values are at or below 28."""
    rng = np.random.default_rng(seed)
    u = np.resize(np.repeat([60.0, 15, 45, 18], 10), rows)
    x = [moved(30.0, 30, SIGMA * diffusion, rng)]
    for level in u[:-1]:
        x.append(moved(x[-1], level, SIGMA * diffusion, rng))
    y = KINDS[kind][0](np.array(x)).rvs(random_state=rng)
    return pd.DataFrame({"t": STEP * np.arange(rows), "u": u, "y": y, "truth": x})


def particle_filter(kind, data, count, seed, **limits):
    """The log-likelihood at the true values, and the filtered means with their standard deviations."""
    rng, total, moments = np.random.default_rng(seed), 0.0, []
    x = moved(np.full(count, 30.0), 30, SIGMA, rng)
    for level, y in zip(data["u"], data["y"], strict=True):
        weights = np.exp(log_probability(kind, np.maximum(x, 1e-9), y, **limits))
        total += np.log(weights.mean())
        x = x[
            np.minimum(
                np.searchsorted(np.cumsum(weights / weights.sum()), (np.arange(count) + rng.random()) / count),
                count - 1,
            )
        ]
        moments.append((x.mean(), x.std()))
        x = moved(x, level, SIGMA, rng)
    return total, *np.transpose(moments)
