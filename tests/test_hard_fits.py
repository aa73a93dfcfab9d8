"""Parameters that span decades, starts that cannot be solved, and ridges. All data is simulated."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import curve_fit

import greybox_suite as gb

X = np.linspace(0.1, 3, 30)


def saturating(upper):
    bounds = {"min": 1e-3, "max": upper} if upper else {"min": 0}
    parameters = {"V": {"start": 2, "min": 0}, "K": {"start": 1} | bounds, "c": 0.1}
    return gb.Model(inputs=["x"], observe={"y": "c + V*x/(K + x)"}, parameters=parameters)


@pytest.mark.parametrize(("upper", "said"), [(None, "without end"), (1e4, "as far as a bound")])
def test_a_ridge_is_named_and_gets_no_p_value(upper, said):
    data = pd.DataFrame({"x": X, "y": np.random.default_rng(0).normal(1 + 0.7 * X + 0.01 * X**2, 0.05)})
    fit = gb.fit(saturating(upper), data)
    assert fit.parameters["p"].isna()[["V", "K", "c"]].tolist() == [True, True, False]
    assert any(f"V and K grow {said}" in text or "V and K separately" in text for text in fit.warnings)


def test_a_parameter_that_may_be_zero_is_no_ridge():
    data = pd.DataFrame({"x": X, "y": np.random.default_rng(1).normal(0.01 + 2 * X / (0.5 + X), 0.05)})
    fit = gb.fit(saturating(None), data)
    assert fit.parameters["p"].notna().all() and not fit.warnings


@pytest.mark.parametrize("start", [1e-7, 1e5])
def test_a_start_that_is_decades_off(start):
    data = pd.DataFrame({"x": X, "y": np.random.default_rng(0).normal(np.log(0.3 + X), 0.01)})
    model = gb.Model(
        inputs=["x"], observe={"y": "log(K + x)"}, parameters={"K": {"start": start, "min": 1e-9, "max": 1e9}}
    )
    assert gb.fit(model, data, starts=1).estimates["K"] == pytest.approx(0.3, rel=0.02)


def test_a_start_that_cannot_be_solved_is_replaced():
    t = np.linspace(0, 1.9, 20)
    data = pd.DataFrame({"t": t, "y": np.random.default_rng(0).normal(1 / (1 - 0.5 * t), 0.05)})
    model = gb.Model(drift={"x": "k*x^2"}, observe={"y": "x"}, initial={"x": 1}, parameters={"k": 0.48}, diffusion=0)
    reached = np.array(gb.fit(model, data, starts=8).core.solution.reached)
    assert np.isfinite(reached).sum() == 8 < len(reached)


def two_exponentials(t, a, k, b, m):
    return a * np.exp(-k * t) + b * np.exp(-m * t)


@pytest.mark.parametrize("as_ode", [False, True])
@pytest.mark.parametrize("truth", [(-2, 1.5, 3, 0.3), (1, 3, 2, 0.4)])
def test_far_starts_do_not_end_with_merged_rates_or_one_that_is_too_fast_to_see(truth, as_ode):
    rng, t = np.random.default_rng(0), np.linspace(0, 10, 30)
    for _ in range(12):
        y = rng.normal(two_exponentials(t, *truth), 0.02)
        a, k, b, m = (np.abs(truth) * 10 ** rng.uniform(-2.5, 2.5, 4)).tolist()
        parameters = {"a": a, "k": {"start": k, "min": 0}, "b": b, "m": {"start": m, "min": 0}}
        keys = {"observe": {"y": "a*exp(-k*t) + b*exp(-m*t)"}}
        if as_ode:
            keys = {"drift": {"u": "-k*u", "v": "-m*v"}, "initial": {"u": "a", "v": "b"}, "observe": {"y": "u + v"}}
            keys["diffusion"] = 0
        fit = gb.fit(gb.Model(**keys, parameters=parameters), pd.DataFrame({"t": t, "y": y}))
        best = curve_fit(two_exponentials, t, y, truth)[0]
        assert fit.estimates["sd_y"] ** 2 == pytest.approx(np.mean((y - two_exponentials(t, *best)) ** 2), rel=1e-4)
