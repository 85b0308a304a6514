"""A digest of a model's structure and data that is the same in every process."""

import re
from collections.abc import Sequence
from hashlib import sha256
from typing import Any

import numpy as np
import pymc as pm
import pytensor
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import toposort


def _describe_value(value: Any) -> str:
    if isinstance(value, np.random.Generator):
        return "generator"
    if hasattr(value, "tocoo"):
        entries = value.tocoo()
        value = np.stack([entries.row, entries.col, entries.data])
    if isinstance(value, np.ndarray | np.generic):
        return f"{value.dtype}{value.shape}{sha256(np.ascontiguousarray(value).tobytes()).hexdigest()}"
    return repr(value)


def _describe_op(op: Any) -> str:
    if hasattr(op, "digest"):
        return str(op.digest)
    if hasattr(op, "inner_outputs"):
        return type(op).__name__ + graph_digest(op.inner_outputs)
    return f"{type(op).__name__} {op}"


def graph_digest(outputs: Sequence[Any]) -> str:
    """Hash the operations, constants and shared values behind ``outputs``."""
    digest = sha256()
    labels: dict[Any, str] = {}

    def label(variable: Any) -> str:
        if variable not in labels:
            if isinstance(variable, Constant):
                labels[variable] = _describe_value(variable.data)
            elif isinstance(variable, SharedVariable):
                labels[variable] = _describe_value(variable.get_value(borrow=True))
            else:
                labels[variable] = f"{len(labels)} {variable.type}"
        return labels[variable]

    for node in toposort(outputs):
        text = f"{_describe_op(node.op)}{[label(variable) for variable in node.inputs + node.outputs]}"
        digest.update(re.sub(r"0x[0-9a-fA-F]+", "", text).encode())
    digest.update(str([label(output) for output in outputs]).encode())
    return digest.hexdigest()


def model_digest(model: pm.Model) -> str:
    """Hash a model. It cannot see inside Python code, such as a custom Op's ``perform``."""
    named = model.basic_RVs + model.potentials + model.deterministics
    observed = [model.rvs_to_values[rv] for rv in model.observed_RVs]
    transformed = [
        transform.forward(rv, *rv.owner.inputs)
        for rv in model.free_RVs
        if (transform := model.rvs_to_transforms[rv]) is not None
    ]
    names = [variable.name for variable in named + model.value_vars]
    graph = graph_digest(named + observed + transformed)
    return sha256(f"{names}{graph}{pytensor.config.floatX}{model.check_bounds}".encode()).hexdigest()
