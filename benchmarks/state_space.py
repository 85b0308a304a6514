"""Particle filters and SMC²."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from scipy.special import logsumexp

import pymc_anytime as pma
from benchmarks.harness import (
    ask_particles,
    evidence,
    fit,
    installed,
    median_times,
    on_each_core,
    peer_given,
    print_table,
    warnings_in,
)
from benchmarks.models.volatility import VOLATILITY, volatility
from benchmarks.plain_filters import lorenz_in_numba, volatility_in_jax
from benchmarks.problems import answer_of, data_of, model_and_answer, model_from


def lorenz_data(reference):
    return data_of(reference, "lorenz96")["y"]


def volatility_data(reference):
    return data_of(reference, "volatility")["y"]


def volatility_model(y, n_particles):
    return model_from("volatility", y=y, n_particles=n_particles, method="bootstrap")


def own_lorenz(forcing):
    def drift(x, t):
        return pt.stack([x[d - 1] * (x[(d + 1) % 8] - x[d - 2]) - x[d] + forcing for d in range(8)])

    return pma.SDE(pm.Normal.dist(0, 0.01, shape=8), drift, 0.01, lambda x, t: pm.Normal.dist(x[:4], 0.5), 0.05)


def _lorenz_speed(options):
    y, size, rng = lorenz_data(options.reference), 16_384, np.random.default_rng(0)
    filters = {"plain Numba loop": lambda: lorenz_in_numba(4.88, np.ascontiguousarray(y), size, rng)}
    for name, process, dtype in (
        ("lorenz96, float64", pma.lorenz96, "float64"),
        ("lorenz96, float32", pma.lorenz96, "float32"),
        ("a user's SDE, float64", own_lorenz, "float64"),
    ):
        filters[name] = pm.compile([], process(4.88).loglik(None, y, size, "bootstrap", dtype), mode="NUMBA")
    times = median_times([lambda run=run: float(run()) for run in filters.values()], options.seeds)
    return [
        {"filter": name, "ns": 1e9 * time / size / 200, "speed-up": times[0] / time}
        for name, time in zip(filters, times, strict=True)
    ]


def _jax_filter(y, size):
    import jax

    jitted = volatility_in_jax(y, size, **VOLATILITY)
    return lambda: float(jitted(jax.random.key(0)))


def _volatility_speed(options):
    y = volatility_data(options.reference)
    with_jax = installed("jax", "its column")
    with_particles = peer_given(options.particles_python, "--particles-python", "the column of `particles`")
    rows = []
    for size in (1000, 10_000):
        ours = pm.compile([], volatility(**VOLATILITY).loglik(range(len(y)), y, size, "bootstrap"), mode="NUMBA")
        seconds = median_times([ours, _jax_filter(y, size)] if with_jax else [ours], options.seeds)
        row = {"state particles": size, "ours (ns)": 1e9 * seconds[0] / size / len(y)}
        if with_particles:
            runs = ask_particles(options, "volatility", y=y, size=size, rounds=options.seeds, **VOLATILITY)
            row["speed-up over particles"] = np.median(runs, axis=0)[1] / seconds[0]
        if with_jax:
            row["speed-up over JAX"] = seconds[1] / seconds[0]
        rows.append(row)
    return rows


def filter_speed(options):
    """Bootstrap filters on one core: nanoseconds for one step of one particle. Lorenz '96, then volatility."""
    for function in (_lorenz_speed, _volatility_speed):
        print_table(on_each_core(function, [(options,)])[0])


def _against_reference(reference, method, size, stride, seeds):
    forcing = pt.dscalar()
    known = pd.DataFrame(answer_of(reference, "lorenz96")["curve"])
    known = known[::stride] if method == "twisted" else known[known["F"].between(4.82, 4.94)][::stride]
    estimate = pm.compile(
        [forcing], pma.lorenz96(forcing).loglik(None, lorenz_data(reference), size, method), mode="NUMBA", random_seed=0
    )
    values = np.array([[estimate(value) for _ in range(seeds)] for value in known["F"]])
    errors, sds = logsumexp(values, axis=1) - np.log(seeds) - known["loglik"], values.std(axis=1, ddof=1)
    return {
        "filter": f"{method}, {size:,}",
        "values of F": len(known),
        "mean error": errors.mean(),
        "largest error": abs(errors).max(),
        "sd (RMS)": np.sqrt((sds**2).mean()),
        "largest sd": sds.max(),
    }


