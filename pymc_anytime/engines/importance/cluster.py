"""One cluster of the posterior, with its own temperature, surrogate and proposal."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from pymc_anytime.core.resampling import offspring_counts
from pymc_anytime.core.weights import effective_size, on_a_floor
from pymc_anytime.engines.importance.candidates import draw_candidates
from pymc_anytime.engines.importance.proposal import Proposal
from pymc_anytime.engines.importance.surrogate import POINTS_A_CENTRE, Effort, Record, Surrogate
from pymc_anytime.fitted.copula import Copula, fit_copula
from pymc_anytime.fitted.fitting import WeightedPoints, grow, improve
from pymc_anytime.fitted.mixture import Mixture, joined, merge, parameters_of
from pymc_anytime.model.particles import Particles

# Beta is found by this many halvings of its logarithm, from this value up.
_HALVINGS, _LEAST_BETA = 15, 1e-300
# Beta has stalled if it takes more than this many iterations to double.
_PATIENCE = 8
# This many draws for each dimension show a surrogate where it must serve.
_TYPICAL = 60
# The proposal aims at the likelihood to a power that is this much below beta, over the root of the dimension, up
# to this much. A tail that a proposal loses is slow to come back.
_FLATTENING, _MOST_FLATTENING = 0.7, 0.35
# A surrogate whose squared error is one nat says as much as this many real draws for each dimension.
_AS_DRAWS = 1000.0
# A component needs this many effective points for each of its numbers: of candidates, and of real points, which it must
# not fit so closely that it flatters their weights.
_CANDIDATES_A_NUMBER, _POINTS_A_NUMBER, _MOST_COMPONENTS = 3.0, 15.0, 24
# Components are drawn from by this power of their weights, over the draws that they have had for their weight. That
# sends most draws to the end of a tail that is still growing. Each counts as having had this share of the mean.
_EQUALISING, _HEAD_START = 0.5, 0.1
# Beside the fit, there is this share for the elite.
_ELITE_SHARE = 0.15
# A copula that fits better than the mixture takes this share of its draws.
_COPULA_SHARE = 0.75
# The elite, as in the cross-entropy method, is fitted to this many of the likeliest points for each dimension, and is
# given this share of its mean variance everywhere.
_ELITE_POINTS, _LEAST_ELITE = 2, 0.05


class Problem(NamedTuple):
    """What a cluster knows besides its evaluations: the prior, and any noise."""

    log_prior: Callable[[np.ndarray], np.ndarray]
    noisy: bool


@dataclass
class Cluster:
    """``grace`` counts the iterations for which a cluster about a new mode is kept, whatever its weight."""

    mixture: Mixture
    beta: float = 0.0
    record: Record = field(default_factory=Record)
    surrogate: Surrogate | None = None
    elite: Mixture | None = None
    copula: Copula | None = None
    grace: int = 0
    seen: int = 0  # the evaluations that had been made at its last fit
    betas: tuple[float, ...] = ()  # of its last iterations

    def learn_error(self, fresh: Particles) -> None:
        """Try the surrogate on evaluations that it has not seen."""
        possible = np.isfinite(fresh.base)
        if self.surrogate is not None and possible.sum() > 1:
            self.record = self.surrogate.judged(fresh.positions[possible], fresh.likelihood[possible])

    def raise_beta(self, log_weights: np.ndarray, likelihood: np.ndarray, wanted: float) -> None:
        """Raise beta as far as leaves the ``wanted`` effective points of these weights at beta = 0."""
        alive = np.isfinite(log_weights)
        usable = alive if self.beta else alive & ~on_a_floor(likelihood)
        log_weights, likelihood = (values[usable if usable.any() else alive] for values in (log_weights, likelihood))
        likelihood = likelihood - likelihood.max(initial=-math.inf)
        wanted = wanted if self.beta else min(wanted, len(likelihood) / 2)

        def enough(log_beta: float) -> bool:
            return effective_size(log_weights + math.exp(log_beta) * likelihood) >= wanted

        low, high = 0.0 if self.beta == 1 or enough(0.0) else math.log(self.beta or _LEAST_BETA), 0.0
        for _ in range(_HALVINGS if low < high else 0):
            middle = (low + high) / 2
            low, high = (middle, high) if enough(middle) else (low, middle)
        self.beta = math.exp(low)

    def aged(self) -> "Cluster":
        """Return the cluster after one more iteration."""
        return replace(self, grace=max(self.grace - 1, 0), betas=(*self.betas[-_PATIENCE:], self.beta))

    @property
    def stalled(self) -> bool:
        """Whether beta has all but stopped short of one."""
        return len(self.betas) > _PATIENCE and self.beta < min(2 * self.betas[0], 1)

    def refit(
        self, parts: Particles, log_weights: np.ndarray, problem: Problem, effort: Effort, rng: np.random.Generator
    ) -> None:
        """Fit the surrogate to the cluster's evaluations, which have these weights, and the proposal to both."""
        dim, real = parts.positions.shape[1], effective_size(log_weights)
        chosen = self._centres(parts, log_weights, POINTS_A_CENTRE * effort.centres, rng)
        last, self.surrogate = (self.surrogate, self.record), None
        if not real or len(chosen) <= 2 * dim + 2:
            return
        weights, around = np.exp(log_weights - logsumexp(log_weights)), merge(self.mixture)
        self.elite = self._fit_elite(parts, around) if self.beta < 1 and parts.alive.sum() > dim else None
        typical = self.mixture.draw(_TYPICAL * dim, rng)
        self.surrogate = surrogate = Surrogate(
            parts.positions[chosen], parts.likelihood[chosen], self.beta, typical, effort, last, problem.noisy
        )

        def flattened(points: np.ndarray) -> np.ndarray:
            return np.asarray(
                (1 - min(_FLATTENING / math.sqrt(dim), _MOST_FLATTENING)) * surrogate.tempered(points)
                + problem.log_prior(points)
            )

        candidates, chances = draw_candidates(flattened, self.proposal(), effort.candidates, problem.noisy, rng)
        effective = 1 / (chances @ chances) if chances.any() else 0.0

        if problem.noisy:
            # A regression on noisy values knows no more than this many exact draws would.
            effective = min(effective, len(chosen) / max(self.record.error, 1))
        # Real points count as far as the surrogate errs.
        trusted = min(effective, _AS_DRAWS * dim / self.record.error)
        share = trusted / (trusted + real * min(self.record.error, 1))
        noises = np.array([share**2 / max(effective, 1), (1 - share) ** 2 / real])
        count = np.clip(
            1 / (noises @ [_CANDIDATES_A_NUMBER, _POINTS_A_NUMBER] * parameters_of(dim)), 1, _MOST_COMPONENTS
        )
        masses = np.append(share * chances, (1 - share) * weights) / noises.sum()
        sample = _condensed(np.vstack([candidates, parts.positions]), masses, effort.candidates // 3, rng)
        self.mixture = grow(improve(improve(around, sample), sample), sample, int(count))
        self.copula = _better_copula(self.mixture, sample.points, sample.weights)

    def _centres(self, parts: Particles, log_weights: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
        """Choose the surrogate's points: those of most weight, and some at random nearby, which show the walls."""
        (possible,) = np.nonzero(np.isfinite(parts.base))
        # The latest points lie nearest, so the others need not be measured.
        nearness, recent = np.full(len(possible), -math.inf), slice(-4 * count, None)
        nearness[recent] = self.mixture.log_density(parts.positions[possible[recent]])
        nearness += rng.gumbel(size=len(possible)) * math.sqrt(parts.positions.shape[1])
        ranks = np.maximum(_ranks(log_weights[possible]), _ranks(nearness))
        return possible[np.argsort(-ranks, kind="stable")[:count]]

    def _fit_elite(self, parts: Particles, around: Mixture) -> Mixture:
        """Return one component about the likeliest points, so that a narrow peak is found before it has weight."""
        dim = parts.positions.shape[1]
        best = parts.positions[np.argsort(-parts.likelihood)[: min(_ELITE_POINTS * (dim + 1), parts.alive.sum())]]
        scores, weights = around.whiten(best)[0][0], np.log((len(best) + 1) / (1 + np.arange(len(best))))
        mean, covariance = weights @ scores / weights.sum(), np.atleast_2d(np.cov(scores.T, aweights=weights, ddof=0))
        root = np.linalg.cholesky(
            covariance + max(_LEAST_ELITE * covariance.trace() / dim, np.finfo(float).eps) * np.eye(dim)
        )
        return replace(around, means=around.means + around.roots[0] @ mean, roots=around.roots @ root)

    def proposal(self, log_draws: np.ndarray | None = None) -> Proposal:
        """Return the fits and the elite. Components at whose means the ``log_draws`` so far are few get more."""
        weights = self.mixture.weights**_EQUALISING
        if log_draws is not None:
            had = np.exp(log_draws - self.mixture.log_density(self.mixture.means))
            weights = weights / (had + _HEAD_START * (self.mixture.weights @ had) + 1)
        parts = [replace(self.mixture, weights=weights / weights.sum()), *([self.elite] if self.elite else [])]
        shares = [1 - _COPULA_SHARE * bool(self.copula), _ELITE_SHARE][: len(parts)]
        if self.copula is None:
            return Proposal(joined(parts, shares))
        return Proposal(joined(parts, shares), (self.copula,), (_COPULA_SHARE / (_COPULA_SHARE + sum(shares)),))


def _condensed(points: np.ndarray, weights: np.ndarray, most: int, rng: np.random.Generator) -> WeightedPoints:
    """Return no more than ``most`` of the points, with weights that stand for all."""
    copies = offspring_counts(weights / weights.sum(), most, "systematic", rng)
    return WeightedPoints(points[copies > 0], copies[copies > 0] * (weights.sum() / most))


def _better_copula(mixture: Mixture, points: np.ndarray, weights: np.ndarray) -> Copula | None:
    """Return a copula for the points that a mixture was fitted to, if it does better by Akaike's criterion."""
    if (fit := fit_copula(points, weights, mixture.degrees)) is None:
        return None
    copula, numbers = fit
    gain = weights @ (copula.log_density(points) - mixture.log_density(points))
    return copula if gain > numbers - len(mixture.weights) * parameters_of(points.shape[1]) else None


def _ranks(values: np.ndarray) -> np.ndarray:
    return np.argsort(np.argsort(values, kind="stable"), kind="stable")
