"""Reads the subscripts of PyTensor's indexing Ops, which differ between its versions."""

from typing import Any

from pytensor.graph.basic import Variable
from pytensor.tensor.subtensor import indices_from_subtensor

from pymc_anytime.model.evaluation.op_kinds import READING_A_PART, WRITING_A_PART, op_name

# The first input that belongs to the subscript, by the name of the Op.
_FIRST_INPUT = dict.fromkeys(READING_A_PART, 1) | dict.fromkeys(WRITING_A_PART, 2)


class OutOfRange(IndexError):
    """An index of the model lies outside its array. The data are at fault, so no other evaluator is tried."""


def subscript_of(node: Any) -> list[Any]:
    """Return the slices and variables between the brackets of an indexing node, and nothing for any other node."""
    first = _FIRST_INPUT.get(op_name(node))
    if first is None:
        return []
    pattern = getattr(node.op, "idx_list", None)
    return list(indices_from_subtensor(node.inputs[first:], pattern) if pattern else node.inputs[first:])


def indices_of(node: Any) -> list[tuple[int, Any]]:
    """Return each whole number or array of them by which a node indexes its first input, as (axis, index)."""
    indices = []
    axis = 0
    for entry in subscript_of(node):
        dtype = getattr(entry.type, "dtype", None) if isinstance(entry, Variable) else None
        if dtype == "bool":
            axis += entry.ndim
            continue
        if dtype is not None:
            indices.append((axis, entry))
        axis += 1
    return indices
