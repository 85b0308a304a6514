"""Runs nautilus or pocoMC on a black box, in an environment of their own, and prints the errors as JSON."""

import json
import sys

import numpy as np

from benchmarks.models import black_boxes, scientific

PROBLEMS = {problem.name: problem for problem in (*black_boxes.PROBLEMS, *scientific.PROBLEMS)}


def nautilus(priors, log_likelihood):
    from nautilus import Sampler

    def from_unit_cube(unit):
        return np.transpose([prior.ppf(column) for prior, column in zip(priors, unit.T, strict=True)])

    def of_each(points):
        return np.array([*map(log_likelihood, points)])

    sampler = Sampler(from_unit_cube, of_each, n_dim=len(priors), n_live=150, n_networks=1, vectorized=True, seed=0)
    sampler.run(n_eff=400)
    points, log_weights, _ = sampler.posterior()
    return points, np.exp(log_weights), sampler.log_z


def pocomc(priors, log_likelihood):
    import torch
    from pocomc import Prior, Sampler

    torch.set_num_threads(1)
    sampler = Sampler(Prior(priors), log_likelihood, n_effective=128, n_active=64, flow="maf3", random_state=0)
    sampler.run(n_total=400, n_evidence=400, progress=False)
    return *sampler.posterior()[:2], sampler.evidence()[0]


def main(reference, peer, name):
    problem = PROBLEMS[name]
    priors = problem.priors()
    function = problem.log_likelihood(**problem.data(reference or None))
    answer = problem.answer(reference or None)
    mean = np.hstack([known["mean"] for known in answer["posterior"].values()])
    sd = np.hstack([known["sd"] for known in answer["posterior"].values()])
    exact = answer.get("log_evidence", np.nan)
    calls = []

    def log_likelihood(x):
        calls.append(1)
        return function(x)

    points, weights, log_evidence = {"nautilus": nautilus, "pocoMC": pocomc}[peer](priors, log_likelihood)
    errors = (np.average(points, axis=0, weights=weights) - mean) / sd
    result = {"evaluations": len(calls), "mean error": float(np.sqrt(np.mean(errors**2)))}
    print(json.dumps(result | {"evidence error": float(log_evidence - exact)}))


if __name__ == "__main__":
    main(*sys.argv[1:])
