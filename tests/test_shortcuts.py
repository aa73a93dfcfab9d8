"""What makes a search quick leaves its answers alone: templates, sparse matrices, lent steps, races and threads."""

import signal
import threading
import time
from dataclasses import replace

import casadi as ca
import numpy as np
import pandas as pd
import pytest
from scipy.integrate import quad
from scipy.linalg import expm

import greybox_suite as gb
from greybox_suite import _parallel
from greybox_suite._effort import Budget, charged_to, spend
from greybox_suite.compute.engine import filter as engine
from greybox_suite.compute.engine import states
from greybox_suite.compute.engine.exact import discretise, in_closed_form
from greybox_suite.compute.engine.problem import Problem
from greybox_suite.compute.engine.running import programs
from greybox_suite.compute.engine.running.assembly import assembled
from greybox_suite.compute.engine.steps.batch import Group
from greybox_suite.compute.engine.steps.grid import Grid
from greybox_suite.compute.engine.symbols.templates import templated
from greybox_suite.compute.objective.by_run import ByRun
from greybox_suite.compute.objective.likelihood import Likelihood
from greybox_suite.estimate.estimation.fitting import refit
from greybox_suite.estimate.optimiser.one_start import Shortcuts, bounds_of, descend
from greybox_suite.estimate.optimiser.starts import Starts
from greybox_suite.improve.cycle.search import tasks
from greybox_suite.improve.cycle.search.proposals import LIKELIEST, MECHANISMS
from greybox_suite.improve.cycle.search.trouble_search import adjusted
from greybox_suite.improve.discovery import candidates
from greybox_suite.improve.troubles.outliers import Outliers
from greybox_suite.read.data.runs import load_runs

from .examples import TANK, tank_data
from .varying import decaying, decays


def test_a_template_is_built_once_for_each_outline_and_sees_its_constants():
    seen = []

    @templated
    def scaled(vector, *, factor):
        seen.append([entry.is_constant() for entry in vector.elements()])
        return [factor * vector]

    a, b = ca.SX.sym("a"), ca.SX.sym("b")
    found = [scaled(ca.vertcat(*entries), factor=3)[0] for entries in ((a, b), (b, a * b), (a, 2), (b, 2), (b, 5))]
    assert seen == [[False, False], [False, True], [False, True]]
    values = ca.Function("values", [a, b], [ca.vertcat(*found)])(7, 11).full().ravel()
    assert values.tolist() == [21, 33, 33, 231, 21, 6, 33, 6, 33, 15]


@pytest.mark.parametrize("seed", range(6))
def test_exact_matrices_of_any_pattern_equal_van_loans_with_their_slopes(seed):
    rng, n = np.random.default_rng(seed), 4
    pattern = (rng.random((n, n)) < 0.3) | np.eye(n, dtype=bool)
    drift, slope = rng.normal(size=(2, n, n)) * pattern
    variance, lengths = rng.random(n) * (rng.random(n) < 0.6), np.array([1e-3, 0.3, 2.5])

    def van_loan(a, h):
        blocks = expm(h * np.block([[-a, np.diag(variance)], [np.zeros((n, n)), a.T]]))
        with_input = expm(h * np.block([[a, np.eye(n)], [np.zeros((n, 2 * n))]]))
        return np.array([blocks[n:, n:].T, with_input[:n, n:], blocks[n:, n:].T @ blocks[:n, n:]])

    jacobians = np.tile([drift, 0 * drift, slope], (len(lengths), 1, 1, 1))
    variances = np.tile([variance, 0 * variance, 0 * variance], (len(lengths), 1, 1))
    for found, h in zip(discretise(jacobians, variances, lengths, degree=0)[:, :, [0, 1, 3]], lengths, strict=True):
        np.testing.assert_allclose(found[0], van_loan(drift, h), rtol=1e-8, atol=1e-9)
        by_differences = (van_loan(drift + 1e-5 * slope, h) - van_loan(drift - 1e-5 * slope, h)) / 2e-5
        np.testing.assert_allclose(found[2], by_differences, rtol=1e-5, atol=1e-5)
        assert not found[1].any()


