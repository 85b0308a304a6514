"""Draws the picture of the README from the paper's Gamma study."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy import stats

from pymc_anytime.studies import gamma

figure = Figure(figsize=(8.4, 2.9), dpi=110, layout="constrained")
edges = gamma.BIN * np.arange(0, 2561, 64)
grid = np.linspace(0, edges[-1], 300)
panels = (
    ("One chain, stopped on the clock", 1, "#b2432f"),
    ("Two chains in turn, dropping the one being moved", 2, "C0"),
)
for axis, (title, size, colour) in zip(figure.subplots(1, 2, sharey=True), panels, strict=True):
    waiting, active = gamma.simulate(1, size, 2**18, np.array([200]), seed=0)
    counts = (waiting if size > 1 else active)[0]
    mean = gamma.BIN * counts @ (0.5 + np.arange(len(counts))) / counts.sum()
    heights = counts[:2560].reshape(-1, 64).sum(axis=1) / counts.sum() / np.diff(edges)
    axis.stairs(heights, edges, fill=True, color=colour, alpha=0.6, label=f"draws, mean {mean:.2f}")
    axis.plot(grid, stats.gamma.pdf(grid, gamma.SHAPE, scale=gamma.SCALE), "k", label="target, mean 1.00")
    axis.set(xlabel="x (a move from x takes a time proportional to x)", xlim=(0, edges[-1]))
    axis.set_title(title, fontsize=11)
    axis.legend(frameon=False)
    axis.spines[["top", "right"]].set_visible(False)
figure.axes[0].set_ylabel("density")
figure.savefig(Path(__file__).with_suffix(".png"))
