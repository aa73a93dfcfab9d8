"""Laws proposed for one place in a model, held against a free curve that is fitted inside the filter."""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from greybox_suite._cached import cached_property
from greybox_suite._effort import counted, spend
from greybox_suite._parallel import each
from greybox_suite.describe.model.amounts import is_level
from greybox_suite.describe.model.curve import Curve
from greybox_suite.describe.model.edits import fresh_name
from greybox_suite.errors import GreyboxError
from greybox_suite.estimate.estimation.fitted import Fitted
from greybox_suite.estimate.estimation.trajectory import Trajectory
from greybox_suite.improve.diagnosis.tracking import Tracking
from greybox_suite.improve.inversion.probing import probe
from greybox_suite.read.data.tables.units import is_in_celsius

from .additive import precision_weights
from .candidates import Account, Candidate, attempt, variables_of
from .laws import CELSIUS, STEP, Law
from .matching import Evidence, Match, match
from .relations import Relation, Slot, Term, law_term, written_in
from .repairs import Rewrite
from .terms import along_old_runs, signs_lost_by_a_law

KNOTS, _FINE_KNOTS = 6, 15
_WORK_OF_A_MATCH = 3e-5  # for each point
_BEYOND = 0.05  # of a law's largest value: by so much a smoothed state may take it past a bound
_TETHER = 0.01  # the weight of a law's distance from the curve, against that of its misfit
_HOPELESS = 12  # in BIC behind the best; a law predicted to be this far off is not refitted


