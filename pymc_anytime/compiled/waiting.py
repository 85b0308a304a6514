"""Shortens the wait for compilation with a second core, and says what the wait is for."""

import logging
import os
import signal
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

from pymc_anytime.compat.disk_cache import awaits_caching
from pymc_anytime.compat.numba_internals import around_each_compilation, compiler_lock
from pymc_anytime.compiled.jit import cache_of_this_processor
from pymc_anytime.compiled.linking import link_time_optimisation
from pymc_anytime.runtime.silence import silenced

_log = logging.getLogger("pymc.anytime")

_POLL_INTERVAL = 0.02  # seconds between looks at whether the child has finished; nothing beside a compilation


@contextmanager
def compiling(what: str) -> Iterator[None]:
    """Log ``what`` is being compiled, unless all of it comes from a cache."""
    announced = False

    def announce() -> None:
        nonlocal announced
        if what and not announced:
            _log.info("Compiling %s...", what)
        announced = True

    with link_time_optimisation(), cache_of_this_processor(), around_each_compilation(announce):
        yield


class Loop(NamedTuple):
    """One of the package's own functions, which serves all models, and the call that compiles it."""

    what: str
    function: Any
    compile: Callable[[], Any]

    @property
    def missing(self) -> bool:
        """Whether the disk cache lacks it and could hold it."""
        return not self.function.signatures and awaits_caching(self.function)


def _compile_in_child(loop: Loop) -> int:
    """Fork a process that compiles a loop into the disk cache, and return its id."""
    _log.info("Compiling %s on another core, once for this machine...", loop.what)
    # The child would wait for ever for a lock that another thread held at the fork.
    with compiler_lock(), silenced():
        child = os.fork()
    if child == 0:
        try:
            with link_time_optimisation():
                loop.compile()
        finally:
            os._exit(0)
    return child


def _wait_for(child: int) -> None:
    """Poll until a process has ended. A plain wait could not be abandoned at a deadline."""
    while os.waitpid(child, os.WNOHANG)[0] != child:
        time.sleep(_POLL_INTERVAL)


@contextmanager
def meanwhile(loops: Sequence[Loop], second_core: bool) -> Iterator[None]:
    """Compile some loops, the slowest first, by the end of the block. A child process may take the first."""
    missing = [loop for loop in loops if loop.missing]
    child = None
    # Elsewhere a fork is unsafe or impossible, and a new process would spend the gain on its imports.
    if missing and second_core and sys.platform == "linux":
        child = _compile_in_child(missing.pop(0))
    try:
        yield
        for loop in missing:
            with compiling(f"{loop.what}, once for this machine"):
                loop.compile()
        if child is not None:
            _wait_for(child)
    except BaseException:
        if child is not None:
            os.kill(child, signal.SIGKILL)
            os.waitpid(child, 0)
        raise
