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

from pymc_anytime.model.evaluation.editing import rebuilt
from pymc_anytime.model.evaluation.op_kinds import op_name

_MOST_OPERANDS = 31  # of an Elemwise that PyTensor can compute without compiling
_REMEMBERED_SCANS = 8  # enough for one model's graphs, which are evaluated at several points in a row


def without_c() -> Any:
    """Return a context in which PyTensor compiles no C. It would for inner graphs, even with its Python linker."""
    return pytensor.config.change_flags(cxx="")


@lru_cache(maxsize=_REMEMBERED_SCANS)
def _in_python(scan: Scan, node: Any) -> Scan:
    """Return a Scan whose steps are not compiled either."""
    inputs = {inner: inner.type() for inner in scan.inner_inputs}
    outputs = rebuilt(scan.inner_outputs, inputs)
    copy = Scan(list(inputs.values()), outputs, scan.info, mode=Mode(linker="py", optimizer=None))
    with without_c():
        # A Scan learns the ranks of its inputs when it makes a node, and links its steps when `fn` is first read.
        made = copy.make_node(*node.inputs)
        made.op.fn  # noqa: B018
    return made.op


def perform(node: Any, inputs: Sequence[Any]) -> list[Any]:
    """Return the outputs of one node."""
    op = node.op
    if isinstance(op, OpFromGraph):
        return perform_graph(op.inner_outputs, dict(zip(op.inner_inputs, inputs, strict=True)))
    if op_name(node) == "IfElse":
        condition, *branches = inputs
        return branches[: op.n_outs] if condition else branches[op.n_outs :]
    if isinstance(op, AllocEmpty):
        # Zeros make the result repeatable.
        return [np.zeros([int(length) for length in inputs], op.dtype)]
    if isinstance(op, Elemwise) and isinstance(op.scalar_op, ps.Add | ps.Mul) and len(inputs) > _MOST_OPERANDS:
        operation = np.add if isinstance(op.scalar_op, ps.Add) else np.multiply
        operands = (np.asarray(entry, node.outputs[0].dtype) for entry in inputs)
        return [np.asarray(reduce(operation, operands))]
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
        results = perform(node, [read(entry) for entry in node.inputs])
        values.update(zip(node.outputs, results, strict=True))
    return [read(output) for output in outputs]
