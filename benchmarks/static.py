"""The six static problems with a known evidence."""

import warnings

import numpy as np
import pymc as pm

from benchmarks.blackjax_peer import blackjax_runs
from benchmarks.harness import (
    QUIET,
    ask_particles,
    evidence,
    fit,
    installed,
    on_each_core,
    peer_given,
    print_table,
    timed,
    warnings_in,
)
from benchmarks.picture import draw_race
from benchmarks.problems import STATIC, data_of, model_and_answer
from benchmarks.scores import mean_errors, rms

# Our seconds in the picture.
BUDGETS = (0.2, 0.5, 1.5, 4)


def _errors(runs, answer):
    means = rms([mean_errors(idata["posterior"], answer) for idata in runs])
    return means, np.concatenate([evidence(idata) for idata in runs]) - answer["log_evidence"]


def _accuracy(options, name):
    model, answer = model_and_answer(options.reference, name)
    compiling = fit(model, 0.1, 0).attrs["compile_time"]
    short, long = ([fit(model, budget, seed) for seed in range(options.seeds)] for budget in (0.5, 5))
    (means, errors), short_errors = _errors(long, answer), _errors(short, answer)[1]
    own = np.concatenate([evidence(idata, "_se") for idata in long])
    widened = np.hypot(own, answer.get("log_evidence_se", 0))
    return {
        "problem": name,
        "mean error": means,
        "evidence error": rms(errors),
        "reported se": rms(own),
        "covered": f"{(abs(errors) < 2 * own).sum()}/{len(errors)}",
        "with the answer's se": f"{(abs(errors) < 2 * widened).sum()}/{len(errors)}",
        "evidence error at 0.5 s": rms(short_errors),
        "runs that warned at 0.5 s": sum(bool(warnings_in(idata)) for idata in short),
        "sd over seeds, 0.5 s / 5 s": short_errors.std() / errors.std(),
        "warnings": sum(len(idata.attrs["warnings"].splitlines()) for idata in long),
        "compiling (s)": compiling,
    }


def accuracy(options):
    """5 s for one chain on one core. An error is covered if it is within two standard errors."""
    print_table(on_each_core(_accuracy, [(options, name) for name in STATIC]))


def stock_runs(model, seeds, seed=0, **options):
    """Return the result of stock ``pm.sample_smc``, and its seconds for a chain. The chains share the compilation."""
    with warnings.catch_warnings(action="ignore"):
        idata = pm.sample_smc(model=model, chains=seeds, cores=1, random_seed=seed, **QUIET, **options)
    return idata, idata["sample_stats"].attrs["_t_sampling"] / seeds


def stock_evidence(idata):
    """Stock keeps a list for each chain, whose last number is the estimate."""
    rows = evidence(idata).reshape(idata["posterior"].sizes["chain"], -1)
    return np.array([[value for value in np.hstack(row) if value == value][-1] for row in rows])


def _peer_data(reference, name):
    data = data_of(reference, name)
    if name == "ark":
        return {"design": np.column_stack([np.ones(len(data["y"])), data["lags"]]), "y": data["y"]}
    return data


def _against_stock(options, name):
    model, answer = model_and_answer(options.reference, name)
    _, compiling = timed(stock_runs, model, 1, draws=50)
    stock, seconds = stock_runs(model, options.seeds)
    ours = [fit(model, seconds / 3, seed) for seed in range(options.seeds)]
    means, errors = _errors(ours, answer)
    return {
        "problem": name,
        "stock (s)": seconds,
        "ours (s)": np.mean([idata.attrs["sampling_time"] for idata in ours]),
        "stock's mean error": rms(mean_errors(stock["posterior"], answer)),
        "our mean error": means,
        "stock's evidence error": rms(stock_evidence(stock) - answer["log_evidence"]),
        "our evidence error": rms(errors),
        "our warnings": sum(map(warnings_in, ours)),
        "stock compiling (s)": compiling,
    }


def _against_time(options, name, with_blackjax):
    """Return some pairs of seconds and evidence error for us and for each peer."""
    model, answer = model_and_answer(options.reference, name)
    ours = []
    for budget in BUDGETS:
        runs = [fit(model, budget, seed) for seed in range(options.seeds)]
        ours.append((budget, rms(_errors(runs, answer)[1])))
    points = {"pymc-anytime": ours}
    data = _peer_data(options.reference, name)
    peers = {"particles": ask_particles(options, "waste_free", name=name, seeds=options.seeds, **data)}
    if with_blackjax:
        peers["BlackJAX"] = blackjax_runs(model, options.seeds)[0]
    for peer, runs in peers.items():
        if runs:
            log_evidences, seconds = np.transpose(runs)
            points[peer] = [(seconds.mean(), rms(log_evidences - answer["log_evidence"]))]
    return points


def race(options):
    """One chain on one core, in a third of stock's time. Then, unless quick, the evidence error against time."""
    # The slowest problem goes first, so that the cores finish together.
    slowest_first = STATIC[::-1]
    rows = on_each_core(_against_stock, [(options, name) for name in slowest_first])[::-1]
    print_table(rows)
    if options.quick:
        return
    peer_given(options.particles_python, "--particles-python", "the rows of `particles`")
    with_blackjax = installed("blackjax", "its rows")
    points = on_each_core(_against_time, [(options, name, with_blackjax) for name in slowest_first])[::-1]
    for row, own in zip(rows, points, strict=True):
        own["stock PyMC"] = [(row["stock (s)"], row["stock's evidence error"])]
    print_table(
        [
            {"problem": name, "sampler": sampler, "seconds": seconds, "evidence error": error}
            for name, own in zip(STATIC, points, strict=True)
            for sampler, pairs in own.items()
            for seconds, error in pairs
        ]
    )
    if options.picture:
        draw_race(dict(zip(STATIC, points, strict=True)), options.picture)
