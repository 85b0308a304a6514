"""Symbolic numbers, and the Python statements that compute them.

Arrays of them are NumPy arrays of objects, so indexing and linear algebra unroll by themselves. The
statements run on one lane of a compiled loop under Numba, and on arrays of particles under JAX.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from types import ModuleType
from typing import Any

import numpy as np
import scipy.special

# What a number depends on. FIXED and TIMED ones are the same for all particles. A CLOCKED one follows a
# particle's own time within a step, and stays in double precision where VARYING ones may not.
FIXED, TIMED, CLOCKED, VARYING = range(4)

ELEMENTARY = (
    *("exp", "expm1", "log", "log1p", "sqrt", "power", "floor", "ceil", "trunc", "rint", "sign"),
    *("sin", "cos", "tan", "arcsin", "arccos", "arctan", "arctan2", "sinh", "cosh", "tanh"),
    *("arcsinh", "arccosh", "arctanh", "exp2", "log2", "log10"),
)
# The C library's own forms of functions that compiled code otherwise approximates, to within the last digit or two.
LIBRARY = {"libraryexp": "exp", "librarylog": "log", "librarypower": "power", "quotient": "divide"}
SPECIAL = (
    "gammaln",
    "erf",
    "erfc",
    "erfcx",
    "erfinv",
    "ndtr",
    "ndtri",
    "psi",
    "betainc",
    "gammainc",
    "gammaincc",
    "i0",
)
DRAWS = ("uniform", "gamma", "poisson", "binomial")
_ARITHMETIC = ("+", "-", "*", "/")
_COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
_LOGIC = ("&", "|", "^")
_MOST_STATEMENTS = 40_000
_LARGEST = 1e18  # count that NumPy can draw


def array_functions(numpy: ModuleType, special: ModuleType) -> dict[str, Any]:
    """Return what the statements call, from NumPy and SciPy or their likes."""

    def gather(theta: Any, place: Any) -> Any:
        valid = place >= 0
        return numpy.where(valid, theta[numpy.where(valid, place, 0).astype(int)], math.nan)

    def search(theta: Any, start: float, stop: float, value: Any, right: float) -> Any:
        return 1.0 * numpy.searchsorted(theta[int(start) : int(stop)], value, side="right" if right else "left")

    return (
        {name: getattr(numpy, name) for name in ELEMENTARY}
        | {name: getattr(numpy, function) for name, function in LIBRARY.items()}
        | {name: getattr(special, name, None) for name in SPECIAL}
        | {"select": numpy.where, "sigmoid": special.expit, "softplus": lambda x: numpy.logaddexp(x, 0.0)}
        | {"gather": gather, "search": search, "inf": math.inf, "nan": math.nan, "psi": special.digamma}
        | {"cast": lambda x: x, "wide": lambda x: x}
    )


def numpy_samplers(rng: np.random.Generator, size: int) -> dict[str, Any]:
    """Return the draws that the statements call, for ``size`` particles."""

    def draw(sampler: Any, valid: Any, *parameters: Any) -> np.ndarray:
        return np.where(valid, sampler(*(np.where(valid, entry, 1) for entry in parameters), size=size), math.nan)

    def binomial(n: Any, p: Any, size: int) -> np.ndarray:
        return np.asarray(rng.binomial(n.astype(np.int64), p, size))

    return {
        "uniform": partial(rng.random, size),
        "gamma": lambda a: draw(rng.standard_gamma, (a > 0) & (a < math.inf), a),
        "poisson": lambda rate: draw(rng.poisson, (rate >= 0) & (rate < _LARGEST), rate),
        "binomial": lambda n, p: draw(binomial, (n >= 0) & (n < _LARGEST) & (p >= 0) & (p <= 1), n, p),
    }


_IN_NUMPY = array_functions(np, scipy.special)


class Scalar:
    """The result of an ``operation``. One without operands is an input, and ``operation`` is its text.

    An operation that PyTensor computes has its ``foreign`` function.
    """

    __slots__ = ("foreign", "level", "operands", "operation")

    def __init__(self, operation: str, level: int, operands: tuple[Any, ...] = (), foreign: Any = None) -> None:
        self.operation, self.level, self.operands, self.foreign = operation, level, operands, foreign

    def __neg__(self) -> Any:
        return apply("neg", self)

    def __abs__(self) -> Any:
        return apply("abs", self)

    def _binary(sign: str) -> tuple[Any, Any]:  # type: ignore[misc]
        def forward(self: Any, other: Any) -> Any:
            return NotImplemented if isinstance(other, np.ndarray) else apply(sign, self, other)

        return forward, lambda self, other: apply(sign, other, self)

    __add__, __radd__ = _binary("+")
    __sub__, __rsub__ = _binary("-")
    __mul__, __rmul__ = _binary("*")
    __truediv__, __rtruediv__ = _binary("/")
    __lt__, __gt__ = _binary("<")
    __le__, __ge__ = _binary("<=")
    __and__, __rand__ = _binary("&")
    __or__, __ror__ = _binary("|")


def inputs(name: str, shape: tuple[int, ...], level: int, start: int = 0) -> np.ndarray:
    """Return the inputs ``name[start]``, ``name[start + 1]`` and so on, in a shape."""
    values = [Scalar(f"{name}[{start + place}]", level) for place in range(math.prod(shape))]
    return np.array(values, dtype=object).reshape(shape)


def level_of(value: Any) -> int:
    """Return what a number, symbolic or not, depends on."""
    return value.level if isinstance(value, Scalar) else FIXED


def _is_boolean(value: Any) -> bool:
    return isinstance(value, Scalar) and value.operation in _COMPARISONS + _LOGIC


def as_number(value: Any) -> Any:
    """Turn a truth value into 0 or 1."""
    if _is_boolean(value):
        return Scalar("select", value.level, (value, 1.0, 0.0))
    return value if isinstance(value, Scalar) else float(value)


def _as_truth(value: Any) -> Any:
    if not isinstance(value, Scalar):
        return bool(value)
    return value if _is_boolean(value) else Scalar("!=", value.level, (value, 0.0))


def _operand(value: Any, operation: str) -> Any:
    """Return the first operand of ``value`` if it is the result of ``operation``."""
    return value.operands[0] if isinstance(value, Scalar) and value.operation == operation else None


def _simplified(operation: str, a: Any, b: Any = None, c: Any = None, *_: Any) -> Any:
    """Return a cheaper or more stable form, or None."""
    if operation in ("+", "*"):
        neutral = float(operation == "*")
        return b if a == neutral else a if b == neutral else 0.0 if neutral and 0 in (a, b) else None
    if operation == "-":
        return a if b == 0 else apply("sigmoid", -x) if a == 1 and (x := _operand(b, "sigmoid")) else None
    if operation == "/" and level_of(b) < min(level_of(a), CLOCKED):
        return a * apply("/", 1.0, b)
    if operation == "power" and not isinstance(b, Scalar):
        if b in (0.5, -0.5):
            return apply("sqrt", a) if b > 0 else 1 / apply("sqrt", a)
        if b in range(-4, 9):
            return math.prod([a] * int(b)) if b >= 0 else 1 / math.prod([a] * int(-b))
    if operation == "log":
        return -apply("softplus", -x) if (x := _operand(a, "sigmoid")) else _operand(a, "exp")
    if operation == "log1p" and (x := _operand(_operand(a, "neg"), "sigmoid")):
        return -apply("softplus", x)
    if operation == "select" and not isinstance(a, Scalar):
        return b if a else c
    if operation in ("&", "|") and not (isinstance(a, Scalar) and isinstance(b, Scalar)):
        known, other = (b, a) if isinstance(a, Scalar) else (a, b)
        return other if known == (operation == "&") else known
    return None


def _expression(operation: str, operands: list[str]) -> str:
    if operation in _ARITHMETIC + _COMPARISONS + _LOGIC:
        return f" {operation} ".join(operands)
    if operation == "neg":
        return f"-{operands[0]}"
    return f"{operation}({'theta, ' * (operation in ('gather', 'search'))}{', '.join(operands)})"


def apply(operation: str, *operands: Any) -> Any:
    """Apply an operation to numbers, symbolic or not."""
    truths = len(operands) if operation in _LOGIC else int(operation == "select")
    operands = (*map(_as_truth, operands[:truths]), *map(as_number, operands[truths:]))
    if operation in DRAWS:
        return Scalar(operation, VARYING, operands)
    if not any(isinstance(operand, Scalar) for operand in operands):
        names = {f"v{place}": np.asarray(operand)[()] for place, operand in enumerate(operands)}
        with np.errstate(all="ignore"):
            return float(eval(_expression(operation, list(names)), dict(_IN_NUMPY), names))
    if (simpler := _simplified(operation, *operands)) is not None:
        return simpler
    return Scalar(operation, CLOCKED if operation == "wide" else max(map(level_of, operands)), operands)


def select(condition: Any, a: Any, b: Any) -> Any:
    """Return ``a`` where the condition holds, and ``b`` elsewhere."""
    return apply("select", condition, a, b)


def maximum(a: Any, b: Any) -> Any:
    """Return the larger number, or NaN if ``a`` is."""
    return select(apply("<", a, b), b, a)


def minimum(a: Any, b: Any) -> Any:
    """Return the smaller number, or NaN if ``a`` is."""
    return select(apply(">", a, b), b, a)


def each(function: Any, *arrays: Any) -> np.ndarray:
    """Apply a function of numbers, or a named operation, across arrays that broadcast."""
    call = (lambda *values: apply(function, *values)) if isinstance(function, str) else function
    with np.errstate(all="ignore"):
        return np.asarray(np.frompyfunc(call, len(arrays), 1)(*arrays), dtype=object)


@dataclass(frozen=True)
class Code:
    """Statements, each with its level, and the expressions of their results.

    They read ``theta``, the state ``x``, standard normal draws ``z``, the data ``y``, the time ``t`` and
    the step ``dt``. ``cast`` marks where a value takes the precision of the particles.
    """

    statements: tuple[tuple[int, str], ...]
    results: tuple[str, ...]
    foreign: tuple[Any, ...] = ()  # the functions of ``tracing.foreign`` that they call

    def __str__(self) -> str:
        return "\n".join([*(text for _, text in self.statements), f"results = [{', '.join(self.results)}]"])

    def evaluate(self, **names: Any) -> list[Any]:
        """Run on arrays, with NumPy's functions unless ``names`` has others."""
        names = _IN_NUMPY | {function.name: function.in_numpy() for function in self.foreign} | names
        with np.errstate(all="ignore"):
            exec(str(self), names)
        return list(names["results"])


