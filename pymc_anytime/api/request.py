"""The arguments of a call of ``sample_smc`` or ``sample``, after they have been checked."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import pymc as pm

from pymc_anytime.passes.options import Options
from pymc_anytime.storage.checkpoint import Checkpoint
from pymc_anytime.storage.replay import Replay
from pymc_anytime.workers.mpi import MPIGroup
from pymc_anytime.workers.resources import Resources


@dataclass(frozen=True, kw_only=True)
class SamplingProblem:
    """What to sample, and where to begin."""

    model: pm.Model
    seeds: list[int]  # one for each chain of passes
    starts: list[Any]  # for each chain of passes, the first population that the user gave, or None
    initvals: list[Any]  # for each chain of the result, the starting values that the user gave, or None
    warm_draws: dict[str, Any] | None = None  # of an earlier result, by variable
    arguments: dict[str, Any] = field(default_factory=dict)  # for the engines, which cannot be stored as plain data
    named: frozenset[str] = frozenset()  # the names of those arguments that the user has given

    @property
    def from_prior(self) -> bool:
        """Whether the user has given no chain its first population."""
        return all(start is None for start in self.starts)


@dataclass(frozen=True, kw_only=True)
class Placement:
    """The cores or MPI ranks that the run uses, and any checkpoint or earlier result that it continues or replays."""

    resources: Resources
    ranks: MPIGroup | None = None
    checkpoint: Checkpoint | None = None
    replay: Replay | None = None

    @property
    def leads(self) -> bool:
        """Whether this process is the first rank or the only one, which alone warns and manages the checkpoint."""
        return self.ranks is None or self.ranks.rank == 0

    @property
    def ranks_on_host(self) -> int:
        """The number of ranks that share this host's memory."""
        return self.ranks.size_on_host if self.ranks else 1

    def from_leader(self, value: Any) -> Any:
        """Return the leader's value on every rank."""
        return self.ranks.broadcast(value) if self.ranks else value


@dataclass(frozen=True, kw_only=True)
class Presentation:
    """How to show and return the run."""

    convergence_checks: bool
    return_inferencedata: bool
    idata_kwargs: Mapping[str, Any]
    var_names: Any
    progressbar: bool
    theme: Any
    quiet: bool = False
    callback: Any = None


@dataclass(frozen=True, kw_only=True)
class Request:
    """All the arguments. ``seconds`` is the budget for the whole run, where there is one."""

    problem: SamplingProblem
    options: Options
    placement: Placement
    presentation: Presentation
    seconds: float = math.inf

    @property
    def named(self) -> frozenset[str]:
        """The names of the arguments that the user has set and that not every engine supports."""
        return self.problem.named | self.options.named

    @property
    def free(self) -> bool:
        """Whether the sampler may choose its own coordinates and filters, as no option or ``start`` fixes them."""
        return self.options.unconstrained and self.problem.from_prior

    @property
    def warm(self) -> bool:
        """Whether the user gave a warm start, now or to the run that is replayed."""
        replay = self.placement.replay
        return bool(self.problem.warm_draws or (replay and replay.recording.warm_start))


def read_initvals(initvals: Any, chains: int) -> list[Any]:
    """Return the starting values of each chain, or None for it."""
    same_for_all = initvals is None or isinstance(initvals, Mapping)
    given = [initvals] * chains if same_for_all else list(initvals)
    if len(given) != chains:
        raise ValueError(f"initvals has {len(given)} entries, but there are {chains} chains.")
    if not all(entry is None or isinstance(entry, Mapping) for entry in given):
        raise TypeError("initvals must be a dict of values by variable, or a list with one for each chain.")
    return given
