"""Keeps a model's particle filters suited to where importance sampling evaluates them."""

import math

import numpy as np

from pymc_anytime.core.weights import effective_size
from pymc_anytime.diagnostics.importance_weights import pareto_k, truncated
from pymc_anytime.diagnostics.precision import FEWEST_PARTICLES
from pymc_anytime.engines.importance.checks import HEAVIEST_TAIL
from pymc_anytime.model.particles import Particles
from pymc_anytime.passes.allowance import INSTANT
from pymc_anytime.passes.evaluator import Evaluator
from pymc_anytime.passes.filter_sizes import FilterSizer
from pymc_anytime.statespace.filtered_density import FilteredDensity

_GUIDE_GAIN = 2.0  # nats by which a point must be better to replace the guide; a smaller gain may be a filter's luck
_BETA_HORIZON = 3  # the factor by which beta may grow before filters that have just grown are too small again
_QUIET_SD = 0.2  # of the log-likelihood's estimate; less noise does not mislead a surrogate
_FEWEST_EVALUATIONS = 200  # that larger filters must leave time for, or there would be no sample to speak of
_MOST_GROWTH = 5  # the factor on their size at one time; a large variance falls faster than the inverse of the size
REPEATED_WEIGHTS = 3  # of the largest, which are estimated again if the sample fails its checks; luck strikes seldom
_MOST_KEPT_VARIANCE = 3.0  # of the log-likelihood; noisier estimates run low, so larger filters replace them


class FilterControl:
    """Sizes and guides the filters. An importance sample may mix estimates of any sizes, as each is unbiased."""

    def __init__(self, density: FilteredDensity, evaluator: Evaluator) -> None:
        # The variance of a tempered weight grows as the square of beta.
        self.sizer = FilterSizer(density, evaluator, horizon=_BETA_HORIZON**2, weights=True)
        self._density = density
        self._evaluator = evaluator
        self._guide_log_density = -math.inf

    @property
    def quiet(self) -> bool:
        """Whether the filters' noise has been measured, and is slight."""
        return self.sizer.noise() < _QUIET_SD

    def guide_by(self, parts: Particles) -> None:
        """Let each filter search for its twist from that of the best point so far.

        The guide is fixed before the next draws are made, so their estimates stay unbiased.
        """
        log_densities = parts.target()
        if log_densities.max() > self._guide_log_density + _GUIDE_GAIN:
            self._guide_log_density = log_densities.max()
            theta = self._density.theta(parts.positions[log_densities.argmax()])
            for term in self._density.terms:
                term.filter.guide_by(theta[term.theta], term.data)

    def forget_guides(self) -> None:
        """Leave the filters as other chains expect them."""
        self._guide_log_density = -math.inf
        for term in self._density.terms:
            term.filter.guide_by(None, term.data)

    def repeat_largest(self, parts: Particles, log_weights: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Return log weights of which the largest have been estimated again. They serve the checks, and no estimate.

        A large weight may mark a place that the proposals lack, or be a filter's noise. Only the former is large again.
        """
        fails = pareto_k(log_weights) > HEAVIEST_TAIL or effective_size(log_weights) < FEWEST_PARTICLES
        if not fails or effective_size(truncated(log_weights)) < FEWEST_PARTICLES:
            return log_weights
        evaluator = self._evaluator
        group = evaluator.group
        largest = np.argsort(-log_weights, kind="stable")[:REPEATED_WEIGHTS]
        own = largest[group.rank :: group.size]
        self._density.reseed(rng)
        until = max(evaluator.allowance.end, evaluator.now() + 2 * REPEATED_WEIGHTS * evaluator.cost)
        rows, _ = evaluator.evaluate(self._density, parts.positions[own], until)
        repeated = log_weights.copy()
        for places, again in group.gather((own[: len(rows)], self._density.parts(rows).likelihood)):
            repeated[places] += np.nan_to_num(again, nan=-math.inf, neginf=-math.inf) - parts.likelihood[places]
        return repeated

    def resize(
        self, positions: np.ndarray, beta: float, seconds: float, seconds_left: float, rng: np.random.Generator
    ) -> bool:
        """Size the filters for some positions, and return whether the evaluations so far are too noisy to keep."""
        affordable_growth = seconds_left / max(_FEWEST_EVALUATIONS * self._evaluator.cost, INSTANT)
        most_growth = min(affordable_growth, _MOST_GROWTH)
        setup = self.sizer.resized(positions, (0, beta, 1.0), seconds, most_growth, rng)
        grown = any(size > term.size for (_, size), term in zip(setup, self._density.terms, strict=True))
        too_noisy = self.sizer.noise() ** 2 > _MOST_KEPT_VARIANCE
        self._density.configure(setup)
        return grown and too_noisy
