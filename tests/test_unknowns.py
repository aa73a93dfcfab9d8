"""[solve], against closed forms and scipy."""

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq, fsolve

import greybox_suite as gb

from .checking import (
    CASES,
    assert_gradient_equals_differences,
    assert_the_reference_filter_agrees,
    changed,
    noisy,
    simulated,
)

TIMES = np.linspace(0, 10, 11)
BINDING = gb.Model(
    drift={"A": "-k*c"},
    define={"bound": "5*c/(Kd + c)"},
    solve={"c": {"zero": "c + bound + 8*c/(10 + c) - A", "start": 1, "min": 0}},
    observe={"free": "c"},
    parameters={"k": {"start": 0.3, "min": 0}, "Kd": {"start": 1, "min": 0}, "sd_free": 0.03},
    initial={"A": 20},
    diffusion=0,
)
PAIR = gb.Model(
    inputs=["u"],
    drift={"A": "u - k*a*b"},
    solve={"a": {"zero": "b + K*a*b - 2", "start": 1, "min": 0}, "b": {"zero": "a + K*a*b - A", "start": 1, "min": 0}},
    observe={"y": "a"},
    parameters={"k": 0.6, "K": 3, "sd_y": 0.02},
    initial={"A": 4},
    diffusion=0,
)


def test_the_case_of_an_equilibrium():
    with pytest.raises(gb.ModelError, match=r"circular definition.*\[solve\]"):
        gb.Model.load(CASES / "algebraic-equation" / "model.toml")
    fit = gb.fit(BINDING, CASES / "algebraic-equation" / "data.csv")
    assert (fit.estimates["k"], fit.estimates["Kd"], fit.loglik) == pytest.approx((0.40052, 0.59283, 29.705), 1e-4)
    assert fit.model.states == ("A",)


def test_two_unknowns_together_equal_scipy():
    def roots(total):
        return fsolve(lambda z: [z[1] + 3 * z[0] * z[1] - 2, z[0] + 3 * z[0] * z[1] - total], [1, 1], xtol=1e-10)

    totals = solve_ivp(lambda _, x: [0.1 - 0.6 * np.prod(roots(x[0]))], (0, 10), [4], t_eval=TIMES, rtol=1e-10).y[0]
    np.testing.assert_allclose(simulated(PAIR, TIMES, u=0.1), [roots(total)[0] for total in totals], 1e-5)


@pytest.mark.parametrize("diffusion", [0, 0.05])
@pytest.mark.parametrize(("model", "inputs"), [(BINDING, {}), (PAIR, {"u": 0.1})])
def test_the_derivatives_are_exact_and_the_reference_agrees(model, inputs, diffusion):
    events = {"dose": {"at": 4.5, "set": {"A": "3*A"}}}
    model = changed(model, diffusion=diffusion, events=events)
    data = noisy(model, TIMES, **inputs)
    assert_gradient_equals_differences(model, data)
    assert_the_reference_filter_agrees(model, data)


@pytest.mark.parametrize(
    ("solve", "reading"),
    [
        ({"h": {"zero": "h + Na - 1e-14/h - 0.1*1.8e-5/(1.8e-5 + h)", "start": 1e-7, "min": 0}}, "-log10(h)"),
        (
            {"p": {"zero": "10^-p + Na - 10^(p - 14) - 0.1*1.8e-5/(1.8e-5 + 10^-p)", "start": 7, "min": 0, "max": 14}},
            "p",
        ),
    ],
)
@pytest.mark.parametrize("is_static", [False, True])
def test_a_titration_crosses_nine_decades(solve, reading, is_static):
    base = np.array([0, 0.05, 0.099, 0.1, 0.101, 0.2])
    keys = {"inputs": ["Na"]} if is_static else {"drift": {"Na": 1}, "initial": {"Na": 0}}
    model = gb.Model(**keys, solve=solve, observe={"y": reading})

    def charge(p, sodium):
        return 10**-p + sodium - 10 ** (p - 14) - 0.1 * 1.8e-5 / (1.8e-5 + 10**-p)

    found = gb.simulate(model, pd.DataFrame({"Na" if is_static else "t": base}))["y"]
    np.testing.assert_allclose(found, [brentq(charge, 0, 14, (sodium,)) for sodium in base], 1e-6)


def test_a_root_follows_a_step_of_an_input_and_may_set_an_initial_state():
    solve = {"z": {"zero": "z^3 - u*x", "start": 1}, "first": {"zero": "first^2 - k", "start": 1, "min": 0}}
    model = gb.Model(
        inputs=["u"], drift={"x": 0}, solve=solve, observe={"y": "z"}, parameters={"k": 4}, initial={"x": "first"}
    )
    np.testing.assert_allclose(simulated(model, [0, 1, 2, 3], u=[4, 500, 4e-3, 4]), [2, 10, 0.2, 2], 1e-9)


def test_it_works_from_a_steady_state_and_with_effects():
    steady = changed(PAIR, steady=True)
    first = simulated(steady, [0, 50], u=0.1)
    assert first[0] == pytest.approx(first[1], 1e-5) and first[0] == pytest.approx(1 / 6 / 1.5, 1e-5)
    assert_gradient_equals_differences(steady, noisy(steady, TIMES, u=np.where(TIMES < 3, 0.1, 0.3)), 1e-4)
    varying = BINDING.to_dict()["parameters"] | {"k": {"start": 0.3, "varies": "lognormal"}, "spread_k": 0.2}
    model = changed(BINDING, parameters=varying)
    fit = gb.fit(model, [noisy(model, TIMES, seed) for seed in range(12)], starts=1)
    assert (fit.estimates["k"], fit.estimates["spread_k"]) == pytest.approx((0.3, 0.2), 0.35)


@pytest.mark.parametrize(
    ("zero", "start", "said"),
    [
        ("z^2 + 1 + x", 1, r"\[solve\] z: no root was found at t = 0 in run"),
        ("z^2 + x - 2", 1, r"\[solve\] z: its root ends at t = 2 in run"),
        ("z^3 - 3*z - x", -2, r"\[solve\] z: its root ends at t = 2 in run.*jump"),
    ],
)
def test_no_root_and_a_jump_between_roots_are_errors(zero, start, said):
    model = gb.Model(drift={"x": 1}, solve={"z": {"zero": zero, "start": start}}, observe={"y": "z"}, initial={"x": 0})
    with pytest.raises(gb.NumericalError, match=said):
        simulated(model, [0, 1, 5])


def test_a_static_row_without_a_root_is_named():
    model = gb.Model(inputs=["x"], solve={"z": {"zero": "z^2 - x", "start": 1}}, observe={"y": "z"})
    with pytest.raises(gb.NumericalError, match=r"\[solve\] z: no root was found at row \d.*x = -1"):
        gb.simulate(model, pd.DataFrame({"x": [4, -1]}))


@pytest.mark.parametrize(
    ("entry", "said"),
    [
        ({"zero": "A - 1", "start": 1}, 'does not depend on "c"'),
        ({"zero": "c - A"}, "give a start"),
        ({"zero": "c - B", "start": 1}, r'\[solve\] c: unknown name "B"'),
        ({"zero": "c - A", "start": -1, "min": 0}, "outside its bounds"),
    ],
)
def test_a_bad_entry_is_named(entry, said):
    with pytest.raises(gb.ModelError, match=said):
        changed(BINDING, solve={"c": entry})
