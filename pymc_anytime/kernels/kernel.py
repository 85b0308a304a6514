"""The contract between the SMC loop and its kernels."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from pymc_anytime.core.clock import Clock
from pymc_anytime.core.replay_log import ReplayLog
from pymc_anytime.fitted.funnel import Funnel
from pymc_anytime.fitted.mixture import Mixture
from pymc_anytime.model.density import Density

# A random walk's best step on a normal target, in standard deviations over the root of the dimension.
WALK_SCALE = 2.2


@dataclass(frozen=True)
class Stage:
    """What a kernel may know of the stage in which it moves.

    ``fits[f]`` was fitted to the particles outside fold f. Those in fold f use it, so that no particle
    is moved by a proposal that it helped to fit.
    """

    density: Density
    beta: float
    fits: tuple[Mixture, Mixture]
    funnels: tuple[Funnel | None, ...]
    likelihood_sd: float
    clock: Clock


class Chains(Protocol):
    """Particles that take turns on the serial schedule."""

    def rotate(self, rota: np.ndarray, deadline: float, limit: float) -> None:
        """Move the particles in place, as ``core.schedule`` lays down."""


class Kernel:
    """Moves particles while it leaves a stage's target invariant. It changes only in ``tune``."""

    # Particles that move in lockstep are one chain, and are dropped together.
    block = 1
    most_components = 12
    follows_funnels = False

    def link(self, density: Density, example: np.ndarray) -> None:
        """Finish compiling in this process. ``example`` is a position."""

    def reset(self, timed: bool) -> None:
        """Forget all tuning. Unless the run is ``timed``, tuning must not depend on the clock."""

    def start(self, rows: np.ndarray, folds: np.ndarray, stage: Stage, rng: np.random.Generator) -> Chains:
        """Take charge of ``rows``, whose length is a multiple of ``block``."""
        raise NotImplementedError

    def infinite_at(self) -> np.ndarray | None:
        """Return the last position proposed since ``start`` whose likelihood was +inf, if there was one."""
        return None

    def acceptance(self) -> float:
        """Return the share of proposals accepted since ``start``."""
        raise NotImplementedError

    def tune(self, log: ReplayLog) -> float:
        """Learn from all workers' moves since ``start``, and return their acceptance rate."""
        return float(log.share(self.acceptance()).mean())
