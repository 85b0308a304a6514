"""The sequence of targets from a reference q to the posterior p, which are q ** (1 - beta) * p ** beta.

Each beta is chosen to keep a share of the effective sample size (Jasra, Stephens, Doucet and Tsagaris, 2011).
"""

import math
from typing import Any

import numpy as np

from pymc_anytime.core.weights import on_a_floor, tempering_step
from pymc_anytime.engines.smc.population import Population
from pymc_anytime.engines.smc.stage_plans import Outlook
from pymc_anytime.fitted.reference import Reference
from pymc_anytime.kernels.from_reference import FromReference
from pymc_anytime.model.density import Density

MOST_STAGES = 300
# The next beta is chosen from about this many particles, to keep no more than this share of them effective.
_POOLED, _MOST_KEPT = 4000, 0.99
# A beta is not felt while it changes the log weights of this best share of the particles by less than this many nats.
_BEST_SHARE, _UNFELT = 0.1, 0.01
_SHEDDING = 2


class Tempering:
    """Its ``density`` holds the reference in ``base``, and the ratio of the posterior to it in ``likelihood``."""

    def __init__(self, density: Density, reference: Reference, threshold: float, rng: np.random.Generator) -> None:
        self.density: Any = FromReference(density, reference) if reference.mixture else density
        self.threshold, self.rng, self._reference = threshold, rng, reference
        self.beta = 0.0
        self.growth = 0.0  # the log of beta's ratio from one stage to the next, lately
        # Absurd draws of the prior can make the first betas 1e-88. Stages are forecast from the first that matters.
        self.unfelt = 0.0

    @property
    def finished(self) -> bool:
        """Whether the current target is the posterior."""
        return self.beta == 1

    @property
    def progress(self) -> float:
        """How much of the likelihood the current target holds."""
        return self.beta

    def state(self) -> dict[str, Any]:
        """Return what a checkpoint needs to ``restore`` the current target."""
        return {"beta": self.beta, "growth": self.growth}

    def restore(self, state: dict[str, Any]) -> None:
        """Go back to a saved target."""
        self.beta, self.growth = state["beta"], state["growth"]

    def statistics(self) -> dict[str, float]:
        """Return what ``sample_stats`` says of the current target."""
        return {"beta": self.progress}

    def prepare(self) -> None:
        """Get ready for the first draws."""

    def settle(self, population: Population) -> None:
        """Once the posterior is reached, drop the reference, whose density would slow every move."""
        if self.beta == 1 and isinstance(self.density, FromReference):
            self.density, parts = self.density.inner, population.parts
            prior = self._reference.prior.log_prior(parts.positions)
            parts.likelihood[:], parts.base[:] = parts.target() - prior, prior

    def advance(self, population: Population, threshold: float, hurried: bool) -> np.ndarray:
        """Go to the next target that keeps a ``threshold`` share of the particles, and return their log weights."""
        return self._temper(population, threshold)

    def _temper(self, population: Population, threshold: float, earlier: np.ndarray | None = None) -> np.ndarray:
        largest = step = 1 - self.beta
        chosen: Any = slice(None)
        values = population.pooled(population.likelihood, _POOLED)
        usable = values[~on_a_floor(values)]
        if len(usable) < _POOLED / 10 < population.size / 10:
            # Few of them count, so those are taken from the whole population.
            above = population.likelihood > values[on_a_floor(values)].max(initial=-math.inf)
            if population.group.count(int(above.sum())):
                chosen, values = above, population.pooled(population.likelihood[above], _POOLED)
                usable = values[~on_a_floor(values)]
        if threshold > 0:
            pooled = None if earlier is None else population.pooled(earlier[chosen], _POOLED)
            step = tempering_step(values, min(threshold, _MOST_KEPT), largest, pooled)
        before = max(self.beta, self.unfelt)
        spread = usable.max() - np.quantile(usable, 1 - _BEST_SHARE) if len(usable) else 0.0
        self.unfelt = min(_UNFELT / spread, 1.0) if spread > 0 else 0.0
        if self.beta > 0 and self.beta + step > before:
            growth = math.log((self.beta + step) / before)
            self.growth = (self.growth + growth) / 2 if self.growth else growth
        self.beta = 1.0 if step == largest else min(self.beta + step, 1.0)
        return step * population.likelihood

    def _stages_left(self) -> int:
        if self.beta == 1:
            return 0
        # Where the likelihood dominates and is normal, beta grows by a factor that the dimension fixes.
        loss = float(np.clip(self.threshold, 1 - _MOST_KEPT, _MOST_KEPT)) ** (-2 / self.density.dim) - 1
        normal = math.log1p(loss + math.sqrt(loss * (1 + loss)))
        growth = self.growth or 2 * normal
        stages = -math.log(max(self.beta, self.unfelt)) / math.sqrt(growth * min(growth, normal))
        # A few more shed the worst particles before the best feel anything.
        return int(np.clip(math.ceil(stages) + _SHEDDING * (self.beta < self.unfelt), 1, MOST_STAGES))

    def outlook(self) -> Outlook:
        """Forecast this stage and those to come."""
        return Outlook(np.ones(1 + self._stages_left()), 0.0)

    @property
    def owed(self) -> float:
        """The evaluations of the posterior's density that each particle still needs to be weighted."""
        return 0.0

    @property
    def relative_cost(self) -> float:
        """The cost of evaluating the current target, where the posterior's is 1."""
        return 1.0
