"""Lays the elements of like variables end to end, and does their arithmetic once."""

from collections.abc import Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Constant
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.math import Sum

from pymc_anytime.model.evaluation.editing import merged, rebuilt
from pymc_anytime.model.evaluation.performing import perform_graph
from pymc_anytime.model.structure.rerolling.forms import Forms, Operation, OperationKind

# Fewer like terms compile quickly enough, and long ones run faster apart, where no operand has to be repeated.
FEWEST_TERMS = 12

# The variables that have the same place in each of some like terms.
Members = tuple[Any, ...]


def _is_elementwise(variable: Any, kind: type) -> bool:
    op = variable.owner and variable.owner.op
    return isinstance(op, Elemwise) and isinstance(op.scalar_op, kind)


def _distinct(members: Members) -> Members:
    return tuple(dict.fromkeys(members))


class _Joiner:
    """Makes a vector of the elements of like variables. If these are all the same number, a scalar stands for them."""

    def __init__(self, forms: Forms) -> None:
        self._forms = forms
        self._joined: dict[Members, Any] = {}

    def join(self, members: Members) -> Any:
        """Return the elements of like variables."""
        # A graph may be deeper than Python's stack.
        pending = [members]
        while pending:
            current = pending.pop()
            if current in self._joined:
                continue
            if missing := [operand for operand in self._needs(current) if operand not in self._joined]:
                pending += [current, *missing]
            else:
                self._joined[current] = self._made(current)
        return self._joined[members]

    def _operands(self, members: Members) -> list[Members]:
        return list(zip(*(self._forms.operations[member].operands for member in members), strict=True))

    def _needs(self, members: Members) -> list[Members]:
        """Return what must be joined before some members can be."""
        operation = self._forms.operations.get(members[0])
        if operation is None:
            return []
        operands = self._operands(members)
        # Many members may read parts of one long array, which must not be repeated for each.
        return [_distinct(operands[0])] if operation.kind is OperationKind.PART else operands

    def _made(self, members: Members) -> Any:
        """Return the elements of like variables whose operands have been joined."""
        operation = self._forms.operations.get(members[0])
        if operation is None:
            return self._laid_out(members)
        operands = self._operands(members)
        if operation.kind is OperationKind.KEEPS:
            return self._joined[operands[0]]
        if operation.kind is OperationKind.ELEMENTWISE:
            return operation.function(*(self._broadcast(operand, members) for operand in operands))
        if operation.kind is OperationKind.ALL:
            return reduce(pt.and_, map(self._all_of_each, operands))
        if operation.kind is OperationKind.ROWS:
            return operation.function(self._rows(operands[0], operation.width), axis=1)
        if operation.kind is OperationKind.PRODUCT:
            return self._products(operation, *operands)
        return self._parts(members, operands[0])

    def _places(self, members: Members) -> list[np.ndarray]:
        """Return for each member where its elements lie in the joined vector, in its own shape."""
        places = []
        start = 0
        for member in members:
            stop = start + self._forms.size(member)
            places.append(np.arange(start, stop).reshape(self._forms.shapes[member]))
            start = stop
        return places

    def _broadcast(self, operands: Members, results: Members) -> Any:
        """Return the elements of operands, each repeated to the shape of its result."""
        joined = self._joined[operands]
        forms = self._forms
        if joined.ndim == 0 or list(map(forms.size, operands)) == list(map(forms.size, results)):
            return joined
        pairs = zip(self._places(operands), results, strict=True)
        return joined[np.concatenate([np.broadcast_to(own, forms.shapes[result]).ravel() for own, result in pairs])]

    def _all_of_each(self, members: Members) -> Any:
        """Return for each member whether all its elements are true."""
        joined = self._joined[members]
        sizes = list(map(self._forms.size, members))
        if joined.ndim == 0 or max(sizes) == 1:
            return joined.astype("bool")
        owners = np.repeat(np.arange(len(members)), sizes)
        failures = pt.inc_subtensor(pt.zeros(len(members), "int64")[owners], pt.eq(joined, 0).astype("int64"))
        return pt.eq(failures, 0)

    def _rows(self, members: Members, width: int) -> Any:
        """Return the rows of all members as one matrix."""
        joined = self._joined[members]
        shape = sum(map(self._forms.size, members)) // width, width
        if joined.ndim == 0:
            return pt.broadcast_to(joined, shape)
        # PyTensor finds the stable form of log(sum(exp(x))) only where nothing stands between those Ops.
        if _is_elementwise(joined, ps.Exp):
            return pt.exp(joined.owner.inputs[0].reshape(shape))
        return joined.reshape(shape)

    def _products(self, operation: Operation, matrices: Members, vectors: Members) -> Any:
        if len(_distinct(vectors)) == 1:
            return self._rows(matrices, operation.width) @ self._rows(vectors, operation.width)[0]
        heights = [self._forms.size(matrix) // operation.width for matrix in matrices]
        owners = np.repeat(np.arange(len(matrices)), heights)
        return (self._rows(matrices, operation.width) * self._rows(vectors, operation.width)[owners]).sum(axis=1)

    def _parts(self, members: Members, arrays: Members) -> Any:
        """Return the parts that members read of their ``arrays``."""
        distinct = _distinct(arrays)
        joined = self._joined[distinct]
        if joined.ndim == 0:
            return joined
        places = dict(zip(distinct, self._places(distinct), strict=True))
        read = []
        for member, array in zip(members, arrays, strict=True):
            # Applied to the places of an array's elements, the subscript tells which it reads.
            stand_in = array.type()
            (part,) = perform_graph(rebuilt([member], {array: stand_in}), {stand_in: places[array]})
            read.append(np.ravel(part))
        return joined[np.concatenate(read).astype("int64")]

    def _laid_out(self, members: Members) -> Any:
        """Return the elements of variables that no known operation makes, such as constants and inputs."""
        first = members[0]
        if isinstance(first, Constant):
            values = np.concatenate([np.ravel(member.data) for member in members])
            return pt.constant(values[0] if (values == values[0]).all() else values, dtype=first.dtype)
        if len(_distinct(members)) == 1:
            elements = pt.as_tensor(first).ravel()
            size = self._forms.size(first)
            if size == 1:
                return elements[0]
            return elements if len(members) == 1 else elements[np.tile(np.arange(size), len(members))]
        tensors = [pt.as_tensor(member) for member in members]
        if all(tensor.ndim == 0 for tensor in tensors):
            return pt.stack(tensors)
        size = sum(map(self._forms.size, members))
        return pt.specify_shape(pt.concatenate([tensor.ravel() for tensor in tensors]), (size,))


def _summands(terms: Sequence[Any]) -> list[Any]:
    """Return arrays whose elements add up to those of some terms, with sums taken apart."""
    summands = []
    pending = list(reversed(terms))
    while pending:
        term = pending.pop()
        if term.ndim == 0 and term.owner and (_is_elementwise(term, ps.Add) or isinstance(term.owner.op, Sum)):
            pending += reversed(term.owner.inputs)
        else:
            summands.append(term)
    return summands


def rerolled(terms: Sequence[Any], example: Mapping[Any, Any], checks: bool) -> list[Any]:
    """Return fewer arrays whose elements have the same sum as those of some log densities.

    ``example`` has a value for each value variable. With ``checks``, parameters out of range give -inf.
    """
    if len(terms) < FEWEST_TERMS:
        return list(terms)
    summands = merged(_summands(terms))
    forms = Forms(summands, example, checks)
    alike: dict[int, list[Any]] = {}
    for summand in summands:
        alike.setdefault(forms.forms[summand], []).append(summand)
    joiner = _Joiner(forms)
    result = []
    for members in alike.values():
        if len(members) < FEWEST_TERMS or not forms.size(members[0]):
            result += members
            continue
        joined = joiner.join(tuple(members))
        result.append(joined if joined.ndim else joined.astype("float64") * sum(map(forms.size, members)))
    return result if len(result) < len(summands) else list(terms)
