"""The contract between the SMC loop and its kernels.

A kernel moves particles so that a stage's target stays invariant. It decides how a particle moves, and the sampler
decides which one moves and when to stop. A *spell* is a run of moves during which the kernel stays the same.

To write a kernel in Python, subclass ``PythonKernel``, which needs only ``move``.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from pymc_anytime.core.clock import Clock
from pymc_anytime.core.replay_log import ReplayLog
from pymc_anytime.fitted.funnel import Funnel
from pymc_anytime.fitted.mixture import Mixture
from pymc_anytime.model.density import Density

# A random walk's step, in standard deviations over the root of the dimension. The best on a normal target is near 2.4,
# and the efficiency is flat about it.
WALK_SCALE = 2.2


@dataclass(frozen=True)
class StageTarget:
    """The distribution that a stage's moves must leave invariant, and what has been fitted to it.

    A particle is a *row* of floats. It has a position of ``density.dim`` coordinates, two log densities ``base`` and
    ``likelihood``, and whatever else the density keeps with it. The target's log density is
    ``base + beta * likelihood``. The coordinates are the model's variables, flattened and transformed to have no
    bounds. The first ``density.discrete`` are those of discrete variables. The density rounds them, so a continuous
    proposal is right for them too.

    Attributes
    ----------
    density : Density
        ``density.parts(row)`` has views of a row's ``positions``, ``base`` and ``likelihood``, and its
        ``target(beta)`` is the target's log density, which is -inf where it is undefined.
        ``density.blank(position)`` makes a new row, and ``density.evaluate(row)`` fills that from its position.
        Use this density and not the model's: ``base`` is the prior only in a pass that starts from the prior.
    beta : float
        The power of the likelihood, which is 1 in the last stage.
    fits : two Mixtures
        Approximations of the target, with ``draw(size, rng)``, ``log_density(points)`` and ``pooled_root``, the
        Cholesky factor of their local scale. The particles are in two *folds*, and those of fold f must use
        ``fits[f]``, which was fitted to the other fold. A proposal fitted to the particles that it moves biases the
        evidence.
    funnels : two Funnels or Nones
        For each fold, any coordinate that sets the width of the others. None unless the kernel ``follows_funnels``.
    likelihood_sd : float
        The standard deviation of ``likelihood`` among the particles.
    clock : Clock
        What the schedule reads. No move may depend on it.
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
        """Move the particles in turn and in place, until a move passes the ``deadline`` or ``limit`` are complete.

        ``core.schedule.serial_schedule`` makes such a function from one move, and keeps the ``rota``.
        """


class Kernel:
    """The moves of SMC. ``sample_smc(kernel=MyKernel, **keywords)`` makes ``MyKernel(**keywords)``.

    Each worker process gets a copy, so a kernel must be picklable. The sampler then calls::

        kernel.link(density, example)                   # once in each process, outside the budget
        for each pass:
            kernel.reset(timed)
            kernel.fit_block(density, particles)        # at each stage
            for each spell of moves:                    # one or more in each stage
                chains = kernel.start(rows, folds, stage, rng)
                chains.rotate(rota, deadline, limit)    # any number of times
                kernel.infinite_at()
                kernel.tune(log)

    A subclass must define ``start`` and ``acceptance``. Its results are right if it keeps these rules:

    - Each move leaves the ``StageTarget`` invariant, and the row that it leaves has the densities of its position.
    - A move depends only on its own particle, the stage and ``rng``. The kernel adapts only between spells.
    - A particle's stored densities are never evaluated again. That keeps a noisy likelihood exact.
    - A row is written only once its move is decided, since a slow evaluation can be abandoned by an exception.

    Attributes
    ----------
    block : int
        The particles that move in lockstep. They are one chain of the schedule, and are dropped together.
    most_components : int
        The most components of the stage's fits. More follow the target better, and take longer to fit.
    follows_funnels : bool
        Whether the sampler should look for funnels.
    """

    block = 1
    most_components = 12
    follows_funnels = False

    def link(self, density: Density, example: np.ndarray) -> None:
        """Finish any compiling in this process. ``example`` is a position."""

    def reset(self, timed: bool) -> None:
        """Forget all tuning, as a pass begins. Unless the run is ``timed``, tuning must not depend on the clock."""

    def fit_block(self, density: Density, particles: int) -> None:
        """Choose ``block`` for a stage in which a worker has about so many ``particles``. By default it stays."""

    def start(self, rows: np.ndarray, folds: np.ndarray, stage: StageTarget, rng: np.random.Generator) -> Chains:
        """Begin a spell, and return what will move the particles.

        ``rows`` are this worker's particles, already evaluated, and their number is a multiple of ``block``.
        ``folds`` has the fold of each, 0 or 1. All random draws must come from ``rng``, so that a run can be replayed.
        """
        raise NotImplementedError(f"{type(self).__name__} must define start, or subclass PythonKernel and define move.")

    def infinite_at(self) -> np.ndarray | None:
        """Return a position proposed in this spell whose likelihood was +inf, if any, for the sampler to report."""
        return None

    def acceptance(self) -> float:
        """Return the share of this worker's proposals in this spell that were accepted."""
        raise NotImplementedError(f"{type(self).__name__} must define acceptance.")

    def tune(self, log: ReplayLog) -> float:
        """End a spell: learn from its moves, and return the acceptance rate of all workers.

        The number of moves depends on the clock, so whatever is learnt from them must pass through the ``log``, or the
        run cannot be replayed. ``log.share(*numbers)`` returns each number from each worker, and all workers must make
        the same calls. An override may simply tune on the rate that ``super().tune(log)`` returns.
        """
        return float(log.share(self.acceptance()).mean())
