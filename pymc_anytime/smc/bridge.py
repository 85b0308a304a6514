"""A second estimate of the evidence, by bridge sampling (Meng and Wong, 1996).

The product of the stages' mean weights gathers error at every stage. This estimate needs only the final
particles and fresh draws of the mixtures fitted to them, and is far more precise where those fit well.
"""

import math
from collections.abc import Iterator

import numpy as np
from scipy.special import expit

from pymc_anytime.core.group import Group
from pymc_anytime.moves.evaluation import Evaluation
from pymc_anytime.moves.kernel import Stage
from pymc_anytime.smc.pace import Pace
from pymc_anytime.smc.population import Population

# With fewer effective draws in common, the standard error cannot be trusted.
_LEAST_OVERLAP = 10
_MOST_DRAWS = 2**22


def bridge(posterior: np.ndarray, proposed: np.ndarray, worth: float, group: Group) -> tuple[float, float] | None:
    """Return the log evidence and its variance, or None where the two samples hardly overlap.

    Both arrays hold log(target / mixture), at this worker's particles and at its draws of the mixture.
    A particle is ``worth`` that share of an independent draw.
    """
    counts = group.sum(np.array([len(posterior), len(proposed), posterior.sum()], dtype=float))
    if counts[:2].min() < _LEAST_OVERLAP:
        return None
    offset = math.log(worth * counts[0] / counts[1])
    estimate = counts[2] / counts[0]
    for _ in range(60):
        inward, outward = expit(proposed - (estimate - offset)), expit((estimate - offset) - posterior)
        sums = group.sum(np.array([inward.sum(), inward @ inward, outward.sum(), outward @ outward]))
        if min(sums) <= 0:
            return None
        # Newton's method on the logarithm of the balance between the two sums.
        step = math.log(sums[0] / (worth * sums[2])) / max(2 - sums[1] / sums[0] - sums[3] / sums[2], 0.2)
        estimate += step
        variance = (sums[1] / sums[0] ** 2 - 1 / counts[1]) + (sums[3] / sums[2] ** 2 - 1 / counts[0]) / worth
        if step**2 < 1e-3 * variance + 1e-18:
            return (float(estimate), max(float(variance), 0.0)) if sums[0] >= _LEAST_OVERLAP else None
    return None


def shortfall(proposed: np.ndarray, estimate: float, group: Group) -> float:
    """Return by how much the mixture's draws alone prove an ``estimate`` too low, or 0.

    Their mean ratio is unbiased whatever the particles are, and capping the ratios only lowers it.
    """
    count = sum(group.gather(len(proposed)))
    ratios = np.exp(np.minimum(proposed - estimate, math.log(1 + count / 20)))
    total, squares = group.sum(np.array([ratios.sum(), ratios @ ratios]))
    gap = math.log(max(total / count, 1))
    return gap if gap > 0.2 + 3 * math.sqrt(squares) / max(total, 1) else 0.0


def widening(overlap: float) -> float:
    """Return the factor on the standard error where posterior and mixture share an ``overlap`` of their mass.

    The particles are slow to reach the tails that the mixture misses, so the estimate runs low, and neither
    sample shows it. On skewed posteriors with an overlap of 0.3, that bias is about twice the sampling error.
    """
    return min(1 + 2.5 * (1 - overlap) ** 2, 2.5)


def _draw_ratios(
    stage: Stage, pace: Pace, until: float, interval: float, most: int, rng: np.random.Generator
) -> Iterator[list[np.ndarray]]:
    """Draw from each fold's mixture until a time or up to ``most``.

    Yields log(target / mixture) at all draws so far, after each ``interval`` and at the end.
    """
    keeper, density = pace.keeper, stage.density
    ratios: list[list[np.ndarray]] = [[np.empty(0)], [np.empty(0)]]
    largest = max(2, 2**17 // density.width)
    size, made = 8, 0
    began = reported = keeper.now()
    while made < most and not keeper.stopping:
        (first, first_density), (second, second_density) = (fit.draw(size, rng) for fit in stage.fits)
        evaluation = Evaluation(density, np.stack([first, second], axis=1).reshape(2 * size, -1), keeper.clock)
        density.reseed(rng)
        done = keeper.run(evaluation, 2 * size, 0, until, limit=2 * size)
        targets = evaluation.rows[: int(done.moves[keeper.group.rank]), density.dim : density.dim + 2].sum(axis=1)
        targets[~np.isfinite(targets)] = -np.inf
        for fold, proposal_density in enumerate((first_density, second_density)):
            ratios[fold].append(targets[fold::2] - proposal_density[: len(targets[fold::2])])
        made += int(done.moves.sum())
        now = keeper.now()
        if now > reported + interval:
            yield [np.concatenate(parts) for parts in ratios]
            now = reported = keeper.now()
        if pace.timed:
            # Each worker takes as many as it can do in the time, so that none waits for a slower one.
            affordable = min(until - now, interval / 2) * made / max(now - began, 1e-9)
            if until - now < (now - began) * (0.02 + 1 / max(made, 1)):
                break
            batch = min(affordable, 20 * made, 2 * largest * keeper.group.size)
            size = 1 + int(batch * pace.speeds[keeper.group.rank] / pace.speeds.sum() / 2)
        else:
            size = min(largest, 1 + (most - made) // (2 * keeper.group.size))
    yield [np.concatenate(parts) for parts in ratios]


def bridge_estimates(
    population: Population,
    stage: Stage,
    pace: Pace,
    until: float,
    interval: float,
    worth: float,
    rng: np.random.Generator,
) -> Iterator[tuple[list[float] | None, float, float]]:
    """Yield the log evidence and its variance, averaged over the folds, or None; its ``shortfall``; and the overlap.

    Each improves on the last. They come an ``interval`` apart, so that a checkpoint can keep them.
    """
    group, dim = population.group, population.dim
    for proposed in _draw_ratios(stage, pace, until, interval, _MOST_DRAWS if pace.timed else 2 * population.size, rng):
        draws = sum(group.gather(len(proposed[0]) + len(proposed[1])))
        estimates = []
        for fold, fit in enumerate(stage.fits):
            # More particles than draws would cost more time than they save error.
            stride = 1 + population.size // max(draws, 2000)
            rows = population.rows[np.nonzero(population.folds == fold)[0][::stride], : dim + 2]
            ratios = rows[:, dim] + rows[:, dim + 1] - fit.log_density(rows[:, :dim])
            estimates.append(bridge(ratios, proposed[fold], min(1.0, worth * stride), group))
        first, second = estimates
        if first is None or second is None:
            yield None, 0.0, 0.0
            continue
        estimate, ratios = (first[0] + second[0]) / 2, np.concatenate(proposed)
        overlap = float(group.sum(np.exp(np.minimum(ratios - estimate, 0)).sum(keepdims=True))[0] / draws)
        variance = (first[1] + second[1]) / 4 * widening(overlap) ** 2
        yield [estimate, variance], shortfall(ratios, estimate, group), overlap
