"""Every case study at a small size, and the examples in the README and the manual."""

import importlib
import re
import shlex
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.optimize import least_squares

import greybox_suite as gb

from .shared import DATA, ROOT, needs_shared, studies

SIMULATED = {
    "bioreactor": "mu is not constant. It follows S",
    "rates_by_condition": "Exactly the true terms",
    "unknown_functions": "Two curved and two straight: True",
    "hydrocyclone": r"d = [\d.]+ - [\d.]+\*feed \+ [\d.]+\*solids\n",
    "grinding_mill": r"slope = -[\d.]+ \+ [\d.]+\*hardness\n",
    "simplified_models": r"predictions, SM +3.318",
    "kinetics_decision": "(?s)leans to the simplified.*use the extended model",
    "sampled_fed_batch": r"as events +-?[0-4]\.\d% +-?[0-4]\.\d% .*\n +ignored +[23]\d\.\d% +[23]\d\.\d%",
    "next_experiment": r"(?s)(\(Aiba.*Rivals: Haldane|\(Haldane.*Rivals: Aiba) for mu.*planned +Haldane +0",
    "optimal_feed": r"(?s)naive[ \d.]+ [1-8]\d\.\d%.*improved[ \d.]+ (99|100)\.\d%.* 0 alarm.*X: RMS error 0\.0",
    "batches_that_differ": r"The runs differ in mu, by \d+%\.\nThe runs differ in K",
}
SLOW = ("next_experiment", "optimal_feed")
MEASURED = {"yeast": "yeast_fedbatch", "building": "bacher_prbs1", "tanks": "cascaded_tanks"}


def run(name, arguments, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [name, "--small", *map(str, arguments)])
    importlib.import_module(f"case_studies.{name}.run").main()
    return capsys.readouterr().out


@pytest.mark.parametrize("name", [*(name for name in SIMULATED if name not in SLOW), *studies(*SLOW)])
def test_simulated_case_studies(name, tmp_path, monkeypatch, capsys):
    assert re.search(SIMULATED[name], run(name, ["--out", tmp_path], monkeypatch, capsys)) and any(tmp_path.iterdir())


def errors_of(name, folder, monkeypatch, *options):
    """The table of a measured case study: by output, the error on unseen data before and after."""
    monkeypatch.setattr(sys, "argv", [name, str(DATA / MEASURED[name]), "--out", str(folder), *options])
    return importlib.import_module(f"case_studies.{name}.run").main()


@pytest.mark.study
@needs_shared
def test_the_building_s_error_before_is_that_of_a_fit_by_scipy(tmp_path, monkeypatch):
    def misses(table, capacity, resistance, window, start):
        steady = (table["Ta"] + resistance * (window * table["Ps"] + table["Ph"])).to_numpy()
        temperatures = [start]
        for target, step in zip(steady, np.diff(table["t"]), strict=False):
            temperatures.append(target + (temperatures[-1] - target) * np.exp(-step / (resistance * capacity)))
        return temperatures - table["yTi"].to_numpy()

    table = pd.read_csv(DATA / "bacher_prbs1" / "inputPRBS1.csv")
    seen, unseen = table[:100], table[100:150]
    fitted = least_squares(lambda x: misses(seen, *x), [1, 10, 5, 20], bounds=(0, np.inf), xtol=1e-12).x
    tested = least_squares(lambda start: misses(unseen, *fitted[:3], *start), [20])
    errors = errors_of("building", tmp_path, monkeypatch, "--small")
    assert errors.loc["yTi", "before"] == pytest.approx(np.sqrt(np.mean(tested.fun**2)), rel=0.02)
    assert gb.load(tmp_path).withheld["yTi"]["covered"] >= 0.9


@needs_shared
def test_the_yeast_s_zeros_are_taken_as_limits_and_no_output_is_harmed(tmp_path, monkeypatch):
    errors = errors_of("yeast", tmp_path, monkeypatch, "--small")
    assert (errors["after"] < 1.15 * errors["before"]).all()
    assert {own["target"] for own in gb.load(tmp_path).adjustments if own["kind"] == "limit"} == {"cS", "cE"}


@pytest.mark.study
@needs_shared
def test_one_change_improves_the_tanks(tmp_path, monkeypatch):
    errors = errors_of("tanks", tmp_path, monkeypatch, "--small")
    assert errors.loc["y", "after"] < errors.loc["y", "before"]


@pytest.mark.study
@needs_shared
@pytest.mark.parametrize(("name", "most"), [("tanks", 0.7), ("building", 0.7), ("yeast", 1.15)])
def test_the_measured_case_studies_at_full_size(name, most, tmp_path, monkeypatch):
    errors = errors_of(name, tmp_path, monkeypatch)
    assert stats.gmean(errors["after"] / errors["before"]) < most


def test_each_case_study_is_run_here_and_has_a_readme():
    folders = {path.parent for path in (ROOT / "case_studies").glob("*/run.py")}
    assert {folder.name for folder in folders} == {*SIMULATED, *MEASURED}
    assert all((folder / "README.md").is_file() for folder in folders)


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))], ids=lambda path: path.name
)
def test_the_examples_of_a_page_run_and_its_links_lead_somewhere(page, tmp_path, monkeypatch):
    """Blocks run in order. A TOML block that starts with `# NAME.toml` is that file; `console` blocks are commands."""
    monkeypatch.chdir(tmp_path)
    text, names = page.read_text(encoding="utf-8"), {}
    for language, block in re.findall(r"^```(\w+)\n(.*?)^```", text, re.MULTILINE | re.DOTALL):
        if language == "python":
            exec(block, names)
        elif language == "toml" and (file := re.match(r"# (\w+\.toml)", block)):
            (tmp_path / file[1]).write_text(block, encoding="utf-8")
            assert gb.Model.load(file[1]).outputs
        elif language == "console":
            for line in re.findall(r"^\$ greybox (.*)", block, re.MULTILINE):
                subprocess.run(
                    [sys.executable, "-m", "greybox_suite", *shlex.split(line)], check=True, capture_output=True
                )
    assert all((page.parent / link).exists() for link in re.findall(r"\]\((?!http)([^)#]+)", text))
