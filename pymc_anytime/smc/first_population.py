"""A chain's first population: new draws, or the rows of a checkpoint."""

import math
from collections.abc import Callable

import numpy as np

from pymc_anytime.core.resampling import split_evenly
from pymc_anytime.moves.evaluation import Evaluation
from pymc_anytime.moves.metropolis import INFINITE_LIKELIHOOD
from pymc_anytime.smc.pacing.pace import Pace
from pymc_anytime.smc.population import Population
from pymc_anytime.smc.targets.tempering import Tempering
from pymc_anytime.target.particles import within_cells
from pymc_anytime.trust.ledger import Ledger

# Given how many positions each worker needs, returns this worker's.
Positions = Callable[[np.ndarray], np.ndarray]


def first_population(
    sequence: Tempering, draw: Positions, available: float, pace: Pace, ledger: Ledger, rng: np.random.Generator
) -> Population:
    """Evaluate positions from ``draw``, of which ``available`` exist, in batches that the pace chooses."""
    keeper, density = pace.keeper, sequence.density
    group, dim = keeper.group, density.dim
    batches = [np.empty((0, density.width))]
    have = alive = 0
    while not (have and keeper.stopping):
        wanted, until = pace.wanted_draws(have, alive, dim, density.width, available)
        if wanted < 1:
            break
        sizes = split_evenly(wanted, pace.speeds if pace.timed else pace.shares(), least=0)
        positions = draw(sizes)
        # The place of a discrete value within its unit cell is uniform.
        positions[:, : density.discrete] += within_cells((len(positions), density.discrete), rng)
        evaluation = Evaluation(density, positions, keeper.clock)
        density.reseed(rng)
        done = keeper.run(evaluation, max(len(positions), 1), 0, until, limit=len(positions))
        pace.spent(done.moves, done.seconds, sequence.relative_cost)
        rows = evaluation.rows[: int(done.moves[group.rank])]
        parts = density.parts(rows)
        if (parts.likelihood == math.inf).any():
            raise ValueError(INFINITE_LIKELIHOOD)
        invalid, dead = np.isnan(parts.densities).any(axis=1), ~parts.alive
        parts.densities[dead] = -math.inf
        batches.append(rows)
        counts = group.sum(np.array([len(rows), len(rows) - dead.sum(), invalid.sum()]))
        have, alive = have + int(counts[0]), alive + int(counts[1])
        ledger.invalid_draws += int(counts[2])
        if counts[0] < wanted:
            break
    ledger.prior_draws = have
    keeper.now()
    population = Population(np.concatenate(batches), dim, group)
    if alive == 0 and not keeper.stopping:
        raise ValueError(
            f"None of the {have} starting particles has a finite log density ({ledger.invalid_draws} were NaN)"
            f"{sequence.explain_failure(population.positions)}. Check that the data are possible under the model with "
            "model.debug(), or use priors, or a start, where the likelihood is not zero."
        )
    return population


def resumed_population(sequence: Tempering, rows: np.ndarray, pace: Pace) -> Population:
    """Take saved rows, after checking on a few that the model still gives them the same density."""
    keeper, density = pace.keeper, sequence.density
    dim = density.dim
    for size in (1, 8):
        if size * pace.move_cost < 0.01 * keeper.total:
            evaluation = Evaluation(density, rows[:size, :dim], keeper.clock)
            done = keeper.run(evaluation, size, 0, math.inf, limit=len(evaluation.rows))
            pace.spent(done.moves, done.seconds, sequence.relative_cost)
            fresh = evaluation.rows[: int(done.moves[keeper.group.rank]), dim : dim + 2]
            if not (density.noisy or np.allclose(fresh, rows[: len(fresh), dim : dim + 2], rtol=1e-4, atol=1e-3)):
                raise ValueError(
                    "The checkpoint is of another model or other data: its particles now have other densities. "
                    "It was left as it is; use another path to start afresh."
                )
    return Population(rows, dim, keeper.group)
