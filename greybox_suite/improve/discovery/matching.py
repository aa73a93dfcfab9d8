"""A law matched to what is known of a term: its starting values, and a first score."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, Protocol

import numpy as np

from greybox_suite.describe.model.arithmetic import NUMPY

from .laws import KINDS, Law

_ZOOMS, _ZOOMS_ON_A_LINE = 12, 4
_DECADES, _BOTH_SIGNS = np.logspace(-2.5, 1.5, 17), np.sinh(np.linspace(-3.5, 3.5, 18))
_GUARDED = NUMPY | {"sqrt": lambda x: np.sqrt(np.maximum(x, 0))}


class Points(Protocol):
    """Gives an expression's value at each point."""

    def __getitem__(self, expression: str, /) -> np.ndarray: ...


@dataclass(frozen=True)
class Evidence:
    """A law with values v at the `points` misses by `|weights v - target|²`.

    `weights` is a vector for separate points, or a matrix for points whose errors are tied together.
    """

    points: Points
    weights: np.ndarray
    target: np.ndarray

    def weighted(self, values: np.ndarray) -> np.ndarray:
        return np.asarray(values * self.weights if self.weights.ndim == 1 else values @ self.weights.T)


@dataclass(frozen=True)
class Match:
    law: Law
    arguments: tuple[str, ...]  # the expression that stands for each of the law's variables
    reference: float
    values: dict[str, float]
    misfit: float


def _ladder(kind: str | None, x: np.ndarray, z: np.ndarray) -> np.ndarray:
    """Rising values that cover what a parameter of this kind could be for these data."""
    top, width, top_z = np.abs(x).max(), np.ptp(x), np.abs(z).max()
    ladders: dict[str, Callable[[], np.ndarray]] = {
        "level": lambda: top * _DECADES,
        "rate": lambda: 1 / (top * _DECADES[::-1]),
        "slope": lambda: _BOTH_SIGNS / width,
        "energy": lambda: _BOTH_SIGNS * np.median(x) ** 2 / width,
        "energy_celsius": lambda: _BOTH_SIGNS * (np.median(x) + 273.15) ** 2 / width,
        "exponent": lambda: np.sinh(np.linspace(-2, 2.2, 18)),
        "order": lambda: np.geomspace(0.2, 8, 14),
        "location": lambda: x.min() + width * np.linspace(-0.1, 1.1, 19),
        "width": lambda: width * np.geomspace(0.03, 3, 12),
        "ratio": lambda: top / top_z * _DECADES,
        "level_z": lambda: top_z * _DECADES,
        "rate_z": lambda: 1 / (top_z * _DECADES[::-1]),
    }
    if kind:
        return np.asarray(ladders[kind]())
    sizes = np.geomspace(min(top**2, top**-2) / 100, max(top**2, top**-2) * 100, 25)
    return np.unique(np.concatenate([-sizes, sizes, ladders["location"]()[::2], [0.5, 1, 2, 3]]))


@np.errstate(all="ignore")
def match(law: Law, arguments: Sequence[str], evidence: Evidence) -> Match | None:
    """The law's best parameters, or None where it does not suit the variables.

    The linear parameters are solved for. The others are searched on a grid, which then closes in.
    """
    columns = [evidence.points[argument] for argument in arguments]
    if law.positive:
        if any(column.min() < -0.05 * column.max() for column in columns[:2]):
            return None
        columns = [np.maximum(column, 0) for column in columns[:2]] + columns[2:]
    reference = _rounded(float(np.median(columns[0])), float(np.ptp(columns[0]))) + 0.0  # never -0
    known: dict[str, Any] = dict(zip(law.variables, columns, strict=True)) | {
        law.reference_name: reference,
        "pi": np.pi,
    }
    linear = law.structure[0]
    ladders = {n: _ladder(law.kinds.get(n), columns[0], columns[-1]) for n in law.parameters if n not in linear}

    places = [np.linspace(0, 1, len(ladder)) for ladder in ladders.values()]
    # Along a first axis, the law without its linear parameters, and then with each of them alone.
    known |= dict(zip(linear, np.eye(1 + len(linear))[1:, :, None, None], strict=True))
    ridge = 1e-13 * np.eye(len(linear))

    def attempt(rungs: np.ndarray) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        values = {
            name: np.interp(rung, place, ladder)[:, None]
            for (name, ladder), place, rung in zip(ladders.items(), places, rungs.T, strict=True)
        }
        result = law.parsed.evaluate(known | values, _GUARDED) + np.zeros(
            (1 + len(linear), len(rungs), len(columns[0]))
        )
        weighted = evidence.weighted(result)
        offset, design = weighted[0], (weighted[1:] - weighted[0]).transpose(1, 2, 0)
        lengths = np.sqrt((design * design).sum(axis=1, keepdims=True)) + 1e-300
        usable = np.isfinite(lengths.sum(axis=(1, 2)) + offset.sum(axis=1))
        design = np.where(usable[:, None, None], design / lengths, 0)
        wanted = np.where(usable[:, None], evidence.target - offset, 0)[..., None]
        solved = np.linalg.solve(design.mT @ design + ridge, design.mT @ wanted)
        # What is zero but for rounding must start at zero, or the optimiser takes it for a tiny quantity.
        solved[np.abs(solved) < 1e-7 * np.abs(solved).max(axis=1, keepdims=True, initial=0)] = 0
        misfit = np.where(usable, np.sum((design @ solved - wanted) ** 2, axis=(1, 2)), np.inf)
        return misfit, values | dict(zip(linear, (solved / lengths.mT).transpose(1, 0, 2), strict=False))

    sizes = [len(ladder) for ladder in ladders.values()]
    if np.prod(sizes, dtype=float) <= 4000:
        rungs = np.array(list(itertools.product(*(place.tolist() for place in places))))
    else:
        rungs = np.random.default_rng(0).random((4000, len(sizes)))
    for moves in _closing_in(tuple(sizes)):
        misfit, values = attempt(rungs)
        best = int(np.argmin(misfit))
        rungs = np.clip(rungs[best] + moves, 0, 1)
    found = {name: float(values[name][best, 0]) for name in law.parameters}
    usable = np.isfinite([misfit[best], *found.values()]).all()
    return Match(law, tuple(arguments), reference, found, float(misfit[best])) if usable else None


@cache
def _closing_in(sizes: tuple[int, ...]) -> list[np.ndarray]:
    """For each round, the moves around the best point so far, on ladders of these sizes. The first move is none."""
    if len(sizes) == 1:  # the best lies between two neighbours, so no valley has to be followed
        around = np.array([0, -1, 1, -2, 2, -3, 3, -4, 4])[:, None] / (sizes[0] - 1)
        return [around / 5**zoom for zoom in range(1, _ZOOMS_ON_A_LINE + 1)]
    steps = (0, -1, 1, -0.4, 0.4) if len(sizes) < 4 else (0, -1, 1)
    around = np.array(list(itertools.product(steps, repeat=min(len(sizes), 6))))
    around = np.pad(around, ((0, 0), (0, len(sizes) - around.shape[1]))) / np.array(sizes)
    return [around * 0.7**zoom for zoom in range(_ZOOMS if sizes else 1)]


def _rounded(value: float, width: float) -> float:
    return round(value, 1 - int(np.floor(np.log10(width)))) if width > 0 else value


def is_positive(law: Law, parameter: str) -> bool:
    return KINDS.get(law.kinds.get(parameter, ""), False)
