"""One model with reactions, a vessel, a dead time, an event on a state, an unknown and a mean, in every command."""

import numpy as np
import pytest

import greybox_suite as gb

from .checking import assert_gradient_equals_differences, assert_the_reference_filter_agrees, changed, noisy

TIMES = np.arange(0, 20.5, 0.5)
MODEL = gb.Model(
    start_time=-0.5,
    hold="backward",
    inputs=["F", "heat"],
    reactions={"conversion": {"equation": "A -> B", "rate": "k*free"}},
    vessel={"volume": "V", "feeds": {"F(t - theta)": {"A": 4}}},
    solve={"free": {"zero": "free + 2*free/(1 + free) - A", "start": 1, "min": 0}},
    events={"drain": {"when": "V > 2", "set": {"V": 1}}},
    observe={"y": "B", "z": {"mean": "free"}},
    parameters={"k": {"start": 0.5, "min": 0}, "theta": {"start": 0.8, "min": 0}, "sd_y": 0.02, "sd_z": 0.02},
    initial={"A": 2, "B": 0, "V": 1},
    diffusion=0,
)


def run(seed, model=MODEL):
    return noisy(model, TIMES, seed, F=np.where(TIMES % 8 < 4, 0.4, 0.05), heat=seed)


def test_the_derivatives_are_exact_and_the_reference_agrees():
    model = changed(MODEL, diffusion={"A": 0.02, "B": 0.02, "V": 0})
    assert_gradient_equals_differences(model, run(0, model), 1e-4)
    assert_the_reference_filter_agrees(model, run(0, model)[:9], 0.01)


def test_a_fit_is_saved_and_opened_as_written(tmp_path):
    fit = gb.fit(MODEL.with_starts({"k": 0.3, "theta": 2}), run(0), covariance="sandwich")
    assert (fit.estimates["k"], fit.estimates["theta"]) == pytest.approx((0.5, 0.8), 0.05)
    gb.save(fit, tmp_path)
    opened = gb.Model.load(tmp_path / "model.toml").to_dict()
    assert all(opened[key] == MODEL.to_dict()[key] for key in ("reactions", "vessel", "solve", "events", "observe"))
    bands = fit.prediction_intervals(run(1))
    assert ((bands["new_lower_z"] < run(1)["z"]) & (run(1)["z"] < bands["new_upper_z"])).mean() > 0.8


def test_validate_complete_and_compare():
    runs = [run(seed, MODEL.with_starts({"k": 0.4 + 0.05 * seed})) for seed in range(5)]
    assert gb.validate(MODEL, runs, ["heat"], vary=["k"], permutations=19).to_dict()["probability"] < 1e-3
    completed = gb.complete(MODEL, runs, ["heat"], vary=["k"])
    assert "heat" in completed.model.to_dict()["define"]["k"] and "reactions" in completed.model.to_dict()
    assert gb.compare(MODEL.fix({"theta": 0}), MODEL, run(0)).to_dict()["rc"] > 10


def test_the_cycle_leaves_it_as_it_is():
    result = gb.ModelCycle(MODEL, [run(0), run(1)]).run()
    assert result.model.equation_lines() == MODEL.equation_lines()


def test_design_refuses_a_mean_by_name_and_plans_the_rest():
    plan = {"duration": 8, "samples": 4, "inputs": {"F": {"min": 0, "max": 0.4, "steps": 2}, "heat": 0}}
    with pytest.raises(gb.GreyboxError, match=r"\[observe\] z: design cannot plan a total or a mean"):
        gb.design(MODEL, plan=plan)
    parameters = {name: entry for name, entry in MODEL.to_dict()["parameters"].items() if name != "sd_z"}
    model = changed(MODEL, observe={"y": "B"}, parameters=parameters)
    sheet = gb.design(model, plan=plan, starts=1).next_run
    assert np.isfinite(gb.simulate(model, sheet)["y"]).all() and sheet["F"].max() > 0
