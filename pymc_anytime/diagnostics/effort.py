"""The checks that one pass had enough time. They read its summary alone. A mere shortfall of draws fails none."""

from collections.abc import Callable

import numpy as np

from pymc_anytime.diagnostics.bennett import WIDEST_GAP
from pymc_anytime.diagnostics.finding import DOES_NOT_APPLY, PASSED, Context, Finding, failed
from pymc_anytime.passes.contract import AnnealingMeasures, ImportanceMeasures, SMCMeasures, Summary

FEWEST_ANCESTORS = 10
# In the calibration benchmark, smaller samples lose modes and tails and yet report a small error.
FEWEST_PARTICLES = 150
# Importance weights with a Pareto k above this converge too slowly for their error to be known.
HEAVIEST_TAIL = 0.7
# A population has not mixed if its effective size is below this, and below this share of its size.
_FEWEST_EFFECTIVE, _LEAST_SHARE = 50, 0.25
# A stage is stuck above this correlation, and the last stage above this, with this few particles for each dimension.
_STUCK, _STUCK_AT_THE_END, _FEW_A_DIMENSION = 0.65, 0.15, 20
# From this many dimensions, a bridge with less overlap than this runs low unless the particles are many.
_MANY_DIMENSIONS, LEAST_OVERLAP = 10, 0.45
# Above this, the evidence's error is itself poorly known.
_MOST_ERROR = 0.35
# With fewer effective draws of NUTS, a mean may be off by a tenth of a standard deviation.
FEWEST_EFFECTIVE_DRAWS = 100
# Where more of its moves diverge, the part that it cannot reach may matter.
MOST_DIVERGENT = 0.01
# As much again would make the evidence wrong by twice the usual tolerance of 0.1.
_MOST_RISE = 0.2


def tempering(summary: Summary, run: Context) -> Finding:
    """Beta reached 1 by stages."""
    if not isinstance(measures := summary.measures, SMCMeasures):
        return DOES_NOT_APPLY
    if measures.hurried_from is None:
        return PASSED
    return failed(
        "The budget was too short to reach beta = 1 by stages in {chains}. The particles were weighted from beta = "
        f"{measures.hurried_from:.3g} to the posterior in one step, so the draws and the evidence are not reliable. "
        f"Use {run.more}."
    )


def sample_size(summary: Summary, run: Context) -> Finding:
    """There were enough particles, or effective evaluations, to hold the modes and tails."""
    if isinstance(measures := summary.measures, ImportanceMeasures):
        if summary.effective >= FEWEST_PARTICLES:
            return PASSED
        return failed(
            "The evaluations were too few to trust in {chains}: their effective sample size is about "
            f"{summary.effective:.0f}, so the answer and its error bar may both be wrong. Use {run.more}."
        )
    if isinstance(measures, AnnealingMeasures):
        return DOES_NOT_APPLY
    if measures.smallest_ess < FEWEST_ANCESTORS:
        return failed(
            "The population collapsed in {chains}: at one stage its effective sample size was "
            f"{measures.smallest_ess:.1f}. Use {run.more}, or priors that put more mass where the likelihood is not "
            "zero."
        )
    sizes = [stage["particles"] for stage in summary.stages]
    if (size := min(np.median(sizes), sizes[-1])) >= FEWEST_PARTICLES:
        return PASSED
    return failed(
        f"The population was too small to trust in {{chains}}: with about {size:.0f} particles it may miss a mode or "
        f"a tail, so the answer and its error bar may both be wrong. Use {run.more}."
    )


def _mixing_of_nuts(effective: float, measures: AnnealingMeasures, run: Context) -> Finding:
    if measures.separated:
        return failed(
            "NUTS found several modes from different starts in {chains}, and cannot weigh them, so the draws and the "
            "evidence are not reliable. If the modes are relabellings of each other, order or constrain the variables."
        )
    if effective >= FEWEST_EFFECTIVE_DRAWS:
        return PASSED
    return failed(
        f"NUTS did not mix in {{chains}}: its least effective sample size is about {effective:.0f}, so the answer and "
        f"its error bar may both be wrong. Use {run.more}, or a parametrisation with simpler geometry."
    )


