"""The contract between a chain and its engines: an engine takes a reference to the posterior within an allowance."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from pymc_anytime.fitted.mixture import Mixture
from pymc_anytime.fitted.modes import Trail
from pymc_anytime.fitted.reference import Reference
from pymc_anytime.model.density import Density
from pymc_anytime.passes.budget import Allowance

# What sample_stats says of a stage or an iteration.
Stage = dict[str, Any]
# An engine's state as plain data, with this worker's rows.
Progress = tuple[dict[str, Any], np.ndarray]
# With fewer effective draws, an interrupted pass gives no result.
FEWEST_RESCUED = 50


class Interrupted(Exception):
    """A pass had to stop too far from the posterior."""


class SMCMeasures(NamedTuple):
    """What the checks need to know of a pass of SMC."""

    smallest_ess: float  # at any stage
    hurried_from: float | None  # the beta from which it had to jump to the posterior
    gap: float  # between its two estimates of the log evidence, where that is beyond chance
    overlap: float  # the share of their mass that the posterior and the fit to it have in common


class ImportanceMeasures(NamedTuple):
    """What the checks need to know of an importance sample."""

    beta: float  # that its proposals have reached
    pareto_k: float
    weakest_mode: float | None  # the fewest effective draws in one of several modes
    rise: float = 0.0  # of the log evidence over the later iterations, beyond chance
    unsettled: bool = False  # whether a cluster that is not yet weighed might rival the heaviest


class AnnealingMeasures(NamedTuple):
    """What the checks need to know of NUTS and its paths."""

    gap: float  # between the log weights of the two directions
    divergent: float  # the share of the moves that diverged
    separated: bool  # whether each chain mixes well, but not with the others
    tuned: bool  # whether warm-up has had twice its usual length


# By what results call each engine.
MEASURES: dict[str, type] = {"smc": SMCMeasures, "importance": ImportanceMeasures, "annealing": AnnealingMeasures}


@dataclass(frozen=True, kw_only=True)
class Summary:
    """A pass without its draws."""

    log_evidence: float
    error: float
    effective: float  # the effective sample size
    stages: list[Stage]
    measures: SMCMeasures | ImportanceMeasures | AnnealingMeasures

    @property
    def engine(self) -> str:
        """What results call the engine that made it."""
        return next(name for name, kind in MEASURES.items() if isinstance(self.measures, kind))


@dataclass(frozen=True, kw_only=True)
class Sample:
    """The end of a pass. It is the same on all workers.

    The ``trail`` holds sets of points with their log-likelihoods, from which the search for modes can start.
    """

    summary: Summary
    rows: np.ndarray  # equally weighted draws in random order, with their log prior and log-likelihood
    fit: Mixture | None  # None in many dimensions, where a dense one would cost too much
    trail: Trail = ()


class Saver(Protocol):
    """Keeps an engine's progress in a checkpoint, if there is one."""

    @property
    def interval(self) -> float:
        """The most seconds that may pass between calls of ``save``."""

    def rows(self, density: Density, relative_cost: float = 1.0) -> np.ndarray:
        """Return this worker's part of the rows that were saved, if they still have their density."""

    def save(self, progress: Callable[[], Progress], forced: bool = False, alone: bool = False) -> None:
        """Save unless the last save is too recent. If the rows are the same on all workers, one saves ``alone``."""


class Engine(Protocol):
    """Every worker of a chain has one, and makes the same calls."""

    def run(self, reference: Reference, allowance: Allowance, saved: dict[str, Any] | None) -> Sample:
        """Make a pass, or go on with one that was ``saved``. It may raise ``Interrupted``."""


def new_stage(statistics: dict[str, float], ess: float, size: int, workers: int) -> Stage:
    """Return the record of a stage whose particles have not yet moved."""
    unmoved = {"ess": ess, "particles": size, "moves": 0.0, "accept_rate": 0.0, "correlation": 1.0}
    return statistics | unmoved | {"busy_time": [0.0] * workers, "wait_time": [0.0] * workers}


def add_times(stage: Stage, busy: list[float], waiting: list[float]) -> None:
    """Add each worker's seconds to a stage. A resumed one may have had another number of workers."""
    for name, times in (("busy_time", busy), ("wait_time", waiting)):
        earlier = stage[name] + [0.0] * len(times)
        stage[name] = [before + now for before, now in zip(earlier, times, strict=False)]
