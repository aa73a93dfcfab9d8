import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import greybox_suite as gb
from case_studies.rates_by_condition import run as first_example
from case_studies.unknown_functions import run as second_example

from .examples import DECAY, LINE, RELAXING, decay_runs, relaxing_data

BY_RUN = gb.Model(**LINE.to_dict(), run="run")
FUNCTION = gb.FunctionModel(lambda run, p: run["y"] - p[0] - p[1] * run["x"], {"a": 0, "b": 0})


def lines(seed=0, runs=9, effect=0.1, sd=0.3, rows=6):
    """Runs of different lengths, whose slope follows T."""
    rng, tables = np.random.default_rng(seed), []
    for run in range(runs):
        x, (temperature, ph) = rng.uniform(0, 3, rows + run % 3), rng.normal(size=2)
        y = 1 + (2 + effect * temperature) * x + rng.normal(0, sd, len(x))
        tables.append(pd.DataFrame({"run": run, "T": temperature, "pH": ph, "site": "abc"[run % 3], "x": x, "y": y}))
    return pd.concat(tables, ignore_index=True)


def for_function(data):
    return [table for _, table in data.groupby("run")], data.groupby("run")[["T", "pH"]].first().reset_index(drop=True)


@pytest.mark.parametrize("kind", ["model", "function", "array"])
def test_a_linear_model_gives_the_exact_f_test(kind):
    data = lines()
    small, large = smf.ols("y ~ x", data).fit(), smf.ols("y ~ x*(T + pH)", data).fit()
    runs, conditions = for_function(data)
    given = {
        "model": (BY_RUN, data, ["T", "pH"]),
        "function": (FUNCTION, runs, conditions),
        "array": (FUNCTION, runs, np.insert(conditions.to_numpy(), 0, 1, axis=1)),
    }
    result = gb.validate(*given[kind])
    assert (result.f, result.probability, result.df[0]) == pytest.approx(large.compare_f_test(small), rel=1e-6)
    assert (result.rms_before, result.rms_after) == pytest.approx(
        np.sqrt([small.ssr / len(data), large.ssr / len(data)])
    )
    order = ["Intercept", "T", "pH", "x", "x:T", "x:pH"]
    assert result.coefficients.to_numpy() == pytest.approx(
        np.column_stack([large.params[order], large.bse[order]]), rel=1e-3, abs=1e-5
    )


@pytest.mark.parametrize(
    ("options", "small", "large", "query"),
    [
        ({"vary": ["b"]}, "y ~ x", "y ~ x + x:T", None),
        ({"fixed": {"a": {"T": 0.5}}}, "I(y - 0.5*T) ~ x", "I(y - 0.5*T) ~ x + x:T", None),
        ({"runs": [0, 2, 3, 5, 8]}, "y ~ x", "y ~ x*T", "run in (0, 2, 3, 5, 8)"),
        ({"offsets": {"a": np.arange(9)}}, "I(y - run) ~ x", "I(y - run) ~ x*T", None),
        ({"expand": ["poly(pH, 2)", "site"], "vary": ["a"]}, "y ~ x", "y ~ x + T + pH + I(pH**2) + site", None),
        ({"expand": ["pH"], "interactions": True, "start": {"b": {"T": 3}}}, "y ~ x", "y ~ x*T*pH", None),
    ],
)
def test_options_equal_the_regressions_that_they_describe(options, small, large, query):
    data = lines()
    used = data.query(query) if query else data
    expected = smf.ols(large, used).fit().compare_f_test(smf.ols(small, used).fit())[1]
    assert gb.validate(BY_RUN, data, ["T"], permutations=0, **options).probability == pytest.approx(expected, rel=1e-5)


def test_a_model_as_given_is_tested_without_refitting():
    data = lines()
    expected = smf.ols("y ~ x*T", data).fit().f_test("Intercept = 1, x = 2, T = 0, x:T = 0").pvalue
    assert gb.validate(BY_RUN.with_starts({"a": 1, "b": 2}), data, ["T"], as_given=True).probability == pytest.approx(
        expected, rel=1e-5
    )


