"""Lets several threads of one process sample at once.

PyTensor and Numba change the state of the whole process while they compile, and a fork copies that state and its locks.
So calls take turns until their workers have started. Sampling and the building of results overlap.
"""

import os
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from pymc_anytime.compat.pytensor_internals import pytensor_flags, set_pytensor_flags
from pymc_anytime.runtime.sharing import shared_context
from pymc_anytime.runtime.silence import silence_possible

# The names in the module ``warnings`` that ``catch_warnings`` swaps.
_STATE_OF_WARNINGS = ("filters", "showwarning", "_showwarnmsg_impl")

_lock = threading.Lock()


def _renew_lock() -> None:
    """Give a forked process a lock of its own, since the thread that holds its parent's does not exist in it."""
    global _lock
    _lock = threading.Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew_lock)


class _Turn:
    """One call's hold on the lock."""

    def __init__(self) -> None:
        self._lock = _lock
        self.held = False

    def take(self, seconds: float) -> None:
        self.held = self._lock.acquire(timeout=min(max(seconds, 0), threading.TIMEOUT_MAX))
        if not self.held:
            raise TimeoutError("The deadline passed while a call on another thread was compiling its model.")

    def end(self) -> None:
        if self.held:
            self.held = False
            self._lock.release()


_turn: ContextVar[_Turn | None] = ContextVar("turn", default=None)


class _OriginalState:
    """The state that other libraries save and put back around their work, which goes wrong where threads overlap."""

    def __init__(self) -> None:
        self.calls = 0  # how many calls have begun since the state was saved
        self._warnings = {name: vars(warnings)[name] for name in _STATE_OF_WARNINGS}
        self._filters = list(warnings.filters)
        self._flags = pytensor_flags()

    def restore(self) -> None:
        vars(warnings).update(self._warnings)
        vars(warnings)["filters"][:] = self._filters
        vars(warnings)["_filters_mutated"]()
        set_pytensor_flags(self._flags)


@shared_context
def _as_the_first_call_found_it() -> Iterator[_OriginalState]:
    with silence_possible():
        yield _OriginalState()


@contextmanager
def taking_turns(seconds: float) -> Iterator[None]:
    """Surround a call. It waits up to these ``seconds`` for its turn, which lasts until ``end_turn``.

    The call's warnings should be raised afterwards, when the user's filters are sure to be in place.
    """
    outer = _turn.get()
    turn = _Turn()
    token = _turn.set(turn)
    with _as_the_first_call_found_it() as found:
        found.calls += 1
        try:
            # A likelihood that itself samples does so within its caller's turn.
            if not (outer and outer.held):
                turn.take(seconds)
            yield
        finally:
            turn.end()
            _turn.reset(token)
            if found.calls > 1:
                found.restore()


def end_turn() -> None:
    """Let the next call prepare, as this one has nothing more to compile or fork."""
    turn = _turn.get()
    if turn is not None:
        turn.end()
