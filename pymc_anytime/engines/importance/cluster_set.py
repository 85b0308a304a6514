"""Chooses where to evaluate next: a proposal for each iteration, from the clusters that might yet hold mass."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.special import logsumexp

from pymc_anytime.core.weights import effective_size
from pymc_anytime.engines.importance.cluster import Cluster, Problem
from pymc_anytime.engines.importance.evaluations import Evaluations
from pymc_anytime.engines.importance.proposal import Proposal, blend
from pymc_anytime.engines.importance.surrogate import Effort
from pymc_anytime.fitted.fitting import WeightedPoints, first_guess, improve
from pymc_anytime.fitted.mixture import Mixture, joined
from pymc_anytime.fitted.regions import NEGLIGIBLE
from pymc_anytime.model.particles import Particles

# Beta leaves this many effective points for each evaluation of an iteration, or this many under noise, which itself
# takes half of them. It leaves at least this plus the dimension.
_KEPT, _LEAST_KEPT = (0.8, 0.4), 8
# The degrees of freedom are the dimension, and at least this.
_LEAST_DEGREES = 6.0
# A narrow peak within a hotter plateau needs its own beta, so clusters join only if theirs agree within this factor.
_SAME_BETA = 1.5
# It also needs its own surrogate, so the logarithms of two components' volumes must agree within this.
_SAME_VOLUME = 2.0
# Clusters part until there are this many. An iteration refits this many, by how many draws they have had since.
_MOST_CLUSTERS, _MOST_REFITS = 8, 3
# A part leaves its cluster once this many points for each dimension lie well within it, of this many recent ones.
_SUPPORT, _RECENT = 3, 2000
# While a cluster's weight is unknown it has this share of an equal part of the evaluations, and afterwards this share.
_UNKNOWN_SHARE, _KNOWN_SHARE = 0.5, 0.125
# A cluster about a new mode is kept for this many iterations, whatever its weight.
_GRACE = 3
# A cluster's own evaluations are those on which it has at least this claim.
_LEAST_CLAIM = math.log(0.01)


class Clusters:
    """Holds the clusters. ``log_prior`` gives the log density of the prior at any points."""

    def __init__(self, evaluations: Evaluations, log_prior: Callable[[np.ndarray], np.ndarray]) -> None:
        self.evaluations, self._log_prior = evaluations, log_prior
        self.members: list[Cluster] = []
        # The temperature of the heaviest cluster, and whether another that is not yet weighed might rival it.
        self.leading_beta, self.unsettled = 0.0, False

    @property
    def beta(self) -> float:
        """The temperature of the cluster that lags most. One about a new mode lags too."""
        return min((0.0 if cluster.grace else cluster.beta for cluster in self.members), default=0.0)

    def start_over(self) -> None:
        """Forget the evaluations, and keep what was learnt from them."""
        self.evaluations.forget()
        self.members = [replace(cluster, seen=0) for cluster in self.members]

    def _claims(self, mixtures: list[Mixture], points: np.ndarray) -> np.ndarray:
        """Return the log of each cluster's share in each point."""
        if len(mixtures) == 1:
            return np.zeros((1, len(points)))
        densities = np.nan_to_num([mixture.log_density(points) for mixture in mixtures], nan=-np.finfo(float).max)
        return np.asarray(densities - np.logaddexp.reduce(densities, axis=0))

    def propose(self, size: float, effort: Effort, noisy: bool, rng: np.random.Generator) -> Proposal:
        """Return the next proposal, at a beta that leaves about ``size`` effective evaluations."""
        evaluations = self.evaluations
        mixtures, at_zero = [cluster.mixture for cluster in self.members], evaluations.log_weights(0.0)
        claims = self._claims(mixtures, evaluations.parts.positions)
        masses = logsumexp(claims + evaluations.log_weights(1.0), axis=1)
        shares = self._shares(claims, masses)
        # One about a new mode has no draws of its own yet.
        news = np.array([(len(evaluations) - each.seen) * (each.grace < _GRACE) for each in self.members]) * shares
        due = np.argsort(-news, kind="stable")[: min(np.count_nonzero(news), _MOST_REFITS)]
        for place in due:
            cluster, share, own = self.members[place], shares[place], claims[place] > _LEAST_CLAIM
            cluster.learn_error(Particles(evaluations.rows[cluster.seen :][own[cluster.seen :]], evaluations.dim))
            cluster.seen = len(evaluations)
            parts, log_weights = Particles(evaluations.rows[own], evaluations.dim), (at_zero + claims[place])[own]
            wanted = max(_KEPT[noisy] * size * share, _LEAST_KEPT + evaluations.dim)
            cluster.raise_beta(log_weights, parts.likelihood, wanted)

            def log_prior(points: np.ndarray, place: int = place) -> np.ndarray:
                return np.asarray(self._log_prior(points) + self._claims(mixtures, points)[place])

            share /= shares[due].sum()
            own_effort = Effort(
                int(effort.centres * share ** (1 / 3)),
                math.ceil(effort.steps * share**0.5),
                int(effort.candidates * share ** (2 / 3)),
            )
            cluster.refit(
                parts,
                log_weights + cluster.beta * parts.likelihood,
                Problem(log_prior, noisy),
                own_effort,
                rng,
            )
        self.leading_beta = self.members[masses.argmax()].beta
        self.members = [cluster.aged() for cluster, share in zip(self.members, shares, strict=True) if share]
        means = [cluster.mixture.means for cluster in self.members]
        log_draws = evaluations.log_draws(centres := np.vstack(means), self._log_prior(centres))
        each = np.split(log_draws, np.cumsum([len(own) for own in means[:-1]], dtype=int))
        proposals = [cluster.proposal(own) for cluster, own in zip(self.members, each, strict=True)]
        proposal = blend(proposals, shares[shares > 0])
        self._regroup(shares[shares > 0])
        return proposal

    def _shares(self, claims: np.ndarray, masses: np.ndarray) -> np.ndarray:
        """Return each cluster's share of the evaluations, which is zero once its weight is known to be negligible."""
        evaluations, count = self.evaluations, len(self.members)
        betas, young = np.array([[cluster.beta, cluster.grace] for cluster in self.members]).T
        hopes = masses.copy()
        for place in np.nonzero(betas < 1)[0] if count > 1 else ():
            # A normal's top lies about dim / 2 tempered nats above its usual draws.
            best = evaluations.parts.likelihood[claims[place] > -math.log(2)].max(initial=-math.inf)
            top = best + evaluations.dim / 2 / betas[place]
            hopes[place] = logsumexp(claims[place] + evaluations.log_weights(betas[place])) + (1 - betas[place]) * top
            # What the other clusters leave of the posterior may be only their flanks.
            hopes[place] = masses[place] if self.members[place].stalled else hopes[place]
        unknown = (betas < 1) | (young > 0)
        self.unsettled = bool((unknown & (hopes > masses.max() - NEGLIGIBLE / 2) & (masses < masses.max())).any())
        if count == 1:
            return np.ones(1)
        now = logsumexp(claims + evaluations.log_weights(betas[masses.argmax()]), axis=1)
        shares = np.exp((now - now.max()) * (1 / 2 if unknown.any() else 1))
        shares = np.maximum(shares / shares.sum(), np.where(unknown, _UNKNOWN_SHARE, _KNOWN_SHARE) / count)
        shares *= (hopes > masses.max() - NEGLIGIBLE) | (masses == masses.max()) | (young > 0)
        return np.asarray(shares / shares.sum())

    def _regroup(self, shares: np.ndarray) -> None:
        """Part clusters that have fallen apart, and join those that have met."""
        owners = np.concatenate([[place] * len(cluster.mixture.weights) for place, cluster in enumerate(self.members)])
        whole = joined([cluster.mixture for cluster in self.members], np.ones(len(self.members)))
        betas = np.array([cluster.beta for cluster in self.members])[owners]
        alike = (betas <= _SAME_BETA * betas[:, None]) & (betas[:, None] <= _SAME_BETA * betas)
        volumes = np.log(whole.roots.diagonal(axis1=1, axis2=2)).sum(axis=1)
        alike &= (owners == owners[:, None]) | (abs(volumes - volumes[:, None]) < _SAME_VOLUME)
        labels, parts, dim = whole.clusters(alike), self.evaluations.parts, self.evaluations.dim
        if labels.max() == owners.max() == 0:
            return
        distances = whole.distances(parts.positions[parts.alive][-_RECENT:])
        support = np.bincount(
            labels[distances.argmin(axis=0)[distances.min(axis=0) < 2 * dim]], minlength=labels.max() + 1
        )
        for place in range(len(self.members)):
            own = owners == place
            labels[own & (support[labels] < _SUPPORT * (dim + 1))] = labels[own][support[labels[own]].argmax()]
        if len(np.unique(labels)) <= max(_MOST_CLUSTERS, len(self.members)):
            weights, parents = replace(whole, weights=whole.weights * shares[owners]), self.members
            self.members = [
                replace(parents[np.bincount(owners, weights.weights * members).argmax()], mixture=weights.part(members))
                for members in (labels == label for label in np.unique(labels))
            ]

    def weakest_mode(self) -> float | None:
        """Return the fewest effective evaluations of a cluster that may hold mass, if there are several."""
        if len(self.members) < 2:
            return None
        claims = self._claims([cluster.mixture for cluster in self.members], self.evaluations.parts.positions)
        masses = logsumexp(log_weights := claims + self.evaluations.log_weights(1.0), axis=1)
        return min(map(effective_size, log_weights[masses >= masses.max() - NEGLIGIBLE / 2]))

    def fit(self) -> Mixture:
        """Return the clusters' mixtures, in proportion to their masses."""
        mixtures = [cluster.mixture for cluster in self.members]
        masses = logsumexp(
            self._claims(mixtures, self.evaluations.parts.positions) + self.evaluations.log_weights(1.0), axis=1
        )
        return joined(mixtures, np.exp(np.maximum(masses - masses.max(), -NEGLIGIBLE)))

    def add_around(self, fit: Mixture) -> None:
        """Add a cluster for each separate part of a fit to the posterior, or to a mode."""
        labels, fit = fit.clusters(), replace(fit, degrees=max(_LEAST_DEGREES, self.evaluations.dim))
        parts = [fit.part(labels == label) for label in np.unique(labels)]
        self.members += [Cluster(part, 1.0, grace=_GRACE, seen=len(self.evaluations)) for part in parts]

    def add_at_the_prior(self) -> None:
        """Add a cluster that tempers from the prior's draws."""
        positions = self.evaluations.parts.positions[self.evaluations.iterations == 0]
        positions = positions[np.isfinite(positions).all(axis=1)]
        sample = WeightedPoints(positions, np.ones(len(positions)))
        fit = replace(first_guess(sample), degrees=max(_LEAST_DEGREES, self.evaluations.dim))
        self.members.append(Cluster(improve(fit, sample)))
