"""PyTensor's scalar Ops and a little linear algebra, on symbolic numbers."""

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np

from pymc_anytime.statespace.tracing.scalars import ELEMENTARY, SPECIAL, apply, maximum, minimum, select


def _fold(operation: str) -> Callable[..., Any]:
    return lambda *values: reduce(partial(apply, operation), values)


def _times(factor: Any, logarithm: Any) -> Any:
    return select(apply("==", factor, 0), 0, apply("*", factor, logarithm))


def _log1mexp(x: Any) -> Any:
    return select(x < -math.log(2), apply("log1p", -apply("exp", x)), apply("log", -apply("expm1", x)))


# By the lower-case name of the Op's class.
SCALAR_OPS: dict[str, Callable[..., Any]] = {
    **{name: partial(apply, name) for name in (*ELEMENTARY, *SPECIAL, "neg", "abs", "sigmoid", "softplus")},
    **{name: _fold(sign) for name, sign in {"add": "+", "sub": "-", "mul": "*", "truediv": "/"}.items()},
    **{name: _fold(sign) for name, sign in {"and": "&", "or": "|", "xor": "^", "eq": "==", "neq": "!="}.items()},
    **{name: _fold(sign) for name, sign in {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "pow": "power"}.items()},
    "switch": select,
    "maximum": lambda *values: reduce(lambda a, b: select(apply("!=", b, b), b, maximum(a, b)), values),
    "minimum": lambda *values: reduce(lambda a, b: select(apply("!=", b, b), b, minimum(a, b)), values),
    "clip": lambda x, low, high: select(apply("<", x, low), low, minimum(x, high)),
    "identity": lambda x: x,
    "second": lambda _, x: x,
    "invert": lambda x: apply("==", x, 0),
    "isnan": lambda x: apply("!=", x, x),
    "isinf": lambda x: apply("==", abs(x), math.inf),
    "sqr": lambda x: x * x,
    "reciprocal": lambda x: apply("/", 1, x),
    "intdiv": lambda a, b: _floor_divide(a, b),
    "mod": lambda a, b: a - b * _floor_divide(a, b),
    "roundhalftoeven": partial(apply, "rint"),
    "roundhalfawayfromzero": lambda x: apply("trunc", x + 0.5 * apply("sign", x)),
    "log1mexp": _log1mexp,
    "deg2rad": lambda x: x * (math.pi / 180),
    "xlogx": lambda x: _times(x, apply("log", x)),
    "xlogy0": lambda x, y: _times(x, apply("log", y)),
}
# Ops that jump, so that the last digit of an operand can decide their result: those that round, and comparisons.
ROUNDING = {"floor", "ceil", "trunc", "roundhalftoeven", "roundhalfawayfromzero", "intdiv", "mod", "cast"}
COMPARING = {"lt", "le", "gt", "ge", "eq", "neq", "sign"}
# What leads to either divides exactly. What leads to rounding also uses the C library, which would be too slow for the
# comparisons that every density makes of its parameters.
EXACT_DIVISION = SCALAR_OPS | {"truediv": _fold("quotient")}
EXACT_FUNCTIONS = EXACT_DIVISION | {"exp": partial(apply, "libraryexp"), "log": partial(apply, "librarylog")}
EXACT_FUNCTIONS["pow"] = _fold("librarypower")


def _floor_divide(a: Any, b: Any) -> Any:
    # A division by a shared number becomes a product, whose rounding must not cross a whole number.
    guess = apply("floor", apply("/", a, b))
    share = (a - guess * b) * apply("sign", b)
    return guess + apply(">=", share, abs(b)) - apply("<", share, 0)


def convert(value: Any, source: str, dtype: str) -> Any:
    """Cast a number. Whole numbers are held as floats too."""
    if dtype == "bool":
        return apply("!=", value, 0)
    return apply("trunc", value) if np.dtype(source).kind == "f" != np.dtype(dtype).kind else value


def cholesky(matrix: np.ndarray) -> np.ndarray:
    """Return the lower root. A component without variance of its own gets a column of zeros."""
    root = np.zeros(matrix.shape, dtype=object)
    for j in range(len(matrix)):
        column = matrix[j:, j] - root[j:, :j] @ root[j, :j]
        null = apply("<=", abs(column[0]), 1e-14 * matrix[j, j])
        root[j:, j] = column * select(null, 0, apply("/", 1, apply("sqrt", column[0])))
    return root


def solve_triangular(matrix: np.ndarray, right: np.ndarray, lower: bool) -> np.ndarray:
    """Solve by substitution."""
    if not lower:
        return solve_triangular(matrix[::-1, ::-1], right[::-1], True)[::-1]
    solution = np.array(right, dtype=object)
    for i in range(len(matrix)):
        solution[i] = (right[i] - matrix[i, :i] @ solution[:i]) * apply("/", 1, matrix[i, i])
    return solution


def masked_normal_density(mean: np.ndarray, covariance: np.ndarray, y: np.ndarray, present: np.ndarray) -> Any:
    """Return the log density of the ``present`` components of a multivariate normal."""
    masked = np.empty(covariance.shape, dtype=object)
    for i, j in np.ndindex(masked.shape):
        masked[i, j] = select(present[i] & present[j], covariance[i, j], float(i == j))
    root = cholesky(masked)
    offsets = np.array([select(*entry, 0) for entry in zip(present, y - mean, strict=True)], dtype=object)
    scores = solve_triangular(root, offsets, True)
    volume = sum(apply("log", entry) for entry in root.diagonal())
    return -0.5 * (scores @ scores) - (volume + 0.5 * math.log(2 * math.pi) * sum(present, 0.0))
