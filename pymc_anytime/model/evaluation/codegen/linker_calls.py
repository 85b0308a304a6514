"""Calls what PyTensor's Numba linker compiles for one Op that has no rule here, such as a sort or a large solve."""

import logging
import math
from collections.abc import Sequence
from typing import Any

import numba
import numpy as np
import pytensor
import pytensor.scalar as ps
import pytensor.tensor as pt
from numba.core import cgutils
from pytensor.graph.basic import Apply
from pytensor.tensor.basic import infer_static_shape

from pymc_anytime.compat.numba_internals import populate_array
from pymc_anytime.compat.pytensor_internals import numba_function
from pymc_anytime.model.evaluation.codegen import Unfit
from pymc_anytime.model.evaluation.codegen.tensors import Tensor, Writer, all_fixed, int64, numba_type
from pymc_anytime.model.evaluation.functions import numba_mode, python_only_ops
from pymc_anytime.model.evaluation.like_numpy import like_numpy

_log = logging.getLogger("pymc.anytime")

# Compiled code points at the Python objects of the functions that it calls, and a cache stores only those that live.
_kept_alive: list[Any] = []


def _array_type(tensor: Tensor) -> Any:
    return numba.types.Array(numba_type(tensor.dtype), tensor.ndim, "C")


def _as_array(writer: Writer, builder: Any, tensor: Tensor) -> Any:
    """Return a Numba array that looks at a stored tensor."""
    array = writer.context.make_array(_array_type(tensor))(writer.context, builder)
    itemsize = np.dtype(tensor.dtype).itemsize
    shape = [int64(length) for length in tensor.shape]
    strides = [int64(itemsize * math.prod(tensor.shape[axis + 1 :])) for axis in range(tensor.ndim)]
    populate_array(array, tensor.pointer(builder), shape, strides, itemsize)
    return array._getvalue()


def _as_tensor(writer: Writer, value: Any, array_type: Any, shape: tuple[int, ...], fixed: bool) -> Tensor:
    """Return a tensor that looks at a Numba array, after a check of its shape."""
    context = writer.context
    builder = writer.builder(fixed)
    array = context.make_array(array_type)(context, builder, value)
    for axis, length in enumerate(shape):
        fits = builder.icmp_signed("==", builder.extract_value(array.shape, axis), int64(length))
        writer.require(builder, fits, ValueError, "An Op returned another shape than its infer_shape gives.")

    def at(builder: Any, index: Sequence[Any]) -> Any:
        address = cgutils.get_item_pointer(context, builder, array_type, array, index)
        return context.unpack_value(builder, array_type.dtype, address)

    return Tensor(shape, np.dtype(str(array_type.dtype)).name, at, fixed)


def _graph_of_one_node(writer: Writer, node: Any, operands: Sequence[Any]) -> tuple[dict[Any, Tensor], list[Any]]:
    """Return the arguments of a graph that holds just this node, each with its stored tensor, and its outputs.

    Known operands that may decide a shape become constants of that graph.
    """
    arguments = {}
    inputs = []
    for variable, operand in zip(node.inputs, operands, strict=True):
        if not isinstance(operand, Tensor):
            inputs.append(variable.type.make_constant(operand))
        elif operand.known is not None and operand.size <= 1:
            inputs.append(variable.type.make_constant(operand.known))
        elif operand.known is not None and not operand.dtype.startswith("float"):
            inputs.append(variable.type.filter_variable(pt.constant(operand.known)))
        else:
            argument = pt.tensor(dtype=operand.dtype, shape=operand.shape)
            arguments[argument] = writer.stored(operand)
            if isinstance(variable.type, ps.ScalarType):
                inputs.append(pt.scalar_from_tensor(argument))
            else:
                inputs.append(variable.type.filter_variable(argument))
    copy = Apply(node.op, inputs, [output.type() for output in node.outputs])
    return arguments, [pt.as_tensor(output) for output in copy.outputs]


def _static_shape(output: Any) -> Any:
    """Return a shape, with None for each length that depends on values."""
    if output.ndim == 0:
        return ()
    _, shape = infer_static_shape(list(output.shape))
    return shape


def call_linker(writer: Writer, node: Any, *operands: Any) -> list[Tensor]:
    """Return the outputs of any node whose shapes follow from the structure."""
    arguments, outputs = _graph_of_one_node(writer, node, operands)
    shapes = [_static_shape(output) for output in outputs]
    with python_only_ops() as in_python:
        linked = pytensor.function(list(arguments), like_numpy(outputs), mode=numba_mode(), on_unused_input="ignore")
        function = numba_function(linked.maker.fgraph)
    if in_python or any(None in shape for shape in shapes):
        raise Unfit(f"the Op {node.op}")
    _kept_alive.append(function)
    _log.debug("PyTensor's Numba linker computes the Op %s.", node.op)

    tensors = list(arguments.values())
    fixed = all_fixed(*tensors)
    builder = writer.builder(fixed)
    arrays = [_as_array(writer, builder, tensor) for tensor in tensors]
    returned, tuple_type = writer.call(builder, function, arrays, [_array_type(tensor) for tensor in tensors])

    # The function allocates its results, so they are copied into the routine's memory and then freed.
    results = []
    members = cgutils.unpack_tuple(builder, returned, len(outputs))
    for member, array_type, shape, output in zip(members, tuple_type, shapes, outputs, strict=True):
        borrowed = _as_tensor(writer, member, array_type, shape, fixed)
        results.append(writer.copy(borrowed, fixed, output.dtype))
    writer.context.nrt.decref(builder, tuple_type, returned)
    return results
