"""Hopeless candidates and starts are dropped early, and the others are not. All data but Boehm's is simulated."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import greybox_suite as gb
from greybox_suite.compute.engine.problem import Problem
from greybox_suite.estimate.estimation.fitting import refit
from greybox_suite.estimate.optimiser import one_start
from greybox_suite.estimate.optimiser.dead_times import dead_time_starts
from greybox_suite.improve.cycle.search import checkpoint, race
from greybox_suite.improve.cycle.search.mechanism_search import MechanismSearch
from greybox_suite.improve.discovery.laws import Law
from greybox_suite.improve.discovery.matching import Evidence, match
from greybox_suite.read.data.runs import load_runs

from .benchmarks.deletions import without_rate
from .benchmarks.petab import imported
from .shared import DATA, needs_shared

ROOM = gb.Model(drift={"T": "u - k*T"}, observe={"y": "T"}, inputs=["u"], parameters={"k": 0.3}, diffusion=0)


def heated_through_a_radiator(time_constant):
    drift = {"T": "R - 0.3*T", "R": f"(u - R)/{time_constant}"}
    truth = gb.Model(drift=drift, observe={"y": "T"}, inputs=["u"], initial={"T": 0, "R": 1}, diffusion=0, noise=0.03)
    plan = pd.DataFrame({"t": np.arange(120) / 2, "u": np.repeat([1, 3, 0, 2, 4, 0, 1, 3], 15)})
    return plan.join(gb.simulate(truth, plan, noise=True, seed=1)["y"])


def race_for(data, least_gain=0.0):
    """The winners, and the titles of all that were fitted."""
    cycle = gb.ModelCycle(ROOM, data)
    tree = cycle._begun()
    cycle._fit_as_written()
    ode = tree.twin(tree.root).account
    search = MechanismSearch(ode, tree.settings, tree.settings.kinds, 0)
    winners = search.winners(None, ode.fitted.loglik + least_gain)
    return winners, [entrant for entrant in ode.raced.values() if entrant]


@pytest.mark.parametrize("time_constant", [0.5, 2, 10])
def test_a_lag_wins_from_its_one_start_however_slow_it_is(time_constant):
    winners, _ = race_for(heated_through_a_radiator(time_constant))
    lags = [winner.fit for winner in winners if winner.repair.title == "the input lag of u"]
    # The room and its radiator are two lags in a row, so the data cannot tell which of them is the slower.
    times = sorted([lags[0].estimates["tau_u"], 1 / lags[0].estimates["k"]])
    assert times == pytest.approx(sorted([time_constant, 1 / 0.3]), rel=0.1)


def test_where_no_mechanism_could_gain_enough_only_one_form_of_each_is_fitted():
    winners, entrants = race_for(heated_through_a_radiator(2), least_gain=1e4)
    titles = [entrant.repair.title for entrant in entrants]
    assert not winners and not any(entrant.has_finished for entrant in entrants)
    assert titles.count("the input lag of u") == 1 and "dead time of u" in titles


def test_the_other_starts_of_an_entrant_are_not_overwritten_by_its_heat():
    _, entrants = race_for(heated_through_a_radiator(2), least_gain=1e4)
    (lag,) = (entrant for entrant in entrants if entrant.repair.title == "the input lag of u")
    assert isinstance(lag, race.Entrant) and [start["tau_u"] for start in lag.other_starts] == [5 * 0.5]


def test_a_later_start_must_be_able_to_catch_up_with_an_earlier_one(monkeypatch):
    fit = gb.fit(ROOM, heated_through_a_radiator(2)).core
    marks, is_hopeless = set(), one_start.Shortcuts.is_hopeless
    monkeypatch.setattr(
        one_start.Shortcuts, "is_hopeless", lambda race, values: marks.add(race.to_beat) or is_hopeless(race, values)
    )
    again = refit(fit, starts=[{"k": 0.5}, {"k": 30}])
    assert sorted(marks) == [-np.inf, pytest.approx(fit.loglik, abs=0.01)]
    assert again.loglik == pytest.approx(fit.loglik, abs=0.01)


@pytest.mark.parametrize("family", ["normal", "student"])
def test_the_scan_finds_a_dead_time_whatever_the_noise(family):
    keys = {"drift": {"T": "u(t - delay) - k*T"}, "observe": {"y": "T"}, "inputs": ["u"], "diffusion": 0}
    truth = gb.Model(**keys, parameters={"k": 0.3, "delay": 2.25}, initial={"T": 0}, noise=0.03)
    plan = pd.DataFrame({"t": np.arange(120) / 2, "u": np.repeat([1, 3, 0, 2, 4, 0, 1, 3], 15)})
    data = plan.join(gb.simulate(truth, plan, noise=True, seed=1)["y"])
    parameters = {"k": 0.3, "delay": {"start": 0.1, "min": 0}, "sd": {"start": 0.1, "min": 0}}
    noise = {"y": {"distribution": family, "sd": "sd"} | ({"df": 2} if family == "student" else {})}
    model = gb.Model(**keys, parameters=parameters, initial={"T": 0}, noise=noise)
    problem = Problem(model, load_runs(model.equations, data))
    best = dead_time_starts(problem, problem.given, one_start.bounds_of(problem))[0]
    assert problem.values(best)["delay"] == pytest.approx(2.25, abs=0.25)


@pytest.mark.parametrize("half_saturation", [0.07, 0.9, 3.1, 17])
def test_a_law_with_one_shape_is_matched_closely(half_saturation):
    x = np.linspace(0, 5, 30)
    evidence = Evidence({"x": x}, np.ones(30), 2 * x / (half_saturation + x))
    found = match(Law("Monod", "a*x/(K + x)"), ["x"], evidence)
    assert found.values == pytest.approx({"a": 2, "K": half_saturation}, rel=0.01)


def test_a_missing_step_that_is_too_fast_to_measure_is_admitted_and_called_so():
    reactions = {
        "first": {"equation": "A -> B", "rate": "k1*A"},
        "fast": {"equation": "B -> C", "rate": "1e5*B"},
        "last": {"equation": "C -> D", "rate": "k3*C"},
        "back": {"equation": "D -> A", "rate": "0.1*D"},
    }
    truth = gb.Model(
        reactions=reactions,
        observe={"a": "A", "c": "C", "d": "D"},
        initial={"A": 5, "B": 0, "C": 0, "D": 0},
        parameters={"k1": {"start": 0.6, "min": 0}, "k3": {"start": 0.25, "min": 0}},
        diffusion=0,
        noise=0.05,
    )
    cut, on_the_bound = without_rate(truth, "fast"), 0
    for seed in range(4):
        data = gb.simulate(truth, pd.DataFrame({"t": np.arange(40) / 4}), noise=True, seed=seed)
        tree = gb.ModelCycle(cut, data)._begun()
        ode = tree.twin(tree.root)
        search = MechanismSearch(ode.account, tree.settings, tree.settings.kinds, 0)
        step = next(found for found in search.raced(None, -np.inf) if found.expression.endswith(" B -> C"))
        node = tree.add(ode, step)
        assert tree.admit(node), node.refusal
        fit = node.account.fitted
        assert fit.estimates["k1"] == pytest.approx(0.6, rel=0.03) and fit.estimates["k_B_C"] > 30
        is_on_the_bound = fit.estimates["k_B_C"] == 4000  # a thousand turnovers between two rows
        assert ("4e+03 or more" in step.repairs[0].describe(fit)) == is_on_the_bound
        on_the_bound += is_on_the_bound
        assert "open_ended" in json.dumps(checkpoint.state_of(tree, ""))
    assert on_the_bound


def test_an_entrant_whose_likelihood_shorter_steps_cannot_confirm_takes_no_part(monkeypatch):
    def unconfirmed(*arguments, **options):
        fit = refit(*arguments, **options)
        return replace(fit, solution=replace(fit.solution, integration_error=np.inf))

    tree = gb.ModelCycle(ROOM, heated_through_a_radiator(2))._begun()
    search = MechanismSearch(tree.root.account, tree.settings, tree.settings.kinds, 0)
    assert search.winners(None, -np.inf)
    tree.root.account.raced.clear()
    monkeypatch.setattr(race, "refit", unconfirmed)
    assert search.winners(None, -np.inf) == []


@needs_shared
@pytest.mark.parametrize("deleted", ["v2_v_1", "v4_v_3"])
def test_a_reaction_that_fills_a_gap_wins_with_the_likelihood_of_the_whole_network(deleted):
    whole = imported(DATA / "petab" / "published", "Boehm")
    cycle = gb.ModelCycle(without_rate(whole.model, deleted), whole.data)
    tree = cycle._begun()
    search = MechanismSearch(tree.root.account, tree.settings, tree.settings.kinds, 0)
    published = -138.22
    assert max(winner.fit.loglik for winner in search.winners(None, -np.inf)) > published - 1
