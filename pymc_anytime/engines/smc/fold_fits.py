"""Fits the proposals of each stage: one mixture for each half of the population.

A proposal fitted to the particles that it moves biases the evidence, the more so in high dimension. So the population
is cut into two folds, and each is moved with the other's fit.
"""

from collections.abc import Callable

import numpy as np

from pymc_anytime.engines.smc.population import Population
from pymc_anytime.fitted.fitting import (
    WeightedPoints,
    choose_tails,
    first_guess,
    improve,
    match_gradients,
    resized,
    settle,
)
from pymc_anytime.fitted.funnel import Funnel, find_funnel
from pymc_anytime.fitted.mixture import Mixture, merge

# The points of a fold that a fit looks at. At least this many and this many for each dimension, and at most the same.
_FEWEST, _FEWEST_A_DIMENSION, _MOST, _MOST_A_DIMENSION = 300, 20, 5000, 200
# A fit looks at one point for this many seconds of the pass, and as many for each dimension beyond five. That makes the
# fits a few per cent of the time. A careful one takes this multiple of the points.
_SECONDS_A_POINT, _CAREFUL = 2e-4, 3
# Moments are helped by gradients from this error on, in nats. From this error on, and from this many dimensions, they
# follow the accidents of the particles, and are not used at all.
_NEEDING_HELP, _STARVED, _STARVED_FROM = 0.1, 2.5, 10
_GRADIENTS_A_DIMENSION = 3.5
# A kernel that takes only the covariance needs a fit that may have this many more degrees of freedom.
_LIGHT_TAILS = 10

# Returns the gradient of the target at each of some points.
Gradients = Callable[[np.ndarray], np.ndarray]


def _suits(held_out: WeightedPoints, candidate: Mixture, from_moments: Mixture) -> bool:
    # The folds share ancestors, so the other one flatters a fit to the moments, by up to all of its error.
    return held_out.score(candidate) + held_out.points.shape[1] ** 2 / 4 > held_out.score(from_moments)


def _trimmed(mixture: Mixture, most: int) -> Mixture:
    return merge(mixture) if most == 1 else mixture.part(np.argsort(-mixture.weights, kind="stable")[:most])


class FoldFits:
    """The two mixtures of a pass of these ``seconds``. They start from what is ``known`` of the posterior."""

    def __init__(self, population: Population, most_components: int, seconds: float, known: Mixture | None) -> None:
        self._population, self._most_components, self._seconds = population, most_components, seconds
        self._known = known and _trimmed(known, most_components)
        self.mixtures: list[Mixture] = [self._known] * 2 if self._known else []
        self._updates = 0

    def _sample(self, members: np.ndarray, most: int) -> WeightedPoints:
        population, group = self._population, self._population.group
        (chosen,) = np.nonzero(members & (population.weights > 0))
        chosen = chosen[:: 1 + len(chosen) * group.size // most]
        weights = population.weights[chosen]
        total, squares = group.sum(np.array([weights.sum(), weights @ weights]))
        return WeightedPoints(
            population.positions[chosen], weights * (total / squares if squares > 0 else 0), group.sum
        )

    def update(self, careful: bool, gradients: Gradients | None) -> None:
        """Refit to the weighted population. The fit for each fold is made from the particles of the other."""
        population, dim = self._population, self._population.dim
        population.balance_folds()
        effort = min(self._seconds / _SECONDS_A_POINT / (5 + dim), population.size) * (_CAREFUL if careful else 1)
        most = int(np.clip(effort, _FEWEST + _FEWEST_A_DIMENSION * dim, _MOST + _MOST_A_DIMENSION * dim))
        samples = [self._sample(population.folds != fold, most) for fold in (0, 1)]
        if (size := min(sample.size for sample in samples)) < 3:
            samples = [self._sample(population.folds >= 0, most)] * 2
        self._samples, self._updates = samples, self._updates + 1
        self.mixtures = self.mixtures or [settle(first_guess(sample), sample) for sample in samples]
        # Moments alone leave the fit about dim**2 / (4 * size) from a normal target, in Kullback-Leibler divergence.
        error = dim**2 / (4 * max(size, 1))
        self.mixtures = [
            self._refit(fit, sample, held_out, careful, gradients if error > _NEEDING_HELP else None, error)
            for fit, sample, held_out in zip(self.mixtures, samples, samples[::-1], strict=True)
        ]

    def _refit(
        self,
        fit: Mixture,
        sample: WeightedPoints,
        held_out: WeightedPoints,
        careful: bool,
        gradients: Gradients | None,
        error: float,
    ) -> Mixture:
        dim = sample.points.shape[1]
        starved = gradients is not None and error > _STARVED and dim > _STARVED_FROM
        if not starved:
            for _ in range(min(2, len(fit.weights))):
                fit = improve(fit, sample)
            # Trying other numbers of components costs several fits, and the target changes little in a stage.
            if careful or self._updates % 2:
                fit = resized(fit, sample, held_out, self._most_components)
        if gradients:
            wanted = _GRADIENTS_A_DIMENSION * dim * (_CAREFUL if careful else 1)
            few = slice(None, None, max(1, round(len(sample.points) * self._population.group.size / wanted)))
            part = WeightedPoints(sample.points[few], sample.weights[few], sample.reduce)
            candidate = match_gradients(fit, part, gradients(part.points))
            fit = candidate if candidate and (starved or _suits(held_out, candidate, fit)) else fit
        elif self._known and error > _NEEDING_HELP and _suits(held_out, self._known, fit):
            fit = self._known
        # Held-out points show how heavy the tails must be to cover the error of the fit, too.
        return choose_tails(fit, held_out, _LIGHT_TAILS * (self._most_components == 1))

    def funnels(self, discrete: int) -> tuple[Funnel | None, ...]:
        """Return the funnel for each fold to use, from the points of the last ``update``."""
        return tuple(find_funnel(*pair, discrete) for pair in zip(self.mixtures, self._samples, strict=True))
