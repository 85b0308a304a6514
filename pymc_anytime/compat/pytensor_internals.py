"""PyTensor's private helpers for graphs and settings, and the glue of its Numba backend."""

import copy
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numba
import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.traversal import toposort
from pytensor.link.numba.dispatch import numba_funcify

from pymc_anytime.compat.internal import Internal, InternalField
from pymc_anytime.compat.major_versions import PYMC_6

_INLINE = Internal(
    "pytensor.compile.rewriting" if PYMC_6 else "pytensor.tensor.rewriting.ofg",
    "inline_ofg_node",
    "The inner graph is built again, node by node.",
    takes=("node",),
)
_SUPPORT_SHAPE = Internal(
    "pytensor.tensor.random.op",
    "RandomVariable._supp_shape_from_params",
    "The shape is that of a variable with these parameters.",
    takes=("self", "dist_params"),
)
_SIZES_UNKNOWN = "A length that is not static counts as 1 in the limits of a model's size."
_SHAPE_REWRITES = Internal("pytensor.tensor.basic", "infer_shape_db.default_query", _SIZES_UNKNOWN)
_SHAPE_FEATURE = Internal("pytensor.tensor.rewriting.shape", "ShapeFeature", _SIZES_UNKNOWN)
_ALL_FLAGS = InternalField(
    "pytensor.configparser",
    "PyTensorConfigParser._config_var_dict",
    "Of the flags that the program has set, only the main ones reach a spawned worker.",
)
_VIRTUAL_MACHINE = InternalField(
    "pytensor.compile", "Function.vm", "What PyTensor's linker compiles is called through Python, which is slower."
)

_DISPATCH = "pytensor.link.numba.dispatch"
_UNCACHED = "The public numba_funcify serves, so PyTensor does not cache the result."
_FUNCIFY = Internal(f"{_DISPATCH}.basic", "numba_funcify_ensure_cache", _UNCACHED, takes=("op", "node"))
_REGISTER = Internal(f"{_DISPATCH}.basic", "register_funcify_and_cache_key", _UNCACHED, takes=("op_type",))
_DEEPCOPY = Internal(f"{_DISPATCH}.compile_ops", "numba_deepcopy", "Generators are copied in object mode.", ("x",))

_MAIN_FLAGS = ("floatX", "mode", "linker", "optimizer", "cxx")
_SHAPE_REWRITE_RATIO = 10  # rewrites for each node, at most; as in PyTensor's own inference of static shapes

_GENERATOR_TYPE = numba.typeof(np.random.default_rng(0))


def inlined_outputs(node: Any) -> list[Any]:
    """Return the inner graph of an ``OpFromGraph``, applied to the node's inputs."""
    inline = _INLINE.find()
    if inline is not None:
        return list(inline(node))
    # The inner graph may be frozen, and then PyTensor's tools for replacing cannot clone it.
    outer = dict(zip(node.op.inner_inputs, node.inputs, strict=True))
    for inner in toposort(node.op.inner_outputs):
        rebuilt = inner.op.make_node(*(outer.get(variable, variable) for variable in inner.inputs))
        outer.update(zip(inner.outputs, rebuilt.outputs, strict=True))
    return [outer.get(variable, variable) for variable in node.op.inner_outputs]


def support_shape(op: Any, parameters: list[Any]) -> tuple[int, ...]:
    """Return the shape of one draw of a random variable with these parameters."""
    if op.ndim_supp == 0:
        return ()
    tensors = [pt.as_tensor(parameter) for parameter in parameters]
    if _SUPPORT_SHAPE.find() is None:
        rng = pytensor.shared(np.random.default_rng(0))
        variable = op.make_node(rng, None, *tensors).outputs[-1]
        lengths = tuple(variable.shape)[-op.ndim_supp :]
    else:
        lengths = op._supp_shape_from_params(tensors)
    return tuple(int(pt.as_tensor(length).eval(mode="FAST_COMPILE")) for length in lengths)


def inferred_lengths(lengths: Sequence[Any]) -> list[Any]:
    """Return entries of variables' shapes, as far as possible as graphs that do not compute those variables."""
    rewrites = _SHAPE_REWRITES.find()
    feature = _SHAPE_FEATURE.find()
    if not lengths or rewrites is None or feature is None:
        return list(lengths)
    graph = FunctionGraph(outputs=list(lengths), features=[feature()], copy_inputs=False)
    with pytensor.config.change_flags(optdb__max_use_ratio=_SHAPE_REWRITE_RATIO, cxx=""):
        rewrites.rewrite(graph)
    return list(graph.outputs)


def pytensor_flags() -> dict[str, Any]:
    """Return those of PyTensor's settings that can change and have been read or set. Reading others may be slow."""
    if not _ALL_FLAGS.held_by(pytensor.config):
        return {name: getattr(pytensor.config, name) for name in _MAIN_FLAGS}
    flags = pytensor.config._config_var_dict
    return {name: flag.val for name, flag in flags.items() if flag.mutable and hasattr(flag, "val")}


def set_pytensor_flags(flags: Mapping[str, Any]) -> None:
    """Make these PyTensor's settings."""
    current = pytensor_flags()
    for name, value in flags.items():
        if name not in current or current[name] != value:
            setattr(pytensor.config, name, value)


def jitted_part(function: Any) -> Any:
    """Return the Numba function behind one that PyTensor's Numba linker has made, or None if it cannot be had."""
    return getattr(function.vm, "jit_fn", None) if _VIRTUAL_MACHINE.held_by(function) else None


def numba_function(op_or_graph: Any, **keywords: Any) -> Any:
    """Return PyTensor's Numba function for a ``FunctionGraph``, or for an Op with the keyword ``node``."""
    funcify_with_cache = _FUNCIFY.find()
    if funcify_with_cache is None:
        return numba_funcify(op_or_graph, **keywords)
    function, _key = funcify_with_cache(op_or_graph, **keywords)
    return function


def register_with_numba(op_type: type) -> Callable[[Callable[..., Any]], Any]:
    """Decorate a function that returns the Numba function of an Op, and its cache key or None."""
    register_with_key = _REGISTER.find()
    if register_with_key is not None:
        return register_with_key(op_type)

    def register(funcify: Callable[..., Any]) -> Callable[..., Any]:
        numba_funcify.register(op_type)(lambda *arguments, **keywords: funcify(*arguments, **keywords)[0])
        return funcify

    return register


def _copy_in_object_mode(rng: np.random.Generator) -> np.random.Generator:
    with numba.objmode(copied=_GENERATOR_TYPE):
        copied = copy.deepcopy(rng)
    return copied


def generator_copier() -> Any:
    """Return a function with which compiled code can copy a random generator."""
    deepcopy = _DEEPCOPY.find()
    return numba.njit(_copy_in_object_mode) if deepcopy is None else deepcopy
