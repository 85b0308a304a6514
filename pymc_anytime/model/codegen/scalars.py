"""The code for one element of PyTensor's scalar Ops."""

import math
import operator
from collections.abc import Callable, Sequence
from functools import cache, partial, reduce
from typing import Any

import numba
import numpy as np
import pytensor.scalar as ps

from pymc_anytime.compat.pytensor_internals import numba_function
from pymc_anytime.compiled import vector_math
from pymc_anytime.model.codegen import Unfit
from pymc_anytime.model.codegen.tensors import Writer, numba_type
from pymc_anytime.model.functions import python_only_ops
from pymc_anytime.model.like_numpy import is_integer_power
from pymc_anytime.model.vectorise import VectorMath

# Numba writes these in place, with nothing to compile. They act in the type of their result.
_ARITHMETIC: dict[type, Any] = {
    **{ps.Add: operator.add, ps.Sub: operator.sub, ps.Mul: operator.mul, ps.TrueDiv: operator.truediv},
    **{ps.AND: operator.and_, ps.OR: operator.or_, ps.XOR: operator.xor, ps.Invert: operator.invert},
    **{ps.Neg: operator.neg, ps.Abs: abs, ps.Sqrt: np.sqrt, ps.Floor: np.floor, ps.Ceil: np.ceil},
}
_LIBRARY: dict[type, Any] = {ps.Exp: math.exp, ps.Log: math.log, ps.Log1p: math.log1p, ps.GammaLn: math.lgamma}
# These act in the common type of their operands.
_TESTS: dict[type, Any] = {
    **{ps.LT: operator.lt, ps.LE: operator.le, ps.GT: operator.gt, ps.GE: operator.ge},
    **{ps.EQ: operator.eq, ps.NEQ: operator.ne, ps.IsNan: math.isnan, ps.IsInf: math.isinf},
}
_EXTREMES = {"Maximum": operator.gt, "Minimum": operator.lt}
_OTHERS = (ps.Switch, ps.Cast, ps.Identity, ps.Second, ps.Sqr, ps.Reciprocal, VectorMath)


def vectorises(op: Any) -> bool:
    """Whether a loop with this Op can work on several elements at once."""
    return type(op) in (*_ARITHMETIC, *_TESTS, *_OTHERS) or type(op).__name__ in _EXTREMES


@cache
def _from_pytensor(op: Any, dtypes: tuple[str, ...]) -> Any:
    node = op.make_node(*(ps.get_scalar_type(dtype)() for dtype in dtypes))
    with python_only_ops() as names:
        function = numba_function(op, node=node)
    if names or len(node.outputs) > 1:
        raise Unfit(f"the Op {op}")
    return function


def apply_scalar(writer: Writer, builder: Any, op: Any, values: Sequence[Any], dtypes: Sequence[str], out: str) -> Any:
    """Write an Op on elements of these ``dtypes``, with a result of the type ``out``."""
    kind = type(op)

    def converted(dtype: str, first: int = 0) -> list[Any]:
        return [writer.cast(builder, *pair, dtype) for pair in zip(values[first:], dtypes[first:], strict=True)]

    def calling(function: Any, dtype: str, result: str = out) -> Callable[..., Any]:
        def call(*operands: Any) -> Any:
            value, found = writer.call(builder, function, operands, [numba_type(dtype)] * len(operands))
            return writer.context.cast(builder, value, found, numba_type(result))

        return call

    if kind in _ARITHMETIC or kind in _LIBRARY:
        call = calling((_ARITHMETIC | _LIBRARY)[kind], out)
        return call(*converted(out)) if op.nin == 1 else reduce(call, converted(out))
    if kind in _TESTS:
        common = np.result_type(*dtypes).name
        return calling(_TESTS[kind], common)(*converted(common))
    if kind.__name__ in _EXTREMES:
        beats, differ = (calling(test, out, "bool") for test in (_EXTREMES[kind.__name__], operator.ne))
        # NaN wins, as in NumPy.
        return reduce(lambda a, b: builder.select(builder.or_(beats(a, b), differ(a, a)), a, b), converted(out))
    if kind.__name__ == "MulWithoutZeros":  # The gradient of a product uses it.
        (first, second), is_set = converted(out), partial(writer.cast, builder, source=out, dtype="bool")
        product = builder.select(is_set(second), calling(operator.mul, out)(first, second), first)
        return builder.select(is_set(first), product, second)
    if kind is ps.Switch:
        return builder.select(writer.cast(builder, values[0], dtypes[0], "bool"), *converted(out, 1))
    if kind in (ps.Cast, ps.Identity, ps.Second):
        return converted(out)[-1]
    if kind is ps.Sqr:
        return calling(operator.mul, out)(*converted(out) * 2)
    if kind is ps.Reciprocal:
        return calling(operator.truediv, out)(writer.context.get_constant(numba_type(out), 1), *converted(out))
    if kind is VectorMath:
        return calling(getattr(vector_math, op.function), out)(*converted(out))
    if is_integer_power(op, dtypes):
        operands = converted("float64")[0], converted("int64", 1)[0]
        value, found = writer.call(builder, vector_math.integer_power, operands, [numba.float64, numba.int64])
        return writer.context.cast(builder, value, found, numba_type(out))
    value, found = writer.call(builder, _from_pytensor(op, tuple(dtypes)), values, [*map(numba_type, dtypes)])
    return writer.context.cast(builder, value, found, numba_type(out))
