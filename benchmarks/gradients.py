"""The time for a gradient, beside loops that were written by hand for two models, and with more groups."""

import math
import tracemalloc
from functools import partial

import numba
import numpy as np
import pymc as pm

from benchmarks.harness import evidence, fit, median_times, print_table, warnings_in
from benchmarks.problems import data_of, model_of
from pymc_anytime.model.prior import origin
from pymc_anytime.model.signature import call_for_each
from pymc_anytime.model.structure.flat_model import FlatModel
from pymc_anytime.model.vector_function import VectorFunction

POINTS = 200


@numba.njit(fastmath=True)
def _radon(x, gradient, county, floor, y):
    """The likelihood's part. The prior's is a few hundred terms, which are left out."""
    precision, squares = math.exp(-2 * x[776]), 0.0
    effects, slopes = x[:2] + np.exp(x[2:4]) * x[4:776].reshape(-1, 2), gradient[4:776].reshape(-1, 2)
    gradient[:] = 0
    for i in range(len(y)):
        residual = y[i] - effects[county[i], 0] - effects[county[i], 1] * floor[i]
        squares += residual * residual
        slopes[county[i], 0] += residual * precision
        slopes[county[i], 1] += residual * precision * floor[i]
    return -squares * precision / 2 - len(y) * x[776]


@numba.njit(fastmath=True)
def _lsat(x, gradient, answers):
    spread, total = math.exp(x[5]), 0.0
    gradient[:] = 0
    for i in range(len(answers)):
        for j in range(5):
            logit = spread * x[6 + i] - x[j]
            small = math.exp(-abs(logit))
            total += answers[i, j] * logit - max(logit, 0.0) - math.log1p(small)
            slope = answers[i, j] - (1.0 if logit > 0 else small) / (1 + small)
            gradient[j] -= slope
            gradient[6 + i] += slope * spread
    return total


@numba.njit
def _each(function, rows, out, data):
    for place in range(len(rows)):
        out[place, 0] = function(rows[place], out[place], *data)


def time_of(model, by_hand=None, data=()):
    """Return the microseconds for a gradient: ours, and that of any loop by hand."""
    flat = FlatModel(model)
    ours = VectorFunction(flat, origin(flat, drawn=False)[:2], {}, "the gradient", gradient=True)
    ours.link()
    rows = np.random.default_rng(0).normal(0, 0.3, (POINTS, flat.layout.size + 2))
    out = np.zeros_like(rows)
    calls = [lambda: call_for_each(ours.address, ours.handle, rows, out), lambda: _each(by_hand, rows, out, data)]
    return median_times(calls[: 1 + bool(by_hand)], 15) / POINTS * 1e6


def gradients(options):
    """Microseconds for the density with its gradient, as medians of rounds taken in turn."""
    radon = data_of(options.reference, "radon")
    houses = radon["county"].astype(np.uint64), radon["floor"].astype(float), radon["y"]
    answers = data_of(options.reference, "lsat")["y"].astype(float)
    rows = []
    for name, loop in {"radon": (_radon, houses), "lsat": (_lsat, (answers,))}.items():
        ours, by_hand = time_of(model_of(options.reference, name), *loop)
        rows.append({"model": name, "ours": ours, "by hand": by_hand, "ratio": ours / by_hand})
    print_table(rows)


def _both_ways(model):
    flat = FlatModel(model)
    graphs = origin(flat, drawn=False)[:2]
    ours, linker = (VectorFunction(flat, graphs, {}, "the gradient", gradient=True) for _ in range(2))
    ours.link()
    linker.distrust()
    rows = np.random.default_rng(0).normal(0, 0.3, (POINTS, flat.layout.size + 2))
    out = np.zeros_like(rows)
    calls = [partial(call_for_each, function.address, function.handle, rows, out) for function in (ours, linker)]
    return median_times(calls, 15) / POINTS * 1e6


def beside_the_linker(options):
    """Microseconds for a gradient by the generated code and by PyTensor's Numba linker, both from a compiled loop."""
    rows = []
    for name in ("eight_schools", "radon_minnesota", "radon", "lsat"):
        ours, linker = _both_ways(model_of(options.reference, name))
        rows.append({"model": name, "generated": ours, "linker": linker, "speed-up": linker / ours})
    print_table(rows)


def _simulated_radon(reference, times):
    data = data_of(reference, "radon")
    rng = np.random.default_rng(0)
    groups = int(data["county"].max()) + 1
    floor = np.tile(data["floor"], times)
    county = np.concatenate([data["county"] + copy * groups for copy in range(times)])
    true = rng.normal([1.1, -0.5], [0.5, 0.4], (times * groups, 2))
    with pm.Model() as model:
        effects = pm.Normal("mu", 0, 10, shape=2) + pm.HalfNormal("tau", shape=2) * pm.Normal("z", shape=true.shape)
        observed = rng.normal(true[county, 0] + true[county, 1] * floor, 0.9)
        pm.Normal("y", effects[county, 0] + effects[county, 1] * floor, pm.HalfNormal("sigma"), observed=observed)
    return model


def more_groups(options):
    """radon simulated at its own size and at ten times its groups and rows, with 20 s each."""
    rows = []
    for times in (1, 10):
        model = _simulated_radon(options.reference, times)
        microseconds = time_of(model)[0]
        idata = fit(model, 20, 0)
        tracemalloc.start()
        fit(model, 20, 1)
        rows.append(
            {"size": times, "µs a gradient": microseconds, "peak MB": tracemalloc.get_traced_memory()[1] / 1e6}
            | {"budget used": idata.attrs["sampling_time"] / 20, "se": evidence(idata, "_se").item()}
            | {"warned": warnings_in(idata) > 0}
        )
        tracemalloc.stop()
    print_table(rows)
