"""Temporary changes to the whole process that several threads may want at once.

A context manager that saves a setting and puts it back is wrong where threads overlap: the second saves what the first
has set, and leaves that behind. So the first thread to enter makes the change, and the last to leave undoes it.
"""

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import wraps
from typing import Any

_lock = threading.RLock()
if hasattr(os, "register_at_fork"):
    # A child has only the thread that forked, so no other may hold the lock then.
    os.register_at_fork(before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release)


def shared_context(change: Callable[[], Iterator[Any]]) -> Callable[[], AbstractContextManager[Any]]:
    """Like ``contextmanager``, but all blocks that overlap share one run of the generator, and what it yields."""
    users: set[object] = set()
    undo = ExitStack()
    value = None

    @contextmanager
    @wraps(change)
    def use() -> Iterator[Any]:
        nonlocal value
        user = object()
        try:
            with _lock:
                if not users:
                    value = undo.enter_context(contextmanager(change)())
                users.add(user)
            yield value
        finally:
            with _lock:
                users.discard(user)
                if not users:
                    undo.close()

    return use
