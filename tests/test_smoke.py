"""One short use of each dependency. CI runs this file on the lowest versions that pyproject.toml allows, too."""

import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import curve_fit

import greybox_suite as gb

from .examples import DECAY, TANK, decay_data, tank_data
from .shared import ROOT


def test_the_command_fits_a_workbook_and_writes_a_report(tmp_path):
    data = decay_data()
    data.to_excel(tmp_path / "data.xlsx", index=False)
    DECAY.save(tmp_path / "decay.toml")
    files = [tmp_path / "decay.toml", tmp_path / "data.xlsx"]
    arguments = ["fit", *files, "--verify", "--json", "--out", tmp_path / "out"]
    done = subprocess.run([sys.executable, "-m", "greybox_suite", *arguments], capture_output=True, check=True)
    result = json.loads(done.stdout)
    (_, k), _ = curve_fit(lambda t, first, k: first * np.exp(-k * t), data["t"], data["y"])
    assert result["parameters"]["k"]["estimate"] == pytest.approx(k, rel=1e-5)
    assert result["reference_loglik"] == pytest.approx(result["loglik"], abs=1e-3)
    assert "data:image/" in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(("arguments", "code", "said"), [(["fit", "--help"], 0, "--starts"), (["fit"], 2, "MODEL")])
def test_help_and_a_missing_argument(arguments, code, said):
    done = subprocess.run([sys.executable, "-m", "greybox_suite", *arguments], capture_output=True, text=True)
    assert done.returncode == code and said in done.stdout + done.stderr


def test_an_sde_is_fitted_and_screened():
    fit = gb.fit(TANK, tank_data(), starts=1)
    assert fit.verify().agrees and gb.falsify(fit).falsified
    assert fit.with_covariance("sandwich", form="hac").parameters.loc["k", "se"] > 0
    assert "h" in set(gb.screen(fit).table["variable"])


def test_many_runs_with_dates_are_fitted_and_predicted():
    """So many that the matrices are sparse."""
    rng, hours = np.random.default_rng(0), np.arange(4.0)
    times = (pd.Timestamp("2024-03-01") + pd.to_timedelta(hours, "h")).astype(str)
    runs = [pd.DataFrame({"t": times, "y": rng.normal(5 * np.exp(-0.4 * hours), 0.02)}) for _ in range(110)]
    fit = gb.fit(gb.Model(**DECAY.to_dict(), time_unit="h"), runs)
    assert fit.estimates["k"] == pytest.approx(0.4, rel=0.01)
    assert list(fit.prediction_intervals(runs[0][["t"]])["y"]) == pytest.approx(5 * np.exp(-0.4 * hours), rel=0.01)


def test_a_petab_problem_is_imported():
    problem = gb.import_model(ROOT / "tests" / "inputs" / "sbml" / "uniform_prior" / "p.yaml")
    assert list(gb.simulate(problem.model, problem.data)["y"]) == pytest.approx(np.exp([0, -2, -4]))


def test_starts_on_a_dask_cluster():
    distributed = pytest.importorskip("distributed")
    options = {"n_workers": 1, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(**options) as cluster, gb.parallel(scheduler=cluster.scheduler_address):
        loglik = gb.fit(DECAY, decay_data()).loglik
    assert loglik == gb.fit(DECAY, decay_data()).loglik
