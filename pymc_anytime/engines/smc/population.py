"""One worker's part of the population, and the collective steps that weight and resample it."""

import math

import numpy as np

from pymc_anytime.core.group import Group
from pymc_anytime.core.resampling import offspring_counts, plan_transfers, split_evenly, thin
from pymc_anytime.core.weights import shared_weights
from pymc_anytime.model.particles import Particles
from pymc_anytime.passes.options import Options

_MOST_IMBALANCE = 0.2  # between a fold's share of the weight and a half; beyond it, the lighter fold gives a poor fit
_PARTICLES_FOR_A_SPREAD = 2000  # they give a standard deviation to a few per cent
_FOLD_RUNS = 16  # long runs of particles that go to the folds in turn, since relatives lie next to each other
_LEAST_DISTINCT_SHARE = 0.75  # of the draws; with more copies among them, fewer draws are returned
_FEWEST_DRAWS = 10  # that are returned, however many of them are copies


def fold_labels(size: int) -> np.ndarray:
    """Assign particles to the two folds of ``engines.smc.fold_fits``."""
    runs = np.arange(size) * min(_FOLD_RUNS, size) // max(size, 1)
    return (runs % 2).astype(np.int8)


class Population:
    """One worker's particles, as ``rows`` in the layout of ``model.particles``."""

    def __init__(self, rows: np.ndarray, dim: int, group: Group) -> None:
        self.dim = dim
        self.group = group
        self.rows = rows
        self.folds = fold_labels(len(rows))
        self.extra = rows[:0]  # the particles that were dropped at the last deadline
        self.size = group.count(len(rows))  # on all workers, without the extra particles; K in the paper
        self.weights = np.full(len(rows), 1 / self.size)
        self.next_row = 0  # the particle whose turn to move comes next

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
        stride = 1 + self.group.count(len(values)) // most
        # Where the stride is longer than a worker's part, the workers take turns.
        first = self.group.rank * len(values) % stride
        return np.concatenate(self.group.gather(values[first::stride]))

    def effective_size(self, log_weights: np.ndarray) -> float:
        """Return the effective size that some weights would leave."""
        _, _, ess = shared_weights(log_weights, self.group)
        return ess

    def weigh(self, log_weights: np.ndarray) -> tuple[float, float]:
        """Set the weights, and return the log of their mean and their effective size."""
        self.weights, log_mean, ess = shared_weights(log_weights, self.group)
        return log_mean, ess

    def balance_folds(self) -> None:
        """Assign the folds anew if one has lost much of the weight.

        Otherwise offspring stay in their parent's fold: with relatives in both, the folds would not be independent.
        """
        (second_fold_share,) = self.group.sum(np.array([self.weights @ self.folds]))
        if abs(second_fold_share - 1 / 2) > _MOST_IMBALANCE:
            self.folds = fold_labels(len(self.rows))

    def likelihood_sd(self) -> float:
        """Return the standard deviation of the log-likelihood among equally weighted particles."""
        return float(self.pooled(self.likelihood, _PARTICLES_FOR_A_SPREAD).std())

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
            self.rows = self.rows[order]
            self.folds = self.folds[order]
        self.size = int(sizes.sum())

    def resample_for_moves(
        self, size: int, shares: np.ndarray, extra_count: int, options: Options, shared_rng: np.random.Generator
    ) -> None:
        """Resample to ``size`` particles, and give each worker ``extra_count`` more.

        That count is the kernel's block, or 0 for a fixed number of moves. Each worker gets whole blocks. The extra
        particles are resampled with the rest, or with ``extra="resume"`` are those that the last stage dropped.
        """
        block = max(extra_count, 1)
        blocks = max(math.ceil(size / block), self.group.size)
        sizes = block * split_evenly(blocks, shares)
        extra_is_usable = len(self.extra) == extra_count and Particles(self.extra, self.dim).alive.all()
        resumes = bool(options.extra == "resume" and extra_count and extra_is_usable)
        fresh_extra = np.where(self.group.gather(resumes), 0, extra_count)
        self.resample(sizes + fresh_extra, options, shared_rng)
        self.size = int(sizes.sum())
        if block > 1:
            self._deal(block)

        # A stage too short for a whole sweep must not always pass over the same lineages.
        self.next_row = block * int(shared_rng.random() * len(self.rows) / block)
        if resumes:
            # The extra particle's move has ended by now, so its next turn comes after all the others'.
            self.restore(self.next_row)
            self.next_row += extra_count
        self.extra = self.rows[:0]

    def _deal(self, block: int) -> None:
        """Deal the particles to the blocks in turn. Relatives lie together, and a dropped block would take them all."""
        order = np.arange(len(self.rows)).reshape(block, -1).T.ravel()
        self.rows = self.rows[order]
        self.folds = self.folds[order]

    def shrink(self, size: int, rng: np.random.Generator) -> np.ndarray:
        """Keep about ``size`` evenly spaced particles, and return the rows in which this worker's were."""
        own = min(len(self.rows), math.ceil(len(self.rows) * size / self.size))
        spacing = len(self.rows) / max(own, 1)
        kept = ((np.arange(own) + rng.random()) * spacing).astype(np.int64)
        self.rows = self.rows[kept]
        self.folds = self.folds[kept]
        self.size = self.group.count(own)
        return kept

    def drop(self, start: int, count: int) -> None:
        """Set aside the particles that were being moved at the deadline."""
        if count:
            dropped = slice(start, start + count)
            self.extra = self.rows[dropped].copy()
            self.rows = np.delete(self.rows, dropped, axis=0)
            self.folds = np.delete(self.folds, dropped)
        self.weights = np.full(len(self.rows), 1 / self.size)

    def restore(self, start: int) -> None:
        """Put the dropped particles back among the others."""
        if len(self.extra):
            self.rows = np.insert(self.rows, [start], self.extra, axis=0)
            self.folds = np.insert(self.folds, [start], np.zeros(len(self.extra), dtype=np.int8))
            self.extra = self.rows[:0]

    def draws(self, most: int, distinct_only: bool, rng: np.random.Generator) -> np.ndarray:
        """Return the same evenly spread particles on all workers, in random order and without their filters.

        With ``distinct_only``, fewer draws are returned if many are identical copies left by resampling.
        """
        group = self.group
        size = min(most, self.size)
        held = np.array(group.gather(len(self.rows)))
        while True:
            own = min(split_evenly(size, held, least=0)[group.rank], len(self.rows))
            chosen = thin(self.positions, own, rng) if own else np.empty(0, dtype=int)
            rows = self.parts.bare[chosen]
            # Distinct positions have distinct projections on a random direction, which are quicker to count.
            projections = rows[:, : self.dim] @ rng.random(self.dim)
            distinct = group.count(len(np.unique(projections)))
            if not distinct_only or distinct >= _LEAST_DISTINCT_SHARE * size or size <= _FEWEST_DRAWS:
                break
            size = max(distinct, _FEWEST_DRAWS)

        gathered = group.gather((rows, rng.random(len(rows))))
        all_rows = np.concatenate([part for part, _ in gathered])
        sort_keys = np.concatenate([keys for _, keys in gathered])
        return np.asarray(all_rows[np.argsort(sort_keys)])
