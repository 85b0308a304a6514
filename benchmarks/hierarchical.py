"""Hierarchical models: the evidence against known answers, and effective draws a second beside nutpie."""

import warnings

import arviz as az
import numpy as np
from scipy.stats import gmean

import pymc_anytime as pma
from benchmarks.harness import QUIET, fit, installed, on_each_core, print_table, timed
from benchmarks.problems import model_and_answer, model_of
from benchmarks.scores import score, summary

# Each problem's budget, in seconds.
SECONDS = dict.fromkeys(("radon_minnesota", "peregrines", "radon", "lsat"), 20) | {"latent_volatility": 60}
DISCRETE = {"abundance": 10, "occupancy": 10}
PROCESSES = {"accel_gp": 30, "gp_poisson": 30}
# Our budget where nutpie is not there to set it: the seconds that it took on the real data.
WITHOUT_NUTPIE = {"radon_minnesota": 0.35, "peregrines": 0.71, "radon": 3.8, "lsat": 4.2, "latent_volatility": 16}
ONE_CHAIN = {"chains": 1, "cores": 1}
TAIL = "P(alpha > 5)"  # of gp_poisson


def _row(reference, name, seconds, seeds):
    model, answer = model_and_answer(reference, name)
    runs = []
    used = []
    tails = []
    for seed in range(seeds):
        idata = fit(model, seconds, seed)
        runs.append(score(idata, answer))
        used.append(idata.attrs["sampling_time"] / seconds)
        if TAIL in answer:
            tails.append(float((idata["posterior"]["alpha"] > 5).mean()))
    return {
        "problem": name,
        "seconds": seconds,
        **summary(runs),
        "largest evidence error": max(abs(run.evidence_error) for run in runs),
        "budget used": max(used),
        "wrong and quiet": sum(run.wrong and not run.warnings for run in runs),
        TAIL: np.mean(tails) if tails else None,
        "its true value": answer.get(TAIL),
    }


def hierarchical(options):
    """One chain with defaults, at each problem's budget and at a tenth of it."""
    budgets = sorted((SECONDS | DISCRETE | PROCESSES).items(), key=lambda pair: -pair[1])
    jobs = [(options.reference, name, seconds / part, options.seeds) for part in (1, 10) for name, seconds in budgets]
    print_table(on_each_core(_row, jobs))


def _least_size(idata, model):
    sizes = az.ess(idata, var_names=[rv.name for rv in model.free_RVs])
    return min(float(sizes[rv.name].min()) for rv in model.free_RVs)


def _our_rate(model, seconds, seed):
    with warnings.catch_warnings(action="ignore"):
        idata = pma.sample(seconds, model=model, random_seed=seed, **ONE_CHAIN, **QUIET)
    return _least_size(idata, model) / idata.attrs["sampling_time"]


def _race(reference, name, seeds):
    import nutpie

    model = model_of(reference, name)
    compiled = nutpie.compile_pymc_model(model)
    runs = []
    for seed in range(seeds):
        idata, seconds = timed(nutpie.sample, compiled, draws=2000, seed=seed, progress_bar=False, **ONE_CHAIN)
        runs.append([seconds, _least_size(idata, model) / seconds, _our_rate(model, seconds, seed)])
    seconds, theirs, ours = gmean(runs)
    return {"problem": name, "seconds": seconds, "nutpie": theirs, "ours": ours, "ratio": ours / theirs}


def _alone(reference, name, seeds):
    model = model_of(reference, name)
    seconds = WITHOUT_NUTPIE[name]
    ours = gmean([_our_rate(model, seconds, seed) for seed in range(seeds)])
    return {"problem": name, "seconds": seconds, "nutpie": None, "ours": ours, "ratio": None}


def beside_nutpie(options):
    """The least bulk effective sample size a second, with warm-up. Ours has the time of nutpie's 2,000 draws."""
    row = _race if installed("nutpie", "its column") else _alone
    print_table(on_each_core(row, [(options.reference, name, options.seeds) for name in reversed(SECONDS)]))
