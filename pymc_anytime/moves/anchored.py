"""The density of a warm start: tempering leads from a mixture q to the posterior.

``base`` is log q, and ``likelihood`` the rest of the posterior's log density. As q is normalised, the evidence is the
model's own, and any q that covers the posterior gives the right answer.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_anytime.compiled.jit import FAST_MATH, address_of, cached
from pymc_anytime.compiled.pins import Pin, loader
from pymc_anytime.model.density import Density
from pymc_anytime.model.signature import SIGNATURE, call_density
from pymc_anytime.model.wrapper import Wrapper
from pymc_anytime.moves.mixture import Mixture


class _Anchor(NamedTuple):
    inner: tuple[int, int]
    discrete: int
    degrees: float
    log_heights: np.ndarray
    means: np.ndarray
    inverse_roots: np.ndarray
    # Room for the point in each component's coordinates, and for two numbers of each component.
    scores: np.ndarray
    terms: np.ndarray


_load = loader(_Anchor((0, 0), 0, 0.0, *(np.empty((0,) * ndim) for ndim in (1, 2, 3, 2, 2))))


def _evaluate(handle: int, row: np.ndarray, gradient: np.ndarray, beta: float) -> None:
    inner, discrete, degrees, log_heights, means, inverse_roots, scores, terms = _load(handle)
    (count, dim), top = means.shape, -math.inf
    call_density(inner[0], (inner[1], row, gradient, 1.0))
    for k in range(count):
        square = 0.0
        for i in range(dim):
            score = 0.0
            for j in range(i + 1):
                score += inverse_roots[k, i, j] * (row[j] - means[k, j])
            scores[k, i] = score
            square += score * score
        terms[k, 0] = log_heights[k] - (degrees + dim) / 2 * math.log1p(square / degrees)
        terms[k, 1] = (degrees + dim) / (degrees + square)
        top = max(top, terms[k, 0])
    total = 0.0
    for k in range(count):
        terms[k, 0] = math.exp(terms[k, 0] - top)
        total += terms[k, 0]
    log_anchor = top + math.log(total)
    row[dim + 1] = row[dim] + row[dim + 1] - log_anchor if row[dim] != -math.inf and row[dim] != math.inf else -math.inf
    row[dim] = log_anchor
    for j in range(len(gradient)):
        gradient[j] *= beta
    for k in range(count if len(gradient) else 0):
        pull = (1 - beta) * terms[k, 0] / total * terms[k, 1]
        for i in range(dim):
            for j in range(discrete, i + 1):
                gradient[j] -= pull * scores[k, i] * inverse_roots[k, i, j]


_compiled_evaluate = cached(_evaluate, nogil=False, fastmath=FAST_MATH, _nrt=False, no_cpython_wrapper=True)


class Anchored(Wrapper):
    """A linked density, with an ``anchor`` in the place of its prior."""

    def __init__(self, inner: Density, anchor: Mixture) -> None:
        super().__init__(inner)
        self.anchor = anchor
        arrays = anchor.log_heights, anchor.means, anchor.inverse_roots, anchor.means, np.ones((len(anchor.means), 2))
        fields = (np.array(array, dtype=float, order="C") for array in arrays)
        self._pin = Pin(_Anchor((inner.address, inner.handle), int(inner.discrete), float(anchor.degrees), *fields))
        self.address = address_of(_compiled_evaluate, SIGNATURE)

    @property
    def handle(self) -> int:
        """What identifies this density to compiled code."""
        return self._pin.address

    def base(self, row: np.ndarray) -> float:
        """Return the anchor's log density."""
        return float(self.anchor.log_density(row[None, : self.dim])[0])

    def evaluate_all(self, rows: list[np.ndarray]) -> None:
        """Fill several rows from their positions."""
        self.inner.evaluate_all(rows)
        for row in rows:
            parts, log_anchor = self.parts(row), self.base(row)
            parts.densities[:] = log_anchor, -math.inf if np.isinf(parts.base) else parts.densities.sum() - log_anchor

    def evaluate(self, row: np.ndarray) -> None:
        """Fill a row from its position."""
        self.evaluate_all([row])
