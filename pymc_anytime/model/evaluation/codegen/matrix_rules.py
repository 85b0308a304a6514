"""The code for small matrices: products, factorisations and triangular systems.

For these, BLAS and LAPACK are slow to compile a call to, and slow to call. Large matrices are left to them.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pytensor.scalar as ps
from llvmlite import ir
from numba.core import cgutils

from pymc_anytime.model.evaluation.codegen.arithmetic_rules import fold
from pymc_anytime.model.evaluation.codegen.scalar_rules import apply_scalar
from pymc_anytime.model.evaluation.codegen.tensors import Tensor, Writer, all_fixed, int64, loops

_BLAS_FROM = 2**15  # multiplications; from so many on, BLAS is quicker than plain loops
_LAPACK_FROM = 48  # rows; from about this order on, LAPACK's blocked algorithms are quicker than plain loops
_LONG_SUM = 32  # terms; a shorter inner product does not repay vector instructions

_float64 = ir.DoubleType()  # called with a number, it gives that constant


def product(writer: Writer, node: Any, left: Tensor, right: Tensor) -> Tensor:
    """Return the product of matrices or vectors."""
    shape = left.shape[:-1] + right.shape[1:]
    if left.ndim == 1:
        left = writer.computed(left).broadcast((1, *left.shape))
    if right.ndim == 1:
        right = writer.computed(right).broadcast((1, *right.shape)).transposed()
    rows, terms = left.shape
    columns = right.shape[1]
    if terms != right.shape[0] or rows * terms * columns >= _BLAS_FROM:
        raise NotImplementedError

    dtype = node.outputs[0].dtype
    multiply = _by_inner_products if terms >= _LONG_SUM else _by_adding_rows
    # Vector instructions run along the result's rows, so those should be its longer side.
    if rows > columns:
        result = multiply(writer, right.transposed(), left.transposed(), dtype).transposed()
    else:
        result = multiply(writer, left, right, dtype)
    return result if len(shape) == 2 else writer.reshaped(result, shape)


def _by_inner_products(writer: Writer, left: Tensor, right: Tensor, dtype: str) -> Tensor:
    """Multiply matrices with the sum as the innermost loop."""
    rows = writer.stored(left)
    columns = writer.stored(right.transposed())

    def term(builder: Any, index: Sequence[Any]) -> Any:
        i, j, k = index
        factors = [rows.at(builder, [i, k]), columns.at(builder, [j, k])]
        return apply_scalar(writer, builder, ps.mul, factors, [left.dtype, right.dtype], dtype)

    shape = (left.shape[0], right.shape[1], left.shape[1])
    terms = Tensor(shape, dtype, term, all_fixed(left, right))
    return fold(writer, ps.add, terms, axes=[2], identity=np.zeros((), dtype), dtype=dtype)


def _by_adding_rows(writer: Writer, left: Tensor, right: Tensor, dtype: str) -> Tensor:
    """Multiply matrices by adding multiples of whole rows of the ``right`` one."""
    left = writer.stored(left)
    right = writer.stored(right)
    rows, terms = left.shape
    columns = right.shape[1]
    fixed = all_fixed(left, right)
    builder = writer.builder(fixed)
    result = writer.copy(writer.constant(np.zeros((rows, columns), dtype)), fixed)
    with loops(builder, [rows, terms, columns]) as (i, k, j):
        total = result.at(builder, [i, j])
        factors = [left.at(builder, [i, k]), right.at(builder, [k, j])]
        term = apply_scalar(writer, builder, ps.mul, factors, [left.dtype, right.dtype], dtype)
        total = apply_scalar(writer, builder, ps.add, [total, term], [dtype, dtype], dtype)
        writer.put(builder, result, [i, j], total)
    return result


def _small_order(matrix: Tensor, *others: Tensor) -> int:
    """Return the order of a matrix, if it is small and all the arrays are in double precision."""
    if matrix.shape[0] >= _LAPACK_FROM or any(tensor.dtype != "float64" for tensor in (matrix, *others)):
        raise NotImplementedError
    return matrix.shape[0]


@contextmanager
def _loop_up_to(builder: Any, stop: Any) -> Iterator[Any]:
    """Write a loop whose end is known only at run time, and yield its counter."""
    with cgutils.for_range(builder, stop) as loop:
        yield loop.index


def _residual(builder: Any, matrix: Tensor, factor: Tensor, i: Any, j: Any) -> Any:
    """Return ``matrix[i, j] - factor[i, :j] @ factor[j, :j]``."""
    entry = matrix.at(builder, [i, j])
    total = cgutils.alloca_once(builder, _float64)
    builder.store(entry, total)
    with _loop_up_to(builder, j) as k:
        so_far = builder.load(total)
        term = builder.fmul(factor.at(builder, [i, k]), factor.at(builder, [j, k]))
        builder.store(builder.fsub(so_far, term), total)
    return builder.load(total)


def cholesky(writer: Writer, node: Any, matrix: Tensor) -> Tensor:
    """Return the Cholesky factor, row by row. It is all NaN unless the matrix is positive definite."""
    order = _small_order(matrix)
    builder = writer.builder(matrix.fixed)
    matrix = writer.computed(matrix if node.op.lower else matrix.transposed())
    factor = writer.copy(writer.constant(np.zeros((order, order))), matrix.fixed)
    sqrt = builder.module.declare_intrinsic("llvm.sqrt", [_float64])
    with _loop_up_to(builder, int64(order)) as i, _loop_up_to(builder, builder.add(i, int64(1))) as j:
        residual = _residual(builder, matrix, factor, i, j)
        is_positive = builder.fcmp_ordered(">", residual, _float64(0))
        pivot = builder.select(is_positive, builder.call(sqrt, [residual]), _float64(math.nan))
        below_pivot = builder.fdiv(residual, factor.at(builder, [j, j]))
        on_diagonal = builder.icmp_signed("==", i, j)
        writer.put(builder, factor, [i, j], builder.select(on_diagonal, pivot, below_pivot))

    # A NaN in any pivot spreads to the last one.
    last_pivot = factor.at(builder, [int64(order - 1), int64(order - 1)])
    is_nan = builder.fcmp_unordered("uno", last_pivot, last_pivot)
    with builder.if_then(is_nan, likely=False), loops(builder, factor.shape) as index:
        writer.put(builder, factor, index, _float64(math.nan))
    return factor if node.op.lower else factor.transposed()


def _reversed(tensor: Tensor, axes: int) -> Tensor:
    """Return an array with its first ``axes``, which are of one length, each read backwards."""

    def source(builder: Any, index: Sequence[Any]) -> list[Any]:
        last = int64(tensor.shape[0] - 1)
        return [*(builder.sub(last, i) for i in index[:axes]), *index[axes:]]

    return tensor.view(tensor.shape, source)


def solve_triangular(writer: Writer, node: Any, matrix: Tensor, right_side: Tensor) -> Tensor:
    """Solve by substitution. Each step works on a whole row of the solution, so that many columns are vectorised."""
    order = _small_order(matrix, right_side)
    fixed = all_fixed(matrix, right_side)
    builder = writer.builder(fixed)
    matrix = writer.computed(matrix)
    right_side = writer.computed(right_side)
    if not node.op.lower:
        # Read backwards, an upper triangular system is a lower one.
        matrix = _reversed(matrix, axes=2)
        right_side = _reversed(right_side, axes=1)
    solution = writer.copy(right_side, fixed)
    columns = right_side.shape[1:]
    with _loop_up_to(builder, int64(order)) as i:
        with _loop_up_to(builder, i) as k, loops(builder, columns) as column:
            term = builder.fmul(matrix.at(builder, [i, k]), solution.at(builder, [k, *column]))
            difference = builder.fsub(solution.at(builder, [i, *column]), term)
            writer.put(builder, solution, [i, *column], difference)
        if not node.op.unit_diagonal:
            with loops(builder, columns) as column:
                quotient = builder.fdiv(solution.at(builder, [i, *column]), matrix.at(builder, [i, i]))
                writer.put(builder, solution, [i, *column], quotient)
    return solution if node.op.lower else _reversed(solution, axes=1)


def diagonal(_writer: Writer, node: Any, array: Tensor) -> Tensor:
    """Return a diagonal, as the last axis."""
    op = node.op
    starts = {op.axis1: max(-op.offset, 0), op.axis2: max(op.offset, 0)}
    length = min(array.shape[axis] - start for axis, start in starts.items())
    other_axes = [axis for axis in range(array.ndim) if axis not in starts]

    def source(builder: Any, index: Sequence[Any]) -> list[Any]:
        places = dict(zip(other_axes, index[:-1], strict=True))
        for axis, start in starts.items():
            places[axis] = builder.add(index[-1], int64(start))
        return [places[axis] for axis in range(array.ndim)]

    other_lengths = [array.shape[axis] for axis in other_axes]
    return array.view([*other_lengths, max(length, 0)], source)
