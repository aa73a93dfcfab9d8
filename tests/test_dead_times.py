"""Dead times, inputs that are held backward, and schedules, against closed forms."""

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import quad

import greybox_suite as gb

from .checking import (
    CASES,
    assert_gradient_equals_differences,
    assert_the_reference_filter_agrees,
    case_model,
    changed,
    noisy,
    simulated,
)

TIMES = np.array([0, 1, 2, 3.5, 4, 5, 7, 8, 9, 11, 12])
U = np.array([1, 1, 3, 3, 0, 2, 2, 5, 1, 1, 4.0])
PIPE = gb.Model(
    inputs=["u"],
    drift={"x": "k*(u(t - theta) - x)"},
    observe={"y": "x"},
    parameters={"k": {"start": 0.7, "min": 0}, "theta": {"start": 1.3, "min": 0}, "sd_y": 0.05},
    initial={"x": 0},
    diffusion=0,
)
SIGNALS = {
    "zero": lambda t: U[np.clip(np.searchsorted(TIMES, t, "right") - 1, 0, None)],
    "linear": lambda t: np.interp(t, TIMES, U),
    "backward": lambda t: U[np.searchsorted(TIMES, t)],
}


def convolved(signal, theta, first=0.0):
    def response(t):
        return quad(lambda s: 0.7 * np.exp(0.7 * (s - t)) * signal(s - theta), first, t, points=TIMES + theta)[0]

    return [response(t) if t > first else 0 for t in TIMES[first <= TIMES]]


@pytest.mark.parametrize("hold", SIGNALS)
@pytest.mark.parametrize("theta", [0, 1, 1.3, 20])
def test_the_response_is_the_convolution(hold, theta):
    model = changed(PIPE, hold=hold).with_starts({"theta": theta})
    np.testing.assert_allclose(simulated(model, TIMES, u=U), convolved(SIGNALS[hold], theta), 1e-6, 1e-7)


@pytest.mark.parametrize("hold", SIGNALS)
def test_each_input_has_its_own_hold(hold):
    inputs = {"v": {"column": "u", "hold": "linear"}, "u": {"hold": hold}}
    model = changed(PIPE, inputs=inputs, drift={"x": "k*(u + 2*v - x)"})
    expected = np.add(convolved(SIGNALS[hold], 0), 2 * np.array(convolved(SIGNALS["linear"], 0)))
    np.testing.assert_allclose(simulated(model, TIMES, u=U), expected, 1e-7)


@pytest.mark.parametrize("hold", SIGNALS)
@pytest.mark.parametrize("diffusion", [0, 0.1])
def test_the_derivatives_are_exact_and_the_reference_agrees(hold, diffusion):
    model = changed(PIPE, hold=hold, diffusion=diffusion, drift={"x": "k*(u(t - theta) - x^2) + 0.1*u(t - 2*theta)"})
    data = noisy(model.with_starts({"theta": 1.6}), TIMES, u=U)
    assert_gradient_equals_differences(model, data)
    assert_the_reference_filter_agrees(model, data)


@pytest.mark.parametrize("hold", SIGNALS)
def test_an_output_reads_the_delayed_input_itself(hold):
    model = changed(PIPE, hold=hold, observe={"y": "u(t - 1)"})
    np.testing.assert_allclose(simulated(model, TIMES, u=U), SIGNALS[hold](TIMES - 1))


def test_rows_before_the_start_are_the_inputs_past():
    np.testing.assert_allclose(
        simulated(changed(PIPE, start_time=4), TIMES, u=U), convolved(SIGNALS["zero"], 1.3, first=4), 1e-6
    )


def test_a_steady_state_under_other_inputs_is_still_in_the_pipe():
    model = changed(PIPE, steady={"inputs": {"u": "2*k"}})
    expected = 3 - 1.6 * np.exp(-0.7 * np.maximum(TIMES - 1.3, 0))
    np.testing.assert_allclose(simulated(model, TIMES, u=3), expected, 1e-6)
    assert_gradient_equals_differences(model, noisy(model, TIMES, u=3))
    assert_the_reference_filter_agrees(model, noisy(model, TIMES, u=3))


def test_the_case_of_a_dead_time():
    fit = gb.fit(CASES / "input-dead-time" / "model.toml", CASES / "input-dead-time" / "data.csv")
    assert fit.loglik == pytest.approx(26.162, abs=1e-3)
    assert fit.estimates == pytest.approx({"K": 0.60018, "tau": 12.071, "theta": 6.3825, "sd_y": 0.19457}, 1e-4)
    assert fit.model.states == ("T",) and "u(t - theta)" in fit.model.to_toml()
    assert list(fit.states().columns) == ["t", "T", "sd_T", "run"]


