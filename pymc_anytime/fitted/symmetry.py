"""Symmetries of the posterior, which give all the copies of a mode once one is known.

The candidates are symmetries of the prior that likelihoods often share: swapping the labels of two components, changing
signs, and turning angles by half. One evaluation tests each.
"""

import math
from collections.abc import Callable, Iterator
from itertools import chain, combinations, compress, islice, product
from typing import NamedTuple

import numpy as np

from pymc_anytime.fitted.mixture import CLAIM, Mixture
from pymc_anytime.fitted.reference import MOST_REGIONS, NEGLIGIBLE, Prior, Region, log_density_of
from pymc_anytime.model.coordinates import AT_A_WALL, half_turn

LogDensity = Callable[[np.ndarray], np.ndarray]

# Up to this many candidates of each kind are tried for each dimension, in up to this many dimensions.
_TRIED, _MOST_DIMENSIONS = 3, 32
# A component has at most this many parameters.
_LARGEST_BLOCK = 8
# A variable is an angle if its range is one of these.
_TURNS = np.array([2 * math.pi, 360.0])
# Two log densities are equal within this many nats, which allows for a pi that was typed with few digits.
_EQUAL = 0.02
# This many draws of an image show whether it is known already. A symmetry must hold at this many.
_COMPARED, _TESTS = 40, 3


class Symmetry(NamedTuple):
    """Puts the coordinates in another ``order``, multiplies them by ``signs``, and turns some."""

    order: np.ndarray
    signs: np.ndarray
    turned: list[int]

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """Return the images of some points."""
        images = points[:, self.order] * self.signs
        if self.turned:
            images[:, self.turned] = half_turn(images[:, self.turned])
        return np.asarray(images)

    def of(self, fit: Mixture) -> Mixture:
        """Return the image of a mixture."""
        upper = np.linalg.qr((fit.roots[:, self.order] * self.signs[:, None]).transpose(0, 2, 1), mode="r")
        roots = upper.transpose(0, 2, 1) * np.sign(upper.diagonal(axis1=1, axis2=2))[:, None]
        return Mixture(fit.weights, self(fit.means), np.ascontiguousarray(roots), fit.degrees)


def holds(symmetries: list[Symmetry], point: np.ndarray, log_density: LogDensity) -> list[Symmetry]:
    """Return those that leave a density at a point as it is."""
    if not symmetries:
        return []
    own, *values = log_density(np.vstack([point, *(each(point[None]) for each in symmetries)]))
    return [each for each, value in zip(symmetries, values, strict=True) if abs(value - own) < _EQUAL]


def _swap(dim: int, places: tuple[int, ...], offset: int) -> Symmetry:
    order, first = np.arange(dim), np.array(places)
    order[first], order[first + offset] = first + offset, first
    return Symmetry(order, np.ones(dim), [])


def _flip(dim: int, flipped: tuple[int, ...], turned: tuple[int, ...] = ()) -> Symmetry:
    return Symmetry(np.arange(dim), np.where(np.isin(np.arange(dim), flipped), -1.0, 1.0), list(turned))


def _blocks(alike: list[list[int]], dim: int) -> Iterator[Symmetry]:
    """Yield swaps of some coordinates with those a fixed offset further on. ``alike`` lists them for each offset.

    The parameters of a component are mostly declared together, or as one entry of each of several vectors. So evenly
    spaced sets come first, and the larger before the smaller.
    """
    spaced = {
        (tuple(range(first, first + size * step, step)), offset)
        for offset, places in enumerate(alike)
        for first, size, step in product(places, range(1, _LARGEST_BLOCK + 1), range(1, _LARGEST_BLOCK + 1))
        if set(range(first, first + size * step, step)) <= set(places)
    }
    others = (
        (chosen, offset)
        for size in range(3, _LARGEST_BLOCK + 1)
        for offset, places in enumerate(alike)
        for chosen in combinations(places, size)
        if (chosen, offset) not in spaced
    )
    pairs = sorted(spaced, key=lambda pair: (-len(pair[0]), pair))
    for places, offset in chain(pairs, islice(others, dim * dim)):
        if set(places).isdisjoint(place + offset for place in places):
            yield _swap(dim, places, offset)


