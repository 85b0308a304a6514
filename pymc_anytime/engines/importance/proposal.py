"""What an iteration draws from: a mixture of Student-t distributions, and perhaps some copulas beside it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymc_anytime.fitted.copula import Copula
from pymc_anytime.fitted.mixture import Mixture, joined

# This many draws show whether the share within limits is in this range. Otherwise its estimate adds more error than
# truncation saves.
_PILOT, _LEAST_INSIDE, _MOST_INSIDE = 500, 0.02, 0.96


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
        mixture, copulas, shares, limits, inside = plain if len(plain) > 3 else [*plain, (), 1.0]
        parts = Mixture.from_plain(mixture), tuple(map(Copula.from_plain, copulas))
        return cls(*parts, tuple(shares), tuple(limits), inside)

    def _within(self, points: np.ndarray) -> np.ndarray:
        return np.asarray((abs(points) <= (self.limits or np.inf)).all(axis=1))

    def truncated(self, limits: np.ndarray, tries: int, rng: np.random.Generator) -> "Proposal":
        """Return the proposal within some limits, if that saves much. Its share there is estimated from some draws."""
        cut = replace(self, limits=tuple(np.minimum(limits, np.finfo(float).max).tolist()))
        if np.isinf(limits).all() or not _LEAST_INSIDE < cut._within(self._draw(_PILOT, rng)).mean() < _MOST_INSIDE:
            return self
        return replace(cut, inside=float(cut._within(self._draw(tries, rng)).mean()))

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """Return the log density at each point."""
        total = self.mixture.log_density(points) + np.log1p(-sum(self.shares))
        for copula, share in zip(self.copulas, self.shares, strict=True):
            total = np.logaddexp(total, copula.log_density(points) + np.log(share))
        return (
            np.where(self._within(points), total - np.log(self.inside), -np.inf) if self.limits else np.asarray(total)
        )

    def draw(self, size: int, rng: np.random.Generator) -> np.ndarray:
        """Return independent draws."""
        points = np.empty((0, self.mixture.means.shape[1]))
        while len(points) < size:
            more = self._draw(math.ceil(size / self.inside), rng)
            points = np.vstack([points, more[self._within(more)]])
        return points[:size]

    def _draw(self, size: int, rng: np.random.Generator) -> np.ndarray:
        if not self.copulas:
            return self.mixture.draw(size, rng)
        labels = np.searchsorted(np.cumsum(self.shares), rng.random(size))
        counts = np.bincount(labels, minlength=len(self.copulas) + 1).tolist()
        parts = [copula.draw(count, rng) for copula, count in zip(self.copulas, counts, strict=False)]
        return rng.permutation(np.vstack([*parts, self.mixture.draw(counts[-1], rng)]))


def blend(proposals: Sequence[Proposal], shares: Sequence[float] | np.ndarray) -> Proposal:
    """Return the parts of several proposals, with weights in proportion to these shares."""
    pairs = list(zip(proposals, np.divide(shares, sum(shares)).tolist(), strict=True))
    return Proposal(
        joined([each.mixture for each in proposals], [share * (1 - sum(each.shares)) for each, share in pairs]),
        tuple(copula for each in proposals for copula in each.copulas),
        tuple(share * own for each, share in pairs for own in each.shares),
    )
