"""Compiles a model, and builds the engines that may suit it."""

import logging
import math
import sys
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pymc as pm

from pymc_anytime.api.request import Request
from pymc_anytime.api.resumption import Resumption
from pymc_anytime.api.warm_start import positions_of
from pymc_anytime.chain.program import Program, UncompiledDensity
from pymc_anytime.chain.searchable import Searchable
from pymc_anytime.compat.pymc_model import initial_point_function
from pymc_anytime.compiled.waiting import Loop, compiling, meanwhile
from pymc_anytime.core.alarm import abandonable
from pymc_anytime.core.clock import Abandoned, Clock, current_clock
from pymc_anytime.engines.contract import CompiledModel, Engine, Traits, Unsuited
from pymc_anytime.engines.registry import ENGINES
from pymc_anytime.model.density import Density
from pymc_anytime.model.evaluation.performing import without_c
from pymc_anytime.model.outputs import Outputs
from pymc_anytime.model.prior import Origin, origin, why_no_draws
from pymc_anytime.model.structure.flat_model import FlatModel
from pymc_anytime.model.structure.hierarchy import Hierarchy
from pymc_anytime.model.structure.work import limit_against_particles, limit_against_pymc_steps
from pymc_anytime.model.target import Target
from pymc_anytime.statespace.backends import has_particle_filters, host_keywords, with_filters
from pymc_anytime.statespace.variable import state_spaces
from pymc_anytime.workers.devices import use_device
from pymc_anytime.workers.forking import calls_jax
from pymc_anytime.workers.sizes import require_room_for_covariances, require_time_for_covariances
from pymc_anytime.workers.timeouts import Limited

_log = logging.getLogger("pymc.anytime")

_GRADIENTS_FROM = 5  # dimensions; in fewer, a gradient does not repay its compilation unless an engine needs it


def compile_program(request: Request, resumption: Resumption) -> Program:
    """Compile a model as it is now. Whatever has the structure of an earlier one comes from a cache."""
    ranks = request.placement.ranks
    if ranks and request.placement.resources.uses_jax:
        use_device(ranks.rank_on_host)
    of_entry_point = [engine for engine in ENGINES if engine.gives_evidence == request.options.wants_evidence]
    eligible = _eligible(of_entry_point, request, resumption)
    if not eligible:
        raise ValueError(f"No method takes all of {', '.join(sorted(request.named))}. Leave one of them out.")
    with request.problem.model:
        for evaluates in (True, False):
            engines = [engine for engine in eligible if engine.evaluates_density == evaluates]
            if engines and (program := _compile_for(engines, request, resumption)):
                return program
    lacking = sorted(request.named - of_entry_point[-1].takes)
    raise ValueError(
        f"{', '.join(lacking)} is an option of NUTS, which needs continuous variables and a likelihood with a "
        "gradient. This model lacks one of them, so leave that option out."
    )


def _eligible(engines: Sequence[type[Engine]], request: Request, resumption: Resumption) -> list[type[Engine]]:
    """Return the engines that support every option that the user has set, and any whose progress a checkpoint holds."""
    resumed = [engine for engine in engines if engine.name in resumption.engines]
    for engine in resumed:
        resumption.require_support(engine)
    if any(not engine.evaluates_density for engine in resumed):
        # The other engines need another program, in which this one could not go on.
        return resumed
    return [engine for engine in engines if request.named <= engine.takes or engine in resumed]


def _that_may_suit(engines: Sequence[type[Engine]], traits: Traits) -> dict[type[Engine], Traits]:
    """Return the engines that may suit, each with the traits as it sees them."""
    chosen: dict[type[Engine], Traits] = {}
    for engine in engines:
        own = replace(traits, second_choice=bool(chosen))
        if engine.may_suit(own):
            chosen[engine] = own
    return chosen


