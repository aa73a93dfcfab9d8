"""A term of a model rewritten as a law, a free curve, or a product or sum of them."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from greybox_suite.describe.model.arithmetic import NUMPY
from greybox_suite.describe.model.curve import Curve
from greybox_suite.describe.model.edits import fresh_name, separated, tidied, without
from greybox_suite.describe.model.expression import parse
from greybox_suite.describe.model.model import Model

from .laws import Law
from .matching import Match, is_positive


@dataclass(frozen=True)
class Term:
    """One function of `arguments`. Without a law or a curve, it is the user's own definition, `arguments[0]`.

    `names` maps the law's parameters to their names in the model; those in `numbers` are written in.
    """

    arguments: tuple[str, ...]
    law: Law | None = None
    curve: Curve | None = None
    names: Mapping[str, str] = field(default_factory=dict)
    numbers: Mapping[str, float] = field(default_factory=dict)

    @property
    def title(self) -> str:
        if self.law:
            return self.law.name
        if self.curve:
            return "free curve"
        return "the original"

    @property
    def in_two(self) -> bool:
        """Whether it is a law in several variables, or in the ratio of two."""
        return bool(self.law) and (len(self.arguments) > 1 or "/" in self.arguments[0])

    @property
    def text(self) -> str:
        if not self.law:
            return f"{self.curve.name}({self.arguments[0]})" if self.curve else self.arguments[0]
        written = {name: f"{value:.12g}" for name, value in self.numbers.items()}
        text = self.law.parsed.substitute(
            {**self.names, **written, **dict(zip(self.law.variables, self.arguments, strict=True))}
        )
        text = re.sub(r"^1\*|^0 \+ ", "", text).replace(" - 0)", ")")
        return re.sub(r"\(\(([^()]*)\)\)", r"(\1)", text)

    @property
    def scaling(self) -> list[str]:
        """The model's parameters that together multiply the term."""
        if self.law and self.law.structure[2] and set(self.law.structure[0]) <= set(self.names):
            return [self.names[name] for name in self.law.structure[0]]
        return list(self.curve.coefficients) if self.curve else []

    @property
    def linear(self) -> list[str]:
        """The model's parameters that enter the term linearly."""
        return [self.names[name] for name in self.law.structure[0] if name in self.names] if self.law else self.scaling

    @property
    def intercept(self) -> list[str]:
        if self.law and self.law.structure[1] in self.names:
            return [self.names[str(self.law.structure[1])]]
        return list(self.curve.coefficients[:1]) if self.curve else []

    @property
    def fingerprint(self) -> object:
        return self.title, self.text

    def holding(self, parameter: str, value: float) -> "Term":
        in_term = next(name for name, given in self.names.items() if given == parameter)
        names = {name: given for name, given in self.names.items() if name != in_term}
        return replace(self, names=names, numbers={**self.numbers, in_term: value})

    @np.errstate(all="ignore")
    def value(self, arguments: list[np.ndarray], values: Mapping[str, Any], functions: Any = NUMPY) -> np.ndarray:
        """The term at these values of its arguments."""
        if self.curve:
            return np.asarray(self.curve.value(arguments[0], [values[name] for name in self.curve.coefficients]))
        if not self.law:
            return arguments[0]
        known = {name: values[given] for name, given in self.names.items()} | dict(
            zip(self.law.variables, arguments, strict=True)
        )
        return np.asarray(self.law.parsed.evaluate({"pi": np.pi, **self.numbers, **known}, functions))


@dataclass(frozen=True)
class Relation:
    """What stands for `target`: its `terms`, joined by `operator`. `before` is the model that it came from."""

    target: str
    before: Model
    terms: tuple[Term, ...] = ()
    operator: str = "*"

    @property
    def text(self) -> str:
        if self.operator == "+" or len(self.terms) < 2:
            return " + ".join(term.text for term in self.terms)
        texts = [term.text for term in sorted(self.terms, key=lambda term: not term.scaling)]
        sums = {text for text in texts if parse(text, self.target).operations[-1].value in ("+", "-")}
        return "*".join(f"({text})" if text in sums else text for text in texts).replace("*1/", "/")

    @property
    def title(self) -> str:
        return (" plus " if self.operator == "+" else " times ").join(term.title for term in self.terms)

    @property
    def fingerprint(self) -> object:
        return self.target, self.operator, self.terms

    def renamed(self, names: Mapping[str, str]) -> "Relation":
        """With other names in its terms' arguments."""
        terms = (
            replace(term, arguments=tuple(parse(a, self.target).substitute(names) for a in term.arguments))
            for term in self.terms
        )
        return replace(self, terms=tuple(terms))

    def less(self, position: int) -> "Relation":
        return replace(self, terms=self.terms[:position] + self.terms[position + 1 :])


