"""The code for one element of PyTensor's scalar Ops."""

import math
import operator
from collections.abc import Sequence
from functools import cache, partial, reduce
from typing import Any

import numpy as np
import pytensor.scalar as ps

from pymc_anytime.compat.pytensor_internals import numba_function
from pymc_anytime.compiled import vector_math
from pymc_anytime.model.evaluation.codegen import Unfit
from pymc_anytime.model.evaluation.codegen.tensors import Writer, numba_type
from pymc_anytime.model.evaluation.functions import python_only_ops
from pymc_anytime.model.evaluation.like_numpy import is_integer_power
from pymc_anytime.model.evaluation.vectorise import VectorMath

# Numba writes these in place, with nothing to compile. They act in the type of their result.
_ARITHMETIC: dict[type, Any] = {
    ps.Add: operator.add,
    ps.Sub: operator.sub,
    ps.Mul: operator.mul,
    ps.TrueDiv: operator.truediv,
    ps.AND: operator.and_,
    ps.OR: operator.or_,
    ps.XOR: operator.xor,
    ps.Invert: operator.invert,
    ps.Neg: operator.neg,
    ps.Abs: abs,
    ps.Sqrt: np.sqrt,
    ps.Floor: np.floor,
    ps.Ceil: np.ceil,
}
# Numba writes these as calls of the C library, which a loop cannot vectorise.
_LIBRARY: dict[type, Any] = {ps.Exp: math.exp, ps.Log: math.log, ps.Log1p: math.log1p, ps.GammaLn: math.lgamma}
# These act in the common type of their operands.
_PREDICATES: dict[type, Any] = {
    ps.LT: operator.lt,
    ps.LE: operator.le,
    ps.GT: operator.gt,
    ps.GE: operator.ge,
    ps.EQ: operator.eq,
    ps.NEQ: operator.ne,
    ps.IsNan: math.isnan,
    ps.IsInf: math.isinf,
}
# By the name of the Op's class, the comparison that the winning operand passes.
_EXTREMES = {"Maximum": operator.gt, "Minimum": operator.lt}
# These return their last operand, in the type of their result.
_CONVERSIONS = (ps.Cast, ps.Identity, ps.Second)
# A loop with only these and the extremes can work on several elements at once.
_VECTORISED = (*_ARITHMETIC, *_PREDICATES, *_CONVERSIONS, ps.Switch, ps.Clip, ps.Sqr, ps.Reciprocal, VectorMath)


def vectorises(op: Any) -> bool:
    """Whether a loop with this Op can work on several elements at once."""
    return type(op) in _VECTORISED or type(op).__name__ in _EXTREMES


@cache
def _from_pytensor(op: Any, dtypes: tuple[str, ...]) -> Any:
    """Return PyTensor's own Numba function for a scalar Op."""
    node = op.make_node(*(ps.get_scalar_type(dtype)() for dtype in dtypes))
    with python_only_ops() as in_python:
        function = numba_function(op, node=node)
    if in_python or len(node.outputs) > 1:
        raise Unfit(f"the Op {op}")
    return function


class _ScalarCode:
    """Writes one scalar Op, on elements of these ``dtypes`` and with a result of the type ``out``."""

    def __init__(self, writer: Writer, builder: Any, values: Sequence[Any], dtypes: Sequence[str], out: str) -> None:
        self._writer = writer
        self._builder = builder
        self._values = values
        self._dtypes = dtypes
        self._out = out

    def write(self, op: Any) -> Any:
        """Return the result of the Op."""
        kind = type(op)
        out = self._out
        if kind in _ARITHMETIC or kind in _LIBRARY:
            apply = partial(self._arithmetic, (_ARITHMETIC | _LIBRARY)[kind])
            operands = self._operands(out)
            # A sum or a product may have any number of operands.
            return apply(*operands) if op.nin == 1 else reduce(apply, operands)
        if kind in _PREDICATES:
            common = np.result_type(*self._dtypes).name
            operands = self._operands(common)
            return self._call(_PREDICATES[kind], operands, [common] * len(operands), out)
        if kind.__name__ in _EXTREMES:
            return reduce(partial(self._extreme, _EXTREMES[kind.__name__]), self._operands(out))
        if kind.__name__ == "MulWithoutZeros":
            return self._product_without_zeros(*self._operands(out))
        if kind is ps.Switch:
            condition = self._operand(0, "bool")
            return self._builder.select(condition, self._operand(1, out), self._operand(2, out))
        if kind is ps.Clip:
            return self._clipped(*self._operands(out))
        if kind in _CONVERSIONS:
            return self._operands(out)[-1]
        if kind is ps.Sqr:
            operand = self._operand(0, out)
            return self._arithmetic(operator.mul, operand, operand)
        if kind is ps.Reciprocal:
            one = self._writer.context.get_constant(numba_type(out), 1)
            return self._arithmetic(operator.truediv, one, self._operand(0, out))
        if kind is VectorMath:
            return self._arithmetic(getattr(vector_math, op.function), self._operand(0, out))
        if is_integer_power(op, self._dtypes):
            operands = [self._operand(0, "float64"), self._operand(1, "int64")]
            return self._call(vector_math.integer_power, operands, ["float64", "int64"], out)
        return self._call(_from_pytensor(op, tuple(self._dtypes)), self._values, self._dtypes, out)

    def _operand(self, place: int, dtype: str) -> Any:
        return self._writer.cast(self._builder, self._values[place], self._dtypes[place], dtype)

    def _operands(self, dtype: str) -> list[Any]:
        return [self._operand(place, dtype) for place in range(len(self._values))]

    def _call(self, function: Any, values: Sequence[Any], dtypes: Sequence[str], out: str) -> Any:
        types = [numba_type(dtype) for dtype in dtypes]
        result, result_type = self._writer.call(self._builder, function, values, types)
        return self._writer.context.cast(self._builder, result, result_type, numba_type(out))

    def _arithmetic(self, function: Any, *values: Any) -> Any:
        """Call a function whose arguments have the type of the result."""
        return self._call(function, values, [self._out] * len(values), self._out)

    def _extreme(self, beats: Any, first: Any, second: Any) -> Any:
        """Return the number that ``beats`` the other. NaN wins, as in NumPy."""
        dtypes = [self._out, self._out]
        is_better = self._call(beats, [first, second], dtypes, "bool")
        is_nan = self._call(operator.ne, [first, first], dtypes, "bool")
        return self._builder.select(self._builder.or_(is_better, is_nan), first, second)

    def _clipped(self, value: Any, low: Any, high: Any) -> Any:
        """Return the value, or the first of the bounds that it lies beyond."""
        dtypes = [self._out, self._out]
        too_low = self._call(operator.lt, [value, low], dtypes, "bool")
        too_high = self._call(operator.gt, [value, high], dtypes, "bool")
        return self._builder.select(too_low, low, self._builder.select(too_high, high, value))

    def _product_without_zeros(self, first: Any, second: Any) -> Any:
        """Return a product that leaves out a factor of zero, as the gradient of a product needs."""
        builder = self._builder
        second_counts = self._writer.cast(builder, second, self._out, "bool")
        product = builder.select(second_counts, self._arithmetic(operator.mul, first, second), first)
        first_counts = self._writer.cast(builder, first, self._out, "bool")
        return builder.select(first_counts, product, second)


def apply_scalar(writer: Writer, builder: Any, op: Any, values: Sequence[Any], dtypes: Sequence[str], out: str) -> Any:
    """Write an Op on elements of these ``dtypes``, with a result of the type ``out``."""
    return _ScalarCode(writer, builder, values, dtypes, out).write(op)
