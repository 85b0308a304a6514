"""Evaluates PyTensor graphs on arrays of symbolic numbers.

Whatever does not depend on the state, the time or the noise is left to PyTensor, which computes it once
for each parameter value into the vector ``theta``. Those parts may use any Op.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import reduce
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Constant
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, Elemwise
from pytensor.tensor.extra_ops import SearchsortedOp
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.shape import Shape, Shape_i

from pymc_anytime.compat.pytensor_internals import inlined_outputs
from pymc_anytime.model.evaluation.editing import substitute
from pymc_anytime.model.evaluation.functions import interpret
from pymc_anytime.model.evaluation.op_kinds import UNCHANGING
from pymc_anytime.model.evaluation.reference import perform
from pymc_anytime.model.layout import is_discrete
from pymc_anytime.statespace.tracing import algebra
from pymc_anytime.statespace.tracing.draws import Draws
from pymc_anytime.statespace.tracing.scalars import FIXED, apply, as_number, each, inputs, maximum, select
from pymc_anytime.statespace.tracing.symbolic_indices import index_tuple, is_known, put, take
from pymc_anytime.statespace.tracing.untraced_ops import through_pytensor
from pymc_anytime.statespace.tracing.verification import Step

_KNOWN, _PARAMETER, _TRACED = range(3)
# Longer constants are data: they go in theta, so that the code does not change with them.
_LONGEST_LITERAL = 64
# An Op that reads more numbers than this, as from a table of data, is not compared with PyTensor: that takes too long.
_LARGEST_COMPARED = 2000


def shape_of(variable: Any) -> tuple[int, ...]:
    """Return the shape that a variable has now."""
    shape = getattr(variable.type, "shape", ())
    return tuple(map(int, shape if None not in shape else interpret([], [variable.shape])()[0]))


class Theta:
    """The graphs that make up the vector ``theta``."""

    def __init__(self) -> None:
        self.parts: list[Any] = []
        self.size = 0
        self._starts: dict[Any, int] = {}

    def start_of(self, variable: Any, graph: Any, size: int) -> int:
        """Return where the ``size`` values of ``variable``, which ``graph`` computes, lie."""
        if variable not in self._starts:
            self._starts[variable] = self.size
            self.parts.append(pt.specify_shape(pt.as_tensor(graph).ravel(), (size,)))
            self.size += size
        return self._starts[variable]


class Lowering:
    """One evaluation, from ``given`` values of the inputs. ``stand_ins`` maps dummies to the model's variables.

    PyTensor computes the ``distrusted`` Ops itself, and those that have no rule here.
    """

    def __init__(
        self, given: dict[Any, Any], theta: Theta, stand_ins: dict[Any, Any], draws: Draws, distrusted: list[Any]
    ) -> None:
        self._distrusted, self._exact = distrusted, dict[Any, Any]()
        self.steps: list[Step] = []
        self.foreign: list[Any] = []  # the Ops that were left to PyTensor
        self._values = {variable: np.asarray(value, dtype=object) for variable, value in given.items()}
        self._kinds = dict.fromkeys(given, _TRACED)
        self._theta, self._draws = theta, draws
        self._replacements = dict(stand_ins)
        self._inlined: dict[Any, list[Any]] = {}
        self._known: dict[Any, Any] = {}
        # Each symbolic index, with the length of its axis.
        self.bounds: list[tuple[Any, int]] = []
        self.indexed: list[Any] = []  # the nodes that index

    def _kind(self, variable: Any) -> int:
        if variable not in self._kinds:
            node = variable.owner
            if isinstance(variable.type, RandomType):
                kind = _TRACED
            elif node is None:
                kind = _KNOWN if isinstance(variable, Constant) else _PARAMETER
            elif isinstance(node.op, Shape | Shape_i):
                kind = _KNOWN
                self._replacements[variable] = pt.constant(self._constant(variable), dtype="int64")
            else:
                kind = max(map(self._kind, node.inputs), default=_KNOWN)
            self._kinds[variable] = kind
        return self._kinds[variable]

    def _outer(self, variable: Any) -> Any:
        """Return a graph that is not traced in terms of the model's variables."""
        return substitute([variable], self._replacements)[0]

    def _shape(self, variable: Any) -> tuple[int, ...]:
        return self.value(variable).shape if self._kind(variable) == _TRACED else shape_of(self._outer(variable))

    def _constant(self, variable: Any) -> Any:
        node = variable.owner
        if node is None:
            return variable.data
        if variable not in self._known:
            if isinstance(node.op, Shape | Shape_i):
                results = [np.array(self._shape(node.inputs[0]), dtype="int64")[getattr(node.op, "i", ...)]]
            else:
                with np.errstate(all="ignore"):
                    results = perform(node, [self._constant(entry) for entry in node.inputs])
            self._known.update(zip(node.outputs, results, strict=True))
        return self._known[variable]

    def _whole(self, variable: Any) -> Any:
        """Return a shape or an axis, which must be the same for all particles and times."""
        if self._kind(variable) == _PARAMETER:
            return np.asarray(interpret([], [self._outer(variable)])()[0]).tolist()
        value = self.value(variable)
        if not is_known(value):
            raise NotImplementedError("a shape that varies")
        return None if value is None else value.astype(int).tolist()

    def _table(self, variable: Any) -> int | None:
        """Put a variable in theta, unless it is traced, and return where it starts."""
        if self._kind(variable) == _TRACED:
            return None
        return self._theta.start_of(variable, self._outer(variable), math.prod(self._shape(variable)))

    def knows(self, variable: Any) -> bool:
        """Whether a variable has been lowered."""
        return variable in self._values

    def value(self, variable: Any) -> Any:
        """Return a variable as an array of numbers, symbolic or not."""
        if variable not in self._values:
            kind = self._kind(variable)
            if kind == _TRACED and variable.owner is not None:
                results = self._lower(variable.owner, variable)
                self._values.update({output: np.asarray(result, dtype=object) for output, result in results.items()})
            elif kind == _KNOWN and not hasattr(variable.type, "dtype"):
                return self._constant(variable)
            elif kind == _KNOWN and (
                np.size(data := self._constant(variable)) <= _LONGEST_LITERAL or variable.dtype != "float64"
            ):
                self._values[variable] = np.asarray(data, dtype=float).astype(object)
            else:
                self._values[variable] = inputs("theta", self._shape(variable), FIXED, self._table(variable) or 0)
        return self._values[variable]

    def _lower(self, node: Any, wanted: Any) -> dict[Any, Any]:
        op = node.op
        if isinstance(op, OpFromGraph):
            if node not in self._inlined:
                self._inlined[node] = inlined_outputs(node)
            return {wanted: self.value(self._inlined[node][wanted.index])}
        if isinstance(op, RandomVariable):
            if op.name not in self._draws.samplers:
                self._draws.do_without(op.name, wanted.type.shape[wanted.ndim - op.ndim_supp :])
            size = self._whole(op.size_param(node))
            parameters = [self.value(parameter) for parameter in op.dist_params(node)]
            return {wanted: self._draws.sample(op, size and tuple(size) if size != [] else (), parameters)}
        if op not in self._distrusted:
            with suppress(_NoRule):
                return self._by_rule(node)
        if any(isinstance(entry.type, RandomType) for entry in node.inputs):
            raise NotImplementedError(f"the Op {op}")
        self.foreign.append(op)
        return dict(zip(node.outputs, through_pytensor(node, [*map(self.value, node.inputs)]), strict=True))

    def _by_rule(self, node: Any) -> dict[Any, Any]:
        op, name = node.op, type(node.op).__name__
        if isinstance(op, Blockwise) and isinstance(op.core_op, SearchsortedOp):
            op, name = op.core_op, "SearchsortedOp"
        if "Subtensor" in name:
            results = self._index(node)
        elif name in _ARRANGING:
            results = _ARRANGING[name](self, op, *node.inputs)
        else:
            results = _compute(op, node, self._operands(node), algebra.SCALAR_OPS)
        outputs = [np.asarray(x, dtype=object) for x in (results if isinstance(results, list) else [results])]
        # A table of data that is only indexed has no symbolic numbers to compare by.
        if all(entry in self._values for entry in node.inputs):
            inputs = self._operands(node)
            if sum(map(np.size, inputs)) <= _LARGEST_COMPARED:
                self.steps.append(Step(node, inputs, outputs))
        return dict(zip(node.outputs, outputs, strict=True))

    def _operands(self, node: Any) -> list[Any]:
        """Return the values of a node's inputs. Those of an Op that jumps are rounded as PyTensor would round them."""
        name = _scalar_name(getattr(node.op, "scalar_op", node.op))
        rounds = name in algebra.ROUNDING and (name != "cast" or is_discrete(node.outputs[0].dtype))
        if not (rounds or name in algebra.COMPARING):
            return [self.value(entry) for entry in node.inputs]
        return [self._exactly(entry, rounds) for entry in node.inputs]

    def _exactly(self, variable: Any, functions: bool) -> Any:
        """Return a value that is made with exact division, and with the C library's ``functions`` if so asked."""
        node, value = variable.owner, self.value(variable)
        if (variable, functions) not in self._exact:
            if node and self._kind(variable) == _TRACED and _is_arithmetic(node) and node.op not in self.foreign:
                table = algebra.EXACT_FUNCTIONS if functions else algebra.EXACT_DIVISION
                value = _compute(node.op, node, [self._exactly(entry, functions) for entry in node.inputs], table)
            self._exact[variable, functions] = np.asarray(value, dtype=object)
        return self._exact[variable, functions]

    def _index(self, node: Any) -> np.ndarray:
        self.indexed.append(node)
        first = 2 if "Inc" in type(node.op).__name__ else 1
        values = [
            slice(*map(self._whole, entry.owner.inputs))
            if entry.owner and "Slice" in str(entry.owner.op)
            else self.value(entry)
            for entry in node.inputs[first:]
        ]
        index, array = index_tuple(node, first, values), self.value(node.inputs[0])
        if first == 2:
            return put(array, index, self.value(node.inputs[1]), add=not node.op.set_instead_of_inc)
        varies = not all(map(is_known, values))
        return take(array, index, self._table(node.inputs[0]) if varies else None, self.bounds)

    def _search(self, op: Any, edges: Any, values: Any) -> np.ndarray:
        start, right = self._table(edges), op.side == "right"
        if math.prod(shape := self._shape(edges)) != shape[-1]:
            raise NotImplementedError("a search in several sorted arrays at once")
        if start is None:
            return each(
                lambda x: sum(each("<=" if right else "<", self.value(edges).ravel(), x), 0.0), self.value(values)
            )
        return each("search", start, start + shape[-1], self.value(values), right)

    def _axis_and(self, op: Any, operands: tuple[Any, ...], place: int) -> tuple[Any, ...]:
        """Return the axis, which is an attribute or, in older PyTensor, an input, and the other inputs."""
        if hasattr(op, "axis"):
            return op.axis, *operands
        return self._whole(operands[place]), *operands[:place], *operands[place + 1 :]

    def _join(self, op: Any, *operands: Any) -> np.ndarray:
        axis, *parts = self._axis_and(op, operands, 0)
        return np.concatenate([self.value(part) for part in parts], axis)

    def _split(self, op: Any, *operands: Any) -> list[np.ndarray]:
        axis, whole, sizes = self._axis_and(op, operands, 1)
        return np.split(self.value(whole), np.cumsum(self._whole(sizes))[:-1], axis)


