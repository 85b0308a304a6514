"""Pictures of a run and of hidden states."""

import math
from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import ndtri

from pymc_anytime.model.compat import get_group

_BUSY, _WAITING = "#c9d6e3", "#b2432f"
# An observation stands out if its log density is below the median by this many times the lower quartile's distance, and
# by this many nats.
_ODD_QUARTILES, _ODD_NATS = 10, 5.0
# A panel for each statistic: its label, and whether its scale is logarithmic.
_PANELS = {
    "beta": ("beta (share of the likelihood)", True),
    "ess": ("effective particles", True),
    "moves": ("moves for each particle", True),
    "accept_rate": ("acceptance rate", False),
    "n_particles": ("state particles", True),
    "loglik_sd": ("sd of the log-likelihood", False),
}


def _stages(idata: Any) -> xr.Dataset:
    statistics = get_group(idata, "sample_stats")
    if statistics is None or "busy_time" not in statistics:
        raise ValueError("idata must be a result of sample_smc with anytime_budget or moves: it has no stages.")
    return statistics


def _axes(given: Any, count: int, columns: int, size: tuple[float, float]) -> np.ndarray:
    if given is None:
        import matplotlib.pyplot as plt

        rows = -(-count // columns)
        figure_size = columns * size[0], 0.4 + rows * size[1]
        given = plt.subplots(rows, columns, figsize=figure_size, sharex=True, layout="constrained")[1]
    axes = np.ravel(np.array(given, dtype=object))
    if len(axes) < count:
        raise ValueError(f"This plot needs {count} axes, and got {len(axes)}.")
    return axes


def plot_stages(idata: Any, *, axes: Any = None) -> np.ndarray:
    """Plot an SMC run stage by stage, with a line for each chain.

    Parameters
    ----------
    idata : DataTree or InferenceData
        A result of ``sample_smc``.
    axes : array of Axes, optional
        Four of them, or six for SMC². By default a new figure is made.

    Returns
    -------
    array of Axes
    """
    statistics = _stages(idata)
    names = [name for name in _PANELS if name in statistics]
    axes = _axes(axes, len(names), 2, (4.2, 2.4))
    for axis, name in zip(axes, names, strict=False):
        label, logarithmic = _PANELS[name]
        for chain in statistics["chain"].to_numpy():
            axis.plot(statistics["stage"], statistics[name].sel(chain=chain), ".-", label=f"chain {chain}")
        wide = logarithmic and statistics[name].max() > 10 * statistics[name].min() > 0
        axis.set(ylabel=label, yscale="log" if wide else "linear")
        axis.xaxis.get_major_locator().set_params(integer=True)
    for axis in axes[len(names) - 2 : len(names)]:
        axis.set_xlabel("stage")
    axes[0].legend()
    return axes


def plot_passes(idata: Any, *, ax: Any = None) -> Any:
    """Plot each pass's log evidence against the time spent, to show whether the answer has settled.

    The bars reach two standard errors. A pass that failed a check is hollow, and may lie outside the picture.

    Parameters
    ----------
    idata : DataTree or InferenceData
        A result of ``sample_smc``.
    ax : Axes, optional
        By default a new figure is made.

    Returns
    -------
    Axes
    """
    if (passes := get_group(idata, "passes")) is None:
        raise ValueError("idata must be a result of sample_smc from version 0.3 on: it has no group of passes.")
    (axis,), shown = _axes(ax, 1, 1, (6.0, 3.0))[:1], []
    for chain in passes["chain"].to_numpy():
        own = passes.sel(chain=chain)
        times, values, sound = (own[name].to_numpy() for name in ("time", "log_marginal_likelihood", "sound"))
        errors = np.nan_to_num(2 * own["log_marginal_likelihood_se"].to_numpy(), posinf=0)
        colour = axis.errorbar(times, values, errors, fmt="o-", label=f"chain {chain}").lines[0].get_color()
        axis.plot(times[sound == 0], values[sound == 0], "o", color=colour, markerfacecolor="white", zorder=3)
        chosen = (sound == 1) | (np.arange(len(times)) == own["returned"].item())
        shown += [*(values - errors)[chosen], *(values + errors)[chosen]]
    if np.isfinite(shown).all() and (margin := np.ptp(shown) / 2):
        axis.set_ylim(min(shown) - margin, max(shown) + margin)
    axis.set(xlabel="time (s)", ylabel="log evidence", xscale="log")
    axis.ticklabel_format(axis="y", useOffset=False)
    axis.legend()
    return axis


def plot_profile(idata: Any, *, chain: int = 0, ax: Any = None) -> Any:
    """Plot the compute profile of one chain: when each worker was busy, and when it waited for others.

    A stage's waiting is drawn at its end.

    Parameters
    ----------
    idata : DataTree or InferenceData
        A result of ``sample_smc``.
    chain : int
        The chain.
    ax : Axes, optional
        By default a new figure is made.

    Returns
    -------
    Axes
    """
    statistics = _stages(idata)
    if chain not in statistics["chain"]:
        raise ValueError(f"chain must be one of {statistics['chain'].to_numpy().tolist()}, not {chain!r}.")
    busy, waiting = (
        statistics[name].sel(chain=chain).dropna("worker", how="all").fillna(0).to_numpy().T
        for name in ("busy_time", "wait_time")
    )
    (ax,) = _axes(ax, 1, 1, (8, min(1.3 + 0.3 * len(busy), 7)))
    for worker, (works, waits) in enumerate(zip(busy, waiting, strict=True)):
        ends = np.cumsum(works + waits)
        for starts, lengths, colour, label in (
            (ends - waits - works, works, _BUSY, "busy"),
            (ends - waits, waits, _WAITING, "waiting"),
        ):
            ax.broken_barh(
                np.column_stack([starts, lengths]),
                (worker - 0.4, 0.8),
                color=colour,
                linewidth=0,
                label=None if worker else label,
            )
    ax.set(xlabel="time (s)", ylabel="worker", ylim=(len(busy) - 0.5, -0.5), xlim=(0, None))
    ax.set_title(f"{waiting.sum() / (busy + waiting).sum():.1%} of the time spent waiting", loc="left")
    ax.yaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)
    ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False, borderaxespad=0)
    return ax


