"""Finds the *form* of each variable of a graph: a number that variables share if the same arithmetic makes them."""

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
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import All, Sum

from pymc_anytime.model.op_kinds import UNCHANGING
from pymc_anytime.model.rerolling.shapes import shapes_in

# The Ops that read a part of an array.
_TAKING = {"Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1"}


class Kind(Enum):
    """How a step makes the elements of its result from those of its operands."""

    KEEPS = auto()  # the same elements, in the same order
    ELEMENTWISE = auto()  # by a function of operands that broadcast
    ALL = auto()  # whether all elements of all operands are true
    ROWS = auto()  # by a function that reduces each row
    PRODUCT = auto()  # a matrix times a vector
    PART = auto()  # at a subscript of constants


class Step(NamedTuple):
    """What makes a variable from its ``operands``. Rows and products have a ``width``, which like steps share."""

    kind: Kind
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
    while array.owner is not None and type(array.owner.op).__name__ in {*_TAKING, *UNCHANGING, "DimShuffle", "Alloc"}:
        array = array.owner.inputs[0]
    return array.owner is not None and type(array.owner.op).__name__ == "Softmax"


def _reduces_last_axis(node: Any) -> bool:
    dimensions = node.inputs[0].ndim
    axes = range(dimensions) if node.op.axis is None else node.op.axis
    return [axis % dimensions for axis in axes] == [dimensions - 1]


class Forms:
    """The ``shapes``, ``steps`` and ``forms`` of the variables of some graphs.

    ``example`` has a value for each value variable. Parameters out of range give -inf, if it ``checks`` them.
    """

    def __init__(self, outputs: Sequence[Any], example: Mapping[Any, Any], checks: bool) -> None:
        self._checks = checks
        self.shapes = shapes_in(outputs, example)
        self.steps: dict[Any, Step] = {}
        self.forms: dict[Any, int] = {}
        numbers: dict[Any, int] = {}
        for variable in [*graph_inputs(outputs), *(output for node in toposort(outputs) for output in node.outputs)]:
            if step := self._step(variable):
                self.steps[variable] = step
            self.forms[variable] = numbers.setdefault(self._description(variable), len(numbers))

    def size(self, variable: Any) -> int:
        """Return the number of elements of a variable, or 0 if that is unknown."""
        return math.prod(self.shapes[variable]) if variable in self.shapes else 0

    def _step(self, variable: Any) -> Step | None:
        node = variable.owner
        if node is None or len(node.outputs) > 1 or not self.size(variable):
            return None
        step = self._elementwise_step(node) or self._other_step(node)
        return step if step and all(map(self.size, step.operands)) else None

    def _elementwise_step(self, node: Any) -> Step | None:
        op, first = node.op, node.inputs[:1]
        if isinstance(op, Elemwise):
            return Step(Kind.ELEMENTWISE, node.inputs, op)
        if isinstance(op, Alloc):
            return Step(Kind.ELEMENTWISE, first, _itself)
        if isinstance(op, CheckParameterValue) and op.can_be_replaced_by_ninf:
            return Step(Kind.ELEMENTWISE, node.inputs, _impossible_unless) if self._checks else Step(Kind.KEEPS, first)
        if type(op).__name__ in UNCHANGING or (isinstance(op, DimShuffle) and list(op.shuffle) == sorted(op.shuffle)):
            return Step(Kind.KEEPS, first)
        return None

    def _other_step(self, node: Any) -> Step | None:
        op, name = node.op, type(node.op).__name__
        if not node.inputs or not self.size(node.inputs[0]):
            return None
        first = node.inputs[0]
        if isinstance(op, All) and node.outputs[0].ndim == 0:
            is_list = first.owner is not None and isinstance(first.owner.op, MakeVector)
            return Step(Kind.ALL, first.owner.inputs if is_list else [first])
        if (isinstance(op, Sum) or name == "LogSumExp") and _reduces_last_axis(node):
            return Step(Kind.ROWS, [first], pt.sum if isinstance(op, Sum) else pt.logsumexp, self.shapes[first][-1])
        if type(getattr(op, "core_op", op)).__name__ == "Dot" and first.ndim <= 2:
            width = self.shapes[first][-1]
            return Step(Kind.PRODUCT, node.inputs, width=width) if self.size(node.inputs[1]) == width else None
        # PyTensor's stable form of log(softmax(x)[k]) would not be found in the joined graph.
        if name in _TAKING and all(entry in self.shapes for entry in node.inputs) and not _is_softmax(first):
            subscripts = graph_inputs(node.inputs[1:])
            return Step(Kind.PART, [first]) if all(isinstance(entry, Constant) for entry in subscripts) else None
        return None

    def _description(self, variable: Any) -> Any:
        """Return what like variables have in common. That is the variable itself if it can be joined with no other.

        The results of other Ops are not joined, since PyTensor would not find its stable forms behind a concatenation.
        """
        if step := self.steps.get(variable):
            return step.kind, step.function, step.width, *(self.forms[operand] for operand in step.operands)
        if variable.owner is None and self.size(variable):
            return isinstance(variable, Constant), variable.dtype
        return variable
