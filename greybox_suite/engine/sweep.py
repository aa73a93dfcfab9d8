"""Running a CasADi function over many rows, straight from and into numpy arrays."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any

import casadi as ca
import numpy as np

from .system import column


def dense(parts: Sequence[Any]) -> Any:
    """Matrices as one dense column, each row by row as numpy stores it."""
    return ca.densify(column([ca.vec(ca.SX(part).T) for part in parts]))


def bound(function: Any, arguments: Sequence[np.ndarray], results: Sequence[np.ndarray]) -> Callable[[], None]:
    """A call that reads and writes these arrays in place. CasADi's own conversions cost more than a step."""
    buffer, trigger = function.buffer()
    for position, array in enumerate(arguments):
        buffer.set_arg(position, memoryview(array.reshape(-1)))  # type: ignore[arg-type]
    for position, array in enumerate(results):
        buffer.set_res(position, memoryview(array.reshape(-1)))  # type: ignore[arg-type]

    def call(_alive: Any = (buffer, function, arguments, results)) -> None:
        trigger()

    return call


class Sweep:
    """A function of one row, `row -> result`, or with a carry: `(carry, row) -> (carry, result)`."""

    def __init__(self, row: Any, result: Any, carry: tuple[Any, Any] | None = None) -> None:
        self._carried = carry is not None and carry[0].numel() > 0
        inputs, outputs = ([carry[0], row], [carry[1], result]) if carry and self._carried else ([row], [result])
        self.function = ca.Function("row", inputs, [ca.densify(output) for output in outputs], {"cse": True})
        self._sizes = [output.numel() for output in outputs]
        self._repeated = lru_cache(maxsize=32)(self._repeat)
        # Long runs go in pieces, so that memory does not grow with the data.
        self.piece = int(np.clip(4_000_000 // (row.numel() + sum(self._sizes)), 16, 4096))

    def _repeat(self, count: int) -> Any:
        return self.function.mapaccum("rows", count, {"base": 64}) if self._carried else self.function.map(count)

    def __call__(self, rows: np.ndarray, carry: np.ndarray | None = None) -> np.ndarray:
        """The result of each row. `carry` is advanced in place."""
        rows = np.ascontiguousarray(rows, dtype=float)
        results = np.empty((len(rows), self._sizes[-1]))
        for start in range(0, len(rows) if results.size else 0, self.piece):
            part = slice(start, start + self.piece)
            count = len(rows[part])
            if self._carried and carry is not None:
                carries = np.empty((count, self._sizes[0]))
                bound(self._repeated(count), [carry, rows[part]], [carries, results[part]])()
                carry[:] = carries[-1]
            else:
                bound(self._repeated(count), [rows[part]], [results[part]])()
        return results
