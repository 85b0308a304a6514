"""Fits a normal distribution to the values of a target that has no gradient.

The log density at draws of the last fit is regressed on all terms up to the second degree. For a normal
target that is exact with as many draws as terms, however badly the particles have mixed.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_anytime.core.group import Group
from pymc_anytime.model.particles import Particles
from pymc_anytime.moves.mixture import Mixture, Reduce, light_tails, merge

# Draws for each term of the regression.
_LEAST, _MOST = 1.5, 2.5
_MOST_STEPS = 30
_LEAST_WEIGHT = 1e-3
# A fit may double the width of the last one, and no more: the regression says little beyond its draws.
_LEAST_PRECISION, _MOST_PRECISION = 0.25, 1e6
# The regression stops when a step removes less than this share of what is left.
_CONVERGED = 0.01
# With fewer draws than this for each term, the time ran out and there is no fit.
_TOO_FEW = 1.2
# Values are cut off at so many median deviations, as judged from so many draws on each worker.
_CLIFF, _JUDGED = 8, 500


class Probe(NamedTuple):
    """Access to a stage's target. The numbers of evaluations are for all workers together."""

    evaluate: Callable[[np.ndarray], np.ndarray]  # rows for as many points as the time allows
    beta: float
    usual: float  # evaluations that each stage can spare
    once: float  # further evaluations that the whole run can spare
    rng: np.random.Generator


def terms_in(dim: int) -> int:
    """Return the number of terms of the regression."""
    return (dim + 1) * (dim + 2) // 2


def regress(points: np.ndarray, values: np.ndarray, weights: np.ndarray, reduce: Reduce) -> tuple[np.ndarray, float]:
    """Return the symmetric A for which [1, x] A [1, x] is nearest the values, and the weighted sum of squares left.

    Conjugate gradients never form the terms. In Hermite's basis they converge quickly for standard normal points.
    """
    dim = points.shape[1]
    extended = np.column_stack([np.ones(len(points)), points]).astype(np.float32)
    weights, residuals = weights.astype(np.float32), values.astype(np.float32)
    diagonal = np.arange(1, dim + 1)
    solution, direction, last = np.zeros((dim + 1, dim + 1)), np.zeros((dim + 1, dim + 1)), np.inf
    for _ in range(_MOST_STEPS):
        pulls = weights * residuals
        sums = reduce(np.append(extended.T @ (extended * pulls[:, None]), pulls @ residuals).astype(float))
        slope, squares = sums[:-1].reshape(solution.shape), sums[-1]
        # The slope in the orthonormal basis, taken back to A.
        step = slope / 2
        step[diagonal, diagonal] -= slope[0, 0] / 2
        step[0, 0] = slope[0, 0] - step[diagonal, diagonal].sum()
        size = float(np.vdot(step, slope))
        direction, last = step + size / last * direction, size
        change = np.einsum("nd,nd->n", extended @ direction.astype(np.float32), extended)
        curvature, total = reduce(np.array([weights @ change**2, weights.sum()], dtype=float))
        if not curvature > 0:
            break
        solution += size / curvature * direction
        residuals -= np.float32(size / curvature) * change
        if size**2 / curvature < _CONVERGED * (squares + total):
            break
    return solution, float(reduce(np.array([weights @ residuals**2], dtype=float))[0])


def _weights(distances: np.ndarray, dim: int) -> np.ndarray:
    """Discount the draws of earlier, wider stages. They lie far out, where a quadratic need not hold."""
    return np.minimum(1, (dim + 2 * np.sqrt(dim)) / distances) ** 4