def test_a_matrix_of_conditions_gives_a_matrix_of_parameters():
    rng = np.random.default_rng(0)
    conditions = rng.normal(size=(8, 1, 5))
    runs = list(2 + 0.7 * conditions[:, 0] + rng.normal(0, 0.01, (8, 5)))
    result = gb.complete(gb.FunctionModel(lambda y, p: y - p[0], {"rate": 1}), runs, conditions)
    assert list(result.coefficients["estimate"]) == pytest.approx([2, 0.7], abs=0.01)


def test_runs_that_merely_differ_fool_only_the_f_test():
    result = gb.validate(DECAY, decay_runs(runs=12, scatter=0.15), ["T", "pH"])
    assert result.probability < 0.01 and result.probability_permuted > 0.1
    assert "disagree" in " ".join(result.warnings) and "not shown" in result.conclusion


def test_too_few_runs_to_permute():
    result = gb.validate(DECAY, decay_runs(runs=2), ["T"])
    assert result.probability_permuted is None and "too few to permute" in result.warnings[0]


def test_a_significant_improvement_can_be_too_small_to_matter():
    assert (
        "too small to matter"
        in gb.validate(BY_RUN, lines(runs=40, rows=100, effect=0.03), ["T"], permutations=99).conclusion
    )


def test_outlying_runs_and_points_are_flagged():
    data = lines(rows=20)
    data.loc[data["run"] == 4, "y"] += np.random.default_rng(1).normal(0, 1, 21)
    data.loc[2, "y"] += 2.5
    result = gb.validate(BY_RUN, data, ["T"])
    assert "4" in result.outlying_runs and ("0", 3) in set(
        zip(result.outliers["run"], result.outliers["row"], strict=True)
    )


def test_an_sde_is_inverted_through_its_innovations():
    runs = [relaxing_data(seed, 60, k=0.4 + 0.15 * seed).assign(T=seed, other=seed % 2) for seed in range(6)]
    result = gb.complete(RELAXING, runs, ["T", "other"])
    assert set(result.terms["k"]) == {"1", "T"} and result.terms["k"]["T"]["estimate"] == pytest.approx(0.15, abs=0.06)


def test_collinear_conditions_lose_rank_and_are_named():
    data = lines().assign(kelvin=lambda table: table["T"] + 273)
    result, alone = gb.validate(BY_RUN, data, ["T", "kelvin"]), gb.validate(BY_RUN, data, ["T"])
    assert result.probability == pytest.approx(alone.probability, rel=1e-5) and result.df == alone.df
    assert "collinear: in the runs 0, 1" in result.warnings[0] and '"kelvin"' in result.warnings[0]


def failing(result):
    return gb.FunctionModel(lambda run, p: result() if run["run"].iloc[0] == 2 else run["y"] - p[0], {"a": 0})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: gb.validate(BY_RUN, lines(), ["x"]), 'condition "x" takes 6 values.* in run "0"'),
        (lambda: gb.validate(BY_RUN, lines().assign(T=3), ["T"]), '"T" never varies: it is 3.0 in run "0"'),
        (lambda: gb.validate(BY_RUN, lines(), ["log(T)"]), r'"log\(T\)" is not a finite number in run "\d"'),
        (lambda: gb.validate(BY_RUN, lines(), ["Temp"]), 'no column "Temp"'),
        (
            lambda: gb.validate(BY_RUN, lines(runs=3).groupby("run").head(2), ["T", "pH"]),
            "No degrees of freedom.* runs 0, 1 and 2",
        ),
        (
            lambda: gb.validate(failing(lambda: 1 / 0), *for_function(lines())),
            'run "3" the residual function raised ZeroDivisionError',
        ),
        (
            lambda: gb.complete(failing(lambda: [np.nan]), *for_function(lines())),
            'run "3" the residual function returned nan',
        ),
        (lambda: gb.validate(FUNCTION, for_function(lines())[0], [1, 2]), "2 rows, but there are 9 runs"),
    ],
)
def test_bad_input_names_the_run(call, message):
    with pytest.raises(gb.GreyboxError, match=message):
        call()


