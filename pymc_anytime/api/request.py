"""A call of ``sample_smc``, checked."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pymc as pm

from pymc_anytime.engines.smc.kernel_choice import KernelChoice
from pymc_anytime.passes.options import Options
from pymc_anytime.storage.checkpoint import Checkpoint
from pymc_anytime.storage.replay import Replay
from pymc_anytime.workers.mpi import MPIGroup
from pymc_anytime.workers.resources import Resources


@dataclass(frozen=True, kw_only=True)
class Problem:
    """What to sample: a model, with the kernel, and a seed and a start (or None) for each chain."""

    model: pm.Model
    kernel: KernelChoice
    seeds: list[int]
    starts: list[Any]
    warm_draws: dict[str, Any] | None = None  # of an earlier result, by variable

    @property
    def from_prior(self) -> bool:
        """Whether all chains start from a known distribution, as the prior is."""
        return all(start is None for start in self.starts)


@dataclass(frozen=True, kw_only=True)
class Placement:
    """Where the run takes place, and what it goes on from."""

    resources: Resources
    ranks: MPIGroup | None
    checkpoint: Checkpoint | None
    replay: Replay | None

    @property
    def leads(self) -> bool:
        """Whether this process speaks for the run."""
        return self.ranks is None or self.ranks.rank == 0

    @property
    def ranks_on_host(self) -> int:
        """The copies of this call that share this host's memory."""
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


@dataclass(frozen=True, kw_only=True)
class Request:
    """All the arguments. ``seconds`` is the budget for the whole run, where there is one."""

    problem: Problem
    options: Options
    placement: Placement
    presentation: Presentation
    seconds: float = math.inf

    @property
    def free(self) -> bool:
        """Whether the sampler may choose its own engine and coordinates, as no option or ``start`` fixes them."""
        return self.options.unconstrained and all(start is None for start in self.problem.starts)

    @property
    def warm(self) -> bool:
        """Whether the user gave a warm start, now or to the run that is replayed."""
        replay = self.placement.replay
        return bool(self.problem.warm_draws or (replay and replay.recording.warm_start))
