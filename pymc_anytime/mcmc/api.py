"""``sample``: MCMC for a time in place of a number of draws."""

import logging
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import nullcontext
from datetime import datetime
from functools import partial
from typing import Any

import numpy as np
import pymc as pm

from pymc_anytime.compiled.garbage import seldom_collecting
from pymc_anytime.compiled.sharing import shared_context
from pymc_anytime.compiled.waiting import compiling
from pymc_anytime.core.budget import Budget, Duration, as_budget, seconds_until
from pymc_anytime.core.checks import count, warn
from pymc_anytime.diagnostics.likelihood import slow_message
from pymc_anytime.kernels.steps import Step
from pymc_anytime.mcmc.arguments import read_initvals, refuse_unfit
from pymc_anytime.mcmc.compilation import Wishes, compile_job
from pymc_anytime.mcmc.job import MCMCJob, Trace
from pymc_anytime.mcmc.nuts_job import NUTSJob
from pymc_anytime.mcmc.outcome import Ending, build_result, traces_of
from pymc_anytime.mcmc.watcher import Watcher
from pymc_anytime.model.compat import default_progress_theme
from pymc_anytime.model.outputs import describe
from pymc_anytime.results.assemble import Assembler
from pymc_anytime.results.progress import Display, Stopwatch, read_theme
from pymc_anytime.workers.forking import calls_jax
from pymc_anytime.workers.local import run_locally
from pymc_anytime.workers.losses import report_losses
from pymc_anytime.workers.resources import read_resources
from pymc_anytime.workers.sizes import draws_that_fit, fitted_to_model
from pymc_anytime.workers.turns import taking_turns
from pymc_anytime.workers.worker import StopFlag

_COLUMNS = {"moves": "{moves:.0f} moves", "tuning": "tuning: {tuning}"}


def sample(
    anytime_budget: Budget | Duration | None = None,
    step: Step | Sequence[Step] | None = None,
    *,
    deadline: datetime | str | None = None,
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
    deadline. ``draws``, ``trace``, ``keep_warning_stat`` and other NUTS samplers than PyMC's are refused.

    Parameters
    ----------
    anytime_budget : float, str or timedelta
        Wall time for all chains together, from the end of compilation to the return.
    step : step method or list of them, optional
        Variables that it leaves out get PyMC's usual steps. Without one, a model that has a gradient gets this
        package's compiled NUTS, unless the call has a ``callback``, an ``init`` or ``nuts_sampler="pymc"``.
    deadline : datetime or "slurm", optional
        When the call must have returned, compilation included. With a budget, the earlier end wins.
    tune : int, optional
        The tuning moves of each chain, by default up to 1,000. Tuning takes half of the time at most.
    max_draws : int, optional
        The most draws to keep for each chain. Longer traces are thinned. By default it grows with the
        budget, from 2,000 to 20,000 (50,000 for the compiled NUTS), and is lower for very large models.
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
    """
    stopwatch = Stopwatch(math.inf if deadline is None else seconds_until(deadline))
    if anytime_budget is None and deadline is None:
        raise TypeError('sample needs to know how long to run: give anytime_budget="30s" or a deadline.')
    seconds = math.inf if anytime_budget is None else as_budget(anytime_budget).total
    names_pymc = step_kwargs.get("nuts_sampler") == "pymc"
    refuse_unfit(step_kwargs)
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of trace and draw, not {callback!r}.")
    model, rng = pm.modelcontext(model), np.random.default_rng(random_seed)
    resources = read_resources(cores, blas_cores, mp_ctx, backend, compile_kwargs)
    chains = resources.usual_chains if chains is None else count(chains, "chains")
    tune = None if tune is None else count(tune, "tune", 0)
    max_draws = None if max_draws is None else count(max_draws, "max_draws", 4)
    theme = read_theme(progressbar_theme)
    with taking_turns(stopwatch.to_deadline), _log_switched_off() if quiet else nullcontext():
        resources = fitted_to_model(resources, model)
        teams = [part.tolist() for part in np.array_split(range(chains), min(chains, resources.cores))]
        wishes = Wishes(
            model=model,
            step=step,
            keywords=step_kwargs,
            teams=teams,
            initvals=read_initvals(initvals, teams),
            seconds=seconds,
            tune=tune,
            max_draws=max_draws,
            keeps_tuning=not discard_tuned_samples,
            watched=bool(callback),
            names_pymc=names_pymc,
            var_names=var_names,
            idata_kwargs=dict(idata_kwargs or {}),
            compile_kwargs=resources.compile_kwargs,
        )
        with seldom_collecting():
            job = stopwatch.compiling(partial(_compile, wishes, rng, resources.cores))
            assembler = Assembler(model, job.outputs, idata_kwargs or {}, compute_convergence_checks)
            most = draws_that_fit(job.most_draws, chains, job.outputs.width)
            cost = assembler.rehearse(chains, most, min(seconds, stopwatch.to_deadline))
            job.most_draws = max(cost.most_draws, 4)
            job.uses_jax = resources.uses_jax or calls_jax(model, job.link)
        reserve = cost.prepaid_seconds + cost.further_seconds(cost.most_draws)
        stop = StopFlag(watch_termination=False)
        shown = bool(progressbar) and not quiet
        with Display(stopwatch, seconds, reserve, _COLUMNS, shown, theme, "worker") as display:
            watcher = Watcher(display, stop, callback, assembler, job.outputs)
            threads = resources.threads(len(teams))
            parts = run_locally(job, [1] * len(teams), watcher, stop, resources.context(job.uses_jax), threads)
        traces = traces_of(parts)
        messages = report_losses(parts, bool(traces)) + _faults(model, job, traces, watcher.hung)
        ending = Ending(tune, bool(stop.signal), return_inferencedata, messages)
        result, messages = build_result(traces, assembler, stopwatch, ending)
    warn(messages)
    return result


def _compile(wishes: Wishes, rng: np.random.Generator, cores: int) -> MCMCJob | NUTSJob:
    with wishes.model, compiling("the model and its steps"):
        return compile_job(wishes, rng, cores)


def _faults(model: pm.Model, job: MCMCJob | NUTSJob, traces: list[Trace], hung: list[float]) -> list[str]:
    """Return the warnings about workers that ``hung`` for some seconds, sums that were cut, and slow moves."""
    messages = []
    if hung:
        messages.append(f"A worker hung in compiled code, and was ended with its chains after {max(hung):.2g} s.")
        if not traces:
            raise TimeoutError(f"The time ran out before there was a result. {messages[0]}")
    if isinstance(job, NUTSJob) and traces:
        messages += job.outputs.completion.cut_sums(traces[0].values[:, : job.layout.size])
    if slow := list({tuple(trace.slow) for trace in traces if trace.slow}):
        text = slow_message(slow, lambda position: f"a move from {describe(model, job.layout, position)}")
        messages.append(f"{text} Keep the priors away from such values, or use sample_smc with evaluation_timeout.")
    return messages


@shared_context
def _log_switched_off() -> Iterator[None]:
    logger = logging.getLogger("pymc")
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        yield
    finally:
        logger.setLevel(level)
