"""The compiled and the parallel paths give the results of the plain one."""

import os
import shutil
import signal
import subprocess
import sys
import threading
from dataclasses import astuple

import numpy as np
import pandas as pd
import pytest

import greybox_suite as gb
from greybox_suite.compute.engine import exact, kernel
from greybox_suite.compute.engine.problem import Problem
from greybox_suite.compute.engine.running import compiler, programs, sweep
from greybox_suite.compute.objective.likelihood import Likelihood
from greybox_suite.describe.measurement.family import BELOW
from greybox_suite.describe.measurement.instrument import Instrument
from greybox_suite.read.data.runs import load_runs

from .examples import RELAXING, TANK, relaxing_data, tank_data
from .shared import ROOT, studies

needs_compiler = pytest.mark.skipif(not shutil.which("cc"), reason="no C compiler")
SOURCE = "int answer(void) { return 42; }"
EVERY_FUNCTION = gb.Model(
    inputs=["u"],
    drift={
        "a": "u - k*sqrt(a) + 0.1*sin(b)*cos(k*t) - 0.1*tan(0.3*a) + where(a > b, 0.1*log(a), -0.1*abs(b - k))",
        "b": "tanh(a - b) - max(b - 0.9, 0)^n + min(a, k*b)/(1 + b^2) - atan(b)*exp(-k) + 0.1*(a/b)^1.5 + 0.1/b",
    },
    observe={"y": "a*b"},
    parameters={"k": 0.8, "n": 1.7, "a_0": 1, "b_0": 0.5, "sigma_a": 0.1, "sigma_b": 0.05, "sd_y": 0.05},
)


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("GREYBOX_CACHE", str(tmp_path))
    return tmp_path


def forget_kernels():
    kernel._KERNELS.clear()
    exact._taped.cache_clear()


@needs_compiler
@pytest.mark.parametrize("robust", [False, True])
@pytest.mark.parametrize("model", [EVERY_FUNCTION, RELAXING], ids=["nonlinear", "linear"])
def test_the_tape_gives_casadis_steps_values_and_derivatives(model, robust, monkeypatch):
    plan = pd.DataFrame({"t": np.arange(40) / 2, "u": np.repeat([0.5, 1.5, 0.3, 1], 10)})
    data = gb.simulate(model, plan, noise=True, full=True) if model is EVERY_FUNCTION else relaxing_data()
    model = model if model is EVERY_FUNCTION else gb.fit(model, data).model
    found = []
    for compiled in "10":
        monkeypatch.setenv("GREYBOX_COMPILE", compiled)
        forget_kernels()
        problem = Problem(model, load_runs(model.equations, data), robust=robust)
        assert problem.filter.kernel.values.has_slopes == (compiled == "1")
        likelihood = Likelihood.at(problem, problem.given, 1e-6)
        found.append((likelihood.grids[0].end, *astuple(likelihood.innovations(problem.given, True))))
    forget_kernels()
    assert np.abs(found[0][3]).max() > 0.01
    for taped, written_out in zip(*found, strict=True):
        np.testing.assert_allclose(taped, written_out, rtol=1e-8, atol=1e-12)


@needs_compiler
def test_the_tape_gives_casadis_values_to_the_last_bit(monkeypatch):
    rows, theta = np.random.default_rng(0).uniform(0.1, 0.5, (37, 8)), np.linspace(0.5, 0.1, 7)
    found = {}
    for compiled in "10":
        monkeypatch.setenv("GREYBOX_COMPILE", compiled)
        step = kernel.Kernel(EVERY_FUNCTION.equations, True, (Instrument(),), ()).values
        found[step.has_slopes] = step(theta, rows, np.array([1, 0.5, 0.1, 0, 0.1]))
    assert np.isfinite(found[True]).all() and np.array_equal(found[True], found[False])


@needs_compiler
@pytest.mark.parametrize("is_censored", [False, True])
def test_runs_side_by_side_in_any_vectors_give_the_bits_of_each_alone(is_censored, monkeypatch):
    instrument = Instrument(sides=(BELOW,) if is_censored else ())
    step, rng = kernel.Kernel(EVERY_FUNCTION.equations, True, (instrument,), ()).values, np.random.default_rng(1)
    counts, wanted = np.array([9, 7, 0, 8, 9, 6, 9, 1, 8, 7, 9]), np.array([5, 0, 1])
    rows, thetas = rng.uniform(0.1, 0.5, (counts.sum(), 8)), rng.uniform(0.1, 0.5, (len(counts), 7))
    rows[:, -1] = rng.integers(0, 2 + is_censored, len(rows))  # missing, seen or censored
    first = np.tile(np.append([1, 0.5, 0.1, 0, 0.1], np.zeros(5 * len(wanted))), (len(counts), 1))
    first[4, 0] = 0  # where a root has no finite slope
    carries, parts = first.copy(), np.split(rows, np.cumsum(counts)[:-1])
    alone = np.vstack([step(*run, wanted=wanted) for run in zip(thetas, parts, carries, strict=True)])
    assert np.isfinite(alone).mean() > 0.8

    signature = programs.sweeps().argtypes
    for lanes in {2, programs.assembler().lanes()}:
        program = compiler.compiled(*programs.tape_source(lanes)).library.sweeps
        program.argtypes = signature
        monkeypatch.setattr(programs, "sweeps", lambda program=program: program)
        together = first.copy()
        np.testing.assert_array_equal(step(thetas, rows, together, sweep.NOTHING, wanted, counts), alone)
        np.testing.assert_array_equal(together, carries)


