"""Finds the levels of a hierarchical model: the variables whose location and scale depend on other variables.

Each element of a level is described as normal given its parents, with mean ``location + lag * previous element``. A
user's non-centred form, ``location + scale * z``, is a level too, whose coordinates are *standardised*. All this only
shapes the coordinates in which NUTS moves, so a rough description costs speed and never correctness.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import graph_inputs, toposort
from scipy import sparse

from pymc_anytime.model.batches import BatchFunction
from pymc_anytime.model.functions import evaluate
from pymc_anytime.model.graphs import FlatModel
from pymc_anytime.model.layout import concatenated
from pymc_anytime.model.rewriting import stabilised
from pymc_anytime.model.sparsity import sparsity_of

# The families whose last two parameters are a location and a scale, with the transform under which they are.
_LOCATION_SCALE = dict.fromkeys(("NormalRV", "StudentTRV", "CauchyRV", "LaplaceRV", "LogisticRV"), "NoneType") | {
    "LogNormalRV": "LogTransform"
}
_STEP = 1e-4  # of a finite difference, in the coordinates' own units


class Conditional(NamedTuple):
    """A level's locations, log scales and lags, end to end, as ``offsets + slopes @ position``."""

    members: np.ndarray  # its coordinates
    serial: bool  # whether it has lags
    standardised: bool
    offsets: np.ndarray
    slopes: Any

    def at(self, positions: np.ndarray) -> list[np.ndarray]:
        """Return the locations, log scales and lags at some positions."""
        return np.split(self.offsets + (self.slopes @ positions.T).T, 3, axis=1)


def _series(first: Any, later: tuple[Any, ...], shape: tuple[int, ...]) -> tuple[Any, ...] | None:
    """Describe a series along the last axis, from the distribution of its ``first`` element."""
    if type(first.owner.op).__name__ not in _LOCATION_SCALE:
        return None
    starts = (*first.owner.inputs[-2:], 0.0)
    heads = (pt.broadcast_to(x, first.shape).reshape((*shape[:-1], -1))[..., :1] for x in starts)
    tails = (pt.broadcast_to(x, (*shape[:-1], shape[-1] - 1)) for x in later)
    return tuple(
        pt.concatenate([pt.broadcast_to(head, (*shape[:-1], 1)), tail], axis=-1)
        for head, tail in zip(heads, tails, strict=True)
    )


def _description(rv: Any, transform: str, shape: tuple[int, ...]) -> tuple[Any, ...] | None:
    """Return a variable's location and scale, and the lag of a series, if its family has them."""
    family, inputs = type(rv.owner.op).__name__, rv.owner.inputs
    if _LOCATION_SCALE.get(family) == transform:
        return tuple(inputs[-2:])
    if (family, transform) == ("ZeroSumNormalRV", "ZeroSumTransform"):
        return 0.0, inputs[2]
    if transform != "NoneType":
        return None
    if family == "MvNormalRV":
        return inputs[-2], pt.sqrt(pt.diagonal(inputs[-1], axis1=-2, axis2=-1))
    if family == "RandomWalkRV" and type(inputs[1].owner.op).__name__ == "NormalRV":
        return _series(inputs[0], (*inputs[1].owner.inputs[-2:], 1.0), shape)
    if family == "AutoRegressiveRV" and rv.owner.op.ar_order == 1:
        constant = inputs[0][..., :1] if rv.owner.op.constant_term else 0.0
        return _series(inputs[2], (constant, pt.shape_padright(inputs[1]), inputs[0][..., -1:]), shape)
    return None


def _use_of(value: Any, clients: dict[Any, list[Any]], operation: type) -> tuple[Any, list[Any]] | None:
    """Return the one sum or product that uses a value, with its other operands, unless those are larger."""
    if len(nodes := clients.get(value, [])) != 1 or not isinstance(getattr(nodes[0].op, "scalar_op", None), operation):
        return None
    result, others = nodes[0].outputs[0], [entry for entry in nodes[0].inputs if entry is not value]
    return (result, others) if result.broadcastable == value.broadcastable and len(others) == 1 else None


def _non_centred(rv: Any, clients: dict[Any, list[Any]]) -> tuple[Any, ...] | None:
    """Return the location and scale of ``location + scale * rv``, if that is all the use of a standard normal."""
    if type(rv.owner.op).__name__ != "NormalRV" or not (product := _use_of(rv, clients, ps.Mul)):
        return None
    if any(not isinstance(x, Constant) for x in graph_inputs(rv.owner.inputs[-2:])):
        return None
    if not all(np.all(x == wanted) for x, wanted in zip(evaluate(rv.owner.inputs[-2:], {}), (0, 1), strict=True)):
        return None
    total = _use_of(product[0], clients, ps.Add)
    # A sum of two such terms could not have each as the other's parent.
    shifted = total and all(x.ndim < 1 or x.broadcastable[0] for x in total[1])
    return total[1][0] if total and shifted else 0.0, abs(product[1][0])


