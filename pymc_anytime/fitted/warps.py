"""Maps that make skewed or heavy-tailed coordinates nearly normal, one coordinate at a time.

The log of a scale that may be near zero has a long tail, which a trajectory that suits the bulk crosses only by a
random walk. Such a coordinate x is written as a sinh-arcsinh transform (Jones and Pewsey, 2009) of an *unwarped* y::

    x = centre + scale * sinh(power * arcsinh(y) + skew)

The shape is that whose quantiles correlate best with the sorted draws, as in a probability plot (Filliben, 1975).
"""

from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import special

_SKEWS = np.linspace(-1.8, 1.8, 19)  # at the ends, one tail is about forty times as wide as the other
_POWERS = (1.0, 1.2, 1.45, 1.75)  # far out, x grows like y to this power; a power of 2 gives an exponential tail
_FEWEST_DRAWS = 50  # with fewer, a shape is mostly noise
_LEAST_GAIN = 0.01  # of the variance, that a shape must explain beyond the normal; a smaller skew slows no chain
_GAIN_BY_CHANCE = 6  # normal draws seldom gain more than this divided by their number


class Warps(NamedTuple):
    """The coordinates that are warped, and the parameters of each."""

    members: np.ndarray
    centres: np.ndarray
    scales: np.ndarray
    skews: np.ndarray
    powers: np.ndarray

    @classmethod
    def none(cls) -> "Warps":
        """Return the map that changes nothing."""
        return cls(np.empty(0, dtype=np.int64), np.empty(0), np.empty(0), np.empty(0), np.empty(0))

    def unwarped(self, points: np.ndarray) -> np.ndarray:
        """Return y for some points x."""
        unwarped = points.copy()
        angles = np.arcsinh((points[:, self.members] - self.centres) / self.scales)
        unwarped[:, self.members] = np.sinh((angles - self.skews) / self.powers)
        return unwarped

    def pulled_back(self, unwarped: np.ndarray, gradients: np.ndarray) -> np.ndarray:
        """Turn the gradients of the log density of x into those of the log density of y, at some points y."""
        y = unwarped[:, self.members]
        root = np.hypot(1, y)
        angles = self.powers * np.arcsinh(y) + self.skews
        slopes = self.scales * self.powers * np.cosh(angles) / root
        log_slope_derivatives = (self.powers * np.tanh(angles) - y / root) / root
        pulled = gradients.copy()
        pulled[:, self.members] = slopes * gradients[:, self.members] + log_slope_derivatives
        return pulled


@np.errstate(all="ignore")
def fit_warps(draws: np.ndarray) -> Warps:
    """Return warps for those coordinates of some draws that are clearly not normal."""
    count = len(draws)
    if count < _FEWEST_DRAWS:
        return Warps.none()
    # The first shape is the normal itself.
    skews, powers = np.array([(0.0, 1.0), *product(_SKEWS, _POWERS)]).T
    normal_quantiles = special.ndtri((np.arange(count) + 0.5) / count)
    shapes = np.sinh(powers * np.arcsinh(normal_quantiles)[:, None] + skews)
    shape_means = shapes.mean(axis=0)
    shape_sds = shapes.std(axis=0)

    means = draws.mean(axis=0)
    sds = draws.std(axis=0)
    standard_draws = np.sort((draws - means) / sds, axis=0)
    correlations = np.nan_to_num(standard_draws.T @ ((shapes - shape_means) / shape_sds) / count)
    gains = correlations.max(axis=1) ** 2 - correlations[:, 0] ** 2
    members = np.flatnonzero(gains > _LEAST_GAIN + _GAIN_BY_CHANCE / count).astype(np.int64)

    best = correlations[members].argmax(axis=1)
    scales = correlations[members, best] * sds[members] / shape_sds[best]
    return Warps(members, means[members] - scales * shape_means[best], scales, skews[best], powers[best])
