"""Draws of the hidden states, and forecasts, for the parameters of a result."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from pymc_anytime.core.checks import count
from pymc_anytime.results.assemble import warn
from pymc_anytime.statespace import tuning
from pymc_anytime.statespace.engine import NumbaEngine
from pymc_anytime.statespace.tracing.dynamics import Dynamics, model_variables
from pymc_anytime.statespace.variable import data_of, state_spaces
from pymc_anytime.target.compat import get_group
from pymc_anytime.target.functions import BatchFunction
from pymc_anytime.target.graphs import frozen, substitute
from pymc_anytime.target.layout import Layout

# A path from one filter is biased by about the variance of its log-likelihood, in standard deviations.
_VARIANCE, _MOST_VARIANCE = 0.1, 1.0
_MOST_PARTICLES, _PROBES, _MOST_TRIES = 2**14, 24, 20
_BATCH = 256


def _thetas(theta: Any, size: int, posterior: xr.Dataset) -> Iterator[np.ndarray]:
    """Yield a process's theta at each draw."""
    used = model_variables(theta)
    if missing := [variable.name for variable in used if variable.name not in posterior]:
        raise ValueError(f"The posterior lacks {missing}, which the process depends on. Pass a result of this model.")
    draws = {variable.name: posterior[variable.name].transpose("chain", "draw", ...).to_numpy() for variable in used}
    # One entry more, so that a row is never empty.
    draws[""] = np.zeros((posterior.sizes["chain"], posterior.sizes["draw"]))
    layout, vector = Layout({name: array[0, 0] for name, array in draws.items()}), pt.dvector()
    (graph,) = frozen(substitute([theta], {rv: layout.symbolic(vector, rv.name).astype(rv.dtype) for rv in used}))
    function, rows = (
        BatchFunction(vector, graph, size, {}),
        layout.join(draws, draws[""].shape).reshape(-1, layout.size),
    )
    function.link(rows[0])
    for start in range(0, len(rows), _BATCH):
        yield from function(rows[start : start + _BATCH], np.random.default_rng(0))


@dataclass
class _Smoother:
    """Draws a path of each ``StateSpace`` for each draw of the parameters."""

    model: pm.Model
    posterior: xr.Dataset
    size: int | None
    rng: np.random.Generator

    def __post_init__(self) -> None:
        self.messages: list[str] = []

    def paths(self, rv: Any) -> Iterator[np.ndarray]:
        given, data = rv.owner.op.specification, data_of(self.model, rv)
        dynamics, rng = given.dynamics, self.rng
        stride = math.ceil(self.posterior.sizes["chain"] * self.posterior.sizes["draw"] / _PROBES)
        probes = [
            theta
            for place, theta in enumerate(_thetas(rv.owner.inputs[1], dynamics.parameters, self.posterior))
            if place % stride == 0
        ]
        probes = list(np.resize(probes, (_PROBES, dynamics.parameters)))
        engines = tuning.candidates(dynamics, given.method, given.dtype)
        size = self.size or 4 * tuning.FIRST_SIZE
        engine = engines[
            tuning.best_filter(engines, lambda engine: tuning.gaps(engine, probes, data, tuning.FIRST_SIZE, rng))
        ]
        variance = tuning.variance(tuning.gaps(engine, probes, data, size, rng))
        while not self.size and variance > 2 * _VARIANCE and size < _MOST_PARTICLES:
            size = min(tuning.size_for(size * variance / _VARIANCE), _MOST_PARTICLES)
            variance = tuning.variance(tuning.gaps(engine, probes, data, size, rng))
        if variance > _MOST_VARIANCE:
            self.messages.append(
                f"The states of {rv.name!r} may be biased: with {size} particles the filter's log-likelihood has a "
                f"standard deviation of {math.sqrt(variance):.1f}. Raise n_particles."
            )
        for theta in _thetas(rv.owner.inputs[1], dynamics.parameters, self.posterior):
            path = np.empty(dynamics.shapes[0])
            if not any(math.isfinite(engine.estimate(theta, data, size, rng, path)) for _ in range(_MOST_TRIES)):
                raise ValueError(
                    f"No path of {rv.name!r} fits the data at one of the draws. Pass a result of this model and these "
                    "data, or raise n_particles."
                )
            yield path

    def labelled(self, arrays: list[np.ndarray], dims: list[str], dtype: str, times: pd.Index) -> xr.DataArray:
        values = np.reshape(arrays, (self.posterior.sizes["chain"], self.posterior.sizes["draw"], *arrays[0].shape))
        coords: dict[str, Any] = {
            dim: list(self.model.coords[dim]) for dim in dims[1:] if self.model.coords.get(dim) is not None
        }
        coords |= {dims[0]: times.rename(dims[0]), "chain": self.posterior["chain"], "draw": self.posterior["draw"]}
        return xr.DataArray(
            values if np.isnan(values).any() else values.astype(dtype), coords, ["chain", "draw", *dims]
        )

    def states(self, rv: Any, paths: list[np.ndarray], dynamics: Dynamics, times: pd.Index) -> xr.DataArray:
        axes = [f"{rv.name}_state_dim_{axis}" for axis in range(1, 1 + len(dynamics.state_shape))]
        array = self.labelled(paths, [self.model.named_vars_to_dims[rv.name][0], *axes], dynamics.state_dtype, times)
        return array.assign_coords(dict(zip(axes, map(np.arange, dynamics.state_shape), strict=True)))

    def dataset(self, arrays: dict[str, xr.DataArray]) -> xr.Dataset:
        warn(self.messages)
        return xr.Dataset(arrays, attrs={"warnings": "\n".join(self.messages)})


