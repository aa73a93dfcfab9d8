"""Starts from a steady state, and measurements of one, against closed forms. All data is simulated."""

import numpy as np
import pandas as pd
import pytest

import greybox_suite as gb

from .shared import ROOT

CHEMOSTAT = {
    "inputs": ["D"],
    "drift": {"X": "(mu - D)*X", "S": "D*(10 - S) - mu*X/Y"},
    "define": {"mu": "mu_max*S/(K + S)"},
    "observe": {"biomass": "X", "sugar": "S"},
    "parameters": {name: {"start": start, "min": 0} for name, start in (("mu_max", 0.6), ("K", 0.8), ("Y", 0.5))},
    "diffusion": 0,
    "noise": 0.02,
    "steady": True,
}
SHIFT = pd.DataFrame({"t": np.arange(30.0), "D": np.repeat([0.2, 0.4, 0.1], 10)})


def at_rest(rate, mu_max=0.6, half=0.8):
    sugar = np.minimum(half * rate / np.maximum(mu_max - rate, 1e-9), 10)
    return 0.5 * (10 - sugar), sugar


def first(model, plan=SHIFT):
    return gb.simulate(model, plan).iloc[0, -len(model.outputs) :].tolist()


@pytest.mark.parametrize(
    ("steady", "expected"),
    [
        (True, at_rest(0.2)),
        ({"inputs": {"D": 0.5}}, at_rest(0.5)),
        ({"inputs": {"D": "D/2"}, "set": {"S": "S + 3"}}, np.add(at_rest(0.1), (0, 3))),
        ({"inputs": {"D": 0.9}}, (0, 10)),
    ],
)
def test_a_chemostat_starts_at_rest(steady, expected):
    model = gb.Model(**CHEMOSTAT | {"steady": steady})
    assert first(model) == pytest.approx(expected, abs=1e-7) and gb.Model.from_toml(model.to_toml()) == model


@pytest.mark.parametrize("speed", [1e-7, 1, 1e6])
def test_what_is_conserved_is_kept_in_any_unit_of_time(speed):
    drift = {"A": f"{speed}*(B - 2*A^2)", "B": f"{speed}*(2*A^2 - B)"}
    model = gb.Model(drift=drift, observe={"a": "A", "b": "B"}, initial={"A": 10, "B": 0}, steady=True, diffusion=0)
    assert first(model) == pytest.approx([2, 8], rel=1e-7)


def test_a_slow_state_beside_a_fast_one_is_at_rest():
    folder = ROOT / "tests" / "inputs" / "steady-not-at-rest"
    assert list(gb.simulate(folder / "model.toml", folder / "data.csv")["y"]) == pytest.approx([1, 1, 1], rel=1e-6)


@pytest.mark.parametrize(
    ("drift", "expected", "error"),
    [
        ({"A": "1e-10*(2 - A)", "B": "1e4*(A - B)"}, 2, 1e-6),
        ({"A": "1e-15*(2 - A)", "B": "1e6*(A^2 - B)"}, 4, 1e-6),
        ({"A": "1e-9*(0.5 - A/(1e-3 + A))", "B": "A - B"}, 1e-3, 1e-6),
        ({"A": "1e3*(B - A) + 1e-9*(2 - A)", "B": "1e3*(A - B)"}, 2, 1e-3),
        ({"A": "-A^2", "B": "1e3*(1 + A - B)"}, 1, 1e-6),
    ],
)
def test_a_slow_mode_is_not_taken_for_a_conserved_one(drift, expected, error):
    model = gb.Model(drift=drift, observe={"b": "B"}, initial={"A": 50, "B": 7}, steady=True, diffusion=0)
    assert first(model) == pytest.approx([expected], rel=error)


def test_a_steady_state_that_depends_on_the_way_there():
    drift = {"A": "-A - A^2", "B": "A"}  # B ends at the integral of 1/(1 + A)
    model = gb.Model(drift=drift, observe={"b": "B"}, initial={"A": 3, "B": 0}, steady=True, diffusion=0)
    assert first(model) == pytest.approx([np.log(4)], rel=1e-4)


