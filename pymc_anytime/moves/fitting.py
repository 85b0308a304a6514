"""Keeps one mixture for each half of the population.

A proposal fitted to the particles that it moves biases the evidence, the more so in high dimension. So
the population is cut into two folds, and each is moved with the other's fit.
"""

from collections.abc import Callable

import numpy as np

from pymc_anytime.core.group import Group
from pymc_anytime.moves.funnel import Funnel, find_funnel
from pymc_anytime.moves.mixture import (
    Mixture,
    Sample,
    choose_tails,
    first_guess,
    improve,
    joined,
    match_gradients,
    merge,
    split,
)
from pymc_anytime.moves.quadratic import Probe, ValueFit

_RUNS = 16
# The points of a fold that a fit looks at. At least so many and so many for each dimension, or half that with
# gradients; and at most so many and so many for each.
_FEWEST, _FEWEST_A_DIMENSION, _MOST, _MOST_A_DIMENSION = 300, 30, 5000, 200
# Moments are helped by gradients or values from this error on, in nats. They are not used at all from this error on,
# in more than so many dimensions.
_NEEDING_HELP, _STARVED, _STARVED_FROM = 0.1, 2.5, 10
# Gradients for each dimension in a quick fit, and in a careful one.
_FEW_GRADIENTS, _MANY_GRADIENTS = 3.5, 10
# A component needs so many effective points, and so many for each dimension.
_COMPONENT, _COMPONENT_A_DIMENSION = 20, 8
# It must raise the other fold's log-likelihood by so much, and so much for each point.
_PRICE, _PRICE_A_POINT = 3, 0.02
# A kernel that takes only the covariance needs a fit whose tails may be light.
_LIGHT_TAILS = 10

# Returns the gradient of the target at each of some points.
Gradients = Callable[[np.ndarray], np.ndarray]


