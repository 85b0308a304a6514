"""Tunes NUTS in windows that grow: the step while it moves, and the coordinates from each window's draws.

All chains learn together, so warm-up is paid once however many there are.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from pymc_anytime.fitted.low_rank import Whitening, fit_whitening
from pymc_anytime.fitted.regions import NEGLIGIBLE
from pymc_anytime.kernels.nuts.chains import NUTSChains, Settings
from pymc_anytime.kernels.nuts.levels import Level, Sites, level_of
from pymc_anytime.kernels.nuts.transport import Transported
from pymc_anytime.model.density import Density
from pymc_anytime.model.hierarchy import Conditional, Hierarchy

# Returns a density's values and gradients at some points, with NaN for those that the time did not allow.
Gradients = Callable[[Density, np.ndarray], tuple[np.ndarray, np.ndarray]]

# The first window has this many moves, and a later one this share of all so far. A fit looks at up to this many draws.
_FIRST_WINDOW, _GROWTH, MOST_FITTED = 16, 0.6, 1000
# The early coordinates are poor, so trees are kept to this depth at first, and to one more after each window.
_FIRST_DEPTH = 4
# The log of the step changes by this gain times the error in acceptance, over the root of a window's moves a chain.
_GAIN = 3.0
FIRST_STEP = 0.25
# The sites are measured at this many draws, each nudged by this share of a standard deviation.
_PROBES, _NUDGE = 24, 0.01
# Starting points are tried within each of these distances of the initial point, until enough are possible.
_JITTERS = (1, 1, 1, 0.3, 0.1, 0.01, 0)
# Starting points climb for up to this many steps. The first has this length, and each changes by one of these factors.
_MOST_CLIMBS, _FIRST_CLIMB, _CLIMB_FACTORS = 60, 0.1, (1.2, 0.5)
# The log density of a normal has an sd of the root of dim / 2. Draws this many of those too low are left out of a fit.
_LAGGING = 6
# A fit needs this many draws with gradients.
_FEWEST = 4


def next_window(tuned: int, chains: int) -> int:
    """Return the moves of the window that follows this many, for all chains together."""
    return max(_FIRST_WINDOW, 2 * chains, int(_GROWTH * tuned))


def _likelihood_slopes(level: Conditional, positions: np.ndarray, gradients: np.ndarray) -> list[np.ndarray]:
    """Return the level's elements, and the gradient with respect to them of all but its own prior."""
    values, slopes = positions[:, level.members], gradients[:, level.members]
    locations, log_scales, lags = level.at(positions)
    if level.standardised:
        return [locations + np.exp(log_scales) * values, (slopes + values) * np.exp(-log_scales)]
    pulls = (values - locations - lags * np.roll(values, 1, axis=1)) * np.exp(-2 * log_scales)
    return [values, slopes + pulls - np.roll(lags * pulls, -1, axis=1)]


def _sites(level: Conditional, below: Transported, draws: np.ndarray, gradients: Gradients) -> Sites | None:
    """Measure the curvature of a level's likelihood, by Hutchinson's estimate of a diagonal.

    The levels ``below`` it are held at their scores, so that their data count as far as they reach this level.
    """
    members, points = level.members, np.repeat(below.coordinates(draws), 2, axis=0)
    spreads = np.minimum(1 if level.standardised else np.exp(level.at(draws)[1]), points[:, members].std(axis=0))
    points[1::2, members] += spreads * np.random.default_rng(0).choice([-_NUDGE, _NUDGE], (len(draws), len(members)))
    values, slopes = _likelihood_slopes(level, points, gradients(below, points)[1])
    curvatures = (slopes[::2] - slopes[1::2]) / (values[1::2] - values[::2])
    if not (usable := np.isfinite(curvatures).all(axis=1)).any():
        return None
    # Medians, since a prior that is not quite normal leaves large terms in the neck of the funnel.
    precisions = np.maximum(np.median(curvatures[usable], axis=0), 0)
    return Sites(precisions, np.median((slopes + precisions * values)[::2][usable], axis=0))


def jittered(centre: np.ndarray, count: int, density: Density, gradients: Gradients, rng: Any) -> np.ndarray:
    """Return up to ``count`` possible points about a centre. As in PyMC, they are within one of each coordinate."""
    found = np.empty((0, len(centre)))
    for width in _JITTERS:
        values, slopes = gradients(density, points := centre + width * rng.uniform(-1, 1, (count, len(centre))))
        if len(found := np.vstack([found, points[np.isfinite(values + slopes.sum(axis=1))]])) >= count:
            break
    return found[:count]