def _shuffle(op: Any, array: np.ndarray) -> np.ndarray:
    kept = [axis for axis in op.new_order if axis != "x"]
    shape = [1 if axis == "x" else array.shape[axis] for axis in op.new_order]
    return array.transpose(*kept, *(axis for axis in range(array.ndim) if axis not in kept)).reshape(shape)


def _merge_axes(op: Any, array: np.ndarray) -> np.ndarray:
    return array.reshape(*array.shape[: op.start_axis], -1, *array.shape[op.start_axis + op.n_axes :])


# Ops with inputs that are shapes or tables, and not values. Each takes the lowering, the Op and its inputs.
_ARRANGING: dict[str, Callable[..., Any]] = {
    "Join": Lowering._join,
    "Split": Lowering._split,
    "SearchsortedOp": Lowering._search,
    "Reshape": lambda low, op, x, shape: low.value(x).reshape(low._whole(shape)),
    "Alloc": lambda low, op, x, *shape: np.broadcast_to(low.value(x), tuple(map(low._whole, shape))),
    "Repeat": lambda low, op, x, counts: np.repeat(low.value(x), low._whole(counts), op.axis),
    "SplitDims": lambda low, op, x, shape: low.value(x).reshape(
        *low.value(x).shape[: op.axis], *low._whole(shape), *low.value(x).shape[op.axis + 1 :]
    ),
    **dict.fromkeys(UNCHANGING, lambda low, op, x, *_: low.value(x)),
}


