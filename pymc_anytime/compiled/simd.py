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

    def vector_at(builder: Any, array: Any, place: Any) -> Any:
        """Return a pointer to the vector that begins at an entry."""
        return builder.bitcast(builder.gep(array, [place]), vector.as_pointer())

    def scaled(builder: Any, factor: Any, pointer: Any) -> Any:
        """Return a number times the vector at a pointer."""
        in_first_entry = builder.insert_element(vector(None), factor, ir.IntType(32)(0))
        zeros = ir.VectorType(ir.IntType(32), width)(None)
        in_all_entries = builder.shuffle_vector(in_first_entry, in_first_entry, zeros)
        return builder.fmul(in_all_entries, builder.load(pointer, align=8), flags=["contract"])

    def add_to(builder: Any, pointer: Any, term: Any) -> None:
        total = builder.fadd(builder.load(pointer, align=8), term, flags=["contract"])
        builder.store(total, pointer, align=8)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        out, left, right = (context.make_array(signature.args[i])(context, builder, values[i]).data for i in range(3))
        places, terms, factor = values[3:]
        target, first, stride, start, columns = cgutils.unpack_tuple(builder, places)

        total = cgutils.alloca_once_value(builder, vector(None))
        with cgutils.for_range(builder, terms) as loop:
            weight = builder.load(builder.gep(left, [builder.add(first, builder.mul(loop.index, stride))]))
            row = vector_at(builder, right, builder.add(start, builder.mul(loop.index, columns)))
            add_to(builder, total, scaled(builder, weight, row))
        product = scaled(builder, factor, total)
        if adds:
            add_to(builder, vector_at(builder, out, target), product)
        else:
            builder.store(product, vector_at(builder, out, target), align=8)

    def typer(_context: Any, out: Any, left: Any, right: Any, places: Any, terms: Any, factor: Any) -> Any:
        return numba.void(out, left, right, numba.types.UniTuple(numba.int64, 5), numba.int64, numba.float64), generate

    return intrinsic(typer)
