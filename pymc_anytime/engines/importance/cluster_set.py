"""Chooses where to evaluate next: a proposal for each iteration, from the clusters that might yet hold mass.

A cluster's *responsibility* for a point is its mixture's share of all the clusters' densities there.
"""

import math
from dataclasses import replace

import numpy as np
from scipy.special import logsumexp

from pymc_anytime.core.weights import effective_size
from pymc_anytime.engines.importance.candidates import LogDensity
from pymc_anytime.engines.importance.cluster import Cluster
from pymc_anytime.engines.importance.evaluations import Evaluations
from pymc_anytime.engines.importance.proposal import Proposal, blend
from pymc_anytime.engines.importance.surrogate import FitEffort
from pymc_anytime.fitted.fitting import WeightedPoints, first_guess, improve
from pymc_anytime.fitted.mixture import Mixture, joined
from pymc_anytime.fitted.regions import NEGLIGIBLE
from pymc_anytime.model.particles import Particles

_EFFECTIVE_SHARE = 0.8  # of an iteration's evaluations; the next beta leaves as many effective points to fit to
_NOISY_EFFECTIVE_SHARE = 0.4  # the same under noise, which itself takes half of them
_FEWEST_EFFECTIVE = 8  # points beyond the dimension that it leaves in any case, so that they span every direction
_LEAST_DEGREES = 6.0  # of freedom of a mixture, which are otherwise the dimension; heavier tails would waste draws
_SAME_BETA = 1.5  # the largest ratio of betas at which clusters join; a narrow peak on a plateau needs its own beta
_SAME_VOLUME = 2.0  # the largest gap in log volume at which clusters join; such a peak needs its own surrogate
_MOST_CLUSTERS = 8  # beyond this, none is split, since each needs evaluations and fits of its own
_MOST_REFITS = 3  # of clusters in one iteration, so that each fit has a useful share of the time
_SUPPORT_A_DIMENSION = 3  # points that must lie well within a part before it leaves its cluster, to fit it to
_RECENT_POINTS = 2000  # that are looked at for that, which bounds its time
_UNWEIGHED_SHARE = 0.5  # of an equal part of the evaluations, that a cluster gets at least while its mass is unknown
_WEIGHED_SHARE = 0.125  # the same afterwards, so that the error of a light cluster's mass still falls
_GRACE = 3  # iterations for which a cluster about a new mode is kept, since its first weights say little
_LEAST_RESPONSIBILITY = 0.01  # of a cluster for the evaluations that it is fitted to; the others would hardly count


def _log_responsibilities(mixtures: list[Mixture], points: np.ndarray) -> np.ndarray:
    """Return a row for each mixture, and a column for each point."""
    if len(mixtures) == 1:
        return np.zeros((1, len(points)))
    densities = np.nan_to_num([mixture.log_density(points) for mixture in mixtures], nan=-np.finfo(float).max)
    return np.asarray(densities - np.logaddexp.reduce(densities, axis=0))


