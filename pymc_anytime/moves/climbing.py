"""Climbs from several points at once to the modes above them, by the BFGS method."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.special import expit

from pymc_anytime.moves.mixture import Mixture

# Given points and whether gradients are wanted, returns the log density at each, and the gradients.
Surface = Callable[[np.ndarray, bool], tuple[np.ndarray, np.ndarray]]

# A step is accepted if it gains this share of what its slope promises, and is otherwise cut by this factor.
_SUFFICIENT, _BACKTRACK = 1e-4, 0.25
# No step is longer than so many of the starting scales, and a climber that needs one shorter than this share is stuck.
_LONGEST_STEP, _SHORTEST_SHARE = 2.0, 1e-4
# A climber has arrived when it expects to gain fewer nats than this, twice in a row.
_ARRIVED = 0.02
# It then looks so many of its standard deviations further along each axis.
_FURTHER = 5.0
# The step of a finite difference, in standard deviations of a climber's own normal approximation.
_NUDGE = 1e-3
# So many points for each dimension count as the most surprising.
_SURPRISING = 3


def isolated_points(points: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    """Return the places of the points that are farthest from any better one (Preuss, 2010): each tops a cluster."""
    spread = points.std(axis=0)
    scores = (points - points.mean(axis=0)) / np.where(spread > 0, spread, 1)
    squares = np.einsum("nd,nd->n", scores, scores)
    distances = np.where(values > values[:, None], squares + squares[:, None] - 2 * scores @ scores.T, np.inf)
    return np.argsort(-distances.min(axis=1), kind="stable")[:count]


def surprising_points(
    points: np.ndarray, values: np.ndarray, homes: Sequence[Mixture], logits: np.ndarray, count: int
) -> np.ndarray:
    """Return the places of some points, far apart, that lie much less deep than the ``homes`` explain.

    Coordinates that are ``logits`` are read on the scale of their variables, where a likelihood is simplest.
    """
    dim, distances = points.shape[1], np.full(len(points), np.inf)
    for mean, inverse in (pair for home in homes for pair in zip(home.means, home.inverse_roots, strict=True)):
        slope = np.maximum(expit(mean) * expit(-mean), np.finfo(float).eps)
        offsets = np.where(logits, (expit(points) - expit(mean)) / slope, points - mean)
        distances = np.minimum(distances, ((offsets @ inverse.T) ** 2).sum(axis=1))
    # A usual depth is added, so that points near the top do not seem shallow by chance.
    best = np.argsort((2 * dim + values.max() - values) / distances, kind="stable")[: _SURPRISING * (dim + 1)]
    return best[isolated_points(points[best], values[best], count)]


class Climbers:
    """Each has a position, the log density ``values`` there, and the ``covariances`` of a normal approximation."""

    def __init__(self, starts: np.ndarray, scales: np.ndarray, surface: Surface, differentiable: bool) -> None:
        self.positions, self._scales = starts.copy(), scales
        self._surface, self._differentiable = surface, differentiable
        self.covariances = scales[:, :, None] ** 2 * np.eye(starts.shape[1])
        self.values = surface(starts, False)[0]
        self.active = np.isfinite(self.values)
        self._lengths, self._calm = np.ones(len(starts)), np.zeros(len(starts), dtype=int)
        self._fresh, self._slopes = np.ones(len(starts), dtype=bool), np.zeros_like(starts)
        self._slopes[self.active] = self._gradients(np.nonzero(self.active)[0])

    def _gradients(self, which: np.ndarray) -> np.ndarray:
        points, dim = self.positions[which], self.positions.shape[1]
        if self._differentiable:
            slopes = self._surface(points, True)[1]
        else:
            nudges = _NUDGE * np.sqrt(self.covariances[which].diagonal(axis1=1, axis2=2))
            near = self._surface((points[:, None] + nudges[:, None] * np.eye(dim)).reshape(-1, dim), False)[0]
            slopes = (near.reshape(-1, dim) - self.values[which, None]) / nudges
        return np.where(np.isfinite(slopes), slopes, 0)

    def step(self) -> None:
        """Let each active climber try one step."""
        (which,) = np.nonzero(self.active)
        steps = np.einsum("nij,nj->ni", self.covariances[which], self._slopes[which])
        reach = np.linalg.norm(steps / self._scales[which], axis=1)
        steps *= (self._lengths[which] / np.maximum(reach / _LONGEST_STEP, 1))[:, None]
        values = self._surface(self.positions[which] + steps, False)[0]
        better = values > self.values[which] + _SUFFICIENT * np.einsum("ni,ni->n", steps, self._slopes[which])
        self._lengths[which] = np.where(better, 1, _BACKTRACK * self._lengths[which])
        which, steps = which[better], steps[better]
        self.positions[which] += steps
        self.values[which] = values[better]
        slopes = self._gradients(which)
        self._learn(which, steps, self._slopes[which] - slopes)
        self._slopes[which] = slopes
        gains = np.einsum("ni,nij,nj->n", slopes, self.covariances[which], slopes) / 2
        self._calm[which] = (self._calm[which] + 1) * (gains < _ARRIVED)
        self._look_further(which[self._calm[which] == 2])
        self.active &= (self._calm < 2) & (self._lengths > _SHORTEST_SHARE)

    def _look_further(self, which: np.ndarray) -> None:
        """Send on those that have not arrived after all: BFGS learns no width where a heavy tail curves upward."""
        if not len(which):
            return
        dim, variances = self.positions.shape[1], _FURTHER**2 * self.covariances[which].diagonal(axis1=1, axis2=2)
        steps = np.copysign(np.sqrt(variances), self._slopes[which])[:, None] * np.eye(dim)
        values = self._surface((self.positions[which, None] + steps).reshape(-1, dim), False)[0].reshape(-1, dim)
        higher = values > self.values[which, None] + _ARRIVED
        self.covariances[which] += (_FURTHER**2 * variances * higher)[:, None] * np.eye(dim)
        self._calm[which[higher.any(axis=1)]] = 0

    def _learn(self, which: np.ndarray, steps: np.ndarray, bends: np.ndarray) -> None:
        """Update the covariances by the change in slope over each step, where the density curved downward."""
        curvatures = np.einsum("ni,ni->n", steps, bends)
        sound = np.isfinite(curvatures) & (curvatures > 0)
        which, steps, bends, curvatures = which[sound], steps[sound], bends[sound], curvatures[sound, None, None]
        before = self.covariances[which]
        guessed = np.einsum("ni,nij,nj->n", bends, before, bends)[:, None, None]
        before = np.where(self._fresh[which, None, None], before * curvatures / guessed, before)
        pulled = np.einsum("nij,nj->ni", before, bends)
        cross, square = pulled[:, :, None] * steps[:, None], steps[:, :, None] * steps[:, None]
        weight = 1 + np.einsum("ni,ni->n", bends, pulled)[:, None, None] / curvatures
        self.covariances[which] = before + (weight * square - cross - cross.transpose(0, 2, 1)) / curvatures
        self._fresh[which] = False
