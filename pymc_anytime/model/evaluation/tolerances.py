"""Tolerances for comparing two floating-point results, and a test for overflow and underflow within a graph."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pytensor.graph.traversal import toposort
from pytensor.tensor.elemwise import Elemwise

from pymc_anytime.model.evaluation.performing import perform_graph

# Two evaluators add up in different orders, so they agree only within a share of a number, or of 1 if it is smaller.
_SINGLE_TOLERANCE = 1e-3  # that share in single precision: about half of its digits
_DOUBLE_TOLERANCE = 1e-7  # that share in double precision: about half of its digits
_SIGNIFICANT = 1000  # a log density that is this many times its error is known well enough, however large both are
# The scalar Ops that can leave the range of floating point.
_SCALING = {"Exp", "Exp2", "Pow", "Sqr", "Mul", "TrueDiv", "Reciprocal", "Sigmoid", "Softplus", "Cosh", "Sinh", "Erfc"}


def agree(ours: Any, theirs: Any, single: bool, slack: Any = 0.0) -> np.ndarray:
    """Return where numbers differ by no more than rounding, in ``single`` or double precision, and some ``slack``."""
    ours = np.asarray(ours, float)
    theirs = np.asarray(theirs, float)
    tolerance = _SINGLE_TOLERANCE if single else _DOUBLE_TOLERANCE
    with np.errstate(invalid="ignore"):
        near = np.isfinite(theirs) & (abs(ours - theirs) <= tolerance * (1 + abs(theirs)) + slack)
    both_nan = np.isnan(ours) & np.isnan(theirs)
    return np.asarray(near | (ours == theirs) | both_nan)


def in_single_precision(outputs: Sequence[Any]) -> bool:
    """Whether graphs compute anything in less than double precision."""
    dtypes = {getattr(output.type, "dtype", "") for node in toposort(outputs) for output in node.outputs}
    return bool(dtypes & {"float32", "float16"})


def error_limit(log_density: Any) -> Any:
    """Return the rounding error, in nats, beyond which a log density is noise. It takes a number or a graph."""
    return 1 + abs(log_density) / _SIGNIFICANT


def leaves_the_range(outputs: Sequence[Any], given: dict[Any, Any]) -> bool:
    """Whether graphs overflow or underflow: whether an Op turns finite, nonzero inputs into an infinity or a zero."""
    elementwise = (node for node in toposort(outputs) if isinstance(node.op, Elemwise))
    nodes = [node for node in elementwise if type(node.op.scalar_op).__name__ in _SCALING]
    variables = [variable for node in nodes for variable in (*node.inputs, *node.outputs)]
    with np.errstate(all="ignore"):
        values = dict(zip(variables, perform_graph(variables, given), strict=True))
        in_range = {variable: np.isfinite(value) & (value != 0) for variable, value in values.items()}
    for node in nodes:
        has_left = ~in_range[node.outputs[0]]
        for operand in node.inputs:
            has_left = has_left & in_range[operand]
        if np.any(has_left):
            return True
    return False
