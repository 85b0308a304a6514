"""The paper's Lorenz '96 study (section 4.2), at the size of a laptop.

Run ``python -m pymc_anytime.studies.lorenz96 --help``.
"""

import argparse
import csv
import time
from pathlib import Path
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from matplotlib.figure import Figure

from pymc_anytime.api.sample_smc import sample_smc
from pymc_anytime.results.plots import plot_profile
from pymc_anytime.statespace.process import SDE, lorenz96
from pymc_anytime.statespace.variable import StateSpace
from pymc_anytime.studies.contention import first_worker_contested
from pymc_anytime.studies.table import read_table

TRUE_FORCING = 4.8801
PRIOR = (0, 7)
_BOOTSTRAP_PARTICLES, _TWISTED_PARTICLES = 4096, 128


def _process(forcing: Any, sensors: int) -> SDE:
    return lorenz96(forcing, dim=max(8, sensors), observe=range(sensors))


def likelihood_figure(
    times: np.ndarray, y: np.ndarray, near: tuple[float, float], points: int, truth: float | None, seed: int
) -> Figure:
    """Draw the stationary distribution, the log-likelihood and its compute time against F, far and ``near``."""
    forcing, rng = pt.dscalar("F"), np.random.default_rng(seed)
    process = _process(forcing, y.shape[1])
    graphs = [process.simulate(np.arange(0, 500, 0.1))[0]]
    graphs += [
        process.loglik(times, y, *kind)
        for kind in ((_BOOTSTRAP_PARTICLES, "bootstrap"), (_TWISTED_PARTICLES, "twisted"))
    ]
    simulate, bootstrap, twisted = (pm.compile([forcing], graph, mode="NUMBA", random_seed=seed) for graph in graphs)
    bootstrap(1.0)

    figure = Figure(figsize=(10, 8.5), layout="constrained")
    for axes, limits in zip(figure.subplots(3, 2, sharex="col").T, (PRIOR, near), strict=True):
        grid, edges = np.linspace(*limits, points), np.linspace(-7, 11, 181)
        counts = np.array([np.histogram(simulate(value)[1000:], edges)[0] for value in grid])
        axes[0].pcolormesh(
            grid, (edges[1:] + edges[:-1]) / 2, (counts / counts.max(axis=1, keepdims=True)).T, cmap="Greys"
        )
        estimates, seconds = np.empty(points), np.empty(points)
        # In random order, so that a passing load does not look like an effect of F.
        for place in rng.permutation(points):
            began = time.perf_counter()
            estimates[place] = bootstrap(grid[place])
            seconds[place] = time.perf_counter() - began
        axes[1].plot(
            grid, estimates, ".", color="0.6", markersize=3, label=f"bootstrap, {_BOOTSTRAP_PARTICLES:,} particles"
        )
        precise = np.array([twisted(value) for value in grid])
        axes[1].plot(grid, precise, ".", markersize=3, label=f"twisted, {_TWISTED_PARTICLES} particles")
        # A filter that has lost the path is far below the rest.
        depth = 40 if limits is near else 1.3 * (precise.max() - np.quantile(np.maximum(precise, -1e9), 0.05))
        axes[1].set_ylim(precise.max() - depth, precise.max() + 0.07 * depth)
        axes[2].plot(grid, 1000 * seconds, ".", color="0.4", markersize=3)
        for axis, label in zip(axes, ("state", "log-likelihood", "time of a bootstrap filter (ms)"), strict=True):
            axis.set_ylabel(label)
            if truth is not None:
                axis.axvline(truth, color="C3", linewidth=0.8)
        axes[2].set(xlabel="F", xlim=limits, ylim=(0, None))
    figure.axes[2].legend(markerscale=3)
    return figure


