"""The options of a run, checked once."""

import math
from dataclasses import asdict, dataclass
from numbers import Real
from typing import Any

import numpy as np

from pymc_anytime.core.budget import Budget
from pymc_anytime.core.resampling import SCHEMES
from pymc_anytime.core.validation import choice, count

THRESHOLD = 0.6  # the share of effective particles that a stage keeps; our kernel mixes best a little above PyMC's 0.5
CORRELATION = 0.1  # between the particles before and after a stage's moves, at which they count as fresh
_DEEPEST_TREE = 30  # doublings of a trajectory; a billion gradients would outlast any budget


def _share(value: Any, name: str) -> float:
    if not isinstance(value, Real) or not 0 <= float(value) <= 1:
        raise ValueError(f"{name} must lie between 0 and 1, not {value!r}.")
    return float(value)


def _positive(value: Any, name: str, meaning: str) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not float(value) > 0:
        raise ValueError(f"{name} must be a positive {meaning}, not {value!r}.")
    return float(value)


def _with_lists_for_tuples(fields: dict[str, Any]) -> dict[str, Any]:
    return {name: list(value) if isinstance(value, tuple) else value for name, value in fields.items()}


@dataclass(kw_only=True)
class Options:
    """The plain data that decide a run, besides the model, the seeds and the clock. Nothing changes them later."""

    draws: int
    chains: int  # the number of chains of passes; in ``sample``, each can make several chains of the result
    budget: Budget | None  # Its total is 1 where a deadline alone sets the time.
    timeout: float | None = None  # seconds for one evaluation
    tolerance: float | None = None
    target_ess: float | None = None

    # The options of the paper's algorithm.
    moves: int | None = None
    particles: int | None = None  # None is "auto".
    kernel: str = "adaptive"
    threshold: float = THRESHOLD
    correlation: float = CORRELATION
    resampling: str = "systematic"
    shuffle: bool = False
    extra: str = "resample"
    partition: Any = None  # "auto", or a share for each worker

    # The options of Markov chains.
    target_accept: float | None = None
    max_treedepth: int | None = None
    step: str = ""  # the names of the user's step methods
    tune: int | None = None
    keeps_tuning: bool = False
    # In ``sample``, a chain of passes interleaves several Markov chains. These are their numbers in the result.
    traces: list[list[int]] | None = None
    draws_follow_budget: bool = False  # whether the user left the number of draws to the engine

    def __post_init__(self) -> None:
        self.draws = count(self.draws, "draws")
        self.chains = count(self.chains, "chains")
        self._check_goals()
        self._check_population()
        self._check_partition()
        self._check_markov_chains()

    def _check_goals(self) -> None:
        if self.target_ess is not None:
            self.target_ess = _positive(self.target_ess, "target_ess", "effective sample size, such as 1000")
        if self.tolerance is not None:
            self.tolerance = _positive(self.tolerance, "tolerance", "standard error, such as 0.05")
            if self.budget is None or self.budget.scope != "run":
                raise ValueError('tolerance ends a run early, so it needs a deadline or a budget with scope="run".')

    def _check_population(self) -> None:
        if self.moves is not None:
            self.moves = count(self.moves, "moves")
        if self.particles is not None:
            self.particles = count(self.particles, "particles", 2)
        choice(self.resampling, "resampling", SCHEMES)
        choice(self.extra, "extra", ("resample", "resume"))
        if not isinstance(self.shuffle, bool | np.bool_):
            raise TypeError(f"shuffle must be True or False, not {self.shuffle!r}.")
        self.shuffle = bool(self.shuffle)
        self.threshold = _share(self.threshold, "threshold")
        self.correlation = _share(self.correlation, "correlation_threshold")

    def _check_partition(self) -> None:
        if isinstance(self.partition, str):
            choice(self.partition, "partition", ("auto",))
            if self.moves is not None:
                raise ValueError(
                    'partition="auto" follows the clock, so it needs a budget. With moves, give the shares.'
                )
        elif self.partition is not None:
            self.partition = tuple(float(share) for share in np.ravel(self.partition))
            if not all(0 < share < math.inf for share in self.partition):
                raise ValueError(
                    f'partition must be "auto" or one positive share for each worker, not {self.partition}.'
                )

    def _check_markov_chains(self) -> None:
        if self.tune is not None:
            self.tune = count(self.tune, "tune", 0)
        if self.target_accept is not None:
            self.target_accept = _share(self.target_accept, "target_accept")
            if self.target_accept in (0, 1):
                raise ValueError(f"target_accept must lie between 0 and 1, not at {self.target_accept:g}.")
        if self.max_treedepth is not None:
            self.max_treedepth = count(self.max_treedepth, "max_treedepth")
            if self.max_treedepth > _DEEPEST_TREE:
                raise ValueError(f"max_treedepth must lie between 1 and {_DEEPEST_TREE}, not {self.max_treedepth}.")

    @property
    def wants_evidence(self) -> bool:
        """Whether the call is one of ``sample_smc``, and not of ``sample``."""
        return self.traces is None

    @property
    def returned_chains(self) -> int:
        """The number of chains in the result."""
        return self.chains if self.traces is None else sum(map(len, self.traces))

    def traces_of(self, chain: int) -> list[int]:
        """Return the chains of the result that a chain of passes makes."""
        return [chain] if self.traces is None else self.traces[chain]

    @property
    def _usual_budget(self) -> bool:
        return self.budget is not None and self.budget.scope == "run" and self.budget.schedule == "auto"

    @property
    def named(self) -> set[str]:
        """The names of the options that differ from their defaults and that not every engine supports."""
        named = {
            "moves": self.moves is not None,
            "Budget(scope, schedule)": self.budget is not None and not self._usual_budget,
            "particles": self.particles is not None,
            "threshold": self.threshold != THRESHOLD,
            "correlation_threshold": self.correlation != CORRELATION,
            "resampling": self.resampling != "systematic",
            "shuffle": self.shuffle,
            "extra": self.extra != "resample",
            # Every engine lets its workers do as much as their speed allows, which is what "auto" asks for.
            "partition": isinstance(self.partition, tuple),
            "evaluation_timeout": self.timeout is not None,
            "target_accept": self.target_accept is not None,
            "max_treedepth": self.max_treedepth is not None,
        }
        return {name for name, given in named.items() if given}

    @property
    def unconstrained(self) -> bool:
        """Whether the sampler may leave the paper's algorithm, which is one pass in PyMC's own coordinates."""
        return self._usual_budget and self.kernel == "adaptive" and self.particles is None and self.threshold < 1

    @property
    def ends_early(self) -> bool:
        """Whether the run ends once an answer is good enough."""
        return bool(self.tolerance or self.target_ess)

    @property
    def several_passes(self) -> bool:
        """Whether a chain makes growing passes. ``sample`` needs them only in order to end early."""
        return self.ends_early or (self.unconstrained and self.wants_evidence)

    def check_teams(self, teams: list[int]) -> None:
        """Check the options against the numbers of workers that share each population."""
        if isinstance(self.partition, tuple) and set(teams) != {len(self.partition)}:
            raise ValueError(f"partition has {len(self.partition)} shares, but {teams[0]} workers share a population.")
        size = self.particles
        if size is None and self.moves:
            size = self.draws
        if size is not None and size < max(teams):
            raise ValueError(
                f"There are fewer particles ({size}) than ranks or workers ({max(teams)}). Raise particles."
            )

    def plain(self) -> dict[str, Any]:
        """Return the options as they would be read back from JSON."""
        fields = asdict(self)
        if self.budget is not None:
            fields["budget"] = _with_lists_for_tuples(fields["budget"])
        return _with_lists_for_tuples(fields)

    @classmethod
    def from_plain(cls, fields: dict[str, Any]) -> "Options":
        """Undo ``plain``."""
        budget = None if fields["budget"] is None else Budget(**fields["budget"])
        return cls(**fields | {"budget": budget})
