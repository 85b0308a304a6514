"""PyTensor's own result for a graph: each Op's ``perform`` in turn, with nothing compiled.

It is slow, and is what the package's faster evaluators are compared with.
"""

from collections.abc import Sequence
from functools import lru_cache, reduce
from typing import Any

import numpy as np
import pytensor
import pytensor.scalar as ps
from pytensor.compile import SharedVariable
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.mode import Mode
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import toposort
from pytensor.scan.op import Scan
from pytensor.tensor.basic import AllocEmpty
from pytensor.tensor.elemwise import Elemwise

from pymc_anytime.model.rewriting import rebuilt

# Two evaluators agree within this share of a number, or of 1, by its precision. They add up in different orders.
_TOLERANCES = {4: 1e-3, 8: 1e-7}
_MOST_OPERANDS = 31  # of an Elemwise that PyTensor can compute without compiling
# The scalar Ops that can leave the range of floating point.
_SCALING = {"Exp", "Exp2", "Pow", "Sqr", "Mul", "TrueDiv", "Reciprocal", "Sigmoid", "Softplus", "Cosh", "Sinh", "Erfc"}


def without_c() -> Any:
    """Return a context in which PyTensor compiles no C. It would for inner graphs, even with its Python linker."""
    return pytensor.config.change_flags(cxx="")


@lru_cache(maxsize=8)
def _in_python(scan: Scan, node: Any) -> Scan:
    """Return a Scan whose steps are not compiled either."""
    inputs = {inner: inner.type() for inner in scan.inner_inputs}
    copy = Scan(list(inputs.values()), rebuilt(scan.inner_outputs, inputs), scan.info, mode=Mode("py", None))
    # A Scan learns the ranks of its inputs when it makes a node.
    with without_c():
        made = copy.make_node(*node.inputs)
        made.op.fn  # noqa: B018
    return made.op


def perform(node: Any, inputs: Sequence[Any]) -> list[Any]:
    """Return the outputs of one node."""
    op = node.op
    if isinstance(op, OpFromGraph):
        return perform_graph(op.inner_outputs, dict(zip(op.inner_inputs, inputs, strict=True)))
    if type(op).__name__ == "IfElse":
        return list(inputs[1 : 1 + op.n_outs] if inputs[0] else inputs[1 + op.n_outs :])
    if isinstance(op, AllocEmpty):
        return [np.zeros([int(length) for length in inputs], op.dtype)]
    if isinstance(op, Elemwise) and isinstance(op.scalar_op, ps.Add | ps.Mul) and len(inputs) > _MOST_OPERANDS:
        operation = np.add if isinstance(op.scalar_op, ps.Add) else np.multiply
        return [np.asarray(reduce(operation, (np.asarray(entry, node.outputs[0].dtype) for entry in inputs)))]
    if isinstance(op, Scan):
        op = _in_python(op, node)
    cells: list[list[Any]] = [[None] for _ in node.outputs]
    op.prepare_node(node, None, None, "py")
    op.perform(node, list(inputs), cells)
    return [cell[0] for cell in cells]


def value_of(variable: Any) -> Any:
    """Return what a constant or a shared variable holds."""
    return variable.data if isinstance(variable, Constant) else variable.get_value(borrow=True)


def perform_graph(outputs: Sequence[Any], given: dict[Any, Any]) -> list[Any]:
    """Return the values of graphs without random draws, from those of their inputs."""
    values = dict(given)

    def read(variable: Any) -> Any:
        return value_of(variable) if isinstance(variable, Constant | SharedVariable) else values[variable]

    for node in toposort(outputs):
        values.update(zip(node.outputs, perform(node, [read(entry) for entry in node.inputs]), strict=True))
    return [read(output) for output in outputs]


def leaves_the_range(outputs: Sequence[Any], given: dict[Any, Any]) -> bool:
    """Whether graphs make an infinity or a zero of numbers that are neither: an overflow or an underflow."""
    nodes = [n for n in toposort(outputs) if isinstance(n.op, Elemwise) and type(n.op.scalar_op).__name__ in _SCALING]
    variables = [variable for node in nodes for variable in (*node.inputs, *node.outputs)]
    with np.errstate(all="ignore"):
        usual = {x: np.isfinite(v) & (v != 0) for x, v in zip(variables, perform_graph(variables, given), strict=True)}
    return any(
        np.any(reduce(np.logical_and, [usual[x] for x in node.inputs], ~usual[node.outputs[0]])) for node in nodes
    )


def agree(ours: Any, theirs: Any, single: bool, slack: Any = 0.0) -> np.ndarray:
    """Return where numbers differ by no more than rounding, in ``single`` or double precision, and some ``slack``."""
    ours, theirs, tolerance = np.asarray(ours, float), np.asarray(theirs, float), _TOLERANCES[4 if single else 8]
    with np.errstate(invalid="ignore"):
        near = np.isfinite(theirs) & (abs(ours - theirs) <= tolerance * (1 + abs(theirs)) + slack)
    return np.asarray(near | (ours == theirs) | (np.isnan(ours) & np.isnan(theirs)))


def in_single_precision(outputs: Sequence[Any]) -> bool:
    """Whether graphs compute anything in less than double precision."""
    dtypes = {getattr(output.type, "dtype", "") for node in toposort(outputs) for output in node.outputs}
    return bool(dtypes & {"float32", "float16"})
