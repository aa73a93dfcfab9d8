"""Independent pieces of work, done in turn, by helpers, threads, processes or a Dask cluster, with the same result."""

import contextlib
import contextvars
import mmap
import multiprocessing
import os
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextvars import ContextVar
from functools import cache, partial
from typing import TypeVar

from ._crew import WORTH_A_HELPER, Crew, current_crew, kind_of
from ._effort import Budget, charged_to, current_budget, until
from ._helper import Helper
from .errors import GreyboxError

Item = TypeVar("Item")
Result = TypeVar("Result")

_JOBS: ContextVar[int | None] = ContextVar("jobs", default=None)  # processes; None where the user has not chosen
_THREADS_PAY: ContextVar[bool] = ContextVar("threads pay", default=False)
_TURN: "ContextVar[threading.Lock | None]" = ContextVar("turn", default=None)  # held by the one thread that may work
_MOST_THREADS = 4  # more would only queue for their turn
_MOST_HELPERS = 7  # a search seldom knows of more work than they can do


@contextlib.contextmanager
def parallel(jobs: int = -1, scheduler: str | None = None) -> Iterator[None]:
    """Within this `with` block, spread starts, candidates, replicates and profiles over processes.

    Without it, the other cores of this machine are used where that pays. The result is the same either way. Each of
    these processes loads the libraries first, so they pay only for work of more than some seconds.

    Parameters
    ----------
    jobs
        The number of processes; -1 is every core. With 1, only one core is used.
    scheduler
        The address of a Dask scheduler, whose workers are used. They need the same greybox-suite.

    Examples
    --------
    >>> import pandas as pd
    >>> import greybox_suite as gb
    >>> model = gb.Model(drift={"x": "-k*x"}, observe={"y": "x"}, parameters={"k": 0.3}, diffusion=0)
    >>> data = pd.DataFrame({"t": range(8), "y": [10.1, 5.9, 3.7, 2.3, 1.3, 0.9, 0.4, 0.3]})
    >>> with gb.parallel(2):
    ...     found = gb.fit(model, data)
    >>> round(found.estimates["k"], 2)
    0.51
    """
    if jobs == 0 or jobs < -1:
        raise GreyboxError(f"jobs is a number of processes, or -1 for every core; not {jobs}.")
    with contextlib.ExitStack() as stack:
        if scheduler:
            from joblib import parallel_config

            try:
                from distributed import Client
            except ImportError:
                raise GreyboxError(
                    'A scheduler needs Dask. Install greybox-suite with its extra: pip install ".[cluster]".'
                ) from None
            try:
                stack.enter_context(Client(scheduler, timeout="10s"))
            except (OSError, ValueError, TypeError) as error:
                raise GreyboxError(f"No Dask scheduler answers at {scheduler}: {error}") from None
            stack.enter_context(parallel_config(backend="dask"))
        stack.callback(_JOBS.reset, _JOBS.set(-1 if scheduler else jobs))
        yield


@contextlib.contextmanager
def with_threads(they_pay: bool) -> Iterator[None]:
    """Within this block `each` uses threads if they pay, unless the user has chosen a number of processes.

    They do where most of the time goes to the tape, since only tapes run at once. A user's own Python function is not
    on a tape, so they never pay for one.
    """
    token = _THREADS_PAY.set(they_pay)
    try:
        yield
    finally:
        _THREADS_PAY.reset(token)


@cache
def _n_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def n_helpers() -> int:
    """How many a search may have. Only on Linux is it safe to copy a process that has these libraries.

    There are none where the user spreads the work: by `parallel`, or as each worker of a pool runs a search of its own.
    """
    from joblib import cpu_count  # which also knows a container's share of the machine

    is_spread = _JOBS.get() is not None or multiprocessing.parent_process() is not None
    return 0 if is_spread or sys.platform != "linux" else min(cpu_count() - 1, _MOST_HELPERS)