def comparison_figures(results: dict[str, Any], truth: float | None) -> tuple[Figure, Figure]:
    """Draw the posteriors of the runs side by side, and their compute profiles."""
    posteriors, profiles = Figure(figsize=(9, 3.2), layout="constrained"), Figure(figsize=(9, 4), layout="constrained")
    edges = np.histogram_bin_edges(
        np.concatenate([np.ravel(idata["posterior"]["F"]) for idata in results.values()]), 16
    )
    pairs = zip(posteriors.subplots(1, 2, sharex=True, sharey=True), profiles.subplots(2, 1, sharex=True), strict=True)
    for (name, idata), (histogram, profile) in zip(results.items(), pairs, strict=True):
        histogram.hist(np.ravel(idata["posterior"]["F"]), edges, density=True, color="0.6")
        histogram.set(title=name, xlabel="F", ylabel="posterior density")
        if truth is not None:
            histogram.axvline(truth, color="C3", linewidth=0.8)
        plot_profile(idata, ax=profile).set_title(f"{name}: {profile.get_title('left')}", loc="left")
    return posteriors, profiles


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="python -m pymc_anytime.studies.lorenz96", description=__doc__.splitlines()[0]
    )
    parser.add_argument(
        "data", nargs="?", type=Path, help="CSV file of the time and the first components; simulated by default"
    )
    parser.add_argument("--particles", type=int, default=128, help="parameter particles")
    parser.add_argument(
        "--moves", type=int, default=10, help="moves of the conventional run; the anytime run gets its time"
    )
    parser.add_argument("--method", choices=("auto", "bootstrap", "twisted"), default="auto", help="the filter")
    parser.add_argument("--points", type=int, default=200, help="values of F in each panel")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--output", type=Path, default=Path(), help="folder for the figures")
    return parser


def main(arguments: list[str] | None = None) -> None:
    """Run the study, print its results and save its three figures."""
    parser = _parser()
    options = parser.parse_args(arguments)
    if min(options.particles, options.points) < 2 or options.moves < 1:
        parser.error("--particles and --points must be at least 2, and --moves at least 1")
    truth = None if options.data else TRUE_FORCING
    try:
        if options.data:
            times, y = read_table(options.data)
        else:
            times = 0.4 * np.arange(26)
            y = pm.draw(_process(truth, 4).simulate(times)[1], random_seed=options.seed)
        with pm.Model() as model:
            StateSpace("y", _process(pm.Uniform("F", *PRIOR), y.shape[1]), times, y, method=options.method)
    except (OSError, ValueError, csv.Error) as error:
        parser.error(f"{options.data} cannot be used: {error}")
    print(
        f"{len(times)} times from {times[0]:g} to {times[-1]:g}, with {np.isfinite(y).sum()} observations.", flush=True
    )
    options.output.mkdir(parents=True, exist_ok=True)

    # As in the paper: one population of a fixed size, which resamples whenever data arrive.
    shared = {"draws": options.particles, "particles": options.particles, "threshold": 1, "chains": 1, "cores": 2}
    results: dict[str, Any] = {}
    with model, first_worker_contested():
        for name in ("conventional", "anytime"):
            pace = (
                {"anytime_budget": results["conventional"].attrs["sampling_time"]}
                if results
                else {"moves": options.moves}
            )
            settings: dict[str, Any] = shared | pace | {"progressbar": False, "compute_convergence_checks": False}
            idata = results[name] = sample_smc(random_seed=options.seed, **settings)
            draws, statistics = idata["posterior"]["F"], idata["sample_stats"]
            print(
                f"{name}: F = {float(draws.mean()):.4f} +/- {float(draws.std()):.4f}, log evidence "
                f"{float(statistics['log_marginal_likelihood'][0]):.2f}, {float(statistics['moves'].sum()):.0f} "
                f"moves a particle in {idata.attrs['sampling_time']:.0f} s, of which workers waited "
                f"{float(statistics['wait_time'].sum('stage').mean()):.1f} s.",
                flush=True,
            )
    centre = float(draws.mean())
    figures = likelihood_figure(times, y, (centre - 0.2, centre + 0.2), options.points, truth, options.seed)
    for name, figure in zip(
        ("likelihood", "posteriors", "profiles"), (figures, *comparison_figures(results, truth)), strict=True
    ):
        figure.savefig(options.output / f"lorenz96_{name}.png")
        print(f"Saved {options.output / f'lorenz96_{name}.png'}.")


if __name__ == "__main__":
    main()
