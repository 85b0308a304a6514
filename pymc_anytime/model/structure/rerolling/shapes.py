"""Finds the shapes in a graph from those of its inputs, in one sweep and for the usual Ops of a log density.

PyTensor's own inference serves all Ops, but rewrites the graph, which is slow for one with thousands of terms.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pytensor.scalar as ps
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import graph_inputs, toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.basic import Alloc, MakeVector
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.shape import Shape, Shape_i
from pytensor.tensor.subtensor import Subtensor
from pytensor.tensor.type import DenseTensorType

from pymc_anytime.model.evaluation.op_kinds import UNCHANGING, op_name
from pymc_anytime.model.evaluation.performing import perform, value_of

Shapes = dict[Any, tuple[int, ...]]

_MOST_AXES = 8  # more whole numbers than this are not taken for a shape


def _declared_shape(variable: Any) -> tuple[int, ...] | None:
    if isinstance(variable.type, ps.ScalarType):
        return ()
    if isinstance(variable.type, DenseTensorType) and None not in variable.type.shape:
        return tuple(variable.type.shape)
    return None


def _broadcast_shape(shapes: Sequence[Any]) -> tuple[int, ...] | None:
    try:
        return np.broadcast_shapes(*shapes)
    except ValueError:  # PyTensor will say which arrays do not fit.
        return None


def _derived_shape(node: Any, shapes: Shapes, lengths: Mapping[Any, Any]) -> tuple[int, ...] | None:
    op = node.op
    if isinstance(op, CheckAndRaise) or op_name(node) in UNCHANGING:
        return shapes.get(node.inputs[0])
    own: list[Any] = [shapes.get(entry) for entry in node.inputs]
    if None in own:
        return None
    if isinstance(op, Alloc) and all(entry in lengths for entry in node.inputs[1:]):
        shape = tuple(int(lengths[entry]) for entry in node.inputs[1:])
        return shape if _broadcast_shape([own[0], shape]) == shape else None
    if isinstance(op, Elemwise):
        return _broadcast_shape(own)
    if isinstance(op, DimShuffle):
        return tuple(1 if axis == "x" else own[0][axis] for axis in op.new_order)
    if type(getattr(op, "core_op", op)).__name__ == "Dot" and max(map(len, own)) <= 2:
        return *own[0][:-1], *own[1][1:]
    return None


def _derived_lengths(node: Any, shapes: Shapes, lengths: Mapping[Any, Any]) -> Any:
    """Return the whole numbers that a node makes from shapes and from other such numbers, or None."""
    op = node.op
    if isinstance(op, Shape | Shape_i):
        shape = shapes.get(node.inputs[0])
        if shape is None:
            return None
        whole_shape = np.array(shape, "int64")
        return whole_shape[op.i] if isinstance(op, Shape_i) else whole_shape
    is_arithmetic = isinstance(op, Elemwise | DimShuffle | MakeVector | Subtensor) or op_name(node) in UNCHANGING
    if is_arithmetic and node.outputs[0].dtype.startswith("int") and all(entry in lengths for entry in node.inputs):
        return perform(node, [lengths[entry] for entry in node.inputs])[0]
    return None


def shapes_in(outputs: Sequence[Any], example: Mapping[Any, Any]) -> Shapes:
    """Return the shapes of the variables of some graphs, where known. ``example`` has values for some inputs."""
    shapes: Shapes = {}
    lengths = {}  # the values of the variables that may be part of a shape
    for source in graph_inputs(outputs):
        if not isinstance(source.type, DenseTensorType | ps.ScalarType):
            continue
        if isinstance(source, Constant | SharedVariable):
            value = value_of(source)
            shapes[source] = np.shape(value)
            if source.dtype.startswith("int") and np.size(value) <= _MOST_AXES:
                lengths[source] = value
        elif source in example:
            shapes[source] = np.shape(example[source])
    for node in toposort(outputs):
        for output in node.outputs:
            shape = _declared_shape(output)
            if shape is None:
                shape = _derived_shape(node, shapes, lengths)
            if shape is not None:
                shapes[output] = shape
        if (value := _derived_lengths(node, shapes, lengths)) is not None:
            lengths[node.outputs[0]] = value
    return shapes
