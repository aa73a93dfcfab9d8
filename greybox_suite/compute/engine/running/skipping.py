"""The order of a tape's instructions, in which a long branch that is not taken can be left out."""

from collections import Counter
from collections.abc import Sequence

from .programs import CODES

Row = Sequence[int]  # as in assembly.c: depth, op, out, a, b, c, and which of those have slopes
_SKIP = CODES["OP_SKIP"]  # its row has the number of rows to leave out as `out`, and the condition as `a`
_CHOICE = CODES["OP_IF_ELSE_ZERO"]  # gives `b` if `a` is not zero, and otherwise 0
_LONG_BRANCH = 40  # instructions


def with_skips(rows: Sequence[Row], zero: int) -> list[Row]:
    """The rows in an order in which each branch stands together, behind a row that skips it.

    Parameters
    ----------
    rows
        In an order in which they can be run.
    zero
        The name that stands for an operand which a row does not have.
    """
    conditions, bits = _conditions(rows)
    if not bits:
        return list(rows)
    waiting = {row[2]: position for position, row in enumerate(rows) if conditions[row[2]]}
    ordered: list[Row] = []

    def sources(name: int) -> list[Row]:
        """The waiting rows from which this value is made."""
        found, pending = set(), [name]
        while pending:
            position = waiting.get(pending.pop())
            if position is not None and position not in found:
                found.add(position)
                pending += rows[position][3:6]
        return [rows[position] for position in sorted(found)]

    def place(block: Sequence[Row], holding: int) -> None:
        """Those of the block that are needed whenever the conditions `holding` do, and through them the others."""
        for row in block:
            _, op, out, a, b = row[:5]
            if conditions[out] & ~holding or (conditions[out] and out not in waiting):
                continue
            if op == _CHOICE and b in waiting:
                branch, bit = sources(b), bits.get(a, 0)
                for shared in branch:  # some are also needed elsewhere, under other conditions
                    if not bit & conditions[shared[2]] and shared[2] in waiting:
                        place(sources(shared[2]), holding | conditions[shared[2]])
                first = len(ordered)
                ordered.append(row)
                place(branch, holding | bit)
                ordered[first] = (row[0], _SKIP, len(ordered) - first - 1, a, zero, zero, 0)
            waiting.pop(out, None)
            ordered.append(row)

    place(rows, 0)
    return ordered


def _conditions(rows: Sequence[Row]) -> tuple[dict[int, int], dict[int, int]]:
    """For each value, the conditions of the long branches without which it is not needed; and each condition's bit.

    A set of conditions is a number, with a bit for each.
    """
    every = dict.fromkeys(a for depth, op, _, a, _, _, _ in rows if op == _CHOICE and depth)
    bits = {condition: 1 << position for position, condition in enumerate(every)}
    found = dict[int, int]()
    for depth, op, out, a, b, c, _ in reversed(rows):
        under = found[out] = found.get(out, 0) if depth else 0  # without depth it is computed once, before all rows
        found[a], found[c] = found.get(a, -1) & under, found.get(c, -1) & under
        found[b] = found.get(b, -1) & (under | bits[a] if op == _CHOICE and depth else under)
    sets = Counter(found.values())
    sizes = {condition: sum(count for under, count in sets.items() if under & bit) for condition, bit in bits.items()}
    bits = {condition: bit for condition, bit in bits.items() if sizes[condition] >= _LONG_BRANCH}
    long = sum(bits.values())
    return {name: under & long for name, under in found.items()}, bits
