"""The reference distribution of a pass: what it draws from, and tempers from to the posterior.

The prior, a warm start and a fit to earlier passes are all this. A fit cannot lead to what it lacks, so it keeps a
share of the prior and of wider copies of itself (a defensive mixture; Hesterberg, 1995).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy.special import logsumexp, softmax

from pymc_anytime.fitted.mixture import CLAIM, Mixture, joined

# The shares of the prior and of the wider copies. Those have this many times the log density's usual depth.
_PRIOR_SHARE, _WIDE_SHARE, _WIDE_DEPTH = 0.03, 0.3, 2.0
# A mode may be the neck of a funnel, far from the mass. Tempering then goes on from the prior's draws.
_PRIOR_SHARE_AT_FIRST = 1 / 3
# A region's mass is only estimated, so this share of the draws is spread evenly over the regions.
_EVEN_SHARE = 0.3
# A region that is this many nats lighter than the heaviest is left out. So are all but this many, which slow each draw.
NEGLIGIBLE, MOST_REGIONS = 8.0, 24


class Prior(Protocol):
    """The prior on the scale of the coordinates."""

    @property
    def normalised(self) -> bool:
        """Whether it has draws, and ``log_prior`` is known to be their density."""

    def draw_prior(self, size: int, rng: np.random.Generator) -> np.ndarray:
        """Return independent draws."""

    def log_prior(self, positions: np.ndarray) -> np.ndarray:
        """Return the log density at each position."""


class Region(NamedTuple):
    """A part of the posterior, or all that a pass knew of it: a fit, and an estimate of the log of its mass."""

    fit: Mixture
    log_mass: float

    def plain(self) -> list[Any]:
        """Return the region as JSON would."""
        return [self.fit.plain(), self.log_mass]

    @classmethod
    def from_plain(cls, plain: list[Any]) -> "Region":
        """Undo ``plain``."""
        return cls(Mixture.from_plain(plain[0]), plain[1])


def covering(regions: Sequence[Region]) -> Mixture:
    """Return one mixture of some regions, in proportion to their masses."""
    return joined([region.fit for region in regions], softmax([region.log_mass for region in regions]) + 1e-300)


def log_density_of(regions: Sequence[Region], points: np.ndarray) -> np.ndarray:
    """Return the posterior's log density as some regions have it, on the scale of their masses."""
    if not regions:
        return np.full(len(points), -math.inf)
    return np.asarray(covering(regions).log_density(points) + logsumexp([region.log_mass for region in regions]))


def with_what_they_lack(newer: Sequence[Region], older: Sequence[Region]) -> list[Region]:
    """Return the ``newer`` regions, and those components of the ``older`` that they do not account for."""
    kept = list(newer)
    for fit, log_mass in older:
        lacking = log_mass + fit.log_heights > log_density_of(kept, fit.means) + math.log(CLAIM)
        if lacking.any():
            kept.append(Region(fit.part(lacking), log_mass + math.log(fit.weights[lacking].sum())))
    return kept


class Footprint(NamedTuple):
    """Some draws of a pass with the posterior's log density at each, its fit, and its estimate of the log mass."""

    positions: np.ndarray
    log_densities: np.ndarray
    fit: Mixture
    log_mass: float

    def share_beyond(self, regions: Sequence[Region]) -> float:
        """Return the share of the draws at which some regions account for little of the density."""
        return float(np.mean(self.log_densities > log_density_of(regions, self.positions) + math.log(CLAIM)))

    def share_lacking(self, regions: Sequence[Region]) -> float:
        """Return the share of the posterior in parts of some regions that both the fit and the draws have missed."""
        log_masses = [self.log_mass]
        for fit, log_mass in with_what_they_lack([Region(self.fit, self.log_mass)], regions)[1:]:
            claims = (
                log_mass + fit.log_density(self.positions) + np.log(fit.attribute(fit.distances(self.positions))[1])
            )
            held = np.exp(np.minimum(claims - self.log_densities, 0)).mean(axis=1)
            own = log_mass + np.log(fit.weights)
            log_masses += own[np.log(CLAIM * held) < np.minimum(own - self.log_mass, 0)].tolist()
        return -math.expm1(self.log_mass - logsumexp(log_masses))


@dataclass(frozen=True)
class Reference:
    """A ``mixture`` beside a share of the ``prior``. Without a mixture it is the prior, or else the user's ``start``.

    ``regions`` are all that is known of the posterior, whether or not the draws come from there.
    """

    prior: Prior
    mixture: Mixture | None = None
    prior_share: float = 1.0
    regions: Sequence[Region] = field(default_factory=tuple)
    start: np.ndarray | None = None

    @classmethod
    def around(cls, regions: Sequence[Region], prior: Prior, sampled: bool = True) -> "Reference":
        """Return the reference for what is known of the posterior. The first region is never left out.

        Unless the posterior has been ``sampled``, the regions are only approximations at its modes.
        """
        if not regions:
            return cls(prior)
        heaviest = sorted(regions[1:], key=lambda region: -region.log_mass)[: MOST_REGIONS - 1]
        least = max(region.log_mass for region in regions) - NEGLIGIBLE
        kept = [regions[0], *(region for region in heaviest if region.log_mass > least)]
        shares = (1 - _EVEN_SHARE) * softmax([region.log_mass for region in kept]) + _EVEN_SHARE / len(kept)
        fit = joined([region.fit for region in kept], shares)
        # Draws lie about dim / 2 nats deep, and those of a tail about the root of that more.
        width = 1 + _WIDE_DEPTH / math.sqrt(fit.means.shape[1])
        mixture = joined([fit, fit.widened(width)], [1 - _WIDE_SHARE, _WIDE_SHARE])
        return cls(prior, mixture, (_PRIOR_SHARE if sampled else _PRIOR_SHARE_AT_FIRST) * prior.normalised, kept)

    @property
    def normalised(self) -> bool:
        """Whether ``log_density`` is known to be that of the draws, so that their weights estimate the evidence."""
        return self.mixture is not None or (self.start is None and self.prior.normalised)

    def draw(self, size: int, rng: np.random.Generator, first: int = 0) -> np.ndarray:
        """Return independent draws. Those of a ``start`` are dealt out in order, from the ``first`` on."""
        if self.start is not None:
            return self.start.take(range(first, first + size), axis=0, mode="wrap")
        if self.mixture is None:
            return self.prior.draw_prior(size, rng)
        points = self.mixture.draw(size, rng)
        if (chosen := np.flatnonzero(rng.random(size) < self.prior_share)).size:
            points[chosen] = self.prior.draw_prior(len(chosen), rng)
        return points

    def log_density(self, positions: np.ndarray) -> np.ndarray:
        """Return the log density at each position."""
        if self.mixture is None:
            return self.prior.log_prior(positions)
        fitted = self.mixture.log_density(positions) + math.log1p(-self.prior_share)
        if not self.prior_share:
            return np.asarray(fitted)
        prior = np.nan_to_num(self.prior.log_prior(positions), nan=-math.inf, posinf=-math.inf, neginf=-math.inf)
        return np.asarray(np.logaddexp(fitted, prior + math.log(self.prior_share)))

    def plain(self) -> list[Any] | None:
        """Return the mixture and the prior's share as JSON would, or None if there is no mixture."""
        return [self.mixture.plain(), self.prior_share] if self.mixture else None

    @classmethod
    def from_plain(cls, plain: list[Any] | None, prior: Prior) -> "Reference":
        """Undo ``plain``."""
        return cls(prior, Mixture.from_plain(plain[0]), plain[1]) if plain else cls(prior)
