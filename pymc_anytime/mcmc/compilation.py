"""Chooses between the compiled NUTS and PyMC's steps for a call of ``sample``, and compiles the job."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
from pymc.initial_point import make_initial_point_fn

from pymc_anytime.compiled.waiting import meanwhile
from pymc_anytime.kernels.nuts.chains import NUTS_LOOPS, Settings
from pymc_anytime.kernels.nuts.tuning import jittered
from pymc_anytime.kernels.steps import Step
from pymc_anytime.mcmc.arguments import INITIALISATION
from pymc_anytime.mcmc.chains import starting_points
from pymc_anytime.mcmc.job import FixedPoint, MCMCJob
from pymc_anytime.mcmc.nuts_job import NUTSJob, gradients_at
from pymc_anytime.mcmc.process import Point
from pymc_anytime.mcmc.step import whole_step
from pymc_anytime.model.compat import assign_step_methods
from pymc_anytime.model.functions import uses_numba
from pymc_anytime.model.graphs import FlatModel
from pymc_anytime.model.hierarchy import Hierarchy
from pymc_anytime.model.outputs import Outputs
from pymc_anytime.model.prior import origin
from pymc_anytime.model.reference import without_c
from pymc_anytime.model.target import Target

_log = logging.getLogger("pymc.anytime")

_USUAL_N_INIT = 200_000  # as in pm.sample
# By default a chain keeps this many draws for each second, within this range: of PyMC's steps, and of our NUTS.
_DRAWS, _COMPILED_DRAWS = (400, 2000, 20_000), (4000, 2000, 50_000)
# All draws together hold no more numbers than this, unless a chain would then have fewer than this.
_MOST_VALUES, _FEWEST_DRAWS = 2**26, 100


@dataclass(frozen=True, kw_only=True)
class Wishes:
    """What a call asks for. ``initvals`` has an entry for each team's chains, and then for its hidden one."""

    model: pm.Model
    step: Step | Sequence[Step] | None
    keywords: dict[str, Any]  # of the steps
    teams: list[list[int]]
    initvals: list[Any]
    seconds: float
    tune: int | None
    max_draws: int | None
    keeps_tuning: bool
    watched: bool  # by a callback
    names_pymc: bool  # as nuts_sampler
    var_names: Sequence[str] | None
    idata_kwargs: dict[str, Any]
    compile_kwargs: dict[str, Any]

    def outputs(self, flat: FlatModel) -> Outputs:
        """Return what the result reports."""
        return Outputs(flat, self.idata_kwargs, self.compile_kwargs, self.var_names)

    def most_draws(self, outputs: Outputs, usual: tuple[int, int, int]) -> int:
        """Return the most draws to keep of each chain."""
        room = _MOST_VALUES / sum(map(len, self.teams)) / max(outputs.layout.size, outputs.width)
        return self.max_draws or int(max(_FEWEST_DRAWS, min(np.clip(usual[0] * self.seconds, *usual[1:]), room)))


def _nuts_settings(wishes: Wishes) -> Settings | None:
    """Return the settings of the compiled NUTS, unless the call asks for something that only PyMC's steps have."""
    keywords = {name: value for name, value in wishes.keywords.items() if (name, value) != ("init", "auto")}
    keywords |= dict(keywords.pop("nuts", {}))
    ours = uses_numba(wishes.compile_kwargs) and not (wishes.watched or wishes.names_pymc)
    if wishes.step is not None or not ours or keywords.keys() - set(Settings._fields):
        return None
    settings = Settings(**keywords)
    if not (0 < settings.target_accept < 1 and 1 <= settings.max_treedepth <= 30):
        raise ValueError(f"target_accept must lie between 0 and 1, and max_treedepth between 1 and 30: {keywords}.")
    return settings


def _centre(flat: FlatModel, initvals: Any, rng: np.random.Generator) -> np.ndarray:
    if not initvals:
        return np.nan_to_num(flat.layout.join(flat.example))
    with without_c():
        make = make_initial_point_fn(model=flat.model, overrides=initvals, return_transformed=True)
    return flat.layout.join(make(int(rng.integers(2**30))))