@contextlib.contextmanager
def out_of_turn() -> Iterator[None]:
    """Within this block another thread may work, so it must touch nothing that threads share.

    Elsewhere threads take turns. The interpreter's lock is not enough: CasADi lets go of it, and crashes the process
    when two threads make or free expressions at once.
    """
    turn = _TURN.get()
    if turn:
        turn.release()
    try:
        yield
    finally:
        if turn:
            turn.acquire()


def _by_threads(tasks: Sequence[Callable[[], Result]], n_threads: int) -> list[Result]:
    """The calling thread only waits, so Ctrl-C never breaks into a turn. The others then stop at their next pass.

    After a failure no task is begun. The earliest task's failure is raised, as it would be in turn.
    """
    waiting, results, failures = enumerate(tasks), dict[int, Result](), dict[int, BaseException]()
    turn, stop = threading.Lock(), threading.Event()

    def work() -> None:
        _TURN.set(turn)
        with turn, until(stop):
            for position, task in waiting:
                if failures:
                    return
                try:
                    results[position] = task()
                except BaseException as error:
                    failures[position] = error

    with ThreadPoolExecutor(n_threads) as threads:  # leaving this block waits for them
        try:
            wait([threads.submit(contextvars.copy_context().run, work) for _ in range(n_threads)])
        finally:
            stop.set()
    if failures:
        raise failures[min(failures)]
    return [results[position] for position in range(len(tasks))]


def _with_helpers(tasks: Sequence[Callable[[], Result]], crew: Crew, kind: str) -> list[Result]:
    """This process takes the tasks from the first on. When a core falls idle, a helper takes them from the last back.

    How long a task of this `kind` last took says whether that pays. What a helper leaves undone is done here.
    """
    results, helpers = dict[int, Result](), list[Helper[dict[int, Result]]]()
    with mmap.mmap(-1, len(tasks)) as is_taken:  # which all see; at worst, two take a task at once

        def from_the_last() -> dict[int, Result]:
            found = {}
            for position in reversed(range(len(tasks))):
                if not is_taken[position]:
                    is_taken[position] = True
                    found[position] = tasks[position]()
            return found

        try:
            for position, task in enumerate(tasks):
                if is_taken[position]:
                    break
                is_taken[position] = True
                n_left = is_taken[:].count(0)
                n_wanted = min(n_left, int(n_left * crew.seconds.get(kind, 0) / WORTH_A_HELPER))
                helpers += filter(None, (crew.helper(from_the_last) for _ in range(min(n_wanted, crew.n_idle))))
                began = time.perf_counter()
                results[position] = task()
                crew.seconds[kind] = time.perf_counter() - began
            for helper in helpers:
                results |= helper.result() or {}
        finally:
            for helper in helpers:
                helper.stop()
    return [results[position] if position in results else task() for position, task in enumerate(tasks)]


def _alone(function: Callable[[Item], Result], item: Item, share: Budget | None) -> tuple[Result, Budget | None]:
    token = _JOBS.set(1)
    try:
        with charged_to(share):
            return function(item), share
    finally:
        _JOBS.reset(token)


def each(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """The function's result for each item, in order. No item may depend on another's result.

    Under a budget each item gets an equal share of what is left, so that the order of the work does not matter.
    """
    items = list(items)
    if len(items) < 2:
        return [function(item) for item in items]
    budget = current_budget()
    tasks = [(function, item, budget and budget.part(budget.left / len(items))) for item in items]
    jobs, crew = _JOBS.get(), current_crew()
    if jobs is None and crew:
        done = _with_helpers([partial(_alone, *task) for task in tasks], crew, kind_of(function))
    elif jobs is None and _THREADS_PAY.get() and _n_cores() > 1:
        done = _by_threads([partial(_alone, *task) for task in tasks], min(len(tasks), _n_cores(), _MOST_THREADS))
    elif jobs in (None, 1):
        done = [_alone(*task) for task in tasks]
    else:
        from joblib import Parallel, delayed

        done = Parallel(jobs)(delayed(_alone)(*task) for task in tasks)
    if budget:
        budget.absorb(*(share for _, share in done if share))
    return [result for result, _ in done]
