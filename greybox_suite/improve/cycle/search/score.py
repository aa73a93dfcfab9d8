"""The one score by which the cycle compares accounts of the data. The lower, the better.

    score = -2 evidence / tempering + ln(values / tempering) for each parameter + the prior costs

With many white residuals the tempering is 1, and this is BIC with a prior. Where the misses of even the best account
persist from row to row, no model is true, and the values are worth fewer independent ones. The tempering is that ratio.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from greybox_suite.compute.objective.blocks import row_squares
from greybox_suite.describe.model.amounts import subtracted_pairs
from greybox_suite.describe.model.equations import Equations
from greybox_suite.describe.model.expression import parse
from greybox_suite.estimate.estimation.fitted import Fitted
from greybox_suite.improve.diagnosis.diffusion import diffusion_parameters
from greybox_suite.improve.discovery.candidates import Account
from greybox_suite.improve.discovery.laws import Law
from greybox_suite.improve.discovery.priors import prior_cost
from greybox_suite.improve.discovery.relations import Relation, Term
from greybox_suite.improve.discovery.terms import AddedTerm, overdraws
from greybox_suite.improve.mechanisms.addition import Addition

_USUAL_ALPHA = 0.01  # the prior costs are those for this level
WORTHWHILE = 0.05  # the relative fall of the simulation error that is worth a change, or another choice
WITHIN_REACH = 12  # in the score: about what one more repair costs
PERSISTENT = 2.0  # from this persistence on, the residuals are far from white


@dataclass(frozen=True)
class Score:
    """An account's score, in the parts from which it follows for any tempering.

    Each state's diffusion is an explanation of its own. It pays its price only where it gains more than that: otherwise
    it would be dropped, and the account loses that gain instead.
    """

    deviance: float
    n_values: int
    n_parameters: int
    prior: float
    diffusion_gains: dict[str, float]
    diffusion_prior: float

    def total(self, tempering: float = 1.0) -> float:
        fit = self.deviance / tempering + self._price(tempering) * self.n_parameters
        total = fit + self.of_the_diffusion(tempering) + self.prior
        return total if math.isfinite(total) else math.inf

    def of_the_diffusion(self, tempering: float) -> float:
        """What a repair would save by making all diffusion needless."""
        most = self._price(tempering) + self.diffusion_prior
        return sum(min(gain / tempering, most) for gain in self.diffusion_gains.values())

    @property
    def disturbed_states(self) -> tuple[str, ...]:
        """Those whose diffusion earns its place."""
        price = self._price(1.0) + self.diffusion_prior
        return tuple(state for state, gain in self.diffusion_gains.items() if gain > price)

    def _price(self, tempering: float) -> float:
        """Of a parameter. It is never less than AIC's."""
        return max(math.log(self.n_values / tempering), 2)


@dataclass(frozen=True)
class Scorer:
    """`places` is how many the search for physics chooses from, and `laws` is the library in its order.

    `amounts` are the states of the user's model that cannot be negative, and that the data does not hold in place.
    """

    places: int
    laws: tuple[Law, ...]
    alpha: float
    declares_diffusion: bool
    amounts: tuple[str, ...] = ()

    fingerprint = None  # a search has only one

    def __call__(self, account: Account) -> Score:
        fit = account.fitted
        gains = _diffusion_gains(fit)
        prior = self._cost(list(self._prior_lines(account)))
        diffusion_prior = 0.0 if self.declares_diffusion else prior_cost(["process noise"])
        deviance = -2 * (account.evidence + account.few_runs_correction)
        return Score(deviance, fit.n_obs, fit.n_parameters - len(gains), prior, gains, diffusion_prior)

    def _cost(self, lines: list[str]) -> float:
        strictness = 2 * math.log(_USUAL_ALPHA / self.alpha)
        of_the_search = lines.count("change") * (2 * math.log(self.places) + strictness)
        return prior_cost(lines) + of_the_search + lines.count("trouble") * strictness

    def price_of_a_law(self, account: Account, target: str, variable: str) -> tuple[float, float]:
        """The least prior cost of a new law anywhere; and what it costs besides for this target, in this variable."""
        relation = account.relations.get(target) or Relation(target, account.fitted.model)
        variables = set(parse(variable, target).names)
        lines = [*_lines_of_a_target(account, target), *_lines_of_variables(variables, relation, account)]
        return self._cost(["change", "law"]), prior_cost(lines)

    def _prior_lines(self, account: Account) -> Iterator[str]:
        if any(isinstance(repair, AddedTerm) for repair in account.others) and overdraws(account.fitted, self.amounts):
            yield "overdrawn amount"
        for repair in account.others:
            yield from (*repair.prior_lines, *repair.doubts)
        for rewrite in account.history.rewrites(account.fitted.model):
            yield from rewrite.doubts
        for relation in account.relations.values():
            yield from _lines_of_a_target(account, relation.target)
            for term in relation.terms:
                yield from self._lines_of_a_law(term, relation, account)

    def _lines_of_a_law(self, term: Term, relation: Relation, account: Account) -> Iterator[str]:
        if not (term.law or term.curve):  # the user's own law, to which another was added
            yield "law as a term"
            return
        yield from ("change", "law")
        if term.curve:
            yield "free curve"
        if term.law in self.laws:
            yield from ["later in the library"] * self.laws.index(term.law)
        if term.law and "location" in term.law.kinds.values():
            yield "bump or step"
        if term.in_two:
            yield "second variable"
        variables = {name for argument in term.arguments for name in parse(argument, relation.target).names}
        yield from _lines_of_variables(variables, relation, account)


