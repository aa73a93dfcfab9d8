import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import greybox_suite as gb
from case_studies.simplified_models.run import TRUE, design

from .examples import DECAY, LINE, RELAXING, TANK, decay_data, line_data, relaxing_data, tank_data

QUADRATIC = gb.Model(inputs=["x"], observe={"y": "a + b*x + c*x^2"}, parameters={"a": 0, "b": 0, "c": 0})


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ((0.6585, 1, 12), (0, 6.0285)),
        ((1.5821, 1, 12), (0, 8.5829)),
        ((50.138932, 5, 144, 0.05), (168.8234 / 5, 337.9878 / 5)),
    ],
)
def test_published_intervals(arguments, expected):
    assert gb.critical_ratio_interval(*arguments) == pytest.approx(expected, rel=3e-5)


@pytest.mark.parametrize(("q", "df"), [(1, 1), (1, 12), (7, 300), (3, 100_000)])
def test_the_interval_is_finite_and_rising_from_0_to_1e8(q, df):
    ratios = [0, *np.logspace(-8, 8, 33)]
    limits = np.array([gb.critical_ratio_interval(rc, q, df) for rc in ratios])
    assert np.isfinite(limits).all() and (np.diff(limits, axis=0) >= 0).all()
    assert stats.ncf.cdf(1e6, q, df, q * limits[-5]) == pytest.approx([0.95, 0.05], abs=1e-5)


def test_the_interval_covers_in_90_percent_of_draws():
    x, rng = design(0.9), np.random.default_rng(0)
    limits = np.array([gb.compare(x[:, :3], x, x @ TRUE + rng.standard_normal(16)).interval for _ in range(1000)])
    assert 0.88 <= np.mean((limits[:, 0] <= 3.04) & (limits[:, 1] >= 3.04)) <= 0.92


def test_matrices_regressions_and_models_agree_with_the_partial_f_test():
    data = line_data()
    x = np.vander(data["x"], 3, increasing=True)
    small, large = (sm.OLS(data["y"], x[:, :k]).fit() for k in (2, 3))
    f, p, _ = large.compare_f_test(small)
    fits = [gb.fit(model, data) for model in (LINE, QUADRATIC)]
    for result in (
        gb.compare(x[:, :2], x, data["y"]),
        gb.compare(small, large),
        gb.compare(LINE, QUADRATIC, data),
        gb.compare(*fits),
    ):
        assert (result.rc, result.p, result.q, result.df) == pytest.approx((f, p, 1, 27), rel=1e-6)
        assert not result.approximate and result.warnings == ()
        assert np.diff(result.table["bic"]) == pytest.approx(large.bic - small.bic)


def decided(rc, q=2, n=40):
    """A comparison whose estimate is exactly rc."""
    basis = np.linalg.qr(np.random.default_rng(0).normal(size=(n, q + 2)))[0]
    return gb.compare(basis[:, :1], basis[:, :-1], basis[:, 1] * np.sqrt(q * rc) + basis[:, -1] * np.sqrt(n - q - 1))


def test_each_decision():
    outcomes = [tuple(decided(rc).decision.values()) for rc in (0.01, 0.11, 1.5, 5.5, 30)]
    assert outcomes == [
        ("simplified",) * 2,
        ("undecided", "simplified"),
        ("undecided",) * 2,
        ("extended", "undecided"),
        ("extended",) * 2,
    ]


def test_undecided_leans_without_the_bias_and_says_how_much_data_would_settle_it():
    assert decided(1.3).leaning == {"parameters": "simplified", "predictions": "simplified"}
    result = decided(3.0)
    factor = result.more_data["predictions"]
    df = result.df + 40 * (factor - 1)
    assert stats.ncf.sf(stats.ncf.ppf(0.95, 2, df, 2), 2, df, 2 * factor * result.rc_unbiased) == pytest.approx(
        0.8, abs=1e-4
    )
    assert "leans to the extended" in result.summary() and "show no effect" in decided(0.5).summary()


def test_an_sde_goes_through_the_likelihood_ratio():
    result = gb.compare(TANK, TANK.replace("k", "a*h^n", {"a": 0.5, "n": 0.1}), tank_data())
    assert result.approximate and result.test == "Likelihood-ratio" and result.warnings == ()
    assert set(result.decision.values()) == {"extended"} and result.model == result.extended.model


