"""Where a pass begins: at the prior, at the user's ``start``, or at the anchor of a warm start."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from pymc_anytime.model.target import Target
from pymc_anytime.moves.mixture import Mixture

# Given how many positions each worker needs, returns this worker's.
Positions = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Source:
    """``trail`` holds particles of a pass from the prior, stage by stage, from which scouts can look for modes."""

    target: Target
    start: np.ndarray | None = None
    anchor: Mixture | None = None
    trail: list[np.ndarray] = field(default_factory=list)

    @property
    def available(self) -> float:
        """How many positions there are."""
        return math.inf if self.start is None else len(self.start)

    @property
    def normalised(self) -> bool:
        """Whether it is a distribution whose density is ``base``, so that weights estimate the model's integral."""
        return self.anchor is not None or (self.start is None and self.target.normalised)

    def draw(self, size: int, rng: np.random.Generator) -> np.ndarray:
        """Return draws of the anchor or the prior."""
        return self.anchor.draw(size, rng, False)[0] if self.anchor else self.target.draw_prior(size, rng)

    def bases(self, positions: np.ndarray) -> np.ndarray:
        """Return their log density."""
        return self.anchor.log_density(positions) if self.anchor else self.target.density.bases(positions)

    def positions(self, seed: int, rank: int, rng: np.random.Generator) -> Positions:
        """Return the supply of one worker. A ``start`` is dealt out in an order that the ``seed`` fixes."""
        if (start := self.start) is None:
            return lambda sizes: self.draw(sizes[rank], rng)
        order, used = np.random.default_rng(seed).permutation(len(start)), 0

        def take(sizes: np.ndarray) -> np.ndarray:
            nonlocal used
            first, used = used + sizes[:rank].sum(), used + sizes.sum()
            return start[order[np.arange(first, first + sizes[rank]) % len(start)]]

        return take
