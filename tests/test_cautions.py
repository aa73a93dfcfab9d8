"""Warnings about signs, stuck states and dependent measurements. All data is simulated."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import greybox_suite as gb

from .shared import ROOT

CASES, T = ROOT / "tests" / "inputs", np.linspace(0, 10, 60)
RATE = {"start": 0.3, "min": 0}


def said(result, words):
    return [text for text in result.warnings if words in text]


def fitted(drift, y, **parameters):
    model = gb.Model(drift={"x": drift}, observe={"y": "x"}, parameters=parameters, diffusion=0)
    return gb.fit(model, pd.DataFrame({"t": T, "y": y}), starts=1)


@pytest.mark.parametrize("seed", range(3))
def test_only_the_term_whose_other_sign_mends_the_fit_is_named(seed):
    y = np.random.default_rng(seed).normal(1 + 3 * np.exp(-0.5 * T), 0.03)
    assert said(fitted("0.5 + k*x", y, k=RATE), "other sign of k: check the sign")
    assert said(fitted("0.5 + k*x + spare*t", y, k=RATE, spare=RATE), "other sign of k: check the sign")


@pytest.mark.parametrize("seed", range(3))
def test_a_spare_term_in_a_model_with_another_flaw_is_not_blamed_on_its_sign(seed):
    """The decay sets in late, which a loss of second order cannot mend with either sign."""
    y = np.random.default_rng(seed).normal(3 * np.exp(-0.5 * np.maximum(T - 2, 0)) + 0.2 * np.sin(2 * T), 0.03)
    fit = fitted("-k*x - spare*x^2", y, k=RATE, spare=RATE)
    assert fit.estimates["spare"] == 0 and not said(fit, "sign") and said(fit, "spare is not needed")


def test_a_spare_term_in_a_right_model_is_not_blamed_on_its_sign():
    rng, clean = np.random.default_rng(0), 3 * np.exp(-0.5 * T)
    records = [clean, clean + 0.5 * (np.arange(60) == 4), *rng.normal(clean, 0.03, (20, 60))]
    assert not any(said(fitted("-k*x - spare*x^2", y, k=RATE, spare=RATE), "sign") for y in records)


def test_a_root_of_zero_is_named_and_the_advice_gives_the_closed_form():
    model, data = gb.Model.load(CASES / "root-from-zero" / "model.toml"), CASES / "root-from-zero" / "data.csv"
    (warning,) = said(gb.fit(model, data, starts=1), "[drift] a: the state never leaves 0")
    advised = float(warning.rpartition("a = ")[2].rstrip("."))
    fit = gb.fit(gb.Model(**model.to_dict() | {"initial": {"a": advised}}), data, starts=1)
    assert [fit.estimates["k"], fit.estimates["n"]] == pytest.approx([0.24868, 2.5204], rel=2e-4) and not fit.warnings


@pytest.mark.parametrize(
    ("drift", "start", "is_stuck"),
    [
        ("k*sqrt(x)", 0, True),
        ("k*t*x^(2/3) - x", 0, True),
        ("-k*sqrt(1 - x)", 1, True),
        ("-k*sqrt(x)", 0, False),  # an empty tank stays empty
        ("k*x^2", 0, False),
        ("k*sqrt(x) + t", 0, False),
    ],
)
def test_a_state_is_stuck_only_where_a_second_solution_leaves(drift, start, is_stuck):
    model = gb.Model(drift={"x": drift}, observe={"y": "x"}, initial={"x": start}, parameters={"k": RATE}, diffusion=0)
    assert bool(said(gb.fit(model, pd.DataFrame({"t": T, "y": T}), starts=1), "never leaves")) == is_stuck


def test_two_fractions_that_sum_to_one_are_named():
    model, data = (CASES / "fractions-sum-to-one" / name for name in ("model.toml", "data.csv"))
    assert said(gb.fit(model, data), "residuals of xA and xB are almost perfectly correlated")
    alone = gb.fit(gb.Model(**gb.Model.load(model).to_dict() | {"observe": {"xA": "A"}}), data)
    assert list(alone.parameters.loc["kf", ["estimate", "se"]]) == pytest.approx([0.291, 0.012], abs=5e-4)


@pytest.mark.parametrize("rows", [6, 40])
def test_three_fractions_are_named_and_independent_outputs_are_not(rows):
    model = gb.Model(
        observe={name: f"mean_{name}" for name in "abcd"}, parameters={f"mean_{name}": 1 for name in "abcd"}
    )
    rng = np.random.default_rng(0)
    tables = [pd.DataFrame(rng.normal(0.3, 0.02, (rows, 4)), columns=list("abcd")) for _ in range(30)]
    assert not any(said(gb.fit(model, table, starts=1), "perfectly") for table in tables)
    summed = tables[0].assign(d=1 - tables[0]["a"] - tables[0]["b"])
    assert len(said(gb.fit(model, summed, starts=1), "residuals of a, b and d are almost perfectly")) == 1


@pytest.mark.parametrize(("memory", "every", "is_named"), [(0.9, 40, True), (0, 40, False), (0.9, 2, False)])
def test_a_dense_output_with_correlated_residuals_outweighs_the_rest(memory, every, is_named):
    rng, t = np.random.default_rng(0), np.linspace(0, 10, 400)
    x = 3 * np.exp(-0.3 * t)
    assay = np.where(np.arange(400) % every, np.nan, rng.normal(x, 0.05))
    data = pd.DataFrame({"t": t, "gas": 2 * x + lfilter([1], [1, -memory], rng.normal(0, 0.02, 400)), "assay": assay})
    model = gb.Model(drift={"x": "-k*x"}, observe={"gas": "2*x", "assay": "x"}, parameters={"k": RATE}, diffusion=0)
    assert bool(said(gb.fit(model, data, starts=1), "gas outweighs assay, with 400 values against 10")) == is_named
    assert bool(said(gb.fit(model, data, starts=1), "outweighs")) == is_named
