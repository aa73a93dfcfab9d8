"""The cycle on models that lack a term or hold a slip. The data is simulated, by scipy, unless a test says not."""

import contextlib
import json

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import greybox_suite as gb
from greybox_suite.cli import main
from greybox_suite.describe.model.arithmetic import NUMPY
from greybox_suite.describe.model.expression import parse
from greybox_suite.describe.model.summands import summands, without_multiples
from greybox_suite.improve.discovery.term_screening import Regression
from greybox_suite.improve.discovery.terms import conserved

from .benchmarks import deletions, systems_terms
from .benchmarks.scoring import score
from .shared import DATA, MODELS, needs_shared
from .test_troubles import VESSEL, vessel_runs


def measured(rates, starts, names, end=10, sd=0.02):
    rng, t = np.random.default_rng(0), np.linspace(0, end, 60)
    paths = (solve_ivp(lambda t, x: rates(*x), (0, end), x, t_eval=t, rtol=1e-9, atol=1e-9).y.T for x in starts)
    return [pd.DataFrame(rng.normal(path, sd), columns=[f"y{name}" for name in names]).assign(t=t) for path in paths]


def model(drift, parameters, **keys):
    return gb.Model(drift=drift, observe={f"y{state}": state for state in drift}, parameters=parameters, **keys)


def terms(result):
    return {own.target: own.expression for own in result.changes if own.kind == "term"}


@pytest.fixture(scope="module")
def epidemic():
    def rates(S, I, R):  # noqa: E741
        return -0.2 * S * I, 0.2 * S * I - 0.5 * I, 0.5 * I

    return measured(rates, [(9, 0.3, 0), (6, 1, 2)], "SIR")


@pytest.fixture(scope="module")
def vessel():
    data, rng = vessel_runs()
    return data.assign(y=rng.normal(data["y"], 0.1))


def vessel_cycle(data, **keys):
    return gb.ModelCycle(gb.Model(**VESSEL.to_dict() | {"run": "run"} | keys), data).run()


def test_a_flow_between_two_states_is_one_repair_with_one_coefficient(epidemic, tmp_path):
    result = gb.ModelCycle(model({"S": "-b*S*I", "I": "b*S*I", "R": 0}, {"b": 0.3}), epidemic).run()
    assert (result.verdict, len(result.changes)) == ("unfalsified", 2)
    assert terms(result) == {"I": "- k_I_R*I", "R": "+ k_I_R*I"}
    assert result.conclusion.startswith("A reaction is missing: I -> R") and "conserves" not in result.summary()
    assert result.fit.estimates["k_I_R"] == pytest.approx(0.5, rel=0.01)
    assert np.abs(conserved(result.fit.core)) == pytest.approx(np.full((1, 3), 3**-0.5))
    gb.save(result, tmp_path)
    saved = json.loads((tmp_path / "result.json").read_text(encoding="utf-8"))["changes"]
    assert {(own["kind"], own["target"]) for own in saved} == {("term", "I"), ("term", "R")}
    assert gb.ModelCycle(tmp_path / "model.toml", epidemic).run().changes == ()


def test_a_rival_in_another_balance_puts_the_place_of_the_fault_in_doubt():
    """Only the total is measured, and both parts start and decay alike, so either could have the missing source."""
    data = measured(lambda x: (1 - 0.5 * x,), [(6,)], "T")
    both = gb.Model(
        drift={"A": "-0.5*A", "B": "-0.5*B"}, observe={"yT": "A + B"}, initial={"A": 3, "B": 3}, diffusion=0
    )
    assert "The fault may lie elsewhere" in gb.ModelCycle(both, data).run().conclusion
    assert "elsewhere" not in gb.ModelCycle(model({"T": "-0.5*T"}, {}), data).run().conclusion


def test_a_term_that_breaks_a_balance_says_so():
    data = measured(lambda A, B: (-0.7 * A, 0.7 * A - 0.2 * B**2), [(3, 0), (1, 2)], "AB")
    result = gb.ModelCycle(model({"A": "-k*A", "B": "k*A"}, {"k": 0.5}), data).run()
    assert terms(result) == {"B": "- k_B*B^2"} and "no longer conserves the total of A and B" in result.summary()


def test_a_change_found_in_too_few_values_to_test_is_said_to_mean_little():
    data = measured(lambda x: (1 - 0.5 * x,), [(6,)], "T")[0][::9]
    known = model({"T": "-0.5*T"}, {}, noise=0.02, initial={"T": 6}, diffusion=0)
    result = gb.ModelCycle(known, data).run()
    assert [change.target for change in result.changes] == ["T"] and "That means little" in result.conclusion
    assert "+ k_T in T" in [finalist.title for finalist in result.finalists]


