"""Indexing of arrays of symbolic numbers, by indices that may be symbolic themselves."""

import math
from typing import Any

import numpy as np
from pytensor.graph.basic import Variable
from pytensor.tensor.subtensor import indices_from_subtensor

from pymc_anytime.statespace.tracing.scalars import Scalar, apply, each, select


def is_known(array: Any) -> bool:
    """Whether an array holds no symbolic number."""
    return not any(isinstance(value, Scalar) for value in np.ravel(array))


def index_tuple(node: Any, first: int, values: list[Any]) -> tuple[Any, ...]:
    """Return the index of a Subtensor or its like, from the ``values`` of its inputs from ``first`` on."""
    known = dict(zip(node.inputs[first:], values, strict=True))

    def convert(entry: Any) -> Any:
        if isinstance(entry, slice):
            bounds = [convert(bound) for bound in (entry.start, entry.stop, entry.step)]
            if not is_known(np.array([np.asarray(bound).item() for bound in bounds], dtype=object)):
                raise NotImplementedError("a slice with bounds that vary (index by t + pt.arange(k) in its place)")
            return slice(*(None if bound is None else int(bound) for bound in bounds))
        value = known[entry] if isinstance(entry, Variable) else entry
        if not isinstance(value, np.ndarray):
            return value
        if is_known(value):
            return value.astype(bool if entry.dtype == "bool" else int)[()]
        if entry.dtype == "bool":
            raise NotImplementedError("a mask that varies (use pt.switch in its place)")
        return value

    entries = getattr(node.op, "idx_list", None)
    return tuple(map(convert, indices_from_subtensor(node.inputs[first:], entries) if entries else node.inputs[first:]))


def _places(shape: tuple[int, ...], index: tuple[Any, ...], bounds: list[tuple[Any, int]]) -> tuple[Any, Any, Any]:
    """Split the flat places of ``array[index]`` into a known part and a symbolic one, NaN where out of range.

    Also return the values that the symbolic part can take. Each symbolic index joins ``bounds`` with its limit.
    """
    symbolic = [place for place, entry in enumerate(index) if getattr(entry, "dtype", None) == np.dtype(object)]
    plain = [np.zeros(entry.shape, int) if place in symbolic else entry for place, entry in enumerate(index)]
    starts = np.arange(math.prod(shape)).reshape(shape)[tuple(plain)]
    offsets, possible = np.zeros(np.shape(starts), dtype=object), [0]
    for place in symbolic:
        axis = sum(entry is not None for entry in index[:place])
        entries, length, stride = index[place], shape[axis], math.prod(shape[axis + 1 :])
        bounds += [(entry, length) for entry in entries.flat]
        wrapped = [select((i >= -length) & (i < length), select(i < 0, i + length, i), math.nan) for i in entries.flat]
        # NumPy itself shows which element of the index each element of the result uses.
        along = np.arange(entries.size).reshape(-1, *[1] * (len(shape) - axis - 1))
        probe = np.broadcast_to(along, (*shape[:axis], entries.size, *shape[axis + 1 :]))
        used = probe[(*plain[:place], np.arange(entries.size).reshape(entries.shape), *plain[place + 1 :])]
        offsets = offsets + stride * np.array(wrapped, dtype=object)[used]
        possible = [before + stride * step for before in possible for step in range(length)]
    return starts, offsets, possible


def take(array: np.ndarray, index: tuple[Any, ...], table: int | None, bounds: list[tuple[Any, int]]) -> np.ndarray:
    """Return ``array[index]``. The array is a copy of ``theta[table:]`` unless ``table`` is None."""
    starts, offsets, possible = _places(array.shape, index, bounds)

    def pick(start: int, offset: Any) -> Any:
        if not isinstance(offset, Scalar):
            return array.flat[start + int(offset)]
        if table is not None:
            return apply("gather", offset + (table + start))
        value = math.nan
        for candidate in possible:
            value = select(apply("==", offset, candidate), array.flat[start + candidate], value)
        return value

    return each(pick, starts, offsets)


def put(array: np.ndarray, index: tuple[Any, ...], values: np.ndarray, add: bool) -> np.ndarray:
    """Return a copy of ``array`` with ``values`` added at, or written to, ``index``."""
    starts, offsets, possible = _places(array.shape, index, [])
    result = array.flatten()
    for start, offset, value in np.broadcast(starts, np.asarray(offsets, dtype=object), values):
        for candidate in possible:
            before = result[start + candidate]
            result[start + candidate] = select(apply("==", offset, candidate), before + value if add else value, before)
    return result.reshape(array.shape)
