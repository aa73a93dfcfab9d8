"""Files that the release 47de58e wrote, from simulated data. They are never written again."""

import json
from pathlib import Path

import pandas as pd
import pytest

import greybox_suite as gb

RELEASED = Path(__file__).with_name("fixtures") / "release_47de58e"


@pytest.mark.parametrize("folder", ["fit", "adjusted", "changed", "design"])
def test_a_saved_result_opens_whole(folder):
    saved = gb.load(RELEASED / folder)
    assert saved.to_dict() == json.loads((RELEASED / folder / "result.json").read_text(encoding="utf-8"))
    assert saved.model == gb.Model.load(RELEASED / folder / "model.toml")


@pytest.mark.parametrize(("folder", "data"), [("fit", "doses.csv"), ("adjusted", "doses.csv"), ("changed", "tank.csv")])
def test_a_saved_fit_is_restored_with_its_estimates_and_errors(folder, data):
    saved = gb.load(RELEASED / folder)
    restored = saved.restore(RELEASED / data).parameters
    for column in ("estimate", "se"):
        assert restored[column].to_dict() == pytest.approx(saved.parameters[column].to_dict(), rel=0.02, nan_ok=True)


def test_events_effects_adjustments_and_changes_keep_their_meaning():
    adjusted, changed = gb.load(RELEASED / "adjusted"), gb.load(RELEASED / "changed")
    assert [adjustment["kind"] for adjustment in adjusted.adjustments] == ["outliers"]
    assert [change["target"] for change in changed.changes] == ["k"]
    assert gb.fit(adjusted.model, RELEASED / "doses.csv").loglik == pytest.approx(adjusted.fit["loglik"], abs=0.01)


def test_a_saved_design_can_be_carried_out():
    sheet = RELEASED / "design" / "next_run.csv"
    simulated = gb.simulate(RELEASED / "design" / "model.toml", sheet)
    assert list(simulated["t"]) == pytest.approx(list(pd.read_csv(sheet)["t"])) and simulated["level"].gt(0).all()
