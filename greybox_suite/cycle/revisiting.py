"""A second look at each earlier repair, which was chosen while the later ones were missing.

A wrong law inflates the noise and the spread, and a trouble can pass for a law. So every repair is undone in turn,
and stays only if it still earns its place and nothing else now does better there.
"""

from .._display import in_words
from ..discovery.candidates import ALIKE, Account, Candidate, attempt, refitted
from ..discovery.relations import Relation, Slot, Term, written_in
from ..discovery.repairs import ADJUSTMENTS, OF_VALUES, PHYSICS, Repair, Rewrite
from ..discovery.slips import FreedConstant
from .law_search import LawSearch
from .search import Clues, Search
from .settings import Settings
from .trouble_search import TroubleSearch
from .worth import DWARFS, diffusing_states, earns_as_adjustment, earns_as_physics, handicap, left_open

_PASSES = 3
_CLEARLY = 1.0  # in BIC: less than this is no reason to exchange a repair, and could go round in circles


def revisit(new: Candidate, search: Search, places: int, keep_new: bool = False) -> tuple[Account, list[str]]:
    """What the account becomes, and a note on each change."""
    look = _SecondLook(new, search.settings, places, search.now.score - new.score)
    for count in range(_PASSES):
        said = len(look.notes)
        for repair in look.best.others:
            if repair.kind in ADJUSTMENTS:
                look.at_repair(repair)
        settled = look.latest if count or keep_new or not _is_provisional(new) else None
        places_of_laws = [
            (relation.target, term.arguments)
            for relation in look.best.relations.values()
            for term in relation.terms
            if term is not settled and (term.law or term.curve)
        ]
        for target, arguments in places_of_laws:
            look.at_law(target, arguments)
        for repair in look.best.others:
            if repair.kind in ("state", "term"):
                look.at_repair(repair)
        look.widely = False
        if len(look.notes) == said:
            break
    return look.best, look.notes


def _is_provisional(candidate: Candidate) -> bool:
    """Whether the new law itself deserves a second look, now that the fit around it is good.

    One in two variables may need only one. And a state that is not measured was known only from the wrong model.
    """
    term, equations = candidate.term, candidate.history.base.equations
    hidden = {state for state in candidate.fitted.model.states if not equations.measured_by(state)}
    return bool(term and (term.in_two or hidden & set(term.arguments)))


