"""What a screen for a trouble looks at, and what it returns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from greybox_suite.describe.model.edits import fresh_name, identifier, noise_tables, rebuilt
from greybox_suite.describe.model.model import Model
from greybox_suite.estimate.estimation.fitted import Fitted
from greybox_suite.improve.diagnosis.projection import Projected
from greybox_suite.improve.discovery.repairs import Repair


@dataclass(frozen=True)
class Scene:
    """A fit, its states with significant diffusion, and the parameters that together scale each law found in it."""

    fitted: Fitted
    deficient: Sequence[str] = ()
    scales: Mapping[str, Sequence[str]] = field(default_factory=dict)

    @property
    def fingerprint(self) -> object:
        return self.fitted, self.deficient, [*self.scales.items()]

    @property
    def projected(self) -> Projected:
        return Projected.at(self.fitted)


@dataclass(frozen=True)
class Suspicion:
    """`strength` is about twice the gain in log-likelihood beyond chance, as for the screening of the terms."""

    repair: Repair
    strength: float
    p: float
    symptom: str

    @property
    def key(self) -> tuple[str, str]:
        """The kind of trouble and its target."""
        return self.repair.kind, self.repair.target


def new_name(model: Model, stem: str, column: str) -> str:
    return fresh_name(identifier(f"{stem}_{column}"), model.equations.names)


def with_noise_keys(model: Model, output: str, entry: Mapping[str, Any], parameters: Mapping[str, Any]) -> Model:
    """With these keys in the output's entry of [noise], or without them where they are None."""
    keys, tables = model.to_dict(), noise_tables(model)
    tables[output] = {key: value for key, value in (tables[output] | dict(entry)).items() if value is not None}
    keys["noise"] = {name: table["sd"] if list(table) == ["sd"] else table for name, table in tables.items() if table}
    keys["parameters"] = keys.get("parameters", {}) | dict(parameters)
    return rebuilt(model, keys)


def free_noise_level(model: Model, output: str) -> str | None:
    """The parameter that is this output's noise level, if the user left that to the package."""
    name, equations = f"sd_{output}", model.equations
    parameter = equations.parameters.get(name)
    is_free = parameter and not (parameter.prior or parameter.per_run or parameter.varies or parameter.fixed)
    return (
        name
        if is_free
        and [e.bare_name for e in equations.noise.values()].count(name) == 1
        and equations.noise[output].bare_name == name
        else None
    )


def one_step(fit: Fitted) -> dict[str, np.ndarray]:
    """For each present value: itself, and its `expected` value, `expected_variance` and `noise_variance`."""
    names, engine = ("expected", "expected_variance", "noise_variance"), fit.problem.filter
    rows = [engine.at_rows(theta, grid) for theta, grid in fit.each_run()]
    found = {
        name: [run_rows[name][run.present] for run_rows, run in zip(rows, fit.runs, strict=True)] for name in names
    }
    found["value"] = [run.outputs[run.present] for run in fit.runs]
    return {name: np.concatenate(parts) for name, parts in found.items()}


def quieted(fit: Fitted) -> dict[str, float]:
    """A start with little of the diffusion, which may only have covered for the trouble."""
    equations = fit.model.equations
    names = equations.reach(equations.diffusion[state] for state in equations.physical_states) - equations.physical
    return {name: 0.05 * value for name, value in fit.estimates.items() if name in names}
