"""The draws that a chain returns, and what their outputs cost."""

import math

import numpy as np

from pymc_anytime.core.resampling import split_evenly, thin
from pymc_anytime.model.outputs import Outputs
from pymc_anytime.smc.pacing.pace import Pace
from pymc_anytime.smc.population import Population

# At least this share of the draws are distinct, unless there are no more than so many.
_DISTINCT, _FEWEST_DRAWS = 0.75, 10
# Outputs are timed on batches of these sizes, while one takes less than so many seconds plus this share of the time.
_TIMED, _TIMING_SECONDS, _TIMING_SHARE = (1, 1, 1, 10, 200), 0.002, 0.01


def _expected(times: dict[int, float], size: int, vectorised: bool) -> float:
    """Return the seconds that so many rows should take. For ``vectorised`` outputs, that is besides the call."""
    largest = max(times, default=0)
    return (times[largest] - vectorised * times[1]) * size / largest if largest else 0.0


def time_outputs(population: Population, outputs: Outputs, pace: Pace) -> None:
    """Tell the pace what the Deterministics of one draw cost."""
    keeper = pace.keeper
    positions = population.positions[: _TIMED[-1]][np.isfinite(population.likelihood[: _TIMED[-1]])]
    times: dict[int, float] = {}
    # The quickest measurement counts: a first call is slow, and a busy host may pause any of them.
    for size in _TIMED if len(positions) else ():
        if _expected(times, size, outputs.function.vectorised) < _TIMING_SECONDS + _TIMING_SHARE * keeper.total:
            began = keeper.clock.now()
            outputs.draws(np.resize(positions, (size, population.dim)), np.random.default_rng(0))
            times[size] = min(keeper.clock.now() - began, times.get(size, math.inf))
    costs = [seconds / size for size, seconds in times.items()]
    pace.note_output_cost(-keeper.tape.least(-min(costs, default=0))[0] / keeper.group.size)


def final_draws(population: Population, outputs: Outputs, pace: Pace, rng: np.random.Generator) -> np.ndarray:
    """Return the draws of all workers, in random order."""
    group = population.group
    held = np.array(group.gather(len(population.rows)))
    size = min(pace.draws, population.size)
    while True:
        own = min(split_evenly(size, held, least=0)[group.rank], len(population.rows))
        positions = population.positions[thin(population.positions, own, rng) if own else []]
        distinct = group.count(len(np.unique(positions @ rng.random(population.dim))))
        # Copies that the moves did not part are not passed off as draws.
        if not pace.timed or distinct >= _DISTINCT * size or size <= _FEWEST_DRAWS:
            break
        size = max(distinct, _FEWEST_DRAWS)
    parts = group.gather((outputs.draws(positions, rng), rng.random(len(positions))))
    values, keys = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
    return values[np.argsort(keys)]
