"""One experiment, written in random spellings of time and layout, is read as the same run or refused by name."""

import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import greybox_suite as gb

from .reading import DRIVEN, model, runs, workbook
from .test_expression import SEEDED

KEYS = DRIVEN | {"observe": {"y": "x", "z": "2*x"}, "time": "time", "time_unit": "h"}
ZONE = "Europe/Berlin"


def clock(minutes):
    return f"{minutes // 60}:{minutes % 60:02d}"


# Each is a header, and the cell of a number of minutes.
ELAPSED = [
    ("time", lambda m: m / 60),
    ("Time (min)", lambda m: m),
    ("time [s]", lambda m: 60 * m),
    ("TIME (days)", lambda m: m / 1440),
    ("time (mm:ss)", lambda m: f"{m}:00"),
    ("time (h:mm)", clock),
    ("time", lambda m: f"{clock(m)}:00"),
    ("time", lambda m: f"{m // 1440}.{clock(m % 1440):0>5}:00"),
    ("time", lambda m: str(pd.Timedelta(minutes=m))),
    ("time", lambda m: f"{m} min"),
]
# Each is a layout, and the [files] keys that settle it.
DATED = [
    ("%Y-%m-%d %H:%M", {}),
    ("%Y-%m-%dT%H:%M:%S%z", {}),
    ("%a %b %d %Y %H:%M:%S GMT%z", {}),
    ("%d.%m.%Y %H:%M:%S", {}),
    ("%d %b %Y %I:%M %p", {}),
    ("%Y%m%d%H%M", {}),
    ("%d/%m/%Y %H:%M", {"date_order": "dmy"}),
    ("%m/%d/%y %I:%M %p", {"date_order": "mdy"}),
    ("%y-%m-%d %H:%M", {"date_order": "ymd"}),
    ("%d-%m-%y %H:%M", {"date_order": "dmy"}),
    ("unix", {}),
]
STARTS = ["2024-03-01 09:00", "2023-12-31 20:00", "2024-02-28 23:00", "2024-03-30 18:00", "2024-10-26 18:00"]


@st.composite
def experiments(draw):
    step, count = draw(st.sampled_from([20, 60, 120])), draw(st.integers(14, 30))
    minutes = [step * row for row in range(count)]
    rng = np.random.default_rng(count)
    u = np.repeat(rng.integers(0, 5, count), 3)[:count] / 2
    table = pd.DataFrame({"u": u, "y": rng.uniform(1, 2, count).round(4), "z": rng.uniform(3, 4, count).round(4)})
    truth, files = table.assign(time=np.array(minutes) / 60), {}
    if draw(st.booleans()):
        header, spell = draw(st.sampled_from(ELAPSED))
        cells = [spell(own) for own in minutes]
    else:
        (layout, files), header = draw(st.sampled_from(DATED)), draw(st.sampled_from(["time", "Time", ""]))
        stamps = pd.Timestamp(draw(st.sampled_from(STARTS)), tz=ZONE) + pd.to_timedelta(minutes, unit="min")
        cells = [int(own.timestamp()) if layout == "unix" else own.strftime(layout) for own in stamps]
        header, files = header or "time" * str(cells[0]).isdigit(), files | {"time_zone": ZONE}
    table.insert(0, header, cells)
    table = table[:: draw(st.sampled_from([1, -1]))]
    if order := draw(st.sampled_from(["", "by name", "by time"])):
        table = table.melt(header, var_name="name", ignore_index=False)
        table = table.sort_index(kind="stable") if order == "by time" else table
    return truth, table, files, draw(st.sampled_from([",", ";", "\t", "xlsx", "frame"]))


def stored(folder, table, form):
    if form == "frame":
        return table
    if form == "xlsx":
        return workbook(folder / "data.xlsx", {"data": [list(table), *table.astype(object).to_numpy().tolist()]})
    table.to_csv(folder / "data.csv", sep=form, decimal="," if form == ";" else ".", index=False)
    return folder / "data.csv"


def assert_same(run, truth):
    found = np.column_stack([run.inputs, run.outputs, run.time])
    np.testing.assert_allclose(found, truth.to_numpy(), atol=1e-9)
    assert not run.warnings


@settings(SEEDED, max_examples=150)
@given(experiments())
def test_the_same_run_or_a_refusal_that_names_the_key(tmp_path_factory, experiment):
    truth, table, files, form = experiment
    data = stored(tmp_path_factory.getbasetemp(), table, form)
    assert_same(runs(data, **KEYS, files=files)[0], truth)
    try:
        (run,) = runs(data, **KEYS)
    except gb.DataError as error:
        assert re.search(r"\[files\] (\w+)", str(error))[1] in files
    else:
        assert_same(run, truth)


@settings(SEEDED, max_examples=6)
@given(experiments())
def test_the_same_fit(tmp_path_factory, experiment):
    truth, table, files, form = experiment
    plain = gb.fit(model(**KEYS), truth, starts=1)
    spelled = gb.fit(model(**KEYS, files=files), stored(tmp_path_factory.getbasetemp(), table, form), starts=1)
    assert spelled.loglik == pytest.approx(plain.loglik, abs=1e-5)
    assert dict(spelled.estimates) == pytest.approx(dict(plain.estimates), rel=1e-4)
