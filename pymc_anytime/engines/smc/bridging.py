"""Draws from the mixtures that were fitted in the last stage, for the estimate of ``diagnostics.bridge``."""

import math
from collections.abc import Iterator

import numpy as np

from pymc_anytime.diagnostics.bridge import bridge, shortfall, widening
from pymc_anytime.diagnostics.evidence import Bridge
from pymc_anytime.engines.smc.population import Population
from pymc_anytime.kernels.kernel import Stage
from pymc_anytime.passes.budget import INSTANT
from pymc_anytime.passes.evaluator import Evaluator

_MOST_DRAWS, _NUMBERS_AT_ONCE = 2**22, 2**17
# The first batch of each fold, the most that a batch adds as a multiple of all so far, and the least.
_FIRST_BATCH, _MOST_GROWTH, _LEAST_GROWTH = 8, 20, 0.02
# This many particles always repay their time.
_FEWEST_PARTICLES = 2000


def _draw_ratios(
    stage: Stage, evaluator: Evaluator, until: float, interval: float, most: int, rng: np.random.Generator
) -> Iterator[list[np.ndarray]]:
    """Draw from each fold's mixture until a time or up to ``most``.

    Yields log(target / mixture) at all draws so far, after each ``interval`` and at the end.
    """
    density, group = stage.density, evaluator.group
    ratios: list[list[np.ndarray]] = [[np.empty(0)], [np.empty(0)]]
    largest = max(2, _NUMBERS_AT_ONCE // density.width)
    size, made = _FIRST_BATCH, 0
    began = reported = evaluator.now()
    while made < most and not evaluator.stopping:
        points = np.stack([fit.draw(size, rng) for fit in stage.fits], axis=1).reshape(2 * size, -1)
        density.reseed(rng)
        rows, spell = evaluator.evaluate(density, points, until)
        for fold, fit in enumerate(stage.fits):
            own = density.parts(rows[fold::2])
            ratios[fold].append(own.target() - fit.log_density(own.positions))
        made, now = made + int(spell.moves.sum()), evaluator.now()
        if now > reported + interval:
            yield [np.concatenate(parts) for parts in ratios]
            now = reported = evaluator.now()
        if until == math.inf:
            size = min(largest, 1 + (most - made) // (2 * group.size))
        elif until - now < (now - began) * (_LEAST_GROWTH + 1 / max(made, 1)):
            break
        else:
            # Each worker takes as many as it can do in the time, so that none waits for a slower one.
            affordable = min(until - now, interval / 2) * made / max(now - began, INSTANT)
            batch = min(affordable, _MOST_GROWTH * made, 2 * largest * group.size)
            size = 1 + int(batch * evaluator.speeds[group.rank] / evaluator.speeds.sum() / 2)
    yield [np.concatenate(parts) for parts in ratios]


def bridge_estimates(
    population: Population,
    effective: float,
    stage: Stage,
    evaluator: Evaluator,
    times: tuple[float, float],
    rng: np.random.Generator,
) -> Iterator[Bridge]:
    """Yield ever better estimates, averaged over the folds, for a population of this ``effective`` size.

    The ``times`` are the end, and the interval at which estimates come, so that a checkpoint can keep them.
    """
    group, most = population.group, _MOST_DRAWS if times[0] < math.inf else 2 * population.size
    for proposed in _draw_ratios(stage, evaluator, *times, most, rng):
        draws = group.count(len(proposed[0]) + len(proposed[1]))
        # More particles than draws would cost more time than they save error.
        stride, estimates = 1 + population.size // max(draws, _FEWEST_PARTICLES), []
        for fold, fit in enumerate(stage.fits):
            own = stage.density.parts(population.parts.bare[np.nonzero(population.folds == fold)[0][::stride]])
            ratios = own.target() - fit.log_density(own.positions)
            estimates.append(bridge(ratios, proposed[fold], min(1.0, effective / population.size * stride), group))
        first, second = estimates
        if first and second:
            estimate, ratios = (first[0] + second[0]) / 2, np.concatenate(proposed)
            overlap = float(group.sum(np.exp(np.minimum(ratios - estimate, 0)).sum(keepdims=True))[0] / draws)
            variance = (first[1] + second[1]) / 4 * widening(overlap) ** 2
            yield Bridge(estimate, variance, shortfall(ratios, estimate, group), overlap)