def filter_accuracy(options):
    """The log of the mean estimate less the known value, for Lorenz '96; then volatility, beside quadrature."""
    jobs = [
        (options.reference, "twisted", 128, 1, 5 * options.seeds),
        (options.reference, "bootstrap", 2**18, 6, options.seeds),
    ]
    print_table(on_each_core(_against_reference, jobs))
    y = volatility_data(options.reference)
    known = answer_of(options.reference, "volatility")["log_likelihood"]
    rows = []
    for method, size in (("bootstrap", 10_000), ("twisted", 128)):
        graph = volatility(**VOLATILITY).loglik(range(len(y)), y, size, method)
        values = pm.draw(graph, 5 * options.seeds, random_seed=0, mode="NUMBA")
        rows.append(
            {
                "filter": f"{method}, {size:,}",
                "log-likelihood": f"{logsumexp(values) - np.log(len(values)):.3f}",
                "known": f"{known:.3f}",
                "sd": values.std(),
            }
        )
    print_table(rows)


def _on_other_data(method, size, count):
    times = 0.4 * np.arange(26)
    y = pm.draw(pma.lorenz96(5.5).simulate(times)[1], random_seed=1, mode="NUMBA")
    forcing = pt.dscalar()
    graph = pma.lorenz96(forcing).loglik(times, y, size, method, "float32" if method == "bootstrap" else "float64")
    estimate, rows = pm.compile([forcing], graph, mode="NUMBA", random_seed=0), []
    for value in (5.45, 5.49):
        values = np.array([estimate(value) for _ in range(count)])
        ratios = np.exp(values - values.max())
        row = {"F": value, "filter": f"{method}, {size:,}", "runs": count, "median": f"{np.median(values):.2f}"}
        mean, error = values.max() + np.log(ratios.mean()), ratios.std(ddof=1) / ratios.mean() / np.sqrt(count)
        rows.append(row | {"log of the mean": f"{mean:.2f}", "its error": error})
    return rows


def other_lorenz(options):
    """Both filters on simulated data, on either side of the peak of their likelihood."""
    jobs = [("bootstrap", 2**21, options.seeds), ("twisted", 128, 100 * options.seeds)]
    print_table([row for rows in on_each_core(_on_other_data, jobs) for row in rows])


def _posteriors(reference, budget, seeds):
    model, answer = model_and_answer(reference, "lorenz96")
    rows = []
    for seed in range(seeds):
        idata = fit(model, budget, seed, chains=2, cores=2)
        draws = idata["posterior"]["F"].to_numpy()
        mean, sd, log_evidence = draws.mean(), draws.std(), evidence(idata).mean()
        errors = (
            mean - answer["posterior"]["F"]["mean"][0],
            sd / answer["posterior"]["F"]["sd"][0] - 1,
            log_evidence - answer["log_evidence"],
        )
        rows.append(
            {
                "seed": seed,
                "mean": f"{mean:.4f}",
                "sd": f"{sd:.4f}",
                "log evidence": f"{log_evidence:.2f}",
                "draws": draws.size,
            }
            | {
                "within bounds": (np.abs(errors) < [0.008, 0.2, 0.4]).all(),
                "warnings": warnings_in(idata),
                "seconds": idata.attrs["sampling_time"],
            }
        )
    print_table(rows)


def lorenz(options):
    """The posterior of F with defaults, on two cores, in 10 s."""
    _posteriors(options.reference, 10, options.seeds)


def lorenz_long(options):
    """The same in 300 s, once."""
    _posteriors(options.reference, 300, 1)
