"""Runs nautilus or pocoMC on a black box, in an environment of their own, and prints the errors as JSON."""

import json
import sys

import numpy as np
from scipy import stats


def nautilus(problem, log_likelihood):
    from nautilus import Sampler

    sampler = Sampler(problem.from_unit_cube, log_likelihood, n_dim=problem.dim, n_live=150, n_networks=1, seed=0)
    sampler.run(n_eff=400)
    points, log_weights, _ = sampler.posterior()
    return points, np.exp(log_weights), sampler.log_z


def pocomc(problem, log_likelihood):
    import torch
    from pocomc import Prior, Sampler

    torch.set_num_threads(1)
    prior = Prior([stats.uniform(low, high - low) for low, high in zip(problem.lower, problem.upper, strict=True)])
    sampler = Sampler(prior, log_likelihood, n_effective=128, n_active=64, flow="maf3", random_state=0)
    sampler.run(n_total=400, n_evidence=400, progress=False)
    return *sampler.posterior()[:2], sampler.evidence()[0]


def main(reference, peer, name):
    sys.path.append(reference)
    from black_boxes import PROBLEMS

    problem, calls = PROBLEMS[name](), []

    def log_likelihood(x):
        calls.append(1)
        return problem.log_likelihood(x)

    points, weights, log_evidence = {"nautilus": nautilus, "pocoMC": pocomc}[peer](problem, log_likelihood)
    errors = (np.average(points, axis=0, weights=weights) - problem.mean) / problem.sd
    result = {"evaluations": len(calls), "mean error": float(np.sqrt(np.mean(errors**2)))}
    print(json.dumps(result | {"evidence error": float(log_evidence - problem.log_evidence)}))


if __name__ == "__main__":
    main(*sys.argv[1:])
