"""What a candidate must pass to be accepted. Each rule looks at a trial, and returns its objection if it has one."""

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from .._display import in_words
from ..discovery.candidates import ALIKE
from ..discovery.missing_states import AddedState
from ..discovery.repairs import ADJUSTMENTS, KINDS, OF_VALUES, PHYSICS
from ..discovery.slips import FreedConstant
from .trial import Trial
from .way import Way

_HELD_OUT_SLACK = 2.0  # in log-likelihood: chance alone moves it this much on a run that the change hardly affects
_LEAST_GAIN = 0.03  # in log-likelihood for each value, which is the relative fall of the prediction error
_BLOCKS = 12  # of the data: enough for a t test, and each long enough to hold a persisting miss
_MOST_HARM = 0.05  # the relative rise of the simulation error


@dataclass(frozen=True)
class Objection:
    """After it, only candidates of the kinds that it `leaves` are tried.

    It may show that the likelihood `misleads` here, that the data cannot choose between this and a `tie`, or a `slip`
    that is the user's to put right.
    """

    text: str
    leaves: frozenset[str] = KINDS
    misleads: bool = False
    tie: str = ""
    slip: str = ""


@dataclass(frozen=True)
class Rule:
    kinds: frozenset[str]
    check: Callable[[Trial], Objection | str | None]

    def __call__(self, trial: Trial) -> Objection | None:
        found = self.check(trial) if trial.candidate.kinds & self.kinds else None
        return Objection(found) if isinstance(found, str) else found


class RuledWay(Way):
    @property
    @abstractmethod
    def rules(self) -> Sequence[Rule]:
        """In the order in which they are applied, which is the cheapest first."""


def earns_its_place(trial: Trial) -> str | None:
    if trial.earns or trial.candidate in trial.way.vouched_for:
        return None
    return "it does not earn its parameters" if trial.extra > 0 else "it does not fit clearly better"


def is_sound(trial: Trial) -> str | None:
    blows_up = trial.candidate.is_physics and trial.rise == math.inf
    return trial.candidate.flaw or ("the model then blows up in pure simulation" if blows_up else None)


def holds_on_held_out_runs(trial: Trial) -> str | None:
    if trial.held_out is None:
        return None
    before, after = trial.held_out
    if after == -math.inf or after < before - _HELD_OUT_SLACK:
        return f"it worsens the held-out runs (log-likelihood {after:.1f} against {before:.1f})"
    return None


def beats_wandering(trial: Trial) -> str | None:
    return None if trial.beats_wandering else f"{trial.candidate.target} drifting at random explains the data as well"


def matters_if_partial(trial: Trial) -> str | None:
    """Between two wrong models, almost any term is significant in a long record.

    So a change that leaves the model wrong must also matter, and gain throughout the data.
    """
    gains = trial.gains
    blocks = np.array([block.sum() for block in np.array_split(gains, min(_BLOCKS, len(gains)))])
    if trial.is_elaborate and trial.has_a_simpler_rival:
        doubt = "a simpler change is the safer one to build on"
    elif gains.mean() < _LEAST_GAIN:
        doubt = f"its prediction error falls by only {gains.mean():.1%}"
    elif blocks.mean() < special.stdtrit(len(blocks) - 1, 0.975) * blocks.std(ddof=1) / math.sqrt(len(blocks)):
        doubt = "the gain comes from only a part of the data"
    else:
        return None
    is_sure = trial.candidate in trial.way.vouched_for or (trial.cures() and not trial.moves_the_fault)
    return None if is_sure else f"the model stays wrong, and {doubt}"


def matters_beside_the_physics(trial: Trial) -> str | None:
    """A fault that could not be mended leaves its mark on the noise, which is then no finding of its own."""
    if not trial.is_dwarfed or trial.cures():
        return None
    return "the model stays wrong, and this may be only a trace of a far larger fault"


def does_no_harm_if_partial(trial: Trial) -> Objection | None:
    """A true law, even with another still missing, brings the simulation nearer to the data."""
    # A lag may be too fast for a simulation to show, so it can lose there what it gains one step ahead.
    is_lag = any(isinstance(repair, AddedState) and repair.is_lag for repair in trial.candidate.repairs)
    if trial.rise <= max(_MOST_HARM, trial.gains.mean() * is_lag) or trial.cures():
        return None
    text = f"the model stays wrong, and its simulation error rises by {math.expm1(min(trial.rise, 5)):.0%}"
    return Objection(text, leaves=ADJUSTMENTS, misleads=True)


def beats_the_other_sort(trial: Trial) -> Objection | str | None:
    """Physics and a trouble may explain the same thing, or each its own. Fitting both together shows which."""
    other = trial.opponent
    if other and other.other_needed and trial.is_pair:  # else the troubles would first swallow a part of it
        return f"{other.title} is needed as well, and comes first"
    if other is None or other.needed:
        return None
    if other.other_needed or other.behind < -ALIKE:
        return f"{other.title} explains the same better"
    return Objection(f"{other.title} explains the data about as well", leaves=OF_VALUES, tie=other.title)


def cures_if_it_absorbs(trial: Trial) -> str | None:
    """Random noise improves any wrong model. It is a finding only if nothing is left."""
    absorbs = any(repair.absorbs for repair in trial.candidate.repairs)
    return "the model stays wrong, and such noise would only hide the fault" if absorbs and not trial.cures() else None


def is_all_that_is_left(trial: Trial) -> Objection | str | None:
    if trial.outcome.verdict.falsified:
        return "the model fails other tests too"
    if better := trial.better_than_diffusion:
        return f"{better} fits clearly better"
    rival = next((own.title for own in trial.way.calm), None)
    return rival and Objection(f"{rival} explains the data about as well", leaves=OF_VALUES, tie=rival)


def changes_no_constant(trial: Trial) -> Objection | str | None:
    repair = trial.candidate.repairs[0]
    if not isinstance(repair, FreedConstant):
        return None
    if not trial.cures():
        return "the model stays wrong, so the constant may only cover for that"
    slip = repair.describe(trial.outcome.final.fitted)
    return Objection("a constant is never changed unasked", leaves=OF_VALUES, slip=slip)


def has_converged(trial: Trial) -> str | None:
    return None if trial.outcome.final.fitted.converged else "its fit does not converge"


def is_determined(trial: Trial) -> str | None:
    return f"the data does not determine {in_words(trial.undetermined)}" if trial.undetermined else None


_FITTED = KINDS - {"disturbance"}
USABLE = (Rule(_FITTED, is_sound), Rule(PHYSICS, holds_on_held_out_runs))
KNOWN = (Rule(_FITTED, has_converged), Rule(PHYSICS, is_determined))
HARMLESS = Rule(PHYSICS, does_no_harm_if_partial)
BY_LIKELIHOOD = (
    Rule(_FITTED, earns_its_place),
    *USABLE,
    Rule(frozenset({"law"}), beats_wandering),
    Rule(PHYSICS, matters_if_partial),
    HARMLESS,
    Rule((ADJUSTMENTS & _FITTED) - {"limit"}, matters_beside_the_physics),
    Rule(_FITTED - {"limit"}, beats_the_other_sort),
    Rule(ADJUSTMENTS & _FITTED, cures_if_it_absorbs),
    Rule(frozenset({"disturbance"}), is_all_that_is_left),
    *KNOWN,
    Rule(frozenset({"term"}), changes_no_constant),
)
