"""The compiled and the parallel paths give the results of the plain one."""

import os
import shutil
import signal
import subprocess
import sys
import threading

import numpy as np
import pytest

import greybox_suite as gb
from greybox_suite.engine import compiler, sweep
from greybox_suite.engine.kernel import Kernel

from .examples import RELAXING, TANK, relaxing_data, tank_data
from .shared import ROOT

needs_compiler = pytest.mark.skipif(not shutil.which("cc"), reason="no C compiler")
ROOTED = TANK.replace("k", "a*h^n", {"a": 0.5, "n": -0.4})


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("GREYBOX_CACHE", str(tmp_path))
    monkeypatch.setattr(sweep, "_COMPILE_AFTER", 0)
    monkeypatch.setattr(sweep, "_LOOK_UP_AFTER", 0)
    return tmp_path


def new_sweep():
    """A kernel's derivatives as a new process would make them, and what they give on some rows."""
    own = Kernel(ROOTED._equations, True, False, ()).derivatives
    rows = np.random.default_rng(0).uniform(0.1, 0.5, (37, own.function.nnz_in(1)))
    return own, own(rows, np.full(own.function.nnz_in(0), 0.5))


@needs_compiler
def test_compiled_equals_interpreted_to_the_last_bit(cache, monkeypatch):
    compiled, expected = new_sweep()
    assert compiled.compiled and np.isfinite(expected).all() and len(os.listdir(cache)) == 1
    monkeypatch.setenv("CC", "no-such-compiler")
    assert new_sweep()[0].compiled, "it comes from the cache"
    monkeypatch.setenv("GREYBOX_CACHE", str(cache / "empty"))
    interpreted, result = new_sweep()
    assert interpreted.compiled is None and np.array_equal(result, expected)


@needs_compiler
def test_a_damaged_entry_is_replaced_and_never_loaded(cache):
    own, expected = new_sweep()
    (entry,) = cache.iterdir()
    whole = entry.read_bytes()
    entry.unlink()  # a new file, as this process has the old one mapped
    entry.write_bytes(whole[: len(whole) // 2])
    assert compiler.cached(own._key) is None
    assert np.array_equal(new_sweep()[1], expected) and compiler.cached(own._key)


@needs_compiler
def test_processes_can_fill_one_cache_at_once(cache):
    code = (
        "from tests.test_speed_paths import *; sweep._COMPILE_AFTER = 0; own = new_sweep()[0]; "
        "own.compile(); assert own.compiled"
    )
    processes = [subprocess.Popen([sys.executable, "-c", code], cwd=ROOT) for _ in range(3)]
    assert [process.wait() for process in processes] == [0, 0, 0]
    assert [path.suffix for path in cache.iterdir()] == [".so"]


@needs_compiler
def test_a_cache_that_cannot_be_written_does_no_harm(cache, monkeypatch):
    (cache / "file").touch()
    monkeypatch.setenv("GREYBOX_CACHE", str(cache / "file" / "below"))
    assert new_sweep()[0].compiled


def analysis():
    fit = gb.fit(RELAXING, relaxing_data(rows=60), seed=3)
    return fit.with_covariance("bootstrap", replicates=40, seed=3).to_dict(), fit.profile(["k", "sd_y"]).to_dict()


def test_one_seed_gives_one_result_on_any_number_of_cores():
    expected = analysis(), gb.ModelCycle(TANK, tank_data()).run().to_dict()
    with gb.parallel(2):
        assert (analysis(), gb.ModelCycle(TANK, tank_data()).run().to_dict()) == expected


def test_a_dask_cluster_gives_that_result_although_a_worker_dies():
    distributed = pytest.importorskip("distributed")
    expected, killed = analysis(), threading.Event()

    class Killer(distributed.diagnostics.SchedulerPlugin):
        def transition(self, key, start, finish, *args, **kwargs):
            if finish == "processing" and cluster.scheduler.n_tasks > 15 and not killed.is_set():
                killed.set()
                os.kill(pids[cluster.scheduler.tasks[key].processing_on.address], signal.SIGKILL)

    with distributed.LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    ) as cluster:
        with distributed.Client(cluster) as client:
            pids = client.run(os.getpid)
        cluster.scheduler.add_plugin(Killer())
        with gb.parallel(scheduler=cluster.scheduler_address):
            assert analysis() == expected
    assert killed.is_set()
