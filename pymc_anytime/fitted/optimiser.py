"""Maximises a log density from several points at once by the BFGS method, and approximates it at a maximum."""

from collections.abc import Callable
from typing import Any

import numpy as np

# Given points and whether gradients are wanted, returns the log density at each, and the gradients.
Surface = Callable[[np.ndarray, bool], tuple[np.ndarray, np.ndarray]]

# A step is accepted if it gains this share of what its slope promises, and is otherwise cut by this factor.
_SUFFICIENT, _BACKTRACK = 1e-4, 0.25
# No step is longer than this many of the starting scales, and a run that needs one shorter than this share is stuck.
_LONGEST_STEP, _SHORTEST_SHARE = 2.0, 1e-4
# A run has arrived when it expects to gain fewer nats than this, twice in a row.
_ARRIVED = 0.02
# It then looks this many of its standard deviations further along each axis.
_FURTHER = 5.0
# The step of a finite difference, in standard deviations of a run's own normal approximation. Rounding hides
# a variance below this share of the largest.
_NUDGE, _THINNEST = 1e-3, 1e-14
# A steeper slope is a wall, and its square would overflow.
_STEEPEST = 1e100
# The curvature about a mode is measured over this many standard deviations, which evens out a flat top.
_SPAN = 1.0
# A direction without curvature gets this multiple of the optimiser's own width.
_WIDEST = 20.0


class Optimiser:
    """Each run has a position, the log density ``values`` there, and the ``covariances`` of a normal approximation."""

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
            # Along the coordinates, the walls of a thin ridge would swamp its slope.
            scales = self._scales[which]
            variances, axes = np.linalg.eigh(self.covariances[which] / scales[:, None] / scales[:, :, None])
            lengths = _NUDGE * np.sqrt(np.maximum(variances, _THINNEST * variances[:, -1:]))
            nudges = (axes * lengths[:, None]).transpose(0, 2, 1) * scales[:, None]
            near = self._surface((points[:, None] + nudges).reshape(-1, dim), False)[0].reshape(-1, dim)
            rises = (near - self.values[which, None]) / lengths
            slopes = np.einsum("nij,nj->ni", axes, np.where(abs(rises) < _STEEPEST, rises, 0)) / scales
        return np.where(abs(slopes) < _STEEPEST, slopes, 0)

    def step(self) -> None:
        """Let each active run try one step."""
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
        after = before + (weight * square - cross - cross.transpose(0, 2, 1)) / curvatures
        # The products may overflow where the density is nearly flat.
        finite = np.isfinite(after).all(axis=(1, 2))
        self.covariances[which[finite]] = after[finite]
        self._fresh[which] = False


def _curvature(position: np.ndarray, value: float, root: np.ndarray, surface: Surface, differentiable: bool) -> Any:
    """Return the slope and the Hessian along the columns of ``root``, by finite differences."""
    dim, steps = len(position), _SPAN * root.T
    if differentiable:
        up, down = np.split(surface(position + np.vstack([steps, -steps]), True)[1] @ root, 2)
        return np.zeros(dim), ((up - down) + (up - down).T) / (4 * _SPAN)
    first, second = np.triu_indices(dim, 1)
    values = surface(position + np.vstack([steps, -steps, steps[first] + steps[second]]), False)[0] - value
    up, down, across = np.split(values, [dim, 2 * dim])
    hessian = np.diag(up + down)
    hessian[first, second] = hessian[second, first] = across - up[first] - up[second]
    return (up - down) / (2 * _SPAN), hessian / _SPAN**2


def laplace(
    position: np.ndarray, value: float, covariance: np.ndarray, surface: Surface, differentiable: bool
) -> tuple[np.ndarray, np.ndarray] | None:
    """Return the mean and the Cholesky factor of a normal approximation near a point, or None if there is none.

    The ``covariance`` is a rough one. It stands where the density ends nearby, or is far from a quadratic.
    """
    try:
        root = np.linalg.cholesky(covariance)
    except np.linalg.LinAlgError:
        return None
    slope, hessian = _curvature(position, value, root, surface, differentiable)
    if not np.isfinite(hessian).all():
        return position, root
    precisions, axes = np.linalg.eigh(-hessian)
    if precisions[0] < -1:
        return position, root
    half = axes / np.sqrt(np.maximum(precisions, _WIDEST**-2))
    top, upper = position + root @ half @ half.T @ slope, np.linalg.qr((root @ half).T, mode="r")
    return top if surface(top[None], False)[0][0] > value else position, upper.T * np.sign(upper.diagonal())
