"""Long seeded simulations of the statistical claims. `pytest -m study -s` runs them, and prints the figures."""

import numpy as np
import pandas as pd
import pytest

import greybox_suite as gb
from case_studies.rates_by_condition import run as first_example
from case_studies.simplified_models import run as wu
from case_studies.unknown_functions import run as second_example

from .examples import DECAY, LINE, RELAXING, decay_data, decay_runs, line_data, relaxing_data
from .measuring import KINDS, RATE, SIGMA, following, following_data, particle_filter
from .test_events import held
from .varying import TRUTH, decaying, decays

pytestmark = pytest.mark.study
SATURATING = gb.Model(inputs=["x"], observe={"y": "top*x/(K + x)"}, parameters={"top": 3, "K": 1})


def saturating_runs(seed, scatter=0.0, runs=10):
    rng, x = np.random.default_rng(seed), np.array([0.2, 0.5, 1, 2, 4, 8])
    tops = 3 + scatter * rng.standard_normal(runs)
    return [
        pd.DataFrame({"x": x, "y": top * x / (1 + x) + rng.normal(0, 0.1, 6), "T": rng.normal(), "pH": rng.normal()})
        for top in tops
    ]


def sde_runs(seed):
    rng = np.random.default_rng(seed)
    return [relaxing_data(rng, rows=30).assign(T=rng.normal(), pH=rng.normal()) for _ in range(5)]


def other_sde_runs(seed):
    """More and shorter runs, slower dynamics and less noise: a design on which the test was not developed."""
    rng = np.random.default_rng([1, seed])
    return [
        relaxing_data(rng, 20, k=0.3, sigma=0.1, sd=0.03, h=0.5).assign(T=rng.normal(), pH=rng.normal())
        for _ in range(8)
    ]


@pytest.mark.parametrize(
    ("name", "model", "data"),
    [
        ("static", SATURATING, saturating_runs),
        ("ODE", DECAY, lambda seed: decay_runs(seed, runs=5)),
        ("SDE", RELAXING, sde_runs),
        ("other SDE", RELAXING, other_sde_runs),
    ],
)
def test_the_f_test_on_adequate_models(name, model, data):
    share = np.mean(
        [gb.validate(model, data(seed), ["T", "pH"], permutations=0).probability < 0.05 for seed in range(500)]
    )
    print(f"\nadequate {name} model: probability under 0.05 in {share:.1%} of 500 draws")
    assert 0.03 <= share <= 0.07


def test_the_permuted_probability_when_runs_differ_by_chance():
    results = [
        gb.validate(SATURATING, saturating_runs(seed, 0.3), ["T", "pH"], permutations=199) for seed in range(500)
    ]
    plain, permuted = np.mean(
        [(result.probability < 0.05, result.probability_permuted < 0.05) for result in results], axis=0
    )
    print(f"\nruns that differ by chance: F test under 0.05 in {plain:.1%}, permuted in {permuted:.1%} of 500 draws")
    assert 0.03 <= permuted <= 0.07


def test_whitens_first_example():
    results = [gb.complete(first_example.MODEL, first_example.simulated(seed), ["c2", "c3"]) for seed in range(100)]
    exact, sd = (
        sum(map(first_example.is_exact, results)),
        np.median([r.rms_after * r.fit.core.information.noise_factor**0.5 for r in results]),
    )
    print(f"\nexample 1: exactly the true terms in {exact} of 100 draws; median residual sd {sd:.4f}")
    assert exact >= 55 and sd == pytest.approx(0.1, abs=0.005)


def test_whitens_second_example():
    results = [gb.complete(second_example.MODEL, second_example.simulated(seed)) for seed in range(30)]
    right, error = (
        sum(map(second_example.shapes_are_right, results)),
        np.median([*map(second_example.largest_error, results)]),
    )
    print(f"\nexample 2: the right shapes in {right} of 30 draws; median largest error {error:.2g}")
    assert right >= 26 and error < 3e-3


@pytest.mark.parametrize("correlation", [0.9, 0.99])
def test_wus_simulated_errors_agree_with_equation_47(correlation):
    table = wu.errors(correlation, wu.draws(correlation, 1000, 20))
    print(f"\nλ = {correlation}\n{table.round(3)}")
    assert ((table["simulated"] - table["theory"]).abs() < 3 * table["se"]).all()


def misspecified(seed, sd=0.1):
    """A decay with a fast part that the model lacks. The target is the best single rate."""
    data = decay_data(seed, rows=40, sd=sd)
    return data.assign(y=data["y"] + 1.5 * np.exp(-3 * data["t"]))


def noisy_ode(seed):
    """An ODE fitted to a process with real noise, so that its residuals are autocorrelated."""
    return relaxing_data(seed, rows=80)


CASES = {
    "heteroscedastic regression": (LINE, lambda seed: line_data(seed, rows=40), "b", lambda: 2),
    "ODE that lacks a term": (DECAY, misspecified, "k", lambda: gb.fit(DECAY, misspecified(0, sd=0)).estimates["k"]),
    "ODE that lacks its process noise": (gb.Model(**RELAXING.to_dict(), diffusion=0), noisy_ode, "k", lambda: 0.7),
    "SDE": (RELAXING, noisy_ode, "k", lambda: 0.7),
}


