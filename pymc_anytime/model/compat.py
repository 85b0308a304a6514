"""The one place for PyMC's private names and for what differs between its versions."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from importlib import import_module
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import xarray as xr
from pymc.backends.arviz import coords_and_dims_for_inferencedata, dict_to_dataset
from pymc.distributions.custom import CustomDistRV, CustomSymbolicDistRV
from pymc.distributions.distribution import _support_point as support_point_dispatch
from pymc.distributions.transforms import _default_transform
from pymc.logprob.abstract import _logprob as logp_dispatch
from pymc.logprob.utils import replace_rvs_by_values
from pymc.model.core import ValueGradFunction
from pymc.progress_bar import default_progress_theme
from pymc.pytensorf import collect_default_updates
from pymc.sampling.mcmc import assign_step_methods, instantiate_steppers
from pymc.sampling.parallel import ExceptionWithTraceback, _initialize_multiprocessing_context
from pymc.stats.convergence import log_warnings, run_convergence_checks
from pymc.step_methods.hmc.integration import CpuLeapfrogIntegrator
from pymc.step_methods.hmc.quadpotential import QuadPotentialFull
from pymc.step_methods.step_sizes import DualAverageAdaptation
from pymc.util import _get_seeds_per_chain as seeds_per_chain
from pytensor.compile import Function
from pytensor.graph.fg import FunctionGraph
from pytensor.link.numba.cache import CACHED_SRC_FUNCTIONS
from pytensor.tensor.basic import infer_shape_db
from pytensor.tensor.rewriting.shape import ShapeFeature

from pymc_anytime.compiled.silence import silenced

__all__ = [
    "ExceptionWithTraceback",
    "Function",
    "ValueGradFunction",
    "assign_step_methods",
    "collect_default_updates",
    "coords_and_dims_for_inferencedata",
    "default_progress_theme",
    "instantiate_steppers",
    "logp_dispatch",
    "replace_rvs_by_values",
    "seeds_per_chain",
    "support_point_dispatch",
]

PYMC_6 = not pm.__version__.startswith("5.")


def replace_step_assignment(assign: Callable[..., Any]) -> None:
    """Make ``pm.sample`` call ``assign`` in place of ``assign_step_methods``."""
    import_module("pymc.sampling.mcmc").__dict__["assign_step_methods"] = assign


def inlined_outputs(node: Any) -> list[Any]:
    """Return the inner graph of an ``OpFromGraph``, applied to the node's inputs."""
    module = import_module("pytensor.compile.rewriting" if PYMC_6 else "pytensor.tensor.rewriting.ofg")
    return list(module.inline_ofg_node(node))


def default_transform(rv: Any) -> Any:
    """Return the transform that PyMC gives a variable by itself, or None."""
    return _default_transform(rv.owner.op, rv)


def has_own_transform(model: pm.Model, rv: Any) -> bool:
    """Whether the user chose a transform, which may then restrict the variable's support."""
    transform = model.rvs_to_transforms[rv]
    return transform is not None and type(transform) is not type(default_transform(rv))


def is_custom(rv: Any) -> bool:
    """Whether a variable is a ``CustomDist``."""
    return isinstance(rv.owner.op, CustomDistRV | CustomSymbolicDistRV)


def draws_in_batches(op: Any) -> bool:
    """Whether a random variable's ``rng_fn`` is known to broadcast its parameters. A user's function need not."""
    module = type(op).__module__
    return module.startswith("pytensor.") or module in ("pymc.distributions.continuous", "pymc.distributions.discrete")


def support_shape(op: Any, parameters: list[Any]) -> tuple[int, ...]:
    """Return the shape of one draw of a random variable with these parameters."""
    if not op.ndim_supp:
        return ()
    tensors = [pt.as_tensor(parameter) for parameter in parameters]
    return tuple(int(pt.as_tensor(length).eval(mode="FAST_COMPILE")) for length in op._supp_shape_from_params(tensors))


def numba_cache_key(function: Any) -> str | None:
    """Return the key under which PyTensor caches a function compiled by Numba, if it does."""
    return CACHED_SRC_FUNCTIONS.get(function.vm.jit_fn.py_func)


def process_context(mp_ctx: Any, uses_jax: bool) -> Any:
    """Return the multiprocessing context. JAX's threads do not survive a fork."""
    return _initialize_multiprocessing_context("spawn" if mp_ctx is None and uses_jax else mp_ctx)


def pytensor_flags() -> dict[str, Any]:
    """Return those of PyTensor's settings that can change and have been read or set. Reading others may be slow."""
    flags = pytensor.config._config_var_dict
    return {name: flag.val for name, flag in flags.items() if flag.mutable and hasattr(flag, "val")}


def set_pytensor_flags(flags: Mapping[str, Any]) -> None:
    """Make these PyTensor's settings."""
    current = pytensor_flags()
    for name, value in flags.items():
        if name not in current or current[name] != value:
            setattr(pytensor.config, name, value)


def symbolic_shapes(model: pm.Model, variables: Sequence[Any]) -> list[list[Any]]:
    """Return each length of some random variables, as a number or as a graph that does not draw the variable."""
    shapes = [list(rv.type.shape) for rv in variables]
    unknown = {}
    for place, rv in enumerate(variables):
        for axis, length in enumerate(rv.type.shape):
            if length is None and hasattr(rv.type, "dims"):
                shapes[place][axis] = model.dim_lengths[rv.type.dims[axis]]
            elif length is None:
                unknown[place, axis] = rv.shape[axis]
    if unknown:
        graph = FunctionGraph(outputs=list(unknown.values()), features=[ShapeFeature()], copy_inputs=False)
        with pytensor.config.change_flags(optdb__max_use_ratio=10, cxx=""):
            infer_shape_db.default_query.rewrite(graph)
        for (place, axis), length in zip(unknown, graph.outputs, strict=True):
            shapes[place][axis] = length
    return shapes


