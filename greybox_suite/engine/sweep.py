"""Running a CasADi function over many rows, straight from and into numpy arrays."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from . import compiler
from .system import column

# Compiling an operation takes as long as interpreting it some 30,000 times.
_LOOK_UP_AFTER, _COMPILE_AFTER = 1000, 30_000
_FEWEST_OPERATIONS, _MOST_OPERATIONS = 100, 150_000


def _view(array: np.ndarray) -> memoryview:
    return array.reshape(-1).data


def dense(parts: Sequence[Any]) -> Any:
    """Matrices as one dense column, each row by row as numpy stores it."""
    return ca.densify(column([ca.vec(ca.SX(part).T) for part in parts]))


def bound(function: Any, arguments: Sequence[np.ndarray], results: Sequence[np.ndarray]) -> Callable[[], None]:
    """A call that reads and writes these arrays in place. CasADi's own conversions cost more than a step."""
    buffer, trigger = function.buffer()
    for position, array in enumerate(arguments):
        buffer.set_arg(position, _view(array))
    for position, array in enumerate(results):
        buffer.set_res(position, _view(array))

    def call(_alive: Any = (buffer, function, arguments, results)) -> None:
        trigger()

    return call


class Sweep:
    """A function of one row, `row -> result`, or with a carry: `(carry, row) -> (carry, result)`.

    It is compiled once the rows that it has done, or is about to do, would have repaid that.
    """

    def __init__(self, row: Any, result: Any, carry: tuple[Any, Any] | None = None, compilable: bool = False) -> None:
        self._carried = carry is not None and carry[0].numel() > 0
        inputs, outputs = ([carry[0], row], [carry[1], result]) if carry and self._carried else ([row], [result])
        self.function = ca.Function("row", inputs, [ca.densify(output) for output in outputs])
        self._sizes = [output.numel() for output in outputs]
        self._blocks: dict[int, Any] = {1: self.function}
        # Long runs go in pieces, so that memory does not grow with the data.
        self.piece = int(np.clip(2_000_000 // (row.numel() + sum(self._sizes)), 16, 4096))
        worthwhile = compilable and _FEWEST_OPERATIONS < self.function.n_instructions() < _MOST_OPERATIONS
        self._attempts = [(_LOOK_UP_AFTER, self._look_up), (_COMPILE_AFTER, self.compile)] * worthwhile
        self._done = 0
        self.compiled: compiler.Compiled | None = None

    @cached_property
    def _key(self) -> str:
        return compiler.key_of(self.function)

    def _look_up(self) -> None:
        self.compiled = compiler.cached(self._key)

    def compile(self) -> None:
        self.compiled = compiler.cached(self._key) or compiler.build(self.function, self._key)

    def __call__(self, rows: np.ndarray, carry: np.ndarray | None = None) -> np.ndarray:
        """The result of each row. `carry` is advanced in place."""
        rows = np.ascontiguousarray(rows, dtype=float)
        results = np.empty((len(rows), self._sizes[-1]))
        carry = carry if self._carried and carry is not None else np.empty(0)
        self._done += len(rows)
        ahead = 10 * len(rows) * (len(rows) > 2500)  # a fit passes over its rows many times
        while self._attempts and not self.compiled and self._done + ahead > self._attempts[0][0]:
            attempt = self._attempts.pop(0)[1]
            if compiler.enabled():
                attempt()
        if self.compiled:
            self.compiled(len(rows), carry.ctypes.data, rows.ctypes.data, results.ctypes.data)
        elif results.size:
            self._interpret(rows, carry, results)
        return results

    def _interpret(self, rows: np.ndarray, carry: np.ndarray, results: np.ndarray) -> None:
        """In blocks of a few fixed lengths, since a function for each length of data is slow to build."""
        start, last = 0, int(self._carried)
        for size in (16, 4, 1):
            if len(rows) - start < size:
                continue
            if size not in self._blocks:
                self._blocks[size] = (
                    self.function.mapaccum("rows", size, {"base": size}) if last else self.function.map(size)
                )
            buffer, trigger = self._blocks[size].buffer()
            carries = np.empty((size, len(carry)))
            if last:
                buffer.set_arg(0, _view(carry))
                buffer.set_res(0, _view(carries))
            while len(rows) - start >= size:
                buffer.set_arg(last, _view(rows[start : start + size]))
                buffer.set_res(last, _view(results[start : start + size]))
                trigger()
                carry[:], start = carries[-1], start + size


class Jacobians:
    """Some matrices at each row and state, with their Jacobians in the state and the parameters."""

    def __init__(self, row: Any, x: Any, theta: Any, parts: Sequence[Any], compilable: bool) -> None:
        parts = [ca.SX(part) for part in parts]
        values = ca.cse(column([ca.vertcat(ca.SX(0, 1), *part.nonzeros()) for part in parts]))
        slopes = ca.jacobian(values, ca.vertcat(x, theta))
        self._shapes, self._places = [part.shape for part in parts], [part.sparsity().get_triplet() for part in parts]
        self._entries, self._n, self._shape = slopes.sparsity().get_triplet(), x.numel(), slopes.shape
        self._sweep = Sweep(ca.vertcat(row, x), ca.cse(ca.vertcat(values, *slopes.nonzeros())), compilable=compilable)

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        return self._sweep(rows)

    @cached_property
    def _indices(self) -> list[tuple[np.ndarray, ...]]:
        return [tuple(np.array(axis, dtype=int) for axis in pair) for pair in (self._entries, *self._places)]

    def chained(self, result: np.ndarray, d_state: np.ndarray) -> list[np.ndarray]:
        """From one row's result: each matrix, followed by its total derivative in each parameter."""
        slopes, (entries, *places) = np.zeros(self._shape), self._indices
        slopes[entries] = result[len(slopes) :]
        values = np.vstack([result[: len(slopes)], d_state @ slopes[:, : self._n].T + slopes[:, self._n :].T])
        matrices, start = [np.zeros((len(values), *shape)) for shape in self._shapes], 0
        for matrix, (rows, columns) in zip(matrices, places, strict=True):
            matrix[:, rows, columns] = values[:, start : (start := start + len(rows))]
        return matrices
