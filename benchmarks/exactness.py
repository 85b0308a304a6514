"""The length bias on the real clock, and what a finite budget leaves of it."""

import time

import numpy as np
import pymc as pm
from pymc.step_methods.compound import BlockedStep
from scipy import special

import pymc_anytime as pma
from benchmarks.harness import QUIET, on_each_core, print_table
from pymc_anytime.studies import gamma


class SlowGammaStep(BlockedStep):
    """The kernel of the paper's Gamma study. A move from x works for x milliseconds."""

    name = "slow_gamma"

    def __init__(self, vars=None, rng=None, **_):
        self.vars, self.rng = pm.modelcontext(None).value_vars, np.random.default_rng(rng)

    def step(self, point):
        end = time.perf_counter() + 1e-3 * point["x"]
        score = special.ndtri(special.gammainc(gamma.SHAPE, point["x"] / gamma.SCALE))
        score = gamma.CORRELATION * score + np.sqrt(1 - gamma.CORRELATION**2) * self.rng.standard_normal()
        x = np.asarray(gamma.SCALE * special.gammaincinv(gamma.SHAPE, special.ndtr(score)))
        while time.perf_counter() < end:
            pass
        return {"x": x}, []


def _queried(wrapped, draws=3000, interval=0.008):
    with pm.Model():
        pm.Gamma("x", gamma.SHAPE, 1 / gamma.SCALE, default_transform=None)
        step = SlowGammaStep(rng=0)
        if wrapped:
            values = np.ravel(
                pm.sample(draws, step=pma.AnytimeStep(step, interval), tune=0, chains=1, **QUIET).posterior["x"]
            )
        else:
            point, values, began = {"x": np.array(1.0)}, [], time.perf_counter()
            while len(values) < draws:
                held, point = point["x"], step.step(point)[0]
                values += [held] * (int((time.perf_counter() - began) / interval) - len(values))
    return {
        "sampler": "AnytimeStep" if wrapped else "one chain",
        "mean": np.mean(values),
        "se": np.std(values) / np.sqrt(draws),
    }


def length_bias(options):
    """The target has mean 1. Both samplers are queried every 8 ms of real time."""
    print_table(on_each_core(_queried, [(True,), (False,)]))


def transient_bias(options):
    """Bias of the K kept particles' mean, in target sds: the Gamma study with p = 2, started from the target.

    The columns are the mean moves for each particle in the budget. Each figure has a standard error near 0.001.
    """
    rows, hold_time = [], gamma.SHAPE * (gamma.SHAPE + 1) * gamma.SCALE**2
    for kept in (1, 4, 16, 64, 256):
        times = {moves: moves * hold_time * (kept + 1) for moves in (0.5, 1, 2, 4, 8)}
        counts = gamma.simulate(2, kept + 1, 2**21, np.array(list(times.values())), seed=0)[0]
        means = gamma.BIN * counts @ (0.5 + np.arange(counts.shape[1])) / counts.sum(axis=1)
        biases = (means - gamma.SHAPE * gamma.SCALE) / (np.sqrt(gamma.SHAPE) * gamma.SCALE)
        rows.append({"K": kept} | {f"{moves:g}": f"{bias:+.3f}" for moves, bias in zip(times, biases, strict=True)})
    print_table(rows)
