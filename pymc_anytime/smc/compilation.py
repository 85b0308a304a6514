"""Compiles all that an SMC run needs, once for each model."""

import logging
import math
from dataclasses import dataclass

import numpy as np

from pymc_anytime.compiled.drafts import drafting
from pymc_anytime.core.clock import Clock
from pymc_anytime.core.resampling import thin
from pymc_anytime.core.schedule import new_rota
from pymc_anytime.moves.evaluation import Evaluation
from pymc_anytime.moves.kernel import Kernel
from pymc_anytime.smc.request import Request
from pymc_anytime.smc.targets.assimilation import Assimilation
from pymc_anytime.smc.targets.tempering import Tempering
from pymc_anytime.statespace.density import FilteredDensity
from pymc_anytime.statespace.variable import state_spaces
from pymc_anytime.target.density import Density
from pymc_anytime.target.graphs import FlatModel
from pymc_anytime.target.outputs import DENSITY_GROUPS
from pymc_anytime.target.prior import origin
from pymc_anytime.target.target import Target
from pymc_anytime.workers.resources import memory

_log = logging.getLogger("pymc.anytime")


@dataclass
class Program:
    """A compiled model with its kernel. It pickles, and must then be linked again."""

    target: Target
    density: Density
    kernel: Kernel

    def link(self) -> None:
        """Finish compiling in this process: each compiled loop is called once, with nothing to do."""
        self.target.link()
        self.density.link()
        self.kernel.link(self.density, self.target.outputs.example)
        Evaluation(self.density, np.zeros((2, self.density.dim)), Clock()).rotate(np.array(new_rota(0.0)), 0.0, 0.0)
        thin(np.arange(4.0)[:, None], 2, np.random.default_rng(0))

    def new_sequence(self, threshold: float) -> Tempering:
        """Return the sequence of targets for one chain, at its start."""
        return (
            Assimilation(self.density, threshold)
            if isinstance(self.density, FilteredDensity)
            else Tempering(self.density, threshold)
        )


def compile_program(request: Request, digest: str) -> Program:
    """Compile a model, or find it compiled."""
    model, choice, options, ranks = (
        request.problem.model,
        request.problem.kernel,
        request.options,
        request.placement.ranks,
    )
    idata_kwargs, resources = request.presentation.idata_kwargs, request.placement.resources
    compile_kwargs, drawn = resources.compile_kwargs, any(start is None for start in request.problem.starts)
    particles = math.ceil(
        (options.particles or (options.draws if options.moves else 20)) / (ranks.size if ranks else 1)
    )
    if ranks and resources.uses_jax:
        from pymc_anytime.statespace.device.steps import use_device

        use_device(ranks.rank_on_host)
    groups = {name: idata_kwargs.get(name) for name in DENSITY_GROUPS}
    with model, drafting():
        filtered, flat = bool(state_spaces(model)), FlatModel(model)
        start = origin(flat, drawn)
        target = Target(flat, start, choice.gradients and not filtered, groups, compile_kwargs)
        target.density.link()
        density: Density = FilteredDensity(flat, target.density, compile_kwargs) if filtered else target.density
        if (needed := 16 * particles * density.width + density.working_memory) > memory():
            raise MemoryError(
                f"{particles} particles of {density.width} numbers each need {needed / 2**30:.3g} GiB, and this host "
                f"has {memory() / 2**30:.3g} GiB. Lower {'n_particles, or ' * density.filtered}particles."
            )
        program = Program(target, density, choice.build(flat, start, density, compile_kwargs))
        program.link()
    if density.obstacle:
        _log.info("Each move calls Python, because %s. The Python loop has the same semantics.", density.obstacle)
    return program
