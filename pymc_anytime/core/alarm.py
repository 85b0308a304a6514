"""Abandons Python code that runs past its time.

The paper drops the move that spans a deadline, so nothing needs it to finish. A thread watches the clock, and raises
``Abandoned`` in the work, as Ctrl-C would raise its exception. That ends Python loops, sleeps, and waits for other
programs. It cannot end a loop in compiled code, which only the end of its process can.

Python lets only the main thread be woken from a wait. Work for any other thread runs on one of its own, which is left
behind if it does not end.
"""

import ctypes
import itertools
import os
import signal
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager, suppress
from contextvars import ContextVar, copy_context
from dataclasses import dataclass, field
from typing import Any, TypeVar

from pymc_anytime.core.clock import Abandoned, Clock, VirtualClock
from pymc_anytime.core.programs import HELPER, end_programs, other_threads, started_by, system_time
from pymc_anytime.core.thread_settings import with_settings_of_this_thread

# Seconds between looks at the clock, between attempts on work that swallows the exception, and of idleness before the
# thread ends.
_POLL, _RETRY, _IDLE = 0.02, 0.1, 0.2
# Once a run is asked to stop, the work in progress has this many seconds to finish.
STOP_PATIENCE = 1.0
# Nothing else uses this signal, and it is ignored where no handler waits for it. Windows has none.
_SIGNAL = getattr(signal, "SIGURG", None)
_CLOCK = Clock()
# No compilation takes this many seconds, so a later deadline needs no thread.
_LONGEST = 900.0

T = TypeVar("T")


def raise_in(thread: int, kind: type[BaseException] | None) -> None:
    """Raise an exception in a thread when it next runs Python, or with None take that back."""
    ctypes.pythonapi.PyThreadState_SetAsyncExc(ctypes.c_ulong(thread), ctypes.py_object(kind) if kind else None)


@dataclass(eq=False)
class _Guard:
    moment: float
    stopped: Callable[[], bool]
    signalled: bool  # Only a signal ends a wait, and only the main thread gets one.
    thread: threading.Thread = field(default_factory=threading.current_thread)
    others: list[threading.Thread] = field(default_factory=other_threads)
    entered: float = field(default_factory=system_time)
    overdue: bool = False
    fired: bool = False
    armed: bool = True

    def look(self) -> None:
        now = _CLOCK.now()
        if self.stopped():
            self.moment = min(self.moment, now + STOP_PATIENCE)
        # Work is overdue at two looks in a row, so that it gets a moment after a pause of the whole process.
        if self.overdue and self.armed:
            programs = started_by(self.thread, self.others, self.entered)
            self.fired, self.moment = True, now + _RETRY
            if self.signalled and _SIGNAL:
                signal.pthread_kill(self.thread.ident or 0, _SIGNAL)
            elif self.armed:
                raise_in(self.thread.ident or 0, Abandoned)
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
                threading.Thread(target=self._watch, name=HELPER, daemon=True).start()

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
_current: ContextVar[_Guard | None] = ContextVar("guard", default=None)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: vars(_watcher).update(vars(_Watcher())))


@contextmanager
def _on_a_virtual_clock(clock: VirtualClock, moment: float) -> Iterator[None]:
    earlier, clock.alarm = clock.alarm, min(clock.alarm, moment)
    try:
        yield
    finally:
        clock.alarm = earlier


def _soon(stopped: Callable[[], bool]) -> bool:
    """Whether the run is asked to stop, now or in a moment. A terminal's Ctrl-C also ends the work's own programs."""
    if not stopped():
        time.sleep(_POLL)
    return stopped()


def discard_if_stopped() -> None:
    """Raise ``Abandoned`` after an evaluation during which the run was asked to stop. Its result may be spoilt."""
    if (guard := _current.get()) and (guard.fired or guard.stopped()):
        raise Abandoned


@contextmanager
def _on_the_real_clock(guard: _Guard) -> Iterator[None]:
    earlier = signal.signal(_SIGNAL, _watcher.ring) if guard.signalled and _SIGNAL else None
    _watcher.add(guard)
    token = _current.set(guard)
    try:
        yield
    except Exception:
        # The work may have turned the exception, or the end of its program, into another error.
        if not guard.fired and not _soon(guard.stopped):
            raise
        guard.fired = True
    finally:
        guard.armed = False
        _current.reset(token)
        _watcher.guards.remove(guard)
        if guard.signalled and _SIGNAL:
            signal.signal(_SIGNAL, earlier or signal.SIG_DFL)
        elif guard.fired:
            raise_in(guard.thread.ident or 0, None)
    if guard.fired:
        raise Abandoned


def _on_a_thread(work: Callable[[], T], given_up: Callable[[], bool], daemon: bool) -> T:
    """Return what ``work()`` does on a new thread, or raise ``Abandoned`` and leave it behind once ``given_up()``."""
    future: Future[T] = Future()
    work = with_settings_of_this_thread(work)

    def run() -> None:
        with suppress(Abandoned):
            try:
                future.set_result(work())
            except BaseException as error:
                future.set_exception(error)

    thread = threading.Thread(target=copy_context().run, args=(run,), daemon=daemon)
    thread.start()
    try:
        while not (wait([future], _POLL).done or given_up()):
            pass
    finally:
        if late := not future.done():
            raise_in(thread.ident or 0, Abandoned)
    if late:
        raise Abandoned
    return future.result()


def abandonable(work: Callable[[], T], clock: Clock, moment: float, stopped: Callable[[], bool] = lambda: False) -> T:
    """Return what ``work()`` does, or raise ``Abandoned`` if it outlasts a ``moment`` or lingers once ``stopped()``.

    The programs that it started end with it.
    """
    if isinstance(clock, VirtualClock):
        with _on_a_virtual_clock(clock, moment):
            return work()
    if threading.current_thread() is threading.main_thread():
        with _on_the_real_clock(_Guard(moment, stopped, bool(_SIGNAL))):
            return work()
    guard, looks = _Guard(moment, stopped, False), itertools.count()

    def guarded() -> T:
        guard.thread = threading.current_thread()
        with _on_the_real_clock(guard):
            return work()

    # Work that can end gets one look's time to do so.
    return _on_a_thread(guarded, lambda: guard.fired and next(looks) > 0, daemon=True)


def within(seconds: float, work: Callable[[], T]) -> T:
    """Return what some compilation does, or raise ``Abandoned`` when these ``seconds`` have passed.

    One call of LLVM can take many seconds. So the work has a thread of its own, which ends when that call returns.
    """
    end = _CLOCK.now() + seconds
    return work() if seconds > _LONGEST else _on_a_thread(work, lambda: _CLOCK.now() > end, daemon=False)
