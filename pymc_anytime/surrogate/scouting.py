"""Climbs from the tops of the early clusters, in case the islands have left a mode behind."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from pymc_anytime.model.particles import Particles
from pymc_anytime.moves.climbing import Climbers, isolated_points, surprising_points
from pymc_anytime.moves.mixture import Mixture
from pymc_anytime.moves.quadratic import terms_in
from pymc_anytime.surrogate.archive import Archive

# So many starts are chosen from the first points of the archive, for each of these shares of it, among about so many.
_KEPT, _EARLY_SHARES, _MOST_WATCHED = 5, (1 / 2, 1 / 4, 1), 1000
# Unless it is from the best point of all, a climb is given up after so many steps, and so many for each dimension.
_STEPS, _STEPS_A_DIMENSION = 15, 4
# Near a bound the slope on the scale of logits all but vanishes, so a climb begins no further out than this.
_OUTERMOST = 2.5
# A mode's quadratic is fitted to so many points for each term. It explains those whose depth it gets within this share.
_POINTS_A_TERM, _EXPLAINED = 3, 0.01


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


def unexplained(parts: Particles, homes: list[Mixture], logits: np.ndarray) -> np.ndarray:
    """Return which points are not just the far flank of a normal mode that is known. No climb need start from that."""
    alive, left = np.flatnonzero(parts.alive), parts.alive
    positions, values = parts.positions[alive], parts.likelihood[alive]
    dim, wanted = positions.shape[1], _POINTS_A_TERM * terms_in(positions.shape[1])
    plain, pairs = np.where(logits, expit(positions), positions), np.triu_indices(dim + 1)
    for home in homes if len(alive) > 2 * wanted else ():
        nearest = np.argsort(home.distances(positions)[0], kind="stable")[:wanted]
        spread = plain[nearest].std(axis=0)
        scores = np.insert((plain - plain[nearest].mean(axis=0)) / np.where(spread > 0, spread, 1), 0, 1, axis=1)
        form = np.zeros((dim + 1, dim + 1))
        form[pairs] = np.linalg.lstsq(scores[nearest][:, pairs[0]] * scores[nearest][:, pairs[1]], values[nearest])[0]
        errors = values - (scores @ form * scores).sum(axis=1)
        left[alive[abs(errors) < _EXPLAINED * (dim + values.max() - values)]] = False
    return left


def starting_points(parts: Particles, homes: list[Mixture], logits: np.ndarray) -> list[Start]:
    """Return the points that the islands explain least and the tops of the early clusters, the most promising first."""
    spread = parts.positions[parts.alive].std(axis=0) / 2
    (alive,) = np.nonzero(worth_a_climb := unexplained(parts, homes, logits))
    alive = np.union1d(alive, np.where(parts.alive, parts.likelihood, -math.inf).argmax())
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
        Start(np.where(logits, parts.positions[place].clip(-_OUTERMOST, _OUTERMOST), parts.positions[place]), scale)
        for place, (_, scale) in sorted(ranked.items(), key=lambda item: item[1][0])
        if worth_a_climb[place]
    ]


class Scout:
    """One worker's climbs on a log density, one after another and a step at a time, so that nobody waits for them."""

    def __init__(self, target: Callable[[np.ndarray], np.ndarray]) -> None:
        self._target, self._starts = target, list[Start]()
        self._climber: Climbers | None = None
        self._steps_left, self._evaluations = 0.0, 0.0
        self.finished = 0  # the climbs of this errand that came to their own end

    @property
    def cut_short(self) -> bool:
        """Whether its evaluations ran out before its starts did."""
        return self._evaluations <= 0 and bool(self._starts)

    @property
    def busy(self) -> bool:
        """Whether there is more to climb, and evaluations to do it with."""
        return self._evaluations > 0 and bool(self._climber or self._starts)

    def send(self, starts: list[Start], evaluations: float) -> None:
        """Give it more to climb, with so many evaluations for all. Without ``starts``, its errand goes on."""
        self._starts, self._evaluations = self._starts + starts, evaluations
        self.finished *= not starts

    def _surface(self, points: np.ndarray, _gradients: bool) -> tuple[np.ndarray, np.ndarray]:
        self._evaluations -= len(points)
        return self._target(points), points

    def step(self, at_home: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> list[Summit]:
        """Make a step, and return the summit if that ends a climb away from home."""
        if self._climber is None:
            position, scale, value = self._starts.pop(0)
            if not at_home(position[None], np.full(1, value))[0]:
                self._climber = Climbers(position[None], scale[None], self._surface, False)
                self._steps_left = math.inf if value == math.inf else _STEPS + _STEPS_A_DIMENSION * len(position)
            return []
        climber = self._climber
        if climber.active[0]:
            climber.step()
        self._steps_left -= 1
        home = at_home(climber.positions, climber.values)[0]
        patient = self._steps_left > 0
        if climber.active[0] and not home and patient and self._evaluations > 0:
            return []
        self._climber, self.finished = None, self.finished + bool(home or not climber.active[0] or not patient)
        return [] if home else [Summit(climber.positions[0], float(climber.values[0]), climber.covariances[0])]
