"""How often a result is wrong without a warning, on every reference problem with a known answer."""

import numpy as np
import pymc as pm

import pymc_anytime as pma
from benchmarks import expensive
from benchmarks.harness import fit, on_each_core, print_table
from benchmarks.problems import STATIC, answers, log_evidence, reference_module, static_model
from benchmarks.state_space import lorenz_data

# The five budgets, as shares of the largest: in seconds, and in evaluations of a black box.
OF_SECONDS, OF_EVALUATIONS = (0.01, 0.03, 0.1, 0.3, 1), (0.06, 0.12, 0.25, 0.5, 1)
SECONDS = dict.fromkeys([*STATIC, "arma"], 2) | {"sonar": 4, "gp_poisson": 5, "hmm_drive": 5, "accel_gp": 5}
STATE_SPACES = {"nile": 5, "range_only": 5, "kitagawa": 15, "lorenz96": 15}
EVALUATIONS = {name: 2 * count for name, count in expensive.EVALUATIONS.items()}
# No budget here is ample for this.
STARVED = ("accel_gp",)
# The priors of the published models' parameters, with the evidence, the means and the sds from a grid.
GRIDS = {
    "nile": (lambda: pm.HalfNormal("p", [100, 200]), -644.095, [43.87, 122.1], [15.94, 12.64]),
    "kitagawa": (lambda: pm.HalfNormal("p", [5, 2]), -255.38, [2.826, 0.944], [0.302, 0.134]),
    "range_only": (lambda: pm.Normal("p", 0, 0.5, shape=1), -2.10, [-0.038], [0.322]),
}


def problem(reference, name):
    if name in STATIC:
        return static_model(reference, name), answers(reference, name) | {
            "log_evidence": log_evidence(reference, name)[0]
        }
    if name in SECONDS:
        return reference_module(reference, "posteriors").build(name), answers(reference, name)
    with pm.Model() as model:
        if name == "lorenz96":
            pma.StateSpace("y", pma.lorenz96(pm.Uniform("F", 0, 7)), observed=lorenz_data(reference))
            return model, answers(reference, name)
        prior, exact, mean, sd = GRIDS[name]
        pma.StateSpace("y", *getattr(reference_module(reference, "published"), name)(*prior()))
    return model, {"log_evidence": exact, "posterior": {"p": {"mean": mean, "sd": sd}}}


def _runs(reference, name, seeds):
    """Return the scores by budget and seed."""
    if name in EVALUATIONS:
        return [expensive.scores(reference, name, EVALUATIONS[name] * share, range(seeds)) for share in OF_EVALUATIONS]
    (model, answer), seconds = problem(reference, name), (SECONDS | STATE_SPACES)[name]
    seeds = range(min(seeds, 3) if name in STATE_SPACES else seeds)
    return [[expensive.score(fit(model, seconds * share, seed), answer) for seed in seeds] for share in OF_SECONDS]


def _counts(reference, name, seeds):
    runs = _runs(reference, name, seeds)
    wrong, warned = np.array([[(run.wrong, run.warnings > 0) for run in row] for row in runs]).transpose(2, 0, 1)
    return {
        "problem": name,
        "runs": wrong.size,
        "wrong": wrong.sum(),
        "wrong and quiet": (wrong & ~warned).sum(),
        "ample runs": len(warned[-1]) * (name not in STARVED),
        "ample runs that warned": warned[-1].sum() * (name not in STARVED),
    }


def calibration(options):
    """One chain. Wrong is a mean error above 0.25, or an evidence off by over 0.1 and over four reported errors."""
    names = [*reversed(EVALUATIONS), *STATE_SPACES, *SECONDS]
    rows = on_each_core(_counts, [(options.reference, name, options.seeds) for name in names])
    print_table([*rows, {key: "all" if key == "problem" else sum(row[key] for row in rows) for key in rows[0]}])


def _hidden_markov(reference, seeds):
    model, answer = problem(reference, "hmm_drive")
    return [expensive.score(fit(model, 5, seed), answer) for seed in seeds]


def hidden_markov(options):
    """hmm_drive, whose right mode gains its weight late, with one chain of 5 s."""
    parts = on_each_core(_hidden_markov, [(options.reference, range(first, 2 * options.seeds, 2)) for first in (0, 1)])
    print_table([expensive.summary([run for part in parts for run in part])])
