import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats
from scipy.linalg import expm
from scipy.optimize import curve_fit, minimize_scalar
from statsmodels.tools.numdiff import approx_hess3

import greybox_suite as gb
from greybox_suite.compute.engine.steps import planner

from .benchmarks import nist, references
from .benchmarks.systems_tuning import predators
from .examples import DECAY, LINE, RELAXING, TANK, decay_data, line_data, relaxing_data, tank_data
from .shared import DATA, MODELS, needs_shared


def changed(model, **keys):
    return gb.Model(**model.to_dict() | keys)


def test_rounding_does_not_choose_between_terms_that_can_swap_roles():
    model = gb.Model(
        inputs=["x"], observe={"y": "a*exp(-k*x) + b*exp(-m*x)"}, parameters={"a": 1.5, "b": 1.5, "k": 1.5, "m": 2}
    )
    x = np.linspace(0, 2, 30)
    for seed in range(20):
        data = pd.DataFrame({"x": x, "y": np.random.default_rng(seed).normal(2 * np.exp(-x) + np.exp(-3 * x), 2e-14)})
        estimates = gb.fit(model, data, starts=8, seed=seed).parameters["estimate"]
        assert estimates[["k", "m"]].tolist() == pytest.approx([1, 3])


def test_a_line_equals_ordinary_least_squares():
    data = line_data()
    fit, ols = gb.fit(LINE, data), sm.OLS(data["y"], sm.add_constant(data["x"])).fit()
    expected = np.column_stack([ols.params, ols.bse, ols.tvalues, ols.pvalues])
    assert fit.parameters.iloc[:2, :4].to_numpy() == pytest.approx(expected, rel=1e-4)
    assert (fit.loglik, fit.aic, fit.bic) == pytest.approx((ols.llf, ols.aic + 2, ols.bic + np.log(30)))
    for limits in (fit.intervals(), fit.profile(["a", "b"])):
        assert limits.loc[["a", "b"], ["lower", "upper"]].to_numpy() == pytest.approx(
            ols.conf_int().to_numpy(), rel=1e-3
        )


def test_an_ode_equals_its_closed_form():
    data = decay_data()
    values, covariance = curve_fit(lambda t, k, first: first * np.exp(-k * t), data["t"], data["y"])
    fit = gb.fit(DECAY, data)
    assert [fit.estimates["k"], fit.estimates["x_0"]] == pytest.approx(values, rel=1e-5)
    assert fit.covariance.iloc[:2, :2].to_numpy() == pytest.approx(covariance, rel=1e-3)


def test_the_errors_of_an_sde_are_from_the_hessian_of_the_likelihood():
    data = relaxing_data()
    fit = gb.fit(RELAXING, data)

    def loglik(values):
        k, mean, sigma, sd = values
        kept, total = np.exp(-0.25 * k), 0
        variance = added = sigma**2 * (1 - kept**2) / (2 * k)
        for u, y in zip(data["u"], data["y"], strict=True):
            total += stats.norm.logpdf(y, mean, np.sqrt(variance + sd**2))
            gain = variance / (variance + sd**2)
            mean, variance = u + kept * (mean + gain * (y - mean) - u), kept**2 * (1 - gain) * variance + added
        return total

    values = fit.parameters["estimate"].to_numpy()
    assert fit.loglik == pytest.approx(loglik(values))
    assert fit.covariance.to_numpy() == pytest.approx(np.linalg.inv(-approx_hess3(values, loglik)), rel=5e-3, abs=1e-7)