@dataclass(frozen=True)
class Prices:
    """What a further law must gain in deviance, for the score to prefer it to this account. No other is worth a fit."""

    scorer: Scorer
    account: Account
    score: Score
    tempering: float

    def surcharge(self, target: str, variable: str) -> float:
        """In the score, beyond what a law costs in the likeliest place."""
        return self.scorer.price_of_a_law(self.account, target, variable)[1]

    def needed(self, target: str, variable: str, tempering: float) -> float:
        """If it leaves misses of this `tempering`. A law need not add a parameter, and may spare the diffusion."""
        price = sum(self.scorer.price_of_a_law(self.account, target, variable))
        return tempering * (price - self.score.of_the_diffusion(tempering))


def _lines_of_a_target(account: Account, target: str) -> Iterator[str]:
    laws = [term for relation in account.relations.values() for term in relation.terms]
    added = [repair for repair in account.others if isinstance(repair, AddedTerm) and not repair.open]
    found = {name for term in laws for name in term.names.values()}
    found |= {name for term in added for name in term.names.values()}
    found |= {name for repair in account.others if isinstance(repair, Addition) for name in repair.parameters}
    if target in found:
        yield "law inside a law"
    if any(target in definition.names for definition in account.fitted.model.equations.define.values()):
        yield "part of a rate"


def _lines_of_variables(variables: set[str], relation: Relation, account: Account) -> Iterator[str]:
    equations = account.fitted.model.equations
    if "t" in variables:
        yield "time as a cause"
    if variables & _states_apart_from(relation, equations):
        yield "distant state"
    pairs = [pair for drift in relation.before.equations.drift.values() for pair in subtracted_pairs(drift)]
    if any({relation.target, state} == set(pair) for pair in pairs for state in variables & set(equations.states)):
        yield "surroundings follow"


def small_sample_factor(fit: Fitted) -> float:
    """Bartlett's correction, as for a regression: in few values the noise is fitted too small, which inflates gains."""
    shared = np.sum(fit.information.free & ~fit.problem.per_run)
    return float(fit.n_obs / max(fit.n_obs - shared, 1))


def persistence_of(fit: Fitted) -> float:
    """How many of the fit's values are worth one independent value.

    That is 1 + 2 times the sum of the residuals' autocorrelations, each less what chance could give.
    """
    persistence = 1.0
    for correlation in fit.likelihood.autocorrelations(fit.x):
        excess = correlation - 2 / math.sqrt(fit.n_obs)
        if not excess > 0:
            break
        persistence += 2 * excess
    return persistence


def _states_apart_from(relation: Relation, equations: Equations) -> set[str]:
    """The states that had no part in any balance or output that the target enters."""
    before = relation.before.equations
    formulas = {**before.observe, **before.drift}
    near = set[str]()
    for name, formula in formulas.items():
        if relation.target in before.reach([formula]):
            near |= {name, *before.reach([formula])}
    return set(equations.states) - near


def _diffusion_gains(fit: Fitted) -> dict[str, float]:
    """For each state with diffusion, about the likelihood ratio against none, without a refit.

    Setting it to zero with all else held overstates that ratio, and Wald's statistic understates it. This is their
    geometric mean.
    """
    equations, gains = fit.problem.equations, {}
    for state in equations.physical_states:
        entries = fit.problem.among(diffusion_parameters(equations, state))
        if not entries.any():
            continue
        gains[state] = 0.0
        if fit.x[entries].any():
            held = 2 * (fit.likelihood.value(fit.x * ~entries) - fit.solution.quadratic.value)
            variances = row_squares(fit.information.directions)[entries]
            wald = float(np.sum(fit.x[entries] ** 2 / np.maximum(variances, 1e-200)))
            gains[state] = math.sqrt(max(held, 0) * min(wald, max(held, 0))) if wald else 0.0
    return gains
