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

LANES = 64  # draws in a row; several vector registers' worth, so that their chains of operations overlap
_STREAMS = LANES // 2  # generators, each of which gives a row one pair of draws
_STATE_WORDS = 4  # of 32 bits, in one generator
STATE_SIZE = _STATE_WORDS * _STREAMS  # words of all generators

# Vectors with one entry for each generator.
_WORDS = ir.VectorType(ir.IntType(32), _STREAMS)
_FLOATS = ir.VectorType(ir.FloatType(), _STREAMS)
_DOUBLES = ir.VectorType(ir.DoubleType(), _STREAMS)

_SIGN_BIT = 1 << 31  # of a word, and of a float in single precision
_FRACTION_BITS = 23  # of a float in single precision
_ROOT_HALF_BITS = int(np.float32(math.sqrt(0.5)).view(np.uint32))
_BITS_OF_A_WORD = 26  # that a uniform draw takes; two words then fill the fraction of a double

# -2 log(1 + x) / x, for 1 + x from the root of a half to the root of two.
_LOG = economised([-2 * (-1) ** k / (k + 1) for k in range(30)], low=-0.3, high=0.42, terms=8)
# sin(x) / x and cos(x) as polynomials in the square of x, for x up to a quarter turn.
SINE = economised([(-1) ** k / math.factorial(2 * k + 1) for k in range(10)], low=0, high=2.5, terms=5)
COSINE = economised([(-1) ** k / math.factorial(2 * k) for k in range(10)], low=0, high=2.5, terms=5)


def _words(value: int) -> Any:
    return _WORDS([value] * _STREAMS)


def _floats(value: float) -> Any:
    return _FLOATS([float(value)] * _STREAMS)


def _doubles(value: float) -> Any:
    return _DOUBLES([float(value)] * _STREAMS)


def _data(context: Any, builder: Any, array_type: Any, array: Any) -> Any:
    """Return the pointer to an array's first entry."""
    return context.make_array(array_type)(context, builder, array).data


def _rotated(builder: Any, words: Any, bits: int) -> Any:
    return builder.or_(builder.shl(words, _words(bits)), builder.lshr(words, _words(32 - bits)))


def _xoshiro_step(builder: Any, state: list[Any]) -> tuple[Any, list[Any]]:
    """Return the output of xoshiro128++ and its next state. The shifts are those of Blackman and Vigna (2021)."""
    a, b, c, d = state
    output = builder.add(_rotated(builder, builder.add(a, d), 7), a)
    c = builder.xor(c, a)
    d = builder.xor(d, b)
    following = [
        builder.xor(a, d),
        builder.xor(b, c),
        builder.xor(c, builder.shl(b, _words(9))),
        _rotated(builder, d, 11),
    ]
    return output, following


def _two_outputs(builder: Any, streams: Any) -> tuple[Any, Any]:
    """Advance the generators twice, whose words begin at the pointer ``streams``."""
    start = builder.bitcast(streams, _WORDS.as_pointer())
    cells = [builder.gep(start, [ir.IntType(64)(word)]) for word in range(_STATE_WORDS)]
    state = [builder.load(cell, align=4) for cell in cells]
    first, state = _xoshiro_step(builder, state)
    second, state = _xoshiro_step(builder, state)
    for words, cell in zip(state, cells, strict=True):
        builder.store(words, cell, align=4)
    return first, second


def _fused(builder: Any, a: Any, b: Any, c: Any) -> Any:
    """Return a * b + c, as one instruction where the processor has it."""
    return builder.fadd(builder.fmul(a, b, flags=["contract"]), c, flags=["contract"])


