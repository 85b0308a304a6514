"""Ranks, kills, and a simulation of many workers."""

import json
import multiprocessing
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import pymc_anytime as pma
from benchmarks.harness import (
    evidence,
    fit,
    installed,
    on_each_core,
    print_table,
    reference_argument,
    timed,
    warnings_in,
)
from benchmarks.problems import model_and_answer, model_of
from benchmarks.scores import mean_errors, rms
from benchmarks.state_space import lorenz_data
from pymc_anytime.core.clock import VirtualClock
from pymc_anytime.core.resampling import offspring_counts, plan_transfers
from pymc_anytime.core.schedule import ARRIVAL, COMPLETED, new_rota, serial_schedule


def _on_ranks(ranks, module, *arguments):
    mpiexec = shutil.which("mpiexec", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    command = map(str, [mpiexec, "-n", ranks, sys.executable, "-m", "mpi4py", "-m", f"benchmarks.{module}", *arguments])
    return json.loads(subprocess.run(list(command), stdout=subprocess.PIPE, check=True, timeout=1200).stdout)


def _launch(options, ranks, handicap, *settings):
    reference = reference_argument(options.reference)
    return _on_ranks(ranks, "on_ranks", reference, max(options.seeds // 3, 1), handicap, json.dumps(settings))


def many_ranks(_options):
    """One rank's peak allocation among real ranks with 2^20 particles each, then its bytes a stage among simulated."""
    if not installed("mpi4py", "this section"):
        return
    print_table([{"ranks": ranks, "MB": _on_ranks(ranks, "many_ranks", 2**20) / 1e6} for ranks in (2, 8)])
    traffic = {each: np.array(_on_ranks(1, "many_ranks", each)) / 1e6 for each in (2**12, 2**16, 2**20)}
    print_table(
        [{"particles a rank": each, "MB, 128 ranks": few, "1,024": many} for each, (few, many) in traffic.items()]
    )


def _waiting(options, handicap, particles):
    paces = {
        "5 moves": (None, {"moves": 5, "particles": particles}),
        "5 s": (5, {}),
        '5 s, partition="auto"': (5, {"partition": "auto"}),
    }
    runs = _launch(options, 2, handicap, *paces.values())
    print_table(
        [{"pace": name, f"waiting, {handicap}": f"{run[0]:.1%}"} for name, run in zip(paces, runs, strict=True)]
    )


def slow_rank(options):
    """Two ranks with a black box that takes 0.1 ms on the first, and 0.3 ms on the second."""
    if not installed("mpi4py", "this section"):
        return
    _waiting(options, "slow", 1000)


def ranks(options):
    """pima on two ranks: with two competing processes on the second's core, and then without."""
    if not installed("mpi4py", "this section"):
        return
    _waiting(options, "contested", 10_000)
    (one,), (two,) = (_launch(options, count, "none", (5, {})) for count in (1, 2))
    print_table([{"moves of one rank in 5 s": one[1], "of two equal ranks": two[1], "ratio": two[1] / one[1]}])


def _killed_run(model, folder, seed, write):
    """Run with a checkpoint. With ``write``, die half-way through writing that file."""
    count, sync = iter(range(10**6)), os.fsync

    def die(descriptor):
        if next(count) >= write and Path(f"/dev/fd/{descriptor}").is_file():
            os.ftruncate(descriptor, os.fstat(descriptor).st_size // 2)
            os.kill(os.getpid(), signal.SIGKILL)
        sync(descriptor)

    os.fsync = die if write else sync
    fit(model, 3, seed, checkpoint=folder)


def _kills(reference, in_write):
    model, answer = model_and_answer(reference, "ark")
    rng = np.random.default_rng(0)
    runs = []
    fit(model, 0.1, 0)
    for seed in range(10):
        with tempfile.TemporaryDirectory() as folder:
            arguments = model, folder, seed, in_write * int(rng.integers(1, 50))
            process = multiprocessing.get_context("fork").Process(target=_killed_run, args=arguments)
            process.start()
            process.join(None if in_write else rng.uniform(0.1, 2.4))
            process.kill()
            process.join()
            idata = fit(model, 3, seed, checkpoint=folder)
        errors = rms(mean_errors(idata["posterior"], answer)), abs(evidence(idata)[0] - answer["log_evidence"])
        runs.append([*errors, process.exitcode == -signal.SIGKILL, warnings_in(idata)])
    worst, totals = np.max(runs, axis=0), np.sum(runs, axis=0).astype(int)
    return {
        "kill": "in mid-write" if in_write else "at a random time",
        "killed and resumed": totals[2],
        "largest mean error": worst[0],
        "largest evidence error": worst[1],
        "warnings": totals[3],
    }


def _stop_time(reference, number):
    model = model_of(reference, "ark")
    fit(model, 0.1, 0)
    with tempfile.TemporaryDirectory() as folder:

        def run():
            sys.stderr = sys.stdout = open(os.devnull, "w")  # noqa: SIM115
            fit(model, 60, 0, checkpoint=folder, chains=2, cores=2)

        process = multiprocessing.get_context("fork").Process(target=run)
        process.start()
        time.sleep(3)
        os.kill(process.pid, number)
        return {"signal": signal.Signals(number).name, "seconds to save and stop": timed(process.join)[1]}


def kills(options):
    """ark with a budget of 3 s, killed with SIGKILL and then resumed; and a run of 60 s that is asked to stop."""
    print_table(on_each_core(_kills, [(options.reference, False), (options.reference, True)]))
    print_table([_stop_time(options.reference, number) for number in (signal.SIGINT, signal.SIGTERM)])


_SHARE, _MOVES, _STATE_PARTICLES = 32, 10, 2**20


def _hold_times(reference):
    """Return a grid of F, and the seconds that a small bootstrap filter takes at each."""
    forcing, grid = pt.dscalar(), np.linspace(0, 7, 141)
    estimate = pm.compile(
        [forcing], pma.lorenz96(forcing).loglik(None, lorenz_data(reference), 1024, "bootstrap"), mode="NUMBA"
    )
    return grid, np.array([min(timed(estimate, value)[1] for _ in range(3)) for value in grid])


def idle_simulation(options):
    """A simulation on the virtual clock, not a measurement: one move step, with 32 particles a worker.

    A move takes the measured time of a Lorenz '96 filter at a proposal near the particle, and F is spread as
    the prior is. The last column is for resampling at half the effective size, with 2^20 state particles.
    """
    (grid, seconds), rng, rows = _hold_times(options.reference), np.random.default_rng(0), []

    def work(deadline, limit, size):
        clock, rota = VirtualClock(), new_rota(0.0)
        # Resampling leaves relatives side by side.
        forcings = np.repeat(rng.uniform(0, 7, size), 2)

        def move(_, index):
            clock.spend(np.interp(forcings[index] + 0.3 * rng.normal(), grid, seconds))

        serial_schedule(move, lambda _: clock.now())(None, rota, size, deadline, limit)
        return clock.now() if rota[COMPLETED] == limit else rota[ARRIVAL]

    for workers in (8, 128, 1024):
        repeats, shares = max(1, 512 // workers), []
        for _ in range(repeats):
            fixed = np.array([work(np.inf, _MOVES * _SHARE, _SHARE) for _ in range(workers)])
            budgeted = np.array([work(fixed.mean(), np.inf, _SHARE + 1) for _ in range(workers)])
            weights = rng.exponential(size=workers * _SHARE)
            counts = offspring_counts(weights / weights.sum(), len(weights), "systematic", rng).reshape(workers, -1)
            transfers = plan_transfers(counts.sum(axis=1), np.full(workers, _SHARE))
            sent = sum(
                len(np.unique(np.repeat(np.arange(_SHARE), counts[t.source])[t.start : t.stop])) for t in transfers
            )
            shares.append([1 - fixed.mean() / fixed.max(), 1 - budgeted.mean() / budgeted.max(), sent / workers])
        fixed, budgeted, sent = np.mean(shares, axis=0)
        size = 8 * (4 + 9 * _STATE_PARTICLES)
        rows.append(
            {
                "workers": workers,
                "idle, conventional": f"{fixed:.1%}",
                "idle, anytime": f"{budgeted:.1%}",
                "particles sent by a rank": sent,
                "MiB": sent * size / 2**20,
            }
        )
    print_table(rows)
