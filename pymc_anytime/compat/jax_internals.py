"""What only JAX's private modules tell. JAX is optional and slow to import, so nothing here imports it."""

import sys
from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial
from typing import Any

from pymc_anytime.compat.internal import Internal

_BACKENDS = Internal(
    "jax._src.xla_bridge", "_backends", "JAX is taken to have started its threads once it is imported."
)

_ONLY_PRECISION = "Of a thread's own settings, only the precision reaches the threads that work for it."
_SETTINGS = Internal("jax._src.config", "config_states", _ONLY_PRECISION)
_GLOBAL_VALUE = Internal("jax._src.config", "State.get_global", _ONLY_PRECISION)


def jax_has_started() -> bool:
    """Whether JAX may have threads, which a fork would lose."""
    if "jax" not in sys.modules:
        return False
    backends = _BACKENDS.find()
    return backends is None or len(backends) > 0


def jax_settings_of_this_thread() -> list[Callable[[], AbstractContextManager[Any]]]:
    """Return a function for each of JAX's ``with`` blocks that this thread is in, which opens the same block."""
    jax = sys.modules.get("jax")
    if jax is None:
        return []
    settings = _SETTINGS.find()
    if settings is None or _GLOBAL_VALUE.find() is None:
        return [partial(jax.enable_x64, jax.config.jax_enable_x64)]
    changed = [setting for setting in list(settings.values()) if setting.value is not setting.get_global()]
    return [partial(setting, setting.value) for setting in changed]