@pytest.mark.parametrize("theta", [0.4, 17.3, 61.8])
def test_the_starts_find_a_dead_time_far_from_the_first_guess(theta):
    u = np.repeat(np.random.default_rng(1).choice([0.0, 1], 100), 3)
    fit = gb.fit(PIPE.with_starts({"theta": 5}), noisy(PIPE.with_starts({"theta": theta}), np.arange(300), u=u))
    assert fit.converged and fit.estimates["theta"] == pytest.approx(theta, abs=0.08)


def test_a_dead_time_may_vary_between_runs():
    parameters = PIPE.to_dict()["parameters"] | {"theta": {"start": 1.5, "varies": "lognormal"}, "spread_theta": 0.2}
    model, times = changed(PIPE, parameters=parameters, hold="linear"), np.linspace(0, 12, 25)
    runs = [noisy(model, times, seed, u=np.sin(times)) for seed in range(6)]
    fit = gb.fit(model.with_starts({"theta": 1}), runs, starts=1)
    assert fit.estimates["theta"] == pytest.approx(1.5, 0.15)
    assert fit.estimates["spread_theta"] == pytest.approx(0.2, 0.5)


def test_forecasts_some_rows_ahead_keep_what_is_in_the_pipe():
    model = changed(PIPE, diffusion=1e-7)
    fit = gb.fit(model, noisy(model, TIMES, u=U), starts=1)
    np.testing.assert_allclose(fit.predict(steps=3)["y"], fit.predict()["y"], atol=1e-3)


@pytest.mark.parametrize(
    ("drift", "said"),
    [
        ("-k*x(t - theta)", r'chain of lags: add x_1 = "3\*\(x - x_1\)/theta"'),
        ("u(2*t) - x", r"write u\(t - delay\)"),
        ("u(k - x)", r"For a product, write u\*"),
        ("u(t - x)", 'a dead time cannot use "x"'),
        ("u(t - thetta)", 'unknown name "thetta"'),
    ],
)
def test_what_cannot_be_delayed_is_refused(drift, said):
    with pytest.raises(gb.ModelError, match=said):
        changed(PIPE, drift={"x": drift})


def test_a_dead_time_that_follows_a_changing_input_is_refused():
    with pytest.raises(gb.DataError, match="dead time, but is not constant"):
        simulated(changed(PIPE, drift={"x": "u(t - 1/u) - x"}), TIMES, u=U + 1)


def test_the_case_of_a_logger_of_means():
    model = case_model("logger-interval-means", hold="backward", diffusion=0)
    fit = gb.fit(model, CASES / "logger-interval-means" / "data.dat")
    assert (fit.estimates["R"], fit.estimates["C"]) == pytest.approx((8.001, 0.7491), 2e-4)


def test_a_gap_in_a_backward_input_takes_the_next_value():
    model = changed(PIPE, hold="backward", drift={"x": "u"})
    np.testing.assert_allclose(simulated(model, [0, 1, 2, 3], u=[9, 1, np.nan, 4]), [0, 1, 5, 9], atol=1e-9)


@pytest.mark.parametrize("condition", ["t - 24*floor(t/24) > 12", "mod(t, 24) > 12", "mod(floor(t/12), 2) > 0.5"])
def test_the_case_of_a_daily_schedule(condition):
    model = case_model("daily-schedule", drift={"F": f"where({condition}, k_dark, k_light)"})
    fit = gb.fit(model, CASES / "daily-schedule" / "data.csv", starts=1)
    assert (fit.estimates["k_dark"], fit.estimates["k_light"]) == pytest.approx((1.0048, 0.095335), 1e-4)
    assert fit.verify()


def test_a_period_can_be_estimated():
    model = changed(PIPE, drift={"x": "k*(mod(t, theta) + floor(t/theta) - x)"})
    assert_gradient_equals_differences(model, noisy(model, TIMES, u=U))
    sawtooth = changed(PIPE, drift={"x": "mod(t, 2)"})
    np.testing.assert_allclose(simulated(sawtooth, [0, 7, 101], u=0), [0, 6.5, 100.5], 1e-9)


def test_floor_of_a_state_is_refused_and_a_curve_may_keep_the_name():
    with pytest.raises(gb.ModelError, match='not a state such as "x"'):
        changed(PIPE, drift={"x": "floor(x)"})
    model = gb.Model(inputs=["x"], observe={"y": "floor(x)"}, curves={"floor": {"knots": [0, 1]}})
    fit = gb.fit(model, pd.DataFrame({"x": [0, 0.2, 0.4, 0.9], "y": [1, 1.41, 1.79, 2.8]}))
    assert fit.estimates["floor_slope"] == pytest.approx(2, 0.02)
