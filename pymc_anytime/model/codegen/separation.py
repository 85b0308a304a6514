"""Parts a graph's structure from its data, so that one compilation serves any data and hyperparameters of a shape."""

from collections.abc import Sequence
from hashlib import sha256
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Constant
from pytensor.graph.op import Op
from pytensor.graph.traversal import toposort
from pytensor.tensor.type import TensorType

from pymc_anytime.model.codegen import Unfit
from pymc_anytime.model.interpreter import is_plain
from pymc_anytime.model.reference import perform, value_of
from pymc_anytime.model.rewriting import rebuilt

# Rewrites look for these numbers, as in x ** 2 and log(1 + x), so they stay in the graph.
_LITERALS = np.array([-np.inf, -2, -1, -0.5, 0, 0.5, 1, 2, 3, 4, np.inf])
# So few whole numbers may be a shape, which must be known.
_LONGEST_SHAPE = 8


class Separated(NamedTuple):
    """Graphs in which ``inputs`` stand for the ``data``. Equal ``keys`` mean equal graphs, in any process."""

    outputs: list[Any]
    inputs: list[Any]
    data: list[np.ndarray]
    key: str


def _describe(thing: Any) -> str:
    if isinstance(thing, Op):
        if type(thing).__module__.split(".")[0] not in ("pytensor", "pymc") or "FromFunction" in type(thing).__name__:
            raise Unfit(f"the Op {thing}")
        inner = _structure(thing.inner_outputs, thing.inner_inputs) if hasattr(thing, "inner_outputs") else ""
        properties = [getattr(thing, name) for name in getattr(thing, "__props__", None) or ()]
        return f"{type(thing)}{thing}{_describe(properties)}{getattr(thing, 'info', '')}{inner}"
    if isinstance(thing, list | tuple):
        return str([_describe(entry) for entry in thing])
    if isinstance(thing, np.ndarray):
        return f"{thing.dtype}{thing.shape}{sha256(thing.tobytes()).hexdigest()}"
    return str(thing)


def _structure(outputs: Sequence[Any], inputs: Sequence[Any]) -> str:
    labels = {variable: f"{place}{variable.type!r}" for place, variable in enumerate(inputs)}

    def label(variable: Any) -> str:
        if variable not in labels:
            own = _describe(variable.data) if isinstance(variable, Constant) else len(labels)
            labels[variable] = f"{own}{variable.type!r}"
        return labels[variable]

    lines = [f"{_describe(node.op)}{[*map(label, [*node.inputs, *node.outputs])]}" for node in toposort(outputs)]
    return sha256(str([*lines, *map(label, outputs)]).encode()).hexdigest()


def _literal(value: np.ndarray, masks: bool) -> Any:
    """Return the graph of a value that belongs to the structure, or None if it is data."""
    if value.size == 0 or (masks and value.dtype == bool):
        return pt.constant(value)
    if value.dtype.kind != "f" and value.size <= _LONGEST_SHAPE:
        return pt.constant(value)
    first = np.asarray(value.flat[0])
    if (first in _LITERALS or np.isnan(value).all()) and np.array_equal(value, np.full_like(value, first), True):
        return pt.alloc(pt.constant(first), *value.shape) if value.size > 1 else pt.constant(value)
    return None


@np.errstate(all="ignore")
def separate(outputs: Sequence[Any], parameters: Sequence[Any]) -> Separated:
    """Compute all that does not depend on the ``parameters`` now, and make inputs of the results."""
    known: dict[Any, Any] = {}
    needed: dict[Any, bool] = {}  # by what does depend on them, and whether as an index

    def is_known(variable: Any) -> bool:
        if isinstance(variable, Constant | SharedVariable) and variable not in known:
            known[variable] = value_of(variable)
        return variable in known

    for node in toposort(outputs):
        if not is_plain(node, random=False):
            raise Unfit(f"the Op {node.op}")
        if all([is_known(variable) for variable in node.inputs]):
            known.update(zip(node.outputs, perform(node, [known[entry] for entry in node.inputs]), strict=True))
        else:
            for variable in filter(is_known, node.inputs):
                needed[variable] = needed.get(variable, False) or "Subtensor" in type(node.op).__name__
    needed = dict.fromkeys(filter(is_known, outputs), False) | needed

    replacements, inputs, data = {}, [], []
    for variable, indexes in needed.items():
        if not isinstance(variable.type, TensorType):
            replacements[variable] = variable.type.make_constant(known[variable])
            continue
        value = np.asarray(known[variable], dtype=variable.dtype)
        if (stand_in := _literal(value, indexes)) is None:
            inputs.append(stand_in := pt.tensor(dtype=variable.dtype, shape=value.shape))
            data.append(value)
        replacements[variable] = stand_in
    fresh = rebuilt(outputs, replacements)
    return Separated(fresh, inputs, data, _structure(fresh, [*parameters, *inputs]))
