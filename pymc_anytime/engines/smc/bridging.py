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
from pymc_anytime.passes.allowance import INSTANT
from pymc_anytime.passes.evaluator import Evaluator

_MOST_DRAWS = 2**22  # of the mixtures; more would take memory, and no longer cut the error
_NUMBERS_A_BATCH = 2**17  # in the rows that a worker draws from one mixture at once, which bounds their memory
_FIRST_BATCH = 8  # draws of each mixture, since nothing is known of their cost yet
_MOST_GROWTH = 20  # times the draws so far that one batch may add, lest a wrong cost overrun the time
_LEAST_GROWTH = 0.02  # of the draws so far; a batch that would add less is not worth making
_FEWEST_PARTICLES = 2000  # that are used if there are as many, however few the draws are; so few take no time
_FEWEST_SHARED = 10  # effective draws that both samples have in common; with fewer, the error cannot be trusted
_LARGEST_RATIO_SHARE = 0.05  # of the expected sum of the ratios; each is capped at this, lest one lucky draw decide
_HARMLESS_SHORTFALL = 0.2  # nats; twice the accuracy that is aimed at
_CHANCE_ERRORS = 3  # standard errors that a shortfall must exceed besides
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
    ratios = np.exp(np.minimum(proposed - estimate, math.log(1 + _LARGEST_RATIO_SHARE * count)))
    total, squares = group.sum(np.array([ratios.sum(), ratios @ ratios]))
    gap = math.log(max(total / count, 1))
    return gap if gap > _HARMLESS_SHORTFALL + _CHANCE_ERRORS * math.sqrt(squares) / max(total, 1) else 0.0


def widening(overlap: float) -> float:
    """Return the factor on the standard error where posterior and mixture share an ``overlap`` of their mass.

    The particles are slow to reach the tails that the mixture misses, so the estimate runs low, and neither
    sample shows it. On skewed posteriors with an overlap of 0.3, that bias is about twice the sampling error.
    """
    return min(1 + _MOST_WIDENING * (1 - overlap) ** 2, _MOST_WIDENING)


def _draw_log_ratios(
    stage: StageTarget, evaluator: Evaluator, until: float, interval: float, most: int, rng: np.random.Generator
) -> Iterator[list[np.ndarray]]:
    """Draw from each fold's mixture until a time, or until all workers have ``most`` draws.

    Yield log(target / mixture) at each fold's draws so far, after each ``interval`` and at the end.
    """
    density = stage.density
    group = evaluator.group
    batches: list[list[np.ndarray]] = [[np.empty(0)], [np.empty(0)]]
    largest = max(2, _NUMBERS_A_BATCH // density.width)
    size = _FIRST_BATCH
    made = 0
    began = evaluator.now()
    yielded_at = began
    while made < most and not evaluator.stopping:
        # The folds' draws alternate, so that both have as many if the time runs out.
        points = np.stack([fit.draw(size, rng) for fit in stage.fits], axis=1).reshape(2 * size, -1)
        density.reseed(rng)
        rows, spell = evaluator.evaluate(density, points, until)
        for fold, fit in enumerate(stage.fits):
            own = density.parts(rows[fold::2])
            batches[fold].append(own.target() - fit.log_density(own.positions))
        made += int(spell.moves.sum())

        now = evaluator.now()
        if now > yielded_at + interval:
            yield [np.concatenate(parts) for parts in batches]
            now = evaluator.now()
            yielded_at = now

        if until == math.inf:
            size = min(largest, 1 + (most - made) // (2 * group.size))
        elif until - now < (now - began) * (_LEAST_GROWTH + 1 / max(made, 1)):
            break
        else:
            # Each worker takes as many as it can do in the time, so that none waits for a slower one.
            affordable = min(until - now, interval / 2) * made / max(now - began, INSTANT)
            total = min(affordable, _MOST_GROWTH * made, 2 * largest * group.size)
            size = 1 + int(total * evaluator.speeds[group.rank] / evaluator.speeds.sum() / 2)
    yield [np.concatenate(parts) for parts in batches]


def _estimate(
    population: Population, effective: float, stage: StageTarget, proposed: list[np.ndarray]
) -> Bridge | None:
    """Return the mean of the two folds' estimates, from the log ratios at the draws ``proposed`` for each."""
    group = population.group
    all_proposed = np.concatenate(proposed)
    draws = group.count(len(all_proposed))
    # More particles than draws would cost more time than they save error.
    stride = 1 + population.size // max(draws, _FEWEST_PARTICLES)
    efficiency = min(1.0, effective / population.size * stride)
    balances = []
    for fold, fit in enumerate(stage.fits):
        members = np.flatnonzero(population.folds == fold)[::stride]
        own = stage.density.parts(population.parts.bare[members])
        at_particles = own.target() - fit.log_density(own.positions)
        balances.append(bridge(at_particles, proposed[fold], efficiency, group))
    first, second = balances
    if first is None or second is None:
        return None

    log_evidence = (first.log_evidence + second.log_evidence) / 2
    shared = np.exp(np.minimum(all_proposed - log_evidence, 0))
    overlap = float(group.sum(shared.sum(keepdims=True))[0] / draws)
    variance = (first.variance + second.variance) / 4 * widening(overlap) ** 2
    return Bridge(log_evidence, variance, shortfall(all_proposed, log_evidence, group), overlap)


def bridge_estimates(
    population: Population,
    effective: float,
    stage: StageTarget,
    evaluator: Evaluator,
    until: float,
    interval: float,
    rng: np.random.Generator,
) -> Iterator[Bridge]:
    """Yield ever better estimates until a time, for a population of this ``effective`` size.

    One comes after each ``interval``, so that a checkpoint can keep it. Without a time, the mixtures give two draws
    for each particle.
    """
    most = _MOST_DRAWS if until < math.inf else 2 * population.size
    for proposed in _draw_log_ratios(stage, evaluator, until, interval, most, rng):
        estimate = _estimate(population, effective, stage, proposed)
        if estimate is not None:
            yield estimate
