"""Abandons Python code that runs past its time.

The paper drops the move that spans a deadline, so nothing needs it to finish. A thread watches the clock, and raises
``Abandoned`` in the work, as Ctrl-C would raise its exception. That ends Python loops, sleeps, and waits for other
programs. It cannot end a loop in compiled code, which only the end of its process can.

Python lets only the main thread be woken from a wait. Work for any other thread runs on one of its own, which is left
behind if it does not end.
"""

import ctypes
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
from pymc_anytime.core.subprocesses import HELPER, end_programs, other_threads, started_by, system_time
from pymc_anytime.core.thread_settings import with_settings_of_this_thread
from pymc_anytime.core.waking import WAKING_SIGNAL, wake_main_thread

STOP_PATIENCE = 1.0  # seconds that the work in progress has to finish, once a run is asked to stop

_POLL_INTERVAL = 0.02  # seconds between looks at the clock; each look takes the interpreter's lock from the work
_RETRY_INTERVAL = 0.1  # seconds between attempts on work that swallows the exception, in which it can clean up
_IDLE_TIME = 0.2  # seconds without an alarm after which the watching thread ends; it outlasts the gaps within a run
_LONGEST_COMPILATION = 900.0  # seconds; none takes so long, so a later deadline needs no thread

_CLOCK = Clock()

T = TypeVar("T")


def raise_in(thread: int, kind: type[BaseException] | None) -> None:
    """Raise an exception in a thread when it next runs Python, or with None take that back."""
    exception = ctypes.py_object(kind) if kind else None
    ctypes.pythonapi.PyThreadState_SetAsyncExc(ctypes.c_ulong(thread), exception)


@dataclass(eq=False)
class _Alarm:
    """The time limit of one piece of work."""

    moment: float  # by which the work must end
    stopped: Callable[[], bool]  # whether the run has been asked to stop
    by_signal: bool  # Only a signal ends a wait, and only the main thread gets one.
    thread: threading.Thread = field(default_factory=threading.current_thread)
    # These two tell the programs that the work starts from those of other threads, and from older ones.
    other_threads: list[threading.Thread] = field(default_factory=other_threads)
    began: float = field(default_factory=system_time)
    overdue: bool = False  # at the last look
    fired: bool = False
    armed: bool = True  # until the work has ended
    firing: threading.Lock = field(default_factory=threading.Lock)  # held while the work is being interrupted

    def look(self) -> None:
        """Fire if the work is overdue at two looks in a row. So it gets a moment after a pause of the whole process."""
        now = _CLOCK.now()
        if self.stopped():
            self.moment = min(self.moment, now + STOP_PATIENCE)
        if self.overdue and self.armed:
            self._fire(now)
        self.overdue = now > self.moment

    def _fire(self, now: float) -> None:
        programs = started_by(self.thread, self.other_threads, self.began)
        self.fired = True
        self.moment = now + _RETRY_INTERVAL
        with self.firing:
            if self.armed:  # The work may have ended during the search for its programs.
                self._interrupt()
        end_programs(programs)

    def _interrupt(self) -> None:
        if self.by_signal:
            wake_main_thread()
        else:
            raise_in(self.thread.ident or 0, Abandoned)


class _AlarmWatcher:
    """The one thread that looks at all alarms. It runs only while there are some."""

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        """Begin with no alarms and no thread, as a forked process must."""
        self.alarms: list[_Alarm] = []
        self._lock = threading.Lock()
        self._running = False

    def add(self, alarm: _Alarm) -> None:
        with self._lock:
            self.alarms.append(alarm)
            if not self._running:
                self._running = True
                threading.Thread(target=self._watch, name=HELPER, daemon=True).start()

    def _watch(self) -> None:
        last_busy = _CLOCK.now()
        while True:
            time.sleep(_POLL_INTERVAL)
            with self._lock:
                alarms = list(self.alarms)
                if alarms:
                    last_busy = _CLOCK.now()
                if _CLOCK.now() > last_busy + _IDLE_TIME:
                    self._running = False
                    return
            for alarm in alarms:
                alarm.look()

    def handle_signal(self, *_: Any) -> None:
        """Abandon the main thread's work, unless it has ended since the signal was sent."""
        if any(alarm.fired and alarm.armed and alarm.by_signal for alarm in self.alarms):
            raise Abandoned


