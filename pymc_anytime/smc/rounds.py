"""The chain for dear evaluations: keep every one, fit a surrogate, and let it choose where to evaluate next.

Each round weights the archive toward the next temperature, fits a proposal, and spends its time on draws of that. The
chain ends with the archive as its population, or hands that to the Markov moves if the weights stop improving.
"""

import math
from typing import Any

import numpy as np

from pymc_anytime.core.group import Group
from pymc_anytime.core.resampling import offspring_counts, split_evenly
from pymc_anytime.core.weights import effective_size, normalise, on_a_floor
from pymc_anytime.smc import audits
from pymc_anytime.smc.errands import Errands
from pymc_anytime.smc.first_population import direct_worth
from pymc_anytime.smc.harvest import Harvester, News
from pymc_anytime.smc.pacing import rounds as pacing
from pymc_anytime.smc.saver import Saver
from pymc_anytime.smc.setting import Setting
from pymc_anytime.smc.source import Source
from pymc_anytime.smc.targets.tempering import Interrupted
from pymc_anytime.surrogate.archive import Archive
from pymc_anytime.surrogate.explorer import Explorer
from pymc_anytime.surrogate.island import Effort
from pymc_anytime.surrogate.stored import from_plain, to_plain
from pymc_anytime.trust.doubts import FEWEST_PARTICLES, HEAVIEST_TAIL
from pymc_anytime.trust.importance import drift, importance_evidence, tail_shape

# The first fit needs so many possible draws for each dimension, unless finding them takes this share of the time.
_POSSIBLE_A_DIMENSION, _SEARCHING = 3, 0.4
# With fewer effective evaluations, a mode's weight runs low.
_FEWEST_IN_A_MODE = 50
# Beta is held back if it has hardly risen in so many rounds.
_STUCK = 2
# The checks that need particles of the posterior come when this share of the time has passed.
_AUDIT = 0.7
# The draws of a good anchor take this share of the evaluations.
_ANCHORED = 0.6
# Scouts have had their turn after so many rounds at beta = 1.
_SCOUTED = 3
# The archive has stalled if so many rounds raised neither beta by this factor, nor the effective points by this share
# of their evaluations. Markov moves then take over, if they still have this share of the time.
_PATIENCE, _LEAST_RISE, _LEAST_YIELD, _LEAST_LEFT = 6, 1.1, 0.015, 0.3
# That time must afford so many moves for each of the fewest particles that could be trusted.
_LEAST_MOVES = 40
# Rounds stay short while the evidence rises by so many standard errors.
_DRIFTING = 3
# The draws are no more than leave this share of them distinct, and are thinned from this many times as many copies.
_DISTINCT, _COPIES = 0.93, 4
# The density is prepared for the best point again, once that is so many nats better.
_RECENTRED = 2.0
# Seconds for each evaluation in the archive, to turn it into draws.
_CLOSING = 2e-6


def _distinct_draws(log_weights: np.ndarray, most: int) -> int:
    """Return how many draws, up to ``most``, these weights give with few copies among them."""
    weights, sizes = (
        normalise(log_weights)[0],
        np.linspace(0, min(effective_size(log_weights), most), 33)[1:].astype(int),
    )
    distinct = [size for size in sizes if np.minimum(size * weights, 1).sum() >= _DISTINCT * size]
    return int(max(*distinct, min(2, most), 1))