class ClusterSet:
    """All clusters of one chain. ``log_prior`` gives the log density of the prior at any points."""

    def __init__(self, evaluations: Evaluations, log_prior: LogDensity) -> None:
        self._evaluations = evaluations
        self._log_prior = log_prior
        self.members: list[Cluster] = []
        self.leading_beta = 0.0  # that of the heaviest cluster
        self.unsettled = False  # whether a cluster whose mass is still unknown might rival the heaviest

    @property
    def least_beta(self) -> float:
        """The beta of the cluster that lags most. One about a new mode counts as being at zero."""
        return min((0.0 if cluster.grace else cluster.beta for cluster in self.members), default=0.0)

    @property
    def _mixtures(self) -> list[Mixture]:
        return [cluster.mixture for cluster in self.members]

    def add_around(self, fit: Mixture) -> None:
        """Add a cluster for each separate part of a fit to the posterior, or to a mode."""
        labels = fit.clusters()
        fit = self._with_usual_tails(fit)
        for label in np.unique(labels):
            self.members.append(Cluster(fit.part(labels == label), 1.0, grace=_GRACE, seen=len(self._evaluations)))

    def add_at_the_prior(self) -> None:
        """Add a cluster that tempers from the prior's draws."""
        positions = self._evaluations.parts.positions[self._evaluations.iterations == 0]
        positions = positions[np.isfinite(positions).all(axis=1)]
        sample = WeightedPoints(positions, np.ones(len(positions)))
        fit = self._with_usual_tails(first_guess(sample))
        self.members.append(Cluster(improve(fit, sample)))

    def _with_usual_tails(self, fit: Mixture) -> Mixture:
        return replace(fit, degrees=max(_LEAST_DEGREES, self._evaluations.dim))

    def start_over(self) -> None:
        """Forget the evaluations, and keep what was learnt from them."""
        self._evaluations.forget()
        self.members = [replace(cluster, seen=0) for cluster in self.members]

    def propose(self, size: float, effort: FitEffort, noisy: bool, rng: np.random.Generator) -> Proposal:
        """Refit the clusters, at betas that leave about ``size`` effective evaluations, and return a proposal."""
        mixtures = self._mixtures
        responsibilities = _log_responsibilities(mixtures, self._evaluations.parts.positions)
        log_masses = self._log_masses(responsibilities, 1.0)
        shares = self._shares(responsibilities, log_masses)

        due = self._due_for_a_refit(shares)
        effective = (_NOISY_EFFECTIVE_SHARE if noisy else _EFFECTIVE_SHARE) * size
        for place in due:
            log_prior = self._own_log_prior(mixtures, place)
            own_effort = effort.part(shares[place] / shares[due].sum())
            wanted = effective * shares[place]
            self._refit(self.members[place], responsibilities[place], wanted, log_prior, noisy, own_effort, rng)
        self.leading_beta = self.members[log_masses.argmax()].beta

        self.members = [cluster.aged() for cluster, share in zip(self.members, shares, strict=True) if share]
        shares = shares[shares > 0]
        proposal = blend(self._proposals(), shares)
        self._regroup(shares)
        return proposal

    def weakest_mode(self) -> float | None:
        """Return the fewest effective evaluations of a cluster that may hold mass, if there are several."""
        if len(self.members) < 2:
            return None
        responsibilities = _log_responsibilities(self._mixtures, self._evaluations.parts.positions)
        log_weights = responsibilities + self._evaluations.log_weights(1.0)
        log_masses = logsumexp(log_weights, axis=1)
        return min(map(effective_size, log_weights[log_masses >= log_masses.max() - NEGLIGIBLE / 2]))

    def fit(self) -> Mixture:
        """Return the clusters' mixtures, in proportion to their masses."""
        responsibilities = _log_responsibilities(self._mixtures, self._evaluations.parts.positions)
        log_masses = self._log_masses(responsibilities, 1.0)
        return joined(self._mixtures, np.exp(np.maximum(log_masses - log_masses.max(), -NEGLIGIBLE)))

    def _log_masses(self, responsibilities: np.ndarray, beta: float) -> np.ndarray:
        """Return the log of each cluster's mass at a temperature, from its log ``responsibilities``."""
        return np.asarray(logsumexp(responsibilities + self._evaluations.log_weights(beta), axis=1))

    def _hoped_log_mass(self, cluster: Cluster, responsibility: np.ndarray) -> float:
        """Return an optimistic log mass at beta = 1 for a cluster that is still tempering."""
        evaluations = self._evaluations
        best = evaluations.parts.likelihood[responsibility > -math.log(2)].max(initial=-math.inf)
        # A normal's top lies about dim / 2 tempered nats above its usual draws.
        top = best + evaluations.dim / 2 / np.float64(cluster.beta)
        return float(logsumexp(responsibility + evaluations.log_weights(cluster.beta)) + (1 - cluster.beta) * top)

    def _shares(self, responsibilities: np.ndarray, log_masses: np.ndarray) -> np.ndarray:
        """Return each cluster's share of the evaluations, which is zero once its mass is known to be negligible."""
        if len(self.members) == 1:
            self.unsettled = False
            return np.ones(1)
        hoped = log_masses.copy()
        for place, cluster in enumerate(self.members):
            # A stalled cluster may hold only the tails of the others, so it gets no optimistic estimate.
            if cluster.beta < 1 and not cluster.stalled:
                hoped[place] = self._hoped_log_mass(cluster, responsibilities[place])
        is_new = np.array([cluster.grace > 0 for cluster in self.members])
        unweighed = is_new | np.array([cluster.beta < 1 for cluster in self.members])
        heaviest = log_masses.max()
        rivals = unweighed & (hoped > heaviest - NEGLIGIBLE / 2) & (log_masses < heaviest)
        self.unsettled = bool(rivals.any())

        # Shares follow the masses at the leading beta, or their roots while those are in doubt.
        tempered = self._log_masses(responsibilities, self.members[log_masses.argmax()].beta)
        power = 1 / 2 if unweighed.any() else 1
        shares = np.exp((tempered - tempered.max()) * power)
        least = np.where(unweighed, _UNWEIGHED_SHARE, _WEIGHED_SHARE) / len(self.members)
        shares = np.maximum(shares / shares.sum(), least)
        kept = (hoped > heaviest - NEGLIGIBLE) | (log_masses == heaviest) | is_new
        shares = np.where(kept, shares, 0.0)
        return np.asarray(shares / shares.sum())

    def _due_for_a_refit(self, shares: np.ndarray) -> np.ndarray:
        """Return the places of the clusters that have had the most draws since their last fit."""
        # One that has just been added about a new mode has no draws of its own yet.
        made = [len(self._evaluations) - cluster.seen if cluster.grace < _GRACE else 0 for cluster in self.members]
        own_draws = np.array(made) * shares
        count = min(np.count_nonzero(own_draws), _MOST_REFITS)
        return np.argsort(-own_draws, kind="stable")[:count]

    def _own_log_prior(self, mixtures: list[Mixture], place: int) -> LogDensity:
        """Return the prior times the responsibility of one of the ``mixtures``, which keeps it off the others."""
        return lambda points: np.asarray(self._log_prior(points) + _log_responsibilities(mixtures, points)[place])

    def _refit(
        self,
        cluster: Cluster,
        responsibility: np.ndarray,
        wanted: float,
        log_prior: LogDensity,
        noisy: bool,
        effort: FitEffort,
        rng: np.random.Generator,
    ) -> None:
        """Raise a cluster's beta as far as leaves the ``wanted`` effective points, and fit it there."""
        evaluations = self._evaluations
        own = responsibility > math.log(_LEAST_RESPONSIBILITY)
        fresh = evaluations.rows[cluster.seen :][own[cluster.seen :]]
        cluster.learn_error(Particles(fresh, evaluations.dim))
        cluster.seen = len(evaluations)

        parts = Particles(evaluations.rows[own], evaluations.dim)
        at_the_prior = (evaluations.log_weights(0.0) + responsibility)[own]
        cluster.raise_beta(at_the_prior, parts.likelihood, max(wanted, _FEWEST_EFFECTIVE + evaluations.dim))
        cluster.refit(parts, at_the_prior + cluster.beta * parts.likelihood, log_prior, noisy, effort, rng)

    def _proposals(self) -> list[Proposal]:
        """Return each cluster's proposal, in view of the draws that its components have had."""
        means = np.vstack([mixture.means for mixture in self._mixtures])
        log_draws = self._evaluations.log_draws(means, self._log_prior(means))
        owners = self._owners()
        return [cluster.proposal(log_draws[owners == place]) for place, cluster in enumerate(self.members)]

    def _owners(self) -> np.ndarray:
        """Return the place of each component's cluster."""
        return np.repeat(np.arange(len(self.members)), [len(mixture.weights) for mixture in self._mixtures])

    def _regroup(self, shares: np.ndarray) -> None:
        """Split clusters that have fallen apart, and join those that have met."""
        owners = self._owners()
        whole = joined(self._mixtures, np.ones(len(self.members)))
        labels = whole.clusters(self._may_join(whole, owners))
        if len(self.members) == 1 and labels.max() == 0:
            return
        labels = self._with_support(labels, whole, owners)
        if len(np.unique(labels)) > max(_MOST_CLUSTERS, len(self.members)):
            return
        # Each new cluster goes on from the old one that gives it the most weight.
        whole = replace(whole, weights=whole.weights * shares[owners])
        regrouped = []
        for label in np.unique(labels):
            components = labels == label
            parent = self.members[np.bincount(owners[components], whole.weights[components]).argmax()]
            regrouped.append(replace(parent, mixture=whole.part(components)))
        self.members = regrouped

    def _may_join(self, whole: Mixture, owners: np.ndarray) -> np.ndarray:
        """Return for each pair of components whether they may be in one cluster."""
        betas = np.array([cluster.beta for cluster in self.members])[owners]
        same_beta = (betas <= _SAME_BETA * betas[:, None]) & (betas[:, None] <= _SAME_BETA * betas)
        log_volumes = np.log(whole.roots.diagonal(axis1=1, axis2=2)).sum(axis=1)
        same_volume = abs(log_volumes - log_volumes[:, None]) < _SAME_VOLUME
        same_owner = owners == owners[:, None]
        return np.asarray(same_beta & (same_owner | same_volume))

    def _with_support(self, labels: np.ndarray, whole: Mixture, owners: np.ndarray) -> np.ndarray:
        """Return labels by which a part with too few points stays with the best supported part of its cluster."""
        parts = self._evaluations.parts
        dim = self._evaluations.dim
        distances = whole.distances(parts.positions[parts.alive][-_RECENT_POINTS:])
        well_within = distances.min(axis=0) < 2 * dim
        nearest = distances.argmin(axis=0)[well_within]
        support = np.bincount(labels[nearest], minlength=labels.max() + 1)
        unsupported = support[labels] < _SUPPORT_A_DIMENSION * (dim + 1)
        result = labels.copy()
        for place in range(len(self.members)):
            own = owners == place
            best = labels[own][support[labels[own]].argmax()]
            result[own & unsupported] = best
        return result
