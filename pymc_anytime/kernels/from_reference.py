"""The density for tempering from a fitted reference q to the posterior.

``base`` is log q, and ``likelihood`` the rest of the posterior's log density. As q is normalised, the evidence is the
model's own, and any q that covers the posterior gives the right answer.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_anytime.compiled.jit import FAST_MATH, address_of, cached
from pymc_anytime.compiled.pointers import TuplePointer, loader
from pymc_anytime.fitted.reference import Reference
from pymc_anytime.model.density import Density
from pymc_anytime.model.signature import SIGNATURE, call_density
from pymc_anytime.model.wrapper import Wrapper


class _ReferenceWorkspace(NamedTuple):
    """The model's density, the reference's mixture, and room for what each component makes of a point."""

    address: int
    handle: int
    discrete: int
    log_prior_share: float
    degrees: float
    log_heights: np.ndarray  # of the components, with the mixture's share of the reference
    means: np.ndarray
    inverse_roots: np.ndarray
    scores: np.ndarray  # the point in each component's whitened coordinates
    terms: np.ndarray  # each component's term of the reference's density: first its log, then over the largest
    precisions: np.ndarray  # minus the gradient of each component's log density, over the scores


# Only the types of this example's fields matter.
_load = loader(
    _ReferenceWorkspace(
        address=0,
        handle=0,
        discrete=0,
        log_prior_share=0.0,
        degrees=0.0,
        log_heights=np.empty(0),
        means=np.empty((0, 0)),
        inverse_roots=np.empty((0, 0, 0)),
        scores=np.empty((0, 0)),
        terms=np.empty(0),
        precisions=np.empty(0),
    )
)


def _evaluate(handle: int, row: np.ndarray, gradient: np.ndarray, beta: float) -> None:
    """Fill a row, and the gradient of base + beta * likelihood unless that is empty."""
    work = _load(handle)
    count, dim = work.means.shape
    call_density(work.address, (work.handle, row, gradient, 1.0))
    log_prior = row[dim]
    log_likelihood = row[dim + 1]

    # The reference's density has a term for the prior, and one for each component.
    log_prior_term = work.log_prior_share + log_prior if abs(log_prior) < math.inf else -math.inf
    largest = log_prior_term
    for k in range(count):
        distance = 0.0
        for i in range(dim):
            score = 0.0
            for j in range(i + 1):
                score += work.inverse_roots[k, i, j] * (row[j] - work.means[k, j])
            work.scores[k, i] = score
            distance += score * score
        work.terms[k] = work.log_heights[k] - (work.degrees + dim) / 2 * math.log1p(distance / work.degrees)
        work.precisions[k] = (work.degrees + dim) / (work.degrees + distance)
        largest = max(largest, work.terms[k])
    total = math.exp(log_prior_term - largest)
    for k in range(count):
        work.terms[k] = math.exp(work.terms[k] - largest)
        total += work.terms[k]
    log_reference = largest + math.log(total)
    row[dim] = log_reference
    row[dim + 1] = -math.inf if abs(log_prior) == math.inf else log_prior + log_likelihood - log_reference
    if len(gradient) == 0:
        return

    # The target is beta times the posterior's log density, and 1 - beta times the reference's. The prior's term is left
    # out of the latter's gradient. That only steers Hamiltonian moves, which stay exact.
    for j in range(len(gradient)):
        gradient[j] *= beta
    for k in range(count):
        pull = (1 - beta) * work.terms[k] / total * work.precisions[k]
        for i in range(dim):
            for j in range(work.discrete, i + 1):
                gradient[j] -= pull * work.scores[k, i] * work.inverse_roots[k, i, j]


_compiled_evaluate = cached(_evaluate, nogil=False, fastmath=FAST_MATH, _nrt=False, no_cpython_wrapper=True)


class FromReference(Wrapper):
    """A linked density, with a reference in the place of its prior."""

    def __init__(self, inner: Density, reference: Reference) -> None:
        super().__init__(inner)
        self._reference = reference
        fit = reference.mixture
        assert fit is not None
        prior_share = reference.prior_share
        workspace = _ReferenceWorkspace(
            address=inner.address,
            handle=inner.handle,
            discrete=int(inner.discrete),
            log_prior_share=math.log(prior_share) if prior_share else -math.inf,
            degrees=float(fit.degrees),
            log_heights=np.array(fit.log_heights + math.log1p(-prior_share), dtype=float),
            means=np.array(fit.means, dtype=float, order="C"),
            inverse_roots=np.array(fit.inverse_roots, dtype=float, order="C"),
            scores=np.zeros((fit.count, fit.dim)),
            terms=np.zeros(fit.count),
            precisions=np.zeros(fit.count),
        )
        self._pointer = TuplePointer(workspace)
        self.address = address_of(_compiled_evaluate, SIGNATURE)

    @property
    def handle(self) -> int:
        """What identifies this density to compiled code."""
        return self._pointer.address

    @property
    def block(self) -> int:  # type: ignore[override]
        """The inner density's, so that a device gets as many rows at once as it would without the reference."""
        return self.inner.block

    @property
    def launch_sizes(self) -> Sequence[int]:  # type: ignore[override]
        """The inner density's."""
        return self.inner.launch_sizes

    def block_for(self, particles: int) -> int:
        """Return how many of a worker's ``particles`` should move in lockstep."""
        return self.inner.block_for(particles)

    def base(self, row: np.ndarray) -> float:
        """Return the reference's log density."""
        return float(self._reference.log_density(row[None, : self.dim])[0])

    def evaluate_all(self, rows: list[np.ndarray]) -> None:
        """Fill several rows from their positions."""
        self.inner.evaluate_all(rows)
        if not rows:
            return
        log_references = self._reference.log_density(np.array([row[: self.dim] for row in rows]))
        for row, log_reference in zip(rows, log_references, strict=True):
            parts = self.parts(row)
            log_ratio = -math.inf if np.isinf(parts.base) else parts.densities.sum() - log_reference
            parts.densities[:] = log_reference, log_ratio

    def evaluate(self, row: np.ndarray) -> None:
        """Fill a row from its position."""
        self.evaluate_all([row])