def test_a_law_that_drains_an_empty_state_says_so():
    data = measured(lambda x: (-0.3 - 0.2 * x,), [(9,), (7,)], "x", end=6)
    keys = {"drift": {"x": "-r"}, "define": {"r": "k*x"}, "observe": {"yx": "x"}, "parameters": {"k": 0.3}}
    assert "it drains x where none is left" in gb.ModelCycle(gb.Model(**keys), data).step("r", "linear").summary()
    drained = gb.ModelCycle(gb.Model(**keys), data).step("r", "linear", force=True)
    assert "With this law x can now fall below zero." in drained.notes
    assert "below zero" not in gb.ModelCycle(gb.Model(**keys), data).step("k", "linear", force=True).summary()


def test_a_model_that_blows_up_without_its_term_gets_it_back():
    data = measured(lambda x: [0.9 * x - 0.1 * x**3], [(0.1,), (6,)], "x")
    result = gb.ModelCycle(model({"x": "r*x"}, {"r": 1}), data, rule_out=["law"]).run()
    assert terms(result) == {"x": "- k_x*x^3"} and result.fit.estimates["k_x"] == pytest.approx(0.1, rel=0.02)


def test_terms_can_be_ruled_out(epidemic):
    cycle = gb.ModelCycle(
        model({"S": "-b*S*I", "I": "b*S*I", "R": 0}, {"b": 0.3}), epidemic[0], rule_out=["term", "law", "state"]
    )
    assert cycle.run().changes == ()


@pytest.mark.parametrize(
    ("drift", "said"),
    [
        ({"A": "-k*A", "B": "-k*A - m*B"}, "The term k*A in the balance of B has the wrong sign"),
        ({"A": "-k*A", "B": "k*A/60 - m*B"}, "a factor of 60, as in a slip of a unit"),
    ],
)
def test_a_slip_is_named_in_those_words_and_costs_no_parameter(drift, said):
    data = measured(lambda A, B: (-0.7 * A, 0.7 * A - 0.2 * B), [(3, 0), (1, 2)], "AB")
    result = gb.ModelCycle(model(drift, {"k": 0.5, "m": 0.3}), data).run()
    assert result.verdict == "unfalsified" and said in result.conclusion
    assert {name for name in result.fit.estimates if "_" not in name} == {"k", "m"} and len(result.changes) == 1
    assert [result.fit.estimates[name] for name in "km"] == pytest.approx([0.7, 0.2], rel=0.02)


def test_a_wrong_constant_is_reported_and_not_changed():
    data = measured(lambda T: [0.4 * (5 - T)], [(20,), (-3,)], "T")
    result = gb.ModelCycle(model({"T": "k*(Ta - T)"}, {"k": 0.5}, constants={"Ta": 8}), data).run()
    assert result.changes == () and result.model.to_dict()["constants"] == {"Ta": 8}
    assert "The constant Ta = 8 seems to be wrong" in result.conclusion
    assert float(result.conclusion.split("the data wants ")[1].split()[0]) == pytest.approx(5, abs=0.01)


@pytest.mark.parametrize(("factor", "shift", "said"), [(1.2, 0, "has a gain of 1.2"), (1, 0.5, "is off by 0.5")])
def test_a_sensor_with_a_gain_or_an_offset(vessel, factor, shift, said):
    data = vessel.assign(y=factor * vessel["y"] + shift, y2=vessel_runs()[0]["y"])
    data["y2"] += np.random.default_rng(1).normal(0, 0.1, len(data))
    result = vessel_cycle(data, observe={"y": "x", "y2": "x"})
    assert list(terms(result)) == ["y"] and len(result.changes) == 1 and said[:-1] in result.conclusion


@pytest.mark.parametrize(("law", "found"), [("0.9 - 0.02*t", "linear"), ("where(t > 12, 0.4, 0.8)", "step in time")])
def test_a_parameter_that_drifts_with_time(vessel, law, found):
    keys = {"run": "run", "define": {"k": law}, "parameters": {}, "initial": {"x": 4}, "noise": 0.05, "diffusion": 0}
    data = gb.simulate(gb.Model(**VESSEL.to_dict() | keys), vessel, noise=True).assign(u=vessel["u"].to_numpy())
    result = vessel_cycle(data)
    assert [(own.target, own.law) for own in result.changes] == [("k", found)]
    assert "It drifts with time" in result.conclusion


