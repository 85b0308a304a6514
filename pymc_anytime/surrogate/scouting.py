"""Climbs from the tops of the early clusters, in case the islands have left a mode behind."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_anytime.moves.climbing import Climbers, isolated_points, surprising_points
from pymc_anytime.moves.mixture import Mixture
from pymc_anytime.surrogate.archive import Archive
from pymc_anytime.target.particles import Particles

# So many starts are chosen from the first points of the archive, for each of these shares of it, among about so many.
_KEPT, _EARLY_SHARES, _MOST_WATCHED = 5, (1 / 2, 1 / 4, 1), 1000
# A climb is given up after so many steps, and so many for each dimension.
_STEPS, _STEPS_A_DIMENSION = 15, 4


class Summit(NamedTuple):
    """A mode outside the islands, with its log density and the covariance of a normal approximation."""

    position: np.ndarray
    value: float
    covariance: np.ndarray


class Start(NamedTuple):
    """Where a climb begins, with the scale of its first step. One with a ``value`` may begin within an island."""

    position: np.ndarray
    scale: np.ndarray
    value: float = -math.inf


def best_point(archive: Archive) -> Start:
    """Return the point of the highest density, with the spread of those that follow it."""
    values = np.where(archive.parts.alive, archive.parts.target(), -math.inf)
    best = archive.parts.positions[np.argsort(-values, kind="stable")[: 2 * (archive.dim + 1)]]
    return Start(best[0], best.std(axis=0) / 2, math.inf)


def starting_points(parts: Particles, homes: list[Mixture], logits: np.ndarray) -> list[Start]:
    """Return the points that the islands explain least and the tops of the early clusters, the most promising first."""
    spread = parts.positions[parts.alive].std(axis=0) / 2
    (alive,) = np.nonzero(parts.alive)
    surprising = alive[surprising_points(parts.positions[alive], parts.likelihood[alive], homes, logits, _KEPT)]
    ranked = {place: (rank, spread) for rank, place in enumerate(surprising)}
    for share in _EARLY_SHARES:
        (early,) = np.nonzero(parts.alive[: math.ceil(share * len(parts.base))])
        early = early[np.argsort(-parts.likelihood[early], kind="stable")]
        if len(early) > 2 and (scales := parts.positions[early].std(axis=0)).all():
            # The worst third are isolated only because they lie far out.
            early = early[: math.ceil(len(early) * 2 / 3) : 1 + len(early) // _MOST_WATCHED]
            tops = isolated_points(parts.positions[early], parts.likelihood[early], 1 + _KEPT)
            # The first is the best point of all, which the islands have.
            ranked |= {early[top]: (rank, scales / 2) for rank, top in enumerate(tops[1:]) if early[top] not in ranked}
    return [
        Start(parts.positions[place], scale)
        for place, (_, scale) in sorted(ranked.items(), key=lambda item: item[1][0])
    ]


class Scout:
    """One worker's climbs on a log density, one after another and a step at a time, so that nobody waits for them."""

    def __init__(self, target: Callable[[np.ndarray], np.ndarray]) -> None:
        self._target, self._starts = target, list[Start]()
        self._climber: Climbers | None = None
        self._steps, self._evaluations = 0, 0.0

    @property
    def busy(self) -> bool:
        """Whether there is more to climb, and evaluations to do it with."""
        return self._evaluations > 0 and bool(self._climber or self._starts)

    def send(self, starts: list[Start], evaluations: float) -> None:
        """Give it more to climb, with so many evaluations for all."""
        self._starts, self._evaluations = self._starts + starts, evaluations

    def _surface(self, points: np.ndarray, _gradients: bool) -> tuple[np.ndarray, np.ndarray]:
        self._evaluations -= len(points)
        return self._target(points), points

    def step(self, at_home: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> list[Summit]:
        """Make a step, and return the summit if that ends a climb away from home."""
        if self._climber is None:
            position, scale, value = self._starts.pop(0)
            if not at_home(position[None], np.full(1, value))[0]:
                self._climber, self._steps = Climbers(position[None], scale[None], self._surface, False), 0
            return []
        climber = self._climber
        if climber.active[0]:
            climber.step()
        self._steps += 1
        home = at_home(climber.positions, climber.values)[0]
        patient = self._steps < _STEPS + _STEPS_A_DIMENSION * climber.positions.shape[1]
        if climber.active[0] and not home and patient and self._evaluations > 0:
            return []
        self._climber = None
        return [] if home else [Summit(climber.positions[0], float(climber.values[0]), climber.covariances[0])]
