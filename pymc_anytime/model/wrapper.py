"""The base of densities that change something about another one."""

from typing import Any

import numpy as np

from pymc_anytime.model.density import Density

# A class attribute would hide the inner density's value, so each of these is passed on by a property.
_PASSED_ON = (
    "discrete",
    "carried",
    "noisy",
    "filtered",
    "differentiable",
    "vectorized",
    "interruptible",
    "obstacle",
    "evaluations",
    "abandon_at",
    "working_memory",
    "write_on",
    "reseed",
    "close",
)


class Wrapper(Density):
    """A density that passes on to the ``inner`` one every attribute that it does not define."""

    def __init__(self, inner: Density) -> None:
        self.inner = inner
        self.dim = inner.dim

    def __getattr__(self, name: str) -> Any:
        if name == "inner" or name.startswith("_"):
            raise AttributeError(name)
        return getattr(self.inner, name)

    def base(self, row: np.ndarray) -> float:
        """Return the log density that beta does not multiply."""
        return self.inner.base(row)


def _passed_on(name: str) -> property:
    return property(lambda self: getattr(self.inner, name), lambda self, value: setattr(self.inner, name, value))


for _name in _PASSED_ON:
    setattr(Wrapper, _name, _passed_on(_name))