@pytest.mark.parametrize("name", CASES)
def test_coverage_of_each_covariance(name):
    model, data, parameter, target = CASES[name]
    truth, rows = target(), []
    for seed in range(200):
        fit = gb.fit(model, data(seed), starts=1)
        variants = {"conventional": fit} | {
            form: fit.with_covariance("sandwich", form=form) for form in ("hc0", "hc3", "hac")
        }
        if seed < 100:
            variants["bootstrap"] = fit.with_covariance("bootstrap", replicates=100, seed=seed)
        limits = {method: own.intervals().loc[parameter] for method, own in variants.items()}
        rows.append({method: float(own["lower"] <= truth <= own["upper"]) for method, own in limits.items()})
    coverage = pd.DataFrame(rows).mean()
    print(f"\n{name}: coverage of 95% intervals", coverage.round(3).to_dict())
    if name == "SDE":
        assert coverage.between(0.88, 0.99).all()
    elif name == "heteroscedastic regression":
        assert coverage["hc3"] > max(coverage["conventional"], 0.9)
    elif name == "ODE that lacks a term":  # the misfit is taken for noise, so every interval is too wide
        assert coverage.between(0.98, 1).all()
    else:  # misses that persist count as independent, so every interval is far too narrow; Newey-West's the least
        assert coverage.drop("hac").between(0.5, 0.75).all() and 0.7 <= coverage["hac"] <= 0.88


DRAWS = 500
_NEAR_ZERO = "too wide: the diffusion is within two errors of zero, where an upper limit is kept on the safe side"
SHORTFALLS = {
    "poisson, SDE": ("k", "too narrow: the error takes as known a diffusion that is poorly determined"),
    "poisson, censored, SDE": ("sigma_x", _NEAR_ZERO),
    "negative_binomial, censored, SDE": ("sigma_x", _NEAR_ZERO),
    "12 runs, SDE": ("sigma_x", "too narrow: twelve runs of eight values hardly tell diffusion from noise"),
}
with_and_without_diffusion = pytest.mark.parametrize("diffusion", [False, True], ids=["ODE", "SDE"])
whole_and_censored = pytest.mark.parametrize("limits", [{}, {"below": 28}], ids=["whole", "censored"])


def drawn_intervals(model, data):
    return pd.concat({seed: gb.fit(model, data(seed), starts=1).intervals() for seed in range(DRAWS)})


def assert_coverage(name, intervals, truth):
    """A missing interval counts as a miss. A known shortfall is an expected failure, but only of that parameter."""
    lower, upper = (intervals[side].unstack()[list(truth)] for side in ("lower", "upper"))
    shares = ((lower <= pd.Series(truth)) & (pd.Series(truth) <= upper)).mean()
    print(f"\n{name}: coverage of 95% intervals in {DRAWS} draws", shares.round(3).to_dict())
    outside, (known, reason) = shares.index[~shares.between(0.92, 0.98)], SHORTFALLS.get(name, (None, ""))
    assert set(outside) <= {known} and shares.min() >= 0.9
    if len(outside):
        pytest.xfail(reason)


@pytest.mark.parametrize("kind", KINDS)
@whole_and_censored
@with_and_without_diffusion
def test_coverage_with_each_family(kind, limits, diffusion):
    intervals = drawn_intervals(
        following(kind, diffusion, **limits), lambda seed: following_data(kind, diffusion, seed)
    )
    truth = {"k": RATE, **KINDS[kind][1], **({"sigma_x": SIGMA} if diffusion else {})}
    assert_coverage(f"{kind}{', censored' * bool(limits)}, {'SDE' if diffusion else 'ODE'}", intervals, truth)


@pytest.mark.parametrize("kind", KINDS)
@whole_and_censored
def test_the_filter_against_a_particle_filter(kind, limits):
    """With normal noise and no limit the filter is exact, so that case shows the particle filter's own error."""
    rows = []
    for seed in range(10):
        data = following_data(kind, True, seed)
        loglik, mean, sd = particle_filter(kind, data, 10_000, seed, **limits)
        fit = gb.fit(held(following(kind, True, **limits)), data, starts=1)
        states = fit.states("filtered")
        misses = (states["x"] - mean) / sd
        rows.append((fit.loglik - loglik, np.sqrt(np.mean(misses**2)), np.mean(states["sd_x"] / sd)))
    gap, miss, width = np.transpose(rows)
    print(
        f"\n{kind}, {limits}: loglik off by {np.sqrt(np.mean(gap**2)):.2f} (RMS), at most {abs(gap).max():.2f}; "
        f"state off by {miss.mean():.3f} sd; its sd {width.mean():.3f} times the particles'"
    )
    assert abs(gap).max() < 1.6 and miss.mean() < 0.12 and width.mean() == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("runs", [12, 40])
@with_and_without_diffusion
def test_coverage_when_runs_differ(runs, diffusion):
    intervals = drawn_intervals(decaying(diffusion), lambda seed: decays(seed, runs, sigma=0.2 * diffusion))
    truth = TRUTH | ({"sigma_x": 0.2} if diffusion else {})
    assert_coverage(f"{runs} runs, {'SDE' if diffusion else 'ODE'}", intervals, truth)


@pytest.mark.parametrize(("runs", "diffusion"), [(12, False), (12, True), (40, False), (40, True)])
def test_validate_keeps_its_level_when_runs_differ(runs, diffusion):
    model, draws = decaying(diffusion), (decays(seed, runs, sigma=0.2 * diffusion) for seed in range(DRAWS))
    share = np.mean([gb.validate(model, data, ["T"], permutations=0).probability < 0.05 for data in draws])
    print(f"\n{runs} runs, diffusion {diffusion}: an irrelevant condition is significant in {share:.1%} of {DRAWS}")
    assert 0.03 <= share <= 0.07
