"""The search for a law: where to look, and what to try there."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import permutations

import pandas as pd

from greybox_suite._crew import shared
from greybox_suite._display import in_words
from greybox_suite._effort import counted, spend, survived
from greybox_suite.estimate.estimation.fitted import ALIKE
from greybox_suite.estimate.estimation.fitting import QUICK
from greybox_suite.improve.cycle.settings import Settings
from greybox_suite.improve.diagnosis.tracking import Tracking, tracking_of
from greybox_suite.improve.discovery.additive import AdditiveModel, additive_model
from greybox_suite.improve.discovery.candidates import MOST_WORK, QUICK_ITERATIONS, Account, Candidate, variables_of
from greybox_suite.improve.discovery.proposing import Proposer
from greybox_suite.improve.discovery.relations import Relation, Slot, Term
from greybox_suite.improve.inversion.screening import screen

from .score import Prices, persistence_of

FAR_BEHIND = 0.4  # of the best change's gain: a fit that will not reach this is left unfinished
_CLOSE = 5  # in log-likelihood: a curve this near to the best is never far behind
_FIRST_PAIRS, _WIDER_PAIRS = 3, 5
_AS_MUCH = 0.8
_UNDERSTATED = 1.5  # a law may gain this many times what a curve did, since it can bend between two knots
_WORK_OF_AN_ADDITIVE_MODEL = 0.25
_LAWS = 6  # refitted for the best curve; half as many for its close rivals


class LawSearch:
    """Adds to `candidates`. The first stage is enough for most faults; `widen` tries the costlier forms.

    Where the misses persist, any term that may wander takes them up, and so does a finer curve. A search that
    `is_rough` tries neither. With `prices`, places are left out where no law could pay. `rivals` are changes of
    the same account that were found elsewhere.
    """

    def __init__(
        self,
        now: Account,
        settings: Settings,
        candidates: list[Candidate],
        is_rough: bool = False,
        prices: Prices | None = None,
        rivals: Sequence[Account] = (),
    ) -> None:
        self._prices, self._rivals = prices, rivals
        self._is_rough, self._tracks = is_rough, bool(now.fitted.model.states) and not (is_rough or settings.is_network)
        self.fitted, self.relations, self.candidates = now.fitted, now.relations, candidates
        self.alpha, self.seed, self.progress = settings.criteria.alpha, settings.seed, settings.progress
        self.proposer = Proposer(now, settings.laws, settings.temperatures, prices.tempering if prices else 1.0)
        self._additive: dict[str, AdditiveModel | None] = {}
        self.pairs: list[tuple[str, str]] = []
        self._trackings: dict[str, Tracking | None] = {}
        self._curves: dict[tuple[str, ...], Candidate | None] = {}
        self._explored: list[Candidate] = []

    @property
    def curves(self) -> list[Candidate]:
        return sorted(filter(None, self._curves.values()), key=lambda curve: curve.bic)

    @property
    def trackings(self) -> list[Tracking]:
        return list(filter(None, self._trackings.values()))

    def tracking(self, target: str) -> Tracking | None:
        if target not in self._trackings and self._tracks:
            self.progress(f"tracking {target}")
            self._trackings[target] = None
            with survived(f"tracking {target}", MOST_WORK):
                self._trackings[target] = shared(tracking_of, self.fitted, target, self.alpha, QUICK, QUICK_ITERATIONS)
        return self._trackings.get(target)

    def additive(self, target: str) -> AdditiveModel | None:
        """Of the tracked target, if that is confirmed."""
        if target not in self._additive:
            self._additive[target], tracked = None, self.tracking(target)
            if tracked and tracked.confirmed:
                self.progress(f"additive model of {target}")
                with survived(f"the additive model of {target}"), counted():
                    spend(_WORK_OF_AN_ADDITIVE_MODEL * (1 + self.fitted.n_obs / 1000))
                    self._additive[target] = shared(additive_model, tracked, seed=self.seed)
        return self._additive[target]

    def choose_pairs(self, table: pd.DataFrame, suspects: Sequence[str], suspect: str | None) -> None:
        """Order the pairs of target and variable by the screening, favouring the deficient states' terms."""
        if suspect:
            table = (
                table[table["target"] == suspect]
                if suspect in set(table["target"])
                else screen(self.fitted, terms=[suspect]).table
            )
        # A law's scale that varies is a further factor of the term that the law stands for.
        owners = {name: r.target for r in self.relations.values() for term in r.terms for name in term.linear}
        # A mechanism whose constants needed laws would be the wrong one.
        of_mechanisms = [
            name
            for repair in self.proposer.now.others
            for name in getattr(repair, "parameters", ())
            if repair.mechanism
        ]
        table = table if suspect else table[~table["target"].isin(of_mechanisms)]
        strengths: dict[tuple[str, str], float] = {}
        for row in table.itertuples():
            pair = (row.target if suspect else owners.get(row.target, row.target), row.variable)
            strength = (row.drop - row.df) * (1.25 if row.target in suspects else 1) - self._surcharge(*pair)
            if suspect or (row.p < 0.2 and strength > 0 and not self._would_drain(*pair)):
                strengths[pair] = max(strength, strengths.get(pair, strength))
        self.pairs = sorted(strengths, key=lambda pair: -strengths[pair])

    def _would_drain(self, target: str, variable: str) -> bool:
        """Whether the target is a reaction's rate, which as a law in this variable would go on without its reactants.

        The parameters within that rate can take the law in its place.
        """
        reaction = self.fitted.model.equations.reactions.get(target)
        return reaction is not None and any(species != variable for species, _ in reaction.reactants)

    def _surcharge(self, target: str, variable: str) -> float:
        return self._prices.surcharge(target, variable) if self._prices else 0.0

    def _could_pay(self, curve: Candidate) -> bool:
        """Whether a law in the curve's place could score better than the account as it stands."""
        assert curve.slot
        if self._prices is None:
            return True
        now, gain = self.proposer.now, 2 * (curve.evidence - self.proposer.now.evidence)
        gain += 2 * (curve.few_runs_correction - now.few_runs_correction)
        if curve.target in now.relations and len(curve.slot.rest.terms) < len(now.relations[curve.target].terms):
            return gain > ALIKE  # it takes the place of a law, whose equals the second look tries
        tempering = min(self._prices.tempering, persistence_of(curve.fitted))
        return _UNDERSTATED * gain > self._prices.needed(curve.target, curve.slot.variable, tempering)

    def slots(self, target: str, variable: str) -> list[Slot]:
        """The ways in which a function of the variable could enter the target."""
        model, relation = self.fitted.model, self.relations.get(target)
        if relation is None:
            empty = Relation(target, model)
            if not variables_of(model, target):
                return [Slot(empty, variable)]
            original = Term((model.equations.define[target].text,))
            return [Slot(empty, variable), Slot(replace(empty, terms=(original,), operator="+"), variable)]
        for position, term in enumerate(relation.terms):
            if term.arguments == (variable,) and (term.law or term.curve):
                return [Slot(relation.less(position), variable, position)]
        if len(relation.terms) == 1:
            operators: tuple[str, ...] = ("*", "+")
        elif len(relation.terms) < 3:
            operators = (relation.operator,)
        else:
            operators = ()
        return [Slot(replace(relation, operator=operator), variable) for operator in operators]

    def explore(self, slots: Sequence[Slot]) -> None:
        """A free curve in each slot; then laws where the curve did best."""
        new = [slot for slot in {slot.key: slot for slot in slots}.values() if slot.key not in self._curves]
        if new:
            self.progress(
                f"fitting free curves: {in_words(dict.fromkeys(f'{s.rest.target} in {s.variable}' for s in new))}"
            )
        tracked = {tracking.target: tracking for tracking in self.trackings if tracking.confirmed}
        for slots_now in filter(None, (new[:1], new[1:])):  # the likeliest sets the mark for the others
            places = [(slot, tracked.get(slot.rest.target)) for slot in slots_now]
            for slot, curve in zip(slots_now, shared(self.proposer.curves, places, self._mark), strict=True):
                self._curves[slot.key] = curve
                self.candidates += filter(None, [curve])
        curves = self.curves
        for rank, curve in enumerate(curves[:4]):
            if curve in self._explored or not (
                self._promising(curve, 0.85 if rank else 0.5) and self._could_pay(curve)
            ):
                continue
            self._explored.append(curve)
            assert curve.slot
            self.progress(f"trying laws for {curve.target} in {curve.slot.variable}")
            to_beat = min(candidate.bic for candidate in self.candidates if candidate.is_physics)
            count = _LAWS if curve.bic < curves[0].bic + 6 else _LAWS // 2
            self.candidates += shared(self.proposer.from_curve, curve, count, to_beat, refine=not self._is_rough)

    @property
    def _mark(self) -> float:
        """The log-likelihood below which a further curve or law is far behind."""
        now = self.fitted.loglik
        most = max((other.fitted.loglik - now for other in (*self.curves, *self._rivals)), default=-math.inf)
        return now + min(FAR_BEHIND * most, most - _CLOSE)

    def _promising(self, curve: Candidate, share: float) -> bool:
        """Whether a curve gains nearly this share of the most that a curve or a repair of another kind has gained."""
        # Finer curves do not count: they are fitted in one place only, and would put its equals in the shade.
        # So would two terms at once, of which a curve in one variable is only the half.
        others = [*self.curves, *(other for other in self.candidates if other.term is None and len(other.repairs) < 2)]
        others = [other for other in others if not any(repair.is_only_reported for repair in other.repairs)]
        base = self.proposer.now.evidence
        most = max([*map(self._net_evidence, others), *(rival.evidence for rival in self._rivals)]) - base
        return self._net_evidence(curve) - base > min(share * most, most - _CLOSE)

    def _net_evidence(self, candidate: Candidate) -> float:
        """Less the surcharge of an unlikely place, where it is a curve."""
        surcharge = self._surcharge(candidate.target, candidate.slot.variable) if candidate.slot else 0
        return candidate.evidence - surcharge * self.proposer.tempering / 2

    def _explore_pairs(self, pairs: Sequence[tuple[str, str]]) -> None:
        self.explore([slot for pair in pairs for slot in self.slots(*pair)])

    def begin(self) -> None:
        pairs = self.pairs[:_FIRST_PAIRS]
        if pairs and (additive := self.additive(pairs[0][0])):
            pairs += [(additive.target, variable) for variable in additive.depends_on[:2]]
        self._explore_pairs(pairs)
        for curve in self.curves[:1]:
            self._from_tracking(curve, 2, in_two=False)

    def widen(self, suspects: Sequence[str]) -> None:
        """More pairs, among them each suspect's best, and laws in two variables."""
        firsts = [next((pair for pair in self.pairs if pair[0] == suspect), None) for suspect in suspects[:4]]
        self._explore_pairs([*self.pairs[: _FIRST_PAIRS + _WIDER_PAIRS], *filter(None, firsts)])
        leaders = {curve.target: curve for curve in reversed(self.curves[:3]) if self._promising(curve, 0.5)}
        for curve in leaders.values():
            self._from_tracking(curve, 4, in_two=True)

    def in_time(self, screening: pd.DataFrame) -> None:
        """A term that drifts with time, if that promises about as much as any other variable."""
        equations = self.fitted.model.equations
        if equations.states and "t" not in equations.names:
            best = screen(self.fitted, self.alpha, variables=["t"]).table[:1].query("significant")
            if len(best) and not best["drop"].iloc[0] < _AS_MUCH * screening["drop"].max():
                self._explore_pairs([(best["target"].iloc[0], "t")])

    def _from_tracking(self, curve: Candidate, count: int, in_two: bool) -> None:
        """Laws that start from the tracked target, as in Kristensen's paper."""
        slot, model, path = curve.slot, self.fitted.model, self.proposer.path
        assert slot
        tracked = self.tracking(curve.target) if in_two or self._could_pay(curve) else None
        if tracked is None or not tracked.confirmed:
            return
        choices: list[tuple[str, ...]] = [(slot.variable,)]
        if in_two:
            first = slot.variable
            others = [name for name in model.equations.variables if name != first and path.varies(name)]
            ratios = [(a, b) for other in others for a, b in ((first, other), (other, first))]
            choices = [*ratios, *((f"{a}/{b}",) for a, b in ratios if " " not in first and path[b].min() > 0)]
            # The best single variable may only move with the two true ones, as a balance ties biomass to both.
            close = [
                c.slot.variable for c in self.curves if c.target == curve.target and c.slot and self._promising(c, 0.5)
            ]
            choices += permutations([name for name in others if name in close][:3], 2)
            slot = Slot(replace(slot.rest, terms=()), first)
            self.progress(f"trying laws for {curve.target} in two variables")
        terms = [c.term for c in self.candidates if c.slot and c.term and c.slot.key == slot.key]
        done = sorted({(term.title, term.arguments) for term in terms})
        self.candidates += shared(self.proposer.from_tracking, slot, tracked, choices, count, done, self._mark)
