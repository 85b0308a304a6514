"""The time for a gradient, beside loops that were written by hand for two models."""

import math

import numba
import numpy as np

from benchmarks.harness import median_times, print_table
from benchmarks.problems import load, reference_module
from pymc_anytime.model.graphs import FlatModel
from pymc_anytime.model.prior import origin
from pymc_anytime.model.signature import call_for_each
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
    radon, lsat = (load(options.reference, name) for name in ("radon", "lsat"))
    answers = np.repeat(lsat["response"], np.diff(lsat["culm"], prepend=0), axis=0).astype(float)
    houses = (radon["county_idx"] - 1).astype(np.uint64), radon["floor_measure"].astype(float), radon["log_radon"]
    models, rows = reference_module(options.reference, "hierarchical").MODELS, []
    for name, loop in {"radon": (_radon, houses), "lsat": (_lsat, (answers,))}.items():
        ours, by_hand = time_of(models[name](), *loop)
        rows.append({"model": name, "ours": ours, "by hand": by_hand, "ratio": ours / by_hand})
    print_table(rows)