class _SecondLook:
    def __init__(self, new: Candidate, settings: Settings, places: int, gain: float) -> None:
        self.new, self.settings, self.places, self.alpha = new, settings, places, settings.criteria.alpha
        self.best: Account = new
        self.latest, self.notes = new.term, list[str]()
        # Physics that was chosen under the wrong kind of noise may be in the wrong place altogether.
        self.widely, self.gain = not new.is_physics, gain

    def _is_in_doubt(self, undone: Account) -> bool:
        """A trouble cannot have made what gains far more than it does."""
        return self.widely and undone.score - self.best.score < DWARFS * self.gain

    def _take(self, account: Account, note: str = "") -> None:
        self.best, self.latest = account, account.term if isinstance(account, Candidate) else None
        self.notes += [note] * bool(note)

    def at_repair(self, repair: Repair) -> None:
        if repair not in self.best.others:
            return
        if repair not in self.new.repairs or len(self.new.repairs) > 1:
            self._question(repair)
        history = self.best.history
        for variant in repair.variants(self.best.fitted) if repair in self.best.others else ():
            if (other := refitted(self.best, history.exchanged(repair, variant))) and other.score < self.best.score:
                self.best = other

    def _question(self, repair: Repair) -> None:
        if repair.credit or repair.is_whole:  # the data's own limits, and a model of the user's, are not undone
            return
        self.settings.progress(f"looking again at {repair.title}")
        if (undone := refitted(self.best, self.best.history.exchanged(repair))) is None:
            return
        deficient = diffusing_states(undone.fitted)
        if repair.kind in PHYSICS:
            earns = (
                earns_as_physics(undone, self.best, self.places, self.alpha)
                if self.widely
                else self.best.score < undone.score
            )
        else:
            earns = earns_as_adjustment(undone, self.best, deficient, self.alpha)
        if not earns:
            was_new = repair in self.new.repairs
            self._take(undone, "" if was_new else f"After this, {repair.title} was no longer needed.")
        elif repair.kind in PHYSICS and (
            self._is_in_doubt(undone) or (repair.kind == "term" and repair not in self.new.repairs)
        ):
            self._exchange(repair.title, self._proposed_again(undone), is_physics=True)
        elif repair.kind in ADJUSTMENTS - OF_VALUES and repair not in self.new.repairs:
            search, kinds = TroubleSearch(undone, deficient, self.settings), ("spread", "offset")
            found = search.propose(kinds, search.strength(kinds) / 2)
            self._exchange(repair.title, found, is_physics=False)

    def _proposed_again(self, undone: Account) -> list[Candidate]:
        search = Search(undone, Clues.quick(undone), self.settings)
        search.likeliest()
        return search.candidates

    def _exchange(self, was: str, candidates: list[Candidate], is_physics: bool) -> None:
        def rank(own: Candidate) -> float:
            # Physics that a trouble explains about as well is not a finding.
            is_rival = is_physics and not own.is_physics
            return own.score + max(own.rarity, 0) - (handicap(self.best, own, self.places) + ALIKE if is_rival else 0)

        sound = (own for own in candidates if not own.flaw and not isinstance(own.repairs[0], FreedConstant))
        ahead = sorted((own for own in sound if rank(own) <= self.best.score - _CLEARLY), key=rank)
        better = next((own for own in ahead if not (own.is_physics and left_open(self.best.fitted, own.fitted))), None)
        if better is None:
            return
        now = (
            f"{better.term.title} in {in_words(better.term.arguments)} for {better.target}"
            if better.term
            else better.title
        )
        how = "better than" if better.score < self.best.score else "about as well as"
        self._take(better, f"After this, {now} explains the data {how} {was}." * (now != was))

    def at_law(self, target: str, arguments: tuple[str, ...]) -> None:
        best, relation = self.best, self.best.relations.get(target)
        term = next((own for own in relation.terms if own.arguments == arguments), None) if relation else None
        if relation is None or term is None:
            return
        position, was = relation.terms.index(term), f"{term.title} in {in_words(arguments)} for {target}"
        self.settings.progress(f"looking again at {was}")
        search, rest = LawSearch(best, self.settings, []), relation.less(position)
        dropped = _without_term(best, rest, search)
        if dropped and (
            dropped.score < best.score or (self.widely and not earns_as_physics(dropped, best, self.places, self.alpha))
        ):
            self._take(Account(dropped.fitted, dropped.history), f"After this, {was} was no longer needed.")
            return
        search.explore([Slot(rest, variable, position) for variable in _singly(term)])
        others = self._proposed_again(dropped) if dropped and self._is_in_doubt(dropped) else []
        self._exchange(was, [*search.candidates, *others], is_physics=True)


def _singly(term: Term) -> list[str]:
    """A law in two variables may only have stood in for what another term now explains."""
    parts = term.arguments[0].split("/") if len(term.arguments) == 1 else term.arguments
    return [variable.removeprefix("-") for variable in parts]


def _without_term(best: Account, rest: Relation, search: LawSearch) -> Account | None:
    path, target = search.proposer.path, rest.target
    if rest.terms and any(term.law for term in rest.terms):
        # What is left may have handed its scale or intercept to the term that goes, so it is matched afresh.
        last = rest.terms[-1]
        slot = Slot(rest.less(len(rest.terms) - 1), last.arguments[0])
        if last.law:
            matches = search.proposer.matches(search.proposer.evidence(slot, None), [last.arguments], [last.law])
            return next(iter(search.proposer.from_matches(slot, matches)), None)
    model, left = written_in(best.fitted.model, rest, {})
    level = {target: float(path[target].mean())}
    fit = attempt(best.fitted, model, [level | best.fitted.spread_levels()])
    return Account(fit, best.history.then(Rewrite(target, rest, {}, left))) if fit else None
