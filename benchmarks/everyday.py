"""Everyday regressions, each linear and Gaussian given one or two parameters. A grid over those gives the answer."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import stats
from scipy.special import logsumexp, softmax

from benchmarks.harness import fit, on_each_core, print_table
from benchmarks.scores import score, summary

TIMES = np.linspace(0.1, 6, 30)
NIGHTS = np.sort(np.random.default_rng(1).uniform(0, 40, 30))
COLUMNS = np.random.default_rng(2).normal(size=(40, 25)) + np.random.default_rng(3).normal(size=(40, 1))


class Regression(NamedTuple):
    """``parts(library, *x)`` gives the design, the sd of the coefficients and that of the noise. x is N(0, 1)."""

    parts: Callable
    truth: tuple
    points: int = 161  # of the grid, along each axis


REGRESSIONS = {
    "dose_response": Regression(
        lambda xp, half, hill: (
            xp.stack([(1 + xp.tanh((np.log(TIMES) - 1.5 * half) * xp.exp(hill) / 2)) / 2], axis=1),
            5,
            0.4,
        ),
        (1.0, 0.2),
    ),
    "two_decays": Regression(
        lambda xp, one, two: (xp.stack([xp.exp(-xp.exp(rate) * TIMES) for rate in (one, two)], axis=1), 3, 0.05),
        (-1.0, 0.8),
        401,
    ),
    "periodogram": Regression(
        lambda xp, x: (xp.stack([wave(xp.exp(x / 2) * NIGHTS) for wave in (xp.sin, xp.cos)], axis=1), 1, 1.0),
        (0.7,),
        20_001,
    ),
    "emission_line": Regression(
        lambda xp, place, width: (
            xp.stack([xp.exp(-(((TIMES - 3 - place) * xp.exp(1 - width)) ** 2))], axis=1),
            2,
            0.3,
        ),
        (0.9, -0.3),
        401,
    ),
    "meta_analysis": Regression(lambda xp, x: (np.eye(20), xp.exp(x - 1), 1.0), (0.0,), 2001),
    "ridge": Regression(lambda xp, scale, noise: (COLUMNS, xp.exp(scale - 1), xp.exp(noise)), (0.0, 0.0)),
}


def problem(name):
    """Return a model with simulated data, and its answer."""
    (parts, truth, points), rng = REGRESSIONS[name], np.random.default_rng(0)
    design, scale, noise = parts(np, *truth)
    y = design @ (scale * rng.choice([-1, 1], design.shape[1])) + rng.normal(0, noise, len(design))

    def log_likelihood(x):
        design, scale, noise = parts(np, *x)
        root = np.linalg.cholesky(scale**2 * design @ design.T + noise**2 * np.eye(len(y)))
        return -(np.linalg.solve(root, y) ** 2).sum() / 2 - np.log(root.diagonal() * np.sqrt(2 * np.pi)).sum()

    axis, step = np.linspace(-5, 5, points, retstep=True)
    grid = np.stack(np.meshgrid(*[axis] * len(truth)), axis=-1).reshape(-1, len(truth))
    logs = np.array([log_likelihood(x) for x in grid]) + (stats.norm.logpdf(grid) + np.log(step)).sum(axis=1)
    mean = softmax(logs) @ grid
    with pm.Model() as model:
        x = pm.Normal("x", shape=len(truth))
        columns, scale, noise = parts(pt, *x)
        pm.Normal("y", columns @ pm.Normal("beta", 0, scale, shape=design.shape[1]), noise, observed=y)
    moments = {"mean": mean, "sd": np.sqrt(softmax(logs) @ (grid - mean) ** 2)}
    return model, {"log_evidence": logsumexp(logs), "posterior": {"x": moments}}


def ample_and_starved(make, name, budgets, seeds):
    """Return a row for each budget of the problem ``make(name)``."""
    model, answer = make(name)
    runs = {seconds: [score(fit(model, seconds, seed), answer) for seed in range(seeds)] for seconds in budgets}
    return [
        {"problem": name, "seconds": seconds}
        | summary(own)
        | {"wrong and quiet": sum(run.wrong and not run.warnings for run in own)}
        for seconds, own in runs.items()
    ]


def everyday(options):
    """One chain with defaults, and with too little time."""
    jobs = [(problem, name, (3, 0.1), options.seeds) for name in REGRESSIONS]
    print_table([row for rows in on_each_core(ample_and_starved, jobs) for row in rows])
