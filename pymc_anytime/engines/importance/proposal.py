"""What an iteration draws from: a mixture of Student-t distributions, and perhaps some copulas beside it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymc_anytime.fitted.copula import Copula
from pymc_anytime.fitted.mixture import Mixture, joined

_PILOT_DRAWS = 500  # they show roughly what share of a proposal lies within its limits
_LEAST_INSIDE = 0.02  # of the draws; a smaller share would be estimated with more error than truncation saves
_MOST_INSIDE = 0.96  # of the draws; with a larger share, truncation saves next to nothing


@dataclass(frozen=True)
class Proposal:
    """The ``copulas`` have these ``shares``, and the ``mixture`` has the rest.

    With ``limits``, it is truncated to the points whose coordinates are no larger, which hold the share ``inside``.
    """

    mixture: Mixture
    copulas: tuple[Copula, ...] = ()
    shares: tuple[float, ...] = ()
    limits: tuple[float, ...] = ()
    inside: float = 1.0

    def plain(self) -> list[Any]:
        """Return the proposal as JSON would."""
        copulas = [copula.plain() for copula in self.copulas]
        return [self.mixture.plain(), copulas, list(self.shares), list(self.limits), self.inside]

    @classmethod
    def from_plain(cls, plain: list[Any]) -> "Proposal":
        """Undo ``plain``."""
        mixture, copulas, shares, *truncation = plain
        # Older checkpoints have no truncated proposals.
        limits, inside = truncation or ((), 1.0)
        copulas = tuple(Copula.from_plain(copula) for copula in copulas)
        return cls(Mixture.from_plain(mixture), copulas, tuple(shares), tuple(limits), inside)

    def _within(self, points: np.ndarray) -> np.ndarray:
        return np.asarray((abs(points) <= (self.limits or np.inf)).all(axis=1))

    def truncated(self, limits: np.ndarray, tries: int, rng: np.random.Generator) -> "Proposal":
        """Return the proposal within some limits, if that saves much. Its share there is estimated from some draws."""
        if np.isinf(limits).all():
            return self
        # JSON has no infinity.
        cut = replace(self, limits=tuple(np.minimum(limits, np.finfo(float).max).tolist()))
        pilot_share = cut._within(self._draw_untruncated(_PILOT_DRAWS, rng)).mean()
        if not _LEAST_INSIDE < pilot_share < _MOST_INSIDE:
            return self
        inside = cut._within(self._draw_untruncated(tries, rng)).mean()
        return replace(cut, inside=float(inside))

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """Return the log density at each point."""
        total = self.mixture.log_density(points) + np.log1p(-sum(self.shares))
        for copula, share in zip(self.copulas, self.shares, strict=True):
            total = np.logaddexp(total, copula.log_density(points) + np.log(share))
        if not self.limits:
            return np.asarray(total)
        return np.where(self._within(points), total - np.log(self.inside), -np.inf)

    def draw(self, size: int, rng: np.random.Generator) -> np.ndarray:
        """Return independent draws."""
        points = np.empty((0, self.mixture.means.shape[1]))
        while len(points) < size:
            more = self._draw_untruncated(math.ceil(size / self.inside), rng)
            points = np.vstack([points, more[self._within(more)]])
        return points[:size]

    def _draw_untruncated(self, size: int, rng: np.random.Generator) -> np.ndarray:
        if not self.copulas:
            return self.mixture.draw(size, rng)
        labels = np.searchsorted(np.cumsum(self.shares), rng.random(size))
        counts = np.bincount(labels, minlength=len(self.copulas) + 1).tolist()
        parts = [copula.draw(count, rng) for copula, count in zip(self.copulas, counts, strict=False)]
        return rng.permutation(np.vstack([*parts, self.mixture.draw(counts[-1], rng)]))


def blend(proposals: Sequence[Proposal], shares: Sequence[float] | np.ndarray) -> Proposal:
    """Return one proposal that draws from several, in proportion to these shares."""
    mixture_shares = []
    copulas: list[Copula] = []
    copula_shares: list[float] = []
    for proposal, share in zip(proposals, np.divide(shares, sum(shares)).tolist(), strict=True):
        mixture_shares.append(share * (1 - sum(proposal.shares)))
        copulas += proposal.copulas
        copula_shares += [share * own for own in proposal.shares]
    mixture = joined([proposal.mixture for proposal in proposals], mixture_shares)
    return Proposal(mixture, tuple(copulas), tuple(copula_shares))
