"""Evaluates graphs with NumPy, for many rows at once and without compiling.

Draws of the prior and the outputs of a result are computed once, so compiling them would take longer than they do.
An array that differs between rows has them as its *last* axis, which indexing and most other Ops then leave alone.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pytensor.scalar as ps
from pytensor.compile import SharedVariable
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.elemwise import CAReduce, Elemwise
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.type import DenseTensorType
from scipy import special

from pymc_anytime.compat.pymc_model import draws_in_batches
from pymc_anytime.compat.pytensor_internals import support_shape
from pymc_anytime.model.reference import agree, in_single_precision, perform, value_of

# Ops that return their first input.
UNCHANGING = ("SpecifyShape", "ScalarFromTensor", "TensorFromScalar", "DeepCopyOp", "ViewOp", "TypeCastingOp")


class Value(NamedTuple):
    """What a variable holds, and whether it has a last axis of rows. Rows that differ in shape are a list."""

    array: Any
    rows: bool


def is_plain(node: Any, random: bool) -> bool:
    """Whether a node works on dense arrays alone and computes all its inputs. It may be ``random`` if so allowed."""
    for kind in (variable.type for variable in (*node.inputs, *node.outputs)):
        dense = isinstance(kind, DenseTensorType | ps.ScalarType) and not kind.dtype.startswith("complex")
        if (hasattr(kind, "dtype") and not dense) or (isinstance(kind, RandomType) and not random):
            return False
    return type(node.op).__name__ != "IfElse"


def is_interpretable(outputs: Sequence[Any]) -> bool:
    """Whether graphs are free of loops, which only compiled code runs quickly, and of unusual Ops."""

    def fits(node: Any) -> bool:
        if isinstance(node.op, OpFromGraph):
            return is_interpretable(node.op.inner_outputs)
        drawing = any(isinstance(variable.type, RandomType) for variable in node.inputs)
        return is_plain(node, isinstance(node.op, RandomVariable) or not drawing) and not hasattr(
            node.op, "inner_outputs"
        )

    return all(map(fits, toposort(outputs)))


def _spread(value: Value, size: int | None = None) -> np.ndarray:
    """Return an array with a last axis, which is of length one unless a ``size`` is given."""
    array = value.array if value.rows else np.asarray(value.array)[..., None]
    return array if size is None else np.broadcast_to(array, (*array.shape[:-1], size))


_FUNCTIONS: dict[type, Callable[..., Any]] = {
    ps.Cast: lambda x: x,
    ps.Identity: lambda x: x,
    ps.Second: lambda x, y: np.broadcast_arrays(x, y)[1],
    ps.Softplus: lambda x: np.logaddexp(0, x),
    ps.Sigmoid: special.expit,
    ps.Reciprocal: lambda x: 1 / x,
    ps.Clip: lambda x, low, high: np.where(x < low, low, np.where(x > high, high, x)),  # low may exceed high
}


def _function_of(op: Any, dtype: str) -> Callable[..., Any]:
    """Return NumPy's or SciPy's form of a scalar Op."""
    if type(op) in _FUNCTIONS:
        return _FUNCTIONS[type(op)]
    if not getattr(op, "nfunc_spec", None):
        return np.vectorize(op.impl, [dtype])
    name, count, _ = op.nfunc_spec
    function = getattr(special if name.startswith("scipy.special.") else np, name.split(".")[-1])
    return (lambda *arrays: reduce(function, arrays)) if count == 2 else function


def _stacked(arrays: Sequence[Any]) -> Value:
    return Value(np.stack(arrays, axis=-1) if len(set(map(np.shape, arrays))) == 1 else list(arrays), True)


class Mismatch(Exception):
    """An Op gave another result for many rows at once than PyTensor does for each."""


class Interpreter:
    """One evaluation of ``size`` rows, which draws from ``rng``. It may be ``checking`` each Op against PyTensor.

    A row is ``refused`` if its parameters allow no draw, as a negative scale does. That draw is then NaN, or zero if it
    is a whole number, and the other rows are not affected.
    """

    def __init__(self, size: int, rng: Any, checking: bool = False) -> None:
        self._size = size
        self._rng = rng
        self._checking = checking
        self.refused = np.zeros(size, dtype=bool)
        self._seeds: dict[Any, int] = {}
        self.widest = 1  # the most numbers that an array held for one row
        self.looped = False  # whether a node took the rows one by one

    def run(self, outputs: Sequence[Any], given: dict[Any, Value]) -> list[Value]:
        """Return the values of some outputs, from those of the inputs."""
        values = dict(given)

        def read(variable: Any) -> Value:
            return (
                Value(value_of(variable), False)
                if isinstance(variable, Constant | SharedVariable)
                else values[variable]
            )

        for node in toposort(outputs):
            with np.errstate(all="ignore"):
                results = self._apply(node, [read(variable) for variable in node.inputs])
            values.update(zip(node.outputs, results, strict=True))
            sizes = (value.array.size for value in results if value.rows and not isinstance(value.array, list))
            self.widest = max(self.widest, max(sizes, default=0) // self._size)
        return [read(output) for output in outputs]

    def _apply(self, node: Any, values: list[Value]) -> list[Value]:
        op = node.op
        if isinstance(op, OpFromGraph):
            return self.run(op.inner_outputs, dict(zip(op.inner_inputs, values, strict=True)))
        if isinstance(op, RandomVariable):
            # Copies of a node share its generator, and must make the same draws.
            source = values[0].array
            rng = np.random.default_rng(self._seeds.setdefault(source, self._rng.integers(2**63)))
            return [Value((source,), False), self._draw(node, values[1], values[2:], rng)]
        if not any(value.rows for value in values):
            return [Value(array, False) for array in perform(node, [value.array for value in values])]
        if any(isinstance(value.array, list) for value in values):
            return self._row_by_row(node, values)
        if type(op).__name__ in ("Shape", "Shape_i"):
            return [Value(np.array(values[0].array.shape[:-1], dtype="int64")[getattr(op, "i", ...)], False)]
        if (array := self._at_once(node, values)) is None:
            return self._row_by_row(node, values)
        array = _spread(Value(array.astype(node.outputs[0].dtype, copy=False), True), self._size)
        if self._checking:
            (expected,) = self._row_by_row(node, values)
            if np.shape(expected.array) != array.shape or not (
                agree(array, expected.array, in_single_precision(node.outputs)).all()
            ):
                raise Mismatch(f"the Op {op}")
        return [Value(array, True)]

    def _row_by_row(self, node: Any, values: list[Value]) -> list[Value]:
        results = [perform(node, self._row(node.inputs, values, row)) for row in range(self._size)]
        return [_stacked(arrays) for arrays in zip(*results, strict=True)]

    def _row(self, variables: Sequence[Any], values: list[Value], row: int) -> list[Any]:
        self.looped = True
        arrays = [
            array[row] if isinstance(array, list) else array[..., row].copy() if rows else array
            for array, rows in values
        ]
        return [
            array[()] if isinstance(x.type, ps.ScalarType) else array
            for x, array in zip(variables, arrays, strict=True)
        ]

    def _draw(self, node: Any, size: Value, parameters: list[Value], rng: np.random.Generator) -> Value:
        ragged = any(isinstance(value.array, list) for value in parameters)
        if draws_in_batches(node.op) and not (size.rows or ragged):
            # One invalid parameter makes NumPy refuse all rows.
            with suppress(ValueError):
                return self._draw_at_once(node, size, parameters, rng)
        rows = (self._row(node.inputs[1:], [size, *parameters], row) for row in range(self._size))
        varying = any(value.rows for value in parameters)
        return _stacked([self._draw_one(node, row, given, rng, varying) for row, given in enumerate(rows)])

    def _draw_one(self, node: Any, row: int, given: list[Any], rng: np.random.Generator, varying: bool) -> np.ndarray:
        """Draw for one row. Unless the parameters are ``varying`` from row to row, invalid ones are an error."""
        op = node.op
        size, *parameters = given
        try:
            return np.asarray(op.rng_fn(rng, *parameters, None if size is None else tuple(size)), dtype=op.dtype)
        except ValueError:
            if not varying:
                raise
        self.refused[row] = True
        shapes = [np.shape(parameter) for parameter in parameters]
        batches = [shape[: len(shape) - core] for shape, core in zip(shapes, op.ndims_params, strict=True)]
        batch = np.broadcast_shapes(*batches) if size is None else tuple(size)
        support = support_shape(op, parameters)
        return np.full((*batch, *support), np.nan if np.dtype(op.dtype).kind == "f" else 0, dtype=op.dtype)

    def _draw_at_once(self, node: Any, size: Value, parameters: list[Value], rng: np.random.Generator) -> Value:
        op = node.op
        arrays = [np.moveaxis(_spread(value), -1, 0) for value in parameters]
        batches = [array.shape[1 : array.ndim - core] for array, core in zip(arrays, op.ndims_params, strict=True)]
        batch = np.broadcast_shapes(*batches) if size.array is None else tuple(size.array)
        arrays = [
            np.expand_dims(x, tuple(range(1, 1 + len(batch) - len(own))))
            for x, own in zip(arrays, batches, strict=True)
        ]
        # SciPy's samplers want arrays that they may write to.
        drawn = np.asarray(op.rng_fn(rng, *map(np.array, arrays), (self._size, *batch)), dtype=op.dtype)
        return Value(np.moveaxis(drawn, 0, -1), True)

    def _at_once(self, node: Any, values: list[Value]) -> np.ndarray | None:
        """Return the output for all rows, where one call of NumPy gives it."""
        op, name, size = node.op, type(node.op).__name__, self._size
        if len(node.outputs) > 1:
            return None
        first, rest = values[0].array, [value.array for value in values[1:]]
        if isinstance(op, Elemwise | ps.ScalarOp):
            dtype = node.outputs[0].dtype
            # NumPy would take the logarithm of a small integer in half precision.
            arrays = [
                x.astype(dtype) if x.dtype.kind != "f" == np.dtype(dtype).kind else x for x in map(_spread, values)
            ]
            return np.asarray(_function_of(getattr(op, "scalar_op", op), dtype)(*arrays))
        if isinstance(op, CheckAndRaise):
            return _spread(values[0]) if all(np.all(condition) for condition in rest) else None
        if name == "MakeVector":
            return np.stack([_spread(value, size) for value in values])
        if name == "Join":
            axis, parts = (op.axis, values) if hasattr(op, "axis") else (int(first), values[1:])
            return np.concatenate([_spread(part, size) for part in parts], axis % node.outputs[0].ndim)
        if name == "Dot":
            left, right = ("ij"[2 - node.inputs[0].ndim :], "jk"[: node.inputs[1].ndim])
            labels = [f"{axes}{'n' * value.rows}" for axes, value in zip((left, right), values, strict=True)]
            return np.einsum(f"{labels[0]},{labels[1]}->{left[:-1]}{right[1:]}n", first, rest[0], optimize=True)
        if name == "Blockwise" and type(op.core_op).__name__ == "Dot" and min(map(len, op.inputs_sig)) == 2:
            return np.moveaxis(np.matmul(*(np.moveaxis(_spread(value), -1, 0) for value in values)), 0, -1)
        if name.endswith(("IncSubtensor", "IncSubtensor1")) and not any(value.rows for value in values[2:]):
            return np.asarray(perform(node, [_spread(values[0], size).copy(), _spread(values[1], size), *rest[1:]])[0])
        if any(value.rows for value in values[1:]):
            return None
        if name in UNCHANGING:
            return first
        if name in ("Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1") or (
            name == "CumOp" and op.axis is not None
        ):
            return np.asarray(perform(node, [first, *rest])[0])
        if (
            isinstance(op, CAReduce)
            and isinstance(function := getattr(op, "ufunc", None), np.ufunc)
            and "O" not in function.types[0]
        ):
            axes = range(first.ndim - 1) if op.axis is None else op.axis
            return function.reduce(first, tuple(axes), dtype=op.acc_dtype or node.outputs[0].dtype)
        if name in ("Softmax", "LogSoftmax"):
            axes = tuple(range(first.ndim - 1)) if op.axis is None else np.mod(op.axis, first.ndim - 1)
            return (special.softmax if name == "Softmax" else special.log_softmax)(first, tuple(np.ravel(axes)))
        if name == "ExtractDiag":
            return np.swapaxes(first.diagonal(op.offset, op.axis1, op.axis2), -1, -2)
        if name == "DimShuffle":
            kept = [axis for axis in op.new_order if axis != "x"]
            order = kept + [axis for axis in range(first.ndim) if axis not in kept]
            return first.transpose(order).reshape(
                *(1 if axis == "x" else first.shape[axis] for axis in op.new_order), size
            )
        if name == "Reshape":
            return first.reshape(*rest[0], size)
        return np.broadcast_to(first, (*map(int, rest), size)) if name == "Alloc" else None