def _component_names(array: xr.DataArray) -> list[str]:
    """Name each component by the labels of its axes, or by its place if those are mere numbers."""
    indexes = [array[dim].to_index() for dim in array.dims[3:]]
    if all(index.dtype.kind in "iu" for index in indexes):
        return [f"{array.name}[{place}]" if indexes else str(array.name) for place in range(math.prod(array.shape[3:]))]
    return [", ".join(map(str, labels)) for labels in product(*indexes)]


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
        axis.plot(times[np.nonzero(odd)[0]], values[odd], "o", color=_WAITING, label="stands out")
        axis.set_ylabel(label)
    if odd.any():
        axes[1].legend()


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

    For the result of :func:`filter_states`, two more panels show the effective particles and the log density of each
    observation, and mark the observations that stand out.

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
    """
    if not isinstance(states, xr.Dataset) or not states.data_vars:
        raise TypeError("states must be what sample_states, filter_states or forecast returned.")
    if not 0 < prob < 1:
        raise ValueError(f"prob must lie between 0 and 1, not {prob!r}.")
    if var_name is not None and var_name not in states:
        raise ValueError(f"var_name must be one of {list(states.data_vars)}, not {var_name!r}.")
    array = states[var_name or next(iter(states.data_vars))].transpose("chain", "draw", ...)
    times, paths = (
        array[array.dims[2]].to_numpy(),
        array.to_numpy().reshape(-1, array.shape[2], int(np.prod(array.shape[3:]))),
    )
    names, filtered = _component_names(array), str(array.name).removesuffix("_filtered")
    if unknown := [
        entry for entry in ([] if components is None else components) if isinstance(entry, str) and entry not in names
    ]:
        raise ValueError(f"components must be among {names}, not {unknown}.")
    components = range(min(len(names), 8)) if components is None else components
    places = [names.index(entry) if isinstance(entry, str) else entry for entry in components]
    count = len(places) + 2 * (f"{filtered}_log_density" in states)
    axes = _axes(axes, count, 1, (8, 2.8 if count == 1 else 1.6))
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
    last, dated = axes[count - 1].xaxis, times.dtype.kind in "MO"
    last.set_label_text("date" if dated else "time")
    if dated:
        from matplotlib.dates import ConciseDateFormatter

        last.set_major_formatter(ConciseDateFormatter(last.get_major_locator()))
    axes[0].legend()
    return axes
