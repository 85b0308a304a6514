"""The density of a model with particle filters, which compiled loops can call.

A twisted filter depends on all its data, so it joins the likelihood that is tempered first, as any filter may.
Data then arrive at the bootstrap filters time after time: ``base`` holds all before the latest arrival, and
``likelihood`` the latest. A row carries the states and log weights of each bootstrap filter.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pymc as pm

from pymc_anytime.compiled.jit import address_of, cached, inlined
from pymc_anytime.compiled.pointers import TuplePointer, loader
from pymc_anytime.core.clock import current_clock
from pymc_anytime.model.density import Density
from pymc_anytime.model.evaluation.functions import uses_jax
from pymc_anytime.model.evaluation.op_kinds import ops_in
from pymc_anytime.model.graph_density import GraphDensity
from pymc_anytime.model.signature import SIGNATURE, call_density
from pymc_anytime.model.structure.flat_model import FlatModel
from pymc_anytime.model.vector_function import VectorFunction
from pymc_anytime.statespace.filters import tuning
from pymc_anytime.statespace.filters.choosing import CHECKED_SIZE, WITNESS_SIZE
from pymc_anytime.statespace.filters.engine import NOTHING, Engine, NumbaEngine, call_filter
from pymc_anytime.statespace.variable import data_of, state_spaces

# Columns of the table of filters. The latest arrival is of the times from _START up to _STOP.
_ADDRESS, _HANDLE, _THETA, _DATA, _CARRIED, _CARRIED_END, _SIZE, _START, _STOP = range(9)
_DEADLINE, _ARRIVED, _EXTENDING = range(3)


class _Workspace(NamedTuple):
    dim: int
    static: tuple[int, int]
    parameters: tuple[int, int]
    filters: np.ndarray
    theta: np.ndarray
    data: np.ndarray
    control: np.ndarray
    clock: np.ndarray
    rng: Any


_load = loader(
    _Workspace(
        0, (0, 0), (0, 0), np.empty((0, 0), np.int64), NOTHING, NOTHING, NOTHING, NOTHING, np.random.default_rng(0)
    )
)


@inlined
def _add_filters(w: _Workspace, row: np.ndarray, place: int, carrying: bool, latest: bool) -> None:
    """Add the filters of one kind to a density of the row, over the latest arrival or all before it."""
    for entry in w.filters:
        start, stop = (entry[_START], entry[_STOP]) if latest else (0, entry[_START])
        carried = row[entry[_CARRIED] : entry[_CARRIED_END]]
        if start < stop and carrying == (len(carried) > 0) and abs(row[w.dim] + row[w.dim + 1]) < math.inf:
            model = entry[_HANDLE], w.theta[entry[_THETA] :], w.data[entry[_DATA] :]
            run = entry[_SIZE], start, stop, carried, row[:0], w.clock, w.control[_DEADLINE], w.rng
            row[place] += call_filter(entry[_ADDRESS], model + run)


def _evaluate(handle: int, row: np.ndarray, gradient: np.ndarray, beta: float) -> None:
    w = _load(handle)
    base, likelihood, fresh = w.dim, w.dim + 1, not w.control[_EXTENDING]
    if fresh:
        call_density(w.static[0], (w.static[1], row, gradient, beta))
    if not abs(row[base] + row[likelihood]) < math.inf:
        return
    call_density(w.parameters[0], (w.parameters[1], row, w.theta, beta))
    if fresh:
        _add_filters(w, row, likelihood, False, True)
    if w.control[_ARRIVED] and abs(row[likelihood]) < math.inf:
        row[base] += row[likelihood]
        row[likelihood] = 0.0
        if fresh:
            _add_filters(w, row, base, True, False)
        _add_filters(w, row, likelihood, True, True)


_compiled_evaluate = cached(_evaluate, nogil=False, _nrt=False)


@dataclass
class Term:
    """One ``StateSpace`` of the model: its candidate filters, and the one in use."""

    name: str
    engines: list[Engine]
    data: np.ndarray
    theta: slice
    fixed_size: int | None
    chosen: int = 0
    size: int = 0
    all_at_once: bool = False

    def __post_init__(self) -> None:
        self.witnesses = tuning.witnesses_for(self.engines)

    @property
    def engine(self) -> Engine:
        """The filter in use."""
        return self.engines[self.chosen]

    @property
    def carried(self) -> bool:
        """Whether each particle carries this filter from time to time, in place of running it on all the data."""
        return not (self.all_at_once or self.engine.twisted or not self.engine.resumable)


class FilteredDensity(Density):
    """A static density with the filters of a model's ``StateSpace`` variables. It starts with all the data.

    If it is ``free`` to, it takes exact filters. With those alone it is not ``filtered``, and is like any density.
    """

    noisy = filtered = True
    kind: type[Engine] = NumbaEngine

    def __init__(
        self, flat: FlatModel, static: GraphDensity, compile_kwargs: dict[str, Any], free: bool = False
    ) -> None:
        model: pm.Model = flat.model
        self.dim, self.discrete, self.static = static.dim, static.discrete, static
        self.terms, size = [], 0
        for rv in (variables := state_spaces(model)):
            given = rv.owner.op.specification
            engines = tuning.candidates(given.dynamics, given.method_if(free), given.dtype, self.kind)
            self.terms.append(
                Term(
                    rv.name,
                    engines,
                    data_of(model, rv),
                    slice(size, size := size + given.dynamics.parameters),
                    1 if engines[0].exact else given.size,
                )
            )
        self.filtered = not all(term.engine.exact for term in self.terms)
        thetas = model.replace_rvs_by_values([rv.owner.inputs[1] for rv in variables])
        self._parameters = VectorFunction(flat, thetas, compile_kwargs, "the parameters of the process")
        static.further_functions.append(self._parameters)
        self._example, self._theta = np.nan_to_num(flat.layout.join(flat.example)), np.zeros(size)
        self._control, self.rng = np.array([math.inf, 0.0, 0.0]), np.random.default_rng(0)
        self._pointer: TuplePointer | None = None
        self.reset()

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_pointer": None, "address": 0}

    @property
    def abandon_at(self) -> float:
        """A filter that is still running then gives up."""
        return float(self._control[_DEADLINE])

    @abandon_at.setter
    def abandon_at(self, moment: float) -> None:
        self._control[_DEADLINE] = moment

    @property
    def evaluations(self) -> int:
        """How often this process has evaluated the likelihood. Taking a filter on to more data does not count."""
        return self.static.evaluations

    @evaluations.setter
    def evaluations(self, count: int) -> None:
        self.static.evaluations = count

    @property
    def handle(self) -> int:
        """What identifies this density to compiled code."""
        assert self._pointer is not None
        return self._pointer.address

    @property
    def working_memory(self) -> int:
        """The bytes that an evaluation needs besides its row."""
        return max(8 * term.size * (2 * term.engine.dynamics.dim + 5) for term in self.terms)

    @property
    def setup(self) -> list[list[int]]:
        """Each term's filter and number of particles."""
        return [[term.chosen, term.size] for term in self.terms]

    def reset(self, filters: list[int] | None = None, at_once: bool = False) -> None:
        """Take these filters, or the first, with their first numbers of particles and all the data.

        If they run ``at_once``, none is carried.
        """
        for term in self.terms:
            term.all_at_once = at_once
        chosen = zip(filters or [0] * len(self.terms), self.terms, strict=True)
        self.configure([[place, term.fixed_size or tuning.FIRST_SIZE] for place, term in chosen])

    def configure(self, setup: list[list[int]], start: int = 0, stop: int | None = None) -> None:
        """Choose the filters, and let the ``arrivals`` from ``start`` up to ``stop`` be the latest."""
        for term, (chosen, size) in zip(self.terms, setup, strict=True):
            term.chosen, term.size = chosen, size
        sequential = [term.engine.dynamics.times.values for term in self.terms if term.carried]
        self.arrivals = np.unique(np.concatenate([NOTHING, *sequential]))
        self._edges = np.append(self.arrivals, math.inf)
        self._table = np.zeros((len(self.terms), _STOP + 1), dtype=np.int64)
        data, self.carried = 0, 0
        for term, entry in zip(self.terms, self._table, strict=True):
            first = self.width
            self.carried += term.engine.carried_width(term.size) if term.carried else 0
            entry[_THETA:_START] = term.theta.start, data, first, self.width, term.size
            data += term.data.size
        self.arrive(start, len(self.arrivals) if stop is None else stop)
        if self.address:
            self._publish()

    def times_within(self, term: Term, arrivals: Any) -> Any:
        """Return how many of a term's times are among the first ``arrivals``."""
        return np.searchsorted(term.engine.dynamics.times.values, self._edges[arrivals] if term.carried else math.inf)

    def arrive(self, start: int, stop: int, extending: bool = False) -> None:
        """Let the arrivals from ``start`` up to ``stop`` be the latest.

        While ``extending``, an evaluation takes a row that holds the earlier ones, and adds only these.
        """
        for term, entry in zip(self.terms, self._table, strict=True):
            entry[_START:] = self.times_within(term, start) if term.carried else 0, self.times_within(term, stop)
        self._control[[_ARRIVED, _EXTENDING]] = stop > 0, extending

    @property
    def arrived(self) -> bool:
        """Whether any data have come to the filters that are carried."""
        return bool(self._control[_ARRIVED])

    @property
    def extending(self) -> bool:
        """Whether an evaluation only adds the latest arrivals."""
        return bool(self._control[_EXTENDING])

    def latest(self) -> list[tuple[Term, range, slice]]:
        """Return each term, its times in the latest arrivals, and the cells of a row that it carries."""
        pairs = zip(self.terms, self._table.tolist(), strict=True)
        return [(term, range(*entry[_START:]), slice(*entry[_CARRIED:_SIZE])) for term, entry in pairs]

    def _publish(self) -> None:
        for term, entry in zip(self.terms, self._table, strict=True):
            entry[:_THETA] = term.engine.address, term.engine.handle
        self._clock = current_clock().state
        static, parameters = ((function.address, function.handle) for function in (self.static, self._parameters))
        data = np.concatenate([term.data.ravel() for term in self.terms])
        workspace = _Workspace(
            self.dim, static, parameters, self._table, self._theta, data, self._control, self._clock, self.rng
        )
        if self._pointer is None:
            self._pointer = TuplePointer(workspace)
        else:
            self._pointer.replace(workspace)

    def link(self) -> None:
        """Finish compiling in this process, or load from the disk cache."""
        if not self.address:
            self.static.link()
            self._parameters.link()
            self.noisy = self.filtered or self.static.noisy or self._parameters.noisy
            self.obstacle = self.obstacle or self.static.obstacle or self._parameters.obstacle
            in_python = any(engine.interruptible for term in self.terms for engine in term.engines)
            self.obstacle = self.obstacle or "the process's steps are NumPy code" * in_python
            self.interruptible = in_python or (self.static.interruptible and self.kind is NumbaEngine)
            theta = self.theta(self._example)
            for term in self.terms:
                for engine in term.engines:
                    # Under JAX each size compiles, also those of the pilot and of the checks.
                    sizes = [tuning.FIRST_SIZE] * (len(term.engines) > 1) + [CHECKED_SIZE] * engine.twisted
                    for size in {*sizes, term.fixed_size or tuning.FIRST_SIZE}:
                        engine.warm_up(theta[term.theta], term.data, size)
                for witness in term.witnesses[:1]:
                    witness.warm_up(theta[term.theta], term.data, WITNESS_SIZE)
            self.address = address_of(_compiled_evaluate, SIGNATURE)
            self._publish()

    def write_on(self, position: np.ndarray) -> None:
        """From now on, copy each position to this array before it is evaluated."""
        self.static.write_on(position)

    def reseed(self, rng: np.random.Generator) -> None:
        """Give the filters a new random stream."""
        self.static.reseed(rng)
        self.rng.bit_generator.state = np.random.PCG64(rng.integers(2**63)).state
        if current_clock().state is not self._clock:
            self._publish()

    def theta(self, position: np.ndarray) -> np.ndarray:
        """Return the parameters of all filters at a position."""
        theta = np.empty_like(self._theta)
        self._parameters.fill(np.ascontiguousarray(position), theta)
        return theta

    def without_filters(self, position: np.ndarray) -> float:
        """Return the log density of all else in the model."""
        return float(self.static.at(position).target())

    def base(self, row: np.ndarray) -> float:
        """Return the log density of the prior."""
        return self.static.base(row)

    def evaluate(self, row: np.ndarray) -> None:
        """Fill a row from its position."""
        _compiled_evaluate(self.handle, row, NOTHING, 1.0)


def host_keywords(model: pm.Model, compile_kwargs: dict[str, Any]) -> dict[str, Any]:
    """Return how to compile all but the filters. It is too little work to send to a device, unless an Op needs JAX."""
    if not (state_spaces(model) and uses_jax(compile_kwargs)):
        return compile_kwargs
    modules = {type(op).__module__ for op in ops_in([*model.basic_RVs, *model.potentials])}
    known = all(name.startswith(("pytensor.", "pymc.", "pymc_anytime.")) and "jax" not in name for name in modules)
    return {} if known else compile_kwargs
