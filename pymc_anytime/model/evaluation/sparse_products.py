"""A rewrite for products with a matrix of data that is mostly zeros, such as a spline basis or dummy columns.

Each row keeps only its entries that are not zero, padded to the longest row's count (the ELLPACK format). The product
is then a gather and a short sum, and its gradient a scatter.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Constant

from pymc_anytime.model.evaluation.editing import with_nodes_replaced
from pymc_anytime.model.evaluation.op_kinds import op_name

_LEAST_SAVING = 10  # dense multiplications for each sparse one, which is about that much slower as it cannot vectorise
_FEWEST_ENTRIES = 2000  # of a matrix; a smaller dense product takes a fraction of a microsecond


def _sparse_product(node: Any) -> list[Any] | None:
    """Return the product of a constant matrix and one column in sparse form, or None where that would not pay."""
    if op_name(node) != "Dot":
        return None
    matrix, column = node.inputs
    # The zeros of pm.Data may change, which must not compile anything again.
    if not isinstance(matrix, Constant) or matrix.ndim != 2 or matrix.data.size < _FEWEST_ENTRIES:
        return None
    if column.ndim == 2 and column.type.shape[1] != 1:
        return None
    longest_row = max(np.count_nonzero(matrix.data, axis=1).max(), 1)
    if _LEAST_SAVING * longest_row > matrix.data.shape[1]:
        return None
    places = np.argsort(matrix.data == 0, axis=1, kind="stable")[:, :longest_row]
    entries = np.take_along_axis(matrix.data, places, axis=1)
    elements = column[:, 0] if column.ndim == 2 else column
    product = (entries.T * elements[places.T]).sum(axis=0)
    if column.ndim == 2:
        product = product[:, None]
    (dense,) = node.outputs
    return [dense.type.filter_variable(pt.cast(product, dense.dtype))]


def with_sparse_products(outputs: Sequence[Any]) -> list[Any]:
    """Return graphs that skip the zeros of their constant matrices."""
    return with_nodes_replaced(outputs, _sparse_product)
