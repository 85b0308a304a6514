"""What each rule that steers a run gains, by doing without it.

Each run leaves out a random set of rules, and least squares gives the effect of each. So every run counts for every
rule, and a rule is judged in many kinds of company.
"""

import math
import zlib
from contextlib import ExitStack
from functools import cache
from itertools import compress
from unittest import mock

import numpy as np

from benchmarks import everyday, expensive, sciences
from benchmarks.harness import fit, on_each_core, print_table
from benchmarks.problems import model_and_answer
from benchmarks.scores import score
from benchmarks.shapes import SHAPES
from pymc_anytime.core.clock import VirtualClock, using_clock
from pymc_anytime.engines.smc.fold_fits import FoldFits

NONE = 1e-9  # stands for a share of zero, whose logarithm could not be taken
LEFT_OUT = 0.35  # the chance that a run lacks a rule; most runs then still solve their problem
FARTHEST = 1.2  # from its problem's median that a log error counts, since a lost mode would outweigh hundreds of runs
SMC_RUNS = 5  # of each problem, for each of the seeds that the command line asks for
IMPORTANCE_RUNS = 4  # the same for importance sampling


def _without_gradients(fits, careful, _gradients, update=FoldFits.update):
    update(fits, careful, None)


# For each rule, a place in pymc_anytime and the value there that turns it off. tests/test_ablation.py checks the
# places.
OF_THE_SEARCH = {
    "starts that the known modes do not explain": ("fitted.starts.surprising_points", lambda *_: np.zeros(0, int)),
    "a larger share for a fruitful search": ("chain.inspection._GENEROUS_EXTRA_SHARE", 0.1),
}
OF_SMC = {
    "passes that start from a fit": ("chain.known_regions._LEAST_OVERLAP", math.inf),
    "wider copies in the reference": ("fitted.reference._WIDE_SHARE", NONE),
    "an even share for each region": ("fitted.reference._EVEN_SHARE", NONE),
    "longer steps where overhead is high": ("engines.smc.stage_plans._HIGHEST_THRESHOLD_POWER", 1.0),
    "a least share for moves": ("engines.smc.stage_plans._LEAST_MOVING_SHARE", 0.0),
    "more moves in the last stage": ("engines.smc.stage_plans._FINAL_MOVES_FACTOR", 1.0),
    "a least population to fit to": ("engines.smc.stage_plans._PARTICLES_A_ROOT_MOVE", 0.0),
    "gradients in the fits": ("engines.smc.fold_fits.FoldFits.update", _without_gradients),
    "moves along a funnel": ("kernels.adaptive.AdaptiveKernel.follows_funnels", False),
    "partial draws": ("kernels.adaptive._PARTIAL_FROM", math.inf),
    "least shares for moves that jump little": ("kernels.move_shares._INDIRECT_SHARE", 0.02),
    "a least share for local moves": ("kernels.move_shares._LOCAL_SHARE", 0.02),
}
OF_IMPORTANCE = {
    "the network": ("engines.importance.iteration_plans._TRAINING_STEPS", 0),
    "the elite": ("engines.importance.cluster.Cluster._fit_elite", lambda *_: None),
    "copulas": ("engines.importance.cluster._better_copula", lambda *_: None),
    "a flattened target": ("engines.importance.cluster._FLATTENING", 0.0),
    "real points in the fit": ("engines.importance.cluster._SURROGATE_WORTH", 1 / NONE),
    "equalised components": ("engines.importance.cluster._EQUALISING_POWER", 1.0),
    "more for components with few draws": ("engines.importance.cluster._HEAD_START", 1 / NONE),
    "following the tails": ("engines.importance.candidates._MOST_KERNELS", 0),
    "truncated weights of candidates": ("engines.importance.candidates._TRUNCATED_SHARE", NONE),
    "a choice of cut-offs for the surrogate": ("engines.importance.surrogate._CUT_OFFS", np.array([8.0])),
    "selected higher terms": ("engines.importance.terms._SELECTED_A_DIMENSION", 0),
    "splines": ("engines.importance.terms._MOST_KNOTS", 0),
    "proposals truncated at walls": ("engines.importance.proposal._LEAST_INSIDE", 1.0),
    "giving up a stalled cluster": ("engines.importance.cluster._PATIENCE", 10**6),
    "parting clusters by volume": ("engines.importance.cluster_set._SAME_VOLUME", math.inf),
    "a least support for a cluster": ("engines.importance.cluster_set._SUPPORT_A_DIMENSION", 0),
}
# Budgets at which each problem is barely solved, so that the rules matter: in seconds, and in evaluations.
SECONDS = (
    dict.fromkeys(everyday.REGRESSIONS, 0.4)
    | dict.fromkeys(["catchment", "dust", "retention", "visual_binary"], 0.65)
    | dict.fromkeys(["funnel", "horseshoe", "bananas", "rates", "simplex", "selection"], 0.6)
    | dict.fromkeys(["black_box", "gp_poisson", "hmm_drive"], 1.5)
)
EVALUATIONS = (
    dict.fromkeys(["catchment", "dust", "retention", "transit"], 1600)
    | dict.fromkeys(["two_decays", "periodogram", "emission_line", "labels"], 800)
    | dict.fromkeys(["triplet", "funnel", "shells"], 3000)
)


