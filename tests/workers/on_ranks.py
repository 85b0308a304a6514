"""Runs under mpiexec. Each scenario asserts on every rank, and rank 0 prints its name when it has passed."""

import math
import os
import signal
import sys
import time
import warnings
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pymc as pm
import pytest
from hierarchies import assert_groups_model, groups_model
from mpi4py import MPI
from processes import drifting_answer, drifting_data, drifting_model
from support import (
    EVIDENCE,
    QUIET,
    Y,
    assert_evidence,
    assert_moments,
    assert_normal_model,
    assert_same,
    black_box_model,
    boxed_model,
    build_normal_model,
    fit,
    normal_model,
)

import pymc_anytime as pma
from pymc_anytime.api.collector import Collector
from pymc_anytime.core.clock import VirtualClock
from pymc_anytime.workers.mpi import MPIGroup, run_on_ranks
from pymc_anytime.workers.worker import StopFlag

COMM = MPI.COMM_WORLD
FOLDER = Path(sys.argv[1])


def own_clock(ticks):
    """Each rank's clock has its own origin, and the later ranks are slower."""
    clock = VirtualClock(tick=(1 + COMM.rank) / ticks)
    clock.spend(1000.0 * COMM.rank)
    return clock


def assert_shared(idata):
    assert idata.sample_stats["busy_time"].shape[2] == COMM.size
    assert_same(idata, COMM.bcast(idata))


def tempering():
    for options in (
        {"partition": "auto"},
        {"moves": 10, "partition": 1 + np.arange(COMM.size), "resampling": "residual"},
    ):
        idata = fit(normal_model(), clock=own_clock(100_000), comm=COMM, **options)
        assert_normal_model(idata)
        assert_shared(idata)


def smc_squared():
    idata = fit(drifting_model(method="bootstrap"), clock=own_clock(2_000_000), comm=COMM)
    mean, sd, evidence = drifting_answer(drifting_data())
    assert_moments(idata.posterior["shift"], mean, sd, 0.25)
    assert_evidence(idata, evidence)
    assert_shared(idata)


def replay():
    for model in (normal_model(), drifting_model(method="bootstrap")):
        with warnings.catch_warnings(action="ignore"):
            first = pma.sample_smc(200, anytime_budget=0.5, model=model, comm=COMM, partition="auto", **QUIET)
            if COMM.rank == 0:
                first.to_netcdf(FOLDER / "first.nc")
            COMM.barrier()
            assert_same(first, pma.sample_smc(replay=FOLDER / "first.nc", model=model, comm=COMM, **QUIET))


def importance():
    """On the real clock, where a rank goes on evaluating during an exchange."""

    def slow(x):
        time.sleep(0.002 * (1 + COMM.rank))
        return -8 * (x - 1) ** 2

    with pm.Model(), warnings.catch_warnings(action="ignore"):
        pma.BlackBox("fit", slow, pm.Normal("x"))
        first = pma.sample_smc(anytime_budget=1.5, chains=1, comm=COMM, **QUIET)
        assert_shared(first)
        assert_same(first, pma.sample_smc(replay=first, comm=COMM, **QUIET))


def many_dimensions():
    idata = fit(groups_model(), ticks=200_000, chains=1, comm=COMM)
    assert_groups_model(idata)
    assert_shared(idata)


def checkpoint():
    first = fit(normal_model(), comm=COMM, checkpoint=FOLDER / "checkpoint")
    assert_same(first, fit(normal_model(), comm=COMM, checkpoint=FOLDER / "checkpoint"))
    if COMM.rank == 0:
        assert_same(first, fit(normal_model(), checkpoint=FOLDER / "checkpoint"))


