"""Where a transformed variable comes so near a bound that floating point cannot tell them apart.

A Beta(0.05, 0.05) has a sixth of its mass within 1e-16 of 1. Its logit is a sound coordinate there, but the value
itself is *saturated*: a draw of it has an infinite logit, and a likelihood that reads it sees exactly 1.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from pymc_anytime.model.batches import BatchFunction
from pymc_anytime.model.editing import substitute
from pymc_anytime.model.functions import evaluate
from pymc_anytime.model.graphs import FlatModel
from pymc_anytime.model.layout import concatenated

# No coordinate saturates nearer to zero than this, even in single precision.
FAR_OUT = 10.0
# An exponential tail is taken to fall at least so fast.
_LEAST_RATE = 1e-4


class Edges:
    """Tells which positions are saturated."""

    def __init__(self, flat: FlatModel) -> None:
        model = flat.model
        bounded = [rv for rv in flat.free if model.rvs_to_transforms[rv] is not None]
        self._vector, self._size = flat.vector, flat.layout.size
        absent = [model.rvs_to_values[rv] for rv in flat.drawn_afterwards]
        fixed = {value: flat.example[value.name] for value in absent}
        (self._values,) = flat.on_vector(substitute(model.replace_rvs_by_values([concatenated(bounded)]), fixed))
        self.transformed = np.zeros(self._size, dtype=bool)
        for rv in bounded:
            self.transformed[slice(*flat.layout.slots[model.rvs_to_values[rv].name][:2])] = True

        # The bounds of each coordinate that has walls, and zeros for the others.
        self.walls = np.zeros((2, self._size))
        for rv, value in zip(flat.free, flat.values, strict=True):
            if value.name in flat.layout.walled:
                start, stop, shape, _ = flat.layout.slots[value.name]
                graphs = model.replace_rvs_by_values(rv.owner.op.dist_params(rv.owner))
                bounds = evaluate(graphs, {each: flat.example[each.name] for each in model.value_vars})
                self.walls[:, start:stop] = [np.broadcast_to(bound, shape).ravel() for bound in bounds]

    @cached_property
    def _function(self) -> Any:
        function = BatchFunction(self._vector, self._values, {})
        function.link(np.zeros(self._size))
        return function

    def _unmoved(self, positions: np.ndarray) -> np.ndarray:
        rng = np.random.default_rng(0)
        further = positions + np.copysign(1 + rng.random(self._size), positions)
        return np.asarray(self._function(positions, rng) == self._function(further, rng))

    def saturated(self, positions: np.ndarray) -> np.ndarray:
        """Return where a step further out leaves a value as it is, unless that value is a constant."""
        if not self.transformed.any():
            return np.zeros(len(positions), dtype=bool)
        return np.asarray((self._unmoved(positions) & ~self._unmoved(np.zeros((1, self._size)))).any(axis=1))


def redraw_infinite(
    draws: np.ndarray, limits: np.ndarray, base: Callable[[np.ndarray], float], rng: np.random.Generator
) -> None:
    """Replace each infinite coordinate by a draw from beyond the ``limits`` of the finite ones, low and high.

    A power law at a bound is an exponential tail of the coordinate, whose rate is the slope of the log density.
    """
    for row in np.nonzero(np.isinf(draws).any(axis=1) & ~np.isnan(draws).any(axis=1))[0]:
        draw, signs = draws[row], np.sign(draws[row]) * np.isinf(draws[row])
        draw[:] = np.where(signs, np.where(signs > 0, limits[1], limits[0]), draw)
        height = base(draw)
        falls = {j: height - base(draw + signs * (np.arange(len(draw)) == j)) for j in np.nonzero(signs)[0]}
        for j, fall in falls.items():
            draw[j] += signs[j] * rng.exponential(1 / max(fall, _LEAST_RATE)) if np.isfinite(fall) else np.nan
