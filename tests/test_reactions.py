"""[reactions] and [vessel], against balances of amounts that scipy integrates."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import greybox_suite as gb

from .checking import assert_gradient_equals_differences, changed, noisy, simulated

TIMES = np.linspace(0, 8, 17)
FED_BATCH = gb.Model(
    inputs=["F"],
    reactions={
        "growth": {"equation": "S -> Y*X", "rate": "q*S/(K + S)*X"},
        "death": {"equation": "X ->", "rate": "kd*X"},
    },
    vessel={"volume": "V", "feeds": {"F": {"S": "SF"}, "0.01": {}}, "outflow": "0.02*V"},
    observe={"y": "X", "z": "S"},
    parameters={"q": {"start": 0.8, "min": 0}, "Y": 0.5, "kd": {"start": 0.05, "min": 0}, "sd_y": 0.02, "sd_z": 0.02},
    constants={"K": 0.5, "SF": 20},
    initial={"X": 1, "S": 5, "V": 1},
    diffusion=0,
)


def test_a_fed_batch_equals_the_balances_of_its_amounts():
    def amounts(_, state):
        biomass, substrate, volume = state
        growth = 0.8 * substrate / (0.5 * volume + substrate) * biomass
        return [0.5 * growth - 0.07 * biomass, 0.1 * 20 - growth - 0.02 * substrate, 0.11 - 0.02 * volume]

    biomass, substrate, volume = solve_ivp(amounts, (0, 8), [1, 5, 1], t_eval=TIMES, rtol=1e-10, atol=1e-12).y
    np.testing.assert_allclose(simulated(FED_BATCH, TIMES, F=0.1), biomass / volume, 1e-6)
    np.testing.assert_allclose(simulated(FED_BATCH, TIMES, "z", F=0.1), substrate / volume, 1e-5)
    assert_gradient_equals_differences(FED_BATCH, noisy(FED_BATCH, TIMES, F=0.1))


@pytest.mark.parametrize("equation", ["2*A -> B", "2 A -> B", "A + A -> B", "(4/2)*A->B"])
def test_a_second_order_step_has_its_closed_form(equation):
    model = gb.Model(
        reactions={"pairing": {"equation": equation, "rate": "0.3*A^2"}},
        observe={"y": "A", "rate": "pairing"},
        initial={"A": 2, "B": 0},
    )
    np.testing.assert_allclose(simulated(model, TIMES), 2 / (1 + 1.2 * TIMES), 1e-6)
    np.testing.assert_allclose(simulated(model, TIMES, "rate"), 0.3 * (2 / (1 + 1.2 * TIMES)) ** 2, 1e-6)


@pytest.mark.parametrize(("outflow", "rate"), [({}, 0.5), ({"outflow": "F"}, 0.5), ({"outflow": "F/2"}, 0.25)])
def test_a_constant_volume_is_a_stirred_tank_and_a_drift_entry_is_added(outflow, rate):
    model = gb.Model(
        reactions={"decay": {"equation": "A ->", "rate": "0.1*A"}},
        vessel={"volume": "V", "feeds": {"F": {"A": 3}}} | outflow,
        drift={"A": "-0.2*A + 1"},
        observe={"y": "A"},
        constants={"V": 2, "F": 1},
        initial={"A": 0},
    )
    assert model.states == ("A",)
    np.testing.assert_allclose(simulated(model, TIMES), 2.5 / (rate + 0.3) * -np.expm1(-(rate + 0.3) * TIMES), 1e-9)


def test_they_stay_as_written_through_saving_and_edits(tmp_path):
    fit = gb.fit(FED_BATCH, noisy(FED_BATCH, TIMES, F=0.1), starts=1)
    gb.save(fit, tmp_path)
    saved = gb.Model.load(tmp_path / "model.toml")
    for model in (saved, saved.fix({"kd": 0.1}), gb.to_sde(saved)):
        assert all(model.to_dict()[key] == FED_BATCH.to_dict()[key] for key in ("reactions", "vessel"))
        assert "drift" not in model.to_dict()
    replaced = saved.replace("death", "kd*X^2")
    assert replaced.to_dict()["reactions"]["death"] == {"equation": "X ->", "rate": "kd*X^2"}
    assert "S → Y*X" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_check_shows_the_balances():
    shown = gb.check(FED_BATCH, noisy(FED_BATCH, TIMES, F=0.1)).summary()
    assert "dS/dt = -growth + F/V*(SF - S) - 0.01/V*S" in shown
    assert "dV/dt = F + 0.01 - 0.02*V" in shown


def test_the_cycle_finds_a_law_within_a_reaction_and_keeps_the_network():
    inputs = {"F": np.where(np.arange(41) > 20, 0.2, 0.02)}
    data = noisy(FED_BATCH, np.linspace(0, 10, 41), **inputs)
    reactions = FED_BATCH.to_dict()["reactions"] | {"growth": {"equation": "S -> Y*X", "rate": "q*X"}}
    result = gb.ModelCycle(changed(FED_BATCH, reactions=reactions), data).run()
    keys = result.model.to_dict()
    assert keys["reactions"]["growth"]["equation"] == "S -> Y*X" and keys["vessel"] == FED_BATCH.to_dict()["vessel"]
    np.testing.assert_allclose(
        simulated(result.model, np.linspace(0, 10, 41), "z", **inputs),
        simulated(FED_BATCH, np.linspace(0, 10, 41), "z", **inputs),
        atol=0.04,
    )


@pytest.mark.parametrize(
    ("keys", "said"),
    [
        ({"reactions": {"r": {"equation": "S <-> X", "rate": "q"}}}, r"\[reactions\] r: write one arrow"),
        ({"reactions": {"r": {"equation": "S = X", "rate": "q"}}}, r"\[reactions\] r: "),
        ({"reactions": {"r": {"equation": "S/Y -> X", "rate": "q"}}}, r'cannot read "S/Y"'),
        ({"reactions": {"r": {"equation": "S -> X*Y", "rate": "q"}}}, r'"Y" stands for a species.*\[parameters\]'),
        ({"reactions": {"r": {"equation": "S -> X"}}}, "give an equation and a rate"),
        ({"reactions": {"r": {"equation": "S -> X", "rate": "qq*S"}}}, r'\[reactions\] r: unknown name "qq"'),
        ({"reactions": {"r": {"equation": "S -> Z*X", "rate": "q"}}}, r'\[reactions\] r: unknown name "Z"'),
        ({"reactions": {"r": {"equation": "S -> X + V", "rate": "q"}}}, "is the volume"),
        ({"vessel": {"feeds": {}}}, "give the volume"),
        ({"vessel": {"volume": "V", "feeds": {"G": {}}}}, r'\[vessel\]: unknown name "G"'),
        ({"define": {"growth": "1"}}, r"also listed under \[define\]"),
    ],
)
def test_a_bad_entry_is_named(keys, said):
    with pytest.raises(gb.ModelError, match=said):
        changed(FED_BATCH, **keys)
