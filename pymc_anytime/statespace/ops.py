"""The PyTensor Ops that simulate a process and estimate its likelihood, under each linker.

Each takes a random generator and returns the next one, as PyTensor's random variables do.
"""

import copy
import math
from functools import cache
from typing import Any

import numba
import numpy as np
import pytensor.tensor as pt
from pytensor.compile import optdb
from pytensor.graph.basic import Apply
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.tensor.random.op import RNGConsumerOp

from pymc_anytime.compat.pytensor_internals import generator_copier, register_with_numba
from pymc_anytime.statespace.filters.engine import Engine, NumbaEngine, call_filter, call_simulation
from pymc_anytime.statespace.filters.tuning import refuse_under_jax

_copy_generator = generator_copier()


class _ProcessOp(RNGConsumerOp):
    """What both Ops share. One with a ``destroy_map`` advances its generator in place."""

    def __init__(self, engine: Engine, size: int = 0, automatic: bool = False) -> None:
        self.engine, self.size, self.automatic = engine, size, automatic
        self.destroy_map: dict[int, list[int]] = {}

    def update(self, node: Apply) -> dict[Any, Any]:
        """Say which output follows the generator."""
        return {node.inputs[0]: node.outputs[0]}

    def do_constant_folding(self, fgraph: Any, node: Apply) -> bool:
        """Say no: each call draws afresh."""
        return False

    def perform(self, node: Apply, inputs: list[Any], outputs: list[list[Any]]) -> None:
        """Evaluate from Python."""
        rng = inputs[0] if self.destroy_map else copy.deepcopy(inputs[0])
        for cell, value in zip(outputs, (rng, *self._draw(rng, *inputs[1:])), strict=True):
            cell[0] = value

    def _draw(self, rng: np.random.Generator, *inputs: np.ndarray) -> tuple[np.ndarray, ...]:
        raise NotImplementedError


class Simulate(_ProcessOp):
    """Maps (generator, theta) to (generator, states, observations)."""

    def make_node(self, rng: Any, theta: Any) -> Apply:
        """Apply the Op."""
        outputs = [pt.tensor(shape=shape, dtype="float64") for shape in self.engine.dynamics.shapes]
        return Apply(self, [rng, theta], [rng.type(), *outputs])

    def _draw(self, rng: np.random.Generator, *inputs: np.ndarray) -> tuple[np.ndarray, ...]:
        self.engine.dynamics.require_emission()
        return self.engine.simulate(inputs[0], rng)


class LogLikelihood(_ProcessOp):
    """Maps (generator, theta, observations) to (generator, the log of an unbiased estimate of the likelihood)."""

    def make_node(self, rng: Any, theta: Any, observed: Any) -> Apply:
        """Apply the Op."""
        observed = pt.specify_shape(pt.as_tensor(observed).astype("float64"), self.engine.dynamics.shapes[1])
        return Apply(self, [rng, theta, observed], [rng.type(), pt.dscalar()])

    def _draw(self, rng: np.random.Generator, *inputs: np.ndarray) -> tuple[np.ndarray, ...]:
        return (np.array(self.engine.estimate(inputs[0], inputs[1], self.size, rng)),)


@node_rewriter([_ProcessOp], inplace=True)
def _advance_in_place(_graph: Any, node: Apply) -> list[Any] | None:
    if node.op.destroy_map:
        return None
    op = copy.copy(node.op)
    op.destroy_map = {0: [0]}
    return list(Apply(op, node.inputs, [output.type() for output in node.outputs]).outputs)


optdb.register(
    "pymc_anytime_make_inplace",
    in2out(_advance_in_place, ignore_newtrees=True),
    "fast_run",
    "inplace",
    position=50.9,
)


# The functions hold addresses of this process, so they have no key for the disk cache.
@register_with_numba(Simulate)
def _simulate_in_numba(op: Simulate, **_: Any) -> tuple[Any, None]:
    op.engine.dynamics.require_emission()
    (address, handle), in_place = op.engine.simulation, bool(op.destroy_map)
    state_shape, observation_shape = op.engine.dynamics.shapes

    def simulate(rng: Any, theta: np.ndarray) -> tuple[Any, ...]:
        rng = rng if in_place else _copy_generator(rng)
        states, observations = np.empty(state_shape), np.empty(observation_shape)
        call_simulation(address, (handle, theta.flatten(), 0, states.ravel(), observations.ravel(), rng))
        return rng, states, observations

    return numba.njit(simulate), None


@register_with_numba(LogLikelihood)
def _log_likelihood_in_numba(op: LogLikelihood, **_: Any) -> tuple[Any, None]:
    address, handle, in_place, size = op.engine.address, op.engine.handle, bool(op.destroy_map), op.size

    def log_likelihood(rng: Any, theta: np.ndarray, observed: np.ndarray) -> tuple[Any, ...]:
        rng = rng if in_place else _copy_generator(rng)
        nothing, clock = np.empty(0), np.zeros(3)
        arguments = (
            handle,
            theta.flatten(),
            observed.flatten(),
            size,
            0,
            len(observed),
            nothing,
            nothing,
            clock,
            math.inf,
            rng,
        )
        return rng, np.array(call_filter(address, arguments))

    return numba.njit(log_likelihood), None


@cache
def _register_with_jax() -> None:
    import jax
    from pytensor.link.jax.dispatch import jax_funcify

    from pymc_anytime.statespace.filters.device.filter import log_likelihood
    from pymc_anytime.statespace.filters.device.steps import Steps

    def on_the_host(engine: Engine, theta: Any, observed: Any) -> Any:
        def value(*arrays: Any) -> np.ndarray:
            return np.array(engine.estimate(arrays[0], arrays[1], 1, np.random.default_rng(0)), theta.dtype)

        return jax.pure_callback(
            value, jax.ShapeDtypeStruct((), theta.dtype), theta, observed, vmap_method="sequential"
        )

    @jax_funcify.register(_ProcessOp)
    def funcify(op: _ProcessOp, **_: Any) -> Any:
        refuse_under_jax(op.engine.dynamics)
        if isinstance(op, Simulate):
            op.engine.dynamics.require_emission()
        # JAX's twisted filter follows one path. Where that may not do, "auto" means the bootstrap filter.
        engine = (
            NumbaEngine(op.engine.dynamics, 0, op.engine.dtype) if op.automatic and op.engine.starts > 1 else op.engine
        )

        def draw(rng: dict[str, Any], theta: Any, observed: Any = None) -> tuple[Any, ...]:
            following, key = jax.random.split(rng["jax_state"])
            if engine.exact:
                return rng | {"jax_state": following}, on_the_host(engine, theta, observed)
            if observed is not None:
                return rng | {"jax_state": following}, log_likelihood(engine, theta, observed, op.size, key)
            arrays = Steps(engine.dynamics, engine.dtype, theta).simulate(key)
            return rng | {"jax_state": following}, *map(jax.numpy.reshape, arrays, engine.dynamics.shapes)

        return draw


# JAX is optional and slow to import, so the Ops are registered when its linker first meets one.
optdb.register(
    "pymc_anytime_register_with_jax",
    in2out(node_rewriter([_ProcessOp])(lambda _graph, _node: _register_with_jax())),
    "jax",
    position=100,
)
