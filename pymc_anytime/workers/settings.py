"""The settings of PyTensor, JAX and the environment, which a worker that is not forked would lose."""

import os
import sys
from dataclasses import dataclass
from enum import Enum
from typing import Any

from pymc_anytime.compat.pytensor_internals import pytensor_flags, set_pytensor_flags

# The other values of JAX's options, such as a default device, mean nothing in another process.
_PORTABLE = (bool, int, float, str, Enum, type(None))


@dataclass(frozen=True)
class ProcessSettings:
    """What one process has set. It pickles, and must be applied before anything else is unpickled."""

    environment: dict[str, str]
    pytensor: dict[str, Any]
    jax: dict[str, Any]  # empty where JAX is not imported

    @classmethod
    def current(cls) -> "ProcessSettings":
        """Return the settings of this process, as the calling thread sees them."""
        jax = sys.modules.get("jax")
        options = jax.config.values if jax else {}
        portable = {name: value for name, value in options.items() if isinstance(value, _PORTABLE)}
        # Each worker is given a device of its own.
        portable.pop("jax_default_device", None)
        return cls(dict(os.environ), pytensor_flags(), portable)

    def apply(self) -> None:
        """Give this process these settings."""
        # A fork server's children get the environment that it began with.
        os.environ.update(self.environment)
        set_pytensor_flags(self.pytensor)
        if self.jax:
            self._apply_to_jax()

    def _apply_to_jax(self) -> None:
        import jax

        for name, value in jax.config.values.items():
            if name in self.jax and self.jax[name] != value:
                jax.config.update(name, self.jax[name])