def _compiled_job(wishes: Wishes, settings: Settings, rng: np.random.Generator, cores: int) -> NUTSJob | None:
    flat = FlatModel(wishes.model, sums=True)
    if flat.discrete or flat.omitted or (start := origin(flat, drawn=False)).boxes:
        return None
    target = Target(flat, start, True, wishes.outputs(flat), wishes.compile_kwargs, evidence=False)
    with meanwhile(NUTS_LOOPS, cores > 1):
        target.link()
    if target.density.obstacle or not target.density.differentiable:
        return None
    given, starts = list(wishes.initvals), []
    centres = {id(entry): _centre(flat, entry, rng) for entry in {id(entry): entry for entry in given}.values()}
    for team in wishes.teams:
        own = [given.pop(0) for _ in range(len(team) + 1)][:-1]
        starts.append(np.vstack([jittered(centres[id(entry)], 1, target.density, gradients_at, rng) for entry in own]))
        if len(starts[-1]) < len(team):
            # PyMC says which variable is at fault.
            return None
    if flat.drawn_afterwards:
        _log.info("Integrated out, and drawn afterwards: %s.", ", ".join(rv.name for rv in flat.drawn_afterwards))
    seeds, most = rng.integers(2**62, size=len(starts)).tolist(), wishes.most_draws(target.outputs, _COMPILED_DRAWS)
    return NUTSJob(target, Hierarchy(flat), starts, seeds, settings, wishes.tune, most, wishes.keeps_tuning)


def _job_of_steps(wishes: Wishes, rng: np.random.Generator) -> MCMCJob:
    outputs = wishes.outputs(flat := FlatModel(wishes.model))
    whole, points = _steps(
        wishes.model, wishes.step, dict(wishes.keywords), wishes.initvals, rng, wishes.compile_kwargs
    )
    groups = [[points.pop(0) for _ in range(len(team) + 1)] for team in wishes.teams]
    seeds, most = rng.integers(2**62, size=len(groups)).tolist(), wishes.most_draws(outputs, _DRAWS)
    return MCMCJob(
        step=whole,
        points=groups,
        seeds=seeds,
        layout=flat.layout,
        outputs=outputs,
        fixed_point=FixedPoint(flat, groups[0][0]),
        tune=wishes.tune,
        most_draws=most,
        keeps_tuning=wishes.keeps_tuning,
        watched=wishes.watched,
    )


def compile_job(wishes: Wishes, rng: np.random.Generator, cores: int) -> MCMCJob | NUTSJob:
    """Return the linked job for a call, within its model's context."""
    settings = _nuts_settings(wishes)
    job = (settings and _compiled_job(wishes, settings, rng, cores)) or _job_of_steps(wishes, rng)
    job.link()
    return job


def _steps(
    model: pm.Model,
    step: Step | Sequence[Step] | None,
    keywords: dict[str, Any],
    initvals: list[Any],
    rng: np.random.Generator,
    compile_kwargs: dict[str, Any],
) -> tuple[Step, list[Point]]:
    """Assign steps and starting points as ``pm.sample`` does. It too reads ``init`` only where NUTS moves all."""
    size, initialisation = len(initvals), {name: keywords.pop(name) for name in INITIALISATION if name in keywords}
    if "target_accept" in keywords:
        keywords["nuts"] = {"target_accept": keywords.pop("target_accept"), **keywords.get("nuts", {})}
    if step is None and keywords.keys() <= {"nuts"} and list(assign_step_methods(model)[1]) == [pm.NUTS]:
        # A list would compile a function for each of its entries.
        given = initvals[0] if all(entry is initvals[0] for entry in initvals) else initvals
        options = {"n_init": _USUAL_N_INIT, "progressbar": False} | initialisation | keywords.get("nuts", {})
        seeds = rng.integers(2**30, size=size).tolist()
        points, nuts = pm.init_nuts(
            chains=size, random_seed=seeds, initvals=given, compile_kwargs=compile_kwargs, **options
        )
        return whole_step(model, nuts), list(points)
    if unknown := sorted(name for name, value in keywords.items() if not isinstance(value, Mapping)):
        raise TypeError(f"sample got unknown options: {unknown}. A step's keywords go under its name, as nuts={{...}}.")
    whole = whole_step(model, step, step_kwargs=keywords, compile_kwargs=compile_kwargs)
    return whole, starting_points(model, initvals, size, rng)