_watcher = _AlarmWatcher()
_current_alarm: ContextVar[_Alarm | None] = ContextVar("alarm", default=None)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_watcher.reset)


@contextmanager
def _on_a_virtual_clock(clock: VirtualClock, moment: float) -> Iterator[None]:
    earlier = clock.alarm
    clock.alarm = min(earlier, moment)
    try:
        yield
    finally:
        clock.alarm = earlier


def _is_being_stopped(stopped: Callable[[], bool]) -> bool:
    """Whether the run is asked to stop, now or in a moment. A terminal's Ctrl-C also ends the work's own programs."""
    if not stopped():
        time.sleep(_POLL_INTERVAL)
    return stopped()


def discard_if_stopped() -> None:
    """Raise ``Abandoned`` after an evaluation during which the run was asked to stop. Its result may be spoilt."""
    alarm = _current_alarm.get()
    if alarm is not None and (alarm.fired or alarm.stopped()):
        raise Abandoned


@contextmanager
def _on_the_real_clock(alarm: _Alarm) -> Iterator[None]:
    if alarm.by_signal:
        earlier_handler = signal.signal(WAKING_SIGNAL, _watcher.handle_signal)
    _watcher.add(alarm)
    token = _current_alarm.set(alarm)
    try:
        yield
    except Exception:
        # The work may have turned the exception, or the end of its program, into another error.
        if not alarm.fired and not _is_being_stopped(alarm.stopped):
            raise
        alarm.fired = True
    finally:
        alarm.armed = False
        _current_alarm.reset(token)
        _watcher.alarms.remove(alarm)
        # Let any firing finish. On Windows, a waking that came later would break whatever wait comes next.
        with alarm.firing:
            pass
        if alarm.by_signal:
            signal.signal(WAKING_SIGNAL, earlier_handler or signal.SIG_DFL)
        elif alarm.fired:
            raise_in(alarm.thread.ident or 0, None)
    if alarm.fired:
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
        while not wait([future], _POLL_INTERVAL).done:
            if given_up():
                break
    finally:
        late = not future.done()
        if late:
            raise_in(thread.ident or 0, Abandoned)
    if late:
        raise Abandoned
    return future.result()


def _abandonable_off_the_main_thread(work: Callable[[], T], alarm: _Alarm) -> T:
    looks_since_firing = 0

    def watched() -> T:
        alarm.thread = threading.current_thread()
        with _on_the_real_clock(alarm):
            return work()

    def given_up() -> bool:
        nonlocal looks_since_firing
        if alarm.fired:
            looks_since_firing += 1
        # Work that can end gets the time between two looks to do so.
        return looks_since_firing > 1

    return _on_a_thread(watched, given_up, daemon=True)


def abandonable(work: Callable[[], T], clock: Clock, moment: float, stopped: Callable[[], bool] = lambda: False) -> T:
    """Return what ``work()`` does, or raise ``Abandoned`` if it outlasts a ``moment`` or lingers once ``stopped()``.

    The programs that it started end with it.
    """
    if isinstance(clock, VirtualClock):
        with _on_a_virtual_clock(clock, moment):
            return work()
    if threading.current_thread() is threading.main_thread():
        with _on_the_real_clock(_Alarm(moment, stopped, by_signal=True)):
            return work()
    return _abandonable_off_the_main_thread(work, _Alarm(moment, stopped, by_signal=False))


def within(seconds: float, work: Callable[[], T]) -> T:
    """Return what some compilation does, or raise ``Abandoned`` when these ``seconds`` have passed.

    One call of LLVM can take many seconds. So the work has a thread of its own, which ends when that call returns.
    """
    if seconds > _LONGEST_COMPILATION:
        return work()
    end = _CLOCK.now() + seconds
    return _on_a_thread(work, lambda: _CLOCK.now() > end, daemon=False)
