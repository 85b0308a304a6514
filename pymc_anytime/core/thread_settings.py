"""Carries the settings that JAX keeps for each thread, such as ``with jax.enable_x64()``, to another thread."""

import sys
from collections.abc import Callable
from contextlib import ExitStack
from typing import TypeVar

T = TypeVar("T")


def with_settings_of_this_thread(work: Callable[[], T]) -> Callable[[], T]:
    """Return a function that does some work as the calling thread would, on whichever thread runs it."""
    # JAX has no public list of its context managers. The module is absent unless the program uses JAX.
    states = getattr(sys.modules.get("jax._src.config"), "config_states", {})
    own = [(state, state.value) for state in list(states.values()) if state.value is not state.get_global()]

    def carried() -> T:
        with ExitStack() as stack:
            for state, value in own:
                stack.enter_context(state(value))
            return work()

    return carried
