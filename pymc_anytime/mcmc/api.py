"""``sample``: MCMC for a time in place of a number of draws."""

import logging
import math
from collections.abc import Mapping, Sequence
from datetime import datetime
from typing import Any

import numpy as np
import pymc as pm

from pymc_anytime.compiled.garbage import seldom_collecting
from pymc_anytime.compiled.waiting import compiling
from pymc_anytime.core.budget import Budget, Duration, as_budget, seconds_until
from pymc_anytime.core.checks import count
from pymc_anytime.mcmc.chains import starting_points
from pymc_anytime.mcmc.job import USUAL_TUNING, MCMCJob, Trace
from pymc_anytime.mcmc.process import Point
from pymc_anytime.mcmc.step import whole_step
from pymc_anytime.moves.steps import Step
from pymc_anytime.results.assemble import Assembler, annotate, warn
from pymc_anytime.results.progress import Display, Stopwatch
from pymc_anytime.target.compat import assign_step_methods, default_progress_theme, draws_dataset
from pymc_anytime.target.graphs import FlatModel
from pymc_anytime.target.outputs import Outputs
from pymc_anytime.workers.forking import calls_jax
from pymc_anytime.workers.local import run_locally
from pymc_anytime.workers.resources import read_resources
from pymc_anytime.workers.worker import StopFlag

_log = logging.getLogger("pymc.anytime")

_COLUMNS = {"moves": "{:.0f} moves", "tuning": "tuning: {}"}
_LEAST_TUNING = 300
_FEWEST_DRAWS = 100
_MOST_VALUES = 2**26


