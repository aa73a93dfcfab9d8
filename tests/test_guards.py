"""Powers, roots and logarithms of a state that is below zero."""

import numpy as np
import pandas as pd
import pytest

import greybox_suite as gb

TIMES = pd.DataFrame({"t": [0.0, 1, 2, 3]})


def falling(**keys):
    """x is 1.5 - t."""
    return gb.Model(**{"drift": {"x": "-1"}, "initial": {"x": 1.5}, "diffusion": 0} | keys)


@pytest.mark.parametrize("exponent", [-3, -2, 0, 1, 2, 3])
def test_a_whole_power_of_a_negative_state_is_that_power(exponent):
    for keys, plan in (({"parameters": {"n": exponent}}, TIMES), ({"inputs": ["n"]}, TIMES.assign(n=exponent))):
        table = gb.simulate(falling(observe={"y": "x^n"}, **keys), plan)
        assert table["y"].to_numpy() == pytest.approx((1.5 - TIMES["t"]) ** exponent) and not table.attrs["warnings"]


def test_such_a_power_is_integrated_and_fitted():
    known = {"start": 2, "per_run": True, "fixed": True}
    keys = {"drift": {"x": "0", "z": "x^n"}, "initial": {"x": "a", "z": 0}, "observe": {"y": "z"}}
    fit = gb.fit(falling(**keys, parameters={"n": known, "a": -1}), TIMES.assign(y=[0, 4.1, 7.95, 12]), starts=1)
    assert fit.estimates["a"] == pytest.approx(-2, rel=1e-4) and "negative" not in " ".join(fit.warnings)


@pytest.mark.parametrize(
    ("keys", "place"),
    [
        ({"observe": {"y": "sqrt(x)"}}, "[observe] y"),
        ({"observe": {"y": "x^n"}, "parameters": {"n": 2.5}}, "[observe] y"),
        ({"observe": {"y": "log(max(x, 0))"}}, "[observe] y"),
        ({"observe": {"y": "r"}, "define": {"r": "log10(x)"}}, "[observe] y"),
        # Below zero only between two rows.
        (
            {"observe": {"y": "z"}, "drift": {"x": -1, "z": "sqrt(x^2 - 0.01)"}, "initial": {"x": 1.5, "z": 0}},
            "[drift] z",
        ),
        ({"observe": {"y": "x"}, "events": {"e": {"at": 2, "set": {"x": "sqrt(x)"}}}}, "[events.e] set x"),
    ],
)
def test_simulate_and_check_say_where_a_guard_changed_a_value(keys, place):
    for found in (
        gb.simulate(falling(**keys), TIMES).attrs["warnings"],
        gb.check(falling(**keys), TIMES.assign(y=1)).warnings,
    ):
        assert len(found) == 1 and place in found[0] and "taken as zero" in found[0]


def test_so_do_sample_paths():
    noisy = falling(observe={"y": "sqrt(x)"}, diffusion={"x": 0.1}, noise=0.1)
    assert len(gb.simulate(noisy, TIMES, noise=True, paths=5).attrs["warnings"]) == 1
    counted = falling(observe={"y": "x"}, noise={"y": {"distribution": "poisson"}})
    assert "below zero, first at t = 2" in gb.simulate(counted, TIMES, noise=True).attrs["warnings"][0]


def test_a_tank_that_runs_empty_and_a_branch_that_is_not_taken_need_no_warning():
    tank = gb.simulate(falling(drift={"x": "-2*sqrt(x)"}, initial={"x": 2.25}, observe={"y": "x"}), TIMES)
    assert tank["y"].to_numpy() == pytest.approx(np.maximum(1.5 - TIMES["t"], 0) ** 2, abs=1e-6)
    assert not tank.attrs["warnings"]
    assert not gb.simulate(falling(observe={"y": "where(x > 0, log(x), 0)"}), TIMES).attrs["warnings"]


def test_a_fractional_power_of_a_negative_input_is_still_an_error():
    rooted = falling(observe={"y": "x + u^n"}, inputs=["u"], parameters={"n": 0.5})
    with pytest.raises(gb.NumericalError, match="is not a finite number"):
        gb.simulate(rooted, TIMES.assign(u=-1))
