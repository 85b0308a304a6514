"""The code for reading and writing parts of an array."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pytensor.scalar as ps
from pytensor.graph.basic import Variable

from pymc_anytime.model.codegen.scalars import apply_scalar
from pymc_anytime.model.codegen.tensors import Tensor, Writer, loops, whole
from pymc_anytime.model.like_numpy import OUT_OF_RANGE
from pymc_anytime.model.subscripts import OutOfRange, subscript_of

Source = Callable[[Any, Sequence[Any]], list[Any]]

# Data often come sorted by group, and each addition to a group's sum then waits for the last. So this many distant
# parts of the data take turns.
_STREAMS = 8


def _entries(node: Any, first: int, values: Sequence[Any]) -> list[Any]:
    """Return a node's index as slices of numbers, and arrays."""
    given = dict(zip(node.inputs[first:], values, strict=True))

    def bound(entry: Any) -> int | None:
        value = given[entry] if isinstance(entry, Variable) else entry
        if isinstance(value, Tensor) and value.known is None:
            raise NotImplementedError
        return None if value is None else int(value.known if isinstance(value, Tensor) else value)

    entries = subscript_of(node)
    return [slice(*map(bound, (e.start, e.stop, e.step))) if isinstance(e, slice) else given[e] for e in entries]


def _checked(writer: Writer, indices: Tensor, length: int) -> Tensor:
    """Return indices that count from the start, after a check of their range."""
    if indices.known is not None:
        if np.any((indices.known < -length) | (indices.known >= length)):
            raise OutOfRange(f"The indices {indices.known} are out of range for an axis of length {length}.")
        return writer.constant(np.arange(length)[indices.known])

    def at(builder: Any, index: Sequence[Any]) -> Any:
        place = writer.cast(builder, indices.at(builder, index), indices.dtype, "int64")
        place = builder.select(builder.icmp_signed("<", place, whole(0)), builder.add(place, whole(length)), place)
        message = f"{OUT_OF_RANGE} The axis has length {length}."
        writer.require(builder, builder.icmp_unsigned("<", place, whole(length)), OutOfRange, message)
        return place

    return writer.computed(Tensor(indices.shape, "int64", at, indices.fixed, costly=True))


def _part(writer: Writer, shape: tuple[int, ...], entries: list[Any]) -> tuple[list[int], Source, list[Tensor]]:
    """Return the shape of a part of an array, where each of its elements lies, and the arrays that index it."""
    entries = entries + [slice(None)] * (len(shape) - len(entries))
    axes = [axis for axis, entry in enumerate(entries) if not isinstance(entry, slice)]
    if not all(isinstance(entries[axis], Tensor) and entries[axis].dtype != "bool" for axis in axes):
        raise NotImplementedError
    joint = np.broadcast_shapes(*(entries[axis].shape for axis in axes))
    # NumPy puts the axes of index arrays in their place if they are adjacent, and first if not.
    before = axes[0] if axes and axes[-1] - axes[0] < len(axes) else 0
    arrays = {axis: _checked(writer, entries[axis], shape[axis]).broadcast(joint) for axis in axes}
    ranges = {axis: range(length)[entries[axis]] for axis, length in enumerate(shape) if axis not in axes}
    lengths = [len(steps) for steps in ranges.values()]

    def source(builder: Any, index: Sequence[Any]) -> list[Any]:
        sliced = zip(ranges.items(), [*index[:before], *index[before + len(joint) :]], strict=True)
        places = {axis: builder.add(builder.mul(i, whole(run.step)), whole(run.start)) for (axis, run), i in sliced}
        places |= {axis: array.at(builder, index[before : before + len(joint)]) for axis, array in arrays.items()}
        return [places[axis] for axis in range(len(shape))]

    return [*lengths[:before], *joint, *lengths[before:]], source, list(arrays.values())


def take(writer: Writer, node: Any, array: Tensor, *index: Any) -> Tensor:
    """Return ``array[index]``."""
    shape, source, arrays = _part(writer, array.shape, _entries(node, 1, index))
    if not any(entry.shape for entry in arrays):
        part = array.view(shape, source)
        return replace(part, fixed=all(entry.fixed for entry in (array, *arrays)), costly=part.costly or not shape)
    # A loop that gathers cannot be vectorised, so it does nothing else.
    part = writer.computed(array).view(shape, source)
    return writer.stored(replace(part, fixed=all(entry.fixed for entry in (array, *arrays))))


def put(writer: Writer, node: Any, array: Tensor, values: Tensor, *index: Any) -> Tensor:
    """Return a copy of ``array`` with ``values`` added at, or written to, ``index``."""
    if getattr(node.op, "ignore_duplicates", False) and not node.op.set_instead_of_inc:
        raise NotImplementedError
    shape, source, arrays = _part(writer, array.shape, _entries(node, 2, index))
    fixed, values = all(entry.fixed for entry in (array, values, *arrays)), writer.computed(values).broadcast(shape)
    result, builder = writer.fill(writer.empty(array.shape, array.dtype, fixed), array), writer.builder(fixed)

    def write(own: Sequence[Any]) -> None:
        place, value = source(builder, own), writer.cast(builder, values.at(builder, own), values.dtype, array.dtype)
        if not node.op.set_instead_of_inc:
            value = apply_scalar(
                writer, builder, ps.add, [result.at(builder, place), value], [array.dtype] * 2, array.dtype
            )
        writer.put(builder, result, place, value)

    scatters = any(entry.shape for entry in arrays) and not node.op.set_instead_of_inc
    stride = shape[0] // _STREAMS if scatters and shape[0] >= _STREAMS**2 else 0
    if stride:
        with loops(builder, [stride, *shape[1:]]) as (first, *rest):
            for stream in range(_STREAMS):
                write([builder.add(first, whole(stream * stride)), *rest])
    with loops(builder, [shape[0] - _STREAMS * stride, *shape[1:]] if stride else shape) as own:
        write([builder.add(own[0], whole(_STREAMS * stride)), *own[1:]] if stride else own)
    return result