@dataclass(frozen=True)
class Proposer:
    """Builds candidates from the account as it stands `now`. `temperatures` are variables said to be in Celsius.

    `tempering` is that of the score, which may let a law win that fits far worse than another.
    """

    now: Account
    laws: Sequence[Law]
    temperatures: Collection[str] = ()
    tempering: float = 1.0

    @property
    def fitted(self) -> Fitted:
        return self.now.fitted

    @property
    def fingerprint(self) -> object:
        return self.now, len(self.laws), self.tempering

    @cached_property
    def path(self) -> Trajectory:
        return Trajectory.of(self.fitted)

    def evidence(self, slot: Slot, tracking: Tracking | None) -> Evidence:
        """What the new term must be at each row: from the tracked target, or else from its present value."""
        path = tracking.trajectory if tracking else self.path
        weights = np.sqrt(precision_weights(path.state_sd[tracking.state])) if tracking else np.ones(len(path.time))
        values, rest = path[slot.rest.target], slot.rest
        if rest.terms and rest.operator == "*":
            return Evidence(path, weights * self.path[rest.text], weights * values)
        return Evidence(path, weights, weights * (values - (self.path[rest.text] if rest.terms else 0)))

    def _candidate(
        self, slot: Slot, term: Term, starts: Mapping[str, float], to_beat: float = -math.inf
    ) -> Candidate | None:
        target = slot.rest.target
        try:
            model, relation = written_in(self.fitted.model, slot.filled(term), starts)
        except GreyboxError:  # as where the target also sets an initial state, which cannot follow a state
            return None
        fitted = attempt(self.fitted, model, what=f"{target} = {relation.text}", to_beat=to_beat)
        if fitted is None:
            return None
        repair = Rewrite(target, slot.filled(term), starts, relation, doubts=self._doubts(relation, fitted))
        new = relation.terms[min(slot.position, len(relation.terms) - 1)]
        history, variables = self.now.history.then(repair), variables_of(model, target)
        return Candidate(fitted, history, (repair,), relation.title, target, relation.text, variables, slot, new)

    def _doubts(self, relation: Relation, fitted: Fitted) -> tuple[str, ...]:
        """The lines of the prior costs that a fitted law earns by its values."""
        doubts = ["negative amount"] if signs_lost_by_a_law(self.fitted, fitted) else []
        if any(term.law == CELSIUS and not self._in_celsius(term.arguments[0]) for term in relation.terms):
            doubts.append("unnamed temperature")
        if parameter := relation.before.equations.parameters.get(relation.target):

            def is_beyond(values: np.ndarray) -> bool:
                slack = _BEYOND * np.max(np.abs(values))
                return bool(np.min(values) < parameter.min - slack or np.max(values) > parameter.max + slack)

            # The old states are at hand, but a wrong model may have taken them where the new one never goes.
            target = relation.target
            if is_beyond(along_old_runs(self.fitted, fitted)[target]) and is_beyond(Trajectory.of(fitted)[target]):
                doubts.append("beyond the bounds")
        return tuple(doubts)

    def beside(self, candidate: Candidate) -> tuple["Proposer", Slot]:
        """For building on a candidate: a proposer at its fit, and its slot as it is written there."""
        assert candidate.slot
        relation = candidate.relations[candidate.target]
        rest = replace(relation, terms=tuple(term for term in relation.terms if term is not candidate.term))
        return replace(self, now=candidate), replace(candidate.slot, rest=rest)

    def curve(
        self, slot: Slot, tracking: Tracking | None = None, knots: int = KNOTS, to_beat: float = -math.inf
    ) -> Candidate | None:
        """The slot filled by a free curve, which starts from the tracked target or the present one."""
        if not self.path.varies(slot.variable):
            return None
        name = fresh_name(f"{slot.rest.target}_curve", slot.taken(self.fitted.model))
        evidence = self.evidence(slot, tracking)
        curve = Curve(name, tuple(self.path.knots(slot.variable, knots)))
        design = evidence.weighted(curve.basis(evidence.points[slot.variable]).T).T
        if not (np.isfinite(design).all() and np.isfinite(evidence.target).all()):
            return None
        lengths = np.linalg.norm(design, axis=0) + 1e-300
        starts = np.linalg.lstsq(design / lengths, evidence.target, rcond=1e-9)[0] / lengths
        values = dict(zip(curve.coefficients, starts.tolist(), strict=True))
        return self._candidate(slot, Term((slot.variable,), curve=curve), values, to_beat)

    def curves(self, places: Sequence[tuple[Slot, Tracking | None]], to_beat: float) -> list[Candidate | None]:
        return each(lambda place: self.curve(*place, to_beat=to_beat), places)

    def from_matches(self, slot: Slot, matches: Iterable[Match], to_beat: float = -math.inf) -> list[Candidate]:
        taken = slot.taken(self.fitted.model)
        terms = [law_term(found, slot.rest.target, taken) for found in matches]
        return list(filter(None, each(lambda term: self._candidate(slot, *term, to_beat), terms)))

    def matches(
        self, evidence: Evidence, choices: Sequence[tuple[str, ...]], laws: Sequence[Law] | None = None
    ) -> list[Match]:
        """Every law on every choice of as many variables. A variable that is never positive is turned round."""
        found = []
        for law in self.laws if laws is None else laws:
            for arguments in (choice for choice in choices if len(choice) == len(law.variables)):
                # In anything but a temperature this law is an exponential under a misleading name.
                if law == CELSIUS and laws is None and not self._may_be_celsius(arguments[0]):
                    continue
                if law == STEP and laws is None and arguments != ("t",):  # only a switch in time is estimated
                    continue
                turned = law.positive and evidence.points[arguments[0]].max() <= 0
                with counted():
                    spend(_WORK_OF_A_MATCH * len(evidence.target))
                found.append(match(law, (_negated(arguments[0]), *arguments[1:]) if turned else arguments, evidence))
        return [item for item in found if item]

    def _may_be_celsius(self, name: str) -> bool:
        """By its range. A state must also act by its differences, which a concentration does not."""
        equations = self.fitted.model.equations
        if self._in_celsius(name):
            return True
        if name == "t" or (name in equations.states and not is_level(equations, name)):
            return False
        return bool(-100 < self.path[name].min() < 230 and np.ptp(self.path[name]) > 10)

    def _in_celsius(self, name: str) -> bool:
        """By the user's word, or by the unit of its column."""
        equations = self.fitted.model.equations
        column = equations.inputs[name].column if name in equations.inputs else equations.measured_by(name)
        tables = [table for run in self.fitted.runs[:1] for table in run.source.tables] if column else []
        return name in self.temperatures or any(
            (at := table.match(column or "")) is not None and is_in_celsius(table, at) for table in tables
        )

    def from_tracking(
        self,
        slot: Slot,
        tracking: Tracking,
        choices: Sequence[tuple[str, ...]],
        count: int,
        done: Collection[Any],
        to_beat: float,
    ) -> list[Candidate]:
        """The laws that follow the tracked target best, refitted. `done` has the title and arguments of those tried."""
        matches = self.matches(self.evidence(slot, tracking), choices)
        # Tracked values are worth far fewer independent points than there are rows.
        matches.sort(key=lambda found: round(10 * math.log(found.misfit + 1e-300), 5) + len(found.values))
        new = [found for found in _distinct(matches)[:count] if (found.law.name, found.arguments) not in done]
        return self.from_matches(slot, new, to_beat)

    def from_curve(
        self, curve: Candidate, count: int, to_beat: float, refine: bool = True, densely: bool = False
    ) -> list[Candidate]:
        """The laws that promise most, refitted; and a finer curve, if the data asks for more than any law gives."""
        near, slot = self.beside(curve)
        if not near.path.varies(slot.variable):  # as where the smoother has overflowed
            return []
        evidence, tethered, at_curve = _around(curve, slot, near.path, densely)
        penalty = math.log(curve.fitted.n_obs)
        size = len(curve.term.scaling) if curve.term else 0

        def promised(found: Match) -> float:
            return curve.bic + round(found.misfit - at_curve, 4) + penalty * (len(found.values) - size)

        ranked = _distinct(sorted(self.matches(evidence, [(slot.variable,)]), key=promised))[:count]

        def loglik_needed(bic: float) -> float:
            """By a law of two parameters, to come within reach of this BIC."""
            return curve.fitted.loglik - (bic - curve.bic + self.tempering * (penalty * (size - 2) + _HOPELESS)) / 2

        def fitted(matches: Sequence[Match], bic: float) -> list[Candidate]:
            starts = [match(found.law, found.arguments, tethered) or found for found in matches]
            return near.from_matches(slot, starts, loglik_needed(bic))

        results = fitted(ranked[:2], curve.bic)
        best_bic = min([to_beat, *(result.bic for result in results)])
        others = [found for found in ranked[2:] if promised(found) < best_bic + _HOPELESS]
        results += fitted(others, best_bic)
        best = max([curve, *results], key=lambda result: result.fitted.loglik)
        left = at_curve - 2 * (best.fitted.loglik - curve.fitted.loglik)
        too_coarse = special.chdtrc(max(len(evidence.target) - size, 1), max(left, 0)) < 1e-3
        coarse = curve
        for knots in (9, 13) if refine and too_coarse else ():
            finer = near.curve(slot, knots=knots)
            if finer is None or finer.bic >= curve.bic:
                break
            curve = finer
            results.append(curve)
        # Before a curve is let win: a law with a sharp bend between two knots looks far worse there than it is.
        if refine and all(curve.bic <= result.bic for result in results) and curve.bic <= to_beat:
            tried = {result.term.law for result in results if result.term}
            rest = replace(self, laws=[law for law in self.laws if law not in tried])
            results += rest.from_curve(coarse, 2 * count, math.inf, refine=False, densely=True)
        return results


