"""Kinds of PyTensor's Ops. They are told by the names of their classes, which move between its versions."""

from collections.abc import Iterator, Sequence
from typing import Any

import pytensor.scalar as ps
from pytensor.graph.traversal import graph_inputs, toposort
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.type import DenseTensorType

# The Ops that return their first input.
UNCHANGING = ("SpecifyShape", "ScalarFromTensor", "TensorFromScalar", "DeepCopyOp", "ViewOp", "TypeCastingOp")
# The Ops that read a part of an array.
READING_A_PART = ("Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1")
# The Ops that return a copy of an array in which a part is set or increased.
WRITING_A_PART = ("IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1")
# The Ops that lay their inputs end to end.
JOINING = ("Join", "MakeVector")


def op_name(node: Any) -> str:
    """Return the name of the class of a node's Op."""
    return type(node.op).__name__


def joined_parts(node: Any, operands: Sequence[Any]) -> Sequence[Any]:
    """Return the ``operands`` that a Join or a MakeVector lays end to end. PyTensor 2 passes a Join's axis first."""
    if op_name(node) == "Join" and not hasattr(node.op, "axis"):
        return operands[1:]
    return operands


def only_adds_or_drops_axes(op: Any) -> bool:
    """Whether an Op is a DimShuffle that leaves the elements in their order."""
    return isinstance(op, DimShuffle) and list(op.shuffle) == sorted(op.shuffle)


def is_plain(node: Any, random: bool) -> bool:
    """Whether a node works on dense real arrays alone and needs all its inputs. It may be ``random`` if so allowed."""
    for variable in (*node.inputs, *node.outputs):
        if isinstance(variable.type, RandomType) and not random:
            return False
        if hasattr(variable.type, "dtype"):
            is_dense = isinstance(variable.type, DenseTensorType | ps.ScalarType)
            if not is_dense or variable.type.dtype.startswith("complex"):
                return False
    return op_name(node) != "IfElse"


def is_random(outputs: Sequence[Any]) -> bool:
    """Whether graphs draw random numbers."""
    return any(isinstance(source.type, RandomType) for source in graph_inputs(outputs))


def ops_in(outputs: Sequence[Any], blockers: Sequence[Any] = ()) -> Iterator[Any]:
    """Yield the Ops of graphs and of their inner graphs, but none that only the ``blockers`` depend on."""
    for node in toposort(outputs, blockers=blockers):
        yield node.op
        yield from ops_in(getattr(node.op, "inner_outputs", []))
