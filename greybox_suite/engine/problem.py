"""A model with its runs: one vector of parameters, shared between the runs or each run's own."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np

from ..data.runs import Run
from ..model.model import Model
from .filter import Filter


class Problem:
    """`x` is the vector that is optimised: the values of `names`, with those marked `squared` as variances."""

    def __init__(self, model: Model, runs: Sequence[Run], stochastic: bool = True, robust: bool = False) -> None:
        self.model, self.runs, self.robust = model, tuple(runs), robust
        self.equations = equations = model._equations
        self.filter = Filter(equations, stochastic, robust)
        self.names: list[str] = []
        self.bases: list[str] = []  # the names without run labels
        self.index = np.empty((len(runs), len(equations.parameters)), dtype=int)  # of each run's parameters in x
        starts, squared = [], []
        for position, (name, parameter) in enumerate(equations.parameters.items()):
            labels = [run.label for run in runs] if parameter.per_run else [""]
            self.index[:, position] = len(self.names) + np.arange(len(labels))
            self.names += [f"{name}[{label}]" for label in labels] if len(labels) > 1 else [name]
            self.bases += [name] * len(labels)
            own = dict(parameter.runs)
            starts += [own.get(label, parameter.start) for label in labels]
            squared += [self.filter.squared[position]] * len(labels)
        parameters = [equations.parameters[name] for name in self.bases]
        self.squared = np.array(squared, dtype=bool)
        self.given = self.internal(np.array(starts, dtype=float))  # NaN where the data must supply a start
        self.lower = self.internal(np.array([p.min for p in parameters]))
        self.upper = self.internal(np.array([p.max for p in parameters]))
        self.prior_mean = np.array([p.prior[0] if p.prior else 0.0 for p in parameters])
        self.prior_precision = np.array([p.prior[1] ** -2 if p.prior else 0.0 for p in parameters])
        self.n_obs = int(sum(run.present.sum() for run in runs))

    def internal(self, values: np.ndarray) -> np.ndarray:
        return np.square(np.maximum(values, 0), out=values.astype(float), where=self.squared)

    def natural(self, x: np.ndarray) -> np.ndarray:
        return np.where(self.squared, np.sqrt(np.abs(x)), x)

    def among(self, bases: Collection[str]) -> np.ndarray:
        """Which entries of x belong to these parameters."""
        return np.array([base in bases for base in self.bases], dtype=bool)

    def values(self, x: np.ndarray) -> dict[str, float]:
        """By name, in the user's terms. Clipped, as a square root can round past a bound."""
        limits = [self.equations.parameters[base] for base in self.bases]
        values = zip(self.names, self.natural(x).tolist(), limits, strict=True)
        return {name: min(max(value, p.min), p.max) for name, value, p in values}

    def vector(self, values: Mapping[str, float], default: np.ndarray) -> np.ndarray:
        """x with these named values, and `default` for the others."""
        pairs = zip(self.names, self.bases, strict=True)
        named = self.internal(np.array([values.get(name, values.get(base, np.nan)) for name, base in pairs]))
        return np.clip(np.where(np.isnan(named), default, named), self.lower, self.upper)
