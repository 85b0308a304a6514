"""Draws of the hidden states, their filtering, and forecasts, for the parameters of a result."""

import json
import logging
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_anytime.compat.versions import get_group
from pymc_anytime.core.validation import count, warn
from pymc_anytime.statespace.each_draw import EachDraw
from pymc_anytime.statespace.smoothing import Smoother
from pymc_anytime.statespace.tracing.dynamics import Dynamics
from pymc_anytime.statespace.variable import data_of, state_spaces
from pymc_anytime.workers.limits import available_cores

_log = logging.getLogger("pymc.anytime")


class _Labeller(Smoother):
    """A smoother whose paths become a dataset."""

    def labelled(self, arrays: list[np.ndarray], dims: list[str], dtype: str, times: pd.Index) -> xr.DataArray:
        values = np.reshape(arrays, (self.posterior.sizes["chain"], self.posterior.sizes["draw"], *arrays[0].shape))
        coords: dict[str, Any] = {
            dim: list(self.model.coords[dim]) for dim in dims[1:] if self.model.coords.get(dim) is not None
        }
        coords |= {dims[0]: times.rename(dims[0]), "chain": self.posterior["chain"], "draw": self.posterior["draw"]}
        return xr.DataArray(
            values if np.isnan(values).any() else values.astype(dtype), coords, ["chain", "draw", *dims]
        )

    def states(
        self, rv: Any, paths: list[np.ndarray], dynamics: Dynamics, times: pd.Index, dtype: str | None = None
    ) -> xr.DataArray:
        state, leading = dynamics.state, self.model.named_vars_to_dims[rv.name][: 1 + bool(dynamics.units)]
        axes = [f"{rv.name}_state_dim_{axis}" for axis in range(1, 1 + len(state.shape))]
        labels = [state.labels] if state.kind else map(np.arange, state.shape)
        array = self.labelled(paths, [*leading, *axes], dtype or state.dtype, times)
        return array.assign_coords(dict(zip(axes, labels, strict=True)))

    def _data(self, rv: Any) -> xr.DataArray:
        """Return a variable's data, on dimensions of their own."""
        dims, times = self.model.named_vars_to_dims[rv.name], rv.owner.op.specification.dynamics.times.labels
        data = data_of(self.model, rv)
        axes = [self.model.coords.get(dim) or range(size) for dim, size in zip(dims[1:], data.shape[1:], strict=True)]
        names = [", ".join(map(str, labels)) or rv.name for labels in product(*axes)]
        coords = {f"{rv.name}_observed_time": times.rename(None), f"{rv.name}_observed_stream": names}
        return xr.DataArray(data.reshape(len(data), -1), coords)

    def dataset(self, arrays: dict[str, xr.DataArray], variables: list[Any]) -> xr.Dataset:
        warn(self.messages)
        data = {f"{rv.name}_observed": self._data(rv) for rv in variables}
        return xr.Dataset(arrays, data, attrs={"warnings": "\n".join(self.messages)})


def _prepare(
    idata: Any, var_names: Any, draws: Any, n_particles: Any, model: Any, means: tuple[Any, Any, bool]
) -> tuple[_Labeller, list[Any]]:
    model, posterior = pm.modelcontext(model), idata if isinstance(idata, xr.Dataset) else get_group(idata, "posterior")
    if posterior is None:
        raise TypeError("idata must be a result with a posterior group.")
    variables = {rv.name: rv for rv in state_spaces(model)}
    names = list(variables) if var_names is None else [var_names] if isinstance(var_names, str) else list(var_names)
    if not names or not set(names) <= set(variables):
        raise ValueError(
            f"The model's StateSpace variables are {list(variables)}, so there are no states for {names or 'it'}."
        )
    if draws is not None and count(draws, "draws") < posterior.sizes["draw"]:
        posterior = posterior.isel(draw=np.arange(draws) * posterior.sizes["draw"] // draws)
    size = None if isinstance(n_particles, str) and n_particles == "auto" else count(n_particles, "n_particles")
    filters = json.loads(posterior.attrs.get("filters", "{}"))
    (seed, cores, progressbar), total = means, posterior.sizes["chain"] * posterior.sizes["draw"]
    cores = available_cores() if cores is None else count(cores, "cores")
    each = EachDraw(total, np.random.default_rng(seed), cores, progressbar)
    return _Labeller(model, posterior, filters, size, each), [variables[name] for name in names]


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
    smoother, variables = _prepare(idata, var_names, draws, n_particles, model, (random_seed, cores, progressbar))
    arrays = {}
    for rv in variables:
        dynamics = rv.owner.op.specification.dynamics
        arrays[f"{rv.name}_state"] = smoother.states(rv, smoother.paths(rv), dynamics, dynamics.times.labels)
    return smoother.dataset(arrays, variables)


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
    smoother, variables = _prepare(idata, var_names, draws, n_particles, model, (random_seed, cores, progressbar))
    arrays = {}
    for rv in variables:
        dynamics = rv.owner.op.specification.dynamics
        (states, scores), labels = zip(*smoother.histories(rv), strict=True), dynamics.times.labels
        for (moment, suffix), (kind, name) in product(enumerate(("", "_sd")), ((1, "filtered"), (0, "predicted"))):
            paths = [history[:, :, kind, moment].reshape(dynamics.shapes[0]) for history in states]
            arrays[f"{rv.name}_{name}{suffix}"] = smoother.states(rv, paths, dynamics, labels, "float64")
        dims = list(smoother.model.named_vars_to_dims[rv.name][: 1 + bool(dynamics.units)])
        for place, name in enumerate(("ess", "log_density")):
            values = [history[..., place].reshape(dynamics.shapes[0][: len(dims)]) for history in scores]
            arrays[f"{rv.name}_{name}"] = smoother.labelled(values, dims, "float64", labels)
    return smoother.dataset(arrays, variables)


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
    smoother, variables = _prepare(idata, var_names, draws, n_particles, model, (random_seed, cores, progressbar))
    arrays = {}
    for rv in variables:
        given = rv.owner.op.specification
        dynamics, theta, messages = given.over(given.dynamics.times.followed_by(times))
        smoother.messages += messages
        past = len(given.dynamics.grid.ends)
        states, observations = map(list, zip(*smoother.futures(rv, dynamics, theta), strict=True))
        if lost := sum(not np.isfinite(state).all() for state in states):
            smoother.messages.append(f"{lost} of the {len(states)} forecasts of {rv.name!r} blew up, and hold NaN.")
        labels, dims = dynamics.times.labels[past:], list(smoother.model.named_vars_to_dims[rv.name])
        arrays[f"{rv.name}_state"] = smoother.states(rv, states, dynamics, labels)
        if dynamics.observation.undrawn:
            _log.warning("The observation of %r has only a density, so its states alone are forecast.", rv.name)
        else:
            arrays[rv.name] = smoother.labelled(observations, dims, dynamics.observation.dtype, labels)
    return smoother.dataset(arrays, variables)
