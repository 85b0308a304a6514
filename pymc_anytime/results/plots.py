"""Pictures of a run."""

from typing import Any

import numpy as np
import xarray as xr

from pymc_anytime.compat.versions import get_group

_BUSY, ALARM = "#c9d6e3", "#b2432f"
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


def axes_for(given: Any, count: int, columns: int, size: tuple[float, float]) -> np.ndarray:
    """Return the axes that the user has ``given``, or those of a new figure whose panels have this ``size``."""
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
    axes = axes_for(axes, len(names), 2, (4.2, 2.4))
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
    (axis,), shown = axes_for(ax, 1, 1, (6.0, 3.0))[:1], []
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
    (ax,) = axes_for(ax, 1, 1, (8, min(1.3 + 0.3 * len(busy), 7)))
    for worker, (works, waits) in enumerate(zip(busy, waiting, strict=True)):
        ends = np.cumsum(works + waits)
        for starts, lengths, colour, label in (
            (ends - waits - works, works, _BUSY, "busy"),
            (ends - waits, waits, ALARM, "waiting"),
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
