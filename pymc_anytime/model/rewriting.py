"""PyTensor's own rewrites, which every graph goes through before this package evaluates it.

They turn ``log(1 + exp(x))`` and its like into stable forms. Many match only while equal arrays are merged and the data
are still part of the graph, so they come before the data are taken out or anything is computed from them.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from pytensor.compile.mode import Mode
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.basic import MergeOptimizer
from pytensor.graph.rewriting.db import RewriteDatabaseQuery
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import graph_inputs, toposort
from pytensor.link.numba import NumbaLinker
from pytensor.tensor.extra_ops import CumOp

from pymc_anytime.model.vectorise import use_vector_math

# The place in PyTensor's sequence of rewrites after which it only fuses loops and reuses memory.
_END_OF_ALGEBRA = 10
# Rewrites that make a Scan keep only its last steps, under the names of both versions of PyTensor.
_SHORTENING_SCANS = (
    "scan_save_mem",
    "scan_save_mem_no_prealloc",
    "scan_reduce_trace_no_prealloc",
    "scan_sit_sot_to_untraced",
)
# Rewriting a graph takes about 50 ms, and a model has several. Those of the last few models are remembered.
_REMEMBERED = 32
_rewritten: dict[Any, tuple[list[Any], list[Any]]] = {}


def rebuilt(outputs: Sequence[Any], inputs: dict[Any, Any]) -> list[Any]:
    """Return a copy of graphs from other ``inputs`` on. It suits inner graphs too, which cannot be cloned."""
    copies = {old: old.type.filter_variable(new) for old, new in inputs.items()}
    for node in toposort(outputs, blockers=list(inputs)):
        copy = Apply(node.op, [copies.get(entry, entry) for entry in node.inputs], [out.type() for out in node.outputs])
        for old, new in zip(node.outputs, copy.outputs, strict=True):
            copies.setdefault(old, new)
    return [copies.get(output, output) for output in outputs]


def _remade(node: Any, inputs: list[Any]) -> Any:
    try:
        return node.clone_with_new_inputs(inputs, strict=False)
    except TypeError:  # The Op takes only the types that it had.
        pairs = zip(inputs, node.inputs, strict=True)
        return node.clone_with_new_inputs(
            [new if new.type == old.type else new.astype(old.dtype) for new, old in pairs]
        )


def with_nodes_replaced(outputs: Sequence[Any], rule: Callable[[Any], Sequence[Any] | None]) -> list[Any]:
    """Return graphs in which ``rule(node)``, where it is not None, stands for the node's outputs. Types may change."""
    copies: dict[Any, Any] = {}
    for node in toposort(outputs):
        copy = node
        if any(entry in copies for entry in node.inputs):
            copy = _remade(node, [copies.get(entry, entry) for entry in node.inputs])
        if (results := rule(copy)) is not None or copy is not node:
            copies.update(zip(node.outputs, copy.outputs if results is None else results, strict=True))
    return [copies.get(output, output) for output in outputs]


def merged(outputs: Sequence[Any]) -> list[Any]:
    """Return graphs in which nodes with the same Op and the very same inputs are one."""
    known: dict[Any, list[Any]] = {}

    def earlier_outputs(node: Any) -> Any:
        # A user's Op need not be hashable.
        alike = known.setdefault((type(node.op), *node.inputs), [])
        for earlier in alike:
            if earlier.op == node.op:
                return earlier.outputs
        alike.append(node)
        return None

    return with_nodes_replaced(outputs, earlier_outputs)


def _widened(node: Any) -> list[Any] | None:
    """A running sum of booleans or small integers has their type by PyTensor's account, but holds 64-bit numbers."""
    if isinstance(node.op, CumOp) and (kind := np.dtype(node.inputs[0].dtype)).kind in "biu" and kind.itemsize < 8:
        return [node.op(node.inputs[0].astype("int64"))]
    return None


def _structure(outputs: Sequence[Any], inputs: Sequence[Any]) -> Any:
    """Return a key that equal graphs share within this process."""
    places = {variable: place for place, variable in enumerate(inputs)}

    def label(variable: Any) -> Any:
        return variable.signature() if isinstance(variable, Constant) else places.setdefault(variable, len(places))

    nodes = tuple((node.op, *map(label, [*node.inputs, *node.outputs])) for node in toposort(outputs))
    return tuple(variable.type for variable in inputs), nodes, tuple(map(label, outputs))


def _rewrite(outputs: Sequence[Any], name: Any, rewrite: Callable[[FunctionGraph], Any]) -> list[Any]:
    inputs = [variable for variable in graph_inputs(outputs) if not isinstance(variable, Constant)]
    try:
        known = _rewritten.pop(key := (name, _structure(outputs, inputs)), None)
    except TypeError:  # A user's Op or constant need not be hashable.
        known = key = None
    if known is None:
        stand_ins = [variable.type() for variable in inputs]
        copies = with_nodes_replaced(rebuilt(outputs, dict(zip(inputs, stand_ins, strict=True))), _widened)
        rewrite(graph := FunctionGraph(stand_ins, copies, clone=False))
        known = stand_ins, list(graph.outputs)
    _rewritten[key] = known
    if len(_rewritten) > _REMEMBERED:
        del _rewritten[next(iter(_rewritten))]
    return rebuilt(known[1], dict(zip(known[0], inputs, strict=True)))


def _check_rule(checks: bool) -> str:
    return "local_check_parameter_to_ninf_switch" if checks else "local_remove_check_parameter"


def stabilised(outputs: Sequence[Any], checks: bool = True) -> list[Any]:
    """Return graphs in the form that PyMC differentiates. Parameters out of range give -inf, if it ``checks`` them."""
    include = "merge", "canonicalize", "stabilize", _check_rule(checks)
    return _rewrite(outputs, include, lambda graph: rewrite_graph(graph, include=include))


def stabilised_as_written(outputs: Sequence[Any]) -> list[Any]:
    """Return graphs with the stable forms alone. The canonical form of x / 49 is a product, which rounds otherwise."""

    def rewrite(graph: FunctionGraph) -> None:
        MergeOptimizer().rewrite(graph)
        rewrite_graph(graph, include=("stabilize",))

    return _sharing(outputs, _rewrite(outputs, "as written", rewrite))


def _sharing(originals: Sequence[Any], copies: Sequence[Any]) -> list[Any]:
    """Return rewritten graphs in which whatever has not changed is the original variable."""

    def key(node: Any) -> Any:
        return type(node.op), *(x.signature() if isinstance(x, Constant) else x for x in node.inputs)

    known: dict[Any, list[Any]] = {}
    for node in toposort(originals):
        known.setdefault(key(node), []).append(node)
    return with_nodes_replaced(
        copies, lambda node: next((old.outputs for old in known.get(key(node), []) if old.op == node.op), None)
    )


def simplified(outputs: Sequence[Any], checks: bool, vector_math: bool = False) -> list[Any]:
    """Return graphs after all the algebra that PyTensor does before it compiles."""

    def rewrite(graph: FunctionGraph) -> None:
        include = ["fast_run", _check_rule(checks)]
        query = RewriteDatabaseQuery(include, exclude=_SHORTENING_SCANS, position_cutoff=_END_OF_ALGEBRA)
        Mode(NumbaLinker(), query).optimizer.rewrite(graph)
        if vector_math:
            use_vector_math(graph)

    return _rewrite(outputs, (checks, vector_math), rewrite)
