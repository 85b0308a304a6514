"""Evaluates given points within a chain, on the clock and on the tape."""

import math

import numpy as np

from pymc_anytime.model.density import Density
from pymc_anytime.moves.evaluation import Evaluation
from pymc_anytime.smc.pacing.timekeeper import Timekeeper
from pymc_anytime.smc.source import Positions

# The sizes of the batches that are timed. A first call is slow, and so is the loop around a small batch.
_TIMED = (1, 4, 32, 256)


def evaluate_own(
    density: Density, points: np.ndarray, keeper: Timekeeper, beta: float | None = None, until: float = math.inf
) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows of as many of this worker's points as the time allows.

    With ``beta``, also return the gradients of all, which are NaN where the time ran out.
    """
    evaluation = Evaluation(density, np.ascontiguousarray(points), keeper.clock, beta)
    done = int(
        keeper.run(evaluation, max(len(points), 1), 0, min(until, keeper.end), len(points)).moves[keeper.group.rank]
    )
    evaluation.gradients[done:] = np.nan
    return evaluation.rows[:done], evaluation.gradients


def time_of_one(density: Density, draw: Positions, keeper: Timekeeper, seconds: float) -> float:
    """Return the seconds of an evaluation, from one on each worker, and from more if so many ``seconds`` allow."""
    cost, made = math.inf, 0
    for size in _TIMED:
        if not made or keeper.now() + cost * size < seconds:
            positions = draw(np.full(keeper.group.size, size))
            done = keeper.run(Evaluation(density, positions, keeper.clock), size, 0, keeper.end, size)
            if not (made := int(done.moves.sum())):
                break
            cost = float(done.seconds.sum() / made)
    return cost


def evaluate_shared(
    density: Density, points: np.ndarray, keeper: Timekeeper, gradients: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """Return the posterior's log density, and its ``gradients``, at points that all workers hold and share out."""
    own = np.array_split(points, keeper.group.size)[keeper.group.rank]
    rows, slopes = evaluate_own(density, own, keeper, 1.0 if gradients else None)
    values = np.append(density.parts(rows).target(), np.full(len(own) - len(rows), -math.inf))
    values, slopes = (np.concatenate(parts) for parts in zip(*keeper.group.gather((values, slopes)), strict=True))
    return values, slopes
