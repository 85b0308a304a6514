"""Hierarchical models: the evidence against known answers, and effective draws a second beside nutpie."""

import tracemalloc
import warnings

import arviz as az
import numpy as np
import pymc as pm

import pymc_anytime as pma
from benchmarks.expensive import Score, summary
from benchmarks.gradients import time_of
from benchmarks.harness import QUIET, evidence, fit, on_each_core, print_table, timed, warnings_in
from benchmarks.problems import answers, load, mean_errors, reference_module, rms

SECONDS = dict.fromkeys(("radon_minnesota", "peregrines", "radon", "lsat"), 20) | {"latent_volatility": 60}
DISCRETE, PROCESSES = {"abundance": 10, "occupancy": 10}, {"accel_gp": 30, "gp_poisson": 30}


def problem(reference, name):
    if name in DISCRETE:
        with pm.Model() as model:
            exact = getattr(reference_module(reference, "small_faults"), name)()
        return model, {"log_evidence": exact, "posterior": {}}
    if name in PROCESSES:
        return reference_module(reference, "posteriors").build(name), answers(reference, name)
    return reference_module(reference, "hierarchical").MODELS[name](), answers(reference, name)


def _row(reference, name, seconds, seeds):
    (model, answer), runs, used, tails = problem(reference, name), [], [], []
    for seed in range(seeds):
        idata = fit(model, seconds, seed)
        posterior, error = idata["posterior"], evidence(idata).item() - answer.get("log_evidence", np.nan)
        means = rms(mean_errors(posterior, answer)) if answer["posterior"] else 0.0
        counts = posterior.sizes["draw"], idata["sample_stats"]["evaluations"].item(), warnings_in(idata)
        runs.append(Score(means, error, evidence(idata, "_se").item(), *counts))
        used.append(idata.attrs["sampling_time"] / seconds)
        tails += [float((posterior["alpha"] > 5).mean())] if name == "gp_poisson" else []
    more = {"largest evidence error": max(abs(run.evidence_error) for run in runs), "budget used": max(used)}
    more |= {"wrong and quiet": sum(run.wrong and not run.warnings for run in runs)}
    return {"problem": name, "seconds": seconds} | summary(runs) | more | {"P(alpha > 5)": np.mean(tails or np.nan)}


def hierarchical(options):
    """One chain with defaults, at each problem's budget and at a tenth of it."""
    budgets = sorted((SECONDS | DISCRETE | PROCESSES).items(), key=lambda pair: -pair[1])
    jobs = [(options.reference, name, seconds / part, options.seeds) for part in (1, 10) for name, seconds in budgets]
    print_table(on_each_core(_row, jobs))


def _least_size(idata, model):
    sizes = az.ess(idata, var_names=[rv.name for rv in model.free_RVs])
    return min(float(sizes[rv.name].min()) for rv in model.free_RVs)


def _race(reference, name, seeds):
    import nutpie

    model, rates = problem(reference, name)[0], []
    compiled, options = nutpie.compile_pymc_model(model), {"chains": 1, "cores": 1}
    for seed in range(seeds):
        theirs, seconds = timed(nutpie.sample, compiled, draws=2000, seed=seed, progress_bar=False, **options)
        with warnings.catch_warnings(action="ignore"):
            ours = pma.sample(seconds, model=model, random_seed=seed, **options | QUIET)
        rates.append(
            [seconds, _least_size(theirs, model) / seconds, _least_size(ours, model) / ours.attrs["sampling_time"]]
        )
    seconds, theirs, ours = np.exp(np.log(rates).mean(axis=0))
    return {"problem": name, "seconds": seconds, "nutpie": theirs, "ours": ours, "ratio": ours / theirs}


def beside_nutpie(options):
    """The least bulk effective sample size a second, with warm-up. Ours has the time of nutpie's 2,000 draws."""
    print_table(on_each_core(_race, [(options.reference, name, options.seeds) for name in reversed(SECONDS)]))


def _simulated_radon(reference, times):
    data, rng = load(reference, "radon"), np.random.default_rng(0)
    groups = int(data["J"])
    county, floor = (np.tile(data[name], times) for name in ("county_idx", "floor_measure"))
    county = county - 1 + groups * np.repeat(np.arange(times), len(data["county_idx"]))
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
        microseconds = time_of(model := _simulated_radon(options.reference, times))[0]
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
