"""Gives each variable of a graph a number, its *form*. Variables made by the same arithmetic get the same number."""

import math
from collections.abc import Mapping, Sequence
from enum import Enum, auto
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import graph_inputs, toposort
from pytensor.tensor.basic import Alloc, MakeVector
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.math import All, Sum

from pymc_anytime.model.evaluation.op_kinds import READING_A_PART, UNCHANGING, only_adds_or_drops_axes, op_name
from pymc_anytime.model.structure.rerolling.shapes import shapes_in


class OperationKind(Enum):
    """How an operation makes the elements of its result from those of its operands."""

    KEEPS = auto()  # the same elements, in the same order
    ELEMENTWISE = auto()  # by a function of operands that broadcast
    ALL = auto()  # whether all elements of all operands are true
    ROWS = auto()  # by a function that reduces each row
    PRODUCT = auto()  # a matrix times a vector
    PART = auto()  # at a subscript of constants


class Operation(NamedTuple):
    """What makes a variable from its ``operands``. Rows and products have a ``width``, which like operations share."""

    kind: OperationKind
    operands: Sequence[Any]
    function: Any = None
    width: int = 0


def _itself(array: Any) -> Any:
    return array


def _impossible_unless(log_density: Any, *conditions: Any) -> Any:
    for condition in conditions:
        log_density = pt.switch(condition, log_density, np.array(-np.inf, log_density.dtype))
    return log_density


def _is_softmax(array: Any) -> bool:
    """Whether an array holds nothing but elements of a softmax."""
    while array.owner is not None and op_name(array.owner) in (*READING_A_PART, *UNCHANGING, "DimShuffle", "Alloc"):
        array = array.owner.inputs[0]
    return array.owner is not None and op_name(array.owner) == "Softmax"


def _reduces_last_axis(node: Any) -> bool:
    dimensions = node.inputs[0].ndim
    axes = range(dimensions) if node.op.axis is None else node.op.axis
    return [axis % dimensions for axis in axes] == [dimensions - 1]


class Forms:
    """The ``shapes``, ``operations`` and ``forms`` of the variables of some graphs.

    ``example`` has a value for each value variable. With ``checks``, parameters out of range give -inf.
    """

    def __init__(self, outputs: Sequence[Any], example: Mapping[Any, Any], checks: bool) -> None:
        self._checks = checks
        self.shapes = shapes_in(outputs, example)
        self.operations: dict[Any, Operation] = {}
        self.forms: dict[Any, int] = {}
        numbers: dict[Any, int] = {}
        for variable in [*graph_inputs(outputs), *(output for node in toposort(outputs) for output in node.outputs)]:
            if operation := self._operation(variable):
                self.operations[variable] = operation
            self.forms[variable] = numbers.setdefault(self._description(variable), len(numbers))

    def size(self, variable: Any) -> int:
        """Return the number of elements of a variable, or 0 if that is unknown."""
        return math.prod(self.shapes[variable]) if variable in self.shapes else 0

    def _operation(self, variable: Any) -> Operation | None:
        node = variable.owner
        if node is None or len(node.outputs) > 1 or not self.size(variable):
            return None
        operation = self._elementwise_operation(node) or self._other_operation(node)
        return operation if operation and all(map(self.size, operation.operands)) else None

    def _elementwise_operation(self, node: Any) -> Operation | None:
        op = node.op
        first = node.inputs[:1]
        if isinstance(op, Elemwise):
            return Operation(OperationKind.ELEMENTWISE, node.inputs, op)
        if isinstance(op, Alloc):
            return Operation(OperationKind.ELEMENTWISE, first, _itself)
        if isinstance(op, CheckParameterValue) and op.can_be_replaced_by_ninf:
            if self._checks:
                return Operation(OperationKind.ELEMENTWISE, node.inputs, _impossible_unless)
            return Operation(OperationKind.KEEPS, first)
        if op_name(node) in UNCHANGING or only_adds_or_drops_axes(op):
            return Operation(OperationKind.KEEPS, first)
        return None

    def _other_operation(self, node: Any) -> Operation | None:
        op = node.op
        name = op_name(node)
        if not node.inputs or not self.size(node.inputs[0]):
            return None
        first = node.inputs[0]
        if isinstance(op, All) and node.outputs[0].ndim == 0:
            is_list = first.owner is not None and isinstance(first.owner.op, MakeVector)
            return Operation(OperationKind.ALL, first.owner.inputs if is_list else [first])
        if (isinstance(op, Sum) or name == "LogSumExp") and _reduces_last_axis(node):
            function = pt.sum if isinstance(op, Sum) else pt.logsumexp
            return Operation(OperationKind.ROWS, [first], function, self.shapes[first][-1])
        if type(getattr(op, "core_op", op)).__name__ == "Dot" and first.ndim <= 2:
            width = self.shapes[first][-1]
            is_by_a_vector = self.size(node.inputs[1]) == width
            return Operation(OperationKind.PRODUCT, node.inputs, width=width) if is_by_a_vector else None
        # PyTensor's stable form of log(softmax(x)[k]) would not be found in the joined graph.
        if name in READING_A_PART and all(entry in self.shapes for entry in node.inputs) and not _is_softmax(first):
            is_constant = all(isinstance(source, Constant) for source in graph_inputs(node.inputs[1:]))
            return Operation(OperationKind.PART, [first]) if is_constant else None
        return None

    def _description(self, variable: Any) -> Any:
        """Return what like variables have in common. That is the variable itself if it can be joined with no other.

        The results of other Ops are not joined, since PyTensor would not find its stable forms behind a concatenation.
        """
        if operation := self.operations.get(variable):
            operand_forms = [self.forms[operand] for operand in operation.operands]
            return operation.kind, operation.function, operation.width, *operand_forms
        if variable.owner is None and self.size(variable):
            return isinstance(variable, Constant), variable.dtype
        return variable
