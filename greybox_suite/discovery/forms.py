"""The forms that a missing term may have, in a model's own variables."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations, permutations

import numpy as np

from ..estimation.fitted import Fitted
from ..estimation.trajectory import Trajectory
from ..model.expression import parse
from ..model.summands import as_factor, summands

_HALVES = (0.1, 0.5)  # of a variable's largest value: where a saturating form is screened; the fit then moves it
_BRIMS = (0.6, 0.8)  # of its range: the same for the level of an overflow
_ALIKE = 3  # two variables within this factor of each other in size may be of one sort, such as temperatures


@dataclass(frozen=True)
class Form:
    """`sort` is its line of the prior costs. `{K}` in the text starts at `half`."""

    text: str
    sort: str
    half: float | None = None
    is_difference: bool = False

    def written(self, half: str | None = None) -> str:
        return self.text.format(K=half or f"{self.half:.6g}") if self.half else self.text

    @property
    def names(self) -> tuple[str, ...]:
        return parse(self.written(), "a form").names


def own_rates(fit: Fitted, states: Sequence[str]) -> list[str]:
    """The definitions that the drift uses, and its summands."""
    equations = fit.model.equations
    drifts = [equations.drift[state] for state in states]
    used = equations.reach(drifts)
    parts = [own.text for drift in drifts for own in summands(drift) if not own.depth]
    return list(dict.fromkeys([*(name for name in equations.define if name in used), *parts]))


def _all_forms(fit: Fitted, path: Trajectory, among: Sequence[str]) -> Iterator[Form]:
    equations = fit.model.equations
    states = [name for name in among if path.varies(name)]
    inputs = [name for name in equations.physical_inputs if path.varies(name)]
    variables = [*states, *inputs]
    yield Form("1", "plain term")
    yield from (Form(name, "plain term") for name in variables)
    sizes = {name: np.abs(path[name]).mean() for name in variables}
    for a, b in combinations(variables, 2):
        if a in states and sizes[a] / _ALIKE < sizes[b] < sizes[a] * _ALIKE:
            yield Form(f"({b} - {a})", "plain term", is_difference=True)
    yield from (Form(f"{a}*{b}", "product") for a, b in combinations(variables, 2) if a in states)
    yield from (Form(f"{name}^2", "product") for name in states)
    yield from (Form(as_factor(rate), "rate of the model") for rate in own_rates(fit, among))
    expressions = [*equations.drift.values(), *equations.define.values()]
    waves = [f"{wave}({name})" for name in states if np.ptp(path[name]) > 1 for wave in ("sin", "cos")]
    if any(op.kind == "apply" and op.value in ("sin", "cos", "tan") for own in expressions for op in own.operations):
        yield from (Form(f"{wave}({name})", "product") for name in states for wave in ("sin", "cos"))
    positive = [name for name in states if path[name].min() > -0.05 * path[name].max()]
    halves = [(name, float(share * path[name].max())) for name in positive for share in _HALVES]
    yield from (Form(f"{name}/({{K}} + {name})", "rare term", half) for name, half in halves)
    brims = [(name, float(path[name].min() + share * np.ptp(path[name]))) for name in positive for share in _BRIMS]
    yield from (Form(f"max({name} - {{K}}, 0)", "overflow", brim) for name, brim in brims if brim > 0)
    yield from (Form(f"{name}^3", "rare term") for name in states)
    yield from (Form(f"{a}^2*{b}", "rare term") for a, b in permutations(states, 2))
    yield from (Form(f"{name}^2/({{K}}^2 + {name}^2)", "rare term", half) for name, half in halves)
    yield from (Form(f"{b}*{a}/({{K}} + {a})", "rare term", half) for a, half in halves for b in states if b != a)
    yield from (
        Form(f"{a}/{b}", "rare term") for a, b in permutations(variables, 2) if path[b].min() > 0.02 * path[b].max() > 0
    )
    yield from (Form(wave, "unexpected angle") for wave in waves)  # an angle that the model does not show to be one


def forms(fit: Fitted, states: Sequence[str], most: int) -> list[Form]:
    """In these states and the inputs. The commonest come first; of those that are proportional, only the first."""
    path, found, shapes = Trajectory.of(fit), list[Form](), list[np.ndarray]()
    for form in _all_forms(fit, path, states):
        values = path[form.written()]
        if 0 < (length := np.linalg.norm(values)) < np.inf and all(
            abs(own @ values) < length * (1 - 1e-12) for own in shapes
        ):
            found.append(form)
            shapes.append(values / length)
        if len(found) == most:
            break
    return found