@pytest.mark.parametrize("rate", [0, 1e-12, -1e-6, -4.99e-3, 4.99e-3, -5.01e-3, 5.01e-3, 0.7, -3, -40])
def test_one_states_closed_form_equals_its_integrals_with_their_slopes(rate):
    variance, length, symbol = 0.3, 2.0, ca.SX.sym("rate")
    formulas = ca.vertcat(*in_closed_form(symbol, variance, length))
    found = ca.Function("found", [symbol], [formulas, ca.jacobian(formulas, symbol)])(rate)

    def integrals(order):
        """The derivatives of this order in the rate. `age` is the time from an impulse to the step's end."""
        integrands = (
            lambda age: age**order * np.exp(rate * age),
            lambda age: age**order * np.exp(rate * age) * (1 - age / length),
            lambda age: (2 * age) ** order * np.exp(2 * rate * age) * variance,
        )
        return [integrands[0](length), *(quad(one, 0, length, epsabs=1e-15)[0] for one in integrands)]

    np.testing.assert_allclose(found[0].full().ravel(), integrals(0), rtol=1e-12, atol=1e-16)
    np.testing.assert_allclose(found[1].full().ravel(), integrals(1), rtol=1e-9, atol=1e-16)


@pytest.mark.parametrize("sizes", [[5], [3, 3, 3], [1, 6, 2, 6], [1, 200, 3, 30, 2]])
def test_each_runs_products_are_its_own_whatever_the_sizes(sizes):
    rng = np.random.default_rng(0)
    left, right = rng.normal(size=(sum(sizes), 2, 3)), rng.normal(size=(sum(sizes), 2, 4))
    left[-1] = np.nan  # a run that has failed must not spoil the others
    parts = zip(*(np.split(side, np.cumsum(sizes)[:-1]) for side in (left, right)), strict=True)
    expected = [np.einsum("vma,vmb->ab", *own) for own in parts]
    np.testing.assert_allclose(ByRun(sizes).products(left, right), expected, atol=1e-12)


def test_slopes_in_a_few_parameters_equal_those_among_all():
    fit = gb.fit(TANK, [tank_data(), tank_data()], starts=1).core
    few, every = fit.likelihood.filtered(fit.thetas, True, np.array([2, 0])), fit.likelihood.filtered(fit.thetas, True)
    assert np.abs(few.value_slopes).max() > 0
    np.testing.assert_array_equal(few.value_slopes, every.value_slopes[:, [2, 0]])


def test_rough_modes_give_the_marginal_likelihood_closely():
    fit = gb.fit(decaying(), decays(0), starts=1).core
    x = 1.2 * fit.x
    rough, exact = (Likelihood.at(fit.problem, x, is_rough=is_rough).quadratic(x) for is_rough in (True, False))
    assert rough.value == pytest.approx(exact.value, abs=0.01)
    assert rough.gradient * x == pytest.approx(exact.gradient * x, abs=0.05)


def test_a_wild_slope_of_the_volume_cannot_inflate_the_marginal_likelihood():
    fit = gb.fit(decaying(), decays(0), starts=1).core
    rough, x = Likelihood.at(fit.problem, fit.x, is_rough=True), 1.02 * fit.x
    rough.quadratic(fit.x)
    rough.marginal.anchor = replace(rough.marginal.anchor, tilt=1e15 * rough.marginal.anchor.tilt)
    assert rough.value(x) == pytest.approx(Likelihood.at(fit.problem, x).value(x), abs=0.01)


