"""Which proposals promise most, from the residuals' slopes. A pass of the filter gives those of many at once."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from greybox_suite.describe.model.edits import add_to_drift, fresh_name
from greybox_suite.describe.model.expression import parse
from greybox_suite.estimate.estimation.fitted import Fitted
from greybox_suite.improve.discovery.priors import prior_cost
from greybox_suite.improve.discovery.term_screening import Regression, slopes_at_zero

from .addition import Addition
from .mechanism import Proposal

_IN_A_PASS = 160  # columns


@dataclass(frozen=True)
class Lead:
    """An addition whose starts are the screen's. `drop` is what it promises to take from the sum of squares."""

    addition: Addition
    drop: float
    strength: str

    @property
    def fingerprint(self) -> object:
        return self.addition, self.drop

    def gain(self, n_values: int) -> float:
        """Beyond what the score will charge for it."""
        addition = self.addition
        return self.drop - len(addition.parameters) * math.log(n_values) - prior_cost(addition.prior_lines)


def _slopes(fit: Fitted, columns: Sequence[tuple[str, str]]) -> np.ndarray:
    """In the coefficient of each form, which is added to a state's balance or as a share to a rate."""
    model = fit.model
    stem = fresh_name("probed", {name.partition("_")[0] for name in model.equations.names})
    names, shares = [f"{stem}_{number}" for number in range(len(columns))], dict[str, str]()
    for name, (place, form) in zip(names, columns, strict=True):
        if place not in model.states:
            shares[place] = f"{shares.get(place, '1')} + {name}*{form}"
    factors = {place: f"{place}*({text})" for place, text in shares.items()}
    keys = Addition("", "", "", "", substitutions=factors).substituted(model)
    for name, (place, form) in zip(names, columns, strict=True):
        if place in model.states:
            add_to_drift(keys, place, f"{name}*{parse(form, place)}")
    keys.setdefault("parameters", {}).update(dict.fromkeys(names, 0.0))
    return slopes_at_zero(fit, model, keys, tuple(names), names)


def screen_proposals(fit: Fitted, proposals: Sequence[Proposal]) -> list[Lead]:
    """Those whose parameters get the signs that they need, the most promising first."""
    columns = list(dict.fromkeys((effect.place, effect.form) for proposal in proposals for effect in proposal.effects))
    if not columns:
        return []
    passes = [_slopes(fit, columns[first : first + _IN_A_PASS]) for first in range(0, len(columns), _IN_A_PASS)]
    regression, positions = Regression(fit, np.hstack(passes)), {column: n for n, column in enumerate(columns)}
    leads = []
    for proposal in proposals:
        names = list(dict.fromkeys(effect.parameter for effect in proposal.effects))
        weights = np.zeros((len(proposal.effects), len(names)))
        for row, effect in enumerate(proposal.effects):
            weights[row, names.index(effect.parameter)] = effect.weight
        drop, sizes = regression.combined(
            [positions[effect.place, effect.form] for effect in proposal.effects], weights
        )
        if drop and (proposal.is_signed or sizes.min() > 0):
            assert isinstance(proposal.repair, Addition)
            starts = dict(zip(names, [sizes[0], *(sizes[1:] / sizes[0])], strict=True))
            leads.append(Lead(_with_starts(proposal.repair, starts), drop, names[0]))
    return sorted(leads, key=lambda lead: -round(lead.gain(fit.n_obs), 3))


def _with_starts(addition: Addition, starts: dict[str, float]) -> Addition:
    parameters = dict(addition.parameters)
    for name, start in starts.items():
        entry = parameters[name]
        parameters[name] = (
            entry | {"start": float(min(start, entry.get("max", math.inf)))}
            if isinstance(entry, dict)
            else float(start)
        )
    return replace(addition, parameters=parameters)
