"""Adaptive multiple importance sampling (Cornuet, Marin, Mira and Robert, 2012), steered by a surrogate.

It serves slow likelihoods, and filters. Each iteration fits a surrogate of the likelihood to all evaluations so
far, fits a proposal to that, and spends its time on draws of the proposal. No evaluation is ever thrown away, so each
pass goes on from the last.
"""

import math
from collections.abc import Callable
from typing import Any, cast

import numpy as np

from pymc_anytime.core.weights import effective_size, normalise, on_a_floor
from pymc_anytime.diagnostics.importance_weights import drift, importance_evidence, pareto_k, truncated
from pymc_anytime.diagnostics.precision import FEWEST_PARTICLES
from pymc_anytime.engines.importance.checks import HEAVIEST_TAIL, NAME, WeightMeasures
from pymc_anytime.engines.importance.cluster import Cluster
from pymc_anytime.engines.importance.cluster_set import Clusters
from pymc_anytime.engines.importance.evaluations import Evaluations
from pymc_anytime.engines.importance.evidence_and_draws import draws, estimate
from pymc_anytime.engines.importance.exchange import Exchanger, News
from pymc_anytime.engines.importance.filter_control import REPEATED, Filters
from pymc_anytime.engines.importance.iteration_plans import MOST_KEPT, Planner
from pymc_anytime.engines.importance.proposal import Proposal
from pymc_anytime.engines.importance.surrogate import Effort
from pymc_anytime.fitted.mixture import Mixture
from pymc_anytime.fitted.reference import Reference
from pymc_anytime.model.density import Density
from pymc_anytime.model.structure.coordinates import AT_A_WALL
from pymc_anytime.model.target import Target
from pymc_anytime.passes.budget import Allowance
from pymc_anytime.passes.evaluator import Evaluator
from pymc_anytime.passes.impossible import failure, hopeless
from pymc_anytime.passes.sample import (
    FEWEST_RESCUED,
    Interrupted,
    Progress,
    Sample,
    Saver,
    Stage,
    Summary,
    add_times,
    new_stage,
)
from pymc_anytime.statespace.filtered_density import FilteredDensity

# The first fit needs this many possible draws for each dimension, unless finding them takes this share of the time.
_POSSIBLE_A_DIMENSION, _SEARCHING = 3, 0.4
# Each worker evaluates this many even if the time has passed, as in SMC, so that there is an answer with its warning.
_FEWEST = 2
# Filters are resized until this share of the time has passed.
_RESIZING = 0.7
# Iterations stay short while the evidence rises by this many standard errors.
_DRIFTING = 3
# The search for modes is offered this many points of most weight: they are high where the draws are few.
_OFFERED = 200
# Beyond a wall the prior falls by a nat in each unit. Proposals reach this far past the points that have this share of
# the largest weight. This many draws for each evaluation, up to this many, measure what is cut off.
_BEYOND, _WEIGHTY, _TRIES, _MOST_TRIES = 5.0, 0.05, 16, 20_000
# Seconds for each evaluation that is kept, to turn them into draws.
_CLOSING = 2e-6
# An evaluation is quick below these seconds. The last batch of such takes no more than these.
_QUICK, _LAST_HALF = 2e-4, 0.03
_LEAST_YIELD = 0.015  # the share of effective evaluations below which Markov moves do better
_FEWEST_TO_STALL = 6000  # evaluations; until then the proposals may still be learning


