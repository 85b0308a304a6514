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

MOST_STAGES = 300  # that are ever forecast, so that a wild forecast does not leave the present stage without time
_POOLED_PARTICLES = 4000  # that the next beta is chosen from; more would cost time and hardly change it
_HIGHEST_THRESHOLD = 0.99  # the share of the particles that stay effective; at one, beta could not grow
_BEST_SHARE = 0.1  # of the particles, whose log-likelihoods show whether a beta is negligible
_NEGLIGIBLE_NATS = 0.01  # a beta is negligible while it changes the log weights among those particles by less
_NEGLIGIBLE_STAGES = 2  # that are expected while beta is negligible; they only remove the worst particles


def _informative_particles(population: Population) -> tuple[np.ndarray | slice, np.ndarray]:
    """Return the particles from which to choose the next beta, and a pooled sample of their log-likelihoods.

    These are usually all. If most lie on a floor, such as -1e300, a sample of all would hold too few of the others.
    """
    values = population.pooled(population.likelihood, _POOLED_PARTICLES)
    on_floor = on_a_floor(values)
    if population.size > _POOLED_PARTICLES and (~on_floor).sum() < _POOLED_PARTICLES / 10:
        above = population.likelihood > values[on_floor].max(initial=-math.inf)
        if population.group.count(int(above.sum())):
            return above, population.pooled(population.likelihood[above], _POOLED_PARTICLES)
    return slice(None), values


def _largest_negligible_beta(log_likelihoods: np.ndarray) -> float:
    """Return the beta up to which the best particles keep all but equal weights."""
    usable = log_likelihoods[~on_a_floor(log_likelihoods)]
    if not len(usable):
        return 0.0
    spread = usable.max() - np.quantile(usable, 1 - _BEST_SHARE)
    return min(_NEGLIGIBLE_NATS / spread, 1.0) if spread > 0 else 0.0


class Tempering:
    """Chooses each target in turn.

    Its ``density`` puts the log density of the reference in a particle's ``base``, and the log ratio of the posterior
    to the reference in its ``likelihood``.
    """

    def __init__(self, density: Density, reference: Reference, threshold: float, rng: np.random.Generator) -> None:
        self.density: Any = FromReference(density, reference) if reference.mixture else density
        self.threshold = threshold
        self.rng = rng
        self._reference = reference
        self.beta = 0.0
        self._growth = 0.0  # the log of beta's ratio from one stage to the next, lately
        # Absurd draws of the prior can make the first betas 1e-88. Stages are forecast from the first that matters.
        self._negligible_beta = 0.0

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
        return {"beta": self.beta, "growth": self._growth}

    def restore(self, state: dict[str, Any]) -> None:
        """Go back to a saved target."""
        self.beta = state["beta"]
        self._growth = state["growth"]

    def statistics(self) -> dict[str, float]:
        """Return what ``sample_stats`` says of the current target."""
        return {"beta": self.progress}

    def prepare(self) -> None:
        """Get ready for the first draws."""

    def drop_reference_if_finished(self, population: Population) -> None:
        """Once the posterior is reached, drop the reference, whose density would slow every move."""
        if self.beta == 1 and isinstance(self.density, FromReference):
            self.density = self.density.inner
            parts = population.parts
            prior = self._reference.prior.log_prior(parts.positions)
            parts.likelihood[:] = parts.target() - prior
            parts.base[:] = prior

    def advance(self, population: Population, threshold: float, hurried: bool) -> np.ndarray:
        """Go to the next target that keeps a ``threshold`` share of the particles, and return their log weights.

        A pass is ``hurried`` if this must be its last stage. Its threshold is then zero.
        """
        return self._temper(population, threshold)

    def _temper(self, population: Population, threshold: float, earlier: np.ndarray | None = None) -> np.ndarray:
        """Raise beta, and return the log weights that this adds to any ``earlier`` ones."""
        chosen, values = _informative_particles(population)
        remaining = 1 - self.beta
        step = remaining
        if threshold > 0:
            log_weights = None if earlier is None else population.pooled(earlier[chosen], _POOLED_PARTICLES)
            step = tempering_step(values, min(threshold, _HIGHEST_THRESHOLD), remaining, log_weights)
        self._learn_growth(self.beta + step)
        self._negligible_beta = _largest_negligible_beta(values)
        self.beta = 1.0 if step == remaining else min(self.beta + step, 1.0)
        return step * population.likelihood

    def _learn_growth(self, next_beta: float) -> None:
        before = max(self.beta, self._negligible_beta)
        if self.beta > 0 and next_beta > before:
            growth = math.log(next_beta / before)
            self._growth = (self._growth + growth) / 2 if self._growth else growth

    def _normal_growth(self) -> float:
        """Return the log of beta's ratio between stages, if the likelihood is normal and dominates the prior."""
        threshold = float(np.clip(self.threshold, 1 - _HIGHEST_THRESHOLD, _HIGHEST_THRESHOLD))
        loss = threshold ** (-2 / self.density.dim) - 1
        return math.log1p(loss + math.sqrt(loss * (1 + loss)))

    def _stages_left(self) -> int:
        if self.beta == 1:
            return 0
        # Beta grows fastest at first. Its growth is expected to fall halfway, geometrically, to that for a normal.
        normal = self._normal_growth()
        recent = self._growth or 2 * normal
        expected = math.sqrt(recent * min(recent, normal))
        stages = math.ceil(-math.log(max(self.beta, self._negligible_beta)) / expected)
        if self.beta < self._negligible_beta:
            stages += _NEGLIGIBLE_STAGES
        return int(np.clip(stages, 1, MOST_STAGES))

    def outlook(self) -> Outlook:
        """Forecast this stage and those to come."""
        return Outlook(np.ones(1 + self._stages_left()), self.weighting_cost)

    @property
    def weighting_cost(self) -> float:
        """The evaluations of the posterior's density that each particle needs for its remaining weights."""
        return 0.0

    @property
    def relative_cost(self) -> float:
        """The cost of evaluating the current target, where the posterior's is 1."""
        return 1.0
