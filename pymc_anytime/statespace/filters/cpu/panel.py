"""The filter of a panel: one filter for each unit, whose estimates are independent and multiply."""

import math
from typing import Any, NamedTuple

import numpy as np

from pymc_anytime.compiled.jit import cached, caller
from pymc_anytime.compiled.pointers import loader
from pymc_anytime.statespace.filters.cpu.explanations import FILTER

_call_filter = caller(FILTER)


class Panel(NamedTuple):
    """The filter of one unit, and the sizes of its arrays."""

    address: int
    handle: int
    units: int
    dim: int
    seen: int


_load = loader(Panel(0, 0, 0, 0, 0))


def _filter(
    handle: int,
    theta: np.ndarray,
    data: np.ndarray,
    size: int,
    start: int,
    stop: int,
    carried: np.ndarray,
    path: np.ndarray,
    clock: np.ndarray,
    deadline: float,
    rng: Any,
) -> float:
    address, inner, units, dim, seen = _load(handle)
    own_data, own_path, total = np.empty(stop * seen), np.empty(len(path) // units), 0.0
    for unit in range(units):
        # Its filter ends with its last data, unless a path is wanted.
        length = stop if len(path) else 0
        for place in range(stop * seen):
            own_data[place] = data[(place // seen * units + unit) * seen + place % seen]
            length = max(length, 0 if math.isnan(own_data[place]) else place // seen + 1)
        if length:
            theta[0] = unit
            total += _call_filter(
                address, (inner, theta, own_data, size, start, length, carried, own_path, clock, deadline, rng)
            )
        if not total > -math.inf:
            return -math.inf
        for place in range(len(own_path)):
            path[(place // dim * units + unit) * dim + place % dim] = own_path[place]
    return total


run_panel = cached(_filter)
