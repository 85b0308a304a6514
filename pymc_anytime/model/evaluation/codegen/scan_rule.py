"""The code for a Scan with a fixed number of steps: one loop, over arrays that hold every step.

A *recurrent* output is read again by later steps, at offsets that PyTensor calls *taps*. Its array comes in as an
operand, with the initial values first and room for all steps. PyTensor has three kinds of these (mit-mot, mit-sot and
sit-sot: multiple or single input taps and output taps). The other outputs (nit-sot) are only collected.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import pytensor.tensor as pt

from pymc_anytime.model.evaluation.codegen.tensors import Tensor, WriteGraph, Writer, int64, known_value, loops
from pymc_anytime.model.evaluation.editing import rebuilt
from pymc_anytime.model.evaluation.rewriting import simplified


class _Recurrence(NamedTuple):
    """A recurrent output. Each step ``reads`` and ``writes`` the rows that lie at these offsets from its number."""

    initial: Tensor
    reads: list[int]
    writes: list[int]


def _recurrences(info: Any, operands: Sequence[Any]) -> list[_Recurrence]:
    input_taps = [*info.mit_mot_in_slices, *info.mit_sot_in_slices, *info.sit_sot_in_slices]
    output_taps = [*info.mit_mot_out_slices, *[(0,)] * (len(input_taps) - info.n_mit_mot)]
    # The operands begin with the number of steps and the sequences.
    initials = operands[1 + info.n_seqs :][: len(input_taps)]
    recurrences = []
    for initial, reads, writes in zip(initials, input_taps, output_taps, strict=True):
        earliest = min(reads)
        recurrences.append(_Recurrence(initial, [tap - earliest for tap in reads], [tap - earliest for tap in writes]))
    return recurrences


def _number_of_steps(node: Any, operands: Sequence[Any], recurrences: Sequence[_Recurrence]) -> int:
    """Return the number of steps, if it is known and every array holds them all."""
    op = node.op
    if op.info.as_while or len(node.outputs) != len(recurrences) + op.info.n_nit_sot:
        raise NotImplementedError
    steps = int(known_value(operands[0]))
    keeps_all_steps = (
        all(each.initial.shape[0] == steps + max(each.writes) for each in recurrences)
        and all(known_value(length) == steps for length in op.outer_nitsot(operands))
        and all(sequence.shape[0] >= steps for sequence in op.outer_seqs(operands))
    )
    if steps < 1 or not keeps_all_steps:
        raise NotImplementedError
    return steps


def _row(array: Tensor, step: Any, offset: int) -> Tensor:
    """Return ``array[step + offset]``."""
    row = array.view(array.shape[1:], lambda builder, index: [builder.add(step, int64(offset)), *index])
    return replace(row, fixed=False)


def _put_row(writer: Writer, array: Tensor, step: Any, offset: int, row: Tensor) -> None:
    """Write ``array[step + offset]``."""
    builder = writer.builder(fixed=False)
    row = row.broadcast(array.shape[1:])
    with loops(builder, row.shape) as index:
        value = writer.cast(builder, row.at(builder, index), row.dtype, array.dtype)
        writer.put(builder, array, [builder.add(step, int64(offset)), *index], value)


def _write_step(write_graph: WriteGraph, writer: Writer, op: Any, operands: Sequence[Tensor]) -> list[Tensor]:
    """Return the results of one step, from the operands of the Scan's inner graph."""
    # With inputs of known shapes, the rewrites can simplify the inner graph further.
    given = {pt.tensor(dtype=tensor.dtype, shape=tensor.shape): tensor for tensor in operands}
    outputs = rebuilt(op.inner_outputs, dict(zip(op.inner_inputs, given, strict=True)))
    results = write_graph(writer, simplified(outputs, checks=True, vector_math=True), given)
    # A result may be a view of a row that another is about to overwrite, so all are copied first.
    return [writer.computed(replace(result, costly=True, fixed=False, pointer=None)) for result in results]


def scan(write_graph: WriteGraph, writer: Writer, node: Any, *operands: Any) -> list[Tensor]:
    """Return a Scan's outputs: the recurrent ones, and then the collected ones."""
    op = node.op
    recurrences = _recurrences(op.info, operands)
    steps = _number_of_steps(node, operands, recurrences)
    sequences = [writer.computed(sequence) for sequence in op.outer_seqs(operands)]
    non_sequences = [writer.computed(operand) for operand in op.outer_non_seqs(operands)]
    histories = [writer.copy(each.initial, fixed=False) for each in recurrences]

    with loops(writer.builder(fixed=False), [steps]) as (step,):
        rows = [_row(sequence, step, 0) for sequence in sequences]
        destinations = []
        for history, recurrence in zip(histories, recurrences, strict=True):
            rows += [_row(history, step, offset) for offset in recurrence.reads]
            destinations += [(history, offset) for offset in recurrence.writes]
        results = _write_step(write_graph, writer, op, rows + non_sequences)
        collections = [writer.empty((steps, *row.shape), row.dtype, False) for row in results[len(destinations) :]]
        destinations += [(collection, 0) for collection in collections]
        for (array, offset), result in zip(destinations, results, strict=True):
            _put_row(writer, array, step, offset, result)
    return histories + collections
