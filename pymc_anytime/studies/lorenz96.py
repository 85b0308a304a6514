"""The paper's Lorenz '96 study (section 4.2), at the size of a laptop.

The forcing F is inferred twice while another job competes with one worker: with a fixed number of moves, and then with
the time that this took as a budget. The figures show the likelihood, the two posteriors, and how long workers waited.

Run ``python -m pymc_anytime.studies.lorenz96 --help``.
"""

import argparse
import csv
import time
from collections.abc import Callable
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

TRUE_FORCING = 4.8801  # of the paper's data, and of those that are simulated here
PRIOR = (0, 7)  # the limits of the forcing's uniform prior, as in the paper
_LEAST_COMPONENTS = 8  # of the state, as in the paper; data with more columns get one for each

# Simulated data.
_SENSORS = 4  # the components that are observed, as in the paper
_TIMES = 0.4 * np.arange(26)  # in the model's unit of time, from 0 to 10

# The figure of the likelihood.
_BOOTSTRAP_PARTICLES = 4096  # more would lower the noise, but each point of a panel runs a filter
_TWISTED_PARTICLES = 128  # far fewer suffice for a filter that looks ahead
_NEAR_REACH = 0.2  # of the right column, in F, to either side of the posterior mean
_NEAR_DEPTH = 40  # nats below the highest log-likelihood that the right column shows
_LOWEST_LOG_LIKELIHOOD = -1e9  # stands for -inf, of which no quantile can be taken
_LONG_PATH_TIMES = np.arange(0, 500, 0.1)  # at which one path is read for the stationary distribution
_TRANSIENT = 1000  # of those times are dropped, in which the path leaves its start
_STATE_EDGES = np.linspace(-7, 11, 181)  # of that distribution's bins, which span the attractor

_POSTERIOR_BINS = 16  # of a histogram, which has about as many draws as there are particles


def _process(forcing: Any, sensors: int) -> SDE:
    return lorenz96(forcing, dim=max(_LEAST_COMPONENTS, sensors), observe=range(sensors))


def _mark_truth(axis: Any, truth: float | None) -> None:
    if truth is not None:
        axis.axvline(truth, color="C3", linewidth=0.8)


def _plot_stationary(axis: Any, forcings: np.ndarray, simulate: Callable[[float], np.ndarray]) -> None:
    """Shade the distribution of the state along one long path, for each forcing."""
    counts = np.array([np.histogram(simulate(forcing)[_TRANSIENT:], _STATE_EDGES)[0] for forcing in forcings])
    centres = (_STATE_EDGES[1:] + _STATE_EDGES[:-1]) / 2
    shades = counts / counts.max(axis=1, keepdims=True)
    axis.pcolormesh(forcings, centres, shades.T, cmap="Greys")