def seed_step(step: Any, rng: np.random.Generator, tune: int = 0, draws: int = 0) -> None:
    """Prepare a step method for one chain."""
    if hasattr(step, "setup_chain"):
        step.setup_chain(rng, tune, draws)
    else:
        step.set_rng(rng)


def set_metric(step: Any, covariance: np.ndarray, step_size: float) -> None:
    """Fix the metric and the step size of NUTS or HamiltonianMC."""
    step.potential = QuadPotentialFull(covariance, rng=step.rng.spawn(1)[0])
    step.integrator = CpuLeapfrogIntegrator(step.potential, step._logp_dlogp_func)
    step.step_adapt = DualAverageAdaptation(step_size, step.target_accept, 0.05, 0.75, 10)


def set_history(step: Any, points: np.ndarray) -> None:
    """Give DEMetropolisZ the points whose differences it proposes."""
    step._history = list(points)


def progress_columns(step: Any, chains: int) -> Any:
    """Return a step method's columns in the progress bar of ``pm.sample``, and their first values."""
    return step._progressbar_config(chains)


def progress_updates(step: Any) -> list[Any]:
    """Return the functions from each of a step method's statistics to its columns."""
    return list(step._make_progressbar_update_functions())


def with_logp(model: pm.Model, logp: Callable[..., Any]) -> pm.Model:
    """Return a model with the very same variables, whose ``logp`` method is another."""
    twin = object.__new__(type(model))
    vars(twin).update({name: value for name, value in vars(model).items() if name != "_cache"}, logp=logp)
    return twin


@contextmanager
def few_draws_allowed() -> Iterator[None]:
    """Silence ArviZ's guess that a result with fewer draws than chains has its axes swapped."""
    with silenced("More chains|Found chain dimension"):
        yield


def draws_dataset(values: Mapping[str, np.ndarray], coords: Any, dims: Any) -> xr.Dataset:
    """Label arrays whose first two axes are chain and draw."""
    with few_draws_allowed():
        library = {"inference_library" if PYMC_6 else "library": pm}
        return dict_to_dataset(dict(values), coords=coords, dims=dims, **library)


def set_group(idata: Any, name: str, dataset: xr.Dataset) -> None:
    """Add or replace a group of a result."""
    if isinstance(idata, xr.DataTree):
        idata[name] = dataset
    else:
        if name in idata.groups():
            delattr(idata, name)
        idata.extend(type(idata)(**{name: dataset}))


def set_statistics(trace: Any, statistics: Mapping[str, np.ndarray]) -> None:
    """Give one chain's trace the statistics of its draws."""
    trace.sampler_vars, trace._stats = [{name: array.dtype for name, array in statistics.items()}], [dict(statistics)]


def first_chain(trace: Any) -> Any:
    """Return the first chain of a ``MultiTrace``."""
    return trace._straces[0]


def get_group(idata: Any, name: str) -> xr.Dataset | None:
    """Return a group of a result, or None where it has no such group."""
    if isinstance(idata, xr.DataTree):
        return idata[name].to_dataset() if name in idata.children else None
    return idata[name] if hasattr(idata, "groups") and name in idata.groups() else None


def pareto_shape(log_weights: np.ndarray) -> float:
    """Return ArviZ's Pareto k of some importance weights."""
    with silenced(), np.errstate(all="ignore"):
        if PYMC_6:
            # It takes log-likelihoods, whose negatives are the weights of cross-validation.
            return float(import_module("arviz_stats.base").array_stats.psislw(-log_weights)[1])
        return float(import_module("arviz").psislw(log_weights)[1])


def rank_r_hat(draws: np.ndarray) -> float:
    """Return ArviZ's rank-normalised split R-hat of draws by chain and draw. One chain counts as two halves."""
    if len(draws) == 1:
        draws = draws[0, draws.shape[1] % 2 :].reshape(2, -1)
    with silenced(), np.errstate(all="ignore"):
        return float((import_module("arviz_stats.base").array_stats if PYMC_6 else import_module("arviz")).rhat(draws))


def bulk_ess(draws: np.ndarray) -> float:
    """Return ArviZ's bulk effective sample size of draws with the axes chain and draw."""
    with silenced(), np.errstate(all="ignore"):
        return float((import_module("arviz_stats.base").array_stats if PYMC_6 else import_module("arviz")).ess(draws))


def check_convergence(idata: Any, model: pm.Model, most_draws: int, quiet: bool = False) -> list[Any]:
    """Run and log PyMC's own checks of R-hat and effective size on up to ``most_draws``, and of divergences on all."""
    if (size := idata["posterior"].sizes["draw"]) > most_draws:
        groups: dict[str, Any] = {name: get_group(idata, name) for name in ("posterior", "sample_stats")}
        groups["posterior"] = groups["posterior"].isel(draw=slice(None, None, -(-size // most_draws)))
        groups = {name: group for name, group in groups.items() if group is not None}
        idata = xr.DataTree.from_dict(groups) if PYMC_6 else type(idata)(**groups)
    with np.errstate(all="ignore"):
        found = run_convergence_checks(idata, model)
    if not quiet:
        log_warnings(found)
    return found
