"""Limits the threads of BLAS and OpenMP while a job runs."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController

from pymc_anytime.runtime.sharing import shared_context


@cache
def thread_pools() -> ThreadpoolController:
    """Find the BLAS libraries, which is slow, once."""
    return ThreadpoolController()


def _pools_of_the_process() -> ThreadpoolController:
    """Return the libraries that have one limit for all threads. OpenMP and MKL have one for each."""
    return thread_pools().select(threading_layer="pthreads")


@shared_context
def _restoring_pools_of_the_process() -> Iterator[None]:
    # Not as a context manager, which threadpoolctl ties to the thread that enters it.
    original = _pools_of_the_process().limit(limits=None)
    try:
        yield
    finally:
        original.restore_original_limits()


@contextmanager
def limited_threads(threads: int) -> Iterator[None]:
    """Allow each library this many threads. Where calls overlap, the last to end lifts the limits that they share."""
    shared = [library["filepath"] for library in _pools_of_the_process().info()]
    own = [library["filepath"] for library in thread_pools().info() if library["filepath"] not in shared]
    with thread_pools().select(filepath=own).limit(limits=threads), _restoring_pools_of_the_process():
        _pools_of_the_process().limit(limits=threads)
        yield
