"""A traced process, ready to filter or to simulate under one backend."""

import math
from functools import cache, cached_property, partial
from typing import Any
from weakref import WeakValueDictionary

import numba
import numpy as np

from pymc_anytime.compiled.jit import address_of, cached, caller
from pymc_anytime.compiled.pins import Pin
from pymc_anytime.compiled.waiting import Loop
from pymc_anytime.core.clock import current_clock
from pymc_anytime.statespace.cpu import twist
from pymc_anytime.statespace.cpu.block import Plan
from pymc_anytime.statespace.cpu.explanations import FILTER, run_filter
from pymc_anytime.statespace.cpu.filter import SIMULATION, SWEEP, simulation_in, sweep_in
from pymc_anytime.statespace.cpu.lanes import compile_lanes, lane_signature
from pymc_anytime.statespace.tracing.dynamics import ATTEMPT, EMIT, Dynamics

call_filter, call_simulation = caller(FILTER), caller(SIMULATION)
NOTHING = np.empty(0)

_sweep_in, _simulation_in = cache(sweep_in), cache(simulation_in)
_LANES: dict[tuple[str, Any], Any] = {}
_IN_PYTHON: WeakValueDictionary[int, "Engine"] = WeakValueDictionary()


def _dispatch(handle: int, *arguments: Any) -> float:
    return _IN_PYTHON[handle].run(*arguments)


def _call_python(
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
    with numba.objmode(result="float64"):
        result = _dispatch(handle, theta, data, size, start, stop, carried, path, clock, deadline, rng)
    return result


_compiled_call_python = cached(_call_python, nogil=False)


class Engine:
    """One filter of one process. Compiled loops reach it through ``address`` and ``handle``. It pickles."""

    # Seconds of compiling that a new number of particles costs.
    resizing_time = 0.0
    # Whether a twisted filter can follow several paths.
    holds_several = False
    # Whether it can stop at a time and go on from there, and whether it runs the user's Python code.
    resumable, interruptible = True, False

    def __init__(self, dynamics: Dynamics, starts: int, dtype: str) -> None:
        # The search for twists begins from so many paths.
        self.dynamics, self.starts, self.twisted = dynamics, starts, starts > 0
        # Finite differences, and the weights of a twist, need double precision.
        self.dtype = "float64" if starts else dtype

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.dynamics, self.starts, self.dtype)

    @property
    def address(self) -> int:
        """The address of a compiled function of the type ``FILTER``."""
        return address_of(_compiled_call_python, FILTER)

    @property
    def handle(self) -> int:
        """That function's first argument."""
        _IN_PYTHON[id(self)] = self
        return id(self)

    @property
    def label(self) -> str:
        """What a result calls this filter."""
        return "bootstrap" if not self.twisted else "twisted" if self.starts == 1 else "twisted from several starts"

    def carried_width(self, size: int) -> int:
        """Return the numbers that a parameter particle carries for a filter of this size."""
        return (self.dynamics.dim + 1) * size

    def loops(self) -> list[Loop]:
        """Return the package's functions that it needs, the slowest to compile first."""
        return []

    def run(self, *arguments: Any) -> float:
        """Filter, with the other arguments of ``FILTER``."""
        raise NotImplementedError

    def warm_up(self, theta: np.ndarray, data: np.ndarray, size: int) -> None:
        """Finish compiling in this process, for a number of particles."""
        self.estimate(theta, data[:1], 1, np.random.default_rng(0))

    def estimate(
        self, theta: np.ndarray, data: np.ndarray, size: int, rng: np.random.Generator, path: np.ndarray = NOTHING
    ) -> float:
        """Return an estimate of the log-likelihood of the times that ``data`` covers."""
        theta, flat = np.array(theta, dtype=float), np.array(data, dtype=float).ravel()
        return self.run(
            theta, flat, size, 0, len(data), NOTHING, path.reshape(-1), current_clock().state, math.inf, rng
        )


class NumbaEngine(Engine):
    """The engine that runs on blocks of lanes."""

    holds_several = True

    def loops(self) -> list[Loop]:
        """Return the package's functions that it needs, the slowest to compile first."""
        sweep = _sweep_in(self._real)
        wanted = [("the twisted filter", twist.find_twist, twist.SIGNATURE)] * self.twisted
        wanted += [("the particle filter", sweep, SWEEP), ("the filters' entry", run_filter, FILTER)]
        return [Loop(what, function, partial(address_of, function, kind)) for what, function, kind in wanted]

    @cached_property
    def _plan(self) -> Pin:
        dynamics = self.dynamics
        key = repr(dynamics.codes), self.dtype
        if key not in _LANES:
            _LANES[key] = compile_lanes(dynamics, self._real)
        plan = Plan(
            address_of(_LANES[key], lane_signature(self._real)),
            address_of(_sweep_in(self._real), SWEEP),
            address_of(twist.find_twist, twist.SIGNATURE) if self.twisted else 0,
            self.starts,
            dynamics.dim,
            math.prod(dynamics.observation_shape),
            dynamics.noises,
            dynamics.normals[EMIT],
            ATTEMPT in dynamics.codes,
            *dynamics.grid,
            dynamics.watched,
        )
        return Pin(plan)

    @property
    def _real(self) -> Any:
        return np.dtype(self.dtype).type

    @property
    def handle(self) -> int:
        """The first argument of the compiled functions."""
        return self._plan.address

    @property
    def address(self) -> int:
        """The address of the compiled function of the type ``FILTER``."""
        return address_of(run_filter, FILTER)

    @property
    def simulation_address(self) -> int:
        """The address of the compiled function of the type ``SIMULATION``."""
        return address_of(_simulation_in(self._real), SIMULATION)

    def run(self, *arguments: Any) -> float:
        """Filter, with the other arguments of ``FILTER``."""
        if not run_filter.signatures:
            address_of(run_filter, FILTER)
        return float(run_filter(self.handle, *arguments))

    def simulate(
        self, theta: np.ndarray, rng: np.random.Generator, past: np.ndarray = NOTHING
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return states and observations at all times. Those that ``past`` states cover are not drawn."""
        states, observations = (np.full(shape, np.nan) for shape in self.dynamics.shapes)
        states.flat[: past.size] = past.ravel()
        simulate = _simulation_in(self._real)
        if not simulate.signatures:
            address_of(simulate, SIMULATION)
        simulate(
            self.handle, np.array(theta, dtype=float), len(past), states.reshape(-1), observations.reshape(-1), rng
        )
        return states, observations
