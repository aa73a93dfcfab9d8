"""The bands of runs that were not fitted, on simulated data."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import greybox_suite as gb

from .shared import ROOT

CASES = ROOT / "tests" / "inputs"
TIMES = np.arange(8.0)


def decay(noise=None, **start):
    return gb.Model(
        drift={"X": "-k*X"},
        observe={"y": "2*X"},
        parameters={"k": 0.2, "X_0": {"start": 10, **(start or {"per_run": True})}},
        diffusion=0,
        **({"noise": {"y": {"distribution": noise}}} if noise else {}),
    )


def decayed(rng, noise, shape):
    """Runs by time, each from a start of its own."""
    mean = 2 * rng.normal(100, 15, (*shape, 1)) * np.exp(-0.1 * TIMES)
    if noise == "poisson":
        return rng.poisson(mean)
    return mean * rng.lognormal(0, 0.02, mean.shape) if noise == "lognormal" else rng.normal(mean, 3)


def coverage(model, noise, runs, repeats):
    rng, inside = np.random.default_rng(0), []
    for _ in range(repeats):
        fit = gb.fit(model, [pd.DataFrame({"t": TIMES, "y": y}) for y in decayed(rng, noise, [runs])], starts=1)
        band, new = fit.prediction_intervals(pd.DataFrame({"t": TIMES})), decayed(rng, noise, [200])
        inside.append(np.mean((band["new_lower_y"].to_numpy() <= new) & (new <= band["new_upper_y"].to_numpy())))
    return np.mean(inside)


@pytest.mark.parametrize(("noise", "runs"), [(None, 2), (None, 3), ("lognormal", 2)])
def test_a_band_that_borrows_from_few_runs_covers_new_ones(noise, runs):
    assert 0.91 < coverage(decay(noise), noise, runs, 50) < 0.995


@pytest.mark.study
@pytest.mark.parametrize("runs", [2, 3, 5, 10])
@pytest.mark.parametrize("noise", [None, "lognormal", "poisson", "varies"])
def test_the_coverage_of_new_runs(noise, runs):
    share = coverage(decay(varies="normal") if noise == "varies" else decay(noise), noise, runs, 150)
    print(f"{noise or 'normal'}, {runs} runs: {share:.1%}")
    assert 0.92 < share < 0.998


def test_the_band_of_two_runs_is_students_with_one_degree_of_freedom():
    fit = gb.fit(CASES / "band-few-runs" / "model.toml", CASES / "band-few-runs" / "data.csv")
    first = fit.prediction_intervals(pd.DataFrame({"id": "new", "t": [0, 5]})).iloc[0]
    starts = 2 * np.array([fit.estimates["X_0[0]"], fit.estimates["X_0[1]"]])
    half = stats.t.ppf(0.975, 1) * starts.std(ddof=1) * np.sqrt(1.5)
    assert [first["y"], first["new_upper_y"] - first["y"]] == pytest.approx([starts.mean(), half], rel=0.01)


def test_borrowed_parameters_keep_their_correlation():
    """The lines cross at x = 1, so there a new one is known far better than its slope or intercept."""
    rng, x = np.random.default_rng(0), np.linspace(0, 2, 9)
    each = {"start": 1, "per_run": True}
    model = gb.Model(observe={"y": "a + b*x"}, inputs=["x"], parameters={"a": each, "b": each})
    lines = [pd.DataFrame({"x": x, "y": 5 + b * (x - 1) + rng.normal(0, 0.01, 9)}) for b in rng.normal(0, 1, 8)]
    se = gb.fit(model, lines, starts=1).prediction_intervals(pd.DataFrame({"x": [0.0, 1.0]}))["se_y"]
    assert se[0] > 0.4 and se[1] < 0.01


@pytest.fixture(scope="module")
def counted():
    return gb.fit(CASES / "band-zero-first-count" / "model.toml", CASES / "band-zero-first-count" / "data.csv")


def test_a_first_count_of_zero_gives_a_wide_band(counted):
    band = counted.prediction_intervals(CASES / "band-zero-first-count" / "new.csv")
    assert (band["new_lower_y"] == 0).all() and (band["new_upper_y"] >= [2, 11, 44]).all()
    assert band["upper_y"][0] > stats.gamma.ppf(0.975, 1)  # Garwood's exact limit for a count of zero
    assert "count of 0" in band.attrs["warnings"][0]


@pytest.mark.parametrize("start", [0.3, 1, 3, 20])
def test_bands_from_a_first_count_cover_whatever_the_start(counted, start):
    counts = np.arange(int(stats.poisson.ppf(0.9999, start)) + 1)
    new = pd.DataFrame(
        [(count, t, y) for count in counts for t, y in ((0, count), (11, None))], columns=["id", "t", "y"]
    )
    last = counted.prediction_intervals(new).query("t == 11")
    law = stats.poisson(start * np.exp(11 * counted.estimates["mu"]))
    inside = law.cdf(last["new_upper_y"]) - law.cdf(last["new_lower_y"] - 1)
    assert stats.poisson.pmf(counts, start) @ inside > 0.93


def test_a_first_reading_has_the_noise_of_its_own_size():
    rng = np.random.default_rng(0)
    model = gb.Model(
        drift={"x": "-k*x"}, observe={"y": "x"}, noise={"y": "s*x"}, parameters={"k": 0.2, "s": 0.1}, diffusion=0
    )
    fit = gb.fit(model, pd.DataFrame({"t": TIMES, "y": np.exp(-0.1 * TIMES) * rng.normal(1, 0.05, 8)}), starts=1)
    large, zero = (fit.prediction_intervals(pd.DataFrame({"t": [0, 1], "y": [y, None]})) for y in (100, 0))
    assert large["se_y"][0] == pytest.approx(100 * abs(fit.estimates["s"])) and (zero["se_y"] > 0.01).all()


def test_rows_stay_grouped_by_run_and_say_where_they_came_from(counted, tmp_path):
    given = pd.DataFrame({"id": list("babab"), "t": [4, 3, 0, 0, 2], "y": [None, None, 5, 9, None]})
    band = counted.prediction_intervals(given)
    assert list(band.columns[-2:]) == ["run", "row"] and band.index.equals(pd.RangeIndex(5))
    assert list(band["run"]) == list("bbbaa") and list(band["row"]) == [3, 5, 1, 4, 2]
    given.to_csv(tmp_path / "new.csv", index=False)
    assert list(counted.prediction_intervals(tmp_path / "new.csv")["row"]) == [4, 6, 2, 5, 3]


@pytest.mark.parametrize("formula", ["a*x + b*z", "a*x + b*(x + z)"])
def test_an_undetermined_parameter_takes_away_only_the_bands_that_depend_on_it(formula):
    x = np.linspace(0, 1, 12)
    data = pd.DataFrame({"x": x, "z": 0, "y": 2 * x + np.random.default_rng(0).normal(0, 0.1, 12)})
    fit = gb.fit(gb.Model(observe={"y": formula}, inputs=["x", "z"], parameters={"a": 1, "b": 1}), data, starts=1)
    band = fit.prediction_intervals(pd.DataFrame({"x": 1.0, "z": [0, 2e-3, 1]}))
    se = np.sqrt(np.linalg.lstsq(x[:, None], data["y"])[1][0] / 11 / (x @ x))
    assert list(band["se_y"][:2]) == pytest.approx([se, se], rel=0.01) and band.filter(like="_y").iloc[2].isna().all()
    assert "does not determine" in band.attrs["warnings"][0]
