"""Traces a process over given times."""

import inspect
import logging
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors, graph_inputs

from pymc_anytime.model.distributions import with_exact_draws
from pymc_anytime.model.evaluation.comparison import points_to_compare
from pymc_anytime.model.evaluation.editing import substitute
from pymc_anytime.model.evaluation.functions import evaluate_many
from pymc_anytime.model.layout import concatenated, is_discrete
from pymc_anytime.model.prior import why_no_draws
from pymc_anytime.statespace.processes.series import Grid, Times
from pymc_anytime.statespace.tracing import jumps
from pymc_anytime.statespace.tracing.choices import Choices, Chosen
from pymc_anytime.statespace.tracing.draws import Draws
from pymc_anytime.statespace.tracing.dynamics import Dynamics
from pymc_anytime.statespace.tracing.integrator import LAST_STAGE, attempt
from pymc_anytime.statespace.tracing.lowering import shape_of
from pymc_anytime.statespace.tracing.observation import trace_observation
from pymc_anytime.statespace.tracing.parts import Parts, entries_of
from pymc_anytime.statespace.tracing.pieces import (
    ATTEMPT,
    CENTRE,
    DRIFT,
    EMIT,
    INITIAL,
    JUMP,
    OBSERVE,
    PARAMETERS,
    TRANSITION,
)
from pymc_anytime.statespace.tracing.scalars import TIMED, VARYING, Code, Scalar, inputs, write_code
from pymc_anytime.statespace.tracing.tracer import Tracer, is_random, model_variables
from pymc_anytime.statespace.tracing.verification import Comparison

_log = logging.getLogger("pymc.anytime")

# The traced arithmetic is compared with PyTensor's among this many draws of the parameters.
_PRIOR_DRAWS = 20
_NOW, _LENGTH = Scalar("t", TIMED), Scalar("dt", TIMED)


@dataclass(frozen=True, kw_only=True)
class Definition:
    """A process as the user wrote it. A step follows any ``drift`` or ``rates``, and then makes the ``transition``."""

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
        """Whether the transition is told the length of its step."""
        parameters = inspect.signature(self.transition).parameters.values()
        positional = [entry for entry in parameters if entry.kind <= entry.POSITIONAL_OR_KEYWORD]
        # With sub-steps, a default for the third argument is not what the user means to use.
        told = self.dt is not None and [entry.name for entry in positional[2:3]] == ["dt"]
        return told or sum(entry.default is entry.empty for entry in positional) == 3


def _time(values: np.ndarray) -> Any:
    return pt.scalar("t", dtype="int64" if (values == np.rint(values)).all() else "float64")


