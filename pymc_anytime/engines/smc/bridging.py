"""A second estimate of the evidence, by bridge sampling between the last particles and the mixtures fitted to them.

The product of the stages' mean weights gathers error at every stage. This estimate needs only the final particles and
fresh draws of those mixtures, and is far more precise where they fit well.
"""

import math
from collections.abc import Iterator

import numpy as np

from pymc_anytime.core.group import Group
from pymc_anytime.diagnostics.bridge import Balance, Ratios, solve_bridge
from pymc_anytime.engines.smc.population import Population
from pymc_anytime.engines.smc.summary import Bridge
from pymc_anytime.kernels.kernel import StageTarget
from pymc_anytime.passes.budget import INSTANT
from pymc_anytime.passes.evaluator import Evaluator

_MOST_DRAWS, _NUMBERS_AT_ONCE = 2**22, 2**17
# The first batch of each fold, the most that a batch adds as a multiple of all so far, and the least.
_FIRST_BATCH, _MOST_GROWTH, _LEAST_GROWTH = 8, 20, 0.02
# This many particles always repay their time.
_FEWEST_PARTICLES = 2000
_FEWEST_SHARED = 10  # effective draws that both samples have in common; with fewer, the error cannot be trusted
_CAP = 0.05  # the share of all ratios that one may count for, so that a lucky draw proves nothing
_HARMLESS_SHORTFALL = 0.2  # nats; twice the accuracy that is aimed at
_CHANCE = 3  # standard errors that a shortfall must exceed besides
_MOST_WIDENING = 2.5  # of the standard error, where the mixture and the posterior have next to nothing in common


def bridge(posterior: np.ndarray, proposed: np.ndarray, efficiency: float, group: Group) -> Balance | None:
    """Return the estimate, or None where the two samples hardly overlap.

    Both arrays hold log(target / mixture), at this worker's particles and at its draws of the mixture.
    A particle counts for the share ``efficiency`` of an independent draw.
    """
    particles, draws, total = group.sum(np.array([len(posterior), len(proposed), posterior.sum()], dtype=float))
    if min(particles, draws) < _FEWEST_SHARED:
        return None
    balance = solve_bridge(Ratios(proposed), Ratios(posterior), efficiency, total / particles, group)
    return balance if balance and balance.shared_draws >= _FEWEST_SHARED else None


def shortfall(proposed: np.ndarray, estimate: float, group: Group) -> float:
    """Return by how much the mixture's draws alone prove an ``estimate`` too low, or 0.

    Their mean ratio is unbiased whatever the particles are, and capping the ratios only lowers it.
    """
    count = group.count(len(proposed))
    ratios = np.exp(np.minimum(proposed - estimate, math.log(1 + _CAP * count)))
    total, squares = group.sum(np.array([ratios.sum(), ratios @ ratios]))
    gap = math.log(max(total / count, 1))
    return gap if gap > _HARMLESS_SHORTFALL + _CHANCE * math.sqrt(squares) / max(total, 1) else 0.0


def widening(overlap: float) -> float:
    """Return the factor on the standard error where posterior and mixture share an ``overlap`` of their mass.

    The particles are slow to reach the tails that the mixture misses, so the estimate runs low, and neither
    sample shows it. On skewed posteriors with an overlap of 0.3, that bias is about twice the sampling error.
    """
    return min(1 + _MOST_WIDENING * (1 - overlap) ** 2, _MOST_WIDENING)


def _draw_ratios(
    stage: StageTarget, evaluator: Evaluator, until: float, interval: float, most: int, rng: np.random.Generator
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
    stage: StageTarget,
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
