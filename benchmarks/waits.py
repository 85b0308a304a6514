"""The wait for a first answer, with an empty cache, and how it grows with the model."""

import os
import subprocess
import sys
import tempfile

from benchmarks.harness import print_table

_SCRIPT = """
import logging, sys, time
import numpy as np, pymc as pm
options = {"chains": 2, "cores": int(sys.argv[2]), "progressbar": False}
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

_GROWTH_SCRIPT = """
import logging, sys, time
import numpy as np, pymc as pm, pymc_anytime
logging.disable()
rng = np.random.default_rng(0)

def intercepts(groups):
    mean, spread = pm.Normal("mean"), pm.HalfNormal("spread")
    for g in range(groups):
        pm.Normal(f"y{g}", pm.Normal(f"a{g}", mean, spread), observed=rng.normal(size=5))

def lines(groups):
    mean, spread = pm.Normal("mean", shape=2), pm.HalfNormal("spread")
    for g in range(groups):
        line, (x, y) = pm.Normal(f"b{g}", mean, spread, shape=2), rng.normal(size=(2, 3 + g % 17))
        pm.Normal(f"y{g}", line[0] + line[1] * x, pm.HalfNormal(f"noise{g}"), observed=y)

def levels(units):
    effects = pm.Normal("top", 0, pm.HalfNormal("spread"), shape=units // 100)
    for size in (units // 10, units):
        effects = pm.Normal(f"level{size}", effects[np.arange(size) // 10], pm.HalfNormal(f"spread{size}"))
    pm.Normal("y", effects, observed=rng.normal(0, 2, units))

for entry in sys.argv[1:]:
    name, size = entry.split("=")
    with pm.Model():
        globals()[name](int(size))
        began = time.process_time()
        pm.sample_smc(anytime_budget=0.5, chains=1, cores=1, progressbar=False)
        print(time.process_time() - began)
"""
_LINKING_SCRIPT = """
import logging, sys, time
import pymc as pm, pymc_anytime
logging.disable()
if sys.argv[1] == "usual":
    pymc_anytime.compiled.linking.adaptable_codegen = lambda: None

with pm.Model():
    pm.Normal("y", pm.Normal("mu", 0, 10), pm.HalfNormal("s", 1), observed=[1.2, 2.1, 1.7])
    began = time.process_time()
    for sample in (pm.sample_smc, pm.sample):
        sample(anytime_budget=0.2, chains=1, cores=1, progressbar=False)
    print(time.process_time() - began)
"""
# The model, its function in the script, and the smaller of its two sizes.
_GROWING = (
    ("intercepts named in a loop", "intercepts", 30),
    ("intercepts named in a loop", "intercepts", 100),
    ("lines named in a loop, with unequal groups", "lines", 20),
    ("units in three levels", "levels", 10_000),
)


def _seconds(script, *arguments):
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"PYTENSOR_FLAGS": f"base_compiledir={cache}"}
        command = [sys.executable, "-W", "ignore", "-c", script, *arguments]
        done = subprocess.run(command, env=environment, stdout=subprocess.PIPE, text=True, check=True)
    return map(float, done.stdout.split())


def waits(_options):
    """Whole calls, each sampler with a cache of its own: a budget of 0.2 s, and stock with 50 draws."""
    calls = "a first small model", "then a new model", "the same with other data"
    rows = []
    for cores in ("2", "1"):
        times = zip(calls, _seconds(_SCRIPT, "ours", cores), _seconds(_SCRIPT, "stock", cores), strict=True)
        for call, ours, stock in times:
            rows.append({"call": call, "cores": cores, "ours": ours, "stock": stock, "ratio": ours / stock})
    print_table(rows)


def growing_waits(_options):
    """Whole calls on one core with a budget of 0.5 s, for new models of two sizes, in seconds of process time."""
    calls = [f"{function}={size * factor}" for _, function, size in _GROWING for factor in (1, 10)]
    # The first two calls compile the package's own loops.
    _, _, *seconds = _seconds(_GROWTH_SCRIPT, "levels=300", "intercepts=3", *calls)
    rows = [
        {"model": model, "size": size, "wait": small, "at ten times the size": large, "ratio": large / small}
        for (model, _, size), small, large in zip(_GROWING, seconds[::2], seconds[1::2], strict=True)
    ]
    print_table(rows)


def deferred_linking(_options):
    """Process time of the first calls of both entry points, with the package's linking and with Numba's own."""
    (deferred,) = _seconds(_LINKING_SCRIPT, "deferred")
    (usual,) = _seconds(_LINKING_SCRIPT, "usual")
    print_table([{"deferred": deferred, "usual": usual, "ratio": deferred / usual}])
