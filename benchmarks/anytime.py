"""Anytime in the plain sense: deadlines against awkward likelihoods, early answers, and work that is kept."""

import ctypes
import os
import signal
import subprocess
import sys
import tempfile
import threading
import time

import numpy as np
import pymc as pm
from scipy import stats

import pymc_anytime as pma
from benchmarks.harness import evidence, fit, on_each_core, print_table, timed, warnings_in
from benchmarks.problems import STATIC, answer_of, data_of, model_and_answer, model_from, model_of
from benchmarks.scores import mean_errors, rms
from pymc_anytime.core.clock import VirtualClock, using_clock

BOTH = {"chains": 2, "cores": 2}


def _hang_in_c():
    library, lock = ctypes.PyDLL(None), ctypes.create_string_buffer(64)
    for _ in range(2):
        library.pthread_mutex_lock(lock)


STALLS = {
    "sleeps 3 s": lambda: time.sleep(3),
    "runs a program for ever": lambda: subprocess.run("sleep 1000; true", shell=True, check=True),
    "hangs in C": _hang_in_c,
}


def _stall(kind, cores, timeout):
    def log_likelihood(x):
        if x[0] < 3 * stats.norm.ppf(0.01):
            STALLS[kind]()
        return -2 * ((x - 1) ** 2).sum() - np.log(np.pi / 2)

    with pm.Model() as model:
        pma.BlackBox("fit", log_likelihood, pm.Normal("x", 0, 3, shape=2))
    fit(model, 0.01, 0, evaluation_timeout=0.1)
    row, began = {"likelihood": kind, "cores": cores, "timeout": timeout}, time.perf_counter()
    try:
        idata = fit(model, 10, 1, chains=2, cores=cores, evaluation_timeout=timeout)
    except TimeoutError as error:
        return row | {"seconds": time.perf_counter() - began, "evidence error": None, "named": "x = " in str(error)}
    error = evidence(idata).mean() - 2 * stats.norm.logpdf(1, 0, 9.25**0.5)
    return row | {
        "seconds": idata.attrs["sampling_time"],
        "evidence error": error,
        "named": "x = " in idata.attrs["warnings"],
    }


def stalls(_options):
    """10 s for a likelihood that stalls on 1% of the prior. Without a result, the seconds are the whole call's."""
    rows = [_stall(kind, 2, None) for kind in STALLS] + [_stall("hangs in C", 2, "100ms")]
    print_table(rows + on_each_core(_stall, [("runs a program for ever", 1, timeout) for timeout in (None, "100ms")]))


_BULKY = """
import resource, sys, numpy as np, psutil, pymc as pm, pymc_anytime
x = np.random.default_rng(0).normal(size=(2, 20_000))
with pm.Model():
    mean = pm.Deterministic("mean", pm.Normal("a") + pm.Normal("b") * x[0])
    pm.Normal("y", mean, pm.HalfNormal("s"), observed=1 + 2 * x[0] + x[1])
    options = {"cores": int(sys.argv[1]), "progressbar": False, "idata_kwargs": {"log_likelihood": True}}
    pm.sample_smc(5, anytime_budget=0.1, **options)
    before = psutil.Process().memory_info().rss
    idata = pm.sample_smc(anytime_budget=5, **options)
size = idata["posterior"].nbytes + idata["log_likelihood"].nbytes
peak = 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before
print(idata.attrs["sampling_time"], idata["posterior"].sizes["draw"], size / 2**20, peak / size)
"""
_COLD = """
import datetime, time, pymc as pm, pymc_anytime
from benchmarks.state_space import volatility_model
model, began = volatility_model([0.1, -1, 2], "auto"), time.perf_counter()
try:
    pm.sample_smc(model=model, deadline=datetime.datetime.now() + datetime.timedelta(seconds=10))
except TimeoutError:
    print(time.perf_counter() - began - 10)
"""


def _numbers(script, *arguments, **environment):
    command = [sys.executable, "-W", "ignore", "-c", script, *arguments]
    done = subprocess.run(command, env=os.environ | environment, capture_output=True, text=True, check=True)
    return [float(word) for word in done.stdout.split()]