def _timed_estimates(
    estimate: Callable[[float], float], forcings: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Return the log-likelihood at each forcing, and the seconds that it took."""
    estimates = np.empty(len(forcings))
    seconds = np.empty(len(forcings))
    # In random order, so that a passing load does not look like an effect of F.
    for place in rng.permutation(len(forcings)):
        began = time.perf_counter()
        estimates[place] = estimate(forcings[place])
        seconds[place] = time.perf_counter() - began
    return estimates, seconds


def _plot_likelihoods(axis: Any, forcings: np.ndarray, bootstrap: np.ndarray, twisted: np.ndarray, near: bool) -> None:
    """Plot both filters' log-likelihoods, ``near`` the posterior or over the whole prior."""
    bootstrap_label = f"bootstrap, {_BOOTSTRAP_PARTICLES:,} particles"
    axis.plot(forcings, bootstrap, ".", color="0.6", markersize=3, label=bootstrap_label)
    axis.plot(forcings, twisted, ".", markersize=3, label=f"twisted, {_TWISTED_PARTICLES} particles")
    highest = twisted.max()
    # A filter that has lost the path is far below the rest, so the lowest few values do not set the scale.
    low = np.quantile(np.maximum(twisted, _LOWEST_LOG_LIKELIHOOD), 0.05)
    depth = _NEAR_DEPTH if near else 1.3 * (highest - low)
    axis.set_ylim(highest - depth, highest + 0.07 * depth)


def likelihood_figure(
    times: np.ndarray, y: np.ndarray, near: tuple[float, float], points: int, truth: float | None, seed: int
) -> Figure:
    """Draw the stationary distribution, the log-likelihood and its compute time against F, far and ``near``."""
    rng = np.random.default_rng(seed)
    forcing = pt.dscalar("F")
    process = _process(forcing, y.shape[1])

    def compiled(graph: Any) -> Callable[[float], Any]:
        return pm.compile([forcing], graph, mode="NUMBA", random_seed=seed)

    long_path, _ = process.simulate(_LONG_PATH_TIMES)
    simulate = compiled(long_path)
    bootstrap = compiled(process.loglik(times, y, _BOOTSTRAP_PARTICLES, "bootstrap"))
    twisted = compiled(process.loglik(times, y, _TWISTED_PARTICLES, "twisted"))
    # The first call compiles, and must not be timed.
    bootstrap(1.0)

    figure = Figure(figsize=(10, 8.5), layout="constrained")
    panels = figure.subplots(3, 2, sharex="col")
    for column, limits in zip(panels.T, (PRIOR, near), strict=True):
        state_axis, likelihood_axis, time_axis = column
        forcings = np.linspace(*limits, points)
        _plot_stationary(state_axis, forcings, simulate)
        noisy, seconds = _timed_estimates(bootstrap, forcings, rng)
        precise = np.array([twisted(value) for value in forcings])
        _plot_likelihoods(likelihood_axis, forcings, noisy, precise, near=limits is near)
        time_axis.plot(forcings, 1000 * seconds, ".", color="0.4", markersize=3)
        for axis, label in zip(column, ("state", "log-likelihood", "time of a bootstrap filter (ms)"), strict=True):
            axis.set_ylabel(label)
            _mark_truth(axis, truth)
        time_axis.set(xlabel="F", xlim=limits, ylim=(0, None))
    panels[1, 0].legend(markerscale=3)
    return figure


def comparison_figures(results: dict[str, Any], truth: float | None) -> tuple[Figure, Figure]:
    """Draw the posteriors of the runs side by side, and their compute profiles."""
    draws = {name: np.ravel(idata["posterior"]["F"]) for name, idata in results.items()}
    edges = np.histogram_bin_edges(np.concatenate(list(draws.values())), _POSTERIOR_BINS)
    posteriors = Figure(figsize=(9, 3.2), layout="constrained")
    for name, axis in zip(results, posteriors.subplots(1, 2, sharex=True, sharey=True), strict=True):
        axis.hist(draws[name], edges, density=True, color="0.6")
        axis.set(title=name, xlabel="F", ylabel="posterior density")
        _mark_truth(axis, truth)

    profiles = Figure(figsize=(9, 4), layout="constrained")
    for name, axis in zip(results, profiles.subplots(2, 1, sharex=True), strict=True):
        plot_profile(results[name], ax=axis)
        axis.set_title(f"{name}: {axis.get_title('left')}", loc="left")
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


def _load_data(options: argparse.Namespace) -> tuple[np.ndarray, np.ndarray]:
    """Return the times and the observations of the user's table, or else simulated ones."""
    if options.data:
        return read_table(options.data)
    _, observations = _process(TRUE_FORCING, _SENSORS).simulate(_TIMES)
    return _TIMES, pm.draw(observations, random_seed=options.seed)


def _fit(name: str, options: argparse.Namespace, **effort: Any) -> Any:
    """Fit the model in context with the ``effort`` of some moves or of a budget, and print a summary."""
    # As in the paper: one population of a fixed size, which resamples whenever data arrive.
    idata = sample_smc(
        draws=options.particles,
        particles=options.particles,
        threshold=1,
        chains=1,
        cores=2,
        random_seed=options.seed,
        progressbar=False,
        compute_convergence_checks=False,
        **effort,
    )
    draws = idata["posterior"]["F"]
    statistics = idata["sample_stats"]
    log_evidence = float(statistics["log_marginal_likelihood"][0])
    moves = float(statistics["moves"].sum())
    waited = float(statistics["wait_time"].sum("stage").mean())
    print(
        f"{name}: F = {float(draws.mean()):.4f} +/- {float(draws.std()):.4f}, log evidence {log_evidence:.2f}, "
        f"{moves:.0f} moves a particle in {idata.attrs['sampling_time']:.0f} s, "
        f"of which workers waited {waited:.1f} s.",
        flush=True,
    )
    return idata


def main(arguments: list[str] | None = None) -> None:
    """Run the study, print its results and save its three figures."""
    parser = _parser()
    options = parser.parse_args(arguments)
    if min(options.particles, options.points) < 2 or options.moves < 1:
        parser.error("--particles and --points must be at least 2, and --moves at least 1")
    try:
        times, y = _load_data(options)
        with pm.Model() as model:
            forcing = pm.Uniform("F", *PRIOR)
            StateSpace("y", _process(forcing, y.shape[1]), times, y, method=options.method)
    except (OSError, ValueError, csv.Error) as error:
        parser.error(f"{options.data} cannot be used: {error}")
    print(
        f"{len(times)} times from {times[0]:g} to {times[-1]:g}, with {np.isfinite(y).sum()} observations.", flush=True
    )
    options.output.mkdir(parents=True, exist_ok=True)

    with model, first_worker_contested():
        conventional = _fit("conventional", options, moves=options.moves)
        anytime = _fit("anytime", options, anytime_budget=conventional.attrs["sampling_time"])

    truth = None if options.data else TRUE_FORCING
    centre = float(anytime["posterior"]["F"].mean())
    near = (centre - _NEAR_REACH, centre + _NEAR_REACH)
    likelihood = likelihood_figure(times, y, near, options.points, truth, options.seed)
    posteriors, profiles = comparison_figures({"conventional": conventional, "anytime": anytime}, truth)
    for name, figure in {"likelihood": likelihood, "posteriors": posteriors, "profiles": profiles}.items():
        path = options.output / f"lorenz96_{name}.png"
        figure.savefig(path)
        print(f"Saved {path}.")


if __name__ == "__main__":
    main()
