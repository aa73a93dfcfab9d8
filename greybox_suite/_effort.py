"""A budget of work for a search, and the failures that it met.

Work is counted, not timed, so that no result depends on a machine's speed. The unit is about a second of one core.
"""

import contextlib
import math
import signal
import threading
import time
from collections.abc import Iterator
from contextvars import ContextVar
from dataclasses import dataclass, field

from .errors import GreyboxError


class OutOfEffort(Exception):
    """The budget is spent. It is no GreyboxError, since those are taken for a start that failed."""


class OutOfTime(Exception):
    """The deadline has passed."""


class Abandoned(BaseException):
    """The calling thread was interrupted, so this work is no longer wanted. Nothing survives that."""


@dataclass(frozen=True)
class Failure:
    """Why `what` could not be tried. A fault is an error of this program, and not of the model or the data."""

    what: str
    reason: str
    is_fault: bool = False


@dataclass
class Budget:
    """`limit` and `spent` are work. `deadline` is a time by the clock, as `time.time` gives it.

    `effort` is the user's factor, which also multiplies the most work of any one piece. With any limit above `needed`,
    the work so far would have gone just as it did.
    """

    limit: float = math.inf
    deadline: float = math.inf
    effort: float = 1.0
    spent: float = 0.0
    failures: list[Failure] = field(default_factory=list)
    needed: float = 0.0

    @property
    def left(self) -> float:
        return max(self.limit - self.spent, 0)

    def part(self, limit: float) -> "Budget":
        """A budget for one piece of the work. `absorb` books it here afterwards."""
        return Budget(min(limit, self.left), self.deadline, self.effort)

    def absorb(self, *parts: "Budget") -> None:
        """Several parts had equal shares of what was left."""
        self.needed = max(self.needed, *(self.spent + len(parts) * part.needed for part in parts))
        for part in parts:
            self.spent += part.spent
            self.failures += part.failures

    def is_the_same_within(self, other: "Budget") -> bool:
        """Whether the work that was charged here would have gone the same way on what the other has left."""
        had_room = self.limit == other.left or 1.001 * self.needed < min(self.limit, other.left)
        return had_room and self.effort == other.effort


_BUDGET: ContextVar[Budget | None] = ContextVar("budget", default=None)
_COUNTING: ContextVar[bool] = ContextVar("counting", default=False)
_STOP: ContextVar[threading.Event | None] = ContextVar("stop", default=None)


def current_budget() -> Budget | None:
    return _BUDGET.get()


@contextlib.contextmanager
def charged_to(budget: Budget | None) -> Iterator[None]:
    """Within this block, work and failures go to this budget."""
    token = _BUDGET.set(budget)
    try:
        yield
    finally:
        _BUDGET.reset(token)


@contextlib.contextmanager
def counted(is_counted: bool = True) -> Iterator[None]:
    """Marks a fit or a screen. Other work is not counted: it is cached, so it depends on who asks first."""
    token = _COUNTING.set(is_counted)
    try:
        yield
    finally:
        _COUNTING.reset(token)


@contextlib.contextmanager
def until(stop: threading.Event) -> Iterator[None]:
    """Within this block, any work raises Abandoned once this is set."""
    token = _STOP.set(stop)
    try:
        yield
    finally:
        _STOP.reset(token)


@contextlib.contextmanager
def noting_ctrl_c() -> Iterator[threading.Event]:
    """Within this block Ctrl-C also sets the event. CasADi often swallows the exception, if it arrives in its calls."""
    pressed = threading.Event()
    is_main = threading.current_thread() is threading.main_thread()
    is_ours = is_main and signal.getsignal(signal.SIGINT) is signal.default_int_handler

    def note(number: int, frame: object) -> None:
        pressed.set()
        raise KeyboardInterrupt

    if is_ours:
        signal.signal(signal.SIGINT, note)
    try:
        yield pressed
    finally:
        if is_ours:
            signal.signal(signal.SIGINT, signal.default_int_handler)


def spend(work: float) -> None:
    """Book some work. Raises OutOfEffort or OutOfTime if there was no room for it."""
    budget, stop = _BUDGET.get(), _STOP.get()
    if stop and stop.is_set():
        raise Abandoned
    if budget is None or not _COUNTING.get():
        return
    if time.time() > budget.deadline:
        raise OutOfTime
    budget.needed = max(budget.needed, budget.spent)
    if budget.spent >= budget.limit:
        raise OutOfEffort
    budget.spent += work


@contextlib.contextmanager
def survived(what: str, most_work: float = math.inf) -> Iterator[None]:
    """Within a budget, a block that fails in any way is recorded there, and the search goes on."""
    budget = _BUDGET.get()
    if budget is None:
        with contextlib.suppress(GreyboxError):
            yield
        return
    part = budget.part(most_work * budget.effort)
    try:
        with charged_to(part):
            yield
    except OutOfTime:
        raise
    except OutOfEffort:
        part.failures.append(Failure(what, "It needs more than its share of the effort."))
    except GreyboxError as error:
        part.failures.append(Failure(what, str(error)))
    except Exception as error:
        part.failures.append(Failure(what, f"{type(error).__name__}: {error}", is_fault=True))
    finally:
        budget.absorb(part)
