"""The filters that a process allows, and the measurement of their noise."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_anytime.core.validation import choice
from pymc_anytime.statespace.filters.engine import EXACT, Engine, NumbaEngine
from pymc_anytime.statespace.filters.exact.engine import ExactEngine, exact_form
from pymc_anytime.statespace.filters.exact.linear import Linear
from pymc_anytime.statespace.filters.in_numpy import NumpyEngine
from pymc_anytime.statespace.filters.panels import PanelEngine
from pymc_anytime.statespace.tracing.dynamics import Dynamics

FIRST_SIZE = 64
MOST_PARTICLES = 2**22
_MOST_TWIST_BYTES = 2**29
# The paths from which the search for several twists begins: one without noise, and two opposite pairs.
SEVERAL = 5


def refuse_under_jax(dynamics: Dynamics) -> None:
    """Raise if a process cannot be written as a JAX program."""
    if dynamics.units or dynamics.simulator:
        what = "A panel" if dynamics.units else "A SimulatedProcess, whose steps are NumPy code,"
        raise NotImplementedError(f"{what} does not run under JAX. Use the default backend.")


def preferred(dynamics: Dynamics, method: str) -> str:
    """Return "exact" in place of "auto", if the process has such a filter."""
    return "exact" if method == "auto" and not isinstance(exact_form(dynamics), str) else method


def _kind_of_particles(dynamics: Dynamics, dtype: str, kind: type[Engine]) -> type[Engine]:
    """Return the class that moves a process's particles. It is ``kind``, unless the process needs another."""
    if dtype == "float32" and (dynamics.state.any_whole or dynamics.most_jumps):
        raise ValueError('dtype="float32" cannot hold a discrete state exactly. Use "float64".')
    if dynamics.units:
        return PanelEngine
    return NumpyEngine if dynamics.simulator else kind


def simulator_for(dynamics: Dynamics, dtype: str) -> Engine:
    """Return the engine that simulates a process."""
    choice(dtype, "dtype", ("float64", "float32"))
    return _kind_of_particles(dynamics, dtype, NumbaEngine)(dynamics, 0, dtype)


def _require_kalman(dynamics: Dynamics, method: str) -> None:
    """Raise unless the Kalman filter is to run, which alone can take in data without noise."""
    if not isinstance(exact_form(dynamics), Linear):
        raise ValueError(
            "The observation has zero noise, which only a linear Gaussian process allows. Make it a distribution with "
            "a density and a positive scale, or use the observed values as a covariate of the transition."
        )
    if method not in ("auto", "exact"):
        raise ValueError(
            "The observation has zero noise, so no particle can match the data. The Kalman filter can: "
            'use method="exact", and sample_states in place of filter_states.'
        )


def candidates(dynamics: Dynamics, method: str, dtype: str, kind: type[Engine] = NumbaEngine) -> list[Any]:
    """Return the filters that ``method`` leaves open, the bootstrap filter first.

    "auto" means any particle filter, unless the data have no noise.
    """
    choice(method, "method", ("auto", "bootstrap", "twisted", "exact"))
    choice(dtype, "dtype", ("float64", "float32"))
    if dynamics.observation.noiseless:
        _require_kalman(dynamics, method)
        method = "exact"
    if method == "exact":
        if isinstance(reasons := exact_form(dynamics), str):
            raise ValueError(f'This process has no exact filter. {reasons} Use method="auto".')
        if kind is not NumbaEngine:
            raise NotImplementedError(
                "An exact filter cannot run beside JAX's particle filters. Use the default backend."
            )
        return [(PanelEngine if dynamics.units else ExactEngine)(dynamics, EXACT, dtype)]
    if kind is not NumbaEngine:
        refuse_under_jax(dynamics)
    kind = _kind_of_particles(dynamics, dtype, kind)
    if method == "twisted" and dynamics.untwistable:
        raise ValueError(f'The twisted filter does not apply to this process: {dynamics.untwistable}. Use "bootstrap".')
    too_large = 32 * len(dynamics.grid.times) * (dynamics.dim + dynamics.noises) ** 2 > _MOST_TWIST_BYTES
    twisted = [1, SEVERAL][: 1 + kind.holds_several]
    plain = method == "bootstrap" or (method == "auto" and (dynamics.untwistable or too_large))
    return [kind(dynamics, starts, dtype) for starts in ([0] if plain else [0] * (method == "auto") + twisted)]


def witnesses_for(engines: Sequence[Engine]) -> list[Engine]:
    """Return all filters that a twisted one among these can be compared with, the bootstrap filter first."""
    first = engines[0]
    return [type(first)(first.dynamics, 0, "float64")] * first.twisted + list(engines) if engines[-1].twisted else []


def gaps(
    engine: Engine, thetas: Sequence[np.ndarray], data: np.ndarray, size: int, rng: np.random.Generator
) -> np.ndarray:
    """Return the distance between two estimates of the log-likelihood at each theta. A failed filter counts as 10."""
    values = engine.estimate_all([theta for theta in thetas for _ in range(2)], data, size, rng).tolist()
    distances = [abs(first - second) for first, second in zip(values[::2], values[1::2], strict=True)]
    return np.array([distance if distance < math.inf else 10.0 for distance in distances])


def variance(distances: np.ndarray) -> float:
    """Return the variance of an estimate from its ``gaps``. The largest fifth, often outliers, do not count."""
    kept = np.sort(distances)[: math.ceil(0.8 * len(distances))]
    return float((kept.mean() / 0.5586) ** 2 / 2)


def size_for(wanted: float) -> int:
    """Round a number of particles to whole blocks, within limits."""
    return FIRST_SIZE * round(float(np.clip(wanted, FIRST_SIZE, MOST_PARTICLES)) / FIRST_SIZE)
