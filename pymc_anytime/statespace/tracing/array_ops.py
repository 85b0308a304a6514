"""The rules for PyTensor's Ops on arrays of symbolic numbers, where all inputs are values and none is a shape.

NumPy does most of the work, since its functions also run on arrays of objects. The rules are keyed by the name of the
Op's class, because PyTensor's versions keep the classes in different modules.
"""

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, Elemwise

from pymc_anytime.statespace.tracing import algebra
from pymc_anytime.statespace.tracing.scalars import apply, as_number, each, maximum, select


class MissingRule(Exception):
    """An Op cannot be traced, so PyTensor must compute it."""


def scalar_name(op: Any) -> str:
    """Return the lower-case name of the scalar Op that an Op applies, or else of the Op itself."""
    return type(getattr(op, "scalar_op", op)).__name__.lower()


def _reduce_along(function: Callable[..., Any], array: np.ndarray, axis: Any, empty: float = math.nan) -> np.ndarray:
    """Reduce over some axes, or over all. A reduction of no numbers gives ``empty``."""
    axes = tuple(range(array.ndim)) if axis is None else tuple(np.atleast_1d(axis).astype(int))
    reduced_last = np.moveaxis(array, axes, range(-len(axes), 0))
    shape = reduced_last.shape[: array.ndim - len(axes)]
    if not array.size:
        return np.full(shape, empty, dtype=object)
    results = [reduce(function, reduced_last[(*index, ...)].flat) for index in np.ndindex(shape)]
    return np.array(results, dtype=object).reshape(shape)


def _shuffle(op: Any, array: np.ndarray) -> np.ndarray:
    """Reorder the axes, drop some of length one, and add one of length one for each "x" of the new order."""
    kept = [axis for axis in op.new_order if axis != "x"]
    dropped = [axis for axis in range(array.ndim) if axis not in kept]
    shape = [1 if axis == "x" else array.shape[axis] for axis in op.new_order]
    return array.transpose(*kept, *dropped).reshape(shape)


def _merge_axes(op: Any, array: np.ndarray) -> np.ndarray:
    before = array.shape[: op.start_axis]
    after = array.shape[op.start_axis + op.n_axes :]
    return array.reshape(*before, -1, *after)


def _accumulate(op: Any, array: np.ndarray) -> np.ndarray:
    return np.cumsum(array, op.axis) if op.mode == "add" else np.cumprod(array, op.axis)


def _log_softmax(op: Any, array: np.ndarray) -> np.ndarray:
    axes = tuple(range(array.ndim)) if op.axis is None else op.axis
    shifted = array - np.expand_dims(_reduce_along(maximum, array, axes), axes)
    return shifted - each("log", each("exp", shifted).sum(axes, keepdims=True))


def _argmax(_op: Any, values: np.ndarray) -> Any:
    if values.ndim != 1:
        raise MissingRule
    best = 0.0
    largest = values[0]
    for place, value in enumerate(values):
        best = select(value > largest, place, best)
        largest = maximum(largest, value)
    return best


def _cholesky(op: Any, matrix: np.ndarray) -> np.ndarray:
    return algebra.cholesky(matrix) if op.lower else algebra.cholesky(matrix.T).T


def _solve_triangular(op: Any, matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
    if op.unit_diagonal:
        matrix = np.where(np.eye(len(matrix)), 1.0, matrix)
    return algebra.solve_triangular(matrix, right, op.lower)


def _if_else(op: Any, condition: np.ndarray, *branches: np.ndarray) -> list[np.ndarray]:
    """Compute both branches and select, since the particles need not agree on the condition."""
    if_true = branches[: op.n_outs]
    if_false = branches[op.n_outs :]
    return [each(select, condition, *pair) for pair in zip(if_true, if_false, strict=True)]


# Each takes the Op and the values of its inputs.
_RULES: dict[str, Callable[..., Any]] = {
    "DimShuffle": _shuffle,
    "JoinDims": _merge_axes,
    "MakeVector": lambda op, *entries: np.array([entry.item() for entry in entries], dtype=object),
    "ExtractDiag": lambda op, x: x.diagonal(op.offset, op.axis1, op.axis2),
    "Dot": lambda op, a, b: np.dot(a, b),
    "CumOp": _accumulate,
    "LogSoftmax": _log_softmax,
    "Softmax": lambda op, x: each("exp", _log_softmax(op, x)),
    "Argmax": _argmax,
    "Cholesky": _cholesky,
    "SolveTriangular": _solve_triangular,
    "IfElse": _if_else,
}


def _scalar_rule(op: Any, node: Any, scalar_rules: dict[str, Any]) -> Any:
    """Return the function of numbers that an elementwise Op or a reduction applies."""
    name = scalar_name(op)
    dtype = node.outputs[0].dtype
    if name == "cast":
        return partial(algebra.convert, source=node.inputs[0].dtype, dtype=dtype)
    # Traced numbers are floats, so they have truth values but no bits.
    bitwise = name in ("and", "or", "xor", "invert") and dtype not in ("bool", "int8")
    if bitwise or name not in scalar_rules:
        raise MissingRule
    return scalar_rules[name]


def _checked(op: Any, value: np.ndarray, *conditions: np.ndarray) -> np.ndarray:
    """Give a particle that fails a check zero weight, where PyTensor would raise."""
    holds = reduce(partial(apply, "&"), [condition.item() for condition in conditions])
    # PyMC's check of a distribution's parameters guards a log density.
    otherwise = -math.inf if "Parameter" in type(op).__name__ else math.nan
    return each(select, holds, value, otherwise)


def _blockwise(op: Any, node: Any, values: list[Any], scalar_rules: dict[str, Any]) -> np.ndarray:
    batch, broadcast = algebra.broadcast_batches(values, [len(core) for core in op.inputs_sig])
    results = [
        compute(op.core_op, node, [value[(*index, ...)] for value in broadcast], scalar_rules)
        for index in np.ndindex(batch)
    ]
    return algebra.stack_batches(results, batch)


def compute(op: Any, node: Any, values: list[Any], scalar_rules: dict[str, Any]) -> Any:
    """Return the output of a node's Op, or a list of several. ``scalar_rules`` is one of the tables of ``algebra``."""
    is_scalar_op = hasattr(op, "impl")
    if isinstance(op, Elemwise) or is_scalar_op:
        return each(_scalar_rule(op, node, scalar_rules), *values)
    if isinstance(op, CAReduce):
        identity = getattr(op.scalar_op, "identity", 0)
        return _reduce_along(_scalar_rule(op, node, scalar_rules), values[0], op.axis, identity)
    if isinstance(op, CheckAndRaise):
        return _checked(op, *values)
    if isinstance(op, Blockwise):
        return _blockwise(op, node, values, scalar_rules)
    rule = _RULES.get(type(op).__name__)
    if rule is None:
        raise MissingRule
    return rule(op, *(each(as_number, value) for value in values))
