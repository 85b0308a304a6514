"""How often a result is wrong without a warning, on the problems with a known answer."""

import numpy as np

from benchmarks import expensive
from benchmarks.harness import fit, on_each_core, print_table
from benchmarks.problems import model_and_answer
from benchmarks.scores import rms, score, summary

# The five budgets, as shares of the largest: in seconds, and in evaluations of a black box.
OF_SECONDS = (0.01, 0.03, 0.1, 0.3, 1)
OF_EVALUATIONS = (0.06, 0.12, 0.25, 0.5, 1)

# Each problem's largest budget, in seconds or in evaluations.
STATIC = {
    "eight_schools": 2,
    "ark": 2,
    "blr": 2,
    "pima": 2,
    "two_modes": 2,
    "sonar": 4,
    "arma": 2,
    "gp_poisson": 5,
    "hmm_drive": 5,
    "accel_gp": 5,
}
HIERARCHICAL = {"radon_minnesota": 5, "peregrines": 5}
STATE_SPACES = {"nile": 5, "range_only": 5, "kitagawa": 15, "lorenz96": 15}
SECONDS = STATIC | HIERARCHICAL | STATE_SPACES
EVALUATIONS = {name: 2 * count for name, count in expensive.EVALUATIONS.items()}

STARVED = ("accel_gp",)  # no budget here is ample for these
MOST_STATE_SPACE_SEEDS = 3  # their budgets are the longest
LONGEST_QUICK_RUN = 10_000  # evaluations; the sampler's arithmetic for more would take most of the ten minutes

FULL = {"black boxes": [*reversed(EVALUATIONS)], "state-space models": [*STATE_SPACES], "static": [*STATIC]}
# The black boxes get importance sampling, the hierarchical models and those of 40 parameters or more get NUTS, and the
# others get SMC.
QUICK = {
    "black boxes": [name for name in FULL["black boxes"] if EVALUATIONS[name] <= LONGEST_QUICK_RUN],
    "state-space models": [*STATE_SPACES],
    "hierarchical": [*HIERARCHICAL],
    "static": [*STATIC],
}


def _runs(reference, name, seeds):
    """Return the scores by budget and seed."""
    if name in EVALUATIONS:
        return [expensive.scores(reference, name, EVALUATIONS[name] * share, range(seeds)) for share in OF_EVALUATIONS]
    if name in STATE_SPACES:
        seeds = min(seeds, MOST_STATE_SPACE_SEEDS)
    model, answer = model_and_answer(reference, name)
    budgets = [SECONDS[name] * share for share in OF_SECONDS]
    return [[score(fit(model, budget, seed), answer) for seed in range(seeds)] for budget in budgets]


def _row(label, scores):
    """Sum up some problems, from their scores by name, budget and seed."""
    runs = [run for by_budget in scores.values() for by_seed in by_budget for run in by_seed]
    ample = [run for name, by_budget in scores.items() if name not in STARVED for run in by_budget[-1]]
    in_evidence = [run.evidence_error for run in ample if not np.isnan(run.evidence_error)]
    return {
        "problem": label,
        "runs": len(runs),
        "wrong": sum(run.wrong for run in runs),
        "wrong and quiet": sum(run.wrong and not run.warnings for run in runs),
        "ample runs": len(ample),
        "ample runs that warned": sum(run.warnings > 0 for run in ample),
        "their mean error": rms([run.mean_error for run in ample]) if ample else None,
        "their evidence error": rms(in_evidence) if in_evidence else None,
    }


def calibration(options):
    """One chain. Wrong is a mean error above 0.25, or an evidence off by over 0.1 and over four reported errors."""
    groups = QUICK if options.quick else FULL
    names = [name for group in groups.values() for name in group]
    results = on_each_core(_runs, [(options.reference, name, options.seeds) for name in names])
    scores = dict(zip(names, results, strict=True))
    print_table([_row(name, {name: scores[name]}) for name in names])
    by_group = [_row(label, {name: scores[name] for name in group}) for label, group in groups.items()]
    print_table([*by_group, _row("all", scores)])


def _hidden_markov(reference, seeds):
    model, answer = model_and_answer(reference, "hmm_drive")
    return [score(fit(model, 5, seed), answer) for seed in seeds]


def hidden_markov(options):
    """hmm_drive, whose right mode gains its weight late, with one chain of 5 s."""
    parts = on_each_core(_hidden_markov, [(options.reference, range(first, 2 * options.seeds, 2)) for first in (0, 1)])
    print_table([summary([run for part in parts for run in part])])
