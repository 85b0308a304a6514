"""Finds where chains of NUTS can start: at possible points near the initial one, which then climb off any cliffs."""

import numpy as np

from pymc_anytime.kernels.nuts.sites import Gradients
from pymc_anytime.model.density import Density

# Points are tried within each of these distances of the initial point, in each coordinate, until enough are possible.
# PyMC's is 1. The smaller ones serve a model that is possible only near its initial point.
_JITTERS = (1, 1, 1, 0.3, 0.1, 0.01, 0)

_MOST_CLIMBS = 60  # steps of a climb; as steps grow, that covers tens of thousands of units
_FIRST_CLIMB = 0.1  # units of each coordinate, a tenth of the jitter
_GROWTH = 1.2  # of a coordinate's step while its slope keeps its sign; the usual factor of Rprop
_SHRINKAGE = 0.5  # of that step otherwise; also the usual factor
_NECK_SLOPE = 2  # nats a unit, for each dimension; a funnel's neck gives about half of this, so a steeper slope is none


def jittered(
    centre: np.ndarray, count: int, density: Density, gradients: Gradients, rng: np.random.Generator
) -> np.ndarray:
    """Return up to ``count`` points about a centre, at which the density and its gradient are finite."""
    found = np.empty((0, len(centre)))
    for width in _JITTERS:
        points = centre + width * rng.uniform(-1, 1, (count, len(centre)))
        values, slopes = gradients(density, points)
        possible = np.isfinite(values + slopes.sum(axis=1))
        found = np.vstack([found, points[possible]])
        if len(found) >= count:
            break
    return found[:count]


def climbed(density: Density, starts: np.ndarray, gradients: Gradients) -> tuple[np.ndarray, np.ndarray]:
    """Return starting points that are no longer absurd, with their gradients.

    Steps follow the gradients' signs alone (Rprop; Riedmiller and Braun, 1993), which no cliff upsets. A point stops
    once it gains less than a funnel's neck would give, as the top of the density may be far from its mass.
    """
    count, dim = starts.shape
    points = starts.copy()
    values, slopes = gradients(density, starts)
    steps = np.full(points.shape, _FIRST_CLIMB)
    climbing = np.ones(count, dtype=bool)
    for _ in range(_MOST_CLIMBS):
        expected_gains = (abs(slopes) * steps).sum(axis=1)
        climbing &= expected_gains > _NECK_SLOPE * dim * steps.max(axis=1)
        climbers = np.flatnonzero(climbing)
        if not len(climbers):
            break
        moved = points[climbers] + steps[climbers] * np.sign(slopes[climbers])
        new_values, new_slopes = gradients(density, moved)
        better = (new_values > values[climbers]) & np.isfinite(new_slopes).all(axis=1)
        same_sign = new_slopes * slopes[climbers] >= 0
        steps[climbers] *= np.where(better[:, None] & same_sign, _GROWTH, _SHRINKAGE)
        points[climbers[better]] = moved[better]
        values[climbers[better]] = new_values[better]
        slopes[climbers[better]] = new_slopes[better]
    return points, slopes
