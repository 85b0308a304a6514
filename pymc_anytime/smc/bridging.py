"""Draws from the fitted mixtures in the last stage, for the estimate of ``trust.bridge``."""

from collections.abc import Iterator

import numpy as np

from pymc_anytime.moves.evaluation import Evaluation
from pymc_anytime.moves.kernel import Stage
from pymc_anytime.smc.pacing.pace import Pace
from pymc_anytime.smc.population import Population
from pymc_anytime.trust.bridge import bridge, shortfall, widening

_MOST_DRAWS, _NUMBERS_AT_ONCE = 2**22, 2**17
# The first batch of each fold, the most that a batch adds as a multiple of all so far, and the least.
_FIRST_BATCH, _MOST_GROWTH, _LEAST_GROWTH = 8, 20, 0.02
# So many particles are always worth their time.
_FEWEST_PARTICLES = 2000


def _draw_ratios(
    stage: Stage, pace: Pace, until: float, interval: float, most: int, rng: np.random.Generator
) -> Iterator[list[np.ndarray]]:
    """Draw from each fold's mixture until a time or up to ``most``.

    Yields log(target / mixture) at all draws so far, after each ``interval`` and at the end.
    """
    keeper, density = pace.keeper, stage.density
    ratios: list[list[np.ndarray]] = [[np.empty(0)], [np.empty(0)]]
    largest = max(2, _NUMBERS_AT_ONCE // density.width)
    size, made = _FIRST_BATCH, 0
    began = reported = keeper.now()
    while made < most and not keeper.stopping:
        (first, first_density), (second, second_density) = (fit.draw(size, rng) for fit in stage.fits)
        evaluation = Evaluation(density, np.stack([first, second], axis=1).reshape(2 * size, -1), keeper.clock)
        density.reseed(rng)
        done = keeper.run(evaluation, 2 * size, 0, until, limit=2 * size)
        targets = evaluation.parts.target()[: int(done.moves[keeper.group.rank])]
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
            if until - now < (now - began) * (_LEAST_GROWTH + 1 / max(made, 1)):
                break
            batch = min(affordable, _MOST_GROWTH * made, 2 * largest * keeper.group.size)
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
    group = population.group
    for proposed in _draw_ratios(stage, pace, until, interval, _MOST_DRAWS if pace.timed else 2 * population.size, rng):
        draws = group.count(len(proposed[0]) + len(proposed[1]))
        estimates = []
        for fold, fit in enumerate(stage.fits):
            # More particles than draws would cost more time than they save error.
            stride = 1 + population.size // max(draws, _FEWEST_PARTICLES)
            own = stage.density.parts(population.parts.bare[np.nonzero(population.folds == fold)[0][::stride]])
            ratios = own.target() - fit.log_density(own.positions)
            estimates.append(bridge(ratios, proposed[fold], min(1.0, worth * stride), group))
        first, second = estimates
        if first is None or second is None:
            yield None, 0.0, 0.0
            continue
        estimate, ratios = (first[0] + second[0]) / 2, np.concatenate(proposed)
        overlap = float(group.sum(np.exp(np.minimum(ratios - estimate, 0)).sum(keepdims=True))[0] / draws)
        variance = (first[1] + second[1]) / 4 * widening(overlap) ** 2
        yield [estimate, variance], shortfall(ratios, estimate, group), overlap