@needs_shared
def test_so_are_the_armadillos_which_differ_from_the_published_ones():
    data = pd.read_csv(DATA / "armadillo" / "armadillo_data_H2.csv")[:-1]
    table = gb.fit(MODELS / "armadillo.toml", data).parameters
    h, inputs = data["Time"][1] - data["Time"][0], data[["T_ext", "P_hea"]].to_numpy()

    def loglik(factors):
        ro, ri, cw, ci, wall, sigma, sd = factors * table["estimate"].to_numpy()
        a = np.array([[-(1 / ro + 1 / ri) / cw, 1 / ri / cw], [1 / ri / ci, -1 / ri / ci]])
        ramped = np.zeros((6, 6))  # the states, the inputs, and the inputs' change over a row
        ramped[:2, :2], ramped[:2, 2:4], ramped[2:4, 4:] = a, np.diag([1 / ro / cw, 1 / ci]), np.eye(2) / h
        step, van_loan = expm(h * ramped)[:2], expm(h * np.block([[-a, np.diag([sigma**2, 0])], [0 * a, a.T]]))
        mean, spread, total = np.array([wall, 26.7]), 0.01 * np.eye(2), 0
        for y, u, change in zip(data["T_int"], inputs, np.diff(inputs, axis=0, append=inputs[-1:]), strict=True):
            miss, variance = y - mean[1], spread[1, 1] + sd**2
            total -= (miss**2 / variance + np.log(2 * np.pi * variance)) / 2
            gain = spread[:, 1] / variance
            mean = step @ np.concatenate([mean + gain * miss, u, change])
            spread = step[:, :2] @ ((spread - variance * np.outer(gain, gain)) @ step[:, :2].T + van_loan[:2, 2:])
        return total

    relative = np.sqrt(np.diag(np.linalg.inv(-approx_hess3(np.ones(7), loglik, 1e-3))))
    assert (table["se"] / table["estimate"]).to_numpy() == pytest.approx(relative, rel=1e-3)


def test_a_prior_gives_the_conjugate_posterior():
    model = gb.Model(observe={"y": "m"}, noise=2, parameters={"m": {"start": 0, "prior": {"mean": 1, "sd": 0.5}}})
    fit, precision = gb.fit(model, pd.DataFrame({"y": [3.0, 5, 4, 6]})), 4 + 1
    assert fit.parameters.loc["m", ["estimate", "se"]].tolist() == pytest.approx(
        [(4 + 4.5) / precision, precision**-0.5]
    )
    assert fit.loglik == pytest.approx(stats.norm.logpdf([3, 5, 4, 6], 1.7, 2).sum())


def test_a_parameter_on_its_bound_is_flagged_and_spoils_no_other():
    data = line_data()
    fit = gb.fit(changed(LINE, parameters={"a": 0, "b": {"start": 1, "max": 1.5}}), data)
    table, held = fit.parameters, gb.fit(LINE.fix({"b": 1.5}), data).parameters
    assert table.loc["b", "at_bound"] and np.isnan(table.loc["b", "se"]) and "On a bound: b = 1.5" in fit.warnings[0]
    assert table.loc["a", "se"] == pytest.approx(held.loc["a", "se"], rel=1e-4)
    assert json.loads(json.dumps(fit.to_dict(), allow_nan=False))["parameters"]["b"]["se"] is None


def test_each_run_has_its_own_initial_state_also_in_the_saved_model():
    fit = gb.fit(DECAY, {"a": decay_data(0), "b": decay_data(1, first=2)})
    assert [fit.estimates["x_0[a]"], fit.estimates["x_0[b]"]] == pytest.approx([5, 2], abs=0.15)
    times = pd.DataFrame({"t": [0, 1]})
    again = gb.simulate(gb.Model.from_toml(fit.model.to_toml()), {"b": times, "new": times})
    assert again["y"][0] == fit.estimates["x_0[b]"] and again["y"][2] == pytest.approx(3.5, abs=0.15)


def test_what_the_data_cannot_determine_is_said_in_words():
    model = changed(DECAY, drift={"x": "-a*b*x + 0*c"}, parameters={"a": 1, "b": 1, "c": 1, "spare": 1})
    fit = gb.fit(model, decay_data())
    said = " ".join(fit.warnings)
    assert "cannot determine a and b separately" in said and "cannot determine c" in said and "spare: listed" in said
    assert fit.parameters["se"].isna().tolist() == [True, True, True, False, False]
    assert fit.parameters.loc["x_0", "se"] == pytest.approx(
        gb.fit(DECAY, decay_data()).parameters.loc["x_0", "se"], rel=1e-4
    )
    assert "no upper limit" in fit.profile("a")["note"].item()


