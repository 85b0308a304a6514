"""The stages of one pass of SMC, and its running estimates of the evidence and of their errors."""

import math
from dataclasses import dataclass, field

from pymc_anytime.engines.smc.summary import Bridge, summarise
from pymc_anytime.passes.products import Stage, Summary


@dataclass
class StageHistory:
    """The record of a pass so far. A checkpoint stores these fields by name, so they are all plain data."""

    stages: list[Stage] = field(default_factory=list)
    log_evidence: float = 0.0  # the log of the product of the stages' mean weights
    evidence_variance: float = 0.0
    # The part of the earlier stages' errors that the particles still remember.
    remembered_error: float = 0.0
    # The variance of a mean over the population, for a quantity whose variance is one.
    mean_variance: float = 0.0
    smallest_ess: float | None = None  # at any stage
    # The same, where resampled copies that are still alike count as one particle.
    smallest_distinct_ess: float | None = None
    hurried_from: float | None = None  # the beta from which a lack of time forced a harmful jump to the posterior
    bridge: Bridge | None = None
    slowest: int | None = None  # the coordinate that the last moves changed least

    def __post_init__(self) -> None:
        # A checkpoint gives the bridge back as a list.
        if self.bridge:
            self.bridge = Bridge(*self.bridge)

    def add_weights(self, log_mean: float, ess: float, size: int) -> None:
        """Account for one weighting of ``size`` particles."""
        self.log_evidence += log_mean
        error = math.sqrt(max(1 / ess - 1 / size, 0))
        # The stages' errors are correlated, as far as the moves have not made the particles forget them.
        self.evidence_variance += error * (error + 2 * self.remembered_error)
        self.remembered_error += error
        self.mean_variance = min(1.0, max(self.mean_variance, 1 / size) * size / ess)
        self.smallest_ess = min(ess, self.smallest_ess or ess)
        self.smallest_distinct_ess = min(1 / self.mean_variance, self.smallest_distinct_ess or math.inf)

    def add_moves(self, moves: float, accepted: float, correlation: float, size: int) -> None:
        """Account for ``moves`` of each particle, after which they have this ``correlation`` with their starts."""
        self.remembered_error *= correlation
        self.mean_variance = max(1 / size, correlation**2 * self.mean_variance + (1 - correlation**2) / size)
        stage = self.stages[-1]
        stage["moves"] += moves
        if stage["moves"]:
            stage["accept_rate"] += (accepted - stage["accept_rate"]) * moves / stage["moves"]
        stage["correlation"] *= correlation
        stage["particles"] = size

    def summary(self, known_start: bool) -> Summary:
        """Return the summary of the pass. The stages' weights estimate the evidence only from a ``known_start``."""
        return summarise(vars(self), known_start)
