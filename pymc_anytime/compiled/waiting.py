"""Shortens the wait for compilation with a second core, and says what the wait is for."""

import logging
import os
import signal
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

from numba.core import event
from numba.core.compiler_lock import global_compiler_lock

from pymc_anytime.compiled.jit import cache_of_this_processor
from pymc_anytime.compiled.linking import link_time_optimisation
from pymc_anytime.compiled.silence import silenced

_log = logging.getLogger("pymc.anytime")

_POLL = 0.02  # seconds


class _Announcer(event.Listener):
    def __init__(self, what: str) -> None:
        self._what = what

    def on_start(self, _event: Any) -> None:
        if self._what:
            _log.info("Compiling %s...", self._what)
        self._what = ""

    def on_end(self, _event: Any) -> None:
        pass


@contextmanager
def compiling(what: str) -> Iterator[None]:
    """Log ``what`` is being compiled, unless all of it comes from a cache."""
    with link_time_optimisation(), cache_of_this_processor(), event.install_listener("numba:compile", _Announcer(what)):
        yield


class Loop(NamedTuple):
    """One of the package's own functions, which serves all models, and the call that compiles it."""

    what: str
    function: Any
    compile: Callable[[], Any]

    @property
    def missing(self) -> bool:
        """Whether the disk cache lacks it and could hold it."""
        index = getattr(self.function._cache, "_cache_file", None)
        return not self.function.signatures and index is not None and not index._load_index()


@contextmanager
def meanwhile(loops: Sequence[Loop], second_core: bool) -> Iterator[None]:
    """Compile some loops, the slowest first, by the end of the block. A child process may take the first."""
    missing, child = [loop for loop in loops if loop.missing], 0
    # Elsewhere a fork is unsafe or impossible, and a new process would spend the gain on its imports.
    if missing and second_core and sys.platform == "linux":
        _log.info("Compiling %s on another core, once for this machine...", missing[0].what)
        # The child would wait for ever for a lock that another thread held at the fork.
        with global_compiler_lock, silenced():
            child = os.fork()
        if not child:
            try:
                with link_time_optimisation():
                    missing[0].compile()
            finally:
                os._exit(0)
    try:
        yield
        for loop in missing[bool(child) :]:
            with compiling(f"{loop.what}, once for this machine"):
                loop.compile()
        # A plain wait could not be abandoned at a deadline.
        while child and not os.waitpid(child, os.WNOHANG)[0]:
            time.sleep(_POLL)
    except BaseException:
        if child:
            os.kill(child, signal.SIGKILL)
            os.waitpid(child, 0)
        raise
