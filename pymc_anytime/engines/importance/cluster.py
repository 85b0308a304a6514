"""One cluster of the posterior, with its own temperature, surrogate and proposal.

A cluster's proposal is fitted to its real evaluations, and to *candidates*: cheap, weighted draws of its surrogate.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import logsumexp

from pymc_anytime.core.resampling import offspring_counts
from pymc_anytime.core.weights import effective_size, on_a_floor
from pymc_anytime.engines.importance.candidates import LogDensity, draw_candidates
from pymc_anytime.engines.importance.proposal import Proposal
from pymc_anytime.engines.importance.surrogate import POINTS_A_CENTRE, FitEffort, Surrogate, SurrogateRecord
from pymc_anytime.fitted.copula import Copula, fit_copula
from pymc_anytime.fitted.fitting import WeightedPoints, grow, improve
from pymc_anytime.fitted.mixture import Mixture, joined, merge, parameters_of
from pymc_anytime.model.particles import Particles

_BISECTIONS = 15  # of the logarithm of beta; from the least beta, they find it within a few per cent
_LEAST_BETA = 1e-300  # where the first bisection starts; it is near the least that a float holds
_PATIENCE = 8  # iterations; a beta that takes more to double has stalled
_TYPICAL_A_DIMENSION = 60  # draws of the mixture; they give the coordinates in which the surrogate is fitted
_RECENT_A_POINT = 4  # of the latest evaluations that are measured for nearness, for each point of the surrogate

# The proposal aims at a flattened likelihood, since a tail that it loses is slow to come back.
_FLATTENING = 0.7  # over the root of the dimension, this is the share by which the power is below beta
_MOST_FLATTENING = 0.35  # that share at most, so that in few dimensions the weights stay even

_SURROGATE_WORTH = 1000.0  # real draws for each dimension that say as much as a surrogate with a squared error of one
_CANDIDATES_A_PARAMETER = 3.0  # effective candidates that a component needs for each of its parameters
_POINTS_A_PARAMETER = 15.0  # real points that it needs instead; more, since overfitting them would bias their weights
_MOST_COMPONENTS = 24  # of a cluster's mixture; each must be evaluated at every point from then on
_CANDIDATES_A_FITTED_POINT = 3  # candidates for each point that is fitted to; many have next to no weight

_EQUALISING_POWER = 0.5  # of its weight by which a component is drawn from, so that light ones are explored too
_HEAD_START = 0.1  # of the mean draws of a component; added to each one's count, lest a new one get all draws
_COPULA_SHARE = 0.75  # of the mixture's draws that go to a copula which fits better; the rest guard against its errors

# The elite, as in the cross-entropy method, is one component about the likeliest points.
_ELITE_SHARE = 0.15  # of the draws, beside a share of one for the mixture; it is small, since the elite is a guess
_ELITE_POINTS_A_DIMENSION = 2  # twice as many as determine a covariance
_LEAST_ELITE_VARIANCE = 0.05  # of its mean variance, which it has in every direction, so that it cannot collapse


@dataclass
class Cluster:
    """A part of the posterior that is tempered and fitted by itself."""

    mixture: Mixture
    beta: float = 0.0
    record: SurrogateRecord = field(default_factory=SurrogateRecord)
    surrogate: Surrogate | None = None
    elite: Mixture | None = None
    copula: Copula | None = None
    grace: int = 0  # the further iterations for which a cluster about a new mode is kept, whatever its weight
    seen: int = 0  # the evaluations that had been made at its last fit
    betas: tuple[float, ...] = ()  # of its last iterations

    def learn_error(self, fresh: Particles) -> None:
        """Try the surrogate on evaluations that it has not seen."""
        possible = np.isfinite(fresh.base)
        if self.surrogate is not None and possible.sum() > 1:
            self.record = self.surrogate.record_after(fresh.positions[possible], fresh.likelihood[possible])

    def raise_beta(self, log_weights: np.ndarray, likelihood: np.ndarray, wanted: float) -> None:
        """Raise beta as far as leaves the ``wanted`` effective points. The ``log_weights`` are those at beta = 0."""
        if self.beta == 1:
            return
        usable = np.isfinite(log_weights)
        if self.beta == 0:
            # Any positive beta loses the points on a floor, such as -1e300, so they must not hold the first one back.
            above_floors = usable & ~on_a_floor(likelihood)
            if above_floors.any():
                usable = above_floors
            wanted = min(wanted, usable.sum() / 2)
        log_weights = log_weights[usable]
        likelihood = likelihood[usable] - likelihood[usable].max(initial=-math.inf)

        def leaves_enough(log_beta: float) -> bool:
            return effective_size(log_weights + math.exp(log_beta) * likelihood) >= wanted

        if leaves_enough(0.0):
            self.beta = 1.0
            return
        low = math.log(self.beta or _LEAST_BETA)
        high = 0.0
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            if leaves_enough(middle):
                low = middle
            else:
                high = middle
        self.beta = math.exp(low)

    def aged(self) -> "Cluster":
        """Return the cluster after one more iteration."""
        return replace(self, grace=max(self.grace - 1, 0), betas=(*self.betas[-_PATIENCE:], self.beta))

    @property
    def stalled(self) -> bool:
        """Whether beta has all but stopped short of one."""
        return len(self.betas) > _PATIENCE and self.beta < min(2 * self.betas[0], 1)

    def refit(
        self,
        parts: Particles,
        log_weights: np.ndarray,
        log_prior: LogDensity,
        noisy: bool,
        effort: FitEffort,
        rng: np.random.Generator,
    ) -> None:
        """Fit the surrogate to the cluster's evaluations, which have these weights, and the proposal to both."""
        dim = parts.positions.shape[1]
        chosen = self._surrogate_points(parts, log_weights, POINTS_A_CENTRE * effort.centres, rng)
        if not effective_size(log_weights) or len(chosen) <= 2 * dim + 2:
            # They would not even determine a quadratic in each coordinate.
            self.surrogate = None
            return
        merged = merge(self.mixture)
        self.elite = self._fit_elite(parts, merged) if self.beta < 1 and parts.alive.sum() > dim else None

        typical = self.mixture.draw(_TYPICAL_A_DIMENSION * dim, rng)
        points = parts.positions[chosen]
        values = parts.likelihood[chosen]
        surrogate = Surrogate(points, values, self.beta, typical, effort, self.surrogate, self.record, noisy)
        self.surrogate = surrogate

        power = 1 - min(_FLATTENING / math.sqrt(dim), _MOST_FLATTENING)

        def flattened(points: np.ndarray) -> np.ndarray:
            return np.asarray(power * surrogate.tempered(points) + log_prior(points))

        candidates, candidate_weights = draw_candidates(flattened, self.proposal(), effort.candidates, noisy, rng)
        # A regression on noisy values knows no more than this many exact draws would.
        most_effective = len(chosen) / max(self.record.squared_error, 1) if noisy else math.inf
        weights, components = self._joint_weights(candidate_weights, most_effective, log_weights)
        most_points = effort.candidates // _CANDIDATES_A_FITTED_POINT
        sample = _condensed(np.vstack([candidates, parts.positions]), weights, most_points, rng)
        self.mixture = grow(improve(improve(merged, sample), sample), sample, components)
        self.copula = _better_copula(self.mixture, sample.points, sample.weights)

    def proposal(self, log_draws: np.ndarray | None = None) -> Proposal:
        """Return the mixture, with any elite and any copula.

        The ``log_draws`` are the log density of all draws so far at each component's mean. Components that have had few
        draws for their weight get more, which sends most draws to the end of a tail that is still growing.
        """
        weights = self.mixture.weights**_EQUALISING_POWER
        if log_draws is not None:
            draws = np.exp(log_draws - self.mixture.log_density(self.mixture.means))
            weights = weights / (draws + _HEAD_START * (self.mixture.weights @ draws) + 1)
        mixtures = [replace(self.mixture, weights=weights / weights.sum())]
        shares = [1.0 if self.copula is None else 1 - _COPULA_SHARE]
        if self.elite is not None:
            mixtures.append(self.elite)
            shares.append(_ELITE_SHARE)
        mixture = joined(mixtures, shares)
        if self.copula is None:
            return Proposal(mixture)
        return Proposal(mixture, (self.copula,), (_COPULA_SHARE / (_COPULA_SHARE + sum(shares)),))

    def _joint_weights(
        self, candidate_weights: np.ndarray, most_effective: float, log_weights: np.ndarray
    ) -> tuple[np.ndarray, int]:
        """Return the weights of the candidates and then of the real points, and the components that they determine.

        Real points count as far as the surrogate errs. The weights add up to the effective size of both together.
        """
        dim = self.mixture.means.shape[1]
        error = self.record.squared_error
        effective_real = effective_size(log_weights)
        effective_candidates = 1 / (candidate_weights @ candidate_weights) if candidate_weights.any() else 0.0
        effective_candidates = min(effective_candidates, most_effective)
        trusted = min(effective_candidates, _SURROGATE_WORTH * dim / error)
        share = trusted / (trusted + effective_real * min(error, 1))

        # These are the two sets' parts in the variance of a mean over both.
        variances = np.array([share**2 / max(effective_candidates, 1), (1 - share) ** 2 / effective_real])
        components = 1 / (variances @ [_CANDIDATES_A_PARAMETER, _POINTS_A_PARAMETER] * parameters_of(dim))
        real_weights = np.exp(log_weights - logsumexp(log_weights))
        weights = np.append(share * candidate_weights, (1 - share) * real_weights) / variances.sum()
        return weights, int(np.clip(components, 1, _MOST_COMPONENTS))

    def _surrogate_points(
        self, parts: Particles, log_weights: np.ndarray, count: int, rng: np.random.Generator
    ) -> np.ndarray:
        """Return which points to fit to: those of most weight, and some at random nearby, which show the walls."""
        possible = np.flatnonzero(np.isfinite(parts.base))
        # The latest points lie nearest, so the others need not be measured.
        recent = slice(-_RECENT_A_POINT * count, None)
        nearness = np.full(len(possible), -math.inf)
        nearness[recent] = self.mixture.log_density(parts.positions[possible[recent]])
        nearness += rng.gumbel(size=len(possible)) * math.sqrt(parts.positions.shape[1])
        ranks = np.maximum(_ranks(log_weights[possible]), _ranks(nearness))
        return possible[np.argsort(-ranks, kind="stable")[:count]]

    def _fit_elite(self, parts: Particles, merged: Mixture) -> Mixture:
        """Return one component about the likeliest points, so that a narrow peak is found before it has weight."""
        dim = parts.positions.shape[1]
        count = min(_ELITE_POINTS_A_DIMENSION * (dim + 1), parts.alive.sum())
        best = parts.positions[np.argsort(-parts.likelihood)[:count]]
        whitened = merged.whiten(best)[0][0]
        # The weights fall with the logarithm of the rank.
        weights = np.log((count + 1) / (1 + np.arange(count)))
        mean = weights @ whitened / weights.sum()
        covariance = np.atleast_2d(np.cov(whitened.T, aweights=weights, ddof=0))
        least_variance = max(_LEAST_ELITE_VARIANCE * covariance.trace() / dim, np.finfo(float).eps)
        root = np.linalg.cholesky(covariance + least_variance * np.eye(dim))
        return replace(merged, means=merged.means + merged.roots[0] @ mean, roots=merged.roots @ root)


def _condensed(points: np.ndarray, weights: np.ndarray, most: int, rng: np.random.Generator) -> WeightedPoints:
    """Return no more than ``most`` of the points, with weights that stand for all."""
    copies = offspring_counts(weights / weights.sum(), most, "systematic", rng)
    return WeightedPoints(points[copies > 0], copies[copies > 0] * (weights.sum() / most))


def _better_copula(mixture: Mixture, points: np.ndarray, weights: np.ndarray) -> Copula | None:
    """Return a copula for the points that a mixture was fitted to, if it does better by Akaike's criterion."""
    fit = fit_copula(points, weights, mixture.degrees)
    if fit is None:
        return None
    copula, copula_parameters = fit
    mixture_parameters = len(mixture.weights) * parameters_of(points.shape[1])
    gain = weights @ (copula.log_density(points) - mixture.log_density(points))
    return copula if gain > copula_parameters - mixture_parameters else None


def _ranks(values: np.ndarray) -> np.ndarray:
    return np.argsort(np.argsort(values, kind="stable"), kind="stable")
