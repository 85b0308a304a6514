"""How many filters a device runs at once. One run of a program on it is a *launch*, with a filter in each *lane*.

A *wide* device is any but a CPU, such as a GPU. It takes about as long for one particle as for very many, so its
launches must be full. A CPU takes the lanes in turn, and skips those that are not in use.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax

FULL_LAUNCH = 2**20  # particles; about four for each thread of an H100, so that the time goes to arithmetic
BLOCK = 32  # the most lanes on a CPU, which are enough to hide Python's work for each launch
_NUMBERS_ON_A_CPU = 2**17  # that the filters of a launch may hold: a megabyte, which stays in the cache
_COPIES = 16  # of its numbers that a launch may need at once, as for the stages of the integrator
_BYTES_A_NUMBER = 8  # in double precision
_UNKNOWN_MEMORY = 2**33  # bytes, that a wide device is taken to have if it does not say

# A launch of each width is a program that has to be compiled, so there are few widths.
_FEW_LANES = 64  # of the narrowest launch, which holds all filters of a check or of a measurement of their noise
_WIDTH_RATIO = 16  # of one width to the next
_MOST_PADDING = 4  # lanes for each filter; it is the root of that ratio, beyond which narrower launches waste less

_memories_of_others: set[float] = set()


def _default_device() -> Any:
    """Return the device that JAX computes on. Its setting is a device, the name of a platform, or None."""
    chosen = jax.config.jax_default_device
    if chosen is None or isinstance(chosen, str):
        return jax.local_devices(backend=chosen)[0]
    return chosen


def is_wide() -> bool:
    """Return whether JAX's default device is best used on all particles at once."""
    return bool(_default_device().platform != "cpu")


def memory() -> float:
    """Return the bytes that JAX may use on its default device, or on a smaller one that it ``works_beside``."""
    statistics = _default_device().memory_stats() or {}
    return float(min([statistics.get("bytes_limit", _UNKNOWN_MEMORY), *_memories_of_others]))


def works_beside(other_memory: float) -> None:
    """Plan for no more memory than another worker's device has, so that both choose the same widths."""
    _memories_of_others.add(other_memory)


def _power_of_two_within(most: float) -> int:
    return 2 ** int(math.log2(max(most, 1)))


def widths(size: int, numbers: int) -> list[int]:
    """Return the lanes that a launch can have, the fewest first.

    Each filter has ``size`` particles, and holds about so many ``numbers`` on the device.
    """
    if not is_wide():
        return [_power_of_two_within(min(_NUMBERS_ON_A_CPU / numbers, BLOCK))]
    to_fill_it = 2 ** math.ceil(math.log2(max(FULL_LAUNCH / size, 1)))
    within_memory = _power_of_two_within(memory() / (_BYTES_A_NUMBER * _COPIES * numbers))
    found = [min(to_fill_it, within_memory)]
    while found[0] > _FEW_LANES:
        found.insert(0, max(found[0] // _WIDTH_RATIO, _FEW_LANES))
    return found


def width_for(count: int, available: Sequence[int]) -> int:
    """Return the width of the next launch, if ``count`` filters are waiting. It may not hold them all."""
    chosen = available[0]
    for width in available[1:]:
        if chosen < count and width <= _MOST_PADDING * count:
            chosen = width
    return chosen


def split(count: int, available: Sequence[int]) -> list[slice]:
    """Return which of ``count`` filters go into each launch."""
    parts = []
    first = 0
    while first < count:
        stop = min(first + width_for(count - first, available), count)
        parts.append(slice(first, stop))
        first = stop
    return parts


def compiler_options() -> dict[str, int]:
    """Return XLA's options for the programs of the filters."""
    if not is_wide():
        # XLA would keep to half the width of AVX-512.
        return {"xla_cpu_prefer_vector_width": 512}
    # A replay needs the same bits. So sums keep their order, and no kernel is chosen by its measured time.
    return {"xla_gpu_exclude_nondeterministic_ops": True, "xla_gpu_autotune_level": 0}
