"""Screening for missing terms and slips: every form in every drift, from one pass of the filter."""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations, count
from typing import Any

import numpy as np

from greybox_suite._effort import counted, spend
from greybox_suite.compute.objective.likelihood import Likelihood
from greybox_suite.describe.model.edits import add_to_drift, fresh_name, identifier, rebuilt, without
from greybox_suite.describe.model.expression import parse
from greybox_suite.describe.model.model import Model
from greybox_suite.estimate.estimation.cautions import pushed_to_zero
from greybox_suite.estimate.estimation.fitted import Fitted
from greybox_suite.improve.diagnosis.projection import Projected

from .forms import Form, forms
from .priors import prior_cost
from .repairs import Repair
from .slips import FreedConstant, Rescaled, Shifted, rescalings
from .terms import AddedTerm

_MOST_COLUMNS = 160  # forms times states; the cost of the pass grows with it
_MOST_STATES = 8
_OF_A_LAW = 3  # parameters
_NEW = 1e-6  # the squared share of a column that the model's own parameters cannot make, below which it adds nothing


@dataclass(frozen=True)
class Lead:
    """`drop` is what the repairs promise to take from the sum of squares, with `extra` parameters.

    With a `variable`, the one repair is a term whose shape in that variable is still to be found.
    """

    repairs: tuple[Repair, ...]
    drop: float
    extra: int
    variable: str = ""

    @property
    def fingerprint(self) -> object:
        return self.repairs, self.drop, self.variable

    @property
    def cost(self) -> float:
        """A factor may turn out to be a round number, so it is not yet charged for being free."""
        return prior_cost(line for repair in self.repairs for line in repair.prior_lines if line != "free factor")


def _probed(
    fit: Fitted,
    states: Sequence[str],
    shapes: Sequence[Form],
    slips: Sequence[Rescaled | Shifted],
    constants: list[str],
) -> np.ndarray:
    """The residuals' slopes: in a coefficient for each state and form, in each slip, and in each constant."""
    model, numbers = fit.model, count()
    stem = fresh_name("probed", {name.partition("_")[0] for name in model.equations.names})
    # Inner summands first, and each from the right, so that no edit moves the place of a later one.
    named = {other: replace(other, name=f"{stem}_{next(numbers)}") for other in slips}
    for slip in sorted(slips, key=lambda other: not isinstance(other, Shifted))[::-1]:
        model = named[slip].apply(model)
    keys, coefficients = without(model, constants), []
    keys["parameters"] |= {name: model.equations.constants[name] for name in constants}
    for state in states:
        names = [f"{stem}_{next(numbers)}" for _ in shapes]
        added = (f"{name}*{form.written()}" for name, form in zip(names, shapes, strict=True))
        add_to_drift(keys, state, " + ".join(added))
        coefficients += names
    keys["parameters"] |= dict.fromkeys(coefficients, 0.0)
    zeros = (*coefficients, *(named[other].name for other in slips if isinstance(other, Shifted)))
    return slopes_at_zero(fit, model, keys, zeros, [*coefficients, *(named[other].name for other in slips), *constants])


def slopes_at_zero(
    fit: Fitted, model: Model, keys: Mapping[str, Any], zeros: tuple[str, ...], wanted: Sequence[str]
) -> np.ndarray:
    """The residuals' slopes in the `wanted` parameters of these keys, which are the fit's while `zeros` are zero."""
    problem = fit.problem.of(rebuilt(model, keys), zeros=zeros)
    if problem.filter.integrates and not fit.problem.filter.integrates:
        likelihood = Likelihood.at(problem, problem.given)
    else:
        likelihood = Likelihood(problem, fit.likelihood.grids, fit.likelihood.tolerance)
    order = list(problem.equations.parameters)
    with np.errstate(all="ignore"), counted():
        spend(problem.filter.work_of_building)
        slopes = likelihood.regression(problem.given)[1]
    return np.asarray(np.nan_to_num(slopes[:, [order.index(name) for name in wanted]], posinf=0, neginf=0))


def _are_independent(gram: np.ndarray) -> bool:
    """Whether columns with these products are. Each is scaled by itself, as the product of tiny squares is zero."""
    lengths = np.sqrt(gram.diagonal())
    return bool(np.linalg.det(gram / lengths / lengths[:, None]) >= 1e-8)


