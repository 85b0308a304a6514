"""Pictures of a run and of hidden states."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from pymc_anytime.target.compat import get_group

_BUSY, _WAITING = "#c9d6e3", "#b2432f"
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


def plot_states(
    states: xr.Dataset,
    *,
    var_name: str | None = None,
    components: Sequence[int] | None = None,
    prob: float = 0.9,
    color: Any = "C0",
    axes: Any = None,
) -> np.ndarray:
    """Plot the median of each component over time, with a central band and a few paths.

    Parameters
    ----------
    states : xarray.Dataset
        What :func:`sample_states` or :func:`forecast` returned.
    var_name : str, optional
        One of its variables, by default the first.
    components : sequence of int, optional
        By default the first eight.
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
        raise TypeError("states must be what sample_states or forecast returned.")
    if not 0 < prob < 1:
        raise ValueError(f"prob must lie between 0 and 1, not {prob!r}.")
    if var_name is not None and var_name not in states:
        raise ValueError(f"var_name must be one of {list(states.data_vars)}, not {var_name!r}.")
    array = states[var_name or next(iter(states.data_vars))].transpose("chain", "draw", ...)
    times, paths = (
        array[array.dims[2]].to_numpy(),
        array.to_numpy().reshape(-1, array.shape[2], int(np.prod(array.shape[3:]))),
    )
    components = range(min(paths.shape[2], 8)) if components is None else components
    axes = _axes(axes, len(components), 1, (8, 2.8 if len(components) == 1 else 1.6))
    for axis, component in zip(axes, components, strict=False):
        low, middle, high = np.nanquantile(paths[..., component], [(1 - prob) / 2, 0.5, (1 + prob) / 2], axis=0)
        first = not axis.collections
        axis.fill_between(
            times, low, high, color=color, alpha=0.25, linewidth=0, label=f"{prob:.0%} band" if first else None
        )
        axis.plot(times, paths[:: -(-len(paths) // 3), :, component].T, color=color, alpha=0.35, linewidth=0.5)
        axis.plot(times, middle, color=color, label="median" if first else None)
        axis.set_ylabel(f"{array.name}[{component}]" if array.ndim > 3 else array.name)
    last, dated = axes[len(components) - 1].xaxis, times.dtype.kind in "MO"
    last.set_label_text("date" if dated else "time")
    if dated:
        from matplotlib.dates import ConciseDateFormatter

        last.set_major_formatter(ConciseDateFormatter(last.get_major_locator()))
    axes[0].legend()
    return axes