def test_a_candidate_whose_likelihood_shorter_steps_cannot_confirm_is_dropped_and_recorded(monkeypatch):
    fit = gb.fit(TANK, tank_data(), starts=1).core
    unconfirmed = replace(fit, solution=replace(fit.solution, integration_error=np.inf))
    monkeypatch.setattr(candidates, "refit", lambda *arguments, **options: unconfirmed)
    with charged_to(budget := Budget()):
        assert candidates.attempt(fit, fit.model, what="a law") is None
    assert [(failure.what, failure.is_fault) for failure in budget.failures] == [("a law", False)]


@pytest.mark.parametrize(("rate", "is_lent"), [(0.11, True), (30, False)])
def test_lent_steps_are_taken_only_while_they_are_accurate(rate, is_lent):
    def second_order(k):
        keys = {"drift": {"x": "-k*x^2"}, "observe": {"y": "x"}, "initial": {"x": 10}, "noise": 1e-3}
        return gb.Model(**keys, parameters={"k": k}, diffusion=0)

    data = gb.simulate(second_order(rate), pd.DataFrame({"t": np.arange(10.0)}), noise=True)
    problem = gb.fit(second_order(rate), data, starts=1).core.problem
    lender = Likelihood.at(Problem(second_order(0.1), problem.runs), np.array([0.1]), tolerance=1e-6)
    found = Likelihood.at(problem, problem.given, lender=lender)
    assert (found.grids == lender.grids) is is_lent
    closed_form = 10 / (1 + 10 * rate * data["t"])
    np.testing.assert_allclose(found.innovations(problem.given).value, data["y"] - closed_form, atol=1e-3)


def test_derivatives_that_are_taken_at_once_save_passes_and_leave_the_descent_as_it_is(monkeypatch):
    problem = gb.fit(TANK, tank_data(), starts=1).core.problem
    passes, ends, innovations = [], [], engine.Filter.innovations
    monkeypatch.setattr(engine.Filter, "innovations", lambda *given: passes.append(len(ends)) or innovations(*given))
    for cheap in (0, np.inf):
        monkeypatch.setattr(engine, "_CHEAP", cheap)
        ends.append(descend(problem, 3 * Starts(problem, np.random.default_rng(0)).first, bounds_of(problem)).x)
    np.testing.assert_array_equal(*ends)
    assert passes.count(1) < passes.count(0)


def test_a_descent_is_dropped_only_if_its_pace_cannot_reach_the_mark():
    race = Shortcuts(iterations=40, to_beat=-100)
    assert race.is_hopeless([203, 202, 201, 200])
    assert race.is_hopeless([215, 210, 205, 200])  # it would have to keep that pace for twenty steps
    assert not race.is_hopeless([224, 216, 208, 200]) and not race.is_hopeless([201, 200])
    assert not Shortcuts(iterations=40).is_hopeless([200, 200, 200, 200])


def test_a_mark_that_can_be_reached_leaves_the_fit_as_it_is():
    fit = gb.fit(TANK, tank_data()).core
    raced = refit(fit, starts=[{"k": 3 * fit.estimates["k"]}], iterations=40, to_beat=fit.loglik - 1)
    assert raced.loglik == pytest.approx(fit.loglik, abs=0.05)


@pytest.fixture
def threads(monkeypatch):
    """Three of them, whatever the machine has, and for any model on the tape."""
    monkeypatch.setattr(_parallel, "_n_cores", lambda: 3)
    monkeypatch.setattr(engine, "_WORTH_THREADS", 0)


def test_threads_give_the_result_of_one_core(threads, monkeypatch):
    def analysis():
        errors = gb.fit(TANK, tank_data(), seed=3).with_covariance("bootstrap", replicates=20, seed=3)
        return errors.to_dict(), gb.ModelCycle(TANK, tank_data()).run().to_dict()

    used, by_threads = [], _parallel._by_threads
    monkeypatch.setattr(_parallel, "_by_threads", lambda *given: used.append(1) or by_threads(*given))
    with gb.parallel(1):
        expected = analysis()
    assert not used
    assert analysis() == expected
    assert used or not engine.Filter.suits_threads(gb.fit(TANK, tank_data()).core.problem.filter, 1)


