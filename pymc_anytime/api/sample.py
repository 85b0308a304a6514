"""``sample``: MCMC for a time in place of a number of draws."""

import logging
import math
import os
from collections.abc import Callable, Mapping, Sequence
from datetime import datetime
from typing import Any

import numpy as np
import pymc as pm

from pymc_anytime.api.call import execute
from pymc_anytime.api.request import Placement, Presentation, Request, SamplingProblem, read_initvals
from pymc_anytime.compat.pymc_sampling import default_progress_theme
from pymc_anytime.compat.pymc_steps import flatten_steps
from pymc_anytime.core.budget import Budget, Duration, as_budget, seconds_until
from pymc_anytime.core.validation import count
from pymc_anytime.kernels.steps import Step
from pymc_anytime.model.evaluation.functions import uses_numba
from pymc_anytime.passes.options import Options
from pymc_anytime.results.progress import Stopwatch, read_theme
from pymc_anytime.storage.checkpoint import Checkpoint
from pymc_anytime.workers.resources import read_resources

_log = logging.getLogger("pymc.anytime")

_REFUSALS = {
    "trace": "sample takes no trace: only the deadline decides which chains are kept. Save its result afterwards.",
    "keep_warning_stat": "sample takes no keep_warning_stat: its traces are thinned, and keep only `diverging`.",
    "nuts_sampler_kwargs": "sample takes no nuts_sampler_kwargs, which are for other NUTS samplers. Use nuts={...}.",
}
# What ``pm.init_nuts`` takes besides the keywords of NUTS.
_INITIALISATION = ("init", "n_init", "jitter_max_retries")
_FEWEST_DRAWS = 4  # that ArviZ can summarise


def sample(
    anytime_budget: Budget | Duration | None = None,
    step: Step | Sequence[Step] | None = None,
    *,
    deadline: datetime | str | None = None,
    draws: int | None = None,
    target_ess: float | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    chains: int | None = None,
    cores: int | None = None,
    tune: int | None = None,
    max_draws: int | None = None,
    initvals: Mapping[str, Any] | Sequence[Mapping[str, Any] | None] | None = None,
    var_names: Sequence[str] | None = None,
    callback: Callable[..., Any] | None = None,
    discard_tuned_samples: bool = True,
    return_inferencedata: bool = True,
    quiet: bool = False,
    model: pm.Model | None = None,
    random_seed: Any = None,
    blas_cores: int | str | None = None,
    compute_convergence_checks: bool = True,
    idata_kwargs: Mapping[str, Any] | None = None,
    progressbar: bool = True,
    progressbar_theme: Any = default_progress_theme,
    backend: str | None = None,
    compile_kwargs: Mapping[str, Any] | None = None,
    mp_ctx: Any = None,
    **step_kwargs: Any,
) -> Any:
    """Run MCMC, tuning included, for a given time.

    Each process interleaves its chains with one more. Ctrl-C returns what there is. Arguments that are
    not listed here mean what they do in ``pm.sample``, which calls this function if it is given a budget or a
    deadline. ``trace``, ``keep_warning_stat`` and other NUTS samplers than PyMC's are refused.

    Parameters
    ----------
    anytime_budget : float, str or timedelta
        Wall time for all chains together, from the end of compilation to the return.
    step : step method or list of them, optional
        Variables that it leaves out get PyMC's usual steps. Without one, a model that has a gradient gets this
        package's compiled NUTS, unless the call has a ``callback``, an ``init`` or ``nuts_sampler="pymc"``.
    deadline : datetime or "slurm", optional
        When the call must have returned, compilation included. With a budget, the earlier end wins.
    draws, max_draws : int, optional
        Two names for the most draws that a chain returns. The whole time is used, and longer traces are thinned. By
        default it grows with the budget, from 2,000 to 20,000 (50,000 for the compiled NUTS), and is lower for very
        large models.
    target_ess : float, optional
        Return early, once every free variable has this bulk effective sample size over all chains.
    checkpoint : path, optional
        A directory to save to as the run goes. The same call resumes from it, and a larger budget goes on.
    tune : int, optional
        The tuning moves of each chain, by default up to 1,000. Tuning takes half of the time at most.
    callback : callable, optional
        It sees the moves of as many chains as are returned, unthinned, about ten times a second. ``draw.is_last`` is
        never true. It may raise ``KeyboardInterrupt`` to end the run.
    **step_kwargs
        Keywords for the steps that PyMC assigns, such as ``target_accept=0.9`` or ``nuts={...}``, and ``init``,
        ``n_init`` and ``jitter_max_retries`` for NUTS.

    Returns
    -------
    DataTree or InferenceData
        The traces are in ``posterior``. ``final_states`` has each chain's state at the deadline, free of
        length bias.

    Warns
    -----
    SamplingWarning
        Where the result may be wrong, or came late.
    """
    stopwatch = Stopwatch(math.inf if deadline is None else seconds_until(deadline))
    if anytime_budget is None and deadline is None:
        raise TypeError('sample needs to know how long to run: give anytime_budget="30s" or a deadline.')
    seconds = math.inf if anytime_budget is None else _read_budget(anytime_budget)
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of trace and draw, not {callback!r}.")
    names_pymc = _read_nuts_sampler(step_kwargs)
    of_nuts = _read_step_keywords(step_kwargs)
    model = pm.modelcontext(model)
    resources = read_resources(cores, blas_cores, mp_ctx, backend, compile_kwargs)
    store = None if checkpoint is None else Checkpoint(checkpoint)
    traces = _share_out(chains, resources.usual_chains, resources.cores, store)
    most = _read_draws(draws, max_draws)
    options = Options(
        draws=most or _FEWEST_DRAWS,
        draws_follow_budget=most is None,
        chains=len(traces),
        traces=traces,
        budget=Budget(1.0 if anytime_budget is None else seconds),
        target_ess=target_ess,
        tune=tune,
        keeps_tuning=not discard_tuned_samples,
        step=_name_of(step),
        **of_nuts,
    )
    given = {
        "step": step is not None,
        "callback": callback is not None,
        "nuts_sampler": names_pymc,
        "backend": not uses_numba(resources.compile_kwargs),
        "step_kwargs": bool(step_kwargs),
    }
    starts = read_initvals(initvals, options.returned_chains)
    problem = SamplingProblem(
        model=model,
        seeds=np.random.default_rng(random_seed).integers(2**62, size=len(traces)).tolist(),
        starts=[None] * len(traces),
        initvals=starts,
        arguments={"step": step, "step_kwargs": step_kwargs, "initvals": starts},
        named=frozenset(name for name, is_given in given.items() if is_given),
    )
    presentation = Presentation(
        convergence_checks=compute_convergence_checks,
        return_inferencedata=return_inferencedata,
        idata_kwargs=idata_kwargs or {},
        var_names=var_names,
        progressbar=bool(progressbar),
        theme=read_theme(progressbar_theme),
        quiet=quiet,
        callback=callback,
    )
    placement = Placement(resources=resources, checkpoint=store)
    request = Request(problem=problem, options=options, placement=placement, presentation=presentation, seconds=seconds)
    return execute(request, stopwatch)


