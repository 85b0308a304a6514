"""Likelihoods that stall or hang. Those on the real clock hang for good, so no outcome depends on the host's speed."""

import ctypes
import os
import re
import signal
import subprocess
import threading
import time
import tracemalloc
from datetime import datetime, timedelta

import numpy as np
import psutil
import pymc as pm
import pytest
from scipy import stats
from support import QUIET, assert_evidence, assert_moments, assert_same, boxed_model, fit, needs_a_shell, normal_model

import pymc_anytime as pma
from pymc_anytime.core.alarm import abandonable
from pymc_anytime.core.clock import Abandoned, Clock, VirtualClock
from pymc_anytime.workers import forking

EVIDENCE = 2 * stats.norm.logpdf(1, 0, 9.25**0.5)
MEAN, SD = 9 / 9.25, (9 * 0.25 / 9.25) ** 0.5


def stalling(stall, slow=lambda x: x[0] < -7, spend=lambda: None):
    """By default, one per cent of the prior is slow, far from the posterior."""

    def log_likelihood(x):
        spend()
        if slow(x):
            stall()
        return -2 * ((x - 1) ** 2).sum() - np.log(np.pi / 2)

    return boxed_model(log_likelihood)


def virtual(cost, seconds=1e6, slow=lambda x: x[0] < -5):
    clock = VirtualClock()
    return clock, stalling(lambda: clock.spend(seconds), slow, lambda: clock.spend(cost))


def named_values(message):
    return [float(value) for value in re.findall(r"x = \[ ?(\S+?) ?,", message)]


@pytest.mark.parametrize(("cost", "seconds"), [(3e-4, 1e6), (3e-4, 3), (0.005, 1e6)])
def test_a_stall_is_abandoned_and_named(cost, seconds):
    clock, model = virtual(cost, seconds)
    with pytest.warns(pma.SamplingWarning):
        idata = fit(model, clock=clock, anytime_budget=10, chains=1)
    assert idata.attrs["sampling_time"] < 10.5
    assert max(named_values(idata.attrs["warnings"])) < -5


def test_without_a_result_the_error_names_the_values(monkeypatch):
    # Once another test has started JAX, one more call comes before the budget.
    monkeypatch.setattr(forking, "jax_has_started", lambda: False)
    calls = []
    clock, model = virtual(1e-3, slow=lambda x: calls.append(x) or len(calls) > 1)
    with pytest.raises(TimeoutError, match="evaluation_timeout") as caught:
        fit(model, clock=clock, chains=1)
    named = named_values(str(caught.value))
    assert named and all(pytest.approx(value, abs=1e-5) in [x[0] for x in calls[1:]] for value in named)
    assert clock.now() < 1.3


@pytest.mark.slow
@pytest.mark.parametrize("cost", [2e-4, 0.005])
def test_a_timeout_gives_the_right_posterior_and_is_replayed(cost):
    clock, model = virtual(cost)
    idata = fit(model, clock=clock, anytime_budget=10, chains=1, evaluation_timeout="20ms")
    assert_moments(idata.posterior["x"], MEAN, SD)
    assert_evidence(idata, EVIDENCE)
    assert idata.sample_stats["timeouts"] > 0 and idata.attrs["sampling_time"] < 10.2
    assert_same(idata, fit(model, clock=clock, replay=idata))


@pytest.mark.parametrize("seed", range(1, 4))
def test_a_timeout_near_the_posterior_warns(seed):
    clock, model = virtual(0.005, slow=lambda x: x[0] > 1.8)
    with pytest.warns(pma.SamplingWarning, match="lay near the posterior"):
        idata = fit(model, clock=clock, anytime_budget=10, chains=1, evaluation_timeout="20ms", random_seed=seed)
    assert idata.posterior["x"][..., 0].max() <= 1.8


def test_a_vectorized_likelihood_loses_only_its_slow_points():
    clock = VirtualClock()

    def log_likelihood(x):
        clock.spend(1e6 if (x[:, 0] < -7).any() else 1e-3 + 2e-4 * len(x))
        return stats.norm.logpdf(x, 1, 0.5).sum(axis=1)

    with pm.Model() as model:
        pma.BlackBox("box", log_likelihood, pm.Normal("x", 0, 3, shape=2), vectorized=True)
    idata = fit(model, clock=clock, anytime_budget=2, chains=1, evaluation_timeout="20ms")
    assert_evidence(idata, EVIDENCE)
    assert idata.sample_stats["timeouts"] > 0


def spin():
    while True:
        pass


def swallow():
    try:
        time.sleep(600)
    except BaseException:
        return


def hang_in_c():
    """It takes a lock twice, and holds the interpreter's meanwhile."""
    library = ctypes.pythonapi
    library.PyThread_allocate_lock.restype = ctypes.c_void_p
    lock = ctypes.c_void_p(library.PyThread_allocate_lock())
    library.PyThread_acquire_lock(lock, 1)
    library.PyThread_acquire_lock(lock, 1)


def start_a_program(folder):
    subprocess.run(f"sleep 600 & echo $! >> {folder}/pids; wait", shell=True, check=True)


def assert_programs_ended(folder):
    pids = [int(line) for line in (folder / "pids").read_text().split()]
    for _ in range(500):
        if not (
            alive := [p for p in psutil.process_iter(["status"]) if p.pid in pids and p.info["status"] != "zombie"]
        ):
            break
        time.sleep(0.01)
    assert pids and not alive


