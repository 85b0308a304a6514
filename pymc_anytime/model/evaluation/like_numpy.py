"""Prepares a graph for PyTensor's Numba linker, so that its odd cases end as they do in NumPy.

Numba raises an exception for some arithmetic whose result is an infinity or NaN, and samplers do propose such points.
It does not raise one for an array of indices that are out of range.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Constant
from pytensor.raise_op import CheckAndRaise
from pytensor.scan.op import Scan

from pymc_anytime.model.evaluation.editing import rebuilt, with_nodes_replaced
from pymc_anytime.model.evaluation.subscripts import OutOfRange, indices_of

OUT_OF_RANGE = (
    "An index that is computed from the model's variables is out of range for its array. Indices start at 0: check the "
    "range of each discrete variable, and of each rounded one, that serves as an index."
)
# Numba refuses a matrix with an infinity or NaN in these.
_NEEDING_FINITE = {"Det", "SLogDet", "MatrixInverse", "MatrixPinv"}


def is_integer_power(op: Any, dtypes: Sequence[str]) -> bool:
    """Whether a scalar Op raises a real number to a whole power, for which Numba divides by zero as Python does."""
    return isinstance(op, ps.Pow) and dtypes[0].startswith("float") and np.dtype(dtypes[1]).kind in "iu"


def _real_power(node: Any) -> list[Any]:
    base, exponent = node.inputs
    return [node.op(base, exponent.astype(node.outputs[0].dtype))]


def _nan_unless_finite(node: Any) -> list[Any]:
    (matrix,) = node.inputs
    finite = ~(pt.isnan(matrix) | pt.isinf(matrix)).any(axis=(-2, -1))
    identity = pt.eye(matrix.shape[-2], matrix.shape[-1], dtype=matrix.dtype)
    harmless = pt.switch(finite[..., None, None], matrix, identity)
    results = node.op.make_node(matrix.type.filter_variable(harmless)).outputs
    return [
        pt.switch(pt.shape_padright(finite, result.ndim - finite.ndim), result, np.array(np.nan, result.dtype))
        for result in results
    ]


def _with_checked_indices(node: Any) -> list[Any] | None:
    checked: dict[Any, Any] = {}
    for axis, index in indices_of(node):
        if not isinstance(index, Constant):
            length = node.inputs[0].shape[axis]
            in_range = pt.all((index >= -length) & (index < length))
            checked[index] = CheckAndRaise(OutOfRange, OUT_OF_RANGE)(checked.get(index, index), in_range)
    if not checked:
        return None
    return list(node.clone_with_new_inputs([checked.get(entry, entry) for entry in node.inputs]).outputs)


def _with_inner_graph_prepared(node: Any) -> list[Any] | None:
    op = node.op
    inputs = [inner.type() for inner in op.inner_inputs]
    outputs = rebuilt(op.inner_outputs, dict(zip(op.inner_inputs, inputs, strict=True)))
    prepared = like_numpy(outputs)
    if prepared == outputs:
        return None
    if isinstance(op, OpFromGraph):
        return rebuilt(prepared, dict(zip(inputs, node.inputs, strict=True)))
    prepared = [old.type.filter_variable(new) for old, new in zip(outputs, prepared, strict=True)]
    return list(Scan(inputs, prepared, op.info, mode=op.mode).make_node(*node.inputs).outputs)


def _prepared(node: Any) -> list[Any] | None:
    op = node.op
    if isinstance(op, Scan | OpFromGraph):
        return _with_inner_graph_prepared(node)
    if hasattr(op, "scalar_op") and is_integer_power(op.scalar_op, [entry.dtype for entry in node.inputs]):
        return _real_power(node)
    if type(getattr(op, "core_op", op)).__name__ in _NEEDING_FINITE:
        return _nan_unless_finite(node)
    if type(op).__name__.startswith("Advanced"):
        return _with_checked_indices(node)
    return None


def like_numpy(outputs: Sequence[Any]) -> list[Any]:
    """Return graphs whose compiled code gives an infinity or NaN, or raises an ``IndexError``, where NumPy does."""
    return with_nodes_replaced(outputs, _prepared)
