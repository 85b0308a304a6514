"""A compiled model with its engines, as the workers get it."""

import math
from contextlib import suppress
from dataclasses import dataclass
from typing import cast

import numpy as np

from pymc_anytime.compiled.waiting import compiling
from pymc_anytime.core.alarm import abandonable
from pymc_anytime.core.clock import Abandoned, Clock
from pymc_anytime.core.resampling import thin
from pymc_anytime.core.schedule import new_rota
from pymc_anytime.diagnostics.importance import pareto_k
from pymc_anytime.engines.annealing.paths import PATHS
from pymc_anytime.fitted.mixture import Mixture
from pymc_anytime.fitted.reference import Reference
from pymc_anytime.kernels.evaluation import Evaluation
from pymc_anytime.kernels.from_reference import FromReference
from pymc_anytime.kernels.kernel import Kernel
from pymc_anytime.kernels.nuts.chains import NUTS_LOOPS
from pymc_anytime.model.density import Density
from pymc_anytime.model.hierarchy import Hierarchy
from pymc_anytime.model.target import Target
from pymc_anytime.passes.budget import DENSE_UP_TO
from pymc_anytime.statespace.density import FilteredDensity
from pymc_anytime.workers.agreement import nudged, value_within

# A first call of a Python likelihood may compile it. It is abandoned after this many seconds, or the whole budget.
_LONGEST_FIRST_CALL = 20.0
_PATIENCE = 1.0  # seconds for the evaluation by which workers are compared, besides a multiple of the first call's
_SLOWER = 3  # that multiple


@dataclass
class Program:
    """A compiled model with its kernel. It pickles, and must then be linked again."""

    target: Target
    density: Density
    kernel: Kernel
    uses_jax: bool
    takes_references: bool  # whether its kernel can temper from a fit
    warm_positions: np.ndarray | None = None  # those of the user's warm start
    hierarchy: Hierarchy | None = None  # if NUTS and its paths are the engine
    first_call: float = 0.0  # the seconds that it took

    def link_helpers(self) -> None:
        """Compile the small loops that no model changes."""
        with compiling("the sampler's helpers"):
            Evaluation(self.target.density, np.zeros((2, self.density.dim)), Clock()).rotate(
                np.array(new_rota(0.0)), 0.0, 0.0
            )
            thin(np.arange(4.0)[:, None], 2, np.random.default_rng(0))
            pareto_k(np.linspace(0, 9, 100))

    def link(self) -> None:
        """Finish compiling in this process: each compiled loop is called once, with nothing to do."""
        self.target.link()
        self.density.link()
        if self.hierarchy:
            self.hierarchy.link()
            for loop in (*NUTS_LOOPS, PATHS):
                loop.compile()
        if not self.hierarchy or self.density.dim <= DENSE_UP_TO:
            self.kernel.link(self.density, self.target.outputs.example)
        self.link_helpers()
        if self.takes_references:
            fit = Mixture(np.ones(1), np.zeros((1, 1)), np.ones((1, 1, 1)), 1.0)
            FromReference(self.density, Reference(self.target, fit, 0.0))

    def warm_up(self, budget: float, deadline: float = math.inf) -> None:
        """Call the user's code for the first time, within the seconds left until a ``deadline``."""
        clock = Clock()
        began, allowed = clock.now(), max(_LONGEST_FIRST_CALL, budget if budget < math.inf else deadline)
        if self.target.density.obstacle:
            with suppress(Abandoned):
                abandonable(self.target.warm_up, clock, began + min(allowed, deadline))
                self.first_call = clock.now() - began

    def log_density(self) -> float | None:
        """Return the log density, without any filters, at a fixed point, or None if it is noisy or too slow."""
        density = self.target.density
        if density.noisy:
            return None
        position = nudged(self.target.outputs.example, density.discrete)
        return value_within(_PATIENCE + _SLOWER * self.first_call, lambda: float(density.at(position).target()))

    def set_filters(self, kinds: list[int], setup: list[list[int]]) -> None:
        """Make the density the posterior's, with filters of these ``kinds``, or of a ``setup`` that has their sizes."""
        if self.density.filtered:
            density = cast(FilteredDensity, self.density)
            density.reset(kinds, at_once=True)
            density.configure(setup if setup and all(size for _, size in setup) else density.setup)
