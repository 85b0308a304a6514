"""A killed worker or a lack of memory ends some chains, and the run returns what there is."""

import multiprocessing
import os
import time
from types import SimpleNamespace
from unittest.mock import Mock

import numpy as np
import psutil
import pymc as pm
import pytest
from support import (
    KILLED,
    QUIET,
    VirtualClock,
    assert_evidence,
    assert_moments,
    boxed_model,
    die,
    fit,
    needs_fork,
    using_clock,
)

import pymc_anytime as pma
from pymc_anytime.chain.job import ChainsJob
from pymc_anytime.chain.loop import Chain
from pymc_anytime.workers import supervision
from pymc_anytime.workers.settings import ProcessSettings

pytestmark = pytest.mark.filterwarnings("ignore::pymc_anytime.SamplingWarning")

EVIDENCE = -np.log(19)
SD = (2 + 1 / 9) ** -0.5


def bowl(x):
    return -x @ x


def killed_with_an_heir():
    """The child keeps the worker's pipe open, as a pool that a likelihood has started would."""
    caller = os.getppid()
    if not os.fork():
        while psutil.pid_exists(caller) and not OVER.is_set():
            time.sleep(0.05)
        os._exit(0)
    die()


def starved():
    np.empty(2**55, np.uint8)


OVER = multiprocessing.Event()
ACCIDENTS = [(die, f"exit code {KILLED}"), (starved, "ran out of memory")]


def patch_in_all_processes(monkeypatch, owner, name, value):
    """A worker that is not forked gets the patch with its settings."""
    settings = ProcessSettings.current()

    def apply():
        settings.apply()
        setattr(owner, name, value)

    monkeypatch.setattr(owner, name, value)
    monkeypatch.setattr(ProcessSettings, "current", lambda: SimpleNamespace(apply=apply))


def strike(monkeypatch, accident, when):
    """Let an accident happen before each pass for which ``when(chain)`` holds."""
    advance = Chain.advance

    def advance_or_fail(chain, *arguments):
        if when(chain):
            accident()
        advance(chain, *arguments)

    patch_in_all_processes(monkeypatch, Chain, "advance", advance_or_fail)


def is_late(chain):
    return len(chain._publisher.answer.record.passes) >= 2


def run(**options):
    return fit(boxed_model(bowl), ticks=50_000, particles=500, tolerance=1e-9, **options)


@pytest.mark.parametrize(
    ("accident", "message"), [*ACCIDENTS, pytest.param(killed_with_an_heir, "exit code -9", marks=needs_fork)]
)
def test_the_healthy_chain_comes_back(accident, message, monkeypatch, request):
    OVER.clear()
    request.addfinalizer(OVER.set)
    strike(monkeypatch, accident, lambda chain: chain._given.number == 0)
    with pytest.warns(pma.SamplingWarning, match=message):
        idata = run(cores=2, mp_ctx="fork" if accident is killed_with_an_heir else None)
    assert idata.posterior.sizes["chain"] == 1 and message in idata.attrs["warnings"]
    assert_evidence(idata, EVIDENCE, largest_error=0.2)
    assert not multiprocessing.active_children()


@pytest.mark.parametrize(("accident", "message"), ACCIDENTS)
def test_a_shared_population_keeps_its_answer_when_one_worker_is_lost(accident, message, monkeypatch):
    strike(monkeypatch, accident, lambda chain: is_late(chain) and chain.evaluator.group.rank == 1)
    with pytest.warns(pma.SamplingWarning, match=message):
        idata = run(chains=1, cores=2)
    assert_evidence(idata, EVIDENCE, largest_error=0.3)


def test_a_late_pass_without_memory_leaves_the_earlier_answer(monkeypatch):
    strike(monkeypatch, starved, is_late)
    with pytest.warns(pma.SamplingWarning, match="ran out of memory"):
        idata = run(chains=1)
    assert idata.attrs["interrupted"]
    assert_evidence(idata, EVIDENCE, largest_error=0.3)


@pytest.mark.parametrize("cores", [1, 2])
def test_without_an_answer_the_lack_of_memory_is_raised(cores, monkeypatch):
    strike(monkeypatch, starved, lambda chain: True)
    with pytest.raises(MemoryError, match="Unable to allocate"):
        run(cores=cores)


def sample(model, step=None, **options):
    with model, using_clock(VirtualClock(tick=2e-4)):
        return pma.sample(1, step and step(), random_seed=1, **QUIET, **options)


@pytest.mark.parametrize("step", [None, pm.Slice])
@pytest.mark.parametrize(("accident", "message"), ACCIDENTS)
def test_mcmc_returns_the_healthy_chain(accident, message, step, monkeypatch):
    healthy = ChainsJob.run
    patch_in_all_processes(
        monkeypatch, ChainsJob, "run", lambda own, worker, end: healthy(own, worker, end) if worker.team else accident()
    )
    with pm.Model() as model:
        pm.Normal("x", 0, SD, shape=2)
    with pytest.warns(pma.SamplingWarning, match=message):
        idata = sample(model, step, chains=2, cores=2)
    assert idata.posterior.sizes["chain"] == 1
    assert_moments(idata.posterior["x"], 0, SD, efficiency=0.3)


def test_mcmc_keeps_its_draws_when_a_late_move_finds_no_memory():
    calls = []

    def grows(x):
        calls.append(None)
        return starved() if len(calls) > 15_000 else bowl(x)

    with pytest.warns(pma.SamplingWarning, match="ran out of memory"):
        idata = sample(boxed_model(grows), pm.Slice, chains=1, cores=1, tune=100)
    assert idata.posterior.sizes["draw"] > 300
    assert_moments(idata.posterior["x"], 0, SD, efficiency=0.3)


def test_a_message_too_large_for_the_caller_loses_only_its_group(monkeypatch):
    monkeypatch.setattr(supervision, "wait", lambda pipes, _: pipes)
    workers = [supervision.WorkerProcess(Mock(), Mock(), team, np.full(2, np.nan)) for team in range(2)]
    workers[0].pipe.recv.side_effect = MemoryError
    workers[1].pipe.recv.return_value = ("done", "an answer")
    loss, answer = supervision.collect(workers, "done", Mock(), Mock(signal=0), np.inf)
    assert isinstance(loss.error, MemoryError)
    assert answer == "an answer"
    assert [worker.process.kill.called for worker in workers] == [True, False]
