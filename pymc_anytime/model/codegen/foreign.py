"""Calls what PyTensor compiles for an Op that has no rule here, such as a factorisation or a Scan."""

import logging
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
from pymc_anytime.model.codegen import Unfit
from pymc_anytime.model.codegen.tensors import Tensor, Writer, numba_type, whole
from pymc_anytime.model.functions import numba_mode, python_only_ops
from pymc_anytime.model.like_numpy import like_numpy

_log = logging.getLogger("pymc.anytime")

# Compiled code points at the Python objects of the functions that it calls, and a cache stores only those that live.
_called: list[Any] = []


def _as_array(writer: Writer, builder: Any, tensor: Tensor) -> tuple[Any, Any]:
    """Return a Numba array, with its type, that looks at a stored tensor."""
    kind = numba.types.Array(numba_type(tensor.dtype), len(tensor.shape), "C")
    array, step = writer.context.make_array(kind)(writer.context, builder), np.dtype(tensor.dtype).itemsize
    strides = [whole(step * int(np.prod(tensor.shape[axis + 1 :]))) for axis in range(kind.ndim)]
    populate_array(array, tensor.pointer(builder), [*map(whole, tensor.shape)], strides, step)
    return array._getvalue(), kind


def _copied(writer: Writer, value: Any, kind: Any, shape: tuple[int, ...], dtype: str, fixed: bool) -> Tensor:
    context, builder = writer.context, writer.builder(fixed)
    array = context.make_array(kind)(context, builder, value)
    for axis, length in enumerate(shape):
        fits = builder.icmp_signed("==", builder.extract_value(array.shape, axis), whole(length))
        writer.require(builder, fits, ValueError, "An Op returned another shape than its infer_shape gives.")

    def at(builder: Any, index: Sequence[Any]) -> Any:
        return context.unpack_value(builder, kind.dtype, cgutils.get_item_pointer(context, builder, kind, array, index))

    return writer.fill(writer.empty(shape, dtype, fixed), Tensor(shape, str(np.dtype(str(kind.dtype))), at, fixed))


def call_foreign(writer: Writer, node: Any, *operands: Any) -> list[Tensor]:
    """Return the outputs of any node whose shapes follow from the structure."""
    passed, inputs = {}, []
    for variable, operand in zip(node.inputs, operands, strict=True):
        if not isinstance(operand, Tensor) or (operand.known is not None and operand.size <= 1):
            inputs.append(variable.type.make_constant(getattr(operand, "known", operand)))
        elif operand.known is not None and not operand.dtype.startswith("float"):
            inputs.append(variable.type.filter_variable(pt.constant(operand.known)))
        else:
            passed[fresh := pt.tensor(dtype=operand.dtype, shape=operand.shape)] = writer.stored(operand)
            scalar = isinstance(variable.type, ps.ScalarType)
            inputs.append(pt.scalar_from_tensor(fresh) if scalar else variable.type.filter_variable(fresh))
    outputs = [
        pt.as_tensor(output) for output in Apply(node.op, inputs, [output.type() for output in node.outputs]).outputs
    ]
    shapes = [infer_static_shape(list(output.shape))[1] if output.ndim else () for output in outputs]
    with python_only_ops() as names:
        compiled = pytensor.function(list(passed), like_numpy(outputs), mode=numba_mode(), on_unused_input="ignore")
        graph = compiled.maker.fgraph
        function = numba_function(graph)
    if names or any(None in shape for shape in shapes):
        raise Unfit(f"the Op {node.op}")
    _called.append(function)
    _log.info("PyTensor's Numba linker computes the Op %s.", node.op)
    fixed = all(tensor.fixed for tensor in passed.values())
    builder = writer.builder(fixed)
    arrays = [_as_array(writer, builder, tensor) for tensor in passed.values()]
    returned, kinds = writer.call(builder, function, [array for array, _ in arrays], [kind for _, kind in arrays])
    parts = zip(cgutils.unpack_tuple(builder, returned, len(outputs)), kinds, shapes, outputs, strict=True)
    results = [_copied(writer, value, kind, shape, output.dtype, fixed) for value, kind, shape, output in parts]
    writer.context.nrt.decref(builder, kinds, returned)
    return results
