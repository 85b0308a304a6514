"""A problem of many dimensions, one with a slow black-box likelihood, and models of many shapes."""

import numpy as np
import pymc as pm
from scipy import stats

from benchmarks.harness import evidence, fit, on_each_core, print_table, warnings_in
from benchmarks.problems import model_and_answer
from benchmarks.scores import mean_errors, rms
from benchmarks.shapes import SHAPES
from benchmarks.static import stock_evidence, stock_runs


def regression_problem(dim=200, size=500):
    """Return a regression on correlated columns, with its exact posterior means, sds and log evidence."""
    rng = np.random.default_rng(0)
    design = rng.normal(size=(size, dim)) + 0.5 * rng.normal(size=(size, 1))
    y = design @ rng.normal(size=dim) + rng.normal(size=size)
    with pm.Model() as model:
        pm.Normal("y", design @ pm.Normal("beta", shape=dim), 1, observed=y)
    covariance = np.linalg.inv(np.eye(dim) + design.T @ design)
    exact = stats.multivariate_normal(cov=np.eye(size) + design @ design.T).logpdf(y)
    return model, covariance @ design.T @ y, np.sqrt(covariance.diagonal()), exact


def _regression(seed):
    model, mean, sd, exact = regression_problem()
    idata = fit(model, 60, seed)
    draws = idata["posterior"]["beta"].to_numpy()[0]
    return rms((draws.mean(axis=0) - mean) / sd), evidence(idata)[0] - exact, len(draws), warnings_in(idata)


def regression(options):
    """200 coefficients and 500 observations; 60 s for one chain on one core."""
    means, errors, draws, warned = np.array(on_each_core(_regression, [(seed,) for seed in range(options.seeds)])).T
    print_table(
        [
            {
                "mean error": rms(means),
                "evidence error": rms(errors),
                "fewest draws": int(draws.min()),
                "other warnings": int(warned.sum()),
            }
        ]
    )


def _lynx_hare(reference, seed, stock):
    model, answer = model_and_answer(reference, "lynx_hare")
    if stock:
        idata, seconds = stock_runs(model, 1, seed=seed)
        return rms(mean_errors(idata["posterior"], answer)), seconds, 0
    idata = fit(model, 120, seed)
    return rms(mean_errors(idata["posterior"], answer)), idata.attrs["sampling_time"], warnings_in(idata)


def lynx_hare(options):
    """One chain on one core. Stock has its defaults."""
    jobs = [(options.reference, seed, stock) for stock in (False, True) for seed in range(options.seeds)]
    runs = np.array(on_each_core(_lynx_hare, jobs))
    print_table(
        [
            {
                "sampler": name,
                "seconds": part[:, 1].mean(),
                "mean error": rms(part[:, 0]),
                "worst": part[:, 0].max(),
                "warnings": int(part[:, 2].sum()),
            }
            for name, part in zip(("ours", "stock"), np.split(runs, 2), strict=True)
        ]
    )


def _shape(name, seeds):
    model, exact, mean, sd = SHAPES[name]()

    def mean_error(runs):
        return rms([(idata["posterior"]["x"].to_numpy().mean(axis=1) - mean) / sd for idata in runs])

    stock_runs(model, 1, draws=200)
    stock, seconds = stock_runs(model, seeds)
    ours = [fit(model, seconds / 3, seed) for seed in range(seeds)]
    errors = np.concatenate([evidence(idata) for idata in ours]) - exact
    covered = abs(errors) < 2 * np.concatenate([evidence(idata, "_se") for idata in ours])
    return {
        "model": name,
        "stock (s)": seconds,
        "stock's mean error": mean_error([stock]),
        "our mean error": mean_error(ours),
        "stock's evidence error": rms(stock_evidence(stock) - exact),
        "our evidence error": rms(errors),
        "covered": f"{covered.sum()}/{seeds}",
        "runs that warned": sum(bool(warnings_in(idata)) for idata in ours),
    }


def shapes(options):
    """Other models with exact answers. One chain on one core, in a third of stock's time."""
    print_table(on_each_core(_shape, [(name, options.seeds) for name in SHAPES]))
