"""K+1 chains of one step method on the serial schedule."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_anytime.compat.pymc_steps import flatten_steps
from pymc_anytime.core.alarm import discard_if_stopped
from pymc_anytime.core.clock import current_clock
from pymc_anytime.core.schedule import COMPLETED, DEPARTURE, new_rota, serial_schedule, waiting_chains
from pymc_anytime.kernels.steps import Step, independent_copy

Point = dict[str, np.ndarray]


def copied(point: Point) -> Point:
    """Return a point that shares no memory with this one."""
    return {name: np.array(value) for name, value in point.items()}


class Interleaved:
    """The paper's Markov jump process. Each chain has its own copy of the step, and so its own tuning.

    The process has its own time, which passes only while it moves. A pause that followed each query
    would otherwise lengthen the next move's hold, and so favour keeping the chain that the query found.
    """

    def __init__(self, step: Step, points: Sequence[Point], rng: np.random.Generator) -> None:
        self.steps = [independent_copy(step, stream) for stream in rng.spawn(len(points))]
        for step in self.steps:
            for leaf in flatten_steps(step):
                if hasattr(leaf, "reset_tuning"):
                    leaf.reset_tuning()
        self.points = [copied(point) for point in points]
        self.statistics: list[list[dict[str, Any]]] = [[] for _ in points]  # of each chain's last move
        self.rota = new_rota(0.0)
        self.time = 0.0  # the process's own, in seconds
        self.query = 0.0  # the process's time at which it was last asked for its state
        self._offset = 0.0  # the clock's reading less the process's time
        self.divergent: list[dict[str, Any]] = []
        # A move gives a dict of statistics for each step method. These are the places of those that can diverge.
        self._diverging = [place for place, names in enumerate(step.stats_dtypes) if "diverging" in names]
        self._read_clock = current_clock().now
        self._rotate = serial_schedule(type(self).move, type(self)._now)

    def warm_up(self) -> None:
        """Move each chain once, outside the process's time. This parts them, and finishes compiling."""
        for index, step in enumerate(self.steps):
            self.points[index], self.statistics[index] = step.step(self.points[index])

    def move(self, index: int) -> None:
        """Move one chain. The statistics of a divergence are kept in ``divergent`` until taken."""
        point, statistics = self.steps[index].step(self.points[index])
        discard_if_stopped()
        self.points[index] = point
        self.statistics[index] = statistics
        for place in self._diverging:
            if statistics[place]["diverging"]:
                self.divergent.append(statistics[place])

    def _now(self) -> float:
        self.time = self._read_clock() - self._offset
        return self.time

    def advance(self, duration: float, limit: float = math.inf) -> None:
        """Run to the query that follows the last by ``duration``, or until ``limit`` moves in all are complete."""
        self._offset = self._read_clock() - self.time
        self.query += duration
        self._rotate(self, self.rota, len(self.steps), self.query, limit)

    def stop_tuning(self) -> None:
        """Fix each chain's step as it is."""
        for step in self.steps:
            step.stop_tuning()

    @property
    def waiting(self) -> list[int]:
        """The K waiting chains by their place in the rotation."""
        return waiting_chains(self.rota, len(self.steps))

    @property
    def moves(self) -> int:
        """The moves completed."""
        return int(self.rota[COMPLETED])

    @property
    def lag(self) -> float:
        """How long the active chain had been moving at the last query."""
        return self.query - self.rota[DEPARTURE]
