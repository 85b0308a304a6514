"""A model's initial point."""

import numpy as np
import pymc as pm
from pytensor.graph.traversal import toposort

from pymc_anytime.compat.pymc_model import initial_point_graphs
from pymc_anytime.model.evaluation.op_kinds import is_plain
from pymc_anytime.model.evaluation.performing import perform_graph, without_c

# PyMC makes a function for the point, in a time that grows with the square of the number of variables. From this many
# on, that takes over a second.
_MANY_VARIABLES = 200


def initial_point(model: pm.Model) -> dict[str, np.ndarray]:
    """Return what ``model.initial_point`` does with the seed 0."""
    if len(model.free_RVs) >= _MANY_VARIABLES:
        graphs = initial_point_graphs(model)
        if graphs is not None and all(is_plain(node, random=False) for node in toposort(graphs)):
            with np.errstate(all="ignore"):
                arrays = perform_graph(graphs, {})
            return {value.name: np.array(array) for value, array in zip(model.value_vars, arrays, strict=True)}
    with without_c():
        return dict(model.initial_point(random_seed=0))
