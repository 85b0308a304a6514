"""The six static problems with a known evidence."""

import warnings
from importlib.util import find_spec

import numpy as np
import pymc as pm

from benchmarks import problems
from benchmarks.blackjax_peer import blackjax_runs
from benchmarks.harness import QUIET, ask_particles, evidence, fit, on_each_core, print_table, timed, warnings_in
from benchmarks.picture import draw_race
from benchmarks.problems import STATIC, answers, mean_errors, rms, static_model

# Our seconds in the picture.
BUDGETS = (0.2, 0.5, 1.5, 4)


def _problem(reference, name):
    best, error = problems.log_evidence(reference, name)
    return static_model(reference, name), answers(reference, name) | {"log_evidence": best, "se": error}


def _errors(runs, answer):
    means = rms([mean_errors(idata["posterior"], answer) for idata in runs])
    return means, np.concatenate([evidence(idata) for idata in runs]) - answer["log_evidence"]


def _accuracy(options, name):
    model, answer = _problem(options.reference, name)
    compiling = fit(model, 0.1, 0).attrs["compile_time"]
    short, long = ([fit(model, budget, seed) for seed in range(options.seeds)] for budget in (0.5, 5))
    (means, errors), short_errors = _errors(long, answer), _errors(short, answer)[1]
    own = np.concatenate([evidence(idata, "_se") for idata in long])
    widened = np.hypot(own, answer["se"])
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
    if name == "eight_schools":
        return {key: problems.load(reference, name)[key] for key in ("y", "sigma")}
    if name == "blr":
        return {"design": (data := problems.load(reference, name))["X"], "y": data["y"]}
    if name == "ark":
        lags, y = problems.autoregression_data(reference)
        return {"design": np.column_stack([np.ones(len(y)), lags]), "y": y}
    return (
        {}
        if name == "two_modes"
        else dict(zip(("design", "y"), problems.classification_data(reference, name), strict=True))
    )


def _race(options, name):
    model, answer = _problem(options.reference, name)
    _, compiling = timed(stock_runs, model, 1, draws=50)
    stock, seconds = stock_runs(model, options.seeds)
    ours = [fit(model, seconds / 3, seed) for seed in range(options.seeds)]
    means, errors = _errors(ours, answer)
    against_stock = {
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
    peers = {
        "particles": ask_particles(
            options, "waste_free", name=name, seeds=options.seeds, **_peer_data(options.reference, name)
        )
    }
    peers["BlackJAX"] = blackjax_runs(model, options.seeds)[0] if find_spec("blackjax") else None
    points = {
        "pymc-anytime": [
            (budget, rms(_errors([fit(model, budget, seed) for seed in range(options.seeds)], answer)[1]))
            for budget in BUDGETS
        ],
        "stock PyMC": [(seconds, against_stock["stock's evidence error"])],
    }
    for peer, runs in peers.items():
        if runs:
            points[peer] = [(np.mean(runs, axis=0)[1], rms(np.array(runs)[:, 0] - answer["log_evidence"]))]
    return against_stock, points


def race(options):
    """One chain on one core, in a third of stock's time. Then the evidence error against time, beside all peers."""
    rows, points = zip(*on_each_core(_race, [(options, name) for name in STATIC[::-1]])[::-1], strict=True)
    print_table(rows)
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
