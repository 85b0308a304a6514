"""A traced process, ready to filter or to simulate under one backend."""

import math
from collections.abc import Sequence
from functools import cache, cached_property, partial
from typing import Any
from weakref import WeakValueDictionary

import numba
import numpy as np

from pymc_anytime.compiled.jit import address_of, cached, caller
from pymc_anytime.compiled.pointers import TuplePointer
from pymc_anytime.compiled.variates import SAMPLER, draw_row
from pymc_anytime.compiled.waiting import Loop
from pymc_anytime.core.clock import current_clock
from pymc_anytime.statespace.filters.cpu import guide, twist
from pymc_anytime.statespace.filters.cpu.block import Plan
from pymc_anytime.statespace.filters.cpu.explanations import FILTER, run_filter
from pymc_anytime.statespace.filters.cpu.filter import SIMULATION, SWEEP, simulation_in, sweep_in
from pymc_anytime.statespace.filters.cpu.lanes import lane_signature
from pymc_anytime.statespace.filters.cpu.writing import compile_lanes
from pymc_anytime.statespace.tracing.dynamics import Dynamics
from pymc_anytime.statespace.tracing.pieces import ATTEMPT, CENTRE, EMIT, INITIAL, JUMP, OBSERVE, TRANSITION

call_filter, call_simulation = caller(FILTER), caller(SIMULATION)
NOTHING = np.empty(0)
EXACT = -1

_sweep_in, _simulation_in = cache(sweep_in), cache(simulation_in)
_FILTERING = INITIAL, TRANSITION, JUMP, OBSERVE
_LANES: dict[tuple[str, Any], Any] = {}
_IN_PYTHON: WeakValueDictionary[int, "Engine"] = WeakValueDictionary()


def wants_path(arguments: Sequence[Any]) -> bool:
    """Whether the arguments of ``Engine.run`` ask for a path."""
    _theta, _data, _size, _start, _stop, _carried, path, *_ = arguments
    return len(path) > 0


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


def _dispatch_simulation(handle: int, theta: np.ndarray, start: int, states: Any, observations: Any, rng: Any) -> None:
    _IN_PYTHON[handle].draw(theta, rng, start, states, observations)


def _simulate_in_python(handle: int, theta: np.ndarray, start: int, states: Any, observations: Any, rng: Any) -> None:
    with numba.objmode():
        _dispatch_simulation(handle, theta, start, states, observations, rng)


_compiled_call_python = cached(_call_python, nogil=False)
_compiled_simulate_in_python = cached(_simulate_in_python, nogil=False)


