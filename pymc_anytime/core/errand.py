"""Does work that cannot be interrupted, such as compilation, without letting it delay the error of a deadline."""

import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from contextvars import copy_context
from typing import TypeVar

from pymc_anytime.core.alarm import raise_in
from pymc_anytime.core.clock import Abandoned

T = TypeVar("T")

# No compilation takes so many seconds, so a later deadline needs no thread.
_LONGEST = 900.0


def within(seconds: float, work: Callable[[], T]) -> T:
    """Return what ``work()`` does, or raise ``Abandoned`` when so many seconds have passed.

    One call of LLVM can take many seconds. So the work has a thread of its own, which ends when that call returns.
    """
    if seconds > _LONGEST:
        return work()
    future: Future[T] = Future()

    def run() -> None:
        try:
            future.set_result(work())
        except BaseException as error:
            future.set_exception(error)

    thread = threading.Thread(target=copy_context().run, args=(run,))
    thread.start()
    try:
        wait([future], max(seconds, 0))
    finally:
        if late := not future.done():
            raise_in(thread.ident or 0, Abandoned)
    if late:
        raise Abandoned
    return future.result()
