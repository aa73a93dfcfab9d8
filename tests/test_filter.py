"""The filter against closed forms, scipy and finite differences."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.integrate import quad_vec, solve_ivp
from scipy.linalg import expm

import greybox_suite as gb
from greybox_suite.cli.demo import batches
from greybox_suite.compute.engine.kernel import Kernel
from greybox_suite.compute.engine.problem import Problem
from greybox_suite.compute.engine.steps.grid import Grid
from greybox_suite.compute.objective.likelihood import Likelihood
from greybox_suite.estimate.optimiser.starts import Starts
from greybox_suite.read.data.runs import load_runs

from .examples import BIOREACTOR, RELAXING, relaxing_data
from .shared import BATCH, MODELS, needs_shared

SYSTEMS = {"damped": [[-0.5, 1], [-0.8, -0.3]], "singular": [[0, 1], [0, 0]], "stiff": [[-1e6, 1e6], [0.1, -0.4]]}
B, SIGMA, C, NOISE = np.array([0.3, 1.0]), np.array([0.4, 0.2]), np.array([[1.0, 0], [0.5, 1]]), np.array([0.1, 0.3])


def linear_case(a, hold, disguised=False):
    """A model with every value fixed, and data with irregular times, gaps and a replicate."""
    rng = np.random.default_rng(1)
    t = np.cumsum([0, *rng.uniform(0.05, 1, 6), 0, *rng.uniform(0.05, 1, 5)])
    data = pd.DataFrame({"t": t, "u": np.cos(t), "y0": rng.normal(size=13), "y1": rng.normal(size=13)})
    data.loc[[2, 5], "y0"] = data.loc[[5, 6, 9], "y1"] = np.nan
    model = gb.Model(
        inputs=["u"],
        hold=hold,
        drift={f"x{i}": f"{a[i][0]}*x0 + {a[i][1]}*x1 + {B[i]}*u" + " + 1e-30*sin(x0)" * disguised for i in range(2)},
        observe={"y0": "x0", "y1": "0.5*x0 + x1"},
        initial={"x0": 1, "x1": -1},
        diffusion={f"x{i}": SIGMA[i] for i in range(2)},
        noise={f"y{i}": NOISE[i] for i in range(2)},
    )
    return model, data


def joint_gaussian(a, data, hold):
    """The mean and covariance of all states at all times, with no filter."""
    a, t, u = np.array(a, dtype=float), data["t"].to_numpy(), data["u"].to_numpy()

    def noise(h):
        points = h * np.geomspace(1e-8, 0.1, 8)
        return (
            quad_vec(lambda s: expm(a * s) * SIGMA**2 @ expm(a * s).T, 0, h, epsrel=1e-10, points=points)[0]
            if h
            else np.zeros((2, 2))
        )

    means, variances = [np.array([1.0, -1])], [noise(t[1])]
    for k, h in enumerate(np.diff(t)):
        slope = (u[k + 1] - u[k]) / h if hold == "linear" and h else 0
        driven = np.block([[a, B[:, None], np.zeros((2, 1))], [np.zeros((2, 3)), np.array([[1], [0]])]])
        means.append((expm(driven * h) @ [*means[-1], u[k], slope])[:2])
        variances.append(expm(a * h) @ variances[-1] @ expm(a * h).T + noise(h))
    rows = range(len(t))
    blocks = [
        [expm(a * (t[i] - t[j])) @ variances[j] if i >= j else variances[i] @ expm(a * (t[j] - t[i])).T for j in rows]
        for i in rows
    ]
    return np.concatenate(means), np.block(blocks)


def conditioned(a, data, hold, known):
    """The log-density of the `known` values, and the states' means and sds given them."""
    mean, covariance = joint_gaussian(a, data, hold)
    y = data[["y0", "y1"]].to_numpy().ravel()
    seen = ~np.isnan(y) & np.repeat(known, 2)
    h = np.kron(np.eye(len(data)), C)[seen]
    variance = h @ covariance @ h.T + np.diag(np.tile(NOISE**2, len(data))[seen])
    gain = np.linalg.solve(variance, h @ covariance).T
    sd = np.sqrt(np.diag(covariance - gain @ h @ covariance))
    loglik = stats.multivariate_normal(h @ mean, variance).logpdf(y[seen])
    return loglik, (mean + gain @ (y[seen] - h @ mean)).reshape(-1, 2), sd.reshape(-1, 2)