def test_threads_work_one_at_a_time_but_for_the_tape(threads):
    """CasADi crashes the process if two threads build expressions at once."""
    all_are_on_a_tape, working, most = threading.Barrier(3, timeout=60), set(), []

    def task(number):
        for _ in range(5):
            working.add(number)
            time.sleep(0.001)  # lets go of the interpreter's lock, as CasADi does
            most.append(len(working))
            working.remove(number)
            with _parallel.out_of_turn():
                all_are_on_a_tape.wait()

    with _parallel.with_threads(True):
        _parallel.each(task, range(3))
    assert most == [1] * 15


def test_ctrl_c_stops_every_thread(threads):
    all_have_begun, before = threading.Barrier(3, timeout=60), threading.active_count()

    def task(number):
        with _parallel.out_of_turn():
            all_have_begun.wait()
            if number == 1:
                time.sleep(0.05)
                signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        while True:
            with _parallel.out_of_turn():
                spend(0)

    with _parallel.with_threads(True), pytest.raises(KeyboardInterrupt):
        _parallel.each(task, range(3))
    assert threading.active_count() == before


def test_threads_raise_the_failure_that_one_core_would(threads):
    second_has_failed = threading.Event()

    def task(number):
        if number == 0:
            with _parallel.out_of_turn():
                second_has_failed.wait(60)
            spend(0)
        second_has_failed.set()
        raise ValueError(f"task {number}")

    with _parallel.with_threads(True), pytest.raises(ValueError, match="task 0"):
        _parallel.each(task, range(2))


def test_a_users_python_function_is_called_from_one_thread(threads):
    callers = set()

    def root(h):
        callers.add(threading.get_ident())
        return np.sqrt(h)

    model = gb.Model(drift={"h": "-k*root(h)"}, observe={"y": "h"}, parameters={"k": 0.1}, functions={"root": root})
    t = np.arange(6.0)
    gb.fit(
        gb.Model(**model.to_dict() | {"diffusion": 0}), pd.DataFrame({"t": t, "y": (2 - t / 10) ** 2 + (-1) ** t / 50})
    )
    assert callers == {threading.get_ident()}


def uneven_runs():
    """Three runs with their own times, inputs and doses."""
    rng, tables = np.random.default_rng(0), []
    for rows in (7, 12, 9):
        t, dose = np.cumsum(rng.uniform(0.2, 1, rows)), (rng.random(rows) < 0.3) * 2.0
        tables.append(pd.DataFrame({"t": t, "u": rng.random(rows), "dose": dose, "y": rng.random(rows)}))
    return tables


@pytest.mark.parametrize("hold", ["zero", "linear"])
@pytest.mark.parametrize("drift", ["u(t - lag) - k*x", "where(t < 2 + lag, 0, u) - k*x^2", "u - k*x"])
def test_joined_runs_get_the_steps_and_the_innovations_of_single_ones(drift, hold):
    model = gb.Model(
        inputs={"u": {"hold": hold}},
        drift={"x": drift},
        observe={"y": "lag*x"},
        events={"dose": {"set": {"x": "x + dose"}}},
        parameters={"k": 0.5, "lag": 0.4, "x_0": 1, "sd_y": 0.1, "sigma_x": 0.2},
    )
    problem = Problem(model, load_runs(model.equations, uneven_runs()))
    thetas, filter_ = problem.given[problem.index] * [[1], [1.3], [0.6]], problem.filter
    grids = [Grid.of_rows(run, filter_.schedule.layout).halved() for run in problem.runs]
    alone = [filter_.schedule.placed(theta, grid) for theta, grid in zip(thetas, grids, strict=True)]
    for own, apart in zip(alone, filter_.schedule.all_placed(thetas, grids), strict=True):
        np.testing.assert_array_equal(apart.steps, own.steps)
        np.testing.assert_array_equal(replace(apart).steps, own.steps)  # made again, from its marks
    together = filter_.innovations(thetas, filter_.grouped(thetas, grids), True)
    singly = filter_.innovations(thetas, [Group([grid], slice(n, n + 1)) for n, grid in enumerate(alone)], True)
    np.testing.assert_allclose(together.scores, singly.scores, rtol=1e-11, atol=1e-13)


