"""The interpreter's rules: for each usual Op, the call of NumPy that gives its result for all rows at once.

An array that differs between rows has them as its *last* axis, which indexing and most other Ops then leave alone. A
rule returns None for a case that it does not cover, and the interpreter then takes the rows one by one.
"""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
import pytensor.scalar as ps
from pytensor.graph.basic import Constant
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.elemwise import CAReduce, Elemwise
from scipy import special

from pymc_anytime.model.evaluation.op_kinds import READING_A_PART, UNCHANGING, joined_parts, op_name
from pymc_anytime.model.evaluation.performing import perform


class Value(NamedTuple):
    """What a variable holds. If its rows differ in shape, the ``array`` is a list of them."""

    array: Any
    has_rows: bool  # whether the array has a last axis of rows, or is the same for all

    @property
    def ragged(self) -> bool:
        """Whether its rows differ in shape."""
        return isinstance(self.array, list)

    def with_row_axis(self) -> np.ndarray:
        """Return the array with a last axis of rows, which has length one if they are all the same."""
        return self.array if self.has_rows else np.asarray(self.array)[..., None]

    def repeated(self, rows: int) -> np.ndarray:
        """Return the array with a last axis of so many rows."""
        array = self.with_row_axis()
        return np.broadcast_to(array, (*array.shape[:-1], rows))

    def row(self, row: int) -> Any:
        """Return the array of one row."""
        if self.ragged:
            return self.array[row]
        return self.array[..., row].copy() if self.has_rows else self.array


# The scalar Ops for which PyTensor names no function of NumPy's or SciPy's, or one that differs from its own.
_FUNCTIONS: dict[type, Callable[..., Any]] = {
    ps.Cast: lambda x: x,
    ps.Identity: lambda x: x,
    ps.Second: lambda x, y: np.broadcast_arrays(x, y)[1],
    ps.Softplus: lambda x: np.logaddexp(0, x),
    ps.Sigmoid: special.expit,
    ps.Reciprocal: lambda x: 1 / x,
    ps.Clip: lambda x, low, high: np.where(x < low, low, np.where(x > high, high, x)),  # low may exceed high
}


def _composite(op: Any, *arrays: np.ndarray) -> np.ndarray:
    """Apply a scalar Op that holds a graph, such as PyTensor makes of x ** 3."""
    values = dict(zip(op.fgraph.inputs, arrays, strict=True))
    for node in op.fgraph.toposort():
        (output,) = node.outputs
        operands = [entry.data if isinstance(entry, Constant) else values[entry] for entry in node.inputs]
        values[output] = np.asarray(_function_of(node.op, output.dtype)(*operands), output.dtype)
    return np.asarray(values[op.fgraph.outputs[0]])


def _function_of(op: Any, dtype: str) -> Callable[..., Any]:
    """Return NumPy's or SciPy's form of a scalar Op."""
    if type(op) in _FUNCTIONS:
        return _FUNCTIONS[type(op)]
    if isinstance(op, ps.Composite):
        return partial(_composite, op)
    if not getattr(op, "nfunc_spec", None):
        return np.vectorize(op.impl, [dtype])
    name, operands, _ = op.nfunc_spec
    library = special if name.startswith("scipy.special.") else np
    function = getattr(library, name.split(".")[-1])
    if operands == 2:
        # PyTensor's sums and products may have more operands than NumPy's.
        return lambda *arrays: reduce(function, arrays)
    return function


def _elementwise(node: Any, values: Sequence[Value]) -> np.ndarray:
    dtype = node.outputs[0].dtype
    arrays = [value.with_row_axis() for value in values]
    if np.dtype(dtype).kind == "f":
        # NumPy would take the logarithm of a small integer in half precision.
        arrays = [array if array.dtype.kind == "f" else array.astype(dtype) for array in arrays]
    function = _function_of(getattr(node.op, "scalar_op", node.op), dtype)
    return np.asarray(function(*arrays))


def _checked(values: Sequence[Value]) -> np.ndarray | None:
    """Return the operand of a check that holds. If it fails, PyTensor is left to raise its error."""
    operand, *conditions = values
    if all(np.all(condition.array) for condition in conditions):
        return operand.with_row_axis()
    return None


def _join(node: Any, values: Sequence[Value], rows: int) -> np.ndarray:
    # PyTensor 2 passes the axis first.
    axis = node.op.axis if hasattr(node.op, "axis") else int(values[0].array)
    parts = [part.repeated(rows) for part in joined_parts(node, values)]
    return np.concatenate(parts, axis % node.outputs[0].ndim)


