"""From a CasADi function to the instructions of a tape. assembly.c does the work that goes one by one."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from .programs import CODES, address, assembler
from .skipping import with_skips

_DEPTH, _OP = 0, 1  # columns of a Row of assembly.c
_ROW, _INSTRUCTION = 7, 8  # the integers in those two structures
_KNOWN = frozenset(CODES.values())
# Censored values, crossings and roots use one of these. Other branches are too short to repay the search for them.
_OF_LONG_BRANCHES = frozenset(CODES[name] for name in ("OP_EQ", "OP_OR", "OP_CEIL"))


class Program(NamedTuple):
    """The first `once` instructions depend on theta alone. `values` has each slot's first value."""

    code: np.ndarray
    once: int
    values: np.ndarray


def assembled(function: Any, offsets: Sequence[int], may_skip: bool) -> Program | None:
    """The function's program; None if a new version of CasADi has an operation or a listing that is not known here.

    Parameters
    ----------
    function
        `(carry, [theta, given, row]) -> (carry, result)`, made without live variables, so that no slot is used twice.
    offsets
        The first slot of each of those six parts, and then the slot of a zero. The constants follow that.
    may_skip
        Whether to look for long branches, which are left out where they are not taken.
    """
    listing = _listing(function)
    if listing is None:
        return None
    (ops, numbers), zero = listing, offsets[-1]
    table = _operands(ops, numbers, offsets)
    rows = np.empty((len(ops), _ROW), dtype=np.intc)
    rows = rows[: _checked(assembler().simplify(len(ops), address(table), *offsets[1:4], zero, address(rows)))]
    # Instructions of one depth do not wait for each other, so a processor overlaps them.
    is_repeated = rows[:, _DEPTH] > 0
    rows = rows[np.lexsort((rows[:, _OP] * is_repeated, rows[:, _DEPTH]))]
    if may_skip and not _OF_LONG_BRANCHES.isdisjoint(rows[rows[:, _DEPTH] > 0, _OP].tolist()):
        rows = np.array(with_skips(rows.tolist(), zero), dtype=np.intc)

    constants = np.flatnonzero(table[:, 0] == ca.OP_CONST)
    taken, slots = zero + 1 + len(constants), np.full(zero + 1 + len(ops), -1, dtype=np.intc)
    slots[np.append(np.arange(zero + 1), zero + 1 + constants)] = np.arange(taken)
    code = np.empty((len(rows), _INSTRUCTION), dtype=np.intc)
    size = _checked(assembler().place(len(rows), address(rows), len(slots), address(slots), taken, zero, address(code)))
    values = np.zeros(size)
    values[zero + 1 : taken] = list(map(function.instruction_constant, constants.tolist()))
    return Program(code, len(is_repeated) - int(is_repeated.sum()), values)


def _listing(function: Any) -> tuple[np.ndarray, np.ndarray] | None:
    """Each instruction's op, and the numbers in its printed line. To ask CasADi for each takes three times as long."""
    count = function.n_instructions()
    ops, like, numbers = np.empty(count, np.intc), np.empty(count, np.intc), np.empty((count, 3), np.intc)
    text = function.str(True).partition("Algorithm:")[2].encode()
    if not assembler().read_listing(text, count, address(numbers), address(like)):
        return None
    for first in np.flatnonzero(like == np.arange(count)).tolist():
        op, found = function.instruction_id(first), [number for number in numbers[first].tolist() if number >= 0]
        if op not in _KNOWN or found != [*function.instruction_output(first), *function.instruction_input(first)]:
            return None
        ops[first] = op
    ops = ops[like]
    powers = np.flatnonzero((ops == ca.OP_POW) | (ops == ca.OP_CONSTPOW))  # these two are printed alike
    ops[powers] = list(map(function.instruction_id, powers.tolist()))
    return ops, numbers


def _operands(ops: np.ndarray, numbers: np.ndarray, offsets: Sequence[int]) -> np.ndarray:
    """Each instruction's op, a and b, as `simplify` takes them."""
    zero, firsts = offsets[-1], np.array(offsets)
    inputs, is_output = np.flatnonzero(ops == ca.OP_INPUT), ops == ca.OP_OUTPUT
    outputs = np.flatnonzero(is_output)
    names = np.append(
        zero + 1 + np.flatnonzero(~is_output), zero
    )  # of the value in each of CasADi's slots, and of none
    table = np.empty((len(ops), 3), dtype=np.intc)
    table[:, 0], table[:, 1:] = ops, np.take(names, numbers[:, 1:], mode="wrap")
    table[inputs, 1], table[inputs, 2] = firsts[numbers[inputs, 1]] + numbers[inputs, 2], zero
    table[outputs, 1] = names[numbers[outputs, 2]]
    table[outputs, 2] = firsts[4 + numbers[outputs, 0]] + numbers[outputs, 1]
    return table


def _checked(count: int) -> int:
    if count < 0:
        raise MemoryError
    return count
