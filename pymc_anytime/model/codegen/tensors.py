"""Arrays as rules for their elements, and the memory in which some of them are stored.

An array that is read once is never stored: its rule is written into the loop that reads it. What depends on the data
alone is ``fixed``, and is computed by a branch of its own that runs once.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils

whole = ir.IntType(64)
ALIGNMENT = 64  # bytes: a cache line, and the widest vector
# A loop of fewer turns does not repay vector instructions.
_LONG_LOOP = 32

# Given a builder and an index for each axis, writes the code for one element.
Rule = Callable[[Any, Sequence[Any]], Any]


@dataclass(frozen=True)
class Tensor:
    """An array of known shape. It is ``costly`` if reading an element takes arithmetic."""

    shape: tuple[int, ...]
    dtype: str
    at: Rule
    fixed: bool
    costly: bool = False
    pointer: Any = None  # to the elements in C order, if they are stored
    known: Any = None  # the value, if that is part of the structure

    @property
    def size(self) -> int:
        """The number of elements."""
        return math.prod(self.shape)

    def view(self, shape: Sequence[int], source: Callable[[Any, Sequence[Any]], Sequence[Any]]) -> "Tensor":
        """Return an array whose elements are these, at the indices that ``source(builder, index)`` gives."""
        return Tensor(tuple(shape), self.dtype, lambda b, i: self.at(b, source(b, i)), self.fixed, self.costly)

    def broadcast(self, shape: Sequence[int]) -> "Tensor":
        """Return this array repeated to a shape."""
        np.broadcast_to(np.broadcast_to(0, self.shape), shape)

        def source(_builder: Any, index: Sequence[Any]) -> list[Any]:
            own = index[len(index) - len(self.shape) :]
            return [whole(0) if length == 1 else i for length, i in zip(self.shape, own, strict=True)]

        return self.view(shape, source)

    def transposed(self) -> "Tensor":
        """Return this array with its axes reversed."""
        return self.view(self.shape[::-1], lambda _, index: index[::-1])

    def permuted(self, order: Sequence[int]) -> "Tensor":
        """Return this array with its axes in another order."""
        places = np.argsort(order).tolist()
        return self.view([self.shape[axis] for axis in order], lambda _, index: [index[place] for place in places])


def numba_type(dtype: str) -> Any:
    """Return Numba's type for an element."""
    return numba.from_dtype(np.dtype(dtype))


