"""One more reaction among the species, by mass action, with one or two reactants and one or two products."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import combinations, combinations_with_replacement
from typing import Any

import numpy as np

from greybox_suite.describe.model.amounts import formulas_at
from greybox_suite.describe.model.expression import parse
from greybox_suite.describe.model.flows import Flow, text_of
from greybox_suite.improve.discovery.guarantees import conserved_totals
from greybox_suite.improve.mechanisms.addition import Addition, NewFlow, Share
from greybox_suite.improve.mechanisms.builders import new_flow
from greybox_suite.improve.mechanisms.mechanism import Mechanism, Proposal
from greybox_suite.improve.mechanisms.site import Site, positive

NAME = "further reaction"
_MOST_SPECIES, _MOST_IN_PAIRS = 25, 8
_INSTANT = 1000  # turnovers between two rows


def propose(site: Site) -> Iterator[Proposal]:
    species = site.at_most(_MOST_SPECIES, site.species, f"A {NAME}")
    paired = site.at_most(_MOST_IN_PAIRS, site.species, "A reaction with two reactants or products")
    if len(species) < 2:
        return
    totals = _totals(site)
    for reactants in [*((state,) for state in species), *combinations_with_replacement(paired, 2)]:
        others = [state for state in species if state not in (*reactants, *site.biomasses)]  # only cells make cells
        for products in [*((state,) for state in others), *combinations([s for s in others if s in paired], 2)]:
            for driver in ["", *_drivers(site)]:
                yield from _variants(site, reactants, products, driver, totals)


def _drivers(site: Site) -> list[str]:
    """What switches the model's own conversions on and off, such as a light or a hormone."""
    found = []
    for flow in site.conversions:
        outside = (name for name, power in flow.shape.factors if power == 1)
        found += [name for name in outside if not site.expander.names_in(name) & set(site.equations.states)]
    return [name for name in dict.fromkeys(found) if len(name) < 60 and site.path[name].min() >= 0][:1]


def _totals(site: Site) -> dict[str, np.ndarray]:
    """For each species, its weights in the totals that are conserved whatever the parameters are."""
    rng = np.random.default_rng(0)
    points = site.points | {
        name: site.points[name] * rng.uniform(0.5, 1, len(site.points["t"])) for name in site.equations.parameters
    }
    # Flow by flow, and each at one size: in their sum, a slow one would be lost beside a fast one.
    rates = np.vstack([_stoichiometry(site, flow, points) for flow in site.flows] or [np.zeros(len(site.species))])
    is_moving = rates.any(axis=0)
    weights = np.zeros((len(site.species), 0))
    if is_moving.any():
        totals = conserved_totals(rates[:, is_moving])
        weights = np.zeros((len(site.species), len(totals)))
        weights[is_moving] = (totals / np.linalg.norm(totals, axis=1, keepdims=True)).T
    return dict(zip(site.species, weights, strict=True))


@np.errstate(all="ignore")
def _stoichiometry(site: Site, flow: Flow, points: Mapping[str, Any]) -> np.ndarray:
    """What the flow does to each species at each point where it runs, as a share of the largest of those changes."""
    shares = [parse(text_of(flow.shares.get(state, ())), state) for state in site.species]
    changes = formulas_at(site.equations, points, shares)
    changes = changes / np.abs(changes).max(axis=1, keepdims=True)
    return changes[np.isfinite(changes).all(axis=1)]


def _variants(
    site: Site, reactants: tuple[str, ...], products: tuple[str, ...], driver: str, totals: dict[str, np.ndarray]
) -> Iterator[Proposal]:
    """With the coefficients that keep the totals or, if there are none, with ones; and with an estimated yield."""
    used: list[Share] = [(state, -1, str(reactants.count(state))) for state in dict.fromkeys(reactants)]
    taken, holding = sum(totals[state] for state in reactants), np.column_stack([totals[state] for state in products])
    counts = np.linalg.lstsq(holding, taken)[0] if holding.size else np.zeros(len(products))
    is_balanced = counts.min() > 1e-6 and np.allclose(holding @ counts, taken, atol=1e-7)
    coefficients = [f"{count:.8g}" if abs(count - round(count)) > 1e-6 else str(round(count)) for count in counts]
    constant = site.name(f"k_{'_'.join(dict.fromkeys(reactants))}_{'_'.join(products)}")
    form = "*".join([*([f"{reactants[0]}^2"] if len(used) < len(reactants) else reactants), *filter(None, [driver])])
    lines = ("which reaction", *["larger reaction"] * (len(reactants) + len(products) - 2 + bool(driver)))
    is_in_totals = np.any(taken) and holding.any()
    if not is_balanced and (len(products) > 1 or is_in_totals):
        lines += ("unbalanced reaction",)
    options: list[tuple[list[str], dict[str, dict[str, float]]]] = [
        (coefficients if is_balanced else ["1"] * len(products), {})
    ]
    if len(products) == 1:
        name = site.name(f"Y_{products[0]}")
        options.append(([name], {name: positive(1.0)}))
    for made, yields in options:
        shares = [*used, *((state, 1, coefficient) for state, coefficient in zip(products, made, strict=True))]
        equation = NewFlow("", tuple(shares), "").equation
        place = f"{equation}, driven by {driver}" if driver else equation
        says = f"A reaction is missing: {place}, with a rate constant of {{{constant}}}."
        found = new_flow(site, NAME, shares, constant, form, says, yields, (*lines, *["yield"] * len(yields)), place)
        if is_balanced and not yields and _fills_a_gap(site, reactants, products):  # without effects, it is raced
            assert isinstance(found.repair, Addition)
            entry = positive(site.weak([*reactants, *products], form), _all_but_instant(site, reactants, form))
            repair = replace(found.repair, parameters={constant: entry}, open_ended=(constant,))
            found = Proposal(repair, starts=(site.users_starts,), begins_afresh=True)
        yield found


def _fills_a_gap(site: Site, reactants: tuple[str, ...], products: tuple[str, ...]) -> bool:
    """Whether it makes one species that the model has but never makes, out of some that are there.

    The screen would misjudge that. The steps that use such a species have never run, and the other constants were
    bent to do without it, so the estimates are a worse guide than the user's starts.
    """
    is_there = [site.path[state].any() for state in reactants]
    return len(products) == 1 and not site.path[products[0]].any() and all(is_there)


def _all_but_instant(site: Site, reactants: tuple[str, ...], form: str) -> float:
    """The rate constant beyond which no row could tell the difference.

    A step that the model cannot do without may well be faster. Its constant then ends on this bound, and is reported.
    """
    turnover = float(np.nanmax(np.abs(site.path[form]))) / min(map(site.size, reactants)) or 1.0
    return float(f"{_INSTANT / (site.fit.problem.interval or site.span) / turnover:.1g}")


MECHANISM = Mechanism(NAME, propose)
