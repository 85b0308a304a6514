"""A process over given times, traced into code that either backend can compile."""

import inspect
import math
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.op import RNGConsumerOp

from pymc_anytime.statespace.series import Grid, Times
from pymc_anytime.statespace.tracing.algebra import masked_normal_density
from pymc_anytime.statespace.tracing.draws import Draws
from pymc_anytime.statespace.tracing.integrator import LAST_STAGE, attempt
from pymc_anytime.statespace.tracing.lowering import Lowering, Theta
from pymc_anytime.statespace.tracing.scalars import (
    DRAWS,
    TIMED,
    VARYING,
    Code,
    Scalar,
    each,
    inputs,
    level_of,
    select,
    write_code,
)
from pymc_anytime.target.graphs import substitute
from pymc_anytime.target.layout import as_plain_tensor, concatenated, is_discrete

# The pieces of code. INITIAL and TRANSITION draw a state; CENTRE is TRANSITION with its normal draws at
# zero; OBSERVE is the log density of the data; EMIT draws data. DRIFT is the drift, and ATTEMPT a whole
# step of its integrator, which Numba runs in its place.
INITIAL, TRANSITION, CENTRE, ATTEMPT, OBSERVE, EMIT, DRIFT = range(7)
# A function is called so many times more to see that it has no noise of its own. A count may repeat a few times.
_RETRACES = 4


@dataclass(frozen=True, eq=False)
class Dynamics:
    """The code of a process, and the steps at which it runs. It holds no graph, and pickles."""

    codes: dict[int, Code]
    normals: dict[int, int]  # the normal draws of each piece
    parameters: int  # the length of theta
    times: Times
    grid: Grid
    state_shape: tuple[int, ...]
    state_dtype: str
    observation_shape: tuple[int, ...]
    observation_dtype: str
    joint: str  # the name of an observation's distribution that cannot be partly missing

    @property
    def dim(self) -> int:
        """The numbers in a state."""
        return math.prod(self.state_shape)

    @property
    def shapes(self) -> tuple[tuple[int, ...], ...]:
        """The shapes of the states and of the observations at all times."""
        return tuple((len(self.grid.ends), *shape) for shape in (self.state_shape, self.observation_shape))

    @property
    def noises(self) -> int:
        """The most normal draws that a step takes."""
        return max(self.normals[INITIAL], self.normals[TRANSITION])

    @property
    def untwistable(self) -> str:
        """Why the twisted filter does not apply, or nothing."""
        if is_discrete(self.state_dtype):
            return "its state is discrete"
        drawing = f"{self.codes[INITIAL]}{self.codes[TRANSITION]}"
        return "its noise is not Gaussian" if not self.noises or any(f"({draw}(" in drawing for draw in DRAWS) else ""

    @property
    def watched(self) -> np.ndarray:
        """The components of the state that the observation depends on."""
        return np.unique(np.array(re.findall(r"\bx\[(\d+)]", str(self.codes[OBSERVE])), dtype=np.int64))

    def checked(self, observed: np.ndarray) -> np.ndarray:
        """Return the data, unless the observation cannot have produced them by its type."""
        rows = observed.reshape(len(observed), -1)
        missing = np.isnan(rows)
        if is_discrete(self.observation_dtype) and (wrong := ~missing & (rows != np.rint(rows))).any():
            time = self.times.labels[np.nonzero(wrong)[0][0]]
            raise ValueError(f"The observation is discrete, but observed has {rows[wrong][0]} at time {time}.")
        if self.joint and (partial := missing.any(axis=1) & ~missing.all(axis=1)).any():
            raise ValueError(
                f"observed is partly missing at time {self.times.labels[np.argmax(partial)]}, and a part of "
                f"{self.joint} has no density of its own here. Mark the whole row as missing."
            )
        return observed


def _is_random(variable: Any) -> bool:
    return variable.owner is not None and isinstance(variable.owner.op, RNGConsumerOp)


def model_variables(graph: Any) -> list[Any]:
    """Return the named random variables that a graph reads directly."""
    named = {variable for variable in ancestors([graph]) if variable.name and _is_random(variable)}
    return [variable for variable in ancestors([graph], blockers=named) if variable in named]