def _along(function: Callable[..., Any], array: np.ndarray, axis: Any, empty: float = math.nan) -> np.ndarray:
    """Reduce over some axes, or over all."""
    axes = tuple(range(array.ndim)) if axis is None else tuple(np.atleast_1d(axis).astype(int))
    moved = np.moveaxis(array, axes, range(-len(axes), 0))
    shape = moved.shape[: array.ndim - len(axes)]
    results = [reduce(function, moved[(*index, ...)].flat) if array.size else empty for index in np.ndindex(shape)]
    return np.array(results, dtype=object).reshape(shape)


def _log_softmax(op: Any, array: np.ndarray) -> np.ndarray:
    axes = tuple(range(array.ndim)) if op.axis is None else op.axis
    shifted = array - np.expand_dims(_along(maximum, array, axes), axes)
    return shifted - each("log", each("exp", shifted).sum(axes, keepdims=True))


def _argmax(values: np.ndarray) -> Any:
    best, top = 0.0, values[0]
    for place, value in enumerate(values):
        best, top = select(value > top, place, best), maximum(top, value)
    return best


def _solve(op: Any, matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
    if op.unit_diagonal:
        matrix = np.where(np.eye(len(matrix)), 1.0, matrix)
    return algebra.solve_triangular(matrix, right, op.lower)


# Ops on values. Each takes the Op and its inputs.
_COMPUTING: dict[str, Callable[..., Any]] = {
    "DimShuffle": _shuffle,
    "JoinDims": _merge_axes,
    "MakeVector": lambda op, *entries: np.array([entry.item() for entry in entries], dtype=object),
    "ExtractDiag": lambda op, x: x.diagonal(op.offset, op.axis1, op.axis2),
    "Dot": lambda op, a, b: np.dot(a, b),
    "CumOp": lambda op, x: (np.cumsum if op.mode == "add" else np.cumprod)(x, op.axis),
    "LogSoftmax": _log_softmax,
    "Softmax": lambda op, x: each("exp", _log_softmax(op, x)),
    "Argmax": lambda op, x: _argmax(x.ravel()) if x.ndim == 1 else _refuse(),
    "Cholesky": lambda op, x: algebra.cholesky(x) if op.lower else algebra.cholesky(x.T).T,
    "SolveTriangular": _solve,
    "IfElse": lambda op, test, *ends: [each(select, test, *ends[i :: op.n_outs]) for i in range(op.n_outs)],
}


class _NoRule(Exception):
    """An Op cannot be traced."""


def _refuse() -> Any:
    raise _NoRule


def _scalar_name(scalar_op: Any) -> str:
    return type(scalar_op).__name__.lower()


def _is_arithmetic(node: Any) -> bool:
    """Whether a node passes the last digits of its inputs on."""
    name = _scalar_name(getattr(node.op, "scalar_op", node.op))
    jumps = name in algebra.ROUNDING | algebra.COMPARING and is_discrete(node.outputs[0].dtype)
    plain = isinstance(node.op, Elemwise | CAReduce) or name in ("dimshuffle", "makevector", "dot", "cumop")
    return plain and not jumps


def _scalar_function(scalar_op: Any, node: Any, table: dict[str, Any]) -> Any:
    name = _scalar_name(scalar_op)
    if name == "cast":
        return lambda x: algebra.convert(x, node.inputs[0].dtype, node.outputs[0].dtype)
    bitwise = name in ("and", "or", "xor", "invert") and node.outputs[0].dtype not in ("bool", "int8")
    return _refuse() if bitwise or name not in table else table[name]


def _compute(op: Any, node: Any, values: list[Any], table: dict[str, Any]) -> Any:
    if isinstance(op, Elemwise) or hasattr(op, "impl"):
        return each(_scalar_function(getattr(op, "scalar_op", op), node, table), *values)
    if isinstance(op, CAReduce):
        function = _scalar_function(op.scalar_op, node, table)
        return _along(function, values[0], op.axis, getattr(op.scalar_op, "identity", 0))
    if isinstance(op, CheckAndRaise):
        holds = reduce(lambda a, b: apply("&", a, b), [condition.item() for condition in values[1:]])
        return each(select, holds, values[0], -math.inf if "Parameter" in type(op).__name__ else math.nan)
    if isinstance(op, Blockwise):
        splits = [value.ndim - len(core) for value, core in zip(values, op.inputs_sig, strict=True)]
        batch = np.broadcast_shapes(*(value.shape[:split] for value, split in zip(values, splits, strict=True)))
        spread = [
            np.broadcast_to(value, batch + value.shape[split:]) for value, split in zip(values, splits, strict=True)
        ]
        results = np.array(
            [_compute(op.core_op, node, [x[(*i, ...)] for x in spread], table) for i in np.ndindex(batch)], dtype=object
        )
        return results.reshape(batch + results.shape[1:])
    if type(op).__name__ not in _COMPUTING:
        raise _NoRule
    return _COMPUTING[type(op).__name__](op, *(each(as_number, value) for value in values))
