"""The limits that the checks of all engines share, and the check of the evidence's standard error."""

from pymc_anytime.diagnostics.finding import PASSED, Context, Finding
from pymc_anytime.passes.products import Summary

FEWEST_PARTICLES = 150  # effective draws; in the calibration benchmark, fewer lose modes and yet report a small error
LEAST_OVERLAP = 0.45  # of the posterior with a fit; below it, what is tempered or bridged from the fit runs low
_MOST_ERROR = 0.35  # nats; above this, the evidence's standard error is itself poorly known
_MOST_TO_EXTRAPOLATE = 1.0  # nats; a larger standard error says too little to forecast the time that is needed


def precision(summary: Summary, run: Context) -> Finding:
    """Check that the standard error of the log evidence is small enough to be known."""
    if summary.error <= _MOST_ERROR:
        return PASSED
    # The error falls as the root of the time.
    lacking = (summary.error / _MOST_ERROR) ** 2 if summary.error < _MOST_TO_EXTRAPOLATE else None
    return run.needs_time(
        f"The log evidence has a standard error of {summary.error:.1f}. With so few evaluations the true error, and "
        "that of the draws, may be larger still.",
        lacking,
    )
