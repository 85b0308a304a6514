"""What one SMC chain writes down as it runs. All of it is plain data, so checkpoints can hold it."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np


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

    def add_weights(self, log_mean: float, ess: float, size: int) -> None:
        """Account for one weighting of ``size`` particles."""
        self.log_evidence += log_mean
        error = math.sqrt(max(1 / ess - 1 / size, 0))
        self.evidence_variance += error * (error + 2 * self.remembered_error)
        self.remembered_error += error
        self.mean_variance = min(1.0, max(self.mean_variance, 1 / size) * size / ess)
        self.smallest_ess = min(ess, self.smallest_ess or ess)

    def add_moves(self, correlation: float, size: int) -> None:
        """Account for moves after which the particles have this ``correlation`` with their starts."""
        self.remembered_error *= correlation
        self.mean_variance = max(1 / size, correlation**2 * self.mean_variance + (1 - correlation**2) / size)

    @property
    def discrepancy(self) -> float:
        """The stages' estimate of the log evidence less the bridge's, if that is beyond chance, or else 0.

        It is negative where the particles lagged behind the targets and caught up, which the bridge does
        not suffer from. It is positive where they have lost mass that they once held.
        """
        if self.bridge is None:
            return 0.0
        gap = self.log_evidence - self.bridge[0]
        return gap if abs(gap) > 0.3 + 5 * math.sqrt(self.bridge[1] + self.evidence_variance) else 0.0

    def evidence(self, from_prior: bool) -> tuple[float, float]:
        """Return the log evidence and its standard error.

        The product of the stages' mean weights counts only if the particles came ``from_prior``.
        """
        if self.bridge is None:
            return self.log_evidence, math.sqrt(self.evidence_variance)
        estimate, variance = self.bridge
        if self.shortfall:
            return estimate + self.shortfall, max(self.shortfall, self.discrepancy * from_prior) / 2
        if not from_prior or self.discrepancy < 0:
            return estimate, math.sqrt(variance)
        if self.discrepancy:
            return estimate, self.discrepancy / 2
        share = variance / max(variance + self.evidence_variance, 1e-300)
        return estimate + share * (self.log_evidence - estimate), math.sqrt(variance * (1 - share))


@dataclass
class ChainResult:
    """The end of one chain. ``values`` holds the outputs of its draws, or is None if it has none."""

    ledger: Ledger
    values: np.ndarray | None
    tape: np.ndarray
    interrupted: bool = False
