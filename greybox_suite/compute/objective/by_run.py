"""Sums over each run's values, for all runs at once."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from greybox_suite._cached import cached_property

_UNLIKE = 8  # the ratio of two runs' sizes from which filling up the shorter costs more than a product of its own


class Shares(NamedTuple):
    """By run."""

    value: np.ndarray
    gradient: np.ndarray
    information: np.ndarray


class ByRun:
    """For arrays whose first axis runs through the values of one run after another."""

    def __init__(self, sizes: Sequence[int] | np.ndarray) -> None:
        self.sizes = np.asarray(sizes)
        self.firsts = np.cumsum(self.sizes) - self.sizes

    @cached_property
    def owners(self) -> np.ndarray:
        """Each value's run."""
        return np.repeat(np.arange(len(self.sizes)), self.sizes)

    @cached_property
    def _alike(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """Runs of about one size, with the positions of their values. The shorter ones are filled up with -1."""
        classes, found = np.log(self.sizes.max() / np.maximum(self.sizes, 1)) // np.log(_UNLIKE), []
        for runs in (np.flatnonzero(classes == number) for number in np.unique(classes)):
            places = np.arange(self.sizes[runs].max())
            found.append((runs, np.where(places < self.sizes[runs, None], self.firsts[runs, None] + places, -1)))
        return found

    @cached_property
    def _are_equal(self) -> bool:
        return bool((self.sizes == self.sizes[0]).all())

    def sums(self, values: np.ndarray) -> np.ndarray:
        return np.asarray(np.add.reduceat(values, self.firsts, axis=0))

    def products(self, left: np.ndarray, right: np.ndarray | None = None) -> np.ndarray:
        """Each run's leftᵀ right, summed over all axes but the last."""
        firsts = self._stacked(left)
        seconds = firsts if right is None else self._stacked(right)
        if len(firsts) == 1:
            return np.asarray(firsts[0].mT @ seconds[0])
        result = np.empty((len(self.sizes), left.shape[-1], seconds[0].shape[-1]))
        for (runs, _), first, second in zip(self._alike, firsts, seconds, strict=True):
            result[runs] = first.mT @ second
        return result

    def _stacked(self, values: np.ndarray) -> list[np.ndarray]:
        """For each class of runs, an array by run, row and column. Zeros fill up the shorter runs."""
        if self._are_equal:
            parts = [values.reshape(len(self.sizes), self.sizes[0], *values.shape[1:])]
        else:
            with_zeros = np.concatenate([values, np.zeros((1, *values.shape[1:]))])
            parts = [with_zeros.take(places, axis=0) for _, places in self._alike]
        return [part.reshape(len(part), math.prod(part.shape[1:-1]), part.shape[-1]) for part in parts]
