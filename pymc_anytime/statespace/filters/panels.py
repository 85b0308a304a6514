"""The engine of a panel, which runs another engine for one unit after another."""

from functools import cached_property, partial
from typing import Any

import numpy as np

from pymc_anytime.compiled.jit import address_of
from pymc_anytime.compiled.pointers import TuplePointer
from pymc_anytime.compiled.waiting import Loop
from pymc_anytime.statespace.filters.cpu.explanations import FILTER
from pymc_anytime.statespace.filters.cpu.panel import Panel, run_panel
from pymc_anytime.statespace.filters.engine import Engine, NumbaEngine, wants_path
from pymc_anytime.statespace.filters.exact.engine import ExactEngine
from pymc_anytime.statespace.filters.in_numpy import NumpyEngine
from pymc_anytime.statespace.tracing.dynamics import Dynamics


class PanelEngine(Engine):
    """Data and states have the axes time, unit and so on. ``inner`` serves every unit."""

    holds_several, resumable = True, False

    def __init__(self, dynamics: Dynamics, starts: int, dtype: str) -> None:
        super().__init__(dynamics, starts, dtype)
        kind = ExactEngine if self.exact else NumpyEngine if dynamics.simulator else NumbaEngine
        self.inner = kind(dynamics.unit, starts, dtype)
        self.interruptible = self.inner.interruptible

    @property
    def label(self) -> str:
        """What a result calls this filter."""
        return self.inner.label

    def loops(self) -> list[Loop]:
        """Return the package's functions that it needs, the slowest to compile first."""
        return [*self.inner.loops(), Loop("the loop over units", run_panel, partial(address_of, run_panel, FILTER))]

    def _pointer_to(self, address: int) -> TuplePointer:
        dynamics = self.dynamics
        return TuplePointer(Panel(address, self.inner.handle, dynamics.units, dynamics.dim, dynamics.seen))

    @cached_property
    def _pointer(self) -> TuplePointer:
        return self._pointer_to(self.inner.address)

    @cached_property
    def _path_pointer(self) -> TuplePointer:
        return self._pointer_to(self.inner.path_address)

    @property
    def handle(self) -> int:
        """The first argument of the compiled function."""
        return self._pointer.address

    @property
    def address(self) -> int:
        """The address of the compiled function of the type ``FILTER``."""
        return address_of(run_panel, FILTER)

    def run(self, *arguments: Any) -> float:
        """Filter, with the other arguments of ``FILTER``."""
        if not run_panel.signatures:
            address_of(run_panel, FILTER)
        pointer = self._path_pointer if wants_path(arguments) else self._pointer
        return float(run_panel(pointer.address, *arguments))

    def draw(self, theta: np.ndarray, rng: Any, start: int, states: np.ndarray, observations: np.ndarray) -> None:
        """Simulate, with the other arguments of ``SIMULATION``."""
        leading = len(self.dynamics.grid.ends), self.dynamics.units
        states, observations = states.reshape(*leading, -1), observations.reshape(*leading, -1)
        for unit in range(self.dynamics.units):
            own = self.inner.simulate(np.append(unit, theta[1:]), rng, states[:start, unit])
            states[:, unit], observations[:, unit] = (array.reshape(leading[0], -1) for array in own)