@pytest.mark.parametrize("hold", ["zero", "linear"])
@pytest.mark.parametrize("name", SYSTEMS)
def test_a_linear_model_gives_the_exact_joint_gaussian(name, hold):
    model, data = linear_case(SYSTEMS[name], hold)
    loglik, mean, sd = conditioned(SYSTEMS[name], data, hold, np.ones(13, dtype=bool))
    fit = gb.fit(model, data)
    assert fit.n_obs == 21 and fit.loglik == pytest.approx(loglik, abs=1e-6)
    assert fit.states()[["x0", "x1", "sd_x0", "sd_x1"]].to_numpy() == pytest.approx(np.hstack([mean, sd]), abs=1e-6)
    integrated = gb.fit(linear_case(SYSTEMS[name], hold, disguised=True)[0], data)
    assert integrated.core.problem.filter.integrates and integrated.loglik == pytest.approx(loglik, abs=5e-3)


def test_the_reference_filter_gives_it_too():
    model, data = linear_case(SYSTEMS["damped"], "linear")
    loglik = conditioned(SYSTEMS["damped"], data, "linear", np.ones(13, dtype=bool))[0]
    assert gb.fit(model, data).verify().reference == pytest.approx(loglik, abs=1e-5)


@pytest.mark.parametrize("steps", [1, 3])
def test_prediction_is_conditioning_on_earlier_rows(steps):
    model, data = linear_case(SYSTEMS["damped"], "zero")
    _, mean, sd = conditioned(SYSTEMS["damped"], data, "zero", np.arange(13) <= 10 - steps)
    row = gb.fit(model, data).predict(steps).iloc[10]
    spread = np.hypot(sd[10, 0], NOISE[0])
    assert [row["y0"], row["sd_y0"], row["upper_y0"]] == pytest.approx(
        [mean[10, 0], spread, mean[10, 0] + 1.959964 * spread]
    )


def test_a_switch_is_not_taken_for_a_linear_model():
    model = gb.Model(drift={"x": "where(t < 0.7, 1, -2) + where(x > 5, 1, 0)"}, observe={"y": "x"}, initial={"x": 0})
    assert gb.simulate(model, pd.DataFrame({"t": [0, 1, 2]}))["y"].tolist() == pytest.approx([0, 0.1, -1.9], abs=1e-6)


AWKWARD = gb.Model.from_toml("""
inputs = ["F"]
hold = "linear"
drift = { X = "mu*X - F*X/V", S = "-2*mu*X + F*(10 - S)/V + 0.1*sin(t)", V = "F" }
define = { mu = "top*S/(K + S)" }
observe = { y1 = "X", y2 = "S*X^0.1", y3 = "V" }
initial = { S = { mean = "K*first", sd = "sigma_S" } }
diffusion = { X = "spread*sqrt(X)" }
noise = { y3 = "sqrt(0.01 + (K*V/9)^2)" }
parameters = { top = { start = 0.8, prior = { mean = 1, sd = 0.3 } }, K = 0.2, first = 1, spread = 0.1 }
""")


def objective(model, data, robust=False):
    problem = Problem(model, load_runs(model.equations, data), robust=robust)
    x = Starts(problem, np.random.default_rng(0)).first
    return Likelihood.at(problem, x), x


def awkward_data():
    first, second = (table[:30].copy() for table in batches(0))
    first.loc[3:6, "y2"] = second.loc[0, "y1"] = np.nan
    return [first, second]


@pytest.mark.parametrize("case", ["nonlinear", "robust", "linear"])
def test_derivatives_match_finite_differences(case):
    likelihood, x = (
        objective(RELAXING, relaxing_data())
        if case == "linear"
        else objective(AWKWARD, awkward_data(), case == "robust")
    )
    numerical = [
        (likelihood.value(x + step) - likelihood.value(x - step)) / (2 * step.sum()) for step in np.diag(1e-5 * x)
    ]
    assert likelihood.quadratic(x).gradient == pytest.approx(numerical, rel=1e-5)


@pytest.mark.parametrize("case", ["nonlinear", "linear"])
def test_both_ways_to_the_derivatives_agree(case, monkeypatch):
    likelihood, x = (
        objective(gb.Model(**RELAXING.to_dict(), hold="linear"), relaxing_data())
        if case == "linear"
        else objective(AWKWARD, awkward_data())
    )
    symbolic = likelihood.quadratic(x)
    monkeypatch.setattr(Kernel, "is_large", True)
    dense = likelihood.quadratic(x)
    assert dense.gradient == pytest.approx(symbolic.gradient, rel=1e-9)
    assert dense.information == pytest.approx(symbolic.information, rel=1e-7, abs=1e-7)


