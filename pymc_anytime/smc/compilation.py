"""Compiles all that an SMC run needs."""

import logging
import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from pymc_anytime.compiled.waiting import compiling, meanwhile
from pymc_anytime.core.clock import Clock
from pymc_anytime.core.resampling import thin
from pymc_anytime.core.schedule import new_rota
from pymc_anytime.moves.adaptive import MOVES
from pymc_anytime.moves.evaluation import Evaluation
from pymc_anytime.moves.kernel import Kernel
from pymc_anytime.smc.pacing.sizes import SMALLEST
from pymc_anytime.smc.request import Request
from pymc_anytime.smc.targets.assimilation import Assimilation
from pymc_anytime.smc.targets.tempering import Tempering
from pymc_anytime.statespace.density import FilteredDensity
from pymc_anytime.statespace.variable import state_spaces
from pymc_anytime.target.density import Density
from pymc_anytime.target.graphs import FlatModel
from pymc_anytime.target.prior import origin
from pymc_anytime.target.target import Target
from pymc_anytime.workers.forking import calls_jax
from pymc_anytime.workers.resources import memory

_log = logging.getLogger("pymc.anytime")


@dataclass
class Program:
    """A compiled model with its kernel. It pickles, and must then be linked again."""

    target: Target
    density: Density
    kernel: Kernel
    uses_jax: bool  # in the model itself

    def link_helpers(self) -> None:
        """Compile the small loops that no model changes."""
        with compiling("the sampler's helpers"):
            Evaluation(self.target.density, np.zeros((2, self.density.dim)), Clock()).rotate(
                np.array(new_rota(0.0)), 0.0, 0.0
            )
            thin(np.arange(4.0)[:, None], 2, np.random.default_rng(0))

    def link(self) -> None:
        """Finish compiling in this process: each compiled loop is called once, with nothing to do."""
        self.target.link()
        self.density.link()
        self.kernel.link(self.density, self.target.outputs.example)
        self.link_helpers()

    def new_sequence(self, threshold: float) -> Tempering:
        """Return the sequence of targets for one chain, at its start."""
        return (
            Assimilation(self.density, threshold)
            if isinstance(self.density, FilteredDensity)
            else Tempering(self.density, threshold)
        )


def _require_memory(request: Request, density: Density) -> None:
    options, ranks = request.options, request.placement.ranks
    least = options.particles or (options.draws if options.moves else SMALLEST)
    particles = math.ceil(least / (ranks.size if ranks else 1))
    # Resampling holds the population twice.
    if (needed := 2 * 8 * particles * density.width + density.working_memory) > memory():
        raise MemoryError(
            f"{particles} particles of {density.width} numbers each need {needed / 2**30:.3g} GiB, and this host "
            f"has {memory() / 2**30:.3g} GiB. Lower {'n_particles, or ' * density.filtered}particles."
        )


def compile_program(request: Request) -> Program:
    """Compile a model as it is now. Whatever has the structure of an earlier one comes from a cache."""
    model, choice, ranks, resources = (
        request.problem.model,
        request.problem.kernel,
        request.placement.ranks,
        request.placement.resources,
    )
    compile_kwargs = resources.compile_kwargs
    if ranks and resources.uses_jax:
        from pymc_anytime.statespace.device.steps import use_device

        use_device(ranks.rank_on_host)
    with model:
        filtered, flat = bool(state_spaces(model)), FlatModel(model)
        start = origin(flat, drawn=any(entry is None for entry in request.problem.starts))
        target = Target(
            flat, start, choice.gradients and not filtered, request.presentation.idata_kwargs, compile_kwargs
        )
        density: Density = FilteredDensity(flat, target.density, compile_kwargs) if filtered else target.density
        _require_memory(request, density)
        engines = [engine for term in getattr(density, "terms", []) for engine in term.engines[::-1]]
        loops = [MOVES] * choice.compiled + [loop for engine in engines for loop in engine.loops()]
        with meanwhile(list({loop.function: loop for loop in loops}.values()), resources.cores > 1 and not ranks):
            target.link()
            with_jax = calls_jax(
                model, partial(target.density.at, target.outputs.example) if target.density.obstacle else None
            )
            program = Program(target, density, choice.build(flat, start, density, compile_kwargs), with_jax)
            program.link_helpers()
        with compiling("the model's filters and moves"):
            program.link()
    if density.obstacle:
        _log.info("Each move calls Python, because %s. The Python loop has the same semantics.", density.obstacle)
    return program