def test_the_check_finds_a_wrong_derivative_and_regresses_each_kind():
    def residuals(run, p):
        miss = (run["y"] - p[0] - p[1] * run["x"]).to_numpy()
        return {"first": miss[:1], "rest": miss[1:]}

    runs, conditions = for_function(lines(effect=2))
    right = gb.FunctionModel(
        residuals, {"a": 1, "b": 2}, lambda run, p: -np.column_stack([np.ones(len(run)), run["x"]])
    )
    wrong = gb.FunctionModel(
        residuals, {"a": 1, "b": 2}, lambda run, p: np.column_stack([-np.ones(len(run)), run["x"]])
    )
    checked = gb.check_residuals(right, runs, conditions)
    assert checked.problems == () and list(checked.regressions["kind"]) == ["first", "rest"]
    assert checked.regressions["probability"][1] < 0.001
    assert 'run "1" the supplied derivative in b' in gb.check_residuals(wrong, runs, conditions).problems[0]
    assert gb.validate(right, runs, conditions).f == pytest.approx(gb.validate(FUNCTION, runs, conditions).f, rel=1e-6)
    with pytest.raises(gb.GreyboxError, match="supplied derivative in b"):
        gb.validate(wrong, runs, conditions)
    assert (
        gb.check_residuals(BY_RUN.with_starts({"a": 1, "b": 2}), lines(effect=2), ["T"]).regressions["probability"][0]
        < 0.001
    )


@pytest.mark.parametrize("select", ["se", "aic", "bic"])
def test_the_completed_model_holds_the_relation(select):
    data = lines(effect=0.5, sd=0.1).assign(twin=lambda table: table["T"] + 0.02 * table["pH"])
    result = gb.complete(BY_RUN, data, ["T", "twin", "site"], select=select, folds=3)
    assert (
        len({"T", "twin"} & set(result.terms["b"])) >= 1
        and result.rms_cross_validated[1] < 0.2 < result.rms_cross_validated[0]
    )
    again = gb.simulate(gb.Model.from_toml(result.model.to_toml()), data)
    assert np.sqrt(np.mean((again["y"] - data["y"]) ** 2)) == pytest.approx(result.rms_after, rel=1e-6)


def test_splines_and_categories_are_written_into_the_model():
    data = lines(runs=30, effect=0, sd=0.05).assign(code=lambda table: table["run"] % 3)
    data["y"] += np.sin(1.5 * data["T"]) * data["x"] + (data["code"] == 2)
    result = gb.complete(BY_RUN, data, ["spline(T, 7)", "category(code)"])
    assert set(result.terms["a"]) >= {"1", "code=2"} and "bump3(T)" in result.terms["b"] and result.rms_after < 0.07
    assert result.fit.estimates["sd_y"] == pytest.approx(result.rms_after, rel=1e-5)


def test_initial_states_may_follow_the_conditions():
    runs = {label: table.assign(y=table["y"] * table["pH"] / 5) for label, table in decay_runs().items()}
    result = gb.complete(DECAY, runs, ["T", "pH"], vary=["x_0"])
    assert set(result.terms["x_0"]) == {"pH"} and result.terms["x_0"]["pH"]["estimate"] == pytest.approx(1, abs=0.03)