def sample(
    anytime_budget: Budget | Duration | None = None,
    step: Step | Sequence[Step] | None = None,
    *,
    deadline: datetime | str | None = None,
    chains: int | None = None,
    cores: int | None = None,
    tune: int | None = None,
    max_draws: int | None = None,
    initvals: Mapping[str, Any] | None = None,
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
    not listed here mean what they do in ``pm.sample``.

    Parameters
    ----------
    anytime_budget : float, str or timedelta
        Wall time for all chains together, from the end of compilation to the return.
    step : step method or list of them, optional
        Variables that it leaves out get PyMC's usual steps.
    deadline : datetime or "slurm", optional
        When the call must have returned, compilation included. With a budget, the earlier end wins.
    tune : int, optional
        The tuning moves of each chain, by default 1,000. Tuning takes half of the time at most.
    max_draws : int, optional
        The most draws to keep for each chain. Longer traces are thinned. By default it grows with the
        budget, from 2,000 to 20,000, and is lower for very large models.
    **step_kwargs
        Keywords for the steps that PyMC assigns, such as ``target_accept=0.9`` or ``nuts={...}``.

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
    if "draws" in step_kwargs:
        raise TypeError("sample takes a time in place of draws. To bound the draws that it keeps, give max_draws.")
    model, rng = pm.modelcontext(model), np.random.default_rng(random_seed)
    resources = read_resources(cores, blas_cores, mp_ctx, backend, compile_kwargs)
    chains = max(2, min(4, resources.cores)) if chains is None else count(chains, "chains")
    tune = None if tune is None else count(tune, "tune", 0)
    max_draws = None if max_draws is None else count(max_draws, "max_draws", 4)
    sizes = [len(part) + 1 for part in np.array_split(range(chains), min(chains, resources.cores))]

    with model, seldom_collecting(), compiling("the model and its steps"):
        flat = FlatModel(model)
        whole, points = _steps(model, step, step_kwargs, initvals, sum(sizes), rng, resources.compile_kwargs)
        outputs = Outputs(flat, dict(idata_kwargs or {}), resources.compile_kwargs)
        most = max_draws or int(
            max(100, min(np.clip(400 * seconds, 2000, 20_000), _MOST_VALUES / chains / outputs.layout.size))
        )
        teams = [[points.pop() for _ in range(size)] for size in sizes]
        job = MCMCJob(whole, teams, rng.integers(2**62, size=len(sizes)).tolist(), flat.layout, outputs, tune, most)
        job.link()
        assembler = Assembler(model, outputs, idata_kwargs or {}, compute_convergence_checks)
        reserve = assembler.rehearse(chains, most, seconds)
    context = resources.context(calls_jax(model, job.link))
    stop = StopFlag(watch_termination=False)
    with Display(stopwatch, seconds, reserve, _COLUMNS, bool(progressbar), progressbar_theme, "worker") as display:
        parts = run_locally(job, [1] * len(sizes), display, stop, context, resources.threads(len(sizes)))
    return _result([trace for part in parts for trace in part], assembler, stopwatch, tune, bool(stop.signal))


def _steps(
    model: pm.Model,
    step: Step | Sequence[Step] | None,
    keywords: dict[str, Any],
    initvals: Mapping[str, Any] | None,
    size: int,
    rng: np.random.Generator,
    compile_kwargs: dict[str, Any],
) -> tuple[Step, list[Point]]:
    """Assign steps and starting points as ``pm.sample`` does."""
    if "target_accept" in keywords:
        keywords["nuts"] = {"target_accept": keywords.pop("target_accept"), **keywords.get("nuts", {})}
    if step is None and keywords.keys() <= {"nuts"} and list(assign_step_methods(model)[1]) == [pm.NUTS]:
        seeds = rng.integers(2**30, size=size).tolist()
        points, nuts = pm.init_nuts(
            chains=size, random_seed=seeds, initvals=initvals, compile_kwargs=compile_kwargs, **keywords.get("nuts", {})
        )
        return whole_step(model, nuts), list(points)
    if not all(isinstance(value, Mapping) for value in keywords.values()):
        raise TypeError(
            f"sample got unknown options: {sorted(keywords)}. A step's keywords go under its name, as nuts={{...}}."
        )
    whole = whole_step(model, step, step_kwargs=keywords, compile_kwargs=compile_kwargs)
    return whole, starting_points(model, initvals, size, rng)


def _result(
    traces: list[Trace], assembler: Assembler, stopwatch: Stopwatch, tune: int | None, interrupted: bool
) -> Any:
    length = min(len(trace.values) for trace in traces)
    starts = [np.arange(length) * len(trace.values) // length for trace in traces]
    values = np.stack([trace.values[kept] for trace, kept in zip(traces, starts, strict=True)])
    statistics = {}
    for name in set.intersection(*(set(trace.statistics) for trace in traces)):
        columns = [(trace.statistics[name], kept) for trace, kept in zip(traces, starts, strict=True)]
        # A divergence among the draws left out must still show.
        statistics[name] = np.stack(
            [np.logical_or.reduceat(*pair) if name == "diverging" else pair[0][pair[1]] for pair in columns]
        )
    statistics["moves"] = np.array([np.full(length, trace.moves / length) for trace in traces])
    groups = {
        "sample_stats": draws_dataset(dict(sorted(statistics.items())), None, None),
        "final_states": assembler.states(np.stack([trace.final for trace in traces])),
    }
    idata = assembler.idata(values, groups)

    tuned, thinning = min(trace.tuned for trace in traces), max(1, np.mean([trace.moves for trace in traces]) / length)
    messages = []
    if tuned < (_LEAST_TUNING if tune is None else tune):
        messages.append(
            f"Tuning did not fit in the time: a chain made {tuned} of {USUAL_TUNING if tune is None else tune} "
            "tuning moves, so it may not have reached the posterior. Use a larger anytime_budget, or fewer chains for "
            "each core."
        )
    if min(trace.moves for trace in traces) < _FEWEST_DRAWS:
        messages.append(f"A chain made only {length} draws after tuning. Use a larger anytime_budget.")
    if interrupted:
        messages.append(f"The run was interrupted. The result holds the {length} draws that each chain had by then.")
    if thinning >= 1.5:
        _log.info(
            "The traces are thinned to one in %.1f moves, to bound memory and give the chains one length.", thinning
        )
    attributes = {"sampling_time": stopwatch.sampling_time, "compile_time": stopwatch.compile_time}
    annotate(
        idata,
        attributes | {"tuning_steps": tuned, "thinning": float(thinning), "interrupted": int(interrupted)},
        messages,
    )
    warn(messages)
    return idata