class AdaptiveImportance:
    """The engine of a chain that has ``seconds`` in all. Every worker holds all evaluations, and fits alike."""

    def __init__(
        self,
        *,
        target: Target,
        density: Density,
        evaluator: Evaluator,
        saver: Saver,
        rng: np.random.Generator,
        shared_rng: np.random.Generator,
        seconds: float,
    ) -> None:
        self._target, self._density, self._evaluator, self._saver = target, density, evaluator, saver
        self._rng, self._shared_rng = rng, shared_rng
        self._planner = Planner(seconds, density.dim, evaluator.group.size)
        self.evaluations = Evaluations(density.dim)
        self._clusters = Clusters(self.evaluations, target.log_prior)
        self._filters = Filters(cast(FilteredDensity, density), evaluator) if density.filtered else None
        self._stages: list[Stage] = []
        self._estimates: list[tuple[float, float]] = []  # of the evidence and its variance, in iterations at beta = 1
        self._taken_up: set[bytes] = set()  # the regions that have been given clusters
        self._beta = self._arithmetic = self._own_arithmetic = 0.0  # the seconds of the slowest worker's fit, and ours
        self._tempered = False  # whether a cluster has started from the prior
        self._offered = 0  # evaluations, to the search for modes

    @property
    def _rate(self) -> float:
        return 1 / self._evaluator.cost

    @property
    def _noisy(self) -> bool:
        return self._density.noisy and not (self._filters and self._filters.quiet)

    @property
    def _least_size(self) -> float:
        return self._planner.least_size(self._rate, self._noisy)

    @property
    def _share_used(self) -> float:
        return len(self.evaluations) / self._planner.evaluations(self._rate)

    @property
    def _last_start(self) -> float:
        """When a worker may begin its last evaluation, so that half of those end in time."""
        evaluator, size = self._evaluator, len(self.evaluations)
        spared = evaluator.group.size / 2 + REPEATED * bool(self._filters and size > FEWEST_PARTICLES)
        return evaluator.allowance.end - _CLOSING * size - spared * evaluator.cost

    @property
    def _over(self) -> bool:
        return self._signalled or self._now >= self._last_start or len(self.evaluations) >= MOST_KEPT

    def _has_stalled(self) -> bool:
        """Whether few of many evaluations are effective at the beta that has been reached."""
        made = len(self.evaluations)
        # A few large weights are discoveries, and no sign of a stall. Noise hampers Markov moves even more.
        effective = effective_size(truncated(self.evaluations.log_weights(self._beta)))
        return bool(made > _FEWEST_TO_STALL and effective < _LEAST_YIELD * made and not self._density.noisy)

    def _furthest_out(self, log_weights: np.ndarray) -> int:
        """Return the coordinate in which the draw of most weight lies furthest from the other draws."""
        alive = self.evaluations.parts.alive
        positions = self.evaluations.parts.positions[alive]
        weights = normalise(truncated(log_weights))[0][alive]
        deviations = positions - weights @ positions
        scores = abs(deviations[log_weights[alive].argmax()]) / np.sqrt(weights @ deviations**2)
        return int(np.nan_to_num(scores).argmax())

    def run(self, reference: Reference, allowance: Allowance, saved: dict[str, Any] | None) -> Sample:
        """Iterate until the time is up."""
        evaluator = self._evaluator
        evaluator.begin(allowance)
        if saved:
            self._restore(saved)
        self._now, self._signalled = evaluator.now(), evaluator.stopping
        self._exchanger = Exchanger(self._density, evaluator, self._rng)
        try:
            self._take_up(reference)
            while not self._over and self._clusters.members and self.evaluations.parts.alive.any():
                self._iterate()
            self._flush()
            checked = self.evaluations.log_weights(1.0)
            if self._filters and not self._signalled:
                checked = self._filters.without_luck(self.evaluations.parts, checked, self._rng)
        finally:
            if self._filters:
                self._filters.forget_guides()
        self._saver.save(self._progress, forced=True, alone=True)
        evaluator.now()
        return self._sample(checked)

    def _take_up(self, reference: Reference) -> None:
        """Give clusters to what the reference knows and the engine does not. The prior is tempered from only once."""
        clusters, proposals = self._clusters, self.evaluations.proposals
        if reference.mixture and not len(self.evaluations):
            proposals.append(Proposal(reference.mixture))
            self._first_draws(len(proposals), reference.mixture.draw)
        # The first region is the engine's own fit, if it has made one.
        for fit, _ in reference.regions[bool(clusters.members) : None if len(self.evaluations) else 0]:
            if (key := fit.means.tobytes()) not in self._taken_up:
                self._taken_up.add(key)
                clusters.add_around(fit)
        if not (reference.mixture or self._tempered) and (self._first_draws(0, reference.draw) or clusters.members):
            clusters.add_at_the_prior()
            self._tempered = True

    def _first_draws(self, which: int, draw: Callable[[int, np.random.Generator], np.ndarray]) -> bool:
        """Draw from a reference until there is enough to fit to, and return whether there is."""
        evaluations, needed = self.evaluations, _POSSIBLE_A_DIMENSION * (self._density.dim + 1)
        self._exchanger.switch(which, draw)
        self._open_stage()
        while True:
            if self._over and self._evaluator.allowance.last and not len(evaluations):
                self._exchanger.work(-math.inf, 0, _FEWEST)
                self._flush()
            own = evaluations.parts.likelihood[evaluations.iterations == which]
            lacking, usable = self._planner.first_draws(self._rate) - len(own), (~on_a_floor(own)).sum()
            if lacking <= 0 and (usable >= needed or self._share_used > _SEARCHING or self._clusters.members):
                return bool(evaluations.parts.alive.any())
            if self._over or (not evaluations.parts.alive.any() and hopeless(len(own), self._now)):
                return self._evaluator.allowance.last and bool(evaluations.parts.alive.any())
            self._evaluate(max(lacking, len(own) / 4, self._evaluator.group.size))

    def _iterate(self) -> None:
        """Fit a proposal, and evaluate its draws."""
        size, effort, expected = self._planner.plan(len(self.evaluations), self._learning(), self._noisy, self._rate)
        if self._beta and self._exchanger.ready and self._last_start - self._now < 2 * self._arithmetic:
            # A fit would leave no time to use it.
            self._evaluate(size)
            return
        self._fit(effort, size)
        self._evaluate(size)
        self._planner.fitted(expected, self._arithmetic)
        if self._filters and self._share_used < _RESIZING and not self._over:
            self._resize(self._filters)

    def _fit(self, effort: Effort, size: float) -> None:
        began, proposals = self._evaluator.elapsed(), self.evaluations.proposals
        proposal = self._clusters.propose(self._least_size, effort, self._noisy, self._shared_rng)
        proposals.append(
            proposal.truncated(self._limits(proposal), int(min(_TRIES * size, _MOST_TRIES)), self._shared_rng)
        )
        self._exchanger.switch(len(proposals), proposals[-1].draw)
        self._beta = max(self._beta, self._clusters.leading_beta)
        self._open_stage()
        if self._filters:
            self._filters.guide_by(self.evaluations.parts)
        self._own_arithmetic = self._evaluator.elapsed() - began

    def _limits(self, proposal: Proposal) -> np.ndarray:
        """Return how far beyond its walls each coordinate should be evaluated."""
        weights, (lower, upper) = self._weights(self._beta), self._target.edges.walls
        held = np.vstack([self.evaluations.parts.positions[weights > _WEIGHTY * weights.max()], proposal.mixture.means])
        return np.where(upper > lower, abs(held).max(axis=0, initial=AT_A_WALL) + _BEYOND, math.inf)

    def _open_stage(self) -> None:
        evaluations, size = self.evaluations, max(len(self.evaluations), 1)
        ess = effective_size(evaluations.log_weights(self._beta))
        stage = new_stage(self._statistics(self._beta), ess, size, self._evaluator.group.size)
        self._stages.append(stage | {"correlation": 0.0, "accept_rate": ess / size})
        if self._beta == 1 and ess:
            self._estimates.append(importance_evidence(evaluations.log_weights(1.0), evaluations.iterations))
        self._evaluator.report(beta=self._beta, moves=len(evaluations), acceptance=ess / size)

    def _statistics(self, beta: float) -> dict[str, float]:
        return {"beta": beta} | (self._filters.sizer.statistics() if self._filters else {})

    def _evaluate(self, size: float) -> None:
        """Evaluate about this many draws, with an exchange and a save at each of the checkpoint's intervals."""
        wanted, workers = len(self.evaluations) + size, self._evaluator.group.size
        end = self._now + self._arithmetic + size / self._rate
        # Too little would be left for an iteration of its own.
        if self._last_start - end < (end - self._now) / 2:
            end, wanted = self._last_start, MOST_KEPT
        while True:
            until = min(end, self._now + self._saver.interval, self._last_start)
            # Weighing quick evaluations takes about as long as making them, so they near the end in halves.
            if self._evaluator.cost < _QUICK and (left := self._last_start - self._now) > _LAST_HALF:
                until = min(until, self._now + left / 2)
            # Only evaluations that would outgrow their limit are stopped by a count.
            limited = self._planner.evaluations(self._rate) >= MOST_KEPT
            self._exchanger.work(until, (wanted - len(self.evaluations)) / workers if limited else math.inf)
            self._take(self._exchanger.exchange(self._own_arithmetic, self._last_start))
            self._saver.save(self._progress, alone=True)
            if max(until, self._now) >= end or len(self.evaluations) >= wanted or self._over:
                self._own_arithmetic = 0.0
                return

    def _flush(self) -> None:
        """Take in whatever was evaluated during the last exchange."""
        self._take(self._exchanger.exchange(0.0, -math.inf))

    def _take(self, news: News) -> None:
        self.evaluations.add(news.rows, news.iterations)
        self._now, self._arithmetic, self._signalled = news.now, news.arithmetic, self._signalled or news.signalled
        self._evaluator.learn(news.rates, np.ones(len(news.rates)), afresh=True)
        if self._stages:
            add_times(self._stages[-1], news.busy, news.waiting)
            self._stages[-1]["moves"] += len(news.rows) / self._stages[-1]["particles"]

    def _learning(self) -> bool:
        """Whether the proposals have yet to cover the posterior."""
        if self._clusters.beta < 1 or not self._estimates:
            return True
        log_weights = self.evaluations.log_weights(1.0)
        if effective_size(log_weights) < FEWEST_PARTICLES or pareto_k(log_weights) > HEAVIEST_TAIL:
            return True
        return drift(self._estimates) > _DRIFTING * math.sqrt(self._estimates[-1][1])

    def _resize(self, filters: Filters) -> None:
        """Resize the filters. Evaluations so noisy that their weights would run low are replaced by new ones."""
        evaluations, left = self.evaluations, (1 - self._share_used) * self._planner.total
        # Filters are noisier far from the posterior, so they are measured at the points of most weight in it.
        count = max(effective_size(log_weights := evaluations.log_weights(1.0)), 2 * self._density.dim)
        positions = evaluations.parts.positions[np.argsort(-log_weights, kind="stable")[: int(2 * count)]]
        if filters.resize(positions, self._beta, self._planner.total, left, self._rng):
            self._flush()
            self._clusters.start_over()
            self._estimates, self._arithmetic = [], 0.0
            self._exchanger.switch(len(evaluations.proposals), evaluations.proposals[-1].draw)
            while not (self._over or (len(evaluations) >= self._least_size and evaluations.parts.alive.any())):
                self._evaluate(max(self._least_size - len(evaluations), self._least_size / 4))
        self._now = self._evaluator.now()

    def _weights(self, beta: float) -> np.ndarray:
        return normalise(self.evaluations.log_weights(beta))[0]

    def _sample(self, checked: np.ndarray) -> Sample:
        """The checks see the ``checked`` log weights."""
        evaluations, evaluator = self.evaluations, self._evaluator
        if not evaluations.parts.alive.any():
            own = np.array_split(evaluations.parts.positions, evaluator.group.size)[evaluator.group.rank]
            raise (
                Interrupted if evaluator.stopping or self._clusters.members else failure(own, self._density, evaluator)
            )
        ess = effective_size(evaluations.log_weights(1.0))
        if not self._clusters.members or (evaluator.stopping and ess < FEWEST_RESCUED):
            raise Interrupted
        kept, log_evidence, error, rise = estimate(evaluations, self._estimates)
        last = self._stages[-1] | self._statistics(1.0) | {"ess": ess, "particles": len(evaluations)}
        measures = WeightMeasures(
            beta=self._beta,
            pareto_k=pareto_k(checked),
            weakest_mode=self._clusters.weakest_mode(),
            rise=rise,
            unsettled=self._clusters.unsettled,
            stalled=self._has_stalled(),
        )
        summary = Summary(
            engine=NAME,
            log_evidence=log_evidence,
            error=error,
            effective=max(ess, min(effective_size(checked), effective_size(kept))),
            stages=[*map(dict, self._stages[:-1]), last],
            measures=measures._asdict(),
            suspect=self._furthest_out(checked),
        )
        rows = draws(evaluations, kept, evaluator.allowance.draws, self._shared_rng)
        return Sample(summary=summary, rows=rows, fit=self._clusters.fit(), trail=self._trail())

    def _trail(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """Return the evaluations of most weight, and those that the search for modes has not yet been offered."""
        (fresh,), parts = np.nonzero(self.evaluations.parts.alive[self._offered :]), self.evaluations.parts
        fresh, self._offered = fresh + self._offered, len(self.evaluations)
        heaviest = np.argsort(-self.evaluations.log_weights(self._beta), kind="stable")[: min(_OFFERED, len(fresh))]
        return [(parts.positions[own], parts.likelihood[own]) for own in (heaviest, fresh)]

    def _progress(self) -> Progress:
        """Return all but the surrogates, which are fitted again."""
        evaluations = self.evaluations
        state = {
            "iterations": evaluations.iterations.tolist(),
            "proposals": [proposal.plain() for proposal in evaluations.proposals],
            "clusters": [[each.mixture.plain(), each.beta] for each in self._clusters.members],
        }
        return state | {"stages": self._stages, "beta": self._beta, "tempered": self._tempered}, evaluations.rows

    def _restore(self, saved: dict[str, Any]) -> None:
        rows = np.concatenate(self._evaluator.group.gather(self._saver.rows(self._density)))
        if saved.get("from_reference"):
            # Rows of format 2 may hold a warm start's density in the place of the prior's.
            parts = self._density.parts(rows)
            prior = np.where(parts.alive, self._target.log_prior(parts.positions), -math.inf)
            parts.likelihood[:], parts.base[:] = np.where(parts.alive, parts.target() - prior, -math.inf), prior
        self.evaluations.proposals += [Proposal.from_plain(proposal) for proposal in saved["proposals"]]
        self.evaluations.add(rows, np.array(saved["iterations"], dtype=np.int64))
        self._clusters.members = [Cluster(Mixture.from_plain(fit), beta) for fit, beta, *_ in saved["clusters"]]
        self._stages, self._beta = saved["stages"], saved["beta"]
        self._tempered = saved.get("tempered", bool(self._clusters.members) and 0 in saved["iterations"])
        self._planner.total += len(rows) * self._evaluator.cost