def _polynomial(builder: Any, coefficients: list[float], x: Any) -> Any:
    """Return a polynomial by Horner's rule, for coefficients from the constant term up."""
    value = _floats(coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        value = _fused(builder, value, x, _floats(coefficient))
    return value


def _llvm_function(builder: Any, name: str, x: Any) -> Any:
    function_type = ir.FunctionType(_FLOATS, [_FLOATS])
    function = cgutils.get_or_insert_function(builder.module, function_type, f"llvm.{name}.v{_STREAMS}f32")
    return builder.call(function, [x])


def _minus_two_log(builder: Any, x: Any) -> Any:
    """Return -2 log(x), from x = 2 ** power * (1 + rest) with 1 + rest between the roots of a half and of two."""
    moved = builder.sub(builder.bitcast(x, _WORDS), _words(_ROOT_HALF_BITS))
    power = builder.sitofp(builder.ashr(moved, _words(_FRACTION_BITS)), _FLOATS)
    fraction = builder.and_(moved, _words((1 << _FRACTION_BITS) - 1))
    mantissa = builder.bitcast(builder.add(fraction, _words(_ROOT_HALF_BITS)), _FLOATS)
    rest = builder.fsub(mantissa, _floats(1))
    of_the_power = builder.fmul(power, _floats(-2 * math.log(2)))
    return _fused(builder, rest, _polynomial(builder, _LOG, rest), of_the_power)


def _box_muller(builder: Any, first: Any, second: Any) -> tuple[Any, Any]:
    """Return two vectors of normal draws. The ``first`` words give their radius, and the ``second`` their angle."""
    magnitude = builder.sitofp(builder.and_(first, _words(_SIGN_BIT - 1)), _FLOATS)
    # Half a step is added, so that no draw is zero.
    uniform = _fused(builder, magnitude, _floats(2.0**-31), _floats(2.0**-32))
    squared_radius = _llvm_function(builder, "fabs", _minus_two_log(builder, uniform))
    radius = _llvm_function(builder, "sqrt", squared_radius)

    # The angle covers half a turn, and the bit that the radius leaves chooses the half.
    sign = builder.and_(first, _words(_SIGN_BIT))
    radius = builder.bitcast(builder.or_(builder.bitcast(radius, _WORDS), sign), _FLOATS)
    angle = builder.fmul(builder.sitofp(second, _FLOATS), _floats(math.pi * 2.0**-32))
    squared_angle = builder.fmul(angle, angle)
    sine = builder.fmul(angle, _polynomial(builder, SINE, squared_angle))
    cosine = _polynomial(builder, COSINE, squared_angle)
    return builder.fmul(radius, sine), builder.fmul(radius, cosine)


def _type_fill_row(_context: Any, values_type: Any, _index_type: Any, streams_type: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> None:
        values, index, streams = arguments
        first, second = _two_outputs(builder, _data(context, builder, streams_type, streams))
        half_row = ir.VectorType(context.get_value_type(values_type.dtype), _STREAMS)
        half_rows = builder.bitcast(_data(context, builder, values_type, values), half_row.as_pointer())
        first_half = builder.add(index, index)
        for half, draws in enumerate(_box_muller(builder, first, second)):
            if half_row != _FLOATS:
                draws = builder.fpext(draws, half_row)
            builder.store(draws, builder.gep(half_rows, [builder.add(first_half, index.type(half))]), align=4)

    return numba.void(values_type, numba.int64, streams_type), generate


# fill_row(values, index, streams) writes one row of lanes.
fill_row = intrinsic(_type_fill_row)


def _type_fill_uniforms(_context: Any, values_type: Any, _start_type: Any, streams_type: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> None:
        values, start, streams = arguments
        first, second = _two_outputs(builder, _data(context, builder, streams_type, streams))
        high = builder.sitofp(builder.lshr(first, _words(32 - _BITS_OF_A_WORD)), _DOUBLES)
        low = builder.sitofp(builder.lshr(second, _words(32 - _BITS_OF_A_WORD)), _DOUBLES)
        whole = builder.fadd(builder.fmul(high, _doubles(2.0**_BITS_OF_A_WORD)), low)
        draws = builder.fmul(builder.fadd(whole, _doubles(0.5)), _doubles(2.0 ** (-2 * _BITS_OF_A_WORD)))
        target = builder.gep(_data(context, builder, values_type, values), [start])
        builder.store(draws, builder.bitcast(target, _DOUBLES.as_pointer()), align=8)

    return numba.void(values_type, numba.int64, streams_type), generate


# fill_uniforms(values, start, streams) writes half a row of draws that lie strictly between 0 and 1, with 52 bits.
fill_uniforms = intrinsic(_type_fill_uniforms)


@exact
def seed(streams: np.ndarray, rng: Any) -> None:
    """Start the generators from NumPy's."""
    for place in range(STATE_SIZE):
        streams[place] = np.uint32(rng.random() * 2.0**32)