def kept_work():
    """A larger budget goes on, a tolerance ends early, and a warm start needs no prior draws."""
    options = {"comm": COMM, "chains": 1, "checkpoint": FOLDER / "longer"}
    first = fit(normal_model(), clock=own_clock(100_000), **options)
    longer = fit(normal_model(), clock=own_clock(100_000), anytime_budget=3, **options)
    assert longer.sample_stats["evaluations"].item() > 2 * first.sample_stats["evaluations"].item()
    warm = fit(normal_model(), clock=own_clock(100_000), comm=COMM, warm_start=first, var_names=["mu"])
    began = (clock := own_clock(100_000)).glance()
    early = fit(normal_model(), clock=clock, comm=COMM, anytime_budget=3600, tolerance=0.05)
    assert clock.glance() - began < 30
    for idata in (longer, warm, early):
        assert_normal_model(idata, efficiency=0.3)
        assert_shared(idata)


def timeouts():
    clock = own_clock(100_000)

    def stalling(x):
        clock.spend(1e6 if x[0] < -6 else 0)
        return -2 * ((x - 1) ** 2).sum()

    idata = fit(boxed_model(stalling), clock=clock, comm=COMM, chains=1, evaluation_timeout=1e-3)
    assert idata.sample_stats["timeouts"].item() > 0
    assert_moments(idata.posterior["x"], 36 / 37, (9 / 37) ** 0.5, 0.3)
    assert_shared(idata)


def separate_fits():
    """Under srun without PMI, each process is a world of its own."""
    with mock.patch.dict(os.environ, SLURM_STEP_NUM_TASKS="4"):
        assert_normal_model(fit(normal_model(), comm=MPI.COMM_SELF))


def traffic():
    sys.path.append(str(Path(__file__).parents[2]))
    from benchmarks.many_ranks import simulated_traffic

    for ranks in (128, 1024):
        few, many = (simulated_traffic(ranks, particles) for particles in (2**12, 2**16))
        assert many < 2.5 * few and many < 8 * 2**12 * ranks / 4, (few, many)


def refusals():
    last = COMM.rank == COMM.size - 1
    with pytest.raises(ValueError, match="differ in: model or data"):
        fit(build_normal_model(Y + last), comm=COMM)
    assert_shared(fit(build_normal_model(np.nextafter(Y, 9) if last else Y), ticks=20_000, comm=COMM))
    with pytest.raises(ValueError, match="differ in: draws"):
        fit(normal_model(), comm=COMM, draws=100 + last)
    with pytest.raises(ValueError, match="anytime_budget"):
        fit(normal_model(), comm=COMM, anytime_budget=-1 if last else 1)
    with pytest.raises(ValueError, match="fewer particles"):
        fit(normal_model(), comm=COMM, particles=COMM.size - 1)
    with pytest.warns(pma.SamplingWarning, match="comm=MPI.COMM_WORLD"):
        fit(normal_model())


def failing_model(others):
    calls = []

    def box(x):
        calls.append(x)
        if len(calls) == 500:
            if COMM.rank == 1:
                raise ZeroDivisionError("only on rank 1")
            others()
        return -x * x

    return black_box_model(box)


def exception():
    with pytest.raises(ZeroDivisionError, match="only on rank 1") as caught:
        fit(failing_model(lambda: None), comm=COMM, ticks=10**7)
    assert COMM.rank == 1 or "in box" in str(caught.value.__cause__)


def lack_of_memory():
    offer, answers = Collector.offer, []

    def note(collector, chain, answer):
        offer(collector, chain, answer)
        answers.append(answer.draws is not None)

    def box(x):
        if COMM.rank == 1 and sum(answers) >= 2:
            raise MemoryError
        return -x @ x

    with mock.patch.object(Collector, "offer", note), warnings.catch_warnings(action="ignore"):
        idata = fit(boxed_model(box), comm=COMM, chains=1, tolerance=1e-9, particles=500, ticks=200_000)
    assert "ran out of memory" in idata.attrs["warnings"]
    assert_shared(idata)
    assert_evidence(idata, -np.log(19), largest_error=0.3)


def exception_while_others_are_stuck():
    fit(failing_model(lambda: time.sleep(600)), comm=COMM, moves=5)


def trees():
    """The scenarios that follow take the route of large groups."""
    mock.patch("pymc_anytime.workers.rank_routes._MOST_DIRECT", 0).start()
    tempering()