class _Trace:
    """Collects the pieces of one process."""

    def __init__(self, definition: Definition, tracer: Tracer, start: float) -> None:
        self._definition, self._tracer = definition, tracer
        self.codes: dict[int, Code] = {}
        self.normals: dict[int, int] = {}
        self.choices: dict[int, Choices | None] = {}
        self.state = self.read(INITIAL, "initial state", definition.initial, start)
        if not self.state.size:
            raise ValueError("The initial state is empty.")
        if definition.drift:
            self.state = replace(self.state, dtypes=dict.fromkeys(self.state.shapes, "float64"))
        self._flat = inputs("x", (self.state.size,), VARYING)
        self._name_the_state()

    def read(self, piece: int, role: str, value: Any, time: float) -> Parts:
        """Write the code of a value that does not depend on the state, and return its parts."""
        entries, kind = entries_of(value, lists=piece == PARAMETERS)
        graphs, draws = self._tracer.graphs(role, lambda: list(entries.values())), Draws()
        with self._tracer.lowering(role, {}, draws, np.array([time])) as lowering:
            values = [lowering.value(graph) for graph in graphs]
        self.codes[piece], self.normals[piece] = write_code(x for array in values for x in array.flat), draws.normals
        if piece == INITIAL and not draws.normals:
            with self._tracer.lowering(role, {}, chosen := Chosen(), np.array([time])) as lowering:
                self.choices[piece] = chosen.choices([x for graph in graphs for x in lowering.value(graph).flat])
        dtypes = ["int64" if is_discrete(graph.dtype) else "float64" for graph in graphs]
        return Parts(
            dict(zip(entries, map(np.shape, values), strict=True)), dict(zip(entries, dtypes, strict=True)), kind
        )

    def _name_the_state(self) -> None:
        shapes, dtypes = self.state.shapes, self.state.dtypes
        self._parts = [pt.tensor(f"x{name and [name]}", shape=shapes[name], dtype=dtypes[name]) for name in shapes]

    @property
    def x(self) -> Any:
        """The symbolic state. Each call of a user's function gets a dict of its own, which it may change."""
        return self.state.packed(self._parts)

    def given(self, flat: np.ndarray | None = None) -> dict[Any, Any]:
        """Return the values of the symbolic state."""
        return dict(zip(self._parts, self.state.split(self._flat if flat is None else flat), strict=True))

    def _widen(self, graphs: list[Any]) -> bool:
        """Make real the parts that these graphs make real, and return whether there were any."""
        pairs = zip(self.state.dtypes.items(), graphs, strict=True)
        dtypes = {name: dtype if is_discrete(graph.dtype) else "float64" for (name, dtype), graph in pairs}
        if changed := dtypes != self.state.dtypes:
            self.state = replace(self.state, dtypes=dtypes)
            self._name_the_state()
        return changed

    def _joined(self, role: str, values: list[np.ndarray], fills: bool = False) -> np.ndarray:
        """Return a value for each part as a flat state. If it ``fills``, one number may stand for a whole part."""
        for (name, shape), value in zip(self.state.shapes.items(), values, strict=True):
            if value.shape != shape and not (value.size == 1 and (fills or math.prod(shape) == 1)):
                raise ValueError(
                    f"The {role} has shape {value.shape}{name and f' for {name!r}'}, but the initial state has shape "
                    f"{shape}. They must agree."
                )
        sizes = map(math.prod, self.state.shapes.values())
        return np.concatenate([np.resize(value, size) for value, size in zip(values, sizes, strict=True)])

    def transition(self, grid: Grid) -> None:
        """Trace the transition. A part of the state is whole only if it starts whole and stays so."""
        definition, t, step = self._definition, _time(grid.times[1:]), pt.dscalar("dt")

        def call() -> list[Any]:
            return self.state.unpacked(
                definition.transition(*(self.x, t, step)[: 2 + definition.takes_step]), "transition"
            )

        while self._widen(graphs := self._tracer.graphs("transition", call)):
            pass
        for piece in (TRANSITION, CENTRE):
            draws, given = Draws(centred=piece == CENTRE), self.given() | {t: _NOW, step: _LENGTH}
            with self._tracer.lowering("transition", given, draws, grid.times[1:], grid.lengths[1:]) as lowering:
                values = self._joined("transition", [lowering.value(graph) for graph in graphs])
            self.codes[piece], self.normals[piece] = write_code(values), draws.normals
        if self.choices.get(INITIAL) and not draws.normals:
            with self._tracer.lowering(
                "transition", given, chosen := Chosen(), grid.times[1:], grid.lengths[1:]
            ) as low:
                self.choices[TRANSITION] = chosen.choices(self._joined("transition", [*map(low.value, graphs)]))

    def drift(self, drift: Callable[..., Any], grid: Grid) -> None:
        """Trace the drift, and a step of its integrator."""
        clock = pt.dscalar("t")
        slopes = self._tracer.graphs("drift", lambda: self.state.unpacked(drift(self.x, clock), "drift"))
        if any(map(is_random, ancestors(slopes))):
            raise ValueError("The drift must not be random. Noise belongs in the diffusion.")
        visited = np.concatenate([grid.times[:-1], grid.times[:-1] + LAST_STAGE * grid.lengths[1:]])

        def slope_at(values: np.ndarray, time: Any) -> np.ndarray:
            with self._tracer.lowering("drift", self.given(values) | {clock: time}, Draws(), visited) as lowering:
                return self._joined("drift", [lowering.value(slope) for slope in slopes])

        self.codes[DRIFT] = write_code(slope_at(self._flat, _NOW))
        stepped = attempt(slope_at, self._flat, _NOW, Scalar("elapsed", VARYING), Scalar("h", VARYING))
        self.codes[ATTEMPT] = write_code(stepped)

    def jumps(self, rates: Callable[..., Any], times: Times) -> Grid:
        """Trace the events, and return their steps."""
        tracer, clock, (events, kind) = self._tracer, pt.dscalar("t"), _events(self._definition.changes)
        changes = [tracer.graphs("changes", partial(self.state.unpacked, own, "changes", 0)) for own in events.values()]
        for change in changes:
            self._widen(change)

        def call() -> list[Any]:
            value = rates(self.x, clock)
            if isinstance(value, Mapping) != (kind is dict) or (kind is dict and set(value) != set(events)):
                raise ValueError("rates and changes must both be lists, or both dicts with the same names of events.")
            return (
                [value[name] for name in events]
                if kind is dict
                else list(value)
                if isinstance(value, list | tuple)
                else [value]
            )

        graphs = tracer.graphs("rates", call)
        if any(map(is_random, ancestors(graphs + [graph for change in changes for graph in change]))):
            raise ValueError("The rates and the changes must not be random. The noise is in the events themselves.")
        timed = clock in set(ancestors(graphs))
        grid = times.even_grid(self._definition.t0, lambda gaps: np.full(len(gaps), jumps.STEPS_A_GAP if timed else 1))

        def rates_at(time: Any) -> np.ndarray:
            with tracer.lowering(
                "rates", self.given() | {clock: time}, Draws(), grid.times[:-1], grid.lengths[1:]
            ) as low:
                values = np.concatenate([low.value(graph).ravel() for graph in graphs])
            if len(values) != len(changes):
                raise ValueError(f"rates lists {len(values)} events, but changes lists {len(changes)}.")
            return values

        with tracer.lowering("changes", {}, Draws(), grid.times[:1]) as lowering:
            rows = [[lowering.value(graph) for graph in change] for change in changes]
        matrix = np.array([self._joined("change", row, fills=self.state.kind is dict) for row in rows])
        self.codes[JUMP] = write_code(jumps.jump(rates_at, timed, matrix, self._flat, _NOW, _LENGTH))
        self.choices[JUMP] = Choices(write_code([*matrix.flat, *rates_at(_NOW)]), [("rates", len(changes))])
        return grid


