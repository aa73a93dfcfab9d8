"""Kinks and sharp bends: the integration must not pass a pole, and a fit must converge in a crease."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize
from scipy.special import wrightomega

import greybox_suite as gb

from .checking import simulated
from .shared import DATA, MODELS, needs_shared


@pytest.mark.parametrize("half", [1e-3, 1e-6])
def test_a_substrate_with_a_tiny_monod_constant_runs_out_and_stays_there(half):
    model = gb.Model(drift={"S": "-min(9*S/(K + S), 1)"}, observe={"y": "S"}, constants={"K": half}, initial={"S": 5})
    np.testing.assert_allclose(simulated(model, [0, 4, 40]), [5, 1, 0], atol=1e-6)
    plain, times = gb.Model(**model.to_dict() | {"drift": {"S": "-S/(K + S)"}}), np.array([0, 4, 40])
    expected = half * wrightomega(np.log(5 / half) + (5 - times) / half)
    np.testing.assert_allclose(simulated(plain, times), expected, atol=1e-6)


@pytest.mark.parametrize("seed", range(4))
def test_a_broken_line_converges_also_where_its_corner_is_on_a_row(seed):
    x = np.arange(11.0)
    y = np.minimum(x, 5) + 0.8 * (x == 5) + np.random.default_rng(seed).normal(0, 0.1, 11)
    model = gb.Model(inputs=["x"], observe={"y": "min(a*x, b)"}, parameters={"a": 1.3, "b": 4})
    fit = gb.fit(model, pd.DataFrame({"x": x, "y": y}), starts=1)

    def squares(values):
        return np.sum((np.minimum(values[0] * x, values[1]) - y) ** 2)

    best = minimize(squares, [1, 5], method="Nelder-Mead", options={"xatol": 1e-9, "fatol": 1e-12})
    assert fit.converged and squares([fit.estimates["a"], fit.estimates["b"]]) < best.fun * 1.001
    is_on_the_row = abs(fit.estimates["b"] / fit.estimates["a"] - 5) < 1e-3
    assert is_on_the_row or not any("lies on a kink" in warning for warning in fit.warnings)


@needs_shared
def test_the_textbook_overflow_model_of_yeast_converges_as_written():
    runs = sorted((DATA / "yeast_fedbatch" / "runs_with_co2").glob("*.csv"))
    fit, unseen = gb.fit(MODELS / "yeast_overflow.toml", runs[:4], starts=1), pd.read_csv(runs[4])
    assert fit.converged and "min(" in fit.model.to_dict()["define"]["qE"]
    assert (fit.estimates["qSmax"], fit.estimates["Yox"]) == pytest.approx((1.62, 0.515), 0.02)
    misses = (gb.simulate(fit.model, unseen) - unseen)[["cX", "cS", "cE"]]
    np.testing.assert_allclose(np.sqrt((misses**2).mean()), [1.04, 0.27, 0.30], 0.05)
