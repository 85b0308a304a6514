"""All that the checks know of a chain. It is made by the chain alone, and never changed."""

from dataclasses import dataclass, field

from pymc_anytime.passes.products import Summary
from pymc_anytime.passes.tally import Counts

MOST_MISSING = 0.02  # the share of the posterior that an answer may lack; it moves the log evidence by as much
MANY_MODES = 3  # where the search has found this many, there may well be more
_MANY_TRIES = 16  # optimisations; the later half of so many shows what more of them would find


@dataclass(frozen=True, kw_only=True)
class PassRecord:
    """What is kept of each pass, so that the passes of a chain can be compared."""

    engine: str
    cumulative: bool = False  # whether it holds the work of its engine's earlier passes, and so depends on them
    from_prior: bool  # whether it started from the prior, and not from a fit
    seconds: float  # that were planned for it
    spent: float  # seconds of the run's budget at its end
    log_evidence: float
    error: float  # the standard error of the log evidence
    effective: float  # the effective sample size
    sound: bool  # whether it passed the checks that need no other pass
    failure: str = ""  # the first of those checks that it failed
    dead_end: bool = False  # whether its engine would have failed one of them however long it ran
    complete: bool = True  # whether it held all the modes that were known at its end
    means: list[float]  # of each coordinate
    spreads: list[float]  # the standard deviation of each coordinate


@dataclass(frozen=True, kw_only=True)
class Probes:
    """What ``diagnostics.probes`` has measured. None stands for a probe that has not been made."""

    impurity: float | None = None  # the largest difference between two evaluations of a density without noise
    beyond_edges: float | None = None  # the mass that is too near a bound to compute, as a multiple of the rest
    piled_up_in: list[int] = field(default_factory=list)  # the coordinates in which it lies there, the worst first
    beyond_rounding: float = 0.0  # the mass where the density is rounding noise, as a multiple of the rest
    low_filters: dict[str, float] | None = None  # by how much each twisted filter that failed its check is too low
    floor: float | None = None  # the log-likelihood of all draws, if it is a stand-in for zero such as -1e300
    near_timeouts: int = 0  # evaluations that were cut off near the posterior
    undefined_in: list[int] = field(default_factory=list)  # the coordinates that decide where the log density is NaN
    undefined_at: list[float] | None = None  # a draw of the prior at which it is NaN


@dataclass(frozen=True, kw_only=True)
class SearchProgress:
    """How far the search for modes has come."""

    tries: int = 0  # local optimisations that have ended
    modes: int = 0  # that they have found, besides negligible ones and those which the passes knew
    late: float = 1.0  # the share of the known mass in modes that the later half of the tries found
    finished: bool = False  # whether every start has been tried
    missing: float = 0.0  # the share of the posterior in modes that the answer lacks
    apart_in: int | None = None  # the coordinate in which the modes lie furthest apart

    @property
    def fruitful(self) -> bool:
        """Whether there are many modes, and the later half of the tries has still found some."""
        return self.modes >= MANY_MODES and self.late > 0

    @property
    def exhaustive(self) -> bool:
        """Whether no further mode of any weight is expected."""
        if self.finished or (self.tries >= _MANY_TRIES and self.late < MOST_MISSING):
            return True
        # Boender and Rinnooy Kan (1987) stop once the expected number of modes rounds to the number that was found.
        if self.tries <= self.modes + 2:
            return False
        expected_modes = self.modes * (self.tries - 1) / (self.tries - self.modes - 2)
        return expected_modes < self.modes + 1 / 2


@dataclass(frozen=True, kw_only=True)
class ChainRecord:
    """A chain's passes, with what the probes and the search for modes have found."""

    summary: Summary | None = None  # of the pass that gave the answer, once there is one
    passes: list[PassRecord] = field(default_factory=list)
    best: int = 0  # the index of that pass
    counts: Counts = field(default_factory=Counts)
    probes: Probes = field(default_factory=Probes)
    search: SearchProgress = field(default_factory=SearchProgress)
    # A few final draws with their densities, by which to recognise the model. There are none if it is noisy.
    witnesses: list[list[float]] = field(default_factory=list)
    workers: int = 1  # that shared the chain
    save_failure: str = ""  # why a checkpoint could not be written, if so

    @property
    def other_passes(self) -> list[PassRecord]:
        """The passes that did not give the answer."""
        return self.passes[: self.best] + self.passes[self.best + 1 :]

    @property
    def modes_are_settled(self) -> bool:
        """Whether no further mode is expected."""
        own = self.passes[self.best]
        # A population from the prior that holds all the modes which the search has found is likely to hold the rest.
        return self.search.exhaustive or (own.from_prior and own.complete)