@pytest.mark.parametrize(("size", "pace", "origin"), [(1e-6, 1e6, 0), (1e6, 1e-6, 0), (1e-6, 1e-6, 0), (1, 1, 1.7e9)])
def test_units_and_the_origin_of_time_change_nothing(size, pace, origin):
    def fitted(size, pace, origin):
        data = tank_data().assign(
            t=lambda d: origin + d["t"] * pace, q=lambda d: d["q"] * size / pace, level=lambda d: d["level"] * size
        )
        model = changed(
            TANK,
            drift={"h": "q - k*h/sqrt(h + c)"},
            parameters={"k": {"start": size**0.5 / pace, "min": 0}},
            constants={"c": 0.3 * size},
        )
        fit = gb.fit(model, data)
        return [fit.loglik + 80 * np.log(size), *fit.parameters.loc["k", ["estimate", "se"]] * pace / size**0.5]

    assert fitted(size, pace, origin) == pytest.approx(fitted(1, 1, 0), rel=1e-4)


def test_rates_a_million_apart():
    model = gb.Model(
        drift={"a": "-fast*a^2", "b": "fast*a^2 - slow*b"},
        observe={"ya": "a", "yb": "b"},
        initial={"a": 1, "b": 0},
        parameters={"fast": {"start": 300, "min": 0}, "slow": {"start": 3e-3, "min": 0}},
    )
    truth = model.fix({"fast": 1e3, "slow": 1e-3, "sigma_a": 0, "sigma_b": 0, "sd_ya": 0.005, "sd_yb": 0.005})
    fit = gb.fit(model, gb.simulate(truth, pd.DataFrame({"t": np.append(0, np.logspace(-4, 3.5, 40))}), noise=True))
    assert [fit.estimates["fast"], fit.estimates["slow"]] == pytest.approx([1e3, 1e-3], rel=0.05) and fit.verify()


@pytest.mark.parametrize("drift", ["-k*sqrt(x)", "-k*x^0.5 + 1e-9*x*log(x)"])
def test_a_tank_that_runs_empty(drift):
    t = np.linspace(0, 6, 40)
    data = pd.DataFrame({"t": t, "y": np.maximum(2 - 0.5 * t, 0) ** 2 + np.random.default_rng(0).normal(0, 0.03, 40)})
    fit = gb.fit(gb.to_sde(changed(DECAY, drift={"x": drift}).with_starts({"k": 2})), data)
    assert fit.converged and fit.estimates["k"] == pytest.approx(1, abs=0.03)


def test_state_dependent_diffusion_and_proportional_noise():
    model = changed(
        RELAXING, diffusion={"x": "spread*x"}, noise={"y": "share*x"}, parameters={"k": 1, "spread": 0.3, "share": 0.1}
    )
    truth = {"k": 0.7, "spread": 0.15, "share": 0.04}
    plan = relaxing_data(rows=400).assign(u=lambda table: table["u"] + 1)
    fit = gb.fit(model, gb.simulate(model.fix(truth | {"x_0": 1}), plan, noise=True, full=True))
    table = fit.parameters.loc[list(truth)]
    assert (np.abs(table["estimate"] - list(truth.values())) < 3 * table["se"]).all() and fit.converged


def test_several_starts_escape_a_false_optimum():
    system, rng = predators, np.random.default_rng(0)
    truth = gb.Model(**system.model().replace("a", system.hidden["a"]).to_dict(), diffusion=0)
    data = system.data(rng)[0]
    poor = truth.with_starts({"r": 3, "e": 1.5, "m": 2})
    assert (
        gb.fit(poor, data, starts=1).loglik < gb.fit(truth.with_starts({"r": 1, "e": 0.5, "m": 0.6}), data).loglik - 10
    )
    assert gb.fit(poor, data).estimates["m"] == pytest.approx(0.6, rel=0.05)