@pytest.mark.parametrize(("column", "flags"), [("jacket (°C)", []), ("jacket", ["--temperatures", "w"])])
def test_a_temperature_is_known_by_its_unit_or_by_an_option(vessel, column, flags, tmp_path, capsys, monkeypatch):
    plan = vessel.assign(**{column: np.repeat(np.random.default_rng(2).uniform(-20, 150, 36), 5)})
    keys = VESSEL.to_dict() | {"run": "run", "inputs": {"u": "u", "w": column}}
    true = {"define": {"k": "0.6*exp(-1500*(1/(w + 273.15) - 1/340))"}, "parameters": {}, "initial": {"x": 4}}
    plan["y"] = gb.simulate(gb.Model(**keys | true, noise=0.01, diffusion=0), plan, noise=True)["y"].to_numpy()
    plan.to_csv(tmp_path / "d.csv", index=False)
    gb.Model(**keys).save(tmp_path / "m.toml")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.argv", ["greybox", "cycle", "m.toml", "d.csv", "--json", *flags])
    with contextlib.suppress(SystemExit):
        main()
    assert [own["law"] for own in json.loads(capsys.readouterr().out)["changes"]] == ["Arrhenius in Celsius"]


def test_a_summand_that_only_covered_for_the_fault_is_taken_out():
    data = measured(lambda v: [2 - 0.1 * v**2], [(0,), (12,)], "v")
    result = gb.ModelCycle(model({"v": "g - c*v"}, {"g": 2, "c": 0.5}), data, rule_out=["law"]).run()
    assert result.model.to_dict()["drift"] == {"v": "g - drag_v*v*abs(v)"} and "c" not in result.model.equations.names


@pytest.mark.study
def test_maintenance_is_found_in_a_fed_batch():
    assert score(systems_terms.SYSTEMS[0], 0)["changes"] == "S: maintenance in X, S"


@needs_shared
def test_recovery_is_restored_from_the_measured_influenza():
    whole = gb.Model.load(MODELS / "influenza.toml")
    result = gb.ModelCycle(deletions.without_rate(whole, "gamma"), DATA / "influenza" / "influenza.csv").run()
    assert terms(result) == {"I": "- k_death_I*I"} and len(result.changes) == 1


@pytest.mark.parametrize("seed", range(40))
def test_an_expression_is_the_sum_of_its_summands(seed):
    rng = np.random.default_rng(seed)
    pieces = ["a", "2e-3*b", "a*(b - c)", "exp(a - b)", "(a - c)^2", "a/(b + c)", "-c", "b^-2", "(a + -b)*c"]
    text = "".join(f"{rng.choice([' + ', '-', ' - '])}{rng.choice(pieces)}" for _ in range(rng.integers(1, 5)))
    point = dict(zip("abc", rng.uniform(1, 2, 3), strict=True))

    def value(text, **changed):
        return parse(text, "").evaluate(point | changed, NUMPY)

    outer = [own for own in summands(parse(text, "")) if not own.depth]
    assert sum(own.sign * value(own.text) for own in outer) == pytest.approx(value(text))
    for own in outer:
        assert value(own.replaced("", 1)) == pytest.approx(value(text) - own.sign * value(own.text))
    assert value(without_multiples(parse(text, ""), "a"), a=0.0) == pytest.approx(value(text, a=0.0))


def test_a_candidate_that_cannot_be_solved_in_full_does_not_end_the_cycle(monkeypatch):
    def failing(*_, **__):
        raise gb.NumericalError("blows up")

    monkeypatch.setattr("greybox_suite.improve.cycle.search.admissibility.refit", failing)
    data = measured(lambda x: [1 - 0.5 * x], [(0,), (6,)], "x")
    result = gb.ModelCycle(model({"x": "-k*x"}, {"k": 1}), data, rule_out=["law", "state"]).run()
    assert result.changes == () and "cannot be solved" in result.iterations[0].candidates["outcome"][0]


@pytest.mark.parametrize("size", [1, 1e-100])
def test_columns_that_move_together_promise_nothing_however_small_they_are(size):
    exact, rng = vessel_runs()
    fit = gb.fit(VESSEL, exact.assign(y=rng.normal(exact["y"], 0.1)), starts=1).core
    one, other = rng.normal(size=(2, fit.n_obs))
    regression = Regression(fit, size * np.column_stack([one, 2 * one, other]))
    assert regression.combined([0, 1], np.eye(2))[0] == regression.freely([0, 1])[0] == 0
    unscaled = Regression(fit, np.column_stack([one, other])).freely([0, 1])[0]
    assert regression.combined([0, 2], np.eye(2))[0] == pytest.approx(unscaled) and unscaled > 0
