"""A problem of many dimensions, one with a slow black-box likelihood, and models of many shapes."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Apply, Op
from scipy import stats
from scipy.integrate import odeint

from benchmarks.harness import evidence, fit, on_each_core, print_table, warnings_in
from benchmarks.problems import answers, load, mean_errors, rms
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


class Populations(Op):
    """The Lotka-Volterra equations, solved by SciPy."""

    def __init__(self, times, spend):
        self.times, self.spend = np.append(0.0, times), spend

    def make_node(self, rates, start):
        return Apply(self, [rates, start], [pt.dmatrix()])

    def perform(self, node, inputs, outputs):
        self.spend()
        a, b, c, d = inputs[0].tolist()

        def slope(state, _):
            u, v = state.tolist()
            return (a - b * v) * u, (d * u - c) * v

        states, info = odeint(slope, inputs[1], self.times, rtol=1e-5, atol=1e-3, full_output=True)
        outputs[0][0] = states[1:] if "successful" in info["message"] else np.full_like(states[1:], np.nan)


def lynx_hare_model(reference, spend=lambda: None):
    data = load(reference, "lynx_hare")
    with pm.Model() as model:
        theta = pm.TruncatedNormal("theta", [1, 0.05, 1, 0.05], [0.5, 0.05, 0.5, 0.05], lower=0)
        start, sigma = pm.LogNormal("z_init", np.log(10), 1, shape=2), pm.LogNormal("sigma", -1, 1, shape=2)
        states = Populations(data["ts"], spend)(theta, start)
        pm.LogNormal("y_init", pt.log(start), sigma, observed=data["y_init"])
        pm.LogNormal("y", pt.log(pt.switch(states > 1e-9, states, 1e-9)), sigma, observed=data["y"])
    return model


def _lynx_hare(reference, seed, stock):
    model, answer = lynx_hare_model(reference), answers(reference, "lynx_hare")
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