def test_the_mean_converges_with_order_four():
    model = gb.Model(drift={"x": "-x^2 + cos(t)*x"}, observe={"y": "x"}, initial={"x": 1}, diffusion=0, noise=1)
    (run,) = load_runs(model.equations, pd.DataFrame({"t": [0, 2], "y": 0}))
    exact = solve_ivp(lambda t, x: -(x**2) + np.cos(t) * x, (0, 2), [1], "DOP853", rtol=1e-13, atol=1e-14).y[0, -1]
    grid, errors = Grid.of_rows(run, False).halved().halved().halved(), []
    for _ in range(2):
        grid = grid.halved()
        errors.append(-Likelihood(Problem(model, [run]), [grid], 1).innovations(np.empty(0)).value[-1] - exact)
    assert np.log2(errors[0] / errors[1]) == pytest.approx(4, abs=0.3)


def test_robertsons_stiff_reactions():
    drift = {"a": "-0.04*a + 1e4*b*c", "b": "0.04*a - 1e4*b*c - 3e7*b^2", "c": "3e7*b^2"}
    model = gb.Model(drift=drift, observe={name: name for name in drift}, initial={"a": 1, "b": 0, "c": 0})
    t = np.append(0, np.logspace(-3, 5, 9))

    def rates(_, x):
        return [-0.04 * x[0] + 1e4 * x[1] * x[2], 0.04 * x[0] - 1e4 * x[1] * x[2] - 3e7 * x[1] ** 2, 3e7 * x[1] ** 2]

    expected = solve_ivp(rates, (0, t[-1]), [1, 0, 0], "Radau", t, rtol=1e-10, atol=1e-16).y.T
    assert gb.simulate(model, pd.DataFrame({"t": t}))[list(drift)].to_numpy() == pytest.approx(expected, rel=1e-5)


def test_sample_paths_have_the_moments_of_geometric_brownian_motion():
    model = gb.Model(
        drift={"x": "0.3*x"},
        diffusion={"x": "0.4*x"},
        observe={"y": "log(x)"},
        initial={"x": {"mean": 1, "sd": 0}},
        noise=0.1,
    )
    times = pd.DataFrame({"t": np.linspace(0, 2, 5)})
    paths = gb.simulate(model, times, noise=True, paths=4000, seed=3)
    last = paths.query("t == 2")["y"]
    assert last.mean() == pytest.approx((0.3 - 0.08) * 2, abs=0.03) and last.var() == pytest.approx(
        0.16 * 2 + 0.01, rel=0.08
    )
    assert paths.equals(gb.simulate(model, times, noise=True, paths=4000, seed=3))


@pytest.mark.parametrize("seed", range(4))
def test_batches_whose_substrate_runs_out(seed):
    truth = {
        "mu_max": 1,
        "K1": 0.03,
        "K2": 0.5,
        "X_0": 1,
        "S_0": 0.245,
        "V_0": 1,
        "sd_y1": 0.1,
        "sd_y2": 0.03,
        "sd_y3": 0.1,
    }
    true_model = BIOREACTOR.fix(truth | {"sigma_X": 0, "sigma_S": 0, "sigma_V": 0})
    plan = batches(seed)[0][["t", "F"]]
    plan.loc[plan["t"].between(1.2 + 0.3 * seed, 2.9), "F"] = 0
    data = gb.simulate(true_model, plan, noise=True, seed=seed, full=True)
    assert data["S"].min() < 1e-6
    fit = gb.fit(BIOREACTOR, data)
    assert fit.converged and abs(fit.verify().difference) < 0.05 and fit.loglik >= gb.fit(true_model, data).loglik


@needs_shared
def test_the_states_agree_with_ctsm():
    fit = gb.fit(gb.Model.load(MODELS / "bioreactor_haldane.toml").fix({"K2": 0.5}), BATCH)
    for kind, name in (("predicted", "pred"), ("filtered", "filter"), ("smoothed", "smooth")):
        theirs = pd.read_csv(BATCH.with_name(f"ctsm_{name}.csv"))
        assert fit.states(kind)[["X", "S", "V"]].to_numpy() == pytest.approx(
            theirs[["X", "S", "V"]].to_numpy(), abs=1e-3
        )
    columns = ["y1", "y2", "y3", "sd_y1", "sd_y2", "sd_y3"]
    assert fit.predict()[columns].to_numpy() == pytest.approx(
        pd.read_csv(BATCH.with_name("ctsm_pred.csv"))[columns].to_numpy(), abs=1e-3
    )
