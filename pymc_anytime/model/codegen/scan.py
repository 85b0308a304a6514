"""The code for a Scan with a fixed number of steps: one loop, over arrays that hold every step."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import pytensor.tensor as pt

from pymc_anytime.model.codegen.tensors import Tensor, Writer, loops, whole
from pymc_anytime.model.rewriting import rebuilt, simplified

WriteGraph = Callable[[Writer, Sequence[Any], dict[Any, Any]], list[Any]]


def _entry(array: Tensor, step: Any, offset: int) -> Tensor:
    part = array.view(array.shape[1:], lambda builder, index: [builder.add(step, whole(offset)), *index])
    return replace(part, fixed=False)


def write_scan(write_graph: WriteGraph, writer: Writer, node: Any, *operands: Any) -> list[Tensor]:
    """Return a Scan's outputs. Those that feed back start from their inputs, which have room for all steps."""
    op, info, builder = node.op, node.op.info, writer.builder(False)
    taps = [*info.mit_mot_in_slices, *info.mit_sot_in_slices, *info.sit_sot_in_slices]
    writes = [*info.mit_mot_out_slices, *[(0,)] * (len(node.outputs) - info.n_mit_mot)]
    counts, starts = [operands[0], *op.outer_nitsot(operands)], operands[1 + info.n_seqs :][: len(taps)]
    if info.as_while or len(node.outputs) != len(taps) + info.n_nit_sot or any(count.known is None for count in counts):
        raise NotImplementedError
    steps, firsts = int(counts[0].known), [-min(own) for own in taps] + [0] * info.n_nit_sot
    lengths = [start.shape[0] for start in starts] + [int(count.known) for count in counts[1:]]
    needed = [first + steps + max(own) for first, own in zip(firsts, writes, strict=True)]
    if steps < 1 or lengths != needed or any(sequence.shape[0] < steps for sequence in op.outer_seqs(operands)):
        raise NotImplementedError

    sequences, others = (
        [*map(writer.computed, part)] for part in (op.outer_seqs(operands), op.outer_non_seqs(operands))
    )
    arrays = [writer.fill(writer.empty(start.shape, start.dtype, False), start) for start in starts]
    with loops(builder, [steps]) as (step,):
        inner = [_entry(sequence, step, 0) for sequence in sequences]
        inner += [_entry(array, step, tap - min(own)) for array, own in zip(arrays, taps, strict=True) for tap in own]
        given = {pt.tensor(dtype=tensor.dtype, shape=tensor.shape): tensor for tensor in inner + others}
        outputs = rebuilt(op.inner_outputs, dict(zip(op.inner_inputs, given, strict=True)))
        # A result may look at an entry that another is about to overwrite, so all are copied first.
        results = write_graph(writer, simplified(outputs, checks=True, vector_math=True), given)
        results = [writer.computed(replace(result, costly=True, fixed=False, pointer=None)) for result in results]
        fresh = results[len(results) - info.n_nit_sot :]
        arrays += [writer.empty((steps, *result.shape), result.dtype, False) for result in fresh]
        places = [(array, first + tap) for array, first, own in zip(arrays, firsts, writes, strict=True) for tap in own]
        for (array, offset), result in zip(places, results, strict=True):
            with loops(builder, array.shape[1:]) as index:
                value = writer.cast(
                    builder, result.broadcast(array.shape[1:]).at(builder, index), result.dtype, array.dtype
                )
                writer.put(builder, array, [builder.add(step, whole(offset)), *index], value)
    return arrays
