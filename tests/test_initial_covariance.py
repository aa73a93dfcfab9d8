"""The covariance at a run's first row, on the tape and in numpy, against the solution of Lyapunov's equation."""

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm, solve_continuous_lyapunov

import greybox_suite as gb
from greybox_suite.compute.engine import exact, initial, kernel
from greybox_suite.compute.engine.problem import Problem
from greybox_suite.read.data.runs import load_runs

INTERVALS = np.array([1e-4, 0.3, 500])  # from no doubling to many


@pytest.fixture(params=["tape", "numpy"])
def way(request, monkeypatch):
    monkeypatch.setattr(kernel, "_KERNELS", type(kernel._KERNELS)())
    if request.param == "numpy":
        monkeypatch.setattr(exact, "_MOST_TAPED", 0)
    for cached in (initial._for, exact._taped):
        cached.cache_clear()
        request.addfinalizer(cached.cache_clear)


def accumulated(k, sigma, interval):
    """Of b and c, about the start b = 2 and c = 1."""
    jacobian = np.array([[-4 * k, 0.5], [1, -3]])
    stationary, transition = solve_continuous_lyapunov(jacobian, -np.diag([sigma**2, 0.04])), expm(jacobian * interval)
    return stationary - transition @ stationary @ transition.T


def filter_of(start_of_c):
    model = gb.Model(
        drift={"a": "-a", "b": "a - k*b^2 + c/2", "c": "b - 3*c"},
        observe={"y": "b"},
        parameters={"k": 0.7, "sigma": {"start": 0.4, "min": 0}},
        initial={"a": 5, "b": 2, "c": start_of_c},
        diffusion={"a": 0, "b": "sigma", "c": 0.2},
        noise=0.1,
    )
    return Problem(model, load_runs(model.equations, pd.DataFrame({"t": [0, 1], "y": [2, 1]}))).filter


def carries(engine, k, sigma, derivatives=False):
    thetas = np.tile([k, sigma**2], (len(INTERVALS), 1))
    return engine.starts(thetas, np.zeros((len(INTERVALS), 1)), INTERVALS, derivatives).reshape(len(INTERVALS), -1, 6)


def test_it_is_the_noise_of_the_first_interval_with_its_slopes(way):
    engine = filter_of(1)
    for found, interval in zip(carries(engine, 0.7, 0.4, derivatives=True), INTERVALS, strict=True):
        value, in_k, in_variance = engine.unpacked(found)
        by_differences = (accumulated(0.7 + 1e-4, 0.4, interval) - accumulated(0.7 - 1e-4, 0.4, interval)) / 2e-4
        assert found[0, :3].tolist() == [5, 2, 1]
        np.testing.assert_allclose(value, accumulated(0.7, 0.4, interval), rtol=1e-7)
        np.testing.assert_allclose(in_k, by_differences, rtol=1e-4, atol=1e-12)
        np.testing.assert_allclose(
            in_variance, accumulated(0.7, 1, interval) - accumulated(0.7, 0, interval), atol=1e-12
        )


def test_a_state_with_a_given_sd_has_that_and_is_uncorrelated(way):
    engine = filter_of({"mean": 1, "sd": 0.5})
    for found, interval in zip(carries(engine, 0.7, 0.4), INTERVALS, strict=True):
        expected = np.diag([accumulated(0.7, 0.4, interval)[0, 0], 0.25])
        np.testing.assert_allclose(engine.unpacked(found[0]), expected, rtol=1e-7)


@pytest.mark.parametrize("k", [np.nan, np.inf, -1e200])
def test_wild_values_give_no_number_and_no_error(way, k):
    assert not np.isfinite(carries(filter_of(1), k, 0.4)[:, 0, 3]).any()