def _climbed(density: Density, points: np.ndarray, gradients: Gradients) -> tuple[np.ndarray, np.ndarray]:
    """Return starting points that are no longer absurd, with their gradients.

    Steps follow the gradients' signs alone (Rprop; Riedmiller and Braun, 1993), which no cliff upsets. A point stops
    once it gains less than a funnel's neck would give, as the top of the density may be far from its mass.
    """
    (values, slopes), steps = gradients(density, points), np.full(points.shape, _FIRST_CLIMB)
    points, dim, climbing = points.copy(), points.shape[1], np.ones(len(points), dtype=bool)
    for _ in range(_MOST_CLIMBS):
        climbing &= (abs(slopes) * steps).sum(axis=1) > 2 * dim * steps.max(axis=1)
        if not len(own := np.flatnonzero(climbing)):
            break
        new_values, new_slopes = gradients(density, moved := points[own] + steps[own] * np.sign(slopes[own]))
        better = (new_values > values[own]) & np.isfinite(new_slopes).all(axis=1)
        steps[own] *= np.where(better[:, None] & (new_slopes * slopes[own] >= 0), *_CLIMB_FACTORS)
        points[own[better]], values[own[better]], slopes[own[better]] = (
            moved[better],
            new_values[better],
            new_slopes[better],
        )
    return points, slopes


class Tuner:
    """Tunes some ``chains`` on the posterior ``density``."""

    def __init__(self, density: Density, hierarchy: Hierarchy, chains: NUTSChains, gradients: Gradients) -> None:
        self._density, self._hierarchy, self._chains, self._gradients = density, hierarchy, chains, gradients
        self.fits = 0
        chains.density = Transported(density)

    def _levels(self, draws: np.ndarray) -> list[Level]:
        levels, probed = list[Level](), draws[:: -(-len(draws) // _PROBES)]
        for conditional in self._hierarchy.about(draws.mean(axis=0))[::-1]:
            if sites := _sites(conditional, Transported(self._density, levels), probed, self._gradients):
                levels.insert(0, level_of(conditional, sites))
        return levels

    @np.errstate(all="ignore")
    def begin(self) -> None:
        """Bring the chains nearer to the posterior, and choose the first coordinates from their gradients alone."""
        chains, about = self._chains, self._hierarchy.about(self._chains.positions.mean(axis=0))
        levels = [level_of(each, Sites(*np.zeros((2, len(each.members))))) for each in about]
        scored = Transported(self._density, levels)
        scores, slopes = _climbed(scored, scored.coordinates(chains.positions), self._gradients)
        if np.isfinite(positions := scored.positions(scores)[0]).all():
            chains.positions[:] = positions
        scales = 1 / np.sqrt(np.median(np.nan_to_num(abs(slopes), nan=1.0), axis=0).clip(1, 1 / np.finfo(float).eps))
        self._use(Transported(self._density, levels, Whitening.diagonal(np.median(scores, axis=0), scales)))

    @np.errstate(all="ignore")
    def refit(self, draws: np.ndarray) -> None:
        """Choose the coordinates from draws in the order of time. If the time runs out, they stay as they are."""
        if len(draws) < _FEWEST:
            return
        scored = Transported(self._density, levels := self._levels(draws))
        values, gradients = self._gradients(scored, scores := scored.coordinates(draws))
        finite = np.isfinite(gradients + scores).all(axis=1)
        usable = finite & near_the_top(values, _LAGGING * math.sqrt(draws.shape[1] / 2))
        if finite.sum() >= len(draws) / 2 and usable.sum() >= _FEWEST:
            self._use(Transported(self._density, levels, fit_whitening(scores[usable], gradients[usable])))
            self.fits += 1

    def _use(self, density: Transported) -> None:
        """Far from the posterior, a fit can be so wild that rounding would move the chains."""
        positions = self._chains.positions
        if np.allclose(density.positions(density.coordinates(positions))[0], positions):
            self._chains.density = density

    def during(self, window: float, settings: Settings) -> tuple[Settings, float]:
        """Return the settings and the gain for a window in which each chain makes this many moves."""
        depth = min(settings.max_treedepth, _FIRST_DEPTH + self.fits)
        return settings._replace(max_treedepth=depth), _GAIN / math.sqrt(max(window, 1))


def near_the_top(log_densities: np.ndarray, nats: float) -> np.ndarray:
    """Return which points lie below the better ones by no more than some ``nats``, and a negligible factor."""
    if not (finite := np.isfinite(log_densities)).any():
        return np.ones(len(finite), dtype=bool)
    return np.asarray(log_densities > np.quantile(log_densities[finite], 3 / 4) - NEGLIGIBLE - nats)


def usual_step(steps: np.ndarray) -> float:
    """Return the median of the steps in the later half of a window."""
    return float(np.median(steps[len(steps) // 2 :]))
