"""Keeps a model's particle filters suited to where importance sampling evaluates them."""

import math

import numpy as np

from pymc_anytime.core.weights import effective_size
from pymc_anytime.diagnostics.importance_weights import pareto_k, truncated
from pymc_anytime.diagnostics.precision import FEWEST_PARTICLES
from pymc_anytime.engines.importance.checks import HEAVIEST_TAIL
from pymc_anytime.model.particles import Particles
from pymc_anytime.passes.budget import INSTANT
from pymc_anytime.passes.evaluator import Evaluator
from pymc_anytime.passes.filter_sizes import FilterSizer
from pymc_anytime.statespace.filtered_density import FilteredDensity

# The filters are guided by the best point again, once that is this many nats better.
_RECENTRED = 2.0
# Larger filters should serve until beta has grown by this factor.
_STRIDE = 3
# Noise with a smaller standard deviation does not mislead a surrogate.
_QUIET = 0.2
# Larger filters must leave time for this many evaluations.
_FEWEST_EVALUATIONS = 200
# They grow by no more than this factor at once, as a large variance falls faster than the inverse of their size.
_MOST_GROWTH = 5
# This many of the largest weights are estimated again, if they fail the checks.
REPEATED = 3
# Estimates with a larger variance are dropped once the filters have grown.
_MOST_KEPT_VARIANCE = 3.0


class Filters:
    """An importance sample may mix estimates from filters of any size, as each is unbiased."""

    def __init__(self, density: FilteredDensity, evaluator: Evaluator) -> None:
        self.sizer = FilterSizer(density, evaluator, horizon=_STRIDE**2, weights=True)
        self._density, self._evaluator = density, evaluator
        self._guided = -math.inf  # the log density at the point that guides them

    @property
    def quiet(self) -> bool:
        """Whether their noise has been found to be slight."""
        return self.sizer.noise() < _QUIET

    def guide_by(self, parts: Particles) -> None:
        """Start the searches for twists from the best point's. That is fixed before the draws, which stay unbiased."""
        values = parts.target()
        if values.max() > self._guided + _RECENTRED:
            self._guided, theta = values.max(), self._density.theta(parts.positions[values.argmax()])
            for term in self._density.terms:
                term.filter.guide_by(theta[term.theta], term.data)

    def forget_guides(self) -> None:
        """Leave the filters as other chains expect them."""
        self._guided = -math.inf
        for term in self._density.terms:
            term.filter.guide_by(None, term.data)

    def without_luck(self, parts: Particles, log_weights: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Return log weights of which the largest have been estimated again. They serve the checks, and no estimate.

        A weight that stands out may show a place that the proposals lack, or a filter's luck. Only the first recurs.
        """
        fails = pareto_k(log_weights) > HEAVIEST_TAIL or effective_size(log_weights) < FEWEST_PARTICLES
        if not fails or effective_size(truncated(log_weights)) < FEWEST_PARTICLES:
            return log_weights
        evaluator, checked = self._evaluator, log_weights.copy()
        own = np.argsort(-log_weights, kind="stable")[:REPEATED][evaluator.group.rank :: evaluator.group.size]
        self._density.reseed(rng)
        until = max(evaluator.allowance.end, evaluator.now() + 2 * REPEATED * evaluator.cost)
        rows = evaluator.evaluate(self._density, parts.positions[own], until)[0]
        for places, again in evaluator.group.gather((own[: len(rows)], self._density.parts(rows).likelihood)):
            checked[places] += np.nan_to_num(again, nan=-math.inf, neginf=-math.inf) - parts.likelihood[places]
        return checked

    def resize(self, positions: np.ndarray, beta: float, total: float, left: float, rng: np.random.Generator) -> bool:
        """Size them for some positions, and return whether the evaluations so far are too noisy to keep."""
        density, affordable = self._density, left / max(_FEWEST_EVALUATIONS * self._evaluator.cost, INSTANT)
        most_growth = min(affordable, _MOST_GROWTH)
        setup = self.sizer.resized(positions, (0, beta, 1.0), total, most_growth, rng)
        grown = any(new[1] > old[1] for new, old in zip(setup, density.setup, strict=True))
        too_noisy = self.sizer.noise() ** 2 > _MOST_KEPT_VARIANCE
        density.configure(setup)
        return grown and too_noisy
