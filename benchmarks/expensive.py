"""Expensive likelihoods: accuracy for each evaluation, beside nautilus and pocoMC, and on the real clock."""

import json
import subprocess
import time
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import numpy as np
import pymc as pm

import pymc_anytime as pma
from benchmarks import sciences
from benchmarks.hard import lynx_hare_model
from benchmarks.harness import evidence, fit, on_each_core, print_table, timed, warnings_in
from benchmarks.problems import answers, mean_errors, reference_module, rms
from pymc_anytime.core.clock import VirtualClock, using_clock
from pymc_anytime.engines.importance.engine import AdaptiveImportance
from pymc_anytime.engines.importance.evaluations import Evaluations

# Seconds that an evaluation is charged on the virtual clock.
COST = 0.01
EVALUATIONS = {
    "gaussian8": 2000,
    "ringdown5": 2000,
    "rosenbrock4": 2000,
    "two_modes6": 1800,
    "loggamma10": 3750,
    "lynx_hare": 2500,
    "rosenbrock10": 15_000,
    "loggamma30": 15_000,
}
# Published models and data, with the evaluations that should suffice.
REAL = {"influenza": 2000, "pantheon": 4000, "thurber": 6000, "gauss3": 20_000, "rv_blind": 40_000}


class Score(NamedTuple):
    """One run against the known answer."""

    mean_error: float
    evidence_error: float
    se: float
    draws: int
    evaluations: int
    warnings: int
    worst_mean: float  # in standard deviations
    worst_sd: float  # as a share of the true one
    arithmetic: float = np.nan  # seconds outside the likelihood

    @property
    def strictly_right(self):
        return self.worst_mean < 0.15 and self.worst_sd < 0.2 and not abs(self.evidence_error) >= 0.1

    @property
    def right(self):
        return self.mean_error < 0.1 and not abs(self.evidence_error) >= 0.1

    @property
    def wrong(self):
        return self.mean_error > 0.25 or abs(self.evidence_error) > max(0.1, 4 * self.se)


def score(idata, answer):
    return Score(
        rms(mean_errors(idata["posterior"], answer)),
        evidence(idata).mean() - (answer.get("log_evidence") or np.nan),
        rms(evidence(idata, "_se")),
        idata["posterior"].sizes["draw"],
        int(idata["sample_stats"]["evaluations"].sum()),
        warnings_in(idata),
        abs(np.asarray(mean_errors(idata["posterior"], answer))).max(),
        max(
            abs(idata["posterior"][name].std(["chain", "draw"]).to_numpy().ravel() / np.ravel(own["sd"]) - 1).max()
            for name, own in answer["posterior"].items()
        ),
    )


def black_box(reference, name, spend):
    """Return a model that calls ``spend()`` at each evaluation, and its answer."""
    if name == "lynx_hare":
        return lynx_hare_model(reference, spend), answers(reference, name)
    if name in REAL:
        problem, known = reference_module(reference, "real_problems").problems()[name], answers(reference, name)
        return problem.model(spend), known | {"posterior": {"u" if problem.uniform else "n": known}}
    if name in sciences.PROBLEMS:
        (function, *bounds), known = sciences.box(name), json.loads(sciences.ANSWERS.read_text())[name]
    else:
        problem = reference_module(reference, "black_boxes").PROBLEMS[name]()
        function, bounds, known = problem.log_likelihood, (problem.lower, problem.upper), vars(problem)

    def log_likelihood(x):
        spend()
        return function(x)

    with pm.Model() as model:
        pma.BlackBox("fit", log_likelihood, pm.Uniform("x", *bounds))
    return model, {"log_evidence": known["log_evidence"], "posterior": {"x": known}}


def scores(reference, name, evaluations, seeds, cost=COST):
    with using_clock(VirtualClock()) as clock:
        model, answer = black_box(reference, name, lambda: clock.spend(cost))
        # The likelihoods take microseconds, so a run's own seconds are nearly all the sampler's.
        fit(model, 50 * cost, 0)
        runs = [timed(fit, model, evaluations * cost, seed) for seed in seeds]
        return [score(idata, answer)._replace(arithmetic=seconds) for idata, seconds in runs]


def summary(runs):
    means, errors, ses, draws, made, warned, *_, arithmetic = np.array(runs).T
    return {
        "evaluations": int(made.max()),
        "arithmetic (s)": arithmetic.mean() if np.isfinite(arithmetic).all() else None,
        "right": f"{sum(run.right for run in runs)}/{len(runs)}",
        "mean error": rms(means),
        "evidence error": rms(errors),
        "reported se": rms(ses),
        "fewest draws": int(draws.min()),
        "runs that warned": int((warned > 0).sum()),
    }


def seeds_for(evaluations, options):
    """Long runs get half of the seeds."""
    return options.seeds if evaluations < 10_000 else (options.seeds + 1) // 2


def evaluations(options):
    """One chain on the virtual clock, at 10 ms a call. Right is both errors below 0.1."""
    jobs = [(name, count, range(seeds_for(count, options))) for name, count in reversed(EVALUATIONS.items())]
    runs = on_each_core(scores, [(options.reference, *job) for job in jobs])[::-1]
    print_table([{"problem": name} | summary(own) for name, own in zip(EVALUATIONS, runs, strict=True)])


def run_peer(options, peer, name):
    command = [options.nested_python, Path(__file__).with_name("nested_peers.py"), options.reference, peer, name]
    result = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True)
    return {"problem": name, "sampler": peer} | json.loads(result.stdout.splitlines()[-1])


def evaluation_peers(options):
    """One seed each, with small settings. It needs --nested-python."""
    if options.nested_python:
        jobs = [(options, peer, name) for name in EVALUATIONS for peer in ("nautilus", "pocoMC")]
        print_table(on_each_core(run_peer, jobs))


def _busy(seconds=COST):
    end = time.perf_counter() + seconds
    while time.perf_counter() < end:
        pass


def _timing(owner, name, seconds):
    plain = getattr(owner, name)

    def method(*arguments):
        result, taken = timed(plain, *arguments)
        seconds.append(taken)
        return result

    return mock.patch.object(owner, name, method)


def real_clock(options):
    """thurber at 10 ms a call, with one chain of 60 s. Arithmetic is the fits and the weights, for one worker."""
    (model, answer), rows = black_box(options.reference, "thurber", _busy), []
    for workers in (1, 2):
        seconds = []
        with _timing(AdaptiveImportance, "_fit", seconds), _timing(Evaluations, "add", seconds):
            runs = [timed(fit, model, 60, seed, cores=workers) for seed in range(options.seeds)]
        shares = {
            "budget used": max(taken - idata.attrs["compile_time"] for idata, taken in runs) / 60,
            "arithmetic": sum(seconds) / 60 / options.seeds if workers == 1 else None,
        }
        rows.append({"workers": workers} | summary([score(idata, answer) for idata, _ in runs]) | shares)
    print_table(rows)
