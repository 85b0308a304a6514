"""Proves from a graph that each element of a log density depends on at most one element, or *unit*, of a variable.

Every array that depends on the variable gets an array of labels, which say whose each element is. An Op that is not
known to keep elements apart mixes them.
"""

from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.traversal import toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.elemwise import CAReduce, Elemwise
from pytensor.tensor.subtensor import indices_from_subtensor

from pymc_anytime.model.op_kinds import UNCHANGING
from pymc_anytime.model.reference import perform, perform_graph

# The labels of an element that depends on no unit, and on several.
NONE, MIXED = -1, -2
# Ops that only move the elements of their first input, and Ops that only gather those of all.
_MOVING, _JOINING = ("DimShuffle", "Reshape", "Alloc"), ("Join", "MakeVector")
_INDEXING = ("Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1")


def _merged(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.where((first == NONE) | (first == second), second, np.where(second == NONE, first, MIXED))


def _merged_along(labels: np.ndarray, axes: Sequence[int]) -> np.ndarray:
    """The axes stay, with length one."""
    highest = labels.max(tuple(axes), keepdims=True, initial=NONE)
    return np.where(((labels == highest) | (labels == NONE)).all(tuple(axes), keepdims=True), highest, MIXED)


class _Walk:
    """The ``values`` of a graph's variables at one point, and which of them vary from point to point."""

    def __init__(self, values: dict[Any, Any], varying: set[Any], labels: dict[Any, np.ndarray]) -> None:
        self.values, self.varying, self.labels = values, varying, labels

    def of(self, variable: Any) -> np.ndarray:
        """Return a variable's labels."""
        return self.labels.get(variable, np.full(np.shape(self.values[variable]), NONE))

    def _moved(self, node: Any, data: Sequence[Any]) -> np.ndarray | None:
        if any(entry in self.varying for entry in node.inputs if entry not in data):
            return None
        arrays = [self.of(entry) if entry in data else self.values[entry] for entry in node.inputs]
        inputs = [pt.constant(x) if entry in data else entry for entry, x in zip(node.inputs, arrays, strict=True)]
        op = type(node.op)("int64") if type(node.op).__name__ == "MakeVector" else node.op
        return np.asarray(perform(op.make_node(*inputs), arrays)[0])

    def _indexed(self, node: Any) -> np.ndarray | None:
        """An element depends on its index, and on whatever an index that varies might choose."""
        pattern, array = getattr(node.op, "idx_list", None), self.of(node.inputs[0])
        entries = indices_from_subtensor(node.inputs[1:], pattern) if pattern else node.inputs[1:]
        index, moving = list[Any](), dict[int, np.ndarray]()
        for axis, entry in enumerate(entries):
            if isinstance(entry, slice):
                if self.varying & (bounds := {entry.start, entry.stop, entry.step}):
                    return None
                known = {bound: self.values.get(bound, bound) for bound in bounds}
                index.append(slice(known[entry.start], known[entry.stop], known[entry.step]))
                continue
            index.append(self.values[entry])
            if index[-1] is None or getattr(index[-1], "dtype", None) == np.dtype(bool):
                return None
            if entry in self.varying:
                moving[axis] = self.of(entry)
        parts = [np.broadcast_to(_merged_along(array, list(moving)), array.shape)[tuple(index)]]
        for axis, labels in moving.items():
            # In an array that holds its own index along this axis, the labels pick themselves.
            own = np.arange(MIXED, labels.max(initial=0) + 1).reshape(-1, *[1] * (array.ndim - axis - 1))
            table = np.broadcast_to(own, (*array.shape[:axis], len(own), *array.shape[axis + 1 :]))
            parts.append(table[(*index[:axis], labels - MIXED, *index[axis + 1 :])])
        return np.asarray(reduce(_merged, parts))

    def through(self, node: Any) -> np.ndarray | None:
        """Return the labels of a node's one output, or None if it may mix the units."""
        op, name = node.op, type(node.op).__name__
        if isinstance(op, Elemwise | ps.ScalarOp):
            return np.asarray(reduce(_merged, map(self.of, node.inputs)))
        if isinstance(op, CAReduce) or name == "LogSumExp":
            labels = self.of(node.inputs[0])
            axes = range(labels.ndim) if op.axis is None else op.axis
            return _merged_along(labels, axes).squeeze(tuple(axes))
        if name in UNCHANGING or (isinstance(op, CheckAndRaise) and not any(x in self.labels for x in node.inputs[1:])):
            return self.of(node.inputs[0])
        if name in _MOVING:
            return self._moved(node, node.inputs[:1])
        if name in _JOINING:
            # Older versions of PyTensor pass the axis first.
            return self._moved(node, node.inputs[name == "Join" and not hasattr(op, "axis") :])
        return self._indexed(node) if name in _INDEXING else None


def unit_labels(terms: Sequence[Any], variable: Any, point: dict[Any, np.ndarray]) -> list[np.ndarray]:
    """Return the labels of some graphs' elements. The ``point`` gives a value to each of their inputs."""
    nodes = list(toposort(terms))
    everything = list({*terms, *(entry for node in nodes for entry in (*node.inputs, *node.outputs))})
    with np.errstate(all="ignore"):
        values = dict(zip(everything, perform_graph(everything, point), strict=True))
    walk = _Walk(values, set(point), {variable: np.arange(point[variable].size).reshape(point[variable].shape)})
    for node in nodes:
        if type(node.op).__name__ in ("Shape", "Shape_i") or walk.varying.isdisjoint(node.inputs):
            continue
        walk.varying.update(node.outputs)
        if any(entry in walk.labels for entry in node.inputs):
            labels = walk.through(node) if len(node.outputs) == 1 else None
            for output in node.outputs:
                walk.labels[output] = np.broadcast_to(MIXED if labels is None else labels, np.shape(values[output]))
    return [walk.of(term) for term in terms]
