"""What an iteration draws from: a mixture of Student-t distributions, and perhaps some copulas beside it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_anytime.fitted.copula import Copula
from pymc_anytime.fitted.mixture import Mixture, joined


@dataclass(frozen=True)
class Proposal:
    """The ``copulas`` have these ``shares``, and the ``mixture`` has the rest."""

    mixture: Mixture
    copulas: tuple[Copula, ...] = ()
    shares: tuple[float, ...] = ()

    def plain(self) -> list[Any]:
        """Return the proposal as JSON would."""
        return [self.mixture.plain(), [copula.plain() for copula in self.copulas], list(self.shares)]

    @classmethod
    def from_plain(cls, plain: list[Any]) -> "Proposal":
        """Undo ``plain``."""
        mixture, copulas, shares = plain
        return cls(Mixture.from_plain(mixture), tuple(map(Copula.from_plain, copulas)), tuple(shares))

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """Return the log density at each point."""
        total = self.mixture.log_density(points) + np.log1p(-sum(self.shares))
        for copula, share in zip(self.copulas, self.shares, strict=True):
            total = np.logaddexp(total, copula.log_density(points) + np.log(share))
        return np.asarray(total)

    def draw(self, size: int, rng: np.random.Generator) -> np.ndarray:
        """Return independent draws."""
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
