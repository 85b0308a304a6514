"""What each rule that steers a run gains, by doing without it on problems that it was not made for."""

import math
from contextlib import ExitStack
from functools import cache
from unittest import mock

import numpy as np

from benchmarks import everyday, expensive
from benchmarks.harness import fit, on_each_core, print_table

# No share is quite zero, since its logarithm is taken.
NONE = 1e-9
# The values that turn each rule off, by their place in pymc_anytime.
OF_SMC = {
    "passes that start from a fit": {"run.knowledge._LEAST_OVERLAP": math.inf},
    "wider copies in the reference": {"fitted.reference._WIDE_SHARE": NONE},
    "an even share for each region": {"fitted.reference._EVEN_SHARE": NONE},
    "longer steps where overhead is high": {"smc.pacing._LONGEST_STRIDE": 1.0},
    "a least share for moves": {"smc.pacing._LEAST_MOVING": 0.0},
    "more moves in the last stage": {"smc.pacing._FINAL_MOVES": 1.0},
    "a least population to fit to": {"smc.pacing._FITTABLE": 0.0},
    "gradients in the fits": {"smc.proposals._NEEDING_HELP": math.inf},
    "moves along a funnel": {"moves.adaptive.AdaptiveKernel.follows_funnels": False},
    "partial draws": {"moves.adaptive._PARTIAL_FROM": math.inf},
    "least shares for moves that jump little": {"moves.adaptive._INDIRECT": 0.02},
}
OF_IMPORTANCE = {
    "the elite": {"importance.cluster._ELITE_SHARE": NONE},
    "copulas": {"importance.cluster._COPULA_SHARE": NONE},
    "a flattened target": {"importance.cluster._FLATTENING": 0.0},
    "following the tails": {"importance.candidates._MOST_KERNELS": 0},
    "the network": {"importance.pacing._STEPS": 0},
    "draws at a higher temperature": {"importance.defence._MOST_COMPONENTS": 0},
    "soft walls": {"model.coordinates._MOST_FOR_A_BOX": 0},
    "equalised components": {"importance.cluster._EQUALISING": 1.0},
    "truncated weights of candidates": {"importance.candidates._EVENED": NONE},
}
# Budgets at which each problem is barely solved, so that the rules matter: in seconds, and in evaluations.
SECONDS = dict.fromkeys(everyday.REGRESSIONS, 0.3) | {"influenza": 0.6, "pantheon": 0.6}
EVALUATIONS = {"thurber": 4000, "pantheon": 2000, "influenza": 1000}


@cache
def _cheap(reference, name):
    return everyday.problem(name) if name in everyday.REGRESSIONS else expensive.black_box(reference, name, bool)


def _smc(reference, name, seed):
    model, answer = _cheap(reference, name)
    return expensive.score(fit(model, SECONDS[name], seed), answer)


def _importance(reference, name, seed):
    return expensive.scores(reference, name, EVALUATIONS[name], [seed])[0]


def _log_error(sample, reference, name, seed, values):
    with ExitStack() as stack:
        for place, value in values.items():
            stack.enter_context(mock.patch(f"pymc_anytime.{place}", value))
        run = sample(reference, name, seed)
    return math.log(run.mean_error * math.hypot(run.evidence_error, run.se)) / 2


def _log_factors(sample, reference, name, rules, seeds):
    """The first variant has all rules and other seeds, so it shows what chance does."""
    whole, again = (
        np.mean([_log_error(sample, reference, name, first + seed, {}) for seed in range(seeds)])
        for first in (0, seeds)
    )
    without = [[_log_error(sample, reference, name, seed, off) for off in rules.values()] for seed in range(seeds)]
    return np.array([again - whole, *(np.mean(without, axis=0) - (whole + again) / 2)])


def ablation(options):
    """The factor on the geometric mean of the mean and evidence errors without each rule, at short budgets."""
    for sample, rules, names in ((_smc, OF_SMC, SECONDS), (_importance, OF_IMPORTANCE, EVALUATIONS)):
        logs = on_each_core(_log_factors, [(sample, options.reference, name, rules, options.seeds) for name in names])
        print_table(
            [
                {"without": rule, "all": np.exp(row.mean())} | dict(zip(names, np.exp(row), strict=True))
                for rule, row in zip(["nothing", *rules], np.transpose(logs), strict=True)
            ]
        )