def _dot(node: Any, left: Value, right: Value) -> np.ndarray:
    """Multiply matrices or vectors. The axis j is summed over, and n is that of the rows."""
    left_axes = "ij" if node.inputs[0].ndim == 2 else "j"
    right_axes = "jk" if node.inputs[1].ndim == 2 else "j"
    result_axes = (left_axes + right_axes).replace("j", "") + "n"
    if left.array.ndim == 2 and not left.has_rows:
        # The usual product of data and parameters is one call of BLAS.
        return np.tensordot(left.array, right.array, axes=1)
    if left.has_rows:
        left_axes += "n"
    if right.has_rows:
        right_axes += "n"
    return np.einsum(f"{left_axes},{right_axes}->{result_axes}", left.array, right.array, optimize=True)


def _is_batched_matrix_product(node: Any) -> bool:
    if op_name(node) != "Blockwise" or type(node.op.core_op).__name__ != "Dot":
        return False
    return all(len(core_axes) == 2 for core_axes in node.op.inputs_sig)


def _batched_matrix_product(values: Sequence[Value]) -> np.ndarray:
    left, right = (np.moveaxis(value.with_row_axis(), -1, 0) for value in values)
    return np.moveaxis(np.matmul(left, right), 0, -1)


def _write_part(node: Any, values: Sequence[Value], rows: int) -> np.ndarray | None:
    array, part, *subscript = values
    if any(entry.has_rows for entry in subscript):
        return None
    operands = [array.repeated(rows).copy(), part.repeated(rows), *(entry.array for entry in subscript)]
    return np.asarray(perform(node, operands)[0])


def _reduction(node: Any, array: np.ndarray) -> np.ndarray | None:
    op = node.op
    function = getattr(op, "ufunc", None)
    # For an Op that NumPy lacks, PyTensor makes a ufunc of Python objects.
    if not isinstance(function, np.ufunc) or "O" in function.types[0]:
        return None
    axes = range(array.ndim - 1) if op.axis is None else op.axis
    return function.reduce(array, tuple(axes), dtype=op.acc_dtype or node.outputs[0].dtype)


def _softmax(node: Any, array: np.ndarray) -> np.ndarray:
    ndim = array.ndim - 1
    axes = range(ndim) if node.op.axis is None else np.ravel(node.op.axis) % ndim
    function = special.softmax if op_name(node) == "Softmax" else special.log_softmax
    return function(array, tuple(axes))


def _dimshuffle(node: Any, array: np.ndarray, rows: int) -> np.ndarray:
    new_order = node.op.new_order  # "x" stands for a new axis
    kept_axes = [axis for axis in new_order if axis != "x"]
    other_axes = [axis for axis in range(array.ndim) if axis not in kept_axes]
    shape = [1 if axis == "x" else array.shape[axis] for axis in new_order]
    return array.transpose(kept_axes + other_axes).reshape(*shape, rows)


def _of_one_array(node: Any, array: np.ndarray, others: Sequence[Any], rows: int) -> np.ndarray | None:
    """Apply an Op whose ``others`` operands, such as a subscript or a shape, are the same for all rows."""
    op = node.op
    name = op_name(node)
    if name in UNCHANGING:
        return array
    if name in READING_A_PART or (name == "CumOp" and op.axis is not None):
        return np.asarray(perform(node, [array, *others])[0])
    if isinstance(op, CAReduce):
        return _reduction(node, array)
    if name in ("Softmax", "LogSoftmax"):
        return _softmax(node, array)
    if name == "ExtractDiag":
        # NumPy makes the diagonal the last axis.
        return np.swapaxes(array.diagonal(op.offset, op.axis1, op.axis2), -1, -2)
    if name == "DimShuffle":
        return _dimshuffle(node, array, rows)
    if name == "Reshape":
        return array.reshape(*others[0], rows)
    if name == "Alloc":
        return np.broadcast_to(array, (*map(int, others), rows))
    return None


def for_all_rows(node: Any, values: Sequence[Value], rows: int) -> np.ndarray | None:
    """Return a node's one output for so many rows, where one call of NumPy gives it, and otherwise None."""
    name = op_name(node)
    if len(node.outputs) > 1:
        return None
    if isinstance(node.op, Elemwise | ps.ScalarOp):
        return _elementwise(node, values)
    if isinstance(node.op, CheckAndRaise):
        return _checked(values)
    if name == "MakeVector":
        return np.stack([value.repeated(rows) for value in values])
    if name == "Join":
        return _join(node, values, rows)
    if name == "Dot":
        return _dot(node, values[0], values[1])
    if _is_batched_matrix_product(node):
        return _batched_matrix_product(values)
    if name.endswith(("IncSubtensor", "IncSubtensor1")):
        return _write_part(node, values, rows)
    first, *others = values
    if any(other.has_rows for other in others):
        return None
    return _of_one_array(node, first.array, [other.array for other in others], rows)
