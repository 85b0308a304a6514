"""Real and virtual clocks, readable from Python and from compiled code."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from pymc_anytime.compiled.jit import inlined

_IS_VIRTUAL, _TIME, _TICK = range(3)

if hasattr(time, "clock_gettime"):

    def _real_time() -> float:
        return time.clock_gettime(time.CLOCK_MONOTONIC)

    def _type_real_time(_context: Any) -> Any:
        def generate(_context: Any, builder: Any, _signature: Any, _values: Any) -> Any:
            long, integer, double = ir.IntType(64), ir.IntType(32), ir.DoubleType()
            timespec = cgutils.alloca_once(builder, ir.ArrayType(long, 2))
            kind = ir.FunctionType(integer, [integer, timespec.type])
            function = cgutils.get_or_insert_function(builder.module, kind, "clock_gettime")
            builder.call(function, [integer(time.CLOCK_MONOTONIC), timespec])
            parts = cgutils.unpack_tuple(builder, builder.load(timespec))
            whole, nano = (builder.sitofp(part, double) for part in parts)
            return builder.fadd(whole, builder.fmul(nano, double(1e-9)))

        return numba.float64(), generate

    _compiled_real_time = intrinsic(_type_real_time)
else:
    _real_time = time.perf_counter

    @numba.njit
    def _compiled_real_time() -> float:
        with numba.objmode(now="float64"):
            now = time.perf_counter()
        return now


@inlined
def read(clock: np.ndarray) -> float:
    """Read a clock's ``state`` from compiled code."""
    if clock[_IS_VIRTUAL]:
        clock[_TIME] += clock[_TICK]
        return clock[_TIME]
    return _compiled_real_time()


@inlined
def spend(clock: np.ndarray, seconds: float) -> None:
    """Let time pass on a virtual clock's ``state`` from compiled code."""
    clock[_TIME] += seconds


class Clock:
    """The monotonic wall clock, which all processes of a host share."""

    virtual = False

    def __init__(self) -> None:
        self.state = np.zeros(3)

    def now(self) -> float:
        """Return the time in seconds."""
        return _real_time()

    def glance(self) -> float:
        """Return the time, in a way that takes none on a virtual clock."""
        return float(self.state[_TIME]) if self.virtual else _real_time()


class VirtualClock(Clock):
    """A clock that moves only when told to, and by ``tick`` at each reading."""

    virtual = True

    def __init__(self, tick: float = 0.0) -> None:
        self.state = np.array([1.0, 0.0, tick])

    def now(self) -> float:
        """Return the time in seconds."""
        self.spend(self.state[_TICK])
        return float(self.state[_TIME])

    def spend(self, seconds: float) -> None:
        """Let time pass."""
        self.state[_TIME] += seconds


_current: ContextVar[Clock | None] = ContextVar("clock", default=None)
_REAL = Clock()


def current_clock() -> Clock:
    """Return the clock that samplers use."""
    return _current.get() or _REAL


@contextmanager
def using_clock(clock: Clock) -> Iterator[Clock]:
    """Make the samplers of this process use ``clock``."""
    token = _current.set(clock)
    try:
        yield clock
    finally:
        _current.reset(token)