class ValueFit:
    """Keeps this worker's latest draws with their densities, which serve the next few stages too."""

    def __init__(self, group: Group) -> None:
        self._group = group
        self._rows: np.ndarray | None = None
        self._first: Mixture | None = None
        self._overdrawn = 0.0

    def _renew(self, last: Mixture, probe: Probe) -> np.ndarray | None:
        """Add draws of the last fit, and return all that are kept, or None if enough are unaffordable."""
        dim, workers = last.means.shape[1], self._group.size
        terms, rows = terms_in(dim), np.empty((0, dim + 2)) if self._rows is None else self._rows
        rows = rows[_weights(last.distances(Particles(rows, dim).positions)[0], dim) > _LEAST_WEIGHT]
        lacking = _LEAST * terms - self._group.count(len(rows))
        if lacking > probe.usual + max(probe.once - self._overdrawn, 0):
            return None
        self._overdrawn += max(lacking - probe.usual, 0)
        count = int(max(lacking, min(probe.usual, _LEAST * terms)) / workers) + 1
        fresh = probe.evaluate(probe.rng.standard_normal((count, dim)) @ last.roots[0].T + last.means[0])
        parts = Particles(fresh, dim)
        self._rows = np.concatenate([rows, parts.bare[parts.alive]])[-int(_MOST * terms / workers + 1) :]
        return self._rows

    def _extrapolate(
        self, last: Mixture, points: np.ndarray, excess: np.ndarray, weights: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the best combination of the first and the last fit, as ``regress`` would, and its values.

        The target is linear in beta, so this leaves the regression little to do.
        """
        first, dim = self._first or last, points.shape[1]
        change = first.inverse_roots[0] @ np.column_stack([last.means[0] - first.means[0], last.roots[0]])
        scores = points @ change[:, 1:].T + change[:, 0]
        columns = np.array([np.ones(len(points)), *(np.einsum("nd,nd->n", part, part) for part in (points, scores))])
        sums = self._group.sum((columns * weights) @ np.vstack([columns, excess]).T)
        shares = np.linalg.lstsq(sums[:, :3], sums[:, 3], rcond=1e-12)[0] if np.isfinite(sums).all() else np.zeros(3)
        return np.diag([shares[0], *[shares[1]] * dim]) + shares[2] * change.T @ change, shares @ columns

    def update(self, last: Mixture, probe: Probe) -> tuple[Mixture, float] | None:
        """Return the fit, and the Kullback-Leibler divergence that chance adds to it, or None if there is none."""
        last, reduce = merge(last), self._group.sum
        if (rows := self._renew(last, probe)) is None:
            return None
        dim = last.means.shape[1]
        (points,), (distances,) = last.whiten(Particles(rows, dim).positions)
        weights = _weights(distances, dim)
        count, total = reduce(np.array([len(rows), weights.sum()]))
        if count < _TOO_FEW * terms_in(dim):
            return None
        excess = Particles(rows, dim).target(probe.beta) + distances / 2
        # A few draws on a cliff of the target must not decide the fit.
        pooled = [
            np.concatenate(self._group.gather(part[-_JUDGED // self._group.size :]))
            for part in (excess, np.sqrt(weights))
        ]
        middle = np.median(pooled[0])
        limit = (1 + _CLIFF * np.median(abs(pooled[0] - middle) * pooled[1])) / np.sqrt(weights)
        excess = np.clip(excess - middle, -limit, limit)
        guess, guessed = self._extrapolate(last, points, excess, weights)
        solution, squares = regress(points, excess - guessed, weights, reduce)
        solution += guess
        if not np.isfinite(solution + squares).all():
            return None
        precisions, axes = np.linalg.eigh(np.eye(dim) - 2 * solution[1:, 1:])
        half = axes / np.sqrt(np.clip(precisions, _LEAST_PRECISION, _MOST_PRECISION))
        mean = last.means[0] + last.roots[0] @ (half @ (half.T @ (2 * solution[0, 1:])))
        root = last.roots[0] @ np.linalg.cholesky(half @ half.T)
        spare = count - terms_in(dim)
        error = squares / total * count / spare * terms_in(dim) / spare / 2
        fit = Mixture(np.ones(1), mean[None], root[None], light_tails(last))
        self._first = self._first or fit
        return fit, float(error)
