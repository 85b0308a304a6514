"""Standard normal draws, 64 at a time, and uniform ones.

Thirty-two xoshiro128++ generators run side by side, and each pair of outputs becomes two draws by the
Box-Muller transform. The draws have single precision, and reach 6.6. The code is LLVM's, on whole vectors:
Numba would widen the words to 64 bits, and leave the long chain of each polynomial without overlap.
"""

import math
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from pymc_anytime.compiled.vector_math import economised, exact

LANES = 64
_STREAMS = LANES // 2
STATE_SIZE = 4 * _STREAMS

_WORDS, _FLOATS = ir.VectorType(ir.IntType(32), _STREAMS), ir.VectorType(ir.FloatType(), _STREAMS)
_ROOT_HALF_BITS = int(np.float32(math.sqrt(0.5)).view(np.uint32))
_SIGN = 1 << 31
# -2 log(1 + x) / x; and sin(x) / x and cos(x) as polynomials in the square of x.
_LOG = economised([-2 * (-1) ** k / (k + 1) for k in range(30)], -0.3, 0.42, 8)
SINE = economised([(-1) ** k / math.factorial(2 * k + 1) for k in range(10)], 0, 2.5, 5)
COSINE = economised([(-1) ** k / math.factorial(2 * k) for k in range(10)], 0, 2.5, 5)


def _words(value: int) -> Any:
    return _WORDS([value] * _STREAMS)


def _floats(value: float) -> Any:
    return _FLOATS([float(value)] * _STREAMS)


def _next(builder: Any, state: list[Any]) -> Any:
    def rotated(value: Any, by: int) -> Any:
        return builder.or_(builder.shl(value, _words(by)), builder.lshr(value, _words(32 - by)))

    a, b, c, d = state
    output = builder.add(rotated(builder.add(a, d), 7), a)
    c, d = builder.xor(c, a), builder.xor(d, b)
    state[:] = builder.xor(a, d), builder.xor(b, c), builder.xor(c, builder.shl(b, _words(9))), rotated(d, 11)
    return output


def _box_muller(builder: Any, first: Any, second: Any) -> tuple[Any, Any]:
    def fused(a: Any, b: Any, c: Any) -> Any:
        return builder.fadd(builder.fmul(a, b, flags=["contract"]), c, flags=["contract"])

    def polynomial(coefficients: list[float], x: Any) -> Any:
        head = _floats(coefficients[0])
        return fused(polynomial(coefficients[1:], x), x, head) if coefficients[1:] else head

    def call(name: str, x: Any) -> Any:
        kind = ir.FunctionType(_FLOATS, [_FLOATS])
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{_STREAMS}f32"), [x])

    uniform = fused(
        builder.sitofp(builder.and_(first, _words(_SIGN - 1)), _FLOATS), _floats(2.0**-31), _floats(2.0**-32)
    )
    moved = builder.sub(builder.bitcast(uniform, _WORDS), _words(_ROOT_HALF_BITS))
    power = builder.sitofp(builder.ashr(moved, _words(23)), _FLOATS)
    fraction = builder.bitcast(
        builder.add(builder.and_(moved, _words((1 << 23) - 1)), _words(_ROOT_HALF_BITS)), _FLOATS
    )
    fraction = builder.fsub(fraction, _floats(1))
    square = fused(fraction, polynomial(_LOG, fraction), builder.fmul(power, _floats(-2 * math.log(2))))
    # The angle covers half a turn, and the bit that the radius leaves chooses the half.
    radius = builder.bitcast(call("sqrt", call("fabs", square)), _WORDS)
    radius = builder.bitcast(builder.or_(radius, builder.and_(first, _words(_SIGN))), _FLOATS)
    angle = builder.fmul(builder.sitofp(second, _FLOATS), _floats(math.pi * 2.0**-32))
    square = builder.fmul(angle, angle)
    sine, cosine = builder.fmul(angle, polynomial(SINE, square)), polynomial(COSINE, square)
    return builder.fmul(radius, sine), builder.fmul(radius, cosine)


def _type_fill_row(_context: Any, values: Any, index: Any, streams: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> None:
        def vectors(kind: Any, array: Any, vector: Any, first: Any, count: int) -> list[Any]:
            start = builder.bitcast(context.make_array(kind)(context, builder, array).data, vector.as_pointer())
            return [builder.gep(start, [builder.add(first, first.type(place))]) for place in range(count)]

        cells = vectors(streams, arguments[2], _WORDS, arguments[1].type(0), 4)
        state = [builder.load(cell, align=4) for cell in cells]
        outputs = _next(builder, state), _next(builder, state)
        for value, cell in zip(state, cells, strict=True):
            builder.store(value, cell, align=4)
        vector = ir.VectorType(context.get_value_type(values.dtype), _STREAMS)
        halves = vectors(values, arguments[0], vector, builder.add(arguments[1], arguments[1]), 2)
        for draws, half in zip(_box_muller(builder, *outputs), halves, strict=True):
            builder.store(draws if vector == _FLOATS else builder.fpext(draws, vector), half, align=4)

    return numba.void(values, numba.int64, streams), generate


# fill_row(values, index, streams) writes one row of lanes.
fill_row = intrinsic(_type_fill_row)


def _type_fill_uniforms(_context: Any, values: Any, start: Any, streams: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        out, words = (context.make_array(signature.args[i])(context, builder, arguments[i]).data for i in (0, 2))
        cells = [builder.gep(builder.bitcast(words, _WORDS.as_pointer()), [arguments[1].type(i)]) for i in range(4)]
        state, doubles = [builder.load(cell, align=4) for cell in cells], ir.VectorType(ir.DoubleType(), _STREAMS)
        high, low = (builder.sitofp(builder.lshr(_next(builder, state), _words(6)), doubles) for _ in range(2))
        for value, cell in zip(state, cells, strict=True):
            builder.store(value, cell, align=4)
        whole = builder.fadd(builder.fmul(high, doubles([2.0**26] * _STREAMS)), low)
        draws = builder.fmul(builder.fadd(whole, doubles([0.5] * _STREAMS)), doubles([2.0**-52] * _STREAMS))
        builder.store(draws, builder.bitcast(builder.gep(out, [arguments[1]]), doubles.as_pointer()), align=8)

    return numba.void(values, numba.int64, streams), generate


# fill_uniforms(values, start, streams) writes half a row of draws that lie strictly between 0 and 1, with 52 bits.
fill_uniforms = intrinsic(_type_fill_uniforms)


@exact
def seed(streams: np.ndarray, rng: Any) -> None:
    """Start the generators from NumPy's."""
    for place in range(STATE_SIZE):
        streams[place] = np.uint32(rng.random() * 2.0**32)
