"""The symmetries that a posterior is likely to have.

The candidates are symmetries of the prior that likelihoods often share: swapping the labels of two components, changing
signs, and turning angles by half. One evaluation tests each. ``walls`` has the lower bounds of the uniform variables in
its first row and the upper bounds in its second, and zeros for any other coordinate.
"""

import math
from collections.abc import Callable, Iterator
from itertools import chain, combinations, islice, product
from typing import NamedTuple

import numpy as np

from pymc_anytime.fitted.mixture import Mixture, root_of_product
from pymc_anytime.model.structure.coordinates import half_turn

LogDensity = Callable[[np.ndarray], np.ndarray]

_MOST_DIMENSIONS = 32  # in which symmetries are looked for; the pairs of coordinates to compare grow as the square
_CANDIDATES_A_DIMENSION = 3  # of swaps, and as many of flips; each costs an evaluation of the likelihood
_LARGEST_BLOCK = 8  # parameters of one component of a mixture; larger blocks are rare, and their subsets are many
_WHOLE_TURNS = np.array([2 * math.pi, 360.0])  # in radians and in degrees; a variable with such a range is an angle
_TURN_TOLERANCE = 1e-3  # of a whole turn, which allows for a pi that was typed with few digits
_EQUAL_NATS = 0.02  # nats within which two log densities count as equal, which also allows for a rounded pi


class Symmetry(NamedTuple):
    """Puts the coordinates in another ``order``, multiplies them by ``signs``, and gives some a half turn."""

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
        roots = root_of_product(fit.roots[:, self.order] * self.signs[:, None])
        return Mixture(fit.weights, self(fit.means), np.ascontiguousarray(roots), fit.degrees)


def holding_at(symmetries: list[Symmetry], point: np.ndarray, log_density: LogDensity) -> list[Symmetry]:
    """Return the symmetries that leave a density at a point as it is."""
    if not symmetries:
        return []
    images = [symmetry(point[None]) for symmetry in symmetries]
    own, *values = log_density(np.vstack([point, *images]))
    return [symmetry for symmetry, value in zip(symmetries, values, strict=True) if abs(value - own) < _EQUAL_NATS]


def _swap(dim: int, places: tuple[int, ...], offset: int) -> Symmetry:
    """Return the swap of the coordinates at some places with those an ``offset`` further on."""
    first = np.array(places)
    order = np.arange(dim)
    order[first] = first + offset
    order[first + offset] = first
    return Symmetry(order, np.ones(dim), [])


def _flip(dim: int, negated: tuple[int, ...] = (), turned: tuple[int, ...] = ()) -> Symmetry:
    """Return the change of some coordinates' signs, with a half turn of others."""
    signs = np.ones(dim)
    signs[list(negated)] = -1
    return Symmetry(np.arange(dim), signs, list(turned))


def _swappable(walls: np.ndarray, point: np.ndarray, log_prior: LogDensity) -> dict[int, list[int]]:
    """Return for each offset the coordinates i that can be swapped with i + offset without changing the prior."""
    dim = len(point)

    def alike(place: int, offset: int) -> bool:
        same_walls = (walls[:, place] == walls[:, place + offset]).all()
        return bool(same_walls and holding_at([_swap(dim, (place,), offset)], point, log_prior))

    return {offset: [place for place in range(dim - offset) if alike(place, offset)] for offset in range(1, dim)}


def _swaps(swappable: dict[int, list[int]], dim: int) -> Iterator[Symmetry]:
    """Yield swaps of blocks of coordinates, each with the block a fixed offset further on.

    The parameters of a component are mostly declared together, or as one entry of each of several vectors. So evenly
    spaced blocks come first, and the larger before the smaller.
    """
    sizes = range(1, _LARGEST_BLOCK + 1)
    even = set()
    for offset, places in swappable.items():
        for first, size, spacing in product(places, sizes, sizes):
            block = tuple(range(first, first + size * spacing, spacing))
            if set(block) <= set(places):
                even.add((block, offset))
    largest_first = sorted(even, key=lambda swap: (-len(swap[0]), swap))

    # A block of one or two is always evenly spaced. The uneven ones may be far too many to list.
    uneven = (
        (block, offset)
        for size in range(3, _LARGEST_BLOCK + 1)
        for offset, places in swappable.items()
        for block in combinations(places, size)
        if (block, offset) not in even
    )
    for block, offset in chain(largest_first, islice(uneven, dim * dim)):
        if set(block).isdisjoint(place + offset for place in block):
            yield _swap(dim, block, offset)


def _flips(walls: np.ndarray, point: np.ndarray, log_prior: LogDensity) -> Iterator[Symmetry]:
    """Yield half turns of angles and changes of sign, the likelier ones first."""
    dim = len(point)
    lower, upper = walls
    spans_a_turn = np.isclose((upper - lower)[:, None], _WHOLE_TURNS, rtol=_TURN_TOLERANCE).any(axis=1)
    angles = np.flatnonzero(spans_a_turn).tolist()
    # A uniform variable's coordinate is zero in the middle of its range, which need not be the variable's own zero.
    reflectable = [place for place in range(dim) if holding_at([_flip(dim, negated=(place,))], point, log_prior)]
    about_zero = [place for place in reflectable if lower[place] == -upper[place]]

    for size in (2, 1):
        for turned in combinations(angles, size):
            yield _flip(dim, turned=turned)
    for amplitude, angle in product(about_zero, angles):
        if amplitude != angle:
            yield _flip(dim, negated=(amplitude,), turned=(angle,))
    if len(about_zero) > 1:
        yield _flip(dim, negated=tuple(about_zero))
    for place in reflectable:
        yield _flip(dim, negated=(place,))


def prior_symmetries(walls: np.ndarray, point: np.ndarray, log_prior: LogDensity) -> list[Symmetry]:
    """Return symmetries of a prior, as seen at a point, that are worth testing on the likelihood."""
    dim = len(point)
    if dim > _MOST_DIMENSIONS:
        return []
    most = _CANDIDATES_A_DIMENSION * dim
    swaps = _swaps(_swappable(walls, point, log_prior), dim)
    return [*islice(swaps, most), *islice(_flips(walls, point, log_prior), most)]
