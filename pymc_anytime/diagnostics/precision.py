"""The limits that the checks of all engines share, and the check of the evidence's standard error."""

import math

from pymc_anytime.diagnostics.finding import PASSED, Context, Finding
from pymc_anytime.passes.sample import Summary

FEWEST_PARTICLES = 150  # effective draws; in the calibration benchmark, fewer lose modes and yet report a small error
LEAST_OVERLAP = 0.45  # of the posterior with a fit; below it, what is tempered or bridged from the fit runs low
_MOST_ERROR = 0.35  # nats; above this, the evidence's standard error is itself poorly known


def precision(summary: Summary, run: Context) -> Finding:
    """Check that the standard error of the log evidence is small enough to be known."""
    if summary.error <= _MOST_ERROR:
        return PASSED
    return run.needs_time(
        f"The log evidence has a standard error of {summary.error:.1f}. With so few evaluations the true error, and "
        "that of the draws, may be larger still.",
        # The error falls as the root of the time. One that is over a nat says too little for a forecast.
        (summary.error / _MOST_ERROR) ** 2 if math.isfinite(summary.error) and summary.error < 1 else None,
    )
