"""What each rule of the pace is worth, by doing without it."""

import math
from contextlib import ExitStack
from unittest import mock

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from benchmarks import calibration, dear
from benchmarks.harness import fit, print_table
from benchmarks.shapes import SHAPES

# The constants that turn each rule off, by their place in pymc_anytime.smc.
RULES = {
    "longer steps where overhead is high": {"pacing.timed._LONGEST_STRIDE": 1.0},
    "a least share for moves": {"pacing.timed._LEAST_MOVING": 0.0},
    "damping of the moves wanted": {"pacing.timed._DAMPING": 0.0},
    "more moves in the last stage": {"pacing.sizes._FINAL_MOVES": 1.0},
    "a fit serves two stages": {"fitter._MOST_SHARE": math.inf},
}
# Budgets at which each problem is barely solved, so that the pace matters.
SECONDS = {"ark": 0.5, "blr": 0.5, "groups": 0.7, "labels": 0.5, "gp_poisson": 1.2, "corner": 0.2}


def _problem(reference, name):
    if name in calibration.SECONDS:
        return calibration.problem(reference, name)
    if name in SHAPES:
        model, exact, mean, sd = SHAPES[name]()
    else:
        with pm.Model() as model:
            pm.Potential("corner", pt.switch(pm.Uniform("x", shape=7).sum() < 1, 0, -np.inf))
        exact, mean, sd = -math.log(5040), 1 / 8, math.sqrt(7 / 64 / 9)
    return model, {"log_evidence": exact, "posterior": {"x": {"mean": mean, "sd": sd}}}


def _log_error(model, answer, seconds, seed, constants):
    with ExitStack() as stack:
        for name, value in constants.items():
            stack.enter_context(mock.patch(f"pymc_anytime.smc.{name}", value))
        run = dear.score(fit(model, seconds, seed), answer)
    return math.log(run.mean_error * math.hypot(run.evidence_error, run.se)) / 2


def ablation(options):
    """The factor on the geometric mean of the mean and evidence errors without each rule, at short budgets."""
    logs = []
    for name, seconds in SECONDS.items():
        model, answer = _problem(options.reference, name)
        fit(model, seconds, 0)
        variants = [{}, {}, *RULES.values()]
        runs = [[_log_error(model, answer, seconds, seed, off) for off in variants] for seed in range(options.seeds)]
        logs.append(np.median(runs, axis=0))
    factors = np.array(logs).T - np.median(logs, axis=1)
    print_table(
        [
            {"without": rule, "all": np.exp(row.mean())} | dict(zip(SECONDS, np.exp(row), strict=True))
            for rule, row in zip(["nothing", "nothing, again", *RULES], factors, strict=True)
        ]
    )
