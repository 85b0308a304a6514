"""Carries the settings that JAX keeps for each thread, such as ``with jax.enable_x64()``, to another thread."""

from collections.abc import Callable
from contextlib import ExitStack
from typing import TypeVar

from pymc_anytime.compat.jax_internals import jax_settings_of_this_thread

T = TypeVar("T")


def with_settings_of_this_thread(work: Callable[[], T]) -> Callable[[], T]:
    """Return a function that does some work as the calling thread would, on whichever thread runs it."""
    settings = jax_settings_of_this_thread()

    def carried() -> T:
        with ExitStack() as stack:
            for setting in settings:
                stack.enter_context(setting())
            return work()

    return carried
