"""The code for small factorisations and triangular systems, for which LAPACK is slow to compile and slow to call."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from llvmlite import ir
from numba.core import cgutils

from pymc_anytime.model.codegen.tensors import Tensor, Writer, loops, whole

# From about this order on, LAPACK's blocked algorithms are quicker than plain loops.
_LAPACK_FROM = 48
_REAL = ir.DoubleType()


def _order(*tensors: Tensor) -> int:
    if tensors[0].shape[0] >= _LAPACK_FROM or any(tensor.dtype != "float64" for tensor in tensors):
        raise NotImplementedError
    return tensors[0].shape[0]


@contextmanager
def _up_to(builder: Any, stop: Any, start: Any = None) -> Iterator[Any]:
    with cgutils.for_range(builder, stop, start=start) as loop:
        yield loop.index


def _less_products(builder: Any, first: Any, count: Any, factors: Any) -> Any:
    """Return ``first`` less the products of ``factors(k)``, for k below ``count``."""
    total = cgutils.alloca_once(builder, _REAL)
    builder.store(first, total)
    with _up_to(builder, count) as k:
        builder.store(builder.fsub(builder.load(total), builder.fmul(*factors(k))), total)
    return builder.load(total)


def cholesky(writer: Writer, node: Any, matrix: Tensor) -> Tensor:
    """Return the Cholesky factor, row by row. It is all NaN unless the matrix is positive definite."""
    order, builder = _order(matrix), writer.builder(matrix.fixed)
    source = writer.computed(matrix if node.op.lower else matrix.transposed())
    root = writer.fill(writer.empty(matrix.shape, "float64", matrix.fixed), writer.constant([[0.0] * order] * order))
    sqrt = builder.module.declare_intrinsic("llvm.sqrt", [_REAL])
    with _up_to(builder, whole(order)) as i, _up_to(builder, builder.add(i, whole(1))) as j:
        rest = _less_products(
            builder, source.at(builder, [i, j]), j, lambda k: (root.at(builder, [i, k]), root.at(builder, [j, k]))
        )
        pivot = builder.select(builder.fcmp_ordered(">", rest, _REAL(0)), builder.call(sqrt, [rest]), _REAL(math.nan))
        below = builder.fdiv(rest, root.at(builder, [j, j]))
        writer.put(builder, root, [i, j], builder.select(builder.icmp_signed("==", i, j), pivot, below))
    # A failure reaches the last pivot.
    last = root.at(builder, [whole(order - 1)] * 2)
    failed = builder.fcmp_unordered("uno", last, last)
    with builder.if_then(failed, likely=False), loops(builder, root.shape) as index:
        writer.put(builder, root, index, _REAL(math.nan))
    return root if node.op.lower else root.transposed()


def _reversed(tensor: Tensor, axes: int) -> Tensor:
    def source(builder: Any, index: Sequence[Any]) -> list[Any]:
        return [builder.sub(whole(tensor.shape[0] - 1), i) for i in index[:axes]] + list(index[axes:])

    return tensor.view(tensor.shape, source)


def solve_triangular(writer: Writer, node: Any, matrix: Tensor, right: Tensor) -> Tensor:
    """Solve by substitution. Each step works on a whole row of the solution, so that many columns are vectorised."""
    order, fixed = _order(matrix, right), matrix.fixed and right.fixed
    builder, matrix, right = writer.builder(fixed), writer.computed(matrix), writer.computed(right)
    if not node.op.lower:
        matrix, right = _reversed(matrix, 2), _reversed(right, 1)
    solution = writer.fill(writer.empty(right.shape, "float64", fixed), right)
    with _up_to(builder, whole(order)) as i:
        with _up_to(builder, i) as k, loops(builder, right.shape[1:]) as column:
            term = builder.fmul(matrix.at(builder, [i, k]), solution.at(builder, [k, *column]))
            writer.put(builder, solution, [i, *column], builder.fsub(solution.at(builder, [i, *column]), term))
        if not node.op.unit_diagonal:
            with loops(builder, right.shape[1:]) as column:
                quotient = builder.fdiv(solution.at(builder, [i, *column]), matrix.at(builder, [i, i]))
                writer.put(builder, solution, [i, *column], quotient)
    return solution if node.op.lower else _reversed(solution, 1)


def diagonal(_writer: Writer, node: Any, array: Tensor) -> Tensor:
    """Return a diagonal, as the last axis."""
    first, second, offset = node.op.axis1, node.op.axis2, node.op.offset
    starts = {first: max(-offset, 0), second: max(offset, 0)}
    others = [axis for axis in range(len(array.shape)) if axis not in starts]
    length = max(min(array.shape[axis] - start for axis, start in starts.items()), 0)

    def source(builder: Any, index: Sequence[Any]) -> list[Any]:
        places = dict(zip(others, index, strict=False))
        places |= {axis: builder.add(index[-1], whole(start)) for axis, start in starts.items()}
        return [places[axis] for axis in sorted(places)]

    return array.view([*(array.shape[axis] for axis in others), length], source)
