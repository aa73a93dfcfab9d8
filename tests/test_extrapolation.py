"""A law that the cycle found carries its range along, and predictions beyond it say so."""

import pandas as pd
import pytest

import greybox_suite as gb

from .examples import DECAY, LINE, TANK, decay_runs, tank_data


@pytest.fixture(scope="module")
def result():
    return gb.ModelCycle(TANK, tank_data()).run()


def plan(inflow):
    return pd.DataFrame({"t": range(60), "q": inflow, "level": [1.0, *[None] * 59]})


def beyond(warnings):
    return [warning for warning in warnings if "extrapolation" in warning]


def test_the_saved_model_holds_the_range_of_the_data_and_warns_beyond_it(result, tmp_path):
    gb.save(result, tmp_path)
    model, level = gb.Model.load(tmp_path / "model.toml"), tank_data()["level"]
    assert model.to_dict()["supported"] == {"k": {"h": pytest.approx([level.min(), level.max()], abs=0.03)}}
    assert not beyond(gb.simulate(model, tank_data()).attrs["warnings"])
    for inflow in (0.05, 2.0):
        table = gb.simulate(model, plan(inflow))
        (warning,) = beyond(table.attrs["warnings"])
        assert f"k is supported for h from {model.to_dict()['supported']['k']['h'][0]:g}" in warning
        assert f"h reaches {table['level'].iloc[-1]:.4g}" in warning


def test_bands_and_held_out_runs_warn_too(result):
    assert not result.fit.prediction_intervals().attrs["warnings"]
    assert beyond(result.fit.prediction_intervals(plan(2.0)).attrs["warnings"])
    for inflow, expected in ((0.7, 0), (2.0, 1)):
        run = gb.simulate(result.model, plan(inflow), noise=True, full=True)
        assert len(beyond(gb.analyse_residuals(result.fit, run).warnings)) == expected


def test_a_replaced_term_loses_its_range_and_a_stale_entry_is_reported(result):
    assert "supported" not in result.model.replace("k", "c", {"c": 0.5}).to_dict()
    stale = gb.Model(**TANK.to_dict(), supported={"outflow": {"h": [0, 1]}})
    assert "[supported] outflow" in gb.simulate(stale, plan(1.0)).attrs["warnings"][0]


def test_a_completed_model_holds_the_range_of_its_conditions():
    runs = decay_runs(effect=0.02)
    model, seen = gb.complete(DECAY, runs, ["T", "pH"]).model, pd.concat(runs)["T"]
    assert model.to_dict()["supported"] == {"k": {"T": [seen.min(), seen.max()]}}
    for temperature, expected in ((30, 0), (60, 1)):
        assert len(beyond(gb.simulate(model, runs["r0"].assign(T=temperature)).attrs["warnings"])) == expected


def test_a_static_model_checks_its_inputs():
    model = gb.Model(**LINE.to_dict(), supported={"b": {"x": [0, 10]}})
    for x, expected in ((10.9, 0), (11.1, 1), (-1.1, 1)):
        assert len(beyond(gb.simulate(model, pd.DataFrame({"x": [5, x]})).attrs["warnings"])) == expected


@pytest.mark.parametrize("entry", [[0, 1], {"h": 1}, {"h": [2, 1]}, {"h": [0, 1, 2]}, {"h": [0, "high"]}])
def test_a_bad_range_is_refused_with_its_place(entry):
    with pytest.raises(gb.ModelError, match=r"\[supported\] k"):
        gb.Model(**TANK.to_dict(), supported={"k": entry})
