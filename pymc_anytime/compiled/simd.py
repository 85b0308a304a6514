"""A few adjacent entries of a vector-matrix product, summed in registers.

The compiler leaves loops over so few entries scalar, and BLAS takes longer to call than to do the work.
"""

from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic


def simd_product(width: int, adds: bool) -> Any:
    """Return ``simd_sum(out, left, right, places, terms, factor)`` for compiled code, on contiguous arrays read flat.

    With ``places = (target, first, stride, start, columns)``, it writes or ``adds`` to ``out[target + j]``, for j
    below ``width``, ``factor`` times the sum over k of ``left[first + k * stride] * right[start + k * columns + j]``.
    """
    vector = ir.VectorType(ir.DoubleType(), width)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        out, left, right = (context.make_array(signature.args[i])(context, builder, values[i]).data for i in range(3))
        target, first, stride, start, columns = cgutils.unpack_tuple(builder, values[3])

        def vector_at(array: Any, place: Any) -> Any:
            return builder.bitcast(builder.gep(array, [place]), vector.as_pointer())

        def combine(total: Any, factor: Any, other: Any, adding: bool) -> None:
            lone = builder.insert_element(vector(None), factor, ir.IntType(32)(0))
            factors = builder.shuffle_vector(lone, lone, ir.VectorType(ir.IntType(32), width)(None))
            term = builder.fmul(factors, builder.load(other, align=8), flags=["contract"])
            if adding:
                term = builder.fadd(builder.load(total, align=8), term, flags=["contract"])
            builder.store(term, total, align=8)

        total = cgutils.alloca_once_value(builder, vector(None))
        with cgutils.for_range(builder, values[4]) as loop:
            factor = builder.load(builder.gep(left, [builder.add(first, builder.mul(loop.index, stride))]))
            combine(total, factor, vector_at(right, builder.add(start, builder.mul(loop.index, columns))), True)
        combine(vector_at(out, target), values[5], total, adds)

    def typer(_context: Any, out: Any, left: Any, right: Any, places: Any, terms: Any, factor: Any) -> Any:
        return numba.void(out, left, right, numba.types.UniTuple(numba.int64, 5), numba.int64, numba.float64), generate

    return intrinsic(typer)
