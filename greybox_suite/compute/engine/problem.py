"""A model with its runs: one vector of parameters, shared between the runs or each run's own."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np

from greybox_suite._cached import cached_property
from greybox_suite._display import in_words
from greybox_suite.describe.measurement.families.normal import FAMILY as NORMAL
from greybox_suite.describe.measurement.family import ABOVE, BELOW
from greybox_suite.describe.measurement.instrument import Instrument
from greybox_suite.describe.measurement.resistant import RESISTANT
from greybox_suite.describe.model.equations import Equations
from greybox_suite.describe.model.model import Model
from greybox_suite.read.data.runs import Run

from .filter import Filter
from .population import Population


def instruments_of(equations: Equations, robust: bool, sides: Sequence[Collection[int]]) -> tuple[Instrument, ...]:
    """How each output is read. `sides` are those on which its values may be censored."""
    found = []
    for how, censored in zip(equations.measurements.values(), sides, strict=True):
        family = how.family.smoothed() if equations.effects else how.family
        if robust and how.family == NORMAL:
            family = RESISTANT
        found.append(Instrument(family, tuple(side for side in (BELOW, ABOVE) if side in censored)))
    return tuple(found)


class Problem:
    """`x` is the vector that is optimised: the values of `names`, with those marked `squared` as variances."""

    def __init__(
        self,
        model: Model,
        runs: Sequence[Run],
        stochastic: bool = True,
        robust: bool = False,
        zeros: tuple[str, ...] = (),
    ) -> None:
        self.model, self.runs, self.robust = model, tuple(runs), robust
        self.equations = equations = model.equations
        self.sides = np.concatenate([run.sides[run.present] for run in runs])  # of each present value
        self.outputs = np.concatenate([np.nonzero(run.present)[1] for run in runs])  # which output that is of
        self.sizes = [int(run.present.sum()) for run in runs]
        sides = [set(self.sides[self.outputs == output].tolist()) for output in range(len(equations.outputs))]
        self.instruments = instruments_of(equations, robust, sides) if stochastic else (Instrument(),) * len(sides)
        self._recipe = stochastic, self.instruments, zeros
        self.population = Population(equations)
        self.names: list[str] = []
        self.bases: list[str] = []  # the names without run labels
        self.index = np.empty((len(runs), len(equations.parameters)), dtype=int)  # of each run's parameters in x
        starts, squared = [], []
        for position, (name, parameter) in enumerate(equations.parameters.items()):
            labels = [run.label for run in runs] if parameter.per_run else [""]
            self.index[:, position] = len(self.names) + np.arange(len(labels))
            self.names += [f"{name}[{label}]" for label in labels] if len(labels) > 1 else [name]
            self.bases += [name] * len(labels)
            by_label = dict(parameter.runs)
            starts += [by_label.get(label, parameter.start) for label in labels]
            squared += [self.filter.squared[position] or name in self.population.as_variance] * len(labels)
        parameters = [equations.parameters[name] for name in self.bases]
        self.squared = np.array(squared, dtype=bool)
        self.given = self.internal(np.array(starts, dtype=float))  # NaN where the data must supply a start
        fixed = [p.fixed for p in parameters]
        known = self.internal(
            np.array([p.start if p.varies else start for p, start in zip(parameters, starts, strict=True)], dtype=float)
        )
        self.lower = np.where(fixed, known, self.internal(np.array([p.min for p in parameters])))
        self.upper = np.where(fixed, known, self.internal(np.array([p.max for p in parameters])))
        self.prior_mean = np.array([p.prior[0] if p.prior else 0.0 for p in parameters])
        self.prior_precision = np.array([p.prior[1] ** -2 if p.prior else 0.0 for p in parameters])
        self.n_obs = sum(self.sizes)

    @cached_property
    def filter(self) -> Filter:
        return Filter(self.equations, *self._recipe)

    def __getstate__(self) -> dict[str, object]:
        """Another process builds the filter only if it needs it. Of most candidates it needs just the score."""
        return {name: value for name, value in vars(self).items() if name != "filter"}

    def of(self, model: Model, runs: Sequence[Run] | None = None, zeros: tuple[str, ...] = ()) -> "Problem":
        """Another model, or other runs, under the same kind of likelihood."""
        return Problem(model, self.runs if runs is None else runs, robust=self.robust, zeros=zeros)

    @property
    def is_plain(self) -> bool:
        """Whether all noise is normal, and no value censored."""
        return self.filter.kernel.is_plain

    @property
    def has_gaussian_centre(self) -> bool:
        """Whether it is plain, but for the tails of the resistant likelihood."""
        return all(instrument.has_gaussian_centre for instrument in self.instruments)

    @property
    def departures(self) -> str:
        """In words, what keeps it from being plain."""
        names = dict.fromkeys(
            instrument.family.name.replace("_", " ") for instrument in self.instruments if instrument.family != NORMAL
        )
        kinds = [f"{'outlier-' if name == RESISTANT.name else ''}{name} noise" for name in names]
        return in_words([*kinds, *(["censored values"] if self.sides.any() else [])])

    @cached_property
    def physical(self) -> np.ndarray:
        """Which entries of x move the mean path."""
        return self.among(self.equations.physical)

    @cached_property
    def spans_decades(self) -> np.ndarray:
        """Which have bounds above zero, and a factor of a thousand or more apart."""
        return np.asarray((self.lower > 0) & (self.natural(self.upper) >= 1000 * self.natural(self.lower)))

    @cached_property
    def per_run(self) -> np.ndarray:
        """Which belong to one of several runs."""
        return np.bincount(self.index.ravel(), minlength=len(self.names)) < len(self.runs)

    @cached_property
    def interval(self) -> float:
        """The usual time between rows; zero where there is none."""
        gaps = np.concatenate([np.diff(run.time) for run in self.runs])
        return float(np.median(gaps[gaps > 0])) if (gaps > 0).any() else 0.0

    @cached_property
    def one_noise_scale(self) -> bool:
        """Whether this is plain least squares: no randomness but the noise, and at most one factor in that."""
        noise = self.equations.reach(self.equations.noise.values())
        levels = self.among(noise)
        shared = all(set(self.equations.parameters) & self.equations.reach([e]) for e in self.equations.noise.values())
        plain = not (
            len(self.filter.random)
            or len(self.population)
            or not self.is_plain
            or self.prior_precision.any()
            or noise & set(self.equations.states)
        )
        return plain and (not levels.any() or (levels.sum() == 1 and shared and bool(self.squared[levels][0])))

    @cached_property
    def is_linear_regression(self) -> bool:
        positions = [i for i, name in enumerate(self.equations.parameters) if name in self.equations.physical]
        return self.one_noise_scale and self.filter.kernel.system.is_linear_in(positions)

    @cached_property
    def variance_floors(self) -> np.ndarray:
        """For each value, the variance of the arithmetic itself. It keeps a perfect fit finite."""
        size = np.fmax.reduce(np.abs(np.concatenate([run.outputs for run in self.runs])), axis=0)
        absolute = [not family.positive for family in self.filter.families]
        return np.asarray((self.filter.kernel.precision * np.where(size > 0, size, 1) * absolute)[self.outputs] ** 2)

    def by_run(self, values: np.ndarray) -> list[np.ndarray]:
        """One entry for each present value of all runs, as an array by row and output for each run."""
        parts = np.split(values, np.cumsum(self.sizes)[:-1])
        return [run.by_row(part) for run, part in zip(self.runs, parts, strict=True)]

    def internal(self, values: np.ndarray) -> np.ndarray:
        return np.square(np.maximum(values, 0), out=values.astype(float), where=self.squared)

    def natural(self, x: np.ndarray) -> np.ndarray:
        return np.where(self.squared, np.sqrt(np.abs(x)), x)

    def natural_thetas(self, thetas: np.ndarray) -> np.ndarray:
        return np.where(self.squared[self.index[0]], np.sqrt(np.abs(thetas)), thetas)

    def known_thetas(self, x: np.ndarray) -> np.ndarray:
        """Each run's parameters: the own values that the model lists for it, and otherwise the typical ones."""
        return self.population.known(x[self.index], [run.label for run in self.runs])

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
