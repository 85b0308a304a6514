"""Runs under mpiexec. Rank 0 prints the share of time spent waiting, and the moves, of each run."""

import json
import os
import sys
from contextlib import nullcontext

import numpy as np
from mpi4py import MPI

from benchmarks.harness import fit
from benchmarks.problems import model_of
from benchmarks.timing import costly_model
from pymc_anytime.studies.contention import competing

comm, (reference, seeds, handicap, settings) = MPI.COMM_WORLD, sys.argv[1:]
core = sorted(os.sched_getaffinity(0))[comm.rank]
os.sched_setaffinity(0, {core})
model = costly_model(1e-4 * (1 + 2 * comm.rank)) if handicap == "slow" else model_of(reference or None, "pima")
results = []
fit(model, 0.2, 0, comm=comm)
with competing(core, 2) if comm.rank == 1 and handicap == "contested" else nullcontext():
    for budget, options in json.loads(settings):
        runs = []
        for seed in range(int(seeds)):
            stats = fit(model, budget, seed, comm=comm, **options)["sample_stats"]
            waiting, busy = float(stats["wait_time"].sum()), float(stats["busy_time"].sum())
            runs.append([waiting / (waiting + busy), float((stats["moves"] * stats["particles"]).sum())])
        results.append(np.mean(runs, axis=0).tolist())
if comm.rank == 0:
    print(json.dumps(results))