def test_a_failed_start_harms_no_other():
    model = changed(DECAY, drift={"x": "k*x^2"}, parameters={"k": {"start": 0.3, "min": 0}})
    t = np.linspace(0, 4, 30)
    fit = gb.fit(model, pd.DataFrame({"t": t, "y": 1 / (1 - 0.15 * t) + np.random.default_rng(0).normal(0, 0.01, 30)}))
    assert fit.estimates["k"] == pytest.approx(0.15, rel=0.02) and "own starting values failed" in fit.warnings[0]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"drift": {"x": "x^2"}}, r'\[drift\] x: the solution blows up at t = 0.2.* in run "1"'),
        ({"drift": {"x": "1/(x - 5)"}}, r"\[drift\] x: is not a finite number at t = 0"),
        ({"drift": {"x": "500*x"}}, r"\[drift\] x: blows up"),
        ({"drift": {"x": "-x"}, "observe": {"y": "x + log(t - 1)"}}, r"\[observe\] y: is not a finite number at t = 0"),
        ({"drift": {"x": "-x"}, "noise": 0}, r"\[noise\] y: gives no positive variance"),
    ],
)
def test_a_model_that_cannot_be_solved_says_where(keys, message):
    with pytest.raises(gb.NumericalError, match=message):
        gb.fit(changed(DECAY, initial={"x": 5}, parameters={}, **keys), decay_data())


def test_the_limit_on_integration_steps():
    model = gb.Model(drift={"x": "cos(1e7*t)"}, observe={"y": "x"}, initial={"x": 0})
    with pytest.raises(gb.NumericalError, match=f"limit of {planner.MAX_STEPS} integration steps"):
        gb.simulate(model, pd.DataFrame({"t": [0, 100]}))


def test_a_saved_noise_level_of_zero_can_start_an_ode():
    fit = gb.fit(DECAY.with_starts({"sd_y": 0}), decay_data())
    assert fit.loglik == pytest.approx(gb.fit(DECAY, decay_data()).loglik) and fit.warnings == ()


def test_noise_free_data_is_fitted_and_remarked_on():
    fit = gb.fit(DECAY, decay_data(sd=0))
    assert fit.estimates["k"] == pytest.approx(0.5, rel=1e-8) and "free of noise" in " ".join(fit.warnings)


def test_the_resistant_likelihood_lists_outliers_and_keeps_them_from_the_state():
    clean = relaxing_data(rows=200)
    spoilt = clean.assign(y=clean["y"] + 8 * clean.index.isin([20, 77, 150]))
    expected, plain, robust = gb.fit(RELAXING, clean), gb.fit(RELAXING, spoilt), gb.fit(RELAXING, spoilt, robust=True)
    assert list(robust.outliers()["row"]) == [21, 78, 151] and robust.verify()
    assert robust.estimates == pytest.approx(expected.estimates, rel=0.2) and plain.estimates["sd_y"] > 0.5
    assert abs(robust.states("filtered")["x"][77] - expected.states("filtered")["x"][77]) < 0.3


def test_an_opaque_function_fits_as_its_formula_does(tmp_path):
    levels = np.linspace(0, 6, 2001)
    opaque = changed(
        TANK, drift={"h": "q - k*table(h)"}, functions={"table": lambda h: np.interp(h, levels, np.sqrt(levels))}
    )
    fit, formula = (
        gb.fit(opaque, tank_data(rows=30), starts=1),
        gb.fit(changed(TANK, drift={"h": "q - k*sqrt(h)"}), tank_data(rows=30)),
    )
    assert fit.estimates["k"] == pytest.approx(formula.estimates["k"], rel=1e-4) and fit.verify()
    fit.model.save(tmp_path / "m.toml")
    assert gb.Model.load(tmp_path / "m.toml", opaque.to_dict()["functions"]) == fit.model
    with pytest.raises(gb.ModelError, match="Python function.* table"):
        gb.Model.load(tmp_path / "m.toml")
    with pytest.raises(gb.NumericalError, match=r"table\(.*\) raised ZeroDivisionError"):
        gb.fit(changed(opaque, functions={"table": lambda h: 1 / 0}), tank_data())


