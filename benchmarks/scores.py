"""How a result is judged against a known answer."""

from typing import NamedTuple

import numpy as np

from benchmarks.harness import evidence, warnings_in


def mean_errors(posterior, answer):
    """Each chain's error in each posterior mean, in reference standard deviations."""
    parts = []
    for name, known in answer["posterior"].items():
        means = np.asarray(posterior[name]).mean(axis=1)
        parts.append((means.reshape(len(means), -1) - known["mean"]) / known["sd"])
    return np.hstack(parts)


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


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
    """Judge one result. What the answer does not have counts as right."""
    posterior = idata["posterior"]
    in_means = mean_errors(posterior, answer) if answer["posterior"] else np.zeros(1)
    in_sds = [
        abs(posterior[name].std(["chain", "draw"]).to_numpy().ravel() / np.ravel(known["sd"]) - 1).max()
        for name, known in answer["posterior"].items()
    ]
    # An answer is the integral of the model's own density, also where an ordered transform cuts the prior.
    log_prior_mass = np.mean(np.asarray(idata["sample_stats"].get("log_prior_mass", 0.0)))
    return Score(
        mean_error=rms(in_means),
        evidence_error=evidence(idata).mean() + log_prior_mass - answer.get("log_evidence", np.nan),
        se=rms(evidence(idata, "_se")),
        draws=posterior.sizes["draw"],
        evaluations=int(idata["sample_stats"]["evaluations"].sum()),
        warnings=warnings_in(idata),
        worst_mean=abs(in_means).max(),
        worst_sd=max(in_sds, default=0.0),
    )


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
