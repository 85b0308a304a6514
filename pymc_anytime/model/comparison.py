"""Compares the code that this package generates with PyTensor's own result, at a few points of each new model."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from pymc_anytime.core.clock import Clock
from pymc_anytime.model.precision import agree, in_single_precision
from pymc_anytime.model.rounding import error_in_nats
from pymc_anytime.model.vector_function import VectorFunction

# PyTensor's uncompiled result is slow for large data. A function is compared at further points for this many seconds.
SECONDS = 0.03
# Samplers also propose points beyond the draws, so the extreme ones are tried at this multiple of their distance.
_STRETCH = 3
# Ill-conditioned arithmetic magnifies rounding. It may do so by this many times what it makes of such a nudge.
_NUDGE, _MAGNIFIED = 1e-13, 100
# The scale of the draws is found from about this many of their numbers.
_SORTED = 2**16
# Below this, a log density stands for zero.
_ZERO = -1e15


def points_to_compare(draws: np.ndarray, discrete: int, beyond: bool = True) -> np.ndarray:
    """Return a usual one of some draws, those that lie furthest out on either side, and points ``beyond`` them."""
    if not len(draws := draws[np.isfinite(draws).all(axis=1)]):
        return draws
    low, middle, high = np.quantile(draws[: 2 + _SORTED // draws.shape[1]], [0.25, 0.5, 0.75], axis=0)
    scores = (draws - middle) / np.where(high > low, high - low, 1)
    extremes = draws[[scores.max(axis=1).argmax(), scores.min(axis=1).argmin()]]
    further = np.where(np.arange(draws.shape[1]) < discrete, extremes, middle + _STRETCH * (extremes - middle))
    return np.vstack([extremes[:1], draws[:1], extremes[1:], further[: 2 * beyond], draws[-1:]])


def same_density(ours: np.ndarray, theirs: np.ndarray, single: bool, slack: np.ndarray) -> bool:
    """Compare log densities, each followed by its rounding error as in ``model.rounding``."""
    if not max(ours[1], theirs[1]) < 1 / 2:
        return True
    first, second = (value if value > _ZERO else -math.inf for value in (ours[0], theirs[0]))
    return bool(agree(first, second, single, slack[0] + _MAGNIFIED * error_in_nats(*theirs)))


def _same_vector(ours: np.ndarray, theirs: np.ndarray, single: bool, slack: np.ndarray) -> bool:
    return bool(agree(ours, theirs, single, slack).all())


def _differs_at(function: VectorFunction, position: np.ndarray, same: Callable[..., bool], single: bool) -> bool:
    try:
        theirs = function.reference(position)
    except Exception:  # PyTensor has no result here, as for an index that is out of range.
        return False
    try:
        function.fill(np.append(position, [0.0, 0.0]), ours := np.empty_like(theirs))
    except Exception:
        return True
    if same(ours, theirs, single, np.zeros_like(theirs)):
        return False
    # A further rewrite may avoid an overflow that PyTensor's result suffers from.
    if not np.isfinite(theirs).all() and function.overflows(position):
        return False
    return not same(ours, theirs, single, _magnified_rounding(function, position, theirs))


def _magnified_rounding(function: VectorFunction, position: np.ndarray, result: np.ndarray) -> np.ndarray:
    """Return how far two right computations of a ``result`` may differ, from what a nudge does to PyTensor's."""
    nudged = np.array([function.reference(position * (1 + sign * _NUDGE)) for sign in (1, -1)])
    unchanged = (nudged == result) | (np.isnan(nudged) & np.isnan(result))
    moved = np.where(unchanged, 0, np.nan_to_num(abs(nudged - result), nan=math.inf))
    return np.asarray(_MAGNIFIED * moved.max(axis=0))


def _densities_agree(both: VectorFunction, parts: Sequence[VectorFunction], position: np.ndarray) -> bool:
    """Whether the densities that come with the gradient are those of their own functions, the ``parts``.

    The gradient itself is not compared, since any gradient keeps a move exact.
    """
    row = np.append(position, [0.0, 1.0])
    with_gradient = np.empty(len(row))
    both.fill(row, with_gradient)
    single = in_single_precision(both.outputs)
    for part, value in zip(parts, with_gradient, strict=False):
        alone = np.empty(2)
        part.fill(row, alone)
        ours = np.array([value, alone[1]])
        if same_density(ours, alone, single, np.zeros(1)):
            continue
        # The two are rewritten differently, so they round differently.
        slack = _magnified_rounding(part, position, part.reference(position))
        if not same_density(ours, alone, single, slack):
            return False
    return True


def first_difference(function: VectorFunction, points: np.ndarray, log_density: bool) -> np.ndarray | None:
    """Return a point at which a function's generated code does not give PyTensor's result, or None."""
    if not function.generated:
        return None
    same = same_density if log_density else _same_vector
    single = in_single_precision(function.outputs)
    return _first_where(lambda position: _differs_at(function, position, same, single), points)


def first_difference_with_gradient(
    both: VectorFunction, parts: Sequence[VectorFunction], points: np.ndarray
) -> np.ndarray | None:
    """Return a point at which the densities that come with the gradient are not those of the ``parts``, or None."""
    return _first_where(lambda position: not _densities_agree(both, parts, position), points)


@np.errstate(all="ignore")
def _first_where(differs: Callable[[np.ndarray], bool], points: np.ndarray) -> np.ndarray | None:
    end = Clock().now() + SECONDS
    for position in points:
        if differs(position):
            return position
        if Clock().now() > end:
            break
    return None
