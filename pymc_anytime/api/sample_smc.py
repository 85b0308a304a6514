"""``sample_smc``, and the hook that makes ``pm.sample_smc`` take a budget."""

import functools
import inspect
import math
import os
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from datetime import datetime
from typing import Any

import pymc as pm

from pymc_anytime.api.call import execute
from pymc_anytime.api.request import Placement, Presentation, Problem, Request
from pymc_anytime.api.warm_start import read_draws
from pymc_anytime.core.budget import Budget, Duration, as_budget, seconds_until, to_seconds
from pymc_anytime.engines.smc.kernel_choice import COMPILED, KernelChoice
from pymc_anytime.model.compat import default_progress_theme, seeds_per_chain
from pymc_anytime.passes.options import Options
from pymc_anytime.results.progress import Stopwatch, read_theme
from pymc_anytime.storage.checkpoint import Checkpoint
from pymc_anytime.storage.replay import read_recording
from pymc_anytime.workers.mpi import MPIGroup
from pymc_anytime.workers.resources import read_resources

# The defaults of threshold, for our kernel and as in PyMC, and of correlation_threshold.
_THRESHOLD, _STOCK_THRESHOLD, _CORRELATION = 0.6, 0.5, 0.1


def sample_smc(
    draws: int = 2000,
    kernel: Any = None,
    *,
    anytime_budget: Budget | Duration | None = None,
    deadline: datetime | str | None = None,
    tolerance: float | None = None,
    evaluation_timeout: Duration | None = None,
    warm_start: Any = None,
    var_names: Sequence[str] | None = None,
    moves: int | None = None,
    particles: int | str = "auto",
    resampling: str = "systematic",
    shuffle: bool = False,
    extra: str = "resample",
    comm: Any = None,
    partition: Sequence[float] | str | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    replay: Any = None,
    start: Any = None,
    model: pm.Model | None = None,
    random_seed: Any = None,
    chains: int | None = None,
    cores: int | None = None,
    blas_cores: int | str | None = None,
    compute_convergence_checks: bool = True,
    return_inferencedata: bool = True,
    idata_kwargs: Mapping[str, Any] | None = None,
    progressbar: bool = True,
    progressbar_theme: Any = default_progress_theme,
    backend: str | None = None,
    compile_kwargs: Mapping[str, Any] | None = None,
    mp_ctx: Any = None,
    **kernel_kwargs: Any,
) -> Any:
    """Sample by sequential Monte Carlo for a given time.

    A model with a :class:`StateSpace` gets an exact filter, or runs SMC². Where a likelihood is slow or in Python, a
    surrogate chooses where to evaluate. Naming ``kernel``, ``particles`` or ``moves`` gives the paper's algorithm in
    place of both. Arguments that are not listed here mean what they do in ``pm.sample_smc``.

    Parameters
    ----------
    draws : int
        The draws to return for each chain. Fewer come back, and the log says so, if the time is too short.
    kernel : optional
        None for the adaptive compiled kernel; ``pm.smc.IMH``, ``pm.smc.MH`` or another ``SMC_KERNEL``
        subclass; or a step-method class, a function that returns a step method, or a list of them.
    anytime_budget : float, str, timedelta or Budget, optional
        Wall time for all chains together, from the end of compilation to the return.
    deadline : datetime or "slurm", optional
        When the call must have returned, compilation included. With a budget, the earlier end wins.
    tolerance : float, optional
        Return early, once the draws are made, no check has failed, and the standard error of each chain's log
        evidence is below this.
    evaluation_timeout : float, str or timedelta, optional
        An evaluation that takes longer is ended, and counts as zero likelihood.
    warm_start : result or path, optional
        An earlier result of any sampler, to start from in place of the prior. The data and priors may have changed.
    var_names : sequence of str, optional
        The variables and Deterministics to return, by default all.
    moves : int, optional
        Conventional SMC with this many moves for each particle and stage, in place of a budget.
    particles : int or "auto"
        The size of the population. "auto" fits it to the measured cost at each stage, or is ``draws``
        with ``moves``.
    resampling : {"systematic", "stratified", "residual", "multinomial"}
        The resampling scheme.
    shuffle : bool
        Whether each worker permutes its particles after resampling.
    extra : {"resample", "resume"}
        Whether the extra particle is resampled with the others, or goes on from the last stage.
    comm : mpi4py communicator, optional
        Its ranks share each population. All of them make the same call, and get the same result.
    partition : sequence of float or "auto", optional
        The workers' shares of a population. They are equal by default, and "auto" follows their speed.
    checkpoint : path, optional
        A directory to save to as the run goes. The same call resumes from it, and a larger budget goes on.
    replay : result or path, optional
        An earlier result to reproduce bit for bit. It supplies the seeds and the options above.
    cores : int, optional
        The number of processes, by default one for each core. Those beyond ``chains`` share populations.
    **kernel_kwargs
        ``threshold``, the share of effective particles that each stage keeps; ``correlation_threshold``,
        the correlation between stages that ``particles="auto"`` aims for; and a kernel's own keywords. A kernel
        that takes ``tolerance``, ``evaluation_timeout``, ``warm_start`` or ``var_names`` gets it instead.

    Returns
    -------
    DataTree or InferenceData
        Whichever the installed PyMC returns, or a ``MultiTrace`` with ``return_inferencedata=False``.

    Warns
    -----
    SamplingWarning
        Where the result may be wrong, or came late.

    Raises
    ------
    TimeoutError
        If the time runs out before there is a result.
    """
    ranks = None if comm is None else MPIGroup(comm)
    with ranks.failing_together() if ranks else nullcontext():
        stopwatch = Stopwatch(math.inf if deadline is None else seconds_until(deadline))
        budget = _read_budget(anytime_budget, deadline, moves, replay)
        model = pm.modelcontext(model)
        resources = read_resources(cores, blas_cores, mp_ctx, backend, compile_kwargs)
        store = None if checkpoint is None else Checkpoint(checkpoint)
        replayed = None if replay is None else read_recording(replay)
        if replayed and (store or deadline):
            raise ValueError("A replay takes as long as its moves do and saves nothing: drop checkpoint and deadline.")
        if replayed and kernel is None:
            kernel = COMPILED.get(replayed.recording.options["kernel"])
        choice = KernelChoice(kernel, kernel_kwargs)
        tolerance, warm_start = choice.claim("tolerance", tolerance), choice.claim("warm_start", warm_start)
        evaluation_timeout = choice.claim("evaluation_timeout", evaluation_timeout)
        var_names = choice.claim("var_names", var_names, unnamed=False)
        threshold = choice.take("threshold", _THRESHOLD if kernel is None else _STOCK_THRESHOLD)
        correlation = choice.take("correlation_threshold", _CORRELATION)
        choice.check([*list(inspect.signature(sample_smc).parameters)[:-1], "threshold", "correlation_threshold"])

        if replayed:
            options, seeds = Options.from_plain(replayed.recording.options), replayed.recording.seeds
            if options.kernel != choice.name:
                raise ValueError(f"The result to replay used kernel {options.kernel}. Pass that kernel again.")
        else:
            if chains is None:
                stored = store.description() if store else None
                chains = stored["chains"] if stored else 2 if ranks else resources.usual_chains
            if isinstance(particles, str) and particles != "auto":
                raise ValueError(f'particles must be "auto" or a whole number, not {particles!r}.')
            size: Any = None if isinstance(particles, str) else particles
            shares: Any = partition
            options = Options(
                draws=draws,
                chains=chains,
                budget=budget,
                moves=moves,
                particles=size,
                kernel=choice.name,
                threshold=threshold,
                correlation=correlation,
                resampling=resampling,
                shuffle=shuffle,
                extra=extra,
                partition=shares,
                timeout=None if evaluation_timeout is None else to_seconds(evaluation_timeout, "evaluation_timeout"),
                tolerance=tolerance,
            )
            seeds = [int(seed) for seed in seeds_per_chain(random_seed, options.chains)]
            if ranks:
                drawn = ranks.broadcast(seeds)
                seeds = drawn if random_seed is None else seeds
        whole_run = budget is not None and budget.scope == "run" and anytime_budget is not None and not replayed
        _check_combination(choice, options, warm_start, start)
        starts, warm = (
            _read_starts(start, options.chains),
            None if warm_start is None else read_draws(warm_start, model),
        )
        request = Request(
            problem=Problem(model=model, kernel=choice, seeds=seeds, starts=starts, warm_draws=warm),
            options=options,
            placement=Placement(resources=resources, ranks=ranks, checkpoint=store, replay=replayed),
            presentation=Presentation(
                convergence_checks=compute_convergence_checks,
                return_inferencedata=return_inferencedata,
                idata_kwargs=idata_kwargs or {},
                var_names=var_names,
                progressbar=bool(progressbar),
                theme=read_theme(progressbar_theme),
            ),
            seconds=budget.total if budget and whole_run else math.inf,
        )
        return execute(request, stopwatch)


