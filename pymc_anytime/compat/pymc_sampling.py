"""The private helpers of PyMC's samplers: how they read their arguments, and how they build and check their results."""

import copy
import math
import multiprocessing
from collections.abc import Iterable, Mapping, Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np
import pymc as pm

from pymc_anytime.compat.internal import Internal, InternalField
from pymc_anytime.compat.major_versions import get_group, result_of

_OTHER_STREAMS = "NumPy reads the seed, which then gives other draws."
_SEEDS = Internal("pymc.util", "_get_seeds_per_chain", _OTHER_STREAMS, takes=("random_state", "chains"))
_GENERATOR = Internal("pymc.util", "get_random_generator", _OTHER_STREAMS, takes=("seed", "copy"))
_PROCESS_CONTEXT = Internal(
    "pymc.sampling.parallel",
    "_initialize_multiprocessing_context",
    "Workers are started in Python's default way.",
    takes=("mp_ctx",),
)
_PROGRESS_THEME = Internal("pymc.progress_bar", "default_progress_theme", "The progress bar has rich's own colours.")
_COORDS_AND_DIMS = Internal(
    "pymc.backends.arviz", "coords_and_dims_for_inferencedata", "They are read from the model.", takes=("model",)
)
_DEFAULT_NAMES = Internal(
    "pymc.util",
    "get_default_varnames",
    "A transformed variable is known by the two underscores that end its name.",
    takes=("var_iterator", "include_transformed"),
)
_DRAW_FIELDS = ("chain", "is_last", "draw_idx", "tuning", "stats", "point")
_DRAW = Internal("pymc.sampling.parallel", "Draw", "A callback gets a plain object with its fields.", _DRAW_FIELDS)
_CHAINS = InternalField("pymc.backends.base", "MultiTrace._straces", "The argument callback raises an error.")
_STATISTICS = InternalField("pymc.backends", "NDArray._stats", "A MultiTrace lacks the statistics of its draws.")

_OWN_CHECKS_ONLY = "PyMC's checks of convergence are left out, and this package's own remain."
_RUN_CHECKS = Internal("pymc.stats.convergence", "run_convergence_checks", _OWN_CHECKS_ONLY, takes=("idata", "model"))
_LOG_WARNINGS = Internal("pymc.stats.convergence", "log_warnings", _OWN_CHECKS_ONLY, takes=("warnings",))

_SEED_LIMIT = 2**30  # the seeds of chains are below this, as in PyMC

default_progress_theme = _PROGRESS_THEME.find()


def seeds_per_chain(random_seed: Any, chains: int) -> Sequence[int]:
    """Read a ``random_seed`` argument, which may have an entry for each chain."""
    read = _SEEDS.find()
    if read is not None:
        return read(random_seed, chains)
    if np.ndim(random_seed) == 0:
        return np.random.default_rng(random_seed).choice(_SEED_LIMIT, chains, replace=False).tolist()
    if len(random_seed) != chains:
        raise ValueError(f"random_seed has {len(random_seed)} entries, and there are {chains} chains.")
    return random_seed


def step_generator(rng: Any, copied: bool = True) -> np.random.Generator:
    """Read the ``rng`` argument of a step method. Unless a generator is ``copied``, the step advances the user's."""
    read = _GENERATOR.find()
    if read is not None:
        return read(rng, copy=copied)
    return np.random.default_rng(copy.deepcopy(rng) if copied else rng)


def process_context(mp_ctx: Any, uses_jax: bool) -> Any:
    """Return the multiprocessing context for an ``mp_ctx`` argument. JAX's threads do not survive a fork."""
    if mp_ctx is None and uses_jax:
        mp_ctx = "spawn"
    read = _PROCESS_CONTEXT.find()
    if read is not None:
        return read(mp_ctx)
    return multiprocessing.get_context(mp_ctx) if mp_ctx is None or isinstance(mp_ctx, str) else mp_ctx


def coords_and_dims(model: pm.Model) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the model's labels as ArviZ takes them."""
    read = _COORDS_AND_DIMS.find()
    if read is not None:
        return read(model)
    coords = {dim: np.array(labels) for dim, labels in model.coords.items() if labels is not None}
    dims = {name: list(own) for name, own in model.named_vars_to_dims.items()}
    return coords, dims


def reported_names(names: Iterable[str], include_transformed: bool) -> list[str]:
    """Return those names of variables that PyMC puts in a result."""
    select = _DEFAULT_NAMES.find()
    if select is not None:
        return select(names, include_transformed)
    return [name for name in names if include_transformed or not name.endswith("__")]


def draw_for_callback(chain: int, index: int, tuning: bool, statistics: Any, point: Any) -> Any:
    """Return the ``draw`` that ``pm.sample`` passes to a callback. Under a time budget, none is marked as last."""
    draw_class = _DRAW.find()
    if draw_class is None:
        draw_class = SimpleNamespace
    return draw_class(chain=chain, is_last=False, draw_idx=index, tuning=tuning, stats=statistics, point=point)


def first_chain(trace: Any) -> Any:
    """Return the first chain of a ``MultiTrace``."""
    _CHAINS.require(trace, "The argument callback")
    return trace._straces[0]


def set_statistics(trace: Any, statistics: Mapping[str, np.ndarray]) -> None:
    """Give one chain's trace the statistics of its draws."""
    if _STATISTICS.held_by(trace):
        trace.sampler_vars = [{name: array.dtype for name, array in statistics.items()}]
        trace._stats = [dict(statistics)]


def set_totals(trace: Any, tuning_steps: int, seconds: float) -> None:
    """Fill in the report of a ``MultiTrace``. Should PyMC rename these attributes, the report lacks the totals."""
    vars(trace.report).update(_n_draws=len(trace), _n_tune=tuning_steps, _t_sampling=seconds)


def _thinned(idata: Any, most_draws: int) -> Any:
    """Return the groups that PyMC's checks read, with up to ``most_draws`` of the posterior."""
    posterior = get_group(idata, "posterior")
    if posterior is None or posterior.sizes["draw"] <= most_draws:
        return idata
    step = math.ceil(posterior.sizes["draw"] / most_draws)
    groups = {"posterior": posterior.isel(draw=slice(None, None, step))}
    statistics = get_group(idata, "sample_stats")
    if statistics is not None:
        groups["sample_stats"] = statistics
    return result_of(groups)


def check_convergence(idata: Any, model: pm.Model, most_draws: int, quiet: bool = False) -> list[Any]:
    """Run and log PyMC's own checks of R-hat and effective size on up to ``most_draws``, and of divergences on all."""
    run_checks = _RUN_CHECKS.find()
    log_warnings = _LOG_WARNINGS.find()
    if run_checks is None or log_warnings is None:
        return []
    with np.errstate(all="ignore"):
        found = run_checks(_thinned(idata, most_draws), model)
    if not quiet:
        log_warnings(found)
    return found
