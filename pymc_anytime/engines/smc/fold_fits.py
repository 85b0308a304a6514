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

_FEWEST_POINTS = 300  # of a fold that a fit looks at, however short the pass is
_FEWEST_POINTS_A_DIMENSION = 20  # that it looks at besides, since a covariance needs more in more dimensions
_MOST_POINTS = 5000  # of a fold that a fit looks at; more would hardly improve it
_MOST_POINTS_A_DIMENSION = 200  # that it may look at besides
_SECONDS_A_NUMBER = 2e-4  # of the pass, for each number that a fit looks at; fits then take a few per cent of the time
_FIXED_NUMBERS_A_POINT = 5  # a point counts as its coordinates and this many more, for the work that any point takes
_CAREFUL_FACTOR = 3  # on the points and the gradients of a careful fit, which serves the draws and the bridge
_FEWEST_EFFECTIVE = 3  # points of a fold; with fewer there is nothing to fit to, so both fits use all particles
_IMPROVING_STEPS = 2  # of expectation maximisation in each stage; the fit goes on from that of the last stage
_POOR_FIT_ERROR = 0.1  # nats; if the moments err by more, gradients or a known fit are tried as well
_USELESS_FIT_ERROR = 2.5  # nats; if they err by more, they follow chance, and only gradients are used
_FEW_DIMENSIONS = 10  # up to here the moments are used, whatever their error
_GRADIENTS_A_DIMENSION = 3.5  # for one fit; a normal's precision is determined by one for each dimension
_FURTHER_DEGREES = 10  # of freedom that a fit's tails may have besides, if the kernel uses only its covariance

# Returns the gradient of the target at each of some points.
Gradients = Callable[[np.ndarray], np.ndarray]


def _beats_moments(candidate: Mixture, from_moments: Mixture, held_out: WeightedPoints) -> bool:
    """Return whether a candidate predicts the other fold better than a fit to the moments does."""
    # The folds share ancestors, so the held-out score of a fit to the moments is too high, by up to all of its error.
    optimism = held_out.points.shape[1] ** 2 / 4
    return held_out.score(candidate) + optimism > held_out.score(from_moments)


def _with_at_most(mixture: Mixture, components: int) -> Mixture:
    if components == 1:
        return merge(mixture)
    return mixture.part(np.argsort(-mixture.weights, kind="stable")[:components])


class FoldFits:
    """The two mixtures of a pass of these ``seconds``. They start from what is ``known`` of the posterior."""

    def __init__(self, population: Population, most_components: int, seconds: float, known: Mixture | None) -> None:
        self._population = population
        self._most_components = most_components
        self._seconds = seconds
        self._known = _with_at_most(known, most_components) if known else None
        self.mixtures: list[Mixture] = [self._known, self._known] if self._known else []
        self._samples: list[WeightedPoints] = []  # that the mixtures were last fitted to
        self._updates = 0

    def update(self, careful: bool, gradients: Gradients | None) -> None:
        """Refit to the weighted population. The fit for each fold is made from the particles of the other."""
        population = self._population
        population.balance_folds()
        most = self._affordable_points(careful)
        samples = [self._sample(population.folds != fold, most) for fold in (0, 1)]
        effective = min(sample.size for sample in samples)
        if effective < _FEWEST_EFFECTIVE:
            whole = self._sample(np.ones(len(population.folds), dtype=bool), most)
            samples = [whole, whole]
        self._samples = samples
        self._updates += 1
        if not self.mixtures:
            self.mixtures = [settle(first_guess(sample), sample) for sample in samples]

        # Moments alone leave the fit about this far from a normal target, in Kullback-Leibler divergence.
        error = population.dim**2 / (4 * max(effective, 1))
        if error <= _POOR_FIT_ERROR:
            gradients = None
        self.mixtures = [
            self._refit(fit, sample, held_out, careful, gradients, error)
            for fit, sample, held_out in zip(self.mixtures, samples, samples[::-1], strict=True)
        ]

    def funnels(self, discrete: int) -> tuple[Funnel | None, ...]:
        """Return the funnel for each fold to use, from the points of the last ``update``."""
        return tuple(
            find_funnel(fit, sample, discrete) for fit, sample in zip(self.mixtures, self._samples, strict=True)
        )

    def _affordable_points(self, careful: bool) -> int:
        dim = self._population.dim
        points = min(self._seconds / _SECONDS_A_NUMBER / (_FIXED_NUMBERS_A_POINT + dim), self._population.size)
        if careful:
            points *= _CAREFUL_FACTOR
        fewest = _FEWEST_POINTS + _FEWEST_POINTS_A_DIMENSION * dim
        most = _MOST_POINTS + _MOST_POINTS_A_DIMENSION * dim
        return int(np.clip(points, fewest, most))

    def _sample(self, members: np.ndarray, most: int) -> WeightedPoints:
        """Return about ``most`` evenly spaced ``members``, with weights that add up to their effective size."""
        population = self._population
        group = population.group
        chosen = np.flatnonzero(members & (population.weights > 0))
        chosen = chosen[:: 1 + len(chosen) * group.size // most]
        weights = population.weights[chosen]
        total, squares = group.sum(np.array([weights.sum(), weights @ weights]))
        scale = total / squares if squares > 0 else 0
        return WeightedPoints(population.positions[chosen], weights * scale, group.sum)

    def _refit(
        self,
        fit: Mixture,
        sample: WeightedPoints,
        held_out: WeightedPoints,
        careful: bool,
        gradients: Gradients | None,
        error: float,
    ) -> Mixture:
        """Return one fold's next mixture. The ``error`` is what a fit to the moments is expected to have, in nats."""
        dim = self._population.dim
        gradients_only = gradients is not None and error > _USELESS_FIT_ERROR and dim > _FEW_DIMENSIONS
        if not gradients_only:
            fit = self._fit_to_moments(fit, sample, held_out, careful)
        if gradients:
            candidate = self._fit_to_gradients(fit, sample, careful, gradients)
            if candidate and (gradients_only or _beats_moments(candidate, fit, held_out)):
                fit = candidate
        elif self._known and error > _POOR_FIT_ERROR and _beats_moments(self._known, fit, held_out):
            fit = self._known
        # Held-out points show how heavy the tails must be to cover the error of the fit, too.
        further_degrees = _FURTHER_DEGREES if self._most_components == 1 else 0
        return choose_tails(fit, held_out, further_degrees)

    def _fit_to_moments(self, fit: Mixture, sample: WeightedPoints, held_out: WeightedPoints, careful: bool) -> Mixture:
        for _ in range(min(_IMPROVING_STEPS, len(fit.weights))):
            fit = improve(fit, sample)
        # Trying other numbers of components costs several fits, and the target changes little in a stage.
        if careful or self._updates % 2 == 1:
            fit = resized(fit, sample, held_out, self._most_components)
        return fit

    def _fit_to_gradients(
        self, fit: Mixture, sample: WeightedPoints, careful: bool, gradients: Gradients
    ) -> Mixture | None:
        wanted = _GRADIENTS_A_DIMENSION * self._population.dim
        if careful:
            wanted *= _CAREFUL_FACTOR
        stride = max(1, round(len(sample.points) * self._population.group.size / wanted))
        few = WeightedPoints(sample.points[::stride], sample.weights[::stride], sample.reduce)
        return match_gradients(fit, few, gradients(few.points))
