"""The places where an expression changes branch: each `where`, `min`, `max` and `abs`."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations

from .expression import COMPARISONS, Expression, Operation

_ZERO = (Operation("number", 0.0),)


@dataclass(frozen=True)
class Switch:
    """The branch changes with the sign of `gap`. A `where` has a `jump`: its first branch less its second."""

    place: str
    gap: Expression
    jump: Expression | None


def switches_in(expression: Expression, place: str) -> Iterator[Switch]:
    """Inner ones come first."""

    def difference(first: tuple[Operation, ...], second: tuple[Operation, ...]) -> Expression:
        return Expression(expression.text, (*first, *second, Operation("apply", "-", 2)))

    operations = expression.operations
    starts: list[int] = []  # where each value on the stack begins among the operations
    compared: dict[int, Expression] = {}
    for position, (kind, name, count) in enumerate(operations):
        if kind != "apply":
            starts.append(position)
            continue
        ends, first = [*starts[-count:], position], starts[-count]
        starts[-count:] = [first]
        if name not in (*COMPARISONS, "where", "min", "max", "abs"):
            continue
        parts = [operations[begin:end] for begin, end in zip(ends, ends[1:], strict=False)]
        if name in COMPARISONS:
            compared[first] = difference(*parts)
        elif name == "where":
            yield Switch(place, compared[first], difference(*parts[1:]))
        else:
            for pair in combinations([*parts, _ZERO] if name == "abs" else parts, 2):
                yield Switch(place, difference(*pair), None)
