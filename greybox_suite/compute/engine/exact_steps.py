"""A linear model's exact matrices for the steps of some runs, computed once for all steps that are alike."""

import numpy as np

from .exact import discretise
from .kernel import Kernel
from .pointwise import parts_of_beginning
from .steps.batch import Group


def matrices_of_steps(kernel: Kernel, thetas: np.ndarray, group: Group, piece: slice, wanted: np.ndarray) -> np.ndarray:
    """A row for each step in this piece of the group's: the matrices, and their slopes in the `wanted` parameters."""
    varying = kernel.pointwise.matrix_inputs
    of_matrices = thetas[:, kernel.pointwise.matrix_parameters]
    runs_differ = len(thetas) > 1 and bool((of_matrices != of_matrices[0]).any())
    key = (piece.start, piece.stop, runs_differ, *varying)
    if key not in group.alike:
        group.alike[key] = _distinct_steps(kernel, group, piece, runs_differ)
    points, counts, lengths, which = group.alike[key]
    values = kernel.pointwise.beginning(thetas[: len(counts)], points, counts, wanted)
    _, _, jacobian, diffusion = parts_of_beginning(values, kernel.n_states)
    matrices = discretise(jacobian, diffusion, lengths, kernel.system.degree_of_offsets)
    return np.take(matrices.reshape(len(points), -1), which, axis=0)


def _distinct_steps(kernel: Kernel, group: Group, piece: slice, runs_differ: bool) -> tuple[np.ndarray, ...]:
    """Their times and inputs, how many each run has, and their lengths; and which of them each step is."""
    steps, columns = group.steps[piece], kernel.columns
    owners = np.repeat(np.arange(len(group.counts)), group.counts)[piece] if runs_differ else np.zeros(len(steps), int)
    fraction, exponent = np.frexp(columns.of(steps, "h"))
    lengths = np.ldexp(np.round(fraction, 11), exponent)  # evenly spaced times differ in their last bits
    inputs = columns.of(steps, "u")
    first, which = _distinct_rows(np.column_stack([owners, lengths, inputs[:, kernel.pointwise.matrix_inputs]]))
    points = np.column_stack([columns.of(steps, "t")[first], inputs[first]])
    return points, np.bincount(owners[first]), columns.of(steps, "h")[first], which


def _distinct_rows(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first of each, in sorted order, and which of those each row is. `np.unique` takes five times as long."""
    order, which = np.lexsort(table.T[::-1]), np.empty(len(table), dtype=int)
    is_new = np.append(True, (table[order[1:]] != table[order[:-1]]).any(axis=1))
    which[order] = np.cumsum(is_new) - 1
    return order[is_new], which
