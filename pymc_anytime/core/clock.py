"""Real and virtual clocks, readable from Python and from compiled code."""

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

_IS_VIRTUAL, _TIME, _TICK = range(3)
_LONG, _INTEGER, _DOUBLE = ir.IntType(64), ir.IntType(32), ir.DoubleType()


def _call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


if hasattr(time, "clock_gettime"):

    def _real_time() -> float:
        return time.clock_gettime(time.CLOCK_MONOTONIC)

    def _write_real_time(builder: Any) -> Any:
        timespec = cgutils.alloca_once(builder, ir.ArrayType(_LONG, 2))
        _call(builder, "clock_gettime", _INTEGER, _INTEGER(time.CLOCK_MONOTONIC), timespec)
        whole, nano = (builder.sitofp(part, _DOUBLE) for part in cgutils.unpack_tuple(builder, builder.load(timespec)))
        return builder.fadd(whole, builder.fmul(nano, _DOUBLE(1e-9)))
else:
    # On Windows, the C function behind perf_counter, which needs no interpreter lock. Python 3.13 renamed it.
    _real_time = time.perf_counter
    _RENAMED = hasattr(ctypes.pythonapi, "PyTime_PerfCounterRaw")
    _COUNTER = "PyTime_PerfCounterRaw" if _RENAMED else "_PyTime_GetPerfCounter"
    llvm.add_symbol(_COUNTER, ctypes.cast(ctypes.pythonapi[_COUNTER], ctypes.c_void_p).value)

    def _write_real_time(builder: Any) -> Any:
        if _RENAMED:
            _call(builder, _COUNTER, _INTEGER, cell := cgutils.alloca_once(builder, _LONG))
        nanoseconds = builder.load(cell) if _RENAMED else _call(builder, _COUNTER, _LONG)
        return builder.fmul(builder.sitofp(nanoseconds, _DOUBLE), _DOUBLE(1e-9))


def _type_real_time(_context: Any) -> Any:
    return numba.float64(), lambda _context, builder, *_: _write_real_time(builder)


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
    # Work that would spend time beyond this is abandoned.
    alarm = math.inf

    def __init__(self, tick: float = 0.0) -> None:
        self.state = np.array([1.0, 0.0, tick])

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
    return _current.get() or _REAL


@contextmanager
def using_clock(clock: Clock) -> Iterator[Clock]:
    """Make the samplers of this process use ``clock``."""
    token = _current.set(clock)
    try:
        yield clock
    finally:
        _current.reset(token)
