"""Pictures of hidden states and forecasts."""

import math
from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtri

from pymc_anytime.results.plots import ALARM, axes_for

# An observation stands out if its log density is below the median by this many times the lower quartile's distance, and
# by this many nats.
_ODD_QUARTILES, _ODD_NATS = 10, 5.0
# The data's panel shows up to this many streams, and is known by this label.
_MOST_STREAMS, _DATA = 8, "data"


def _component_names(array: xr.DataArray) -> list[str]:
    """Name each component by the labels of its axes, or by its place if those are mere numbers."""
    indexes = [array[dim].to_index() for dim in array.dims[3:]]
    if all(index.dtype.kind in "iu" for index in indexes):
        return [f"{array.name}[{place}]" if indexes else str(array.name) for place in range(math.prod(array.shape[3:]))]
    return [", ".join(map(str, labels)) for labels in product(*indexes)]


def _positions(array: xr.DataArray, dim: Any) -> np.ndarray:
    """Return the times along a dimension. Dates with a zone are as its clocks show them, not in UTC."""
    index = array[dim].to_index()
    return (index.tz_localize(None) if isinstance(index, pd.DatetimeIndex) else index).to_numpy()


def _plot_scores(states: xr.Dataset, name: str, times: np.ndarray, axes: np.ndarray, color: Any) -> None:
    """Plot a filter's scores, for each unit, and mark where the density is far below the usual."""
    sizes, densities = (
        states[f"{name}_{score}"].median(("chain", "draw")).to_numpy().reshape(len(times), -1)
        for score in ("ess", "log_density")
    )
    # A missing observation has a log density of zero.
    usual = densities[np.isfinite(densities) & (densities != 0)]
    low, middle = np.quantile(usual, [0.25, 0.5]) if usual.size else (0.0, 0.0)
    odd = densities < min(middle - _ODD_QUARTILES * (middle - low), middle - _ODD_NATS)
    shown = np.maximum(np.where(densities == 0, np.nan, densities), usual.min(initial=0.0) - _ODD_NATS)
    for axis, values, label in zip(axes, (sizes, shown), ("effective particles", "log density"), strict=False):
        axis.plot(times, values, ".-", color=color, linewidth=0.5, markersize=3)
        axis.plot(times[np.nonzero(odd)[0]], values[odd], "o", color=ALARM, label="stands out")
        axis.set_ylabel(label)
    if odd.any():
        axes[1].legend()


def _holds_data_of(coordinate: str, variable: str) -> bool:
    name = coordinate.removesuffix("_observed")
    return name != coordinate and (variable == name or variable.startswith(f"{name}_"))


def _plot_data(data: xr.DataArray, streams: Sequence[int], axis: Any) -> None:
    times = _positions(data, data.dims[0])
    names = data[data.dims[1]].to_numpy()
    for stream in streams:
        colour = "0.25" if len(streams) == 1 else f"C{stream}"
        axis.plot(times, data[:, stream], ".", color=colour, markersize=3, label=str(names[stream]))
    if len(streams) > 1:
        axis.legend(ncols=len(streams), fontsize="small")


def _plot_forecast_of_data(states: xr.Dataset, name: str, shown: bool, figure: Any, prob: float, color: Any) -> None:
    """Add a band to the figure's panel of data, if it has one, and the observations are forecast and not ``shown``."""
    for axis in [each for each in figure.axes if each.get_label() == _DATA and name in states and not shown][:1]:
        array = states[name].transpose("chain", "draw", ...)
        paths = array.to_numpy().reshape(-1, array.shape[2], math.prod(array.shape[3:]))[..., :_MOST_STREAMS]
        for low, high in np.nanquantile(paths, [(1 - prob) / 2, (1 + prob) / 2], axis=0).transpose(2, 0, 1):
            axis.fill_between(_positions(array, array.dims[2]), low, high, color=color, alpha=0.25, linewidth=0)


