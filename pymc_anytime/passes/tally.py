"""Counts a chain's evaluations, and keeps what was wrong with any of them."""

import math
from dataclasses import dataclass, field

import numpy as np

from pymc_anytime.core.replay_log import ReplayLog
from pymc_anytime.kernels.metropolis import INFINITE_LIKELIHOOD
from pymc_anytime.model.density import Density
from pymc_anytime.model.target import Target

# A warning names this many of the evaluations that were too slow.
MOST_NAMED = 3
# Each worker keeps the log-likelihoods of this many prior draws, which show whether they all lie on a floor.
_KEPT = 200


@dataclass(frozen=True, kw_only=True)
class Counts:
    """The totals of a chain, over all its workers and passes."""

    evaluations: float = 0.0  # of the likelihood; NaN where a checkpoint of format 1 did not record them
    prior_draws: int = 0
    invalid_draws: int = 0  # those of the prior draws whose density is NaN
    timeouts: int = 0  # that evaluation_timeout cut off
    overflow: list[float] | None = None  # a position at which floating point made the log-likelihood +inf
    # The slowest evaluations that were abandoned: the seconds that each had run, and then its position.
    slow: list[list[float]] = field(default_factory=list)


class Tally:
    """One worker's part. ``counts`` and ``timed_out`` hold what all workers had seen at the last ``collect``."""

    def __init__(self, target: Target, density: Density, log: ReplayLog, counts: Counts) -> None:
        self._target, self._density, self._log = target, density, log
        self.counts, self.timed_out = counts, list[np.ndarray]()
        self.prior_likelihoods = np.empty(0)
        self._slow: list[list[float]] = []
        self._prior_draws = self._invalid_draws = 0
        self._overflow = counts.overflow

    def screen(self, rows: np.ndarray, of_prior: bool) -> None:
        """Give zero density to fresh evaluations that have no finite one."""
        parts = self._density.parts(rows)
        for position in parts.positions[parts.likelihood == math.inf][:1]:
            self.note_infinite(position)
        if of_prior:
            self._prior_draws += len(rows)
            self._invalid_draws += int(np.isnan(parts.densities).any(axis=1).sum())
            self.prior_likelihoods = np.append(self.prior_likelihoods, parts.likelihood[parts.alive][:_KEPT])[:_KEPT]
        parts.likelihood[~parts.alive] = -math.inf
        parts.base[~np.isfinite(parts.base)] = -math.inf

    def note_infinite(self, position: np.ndarray | None) -> None:
        """Refuse a log-likelihood that was +inf at a position, unless floating point may be the cause."""
        if position is None or self._target.edges.saturated(position[None])[0]:
            return
        if self._overflow is None and not self._target.density.overflows(position):
            raise ValueError(INFINITE_LIKELIHOOD)
        self._overflow = position.tolist()

    def note_slow(self, seconds: float, position: np.ndarray) -> None:
        """Keep an evaluation that was abandoned for being slow."""
        self._slow.append([seconds, *position.tolist()])

    def collect(self) -> Counts:
        """Add up what the workers have seen since the last time. All of them must call this."""
        density, group, before = self._density, self._log.group, self.counts
        made, drawn, invalid = self._log.sum(np.array([density.evaluations, self._prior_draws, self._invalid_draws]))
        cut, timed_out, slow, overflow = getattr(density, "cut", []), list[np.ndarray](), before.slow, None
        if group.count(len(cut) + len(self._slow) + bool(self._overflow)):
            for positions, own, position in group.gather((list(cut), self._slow, self._overflow)):
                timed_out, slow, overflow = timed_out + positions, slow + own, overflow or position
        self.timed_out += timed_out
        self.counts = Counts(
            evaluations=before.evaluations + float(made),
            prior_draws=before.prior_draws + int(drawn),
            invalid_draws=before.invalid_draws + int(invalid),
            timeouts=before.timeouts + len(timed_out),
            overflow=overflow,
            slow=sorted(slow, reverse=True)[:MOST_NAMED],
        )
        density.evaluations = self._prior_draws = self._invalid_draws = 0
        cut[:], self._slow = [], []
        return self.counts