def write_code(results: Iterable[Any], limited: bool = True) -> Code:
    """Write the statements that compute ``results``. Equal expressions are computed once.

    Code that will be compiled is ``limited`` in length.
    """
    names: dict[Scalar, str] = {}
    known: dict[str, str] = {}
    statements: list[tuple[int, str]] = []

    def text(value: Any, level: int) -> str:
        name = names[value] if isinstance(value, Scalar) else f"({value!r})"
        truth = _is_boolean(value) or isinstance(value, bool)
        return f"cast({name})" if level == VARYING > level_of(value) and not truth else name

    numbers = [as_number(result) for result in results]
    pending = [number for number in reversed(numbers) if isinstance(number, Scalar)]
    while pending:
        scalar = pending.pop()
        if scalar in names:
            continue
        if missing := [value for value in scalar.operands if isinstance(value, Scalar) and value not in names]:
            pending += [scalar, *reversed(missing)]
            continue
        operation, expression = scalar.operation, scalar.operation
        if scalar.operands or operation in DRAWS:
            level = FIXED if operation == "search" else scalar.level
            expression = _expression(operation, [text(value, level) for value in scalar.operands])
            if scalar.level == VARYING and operation.isalnum() and operation not in ("select", "neg", "abs"):
                expression = f"cast({expression})"
        if operation in DRAWS or expression not in known:
            known[expression] = f"v{len(statements)}"
            statements.append((scalar.level, f"{known[expression]} = {expression}"))
        names[scalar] = known[expression]
    if limited and len(statements) > _MOST_STATEMENTS:
        raise ValueError(
            f"One step of the process takes {len(statements)} operations for each particle, and at most "
            f"{_MOST_STATEMENTS} can be compiled. Use a smaller state, or a sparser drift or transition."
        )
    foreign = {scalar.operation: scalar.foreign for scalar in names if scalar.foreign}
    return Code(tuple(statements), tuple(text(number, VARYING) for number in numbers), tuple(foreign.values()))