def plot_states(
    states: xr.Dataset,
    *,
    var_name: str | None = None,
    components: Sequence[int | str] | None = None,
    prob: float = 0.9,
    color: Any = "C0",
    axes: Any = None,
) -> np.ndarray:
    """Plot the median of each component over time, with a central band and a few paths.

    A new figure has a panel of the data on top, to which a forecast adds its band. Forecasts of the observations, as
    with ``var_name="y"``, follow the data in their own panels. For the result of :func:`filter_states`, two more
    panels show the effective particles and the log density of each observation, and mark those that stand out.

    Parameters
    ----------
    states : xarray.Dataset
        What :func:`sample_states`, :func:`filter_states` or :func:`forecast` returned.
    var_name : str, optional
        One of its variables, by default the first.
    components : sequence of int or str, optional
        Their places or their names. By default the first eight.
    prob : float
        The probability within the band.
    color : optional
        A Matplotlib colour.
    axes : array of Axes, optional
        One for each component. Pass those of an earlier call to add a forecast to smoothed states.

    Returns
    -------
    array of Axes
        Those of the components, and of any scores.
    """
    if not isinstance(states, xr.Dataset) or not states.data_vars:
        raise TypeError("states must be what sample_states, filter_states or forecast returned.")
    if not 0 < prob < 1:
        raise ValueError(f"prob must lie between 0 and 1, not {prob!r}.")
    if var_name is not None and var_name not in states:
        raise ValueError(f"var_name must be one of {list(states.data_vars)}, not {var_name!r}.")
    array = states[var_name or next(iter(states.data_vars))].transpose("chain", "draw", ...)
    times = _positions(array, array.dims[2])
    paths = array.to_numpy().reshape(-1, len(times), math.prod(array.shape[3:]))
    names, filtered = _component_names(array), str(array.name).removesuffix("_filtered")
    if unknown := [
        entry for entry in ([] if components is None else components) if isinstance(entry, str) and entry not in names
    ]:
        raise ValueError(f"components must be among {names}, not {unknown}.")
    components = range(min(len(names), 8)) if components is None else components
    places = [names.index(entry) if isinstance(entry, str) else entry for entry in components]
    count = len(places) + 2 * (f"{filtered}_log_density" in states)
    owner = max(
        (str(name) for name in states.coords if _holds_data_of(str(name), str(array.name))), key=len, default=None
    )
    data = None if owner is None else states[owner]
    of_the_data = owner == f"{array.name}_observed"
    # States are on another scale than the data, which get a panel of their own above them.
    above = axes is None and data is not None and not of_the_data
    axes = axes_for(axes, count + above, 1, (8, 2.8 if count + above == 1 else 1.6))
    if data is not None and above:
        axes[0].set(label=_DATA, ylabel=_DATA)
        _plot_data(data, range(min(data.shape[1], _MOST_STREAMS)), axes[0])
        axes = axes[1:]
    _plot_forecast_of_data(states, str(owner).removesuffix("_observed"), of_the_data, axes[0].figure, prob, color)
    if count > len(places):
        _plot_scores(states, filtered, times, axes[len(places) :], color)
    for axis, component in zip(axes, places, strict=False):
        low, middle, high = np.nanquantile(paths[..., component], [(1 - prob) / 2, 0.5, (1 + prob) / 2], axis=0)
        if count > len(places):
            # These paths are means, so the filter's own spread widens the band.
            spreads = states[f"{array.name}_sd"].transpose(*array.dims).to_numpy().reshape(paths.shape)[..., component]
            reach = ndtri((1 + prob) / 2) * np.sqrt(
                np.nanmean(spreads**2, axis=0) + np.nanvar(paths[..., component], axis=0)
            )
            low, high = middle - reach, middle + reach
        first = not axis.collections
        axis.fill_between(
            times, low, high, color=color, alpha=0.25, linewidth=0, label=f"{prob:.0%} band" if first else None
        )
        axis.plot(times, paths[:: -(-len(paths) // 3), :, component].T, color=color, alpha=0.35, linewidth=0.5)
        axis.plot(times, middle, color=color, label="median" if first else None)
        axis.set_ylabel(names[component])
        if data is not None and of_the_data and first:
            _plot_data(data, [component], axis)
    last, dated = axes[count - 1].xaxis, times.dtype.kind in "MO"
    last.set_label_text("date" if dated else "time")
    if dated:
        from matplotlib.dates import ConciseDateFormatter

        last.set_major_formatter(ConciseDateFormatter(last.get_major_locator()))
    axes[0].legend()
    return axes
