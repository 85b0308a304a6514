"""Counts a chain's evaluations, and keeps what was wrong with any of them."""

import math
from dataclasses import dataclass, field

import numpy as np

from pymc_anytime.core.replay_log import ReplayLog
from pymc_anytime.kernels.metropolis import INFINITE_LIKELIHOOD
from pymc_anytime.model.density import Density
from pymc_anytime.model.target import Target

MOST_NAMED = 3  # of the evaluations that were too slow; a warning with more would be hard to read
_KEPT_DRAWS = 200  # of the prior, of each kind; enough to compare two distributions, and few enough to gather


@dataclass(frozen=True, kw_only=True)
class Counts:
    """The totals of a chain, over all its workers and passes."""

    evaluations: float = 0.0  # of the likelihood; NaN where a checkpoint of format 1 did not record them
    prior_draws: int = 0
    invalid_draws: int = 0  # those of the prior draws whose density is NaN
    timeouts: int = 0  # evaluations that evaluation_timeout cut off
    overflow: list[float] | None = None  # a position at which floating point made the log-likelihood +inf
    # The slowest evaluations that were abandoned: the seconds that each had run, and then its position.
    slow: list[list[float]] = field(default_factory=list)


class Tally:
    """Counts one worker's evaluations and their faults. ``collect`` adds up the counts of all workers."""

    def __init__(self, target: Target, density: Density, log: ReplayLog, counts: Counts) -> None:
        self._target = target
        self._density = density
        self._log = log

        # What all workers had seen at the last ``collect``.
        self.counts = counts
        self.timed_out: list[np.ndarray] = []  # the positions that evaluation_timeout cut off

        # What this worker keeps of its first draws from the prior, for the probes.
        self.prior_likelihoods = np.empty(0)  # the finite ones
        self.undefined_positions = np.empty((0, density.dim))  # where the log density is NaN
        self.defined_positions = np.empty((0, density.dim))  # where it is not; kept only once a NaN has been seen

        # What this worker has seen since the last ``collect``.
        self._slow: list[list[float]] = []
        self._prior_draws = 0
        self._invalid_draws = 0
        self._overflow = counts.overflow

    def screen(self, rows: np.ndarray, of_prior: bool) -> None:
        """Give zero density to fresh evaluations that have no finite one, and count those of the prior's draws."""
        parts = self._density.parts(rows)
        infinite = parts.positions[parts.likelihood == math.inf]
        if len(infinite):
            self.note_infinite(infinite[0])
        if of_prior:
            self._note_prior_draws(rows)
        parts.likelihood[~parts.alive] = -math.inf
        parts.base[~np.isfinite(parts.base)] = -math.inf

    def _note_prior_draws(self, rows: np.ndarray) -> None:
        parts = self._density.parts(rows)
        undefined = np.isnan(parts.densities).any(axis=1)
        self._prior_draws += len(rows)
        self._invalid_draws += int(undefined.sum())
        self.prior_likelihoods = _topped_up(self.prior_likelihoods, parts.likelihood[parts.alive], _KEPT_DRAWS)
        if undefined.any() or len(self.undefined_positions):
            own_share = math.ceil(_KEPT_DRAWS / self._log.group.size)
            self.undefined_positions = _topped_up(self.undefined_positions, parts.positions[undefined], own_share)
            self.defined_positions = _topped_up(self.defined_positions, parts.positions[~undefined], own_share)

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
        own_counts = np.array([self._density.evaluations, self._prior_draws, self._invalid_draws])
        evaluations, prior_draws, invalid_draws = self._log.sum(own_counts)
        self._density.evaluations = 0
        self._prior_draws = 0
        self._invalid_draws = 0

        timed_out, slow, overflow = self._collect_faults()
        self.timed_out += timed_out
        before = self.counts
        self.counts = Counts(
            evaluations=before.evaluations + float(evaluations),
            prior_draws=before.prior_draws + int(prior_draws),
            invalid_draws=before.invalid_draws + int(invalid_draws),
            timeouts=before.timeouts + len(timed_out),
            overflow=overflow,
            slow=sorted(before.slow + slow, reverse=True)[:MOST_NAMED],
        )
        return self.counts

    def _collect_faults(self) -> tuple[list[np.ndarray], list[list[float]], list[float] | None]:
        """Return all workers' new timeouts and slow evaluations, and a position that overflowed, if there is one."""
        group = self._log.group
        # Only a density with a timeout has this list.
        cut = getattr(self._density, "cut", [])
        own_faults = (list(cut), self._slow, self._overflow)
        cut.clear()
        self._slow = []

        timed_out: list[np.ndarray] = []
        slow: list[list[float]] = []
        overflow = None
        if group.count(int(any(own_faults))):
            for its_timed_out, its_slow, its_overflow in group.gather(own_faults):
                timed_out += its_timed_out
                slow += its_slow
                overflow = overflow or its_overflow
        return timed_out, slow, overflow


def _topped_up(kept: np.ndarray, new: np.ndarray, size: int) -> np.ndarray:
    """Return the ``kept`` entries, followed by as many new ones as make up ``size``."""
    return np.concatenate([kept, new[: size - len(kept)]])