def _described(flat: FlatModel) -> Iterator[tuple[Any, tuple[bool, bool], list[Any]]]:
    """Yield the value variables that belong to levels, whether each is serial and standardised, and its graphs.

    The graphs are of the random variables.
    """
    model, clients = flat.model, dict[Any, list[Any]]()
    for node in toposort(model.basic_RVs + model.potentials):
        for entry in node.inputs:
            clients.setdefault(entry, []).append(node)
    for rv, value in zip(flat.free, flat.values, strict=True):
        shape, transform = flat.layout.slots[value.name].shape, type(model.rvs_to_transforms[rv]).__name__
        if hasattr(value.type, "dims") or math.prod(shape) < 2:
            continue
        written = _non_centred(rv, clients) if transform == "NoneType" else None
        if parts := written or _description(rv, transform, shape):
            location, scale, lag = (*parts, 0.0)[:3]
            graphs = [pt.broadcast_to(x, shape) for x in (location, pt.log(pt.cast(scale, "float64")), lag)]
            yield value, (len(parts) == 3, bool(written)), graphs


def _levels(flat: FlatModel) -> Iterator[tuple[tuple[bool, bool], list[Any], list[Any]]]:
    """Yield each level after those of its parents: its kind, its variables, and their three graphs."""
    described = list(_described(flat))
    kinds = {value: kind for value, kind, _ in described}
    # One call for all, since each call goes through all the model's variables.
    replaced = flat.model.replace_rvs_by_values([graph for *_, own in described for graph in own]) if described else []
    graphs = {value: replaced[3 * place : 3 * place + 3] for place, value in enumerate(kinds)}
    everything = set(flat.model.value_vars)
    parents = {value: everything.intersection(graph_inputs(own)) for value, own in graphs.items()}
    moved = set(flat.values)
    waiting = [value for value, (serial, _) in kinds.items() if (parents[value] or serial) and parents[value] <= moved]
    while waiting:
        unplaced = set(waiting)
        ready = [value for value in waiting if parents[value].isdisjoint(unplaced)]
        if not ready:
            return
        waiting = [value for value in waiting if not parents[value].isdisjoint(unplaced)]
        for kind in sorted({kinds[value] for value in ready}):
            own = [value for value in ready if kinds[value] == kind]
            yield kind, own, [graphs[value][part] for part in range(3) for value in own]


def _coordinates(flat: FlatModel, values: Any) -> np.ndarray:
    return np.array([place for value in values for place in range(*flat.layout.slots[value.name][:2])], dtype=int)


class _Level:
    """Differentiates a level's graphs. Parents that share no child are nudged together."""

    def __init__(self, flat: FlatModel, kind: tuple[bool, bool], values: list[Any], graphs: list[Any]) -> None:
        self._kind = kind
        self._members = _coordinates(flat, values)
        (output,) = flat.on_vector(stabilised([concatenated(graphs)]))
        self.function = BatchFunction(flat.vector, output, {})
        # No slope is zero by accident at a random point.
        offsets = np.random.default_rng(0).uniform(0.1, 0.2, flat.layout.size)
        point = np.nan_to_num(flat.layout.join(flat.example)) + offsets
        self.function.link(point)
        inputs = set(graph_inputs(graphs))
        parents = _coordinates(flat, [value for value in flat.values if value in inputs])
        self.sparsity = sparsity_of(lambda nudges: self._differences(point, nudges)[1], parents, len(point))

    def _differences(self, position: np.ndarray, nudges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        with np.errstate(all="ignore"):
            values = self.function(np.vstack([position, position + _STEP * nudges]), np.random.default_rng(0))
            return values[0], np.nan_to_num((values[1:] - values[0]) / _STEP, posinf=0, neginf=0)

    def about(self, position: np.ndarray) -> Conditional:
        """Return the linear approximation about a position. It is exact for most models."""
        assert self.sparsity is not None
        rows, columns, colours = self.sparsity
        values, changes = self._differences(position, np.arange(colours.max() + 1)[:, None] == colours)
        entries = changes[colours[columns], rows]
        slopes = sparse.csc_array((entries, (rows, columns)), shape=(len(values), len(position)))
        offsets = np.nan_to_num(values, posinf=0, neginf=0) - slopes @ position
        return Conditional(self._members, *self._kind, offsets, slopes)


class Hierarchy:
    """A model's levels. It pickles, and must then be linked again."""

    def __init__(self, flat: FlatModel) -> None:
        levels = (_Level(flat, *level) for level in _levels(flat))
        # A level with too many slopes would cost more than it gains, and keeps the model's own coordinates.
        self._levels = [level for level in levels if level.sparsity is not None]
        self.example = np.nan_to_num(flat.layout.join(flat.example))

    def link(self) -> None:
        """Finish compiling in this process."""
        for level in self._levels:
            level.function.link(self.example)

    def about(self, position: np.ndarray) -> list[Conditional]:
        """Return each level about a position, parents first."""
        return [level.about(position) for level in self._levels]
