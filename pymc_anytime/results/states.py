"""Draws of the hidden states, their filtering, and forecasts, for the parameters of a result.

``statespace.smoothing`` runs a filter for each draw. This module checks the arguments, and labels what comes back.
"""

import json
import logging
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_anytime.compat.major_versions import get_group
from pymc_anytime.core.validation import count, warn
from pymc_anytime.results.time_zones import saving_time_zones
from pymc_anytime.statespace.each_draw import EachDraw
from pymc_anytime.statespace.smoothing import Smoother
from pymc_anytime.statespace.tracing.dynamics import Dynamics
from pymc_anytime.statespace.variable import data_of, read_particles, state_spaces
from pymc_anytime.workers.limits import available_cores

_log = logging.getLogger("pymc.anytime")

# The last two axes of a filter's history of the state: which belief it is, and which moment of that.
_BELIEFS = {"filtered": 1, "predicted": 0}  # with the time's observation, and before it
_MOMENT_SUFFIXES = ("", "_sd")  # the mean and the standard deviation
# The last axis of its history of scores.
_SCORES = ("ess", "log_density")


def _dynamics_of(rv: Any) -> Dynamics:
    return rv.owner.op.specification.dynamics


def _time_and_unit_dims(model: pm.Model, rv: Any) -> list[str]:
    """Return the dims that a variable's states share with its data: the time and, in a panel, the unit."""
    return list(model.named_vars_to_dims[rv.name][: _dynamics_of(rv).leading_axes])


def _labelled(smoother: Smoother, arrays: list[Any], dims: list[str], dtype: str, times: pd.Index) -> xr.DataArray:
    """Join the arrays of all draws, which have these ``dims`` with the time first."""
    posterior = smoother.posterior
    values = np.reshape(arrays, (posterior.sizes["chain"], posterior.sizes["draw"], *arrays[0].shape))
    # Whole numbers cannot hold the NaN or infinity of a path that blew up.
    if np.isfinite(values).all():
        values = values.astype(dtype)
    time_dim, *other_dims = dims
    known = smoother.model.coords
    coords: dict[str, Any] = {dim: list(known[dim]) for dim in other_dims if known.get(dim) is not None}
    coords |= {time_dim: times.rename(time_dim), "chain": posterior["chain"], "draw": posterior["draw"]}
    return xr.DataArray(values, coords, ["chain", "draw", *dims])


def _labelled_states(smoother: Smoother, rv: Any, paths: list[Any], dtype: str, times: pd.Index) -> xr.DataArray:
    """Join the paths of all draws, and label the state's axes by its parts or by numbers."""
    state = _dynamics_of(rv).state
    state_dims = [f"{rv.name}_state_dim_{axis}" for axis in range(1, 1 + len(state.shape))]
    labels = [state.labels] if state.kind else [np.arange(length) for length in state.shape]
    array = _labelled(smoother, paths, [*_time_and_unit_dims(smoother.model, rv), *state_dims], dtype, times)
    return array.assign_coords(dict(zip(state_dims, labels, strict=True)))


def _labelled_data(model: pm.Model, rv: Any) -> xr.DataArray:
    """Return a variable's data as a table of times and streams, on dims of their own, since a forecast's differ."""
    data = data_of(model, rv)
    dims = model.named_vars_to_dims[rv.name]
    axes = [model.coords.get(dim) or range(size) for dim, size in zip(dims[1:], data.shape[1:], strict=True)]
    streams = [", ".join(map(str, labels)) or rv.name for labels in product(*axes)]
    times = _dynamics_of(rv).times.labels
    coords = {f"{rv.name}_observed_time": times.rename(None), f"{rv.name}_observed_stream": streams}
    return xr.DataArray(data.reshape(len(data), -1), coords)


def _dataset(smoother: Smoother, arrays: dict[str, xr.DataArray], variables: list[Any]) -> xr.Dataset:
    """Give the smoother's warnings, and return the arrays with those and with the variables' data."""
    warn(smoother.messages)
    data = {f"{rv.name}_observed": _labelled_data(smoother.model, rv) for rv in variables}
    return saving_time_zones(xr.Dataset(arrays, data, attrs={"warnings": "\n".join(smoother.messages)}))