@pytest.mark.parametrize("diffusion", [0, 0.03])
def test_derivatives_and_the_reference_filter(diffusion):
    steady = {"inputs": {"D": "before"}, "set": {"S": "Y*S + 1"}}
    keys = CHEMOSTAT | {"steady": steady, "diffusion": diffusion}
    model = gb.Model(**keys | {"parameters": keys["parameters"] | {"before": 0.45}})
    fit = gb.fit(model, SHIFT.join(gb.simulate(model, SHIFT, noise=True).drop(columns="t")))
    assert fit.verify().agrees and fit.estimates["before"] == pytest.approx(0.45, abs=0.02)
    likelihood, x = fit.core.likelihood, fit.core.x * 1.02
    differences = [(likelihood.value(x + step) - likelihood.value(x - step)) / 2e-6 for step in 1e-6 * np.eye(len(x))]
    assert likelihood.quadratic(x).gradient == pytest.approx(differences, rel=1e-4)


@pytest.fixture(scope="module")
def dilution_series():
    rates, rng = np.linspace(0.03, 0.5, 24), np.random.default_rng(0)
    biomass, sugar = rng.normal(at_rest(rates, 0.7, 1.1), 0.02)
    return pd.DataFrame({"D": rates, "biomass": biomass, "sugar": sugar})


def test_a_table_without_time_is_a_steady_state_in_each_row(dilution_series, tmp_path):
    fit = gb.fit(gb.Model(**CHEMOSTAT), dilution_series)
    define = {"S": "K*D/(mu_max - D)", "X": "Y*(10 - S)"}
    static = gb.Model(define=define, **{key: CHEMOSTAT[key] for key in ("inputs", "observe", "parameters", "noise")})
    expected = gb.fit(static, dilution_series).parameters
    assert fit.parameters[["estimate", "se"]].to_numpy() == pytest.approx(expected[["estimate", "se"]].to_numpy(), 1e-4)
    assert "each row was taken as a steady state" in gb.save(fit, tmp_path).read_text(encoding="utf-8")


def test_the_cycle_finds_a_law_after_a_steady_start():
    truth = gb.Model(
        inputs=["q"], drift={"h": "q - 0.6*sqrt(h)"}, observe={"y": "h"}, steady=True, diffusion=0, noise=0.01
    )
    plan = pd.DataFrame({"t": np.arange(80) / 2, "q": np.repeat([1, 0.3, 0.8, 0.5], 20)})
    model = gb.Model(**truth.to_dict() | {"drift": {"h": "q - k*h"}, "parameters": {"k": 0.5}, "noise": None})
    result = gb.ModelCycle(model, plan.join(gb.simulate(truth, plan, noise=True)["y"])).run()
    assert (result.verdict, [(own.target, own.variables) for own in result.changes]) == ("unfalsified", [("k", ("h",))])


@pytest.mark.parametrize(
    ("drift", "said"),
    [
        ({"x": "1", "v": "-v"}, "x keeps changing"),
        ({"x": "1e-12", "v": "-v"}, "x keeps changing"),
        ({"x": "1e-12*v", "v": "-1e-12*x"}, "(oscillating|keeps changing)"),
        ({"x": "x^2", "v": "-v"}, "blow up"),
        ({"x": "v", "v": "(1 - x^2)*v - x"}, "oscillating"),
    ],
)
def test_there_may_be_none(drift, said):
    model = gb.Model(drift=drift, observe={"y": "x"}, steady=True, diffusion=0)
    with pytest.raises(gb.NumericalError, match=f'no steady state before run "1".*{said}'):
        gb.simulate(model, SHIFT)


@pytest.mark.parametrize(
    ("steady", "said"),
    [
        ({"inputs": {"F": 1}}, 'unknown key "F"'),
        ({"inputs": {"D": "S"}}, 'cannot use "S"'),
        ({"set": {"X": "Z"}}, 'set X: unknown name "Z"'),
        ({"only_if": "K"}, "not an input"),
        ("yes", "expected a table"),
    ],
)
def test_bad_entries(steady, said):
    with pytest.raises(gb.ModelError, match=said):
        gb.Model(**CHEMOSTAT | {"steady": steady})


def test_replicates_at_one_time_are_drawn_with_a_level_that_can_be_seen():
    biomass, sugar = at_rest(0.2)
    data = pd.DataFrame({"t": 0.0, "D": 0.2, "biomass": biomass + np.array([-0.02, 0, 0.02]), "sugar": sugar})
    model = gb.Model(**CHEMOSTAT | {"parameters": {"Y": 0.4}, "constants": {"mu_max": 0.6, "K": 0.8}})
    level = gb.fit(model, data).plot("biomass").lines[0]
    assert np.ptp(level.get_xdata()) > 0 and level.get_ydata() == pytest.approx(biomass)
