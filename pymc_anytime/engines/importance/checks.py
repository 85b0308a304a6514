"""The checks that an importance sample is large enough, and reaches all of the posterior that it has seen."""

from typing import NamedTuple

from pymc_anytime.diagnostics.coverage import modes_found_late
from pymc_anytime.diagnostics.finding import PASSED, Context, Finding
from pymc_anytime.diagnostics.precision import FEWEST_PARTICLES
from pymc_anytime.passes.products import Summary

NAME = "importance"

HEAVIEST_TAIL = 0.7  # Pareto k; above it, weights converge too slowly for their error to be known (Vehtari and others)
_MOST_RISE = 0.2  # nats; as much again would make the evidence wrong by twice the accuracy that is aimed at
_FEWEST_IN_A_MODE = 50  # effective draws; with fewer, a mode's weight runs low


class WeightMeasures(NamedTuple):
    """What the checks need to know of an importance sample."""

    beta: float  # that its proposals have reached
    pareto_k: float
    weakest_mode: float | None  # the fewest effective draws in one of several modes
    rise: float = 0.0  # of the log evidence over the later iterations, beyond chance
    unsettled: bool = False  # whether a cluster that is not yet weighed might rival the heaviest
    stalled: bool = False  # whether many evaluations have given next to no effective draws


def _sample_size(summary: Summary, measures: WeightMeasures, run: Context) -> Finding:
    if summary.effective >= FEWEST_PARTICLES:
        return PASSED
    # The effective size grows in step with the time only once the proposals have reached the posterior.
    grows_with_time = measures.beta == 1 and summary.effective > _FEWEST_IN_A_MODE
    time_factor = FEWEST_PARTICLES / summary.effective if grows_with_time else None
    return run.needs_time(
        "The evaluations were too few to trust in {chains}: their effective sample size is about "
        f"{summary.effective:.0f}, so the answer and its error bar may both be wrong.",
        time_factor,
    )


def _tails(summary: Summary, measures: WeightMeasures, run: Context) -> Finding:
    if measures.pareto_k <= HEAVIEST_TAIL:
        return PASSED
    return run.needs_time(
        f"The weights have a heavy tail in {{chains}} (Pareto k = {measures.pareto_k:.2f}): the proposals seldom reach "
        f"part of the posterior{run.above_all(summary.suspect)}, so the answer and its error bar may both be wrong."
    )


def _settling(summary: Summary, measures: WeightMeasures, run: Context) -> Finding:
    if measures.rise <= _MOST_RISE:
        return PASSED
    return run.needs_time(
        f"The log evidence was still rising in {{chains}}, lately by {measures.rise:.2f}: the draws were spreading "
        f"into a tail{run.above_all(summary.suspect)}, and may lack the rest of it."
    )


def check_pass(summary: Summary, run: Context) -> dict[str, Finding]:
    """Return the findings, the most basic first."""
    measures = WeightMeasures(**summary.measures)
    findings = {
        "sample_size": _sample_size(summary, measures, run),
        "tails": _tails(summary, measures, run),
        "settling": _settling(summary, measures, run),
    }
    if not measures.stalled:
        return findings
    # A larger budget is still the user's remedy, as it lets another engine take over.
    return {name: each._replace(dead_end=each.status == "failed") for name, each in findings.items()}


def check_modes(summary: Summary, settled: bool, run: Context) -> Finding | None:
    """Return a failure if a cluster of proposals has too few draws to be weighed, and otherwise None."""
    measures = WeightMeasures(**summary.measures)
    weak = measures.weakest_mode is not None and measures.weakest_mode < _FEWEST_IN_A_MODE
    return modes_found_late(run) if weak or (measures.unsettled and not settled) else None
