"""What each file of the library gives: a Mechanism, which proposes itself wherever it applies."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass

from greybox_suite.improve.discovery.repairs import Repair

from .site import Site


@dataclass(frozen=True)
class Effect:
    """What a proposal does while its parameter is small, so that it can be screened without a fit.

    If `place` is a state, `weight * parameter * form` is added to its balance. If it is the name of a rate, that rate
    is multiplied by 1 + the same.
    """

    parameter: str
    place: str
    form: str
    weight: float = 1.0


@dataclass(frozen=True)
class Proposal:
    """A repair which, with its starting values, changes the present model very little.

    Attributes
    ----------
    effects
        If it has any, they are screened, and only the most promising proposals are fitted. The first parameter among
        them is the mechanism's strength, and any others are yields that multiply it.
    starts
        Further values to fit it from, for one that is not screened.
    is_signed
        Whether the strength may be negative.
    family
        Proposals with the same one are forms of one idea at one place. The first is raced, and the others only if
        that promises something.
    begins_afresh
        Whether its `starts` are a better guide than the present estimates. It is then raced from the first of them.
    """

    repair: Repair
    effects: tuple[Effect, ...] = ()
    starts: tuple[Mapping[str, float], ...] = ()
    is_signed: bool = False
    family: str = ""
    begins_afresh: bool = False

    @property
    def fingerprint(self) -> object:
        """In full, since two forms of a mechanism may share their title."""
        return repr(self.repair), repr(self.starts), self.begins_afresh


@dataclass(frozen=True)
class Mechanism:
    """`propose` gives it at each place of a model where it applies. `laws` names the laws that are forms of it."""

    name: str
    propose: Callable[[Site], Iterable[Proposal]]
    laws: tuple[str, ...] = ()