class Engine:
    """One filter of one process. Compiled loops reach it through ``address`` and ``handle``. It pickles."""

    # Seconds of compiling that a new number of particles costs.
    resizing_time = 0.0
    # Whether a twisted filter can follow several paths.
    holds_several = False
    # Whether it can stop at a time and go on from there, and whether it runs the user's Python code.
    resumable, interruptible = True, False

    def __init__(self, dynamics: Dynamics, starts: int, dtype: str) -> None:
        # The search for twists begins from this many paths, unless the filter is EXACT.
        self.dynamics, self.starts, self.twisted, self.exact = dynamics, starts, starts > 0, starts == EXACT
        # Finite differences, and the weights of a twist, need double precision.
        self.dtype = "float64" if starts else dtype

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.dynamics, self.starts, self.dtype)

    @property
    def address(self) -> int:
        """The address of a compiled function of the type ``FILTER``."""
        return address_of(_compiled_call_python, FILTER)

    @property
    def path_address(self) -> int:
        """The address of such a function that can also draw a path."""
        return self.address

    @property
    def handle(self) -> int:
        """The first argument of those functions."""
        _IN_PYTHON[id(self)] = self
        return id(self)

    @property
    def simulation(self) -> tuple[int, int]:
        """The address of a compiled function of the type ``SIMULATION``, and its first argument."""
        _IN_PYTHON[id(self)] = self
        return address_of(_compiled_simulate_in_python, SIMULATION), id(self)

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

    def draw(self, theta: np.ndarray, rng: Any, start: int, states: np.ndarray, observations: np.ndarray) -> None:
        """Simulate, with the other arguments of ``SIMULATION``."""
        raise NotImplementedError

    def simulate(
        self, theta: np.ndarray, rng: np.random.Generator, past: np.ndarray = NOTHING
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return states and observations at all times. Those that ``past`` states cover are not drawn."""
        states, observations = (np.full(shape, np.nan) for shape in self.dynamics.shapes)
        states.flat[: past.size] = past.ravel()
        self.draw(np.array(theta, dtype=float), rng, len(past), states.reshape(-1), observations.reshape(-1))
        return states, observations

    def warm_up(self, theta: np.ndarray, data: np.ndarray, size: int) -> None:
        """Finish compiling in this process, for a number of particles."""
        self.estimate(theta, data[:1], 1, np.random.default_rng(0))

    def guide_by(self, theta: np.ndarray | None, data: np.ndarray) -> None:
        """Let later searches for a twist start from the path at ``theta``, where that helps. None ends that."""

    def estimate_all(self, thetas: Sequence[np.ndarray], data: np.ndarray, size: int, rng: Any) -> np.ndarray:
        """Return an estimate of the log-likelihood at each theta."""
        return np.array([self.estimate(theta, data, size, rng) for theta in thetas])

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
        wanted += [("the draws of counts", draw_row, SAMPLER)] * self.dynamics.draws_in(*_FILTERING)
        return [Loop(what, function, partial(address_of, function, kind)) for what, function, kind in wanted]

    def _new_plan(self, filtering: bool) -> TuplePointer:
        """Compile what a filter needs, or else a simulation."""
        dynamics = self.dynamics
        codes = {piece: code for piece, code in dynamics.codes.items() if piece != CENTRE or not dynamics.untwistable}
        key = repr(codes), self.dtype
        if key not in _LANES:
            _LANES[key] = compile_lanes(codes, dynamics.dim, self._real)
        lanes, work_rows = _LANES[key]
        plan = Plan(
            address_of(lanes, lane_signature(self._real)),
            address_of(_sweep_in(self._real), SWEEP) if filtering else 0,
            address_of(twist.find_twist, twist.SIGNATURE) if self.twisted else 0,
            address_of(draw_row, SAMPLER) if dynamics.draws_in(*_FILTERING, *[EMIT] * (not filtering)) else 0,
            work_rows,
            self.starts,
            dynamics.dim,
            dynamics.seen,
            dynamics.noises,
            dynamics.normals[EMIT],
            ATTEMPT in dynamics.codes,
            dynamics.most_jumps,
            *dynamics.grid,
            dynamics.watched,
            dynamics.accumulators,
            dynamics.resets,
            self._guide,
        )
        return TuplePointer(plan)

    @cached_property
    def _guide(self) -> np.ndarray:
        dynamics = self.dynamics
        return guide.new_guide((dynamics.grid.ends[-1] + 1) * (self.starts == 1), dynamics.dim, dynamics.noises)

    def guide_by(self, theta: np.ndarray | None, data: np.ndarray) -> None:
        """Let later searches for a twist start from the path at ``theta``, where that helps. None ends that."""
        if theta is not None and self.starts == 1:
            self._guide[0, 0] = guide.WANTED
            self.estimate(theta, data, 1, np.random.default_rng(0))
        if theta is None or self._guide[0, 0] == guide.WANTED:
            self._guide[0, 0] = guide.EMPTY

    @cached_property
    def _plan(self) -> TuplePointer:
        return self._new_plan(filtering=True)

    @cached_property
    def _simulation_plan(self) -> TuplePointer:
        return self._new_plan(filtering=False)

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
    def simulation(self) -> tuple[int, int]:
        """The address of the compiled function of the type ``SIMULATION``, and its first argument."""
        return address_of(_simulation_in(self._real), SIMULATION), self._simulation_plan.address

    def run(self, *arguments: Any) -> float:
        """Filter, with the other arguments of ``FILTER``."""
        if not run_filter.signatures:
            address_of(run_filter, FILTER)
        return float(run_filter(self.handle, *arguments))

    def draw(self, theta: np.ndarray, rng: Any, start: int, states: np.ndarray, observations: np.ndarray) -> None:
        """Simulate, with the other arguments of ``SIMULATION``."""
        simulate = _simulation_in(self._real)
        if not simulate.signatures:
            address_of(simulate, SIMULATION)
        simulate(self._simulation_plan.address, theta, start, states, observations, rng)
