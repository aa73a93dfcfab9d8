"""Events and conditions on states, against closed forms."""

import numpy as np
import pytest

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

TIMES = np.linspace(0, 9.7, 12)
HARVEST = gb.Model(
    drift={"X": "mu*X"},
    events={"harvest": {"when": "X > top", "set": {"X": "kept*X"}}},
    observe={"y": "X"},
    parameters={"mu": 0.9, "top": 3, "kept": 0.4, "sd_y": 0.05},
    initial={"X": 1},
    diffusion=0,
)
BALL = gb.Model(
    drift={"h": "v", "v": "-g"},
    events={"bounce": {"when": "h < 0", "set": {"v": "-e*v"}}},
    observe={"y": "h"},
    parameters={"g": 2, "e": 0.9, "sd_y": 0.01},
    initial={"h": 1, "v": 0},
    diffusion=0,
)
TANK = gb.Model(
    inputs=["q"],
    drift={"h": "where(h < brim, q, 0) - k*h"},
    observe={"y": "h"},
    parameters={"k": 0.5, "brim": 1.5, "sd_y": 0.02},
    initial={"h": 0},
    diffusion=0,
)
Q = np.where(TIMES < 5, 1.0, 0.2)


@pytest.mark.parametrize("times", [TIMES, np.array([0, 40.0])])
def test_a_sawtooth_has_its_closed_form_however_far_apart_the_rows_are(times):
    first, period = np.log(3) / 0.9, np.log(2.5) / 0.9
    expected = np.where(times < first, np.exp(0.9 * times), 1.2 * np.exp(0.9 * ((times - first) % period)))
    np.testing.assert_allclose(simulated(HARVEST, times), expected, 1e-5)


def test_a_ball_bounces_between_rows():
    landings = 1 + np.append(0, np.cumsum(2 * 0.9 ** np.arange(1, 30)))
    times = np.array([0, 4, 9, 15.0])
    flight = np.searchsorted(landings, times[1:])
    expected = (times[1:] - landings[flight - 1]) * (landings[flight] - times[1:])
    np.testing.assert_allclose(simulated(BALL, times)[1:], expected, 1e-6)


def test_a_short_spell_between_rows_is_not_missed():
    events = {"peak": {"when": "h > 1.2499", "set": {"n": "n + 1"}}}
    model = changed(BALL, events=events, drift={"h": "v", "v": "-g", "n": 0}, initial={"h": 1, "v": 1, "n": 0})
    assert simulated(changed(model, observe={"y": "n"}), [0, 7])[-1] == 1


def test_a_tank_stays_at_its_brim_until_the_inflow_falls():
    turn = TIMES[TIMES >= 5][0]
    filling = np.minimum(2 * -np.expm1(-0.5 * TIMES), 1.5)
    expected = np.where(turn >= TIMES, filling, 0.4 + 1.1 * np.exp(-0.5 * (TIMES - turn)))
    np.testing.assert_allclose(simulated(TANK, TIMES, q=Q), expected, 1e-6)


def test_dry_friction_stops_a_spring_for_good():
    drift = {"x": "v", "v": "-x - where(v > 0, F, -F)"}
    model = gb.Model(drift=drift, observe={"y": "x"}, parameters={"F": 0.22}, initial={"x": 1, "v": 0})
    np.testing.assert_allclose(simulated(model, np.pi * np.arange(6)), [1, -0.56, 0.12, 0.12, 0.12, 0.12], 1e-5)


@pytest.mark.parametrize("diffusion", [0, 0.03])
@pytest.mark.parametrize(("model", "inputs"), [(HARVEST, {}), (BALL, {}), (TANK, {"q": Q})])
def test_the_derivatives_are_exact_and_the_reference_agrees(model, inputs, diffusion):
    model = changed(model, diffusion=diffusion)
    data = noisy(model, TIMES, **inputs)
    assert_gradient_equals_differences(model, data, 1e-4)
    assert_the_reference_filter_agrees(model, data, 0.02)


def test_the_saltation_matrix_gives_the_spread_of_a_sample():
    """After a harvest at a fixed level, an early culture is as far ahead in time as before."""
    model = changed(HARVEST, initial={"X": {"mean": 1, "sd": 0.01}}).fix(
        {"sd_y": 1e3, "top": 3, "kept": 0.4, "mu": 0.9}
    )
    model = changed(model, parameters={"idle": 1}, observe={"y": "X + idle"})
    states = gb.fit(model, noisy(model, [0, 1, 1.5]), starts=1).states()
    np.testing.assert_allclose(states["sd_X"], 0.01 * states["X"], 1e-3)