def test_ridge_with_more_terms_than_values():
    rng = np.random.default_rng(0)
    conditions = rng.normal(size=(30, 60))
    runs = list(5 + 2 * conditions[:, 7] + rng.normal(0, 0.1, 30))
    model = gb.FunctionModel(lambda y, p: [y - p[0]], {"m": 1})
    shrunk = gb.complete(model, runs, conditions, ridge=3, select="none")
    centred, variance = conditions - conditions.mean(axis=0), np.var(runs)
    penalty = variance * np.diag((3 * conditions.std(axis=0) / np.mean(runs)) ** 2)
    assert shrunk.coefficients["estimate"][1:].to_numpy() == pytest.approx(
        np.linalg.solve(centred.T @ centred + penalty, centred.T @ runs), abs=1e-3
    )
    assert set(gb.complete(model, runs, conditions, ridge=3, threshold=4).terms["m"]) == {"1", "c8"}


def test_a_curve_in_the_drift_of_an_sde_reduces_to_a_line():
    model = gb.Model(**RELAXING.to_dict() | {"drift": {"x": "k*u - g(x)"}}, curves={"g": {"knots": [0, 1, 2, 3]}})
    result = gb.complete(model, relaxing_data(rows=300))
    assert set(result.terms["g"]) == {"slope"}
    band = result.fit.curve("g")[1:]
    assert (0.7 * band["value"]).between(band["lower"] - 0.02, band["upper"] + 0.02).all()


def test_whitens_two_examples_from_zero():
    first = gb.complete(first_example.MODEL, first_example.simulated(0), ["c2", "c3"])
    assert first.rms_after == pytest.approx(0.1, rel=0.15) and first.terms["p2"]["c2"]["estimate"] == pytest.approx(
        0.5, abs=0.1
    )
    assert first.warnings == ()
    second = gb.complete(second_example.MODEL, second_example.simulated(0))
    assert second_example.largest_error(second) < 0.01 and second.rms_after == pytest.approx(1e-5, rel=0.25)


def test_priors_count_in_validate_and_complete():
    """A straight line with a prior on its level, for which the posterior mode has a closed form."""
    rng, temperature = np.random.default_rng(0), np.linspace(20, 40, 8)
    runs = [pd.DataFrame({"y": 1 + 0.1 * T + rng.normal(0, 0.2, 5), "T": T}) for T in temperature]
    level = {"start": 1, "prior": {"mean": 3.5, "sd": 0.03}}
    model = gb.Model(observe={"y": "a"}, parameters={"a": level, "sd_y": 0.2})
    result, y = gb.complete(model, runs, ["T"]), np.concatenate([run["y"] for run in runs])
    weight = len(y) / result.fit.estimates["sd_y"] ** 2
    expected = (weight * y.mean() + 3.5 / 0.03**2) / (weight + 1 / 0.03**2)
    assert abs(expected - y.mean()) > 0.2 and result.fit.estimates["a_base"] == pytest.approx(expected, abs=1e-4)
    assert result.model.to_dict()["parameters"]["a_base"]["prior"] == level["prior"]
    for terms in (result.terms["a"], gb.validate(model, runs, ["T"]).to_dict()["A"]["a"]):
        assert terms["1"]["estimate"] + 30 * terms["T"]["estimate"] == pytest.approx(expected, abs=1e-4)


def test_a_robust_cycle_validates_robustly():
    runs = decay_runs(1, rows=20, effect=0.002)
    runs["r2"].loc[[3, 8], "y"] += 8
    plain, robust = (gb.validate(DECAY, runs, ["T"], robust=robust) for robust in (False, True))
    assert robust.probability < 0.01 < plain.probability
    closing = gb.ModelCycle(DECAY, runs, conditions=["T"], robust=True, max_rounds=0).run().validation
    assert closing.probability < 0.01 and any("outlier-resistant" in warning for warning in closing.warnings)
    assert gb.complete(DECAY, runs, ["T"], robust=True).fit.to_dict()["robust"]


def test_a_probability_that_underflows_is_not_called_zero():
    x = np.linspace(0, 1, 200)
    runs = [pd.DataFrame({"y": T + 1e-3 * np.sin(1e3 * x * T), "T": T}) for T in range(1, 6)]
    result = gb.validate(gb.Model(observe={"y": "a"}, parameters={"a": 1}), runs, ["T"])
    assert "probability below 1e-10" in result.summary()
