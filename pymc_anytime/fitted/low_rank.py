"""A normal approximation in many dimensions: a diagonal and a few directions, from draws and their gradients.

It aims at the least Fisher divergence, as nutpie does (Seyboldt, Carlson and Carpenter). For a normal target, gradients
are a linear function of the draws, so far fewer draws than dimensions suffice. Its cost is linear in both.
"""

from typing import NamedTuple

import numpy as np

# Each direction slows every gradient. There are no more than this, and each needs this many held-out draws.
_MOST_DIRECTIONS, _DRAWS_A_DIRECTION = 64, 2
# A direction is kept if it changes a variance by this factor.
_LEAST_CHANGE = 1.3
# This share of the draws finds the directions. The rest give their scales, so that noise is not taken for structure.
_FINDING = 0.6
# Far from the posterior, Newton's step for the centre is cut off at this many standard deviations.
_LONGEST_STEP = 3.0
_TINY = 1e-12


class Whitening(NamedTuple):
    """The map from u to ``centre + outer * stretched(inner * u)``. The ``directions`` are orthonormal rows."""

    centre: np.ndarray
    outer: np.ndarray
    directions: np.ndarray
    stretches: np.ndarray
    inner: np.ndarray

    @classmethod
    def diagonal(cls, centre: np.ndarray, scales: np.ndarray) -> "Whitening":
        """Return a map without directions."""
        return cls(centre, scales, np.empty((0, len(centre))), np.empty(0), np.ones(len(centre)))

    def _stretched(self, vectors: np.ndarray, power: int) -> np.ndarray:
        return np.asarray(vectors + (vectors @ self.directions.T * (self.stretches**power - 1)) @ self.directions)

    def spread(self, whitened: np.ndarray) -> np.ndarray:
        """Return the offsets from the centre."""
        return np.asarray(self.outer * self._stretched(self.inner * whitened, 1))

    def whitened(self, offsets: np.ndarray) -> np.ndarray:
        """Undo ``spread``."""
        return np.asarray(self._stretched(offsets / self.outer, -1) / self.inner)

    def pulled_back(self, gradients: np.ndarray) -> np.ndarray:
        """Return gradients with respect to the whitened coordinates."""
        return np.asarray(self.inner * self._stretched(self.outer * gradients, 1))

    @property
    def log_volume(self) -> float:
        """The log of the map's determinant."""
        return float(np.log(self.outer * self.inner).sum() + np.log(self.stretches).sum())


def _spreads(values: np.ndarray) -> np.ndarray:
    return np.asarray(np.sqrt(np.einsum("nd,nd->d", values, values) / len(values)))


def _usable(scales: np.ndarray) -> np.ndarray:
    return np.where((scales > 0) & (scales < np.inf), scales, 1.0)


def _leading_directions(residuals: np.ndarray, count: int) -> np.ndarray:
    """Return about the first right singular vectors, by subspace iteration (Halko, Martinsson and Tropp, 2011)."""
    mixes = np.random.default_rng(0).standard_normal((count, len(residuals)))
    for _ in range(2):
        mixes = np.linalg.qr(residuals @ np.linalg.qr((mixes @ residuals).T)[0])[0].T
    return np.asarray(np.linalg.qr((mixes @ residuals).T)[0].T)


def _with_directions(outer: np.ndarray, offsets: np.ndarray, gradients: np.ndarray) -> tuple[Whitening, float]:
    """Complete a map from its first diagonal, and return it with its Fisher divergence on the held-out draws."""
    (size, dim), scaled, slopes = offsets.shape, offsets / outer, gradients * outer
    cut, fit = int(_FINDING * size), Whitening.diagonal(np.zeros(dim), outer)
    if count := min(_MOST_DIRECTIONS, dim, (size - cut) // _DRAWS_A_DIRECTION):
        # For a standard normal, each gradient is minus its draw.
        basis = _leading_directions(scaled[:cut] + slopes[:cut], count)
        covariance, information = (
            (part := each[cut:] @ basis.T).T @ part / (size - cut) + _TINY * np.eye(count) for each in (scaled, slopes)
        )
        # The best covariance is the geometric mean of that of the draws and the inverse of that of the gradients.
        values, vectors = np.linalg.eigh(information)
        root, inverse = (vectors * np.maximum(values, _TINY) ** power for power in (0.5, -0.5))
        values, vectors = np.linalg.eigh(root.T @ covariance @ root)
        axes, stretches, _ = np.linalg.svd(inverse @ vectors * np.maximum(values, _TINY) ** 0.25)
        kept = abs(2 * np.log(stretches)) > np.log(_LEAST_CHANGE)
        fit = fit._replace(directions=axes.T[kept] @ basis, stretches=stretches[kept])
    whitened, pulled = fit.whitened(offsets), fit.pulled_back(gradients)
    inner = _usable(np.sqrt(_spreads(whitened) / _spreads(pulled)))
    return fit._replace(inner=inner), float(np.square(whitened[cut:] / inner + pulled[cut:] * inner).mean())


@np.errstate(all="ignore")
def fit_whitening(draws: np.ndarray, gradients: np.ndarray) -> Whitening:
    """Return the map that takes a standard normal near to some draws, which are in the order of time."""
    mean, mean_gradient = draws.mean(axis=0), gradients.mean(axis=0)
    offsets, gradients = draws - mean, gradients - mean_gradient
    # The conditional scales leave an exactly low rank where units are independent given a few parameters. Their
    # geometric mean with the marginal scales does better where the data tie many coordinates together.
    conditional, marginal = 1 / _spreads(gradients), _spreads(offsets)
    fits = [(Whitening.diagonal(mean, balanced := _usable(np.sqrt(conditional * marginal))), np.inf)]
    for outer in (_usable(conditional), balanced):
        try:
            fits.append(_with_directions(outer, offsets, gradients))
        except np.linalg.LinAlgError:
            continue
    fit = min(fits, key=lambda pair: np.nan_to_num(pair[1], nan=np.inf))[0]
    step = np.nan_to_num(fit.pulled_back(mean_gradient)).clip(-_LONGEST_STEP, _LONGEST_STEP)
    return fit._replace(centre=mean + fit.spread(step))
