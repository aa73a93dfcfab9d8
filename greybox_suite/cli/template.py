"""A first model file, guessed from a data file's columns."""

import json
from pathlib import Path

import numpy as np

from .._display import FORMAT
from ..data import clock
from ..data.numbers import looks_numeric, numbers
from ..data.sources import read_sources
from ..data.table import Table, without_unit
from ..errors import DataError, GreyboxError
from ..model.edits import fresh_name, identifier
from ..model.model import Model
from ..report.saving import write_all

_TIME_NAMES = {
    "t",
    "time",
    "t h",
    "t s",
    "t min",
    "zeit",
    "age",
    "elapsed",
    "year",
    "day",
    "days",
    "hour",
    "hours",
    "minutes",
    "seconds",
}
_RUN_NAMES = {"run", "batch", "experiment", "subject", "id"}
_MOST_OUTPUTS = 6


def _quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)


def _is_time(header: str) -> bool:
    # A capital T is a temperature.
    return (
        not header.startswith(("T ", "T(", "T_"))
        and header != "T"
        and (without_unit(header) in _TIME_NAMES or header.lower().startswith("time"))
    )


def _time_column(table: Table) -> int | None:
    named = [i for i, header in enumerate(table.headers) if _is_time(header) and looks_numeric(table, i)]
    return next(iter([*named, *(i for i in table.cells if clock.is_clock(table, i))]), None)


def _columns(tables: tuple[Table, ...], skipped: set[str]) -> dict[str, np.ndarray]:
    """The numeric columns that vary, with their present values."""
    found = {}
    for table in tables:
        for column, header in enumerate(table.headers):
            if (
                header not in skipped
                and table.headers.count(header) == 1
                and not _is_time(header)
                and looks_numeric(table, column)
            ):
                try:
                    values = numbers(table, column)
                except DataError:
                    continue  # listed among the other columns; a fit will say what is wrong with it
                if np.nanmax(values) > np.nanmin(values):
                    found[header] = values[~np.isnan(values)]
    return found


def template(data: Path) -> str:
    (source,) = read_sources(data, Model(observe={"?": 0})._equations)
    first, headers = source.tables[0], [header for table in source.tables for header in table.headers if header]
    position = _time_column(first)
    time = None if position is None else first.headers[position]
    run = next((header for header in first.headers if header.casefold() in _RUN_NAMES), None)
    columns = _columns(source.tables, {"", "rownames", time or "", run or ""})
    if not columns:
        raise DataError(f"{source.place}: there is no column of numbers that varies, so nothing to model.")
    # A setting holds its value from row to row, and a measurement does not.
    inputs = [name for name, values in columns.items() if np.mean(np.diff(values) == 0) > 0.5 and len(set(values)) < 12]
    outputs = [name for name in columns if name not in inputs][-_MOST_OUTPUTS if time else -1 :] or [list(columns)[-1]]
    inputs = [name for name in (inputs if time else columns) if name not in outputs]
    names: dict[str, str] = {}
    for header in (*inputs, *outputs):
        names[header] = fresh_name(identifier(header.split("(")[0].split("[")[0]) or "x", {"t", *names.values()})

    lines = [
        f"# A first guess from {_quoted(data.name)}. Move any input that was taken for an output, and write "
        "your equations.",
        f"name = {_quoted(data.stem)}",
    ]
    lines += (
        [f"time = {_quoted(time)}"]
        if time
        else ["# No time column was found, so this is a static model: nonlinear regression."]
    )
    if position is not None and (clock.is_clock(first, position) or len(source.tables) > 1):
        lines.append('time_unit = "h"  # the unit of your rates: s, min, h or d')
    lines.append(f"run = {_quoted(run)}" if run else '# run = "batch"  # a column that splits the table into runs')
    listed = ", ".join(f"{_quoted(names[header])} = {_quoted(header)}" for header in inputs)
    lines.append(
        f"inputs = {{ {listed} }}  # name = column" if inputs else '# inputs = ["F"]  # columns that drive the system'
    )
    if others := [header for header in dict.fromkeys(headers) if header not in (time, run, *names)]:
        lines.append(f"# Other columns: {', '.join(map(_quoted, others))}")
    sections = (
        _dynamic(outputs, names, columns, first, position)
        if position is not None
        else _static(outputs[0], inputs, names, columns)
    )
    return "\n".join([*lines, *sections, "", "[constants]  # name = number", ""])


def _dynamic(
    outputs: list[str], names: dict[str, str], columns: dict[str, np.ndarray], table: Table, time: int
) -> list[str]:
    span = 1.0 if clock.is_clock(table, time) else float(np.ptp(numbers(table, time)[table.texts(time) != ""])) or 1.0
    states = [names[header] for header in outputs]
    lines = ["", "[drift]  # state = its rate of change. These placeholders relax towards a level."]
    lines += [f"{_quoted(state)} = {_quoted(f'rate_{state}*(level_{state} - {state})')}" for state in states]
    lines += [
        "",
        "[observe]  # data column = expression",
        *(f"{_quoted(header)} = {_quoted(names[header])}" for header in outputs),
    ]
    lines += [
        "",
        "[parameters]  # name = start, or { start, min, max }. Initial states and noise levels are added for you.",
    ]
    for header, state in zip(outputs, states, strict=True):
        lines += [
            f"{_quoted('rate_' + state)} = {{ start = {2 / span:.3g}, min = 0 }}",
            f"{_quoted('level_' + state)} = {columns[header][-1]:.4g}",
        ]
    return lines


def _static(output: str, inputs: list[str], names: dict[str, str], columns: dict[str, np.ndarray]) -> list[str]:
    terms = ["intercept", *(f"slope_{names[header]}*{names[header]}" for header in inputs)]
    lines = [
        "",
        "[observe]  # data column = expression. This placeholder is linear.",
        f"{_quoted(output)} = {_quoted(' + '.join(terms))}",
    ]
    lines += ["", "[parameters]  # name = start, or { start, min, max }", f"intercept = {columns[output].mean():.4g}"]
    return lines + [f"{_quoted('slope_' + names[header])} = 0" for header in inputs]


def write_template(data: Path, path: Path, as_json: bool) -> str:
    """Write the file, and return what to print."""
    if path.exists() and path.stat().st_size:
        raise GreyboxError(f"{path} exists already, and would be lost. Move it, or give another --out.")
    path.unlink(missing_ok=True)
    write_all(path.parent, {path.name: (text := template(data))})
    return json.dumps({"format": FORMAT, "kind": "init", "path": str(path), "model": text}) if as_json else text
