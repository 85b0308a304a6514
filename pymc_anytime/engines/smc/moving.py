"""The move step of a stage. K particles and an extra one take turns, and the one that is active last is dropped."""

import math
from typing import NamedTuple

import numpy as np

from pymc_anytime.engines.smc.mixing import MixingMonitor
from pymc_anytime.engines.smc.population import Population
from pymc_anytime.kernels.kernel import Kernel, StageTarget
from pymc_anytime.passes.evaluator import Evaluator


class MoveLimits(NamedTuple):
    """When a spell of moves ends: at a time, or after a number of moves."""

    until: float
    moves_each: float  # for each particle
    may_abandon: bool  # whether the move that spans the time may be left unfinished


class MoveReport(NamedTuple):
    """What a spell of moves has done."""

    moves: np.ndarray  # of each worker
    seconds: np.ndarray  # of each worker
    accepted: float  # the share of the moves
    correlation: float  # of the particles with their starts
    slowest: int | None  # the coordinate in which that is largest


def move(
    population: Population,
    kernel: Kernel,
    stage: StageTarget,
    extra_count: int,
    limits: MoveLimits,
    evaluator: Evaluator,
    rng: np.random.Generator,
) -> MoveReport:
    """Move a population that has ``extra_count`` extra particles on each worker, and then drop as many.

    This is step 2(c) of the paper's algorithms. Successive calls continue one process.
    """
    first_row = population.next_row
    if len(population.extra):
        # The particles that the last call dropped have ended their move, so it is the turn of those after them.
        population.restore(first_row)
        first_row = (first_row + extra_count) % len(population.rows)
    monitor = MixingMonitor(population)

    # Each spell has random streams of its own, since an abandoned move draws an unknown amount from them.
    own_rng = np.random.default_rng(rng.integers(2**63))
    stage.density.reseed(rng)
    chains = kernel.start(population.rows, population.folds, stage, own_rng)
    blocks = len(population.rows) // kernel.block
    stage.density.abandon_at = evaluator.local(limits.until) if limits.may_abandon else math.inf
    spell = evaluator.run(chains, blocks, first_row // kernel.block, limits.until, limits.moves_each * blocks)
    stage.density.abandon_at = math.inf

    evaluator.tally.note_infinite(kernel.infinite_at())
    accepted = kernel.tune(evaluator.log)
    active_row = kernel.block * spell.active
    correlation = monitor.correlation(dropped=range(active_row, active_row + extra_count))
    # The active particle is more likely to be in a state that is slow to move, so keeping it would bias the rest.
    population.drop(active_row, extra_count)
    population.next_row = active_row
    return MoveReport(kernel.block * spell.moves, spell.seconds, accepted, correlation, monitor.slowest)