def _tensor(value: Any, role: str) -> Any:
    try:
        if isinstance(value, list | tuple):
            return pt.stack([_tensor(entry, role) for entry in value])
        return as_plain_tensor(value) if isinstance(value, Variable) else pt.as_tensor(value)
    except (TypeError, NotImplementedError, ValueError) as error:
        raise TypeError(f"The {role} must be a distribution or a tensor, not {value!r}.") from error


def _same_numbers(first: Any, second: Any) -> bool:
    def numbers(graph: Any) -> list[bytes]:
        constants = (entry for entry in ancestors([graph]) if isinstance(entry, Constant) and hasattr(entry, "dtype"))
        return [np.asarray(constant.data).tobytes() for constant in constants]

    return numbers(first) == numbers(second)


class _Tracer:
    """Calls the user's functions, and lowers their graphs with one theta."""

    def __init__(self) -> None:
        self.theta = Theta()
        self._dummies: dict[Any, Any] = {}

    def graph(self, role: str, function: Any, *arguments: Any) -> Any:
        """Return what a function gives, with dummies for the model's variables. Unnamed random ones are noise."""
        model = pm.Model.get_context(error_if_none=False)
        before = set(model.named_vars) if model else set()
        output = _tensor(function(*arguments) if arguments else function, role)
        if model and (added := set(model.named_vars) - before):
            raise ValueError(f"The {role} added {sorted(added)} to the model. Use .dist(), as in pm.Normal.dist(x, 1).")
        if arguments and not all(_same_numbers(output, _tensor(function(*arguments), role)) for _ in range(_RETRACES)):
            raise ValueError(
                f"The {role} gives other numbers at each call, as with NumPy's random draws. It is traced once, so "
                "they would become constants. Write noise with PyMC's distributions, as in x + pm.Normal.dist(0, 1)."
            )
        for variable in model_variables(output):
            if variable not in self._dummies:
                self._dummies[variable] = variable.type()
        return substitute([output], self._dummies)[0]

    @contextmanager
    def lowering(self, role: str, given: dict[Any, Any], draws: Draws, times: np.ndarray) -> Iterator[Lowering]:
        """Lower graphs of one role, and check that indices that follow the time are in range at ``times``."""
        lowering = Lowering(given, self.theta, {dummy: variable for variable, dummy in self._dummies.items()}, draws)
        try:
            yield lowering
        except NotImplementedError as error:
            raise NotImplementedError(
                f"The {role} uses {error}, which cannot be compiled across particles. Any Op may act on parameters and "
                "data alone; the manual lists those that may act on the state, the time and the noise."
            ) from None
        for index, length in lowering.bounds:
            code = write_code([index])
            if level_of(index) < VARYING and not re.search(r"theta|\by\[|\bdt\b", str(code)):
                values = code.evaluate(t=times, elapsed=0.0, h=0.0)[0] + 0 * times
                if (wrong := (values >= length) | (values < -length)).any():
                    raise IndexError(
                        f"The {role} reads element {values[wrong][0]:.0f} of an array of {length}, at t = "
                        f"{times[wrong][0]:g}. A covariate must cover all times, those of a forecast too."
                    )


