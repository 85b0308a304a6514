"""Resampling, the sharing of its offspring among workers, and thinning.

Resampling replaces weighted particles by equally weighted copies, their offspring. A *balanced* choice also keeps the
means and spreads of the whole: it halves a larger choice again and again, each time into two halves that are alike.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pymc_anytime.compiled.jit import FAST_MATH, cached

SCHEMES = ("systematic", "stratified", "residual", "multinomial")

_HALVINGS = 4  # of a larger, systematic choice; at 16 times the size, that one's own error is small
_SQUARE_WEIGHT = 0.4  # of a squared standard score beside the score itself, as the means matter more than the spreads
_LARGEST_SQUARE = 25  # of a standard score that is balanced, so that one outlier does not decide all pairs
_SEED_LIMIT = 2**62  # above the seeds of derived streams, which then fit a signed 64-bit integer

Gather = Callable[[Any], list[Any]]


def _multinomial(size: int, masses: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    counts = np.zeros(len(masses), dtype=np.int64)
    if size > 0:
        # NumPy gives rounding errors to the last category, which must not have zero weight.
        possible = np.flatnonzero(masses)
        counts[possible] = rng.multinomial(size, masses[possible] / masses.sum())
    return counts


def _multinomial_counts(
    weights: np.ndarray, size: int, residual: bool, rng: np.random.Generator, rank: int, gather: Gather
) -> np.ndarray:
    """Draw the offspring independently. ``residual`` resampling first gives each particle those that it is sure of."""
    expected = size * weights
    certain = np.floor(expected).astype(np.int64) if residual else np.zeros(len(weights), dtype=np.int64)
    rest = expected - certain
    certain_by_rank, rest_by_rank = np.array(gather((certain.sum(), rest.sum()))).T
    missing = size - int(certain_by_rank.sum())
    if len(rest_by_rank) > 1:
        # All ranks draw the same split among themselves, and then each draws its own part from its own stream.
        missing = _multinomial(missing, rest_by_rank, rng)[rank]
        rng = np.random.default_rng([int(rng.integers(_SEED_LIMIT)), rank])
    return certain + _multinomial(missing, rest, rng)


def _stratified_offsets(strata: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return the uniform draw of each of some sorted strata, from its own place in a stream that all ranks share."""
    stream = np.random.PCG64(rng.integers(_SEED_LIMIT))
    offsets = np.empty(len(strata))
    # A rank that fathers most of the population spans many strata, and reads the stream in pieces to spare memory.
    piece_length = len(strata)
    first = int(strata[0])
    stream.advance(first)
    for start in range(first, int(strata[-1]) + 1, piece_length):
        piece = np.random.Generator(stream).random(piece_length)
        low, high = strata.searchsorted([start, start + piece_length])
        offsets[low:high] = piece[strata[low:high] - start]
    return offsets


def _counts_by_strata(
    weights: np.ndarray, size: int, systematic: bool, rng: np.random.Generator, rank: int, gather: Gather
) -> np.ndarray:
    """Lay the particles end to end over ``size`` strata of unit length, and count one point from each stratum."""
    sums = np.append(0, np.cumsum(weights))
    # A rank's last edge is the next one's first, bit for bit, so no offspring is lost or made twice.
    starts = np.cumsum([0, *gather(sums[-1])])
    edges = (starts[rank] + sums) / starts[-1] * size
    strata = edges.astype(np.int64)
    offsets = rng.random() if systematic else _stratified_offsets(strata, rng)
    points_before_edge = np.where(edges - strata > offsets, strata + 1, strata)
    return np.diff(points_before_edge)


