"""The move step of a stage. K particles and an extra one take turns, and the one that is active last is dropped."""

import math
from typing import NamedTuple

import numpy as np

from pymc_anytime.engines.smc.mixing import Memory
from pymc_anytime.engines.smc.population import Population
from pymc_anytime.kernels.kernel import Kernel, StageTarget
from pymc_anytime.passes.evaluator import Evaluator


class Moved(NamedTuple):
    """Each worker's moves and seconds, the share accepted, and the particles' correlation with their starts."""

    moves: np.ndarray
    seconds: np.ndarray
    accepted: float
    correlation: float
    slowest: int | None  # the coordinate in which that is largest


def move(
    population: Population,
    kernel: Kernel,
    stage: StageTarget,
    spare: int,
    limits: tuple[float, float, bool],
    evaluator: Evaluator,
    rng: np.random.Generator,
) -> Moved:
    """Move a population that has ``spare`` extra particles on each worker. Successive calls continue one process.

    The ``limits`` are a time, a number of sweeps, and whether the move that spans that time may be given up.
    """
    (until, sweeps, abandon), first = limits, population.next_row
    if len(population.spare):
        population.restore(first)
        first = (first + spare) % len(population.rows)
    memory, count = Memory(population), len(population.rows) // kernel.block
    # Streams of its own for each spell, since an abandoned move draws an unknown amount.
    own_rng = np.random.default_rng(rng.integers(2**63))
    stage.density.reseed(rng)
    chains = kernel.start(population.rows, population.folds, stage, own_rng)
    stage.density.abandon_at = evaluator.local(until) if abandon else math.inf
    spell = evaluator.run(chains, count, first // kernel.block, until, sweeps * count)
    stage.density.abandon_at = math.inf
    evaluator.tally.note_infinite(kernel.infinite_at())
    accepted, population.next_row = kernel.tune(evaluator.log), kernel.block * spell.active
    correlation = memory.correlation(range(population.next_row, population.next_row + spare))
    population.drop(population.next_row, spare)
    return Moved(kernel.block * spell.moves, spell.seconds, accepted, correlation, memory.slowest)