def _events(changes: Any) -> tuple[dict[Any, Any], type | None]:
    events, kind = entries_of(list(changes) if isinstance(changes, np.ndarray) else changes, lists=True)
    if kind is None or not events:
        raise TypeError(
            f"changes must list what each event adds to the state, such as [[-1, 1], [0, -1]], not {changes!r}."
        )
    return events, kind


def trace(definition: Definition, times: Times, unit: Any = None, units: int = 0) -> tuple[Dynamics, Any]:
    """Return the dynamics, and the graph of their ``theta``. A panel's definition is of a symbolic ``unit``."""
    distrusted: list[Any] = []
    while True:
        dynamics, theta = _trace_with(tracer := Tracer(times, unit, units, distrusted), definition, times, units)
        differences = map(dynamics.comparison.first_difference, _draws_of(theta))
        if (op := next(filter(None, differences), None)) is None:
            break
        distrusted.append(op)
    if tracer.foreign:
        _log.info("PyTensor's Numba linker computes %s, one particle at a time.", ", ".join(sorted(tracer.foreign)))
    return dynamics, theta


def _draws_of(theta: Any) -> np.ndarray:
    """Return the usual and the extreme ones of some draws of theta. A parameter that has no draws is taken as 1."""
    ones = {x: pt.ones(shape_of(x), x.dtype) for x in model_variables(theta) if why_no_draws([x])}
    (theta,) = with_exact_draws(substitute([theta], ones))
    free = [x for x in graph_inputs([theta]) if not isinstance(x, Constant | SharedVariable)]
    try:
        given = {x: np.ones([length or 1 for length in x.type.shape], x.dtype) for x in free}
        return points_to_compare(evaluate_many([theta], given, _PRIOR_DRAWS)[0], 0, beyond=False)[:3]
    except Exception:  # The samplers will say what is wrong with the parameters.
        return np.empty((0, 0))


def _trace_with(tracer: Tracer, definition: Definition, times: Times, units: int) -> tuple[Dynamics, Any]:
    t0, dt = definition.t0, definition.dt
    grid = times.regular_grid(t0, dt) if definition.drift and dt else times.grid(t0, dt)
    pieces, simulator = _Trace(definition, tracer, grid.times[0]), None
    if definition.rates:
        grid = pieces.jumps(definition.rates, times)
    pieces.transition(grid)
    if definition.drift:
        pieces.drift(definition.drift, grid)
    if definition.simulator:
        simulator = definition.simulator, pieces.read(PARAMETERS, "parameters", definition.parameters, grid.times[0])
    codes, normals, t = pieces.codes, pieces.normals, _time(times.values)
    codes[OBSERVE], codes[EMIT], normals[EMIT], observed = trace_observation(
        tracer, lambda: definition.observation(pieces.x, t), pieces.given() | {t: _NOW}, times.values
    )
    # One entry more, so that theta is never empty.
    size, accumulators = tracer.theta.size + 1, pieces.state.places(definition.accumulators)
    comparison = Comparison([step for own in tracer.steps.values() for step in own], codes, grid, max(normals.values()))
    dynamics = Dynamics(
        codes,
        normals,
        size,
        times,
        grid,
        pieces.state,
        observed,
        accumulators,
        simulator,
        units,
        comparison,
        pieces.choices,
    )
    theta = pt.specify_shape(concatenated([*tracer.theta.parts, pt.zeros(1)]), (size,))
    # ``model.guards.indices`` checks these again at each call, since pm.set_data may have changed them.
    theta.tag.lookups = tracer.lookups
    return dynamics, theta