def test_the_case_of_a_thermostat_with_its_levels_estimated_too():
    fit = gb.fit(CASES / "thermostat" / "model.toml", CASES / "thermostat" / "data.csv")
    assert fit.loglik == pytest.approx(97.797, abs=1e-3) and not fit.warnings
    np.testing.assert_allclose(fit.parameters.loc[["tau", "gain"], "estimate"], [5.9737, 27.919], 1e-4)
    np.testing.assert_allclose(fit.parameters.loc[["tau", "gain"], "se"], [0.052, 0.18], 0.02)
    keys = fit.model.to_dict()
    keys["events"]["stop"]["when"], keys["parameters"]["high"] = "T > high", 20.8
    freed = gb.fit(gb.Model(**keys), CASES / "thermostat" / "data.csv")
    assert abs(freed.estimates["high"] - 21) < 2 * freed.parameters.loc["high", "se"] < 0.1


def test_with_diffusion_the_result_says_that_it_is_approximate():
    truth = case_model("thermostat", diffusion={"T": 0.1}).with_starts({"sd_temp": 0.05})
    data = noisy(truth, np.arange(0, 12, 0.1))
    fit = gb.fit(case_model("thermostat", diffusion=None), data)
    assert "sigma_on" not in fit.estimates
    assert (fit.estimates["tau"], fit.estimates["gain"]) == pytest.approx((5.5, 27), 0.1)
    assert any("filtered mean" in warning for warning in fit.warnings)


def test_the_level_in_a_where_is_estimated_and_may_vary_between_runs():
    fit = gb.fit(TANK.with_starts({"brim": 1.2, "k": 0.4}), noisy(TANK, TIMES, q=Q))
    assert abs(fit.estimates["brim"] - 1.5) < 2.5 * fit.parameters.loc["brim", "se"] < 0.05
    varying = {"k": 0.5, "brim": {"start": 1.3, "varies": "normal"}, "spread_brim": 0.1, "sd_y": 0.02}
    model = changed(TANK, parameters=varying)
    fit = gb.fit(model.with_starts({"brim": 1.1}), [noisy(model, TIMES, seed, q=Q) for seed in range(12)], starts=1)
    assert fit.estimates["brim"] == pytest.approx(1.3, abs=0.07)
    assert fit.estimates["spread_brim"] == pytest.approx(0.1, 0.4)


def test_a_dose_or_an_input_can_make_the_condition_true():
    events = {
        "dose": {"at": [1.5, 4.5], "set": {"x": "x + 2"}},
        "alarm": {"when": "x + u > 1", "set": {"n": "n + 1"}},
    }
    model = gb.Model(
        inputs=["u"], drift={"x": "-x", "n": 0}, events=events, observe={"y": "n"}, initial={"x": 0, "n": 0}
    )
    counts = simulated(model, np.arange(10), u=[0, 0, 0, 0, 0, 0, 0, 5, 5, 0])
    assert counts.tolist() == [0, 0, 1, 1, 1, 2, 2, 2, 3, 3]


def test_a_condition_that_holds_from_the_start_has_not_become_true():
    table = gb.simulate(HARVEST.with_starts({"top": 0.5}), noisy(HARVEST, TIMES))
    np.testing.assert_allclose(table["y"], np.exp(0.9 * TIMES), 1e-6)
    assert "never happens: X > top holds from the start" in table.attrs["warnings"][0]


def test_one_event_sets_off_another():
    events = {
        "late": {"when": "n > 0.5", "set": {"x": "x + 10"}},
        "early": {"when": "x > 1", "set": {"n": 1}},
    }
    model = gb.Model(drift={"x": "1 + n", "n": 0}, events=events, observe={"y": "x"}, initial={"x": 0, "n": 0})
    assert simulated(model, [0, 3])[-1] == pytest.approx(15)


@pytest.mark.parametrize(
    "model",
    [
        changed(BALL, parameters={"g": 2, "e": 0.5}),
        changed(HARVEST, events={"clamp": {"when": "X > top", "set": {"X": "top"}}}),
        case_model(
            "thermostat",
            events={"stop": {"when": "T > 21", "set": {"on": 0}}, "start": {"when": "T < 21", "set": {"on": 1}}},
        ),
    ],
)
def test_chatter_is_an_error_that_names_the_event(model):
    with pytest.raises(gb.NumericalError, match=r"\[events\.\w+\]: the event chatters"):
        simulated(model, TIMES)


@pytest.mark.parametrize(
    ("event", "said"),
    [
        ({"when": "X == 3"}, "expected one comparison"),
        ({"when": "X"}, "expected one comparison"),
        ({"when": "X > tip"}, r'\[events.e\] when: unknown name "tip"'),
        ({"when": "X > 3", "at": 2}, "only one of"),
    ],
)
def test_a_bad_condition_is_named(event, said):
    with pytest.raises(gb.ModelError, match=said):
        changed(HARVEST, events={"e": event | {"set": {"X": 1}}})
