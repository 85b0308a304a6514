"""Compiles all that an SMC run needs."""

import logging
import math
import sys
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import cast

import numpy as np

from pymc_anytime.annealing.paths import PATHS
from pymc_anytime.compiled.waiting import compiling, meanwhile
from pymc_anytime.core.alarm import abandonable
from pymc_anytime.core.clock import Abandoned, Clock, current_clock
from pymc_anytime.core.resampling import thin
from pymc_anytime.core.schedule import new_rota
from pymc_anytime.diagnostics.importance import pareto_k
from pymc_anytime.fitted.mixture import Mixture
from pymc_anytime.fitted.reference import Reference
from pymc_anytime.model.density import Density
from pymc_anytime.model.graphs import FlatModel
from pymc_anytime.model.hierarchy import Hierarchy
from pymc_anytime.model.outputs import Outputs
from pymc_anytime.model.prior import origin, why_no_draws
from pymc_anytime.model.target import Target
from pymc_anytime.moves.adaptive import MOVES
from pymc_anytime.moves.evaluation import Evaluation
from pymc_anytime.moves.from_reference import FromReference
from pymc_anytime.moves.kernel import Kernel
from pymc_anytime.nuts.chains import NUTS_LOOPS
from pymc_anytime.passes.budget import DENSE_UP_TO, suits_annealing
from pymc_anytime.run.request import Request
from pymc_anytime.run.warm_start import positions_of
from pymc_anytime.smc.pacing import SMALLEST
from pymc_anytime.statespace.backends import with_filters
from pymc_anytime.statespace.density import FilteredDensity, host_keywords
from pymc_anytime.statespace.variable import state_spaces
from pymc_anytime.workers.agreement import nudged, value_within
from pymc_anytime.workers.devices import use_device
from pymc_anytime.workers.forking import calls_jax
from pymc_anytime.workers.limits import memory
from pymc_anytime.workers.sizes import require_room_for_covariances
from pymc_anytime.workers.timeouts import Limited

_log = logging.getLogger("pymc.anytime")

# In fewer dimensions a gradient does not repay its compilation.
_GRADIENTS_FROM = 5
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


def _require_memory(request: Request, density: Density) -> None:
    options, ranks = request.options, request.placement.ranks
    least = options.particles or (options.draws if options.moves else SMALLEST)
    particles = math.ceil(least / (ranks.size if ranks else 1))
    # Resampling holds the population twice.
    processes = request.placement.ranks_on_host
    needed = (2 * 8 * particles * density.width + density.working_memory) * processes
    available = memory(processes)
    if needed > available:
        raise MemoryError(
            f"{particles} particles of {density.width} numbers each need {needed / 2**30:.3g} GiB, and this host "
            f"has {available / 2**30:.3g} GiB. Lower {'n_particles, or ' * density.filtered}particles."
        )


def compile_program(request: Request, free: bool, format_3: bool) -> Program:
    """Compile a model as it is now. Whatever has the structure of an earlier one comes from a cache.

    Unless it is ``free`` to choose them, its coordinates are PyMC's value variables, and its filters have particles.
    """
    problem, shown, ranks = request.problem, request.presentation, request.placement.ranks
    model, choice, resources = problem.model, problem.kernel, request.placement.resources
    compile_kwargs, timeout = resources.compile_kwargs, request.options.timeout
    if ranks and resources.uses_jax:
        use_device(ranks.rank_on_host)
    with model:
        filtered, flat = bool(state_spaces(model)), FlatModel(model, sums=free, walls=free, format_3=format_3)
        improper = request.warm and why_no_draws(model.free_RVs)
        start = origin(flat, drawn=not improper and any(entry is None for entry in problem.starts))
        outputs = Outputs(flat, shown.idata_kwargs, compile_kwargs, shown.var_names)
        gradients = choice.gradients and not filtered and flat.layout.size - flat.discrete >= _GRADIENTS_FROM
        target = Target(flat, start, gradients, outputs, host_keywords(model, compile_kwargs))
        warm_positions = positions_of(problem.warm_draws, flat) if problem.warm_draws else None
        density: Density = with_filters(flat, target.density, compile_kwargs, free) if filtered else target.density
        density = Limited(density, timeout) if timeout else density
        _require_memory(request, density)
        engines = [engine for term in getattr(density, "terms", []) for engine in term.engines[::-1]]
        anneals = (
            request.free and not (filtered or timeout or start.boxes) and suits_annealing(density.dim, density.discrete)
        )
        loops = [MOVES] * (choice.compiled and density.block == 1 and not (anneals and density.dim > DENSE_UP_TO))
        loops += [*NUTS_LOOPS, PATHS] * anneals + [loop for engine in engines for loop in engine.loops()]
        with meanwhile(list({loop.function: loop for loop in loops}.values()), resources.cores > 1 and not ranks):
            target.link()
            if not (anneals and density.differentiable):
                require_room_for_covariances(density.dim, ranks.size_on_host if ranks else resources.cores)
            kernel = choice.build(flat, start, density, compile_kwargs)
            program = Program(target, density, kernel, resources.uses_jax, choice.compiled, warm_positions)
            program.hierarchy = Hierarchy(flat) if anneals and density.differentiable else None
            if program.hierarchy:
                program.hierarchy.example = target.starting_point()
            program.link_helpers()
        with compiling("the model's filters and moves"):
            program.link()
    if flat.drawn_afterwards:
        _log.info("Integrated out, and drawn afterwards: %s.", ", ".join(rv.name for rv in flat.drawn_afterwards))
    if density.obstacle:
        _log.info("Each move calls Python, because %s. The Python loop has the same semantics.", density.obstacle)
    return program


def first_calls(program: Program, request: Request, deadline: float) -> None:
    """Call the user's code, and find out whether it may be forked. It belongs to the caller's thread."""
    density, raw = program.density, program.target.density
    program.warm_up(request.seconds, math.inf if current_clock().virtual else deadline)
    again = partial(raw.at, program.target.outputs.example) if program.first_call else None
    program.uses_jax = calls_jax(request.problem.model, again) or program.uses_jax
    if isinstance(density, Limited):
        # A child would not see the filters change.
        density.forks = sys.platform == "linux" and not (program.uses_jax or density.filtered)
        replay = request.placement.replay
        density.recorded = set(replay.recording.cut) if replay else None
