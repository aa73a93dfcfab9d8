"""The helpers of one search. They use idle cores to work ahead, on what the search will probably need next.

A helper runs the search's own code, on its copy of the search, and records what each `shared` call gave. When the
search itself makes the same call, it takes that record in place of the work. So a helper never decides anything, a
wrong guess costs only an idle core's time, and the result is that of one process.
"""

import contextlib
import math
import os
import time
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from contextvars import ContextVar, copy_context
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

from threadpoolctl import ThreadpoolController

from ._collector import old_objects_set_aside
from ._effort import Budget, charged_to, current_budget
from ._helper import Helper, wait_for_one

Result = TypeVar("Result")
Arguments = ParamSpec("Arguments")

WORTH_A_HELPER = 0.1  # seconds of work; making one costs each process about a quarter of that


@dataclass(frozen=True)
class _Record:
    """What a call gave, what it cost, and the lines of progress that it would have shown."""

    result: Any
    budget: Budget | None
    lines: list[str]
    seconds: float

    def holds_within(self, budget: Budget | None) -> bool:
        return self.budget.is_the_same_within(budget) if self.budget and budget else self.budget is budget


def _cores_left_by_others(n_own: int) -> int:
    """Besides that of this process, which has so many helpers. On a busy machine they would only be in the way."""
    try:
        n_running = int(Path("/proc/loadavg").read_text().split()[3].partition("/")[0])
    except (OSError, ValueError, IndexError):
        n_running = 1
    return (os.cpu_count() or 1) - max(n_running - n_own, 1)


class Crew:
    """`known` gives the large objects that never change, which a helper need not send back."""

    def __init__(self, n_helpers: int, known: Callable[[], Iterable[object]], progress: Callable[[str], None]) -> None:
        self._n_helpers, self._known, self._progress = n_helpers, known, progress
        self._helpers: list[Helper[Any]] = []
        self._agenda: dict[Hashable, Callable[[], object]] = {}
        self._ahead: dict[Hashable, Helper[dict[Hashable, _Record]]] = {}  # by the name of their work
        self._begun: set[Hashable] = set()
        self._records: dict[Hashable, _Record] = {}
        self.seconds: dict[str, float] = {}  # that the latest call of each function took
        # These are for the copy of the crew that a helper has.
        self._is_in_a_helper = False
        self._new_records: dict[Hashable, _Record] = {}
        self._lines: list[str] = []

    @property
    def n_idle(self) -> int:
        """How many more helpers would each find an idle core; below zero if there are too many already."""
        if self._is_in_a_helper:
            return 0
        self._helpers = [helper for helper in self._helpers if not helper.has_gone()]
        room = min(self._n_helpers, max(_cores_left_by_others(n_own=len(self._helpers)), 0))
        return room - sum(helper.is_busy for helper in self._helpers)

    def helper(self, work: Callable[[], Result]) -> Helper[Result] | None:
        """One that does this work; None where the system has no room for it."""

        def as_a_helper() -> Result:
            self._is_in_a_helper, self._agenda, self._ahead = True, {}, {}
            return work()

        try:
            self._helpers.append(Helper(as_a_helper, self._known()))
        except OSError:
            self._n_helpers = 0
            return None
        return self._helpers[-1]

    def plan(self, agenda: Mapping[Hashable, Callable[[], object]], present: Iterable[Hashable] = ()) -> None:
        """Take up this work, by name and in its order, and wait for any helper that has the `present` work.

        Helpers that are at other work are stopped.
        """
        if self._is_in_a_helper:
            return
        awaited, context = list(present), copy_context()  # a helper may be made in the middle of other work
        self._agenda = {name: partial(context.run, work) for name, work in agenda.items()}
        for name, helper in list(self._ahead.items()):
            if name not in agenda and name not in awaited and helper.is_busy:
                self._ahead.pop(name).stop()
                self._begun.remove(name)
        self.wait_for(*awaited)

    def put_first(self, name: Hashable, work: Callable[[], object]) -> None:
        """Add this work to the agenda, ahead of the rest."""
        self._agenda = {name: partial(copy_context().run, work)} | self._agenda
        self._keep_busy()

    def drop_the_agenda(self) -> None:
        """Helpers finish what they have begun."""
        self._agenda = {}

    def wait_for(self, *names: Hashable) -> None:
        """This process is about to do that work, so no helper will begin it. Meanwhile its core is free for one."""
        self._begun.update(names)
        self._keep_busy(names)
        while any(name in self._ahead for name in names):
            wait_for_one(list(self._ahead.values()))
            self._keep_busy(names)

    def _keep_busy(self, awaited: Iterable[Hashable] = ()) -> None:
        """Take over the records of the helpers that are done, and give each idle core the next work of the agenda."""
        for name in [name for name, helper in self._ahead.items() if not helper.is_busy]:
            self._records |= self._ahead.pop(name).result() or {}
        is_waiting = any(name in self._ahead for name in awaited)
        for name, work in self._agenda.items():
            if name in self._begun:
                continue
            if self.n_idle + is_waiting <= 0:
                break
            self._begun.add(name)
            if helper := self.helper(partial(self._recorded, work)):
                self._ahead[name] = helper

    def _recorded(self, work: Callable[[], object]) -> dict[Hashable, _Record]:
        work()
        return self._new_records

    def share(self, kind: str, arguments: Hashable, work: Callable[[], Result]) -> Result:
        """As `shared`. `kind` names the function."""
        self._keep_busy()
        key = kind, arguments
        record, budget = self._records.pop(key, None), current_budget()
        if record and record.holds_within(budget):
            for line in record.lines:
                self._progress(line)
            if budget and record.budget:
                budget.absorb(record.budget)
        else:
            n_lines, began = len(self._lines), time.perf_counter()
            result, spent = _on_a_budget_of_its_own(work)
            record = _Record(result, spent, self._lines[n_lines:], time.perf_counter() - began)
            if self._is_in_a_helper:
                self._new_records[key] = record
        self.seconds[kind] = record.seconds
        found: Result = record.result
        return found

    def holds_back(self, line: str) -> bool:
        """Whether this is a helper, which then keeps the line of progress for when its work is taken."""
        if self._is_in_a_helper:
            self._lines.append(line)
        return self._is_in_a_helper

    def dismiss(self) -> None:
        for helper in self._helpers:
            helper.stop()
        for helper in self._helpers:
            helper.has_gone(wait=True)


