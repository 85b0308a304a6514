"""Runs nautilus or pocoMC on a black box, in an environment of their own, and prints the errors as JSON."""

import json
import sys
from pathlib import Path

import numpy as np
from scipy import stats
from scipy.integrate import odeint


def on_a_box(reference, name):
    sys.path.append(reference)
    from black_boxes import PROBLEMS

    problem = PROBLEMS[name]()
    priors = [stats.uniform(low, high - low) for low, high in zip(problem.lower, problem.upper, strict=True)]
    return priors, problem.log_likelihood, problem.mean, problem.sd, problem.log_evidence


def real(reference, name):
    sys.path.append(reference)
    from real_problems import problems

    problem, known = problems()[name], json.loads(Path(reference, "answers.json").read_text())[name]
    priors = [stats.uniform(low, high - low) for low, high in problem.uniform.values()]
    priors += [stats.norm(*moments) for moments in problem.normal.values()]
    return priors, problem.log_likelihood, known["mean"], known["sd"], known["log_evidence"]


def lynx_hare(reference):
    data, answers = (json.loads(Path(reference, f"{name}.json").read_text()) for name in ("lynx_hare", "answers"))
    times, logs = np.append(0.0, data["ts"]), np.log([data["y_init"], *data["y"]])

    def log_likelihood(x):
        def slope(state, _):
            return (x[0] - x[1] * state[1]) * state[0], (x[3] * state[0] - x[2]) * state[1]

        states, info = odeint(slope, x[4:6], times, rtol=1e-5, atol=1e-3, full_output=True)
        scores = (logs - np.log(np.maximum(states, 1e-9))) / x[6:]
        return -(scores**2 / 2 + np.log(x[6:])).sum() if "successful" in info["message"] else -np.inf

    priors = [stats.truncnorm(-mean / sd, np.inf, mean, sd) for mean, sd in [(1, 0.5), (0.05, 0.05)] * 2]
    priors += [stats.lognorm(1, scale=scale) for scale in (10, 10, np.exp(-1), np.exp(-1))]
    moments = [answers["lynx_hare"]["posterior"][name] for name in ("theta", "z_init", "sigma")]
    return priors, log_likelihood, *(np.hstack([own[key] for own in moments]) for key in ("mean", "sd")), np.nan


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
    build = real if name in ("influenza", "pantheon", "thurber") else on_a_box
    priors, function, mean, sd, exact = lynx_hare(reference) if name == "lynx_hare" else build(reference, name)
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
