"""Compiles all that an SMC run needs."""

import logging
import math
import sys
from functools import partial

from pymc_anytime.api.request import Request
from pymc_anytime.api.warm_start import positions_of
from pymc_anytime.chain.program import Program
from pymc_anytime.compiled.waiting import compiling, meanwhile
from pymc_anytime.core.clock import current_clock
from pymc_anytime.engines.annealing.paths import PATHS
from pymc_anytime.engines.smc.pacing import SMALLEST
from pymc_anytime.kernels.adaptive import MOVES
from pymc_anytime.kernels.nuts.chains import NUTS_LOOPS
from pymc_anytime.model.density import Density
from pymc_anytime.model.graphs import FlatModel
from pymc_anytime.model.hierarchy import Hierarchy
from pymc_anytime.model.outputs import Outputs
from pymc_anytime.model.prior import origin, why_no_draws
from pymc_anytime.model.target import Target
from pymc_anytime.passes.budget import DENSE_UP_TO, suits_annealing
from pymc_anytime.statespace.backends import with_filters
from pymc_anytime.statespace.density import host_keywords
from pymc_anytime.statespace.variable import state_spaces
from pymc_anytime.workers.devices import use_device
from pymc_anytime.workers.forking import calls_jax
from pymc_anytime.workers.limits import memory
from pymc_anytime.workers.sizes import require_room_for_covariances
from pymc_anytime.workers.timeouts import Limited

_log = logging.getLogger("pymc.anytime")

# In fewer dimensions a gradient does not repay its compilation.
_GRADIENTS_FROM = 5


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