def _require_shape(role: str, value: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    if value.shape != shape and not value.size == math.prod(shape) == 1:
        raise ValueError(
            f"The {role} has shape {value.shape}, but the initial state has shape {shape}. They must agree."
        )
    return value.ravel()


def _log_density(observation: Any, y: Any) -> Any:
    try:
        return pm.logp(observation, y)
    except (NotImplementedError, RuntimeError, AttributeError) as error:
        raise TypeError(
            f"The observation must be a distribution with a density, such as pm.Normal.dist(x, 1) ({error})."
        ) from error


def _observe(
    tracer: _Tracer, observation: Any, given: dict[Any, Any], shape: tuple[int, ...], times: np.ndarray
) -> tuple[Code, str]:
    """Return the log density of what is present of the data, and ``Dynamics.joint``."""
    y, data = pt.tensor(shape=shape, dtype=observation.dtype), inputs("y", shape, TIMED)
    present = each("==", data, data)
    with tracer.lowering("observation", given | {y: each(select, present, data, 1.0)}, Draws(), times) as lowering:
        node = observation.owner
        if len(shape) == 1 and node and getattr(node.op, "name", "") == "multivariate_normal":
            mean, covariance = map(lowering.value, node.op.dist_params(node))
            return write_code([masked_normal_density(mean, covariance, data, present)]), ""
        terms = lowering.value(_log_density(observation, y))
    joint = "" if terms.shape == shape else str(getattr(node.op, "name", node.op))
    present = present.reshape(*terms.shape, -1)[..., 0]
    return write_code([sum(each(select, present, terms, 0.0).flat)]), joint


def trace(
    initial: Any,
    transition: Callable[..., Any],
    observation: Callable[..., Any],
    times: Times,
    drift: Any,
    dt: float | None,
) -> tuple[Dynamics, Any]:
    """Return the dynamics, and the graph of their ``theta``. A transition follows a step of any ``drift``."""
    tracer, grid = _Tracer(), times.grid(dt)
    codes: dict[int, Code] = {}
    normals = {}
    now, length = Scalar("t", TIMED), Scalar("dt", TIMED)
    t, step = pt.scalar("t", dtype="int64" if times.whole else "float64"), pt.dscalar("dt")

    def draw(piece: int, role: str, graph: Any, given: dict[Any, Any], at: np.ndarray) -> np.ndarray:
        draws = Draws(centred=piece == CENTRE)
        with tracer.lowering(role, given, draws, at) as lowering:
            value: np.ndarray = lowering.value(graph)
        codes[piece], normals[piece] = write_code(value.flat), draws.normals
        return value

    first = tracer.graph("initial state", initial)
    shape = draw(INITIAL, "initial state", first, {}, grid.times[:1]).shape
    state = inputs("x", shape, VARYING)
    parameters = inspect.signature(transition).parameters.values()
    takes_step = (
        sum(entry.default is entry.empty and entry.kind <= entry.POSITIONAL_OR_KEYWORD for entry in parameters) == 3
    )
    # A state is whole only if it starts whole and stays so.
    for dtype in ("int64", "float64")[not is_discrete(first.dtype) or drift is not None :]:
        x = pt.tensor("x", shape=shape, dtype=dtype)
        following = tracer.graph("transition", transition, *(x, t, step)[: 2 + takes_step])
        if is_discrete(following.dtype):
            break
    given = {x: state, t: now, step: length}
    for piece in (TRANSITION, CENTRE):
        _require_shape("transition", draw(piece, "transition", following, given, grid.times[1:]), shape)

    if drift is not None:
        clock = pt.dscalar("t")
        slope = tracer.graph("drift", drift, x, clock)
        if any(map(_is_random, ancestors([slope]))):
            raise ValueError("The drift must not be random. Noise belongs in the diffusion.")
        visited = np.concatenate([grid.times[:-1], grid.times[:-1] + LAST_STAGE * grid.lengths[1:]])

        def slope_at(values: np.ndarray, time: Any) -> np.ndarray:
            with tracer.lowering("drift", {x: values.reshape(shape), clock: time}, Draws(), visited) as lowering:
                return _require_shape("drift", lowering.value(slope), shape)

        codes[DRIFT] = write_code(slope_at(state, Scalar("t", TIMED)))
        codes[ATTEMPT] = write_code(
            attempt(slope_at, state.ravel(), now, Scalar("elapsed", VARYING), Scalar("h", VARYING))
        )

    seen = tracer.graph("observation", observation, x, t)
    seen_shape = draw(EMIT, "observation", seen, given, times.values).shape
    codes[OBSERVE], joint = _observe(tracer, seen, given, seen_shape, times.values)
    # One entry more, so that theta is never empty.
    size = tracer.theta.size + 1
    dynamics = Dynamics(codes, normals, size, times, grid, shape, dtype, seen_shape, seen.dtype, joint)
    return dynamics, pt.specify_shape(concatenated([*tracer.theta.parts, pt.zeros(1)]), (size,))
