"""Finds a process's exact filter, and runs it as the particle filters are run."""

from functools import cached_property, partial
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from pymc_anytime.compiled.jit import address_of
from pymc_anytime.compiled.pointers import TuplePointer
from pymc_anytime.compiled.waiting import Loop
from pymc_anytime.statespace.filters.cpu.explanations import FILTER
from pymc_anytime.statespace.filters.engine import Engine, wants_path
from pymc_anytime.statespace.filters.exact.expressions import NotExact
from pymc_anytime.statespace.filters.exact.finite import Finite, finite_form
from pymc_anytime.statespace.filters.exact.forward import Chain, run_forward
from pymc_anytime.statespace.filters.exact.kalman import ANY_DIM, System, kalman_for
from pymc_anytime.statespace.filters.exact.linear import Linear, linear_form
from pymc_anytime.statespace.filters.exact.tables import FILL, Clock, Part, compile_parts
from pymc_anytime.statespace.tracing.dynamics import Dynamics
from pymc_anytime.statespace.tracing.pieces import JUMP

# Up to this size of the state, a Kalman filter whose loops are unrolled is several times as fast.
_UNROLLED = 2

_forms: WeakKeyDictionary[Dynamics, Linear | Finite | str] = WeakKeyDictionary()


def _find_form(dynamics: Dynamics) -> Linear | Finite | str:
    if dynamics.simulator:
        return "Its steps are the user's own code."
    lengths = np.unique(dynamics.grid.lengths[1:])
    # With equal steps, most matrices do not follow the time.
    given = {"dt": float(lengths[0])} if len(lengths) == 1 else {}
    reasons = []
    for name, find in (("Kalman filter", linear_form), ("forward algorithm", finite_form)):
        try:
            return find(dynamics, given)
        except NotExact as reason:
            reasons.append(f"The {name} does not fit, as {reason}.")
    return " ".join(reasons)


def exact_form(dynamics: Dynamics) -> Linear | Finite | str:
    """Return the matrices of a process's exact filter, or say why it has none."""
    if dynamics not in _forms:
        _forms[dynamics] = _find_form(dynamics)
    return _forms[dynamics]


def _compile_form(dynamics: Dynamics, form: Linear | Finite) -> tuple[Any, list[Part]]:
    """Return the function that fills a form's matrices, and their parts."""
    times, lengths, ends = dynamics.grid
    at_start = Clock(times[:1], lengths[:1])
    matrices = [
        (form.initial, at_start),
        (form.transition, Clock(times, lengths)),
        (form.observation, Clock(times[ends], lengths[ends])),
    ]
    if isinstance(form, Linear):
        matrices.append((form.drift, at_start))
    return compile_parts(matrices, dynamics.seen)


def _description(dynamics: Dynamics, form: Linear | Finite, address: int, parts: list[Part]) -> System | Chain:
    """Return what the compiled filter reads of a process."""
    lengths = np.array(dynamics.grid.lengths, dtype=float)
    ends = np.array(dynamics.grid.ends, dtype=np.int64)
    if isinstance(form, Finite):
        initial, transition, observation = parts
        return Chain(address, initial, transition, observation, form.states, JUMP in dynamics.codes, lengths, ends)

    dim = dynamics.dim
    # The flow of a drift may lead from any component to any other.
    coupled = np.ones((dim, dim), bool) if len(form.drift) else form.transition[:, :dim] != 0
    numbers_of_each_noise = np.count_nonzero(form.observation[:, dim:-1] != 0, axis=0)
    initial, transition, observation, drift = parts
    return System(
        address=address,
        initial=initial,
        transition=transition,
        observation=observation,
        drift=drift,
        entries=np.array(np.argwhere(coupled), np.uint64, order="C"),
        correlated=bool((numbers_of_each_noise > 1).any()),
        lengths=lengths,
        ends=ends,
        resets=dynamics.resets,
        accumulators=dynamics.accumulators.astype(np.int64),
    )


class ExactEngine(Engine):
    """The Kalman filter or the forward algorithm. It ignores the number of particles, and does not simulate."""

    resumable = False

    @property
    def _form(self) -> Any:
        return exact_form(self.dynamics)

    def _function(self, draws_path: bool) -> Any:
        if isinstance(self._form, Finite):
            return run_forward
        unrolled = self.dynamics.dim <= _UNROLLED and self.dynamics.seen == 1 and not draws_path
        return kalman_for(self.dynamics.dim if unrolled else ANY_DIM, draws_path)

    @property
    def label(self) -> str:
        """What a result calls this filter."""
        return "Kalman" if isinstance(self._form, Linear) else "forward"

    def loops(self) -> list[Loop]:
        """Return the package's functions that it needs."""
        function = self._function(draws_path=False)
        return [Loop("the exact filter", function, partial(address_of, function, FILTER))]

    @cached_property
    def _pointer(self) -> TuplePointer:
        # The address is valid only while the function lives.
        self._fill, parts = _compile_form(self.dynamics, self._form)
        return TuplePointer(_description(self.dynamics, self._form, address_of(self._fill, FILL), parts))

    @property
    def handle(self) -> int:
        """The first argument of the compiled functions."""
        return self._pointer.address

    @property
    def address(self) -> int:
        """The address of the compiled function of the type ``FILTER``, for calls without a path."""
        return address_of(self._function(draws_path=False), FILTER)

    @property
    def path_address(self) -> int:
        """The address of the one for calls with a path."""
        return address_of(self._function(draws_path=True), FILTER)

    def run(self, *arguments: Any) -> float:
        """Filter, with the other arguments of ``FILTER``."""
        function = self._function(wants_path(arguments))
        if not function.signatures:
            address_of(function, FILTER)
        return float(function(self.handle, *arguments))
