"""The coordinates in which a uniform variable is sampled: its own scale, with a soft wall at each bound.

PyMC gives such a variable the logit of its place within the bounds. That bends every straight ridge of the likelihood,
and draws out the part that runs into a bound into a long tail, which proposals then lose. Our coordinate is linear in
the variable, except within about a hundredth of the range from a bound. There it turns into the logit, by the softplus
function, so it has no bounds either.
"""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors
from scipy.special import expit, logit

from pymc_anytime.compat.pymc_model import has_own_transform
from pymc_anytime.model.black_box import BlackBoxOp
from pymc_anytime.model.evaluation.op_kinds import ops_in
from pymc_anytime.model.layout import Layout

# The length of the range in the coordinate. A wall is about one unit thick.
_RANGE = 100.0
# The coordinate at which the upper wall begins.
AT_A_WALL = _RANGE / 2 - 2
# Below this, softplus is the exponential to within rounding.
_EXPONENTIAL = -36.0
# Between walls, a variable that the data say little about has a flat density, which a Student-t fits badly. In more
# dimensions than this, that costs more than the walls gain.
_MOST_DIMENSIONS = 9
# The same limit for a model with a BlackBox. It is higher, since its proposals can be copulas, which fit flat tops.
_MOST_DIMENSIONS_WITH_A_BLACK_BOX = 32


def with_walls(model: pm.Model, dim: int) -> list[str]:
    """Name the value variables that get walls. A hyperparameter keeps its logit, along which its funnel is straight."""
    has_black_box = any(isinstance(op, BlackBoxOp) for op in ops_in(model.potentials))
    if dim > (_MOST_DIMENSIONS_WITH_A_BLACK_BOX if has_black_box else _MOST_DIMENSIONS):
        return []
    parents = set(ancestors([entry for rv in model.free_RVs for entry in rv.owner.inputs]))
    uniform = [rv for rv in model.free_RVs if isinstance(rv.owner.op, pm.Uniform) and rv not in parents]
    logits = [rv for rv in uniform if model.rvs_to_transforms[rv] is not None and not has_own_transform(model, rv)]
    return [model.rvs_to_values[rv].name for rv in logits]


def _logit(coordinate: Any, xp: Any) -> Any:
    """Return PyMC's logit of a variable from its coordinate. ``xp`` is NumPy, or ``pytensor.tensor``."""
    inside = _RANGE / 2 - abs(coordinate)  # how far from the nearer wall
    share = xp.log1p(xp.exp(xp.maximum(inside, _EXPONENTIAL))) / _RANGE  # of the range, up to the nearer bound
    # Far beyond a wall the share would underflow, and the logit goes on linearly.
    far_beyond = xp.minimum(inside - _EXPONENTIAL, 0)
    return xp.sign(coordinate) * (xp.log1p(-share) - xp.log(share) - far_beyond)


def _coordinate(value: Any, xp: Any) -> Any:
    """Return the coordinate of a variable from PyMC's logit. It is the inverse of ``_logit``."""
    capped = xp.minimum(abs(value), np.log(_RANGE) - _EXPONENTIAL)
    inside = xp.log(xp.expm1(_RANGE / (1 + xp.exp(capped))))
    return xp.sign(value) * (_RANGE / 2 - inside + abs(value) - capped)


def half_turn(coordinates: np.ndarray) -> np.ndarray:
    """Shift coordinates by half of their variable's range, wrapping round. For an angle that is half a turn."""
    shares = expit(_logit(coordinates, np))
    return np.asarray(_coordinate(logit((shares + 1 / 2) % 1), np))


def stretch(value: Any) -> Any:
    """Return the derivative of a symbolic logit by its coordinate."""
    share = pt.maximum(pt.sigmoid(-abs(value)), expit(_EXPONENTIAL) / _RANGE)
    return -pt.expm1(-_RANGE * share) / (_RANGE * share * (1 - share))


class Coordinates(Layout):
    """Converts between value variables and positions. Those that are ``walled`` are logits."""

    def __init__(self, example: Mapping[str, Any], walled: Collection[str]) -> None:
        super().__init__(example)
        self.walled = sorted(walled)

    def split(self, vectors: np.ndarray, copy: bool = True) -> dict[str, np.ndarray]:
        """Return the value variables at some positions."""
        if self.walled:
            vectors = np.array(vectors, dtype=float)
        for name in self.walled:
            span = self.slots[name].span
            vectors[..., span] = _logit(vectors[..., span], np)
        return super().split(vectors, copy)

    def join(self, arrays: Mapping[str, Any], leading: tuple[int, ...] = ()) -> np.ndarray:
        """Return the positions of value variables that share the axes ``leading``."""
        walled = {name: _coordinate(np.asarray(arrays[name], dtype=float), np) for name in self.walled}
        return super().join({name: walled.get(name, arrays[name]) for name in self.slots}, leading)

    def symbolic(self, vector: Any, name: str) -> Any:
        """Return one value variable at a symbolic position."""
        if name not in self.walled:
            return super().symbolic(vector, name)
        return _logit(self.part(vector, name), pt).astype(self.slots[name].dtype.name)

    def placed(self, name: str, value: Any) -> Any:
        """Return the coordinates of a symbolic value variable."""
        return _coordinate(value.astype("float64"), pt) if name in self.walled else value
