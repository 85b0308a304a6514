"""Keeps the clusters of earlier stages until their weight in the posterior is known.

Tempering loses a mode that is narrow, or that gains its weight late, and what is left of the population agrees with
itself. So the best point of each cluster is kept from every stage. Before the last moves, scouts climb from these
points, and from those that the population explains least. A mode that they find outside the population gets a proposal
of its own, importance sampling weighs it, and its draws join the population with that weight.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import log_expit, logsumexp

from pymc_anytime.core.weights import effective_size
from pymc_anytime.moves.climbing import Climbers, isolated_points, surprising_points
from pymc_anytime.moves.mixture import CLAIM, Mixture, joined, lies_within
from pymc_anytime.moves.quadratic import Probe, ValueFit, terms_in
from pymc_anytime.smc.probing import evaluate_own, evaluate_shared
from pymc_anytime.smc.setting import Setting
from pymc_anytime.smc.source import Source

# Of each stage, so many particles are looked at and so many of them kept. So many scouts go out in all, at most.
_WATCHED, _KEPT, _MOST_SCOUTS = 200, 6, 48
# Scouts may take this share of a chain's time or evaluations to climb, and as much again to weigh what they find.
_SHARE = 0.1
# A climb takes about so many steps, and so many more for each dimension. It is given up at a few times that.
_STEPS, _STEPS_A_DIMENSION, _PATIENCE = 15, 2, 3
# Seconds of Python for a step of all scouts.
_STEP_TIME = 4e-4
# A mode whose normal approximation is so many nats lighter than the population is not weighed.
_HOPELESS = 12.0
# A mode is brought back if the population lacks this share of the posterior, beyond so many standard errors.
_LEAST_SHARE, _CHANCE = 0.005, 3
_FITS, _DEGREES, _DRAWS_A_DIMENSION, _LEAST_DRAWS = 3, 10.0, 20, 100
# With fewer effective draws a mode's weight is a guess. After so many lost modes, there are likely more.
_FEWEST_EFFECTIVE, _MANY_MODES = 15, 3


class Found(NamedTuple):
    """A mode's proposal, and its share of the posterior."""

    proposal: Mixture
    share: float