def _read_budget(anytime_budget: Any, deadline: Any, moves: Any, replay: Any) -> Budget | None:
    timed = anytime_budget is not None or deadline is not None
    if timed and moves is not None:
        raise ValueError("moves takes the place of a budget: give moves, or anytime_budget and deadline.")
    if not timed and moves is None and replay is None:
        raise TypeError('sample_smc needs to know how long to run: give anytime_budget="30s", a deadline, or moves.')
    return as_budget(1.0 if anytime_budget is None else anytime_budget) if timed else None


def _check_combination(choice: KernelChoice, options: Options, warm_start: Any, start: Any) -> None:
    if warm_start is not None and start is not None:
        raise ValueError("start and warm_start both say where to begin. Give one of them.")
    for name, value in (("warm_start", warm_start), ("evaluation_timeout", options.timeout)):
        if value is not None and not choice.compiled:
            raise ValueError(
                f"{name} changes the density, and kernel={choice.name} compiles its own from the model. "
                "Use the default kernel, pm.smc.IMH or pm.smc.MH."
            )


def _read_starts(start: Any, chains: int) -> list[Any]:
    starts = list(start) if isinstance(start, list | tuple) else [start] * chains
    if len(starts) != chains:
        raise ValueError(f"start has {len(starts)} entries, but there are {chains} chains.")
    if not all(entry is None or isinstance(entry, Mapping) for entry in starts):
        raise TypeError("start must be a dict of arrays, or a list with one for each chain.")
    return starts