def aligned(size: int) -> int:
    """Round a number of bytes up."""
    return -(-size // ALIGNMENT) * ALIGNMENT


def vector_order(shape: Sequence[int]) -> list[int]:
    """Return the axes from the outermost to the innermost. Only that is vectorised, so it should be a long one."""
    last = max((axis for axis, length in enumerate(shape) if length >= _LONG_LOOP), default=len(shape) - 1)
    return sorted(range(len(shape)), key=lambda axis: axis == last)


@contextmanager
def loops(builder: Any, shape: Sequence[int]) -> Iterator[list[Any]]:
    """Write nested loops, and yield their indices."""
    with ExitStack() as stack:
        yield [whole(0) if n == 1 else stack.enter_context(cgutils.for_range(builder, whole(n))).index for n in shape]


def _element(builder: Any, pointer: Any, shape: Sequence[int], index: Sequence[Any]) -> Any:
    place = whole(0)
    for length, i in zip(shape, index, strict=True):
        place = builder.add(builder.mul(place, whole(length), flags=["nsw"]), i, flags=["nsw"])
    return builder.gep(pointer, [place], inbounds=True)


class Writer:
    """Writes the two branches of a routine, and lays out its memory, which starts at the address ``handle``."""

    def __init__(self, context: Any, preparing: Any, running: Any, handle: Any) -> None:
        self.context, self._preparing, self._running, self._handle = context, preparing, running, handle
        self.bytes = 0

    def builder(self, fixed: bool) -> Any:
        """Return the builder of the branch in which such an array is computed."""
        return self._preparing if fixed else self._running

    def cast(self, builder: Any, value: Any, source: str, dtype: str) -> Any:
        """Convert an element."""
        return self.context.cast(builder, value, numba_type(source), numba_type(dtype))

    def in_memory(self, pointer: Callable[[Any], Any], shape: Sequence[int], dtype: str, fixed: bool) -> Tensor:
        """Return the array whose address ``pointer(builder)`` gives."""

        def at(builder: Any, index: Sequence[Any]) -> Any:
            value = builder.load(_element(builder, pointer(builder), shape, index))
            if fixed and builder is self._running:
                value.set_metadata("invariant.load", builder.module.add_metadata([]))
            return self.context.data_model_manager[numba_type(dtype)].from_data(builder, value)

        return Tensor(tuple(shape), dtype, at, fixed, pointer=pointer)

    def empty(self, shape: Sequence[int], dtype: str, fixed: bool) -> Tensor:
        """Return an array in the next free memory."""
        offset, kind = self.bytes, self.context.get_data_type(numba_type(dtype)).as_pointer()
        self.bytes += aligned(math.prod(shape) * np.dtype(dtype).itemsize)

        def pointer(builder: Any) -> Any:
            return builder.bitcast(builder.gep(self._handle, [whole(offset)], inbounds=True), kind)

        return self.in_memory(pointer, shape, dtype, fixed)

    def constant(self, value: Any) -> Tensor:
        """Return an array that is part of the structure."""
        array = np.asarray(value)
        kind, dtype = numba_type(array.dtype.name), array.dtype.name
        if array.size and (array == array.flat[0]).all() | (array != array).all():
            number = self.context.get_constant(kind, array.flat[0].item())
            return Tensor(array.shape, dtype, lambda *_: number, True, known=array)

        def pointer(builder: Any) -> Any:
            flat = numba.types.Array(kind, 1, "C", readonly=True)
            made = self.context.make_constant_array(builder, flat, array.flatten())
            return self.context.make_array(flat)(self.context, builder, made).data

        return Tensor(array.shape, dtype, self.in_memory(pointer, array.shape, dtype, True).at, True, known=array)

    def put(self, builder: Any, target: Tensor, index: Sequence[Any], value: Any) -> None:
        """Write one element of a stored array."""
        value = self.context.data_model_manager[numba_type(target.dtype)].as_data(builder, value)
        builder.store(value, _element(builder, target.pointer(builder), target.shape, index))

    def fill(self, target: Tensor, source: Tensor, axis: int = 0, start: int = 0) -> Tensor:
        """Write an array into a stored one, from ``start`` on along an ``axis``, and return the stored one."""
        builder = self.builder(target.fixed)
        with loops(builder, source.shape) as index:
            value = self.cast(builder, source.at(builder, index), source.dtype, target.dtype)
            moved = [builder.add(i, whole(start)) if own == axis else i for own, i in enumerate(index)]
            self.put(builder, target, moved, value)
        return target

    def stored(self, tensor: Tensor) -> Tensor:
        """Return an array in memory, in C order."""
        return tensor if tensor.pointer else self.fill(self.empty(tensor.shape, tensor.dtype, tensor.fixed), tensor)

    def computed(self, tensor: Tensor) -> Tensor:
        """Return an array whose elements may be read many times."""
        if not tensor.costly:
            return tensor
        if tensor.size == 1 and not tensor.fixed:
            value = tensor.at(self._running, [whole(0)] * len(tensor.shape))
            return Tensor(tensor.shape, tensor.dtype, lambda *_: value, False)
        return self.for_vectors(tensor)

    def for_vectors(self, tensor: Tensor) -> Tensor:
        """Return an array in memory, with its axes there in their ``vector_order``."""
        order = vector_order(tensor.shape)
        if [axis for axis in order if tensor.shape[axis] > 1] == [a for a, n in enumerate(tensor.shape) if n > 1]:
            return self.stored(tensor)
        copy = self.stored(tensor.permuted(order)).permuted(np.argsort(order).tolist())
        return replace(copy, pointer=tensor.pointer)

    def reshaped(self, tensor: Tensor, shape: Sequence[int]) -> Tensor:
        """Return the same elements in another shape."""
        shape = np.broadcast_to(0, tensor.size).reshape(shape).shape
        return self.in_memory(self.stored(tensor).pointer, shape, tensor.dtype, tensor.fixed)

    def require(self, builder: Any, condition: Any, kind: type, message: str) -> None:
        """Raise an exception unless a condition holds."""
        with cgutils.if_unlikely(builder, builder.not_(condition)):
            self.context.call_conv.return_user_exc(builder, kind, (message,))

    def call(self, builder: Any, function: Any, values: Sequence[Any], kinds: Sequence[Any]) -> tuple[Any, Any]:
        """Call a function that Numba can compile, and return the result with its type."""
        typing = self.context.typing_context
        callee = typing.resolve_value_type(function)
        signature = typing.resolve_function_type(callee, tuple(kinds), {})
        expected = [kind for entry in signature.args for kind in getattr(entry, "types", [entry])]
        values = [self.context.cast(builder, *entry) for entry in zip(values, kinds, expected, strict=True)]
        if len(signature.args) == 1 and isinstance(signature.args[0], numba.types.BaseTuple):
            # The function takes *arguments.
            values = [self.context.make_tuple(builder, signature.args[0], values)]
        return self.context.get_function(callee, signature)(builder, values), signature.return_type