def _prepare(
    idata: Any, var_names: Any, draws: Any, n_particles: Any, model: Any, random_seed: Any
) -> tuple[_Smoother, list[Any]]:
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
    return _Smoother(model, posterior, size, np.random.default_rng(random_seed)), [variables[name] for name in names]


def sample_states(
    idata: Any,
    *,
    var_names: str | list[str] | None = None,
    draws: int | None = None,
    n_particles: int | str = "auto",
    model: pm.Model | None = None,
    random_seed: Any = None,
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

    Returns
    -------
    xarray.Dataset
        For a variable ``y``, ``y_state`` has the axes chain, draw, time and those of the state.
    """
    smoother, variables = _prepare(idata, var_names, draws, n_particles, model, random_seed)
    arrays = {}
    for rv in variables:
        dynamics = rv.owner.op.specification.dynamics
        arrays[f"{rv.name}_state"] = smoother.states(rv, list(smoother.paths(rv)), dynamics, dynamics.times.labels)
    return smoother.dataset(arrays)


def forecast(
    idata: Any,
    times: Any,
    *,
    var_names: str | list[str] | None = None,
    draws: int | None = None,
    n_particles: int | str = "auto",
    model: pm.Model | None = None,
    random_seed: Any = None,
) -> xr.Dataset:
    """Draw states and observations at ``times`` after the data, for each draw of the parameters.

    A ``MarkovProcess`` makes one transition to each of the times. Covariates must cover them. The other
    arguments are those of :func:`sample_states`.

    Returns
    -------
    xarray.Dataset
        For a variable ``y``, the states ``y_state`` and the observations ``y``.
    """
    smoother, variables = _prepare(idata, var_names, draws, n_particles, model, random_seed)
    arrays = {}
    for rv in variables:
        given = rv.owner.op.specification
        dynamics, theta = given.process._trace(given.dynamics.times.followed_by(times))
        engine, past = NumbaEngine(dynamics, False, given.dtype), len(given.dynamics.grid.ends)
        runs = [
            [array[past:].copy() for array in engine.simulate(values, smoother.rng, path)]
            for path, values in zip(
                smoother.paths(rv), _thetas(theta, dynamics.parameters, smoother.posterior), strict=True
            )
        ]
        states, observations = map(list, zip(*runs, strict=True))
        if lost := sum(not np.isfinite(state).all() for state in states):
            smoother.messages.append(f"{lost} of the {len(states)} forecasts of {rv.name!r} blew up, and hold NaN.")
        labels, dims = dynamics.times.labels[past:], list(smoother.model.named_vars_to_dims[rv.name])
        arrays[f"{rv.name}_state"] = smoother.states(rv, states, dynamics, labels)
        arrays[rv.name] = smoother.labelled(observations, dims, dynamics.observation_dtype, labels)
    return smoother.dataset(arrays)
