"""The contract of what simulates a traced process: its states and observations, without regard to any data."""

from abc import ABC, abstractmethod
from typing import Any
from weakref import WeakValueDictionary

import numba
import numpy as np

from pymc_anytime.compiled.jit import address_of, cached
from pymc_anytime.statespace.filters.calling_convention import NOTHING, SIMULATION
from pymc_anytime.statespace.tracing.dynamics import Dynamics

# The simulators that compiled code calls through Python, by their handles.
_BY_HANDLE: WeakValueDictionary[int, "Simulator"] = WeakValueDictionary()


def _dispatch(handle: int, theta: np.ndarray, start: int, states: Any, observations: Any, rng: Any) -> None:
    _BY_HANDLE[handle].fill(theta, start, states, observations, rng)


def _call_python(handle: int, theta: np.ndarray, start: int, states: Any, observations: Any, rng: Any) -> None:
    with numba.objmode():
        _dispatch(handle, theta, start, states, observations, rng)


_compiled_call_python = cached(_call_python, nogil=False)


class Simulator(ABC):
    """Simulates one process. It is pickled as its process and its precision, and made anew from them."""

    def __init__(self, dynamics: Dynamics, dtype: str) -> None:
        self.dynamics = dynamics
        self.dtype = dtype

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.dynamics, self.dtype)

    @abstractmethod
    def fill(self, theta: np.ndarray, start: int, states: np.ndarray, observations: np.ndarray, rng: Any) -> None:
        """Fill the flat arrays from the time ``start`` on. A start other than 0 goes on from the state before it."""

    @property
    def address(self) -> int:
        """The address of a compiled function of the type ``SIMULATION``. By default it calls back into Python."""
        return address_of(_compiled_call_python, SIMULATION)

    @property
    def handle(self) -> int:
        """The first argument of that function."""
        _BY_HANDLE[id(self)] = self
        return id(self)

    def simulate(
        self, theta: np.ndarray, rng: np.random.Generator, past: np.ndarray = NOTHING
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return states and observations at all times. The times that ``past`` states cover are not drawn."""
        state_shape, observation_shape = self.dynamics.shapes
        states = np.full(state_shape, np.nan)
        observations = np.full(observation_shape, np.nan)
        states.flat[: past.size] = past.ravel()
        self.fill(np.array(theta, dtype=float), len(past), states.reshape(-1), observations.reshape(-1), rng)
        return states, observations
