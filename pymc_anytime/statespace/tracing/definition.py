"""A process as the user wrote it, in one form for all kinds of process."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True, kw_only=True)
class Definition:
    """The arguments of a process. A step follows any ``drift`` or ``rates``, and then makes the ``transition``."""

    initial: Any
    observation: Callable[..., Any]
    transition: Callable[..., Any] = lambda x, t, dt: x
    dt: float | None = None
    t0: Any = None
    accumulators: Any = ()
    drift: Callable[..., Any] | None = None
    rates: Callable[..., Any] | None = None
    changes: Any = None
    simulator: Callable[..., Any] | None = None
    parameters: Any = None  # of the simulator

    @property
    def takes_step(self) -> bool:
        """Whether the transition is told the length of its step, as its third argument."""
        parameters = inspect.signature(self.transition).parameters.values()
        positional = [entry for entry in parameters if entry.kind <= entry.POSITIONAL_OR_KEYWORD]
        # With sub-steps, a default for a third argument ``dt`` is not what the user means to use.
        if self.dt is not None and len(positional) >= 3 and positional[2].name == "dt":
            return True
        required = [entry for entry in positional if entry.default is entry.empty]
        return len(required) == 3