def _distinct(matches: list[Match]) -> list[Match]:
    """Two laws with the same misfit are one law in other words, as |x|^n and x^n are for a positive x."""
    kept: list[Match] = []
    for found in matches:
        if not any(math.isclose(found.misfit, other.misfit, rel_tol=1e-7) for other in kept):
            kept.append(found)
    return kept


def _negated(argument: str) -> str:
    left, minus, right = argument.partition(" - ")
    return f"{right} - {left}" if minus else f"-{argument}"


@dataclass(frozen=True)
class _Knots:
    """One variable's knots, standing in for a trajectory."""

    variable: str
    values: np.ndarray

    def __getitem__(self, argument: str) -> np.ndarray:
        return self.values if argument == self.variable else -self.values


def _around(curve: Candidate, slot: Slot, path: Trajectory, densely: bool) -> tuple[Evidence, Evidence, float]:
    """The raw data's likelihood near a fitted curve, as a sum of squares in a law's values at fine knots.

    This is inversion again: it scores a law almost as a refit would, at the cost of a small regression.
    `densely` takes a law by the spline nearest to it over the data.

    It takes the other parameters to act linearly, so the best match may need them to move absurdly far. A refit
    therefore starts from the second evidence, which also keeps a law near the curve. Last is the curve's own misfit.
    """
    assert curve.term
    variable, term, rest = slot.variable, curve.term, slot.rest
    knots = np.array(path.knots(variable, _FINE_KNOTS))
    factor = rest.text if rest.terms and rest.operator == "*" else "1"
    # Another factor that could still change its size would leave the law's own size open.
    factors = [term.scaling for term in rest.terms if term.scaling and factor != "1"] or [[]]
    frozen = [name for names in (term.scaling, *factors[1:]) for name in names]
    (found,) = probe(curve.fitted, [curve.target], {variable: knots.tolist()}, factor, frozen, factors[0])
    basis = found.curves[variable].basis
    slopes = found.columns[variable] @ np.linalg.inv(basis(knots))
    orthogonal, weights = np.linalg.qr(found.others(slopes))
    count = len(weights)
    weights = np.vstack([weights, math.sqrt(_TETHER) * np.asarray(np.linalg.qr(slopes, mode="r"))])
    if densely:
        points = np.append(knots, np.quantile(path[variable], np.linspace(0, 1, 8 * _FINE_KNOTS)))
        weights, knots = weights @ basis(knots) @ np.linalg.pinv(basis(points)), points
    residuals = orthogonal.T @ found.others(found.residuals)
    target = weights @ term.value([knots], curve.fitted.estimates)
    target[:count] -= residuals
    at = _Knots(variable, knots)
    return Evidence(at, weights[:count], target[:count]), Evidence(at, weights, target), float(residuals @ residuals)