def offspring_counts(
    weights: np.ndarray,
    size: int,
    scheme: str,
    rng: np.random.Generator,
    rank: int = 0,
    gather: Gather = lambda value: [value],
) -> np.ndarray:
    """Return how often each particle is copied: ``size`` in all, and ``size * weights`` on average.

    The weights may be one ``rank``'s part of a population. All ranks then hold the same ``rng``, and ``gather`` only
    their totals. The offspring have the same distribution as if one held them all.
    """
    if scheme in ("residual", "multinomial"):
        return _multinomial_counts(weights, size, scheme == "residual", rng, rank, gather)
    return _counts_by_strata(weights, size, scheme == "systematic", rng, rank, gather)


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
    room = {int(worker): int(wanted[worker] - born[worker]) for worker in np.flatnonzero(born < wanted)}
    for source in np.flatnonzero(born > wanted):
        start = int(wanted[source])
        while start < born[source]:
            destination = next(reversed(room))
            stop = min(start + room[destination], int(born[source]))
            transfers.append(Transfer(int(source), destination, start, stop))
            room[destination] -= stop - start
            if room[destination] == 0:
                del room[destination]
            start = stop
    return transfers


def _halve(features: np.ndarray, chosen: np.ndarray, side: int) -> np.ndarray:
    """Split each pair of neighbours between two halves, greedily keeping their sums equal. Return half 0 or 1."""
    imbalance = np.zeros(features.shape[1])  # the features of half 1 less those of half 0
    half = np.empty(len(chosen) // 2, dtype=np.int64)
    for pair in range(len(half)):
        first = features[chosen[2 * pair]]
        second = features[chosen[2 * pair + 1]]
        alignment = 0.0
        for j in range(len(imbalance)):
            alignment += imbalance[j] * (first[j] - second[j])
        # The first of the pair goes to half 0 if it would add to the imbalance in half 1.
        sign = -1.0 if alignment > 0 else 1.0
        for j in range(len(imbalance)):
            imbalance[j] += sign * (first[j] - second[j])
        member = side if alignment > 0 else 1 - side
        half[pair] = chosen[2 * pair + member]
    return half


_compiled_halve = cached(_halve, fastmath=FAST_MATH)


def _random_half(features: np.ndarray, chosen: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return either of two balanced halves, so that each row has an even chance."""
    return _compiled_halve(features, chosen, int(rng.integers(2)))


def _features(points: np.ndarray) -> np.ndarray:
    """Return what a balanced choice should balance: the standard scores, and with less weight their squares."""
    scores = points - points.mean(axis=0)
    spread = scores.std(axis=0)
    scores /= np.where(spread > 0, spread, 1)
    return np.hstack([scores, _SQUARE_WEIGHT * np.minimum(scores**2, _LARGEST_SQUARE)])


def thin(points: np.ndarray, size: int, rng: np.random.Generator) -> np.ndarray:
    """Choose ``size`` different rows, each with the same probability, in random order.

    The choice is balanced: the means and spreads of the rows chosen follow those of all rows more
    closely than a random subset's would.
    """
    count = min(len(points), 2**_HALVINGS * size)
    spacing = len(points) / count
    candidates = ((np.arange(count) + rng.random()) * spacing).astype(np.int64)
    if count <= size:
        return rng.permutation(candidates)
    features = _features(points[candidates])
    chosen = np.arange(count)
    while len(chosen) > size:
        # All are halved, until a last round pairs only as many as there are too many.
        paired = 2 * min(len(chosen) // 2, len(chosen) - size)
        chosen = np.roll(chosen, rng.integers(len(chosen)))
        chosen = np.append(_random_half(features, chosen[:paired], rng), chosen[paired:])
    return rng.permutation(candidates[chosen])


def balanced_resample(points: np.ndarray, weights: np.ndarray, size: int, rng: np.random.Generator) -> np.ndarray:
    """Choose ``size`` rows by their weights, balanced as ``thin`` does, and in random order.

    Each row's expected number is rounded up or down, one binary digit at a time, so copies are as few as they can be.
    """
    counts = offspring_counts(weights, 2**_HALVINGS * size, "systematic", rng)
    parents = np.flatnonzero(counts)
    counts = counts[parents]
    features = _features(points[parents])
    for _ in range(_HALVINGS):
        odd = np.flatnonzero(counts % 2)
        counts = counts // 2
        counts[_random_half(features, odd, rng)] += 1
    return rng.permutation(np.repeat(parents, counts))