@cache
def _problem(reference, name):
    if name in everyday.REGRESSIONS:
        model, answer = everyday.problem(name)
    elif name in SHAPES:
        model, evidence, mean, sd = SHAPES[name]()
        answer = {"log_evidence": evidence, "posterior": {"x": {"mean": mean, "sd": sd}}}
    elif name in sciences.PROBLEMS:
        model, answer = expensive.black_box(reference, name)
    else:
        model, answer = model_and_answer(reference, name)
    fit(model, 0.1, 0)
    return model, answer


def _smc(model, name, seed):
    return fit(model, SECONDS[name], seed)


def _importance(model, name, seed):
    with using_clock(VirtualClock(tick=expensive.COST)):
        return fit(model, EVALUATIONS[name] * expensive.COST, seed)


def _rules(sample):
    return (OF_SMC if sample is _smc else OF_IMPORTANCE) | OF_THE_SEARCH


def _runs(sample, reference, name, count):
    """Return a row for each run: which rules it lacked, its log error and its log draws. Each column has mean zero."""
    model, answer = _problem(reference, name)
    rules = _rules(sample)
    lacking = np.random.default_rng(zlib.crc32(name.encode())).random((count, len(rules))) < LEFT_OUT
    results = []
    for seed, own in enumerate(lacking):
        with ExitStack() as stack:
            for place, value in compress(rules.values(), own):
                stack.enter_context(mock.patch(f"pymc_anytime.{place}", value))
            run = score(sample(model, name, seed), answer)
        evidence_error = math.hypot(run.evidence_error, run.se)
        results.append([math.log(run.mean_error * evidence_error) / 2, math.log(run.draws)])
    deviations = np.clip(results - np.median(results, axis=0), -FARTHEST, FARTHEST)
    table = np.hstack([lacking, deviations])
    return table - table.mean(axis=0)


def _print_effects(sample, names, count, reference):
    table = np.vstack(on_each_core(_runs, [(sample, reference, name, count) for name in names]))
    lacking, results = np.split(table, [-2], axis=1)
    effects = np.linalg.lstsq(lacking, results)[0]
    residuals = results - lacking @ effects
    standard_errors = residuals.std(axis=0) / np.sqrt(len(table) * lacking.var(axis=0).mean())
    rows = zip([*_rules(sample), "one standard error"], np.exp([*effects, standard_errors]), strict=True)
    print_table([{"without": rule, "error": error, "draws": draws} for rule, (error, draws) in rows])


def ablation(options):
    """The factors without each rule: on the geometric mean of the mean and evidence errors, and on the draws."""
    _print_effects(_smc, SECONDS, SMC_RUNS * options.seeds, options.reference)
    _print_effects(_importance, EVALUATIONS, IMPORTANCE_RUNS * options.seeds, options.reference)
