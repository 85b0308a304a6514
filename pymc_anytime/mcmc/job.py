"""What each worker does in budgeted MCMC: tune, then draw, on one extra chain more than it returns."""

import math
from array import array
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymc_anytime.core.clock import Abandoned, current_clock
from pymc_anytime.core.schedule import ACTIVE
from pymc_anytime.kernels.steps import Step, independent_copy
from pymc_anytime.mcmc.process import Interleaved, Point
from pymc_anytime.model.functions import evaluate, python_only_ops
from pymc_anytime.model.graphs import FlatModel, total
from pymc_anytime.model.layout import Layout
from pymc_anytime.model.outputs import Outputs
from pymc_anytime.workers.agreement import nudged, value_within
from pymc_anytime.workers.losses import Loss, out_of_memory
from pymc_anytime.workers.worker import Worker

_SLICE = 0.1
USUAL_TUNING = 1000
MOST_TIME_TUNING = 0.5
# A move is abandoned this many seconds after the end. It is slow beyond these seconds and this multiple of the usual.
_LATE, _NOTICEABLE, _SLOW = 0.1, 0.25, 30
_PATIENCE = 20.0  # seconds for the evaluation by which workers are compared
_ARVIZ_NAMES = {
    "model_logp": "lp",
    "mean_tree_accept": "acceptance_rate",
    "depth": "tree_depth",
    "tree_size": "n_steps",
}


@dataclass
class Trace:
    """One returned chain: its draws and their statistics, its final state, and its tuning if that is kept."""

    values: np.ndarray
    statistics: dict[str, np.ndarray]
    final: np.ndarray
    tuned: int
    moves: int
    warm_up: "Trace | None" = None
    # The seconds of a move that was abandoned for being slow, and then the position that it began from.
    slow: list[float] | None = None
    bfmi: float = math.nan  # from all moves, since thinning would hide a low one