class Rounds:
    """Goes on from the prior draws that are the setting's population, or from a ``saved`` archive."""

    def __init__(self, setting: Setting, source: Source, saver: Saver, saved: dict[str, Any] | None) -> None:
        population, sequence, pace, _, rng, _ = self._setting = setting
        self._source, self._saver, self._keeper, self._density = source, saver, pace.keeper, sequence.density
        self.archive = Archive(self._density.dim)
        self._explorer = Explorer(self.archive, source.bases, source.target.edges.logits, self._density.noisy)
        rows = np.concatenate(population.group.gather(population.rows))
        if saved:
            from_plain(saved, rows, self._explorer)
        else:
            self.archive.add(rows, np.zeros(len(rows), dtype=np.int64))
        self._harvester = Harvester(self._density, self._keeper, rng, pace.move_cost * self._keeper.group.size)
        self._now = self._keeper.now()
        self._end = self._now + pace.left(self._now)
        spent = len(self.archive) * pace.move_cost if saved else 0.0
        self._planner = pacing.RoundPlanner(self._end + spent, self._density.dim, 1 / pace.move_cost)
        self._errands = Errands(self._explorer, self._density, self._keeper.group, source.trail)
        self._history: list[tuple[float, float, int]] = []  # beta, the effective points there, and all points
        self._estimates: list[tuple[float, float]] = []  # of the evidence and its variance, in each round at beta = 1
        self._audited = False
        self._centred = -math.inf  # the log density at the point that the density is prepared for
        # The seconds of the last fit: the slowest worker's, and this one's.
        self._arithmetic = self._own_arithmetic = 0.0

    @property
    def _last_start(self) -> float:
        """When a worker may begin its last evaluation, so that half of those end in time."""
        closing = (
            _CLOSING * len(self.archive)
            + min(len(self.archive), self._setting.pace.draws) * self._setting.pace.output_cost
        )
        # A chain that has passed over its audit makes one evaluation more.
        last = 1 / 2 + (not (self._audited or self._density.noisy))
        return self._end - closing - last * self._keeper.group.size / self._planner.rate

    @property
    def _over(self) -> bool:
        return self._keeper.stopping or self._now >= self._last_start or len(self.archive) >= pacing.MOST_EVALUATIONS

    def run(self) -> bool:
        """Sample until the time is up and return True, or return False when Markov moves would do better."""
        try:
            return self._run()
        finally:
            self._setting.sequence.centre_on(None)

    def _run(self) -> bool:
        if not self.archive.proposals:
            self._draw_prior()
        else:
            self._switch()
        while not self._over and self.archive.parts.alive.any():
            size, effort, expected = self._planner.plan(len(self.archive), self._learning())
            self._fit(effort)
            have = len(self.archive)
            self._round(size)
            self._planner.fitted(expected, self._arithmetic)
            # While the scouts take the time, there is nothing new to fit to.
            while len(self.archive) < have + size / 2 and not self._over:
                self._arithmetic = 0.0
                self._round(size)
            if self._stalled() and not self._over:
                self._hand_over()
                return False
            self._check()
            if self._good_enough():
                self._check(auditing=True)
                break
        # Whatever was evaluated during the last exchange.
        self._take(self._harvester.exchange([], 0.0, -math.inf))
        self._saver.save_archive(self.archive.rows, lambda: to_plain(self._explorer), whole=True)
        if not self.archive.parts.alive.any():
            raise Interrupted
        self._close()
        return True

    def _switch(self) -> None:
        if which := len(self.archive.proposals):
            self._harvester.switch(which, self.archive.proposals[which - 1].draw)
        else:
            self._harvester.switch(0, self._source.draw)

    def _draw_prior(self) -> None:
        """Draw from the prior until there is enough to fit to."""
        self._switch()
        self._open_stage()
        while not self._over:
            usable, needed = (
                (~on_a_floor(self.archive.parts.likelihood)).sum(),
                _POSSIBLE_A_DIMENSION * (self._density.dim + 1),
            )
            lacking = self._planner.first_draws - len(self.archive)
            # No fit to a few evaluations could better an anchor that is good already.
            if self._source.anchor and direct_worth(self.archive.log_weights(1.0), Group()):
                lacking = max(
                    lacking, min(len(self.archive), _ANCHORED * self._planner.evaluations - len(self.archive))
                )
                lacking *= not self._good_enough(found=True)
            if lacking <= 0 and (usable >= needed or self._now > _SEARCHING * self._end):
                return
            self._round(max(lacking, len(self.archive) / 4, self._keeper.group.size))

    def _fit(self, effort: Effort) -> None:
        _, sequence, _, _, _, shared_rng = self._setting
        began = self._keeper.elapsed(tick=False)
        self.archive.proposals.append(self._explorer.propose(self._planner.least_round, effort, shared_rng))
        self._switch()
        sequence.beta = max(sequence.beta, self._explorer.leading_beta)
        self._open_stage()
        self._send_scouts()
        values = np.where(self.archive.parts.alive, self.archive.parts.target(), -math.inf)
        if values.max() > self._centred + _RECENTRED:
            self._centred = values.max()
            sequence.centre_on(self.archive.parts.positions[values.argmax()])
        self._own_arithmetic = self._keeper.elapsed(tick=False) - began

    def _send_scouts(self) -> None:
        (earlier, _, _), (beta, worth, _) = self._history[-1 - _STUCK :][0], self._history[-1]
        stuck = len(self._history) > _STUCK and beta < _LEAST_RISE * earlier
        self._errands.send(beta, stuck, worth, self._now / self._end, self._planner.evaluations)

    def _open_stage(self) -> None:
        _, sequence, _, ledger, _, _ = self._setting
        worth = effective_size(self.archive.log_weights(sequence.beta))
        ledger.open_stage(sequence.statistics(), worth, len(self.archive), self._keeper.group.size)
        ledger.stages[-1].update(correlation=0.0, accept_rate=worth / len(self.archive))
        self._history.append((sequence.beta, worth, len(self.archive)))
        self._own_arithmetic = 0.0
        if sequence.beta == 1:
            self._estimates.append(importance_evidence(self.archive.log_weights(1.0), self.archive.rounds))
            self._keeper.report_evidence(*self._evidence())
        self._keeper.report(beta=sequence.beta, moves=len(self.archive), acceptance=worth / len(self.archive))

    def _round(self, size: float) -> None:
        """Evaluate about so many draws, with an exchange and a save at each of the checkpoint's intervals."""
        wanted, workers = len(self.archive) + size, self._keeper.group.size
        end = self._now + self._arithmetic + size / self._planner.rate
        # Too little would be left for a round of its own.
        if self._last_start - end < (end - self._now) / 2:
            end, wanted = self._last_start, pacing.MOST_EVALUATIONS
        while True:
            until = min(end, self._now + self._saver.interval)
            # Only an archive that would outgrow its limit is stopped by a count.
            most = (
                (wanted - len(self.archive)) / workers
                if self._planner.evaluations >= pacing.MOST_EVALUATIONS
                else math.inf
            )
            self._harvester.work(until, most, self._last_start, self._errands.step)
            summits = self._errands.take_summits()
            self._take(self._harvester.exchange(summits, self._own_arithmetic, self._last_start))
            self._saver.save_archive(self.archive.rows, lambda: to_plain(self._explorer))
            if until >= end or self._now >= end or len(self.archive) >= wanted or self._over:
                return

    def _take(self, news: News) -> None:
        ledger, parts = self._setting.ledger, self._density.parts(news.rows)
        for position in parts.positions[parts.likelihood == math.inf][:1]:
            audits.check_infinity(position, self._source.target, ledger)
        ledger.prior_draws += int((news.rounds == 0).sum())
        ledger.invalid_draws += int(np.isnan(parts.densities[news.rounds == 0]).any(axis=1).sum())
        parts.likelihood[~parts.alive] = -math.inf
        parts.base[~np.isfinite(parts.base)] = -math.inf
        self.archive.add(news.rows, news.rounds)
        self._explorer.settle([summit for note in news.notes for summit in note])
        self._now, self._planner.rate, self._arithmetic = news.now, news.rate, news.arithmetic
        # The first few evaluations, which the pace has seen, are often far slower than the rest.
        self._setting.pace.move_cost = 1 / news.rate
        ledger.add_times(news.busy, news.waiting)
        ledger.stages[-1]["moves"] += len(news.rows) / ledger.stages[-1]["particles"]

    def _stalled(self) -> bool:
        if len(self._history) <= _PATIENCE or self._now > (1 - _LEAST_LEFT) * self._end:
            return False
        cheap = self._keeper.group.size / self._planner.rate < pacing.DEAR / 2 and not self._density.vectorized
        affordable = (self._end - self._now) * self._planner.rate > _LEAST_MOVES * FEWEST_PARTICLES
        # Noise hampers Markov moves even more than it does weights.
        return cheap or (affordable and self._idle() and not self._density.noisy)

    def _idle(self) -> bool:
        (beta, worth, size), (last_beta, last_worth, last_size) = self._history[-1 - _PATIENCE], self._history[-1]
        return last_beta < _LEAST_RISE * beta and last_worth - worth < _LEAST_YIELD * (last_size - size)

    def _evidence(self) -> tuple[float, float]:
        estimate, variance = latest = importance_evidence(self.archive.log_weights(1.0), self.archive.rounds)
        return estimate, math.hypot(math.sqrt(variance), drift([*self._estimates, latest]))

    def _learning(self) -> bool:
        """Whether the proposals have yet to cover the posterior."""
        if self._explorer.beta < 1 or not (self._estimates and self._sound()):
            return True
        return drift(self._estimates) > _DRIFTING * math.sqrt(self._estimates[-1][1])

    def _sound(self) -> bool:
        """Whether the weights at the posterior are many and even enough to be trusted."""
        worth = effective_size(log_weights := self.archive.log_weights(1.0))
        return worth >= FEWEST_PARTICLES and tail_shape(log_weights, worth) <= HEAVIEST_TAIL

    def _good_enough(self, found: bool = False) -> bool:
        """Whether the archive meets the user's tolerance, and all modes have been looked for or are ``found``."""
        pace, explorer = self._setting.pace, self._explorer
        settled = sum(beta == 1 for beta, _, _ in self._history) >= _SCOUTED and explorer.beta == 1
        if not pace.options.tolerance or not (found or settled) or not self.archive.parts.alive.any():
            return False
        return (
            self._sound()
            and self._evidence()[1] < pace.options.tolerance
            and _distinct_draws(self.archive.log_weights(1.0), pace.draws) == pace.draws
        )

    def _check(self, auditing: bool = False) -> None:
        """Resize the filters, and make the audits, when that is due. Only here do the workers wait for each other."""
        population, sequence, pace, _, rng, _ = self._setting
        auditing = not self._audited and (auditing or self._now > _AUDIT * self._end)
        resizing = self._density.filtered and self._now < _AUDIT * self._end
        if not (resizing or auditing) or self._over:
            return
        self._resample(self.archive.log_weights(sequence.beta), _COPIES * self._keeper.group.size + pace.draws)
        if resizing and sequence.retune(population, pace, rng):
            self._start_over()
        if auditing:
            self._audited = True
            audits.check_repeatable(self._setting, thorough=True)
            audits.check_edges(self._setting, self._source.target.edges)
            audits.check_filters(self._setting)
        self._now = self._keeper.now()

    def _start_over(self) -> None:
        """Replace evaluations so noisy that their weights would run low, by draws of the last proposal."""
        self._take(self._harvester.exchange([], 0.0, -math.inf))
        self._explorer.start_over()
        self._history, self._estimates, self._arithmetic = [], [], 0.0
        self._switch()
        while not (self._over or self.archive.parts.alive.sum() > self._planner.least_round):
            self._round(self._planner.least_round)

    def _resample(self, log_weights: np.ndarray, size: int) -> None:
        """Make the population so many copies of the archive's points, shared among the workers."""
        population, _, pace, _, _, shared_rng = self._setting
        group = population.group
        size = max(size, 2 * group.size)
        parents = np.repeat(
            np.arange(len(self.archive)), offspring_counts(normalise(log_weights)[0], size, "systematic", shared_rng)
        )
        own = np.split(parents, np.cumsum(split_evenly(size, pace.shares()))[:-1])[group.rank]
        population.replace(self.archive.rows[own])

    def _populate(self, beta: float) -> tuple[np.ndarray, float]:
        """Turn the archive into the population and the ledger of a stage. Return its weights and their worth."""
        _, sequence, _, ledger, _, _ = self._setting
        sequence.beta, log_weights = beta, self.archive.log_weights(beta)
        worth = effective_size(log_weights)
        ledger.log_evidence, ledger.evidence_variance = importance_evidence(log_weights, self.archive.rounds)
        ledger.mean_variance, ledger.smallest_ess = 1 / worth, worth
        self._resample(log_weights, int(_COPIES * worth))
        ledger.stages[-1].update(sequence.statistics(), ess=worth, particles=len(self.archive))
        return log_weights, worth

    def _hand_over(self) -> None:
        """Make the archive a population for Markov moves."""
        ledger, beta = self._setting.ledger, self._explorer.leading_beta
        self._take(self._harvester.exchange([], 0.0, -math.inf))
        log_weights, worth = self._populate(beta)
        ledger.stages[-1]["correlation"] = 1.0
        ledger.modes_in_doubt = beta == 1 and self._explorer.unsettled
        if self._idle() or tail_shape(log_weights, worth) > HEAVIEST_TAIL:
            # Such weights lack part of the target, whatever they seem worth. Only moves can make up for that.
            ledger.mean_variance = 1.0
            ledger.evidence_variance = max(ledger.evidence_variance, 1.0)

    def _close(self) -> None:
        _, sequence, pace, ledger, _, _ = self._setting
        reached = sequence.beta
        log_weights, worth = self._populate(1.0)
        ledger.evidence_variance = self._evidence()[1] ** 2
        # A long last round may have passed over the audit. This part of it takes little time.
        if not (self._audited or self._keeper.stopping):
            audits.check_repeatable(self._setting, thorough=True)
        ledger.archive = {"beta": reached, "tail": min(tail_shape(log_weights, worth), np.finfo(float).max)}
        ledger.archive["unsearched"] = self._errands.unsearched()
        several = len(self._explorer.islands) > 1 and self._explorer.least_worth() < _FEWEST_IN_A_MODE
        ledger.modes_in_doubt = self._explorer.unsettled or several
        pace.draws = _distinct_draws(log_weights, pace.draws)
        self._resample(log_weights, _COPIES * pace.draws)
