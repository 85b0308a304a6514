"""The wait for a first answer, with an empty cache."""

import os
import subprocess
import sys
import tempfile

from benchmarks.harness import print_table

_SCRIPT = """
import logging, sys, time
import numpy as np, pymc as pm
options = {"chains": 2, "progressbar": False}
if sys.argv[1] == "ours":
    import pymc_anytime
    options["anytime_budget"] = 0.2
logging.disable()

def small():
    pm.Normal("y", pm.Normal("mu", 0, 10), pm.HalfNormal("s", 1), observed=[1.2, 2.1, 1.7])

def counts(seed):
    rng = np.random.default_rng(seed)
    x, group = rng.normal(size=200), rng.integers(6, size=200)
    y = rng.negative_binomial(3, 3 / (3 + np.exp(1 + 0.5 * x + 0.3 * rng.normal(size=6)[group])))
    effects = pm.HalfNormal("s", 1) * pm.Normal("z", shape=6)
    mean = pm.math.exp(pm.Normal("a", 0, 2) + pm.Normal("b") * x + effects[group])
    pm.NegativeBinomial("y", mu=mean, alpha=pm.Exponential("alpha", 0.5), observed=y)

for build in (small, lambda: counts(0), lambda: counts(1)):
    with pm.Model():
        build()
        began = time.perf_counter()
        pm.sample_smc(50, **options)
        print(time.perf_counter() - began)
"""


def _seconds(sampler):
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"PYTENSOR_FLAGS": f"base_compiledir={cache}"}
        command = [sys.executable, "-W", "ignore", "-c", _SCRIPT, sampler]
        done = subprocess.run(command, env=environment, stdout=subprocess.PIPE, text=True, check=True)
    return map(float, done.stdout.split())


def waits(_options):
    """Whole calls on two cores, each sampler with a cache of its own: a budget of 0.2 s, and stock with 50 draws."""
    calls = "a first small model", "then a new model", "the same with other data"
    rows = zip(calls, _seconds("ours"), _seconds("stock"), strict=True)
    print_table([{"call": call, "ours": ours, "stock": stock, "ratio": ours / stock} for call, ours, stock in rows])