class _Recorded(Interleaved):
    """Keeps every ``stride``-th state of each chain, and doubles the stride whenever there are too many."""

    recording, tuning = False, True
    # Where the caller wants to see them, each chain's latest moves.
    news: list[list[Any]] | None = None

    layout: Layout

    def begin_recording(self, most: int) -> None:
        self.recording = True
        self._most, self._stride = most, 1
        self.counts = [0] * len(self.steps)
        # A draw is its position (later with its outputs), its statistics, and the divergences that it stands for.
        self.draws: list[list[list[Any]]] = [[] for _ in self.steps]
        self.unconverted: list[list[Any]] = []
        # Of each chain: the divergences since its last kept draw, and the energies of all its moves.
        self.unrecorded = [0] * len(self.steps)
        self.energies = [array("d") for _ in self.steps]
        self.divergent.clear()

    def move(self, index: int) -> None:
        super().move(index)
        if self.news is not None:
            point = self.points[index]
            self.news[index].append((self.layout.join(point), point, self.statistics[index], self.tuning))
        if not self.recording:
            return
        self.counts[index] += 1
        self.unrecorded[index] += len(self.divergent)
        self.divergent.clear()
        self.energies[index].extend([entry["energy"] for entry in self.statistics[index] if "energy" in entry][:1])
        if self.counts[index] % self._stride == 0:
            draw = [self.layout.join(self.points[index]), self.statistics[index], self.unrecorded[index]]
            self.unrecorded[index] = 0
            self.draws[index].append(draw)
            self.unconverted.append(draw)
            if len(self.draws[index]) > self._most:
                self._stride *= 2
                self.draws = [evenly(draws, len(draws) // 2) for draws in self.draws]


def evenly(draws: list[list[Any]], size: int) -> list[list[Any]]:
    """Keep ``size`` evenly spaced draws. Each takes over the divergences of those dropped before it."""
    ends = [len(draws) * (place + 1) // size for place in range(size)]
    for start, end in zip([0, *ends], ends, strict=False):
        draws[end - 1][2] = sum(draw[2] for draw in draws[start:end])
    return [draws[end - 1] for end in ends]


def _bfmi(energies: Sequence[float]) -> float:
    """Return the Bayesian fraction of missing information of a Hamiltonian chain (Betancourt, 2016)."""
    return float(np.mean(np.diff(energies) ** 2) / np.var(energies)) if len(set(energies)) > 2 else math.nan


def _merged(statistics: list[dict[str, Any]]) -> dict[str, Any]:
    """Return the statistics of a compound step under one name each."""
    merged = defaultdict(list)
    for entry in statistics:
        for name, value in entry.items():
            if name not in ("warning", "tune", "divergences"):
                merged[_ARVIZ_NAMES.get(name, name)].append(value)
    return {name: values[0] if len(values) == 1 else values for name, values in merged.items()}


class FixedPoint:
    """A model's log density near a point, as a graph that is never compiled. PyMC's steps do not give theirs away."""

    def __init__(self, flat: FlatModel, point: Point) -> None:
        arrays = flat.layout.split(nudged(flat.layout.join(point), flat.discrete))
        self._given = {value: arrays[value.name] for value in flat.values}
        self._graph = total([*flat.prior_terms.values(), *flat.data_terms])

    def log_density(self) -> float:
        """Evaluate the graph."""
        return float(evaluate([self._graph], self._given)[0])


@dataclass
class MCMCJob:
    """Runs ``len(points[team]) - 1`` chains on each worker."""

    step: Step
    points: list[list[Point]]
    seeds: list[int]
    layout: Layout
    outputs: Outputs
    fixed_point: FixedPoint
    tune: int | None
    most_draws: int
    keeps_tuning: bool = False
    watched: bool = False  # whether the caller wants to see each move
    uses_jax: bool = False
    dim = 0  # It reports no positions.

    def link(self) -> None:
        """Finish compiling in this process."""
        self.outputs.link()
        with python_only_ops():
            independent_copy(self.step, np.random.default_rng(0)).step(dict(self.points[0][0]))

    def log_density(self) -> float | None:
        """Return the log density at a fixed point, by which processes are compared."""
        return value_within(_PATIENCE, self.fixed_point.log_density)

    def run(self, worker: Worker, end: float) -> list[Trace] | Loss:
        """Tune and draw until ``end``, until asked to stop, or until a move finds no memory."""
        clock, rng = current_clock(), np.random.default_rng(self.seeds[worker.team])
        process = _Recorded(self.step, self.points[worker.team], rng)
        began, size, slow = clock.now(), len(process.steps), list[float]()
        process.layout, process.news = self.layout, [[] for _ in range(size)] if self.watched else None

        def advance(until: float, limit: float = math.inf) -> bool:
            now, before = clock.now(), process.time
            if now >= until or process.moves >= limit or worker.should_stop():
                return False
            try:
                # The last move may have run past the last query, and that time has passed already.
                duration = min(_SLICE, until - now) + process.time - process.query
                worker.work(lambda: process.advance(duration, limit), end + _LATE, interruptible=True)
            except Abandoned:
                seconds = clock.glance() - now - (process.time - before)
                if (
                    seconds > max(_NOTICEABLE, _SLOW * process.time / max(process.moves, 1))
                    and not worker.should_stop()
                ):
                    slow.extend([seconds, *self.layout.join(process.points[int(process.rota[ACTIVE])])])
            self._send_news(process, worker)
            status = {"done": (now - began) / (end - began), "moves": process.moves, "tuning": process.tuning}
            worker.report(worker.team, status)
            return True

        most, tuning_moves = (
            self.most_draws * (size - 1) // size,
            size * (USUAL_TUNING if self.tune is None else self.tune),
        )
        if self.keeps_tuning:
            process.begin_recording(most)
        while advance(began + MOST_TIME_TUNING * (end - began), tuning_moves):
            if self.keeps_tuning:
                self._convert(process.unconverted, rng)
            else:
                process.divergent.clear()
        tuned = process.moves // size
        warm_ups = self._traces(process, tuned, rng, whole=True) if self.keeps_tuning else [None] * (size - 1)
        process.stop_tuning()
        process.tuning = False
        process.begin_recording(most)
        loss = None
        try:
            # Packing the draws for the caller takes about this long.
            while advance(end - 1e-5 * sum(map(len, process.draws))):
                self._convert(process.unconverted, rng)
        except MemoryError as error:
            loss = out_of_memory(error)
            self._convert(process.unconverted, rng)
        pairs = zip(self._traces(process, tuned, rng), warm_ups, strict=True)
        traces = [replace(trace, warm_up=warm_up, slow=slow) for trace, warm_up in pairs]
        return replace(loss, saved=traces) if loss else traces

    def _send_news(self, process: _Recorded, worker: Worker) -> None:
        """The last chain of each worker stands for the hidden one."""
        first = sum(len(points) - 1 for points in self.points[: worker.team])
        for place, moves in enumerate(process.news or []):
            if moves and place < len(process.steps) - 1:
                worker.offer(first + place, list(moves))
            moves.clear()

    def _convert(self, draws: list[list[Any]], rng: np.random.Generator) -> None:
        """Compute Deterministics as the run goes, so that the budget covers them whatever they cost."""
        if draws:
            for draw, values in zip(draws, self.outputs.draws(np.array([draw[0] for draw in draws]), rng), strict=True):
                draw[:2] = values.copy(), _merged(draw[1])
            draws.clear()

    def _traces(self, process: _Recorded, tuned: int, rng: np.random.Generator, whole: bool = False) -> list[Trace]:
        """Return the waiting chains' traces, or each of the first chains ``whole``."""
        waiting = list(range(len(process.steps) - 1)) if whole else sorted(process.waiting)
        finals = self.outputs.draws(np.array([self.layout.join(process.points[chain]) for chain in waiting]), rng)
        # Only its last state is biased, so the dropped chain's earlier draws are shared among the others.
        for draws, divergences in zip(process.draws, process.unrecorded, strict=True):
            for draw in draws[-1:]:
                draw[2] += divergences
        extra = [] if whole else process.draws[int(process.rota[ACTIVE])][:-1]
        traces = []
        for place, (chain, final) in enumerate(zip(waiting, finals, strict=True)):
            draws = (
                extra[len(extra) * place // len(waiting) : len(extra) * (place + 1) // len(waiting)]
                + process.draws[chain]
            )
            draws = draws or [[final, {}, 0]]
            statistics = {name: np.array([draw[1].get(name, np.nan) for draw in draws]) for name in draws[0][1]}
            if "diverging" in statistics:
                statistics["diverging"] = np.array([draw[2] > 0 for draw in draws])
            values, moves = np.array([draw[0] for draw in draws]), sum(process.counts) // len(waiting)
            traces.append(Trace(values, statistics, final, tuned, moves, bfmi=_bfmi(process.energies[chain])))
        return traces
