"""Published state-space models: their likelihoods beside pypomp's, their posteriors, and panels."""

import json
import subprocess
from pathlib import Path

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import stats
from scipy.special import logsumexp

import pymc_anytime as pma
from benchmarks.harness import evidence, fit, on_each_core, peer_given, print_table, timed, warnings_in
from benchmarks.problems import PROBLEMS, answer_of, data_of, model_of

SUB_STEPS = {"dhaka": 12_000, "london": 5110}  # through all the data
BUDGETS = {"dhaka": 600, "heston": 300}  # seconds


def _state_space(reference, name, **parameters):
    """Return the process, the times and the observations."""
    return PROBLEMS[name].state_space(**data_of(reference, name), **parameters)


def _beside_pypomp(options, name, size=2048, rounds=4):
    process, times, y = _state_space(options.reference, name)
    steps = SUB_STEPS[name]
    known = answer_of(options.reference, name)["log_likelihood"]
    estimate = pm.compile([], process.loglik(times, y, size, "bootstrap"), mode="FAST_COMPILE", random_seed=0)
    values, seconds = np.array([timed(estimate) for _ in range(1 + 2 * rounds)][1:]).T
    row = {"model": name, "log-likelihood": f"{logsumexp(values) - np.log(len(values)):.1f}", "sd": values.std()}
    row |= {"known": f"{known:.1f}", "ours (ns)": 1e9 * np.median(seconds) / size / steps}
    if options.pypomp_python:
        command = [options.pypomp_python, Path(__file__).with_name("pypomp_peer.py"), name, str(size), str(rounds // 2)]
        theirs = json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout.splitlines()[-1])
        row |= {"pypomp (ns)": theirs, "speed-up": theirs / row["ours (ns)"]}
    return row


def epidemic_filters(options):
    """Bootstrap filters of 2,048 particles on one core: nanoseconds for a sub-step of a particle."""
    peer_given(options.pypomp_python, "--pypomp-python", "pypomp's columns")
    print_table(on_each_core(_beside_pypomp, [(options, name) for name in SUB_STEPS]))


def _bounds(name):
    return {key: (lower, upper) for key, lower, upper in PROBLEMS[name].bounds}


def _log_weights(reference, name, points, size):
    inputs = {key: pt.dscalar(key) for key in _bounds(name)}
    process, times, y = _state_space(reference, name, **inputs)
    graph = process.loglik(times, y, size, "bootstrap")
    estimate = pm.compile(list(inputs.values()), graph, mode="FAST_COMPILE", random_seed=int(1e6 * abs(points[0, 0])))
    low, high = np.array(list(_bounds(name).values())).T
    return [estimate(*x) - np.log(high - low).sum() if ((x > low) & (x < high)).all() else -np.inf for x in points]


def _posterior(reference, name):
    model = model_of(reference, name)
    idata = fit(model, BUDGETS[name], 0, chains=2, cores=2)
    draws = np.column_stack([idata["posterior"][key].to_numpy().ravel() for key in _bounds(name)])
    size = int(idata["sample_stats"]["n_particles"].max())
    print(
        f"\n{name}: {len(draws)} draws, {warnings_in(idata)} warnings, {size} state particles", idata.attrs["warnings"]
    )
    print("log evidence of each chain:", evidence(idata).round(2), "+/-", evidence(idata, "_se").round(2), flush=True)
    proposal = stats.multivariate_t(draws.mean(axis=0), 1.2 * np.cov(draws.T), df=6, seed=0)
    # A sixth of the fit's own evaluations.
    points = proposal.rvs(2 * int(np.nanmax(idata["sample_stats"]["particles"][:, -3:]) / 6))
    parts = on_each_core(_log_weights, [(reference, name, half, size) for half in np.split(points, 2)])
    log_weights = np.concatenate(parts) - proposal.logpdf(points)
    weights = np.exp(log_weights - logsumexp(log_weights))
    print(f"importance sampling: {logsumexp(log_weights) - np.log(len(points)):.2f}, ESS {1 / (weights @ weights):.0f}")
    means, sds = weights @ points, np.sqrt(np.diag(np.cov(points.T, aweights=weights)))
    columns = {"mean": draws.mean(axis=0), "sampled": means, "sd": draws.std(axis=0), "sampled sd": sds}
    print_table(
        [{"parameter": key} | {label: x[i] for label, x in columns.items()} for i, key in enumerate(_bounds(name))]
    )


def dhaka(options):
    """Dhaka in ten minutes, with defaults on two cores, and then importance sampling with independent filters."""
    _posterior(options.reference, "dhaka")


def heston(options):
    """The same for Heston's model in five minutes."""
    _posterior(options.reference, "heston")


def _panel(units, times=50):
    """Units that share a persistence and a level. The evidence is from a grid of Kalman filters."""
    rng, x, y = np.random.default_rng(0), np.zeros(units), np.empty((times, units))
    for t in range(times):
        x = 0.7 * x + 0.5 + 0.5 * rng.normal(size=units) if t else rng.normal(size=units)
        y[t] = x + 0.8 * rng.normal(size=units)
    with pm.Model() as model:
        a, b = pm.Uniform("a", 0, 1), pm.Normal("b")
        process = pma.MarkovProcess(
            pm.Normal.dist(), lambda x, t: pm.Normal.dist(a * x + b, 0.5), lambda x, t: pm.Normal.dist(x, 0.8)
        )
        pma.StateSpace("y", lambda u: process, range(times), y, units=units)
    a, b = (axis[..., None] for axis in np.meshgrid(np.linspace(0.5, 0.9, 101), np.linspace(0.1, 0.9, 201)))
    mean, variance, total = 0.0, 1.0, stats.norm.logpdf(b[..., 0])
    for row in y:
        total = total + stats.norm.logpdf(row, mean, np.sqrt(variance + 0.64)).sum(axis=-1)
        gain = variance / (variance + 0.64)
        mean, variance = a * (mean + gain * (row - mean)) + b, a**2 * variance * (1 - gain) + 0.25
    return model, logsumexp(total) + np.log(0.004**2)


def panels(options):
    """Linear units of 50 times, in 20 s on two cores."""
    rows = []
    for units, seeds in ((20, min(options.seeds, 3)), (200, 1)):
        model, exact = _panel(units)
        runs = [fit(model, 20, seed, chains=2, cores=2) for seed in range(seeds)]
        rows.append(
            {
                "units": units,
                "largest evidence error": max(abs(evidence(idata) - exact).max() for idata in runs),
                "ms an evaluation": 2e4 / float(runs[0]["sample_stats"]["evaluations"].mean()),
                "compiling (s)": runs[0].attrs["compile_time"],
                "warnings": sum(map(warnings_in, runs)),
            }
        )
    print_table(rows)
