"""Helpers make a search sooner, and change nothing else. All data is simulated."""

import contextlib
import gc
import os
import signal
import sys
import time
import weakref

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import greybox_suite as gb
from greybox_suite import _collector, _crew, _helper, _parallel
from greybox_suite._effort import Budget, OutOfEffort, charged_to, counted, spend, survived

from .examples import DECAY, TANK, decay_runs
from .test_always_answers import troubled_tank

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux has helpers")


@pytest.fixture
def made(monkeypatch):
    """Two helpers, however busy the machine is. The list gets each one's process."""
    processes, fork = [], os.fork

    def noted_fork():
        processes.append(fork())
        return processes[-1]

    monkeypatch.setattr(os, "fork", noted_fork)
    monkeypatch.setattr("joblib.cpu_count", lambda: 3)
    monkeypatch.setattr(_parallel, "_MOST_HELPERS", 7)
    monkeypatch.setattr(_parallel, "WORTH_A_HELPER", 0.01)
    monkeypatch.setattr(_crew, "_cores_left_by_others", lambda n_own: 2)
    yield processes
    for process in processes:
        with pytest.raises(ChildProcessError):  # none is left, not even as a zombie
            os.waitpid(process, os.WNOHANG)
    assert not gc.get_freeze_count()


def searched(model, data, **options):
    lines = []
    return gb.ModelCycle(model, data, progress=lines.append, **options).run().to_dict(), lines


@pytest.fixture(scope="module")
def alone():
    with gb.parallel(1):
        return searched(TANK, troubled_tank())


def test_the_result_and_the_progress_are_those_of_one_process(made, alone, monkeypatch):
    taken, holds = [], _crew._Record.holds_within
    monkeypatch.setattr(_crew._Record, "holds_within", lambda *given: taken.append(holds(*given)) or taken[-1])
    assert searched(TANK, troubled_tank()) == alone
    assert sum(taken) > 10


@pytest.mark.parametrize("effort", [0.006, 1])
def test_so_they_are_where_runs_differ_at_random_and_where_the_effort_runs_out(made, effort):
    data = decay_runs(runs=6, scatter=0.1)
    with gb.parallel(1):
        expected = searched(DECAY, data, effort=effort, conditions=[])
    assert not made
    assert searched(DECAY, data, effort=effort, conditions=[]) == expected
    assert made and (expected[0]["stopped"] == "effort") == (effort < 1)


@pytest.mark.parametrize("fate", [signal.SIGKILL, signal.SIGSTOP])
def test_a_helper_that_dies_or_hangs_loses_nothing(made, alone, monkeypatch, fate):
    monkeypatch.setattr(_helper, "_PATIENCE", 0.02)
    monkeypatch.setattr(_helper._Writer, "dump", lambda *_: os.kill(os.getpid(), fate))
    assert searched(TANK, troubled_tank()) == alone and made


def test_without_room_for_a_process_the_search_goes_on_alone(made, alone, monkeypatch):
    def refuse():
        raise BlockingIOError

    files = os.listdir("/proc/self/fd")
    monkeypatch.setattr(os, "fork", refuse)
    assert searched(TANK, troubled_tank()) == alone
    assert len(os.listdir("/proc/self/fd")) <= len(files)


def test_a_failure_of_the_users_callback_leaves_no_helper_behind(made):
    def fail(so_far):
        if made:
            raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError):
        gb.ModelCycle(TANK, troubled_tank()).run(after_step=fail)


def test_blas_leaves_the_cores_to_the_helpers_and_gets_its_threads_back():
    def threads():
        return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}

    during = []
    with threadpool_limits(2, "blas"):
        gb.ModelCycle(TANK, troubled_tank(), effort=0.01).run(after_step=lambda so_far: during.append(threads()))
        assert during[0] == {1} and 2 in threads()


def test_a_loop_of_searches_frees_the_earlier_ones(monkeypatch):
    cycle = gb.ModelCycle(TANK, troubled_tank(), effort=0.01)
    cycle.run()
    root = weakref.ref(cycle._tree.root)
    del cycle
    monkeypatch.setattr(_collector, "_n_blocks", sys.getallocatedblocks() // 2)  # as after a large search
    gb.ModelCycle(DECAY, decay_runs()).run()
    assert root() is None


def test_a_busy_machine_gets_no_helper(made, monkeypatch):
    monkeypatch.setattr(_crew, "_cores_left_by_others", lambda n_own: 0)
    gb.ModelCycle(TANK, troubled_tank(), effort=0.01).run()
    assert not made


def test_a_users_python_function_runs_in_one_process(made):
    model = gb.Model(**TANK.to_dict() | {"drift": {"h": "q - k*same(h)"}, "functions": {"same": lambda h: h}})
    gb.ModelCycle(model, troubled_tank()[:12], effort=0.001).run()
    assert not made


def test_helpers_share_the_items_and_the_earliest_failure_is_raised(made):
    def square(number):
        time.sleep(0.03)
        if number < 0:
            raise ValueError(number)
        return number**2, os.getpid()

    with _crew.with_a_crew(2, list, print):
        squares, processes = zip(*_parallel.each(square, range(9)), strict=True)
        with pytest.raises(ValueError, match="-3"):
            _parallel.each(square, [0, 1, 2, -3, 4, -5, 6])
    assert squares == tuple(number**2 for number in range(9)) and len(set(processes)) > 1


def course(seed, limit):
    """Of random work that is nested as a search's is, and its budget."""

    def work(seed, depth):
        rng, done = np.random.default_rng(seed), []
        for _ in range(3):
            kind, size, inner = rng.integers(3 if depth else 1), rng.random(), rng.integers(99)
            if kind == 0:
                spend(size)
                done.append(size)
            elif kind == 1:
                with survived("a piece", 4 * size):
                    done.append(work(inner, depth - 1))
            else:
                done.append(_parallel.each(lambda item: survivor(item, depth - 1), [inner, inner + 1]))
        return done

    def survivor(seed, depth):
        with survived("an item"):
            return work(seed, depth)

    budget, done = Budget(limit), None
    with charged_to(budget), counted(), contextlib.suppress(OutOfEffort):
        done = work(seed, 2)
    return (done, round(budget.spent, 9), len(budget.failures)), budget


def test_a_record_holds_only_where_the_work_would_have_gone_the_same_way():
    n_held = 0
    for seed in range(300):
        first, second = np.random.default_rng(seed).uniform(0, 25, 2)
        done, budget = course(seed, first)
        if budget.is_the_same_within(Budget(second)):
            n_held += 1
            assert course(seed, second)[0] == done
    assert 60 < n_held < 240