def test_a_fit_needs_no_compiler(cache):
    code = "from tests.examples import *; print(gb.fit(TANK, tank_data()).loglik)"
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=ROOT, env=os.environ | {"CC": "no-such-compiler"}, capture_output=True
    )
    assert not os.listdir(cache) and not done.stderr
    assert float(done.stdout) == pytest.approx(gb.fit(TANK, tank_data()).loglik, abs=1e-3)


@needs_compiler
def test_the_cache_is_keyed_by_content(cache, monkeypatch):
    assert compiler.compiled(SOURCE).library.answer() == 42
    monkeypatch.setenv("CC", "no-such-compiler")
    assert (
        compiler.compiled(SOURCE).library.answer() == 42 and not compiler.compiled(SOURCE.replace("42", "43")).library
    )


@needs_compiler
def test_a_damaged_entry_is_replaced_and_never_loaded(cache):
    compiler.compiled(SOURCE)
    (entry,) = cache.iterdir()
    whole = entry.read_bytes()
    entry.unlink()  # a new file, as this process has the old one mapped
    entry.write_bytes(whole[: len(whole) // 2])
    assert compiler.compiled(SOURCE).library.answer() == 42
    assert [len(path.read_bytes()) for path in cache.iterdir()] == [len(whole)]


@needs_compiler
def test_processes_can_fill_one_cache_at_once(cache):
    code = "from greybox_suite.compute.engine.running import programs; assert programs.available()"
    processes = [subprocess.Popen([sys.executable, "-c", code], cwd=ROOT) for _ in range(3)]
    assert [process.wait() for process in processes] == [0, 0, 0]
    assert {path.suffix for path in cache.iterdir()} == {".so"}


@needs_compiler
def test_a_cache_that_cannot_be_written_does_no_harm(cache, monkeypatch):
    (cache / "file").touch()
    monkeypatch.setenv("GREYBOX_CACHE", str(cache / "file" / "below"))
    assert compiler.compiled(SOURCE).library.answer() == 42


@needs_compiler
@pytest.mark.parametrize("exposed", ["folder", "entry", "parent"])
def test_a_cache_that_others_can_write_is_never_loaded(exposed, cache, monkeypatch):
    monkeypatch.setenv("GREYBOX_CACHE", str(folder := cache / "own"))
    compiler.compiled(SOURCE)
    (entry,) = folder.iterdir()
    compiler.compiled(SOURCE.replace("42", "13"))
    (other,) = set(folder.iterdir()) - {entry}
    entry.unlink()
    planted = other.rename(folder / f"{entry.name.split('-')[0]}-{other.name.split('-')[1]}")
    assert compiler.compiled(SOURCE).library.answer() == 13  # well named, so only its permissions can tell
    (place := {"folder": folder, "entry": planted, "parent": cache}[exposed]).chmod(0o777)
    found = compiler.compiled(SOURCE)
    assert found.library.answer() == 42 and f"other users can write to {place}." in found.refusal


@needs_compiler
def test_the_compiler_may_have_options(cache, monkeypatch):
    monkeypatch.setenv("CC", "cc -pipe -DANSWER=7")
    assert compiler.compiled(SOURCE.replace("42", "ANSWER")).library.answer() == 7
    monkeypatch.setenv("CC", "cc --no-such-option")
    assert "cc --no-such-option failed" in compiler.compiled(SOURCE).failure


@needs_compiler
@pytest.mark.parametrize("operation", ["OP_IF_ELSE_ZERO", *studies("OP_NOT", "OP_LT")])
def test_a_casadi_without_an_operation_falls_back_and_says_so(operation):
    code = (
        f"import casadi; del casadi.{operation}; from tests.examples import *; from tests.test_speed_paths import *\n"
    )
    code += "fit = gb.fit(TANK.replace('k', 'c/sqrt(h)', {'c': 1}), tank_data(), starts=1)\n"
    code += "print(fit.estimates['c'], fit.notes)"
    done = subprocess.run([sys.executable, "-c", code], cwd=ROOT, capture_output=True, text=True, check=True)
    assert float(done.stdout.split()[0]) == pytest.approx(0.6, abs=0.01)
    assert "slow path" in done.stdout and "does not know" in done.stdout


def test_the_result_says_when_the_slow_path_was_taken(monkeypatch):
    monkeypatch.setenv("GREYBOX_COMPILE", "0")
    assert "slow path, without compiled code, because GREYBOX_COMPILE is 0" in gb.fit(TANK, tank_data()).summary()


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
