"""What the benchmarks share: quiet runs, one job on each core, and tables."""

import json
import logging
import multiprocessing
import os
import subprocess
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from importlib.util import find_spec
from pathlib import Path

import numpy as np

import pymc_anytime as pma

QUIET = {"progressbar": False, "compute_convergence_checks": False}


def silence_the_log():
    logging.getLogger("pymc").setLevel(logging.ERROR)


def fit(model, budget, seed, **options):
    """Run one chain on one core, unless the options say otherwise. Warnings stay in the result's attributes."""
    with warnings.catch_warnings(action="ignore"):
        return pma.sample_smc(
            model=model, anytime_budget=budget, random_seed=seed, **{"chains": 1, "cores": 1} | QUIET | options
        )


def evidence(idata, suffix=""):
    return idata["sample_stats"][f"log_marginal_likelihood{suffix}"].to_numpy()


def warnings_in(idata):
    return len(idata.attrs["warnings"].splitlines())


def _take_a_core(cores):
    silence_the_log()
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {cores.get()})


def on_each_core(function, jobs):
    """Return function(*job) for each job, from processes that have one core each."""
    context = multiprocessing.get_context("spawn")
    cores, queue = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else range(2), context.SimpleQueue()
    for core in cores:
        queue.put(core)
    with ProcessPoolExecutor(len(cores), context, _take_a_core, (queue,)) as pool:
        return list(pool.map(function, *zip(*jobs, strict=True)))


def timed(function, *arguments, **keywords):
    began = time.perf_counter()
    return function(*arguments, **keywords), time.perf_counter() - began


def median_times(functions, rounds):
    """Time the functions in turn, so that a passing load falls on all alike."""
    return np.median([[timed(function)[1] for function in functions] for _ in range(1 + rounds)][1:], axis=0)


def installed(library, skipped):
    """Return whether a library can be imported. If not, say what is skipped."""
    found = find_spec(library) is not None
    if not found:
        print(f"\n{library} is not installed. Skipped: {skipped}.", flush=True)
    return found


def peer_given(python, flag, skipped):
    """Return whether the interpreter of a peer's environment was given. If not, say what is skipped."""
    if python is None:
        print(f"\n{flag} was not given. Skipped: {skipped}.", flush=True)
    return python is not None


def reference_argument(reference):
    """Return the folder as an argument for another process, in which ``argument or None`` restores it."""
    return "" if reference is None else str(reference)


def ask_particles(options, task, **data):
    """Run a task in the environment of `particles`, or return None if there is none."""
    if options.particles_python is None:
        return None
    command = [options.particles_python, Path(__file__).with_name("particles_peer.py"), task]
    request = json.dumps({name: np.asarray(value).tolist() for name, value in data.items()})
    return json.loads(subprocess.run(command, input=request, stdout=subprocess.PIPE, text=True, check=True).stdout)


def print_table(rows):
    def text(value):
        return "-" if value is None else f"{value:.3g}" if isinstance(value, float | np.floating) else str(value)

    lines = [list(rows[0]), ["---"] * len(rows[0]), *([text(value) for value in row.values()] for row in rows)]
    print("", *(f"| {' | '.join(line)} |" for line in lines), sep="\n", flush=True)
