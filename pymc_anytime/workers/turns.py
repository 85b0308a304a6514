"""Lets several threads of one process sample at once.

PyTensor and Numba change the state of the whole process while they compile, and a fork copies that state and its locks.
So calls take turns until their workers have started. Sampling and the building of results overlap.
"""

import os
import re
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar

from pymc_anytime.compat.pytensor_internals import pytensor_flags, set_pytensor_flags
from pymc_anytime.runtime.sharing import shared_context
from pymc_anytime.runtime.silence import silence_possible

# The names in the module ``warnings`` that ``catch_warnings`` swaps.
_STATE_OF_WARNINGS = ("filters", "showwarning", "_showwarnmsg_impl")
# A filter that matches no warning. It marks the filters that the first call found, and so each copy made of them since.
_MARK = ("default", re.compile("(?!)pymc-anytime"), Warning, None, 0)
# The values that PyTensor and PyMC give to flags for a moment, and that overlapping threads can leave behind.
_PASSING_FLAGS: dict[str, object] = {
    "cxx": "",
    "compute_test_value": "ignore",
    "optdb__max_use_ratio": 10,
    "traceback__limit": 0,
}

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
    """The state that other libraries save and put back around their work, which goes wrong where threads overlap.

    The first call may have found its caller's temporary settings. Those must not come back once the caller has undone
    them, so only what a library can have left behind is put back.
    """

    def __init__(self) -> None:
        self.calls = 0  # how many calls have begun since the state was saved
        self._warnings = {name: vars(warnings)[name] for name in _STATE_OF_WARNINGS}
        self._filters = list(warnings.filters)
        self._flags = pytensor_flags()

    def restore_warnings(self) -> None:
        # Without the mark, the filters are older than the first call, whose caller has left its catch_warnings.
        if _MARK not in vars(warnings)["filters"]:
            return
        vars(warnings).update(self._warnings)
        vars(warnings)["filters"][:] = self._filters
        vars(warnings)["_filters_mutated"]()

    def restore_flags(self) -> None:
        now = pytensor_flags()
        left_behind = [name for name, value in _PASSING_FLAGS.items() if now.get(name) == value]
        # While PyTensor compiles, the mode is an object. Users set it by its name.
        if not isinstance(now.get("mode", ""), str):
            left_behind.append("mode")
        set_pytensor_flags({name: self._flags[name] for name in left_behind if name in self._flags})


@contextmanager
def _filters_marked() -> Iterator[None]:
    original = vars(warnings)["filters"]
    original.append(_MARK)
    try:
        yield
    finally:
        for filters in (original, vars(warnings)["filters"]):
            with suppress(ValueError):
                filters.remove(_MARK)


@shared_context
def _as_the_first_call_found_it() -> Iterator[_OriginalState]:
    with silence_possible(), _filters_marked():
        found = _OriginalState()
        yield found
        # The last call has ended and no new one can begin, so none is compiling with flags of its own.
        if found.calls > 1:
            found.restore_flags()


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
                found.restore_warnings()


def end_turn() -> None:
    """Let the next call prepare, as this one has nothing more to compile or fork."""
    turn = _turn.get()
    if turn is not None:
        turn.end()