def test_draws_that_are_simulated_together_equal_the_closed_form():
    model = gb.Model(drift={"x": "-k*x^2"}, observe={"y": "x"}, parameters={"k": 1}, initial={"x": 2}, diffusion=0)
    t, rates = np.arange(5.0), np.array([0.1, 1, 30])
    problem = Problem(model, load_runs(model.equations, pd.DataFrame({"t": t, "y": t})))
    thetas, starts = np.column_stack([rates, [1, 1, 1]]), np.full((3, 1), 2.0)
    paths = states.all_simulated(problem.filter, thetas, problem.runs[0], 1e-7, starts)
    np.testing.assert_allclose([path.outputs[:, 0] for path in paths], 1 / (0.5 + np.outer(rates, t)), rtol=1e-5)
    assert not states.all_simulated(problem.filter, thetas * [[1], [-1], [1]], problem.runs[0], 1e-7, starts)


def test_terms_that_are_screened_in_one_pass_promise_what_each_does_alone():
    model = TANK.replace("k", "a + b*q", {"a": 0.5, "b": 0.1})
    fit = gb.fit(model, tank_data())
    together = gb.screen(fit).table.set_index(["target", "variable"])["drop"].sort_index()
    singly = pd.concat(gb.screen(fit, terms=[term]).table for term in ("k", "a", "b"))
    pd.testing.assert_series_equal(together, singly.set_index(["target", "variable"])["drop"].sort_index(), rtol=1e-6)


@pytest.mark.parametrize("spoilt", [("Algorithm", "Steps"), ("@", "%"), ("(@0*@1)", "(@1*@0)"), (";", "")])
def test_a_listing_that_casadi_prints_in_another_way_is_not_misread(monkeypatch, spoilt):
    x, printed = ca.SX.sym("x", 2), ca.Function.str
    ends = [ca.SX(0, 1), x], [ca.SX(0, 1), x[0] * x[1]]
    function, offsets = ca.Function("product", *ends, {"live_variables": False}), [0, 0, 0, 0, 2, 2, 3]
    if not programs.available():
        pytest.skip("there is no C compiler")
    assert assembled(function, offsets, False)
    monkeypatch.setattr(ca.Function, "str", lambda *given: printed(*given).replace(*spoilt))
    assert assembled(function, offsets, False) is None


@pytest.mark.parametrize(("power", "wild", "is_spared"), [(1, 0, True), (1, 0.3, False), (0.5, 0, False)])
def test_the_physics_is_searched_again_only_where_an_adjustment_could_change_the_finding(power, wild, is_spared):
    """That is where it gains much, or where the first search has found a change."""
    data = tank_data(outflow=lambda h: 0.6 * h**power)
    data.loc[[9, 40, 63], "level"] += wild
    tree = gb.ModelCycle(TANK, data, rule_out=["outliers"])._begun()
    robust = tree.add(tree.root, adjusted(tree.root.account, [Outliers("level", "df_level", 5, 0.8)]))
    tasks.work_on(tree, tree.root, LIKELIEST)
    assert not tasks.is_searched_alike(tree, robust, MECHANISMS)
    tasks.work_on(tree, tree.root, MECHANISMS)
    assert tasks.is_searched_alike(tree, robust, MECHANISMS) == is_spared


def test_a_stage_that_left_the_physics_for_later_spares_no_search():
    data = tank_data(outflow=lambda h: 0.6 * h)
    data.loc[[9, 40, 63], "level"] += 0.3
    tree = gb.ModelCycle(TANK, data)._begun()
    tasks.work_on(tree, tree.root, LIKELIEST)
    assert [child.title for child in tree.root.children] == ["outliers in level"] and not tree.root.searched
