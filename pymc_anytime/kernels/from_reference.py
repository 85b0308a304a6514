"""The density for tempering from a fitted reference q to the posterior.

``base`` is log q, and ``likelihood`` the rest of the posterior's log density. As q is normalised, the evidence is the
model's own, and any q that covers the posterior gives the right answer.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_anytime.compiled.jit import FAST_MATH, address_of, cached
from pymc_anytime.compiled.pointers import TuplePointer, loader
from pymc_anytime.fitted.reference import Reference
from pymc_anytime.model.density import Density
from pymc_anytime.model.signature import SIGNATURE, call_density
from pymc_anytime.model.wrapper import Wrapper


class _Workspace(NamedTuple):
    inner: tuple[int, int]
    discrete: int
    degrees: float
    log_prior_share: float
    log_heights: np.ndarray
    means: np.ndarray
    inverse_roots: np.ndarray
    # Room for the point in each component's coordinates, and for two numbers of each component.
    scores: np.ndarray
    terms: np.ndarray


_load = loader(_Workspace((0, 0), 0, 0.0, 0.0, *(np.empty((0,) * ndim) for ndim in (1, 2, 3, 2, 2))))


def _evaluate(handle: int, row: np.ndarray, gradient: np.ndarray, beta: float) -> None:
    inner, discrete, degrees, log_prior_share, log_heights, means, inverse_roots, scores, terms = _load(handle)
    count, dim = means.shape
    call_density(inner[0], (inner[1], row, gradient, 1.0))
    top = from_prior = log_prior_share + row[dim] if abs(row[dim]) < math.inf else -math.inf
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
    total = math.exp(from_prior - top)
    for k in range(count):
        terms[k, 0] = math.exp(terms[k, 0] - top)
        total += terms[k, 0]
    log_reference = top + math.log(total)
    row[dim + 1] = (
        row[dim] + row[dim + 1] - log_reference if row[dim] != -math.inf and row[dim] != math.inf else -math.inf
    )
    row[dim] = log_reference
    # The prior's share is left out of the gradient. That only steers Hamiltonian moves, which stay exact.
    for j in range(len(gradient)):
        gradient[j] *= beta
    for k in range(count if len(gradient) else 0):
        pull = (1 - beta) * terms[k, 0] / total * terms[k, 1]
        for i in range(dim):
            for j in range(discrete, i + 1):
                gradient[j] -= pull * scores[k, i] * inverse_roots[k, i, j]


_compiled_evaluate = cached(_evaluate, nogil=False, fastmath=FAST_MATH, _nrt=False, no_cpython_wrapper=True)


class FromReference(Wrapper):
    """A linked density, with a reference in the place of its prior."""

    def __init__(self, inner: Density, reference: Reference) -> None:
        super().__init__(inner)
        fit = reference.mixture
        assert fit is not None
        self._reference, share = reference, reference.prior_share
        log_heights = fit.log_heights + math.log1p(-share)
        arrays = log_heights, fit.means, fit.inverse_roots, fit.means, np.ones((len(fit.means), 2))
        numbers = int(inner.discrete), float(fit.degrees), math.log(share) if share else -math.inf
        fields = (np.array(array, dtype=float, order="C") for array in arrays)
        self._pointer = TuplePointer(_Workspace((inner.address, inner.handle), *numbers, *fields))
        self.address = address_of(_compiled_evaluate, SIGNATURE)

    @property
    def handle(self) -> int:
        """What identifies this density to compiled code."""
        return self._pointer.address

    def base(self, row: np.ndarray) -> float:
        """Return the reference's log density."""
        return float(self._reference.log_density(row[None, : self.dim])[0])

    def evaluate_all(self, rows: list[np.ndarray]) -> None:
        """Fill several rows from their positions."""
        self.inner.evaluate_all(rows)
        for row in rows:
            parts, base = self.parts(row), self.base(row)
            parts.densities[:] = base, -math.inf if np.isinf(parts.base) else parts.densities.sum() - base

    def evaluate(self, row: np.ndarray) -> None:
        """Fill a row from its position."""
        self.evaluate_all([row])