def _compile_for(engines: Sequence[type[Engine]], request: Request, resumption: Resumption) -> Program | None:
    """Return the program with those of some ``engines`` that may suit, or None if none does."""
    evaluates = engines[0].evaluates_density
    own_coordinates = resumption.free and evaluates
    walls = own_coordinates and request.options.wants_evidence
    work_limit = limit_against_particles if request.options.wants_evidence else limit_against_pymc_steps
    flat = FlatModel(request.problem.model, own_coordinates, walls, resumption.format_3, work_limit)
    start = origin(flat, drawn=_draws_the_prior(request))
    traits = _hopeful_traits(request, flat, start, resumption.free)
    candidates = _that_may_suit(engines, traits)
    if not candidates:
        return None
    _require_means_for_fits(list(candidates), traits.dim, request, request.seconds)

    worth_a_gradient = evaluates and "kernel" not in request.named and traits.dim - traits.discrete >= _GRADIENTS_FROM
    gradients = traits.differentiable and (worth_a_gradient or any(engine.needs_gradient for engine in candidates))
    # A checkpoint recognises its model by the density, also where the engines never evaluate that.
    needs_density = evaluates or request.placement.checkpoint is not None
    target, density = _densities(request, resumption, flat, start, gradients, needs_density)
    second_core = request.placement.resources.cores > 1 and not request.placement.ranks
    with meanwhile(_loops_of(candidates, density), second_core):
        if needs_density:
            target.link()
        if gradients:
            # Only then is it known whether a density with filters has its gradient.
            with compiling("the gradient of the filter"):
                density.link()
        program = _program(engines, request, flat, start, target, density, traits)
        if not program.engines:
            return None
        if evaluates:
            program.link_helpers()
    with compiling("the rest of the sampler"):
        program.link()
        if needs_density:
            density.link()
    _log_what_was_compiled(flat, program)
    return program


def _require_means_for_fits(engines: Sequence[Any], dim: int, request: Request, seconds: float) -> None:
    """Refuse a model whose ``engines`` would all fit covariance matrices that the memory or time cannot hold."""
    if not all(engine.uses_reference for engine in engines):
        return
    placement = request.placement
    cores = placement.resources.cores
    require_room_for_covariances(dim, placement.ranks_on_host if placement.ranks else cores)
    processes = placement.ranks.size if placement.ranks else cores
    require_time_for_covariances(dim, seconds, chains_in_turn=math.ceil(request.options.chains / processes))


def _draws_the_prior(request: Request) -> bool:
    """Return whether any chain needs draws of the prior. A warm start does without them if there are none."""
    problem = request.problem
    improper = request.warm and why_no_draws(problem.model.free_RVs)
    return request.options.wants_evidence and not improper and any(entry is None for entry in problem.starts)


def _hopeful_traits(request: Request, flat: FlatModel, start: Origin, free: bool) -> Traits:
    """Return the traits as far as they are known before the density is compiled."""
    filtered = bool(state_spaces(request.problem.model))
    particles = has_particle_filters(request.problem.model, request.placement.resources.compile_kwargs, free)
    return Traits(
        dim=flat.layout.size,
        discrete=flat.discrete,
        differentiable=not (particles or start.boxes),
        has_state_space=filtered,
        in_python=bool(start.boxes),
        in_blocks=filtered and request.placement.resources.uses_jax,
        named=request.named,
        has_particle_filters=particles,
        lacks_prior_draws=bool(start.without_draws),
    )


def _loops_of(candidates: dict[type[Engine], Traits], density: Density) -> list[Loop]:
    """Return the compiled loops that some engines and the density's filters need, each once."""
    loops = [loop for engine, traits in candidates.items() for loop in engine.loops(traits)]
    if hasattr(density, "loops"):
        loops += density.loops()
    return list({loop.function: loop for loop in loops}.values())


