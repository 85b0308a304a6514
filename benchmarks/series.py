"""Time series: those that the filters were developed on, others that they were not, and statsmodels."""

import numpy as np
import pymc as pm

import pymc_anytime as pma
from benchmarks import other_series
from benchmarks.harness import evidence, fit, median_times, on_each_core, print_table, warnings_in
from benchmarks.problems import model_and_answer
from benchmarks.scores import mean_errors, rms

SECONDS = {"blowflies": 30, "flu_jump": 10, "nutria": 5, "flu_euler": 5, "co2": 3, "gdp": 3, "nile": 3}


def _calm_first(posterior):
    order = posterior["spread"].to_numpy().argsort(axis=-1)
    return {name: x.copy(data=np.take_along_axis(x.to_numpy(), order, -1)) for name, x in posterior.data_vars.items()}


def _row(name, model, answer, seconds, seeds):
    runs = [fit(model, seconds, seed) for seed in range(seeds)]
    posteriors = [_calm_first(run["posterior"]) if name == "gdp" else run["posterior"] for run in runs]
    means = np.array([rms(mean_errors(posterior, answer)) for posterior in posteriors])
    errors, stated = np.array([(evidence(run)[0] - answer["log_evidence"], evidence(run, "_se")[0]) for run in runs]).T
    warned, allowed = np.array([warnings_in(run) > 0 for run in runs]), max(0.1, 3 * answer.get("log_evidence_se", 0))
    wrong = (means > 0.25) | (abs(errors) > np.maximum(allowed, 4 * stated))
    draws = [run["posterior"].sizes["draw"] for run in runs]
    return {
        "series": name,
        "budget (s)": seconds,
        "right": f"{(~warned & (means <= 0.1) & (abs(errors) <= allowed)).sum()} of {seeds}",
        "warned": int(warned.sum()),
        "wrong and quiet": int((wrong & ~warned).sum()),
        "largest mean error": means.max(),
        "largest evidence error": abs(errors).max(),
        "draws": f"{min(draws)} to {max(draws)}",
        "filter": ", ".join(sorted({run["posterior"].attrs["filters"].split('"')[3] for run in runs})),
    }


def _real_row(reference, name, seeds):
    return _row(name, *model_and_answer(reference, name), SECONDS[name], seeds)


def series(options):
    """One chain with defaults, and nothing on the other core. Right: quiet, with means and evidence within 0.1."""
    print_table([_real_row(options.reference, name, (options.seeds + 1) // 2) for name in SECONDS])


def _other_rows(name, seeds):
    model, answer = other_series.problem(name)
    return [_row(name, model, answer, seconds, seeds) for seconds in (5, 0.5)]


def unseen_series(options):
    """The same on both cores for simulated series that it was not developed on, also with too little time."""
    jobs = [(name, (options.seeds + 1) // 2) for name in other_series.PROBLEMS]
    print_table([row for rows in on_each_core(_other_rows, jobs) for row in rows])


def _local_level(y, **options):
    from statsmodels.tsa.statespace.structural import UnobservedComponents

    theirs = UnobservedComponents(y, "local level", loglikelihood_burn=0, **options)
    theirs.ssm.initialize_known(np.zeros(1), np.eye(1))
    ours = pma.MarkovProcess(pm.Normal.dist(), lambda x, t: pm.Normal.dist(x, 0.3), lambda x, t: pm.Normal.dist(x, 0.8))
    return ours, lambda: theirs.loglike([0.64, 0.09])


def _seasonal_trend(y, period=12, **options):
    from statsmodels.tsa.statespace.structural import UnobservedComponents

    theirs = UnobservedComponents(y, "local linear trend", seasonal=period, loglikelihood_burn=0, **options)
    theirs.ssm.initialize_known(np.zeros(period + 1), np.eye(period + 1))

    def transition(x, t):
        noise = pm.Normal.dist(0, [0.3, 0.01, 0.1])
        return [x[0] + x[1] + noise[0], x[1] + noise[1], noise[2] - x[2:].sum(), *(x[i] for i in range(2, period))]

    ours = pma.MarkovProcess(
        pm.Normal.dist(shape=period + 1), transition, lambda x, t: pm.Normal.dist(x[0] + x[2], 0.8)
    )
    return ours, lambda: theirs.loglike([0.64, 0.09, 1e-4, 0.01])


def _two_regimes(y, **_):
    from statsmodels.tsa.regime_switching.markov_regression import MarkovRegression

    theirs, moves = MarkovRegression(y, 2, switching_variance=True), np.array([[0.9, 0.1], [0.3, 0.7]])
    ours = pma.MarkovProcess(
        pm.Categorical.dist([0.75, 0.25]),
        lambda s, t: pm.Categorical.dist(pm.math.constant(moves)[s]),
        lambda s, t: pm.Normal.dist(s - 0.5, 1 + s),
    )
    return ours, lambda: theirs.loglike(np.array([0.9, 0.3, -0.5, 0.5, 1, 4]))


def exact_filters(options):
    """Microseconds for one likelihood, called from Python, beside statsmodels, and the gap between the values."""
    rows = []
    for build in (_local_level, _seasonal_trend, _two_regimes):
        for length in (500, 5000):
            y = np.random.default_rng(0).normal(size=length)
            process, theirs = build(y)
            # By default statsmodels stops updating a covariance that has settled, which costs some digits.
            unabridged = build(y, tolerance=0)[1]
            ours = pm.compile([], process.loglik(range(length), y, method="exact"), mode="NUMBA")
            gap, (own, other) = abs(ours() - unabridged()), 1e6 * median_times([ours, theirs], 5 * options.seeds)
            rows.append(
                {"model": build.__name__[1:], "times": length, "gap": gap, "ours": own, "statsmodels": other}
                | {"speed-up": other / own}
            )
    print_table(rows)
