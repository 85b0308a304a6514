"""Abandons Python code that runs past its time.

The paper drops the move that spans a deadline, so nothing needs it to finish. A thread watches the clock, and raises
``Abandoned`` in the work, as Ctrl-C would raise its exception. That ends Python loops, sleeps, and waits for other
programs. It cannot end a loop in compiled code, which only the end of its process can.
"""

import ctypes
import math
import os
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from pymc_anytime.core.clock import Abandoned, Clock, VirtualClock
from pymc_anytime.core.programs import end_programs, programs_of

# Seconds between looks at the clock, between attempts on work that swallows the exception, and of idleness before the
# thread ends.
_POLL, _RETRY, _IDLE = 0.02, 0.1, 0.2
# Once a run is asked to stop, the work in progress has so many seconds to finish.
STOP_PATIENCE = 1.0
# Nothing else uses this signal, and it is ignored where no handler waits for it. Windows has none.
_SIGNAL = getattr(signal, "SIGURG", None)
_CLOCK = Clock()


def raise_in(thread: int, kind: type[BaseException] | None) -> None:
    """Raise an exception in a thread when it next runs Python, or with None take that back."""
    ctypes.pythonapi.PyThreadState_SetAsyncExc(ctypes.c_ulong(thread), ctypes.py_object(kind) if kind else None)


@dataclass(eq=False)
class _Guard:
    moment: float
    stopped: Callable[[], bool]
    signalled: bool  # Only a signal ends a wait, and only the main thread gets one.
    thread: int = field(default_factory=threading.get_ident)
    entered: float = field(default_factory=_CLOCK.now)
    overdue: bool = False
    fired: bool = False
    armed: bool = True

    def look(self) -> None:
        now = _CLOCK.now()
        if self.stopped():
            self.moment = min(self.moment, now + STOP_PATIENCE)
        # Work is overdue at two looks in a row, so that it gets a moment after a pause of the whole process.
        if self.overdue and self.armed:
            programs = programs_of(os.getpid(), now - self.entered)
            self.fired, self.moment = True, now + _RETRY
            if self.signalled and _SIGNAL:
                signal.pthread_kill(self.thread, _SIGNAL)
            elif self.armed:
                raise_in(self.thread, Abandoned)
            end_programs(programs)
        self.overdue = now > self.moment


class _Watcher:
    def __init__(self) -> None:
        self.guards: list[_Guard] = []
        self._lock, self._running = threading.Lock(), False

    def add(self, guard: _Guard) -> None:
        with self._lock:
            self.guards.append(guard)
            if not self._running:
                self._running = True
                threading.Thread(target=self._watch, daemon=True).start()

    def _watch(self) -> None:
        busy = _CLOCK.now()
        while True:
            time.sleep(_POLL)
            with self._lock:
                guards = list(self.guards)
                busy = _CLOCK.now() if guards else busy
                if _CLOCK.now() > busy + _IDLE:
                    self._running = False
                    return
            for guard in guards:
                guard.look()

    def ring(self, *_: Any) -> None:
        if any(guard.fired and guard.armed and guard.signalled for guard in self.guards):
            raise Abandoned


_watcher = _Watcher()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: vars(_watcher).update(vars(_Watcher())))


@contextmanager
def _on_a_virtual_clock(clock: VirtualClock, moment: float) -> Iterator[None]:
    earlier, clock.alarm = clock.alarm, min(clock.alarm, moment)
    try:
        yield
    finally:
        clock.alarm = earlier


@contextmanager
def _on_the_real_clock(moment: float, stopped: Callable[[], bool]) -> Iterator[None]:
    guard = _Guard(moment, stopped, bool(_SIGNAL) and threading.current_thread() is threading.main_thread())
    earlier = signal.signal(_SIGNAL, _watcher.ring) if guard.signalled and _SIGNAL else None
    _watcher.add(guard)
    try:
        yield
    except Exception:
        # The work may have turned the exception, or the end of its program, into another error.
        if not guard.fired:
            raise
    finally:
        guard.armed = False
        _watcher.guards.remove(guard)
        if guard.signalled and _SIGNAL:
            signal.signal(_SIGNAL, earlier or signal.SIG_DFL)
        elif guard.fired:
            raise_in(guard.thread, None)
    if guard.fired:
        raise Abandoned


def abandoning(clock: Clock, moment: float = math.inf, stopped: Callable[[], bool] = lambda: False) -> Any:
    """Return a context that raises ``Abandoned`` if its block outlasts a ``moment``, or lingers once ``stopped()``.

    The programs that the block started end with it.
    """
    return (
        _on_a_virtual_clock(clock, moment) if isinstance(clock, VirtualClock) else _on_the_real_clock(moment, stopped)
    )