def _program(
    engines: Sequence[type[Engine]],
    request: Request,
    flat: FlatModel,
    start: Origin,
    target: Target,
    density: Density,
    hopeful: Traits,
) -> Program:
    """Return the program with those of some ``engines`` that can be built for the density as it has turned out."""
    problem = request.problem
    placement = request.placement
    evaluates = engines[0].evaluates_density
    hierarchy = Hierarchy(flat) if evaluates and density.differentiable and not flat.discrete else None
    searchable = Searchable(flat, target, hierarchy) if evaluates and not flat.discrete else None
    traits = replace(hopeful, differentiable=density.differentiable, in_python=bool(target.density.obstacle))
    if searchable and hierarchy and request.options.wants_evidence and not traits.in_python:
        density.link()
        traits = replace(traits, many_labels=searchable.has_many_labels(density))
    model = CompiledModel(
        flat=flat,
        origin=start,
        target=target,
        density=density,
        hierarchy=hierarchy,
        traits=traits,
        options=request.options,
        arguments=problem.arguments,
        initial=_initial_positions(flat, problem.initvals, problem.seeds[0]) if evaluates else [],
        compile_kwargs=placement.resources.compile_kwargs,
        seeds=problem.seeds,
        workers=placement.ranks.size if placement.ranks else 1,
        workers_on_host=placement.ranks_on_host,
    )
    return Program(
        target=target,
        density=density,
        engines=_build_engines(engines, model),
        searchable=searchable,
        uses_jax=placement.resources.uses_jax,
        uncompiled=None if evaluates else UncompiledDensity(flat),
        warm_positions=positions_of(problem.warm_draws, flat) if problem.warm_draws else None,
        initial=model.initial,
    )


def _log_what_was_compiled(flat: FlatModel, program: Program) -> None:
    if flat.drawn_afterwards:
        _log.info("Integrated out, and drawn afterwards: %s.", ", ".join(rv.name for rv in flat.drawn_afterwards))
    if program.evaluates and (obstacle := program.density.obstacle):
        _log.info("Each evaluation calls Python, because %s. That is slower, and just as exact.", obstacle)


def _densities(
    request: Request, resumption: Resumption, flat: FlatModel, start: Origin, gradients: bool, with_its_filters: bool
) -> tuple[Target, Density]:
    """Return the target, and its density with any filters and timeouts."""
    compile_kwargs = request.placement.resources.compile_kwargs
    outputs = Outputs(flat, request.presentation.idata_kwargs, compile_kwargs, request.presentation.var_names)
    on_the_host = host_keywords(flat.model, compile_kwargs)
    target = Target(flat, start, gradients, outputs, on_the_host, evidence=request.options.wants_evidence)
    density: Density = target.density
    if with_its_filters and state_spaces(flat.model):
        density = with_filters(flat, target.density, compile_kwargs, resumption.free)
    return target, Limited(density, request.options.timeout) if request.options.timeout else density


def _build_engines(engines: Sequence[type[Engine]], model: CompiledModel) -> list[Engine]:
    built = []
    for engine, traits in _that_may_suit(engines, model.traits).items():
        with suppress(Unsuited), compiling("the sampler for this model"):
            built.append(engine(replace(model, traits=traits)))
    return built


def _initial_positions(flat: FlatModel, initvals: list[Any], seed: int) -> list[np.ndarray | None]:
    """Return the position that each chain's ``initvals`` give, if it has any."""
    positions: dict[int, np.ndarray] = {}
    for entry in initvals:
        if entry and id(entry) not in positions:
            with without_c():
                make_point = initial_point_function(flat.model, entry)
            positions[id(entry)] = flat.layout.join(make_point(seed % 2**30))
    return [positions.get(id(entry)) for entry in initvals]


def _may_call_jax(program: Program, model: pm.Model) -> bool:
    """Return whether the model calls JAX, or stalls in the evaluation that would show it."""
    if not program.evaluates:
        return calls_jax(model, program.link)
    if not program.first_call:
        return calls_jax(model, None)
    evaluate = partial(program.target.density.at, program.target.outputs.example)
    clock = Clock()
    try:
        return abandonable(partial(calls_jax, model, evaluate), clock, clock.now() + program.comparison_seconds)
    except Abandoned:
        return True


def first_calls(program: Program, request: Request, deadline: float) -> None:
    """Call the user's code once, and find out whether it is safe to fork. This must run in the caller's thread."""
    # Only now is it known whether there is a gradient, and how much of the time before a deadline is left.
    _require_means_for_fits(program.engines, program.density.dim, request, min(request.seconds, deadline))
    program.warm_up(request.seconds, math.inf if current_clock().virtual else deadline)
    program.uses_jax = _may_call_jax(program, request.problem.model) or program.uses_jax
    density = program.density
    if isinstance(density, Limited):
        # A forked child would not see later changes to the filters.
        density.forks = sys.platform == "linux" and not (program.uses_jax or density.filtered)
        replay = request.placement.replay
        density.recorded = set(replay.recording.cut) if replay else None
