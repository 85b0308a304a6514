"""Measures the noise of a filter, to choose between filters and to choose a number of particles."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pymc_anytime.core.checks import choice
from pymc_anytime.statespace.engine import Engine, NumbaEngine
from pymc_anytime.statespace.tracing.dynamics import Dynamics

FIRST_SIZE = 64
MOST_PARTICLES = 2**22
_MOST_TWIST_BYTES = 2**29
# Stands in for the measured ratio of the two filters' times where the result must depend on the seed alone.
_NOMINAL_COSTS = np.array([1.0, 6.0])


def candidates(dynamics: Dynamics, method: str, dtype: str, kind: type[Engine] = NumbaEngine) -> list[Any]:
    """Return the filters that ``method`` leaves open, the bootstrap filter first."""
    choice(method, "method", ("auto", "bootstrap", "twisted"))
    choice(dtype, "dtype", ("float64", "float32"))
    if dtype == "float32" and dynamics.state_dtype == "int64":
        raise ValueError('dtype="float32" cannot hold a discrete state exactly. Use "float64".')
    if method == "twisted" and dynamics.untwistable:
        raise ValueError(f'The twisted filter does not apply to this process: {dynamics.untwistable}. Use "bootstrap".')
    too_large = 32 * len(dynamics.grid.times) * (dynamics.dim + dynamics.noises) ** 2 > _MOST_TWIST_BYTES
    open_ones = [method == "twisted"] if method != "auto" or dynamics.untwistable or too_large else [False, True]
    return [kind(dynamics, int(twisted), dtype) for twisted in open_ones]


def gaps(
    engine: Engine, thetas: Sequence[np.ndarray], data: np.ndarray, size: int, rng: np.random.Generator
) -> np.ndarray:
    """Return the distance between two estimates of the log-likelihood at each theta. A failed filter counts as 10."""
    distances = [
        abs(engine.estimate(theta, data, size, rng) - engine.estimate(theta, data, size, rng)) for theta in thetas
    ]
    return np.array([distance if distance < math.inf else 10.0 for distance in distances])


def variance(distances: np.ndarray) -> float:
    """Return the variance of an estimate from its ``gaps``. The largest fifth, often outliers, do not count."""
    kept = np.sort(distances)[: math.ceil(0.8 * len(distances))]
    return float((kept.mean() / 0.5586) ** 2 / 2)


def best_filter(
    engines: Sequence[Engine],
    measure: Callable[[Engine], np.ndarray],
    now: Callable[[], float] | None = None,
) -> int:
    """Return the filter that reaches a useful variance soonest, by the ``gaps`` that ``measure`` gives."""
    if len(engines) == 1:
        return 0
    variances, moments = [], [now() if now else 0.0]
    for engine in engines:
        variances.append(variance(measure(engine)))
        moments.append(now() if now else 0.0)
    # Above one, a variance falls more slowly than the inverse of the number of particles.
    efforts = [max(value, 0.5) * max(value, 1) ** 0.25 for value in variances]
    return int(np.argmin(efforts * (np.diff(moments) if now else _NOMINAL_COSTS)))


def size_for(wanted: float) -> int:
    """Round a number of particles to whole blocks, within limits."""
    return FIRST_SIZE * round(float(np.clip(wanted, FIRST_SIZE, MOST_PARTICLES)) / FIRST_SIZE)
