"""Keeps Python's garbage collector from slowing the start of a run."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager

_ALLOCATIONS = 200_000


@contextmanager
def seldom_collecting() -> Iterator[None]:
    """Collect less often. Compilers and imports make many objects that last, and each full pass visits them all."""
    young, *older = gc.get_threshold()
    # Zero means that the user has turned the collector off.
    gc.set_threshold(young and max(young, _ALLOCATIONS), *older)
    try:
        yield
    finally:
        gc.set_threshold(young, *older)