def many_calls():
    """MPICH has room for 2,048 communicators."""
    for call in range(2100):
        group = MPIGroup(COMM)
        with group.failing_together():
            group.should_stop(COMM.rank == call % 3)
            assert group.count(call) == call * COMM.size


def unshared_checkpoint():
    at_once = mock.patch("pymc_anytime.storage.shared_folder._LOOKING_TIME", 0)
    with at_once, pytest.raises(ValueError, match="is not shared: rank 1 on"):
        fit(normal_model(), comm=COMM, checkpoint=FOLDER / f"host {COMM.rank}" / "checkpoint")
    assert not (FOLDER / "host 0" / "checkpoint" / "run.json").exists()


def silent_rank():
    """Rank 1 freezes once there is an answer, as it would seem to do if its link were cut."""
    offer = Collector.offer

    def freeze(collector, chain, answer):
        offer(collector, chain, answer)
        if COMM.rank == 1 and answer.draws is not None:
            os.kill(os.getpid(), signal.SIGSTOP)

    options = {"model": normal_model(), "chains": 1, "comm": COMM} | QUIET
    with mock.patch.object(Collector, "offer", freeze), warnings.catch_warnings(action="ignore"):
        idata = pma.sample_smc(anytime_budget=3, **options)
    assert_evidence(idata, EVIDENCE, largest_error=0.5)
    with pytest.raises(ConnectionError, match="earlier call"):
        pma.sample_smc(anytime_budget=3, **options)
    if COMM.rank == 0:
        print(idata.attrs["warnings"], flush=True)
    sys.exit()


def run_without_an_end(group, work=lambda: None):
    job = SimpleNamespace(dim=0, run=lambda *_: work())
    overseer = SimpleNamespace(begin=lambda: math.inf, report=None, offer=None)
    (result,) = run_on_ranks(job, group, overseer, StopFlag(watch_termination=False), threads=1)
    return result


def print_and_exit(result):
    print(result, flush=True)
    sys.exit()


def silent_in_a_second_job():
    """An online update runs several jobs on one group, all under the deadline of its call."""
    group = MPIGroup(COMM)
    group.synchronise()
    group.limit_waits(1)
    run_without_an_end(group)
    print_and_exit(run_without_an_end(group, lambda: time.sleep(600) if COMM.rank else group.max(1)))


def silent_in_an_inner_call():
    """An online update makes its first fit on another group than its own."""
    outer = MPIGroup(COMM)
    with pytest.raises(ConnectionError) as caught, outer.failing_together():
        outer.synchronise()
        inner = MPIGroup(COMM)
        inner.synchronise()
        inner.limit_waits(0)
        time.sleep(600 if COMM.rank else 0)
        inner.synchronise()
    print_and_exit(caught.value)


def silent_before_the_job_and_terminated():
    group = MPIGroup(COMM)
    group.synchronise()
    time.sleep(600 if COMM.rank else 0)
    measure_delay = group.measure_delay

    def terminated_while_measuring():
        signal.raise_signal(signal.SIGTERM)
        measure_delay()

    group.measure_delay = terminated_while_measuring
    with mock.patch("pymc_anytime.workers.rank_waits._COMPILING_PATIENCE", 0.1):
        print_and_exit(run_without_an_end(group))


def terminate_from_the_leader(processes):
    if COMM.rank == 0:
        for process in reversed(processes):
            os.kill(process, signal.SIGTERM)
        time.sleep(600)


def terminated_while_compiling():
    processes = COMM.allgather(os.getpid())
    with mock.patch("pymc_anytime.api.call.compile_program", lambda *_: terminate_from_the_leader(processes)):
        fit(normal_model(), comm=COMM)


def terminated_after_the_fit():
    processes = COMM.allgather(os.getpid())
    fit(normal_model(), comm=COMM)
    # The others end their scripts meanwhile, and wait in MPI_Finalize.
    time.sleep(3 if COMM.rank == 0 else 0)
    terminate_from_the_leader(processes)
    sys.exit()


for name in sys.argv[2:]:
    globals()[name]()
    COMM.barrier()
    if COMM.rank == 0:
        print(f"passed {name}", flush=True)
