"""Covariances in the form L D L', which is updated without subtracting one variance from another.

A Gaussian vector is a sum of independent *sources*, each a number with some variance times a row of loadings. The
factor has one source for each component, and its rows form the unit upper triangle L'. Any other sources are brought to
that form by Givens rotations without square roots (Gentleman, 1973). A rotation only adds, multiplies and divides
variances, so one of 1e-20 keeps its digits beside one of 1e16, and one that is zero stays exactly zero.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pymc_anytime.compiled.jit import inlined

# A sum of loadings that is below this share of its terms is rounding, which some hundreds of steps can pile up. Left
# in, it would pass a part of a vast variance to a component that has none of it.
ROUNDING = 1e-13
# A smaller variance counts as zero, since its inverse could overflow. In an ARMA model some decay that far.
LEAST_VARIANCE = 1e-290


class Sources(NamedTuple):
    """Independent sources of noise. The covariance is ``loadings.T @ diag(variances) @ loadings``."""

    loadings: np.ndarray
    variances: np.ndarray


def in_order_written(function: Callable[..., Any]) -> Any:
    """Compile a function into its callers, and do not let the compiler regroup its arithmetic."""
    return inlined(function, fastmath={"contract"})


@inlined
def places(start: int, stop: int) -> Any:
    """Return a range of unsigned numbers. As indices they need no test for counting from the end."""
    return range(np.uint64(start), np.uint64(stop))


@in_order_written
def sum_or_zero(first: float, second: float) -> float:
    """Add two loadings, and return zero if they cancel to within rounding."""
    total = first + second
    return 0.0 if abs(total) < ROUNDING * abs(first) else total


@in_order_written
def rotate(
    pivot: np.ndarray, pivot_variance: float, other: np.ndarray, other_variance: float, lead: float, first: int
) -> tuple[float, float]:
    """Mix two sources so that only the pivot loads on some leading quantity, and return their new variances.

    The pivot's loading on that quantity is one, and the other source's is ``lead``. The two arrays hold their remaining
    loadings from the place ``first`` on, and are overwritten.
    """
    added = other_variance * (lead * lead)
    if added < LEAST_VARIANCE:
        return pivot_variance, other_variance
    total = pivot_variance + added
    kept = pivot_variance / total
    taken = other_variance * lead / total
    for i in places(first, len(pivot)):
        of_pivot = pivot[i]
        of_other = other[i]
        pivot[i] = sum_or_zero(kept * of_pivot, taken * of_other)
        other[i] = sum_or_zero(of_other, -lead * of_pivot)
    return total, other_variance * kept


@in_order_written
def triangularise(sources: Sources, factor: Sources) -> None:
    """Write the factor that has the covariance of some sources, which are used up."""
    size = len(factor.variances)
    for j in range(size):
        for i in range(size):
            factor.loadings[j, i] = 0.0
        factor.loadings[j, j] = 1.0
        variance = 0.0
        for k in range(len(sources.variances)):
            lead = sources.loadings[k, j]
            if lead != 0 and sources.variances[k] != 0:
                variance, sources.variances[k] = rotate(
                    factor.loadings[j], variance, sources.loadings[k], sources.variances[k], lead, j + 1
                )
        factor.variances[j] = variance
