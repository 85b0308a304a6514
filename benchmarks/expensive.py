"""Expensive likelihoods: accuracy for each evaluation, also beside nautilus and pocoMC."""

import json
import subprocess

import pymc as pm

from benchmarks import sciences
from benchmarks.harness import fit, on_each_core, peer_given, print_table, reference_argument, timed
from benchmarks.models.black_box_models import charged_black_box
from benchmarks.problems import answer_of, model_of, spend_nothing
from benchmarks.scores import score, summary
from pymc_anytime.core.clock import VirtualClock, using_clock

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
# Published models, with the evaluations that should suffice.
REAL = {"influenza": 2000, "pantheon": 4000, "thurber": 6000, "gauss3": 20_000, "rv_blind": 40_000}


def black_box(reference, name, spend=spend_nothing):
    """Return a model that calls ``spend()`` at each evaluation, and its answer."""
    if name not in sciences.PROBLEMS:
        return model_of(reference, name, spend), answer_of(reference, name)
    function, lower, upper = sciences.box(name)
    with pm.Model() as model:
        charged_black_box(function, pm.Uniform("x", lower, upper), spend)
    known = json.loads(sciences.ANSWERS.read_text())[name]
    return model, {"log_evidence": known["log_evidence"], "posterior": {"x": known}}


def scores(reference, name, evaluations, seeds, cost=COST):
    with using_clock(VirtualClock()) as clock:
        model, answer = black_box(reference, name, lambda: clock.spend(cost))
        # The likelihoods take microseconds, so a run's own seconds are nearly all the sampler's.
        fit(model, 50 * cost, 0)
        runs = [timed(fit, model, evaluations * cost, seed) for seed in seeds]
        return [score(idata, answer)._replace(arithmetic=seconds) for idata, seconds in runs]


def seeds_for(evaluations, options):
    """Long runs get half of the seeds."""
    return options.seeds if evaluations < 10_000 else (options.seeds + 1) // 2


def evaluations(options):
    """One chain on the virtual clock, at 10 ms a call. Right is both errors below 0.1."""
    jobs = [(name, count, range(seeds_for(count, options))) for name, count in reversed(EVALUATIONS.items())]
    runs = on_each_core(scores, [(options.reference, *job) for job in jobs])[::-1]
    print_table([{"problem": name} | summary(own) for name, own in zip(EVALUATIONS, runs, strict=True)])


def run_peer(options, peer, name):
    reference = reference_argument(options.reference)
    command = [options.nested_python, "-m", "benchmarks.nested_peers", reference, peer, name]
    result = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True)
    return {"problem": name, "sampler": peer} | json.loads(result.stdout.splitlines()[-1])


def evaluation_peers(options):
    """One seed each, with small settings. It needs --nested-python."""
    if peer_given(options.nested_python, "--nested-python", "nautilus and pocoMC"):
        jobs = [(options, peer, name) for name in EVALUATIONS for peer in ("nautilus", "pocoMC")]
        print_table(on_each_core(run_peer, jobs))
