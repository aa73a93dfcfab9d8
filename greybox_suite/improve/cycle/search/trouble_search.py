"""The search for a trouble of the experiment: from the screens' suspicions to fitted candidates."""

from collections.abc import Collection, Iterator, Sequence
from functools import partial, reduce

from greybox_suite._crew import shared
from greybox_suite._display import in_words
from greybox_suite._parallel import each
from greybox_suite.errors import ModelError
from greybox_suite.improve.cycle.settings import Settings
from greybox_suite.improve.discovery.candidates import Account, Candidate, attempt, candidate_of
from greybox_suite.improve.discovery.repairs import Repair
from greybox_suite.improve.troubles.screens import screen_troubles
from greybox_suite.improve.troubles.suspicion import Scene, Suspicion

_WORTH_A_FIT = 0.02  # a screen's probability
_EXCLUSIVE = ("spread", "input_noise")  # their targets are each other's rivals; troubles of several outputs add up


def adjusted(now: Account, repairs: Sequence[Repair]) -> Candidate | None:
    """The account with these repairs too, or None if they cannot be made or fitted."""
    try:
        model = reduce(lambda model, repair: repair.apply(model), repairs, now.fitted.model)
    except ModelError:
        return None
    start = {name: value for repair in repairs for name, value in repair.start(now.fitted).items()}
    fitted = attempt(now.fitted, model, [start], in_words(repair.title for repair in repairs))
    return candidate_of(fitted, now.history, repairs) if fitted else None


def _all_adjusted(now: Account, proposals: Sequence[Sequence[Repair]]) -> list[Candidate]:
    return list(filter(None, each(partial(adjusted, now), proposals)))


class TroubleSearch:
    """Each screen is run once, and each proposal fitted once."""

    def __init__(self, now: Account, deficient: Sequence[str], settings: Settings) -> None:
        scales = {
            name: next((t.scaling for t in relation.terms if t.scaling), [])
            for name, relation in now.relations.items()
            if relation.operator == "*"
        }
        self.now, self.settings, self.scene = now, settings, Scene(now.fitted, deficient, scales)
        self._screened: dict[str, list[Suspicion]] = {}
        self._tried: set[tuple[Repair, ...]] = set()

    def _proposals(self, kinds: Collection[str]) -> Iterator[tuple[float, tuple[Repair, ...]]]:
        for kind in sorted(self.settings.kinds & set(kinds)):
            if kind not in self._screened:
                suspicions = shared(screen_troubles, self.scene, [kind])
                self._screened[kind] = [suspicion for suspicion in suspicions if suspicion.p < _WORTH_A_FIT]
            found = self._screened[kind]
            if kind in _EXCLUSIVE:
                close = [one for one in found[:3] if kind != "spread" or one.strength > found[0].strength / 2]
                yield from ((rival.strength, (rival.repair,)) for rival in close)
                if kind == "spread" and len(found) > 1:  # subjects and soils mostly differ in several ways at once
                    yield found[0].strength, tuple(suspicion.repair for suspicion in found[:3])
            elif found:
                yield sum(suspicion.strength for suspicion in found), tuple(suspicion.repair for suspicion in found)

    def strength(self, kinds: Collection[str]) -> float:
        return max((strength for strength, _ in self._proposals(kinds)), default=0)

    def propose(self, kinds: Collection[str], at_least: float = 0) -> list[Candidate]:
        """Those of these kinds that have not been tried, if they promise `at_least` this much."""
        new = [
            repairs
            for strength, repairs in self._proposals(kinds)
            if strength >= at_least and repairs not in self._tried
        ]
        self._tried |= set(new)
        if new:
            self.settings.progress(f"trying {in_words(dict.fromkeys(repairs[0].title for repairs in new))}")
        return shared(_all_adjusted, self.now, new)
