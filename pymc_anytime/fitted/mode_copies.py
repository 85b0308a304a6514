"""Finds the copies of a known mode without optimising: its images under symmetries, and its part beyond a bound."""

import math
from itertools import compress, product

import numpy as np

from pymc_anytime.fitted.mixture import UNEXPLAINED_RATIO, Mixture
from pymc_anytime.fitted.reference import Prior
from pymc_anytime.fitted.regions import MOST_REGIONS, NEGLIGIBLE, Region, log_density_of
from pymc_anytime.fitted.symmetry import LogDensity, Symmetry, holding_at, prior_symmetries
from pymc_anytime.model.structure.coordinates import AT_A_WALL

# A fit touches a wall (a bound of a uniform variable) if its log density there is within this many nats of its peak.
# The wall then cuts off a part that matters.
_TOUCHING = NEGLIGIBLE / 2
_TEST_POINTS = 3  # at which a symmetry must hold; at one alone, some coordinates may happen not to matter
_TEST_DRAWS = 2 * _TEST_POINTS  # from which those are taken, since some draws may fall where the density has ended
_COMPARED_DRAWS = 40  # of an image, whose median shows whether it is known already; they cost no evaluations
_MOST_KNOWN = 2 * MOST_REGIONS  # regions, after which no images are added; k labels have k factorial of them


def across_walls(fit: Mixture, walls: np.ndarray) -> np.ndarray:
    """Return the likeliest point of each wall that a fit touches, moved to the opposite wall.

    A mode of an angle or a phase that is cut by one bound goes on at the other.
    """
    lower, upper = walls
    covariances = fit.roots @ fit.roots.transpose(0, 2, 1)
    points = []
    for axis, wall in product(np.flatnonzero(upper > lower), (-AT_A_WALL, AT_A_WALL)):
        variances = covariances[:, axis, axis]
        gaps = wall - fit.means[:, axis]
        depths = gaps**2 / variances / 2 - np.log(fit.weights)
        nearest = depths.argmin()
        if depths[nearest] < _TOUCHING:
            # This is the component's mean, given that the coordinate is at the wall.
            point = fit.means[nearest] + covariances[nearest, axis] * gaps[nearest] / variances[nearest]
            point[axis] = -wall
            points.append(point)
    return np.array(points).reshape(-1, fit.dim)


def _heaviest_cluster(region: Region) -> Region:
    """Return the main part of a region. A fit to a pass also has light and stray parts, which are not worth copying."""
    labels = region.fit.clusters()
    return region.part(labels == np.bincount(labels, region.fit.weights).argmax())


def _leading_outside(
    symmetries: list[Symmetry], draws: np.ndarray, log_densities: np.ndarray, known: list[Region]
) -> list[Symmetry]:
    """Return the symmetries that take a region's draws, with their ``log_densities``, outside the ``known`` regions."""
    if not symmetries:
        return []
    images = np.vstack([symmetry(draws) for symmetry in symmetries])
    predicted = log_density_of(known, images).reshape(len(symmetries), -1)
    unexplained = np.median(log_densities - predicted, axis=1) > math.log(UNEXPLAINED_RATIO)
    return list(compress(symmetries, unexplained))


class SymmetrySearch:
    """Finds the images of regions under the symmetries that a ``log_likelihood`` shares with its prior."""

    def __init__(self, log_likelihood: LogDensity, prior: Prior, walls: np.ndarray) -> None:
        self._log_likelihood = log_likelihood
        self._prior = prior
        self._walls = walls
        self._symmetries: list[Symmetry] | None = None  # None until they have been looked for
        self._done: set[bytes] = set()  # the means of the regions whose images have been looked for

    @property
    def symmetric(self) -> bool:
        """Whether any symmetry has been found."""
        return bool(self._symmetries)

    def pending(self, regions: list[Region]) -> list[Region]:
        """Return the regions whose images have yet to be looked for."""
        return [region for region in regions if region.fit.means.tobytes() not in self._done]

    def images(self, region: Region, known: list[Region], rng: np.random.Generator) -> list[Region]:
        """Return a region's images that the ``known`` regions lack."""
        self._done.add(region.fit.means.tobytes())
        if self._symmetries == []:
            return []
        main = _heaviest_cluster(region)
        # Symmetries are tested at draws, since at the mode itself two coordinates may be equal for other reasons.
        test_draws = main.fit.draw(_TEST_DRAWS, rng)
        draws = main.fit.draw(_COMPARED_DRAWS, rng)
        test_points = self._within(main, test_draws)[:_TEST_POINTS]
        if len(test_points) < _TEST_POINTS:
            return []
        if self._symmetries is None:
            candidates = prior_symmetries(self._walls, test_points[0], self._prior.log_prior)
            self._symmetries = holding_at(candidates, test_points[0], self._log_likelihood)

        log_densities = log_density_of([main], draws)
        images: list[Region] = []
        # Most images are known, and one call shows that for all. The rest may still repeat each other.
        for symmetry in _leading_outside(self._symmetries, draws, log_densities, known):
            if len(known) + len(images) >= _MOST_KNOWN:
                break
            is_new = _leading_outside([symmetry], draws, log_densities, known + images)
            if is_new and all(holding_at([symmetry], point, self._log_likelihood) for point in test_points):
                images.append(Region(symmetry.of(main.fit), main.log_mass))
        return images

    def _within(self, region: Region, points: np.ndarray) -> np.ndarray:
        """Return the points at which a region really has mass. Where the likelihood is flat, any symmetry holds."""
        log_likelihoods = np.nan_to_num(self._log_likelihood(points), nan=-math.inf, neginf=-math.inf)
        log_densities = log_likelihoods + self._prior.log_prior(points)
        return np.asarray(points[log_densities > log_density_of([region], points) - NEGLIGIBLE])
