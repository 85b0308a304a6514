"""Calls from threads and from daemons, beside other programs, and under a terminal's Ctrl-C."""

import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime, timedelta

import pandas as pd
import pytest
from support import QUIET, boxed_model, in_child, needs_a_shell, normal_model, subprocess_environment

import pymc_anytime as pma
from pymc_anytime.core.alarm import abandonable
from pymc_anytime.core.budget import seconds_until
from pymc_anytime.core.clock import Abandoned, Clock
from pymc_anytime.workers import supervision


@pytest.mark.skipif(not hasattr(time, "tzset"), reason="Windows cannot change the time zone of a process.")
def test_a_timestamp_without_a_zone_is_local_time(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setenv("TZ", "EST5")
        time.tzset()
        left = seconds_until(pd.Timestamp(datetime.now() + timedelta(hours=1)))
    time.tzset()
    assert left == pytest.approx(3600, abs=60)
    with pytest.raises(ValueError, match="NaT"):
        seconds_until(pd.NaT)


@needs_a_shell
@pytest.mark.parametrize("start", [lambda: subprocess.run(["sleep", "60"]), lambda: os.system("exec sleep 60")])
def test_only_the_programs_of_abandoned_work_are_ended(start):
    others, begun, over = [], threading.Event(), threading.Event()
    older = subprocess.Popen(["sh", "-c", "read line; sleep 60; exit 7"], stdin=subprocess.PIPE, start_new_session=True)

    def meanwhile():
        begun.wait()
        older.stdin.close()
        others.append(subprocess.Popen(["sleep", "60"]))
        over.wait()

    time.sleep(0.05)
    (thread := threading.Thread(target=meanwhile)).start()
    try:
        with pytest.raises(Abandoned):
            abandonable(lambda: (begun.set(), start()), Clock(), Clock().now() + 0.3)
        time.sleep(0.1)
        assert older.poll() is None and others[0].poll() is None
    finally:
        over.set(), thread.join(), others[0].kill(), os.killpg(older.pid, signal.SIGKILL)


@pytest.mark.filterwarnings("ignore::pymc_anytime.SamplingWarning")
def test_a_stall_is_abandoned_on_another_thread():
    """The stalled call is still waiting when the sampler returns."""
    calls, released, woken = [], threading.Event(), []

    def stalls_once(x):
        calls.append(None)
        if len(calls) == 50:
            woken.append(released.wait(60))
        return -x @ x

    with ThreadPoolExecutor() as pool:
        options = {"model": boxed_model(stalls_once), "anytime_budget": 2, "chains": 1, "cores": 1} | QUIET
        idata = pool.submit(pma.sample_smc, **options).result()
    assert not woken and "too slow to wait for" in idata.attrs["warnings"]
    released.set()


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_daemon_runs_its_chains_itself():
    def sample():
        idata = pma.sample_smc(200, model=normal_model(), moves=2, chains=2, cores=2, **QUIET)
        assert idata.posterior.sizes["chain"] == 2

    assert in_child(sample, daemon=True) == 0


def test_many_workers_are_waited_for_in_batches(monkeypatch):
    def wait(pipes, _):
        assert len(pipes) <= 63
        return pipes

    monkeypatch.setattr(supervision, "wait", wait)
    assert supervision._readable(list(range(200))) == list(range(200))


_UNDER_A_TERMINAL = """
import os, signal, subprocess, sys, warnings
from support import QUIET, boxed_model, pma

offers = []

def calls_a_program(x):
    if offers:
        offers.clear()
        program = subprocess.Popen(["sleep", "60"])
        os.killpg(0, signal.SIGINT)
        if program.wait() and sys.argv[1] == "raises":
            raise RuntimeError("The program failed.")
        return 1e6
    return -x @ x

from pymc_anytime.api.collector import Collector
offer = Collector.offer
Collector.offer = lambda *arguments: (offer(*arguments), offers.append(arguments[2].draws is not None or None))
signal.signal(signal.SIGINT, signal.default_int_handler)
warnings.simplefilter("ignore")
idata = pma.sample_smc(model=boxed_model(calls_a_program), anytime_budget=60, chains=1, cores=1, **QUIET)
assert idata.attrs["interrupted"] and abs(idata.sample_stats["log_marginal_likelihood"] + 2.944) < 1
"""


@needs_a_shell
@pytest.mark.parametrize("failure", ["raises", "returns nonsense"])
def test_ctrl_c_that_also_ends_the_likelihoods_program(failure):
    command = [sys.executable, "-c", _UNDER_A_TERMINAL, failure]
    subprocess.run(command, env=subprocess_environment(), start_new_session=True, check=True)
