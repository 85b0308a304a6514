"""The code for a Blockwise, which applies a *core* Op to each of a batch of arrays: one loop around the core's code."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pymc_anytime.model.evaluation.codegen.tensors import Tensor, WriteGraph, Writer, loops


def _member(writer: Writer, array: Tensor, batch_shape: Sequence[int], batch_index: Sequence[Any]) -> Tensor:
    """Return the array of a batch that lies at an index of its leading axes."""
    batch_ndim = len(batch_shape)
    core_shape = array.shape[batch_ndim:]
    same_for_all = math.prod(array.shape[:batch_ndim]) == 1
    if same_for_all and array.known is not None:
        return writer.constant(array.known[(0,) * batch_ndim])
    batch = array.broadcast((*batch_shape, *core_shape))
    member = batch.view(core_shape, lambda _, index: [*batch_index, *index])
    # The batch's index exists only in the running branch.
    return replace(member, fixed=array.fixed and same_for_all)


def blockwise(write_graph: WriteGraph, writer: Writer, node: Any, *operands: Tensor) -> list[Tensor]:
    """Return the results of the core Op for the whole batch."""
    batch_ndim = node.op.batch_ndim(node)
    batch_shape = np.broadcast_shapes(*(operand.shape[:batch_ndim] for operand in operands))
    core_inputs = [pt.tensor(dtype=operand.dtype, shape=operand.shape[batch_ndim:]) for operand in operands]
    core_outputs = node.op.core_op.make_node(*core_inputs).outputs
    arrays = [writer.computed(operand) for operand in operands]

    builder = writer.builder(fixed=False)
    with loops(builder, batch_shape) as batch_index:
        members = [_member(writer, array, batch_shape, batch_index) for array in arrays]
        parts = write_graph(writer, core_outputs, dict(zip(core_inputs, members, strict=True)))
        if math.prod(batch_shape) == 1:
            return [part.broadcast((*batch_shape, *part.shape)) for part in parts]
        results = [writer.empty((*batch_shape, *part.shape), part.dtype, fixed=False) for part in parts]
        for result, part in zip(results, parts, strict=True):
            with loops(builder, part.shape) as index:
                writer.put(builder, result, [*batch_index, *index], part.at(builder, index))
    return results