class Scouts:
    """All workers hold the same scouts, and share their evaluations."""

    def __init__(self, setting: Setting, source: Source) -> None:
        self._setting, self._keeper, self._normalised = setting, setting.pace.keeper, source.normalised
        self._density = density = setting.sequence.density
        self._logits, self.trail = source.target.edges.logits, list[np.ndarray]()
        self._able = not (density.noisy or density.discrete)
        self._starts: list[tuple[int, np.ndarray, np.ndarray]] = []  # the rank in its stage, position and scale
        for rows in source.trail:
            self._keep(rows[:: 1 + len(rows) // _WATCHED])
        # The stages of a warm start see only what its anchor covers.
        self._watching = self._able and not source.trail

    def remember(self) -> None:
        """Keep the tops of the clusters that the population has now."""
        population = self._setting.population
        if self._watching:
            self._keep(population.pooled(population.parts.bare, _WATCHED))

    def _keep(self, rows: np.ndarray) -> None:
        parts = self._density.parts(rows)
        points, values = parts.positions[parts.alive], parts.likelihood[parts.alive]
        if self._able and len(points) > 1 and (scales := points.std(axis=0)).all():
            self.trail.append(parts.bare[parts.alive])
            self._starts += [(rank, points[i], scales) for rank, i in enumerate(isolated_points(points, values, _KEPT))]

    def _affordable(self) -> tuple[float, float]:
        """Return the evaluations and the seconds that scouts may take."""
        _, _, pace, ledger, _, _ = self._setting
        if not pace.timed:
            return _SHARE * sum(stage["particles"] * stage["moves"] for stage in ledger.stages), math.inf
        seconds = min(_SHARE * self._keeper.total, pace.left(self._keeper.now()) / 4)
        return seconds / max(pace.move_cost, np.finfo(float).tiny), seconds

    def _surface(self, points: np.ndarray, gradients: bool) -> tuple[np.ndarray, np.ndarray]:
        self._evaluations -= len(points)
        return evaluate_shared(self._density, points, self._keeper, gradients)

    def _exhausted(self, until: float) -> bool:
        return self._keeper.now() > until or self._keeper.stopping or self._evaluations < 0

    def _at_home(self, positions: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Return which points lie well within the population, with no more density than it accounts for."""
        return lies_within(self._known, positions, values - self._log_mass)

    def search(self, fit: Mixture) -> list[Found]:
        """Return the modes that the weighted population, to which this is the ``fit``, lacked and now has."""
        population, _, _, ledger, _, _ = self._setting
        if not self._starts:
            return []
        density, seen = self._density, self._density.parts(np.concatenate(self.trail))
        surprising = surprising_points(seen.positions, seen.likelihood, [fit], self._logits, _KEPT)
        starts = [
            (rank - _KEPT // 2, seen.positions[i], seen.positions.std(axis=0)) for rank, i in enumerate(surprising)
        ]
        starts, self._starts = sorted(starts + self._starts, key=lambda start: start[0]), []
        self._known, self._log_mass = fit, ledger.log_evidence
        if not self._normalised or ledger.hurried_from is not None:
            own = np.nonzero(population.weights)[0][:_WATCHED]
            ratios = population.parts.target()[own] - fit.log_density(population.positions[own])
            self._log_mass = float(np.median(population.pooled(ratios, _WATCHED)))
        positions, scales = (np.array([start[part] for start in starts]) for part in (1, 2))
        away = np.nonzero(~self._at_home(positions, np.full(len(starts), -math.inf)))[0]

        self._evaluations, seconds = self._affordable()
        steps = _STEPS + _STEPS_A_DIMENSION * min(density.dim, _STEPS)
        each = steps * (4 if density.differentiable else 1 + density.dim)
        away = away[: int(min(self._evaluations / each, _MOST_SCOUTS))]
        if not len(away) or steps * _STEP_TIME > seconds:
            return []
        until = self._keeper.now() + seconds
        climbers = Climbers(positions[away], scales[away], self._surface, density.differentiable)
        for _ in range(_PATIENCE * steps):
            climbers.active &= ~self._at_home(climbers.positions, climbers.values)
            if not climbers.active.any() or self._exhausted(until):
                break
            climbers.step()
        return self._weigh_all(climbers)

    def _weigh_all(self, climbers: Climbers) -> list[Found]:
        self._evaluations, seconds = self._affordable()
        until, dim, ledger = self._keeper.now() + seconds, self._density.dim, self._setting.ledger
        masses = climbers.values + np.linalg.slogdet(2 * np.pi * climbers.covariances)[1] / 2
        weighed: list[Mixture] = []
        found: list[Found] = []
        for place in np.argsort(-np.nan_to_num(masses, nan=-math.inf)):
            position, value = climbers.positions[[place]], climbers.values[[place]]
            seen = any(mode.distances(position)[0, 0] < 4 * dim for mode in weighed)
            if not masses[place] > self._log_mass - _HOPELESS or seen or self._at_home(position, value)[0]:
                continue
            if weighed and self._exhausted(until):
                ledger.modes_in_doubt |= bool(found)
                break
            if proposal := self._fit(position, climbers.covariances[place], until):
                weighed.append(proposal)
                if share := self._bring_back(proposal, until):
                    found.append(Found(proposal, share))
        ledger.modes_in_doubt |= len(found) >= _MANY_MODES
        return found

    def _own_rows(self, points: np.ndarray, until: float) -> np.ndarray:
        rows = evaluate_own(self._density, points, self._keeper, until=until)[0]
        self._evaluations -= self._keeper.group.count(len(rows))
        return rows

    def _fit(self, position: np.ndarray, covariance: np.ndarray, until: float) -> Mixture | None:
        """Improve a climber's normal approximation by the target's values about it."""
        try:
            fit = Mixture(np.ones(1), position, np.linalg.cholesky(covariance)[None], _DEGREES)
        except np.linalg.LinAlgError:
            return None
        values, terms = ValueFit(self._keeper.group), terms_in(self._density.dim)
        for _ in range(_FITS):
            if self._evaluations > 2 * terms and not self._exhausted(until):
                probe = Probe(lambda points: self._own_rows(points, until), 1.0, 2 * terms, 0, self._setting.rng)
                fit = (values.update(fit, probe) or [fit])[0]
        return fit

    def _bring_back(self, proposal: Mixture, until: float) -> float:
        """Weigh a mode. If the population lacks some of it, add its draws and return its share."""
        population, _, _, ledger, rng, _ = self._setting
        group, density = population.group, self._density
        wanted = max(min(self._evaluations / 2, population.size), _LEAST_DRAWS + _DRAWS_A_DIMENSION * density.dim)
        wanted = min(wanted, _DRAWS_A_DIMENSION * (_LEAST_DRAWS + density.dim))
        points, log_proposal = proposal.draw(math.ceil(wanted / group.size), rng)
        now = self._keeper.now()
        rows = self._own_rows(points, max(until, now + self._setting.pace.left(now) * _SHARE))

        def odds(positions: np.ndarray) -> np.ndarray:
            return proposal.log_density(positions) - self._known.log_density(positions) - math.log(CLAIM)

        parts = density.parts(rows)
        arrivals = parts.target() - log_proposal[: len(rows)] + log_expit(odds(parts.positions)) - self._log_mass
        pooled = np.concatenate(group.gather(arrivals))
        worth, alive = effective_size(pooled), population.weights > 0
        if not worth:
            return 0.0
        staying = np.full(len(alive), -math.inf)
        staying[alive] = np.log(population.weights[alive]) + log_expit(-odds(population.positions[alive]))
        held = 1 - float(group.sum(np.exp(staying).sum(keepdims=True))[0])
        log_mass = float(logsumexp(pooled)) - math.log(len(pooled))
        # The population's own share is known no better than a proportion of its effective particles.
        allowed = held + _LEAST_SHARE + _CHANCE * math.sqrt(max(held, 0) * ledger.mean_variance)
        if log_mass - _CHANCE * math.sqrt(max(1 / worth - 1 / len(pooled), 0)) < math.log(allowed):
            return 0.0

        population.add(rows)
        log_mean, ess = population.weigh(
            np.append(staying, arrivals - math.log(len(pooled))) + math.log(population.size)
        )
        share = min(math.exp(log_mass - log_mean), 1 - _LEAST_SHARE)
        ledger.add_mode(log_mean, share**2 / worth, ess)
        ledger.modes_in_doubt |= worth < _FEWEST_EFFECTIVE
        self._known, self._log_mass = joined([self._known, proposal], [1 - share, share]), self._log_mass + log_mean
        return share
