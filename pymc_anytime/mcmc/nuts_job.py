"""What each worker does in budgeted MCMC with the compiled NUTS: tune its chains together, then draw with one more."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pymc_anytime.core.clock import current_clock
from pymc_anytime.core.schedule import ACTIVE, new_rota
from pymc_anytime.kernels.evaluation import Evaluation
from pymc_anytime.kernels.nuts.chains import NUTS_LOOPS, Moves, NUTSChains, Settings
from pymc_anytime.kernels.nuts.traces import Traces
from pymc_anytime.kernels.nuts.tree import STATISTICS
from pymc_anytime.kernels.nuts.tuning import FIRST_STEP, MOST_FITTED, Tuner, next_window, usual_step
from pymc_anytime.mcmc.job import MOST_TIME_TUNING, USUAL_TUNING, Trace
from pymc_anytime.model.density import Density
from pymc_anytime.model.hierarchy import Hierarchy
from pymc_anytime.model.layout import Layout
from pymc_anytime.model.outputs import Outputs
from pymc_anytime.model.target import Target
from pymc_anytime.workers.agreement import nudged
from pymc_anytime.workers.worker import Worker

# A spell lasts this many seconds, so that Python can handle signals and report progress.
_SLICE = 0.1
# Unless it is given, tuning stops early once it has had this share of the time, and this many moves of each chain.
_AMPLE_SHARE, _AMPLE_MOVES = 0.1, 400
# This share of the tuning comes after the last fit, and tunes the step alone.
_FOR_THE_STEP = 0.15
# The outputs of the draws may take this share of the time. They are timed on this many draws.
_FOR_OUTPUTS, _TIMED = 0.15, 32
# The chains go on while more than this share of the time would be left over.
_SPARE = 0.01
# Seconds for each number of the draws, which is copied to fresh memory several times on its way to the caller.
_PACKING = 4e-8
_WHOLE_NUMBERS = ("tree_depth", "index_in_trajectory")


def gradients_at(density: Density, points: np.ndarray, until: float = math.inf) -> tuple[np.ndarray, np.ndarray]:
    """Return a density and its gradients at some points. Both are NaN where the time ran out."""
    evaluation = Evaluation(density, np.ascontiguousarray(points), current_clock(), 1.0)
    evaluation.parts.densities[:] = math.nan
    evaluation.rotate(np.array(new_rota(0.0)), until, float(len(points)))
    return evaluation.parts.target(), evaluation.gradients


@dataclass
class NUTSJob:
    """Runs a chain from each of ``starts[team]`` on each worker."""

    target: Target
    hierarchy: Hierarchy
    starts: list[np.ndarray]
    seeds: list[int]
    settings: Settings
    tune: int | None
    most_draws: int
    keeps_tuning: bool
    uses_jax: bool = False
    dim = 0  # It reports no positions.

    @property
    def layout(self) -> Layout:
        """That of the positions."""
        return self.target.layout

    @property
    def outputs(self) -> Outputs:
        """What the result reports of each draw."""
        return self.target.outputs

    def link(self) -> None:
        """Finish compiling in this process."""
        self.target.link()
        self.hierarchy.link()
        for loop in NUTS_LOOPS:
            loop.compile()
        gradients_at(self.target.density, self.hierarchy.example[None])

    def log_density(self) -> float:
        """Return the log density at a fixed point, by which processes are compared."""
        return float(self.target.density.at(nudged(self.outputs.example, 0)).target())

    def run(self, worker: Worker, end: float) -> list[Trace]:
        """Tune and draw until ``end``, or until asked to stop."""
        with np.errstate(all="ignore"):
            return _Run(self, worker, end).traces()


class _Energies:
    """Sums over all moves of each chain, which give its BFMI (Betancourt, 2016). Thinning would hide a low one."""

    def __init__(self, chains: int) -> None:
        self._sums, self._ends = np.zeros((chains, 4)), np.full((chains, 2), math.nan)

    def add(self, moves: Moves) -> None:
        """Take in some moves."""
        for place, chain in enumerate(moves["chain"][: len(self._sums)].astype(int)):
            own = moves["energy"][place :: len(self._sums)]
            first, last = np.where(np.isnan(self._ends[chain]), own[0], self._ends[chain])
            self._sums[chain] += len(own), (own - first).sum(), np.square(own - first).sum(), 0
            self._sums[chain, 3] += np.square(np.diff(own, prepend=last)).sum()
            self._ends[chain] = first, own[-1]

    def bfmi(self, chain: int) -> float:
        """Return the Bayesian fraction of missing information."""
        count, total, squares, jumps = self._sums[chain]
        return float(jumps / (squares - total**2 / count)) if count > 2 else math.nan


class _Run:
    def __init__(self, job: NUTSJob, worker: Worker, end: float) -> None:
        self._job, self._worker, self._end, self._clock = job, worker, end, current_clock()
        self._rng, self._began = np.random.default_rng(job.seeds[worker.team]), self._clock.now()
        self._chains, self._moves = NUTSChains(job.starts[worker.team], FIRST_STEP), 0
        self._dim, self._size = job.layout.size, self._chains.size
        self._active = 0  # the chain whose move spanned the end of the last spell

    def _spells(self, until: float, moves: float, settings: Settings, gain: float) -> Iterator[Moves]:
        """Move the chains until a time, or for some ``moves``. A move that would pass the run's end is cut off."""
        chains, worker = self._chains, self._worker
        while moves > 0 and (now := self._clock.now()) < until and not worker.should_stop():
            rota = np.array(new_rota(now, chains.active))
            chains.start(settings, gain, self._end, self._rng).rotate(rota, min(now + _SLICE, until), float(moves))
            made, self._active = chains.take(chains.made), int(rota[ACTIVE])
            self._moves, moves = self._moves + len(made.rows), moves - len(made.rows)
            status = {"done": (now - self._began) / (self._end - self._began), "moves": self._moves}
            worker.report(worker.team, status | {"tuning": gain > 0})
            yield made

    def _tune(self, kept: Traces | None) -> None:
        job, chains, seconds = self._job, self._chains, self._end - self._began
        until, wanted = self._began + MOST_TIME_TUNING * seconds, self._size * (job.tune or USUAL_TUNING)
        tuner = Tuner(job.target.density, job.hierarchy, chains, partial(gradients_at, until=until))
        if job.tune == 0:
            return
        tuner.begin()
        while self._moves < wanted and self._clock.now() < until and not self._worker.should_stop():
            size, elapsed = next_window(self._moves, self._size), self._clock.glance() - self._began
            if job.tune is None and elapsed > _AMPLE_SHARE * seconds:
                wanted = min(wanted, max(self._size * _AMPLE_MOVES, int(self._moves / (1 - _FOR_THE_STEP))))
            fitted = int((1 - _FOR_THE_STEP) * wanted) - self._moves
            last = fitted < size / 2 or elapsed > (1 - 2 * _FOR_THE_STEP) * MOST_TIME_TUNING * seconds
            size = wanted - self._moves if last else fitted if fitted < 2 * size else size
            window = Traces(self._dim, self._size, MOST_FITTED)
            pause = until if last else until - _FOR_THE_STEP * (until - self._began)
            for made in self._spells(pause, size, *tuner.during(size / self._size, job.settings)):
                for traces in (window,) if kept is None else (window, kept):
                    traces.add(made, chains.density)
            moves = window.kept()
            if not last:
                tuner.refit(moves.rows[:, : self._dim])
                continue
            for chain in np.unique(moves["chain"]).astype(int):
                chains.steps[chain] = usual_step(moves["step_size"][moves["chain"] == chain])
            return

    def traces(self) -> list[Trace]:
        """Tune and draw, and return the waiting chains."""
        job, size, chains, clock = self._job, self._size, self._chains, self._clock
        early = Traces(self._dim, size, size * job.most_draws) if job.keeps_tuning else None
        self._tune(early)
        if early:
            self._end -= _PACKING * job.outputs.width * len(early) * (not clock.virtual)
        warm_ups = [self._trace(early.kept(), [(c, slice(None))], c) for c in range(size)] if early else [None] * size
        tuned, began = self._moves // size, clock.now()
        job.outputs.draws(np.tile(chains.positions[0], (_TIMED, 1)), self._rng)
        cost = (clock.glance() - began) / _TIMED + _PACKING * job.outputs.width * (not clock.virtual)
        most = int(min(size * job.most_draws, _FOR_OUTPUTS * max(self._end - began, 0) / max(cost, 1e-12)))
        chains.add_a_copy()
        traces, energies = Traces(self._dim, size + 1, most), _Energies(size + 1)
        until = self._end - cost * most
        while clock.now() < until and not self._worker.should_stop():
            for made in self._spells(until, math.inf, job.settings, 0.0):
                traces.add(made, chains.density)
                energies.add(made)
            # Fewer draws than feared need less time for their outputs, so the chains may go on.
            spare = self._end - clock.glance() - cost * len(traces)
            rate = traces.moves / traces.stride / max(clock.glance() - began, 1e-9)
            until = clock.glance() + spare / (1 + cost * rate) if spare > _SPARE * (self._end - began) else 0
        waiting = [chain for chain in range(size + 1) if chain != self._active]
        kept, results = traces.kept(), []
        extra = max(int(np.sum(kept["chain"] == self._active)) - 1, 0)
        for place, (chain, warm_up) in enumerate(zip(waiting, warm_ups, strict=True)):
            # Only its last state is biased, so the dropped chain's earlier draws are shared among the others.
            share = slice(extra * place // size, extra * (place + 1) // size)
            trace = self._trace(kept, [(self._active, share), (chain, slice(None))], chain)
            results.append(
                replace(trace, tuned=tuned, moves=traces.moves // size, warm_up=warm_up, bfmi=energies.bfmi(chain))
            )
        return results

    def _trace(self, kept: Moves, parts: list[tuple[int, slice]], chain: int) -> Trace:
        """Return parts of some chains end to end, with the final state of one."""
        places, diverged = [], []
        for own, part in parts:
            (moves,) = np.nonzero(kept["chain"] == own)
            counts = kept["divergences"][moves]
            counts[-1:] = self._chains.divergences[own]
            places.append(moves[part])
            diverged.append(np.diff(counts, prepend=0)[part] > 0)
        moves, outputs = kept.part(np.concatenate(places)), self._job.outputs
        values = outputs.draws(np.vstack([moves.rows[:, : self._dim], self._chains.positions[chain]]), self._rng)
        if not len(moves.rows):
            return Trace(values, {}, values[-1], 0, 0)
        statistics = {name: moves[name].astype(int if name in _WHOLE_NUMBERS else float) for name in STATISTICS[1:]}
        del statistics["divergences"]
        flags = {"diverging": np.concatenate(diverged), "reached_max_treedepth": moves["reached_max_treedepth"] > 0}
        # PyMC's NUTS also reports these.
        others = {"step_size_bar": moves["step_size"], "process_time_diff": moves["perf_counter_diff"]}
        others |= dict.fromkeys(("largest_eigval", "smallest_eigval"), np.full(len(moves.rows), math.nan))
        return Trace(
            values[:-1], statistics | flags | others | {"lp": moves.log_densities}, values[-1], 0, len(values) - 1
        )