def candidates(walls: np.ndarray, point: np.ndarray, log_prior: LogDensity) -> list[Symmetry]:
    """Return symmetries of a prior, as seen at a point. The ``walls`` are the bounds of its uniform coordinates."""
    (dim,), (lower, upper) = point.shape, walls
    if dim > _MOST_DIMENSIONS:
        return []

    def allowed(symmetry: Symmetry) -> bool:
        return bool(holds([symmetry], point, log_prior))

    alike = [
        [i for i in range(dim - k) if k and (walls[:, i] == walls[:, i + k]).all() and allowed(_swap(dim, (i,), k))]
        for k in range(dim)
    ]
    angles = np.flatnonzero(np.isclose((upper - lower)[:, None], _TURNS, rtol=1e-3).any(axis=1)).tolist()
    signed = [i for i in range(dim) if allowed(_flip(dim, (i,)))]
    about_zero = [i for i in signed if lower[i] == -upper[i]]
    flips = chain(
        (_flip(dim, (), turned) for size in (2, 1) for turned in combinations(angles, size)),
        (_flip(dim, (sign,), (angle,)) for sign, angle in product(about_zero, angles) if sign != angle),
        [_flip(dim, tuple(about_zero))] * (len(about_zero) > 1),
        (_flip(dim, (sign,)) for sign in signed),
    )
    return [*islice(_blocks(alike, dim), _TRIED * dim), *islice(flips, _TRIED * dim)]


def across_walls(fit: Mixture, walls: np.ndarray) -> np.ndarray:
    """Return the likeliest point of each wall that a fit touches, moved to the opposite wall.

    A mode of an angle or a phase that is cut by one bound goes on at the other.
    """
    points, covariances = [np.empty((0, walls.shape[1]))], fit.roots @ fit.roots.transpose(0, 2, 1)
    for axis, wall in product(np.flatnonzero(walls[1] > walls[0]), (-AT_A_WALL, AT_A_WALL)):
        variances, gaps = covariances[:, axis, axis], wall - fit.means[:, axis]
        depths = gaps**2 / variances / 2 - np.log(fit.weights)
        if depths[nearest := depths.argmin()] < NEGLIGIBLE / 2:
            points.append(fit.means[None, nearest] + covariances[nearest, axis] * gaps[nearest] / variances[nearest])
            points[-1][0, axis] = -wall
    return np.vstack(points)


def _lacking(symmetries: list[Symmetry], draws: np.ndarray, own: np.ndarray, known: list[Region]) -> list[Symmetry]:
    """Return those that take a region's draws, where it has its ``own`` log density, outside the ``known`` regions."""
    if not symmetries:
        return []
    there = log_density_of(known, np.vstack([each(draws) for each in symmetries])).reshape(len(symmetries), -1)
    return list(compress(symmetries, np.median(own - there, axis=1) > math.log(CLAIM)))


class Mirror:
    """Finds the images of regions under the symmetries that a ``log_likelihood`` shares with its prior."""

    def __init__(self, log_likelihood: LogDensity, prior: Prior, walls: np.ndarray) -> None:
        self._log_likelihood, self._prior, self._walls = log_likelihood, prior, walls
        self._symmetries: list[Symmetry] | None = None
        self._done: set[bytes] = set()

    @property
    def symmetric(self) -> bool:
        """Whether it has found any symmetry."""
        return bool(self._symmetries)

    def pending(self, regions: list[Region]) -> list[Region]:
        """Return those whose images it has yet to look for."""
        return [each for each in regions if each.fit.means.tobytes() not in self._done]

    def images(self, region: Region, known: list[Region], rng: np.random.Generator) -> list[Region]:
        """Return a region's images that the ``known`` regions lack."""
        self._done.add(region.fit.means.tobytes())
        if self._symmetries == []:
            return []
        # A fit to a pass has light and stray parts, so only its heaviest cluster is copied.
        (fit, log_mass), labels = region, region.fit.clusters()
        members = labels == np.bincount(labels, fit.weights).argmax()
        main = Region(fit.part(members), log_mass + math.log(fit.weights[members].sum()))
        # At the mode itself, two coordinates may be equal for other reasons. On a floor, all points are.
        points, draws, found = main.fit.draw(2 * _TESTS, rng), main.fit.draw(_COMPARED, rng), list(known)
        values = np.nan_to_num(self._log_likelihood(points), nan=-math.inf, neginf=-math.inf)
        points = points[values + self._prior.log_prior(points) > log_density_of([main], points) - NEGLIGIBLE]
        if len(points := points[:_TESTS]) < _TESTS:
            return []
        if self._symmetries is None:
            allowed = candidates(self._walls, points[0], self._prior.log_prior)
            self._symmetries = holds(allowed, points[0], self._log_likelihood)
        own = log_density_of([main], draws)
        # Most images are known, and one call shows that for all.
        for symmetry in _lacking(self._symmetries, draws, own, known):
            lacking = len(found) < 2 * MOST_REGIONS and _lacking([symmetry], draws, own, found)
            # The first test may have been made where some coordinates do not matter.
            if lacking and all(holds([symmetry], point, self._log_likelihood) for point in points):
                found.append(Region(symmetry.of(main.fit), main.log_mass))
        return found[len(known) :]
