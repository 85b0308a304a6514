"""The code for each Op. A rule that meets a case it does not cover raises ``NotImplementedError``."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from numba.core import cgutils
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.elemwise import CAReduce, Elemwise

from pymc_anytime.model.codegen import matrices
from pymc_anytime.model.codegen.foreign import call_foreign
from pymc_anytime.model.codegen.indexing import put, take
from pymc_anytime.model.codegen.scalars import apply_scalar, vectorises
from pymc_anytime.model.codegen.scan import write_scan
from pymc_anytime.model.codegen.tensors import Tensor, Writer, loops, vector_order, whole
from pymc_anytime.model.interpreter import UNCHANGING
from pymc_anytime.model.reference import perform

# From this many multiplications on, BLAS is quicker than plain loops.
_BLAS_FROM = 2**15
# A sum of fewer terms is too short to vectorise, so a product then adds whole columns.
_LONG_SUM = 32
_SMALL_ALLOC = 64  # numbers


def _known(tensor: Tensor) -> Any:
    if tensor.known is None:
        raise NotImplementedError
    return tensor.known.tolist()


def _elementwise(writer: Writer, node: Any, *operands: Tensor) -> Tensor:
    op, dtype = getattr(node.op, "scalar_op", node.op), node.outputs[0].dtype
    shape = np.broadcast_shapes(*(operand.shape for operand in operands))
    # A library call gets a loop of its own, so that the arithmetic around it is still vectorised.
    apart = not vectorises(op)
    operands = tuple(writer.for_vectors(x) if x.fixed and x.pointer else x for x in operands)
    spread = [(writer.computed(x) if apart or x.shape != shape else x).broadcast(shape) for x in operands]

    def at(builder: Any, index: Sequence[Any]) -> Any:
        return apply_scalar(
            writer, builder, op, [x.at(builder, index) for x in spread], [x.dtype for x in spread], dtype
        )

    result = Tensor(shape, dtype, at, all(operand.fixed for operand in operands), costly=True)
    return writer.computed(result) if apart else result


def _fold(writer: Writer, op: Any, x: Tensor, axes: Sequence[int], first: Tensor, dtype: str) -> Tensor:
    """Combine the elements along some axes, in the type of the ``first`` value."""
    kept = [axis for axis in range(len(x.shape)) if axis not in axes]
    axes = [axis for axis in vector_order(x.shape) if axis in axes]

    def at(builder: Any, index: Sequence[Any]) -> Any:
        total = cgutils.alloca_once_value(builder, first.at(builder, index))
        with loops(builder, [x.shape[axis] for axis in axes]) as inner:
            places = dict(zip([*kept, *axes], [*index, *inner], strict=True))
            pair = builder.load(total), x.at(builder, [places[axis] for axis in sorted(places)])
            builder.store(apply_scalar(writer, builder, op, pair, (first.dtype, x.dtype), first.dtype), total)
        return writer.cast(builder, builder.load(total), first.dtype, dtype)

    return writer.computed(Tensor(tuple(x.shape[axis] for axis in kept), dtype, at, x.fixed, costly=True))


def _reduction(writer: Writer, node: Any, x: Tensor) -> Tensor:
    op, dtype = node.op.scalar_op, node.outputs[0].dtype
    axes = sorted(range(len(x.shape)) if node.op.axis is None else node.op.axis)
    identity = np.array(getattr(op, "identity", np.nan))
    if np.isnan(identity) or (np.isinf(identity) and not dtype.startswith("float")):
        raise NotImplementedError
    return _fold(writer, op, x, axes, writer.constant(identity.astype(node.op.acc_dtype or dtype)), dtype)


def _product(writer: Writer, node: Any, left: Tensor, right: Tensor) -> Tensor:
    dtype, fixed, shape = node.outputs[0].dtype, left.fixed and right.fixed, left.shape[:-1] + right.shape[1:]
    if len(left.shape) == 1:
        left = writer.computed(left).broadcast((1, *left.shape))
    if len(right.shape) == 1:
        right = writer.computed(right).broadcast((1, *right.shape)).transposed()
    (rows, terms), (others, columns) = left.shape, right.shape
    if terms != others or rows * terms * columns >= _BLAS_FROM:
        raise NotImplementedError
    by_sums, turned = terms >= _LONG_SUM, rows > columns
    first, second = (right.transposed(), left.transposed()) if turned else (left, right)
    first, second = writer.stored(first), writer.stored(second.transposed() if by_sums else second)

    def term(builder: Any, index: Sequence[Any]) -> Any:
        i, j, k = index
        factors = first.at(builder, [i, k]), second.at(builder, [j, k] if by_sums else [k, j])
        return apply_scalar(writer, builder, ps.mul, factors, (first.dtype, second.dtype), dtype)

    short, long = sorted((rows, columns))
    zero = writer.constant(np.zeros((short, long), dtype))
    if by_sums:
        result = _fold(writer, ps.add, Tensor((short, long, terms), dtype, term, fixed), [2], zero, dtype)
    else:
        result, builder = writer.fill(writer.empty(zero.shape, dtype, fixed), zero), writer.builder(fixed)
        with loops(builder, (short, terms, long)) as (i, k, j):
            pair = result.at(builder, [i, j]), term(builder, (i, j, k))
            writer.put(builder, result, [i, j], apply_scalar(writer, builder, ps.add, pair, (dtype, dtype), dtype))
    result = result.transposed() if turned else result
    return result if len(shape) == 2 else writer.reshaped(result, shape)


def _running(writer: Writer, node: Any, x: Tensor) -> Tensor:
    """Return running sums or products."""
    axis, dtype, builder = node.op.axis, node.outputs[0].dtype, writer.builder(x.fixed)
    if axis is None:
        x, axis = writer.reshaped(x, (x.size,)), 0
    result, op = writer.fill(writer.empty(x.shape, dtype, x.fixed), x), getattr(ps, node.op.mode)
    with loops(builder, [max(length - (own == axis), 0) for own, length in enumerate(x.shape)]) as before:
        after = [builder.add(i, whole(int(own == axis))) for own, i in enumerate(before)]
        pair = result.at(builder, before), result.at(builder, after)
        writer.put(builder, result, after, apply_scalar(writer, builder, op, pair, (dtype, dtype), dtype))
    return result


def _blockwise(writer: Writer, node: Any, *operands: Tensor) -> list[Tensor]:
    """Apply an Op to each of a batch, in one loop."""
    depth, builder = node.op.batch_ndim(node), writer.builder(False)
    batch = np.broadcast_shapes(*(x.shape[:depth] for x in operands))
    stand_ins = [pt.tensor(dtype=x.dtype, shape=x.shape[depth:]) for x in operands]
    core, operands = node.op.core_op.make_node(*stand_ins).outputs, tuple(map(writer.computed, operands))

    def member(x: Tensor, index: Sequence[Any]) -> Tensor:
        if math.prod(x.shape[:depth]) == 1 and x.known is not None:
            return writer.constant(x.known[(0,) * depth])
        part = x.broadcast((*batch, *x.shape[depth:])).view(x.shape[depth:], lambda _, own: [*index, *own])
        return replace(part, fixed=x.fixed and math.prod(x.shape[:depth]) == 1)

    with loops(builder, batch) as index:
        given = {stand_in: member(x, index) for stand_in, x in zip(stand_ins, operands, strict=True)}
        parts = write_graph(writer, core, given)
        if math.prod(batch) == 1:
            return [part.broadcast((*batch, *part.shape)) for part in parts]
        results = [writer.empty((*batch, *part.shape), part.dtype, False) for part in parts]
        for result, part in zip(results, parts, strict=True):
            with loops(builder, part.shape) as own:
                writer.put(builder, result, [*index, *own], part.at(builder, own))
    return results


def _shuffle(_writer: Writer, node: Any, x: Tensor) -> Tensor:
    order = list(node.op.new_order)
    if any(length != 1 for axis, length in enumerate(x.shape) if axis not in order):
        raise NotImplementedError
    shape = [1 if axis == "x" else x.shape[axis] for axis in order]
    return x.view(
        shape, lambda _, i: [i[order.index(axis)] if axis in order else whole(0) for axis in range(len(x.shape))]
    )


def _joined(writer: Writer, parts: Sequence[Tensor], axis: int, dtype: str) -> Tensor:
    shape = np.concatenate([np.broadcast_to(False, part.shape) for part in parts], axis).shape
    result, axis = writer.empty(shape, dtype, all(part.fixed for part in parts)), axis % len(shape)
    for part, start in zip(parts, np.cumsum([0] + [part.shape[axis] for part in parts]), strict=False):
        writer.fill(result, part, axis, int(start))
    return result


def _join(writer: Writer, node: Any, *operands: Tensor) -> Tensor:
    # Older versions of PyTensor pass the axis first.
    axis, parts = (node.op.axis, operands) if hasattr(node.op, "axis") else (_known(operands[0]), operands[1:])
    return _joined(writer, parts, axis, node.outputs[0].dtype)


def _split(writer: Writer, node: Any, x: Tensor, *rest: Tensor) -> list[Tensor]:
    axis = (node.op.axis if hasattr(node.op, "axis") else _known(rest[0])) % len(x.shape)
    x, lengths = writer.computed(x), _known(rest[-1])
    if sum(lengths) != x.shape[axis]:
        raise NotImplementedError

    def part(start: int, length: int) -> Tensor:
        shape = (*x.shape[:axis], length, *x.shape[axis + 1 :])
        return x.view(shape, lambda builder, i: [*i[:axis], builder.add(i[axis], whole(start)), *i[axis + 1 :]])

    return [part(sum(lengths[:place]), length) for place, length in enumerate(lengths)]


def _check(writer: Writer, node: Any, x: Tensor, *conditions: Tensor) -> Tensor:
    for condition in conditions:
        builder = writer.builder(False)
        holds = writer.cast(builder, condition.at(builder, []), condition.dtype, "bool")
        writer.require(builder, holds, node.op.exc_type, str(node.op.msg))
    return x


_RULES: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(UNCHANGING, lambda writer, node, x, *_: x),
    **dict.fromkeys(("Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1"), take),
    **dict.fromkeys(("IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1"), put),
    "DimShuffle": _shuffle,
    "Dot": _product,
    "CumOp": _running,
    "Blockwise": _blockwise,
    "Cholesky": matrices.cholesky,
    "SolveTriangular": matrices.solve_triangular,
    "ExtractDiag": matrices.diagonal,
    "Join": _join,
    "Split": _split,
    "Shape": lambda writer, node, x: writer.constant(np.array(x.shape, dtype="int64")),
    "Shape_i": lambda writer, node, x: writer.constant(np.int64(x.shape[node.op.i])),
    "Reshape": lambda writer, node, x, shape: writer.reshaped(x, _known(shape)),
    "Alloc": lambda writer, node, x, *shape: writer.computed(x).broadcast([*map(_known, shape)]),
    "MakeVector": lambda writer, node, *xs: _joined(writer, [x.broadcast((1,)) for x in xs], 0, node.outputs[0].dtype),
}


def _write_node(writer: Writer, node: Any, operands: list[Any]) -> list[Any]:
    op = node.op
    # A large array of one number is not worth storing, but a small one may be part of a shape.
    bulky = type(op).__name__ == "Alloc" and math.prod(x.known or 0 for x in operands[1:]) > _SMALL_ALLOC
    if all(not isinstance(x, Tensor) or x.known is not None for x in operands) and not bulky:
        values = perform(node, [getattr(operand, "known", operand) for operand in operands])
        return [_constant(writer, *pair) for pair in zip(node.outputs, values, strict=True)]
    if isinstance(op, OpFromGraph):
        return write_graph(writer, op.inner_outputs, dict(zip(op.inner_inputs, operands, strict=True)))
    if isinstance(op, Elemwise | ps.ScalarOp) and len(node.outputs) == 1:
        rule: Callable[..., Any] = _elementwise
    elif isinstance(op, CAReduce):
        rule = _reduction
    elif type(op).__name__ == "Scan":
        rule = partial(write_scan, write_graph)
    else:
        rule = _check if isinstance(op, CheckAndRaise) else _RULES.get(type(op).__name__, call_foreign)
    try:
        results = rule(writer, node, *operands)
    except NotImplementedError:
        results = call_foreign(writer, node, *operands)
    return results if isinstance(results, list) else [results]


def _constant(writer: Writer, variable: Any, value: Any) -> Any:
    return writer.constant(np.asarray(value, variable.dtype)) if hasattr(variable.type, "dtype") else value


def write_graph(writer: Writer, outputs: Sequence[Any], given: dict[Any, Any]) -> list[Any]:
    """Return the tensors of some outputs, from those of the inputs."""
    nodes = list(toposort(outputs))
    readers = Counter([*outputs, *(variable for node in nodes for variable in node.inputs)])
    tensors = {
        variable: _constant(writer, variable, variable.data) for variable in readers if isinstance(variable, Constant)
    }

    def keep(variable: Any, x: Any) -> None:
        once = not isinstance(x, Tensor) or (readers[variable] <= 1 and x.size > 1 and not x.fixed)
        tensors[variable] = x if once else replace(writer.computed(x), known=x.known)

    for pair in given.items():
        keep(*pair)
    for node in nodes:
        for pair in zip(
            node.outputs, _write_node(writer, node, [tensors[entry] for entry in node.inputs]), strict=True
        ):
            keep(*pair)
    return [tensors[output] for output in outputs]