_CREW: ContextVar[Crew | None] = ContextVar("crew", default=None)


def current_crew() -> Crew | None:
    return _CREW.get()


@cache
def _thread_pools() -> ThreadpoolController:
    """Those of numpy and scipy. It takes longer to find them than to fit a small model."""
    return ThreadpoolController()


@contextlib.contextmanager
def with_a_crew(
    n_helpers: int, known: Callable[[], Iterable[object]], progress: Callable[[str], None]
) -> Iterator[None]:
    """Within this block so many helpers may work at once. None outlives it."""
    crew = Crew(n_helpers, known, progress) if n_helpers else None
    with contextlib.ExitStack() as stack:
        stack.callback(_CREW.reset, _CREW.set(crew))
        if crew:
            stack.callback(crew.dismiss)
        # The matrices are too small for threads, and those of BLAS would spin on the cores that the helpers need.
        stack.enter_context(_thread_pools().limit(limits=1, user_api="blas"))
        stack.enter_context(old_objects_set_aside())
        yield


def ahead(agenda: Mapping[Hashable, Callable[[], object]], *present: Hashable) -> None:
    """As `Crew.plan`, if there is a crew."""
    if crew := _CREW.get():
        crew.plan(agenda, present)


def soon(name: Hashable, work: Callable[[], object]) -> None:
    """As `Crew.put_first`, if there is a crew."""
    if crew := _CREW.get():
        crew.put_first(name, work)


def alongside(
    function: Callable[Arguments, Result], *given: Arguments.args, **named: Arguments.kwargs
) -> Callable[[], Result]:
    """Offer this `shared` call to a helper, unless the last such call was short. What is returned gives its result."""

    def call() -> Result:
        wait_for(call)
        return shared(function, *given, **named)

    crew = _CREW.get()
    if crew and crew.seconds.get(kind_of(function), math.inf) > WORTH_A_HELPER:
        crew.put_first(call, call)
    return call


def wait_for(*names: Hashable) -> None:
    """As `Crew.wait_for`, if there is a crew."""
    if crew := _CREW.get():
        crew.wait_for(*names)


def shared(function: Callable[Arguments, Result], *given: Arguments.args, **named: Arguments.kwargs) -> Result:
    """The result of this call, which a helper may have ready. It must depend on its arguments alone, and change none.

    Each of them, and a method's object, is a number, a text, an object with a `fingerprint`, or a list of those.
    """
    crew, work = _CREW.get(), partial(function, *given, **named)
    if crew is None:
        return _on_a_budget_of_its_own(work)[0]
    arguments = getattr(function, "__self__", None), given, [*named.items()]
    return crew.share(kind_of(function), _fingerprint(arguments), work)


def kind_of(function: Callable[..., object]) -> str:
    """The name of a function, whatever arguments it has been given."""
    named = getattr(function, "func", function)
    return f"{named.__module__}.{named.__qualname__}"


def _fingerprint(value: Any) -> Hashable:
    if isinstance(value, list | tuple):
        return tuple(map(_fingerprint, value))
    return value if isinstance(value, str | bytes | int | float | None) else _fingerprint(value.fingerprint)


def _on_a_budget_of_its_own(work: Callable[[], Result]) -> tuple[Result, Budget | None]:
    """With or without helpers, so that the work is summed alike, to the last bit."""
    budget = current_budget()
    part = budget and budget.part(math.inf)
    try:
        with charged_to(part):
            return work(), part
    finally:
        if budget and part:
            budget.absorb(part)
