"""NUTS for the draws, and annealed importance sampling in both directions for the evidence.

It is the engine for smooth posteriors in many dimensions. Its reference is a standard normal behind a transport map,
which each pass fits to the draws of the last. What a sound pass has found is kept, so the passes add up.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_anytime.diagnostics.batches import effective_sizes
from pymc_anytime.diagnostics.bennett import bennett
from pymc_anytime.diagnostics.effort import FEWEST_EFFECTIVE_DRAWS, MOST_DIVERGENT
from pymc_anytime.engines.annealing.evidence import Annealer
from pymc_anytime.fitted.reference import Reference
from pymc_anytime.kernels.nuts.chains import Moves, NUTSChains, Settings
from pymc_anytime.kernels.nuts.traces import Traces
from pymc_anytime.kernels.nuts.tuning import (
    FIRST_STEP,
    MOST_FITTED,
    Tuner,
    jittered,
    near_the_top,
    next_window,
    usual_step,
)
from pymc_anytime.model.density import Density
from pymc_anytime.model.hierarchy import Hierarchy
from pymc_anytime.model.target import Target
from pymc_anytime.passes.budget import INSTANT, Allowance
from pymc_anytime.passes.contract import (
    AnnealingMeasures,
    Interrupted,
    Progress,
    Sample,
    Saver,
    Stage,
    Summary,
    add_times,
    new_stage,
)
from pymc_anytime.passes.evaluator import Evaluator

# This many chains start apart, so that two equal modes go unseen in less than one run of a hundred.
_CHAINS = 8
# The moves of all chains in warm-up. After a fit, each has this many to tune its step.
_WARM_UP, _RETUNING = 800, 16
# Warm-up may take the first share of a pass, and more of it the second. NUTS has the first share of the rest, or the
# second once half of the draws that were asked for are effective. The paths have the remainder.
_TUNING_SHARES, _NUTS_SHARES = (0.5, 0.15), (0.65, 0.2)
# A later fit may take this share of its pass.
_FITTING_SHARE = 0.1
# Even this share of divergent moves thins a tail. Each pass then cuts the rate of rejection to a third, down to this.
_FEW_DIVERGENT, _LEAST_REJECTED = 5e-4, 0.01
# A chain in a narrow place would stop there with the usual step. So it keeps to this multiple of its own.
_OWN_STEP = 3
# Seconds for each number of the draws, to judge and return them.
_CLOSING = 2e-8


@dataclass(kw_only=True)
class Annealing:
    """The engine of one chain of passes. It returns up to ``draws``, and may begin from some ``warm`` positions."""

    target: Target
    density: Density
    hierarchy: Hierarchy
    evaluator: Evaluator
    saver: Saver
    rng: np.random.Generator
    shared_rng: np.random.Generator
    draws: int
    warm: np.ndarray | None

    def __post_init__(self) -> None:
        self._group, self._size = self.evaluator.group, max(2, -(-_CHAINS // self.evaluator.group.size))
        self._annealer, self._settings = Annealer(self.evaluator, self.rng), Settings()
        self._tuned, self._stages = 0, list[Stage]()
        self._tuner: Tuner | None = None
        self._fitting = 0.0  # the seconds of a fit, for each draw
        self._converged = self._ample = False  # whether the draws are sound, and whether they are many
        self._forget()
        self._latest = self._traces.kept()  # the moves of the last window

    def _forget(self) -> None:
        """Drop the draws and the paths so far."""
        most = max(2 * self.draws, MOST_FITTED) // self._group.size
        self._traces, self._annealer.weights = Traces(self.density.dim, self._size, most), np.empty((0, 3))
        # The draws from before a resumption, and their effective number.
        self._earlier, self._earlier_size = np.empty((0, self.density.width)), 0.0

    def run(self, reference: Reference, allowance: Allowance, saved: dict[str, Any] | None) -> Sample:
        """Tune, draw, and follow paths until the time is up. The engine makes its own reference."""
        evaluator = self.evaluator
        evaluator.begin(allowance)
        began = evaluator.now()
        self._stages.append(new_stage({"beta": 1.0}, 0.0, 1, self._group.size) | {"correlation": 0.0})
        self._counts = np.zeros(3)  # of this pass's draws: their number, acceptance and divergences
        end = allowance.end - self._closing(MOST_FITTED)
        self._tune(saved, began, end)
        now = evaluator.now()
        self._draw(now + _NUTS_SHARES[self._ample] * (end - now))
        self._anneal(min(end, allowance.end - self._closing(self._group.count(len(self._traces)))))
        return self._sample()

    def _closing(self, draws: int) -> float:
        """Return the seconds to keep for judging and returning some draws."""
        return _CLOSING * self.density.dim * draws * min(1, self.evaluator.allowance.seconds)

    def _gradients(self, density: Density, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        own, until = np.array_split(points, self._group.size)[self._group.rank], self.evaluator.allowance.end
        parts = self._group.gather(self.evaluator.gradients(density, own, 1.0, until))
        return np.concatenate([part[0] for part in parts]), np.concatenate([part[1] for part in parts])

    def _start(self, saved: dict[str, Any] | None) -> Tuner:
        """Make the chains from a checkpoint, or else from the initial point, the prior and any warm start."""
        count, rank, known = self._size * self._group.size, self._group.rank, self.warm
        if saved:
            self._earlier, self._earlier_size = self.saver.rows(self.density), saved["effective"]
            self._annealer.weights, self._stages[:0] = np.reshape(saved["weights"], (-1, 3)), saved["stages"]
            self._settings, known = Settings(saved["target_accept"]), self._pooled(self._earlier, MOST_FITTED)
            self._tuned, self._converged = saved["tuned"], bool(saved["effective"])
        starts = jittered(self.hierarchy.example, count, self.density, self._gradients, self.shared_rng)
        starts = starts if len(starts) else self.hierarchy.example[None]
        starts = starts.take(range(count), axis=0, mode="wrap")
        if self.target.has_prior and not saved:
            values, slopes = self._gradients(self.density, drawn := self.target.draw_prior(count, self.shared_rng))
            possible = drawn[np.isfinite(values + slopes.sum(axis=1))][: count // 2]
            starts[count - len(possible) :] = possible
        self._chains = NUTSChains(starts, FIRST_STEP)
        tuner = Tuner(self.density, self.hierarchy, self._chains, self._gradients)
        if not saved:
            tuner.begin()
        if known is not None and len(known):
            places = slice(None, None, 1 if saved else 2)
            self._chains.positions[places] = known[::-1].take(range(count), axis=0, mode="wrap")[places]
            tuner.refit(known)
        self._chains.keep(slice(rank * self._size, (rank + 1) * self._size))
        return tuner

    def _pooled(self, rows: np.ndarray, most: int) -> np.ndarray:
        """Return about ``most`` evenly spaced positions from all workers' rows."""
        own = rows[np.unique(np.linspace(0, len(rows) - 1, min(len(rows), -(-most // self._group.size))).astype(int))]
        return np.concatenate(self._group.gather(own[:, : self.density.dim]))

    def _spells(self, until: float, moves: float, tuning: tuple[Settings, float]) -> Iterator[Moves]:
        """Move the chains until a time, or until each worker has made some ``moves``."""
        evaluator, chains, now = self.evaluator, self._chains, self.evaluator.now()
        rate, latest = math.inf, evaluator.local(evaluator.allowance.end)
        while now < until and moves > 0 and not evaluator.stopping:
            # Workers that stop on the clock need not wait for each other.
            pause = min(
                until, now + self.saver.interval, now + chains.capacity / rate / 2 if rate < math.inf else until
            )
            limit = min(moves, chains.capacity if rate < math.inf else 4 * self._size)
            spell = evaluator.run(chains.start(*tuning, latest, self.rng), self._size, chains.active, pause, limit)
            # A replay makes the move that the deadline cut off, and must leave it out too.
            counts = evaluator.log.share(chains.made)[0]
            made = chains.take(count := int(counts[self._group.rank]))
            if spell.abandoned or count < spell.moves[self._group.rank] + spell.overran:
                chains.drop_active()
            gradients = np.array(self._group.gather(made["n_steps"].sum()))
            evaluator.learn(gradients, spell.seconds)
            rate = max((counts / np.maximum(spell.seconds, INSTANT)).max(), INSTANT)
            evaluator.report(beta=1.0, moves=evaluator.status["moves"] + counts.sum())
            yield made
            moves, now = moves - counts.min(), evaluator.now()

    def _window(self, until: float, moves: int) -> tuple[np.ndarray, int]:
        """Tune the steps for some moves on each worker. Return where they ended, and their number on all."""
        assert self._tuner is not None
        traces = Traces(self.density.dim, self._size, 2 * MOST_FITTED)
        for made in self._spells(until, moves, self._tuner.during(moves / self._size, self._settings)):
            traces.add(made, self._chains.density)
        self._latest = self._latest if self._group.count(not traces.moves) else traces.kept()
        return traces.kept().rows, self._group.count(traces.moves)

    def _refit(self, rows: np.ndarray, seconds: float) -> None:
        """Refit to as many of some rows as these ``seconds`` allow."""
        assert self._tuner is not None
        began, most = self.evaluator.now(), int(min(MOST_FITTED, seconds / max(self._fitting, INSTANT)))
        if len(draws := self._pooled(rows, max(most, 1))) >= self._size * self._group.size:
            self._tuner.refit(draws)
            self._fitting = (self.evaluator.now() - began) / len(draws)

    def _tune(self, saved: dict[str, Any] | None, began: float, end: float) -> None:
        """Go on with the warm-up, also beyond its usual length while the draws are not sound."""
        evaluator, workers = self.evaluator, self._group.size
        until = began + _TUNING_SHARES[self._tuned >= _WARM_UP] * (end - began)
        if self._tuner is None:
            self._tuner = self._start(saved)
        elif self._tuned >= _WARM_UP:
            self._refit(self._traces.kept().rows, _FITTING_SHARE * (end - began))
        wanted = _WARM_UP if self._converged or len(self._stages) == 1 else max(_WARM_UP, 2 * self._tuned)
        if not (self._converged or saved):
            self._forget()
        while self._tuned < wanted and (now := evaluator.now()) < until and not evaluator.stopping:
            size = next_window(self._tuned, self._size * workers)
            rows, made = self._window(until, -(-size // workers))
            self._tuned += made
            if 2 * made >= size:
                self._refit(rows, (end - now) / 4)
            self._save()
        self._window((evaluator.now() + 2 * end) / 3, self._size * _RETUNING)
        self._settle()

    def _settle(self) -> None:
        """Give the chains one step, unless one needs far less. Those far below the others go on from the best."""
        chains, steps = self._chains, self._latest["step_size"]
        positions = np.concatenate(self._group.gather(chains.positions))
        values = np.nan_to_num(self._gradients(chains.density, chains.density.coordinates(positions))[0], nan=-math.inf)
        # A mode may be a nat lower in each dimension and yet hold as much, if it is wider.
        stuck = ~near_the_top(values, self.density.dim).reshape(-1, self._size)[self._group.rank]
        chains.positions[stuck] = positions[values.argmax()]
        usual = np.median(self._group.gather(usual_step(steps if len(steps) else chains.steps)))
        chains.steps[:] = np.where(stuck, usual, np.minimum(usual, _OWN_STEP * chains.steps))

    def _draw(self, until: float) -> None:
        before = self._chains.divergences.sum()
        for made in self._spells(until, math.inf, (self._settings, 0.0)):
            self._traces.add(made, self._chains.density)
            now = self._chains.divergences.sum()
            self._counts += self._group.sum(np.array([len(made.rows), made["acceptance_rate"].sum(), now - before]))
            before = now
            self.evaluator.report(acceptance=self._counts[1] / max(self._counts[0], 1))
            self._save()

    def _anneal(self, end: float) -> None:
        evaluator, kept = self.evaluator, self._traces.kept()
        # The reference was fitted to the earlier draws, and would flatter paths that began there.
        fresh = self.density.parts(kept.rows[-int(self._counts[0] / self._group.size / self._traces.stride) - 1 :])
        starts, now = fresh.positions if len(kept.rows) else self._chains.positions, evaluator.now()
        self._annealer.begin(self._chains.density, starts, float(self._chains.steps[0]), end - now)
        while self._annealer.follow(pause := min(end, now + self.saver.interval)) and pause < end:
            self._save()
            if (now := evaluator.now()) >= end or evaluator.stopping:
                break
        self._annealer.learn()

    def _effective(self) -> tuple[float, float]:
        together, apart = effective_sizes(self._traces.kept().rows[:, :-1], self._size, self._group)
        return together + self._earlier_size, apart

    def _own_rows(self, most: int, effective: float) -> np.ndarray:
        """Return up to ``most`` of this worker's draws. Those of an earlier call count by their effective number."""
        parts, share = [self._earlier, self._traces.kept().rows], self._earlier_size / max(effective, 1)
        if len(parts[1]) < self._size:
            return parts[0][-most:] if len(parts[0]) else self.density.rows_at(self._chains.positions)
        sizes = min(int(share * most), len(parts[0])), most - min(int(share * most), len(parts[0]))
        places = (np.unique(np.linspace(0, len(own) - 1, n).astype(int)) for own, n in zip(parts, sizes, strict=True))
        return np.concatenate([own[chosen] for own, chosen in zip(parts, places, strict=True)])

    def _sample(self) -> Sample:
        evaluator, (effective, apart), (moves, accepted, diverged) = self.evaluator, self._effective(), self._counts
        own = self._own_rows(-(-evaluator.allowance.draws // self._group.size), effective)
        rows = self.shared_rng.permutation(np.concatenate(self._group.gather(own)))[: evaluator.allowance.draws]
        if len(rows) < 2 or (evaluator.stopping and not effective):
            raise Interrupted
        parts, divergent = self.density.parts(rows), diverged / max(moves, 1)
        prior = self.target.log_prior(parts.positions)
        parts.likelihood[:], parts.base[:] = parts.target() - prior, prior
        self._converged = bool(effective >= FEWEST_EFFECTIVE_DRAWS and divergent <= MOST_DIVERGENT)
        self._ample = effective >= evaluator.allowance.draws / 2
        if divergent > _FEW_DIVERGENT and self._tuned >= _WARM_UP:
            self._settings = Settings(1 - max((1 - self._settings.target_accept) / 3, _LEAST_REJECTED))
        count = self._size * self._group.size
        stage = {
            "ess": effective,
            "particles": len(rows),
            "moves": moves / count,
            "accept_rate": accepted / max(moves, 1),
        }
        self._stages[-1].update(stage)
        self._save(forced=True)
        estimate, error, gap = bennett(self._annealer.weights)
        separated = apart > 4 * FEWEST_EFFECTIVE_DRAWS > 4 * effective
        summary = Summary(
            log_evidence=estimate,
            error=error,
            effective=effective,
            stages=[*map(dict, self._stages)],
            measures=AnnealingMeasures(gap, float(divergent), separated, self._tuned >= 2 * _WARM_UP),
        )
        return Sample(summary=summary, rows=rows, fit=None)

    def _save(self, forced: bool = False) -> None:
        if forced:
            add_times(self._stages[-1], *self.evaluator.lap())
        self.saver.save(self._progress, forced or self.evaluator.stopping)

    def _progress(self) -> Progress:
        effective = self._effective()[0]
        settled = effective >= FEWEST_EFFECTIVE_DRAWS
        state = {"engine": "annealing", "stages": self._stages, "tuned": self._tuned}
        state |= {"effective": effective * settled, "weights": self._annealer.weights.tolist() * settled}
        rows = self._own_rows(max(self.draws, MOST_FITTED) // self._group.size, effective)
        return state | {"target_accept": self._settings.target_accept}, rows
