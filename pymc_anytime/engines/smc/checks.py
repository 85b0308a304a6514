"""The checks that a pass of SMC had enough time. A mere shortfall of draws fails none."""

import numpy as np

from pymc_anytime.diagnostics.finding import PASSED, Context, Finding
from pymc_anytime.diagnostics.precision import FEWEST_PARTICLES, LEAST_OVERLAP
from pymc_anytime.engines.smc.summary import PopulationMeasures
from pymc_anytime.passes.products import Summary

FEWEST_ANCESTORS = 10  # effective particles at a stage; fewer cannot show the next target's shape
_FEWEST_EFFECTIVE = 50  # particles at the end; with fewer, a mean may be off by a seventh of a standard deviation
_LEAST_EFFECTIVE_SHARE = 0.25  # of the particles; above it, a population is small, but has mixed
_STUCK = 0.65  # the correlation before and after a stage's moves at which the particles have hardly moved
_STUCK_AT_THE_END = 0.15  # the same for the last stage, whose long moves can make up for the earlier ones
_MOST_STUCK_STAGES = 3  # or a third of all; a few are usual where the likelihood first takes hold
_FEW_A_DIMENSION = 20  # particles for each dimension; a fit to fewer follows the particles, and not the target
_MANY_DIMENSIONS = 10  # from here on, a bridge from a poor fit runs low by more than its standard error
_SIMPLER = "a parametrisation with simpler geometry"


def _tempering(measures: PopulationMeasures, run: Context) -> Finding:
    if measures.hurried_from is None:
        return PASSED
    return run.needs_time(
        "The budget was too short to reach beta = 1 by stages in {chains}. The particles were weighted from beta = "
        f"{measures.hurried_from:.3g} to the posterior in one step, so the draws and the evidence are not reliable."
    )


def _sample_size(summary: Summary, measures: PopulationMeasures, run: Context) -> Finding:
    if measures.smallest_ess < FEWEST_ANCESTORS:
        return run.needs_time(
            "The population collapsed in {chains}: at one stage its effective sample size was "
            f"{measures.smallest_ess:.1f}.",
            otherwise="priors that put more mass where the likelihood is not zero",
        )
    sizes = [stage["particles"] for stage in summary.stages]
    size = min(float(np.median(sizes)), sizes[-1])
    if size >= FEWEST_PARTICLES:
        return PASSED
    return run.needs_time(
        f"The population was too small to trust in {{chains}}: with about {size:.0f} particles it may miss a mode or "
        "a tail, so the answer and its error bar may both be wrong.",
        # Where mixing is out of reach, the population grows only as the root of the time.
        (FEWEST_PARTICLES / size) ** 2,
    )


def _mixing(summary: Summary, measures: PopulationMeasures, run: Context) -> Finding:
    """Check the particles' correlations, and then that the two estimates of the evidence agree.

    Agreement is not enough: few particles that do not mix agree with the proposals that were fitted to them.
    """
    stages = summary.stages
    last = stages[-1]
    stuck = [each for each in stages if each["correlation"] > _STUCK and each["particles"] < _FEW_A_DIMENSION * run.dim]
    stayed_stuck = len(stuck) > max(_MOST_STUCK_STAGES, len(stages) / 3) and last["correlation"] > _STUCK_AT_THE_END
    if stayed_stuck or summary.effective < min(_FEWEST_EFFECTIVE, _LEAST_EFFECTIVE_SHARE * last["particles"]):
        return run.needs_time(
            f"The particles did not mix in {{chains}}{run.above_all(summary.suspect)}: they remain too close to a few "
            "ancestors.",
            otherwise=_SIMPLER,
        )
    if measures.distinct_ess is not None and measures.distinct_ess < FEWEST_ANCESTORS:
        return run.needs_time(
            "The particles did not mix in {chains}: at one stage they were copies of a few, so the evidence may be "
            "far too low.",
            otherwise=_SIMPLER,
        )
    if not measures.gap:
        return PASSED
    return run.needs_time(
        f"The particles did not mix in {{chains}}{run.above_all(summary.suspect)}: two estimates of the log evidence "
        f"differ by {measures.gap:.1f}."
    )


def _tails(summary: Summary, run: Context) -> Finding:
    needed = _FEW_A_DIMENSION * run.dim
    if run.dim < _MANY_DIMENSIONS or summary.effective >= needed or summary.overlap >= LEAST_OVERLAP:
        return PASSED
    return run.needs_time(
        "The log evidence may be too low in {chains}, by more than its standard error: the particles are few for a "
        f"posterior of {run.dim} dimensions that the proposals fit poorly.",
        needed / summary.effective,
    )


def check_pass(summary: Summary, run: Context) -> dict[str, Finding]:
    """Return the findings, the most basic first."""
    measures = PopulationMeasures(**summary.measures)
    return {
        "tempering": _tempering(measures, run),
        "sample_size": _sample_size(summary, measures, run),
        "mixing": _mixing(summary, measures, run),
        "tails": _tails(summary, run),
    }
