"""Chooses where to evaluate next: a proposal for each round, from the islands that might yet hold mass."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy.special import logsumexp

from pymc_anytime.core.weights import effective_size
from pymc_anytime.model.particles import Particles
from pymc_anytime.moves.mixture import Mixture, Sample, first_guess, improve, joined, lies_within, merge
from pymc_anytime.surrogate.archive import Archive
from pymc_anytime.surrogate.island import Effort, Island, Terrain
from pymc_anytime.surrogate.proposal import Proposal, blend
from pymc_anytime.surrogate.scouting import Start, Summit, starting_points
from pymc_anytime.surrogate.shaping import clusters, part_of

# Beta leaves so many effective points for each of a round's evaluations, and at least so many and one a dimension.
_KEPT, _LEAST_KEPT = 0.8, 8
# The degrees of freedom are the dimension, and at least this. Valleys are looked for with light tails.
_LEAST_DEGREES, _LIGHT_TAILS = 6.0, 100.0
_MOST_ISLANDS = 8
# A cluster parts from its island once so many points for each dimension lie well within it, of so many recent ones.
_SUPPORT, _RECENT = 3, 2000
# An island is given up when at best it is so many nats lighter than the heaviest. While its weight is unknown it has
# this share of an equal part, and afterwards this share.
_NEGLIGIBLE, _UNKNOWN_SHARE, _KNOWN_SHARE = 8.0, 0.5, 0.125
# A scout's island is kept for so many rounds, if its normal approximation is not this many nats too light.
_GRACE, _HOPELESS = 3, 10.0
# An island's own evaluations are those on which it has at least this claim.
_LEAST_CLAIM = math.log(0.01)


class Explorer:
    """Holds the islands. ``bases`` gives the log density of the prior at any points."""

    def __init__(
        self, archive: Archive, bases: Callable[[np.ndarray], np.ndarray], logits: np.ndarray, noisy: bool
    ) -> None:
        self.archive, self._bases, self._logits, self._noisy = archive, bases, logits, noisy
        self.islands: list[Island] = []
        self._seen = 0
        self._log_mass = -math.inf
        # The temperature of the heaviest island, and whether another that is not yet weighed might rival it.
        self.leading_beta, self.unsettled = 0.0, False

    @property
    def beta(self) -> float:
        """The temperature of the island that lags most. One that a scout has just found lags too."""
        return min((0.0 if island.grace else island.beta for island in self.islands), default=0.0)

    def start_over(self) -> None:
        """Forget the evaluations, and keep what was learnt from them."""
        self.archive.forget()
        self._seen = 0

    def _claims(self, mixtures: list[Mixture], points: np.ndarray) -> np.ndarray:
        """Return the log of each island's share in each point."""
        if len(mixtures) == 1:
            return np.zeros((1, len(points)))
        densities = np.nan_to_num([mixture.log_density(points) for mixture in mixtures], nan=-np.finfo(float).max)
        return np.asarray(densities - np.logaddexp.reduce(densities, axis=0))

    def _first_island(self) -> Island:
        positions = self.archive.parts.positions
        positions = positions[np.isfinite(positions).all(axis=1)]
        sample = Sample(positions, np.ones(len(positions)), lambda sums: sums)
        return Island(improve(replace(first_guess(sample), degrees=max(_LEAST_DEGREES, self.archive.dim)), sample))

    def propose(self, evaluations: float, effort: Effort, rng: np.random.Generator) -> Proposal:
        """Learn from all evaluations so far, and return the next proposal. Beta leaves the worth of so many."""
        archive = self.archive
        self.islands = self.islands or [self._first_island()]
        mixtures, at_zero = [island.mixture for island in self.islands], archive.log_weights(0.0)
        claims = self._claims(mixtures, archive.parts.positions)
        masses = logsumexp(claims + archive.log_weights(1.0), axis=1)
        shares = self._shares(claims, masses)
        for place in np.nonzero(shares)[0]:
            island, share, own = self.islands[place], shares[place], claims[place] > _LEAST_CLAIM
            if island.grace == _GRACE:
                # It has no draws of its own yet.
                continue
            island.learn_error(Particles(archive.rows[self._seen :][own[self._seen :]], archive.dim))
            members, log_weights = Particles(archive.rows[own], archive.dim), (at_zero + claims[place])[own]
            island.heat(log_weights, members.likelihood, max(_KEPT * evaluations * share, _LEAST_KEPT + archive.dim))

            def log_prior(points: np.ndarray, place: int = place) -> np.ndarray:
                return np.asarray(self._bases(points) + self._claims(mixtures, points)[place])

            own_effort = Effort(int(effort.centres * share ** (1 / 3)), int(effort.candidates * share ** (2 / 3)))
            island.refit(
                members,
                log_weights + island.beta * members.likelihood,
                Terrain(log_prior, self._logits, self._noisy),
                own_effort,
                rng,
            )
        self._seen, self._log_mass, self.leading_beta = (
            len(archive),
            float(logsumexp(masses)),
            self.islands[masses.argmax()].beta,
        )
        self.islands = [
            replace(island, grace=max(island.grace - 1, 0))
            for island, share in zip(self.islands, shares, strict=True)
            if share
        ]
        proposal = blend([island.proposal() for island in self.islands], shares[shares > 0])
        self._regroup(shares[shares > 0])
        return proposal

    def _shares(self, claims: np.ndarray, masses: np.ndarray) -> np.ndarray:
        """Return each island's share of the evaluations, which is zero once its weight is known to be negligible."""
        archive, count = self.archive, len(self.islands)
        betas, young = np.array([[island.beta, island.grace] for island in self.islands]).T
        hopes = masses.copy()
        for place in np.nonzero(betas < 1)[0] if count > 1 else ():
            # A normal's top lies about dim / 2 tempered nats above its usual draws.
            best = archive.parts.likelihood[claims[place] > -math.log(2)].max(initial=-math.inf)
            top = best + archive.dim / 2 / betas[place]
            hopes[place] = logsumexp(claims[place] + archive.log_weights(betas[place])) + (1 - betas[place]) * top
        unknown = (betas < 1) | (young > 0)
        self.unsettled = bool((unknown & (hopes > masses.max() - _NEGLIGIBLE / 2) & (masses < masses.max())).any())
        if count == 1:
            return np.ones(1)
        now = logsumexp(claims + archive.log_weights(betas[masses.argmax()]), axis=1)
        shares = np.exp((now - now.max()) * (1 / 2 if unknown.any() else 1))
        shares = np.maximum(shares / shares.sum(), np.where(unknown, _UNKNOWN_SHARE, _KNOWN_SHARE) / count)
        shares *= (hopes > masses.max() - _NEGLIGIBLE) | (masses == masses.max()) | (young > 0)
        return np.asarray(shares / shares.sum())

    def _regroup(self, shares: np.ndarray) -> None:
        """Part islands that have fallen into clusters, and join those that have met."""
        owners = np.concatenate([[place] * len(island.mixture.weights) for place, island in enumerate(self.islands)])
        whole = joined([island.mixture for island in self.islands], np.ones(len(self.islands)))
        betas = np.array([island.beta for island in self.islands])[owners]
        labels, parts, dim = clusters(replace(whole, degrees=_LIGHT_TAILS), betas), self.archive.parts, self.archive.dim
        if labels.max() == owners.max() == 0:
            return
        distances = whole.distances(parts.positions[parts.alive][-_RECENT:])
        support = np.bincount(
            labels[distances.argmin(axis=0)[distances.min(axis=0) < 2 * dim]], minlength=labels.max() + 1
        )
        for place in range(len(self.islands)):
            own = owners == place
            labels[own & (support[labels] < _SUPPORT * (dim + 1))] = labels[own][support[labels[own]].argmax()]
        if len(np.unique(labels)) <= _MOST_ISLANDS:
            weights, parents = replace(whole, weights=whole.weights * shares[owners]), self.islands
            self.islands = [
                replace(
                    parents[np.bincount(owners, weights.weights * members).argmax()], mixture=part_of(weights, members)
                )
                for members in (labels == label for label in np.unique(labels))
            ]

    def starting_points(self, trail: Sequence[np.ndarray]) -> list[Start]:
        """Return where scouts should look for modes that were left behind, by the islands or by a ``trail``."""
        parts = Particles(np.concatenate(trail), self.archive.dim) if trail else self.archive.parts
        return starting_points(
            parts if parts.alive.sum() > 1 else self.archive.parts,
            [merge(island.mixture) for island in self.islands],
            self._logits,
        )

    def least_worth(self) -> float:
        """Return the fewest effective evaluations of an island that holds a share of the posterior."""
        claims = self._claims([island.mixture for island in self.islands], self.archive.parts.positions)
        masses = logsumexp(log_weights := claims + self.archive.log_weights(1.0), axis=1)
        return min(map(effective_size, log_weights[masses >= masses.max() - _NEGLIGIBLE / 2]), default=math.inf)

    def at_home(self, positions: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Return which points, with these log densities, an island accounts for."""
        whole = joined([island.mixture for island in self.islands], np.ones(len(self.islands)))
        return lies_within(whole, positions, values - self._log_mass)

    def settle(self, summits: Sequence[Summit]) -> None:
        """Found an island on each summit that may hold mass."""
        for position, value, covariance in summits:
            mass = value + np.linalg.slogdet(2 * np.pi * covariance)[1] / 2
            if mass > self._log_mass - _HOPELESS and not self.at_home(position[None], np.array([value]))[0]:
                with suppress(np.linalg.LinAlgError):
                    fit = Mixture(
                        np.ones(1),
                        position[None],
                        np.linalg.cholesky(covariance)[None],
                        self.islands[0].mixture.degrees,
                    )
                    self.islands.append(Island(fit, 1.0, grace=_GRACE))