def test_models_that_are_not_nested_are_warned_of():
    other = gb.Model(
        inputs=["x"],
        observe={"y": "a + b*sin(c*x)"},
        parameters={"a": 0, "b": {"start": 1, "min": 0, "max": 1.5}, "c": 1},
    )
    said = " ".join(gb.compare(LINE, other, line_data()).warnings)
    assert "could not be shown to contain" in said and "fits worse" in said
    x = np.random.default_rng(0).normal(size=(20, 4))
    assert "could not be shown" in gb.compare(x[:, :1], x[:, 1:3], x[:, 3]).warnings[0]


def test_a_false_optimum_of_the_extended_model_is_restarted():
    x = np.linspace(0, 20, 80)
    data = pd.DataFrame({"x": x, "y": np.sin(x) + np.random.default_rng(0).normal(0, 0.1, 80)})
    small = gb.Model(inputs=["x"], observe={"y": "a*sin(w*x)"}, parameters={"a": 1, "w": 1})
    large = gb.Model(inputs=["x"], observe={"y": "a*sin(w*x) + c"}, parameters={"a": 1, "w": 3, "c": 0})
    result = gb.compare(gb.fit(small, data), gb.fit(large, data, starts=1))
    assert result.extended.loglik >= result.simplified.loglik and "restart" in result.warnings[0]


def test_different_data_or_no_extra_parameter_is_an_error():
    with pytest.raises(gb.DataError, match="different data"):
        gb.compare(gb.fit(LINE, line_data(0)), gb.fit(QUADRATIC, line_data(1)))
    with pytest.raises(gb.ModelError, match="no more parameters"):
        gb.compare(QUADRATIC, LINE, line_data())


@pytest.mark.parametrize("correlation", [0.9, 0.99])
def test_the_theory_is_equation_47(correlation):
    x, apart = design(correlation), 1 - correlation**2
    plan = gb.plan_comparison(x[:, :3], x[:, 3], -1, noise_sd=1)
    expected = [
        [3 / 16 + correlation**2, 3 + 16 * apart, 1 + 16 * apart / 13],
        [3 / 16 + correlation**2 / (16 * apart), 4, 1],
    ]
    assert plan.rc == pytest.approx(16 * apart) and plan.table.to_numpy() == pytest.approx(np.array(expected))


def test_the_theory_agrees_with_simulation_at_new_settings():
    rng = np.random.default_rng(0)
    x, z, beta = rng.normal(size=(14, 4)), rng.normal(size=(3, 4)), np.array([1, 2, 0.4, -0.3])
    plan = gb.plan_comparison(x[:, :2], x[:, 2:], beta[2:], 0.5, at=(z[:, :2], z[:, 2:]))
    y = x @ beta + rng.normal(0, 0.5, (100_000, 14))
    for side, k in (("simplified", 2), ("extended", 4)):
        estimates = y @ np.linalg.pinv(x[:, :k]).T
        for misses, theory in (
            (estimates[:, :2] - beta[:2], plan.parameters),
            (estimates @ z[:, :k].T - z @ beta, plan.predictions),
        ):
            assert misses.T @ misses / len(y) == pytest.approx(theory[side].msem, abs=0.02 * theory[side].mse)
    decisions = pd.Series([gb.compare(x[:, :2], x, own).decision["predictions"] for own in y[:600]]).value_counts(
        normalize=True
    )
    assert decisions.to_dict() == pytest.approx(plan.power.loc["predictions", decisions.index].to_dict(), abs=0.06)


def test_only_parameters_that_the_data_informs_are_worth_estimating():
    starts = {"slight": 0.01, "k": 0.3, "twin": 1e-3}
    model = gb.Model(**DECAY.to_dict() | {"drift": {"x": "-(k + twin)*x + slight"}, "parameters": starts})
    chosen = gb.select_parameters(model, decay_data())
    assert chosen.ranking == ("k", "slight", "twin") and chosen.recommended == ("k",)
    assert chosen.fit.estimates["k"] == pytest.approx(0.5, abs=0.03) and "slight" not in chosen.fit.estimates