# These figures were published for other models than ours, so each has a range for our figure over theirs.
OF_OTHER_MODELS = {
    **dict.fromkeys(["qS_max", "Y_ox"], (0.85, 1.15)),
    **dict.fromkeys(["RMSE of cS", "RMSE of cE", "RMSE of cX, first day only"], (0.5, 1)),
    "RMSE of cX": (1.5, 2.5),  # our model misses the biomass after the night
    "test simulation RMSE, with overflow": (0.9, 1.35),
}


@needs_shared
@pytest.mark.parametrize("check", references.CHECKS, ids=lambda check: check.__name__)
def test_published_values(check):
    for quantity, published, obtained, allowed, *_ in check():
        if allowed is None:
            lowest, highest = OF_OTHER_MODELS[quantity]
            assert lowest < obtained / published < highest, quantity
        else:
            assert obtained == pytest.approx(published, abs=allowed), quantity


@needs_shared
@pytest.mark.parametrize("start", [0, 1])
@pytest.mark.parametrize("name", nist.FORMULAS)
def test_nist_certified_values(name, start):
    estimates, errors = nist.digits(name, start)
    # Lanczos1's residuals are 1e-13, some 200 last bits of its data: rounding alone moves their RMS by a thousandth.
    assert estimates >= 4 and errors >= (2.5 if name == "Lanczos1" else 3)


def test_many_runs_give_the_least_squares_solution():
    """So many that the optimiser's steps are solved as a sparse system."""
    rng, t = np.random.default_rng(0), np.arange(4.0)
    measured = rng.uniform(1, 2, (260, 1)) * np.exp(-0.4 * t) + rng.normal(0, 0.02, (260, 4))
    model = gb.Model(drift={"x": "-k*x"}, observe={"y": "x"}, parameters={"k": 0.2}, diffusion=0)
    fit = gb.fit(model, [pd.DataFrame({"t": t, "y": y}) for y in measured], starts=1)
    best = minimize_scalar(lambda k: -np.sum((measured @ np.exp(-k * t)) ** 2) / np.sum(np.exp(-2 * k * t)), (0.2, 0.6))
    assert fit.converged and fit.estimates["k"] == pytest.approx(best.x, rel=1e-5)


def test_errors_from_autocorrelated_residuals_come_with_a_warning():
    ode = gb.Model(**RELAXING.to_dict(), diffusion=0)
    assert any("autocorrelated" in warning for warning in gb.fit(ode, relaxing_data()).warnings)
    assert not gb.fit(ode, relaxing_data(sigma=0)).warnings and not gb.fit(RELAXING, relaxing_data()).warnings


@pytest.mark.parametrize("measured", [True, False])
def test_bands_for_a_new_run_allow_for_its_own_start(measured):
    rng = np.random.default_rng(0)
    fit = gb.fit(DECAY, [decay_data(rng, first=rng.normal(5, 1)) for _ in range(30)], starts=1)
    new = [decay_data(rng, rows=4, first=rng.normal(5, 1)) for _ in range(200)]
    table = fit.prediction_intervals(new if measured else [run[["t"]] for run in new])
    inside = pd.concat(new, ignore_index=True)["y"].between(table["new_lower_y"], table["new_upper_y"])
    assert 0.88 < inside[1::4].mean() <= 0.99 and bool(table.attrs["warnings"]) != measured
    assert (table["se_y"][0] < 0.15) == measured


def test_a_fit_that_exploits_values_at_a_detection_limit_says_so():
    data = decay_data(rows=40, k=2, sd=0.0)
    data["y"] = (data["y"] * np.random.default_rng(0).lognormal(0, 0.1, 40)).where(data["y"] > 0.05, 0)
    relative = gb.Model(**DECAY.to_dict() | {"parameters": {"k": 2, "s": {"start": 0.1, "min": 0}}}, noise={"y": "s*x"})
    assert any("instrument's limit" in warning for warning in gb.fit(relative, data).warnings)
    assert not any("instrument's limit" in warning for warning in gb.fit(DECAY, data).warnings)
