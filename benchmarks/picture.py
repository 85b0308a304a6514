"""Draws the picture of error against time that opens docs/performance.md."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FormatStrFormatter, NullFormatter

STYLES = {
    "pymc-anytime": {"color": "C0", "marker": "o", "markersize": 4},
    "stock PyMC": {"color": "C1", "marker": "s", "linestyle": ""},
    "BlackJAX": {"color": "C2", "marker": "^", "linestyle": ""},
    "particles": {"color": "C4", "marker": "D", "linestyle": ""},
}


def draw_race(problems, path):
    """``problems`` has, by problem and sampler, some pairs of seconds and error."""
    figure = Figure(figsize=(8.4, 5), dpi=110, layout="constrained")
    for axis, (name, samplers) in zip(
        figure.subplots(2, 3, sharex=True, sharey=True).flat, problems.items(), strict=True
    ):
        for sampler, style in STYLES.items():
            if sampler in samplers:
                axis.loglog(*np.transpose(samplers[sampler]), label=sampler, **style)
        axis.set_title(name, fontsize=11)
        axis.xaxis.set(major_formatter=FormatStrFormatter("%g"), minor_formatter=NullFormatter())
        axis.grid(alpha=0.25)
        axis.spines[["top", "right"]].set_visible(False)
    figure.legend(*axis.get_legend_handles_labels(), loc="outside upper center", ncols=len(STYLES), frameon=False)
    figure.supxlabel("seconds for one chain on one core", fontsize=11)
    figure.supylabel("RMS error of the log evidence", fontsize=11)
    figure.savefig(path)
