"""Real and virtual clocks, readable from Python and from compiled code.

The real clock is the host's monotonic one. A virtual clock moves only when it is told to, so that a timed run becomes
a function of its seed, and can be tested. Compiled code cannot hold a Python object, and gets a clock's ``state``.
"""

import ctypes
import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import llvmlite.binding as llvm
import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from pymc_anytime.compiled.jit import inlined

# A clock's state is three numbers: whether it is virtual, its virtual time, and the seconds that each reading adds.
_IS_VIRTUAL, _TIME, _TICK = range(3)

_NANOSECOND = 1e-9  # in seconds; the unit in which the systems count

_INT32 = ir.IntType(32)
_INT64 = ir.IntType(64)
_DOUBLE = ir.DoubleType()


def _call_c(builder: Any, name: str, result_type: Any, *arguments: Any) -> Any:
    """Write a call of the C function of this ``name``."""
    function_type = ir.FunctionType(result_type, [argument.type for argument in arguments])
    function = cgutils.get_or_insert_function(builder.module, function_type, name)
    return builder.call(function, arguments)


def _as_seconds(builder: Any, nanoseconds: Any) -> Any:
    return builder.fmul(builder.sitofp(nanoseconds, _DOUBLE), _DOUBLE(_NANOSECOND))


if hasattr(time, "clock_gettime"):

    def _real_time() -> float:
        return time.clock_gettime(time.CLOCK_MONOTONIC)

    def _write_real_time(builder: Any) -> Any:
        timespec = cgutils.alloca_once(builder, ir.ArrayType(_INT64, 2))
        _call_c(builder, "clock_gettime", _INT32, _INT32(time.CLOCK_MONOTONIC), timespec)
        seconds, nanoseconds = cgutils.unpack_tuple(builder, builder.load(timespec))
        return builder.fadd(builder.sitofp(seconds, _DOUBLE), _as_seconds(builder, nanoseconds))
else:
    # On Windows, the C function behind perf_counter, which needs no interpreter lock. Python 3.13 renamed it.
    _real_time = time.perf_counter
    _RENAMED = hasattr(ctypes.pythonapi, "PyTime_PerfCounterRaw")
    _COUNTER = "PyTime_PerfCounterRaw" if _RENAMED else "_PyTime_GetPerfCounter"
    llvm.add_symbol(_COUNTER, ctypes.cast(ctypes.pythonapi[_COUNTER], ctypes.c_void_p).value)

    def _write_real_time(builder: Any) -> Any:
        if not _RENAMED:
            return _as_seconds(builder, _call_c(builder, _COUNTER, _INT64))
        nanoseconds = cgutils.alloca_once(builder, _INT64)
        _call_c(builder, _COUNTER, _INT32, nanoseconds)
        return _as_seconds(builder, builder.load(nanoseconds))


def _type_real_time(_context: Any) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, _values: Any) -> Any:
        return _write_real_time(builder)

    return numba.float64(), generate


_compiled_real_time = intrinsic(_type_real_time)


class Abandoned(BaseException):
    """Ends work that has run past its time; see ``core.alarm``. A likelihood's ``except Exception`` lets it through."""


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
    alarm = math.inf  # the time beyond which work is abandoned

    def __init__(self, tick: float = 0.0) -> None:
        super().__init__()
        self.state[_IS_VIRTUAL] = 1.0
        self.state[_TICK] = tick

    def now(self) -> float:
        """Return the time in seconds."""
        self.state[_TIME] += self.state[_TICK]
        return float(self.state[_TIME])

    def spend(self, seconds: float) -> None:
        """Let time pass."""
        if self.state[_TIME] + seconds > self.alarm:
            self.state[_TIME] = max(self.state[_TIME], self.alarm)
            raise Abandoned
        self.state[_TIME] += seconds


_current: ContextVar[Clock | None] = ContextVar("clock", default=None)
_REAL = Clock()


def current_clock() -> Clock:
    """Return the clock that samplers use."""
    clock = _current.get()
    return _REAL if clock is None else clock


@contextmanager
def using_clock(clock: Clock) -> Iterator[Clock]:
    """Make the samplers of this process use ``clock``."""
    token = _current.set(clock)
    try:
        yield clock
    finally:
        _current.reset(token)
