"""PyTensor's own rewrites, which every graph goes through before this package evaluates it.

They turn ``log(1 + exp(x))`` and its like into stable forms. Many match only while equal arrays are merged and the data
are still part of the graph, so they come before the data are taken out or anything is computed from them.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from pytensor.compile.mode import Mode
from pytensor.graph.basic import Constant
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.basic import MergeOptimizer
from pytensor.graph.rewriting.db import RewriteDatabaseQuery
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import graph_inputs, toposort
from pytensor.link.numba import NumbaLinker
from pytensor.tensor.extra_ops import CumOp

from pymc_anytime.model.evaluation.editing import rebuilt, with_nodes_replaced
from pymc_anytime.model.evaluation.vectorise import use_vector_math

# The place in PyTensor's sequence of rewrites after which it only fuses loops and reuses memory.
_END_OF_ALGEBRA = 10
# Rewrites that make a Scan keep only its last steps, under the names of both versions of PyTensor.
_SHORTENING_SCANS = (
    "scan_save_mem",
    "scan_save_mem_no_prealloc",
    "scan_reduce_trace_no_prealloc",
    "scan_sit_sot_to_untraced",
)
# Rewriting a graph takes about 50 ms, and a model has several. So many, those of the last few models, are remembered.
_REMEMBERED = 32


class _Rewritten(NamedTuple):
    """Rewritten graphs, on ``inputs`` of their own that belong to no model."""

    inputs: list[Any]
    outputs: list[Any]


# By the kind of rewrite and the graph's structure, with the one used last at the end.
_remembered: dict[Any, _Rewritten] = {}


def _widen_running_sum(node: Any) -> list[Any] | None:
    """Widen a running sum of booleans or small integers. PyTensor gives it their type, but computes it in 64 bits."""
    if not isinstance(node.op, CumOp):
        return None
    dtype = np.dtype(node.inputs[0].dtype)
    if dtype.kind in "biu" and dtype.itemsize < np.dtype("int64").itemsize:
        return [node.op(node.inputs[0].astype("int64"))]
    return None


def _structure(outputs: Sequence[Any], inputs: Sequence[Any]) -> Any:
    """Return a key that equal graphs share within this process."""
    numbers = {variable: number for number, variable in enumerate(inputs)}

    def label(variable: Any) -> Any:
        if isinstance(variable, Constant):
            return variable.signature()
        return numbers.setdefault(variable, len(numbers))

    nodes = tuple((node.op, *map(label, [*node.inputs, *node.outputs])) for node in toposort(outputs))
    return tuple(variable.type for variable in inputs), nodes, tuple(map(label, outputs))


def _rewrite(outputs: Sequence[Any], kind: Any, rewrite: Callable[[FunctionGraph], Any]) -> list[Any]:
    """Return a rewritten copy of graphs, from memory if they have been through this ``kind`` of rewrite lately."""
    inputs = [variable for variable in graph_inputs(outputs) if not isinstance(variable, Constant)]
    try:
        key = (kind, _structure(outputs, inputs))
        known = _remembered.pop(key, None)
    except TypeError:  # A user's Op or constant need not be hashable.
        key = None
        known = None
    if known is None:
        stand_ins = [variable.type() for variable in inputs]
        copies = rebuilt(outputs, dict(zip(inputs, stand_ins, strict=True)))
        graph = FunctionGraph(stand_ins, with_nodes_replaced(copies, _widen_running_sum), clone=False)
        rewrite(graph)
        known = _Rewritten(stand_ins, list(graph.outputs))
    _remembered[key] = known
    if len(_remembered) > _REMEMBERED:
        oldest = next(iter(_remembered))
        del _remembered[oldest]
    return rebuilt(known.outputs, dict(zip(known.inputs, inputs, strict=True)))


def _check_rule(checks: bool) -> str:
    """Name PyMC's rewrite that turns its checks of parameters into -inf, or the one that drops them."""
    return "local_check_parameter_to_ninf_switch" if checks else "local_remove_check_parameter"


def stabilised(outputs: Sequence[Any], checks: bool = True) -> list[Any]:
    """Return graphs in the form that PyMC differentiates. With ``checks``, parameters out of range give -inf."""
    include = ("merge", "canonicalize", "stabilize", _check_rule(checks))
    return _rewrite(outputs, include, lambda graph: rewrite_graph(graph, include=include))


def stabilised_as_written(outputs: Sequence[Any]) -> list[Any]:
    """Return graphs with the stable forms alone. The canonical form of x / 49 is a product, which rounds otherwise."""

    def rewrite(graph: FunctionGraph) -> None:
        MergeOptimizer().rewrite(graph)
        rewrite_graph(graph, include=("stabilize",))

    return _with_originals_restored(outputs, _rewrite(outputs, "as written", rewrite))


def _with_originals_restored(originals: Sequence[Any], copies: Sequence[Any]) -> list[Any]:
    """Return rewritten graphs in which whatever has not changed is the original variable."""

    def key(node: Any) -> Any:
        operands = [entry.signature() if isinstance(entry, Constant) else entry for entry in node.inputs]
        return type(node.op), *operands

    known: dict[Any, list[Any]] = {}
    for node in toposort(originals):
        known.setdefault(key(node), []).append(node)

    def original_outputs(node: Any) -> Any:
        for original in known.get(key(node), []):
            if original.op == node.op:
                return original.outputs
        return None

    return with_nodes_replaced(copies, original_outputs)


def simplified(outputs: Sequence[Any], checks: bool, vector_math: bool = False) -> list[Any]:
    """Return graphs after all the algebra that PyTensor does before it compiles."""

    def rewrite(graph: FunctionGraph) -> None:
        include = ["fast_run", _check_rule(checks)]
        query = RewriteDatabaseQuery(include, exclude=_SHORTENING_SCANS, position_cutoff=_END_OF_ALGEBRA)
        Mode(NumbaLinker(), query).optimizer.rewrite(graph)
        if vector_math:
            use_vector_math(graph)

    return _rewrite(outputs, (checks, vector_math), rewrite)
