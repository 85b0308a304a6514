"""Evaluates graphs with NumPy, for many rows at once and without compiling.

Draws of the prior and the outputs of a result are computed once, so compiling them would take longer than they do.
The interpreter goes through a graph's nodes. It computes each for all rows by one of the ``numpy_rules`` or by one call
of a sampler, and row by row where there is no such way.
"""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pytensor.scalar as ps
from pytensor.compile import SharedVariable
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import toposort
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.random.type import RandomType

from pymc_anytime.compat.pymc_model import draws_in_batches
from pymc_anytime.compat.pytensor_internals import support_shape
from pymc_anytime.model.evaluation.numpy_rules import Value, for_all_rows
from pymc_anytime.model.evaluation.op_kinds import is_plain, op_name
from pymc_anytime.model.evaluation.performing import perform, value_of
from pymc_anytime.model.evaluation.tolerances import agree, in_single_precision

SEEDS = 2**63  # how many seeds there are for a new random stream: all that a signed 64-bit integer holds


class Mismatch(Exception):
    """An Op gave another result for many rows at once than PyTensor does for each."""


def is_interpretable(outputs: Sequence[Any]) -> bool:
    """Whether graphs are free of loops, which only compiled code runs quickly, and of unusual Ops."""
    return all(_can_interpret(node) for node in toposort(outputs))


def _can_interpret(node: Any) -> bool:
    if isinstance(node.op, OpFromGraph):
        return is_interpretable(node.op.inner_outputs)
    if hasattr(node.op, "inner_outputs"):
        return False
    takes_a_generator = any(isinstance(variable.type, RandomType) for variable in node.inputs)
    if takes_a_generator and not isinstance(node.op, RandomVariable):
        return False
    return is_plain(node, random=True)


def _stacked(rows: Sequence[Any]) -> Value:
    """Return the value that has these rows."""
    shapes = {np.shape(row) for row in rows}
    array = np.stack(rows, axis=-1) if len(shapes) == 1 else list(rows)
    return Value(array, has_rows=True)


def _batch_shapes(op: Any, shapes: Sequence[tuple[int, ...]]) -> list[tuple[int, ...]]:
    """Return the shapes of a distribution's parameters without their core axes, such as those of a covariance."""
    return [shape[: len(shape) - core_ndim] for shape, core_ndim in zip(shapes, op.ndims_params, strict=True)]


def _refused_draw(op: Any, size: Any, parameters: list[Any]) -> np.ndarray:
    """Return an array in the shape of a draw that could not be made."""
    if size is None:
        size = np.broadcast_shapes(*_batch_shapes(op, [np.shape(parameter) for parameter in parameters]))
    filler = np.nan if np.dtype(op.dtype).kind == "f" else 0
    return np.full((*size, *support_shape(op, parameters)), filler, dtype=op.dtype)