def install_hook() -> None:
    """Make ``pm.sample_smc`` hand calls with a budget to ``sample_smc``."""
    original = getattr(pm.sample_smc, "_without_anytime", pm.sample_smc)

    @functools.wraps(original)
    def hooked(*args: Any, **kwargs: Any) -> Any:
        kernel = args[1] if len(args) > 1 else kwargs.get("kernel")
        # A user's kernel may have keywords called `moves` or `replay`; the stock ones would only raise.
        is_stock = any(kernel is stock for stock in COMPILED.values())
        triggers = ("anytime_budget", "deadline", "moves", "replay")[: 4 if is_stock else 2]
        if any(kwargs.get(name) is not None for name in triggers):
            return sample_smc(*args, **kwargs)
        if is_stock and not kwargs.keys().isdisjoint(("tolerance", "evaluation_timeout", "warm_start")):
            _read_budget(None, None, None, None)
        return original(*args, **{name: value for name, value in kwargs.items() if name not in triggers})

    hooked._without_anytime = original  # type: ignore[attr-defined]
    hooked.__doc__ = (
        f"{original.__doc__}\n    With ``anytime_budget`` or ``deadline``, see ``pymc_anytime.sample_smc``.\n"
    )
    # Pickle finds a function by these names, and importing this module installs the hook in the other process.
    hooked.__module__, hooked.__qualname__ = __name__, "_hooked"
    globals()["_hooked"] = pm.sample_smc = pm.smc.sample_smc = hooked
