"""The checks that the likelihood is what the sampler takes it for: defined, repeatable, computable and not too slow."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from pymc_anytime.diagnostics.finding import DOES_NOT_APPLY, PASSED, Context, Finding, failed, not_run
from pymc_anytime.diagnostics.record import ChainRecord
from pymc_anytime.passes.tally import MOST_NAMED
from pymc_anytime.statespace.filters.witnesses import too_low_message

# The share of the posterior that may be too near a bound to compute.
MOST_BEYOND = 0.03
# With a noisier log-likelihood, moves are almost never accepted.
_MOST_NOISE = 3.0
# A pause of the host can cut off any evaluation, so this many near the posterior may be chance.
_CHANCE_TIMEOUTS = 1

SLOW_REMEDY = (
    'Keep the priors away from such values, or let evaluation_timeout="..." of sample_smc count them as impossible.'
)


def slow_message(slow: Sequence[Sequence[float]], describe: Callable[[np.ndarray], str]) -> str:
    """Name evaluations that were abandoned, each given as its seconds and then its position."""
    slowest = sorted(map(list, slow), reverse=True)[:MOST_NAMED]
    places = "; and ".join(f"{seconds:.2g} s at {describe(np.array(position))}" for seconds, *position in slowest)
    return f"The likelihood was too slow to wait for. It had run for {places}."


def defined(record: ChainRecord, run: Context) -> Finding:
    """The density is a number at the prior's draws, and the likelihood is possible at some."""
    counts = record.counts
    if counts.invalid_draws:
        return failed(
            f"The log density was NaN at {counts.invalid_draws} of {counts.prior_draws} prior draws, which got zero "
            "weight. If that is not meant, bound the priors so that every term is defined."
        )
    if record.probes.floor is None:
        return PASSED if counts.prior_draws else DOES_NOT_APPLY
    return failed(
        f"The log-likelihood is about {record.probes.floor:.3g} at every draw, so the result is the prior. If that "
        "value stands for an impossible region, no possible point was found: use priors, or a start, that reach one."
    )


def repeatable(record: ChainRecord, run: Context) -> Finding:
    """The same parameters give the same density."""
    if run.noisy:
        return DOES_NOT_APPLY
    if (impurity := record.probes.impurity) is None:
        return not_run("There was no time to check that the likelihood gives the same value twice.")
    if not impurity:
        return PASSED
    return failed(
        "The likelihood is not a function of its parameters: the same values gave log densities that differ by "
        f"{impurity:.2g}, so the draws and the evidence may be wrong. If it works through a file or other shared "
        "state, give each call its own, as with tempfile, or use cores=1. If it draws random numbers, seed them "
        "within each call, or write it as a pm.Simulator."
    )


def bounds(record: ChainRecord, run: Context) -> Finding:
    """Little of the posterior lies too near a bound for floating point."""
    if (beyond := record.probes.beyond_edges) is None:
        return DOES_NOT_APPLY if run.noisy else not_run("There was no time to check the mass near the bounds.")
    if beyond <= MOST_BEYOND:
        return PASSED
    return failed(
        f"The posterior piles up at a bound: about {beyond / (1 + beyond):.0%} of it or more is too near for the "
        "likelihood to be computed, so the draws miss it, and it may not be normalisable. Let the likelihood take "
        "the logarithm of the distance to the bound, or keep the prior away from it."
    )


def rounding(record: ChainRecord, run: Context) -> Finding:
    """Little of the posterior lies where the density is rounding noise."""
    if (beyond := record.probes.beyond_rounding) <= MOST_BEYOND:
        return PASSED
    return failed(
        f"About {beyond / (1 + beyond):.0%} of the posterior lies where the terms of the log density are so large "
        "that it is rounding noise, as with 1e13 degrees of freedom. The draws leave that part out, and the "
        "evidence only extrapolates it. Keep the priors away from such values."
    )


def filters(record: ChainRecord, run: Context) -> Finding:
    """The particle filters are neither too low nor too noisy."""
    assert record.summary is not None
    last = record.summary.stages[-1] if record.summary.stages else {}
    low = record.probes.low_filters
    if low:
        return failed(" ".join(too_low_message(name, gap) for name, gap in low.items()))
    if (noise := last.get("loglik_sd", math.nan)) > _MOST_NOISE:
        problem = f"The filters' log-likelihood has a standard deviation of about {noise:.1f}"
        return Finding("failed", f"{problem}, so the particles can hardly move. {run.quieter}.", True, noise**2)
    if last.get("twisted") and low is None:
        return not_run("There was no time to compare the twisted filters with others at the posterior.")
    return PASSED if "twisted" in last else DOES_NOT_APPLY


def speed(record: ChainRecord, run: Context) -> Finding:
    """No evaluation that matters was abandoned or cut off."""
    counts = record.counts
    if counts.slow:
        cause = slow_message(counts.slow, run.describe)
        return failed(f"{cause} The result may miss that region, and had less time. {SLOW_REMEDY}")
    if (near := record.probes.near_timeouts) <= _CHANCE_TIMEOUTS:
        return PASSED
    return failed(
        f"evaluation_timeout cut off {counts.timeouts} evaluations, and {near} of them lay near the posterior, so the "
        "draws and the evidence may miss part of it. Raise evaluation_timeout."
    )


CHECKS = [defined, repeatable, bounds, rounding, filters, speed]