@pytest.mark.parametrize(
    ("options", "theirs"),
    [
        ({}, {"cov_type": "HC0"}),
        ({"form": "hc1"}, {"cov_type": "HC1"}),
        ({"form": "hc3"}, {"cov_type": "HC3"}),
        ({"form": "hac", "lags": 3}, {"cov_type": "HAC", "cov_kwds": {"maxlags": 3}}),
        ({"form": "run"}, {"cov_type": "cluster", "cov_kwds": {"groups": np.arange(30) % 5}}),
    ],
)
def test_the_sandwich_equals_statsmodels(options, theirs):
    data = line_data().assign(run=np.arange(30) % 5)
    fit = gb.fit(gb.Model(**LINE.to_dict(), run="run") if options.get("form") == "run" else LINE, data)
    expected = sm.OLS(data["y"], sm.add_constant(data["x"])).fit(**theirs).cov_params()
    assert fit.with_covariance("sandwich", **options).covariance.iloc[:2, :2].to_numpy() == pytest.approx(
        expected.to_numpy(), rel=1e-4
    )


def test_each_source_of_the_noise_variance():
    data = pd.concat([line_data(0), line_data(1)], ignore_index=True)
    fit, x = gb.fit(LINE, data), np.vander(data["x"], 3, increasing=True)
    unit = np.linalg.inv(x[:, :2].T @ x[:, :2])[1, 1]
    sources = [
        (gb.fit(QUADRATIC, data), sm.OLS(data["y"], x).fit().scale, 1e-6),
        ("replicates", data.groupby("x")["y"].var().mean(), 1e-6),
        ("bootstrap", sm.OLS(data["y"], x[:, :2]).fit().scale, 0.1),
    ]
    for noise, variance, share in sources:
        assert fit.with_covariance("conventional", noise=noise).covariance.loc["b", "b"] == pytest.approx(
            variance * unit, rel=share
        )
    with pytest.raises(gb.DataError, match="No measurement is repeated"):
        gb.fit(LINE, line_data()).with_covariance("conventional", noise="replicates")


def test_prediction_intervals_equal_statsmodels():
    data, new = line_data(), pd.DataFrame({"x": [-1, 1, 5.0]})
    theirs = sm.OLS(data["y"], sm.add_constant(data["x"])).fit().get_prediction(sm.add_constant(new)).summary_frame()
    assert gb.fit(LINE, data).prediction_intervals(new).iloc[:, 1:7].to_numpy() == pytest.approx(
        theirs.to_numpy(), rel=1e-5
    )


def test_the_pairs_bootstrap_agrees_with_the_sandwich_by_both_routes():
    data = line_data(rows=200)
    fit = gb.fit(LINE, data)
    bounded = gb.fit(gb.Model(**LINE.to_dict() | {"parameters": {"a": 0, "b": {"start": 1, "min": 0}}}), data)
    direct, refitted = (own.with_covariance("bootstrap", replicates=300).parameters["se"] for own in (fit, bounded))
    assert direct.to_numpy() == pytest.approx(refitted.to_numpy(), rel=2e-3)
    assert direct.to_numpy() == pytest.approx(fit.with_covariance("sandwich").parameters["se"].to_numpy(), rel=0.15)


def test_rank_deficient_replicates_are_counted():
    data = pd.DataFrame({"x": [0] * 9 + [1], "y": np.random.default_rng(0).normal(size=10)})
    assert "were rank-deficient" in " ".join(gb.fit(LINE, data, covariance="bootstrap").warnings)


def test_a_time_series_is_resampled_by_innovations_or_runs_never_by_rows():
    fit = gb.fit(RELAXING, [relaxing_data(seed, rows=40) for seed in range(8)])
    for resample in ("innovations", "runs"):
        se = fit.with_covariance("bootstrap", resample=resample, replicates=60).parameters["se"]
        assert se["k"] == pytest.approx(fit.parameters.loc["k", "se"], rel=0.5) and np.isnan(se["x_0[1]"]) == (
            resample == "runs"
        )
    with pytest.raises(gb.GreyboxError, match="rows of a time series"):
        fit.with_covariance("bootstrap", resample="pairs")


def test_models_whose_column_has_a_unit_can_be_compared():
    data = tank_data().rename(columns={"level": "Level (m)"})
    simple = gb.Model(**TANK.to_dict() | {"observe": {"Level (m)": "h"}})
    other = simple.replace("k", "a/(b + h)", {"a": 1, "b": 1})
    assert gb.compare(simple, other, data).decision["predictions"] == "extended"
    with pytest.raises(gb.ModelError, match=r"same \[diffusion\]"):
        gb.compare(simple, gb.Model(**other.to_dict(), diffusion=0), data)
