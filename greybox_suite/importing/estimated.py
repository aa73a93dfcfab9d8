"""PEtab's table of parameters: which are estimated, within which bounds and under which priors."""

import math
from typing import Any

from .formulas import number
from .network import Network, as_number
from .tables import Row


def add_parameters(network: Network, rows: dict[str, Row]) -> dict[str, dict[str, Any]]:
    """Puts the values into the network, and returns the entries of [parameters]."""
    found = {}
    for given, row in rows.items():
        if not given.isidentifier():
            raise row.error(f'"{given}" is not a valid parameterId.')
        if given not in network.ours:
            network.ours[given] = network.new_name(given)
        name = network.ours[given]
        if name in network.rules or name in network.rates:
            raise row.error(f"{given} has a rule in the SBML model, so it cannot be listed here.")
        if not row.number("estimate"):
            network.values[name] = number(row.number("nominalValue"))
            continue
        entry = _bounded(row, network)
        if entry["min"] == entry["max"]:
            network.values[name] = number(entry["start"])
            continue
        # A state's entry is its first value, which needs a name of its own.
        own = network.new_name(f"{name}_start") if name in network.drift else name
        if base := _add_prior(row, entry):
            own = network.new_name(f"log{'10' * (base == 10)}_{name}")
            network.values[name] = f"10^{own}" if base == 10 else f"exp({own})"
            network.notes.append(f"{name} has its prior on a logarithmic scale, so {own} is estimated.")
        elif own != name:
            network.values[name] = own
        else:
            network.values[name] = number(entry["start"])
        found[own] = {key: value for key, value in entry.items() if value not in (math.inf, -math.inf)}
    return found


def _bounded(row: Row, network: Network) -> dict[str, Any]:
    name, low, high = row["parameterId"], row.number("lowerBound", -math.inf), row.number("upperBound", math.inf)
    if row["parameterScale"] in ("log", "log10"):
        low = max(low, 0)
    if low > high:
        raise row.error(f"the lowerBound of {name} is above its upperBound.")
    if row["nominalValue"]:
        start = row.number("nominalValue")
    else:
        middle = math.sqrt(low * high) if low > 0 else (low + high) / 2
        start = middle if math.isfinite(middle) else min(max(1.0, low), high)
        network.notes.append(f"{name} has no nominal value, and starts at {start:g}.")
    if not low <= start <= high:
        network.notes.append(f"The bounds of {name} were widened to hold its nominal value, {start:g}.")
    return {"start": start, "min": min(low, start), "max": max(high, start)}


def _add_prior(row: Row, entry: dict[str, Any]) -> float | None:
    """Returns the base of the logarithm if the entry is now that of the parameter's logarithm."""
    kind, values = row["objectivePriorType"], [as_number(text) for text in row.listed("objectivePriorParameters")]
    if not values and kind in ("", "uniform", "parameterScaleUniform"):
        return None
    if len(values) != 2 or isinstance(first := values[0], str) or isinstance(second := values[1], str):
        raise row.error("objectivePriorParameters must be two numbers, with a semicolon between them.")
    base = {"log": math.e, "log10": 10}.get(row["parameterScale"]) if not kind or "Scale" in kind else None
    if kind in ("", "uniform", "parameterScaleUniform"):
        low, high = (base**first, base**second) if base else (first, second)
        entry["min"], entry["max"] = (
            min(max(entry["min"], low), entry["start"]),
            max(min(entry["max"], high), entry["start"]),
        )
        return None
    if kind not in ("normal", "parameterScaleNormal", "logNormal"):
        raise row.error(f'the prior "{kind}" cannot be imported; normal, log-normal and uniform ones can.')
    if kind == "logNormal":  # its density in the parameter itself is that of a normal with this mean
        base, first = math.e, first - second**2
    if base:
        if entry["start"] <= 0:
            raise row.error("a parameter with a logarithmic prior must have a nominal value above zero.")
        entry.update({key: math.log(value, base) if value > 0 else -math.inf for key, value in entry.items()})
    entry["prior"] = {"mean": first, "sd": second}
    return base