@pytest.mark.parametrize(
    "work", [spin, swallow, lambda: time.sleep(600), pytest.param(lambda: os.system("sleep 600"), marks=needs_a_shell)]
)
def test_python_work_is_abandoned(work):
    with pytest.raises(Abandoned):
        abandonable(work, Clock(), Clock().now() + 0.05)


def test_work_in_another_thread_is_abandoned():
    def work():
        with pytest.raises(Abandoned):
            abandonable(spin, Clock(), 0)
        done.set()

    done = threading.Event()
    threading.Thread(target=work, daemon=True).start()
    assert done.wait(60)


@needs_a_shell
@pytest.mark.parametrize("pause", [0, 0.05])
def test_the_programs_of_abandoned_work_end(tmp_path, pause):
    def stopped():
        # A busy host may put the watching thread aside at any point.
        time.sleep(pause)
        return (tmp_path / "pids").exists()

    with pytest.raises(Abandoned):
        abandonable(lambda: start_a_program(tmp_path), Clock(), np.inf, stopped)
    assert_programs_ended(tmp_path)


@needs_a_shell
@pytest.mark.filterwarnings("ignore::pymc_anytime.SamplingWarning")
def test_a_timeout_ends_compiled_code_and_programs(tmp_path):
    def stall():
        subprocess.Popen(f"echo $$ >> {tmp_path}/pids; exec sleep 600", shell=True)
        hang_in_c()

    idata = pma.sample_smc(
        300, model=stalling(stall), moves=2, chains=1, cores=1, evaluation_timeout=0.25, random_seed=1, **QUIET
    )
    assert idata.sample_stats["timeouts"] > 0
    assert_moments(idata.posterior["x"], MEAN, SD, 0.3)
    assert_programs_ended(tmp_path)


@pytest.mark.parametrize("start_method", [None, pytest.param("spawn", marks=pytest.mark.slow)])
def test_a_worker_that_hangs_in_compiled_code_is_ended(start_method):
    """Workers that are not forked hang first where they are compared with the caller."""
    model = stalling(hang_in_c, slow=lambda x: x[0] != 0)
    with pytest.raises(TimeoutError, match=r"x = \["):
        pma.sample_smc(model=model, anytime_budget=0.3, cores=2, mp_ctx=start_method, **QUIET)


@pytest.mark.slow
def test_a_hang_only_where_workers_are_compared_does_no_harm(caplog):
    point_of_comparison = 0.1 * np.random.default_rng(0).standard_normal(2)
    model = stalling(hang_in_c, slow=lambda x: np.array_equal(x, point_of_comparison))
    with caplog.at_level("INFO", "pymc"):
        idata = fit(model, moves=5, cores=2, mp_ctx="spawn")
    assert "start again" in caplog.text
    assert_evidence(idata, EVIDENCE, largest_error=0.2)


def test_sigterm_ends_a_hang(tmp_path):
    calls = []

    def stall():
        signal.raise_signal(signal.SIGTERM)
        time.sleep(600)

    model = stalling(stall, slow=lambda x: calls.append(x) or len(calls) == 300)
    with pytest.raises(SystemExit, match="143"):
        pma.sample_smc(model=model, anytime_budget="1h", chains=1, cores=1, checkpoint=tmp_path, **QUIET)


def test_a_deadline_does_not_wait_for_compilation(monkeypatch):
    finish = threading.Event()
    monkeypatch.setattr("pymc_anytime.api.call.compile_program", lambda *_: finish.wait(600))
    with pytest.raises(TimeoutError, match="during compilation"):
        pma.sample_smc(model=normal_model(), deadline=datetime.now() + timedelta(seconds=0.3))
    finish.set()


@pytest.mark.filterwarnings("default:The run took")
def test_an_overshoot_says_where_the_time_went(monkeypatch):
    clock = VirtualClock(tick=1e-5)
    monkeypatch.setattr("pymc_anytime.api.outcome.Outcome._warnings", lambda *_: clock.spend(2) or [])
    with pytest.warns(
        pma.SamplingWarning, match=r"took 3\.00 s of its 1 s: 1\.00 s on sampling, and 2\.00 s on building"
    ):
        fit(normal_model(), clock=clock)


def test_bulky_outputs_are_written_once_or_left_out():
    x = np.linspace(-1, 1, 3000)
    with pm.Model() as model:
        line = pm.Deterministic("line", pm.Normal("slope") * x)
        pm.Normal("y", line, 1, observed=x)
    options = {"ticks": 40_000, "draws": 500, "idata_kwargs": {"log_likelihood": True}}
    lean = fit(model, ticks=40_000, draws=500, var_names=["slope"])
    assert list(lean.posterior.data_vars) == ["slope"]
    tracemalloc.start()
    idata = fit(model, **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    line = idata.posterior["slope"].to_numpy()[..., None] * x
    assert line.shape == (2, 500, 3000) and peak < 1.7 * 2 * line.nbytes
    np.testing.assert_allclose(idata.posterior["line"], line)
    np.testing.assert_allclose(idata.log_likelihood["y"], stats.norm.logpdf(x, line))
    with pytest.raises(ValueError, match="var_names"):
        fit(model, var_names=["slop"])