@dataclass(frozen=True)
class Slot:
    """A place for one more term in a relation, and the variable that the term is to depend on."""

    rest: Relation
    variable: str
    position: int = 99

    @property
    def key(self) -> tuple[str, ...]:
        """Equal for the same place, whichever term holds the scale."""
        others = (f"{self.rest.operator} {term.title} {term.arguments}" for term in self.rest.terms)
        return self.rest.target, self.variable, *others

    @property
    def fingerprint(self) -> object:
        return self.rest, self.variable, self.position

    def filled(self, term: Term) -> Relation:
        terms = self.rest.terms
        return replace(self.rest, terms=(*terms[: self.position], term, *terms[self.position :]))

    def taken(self, model: Model) -> set[str]:
        """The names that a new term cannot have. Those of the term that it replaces are free again."""
        emptied = separated(model, self.rest.target).replace(self.rest.target, self.rest.text or "0").equations
        return {*emptied.names, *emptied.curves}


def law_term(found: Match, target: str, taken: Collection[str]) -> tuple[Term, dict[str, float]]:
    """The matched law with its parameters named after the target, and their starts."""
    law, names = found.law, dict[str, str]()
    for name in law.parameters:
        # A law that the user wrote in the model's own variables keeps the user's names.
        wanted = name if law.variables == found.arguments and law.name == law.expression else f"{target}_{name}"
        names[name] = fresh_name(wanted, {*taken, *names.values()})
    term = Term(found.arguments, law, names=names, numbers={law.reference_name: found.reference})
    return term, {names[name]: value for name, value in found.values.items()}


def _without_redundancy(relation: Relation, values: dict[str, float]) -> Relation:
    """A product needs only one scale, and a sum only one intercept. The others move into that one."""
    product = relation.operator == "*"
    shared = [term.scaling if product else term.intercept for term in relation.terms]
    having = sorted((i for i, name in enumerate(shared) if name), key=lambda i: relation.terms[i].curve is None)
    terms = list(relation.terms)
    for i in having[1:]:
        # A coefficient that has become a law itself has no value to move.
        if terms[i].curve or not {*shared[i], *shared[having[0]]} <= set(values):
            continue
        size = values[shared[i][0]]
        if not size and product:
            continue
        terms[i] = terms[i].holding(shared[i][0], float(product))
        values.update({name: values[name] / size for name in shared[i][1:]})
        values.update({name: values[name] * size if product else values[name] + size for name in shared[having[0]]})
    return replace(relation, terms=tuple(terms))


def written_in(model: Model, relation: Relation, starts: Mapping[str, float]) -> tuple[Model, Relation]:
    """The model with the relation in place of its target. An empty relation puts the original back."""
    model = separated(model, relation.target)
    target, parameters = relation.target, model.equations.parameters
    values = {name: p.start for name, p in parameters.items() if p.start is not None} | dict(starts)
    relation = _without_redundancy(relation, values)
    keys = without(model, [target, *starts])
    if not any(term.law or term.curve for term in relation.terms):
        before = separated(relation.before, target)
        old = before.equations
        for name in old.reach([parse(target, target)]) & set(old.names):
            if name == target or name not in model.equations.names:
                section, entry = old.entry(name)
                keys[section][name] = entry
        return tidied(model, keys), replace(relation, terms=())
    keys["define"][target] = relation.text
    for term in relation.terms:
        if term.curve:
            keys.setdefault("curves", {})[term.curve.name] = {"knots": list(term.curve.knots)}
            keys["parameters"] |= {name: values[name] for name in term.curve.coefficients}
        for in_term, name in term.names.items():
            if name in values and term.law:
                positive = is_positive(term.law, in_term) or (term.scaling == [name] and values[name] > 0)
                keys["parameters"][name] = {"start": values[name], "min": 0.0} if positive else values[name]
    for name in set(starts) - {name for term in relation.terms for name in (*term.names.values(), *term.scaling)}:
        keys["parameters"].pop(name, None)
    return tidied(model, keys), relation
