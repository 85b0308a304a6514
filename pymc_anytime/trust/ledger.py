"""What one SMC chain writes down as it runs. All of it is plain data, so checkpoints can hold it."""

import math
from dataclasses import dataclass, field
from typing import Any


@dataclass
class Ledger:
    """A chain's stages and running estimates."""

    stages: list[dict[str, Any]] = field(default_factory=list)
    log_evidence: float = 0.0
    evidence_variance: float = 0.0
    # The part of the earlier stages' errors that the particles still remember.
    remembered_error: float = 0.0
    # The variance of a mean over the population, for a quantity whose variance is one.
    mean_variance: float = 0.0
    bridge: list[float] | None = None
    # By how much the bridge is known to be too low, since the particles do not fill the posterior.
    shortfall: float = 0.0
    # The share of their mass that the posterior and the bridge's mixture have in common.
    overlap: float = 1.0
    prior_draws: int = 0
    invalid_draws: int = 0
    smallest_ess: float | None = None
    hurried_from: float | None = None
    save_failure: str = ""
    # The largest difference between two evaluations of a density that should have no noise.
    impurity: float = 0.0
    # The log-likelihood of the draws, if all lie on a floor.
    floor: float | None = None
    # The mass that is too near a bound to compute, as a multiple of the rest.
    beyond_edges: float = 0.0
    # The same for the mass where the density is rounding noise, and a position at which the likelihood overflowed.
    beyond_rounding: float = 0.0
    overflow: list[float] | None = None
    # By how much each twisted filter that failed its check is too low.
    low_filters: dict[str, float] = field(default_factory=dict)
    modes_in_doubt: bool = False
    # If the draws are from an archive: the beta that its proposals reached, and the shape of its weights' tail.
    archive: dict[str, float] | None = None
    evaluations: float = math.nan  # of the likelihood; unknown for a checkpoint of format 1
    # A few final particles, by which to recognise the model. There are none if its density is noisy.
    witnesses: list[list[float]] = field(default_factory=list)
    # The seconds that the pass had, the summaries of the chain's other passes, and how one of them contradicts it.
    seconds: float = 0.0
    other_passes: list[dict[str, Any]] = field(default_factory=list)
    conflict: str = ""
    # The slowest evaluations that were abandoned: the seconds that each had run, and then its position.
    slow: list[list[float]] = field(default_factory=list)
    # The evaluations that evaluation_timeout cut off, and how many lay near the posterior.
    timeouts: int = 0
    near_timeouts: int = 0

    def add_weights(self, log_mean: float, ess: float, size: int) -> None:
        """Account for one weighting of ``size`` particles."""
        self.log_evidence += log_mean
        error = math.sqrt(max(1 / ess - 1 / size, 0))
        self.evidence_variance += error * (error + 2 * self.remembered_error)
        self.remembered_error += error
        self.mean_variance = min(1.0, max(self.mean_variance, 1 / size) * size / ess)
        self.smallest_ess = min(ess, self.smallest_ess or ess)

    def add_mode(self, log_gain: float, variance: float, ess: float) -> None:
        """Account for a lost mode that has come back, after which the population is worth ``ess`` particles."""
        self.log_evidence += log_gain
        self.evidence_variance += variance
        self.mean_variance = max(self.mean_variance, 1 / ess)

    def open_stage(self, statistics: dict[str, float], ess: float, size: int, workers: int) -> None:
        """Begin the record of a stage, whose particles have not yet moved."""
        unmoved = {"ess": ess, "particles": size, "moves": 0.0, "accept_rate": 0.0, "correlation": 1.0}
        self.stages.append(statistics | unmoved | {"busy_time": [0.0] * workers, "wait_time": [0.0] * workers})

    def add_times(self, busy: list[float], waiting: list[float]) -> None:
        """Add each worker's seconds to the current stage. A resumed stage may have had another number of workers."""
        for name, times in (("busy_time", busy), ("wait_time", waiting)):
            earlier = self.stages[-1][name] + [0.0] * len(times)
            self.stages[-1][name] = [before + now for before, now in zip(earlier, times, strict=False)]

    def add_moves(self, correlation: float, size: int) -> None:
        """Account for moves after which the particles have this ``correlation`` with their starts."""
        self.remembered_error *= correlation
        self.mean_variance = max(1 / size, correlation**2 * self.mean_variance + (1 - correlation**2) / size)