def _read_budget(anytime_budget: Budget | Duration) -> float:
    """Return the seconds of a budget, and warn if it also says how to spread them over stages."""
    budget = as_budget(anytime_budget)
    if budget != Budget(budget.total):
        _log.warning("A Budget's scope, schedule and offset have no effect in sample. Its total is for the whole run.")
    return budget.total


def _read_nuts_sampler(keywords: dict[str, Any]) -> bool:
    """Take ``nuts_sampler`` from some keywords, and return whether it names PyMC's own."""
    sampler = keywords.pop("nuts_sampler", None)
    if sampler not in (None, "pymc"):
        raise ValueError(
            f'nuts_sampler={sampler!r} runs whole chains by itself, so they cannot take turns. Use "pymc".'
        )
    return sampler == "pymc"


def _read_step_keywords(keywords: dict[str, Any]) -> dict[str, Any]:
    """Take from some keywords the settings that any NUTS has, and return them. Only those for PyMC's steps remain."""
    for name, reason in _REFUSALS.items():
        if keywords.pop(name, None) not in (None, False, {}):
            raise TypeError(reason)
    if keywords.get("init", "auto") == "auto":
        # PyMC reads n_init only for an initialisation by ADVI.
        keywords.pop("init", None)
        keywords.pop("n_init", None)
    of_nuts = dict(keywords.pop("nuts", None) or {})
    shared = {}
    for name in ("target_accept", "max_treedepth"):
        plain = keywords.pop(name, None)
        nested = of_nuts.pop(name, None)
        shared[name] = plain if nested is None else nested
        if plain not in (None, shared[name]):
            _log.warning("%s=%s has no effect, as nuts={...} sets it to %s. Give one of them.", name, plain, nested)
    if of_nuts:
        keywords["nuts"] = of_nuts
    unknown = [name for name, value in keywords.items() if not (name in _INITIALISATION or isinstance(value, Mapping))]
    if unknown:
        raise TypeError(
            f"sample got unknown options: {sorted(unknown)}. A step's keywords go under its name, as nuts={{...}}."
        )
    return shared


def _read_draws(draws: Any, max_draws: Any) -> int | None:
    """Return the most draws of a chain, or None. ``max_draws`` wins, as a wrapper may pass a default ``draws``."""
    if max_draws is not None:
        return count(max_draws, "max_draws", _FEWEST_DRAWS)
    return None if draws is None else count(draws, "draws", _FEWEST_DRAWS)


def _share_out(chains: Any, usual: int, cores: int, checkpoint: Checkpoint | None) -> list[list[int]]:
    """Return the chains that each worker interleaves. Those of a checkpoint stay together, on any number of cores."""
    stored = (checkpoint.description() or {}).get("traces") if checkpoint else None
    if stored and chains in (None, sum(map(len, stored))):
        return list(stored)
    chains = usual if chains is None else count(chains, "chains")
    return [part.tolist() for part in np.array_split(range(chains), min(chains, cores))]


def _name_of(step: Any) -> str:
    """Return what a checkpoint calls the user's steps."""
    given = step if isinstance(step, list | tuple) else [step]
    return ", ".join(type(leaf).__name__ for each in given if isinstance(each, Step) for leaf in flatten_steps(each))