class Interpreter:
    """One evaluation of so many ``rows``, which draws from ``rng``. It may be ``checking`` each Op against PyTensor.

    A row is ``refused`` if its parameters allow no draw, as a negative scale does. That draw is then NaN, or zero if it
    is a whole number, and the other rows are not affected.
    """

    def __init__(self, rows: int, rng: Any, checking: bool = False) -> None:
        self._rows = rows
        self._rng = rng
        self._checking = checking
        self._seeds: dict[Any, int] = {}  # one for each generator of the graph; see ``_apply_random``
        self.refused = np.zeros(rows, dtype=bool)
        self.widest = 1  # the most numbers that an array held for one row
        self.looped = False  # whether a node took the rows one by one

    def run(self, outputs: Sequence[Any], given: dict[Any, Value]) -> list[Value]:
        """Return the values of some outputs, from those of the inputs."""
        values = dict(given)

        def read(variable: Any) -> Value:
            if isinstance(variable, Constant | SharedVariable):
                return Value(value_of(variable), has_rows=False)
            return values[variable]

        for node in toposort(outputs):
            with np.errstate(all="ignore"):
                results = self._apply(node, [read(variable) for variable in node.inputs])
            for output, result in zip(node.outputs, results, strict=True):
                values[output] = result
                if result.has_rows and not result.ragged:
                    self.widest = max(self.widest, result.array.size // self._rows)
        return [read(output) for output in outputs]

    def _apply(self, node: Any, values: list[Value]) -> list[Value]:
        op = node.op
        if isinstance(op, OpFromGraph):
            return self.run(op.inner_outputs, dict(zip(op.inner_inputs, values, strict=True)))
        if isinstance(op, RandomVariable):
            return self._apply_random(node, values)
        if not any(value.has_rows for value in values):
            results = perform(node, [value.array for value in values])
            return [Value(result, has_rows=False) for result in results]
        if any(value.ragged for value in values):
            return self._row_by_row(node, values)
        if op_name(node) in ("Shape", "Shape_i"):
            shape = np.array(values[0].array.shape[:-1], dtype="int64")
            return [Value(shape[op.i] if op_name(node) == "Shape_i" else shape, has_rows=False)]

        array = for_all_rows(node, values, self._rows)
        if array is None:
            return self._row_by_row(node, values)
        array = array.astype(node.outputs[0].dtype, copy=False)
        array = np.broadcast_to(array, (*array.shape[:-1], self._rows))
        if self._checking:
            self._check(node, values, array)
        return [Value(array, has_rows=True)]

    def _check(self, node: Any, values: list[Value], array: np.ndarray) -> None:
        """Raise unless an array is what PyTensor makes of the values, row by row."""
        (expected,) = self._row_by_row(node, values)
        same_shape = np.shape(expected.array) == array.shape
        if not (same_shape and agree(array, expected.array, in_single_precision(node.outputs)).all()):
            raise Mismatch(f"the Op {node.op}")

    def _row_by_row(self, node: Any, values: list[Value]) -> list[Value]:
        results = [perform(node, self._operands_in_row(node.inputs, values, row)) for row in range(self._rows)]
        return [_stacked(rows) for rows in zip(*results, strict=True)]

    def _operands_in_row(self, variables: Sequence[Any], values: list[Value], row: int) -> list[Any]:
        self.looped = True
        operands = []
        for variable, value in zip(variables, values, strict=True):
            array = value.row(row)
            operands.append(array[()] if isinstance(variable.type, ps.ScalarType) else array)
        return operands

    def _apply_random(self, node: Any, values: list[Value]) -> list[Value]:
        """Return the next generator of a random variable, and its draws.

        The graph's own generators are never advanced, and serve only as keys. Copies of a node share their generator,
        so they get the same seed and make the same draws. The next generator is a new key that holds the old one.
        """
        generator, size, *parameters = values
        seed = self._seeds.setdefault(generator.array, self._rng.integers(SEEDS))
        draws = self._draw(node, size, parameters, np.random.default_rng(seed))
        return [Value((generator.array,), has_rows=False), draws]

    def _draw(self, node: Any, size: Value, parameters: list[Value], rng: np.random.Generator) -> Value:
        same_shapes = not size.has_rows and not any(parameter.ragged for parameter in parameters)
        if draws_in_batches(node.op) and same_shapes:
            # One invalid parameter makes NumPy refuse all rows.
            with suppress(ValueError):
                return self._draw_at_once(node.op, size.array, parameters, rng)
        return self._draw_row_by_row(node, size, parameters, rng)

    def _draw_at_once(self, op: Any, size: Any, parameters: list[Value], rng: np.random.Generator) -> Value:
        # Samplers take their batch axes first, so the rows move there.
        arrays = [np.moveaxis(parameter.with_row_axis(), -1, 0) for parameter in parameters]
        batch_shapes = _batch_shapes(op, [array.shape[1:] for array in arrays])
        if size is None:
            size = np.broadcast_shapes(*batch_shapes)
        arguments = []
        for array, batch_shape in zip(arrays, batch_shapes, strict=True):
            lacking = len(size) - len(batch_shape)
            padded = np.expand_dims(array, tuple(range(1, 1 + lacking)))
            # SciPy's samplers want arrays that they may write to.
            arguments.append(np.array(padded))
        draws = np.asarray(op.rng_fn(rng, *arguments, (self._rows, *size)), dtype=op.dtype)
        return Value(np.moveaxis(draws, 0, -1), has_rows=True)

    def _draw_row_by_row(self, node: Any, size: Value, parameters: list[Value], rng: np.random.Generator) -> Value:
        op = node.op
        draws = []
        for row in range(self._rows):
            shape, *arguments = self._operands_in_row(node.inputs[1:], [size, *parameters], row)
            shape = None if shape is None else tuple(shape)
            try:
                draws.append(np.asarray(op.rng_fn(rng, *arguments, shape), dtype=op.dtype))
            except ValueError:
                # Invalid parameters that are the same in every row are a fault of the model.
                if not any(parameter.has_rows for parameter in parameters):
                    raise
                self.refused[row] = True
                draws.append(_refused_draw(op, shape, arguments))
        return _stacked(draws)