class Regression:
    """Of the residuals on a few columns at a time, beyond the fit's own parameters."""

    def __init__(self, fit: Fitted, slopes: np.ndarray) -> None:
        projected = Projected.at(fit)
        weighted = slopes * projected.weights[:, None]
        left = projected.projection(weighted)
        self.whole, self.gram, self.pull = weighted.T @ weighted, left.T @ left, -projected.residuals @ left

    def along(self, columns: list[int], direction: Sequence[float] = (1,)) -> tuple[float, float]:
        """The drop and the coefficient, of this combination of the columns."""
        at, way = np.ix_(columns, columns), np.array(direction)
        square, pull = way @ self.gram[at] @ way, way @ self.pull[columns]
        return (pull**2 / square, pull / square) if square > _NEW * (way @ self.whole[at] @ way) + 1e-300 else (0, 0)

    def freely(self, columns: list[int]) -> tuple[float, np.ndarray]:
        gram = self.gram[np.ix_(columns, columns)]
        if not (all(self.along([column])[0] for column in columns) and _are_independent(gram)):
            return 0, np.zeros(len(columns))
        coefficients = np.linalg.solve(gram, self.pull[columns])
        return float(coefficients @ self.pull[columns]), coefficients

    def combined(self, columns: list[int], weights: np.ndarray) -> tuple[float, np.ndarray]:
        """The drop and the coefficients of some combinations of the columns, each of which is a column of `weights`."""
        at = np.ix_(columns, columns)
        gram, whole, pull = (
            weights.T @ self.gram[at] @ weights,
            weights.T @ self.whole[at] @ weights,
            self.pull[columns] @ weights,
        )
        if (gram.diagonal() <= _NEW * np.abs(whole.diagonal()) + 1e-300).any() or not _are_independent(gram):
            return 0, pull
        coefficients = np.linalg.solve(gram, pull)
        return float(coefficients @ pull), coefficients

    def _scaled(self, columns: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        lengths = np.sqrt(self.whole.diagonal()[columns]) + 1e-150
        return self.gram[np.ix_(columns, columns)] / np.outer(lengths, lengths), self.pull[columns] / lengths

    def in_pairs(self, columns: Sequence[int]) -> np.ndarray:
        """The drop of every two of them."""
        gram, pull = self._scaled(columns)
        squares = gram.diagonal() * (gram.diagonal() > _NEW)
        volume = np.outer(squares, squares) - gram**2
        top = np.outer(pull**2, squares) + np.outer(squares, pull**2) - 2 * gram * np.outer(pull, pull)
        return np.divide(top, volume, np.zeros_like(top), where=volume > 1e-8 * np.outer(squares, squares) + 1e-300)

    def together(self, columns: Sequence[int]) -> float:
        gram, pull = self._scaled(columns)
        sizes, vectors = np.linalg.eigh(gram)
        return float(np.sum((pull @ vectors[:, sizes > _NEW]) ** 2 / sizes[sizes > _NEW]))


def _term(taken: Collection[str], form: Form, sizes: dict[str, float], has_yield: bool = False) -> AddedTerm:
    sizes = dict(sorted(sizes.items(), key=lambda item: item[1] > 0))  # the source of a flow comes first
    first, last = next(iter(sizes)), next(reversed(sizes))
    starts = {"k": abs(sizes[first])} | ({"K": form.half} if form.half else {})
    starts |= {"Y": abs(sizes[last] / sizes[first])} if has_yield else {}

    def named(key: str) -> str:
        options = (
            identifier(f"{key}{number if number > 1 else ''}_{last if key == 'Y' else first}") for number in count(1)
        )
        return next(name for name in options if name not in taken)

    signs = {state: 1 if size > 0 else -1 for state, size in sizes.items()}
    return AddedTerm(first, form, signs, {key: named(key) for key in starts}, starts)


def _terms(model: Model, regression: Regression, states: Sequence[str], shapes: Sequence[Form]) -> Iterator[Lead]:
    """One form, in one balance or as a flow between two."""
    taken = model.equations.names
    for number, form in enumerate(shapes):
        columns, extra = {state: at * len(shapes) + number for at, state in enumerate(states)}, 1 + bool(form.half)
        # Where the model's own parameters can supply one end of a flow, the other end alone is the same repair.
        alone = {state: found for state in states if (found := regression.along([columns[state]]))[0]}
        for state, (drop, size) in alone.items():
            yield Lead((_term(taken, form, {state: size}),), drop, extra)
        for a, b in combinations(alone, 2):
            drop, size = regression.along([columns[a], columns[b]], (1, -1))
            if drop:
                yield Lead((_term(taken, form, {a: size, b: -size}),), drop, extra)
            drop, sizes = regression.freely([columns[a], columns[b]])
            if drop and sizes.all():
                yield Lead((_term(taken, form, {a: sizes[0], b: sizes[1]}, True),), drop, extra + 1)


def _sums(model: Model, regression: Regression, state: str, shapes: Mapping[int, Form]) -> Iterator[Lead]:
    """Two forms in one balance, as a feed and a washout are; and any function of one variable."""
    taken, columns = model.equations.names, [column for column, form in shapes.items() if not form.half]
    costs = np.array([prior_cost([shapes[column].sort]) for column in columns])
    promise = np.triu(regression.in_pairs(columns) - costs - costs[:, None], 1)
    for best in np.argsort(-promise, axis=None, kind="stable")[:2]:
        pair = [columns[at] for at in np.unravel_index(best, promise.shape)]
        drop, sizes = regression.freely(pair)
        if drop and sizes.all():
            first = _term(taken, shapes[pair[0]], {state: sizes[0]})
            second = _term({*taken, *first.names.values()}, shapes[pair[1]], {state: sizes[1]})
            yield Lead((first, second), drop, 2)
    for variable in (*model.states, *model.inputs, *model.equations.delays):
        of_variable = [column for column, form in shapes.items() if set(form.names) <= {variable}]
        if len(of_variable) > _OF_A_LAW:
            term = replace(_term(taken, Form("1", "plain term"), {state: 1.0}), open=True)
            yield Lead((term,), regression.together(of_variable) - (len(of_variable) - _OF_A_LAW), _OF_A_LAW, variable)


def _slips(
    fit: Fitted, regression: Regression, first: int, slips: Sequence[Rescaled | Shifted], constants: list[str]
) -> Iterator[Lead]:
    equations, pushed = fit.model.equations, set(pushed_to_zero(fit.information))
    for column, slip in enumerate(slips, first):
        drop, size = regression.along([column])
        if isinstance(slip, Shifted):
            stem = "offset"
        elif slip.section == "observe":
            stem = "gain"
        else:
            stem = "factor"
        name = fresh_name(identifier(f"{stem}_{slip.target}"), equations.names)
        if isinstance(slip, Shifted):
            yield Lead((replace(slip, name=name),), drop, 1)
            continue
        if drop and size != -1:
            yield Lead((replace(slip, factor=float(1 + size), name=name),), drop, 1)
        # A term that the fit has switched off shows no slope, so its other sign is simply tried.
        if slip.section != "observe" and pushed & equations.reach([parse(slip.was, slip.target)]):
            yield Lead((replace(slip, factor=-1.0),), math.inf, 0)
    for column, name in enumerate(constants, first + len(slips)):
        if drop := regression.along([column])[0]:
            yield Lead((FreedConstant(name, equations.constants[name]),), drop, 1)


def screen_terms(fit: Fitted, among: Sequence[str], deficient: Sequence[str]) -> tuple[list[Lead], list[str]]:
    """For the balances of these states, the most promising first. Of many, the `deficient` ones are screened.

    It also returns what there was no room for, in words.
    """
    equations, chosen = fit.model.equations, sorted(among, key=lambda state: state not in deficient)[:_MOST_STATES]
    states = [state for state in among if state in chosen]
    left_out: list[str] = []
    if not states:
        return [], left_out
    shapes, n_forms = forms(fit, among, _MOST_COLUMNS // len(states))
    if len(states) < len(among):
        left_out.append(f"A loose term was sought in only {len(states)} of {len(among)} balances")
    if len(shapes) < n_forms / 2:
        left_out.append("Of the forms of a loose term, only the commonest of each sort were screened")
    slips: list[Rescaled | Shifted] = [*rescalings(fit.model, states)]
    if len(fit.runs) > 1:  # in one run it is the trouble of an offset
        slips += [Shifted(name, "") for name, how in equations.measurements.items() if not how.family.positive]
    means = equations.reach([*(equations.drift[state] for state in states), *equations.observe.values()])
    constants = [name for name in equations.constants if name in means - equations.timing]
    regression = Regression(fit, _probed(fit, states, shapes, slips, constants))
    leads = [*_slips(fit, regression, len(states) * len(shapes), slips, constants)]
    leads += _terms(fit.model, regression, states, shapes)
    for place, state in enumerate(states):
        leads += _sums(fit.model, regression, state, dict(enumerate(shapes, place * len(shapes))))
    # Of equals the slips stay first. One form that is screened at two half-saturations is fitted once.
    ranked = sorted(leads, key=lambda lead: round(lead.extra * math.log(fit.n_obs) + lead.cost - lead.drop, 1))
    titles = [(lead.variable, *(repair.title for repair in lead.repairs)) for lead in ranked]
    firsts = dict(zip(reversed(titles), reversed(ranked), strict=True))
    return [lead for title, lead in zip(titles, ranked, strict=True) if firsts[title] is lead], left_out
