"""One worker's part of the population, and the collective steps that weight and resample it."""

import math

import numpy as np

from pymc_anytime.core.group import Group
from pymc_anytime.core.resampling import offspring_counts, plan_transfers, split_evenly, thin
from pymc_anytime.core.weights import shared_weights
from pymc_anytime.model.particles import Particles
from pymc_anytime.passes.options import Options

# The folds are assigned anew once one's share of the weight is this far from a half.
_MOST_IMBALANCE = 0.2
# This many particles give a standard deviation.
_FOR_A_SPREAD = 2000
# Folds are assigned in this many long runs, since relatives lie next to each other.
_RUNS = 16
# At least this share of the draws are distinct, unless there are no more than this many.
_DISTINCT, _FEWEST_DRAWS = 0.75, 10


def fold_labels(size: int) -> np.ndarray:
    """Assign particles to the two folds."""
    return (np.arange(size) * min(_RUNS, size) // max(size, 1) % 2).astype(np.int8)


class Population:
    """Particles as ``rows`` (see ``model.particles``). ``spare`` holds those that the last deadline dropped."""

    def __init__(self, rows: np.ndarray, dim: int, group: Group) -> None:
        self.dim, self.group = dim, group
        self.rows, self.folds, self.spare = rows, fold_labels(len(rows)), rows[:0]
        self.size = group.count(len(rows))
        self.weights = np.full(len(rows), 1 / self.size)
        self.next_row = 0  # where the rotation goes on

    @property
    def parts(self) -> Particles:
        """The particles' parts."""
        return Particles(self.rows, self.dim)

    @property
    def positions(self) -> np.ndarray:
        """The particles' coordinates."""
        return self.parts.positions

    @property
    def likelihood(self) -> np.ndarray:
        """The log density that beta multiplies."""
        return self.parts.likelihood

    def pooled(self, values: np.ndarray, most: int) -> np.ndarray:
        """Return about ``most`` evenly spaced ones of some values that the workers hold."""
        stride, rank = 1 + self.group.count(len(values)) // most, self.group.rank
        # Where the stride is longer than a worker's part, the workers take turns.
        first = rank * len(values) % stride
        return np.concatenate(self.group.gather(values[first::stride]))

    def effective_size(self, log_weights: np.ndarray) -> float:
        """Return the effective size that some weights would leave."""
        return shared_weights(log_weights, self.group)[2]

    def weigh(self, log_weights: np.ndarray) -> tuple[float, float]:
        """Set the weights, and return the log of their mean and their effective size."""
        self.weights, log_mean, ess = shared_weights(log_weights, self.group)
        return log_mean, ess

    def balance_folds(self) -> None:
        """Assign the folds anew if one has lost much of the weight.

        Otherwise offspring stay in their parent's fold: a relative in the other would flatter the fit.
        """
        if abs(self.group.sum(np.array([self.weights @ self.folds]))[0] - 1 / 2) > _MOST_IMBALANCE:
            self.folds = fold_labels(len(self.rows))

    def likelihood_sd(self) -> float:
        """Return the standard deviation of the log-likelihood among equally weighted particles."""
        return float(self.pooled(self.likelihood, _FOR_A_SPREAD).std())

    def resample(self, sizes: np.ndarray, options: Options, shared_rng: np.random.Generator) -> None:
        """Resample the whole population, so that worker p holds ``sizes[p]`` particles.

        Each finds its own particles' offspring from ``shared_rng`` and the totals of the others' weights.
        """
        group = self.group
        counts = offspring_counts(
            self.weights, int(sizes.sum()), options.resampling, shared_rng, group.rank, group.gather
        )
        transfers = plan_transfers(np.array(group.gather(int(counts.sum()))), sizes)
        self.rows = group.redistribute(self.rows, counts, transfers)
        self.folds = group.redistribute(self.folds[:, None], counts, transfers)[:, 0].astype(np.int8)
        if options.shuffle:
            order = np.random.default_rng([int(shared_rng.integers(2**62)), group.rank]).permutation(len(self.rows))
            self.rows, self.folds = self.rows[order], self.folds[order]
        self.size = int(sizes.sum())

    def resample_for_moves(
        self, size: int, shares: np.ndarray, spare: int, options: Options, shared_rng: np.random.Generator
    ) -> None:
        """Resample to ``size`` particles and ``spare`` more on each worker.

        Sizes are multiples of ``spare``, which is the kernel's block, or 0 for a fixed number of moves.
        """
        block = max(spare, 1)
        sizes = block * split_evenly(max(-(-size // block), self.group.size), shares)
        resumable = len(self.spare) == spare and Particles(self.spare, self.dim).alive.all()
        resumed = np.array(self.group.gather(bool(spare and options.extra == "resume" and resumable)))
        self.resample(sizes + spare * ~resumed, options, shared_rng)
        self.size = int(sizes.sum())
        # A stage too short for a whole sweep must not always pass over the same lineages.
        first = block * int(shared_rng.random() * len(self.rows) / block)
        if resumed[self.group.rank]:
            # Its move has ended by now, so it comes last in the rotation.
            self.restore(first)
            first += spare
        self.spare = self.rows[:0]
        self.next_row = first

    def shrink(self, size: int, rng: np.random.Generator) -> np.ndarray:
        """Keep about ``size`` evenly spaced particles, and return the places of this worker's."""
        own = min(len(self.rows), math.ceil(len(self.rows) * size / self.size))
        kept = ((np.arange(own) + rng.random()) * (len(self.rows) / max(own, 1))).astype(np.int64)
        self.rows, self.folds, self.size = self.rows[kept], self.folds[kept], self.group.count(own)
        return kept

    def drop(self, start: int, count: int) -> None:
        """Set the particles that were being moved at the deadline aside."""
        if count:
            self.spare = self.rows[start : start + count].copy()
            self.rows = np.delete(self.rows, slice(start, start + count), axis=0)
            self.folds = np.delete(self.folds, slice(start, start + count))
        self.weights = np.full(len(self.rows), 1 / self.size)

    def restore(self, start: int) -> None:
        """Put the spare particles back among the others."""
        if len(self.spare):
            self.rows = np.insert(self.rows, [start], self.spare, axis=0)
            self.folds = np.insert(self.folds, [start], np.zeros(len(self.spare), dtype=np.int8))
            self.spare = self.rows[:0]

    def draws(self, most: int, distinct_only: bool, rng: np.random.Generator) -> np.ndarray:
        """Return the same evenly spread particles on all workers, in random order and without what they carry."""
        group, size = self.group, min(most, self.size)
        held = np.array(group.gather(len(self.rows)))
        while True:
            own = min(split_evenly(size, held, least=0)[group.rank], len(self.rows))
            rows = self.parts.bare[thin(self.positions, own, rng) if own else []]
            distinct = group.count(len(np.unique(rows[:, : self.dim] @ rng.random(self.dim))))
            # Copies that the moves did not part are not passed off as draws.
            if not distinct_only or distinct >= _DISTINCT * size or size <= _FEWEST_DRAWS:
                break
            size = max(distinct, _FEWEST_DRAWS)
        rows, keys = (np.concatenate(parts) for parts in zip(*group.gather((rows, rng.random(len(rows)))), strict=True))
        return np.asarray(rows[np.argsort(keys)])
