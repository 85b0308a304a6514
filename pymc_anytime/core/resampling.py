"""Resampling, the sharing of its offspring among workers, and thinning."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pymc_anytime.compiled.jit import FAST_MATH, cached

SCHEMES = ("systematic", "stratified", "residual", "multinomial")
# A balanced choice halves a larger, systematic one this many times. That one's own error is then small.
_HALVINGS = 4


def _multinomial(size: int, masses: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    counts = np.zeros(len(masses), dtype=np.int64)
    if size:
        # NumPy gives rounding errors to the last category, which must not have zero weight.
        (possible,) = np.nonzero(masses)
        counts[possible] = rng.multinomial(size, masses[possible] / masses.sum())
    return counts


def offspring_counts(
    weights: np.ndarray,
    size: int,
    scheme: str,
    rng: np.random.Generator,
    rank: int = 0,
    gather: Callable[[Any], list[Any]] = lambda value: [value],
) -> np.ndarray:
    """Return how often each particle is copied: ``size`` in all, and ``size * weights`` on average.

    The weights may be one ``rank``'s part of a population. All ranks then hold the same ``rng``, and ``gather`` only
    their totals. The offspring have the same distribution as if one held them all.
    """
    if scheme in ("residual", "multinomial"):
        certain = np.floor(size * weights * (scheme == "residual")).astype(np.int64)
        rest = size * weights - certain
        placed, masses = np.array(gather((certain.sum(), rest.sum()))).T
        missing = size - int(placed.sum())
        if len(masses) > 1:
            missing, rng = (
                _multinomial(missing, masses, rng)[rank],
                np.random.default_rng([int(rng.integers(2**62)), rank]),
            )
        return certain + _multinomial(missing, rest, rng)
    sums = np.append(0, np.cumsum(weights))
    # A rank's last edge is the next one's first, bit for bit, so no offspring is lost or made twice.
    starts = np.cumsum([0, *gather(sums[-1])])
    edges = (starts[rank] + sums) / starts[-1] * size
    whole = edges.astype(np.int64)
    if scheme == "systematic":
        offsets: Any = rng.random()
    else:
        stream = np.random.PCG64(rng.integers(2**62))
        offsets, reached = np.empty(len(whole)), int(whole[0])
        stream.advance(reached)
        # Each stratum has its own place in one stream. A rank that fathers most of the population reads it in pieces.
        while reached <= whole[-1]:
            piece, (low, high) = (
                np.random.Generator(stream).random(len(whole)),
                whole.searchsorted([reached, reached + len(whole)]),
            )
            offsets[low:high] = piece[whole[low:high] - reached]
            reached += len(whole)
    return np.diff(whole + (edges - whole > offsets))


def split_evenly(total: int, shares: np.ndarray, least: int = 1) -> np.ndarray:
    """Split ``total`` in proportion to ``shares``, with ``least`` or more for each."""
    edges = np.round(np.cumsum(shares) / np.sum(shares) * (total - least * len(shares)))
    return least + np.diff(edges.astype(np.int64), prepend=0)


class Transfer(NamedTuple):
    """Offspring ``start:stop`` of those born on ``source`` go to ``destination``."""

    source: int
    destination: int
    start: int
    stop: int


def plan_transfers(born: np.ndarray, wanted: np.ndarray) -> list[Transfer]:
    """Move only the surplus, so that worker p, which has ``born[p]`` offspring, ends with ``wanted[p]``."""
    transfers = []
    lacking = [[int(worker), int(wanted[worker] - born[worker])] for worker in np.nonzero(born < wanted)[0]]
    for source in np.nonzero(born > wanted)[0]:
        start = int(wanted[source])
        while start < born[source]:
            destination, room = lacking[-1]
            stop = min(start + room, int(born[source]))
            transfers.append(Transfer(int(source), destination, start, stop))
            lacking[-1][1] -= stop - start
            if lacking[-1][1] == 0:
                lacking.pop()
            start = stop
    return transfers


def _halve(features: np.ndarray, chosen: np.ndarray, side: int) -> np.ndarray:
    """Split neighbours between two halves, greedily keeping their sums equal, and return one half."""
    gap = np.zeros(features.shape[1])
    half = np.empty(len(chosen) // 2, dtype=np.int64)
    for pair in range(len(half)):
        first, second = features[chosen[2 * pair]], features[chosen[2 * pair + 1]]
        lean = 0.0
        for j in range(len(gap)):
            lean += gap[j] * (first[j] - second[j])
        sign = -1.0 if lean > 0 else 1.0
        for j in range(len(gap)):
            gap[j] += sign * (first[j] - second[j])
        half[pair] = chosen[2 * pair + (side if lean > 0 else 1 - side)]
    return half


_compiled_halve = cached(_halve, fastmath=FAST_MATH)


def _features(points: np.ndarray) -> np.ndarray:
    """Return what a balanced choice should balance: the standard scores, and with less weight their squares."""
    scores = points - points.mean(axis=0)
    spread = scores.std(axis=0)
    scores /= np.where(spread > 0, spread, 1)
    return np.hstack([scores, 0.4 * np.minimum(scores**2, 25)])


def thin(points: np.ndarray, size: int, rng: np.random.Generator) -> np.ndarray:
    """Choose ``size`` different rows, each with the same probability, in random order.

    The choice is balanced: the means and spreads of the rows chosen follow those of all rows more
    closely than a random subset's would.
    """
    count = min(len(points), 2**_HALVINGS * size)
    subset = ((np.arange(count) + rng.random()) * (len(points) / count)).astype(np.int64)
    chosen = np.arange(count)
    if count > size:
        features = _features(points[subset])
    while len(chosen) > size:
        # All are halved, until a last round pairs only as many as there are too many.
        paired = 2 * min(len(chosen) // 2, len(chosen) - size)
        chosen = np.roll(chosen, rng.integers(len(chosen)))
        chosen = np.append(_compiled_halve(features, chosen[:paired], int(rng.integers(2))), chosen[paired:])
    return rng.permutation(subset[chosen])


def balanced_resample(points: np.ndarray, weights: np.ndarray, size: int, rng: np.random.Generator) -> np.ndarray:
    """Choose ``size`` rows by their weights, balanced as ``thin`` does, and in random order.

    Each row's expected number is rounded up or down, one binary digit at a time, so copies are as few as they can be.
    """
    counts = offspring_counts(weights, 2**_HALVINGS * size, "systematic", rng)
    (held,) = np.nonzero(counts)
    counts, features = counts[held], _features(points[held])
    for _ in range(_HALVINGS):
        odd, counts = np.flatnonzero(counts % 2), counts // 2
        counts[_compiled_halve(features, odd, int(rng.integers(2)))] += 1
    return rng.permutation(np.repeat(held, counts))
