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
from benchmarks.hard import lynx_hare_model
from benchmarks.harness import evidence, fit, on_each_core, print_table, timed, warnings_in
from benchmarks.problems import answers, mean_errors, reference_module, rms
from pymc_anytime.core.clock import VirtualClock, using_clock
from pymc_anytime.importance.clusters import Clusters
from pymc_anytime.importance.evaluations import Evaluations

# Seconds that an evaluation is charged on the virtual clock.
COST = 0.01
EVALUATIONS = {
    "gaussian8": 2000,
    "ringdown5": 2000,
    "rosenbrock4": 2000,
    "two_modes6": 15_000,
    "loggamma10": 15_000,
    "lynx_hare": 10_000,
    "rosenbrock10": 30_000,
    "loggamma30": 30_000,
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
    )


def black_box(reference, name, spend):
    """Return a model that calls ``spend()`` at each evaluation, and its answer."""
    if name == "lynx_hare":
        return lynx_hare_model(reference, spend), answers(reference, name)
    if name in REAL:
        problem, known = reference_module(reference, "real_problems").problems()[name], answers(reference, name)
        return problem.model(spend), known | {"posterior": {"u" if problem.uniform else "n": known}}
    problem = reference_module(reference, "black_boxes").PROBLEMS[name]()

    def log_likelihood(x):
        spend()
        return problem.log_likelihood(x)

    with pm.Model() as model:
        pma.BlackBox("fit", log_likelihood, pm.Uniform("x", problem.lower, problem.upper))
    return model, {"log_evidence": problem.log_evidence, "posterior": {"x": {"mean": problem.mean, "sd": problem.sd}}}


def scores(reference, name, evaluations, seeds, cost=COST):
    with using_clock(VirtualClock()) as clock:
        model, answer = black_box(reference, name, lambda: clock.spend(cost))
        return [score(fit(model, evaluations * cost, seed), answer) for seed in seeds]


def summary(runs):
    means, errors, ses, draws, made, warned = np.array(runs).T
    return {
        "evaluations": int(made.max()),
        "right": f"{sum(run.right for run in runs)}/{len(runs)}",
        "mean error": rms(means),
        "evidence error": rms(errors),
        "reported se": rms(ses),
        "fewest draws": int(draws.min()),
        "runs that warned": int((warned > 0).sum()),
    }


def evaluations(options):
    """One chain on the virtual clock, at 10 ms a call. Right is both errors below 0.1."""
    runs = on_each_core(scores, [(options.reference, *job, range(options.seeds)) for job in EVALUATIONS.items()])
    print_table([{"problem": name} | summary(own) for name, own in zip(EVALUATIONS, runs, strict=True)])


def _peer(options, peer, name):
    command = [options.nested_python, Path(__file__).with_name("nested_peers.py"), options.reference, peer, name]
    result = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True)
    return {"problem": name, "sampler": peer} | json.loads(result.stdout.splitlines()[-1])


def evaluation_peers(options):
    """One seed each, with small settings. It needs --nested-python."""
    if options.nested_python:
        jobs = [(options, peer, name) for name in EVALUATIONS for peer in ("nautilus", "pocoMC")]
        print_table(on_each_core(_peer, jobs))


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
    """rosenbrock4 at 10 ms a call, with one chain of 30 s. Arithmetic is the fits and the weights, for one worker."""
    (model, answer), rows = black_box(options.reference, "rosenbrock4", _busy), []
    for workers in (1, 2):
        seconds = []
        with _timing(Clusters, "propose", seconds), _timing(Evaluations, "add", seconds):
            runs = [timed(fit, model, 30, seed, cores=workers) for seed in range(options.seeds)]
        shares = {
            "budget used": max(taken - idata.attrs["compile_time"] for idata, taken in runs) / 30,
            "arithmetic": sum(seconds) / 30 / options.seeds if workers == 1 else None,
        }
        rows.append({"workers": workers} | summary([score(idata, answer) for idata, _ in runs]) | shares)
    print_table(rows)
