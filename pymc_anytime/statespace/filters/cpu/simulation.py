"""One run of a process and of its observations, in the first lane of a block."""

from functools import cache
from typing import Any

import numpy as np

from pymc_anytime.compiled.jit import FAST_MATH, cached, source_digest
from pymc_anytime.compiled.normals import LANES, seed
from pymc_anytime.compiled.pointers import keep, refer
from pymc_anytime.statespace.filters.cpu.block import draw_normals, load_plan, new_block, row, run
from pymc_anytime.statespace.filters.cpu.steering import new_twist
from pymc_anytime.statespace.filters.cpu.sweep import advance
from pymc_anytime.statespace.tracing.pieces import EMIT


@cache
def simulation_in(real: Any) -> Any:
    """Return the function of type ``SIMULATION`` for one precision, not yet compiled."""

    def simulate(
        handle: int, theta: np.ndarray, start: int, states: np.ndarray, observations: np.ndarray, rng: Any
    ) -> None:
        plan = load_plan(handle)
        own_block = new_block(plan, theta, real)
        empty_twist = new_twist(plan, 0, 0)
        block = refer(own_block)
        twist = refer(empty_twist)
        seed(block.streams, rng)
        if start > 0:
            for component in range(plan.dim):
                row(block, component)[0] = states[(start - 1) * plan.dim + component]
        for time in range(start, len(plan.ends)):
            # Without a twist no weights are written, so any vector can stand for them.
            advance(block, twist, 1, time, block.out)
            draw_normals(block, plan.emission_noises)
            run(block, EMIT, 1, plan.ends[time], theta)
            for component in range(plan.dim):
                states[time * plan.dim + component] = row(block, component)[0]
            for component in range(plan.seen):
                observations[time * plan.seen + component] = block.out[component * LANES]
        keep((own_block, empty_twist))

    return cached(simulate, real.__name__ + source_digest(__name__), fastmath=FAST_MATH)