def _chosen_variables(model: pm.Model | None, var_names: Any) -> list[Any]:
    """Return the ``StateSpace`` variables that ``var_names`` asks for."""
    variables = {rv.name: rv for rv in state_spaces(pm.modelcontext(model))}
    if var_names is None:
        names = list(variables)
    elif isinstance(var_names, str):
        names = [var_names]
    else:
        names = list(var_names)
    if not names or not set(names) <= set(variables):
        raise ValueError(
            f"The model's StateSpace variables are {list(variables)}, so there are no states for {names or 'it'}."
        )
    return [variables[name] for name in names]


def _thinned_posterior(idata: Any, draws: int | None) -> xr.Dataset:
    """Return a result's posterior, with at most this many evenly spaced draws in each chain."""
    posterior = idata if isinstance(idata, xr.Dataset) else get_group(idata, "posterior")
    if posterior is None:
        raise TypeError("idata must be a result with a posterior group.")
    if draws is None or count(draws, "draws") >= posterior.sizes["draw"]:
        return posterior
    return posterior.isel(draw=np.arange(draws) * posterior.sizes["draw"] // draws)


def _smoother(
    posterior: xr.Dataset, n_particles: Any, model: Any, random_seed: Any, cores: int | None, progressbar: bool
) -> Smoother:
    """Return the smoother for the draws of a posterior. The other arguments are those of :func:`sample_states`."""
    size = read_particles(n_particles)
    filters = json.loads(posterior.attrs.get("filters", "{}"))
    total = posterior.sizes["chain"] * posterior.sizes["draw"]
    cores = available_cores() if cores is None else count(cores, "cores")
    each = EachDraw(total, np.random.default_rng(random_seed), cores, progressbar)
    return Smoother(pm.modelcontext(model), posterior, filters, size, each)


def _filtering_of(smoother: Smoother, rv: Any) -> dict[str, xr.DataArray]:
    """Return the arrays that :func:`filter_states` gives for one variable."""
    dynamics = _dynamics_of(rv)
    times = dynamics.times.labels
    path_shape, _ = dynamics.shapes
    states, scores = zip(*smoother.histories(rv), strict=True)
    arrays = {}
    for moment, suffix in enumerate(_MOMENT_SUFFIXES):
        for name, belief in _BELIEFS.items():
            paths = [history[:, :, belief, moment].reshape(path_shape) for history in states]
            arrays[f"{rv.name}_{name}{suffix}"] = _labelled_states(smoother, rv, paths, "float64", times)
    dims = _time_and_unit_dims(smoother.model, rv)
    for place, name in enumerate(_SCORES):
        values = [history[..., place].reshape(path_shape[: len(dims)]) for history in scores]
        arrays[f"{rv.name}_{name}"] = _labelled(smoother, values, dims, "float64", times)
    return arrays


def _forecast_of(smoother: Smoother, rv: Any, times: Any) -> dict[str, xr.DataArray]:
    """Return the arrays that :func:`forecast` gives for one variable."""
    past = _dynamics_of(rv).times
    dynamics, theta, messages = rv.owner.op.specification.over(past.followed_by(times))
    smoother.messages += messages
    futures = smoother.futures(rv, dynamics, theta)
    paths = [path for path, _ in futures]
    observations = [drawn for _, drawn in futures]
    lost = [path for path in paths if not np.isfinite(path).all()]
    if lost:
        smoother.messages.append(f"{len(lost)} of the {len(paths)} forecasts of {rv.name!r} blew up, and hold NaN.")

    labels = dynamics.times.labels[len(past.labels) :]
    arrays = {f"{rv.name}_state": _labelled_states(smoother, rv, paths, dynamics.state.dtype, labels)}
    if dynamics.observation.undrawn:
        _log.warning("The observation of %r has only a density, so its states alone are forecast.", rv.name)
    else:
        dims = list(smoother.model.named_vars_to_dims[rv.name])
        arrays[rv.name] = _labelled(smoother, observations, dims, dynamics.observation.dtype, labels)
    return arrays


def sample_states(
    idata: Any,
    *,
    var_names: str | list[str] | None = None,
    draws: int | None = None,
    n_particles: int | str = "auto",
    model: pm.Model | None = None,
    random_seed: Any = None,
    cores: int | None = None,
    progressbar: bool = True,
) -> xr.Dataset:
    """Draw one path of the hidden states, given all the data, for each draw of the parameters.

    Parameters
    ----------
    idata : DataTree or InferenceData
        A result of the model.
    var_names : str or list of str, optional
        The ``StateSpace`` variables, by default all.
    draws : int, optional
        Use only this many evenly spaced draws of each chain. Each draw costs one filter.
    n_particles : int or "auto"
        The particles of each filter. "auto" keeps the variance of its log-likelihood near 0.1.
    model : Model, optional
        By default the model in context.
    random_seed : optional
        A seed or generator.
    cores : int, optional
        The threads that share the draws, by default one for each core. They do not change the result.
    progressbar : bool
        Whether to show a bar once the work has taken a second.

    Returns
    -------
    xarray.Dataset
        For a variable ``y``, ``y_state`` has the axes chain, draw, time, any unit, and those of the state. The
        names of its parts label the last. The coordinate ``y_observed`` holds the data.
    """
    smoother = _smoother(_thinned_posterior(idata, draws), n_particles, model, random_seed, cores, progressbar)
    variables = _chosen_variables(model, var_names)
    arrays = {}
    for rv in variables:
        dynamics = _dynamics_of(rv)
        paths = smoother.paths(rv)
        arrays[f"{rv.name}_state"] = _labelled_states(smoother, rv, paths, dynamics.state.dtype, dynamics.times.labels)
    return _dataset(smoother, arrays, variables)


def filter_states(
    idata: Any,
    *,
    var_names: str | list[str] | None = None,
    draws: int | None = None,
    n_particles: int | str = "auto",
    model: pm.Model | None = None,
    random_seed: Any = None,
    cores: int | None = None,
    progressbar: bool = True,
) -> xr.Dataset:
    """Run a bootstrap filter for each draw of the parameters, and return what it believes at each time.

    The arguments are those of :func:`sample_states`. An observation that no particle explains has a log density of
    -inf, and is then passed over. :func:`plot_states` plots the result.

    Returns
    -------
    xarray.Dataset
        For a variable ``y``: the state's mean given the data so far, ``y_filtered``, and given those before,
        ``y_predicted``; their standard deviations, ``y_filtered_sd`` and ``y_predicted_sd``; the effective number of
        particles that the observation leaves, ``y_ess``; and its log density given the past, ``y_log_density``.
    """
    smoother = _smoother(_thinned_posterior(idata, draws), n_particles, model, random_seed, cores, progressbar)
    variables = _chosen_variables(model, var_names)
    arrays: dict[str, xr.DataArray] = {}
    for rv in variables:
        arrays |= _filtering_of(smoother, rv)
    return _dataset(smoother, arrays, variables)


def forecast(
    idata: Any,
    times: Any,
    *,
    var_names: str | list[str] | None = None,
    draws: int | None = None,
    n_particles: int | str = "auto",
    model: pm.Model | None = None,
    random_seed: Any = None,
    cores: int | None = None,
    progressbar: bool = True,
) -> xr.Dataset:
    """Draw states and observations at ``times`` after the data, for each draw of the parameters.

    ``times`` may also be a number of steps of one unit. A ``MarkovProcess`` without ``dt`` makes one transition to
    each of the times. Covariates must cover them. The other arguments are those of :func:`sample_states`.

    Returns
    -------
    xarray.Dataset
        For a variable ``y``, the states ``y_state`` and the observations ``y``.
    """
    smoother = _smoother(_thinned_posterior(idata, draws), n_particles, model, random_seed, cores, progressbar)
    variables = _chosen_variables(model, var_names)
    arrays: dict[str, xr.DataArray] = {}
    for rv in variables:
        arrays |= _forecast_of(smoother, rv, times)
    return _dataset(smoother, arrays, variables)
