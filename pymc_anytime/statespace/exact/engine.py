"""Finds a process's exact filter, and runs it as the particle filters are run."""

from functools import cached_property, partial
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from pymc_anytime.compiled.jit import address_of
from pymc_anytime.compiled.pointers import TuplePointer
from pymc_anytime.compiled.waiting import Loop
from pymc_anytime.statespace.cpu.explanations import FILTER
from pymc_anytime.statespace.engine import Engine
from pymc_anytime.statespace.exact.expressions import NotExact
from pymc_anytime.statespace.exact.finite import Finite, finite_form
from pymc_anytime.statespace.exact.forward import Chain, run_forward
from pymc_anytime.statespace.exact.kalman import System, kalman_for
from pymc_anytime.statespace.exact.linear import Linear, linear_form
from pymc_anytime.statespace.exact.tables import FILL, compile_parts
from pymc_anytime.statespace.tracing.dynamics import Dynamics
from pymc_anytime.statespace.tracing.pieces import JUMP
from pymc_anytime.statespace.tracing.scalars import FIXED, level_of

# Up to this size of the state, a Kalman filter whose loops are unrolled is several times as fast.
_UNROLLED = 2

_forms: WeakKeyDictionary[Dynamics, Linear | Finite | str] = WeakKeyDictionary()


def _form(dynamics: Dynamics) -> Linear | Finite | str:
    if dynamics.simulator:
        return "Its steps are the user's own code."
    lengths, reasons = np.unique(dynamics.grid.lengths[1:]), []
    # With equal steps, most matrices do not follow the time.
    given = {"dt": float(lengths[0])} if len(lengths) == 1 else {}
    for name, find in (("Kalman filter", linear_form), ("forward algorithm", finite_form)):
        try:
            return find(dynamics, given)
        except NotExact as reason:
            reasons.append(f"The {name} does not fit, as {reason}.")
    return " ".join(reasons)


def exact_form(dynamics: Dynamics) -> Linear | Finite | str:
    """Return the matrices of a process's exact filter, or say why it has none."""
    if dynamics not in _forms:
        _forms[dynamics] = _form(dynamics)
    return _forms[dynamics]


class ExactEngine(Engine):
    """The Kalman filter or the forward algorithm. It ignores the number of particles, and does not simulate."""

    resumable = False

    @property
    def _form(self) -> Any:
        return exact_form(self.dynamics)

    @property
    def _function(self) -> Any:
        dim, seen = self.dynamics.dim, self.dynamics.seen
        return kalman_for(dim * (dim <= _UNROLLED and seen == 1)) if isinstance(self._form, Linear) else run_forward

    @property
    def label(self) -> str:
        """What a result calls this filter."""
        return "Kalman" if isinstance(self._form, Linear) else "forward"

    def loops(self) -> list[Loop]:
        """Return the package's functions that it needs."""
        return [Loop("the exact filter", self._function, partial(address_of, self._function, FILTER))]

    @cached_property
    def _pointer(self) -> TuplePointer:
        dynamics, form, (times, lengths, ends) = self.dynamics, self._form, self.dynamics.grid
        clocks = [(times[:1], lengths[:1]), (times, lengths), (times[ends], lengths[ends]), (times[:1], lengths[:1])]
        matrices = list(form) if isinstance(form, Linear) else [form.initial, form.transition, form.observation]
        self._fill, parts = compile_parts(matrices, clocks[: len(matrices)], dynamics.seen)
        first: Any = address_of(self._fill, FILL), *parts
        lengths, ends = np.array(lengths, dtype=float), np.array(ends, dtype=np.int64)
        if isinstance(form, Finite):
            return TuplePointer(Chain._make([*first, form.states, JUMP in dynamics.codes, lengths, ends]))
        dim = dynamics.dim
        entries = np.array(np.argwhere((form.transition[:, :dim] != 0) | bool(len(form.drift))), np.int64, order="C")
        varies = any(level_of(entry) > FIXED for entry in form.transition[:, dim:-1].flat)
        correlated = bool(((form.observation[:, dim:-1] != 0).sum(axis=0) > 1).any())
        steps = lengths, ends, dynamics.resets, dynamics.accumulators.astype(np.int64)
        return TuplePointer(System._make([*first, entries, varies, correlated, *steps]))

    @property
    def handle(self) -> int:
        """The first argument of the compiled function."""
        return self._pointer.address

    @property
    def address(self) -> int:
        """The address of the compiled function of the type ``FILTER``."""
        return address_of(self._function, FILTER)

    def run(self, *arguments: Any) -> float:
        """Filter, with the other arguments of ``FILTER``."""
        if not self._function.signatures:
            address_of(self._function, FILTER)
        return float(self._function(self.handle, *arguments))