def overheads(_options):
    """5 s for a regression on 20,000 rows, with a Deterministic and its log-likelihood; then a cold deadline."""
    names = "seconds", "draws", "result (MiB)", "peak over result"
    print_table([{"cores": cores} | dict(zip(names, _numbers(_BULKY, cores), strict=True)) for cores in "12"])
    with tempfile.TemporaryDirectory() as cache:
        print_table([{"seconds late": _numbers(_COLD, PYTENSOR_FLAGS=f"base_compiledir={cache}")[0]}])


def _early(reference, name):
    model, answer = model_and_answer(reference, name)
    fit(model, 0.01, 0)
    threading.Timer(6, signal.raise_signal, [signal.SIGINT]).start()
    idata = fit(model, 60, 0)
    error = evidence(idata).mean() - answer["log_evidence"]
    means = rms(mean_errors(idata["posterior"], answer))
    return {"problem": name, "mean error": means, "evidence error": error, "other warnings": warnings_in(idata) - 1}


def early_answers(options):
    """Ctrl-C 6 s after a call with 60 s for one chain; then whole calls of eight_schools with a tolerance of 0.05."""
    print_table(on_each_core(_early, [(options.reference, name) for name in STATIC]))
    model = model_of(options.reference, "eight_schools")
    runs = [timed(fit, model, "1h", seed, tolerance=0.05, **BOTH) for seed in range(1 + options.seeds)][1:]
    print_table(
        [
            {
                "longest call (s)": max(seconds for _, seconds in runs),
                "warnings": sum(warnings_in(run) for run, _ in runs),
            }
        ]
    )


def _errors(runs, answer):
    means = rms([mean_errors(idata["posterior"], answer) for idata in runs])
    return {
        "evaluations": int(np.mean([idata["sample_stats"]["evaluations"] for idata in runs])),
        "mean error": means,
        "evidence error": rms([evidence(idata) - answer["log_evidence"] for idata in runs]),
        "runs that warned": sum(bool(warnings_in(idata)) for idata in runs),
    }


def _growing(reference, name, share):
    """Return a model of this share of the data."""
    data = {key: part[: round(share * len(part))] for key, part in data_of(reference, name).items()}
    filter_options = {"method": "twisted"} if name == "volatility" else {}
    return model_from(name, **data, **filter_options)


def _update(reference, name, ticks, seeds):
    before, model = (_growing(reference, name, share) for share in (1 / 1.05, 1))

    def run(model, ticks, seed, **options):
        with using_clock(VirtualClock(tick=1 / ticks)):
            return fit(model, 1, seed, **options)

    best, earlier = run(model, 8 * ticks, 100), run(before, 2 * ticks, 101)
    draws = {rv.name: best["posterior"][rv.name][0] for rv in model.free_RVs}
    answer = {
        "posterior": {key: {"mean": x.mean("draw").values, "sd": x.std("draw").values} for key, x in draws.items()}
    }
    answer = answer_of(reference, name) if name == "pima" else answer | {"log_evidence": evidence(best)[0]}
    return [
        {"problem": name, "start": label}
        | _errors([run(model, share * ticks, seed, **options) for seed in range(seeds)], answer)
        for label, share, options in (("prior", 1, {}), ("warm", 0.2, {"warm_start": earlier}))
    ]


def _continued(reference, name, seeds):
    model, answer = model_and_answer(reference, name)
    runs = {"one run": [], "half, and then the rest": []}
    for seed in range(seeds):
        with using_clock(VirtualClock(tick=1e-5)), tempfile.TemporaryDirectory() as folder:
            runs["one run"].append(fit(model, 1, seed))
            runs["half, and then the rest"].append(
                [fit(model, budget, seed, checkpoint=folder) for budget in (0.5, 1)][1]
            )
    return [{"problem": name, "start": label} | _errors(own, answer) for label, own in runs.items()]


def kept_work(options):
    """On the virtual clock: an update after 5% more data, with a fifth of the time; and a checkpoint that goes on."""
    jobs = [("volatility", 1_500_000), ("pima", 20_000), ("pima", 200_000)]
    parts = on_each_core(_update, [(options.reference, *job, options.seeds) for job in jobs])
    parts += on_each_core(_continued, [(options.reference, name, options.seeds) for name in ("ark", "eight_schools")])
    print_table([row for part in parts for row in part])