def fold_labels(size: int) -> np.ndarray:
    """Assign particles to folds in long runs, since relatives lie next to each other."""
    return (np.arange(size) * min(_RUNS, size) // max(size, 1) % 2).astype(np.int8)


def _suits(held_out: Sample, candidate: Mixture, from_moments: Mixture) -> bool:
    # The folds share ancestors, so the other one flatters a fit to the moments, by up to all of its error.
    return held_out.score(candidate) + held_out.points.shape[1] ** 2 / 4 > held_out.score(from_moments)


class FoldFits:
    """The two mixtures. They gain or lose components where that fits the other fold better."""

    def __init__(self, group: Group, most_components: int) -> None:
        self._group = group
        self._most_components = most_components
        self._mixtures: list[Mixture] = []
        self._attempts = 0
        self._rest = 0
        self._failures = 0
        self._gradient_rest = self._gradient_failures = self._gradient_wins = 0
        self._values, self._value_rest, self._value_failures = ValueFit(group), 0, 0

    def _sample(self, points: np.ndarray, weights: np.ndarray, members: np.ndarray, most: int) -> Sample:
        chosen = members[:: 1 + len(members) * self._group.size // most]
        total, squares = self._group.sum(np.array([weights[chosen].sum(), weights[chosen] @ weights[chosen]]))
        return Sample(points[chosen], weights[chosen] * (total / squares if squares > 0 else 0), self._group.sum)

    def update(
        self,
        points: np.ndarray,
        weights: np.ndarray,
        folds: np.ndarray,
        effort: float,
        explore: bool,
        gradients: Gradients | None,
        probe: Probe | None,
    ) -> tuple[Mixture, Mixture]:
        """Refit to this worker's weighted points, and return the fit for each fold to use.

        ``effort`` is how many points of a fold to look at, at most. With ``explore``, the search for
        more components does not rest after failures.
        """
        dim = points.shape[1]
        fewest = _FEWEST + _FEWEST_A_DIMENSION * dim // (2 if gradients and not explore else 1)
        most = int(np.clip(effort, fewest, _MOST + _MOST_A_DIMENSION * dim))
        samples = [self._sample(points, weights, np.nonzero((folds != f) & (weights > 0))[0], most) for f in (0, 1)]
        sizes = self._group.sum(np.array([sample.weights.sum() for sample in samples]))
        if sizes.min() < 3:
            samples = [self._sample(points, weights, np.nonzero(weights > 0)[0], most)] * 2
        fresh = not self._mixtures
        if fresh:
            self._mixtures = [first_guess(sample) for sample in samples]
        # Moments alone leave the fit about dim**2 / (4 * size) from a normal target, in Kullback-Leibler divergence.
        error = dim**2 / (4 * max(sizes.min(), 1))
        gradients = gradients if error > _NEEDING_HELP else None
        # With so few particles a fit to the moments follows their accidents, and its proposals keep them there.
        starved = error > _STARVED and dim > _STARVED_FROM

        def use_moments() -> None:
            self._use_moments(samples, sizes.min(), 3 if fresh else 0, explore)

        if gradients:
            # While the gradients' fit keeps winning, the moments' is given only every third chance.
            if (not starved and (explore or self._gradient_wins % 3 == 0)) or self._gradient_failures:
                use_moments()
            self._use_gradients(samples, gradients, explore, starved)
        elif probe and error > _NEEDING_HELP:
            self._use_values(samples, probe, use_moments, explore, error if starved else 0.0)
        else:
            use_moments()
        for fold in (0, 1):
            # Held-out points show how heavy the tails must be to cover the error of the fit, too.
            self._mixtures[fold] = choose_tails(
                self._mixtures[fold], samples[1 - fold], _LIGHT_TAILS * (self._most_components == 1)
            )
        self._samples = samples
        return self._mixtures[0], self._mixtures[1]

    def adopt(self, component: Mixture, share: float) -> None:
        """Give a mode that has joined the population a component of its own, if need be in place of the lightest."""
        for fold, fit in enumerate(self._mixtures):
            grown = joined([fit, component], [1 - share, share])
            kept = np.argsort(-grown.weights)[: self._most_components]
            weights = grown.weights[kept] / grown.weights[kept].sum()
            self._mixtures[fold] = Mixture(weights, grown.means[kept], grown.roots[kept], grown.degrees)

    def funnels(self, discrete: int) -> tuple[Funnel | None, ...]:
        """Return the funnel for each fold to use, from the points of the last ``update``."""
        return tuple(find_funnel(*pair, discrete) for pair in zip(self._mixtures, self._samples, strict=True))

    def _use_moments(self, samples: list[Sample], size: float, steps: int, explore: bool) -> None:
        for fold, sample in enumerate(samples):
            for _ in range(steps or min(2, len(self._mixtures[fold].weights))):
                self._mixtures[fold] = improve(self._mixtures[fold], sample)
        self._rest -= 1
        if explore or self._rest < 0:
            changed = [self._reshape(fold, samples[fold], samples[1 - fold], size) for fold in (0, 1)]
            self._attempts += 1
            self._failures = 0 if any(changed) else self._failures + 1
            self._rest = min(self._failures, 2)

    def _use_gradients(self, samples: list[Sample], gradients: Gradients, explore: bool, always: bool) -> None:
        """Take the fits to the gradients where they suit the other fold better, or ``always``. Rest after failures."""
        self._gradient_rest -= 1
        if self._gradient_rest >= 0 and not (explore or always):
            return
        dim, won = samples[0].points.shape[1], False
        for fold, (sample, held_out) in enumerate(zip(samples, samples[::-1], strict=True)):
            current = self._mixtures[fold]
            wanted = (_MANY_GRADIENTS if explore else _FEW_GRADIENTS) * dim
            few = slice(None, None, max(1, round(len(sample.points) * self._group.size / wanted)))
            part = Sample(sample.points[few], sample.weights[few], sample.reduce)
            candidate = match_gradients(current, part, gradients(part.points))
            if candidate and (always or _suits(held_out, candidate, current)):
                self._mixtures[fold], won = candidate, True
        self._gradient_wins = won * (self._gradient_wins + 1)
        self._gradient_failures = (not won) * (self._gradient_failures + 1)
        self._gradient_rest = self._gradient_failures

    def _use_values(
        self, samples: list[Sample], probe: Probe, use_moments: Callable[[], None], explore: bool, tolerated: float
    ) -> None:
        """Take the fit to the target's values if its error is ``tolerated``, or where it suits the other fold."""
        self._value_rest -= 1
        if self._value_rest >= 0 and not explore:
            use_moments()
            return
        candidate, error = self._values.update(self._mixtures[0], probe) or (None, np.inf)
        if error >= tolerated:
            use_moments()
        won = False
        for fold, held_out in enumerate(samples[::-1]):
            if candidate and (error < tolerated or _suits(held_out, candidate, self._mixtures[fold])):
                self._mixtures[fold], won = candidate, True
        self._value_rest = self._value_failures = (not won) * (self._value_failures + 1)

    def _reshape(self, fold: int, fitted: Sample, held_out: Sample, size: float) -> bool:
        """Try one component more, and one in place of all. Return whether either was taken."""
        current = self._mixtures[fold]
        count, dim = current.means.shape
        candidates = [current]
        if count > 1:
            candidates.append(improve(merge(current), fitted))
        if count < self._most_components and size > (count + 1) * (_COMPONENT + _COMPONENT_A_DIMENSION * dim):
            candidate = split(current, fitted, int(np.argsort(-current.weights)[self._attempts % count]))
            for _ in range(4):
                candidate = improve(candidate, fitted)
            candidates.append(candidate)
        if len(candidates) > 1:
            # Each component slows every independent proposal, so it has to earn its place.
            price = _PRICE + _PRICE_A_POINT * size
            self._mixtures[fold] = max(candidates, key=lambda fit: held_out.score(fit) - price * len(fit.weights))
        return self._mixtures[fold] is not current
