"""Ways to copy a graph with something changed. The user's own graphs are never changed in place."""

from collections.abc import Callable, Sequence
from typing import Any

import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Apply
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import graph_inputs, toposort
from pytensor.tensor.random.type import RandomType


def substitute(outputs: Sequence[Any], replacements: dict[Any, Any]) -> list[Any]:
    """Replace variables in a copy of the graph. Those that it does not use are ignored."""
    if not outputs:
        return []
    converted = {}
    for old, new in replacements.items():
        # A variable of pymc.dims needs a replacement with the same names of dimensions.
        converted[old] = old.type.filter_variable(new) if hasattr(old.type, "dims") else pt.as_tensor(new)
    replaced = graph_replace(list(outputs), converted, strict=False)
    return [converted.get(old, new) for old, new in zip(outputs, replaced, strict=True)]


def frozen(outputs: Sequence[Any]) -> list[Any]:
    """Turn shared data into constants, so that shapes and sums over the data are folded."""
    constants = {
        source: source.type.make_constant(source.get_value(), name=source.name)
        for source in graph_inputs(outputs)
        if isinstance(source, SharedVariable) and not isinstance(source.type, RandomType)
    }
    return graph_replace(list(outputs), constants, strict=False) if constants else list(outputs)


def rebuilt(outputs: Sequence[Any], inputs: dict[Any, Any]) -> list[Any]:
    """Return a copy of graphs with some ``inputs`` replaced. It works on inner graphs too, which cannot be cloned."""
    copies = {old: old.type.filter_variable(new) for old, new in inputs.items()}
    for node in toposort(outputs, blockers=list(inputs)):
        operands = [copies.get(entry, entry) for entry in node.inputs]
        copy = Apply(node.op, operands, [output.type() for output in node.outputs])
        for old, new in zip(node.outputs, copy.outputs, strict=True):
            copies.setdefault(old, new)
    return [copies.get(output, output) for output in outputs]


def _with_inputs(node: Any, inputs: list[Any]) -> Any:
    """Return a copy of a node with other inputs, whose types may differ from the old ones."""
    try:
        return node.clone_with_new_inputs(inputs, strict=False)
    except TypeError:  # The Op takes only the types that it had.
        pairs = zip(inputs, node.inputs, strict=True)
        converted = [new if new.type == old.type else new.astype(old.dtype) for new, old in pairs]
        return node.clone_with_new_inputs(converted)


def with_nodes_replaced(outputs: Sequence[Any], rule: Callable[[Any], Sequence[Any] | None]) -> list[Any]:
    """Return graphs in which ``rule(node)``, where it is not None, stands for the node's outputs. Types may change."""
    copies: dict[Any, Any] = {}
    for node in toposort(outputs):
        copy = node
        if any(entry in copies for entry in node.inputs):
            copy = _with_inputs(node, [copies.get(entry, entry) for entry in node.inputs])
        results = rule(copy)
        if results is not None:
            copies.update(zip(node.outputs, results, strict=True))
        elif copy is not node:
            copies.update(zip(node.outputs, copy.outputs, strict=True))
    return [copies.get(output, output) for output in outputs]


def merged(outputs: Sequence[Any]) -> list[Any]:
    """Return graphs in which nodes with the same Op and the very same inputs are one."""
    known: dict[Any, list[Any]] = {}

    def earlier_outputs(node: Any) -> Any:
        # A user's Op need not be hashable.
        alike = known.setdefault((type(node.op), *node.inputs), [])
        for earlier in alike:
            if earlier.op == node.op:
                return earlier.outputs
        alike.append(node)
        return None

    return with_nodes_replaced(outputs, earlier_outputs)