def mixing(summary: Summary, run: Context) -> Finding:
    """The particles forgot their ancestors.

    Few particles that do not will agree with the proposals fitted to them, so both estimates of the evidence can be
    wrong together.
    """
    if isinstance(measures := summary.measures, AnnealingMeasures):
        return _mixing_of_nuts(summary.effective, measures, run)
    if isinstance(measures, ImportanceMeasures):
        return DOES_NOT_APPLY
    stages, last = summary.stages, summary.stages[-1]
    stuck = sum(stage["correlation"] > _STUCK and stage["particles"] < _FEW_A_DIMENSION * run.dim for stage in stages)
    if summary.effective < min(_FEWEST_EFFECTIVE, _LEAST_SHARE * last["particles"]) or (
        stuck > max(3, len(stages) / 3) and last["correlation"] > _STUCK_AT_THE_END
    ):
        return failed(
            "The particles did not mix in {chains}: they remain too close to a few ancestors. "
            f"Use {run.more}, or a parametrisation with simpler geometry."
        )
    if not measures.gap:
        return PASSED
    return failed(
        f"The particles did not mix in {{chains}}: two estimates of the log evidence differ by {measures.gap:.1f}. "
        f"Use {run.more}."
    )


def tails(summary: Summary, run: Context) -> Finding:
    """The proposals reach all of the posterior that the sample has seen."""
    if isinstance(measures := summary.measures, ImportanceMeasures):
        if measures.pareto_k <= HEAVIEST_TAIL:
            return PASSED
        return failed(
            f"The weights have a heavy tail in {{chains}} (Pareto k = {measures.pareto_k:.2f}): the proposals seldom "
            f"reach part of the posterior, so the answer and its error bar may both be wrong. Use {run.more}."
        )
    if isinstance(measures, AnnealingMeasures):
        if measures.divergent <= MOST_DIVERGENT:
            return PASSED
        return failed(
            f"{measures.divergent:.1%} of the moves of NUTS diverged in {{chains}}, so the draws and the evidence may "
            f"lack a narrow part of the posterior. Use {run.more}, or a parametrisation with simpler geometry."
        )
    few = run.dim >= _MANY_DIMENSIONS and summary.effective < _FEW_A_DIMENSION * run.dim
    if not (few and measures.overlap < LEAST_OVERLAP):
        return PASSED
    return failed(
        "The log evidence may be too low in {chains}, by more than its standard error: the particles are few for a "
        f"posterior of {run.dim} dimensions that the proposals fit poorly. Use {run.more}."
    )


def settling(summary: Summary, run: Context) -> Finding:
    """The later iterations, whose proposals reach further out, found little more mass."""
    if not isinstance(measures := summary.measures, ImportanceMeasures):
        return DOES_NOT_APPLY
    if measures.rise <= _MOST_RISE:
        return PASSED
    return failed(
        f"The log evidence was still rising in {{chains}}, lately by {measures.rise:.2f}: the draws were spreading "
        f"into a tail, and may lack the rest of it. Use {run.more}."
    )


def reversal(summary: Summary, run: Context) -> Finding:
    """Paths from the reference to the posterior and paths back have about the same log weights."""
    if not isinstance(measures := summary.measures, AnnealingMeasures):
        return DOES_NOT_APPLY
    if abs(measures.gap) <= WIDEST_GAP:
        return PASSED
    return failed(
        f"The log evidence is not reliable in {{chains}}: its lower and upper bounds are {abs(measures.gap):.3g} "
        f"apart. The draws are not affected. Use {run.more}."
    )


def precision(summary: Summary, run: Context) -> Finding:
    """The standard error of the log evidence is small enough to be known."""
    if summary.error <= _MOST_ERROR:
        return PASSED
    return failed(
        f"The log evidence has a standard error of {summary.error:.1f}. With so few evaluations the true error, and "
        f"that of the draws, may be larger still. Use {run.more}."
    )


# From the most basic to the least. They have one remedy, so only the first that fails is a warning.
CHECKS: list[Callable[[Summary, Context], Finding]] = [
    tempering,
    sample_size,
    mixing,
    tails,
    settling,
    reversal,
    precision,
]


def is_sound(summary: Summary, dim: int) -> bool:
    """Whether a pass had enough time, as far as it can tell by itself."""
    return all(check(summary, Context(dim=dim)).status != "failed" for check in CHECKS)
