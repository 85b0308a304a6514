"""Pictures of a run: its stages, its passes, and when its workers waited."""

import math
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from pymc_anytime.compat.major_versions import get_group

ALARM = "#b2432f"  # a red, for what the reader should notice
_BUSY = "#c9d6e3"  # a pale blue, beside which the red stands out
_WIDE_RANGE = 10  # the ratio of the largest value to the least, beyond which a logarithmic scale shows more
_MARGIN_HEIGHT = 0.4  # inches of a figure, for the labels below its panels
_BAR_HEIGHT = 0.8  # of a worker's row in the profile, which leaves a gap to the next


class _StagePanel(NamedTuple):
    """How a statistic of the stages is shown."""

    label: str
    may_be_logarithmic: bool


_PANELS = {
    "beta": _StagePanel("beta (share of the likelihood)", may_be_logarithmic=True),
    "ess": _StagePanel("effective particles", may_be_logarithmic=True),
    "moves": _StagePanel("moves for each particle", may_be_logarithmic=True),
    "accept_rate": _StagePanel("acceptance rate", may_be_logarithmic=False),
    "n_particles": _StagePanel("state particles", may_be_logarithmic=True),
    "loglik_sd": _StagePanel("sd of the log-likelihood", may_be_logarithmic=False),
}


def _stages(idata: Any) -> xr.Dataset:
    statistics = get_group(idata, "sample_stats")
    if statistics is None or "busy_time" not in statistics:
        raise ValueError("idata must be a result of sample_smc with anytime_budget or moves: it has no stages.")
    return statistics


def checked_axes(given: Any, count: int) -> np.ndarray:
    """Return one or several axes as a flat array, which must have at least ``count`` of them."""
    axes = np.ravel(np.array(given, dtype=object))
    if len(axes) < count:
        raise ValueError(f"This plot needs {count} axes, and got {len(axes)}.")
    return axes


def axes_for(given: Any, count: int, columns: int, size: tuple[float, float]) -> np.ndarray:
    """Return the axes that the user has ``given``, or those of a new figure with panels of this ``size`` in inches."""
    if given is None:
        import matplotlib.pyplot as plt

        rows = math.ceil(count / columns)
        width, height = size
        figure_size = (columns * width, _MARGIN_HEIGHT + rows * height)
        _, given = plt.subplots(rows, columns, figsize=figure_size, sharex=True, layout="constrained")
    return checked_axes(given, count)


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
    columns = 2
    axes = axes_for(axes, len(names), columns, size=(4.2, 2.4))
    for axis, name in zip(axes, names, strict=False):
        panel = _PANELS[name]
        values = statistics[name]
        for chain in statistics["chain"].to_numpy():
            axis.plot(statistics["stage"], values.sel(chain=chain), ".-", label=f"chain {chain}")
        logarithmic = panel.may_be_logarithmic and values.min() > 0 and values.max() > _WIDE_RANGE * values.min()
        axis.set(ylabel=panel.label, yscale="log" if logarithmic else "linear")
        axis.xaxis.get_major_locator().set_params(integer=True)
    for axis in axes[len(names) - columns : len(names)]:
        axis.set_xlabel("stage")
    axes[0].legend()
    return axes


def _plot_passes_of_chain(axis: Any, passes: xr.Dataset, label: str) -> list[float]:
    """Plot one chain's passes, and return the ends of the bars that must lie within the picture."""
    times = passes["time"].to_numpy()
    values = passes["log_marginal_likelihood"].to_numpy()
    sound = passes["sound"].to_numpy()
    errors = np.nan_to_num(2 * passes["log_marginal_likelihood_se"].to_numpy(), posinf=0)
    bars = axis.errorbar(times, values, errors, fmt="o-", label=label)
    colour = bars.lines[0].get_color()
    failed = sound == 0
    axis.plot(times[failed], values[failed], "o", color=colour, markerfacecolor="white", zorder=3)

    returned = np.arange(len(times)) == passes["returned"].item()
    visible = (sound == 1) | returned
    return [*(values - errors)[visible], *(values + errors)[visible]]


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
    passes = get_group(idata, "passes")
    if passes is None:
        raise ValueError("idata must be a result of sample_smc from version 0.3 on: it has no group of passes.")
    axis = axes_for(ax, count=1, columns=1, size=(6.0, 3.0))[0]
    ends = []
    for chain in passes["chain"].to_numpy():
        ends += _plot_passes_of_chain(axis, passes.sel(chain=chain), f"chain {chain}")
    if np.isfinite(ends).all() and np.ptp(ends) > 0:
        margin = np.ptp(ends) / 2
        axis.set_ylim(min(ends) - margin, max(ends) + margin)
    axis.set(xlabel="time (s)", ylabel="log evidence", xscale="log")
    axis.ticklabel_format(axis="y", useOffset=False)
    axis.legend()
    return axis


def _by_worker_and_stage(seconds: xr.DataArray) -> np.ndarray:
    """Return one chain's seconds, without the workers of other chains, and with zero for stages that it lacks."""
    return seconds.dropna("worker", how="all").fillna(0).to_numpy().T


def _plot_spans(axis: Any, worker: int, starts: np.ndarray, lengths: np.ndarray, colour: str, label: str) -> None:
    """Draw spans of time in a worker's row. Only the first worker's appear in the legend."""
    axis.broken_barh(
        np.column_stack([starts, lengths]),
        (worker - _BAR_HEIGHT / 2, _BAR_HEIGHT),
        color=colour,
        linewidth=0,
        label=label if worker == 0 else None,
    )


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
    busy = _by_worker_and_stage(statistics["busy_time"].sel(chain=chain))
    waiting = _by_worker_and_stage(statistics["wait_time"].sel(chain=chain))
    height = min(1.3 + 0.3 * len(busy), 7)  # inches, which grow with the workers until they fill a page
    (ax,) = axes_for(ax, count=1, columns=1, size=(8, height))
    for worker, (works, waits) in enumerate(zip(busy, waiting, strict=True)):
        ends = np.cumsum(works + waits)
        _plot_spans(ax, worker, ends - waits - works, works, _BUSY, "busy")
        _plot_spans(ax, worker, ends - waits, waits, ALARM, "waiting")
    ax.set(xlabel="time (s)", ylabel="worker", ylim=(len(busy) - 0.5, -0.5), xlim=(0, None))
    ax.set_title(f"{waiting.sum() / (busy + waiting).sum():.1%} of the time spent waiting", loc="left")
    ax.yaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)
    ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False, borderaxespad=0)
    return ax
