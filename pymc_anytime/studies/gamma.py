"""The paper's simulation study (section 4.1), on the virtual clock.

The target is Gamma(k, theta), and a move from x takes a Gamma(x**p / theta, theta) time. One chain that
is stopped on the clock then follows Gamma(k + p, theta). Of K+1 chains, the K waiting ones follow the target.

Run ``python -m pymc_anytime.studies.gamma --help``.
"""

import argparse
import math
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from scipy import stats

from pymc_anytime.compiled.jit import cached, inlined, source_digest
from pymc_anytime.core.clock import VirtualClock, read, spend
from pymc_anytime.core.schedule import ACTIVE, new_rota, serial_schedule
from pymc_anytime.workers.limits import available_cores

SHAPE, SCALE, CORRELATION = 2.0, 0.5, 0.5
DEGREES = (0, 1, 2, 3)
SIZES = (2, 4, 8, 16, 32)

# States are tabulated against their normal scores, and counted in bins to compare distributions.
_LARGEST_SCORE, _TABLE_STEP = 8.0, 1 / 1024
BIN, _BINS = 1 / 512, 8192


class _Chains(NamedTuple):
    scores: np.ndarray
    states: np.ndarray  # one more than the chains: the last is where the active chain's move began
    table: np.ndarray
    degree: int
    clock: np.ndarray
    rng: Any


@inlined
def _state(table: np.ndarray, score: float) -> float:
    place = (min(max(score, -_LARGEST_SCORE), _LARGEST_SCORE) + _LARGEST_SCORE) / _TABLE_STEP
    below = int(place)
    return table[below] + (place - below) * (table[below + 1] - table[below])


@inlined
def _move(chains: _Chains, index: int) -> None:
    chains.states[-1] = before = chains.states[index]
    spend(chains.clock, SCALE * chains.rng.standard_gamma(before**chains.degree / SCALE))
    chains.scores[index] = (
        CORRELATION * chains.scores[index] + math.sqrt(1 - CORRELATION**2) * chains.rng.standard_normal()
    )
    chains.states[index] = _state(chains.table, chains.scores[index])


@inlined
def _now(chains: _Chains) -> float:
    return read(chains.clock)


_rotate = inlined(serial_schedule(_move, _now))


def _count_states(
    chains: _Chains, rotas: np.ndarray, scores: np.ndarray, clocks: np.ndarray, counts: np.ndarray, times: np.ndarray
) -> None:
    """Run each row of ``scores`` as one process, and count its waiting and active states at the ``times``."""
    size = scores.shape[1]
    for process in range(len(scores)):
        chains.clock[:] = clocks
        chains.scores[:] = scores[process]
        for index in range(size):
            chains.states[index] = _state(chains.table, scores[process, index])
        for query, moment in enumerate(times):
            _rotate(chains, rotas[process], size, moment, math.inf)
            for index in range(size):
                active = index == rotas[process, ACTIVE]
                counts[int(active), query, min(int(chains.states[-1 if active else index] / BIN), _BINS - 1)] += 1


_compiled_count_states = cached(_count_states, source_digest("pymc_anytime.studies.gamma"))


def simulate(degree: int, size: int, chains: int, times: np.ndarray, seed: int) -> np.ndarray:
    """Return histograms of the waiting and the active states at the ``times``, in processes of ``size`` chains."""
    rng = np.random.default_rng([seed, degree, size])
    scores = np.arange(-_LARGEST_SCORE, _LARGEST_SCORE + 2 * _TABLE_STEP, _TABLE_STEP)
    table = stats.gamma.isf(stats.norm.sf(scores), SHAPE, scale=SCALE)
    counts = np.zeros((2, len(times), _BINS), dtype=np.int32)
    workspace = _Chains(np.empty(size), np.empty(size + 1), table, degree, VirtualClock().state, rng)
    rotas = np.tile(new_rota(0.0), (chains // size, 1))
    _compiled_count_states(
        workspace, rotas, rng.standard_normal((chains // size, size)), VirtualClock().state, counts, times * 1.0
    )
    return counts


def distance(counts: np.ndarray, shape: float) -> np.ndarray:
    """Return the 1-Wasserstein distance of each histogram from Gamma(shape, theta)."""
    exact = stats.gamma.cdf(BIN * np.arange(1, _BINS + 1), shape, scale=SCALE)
    return BIN * abs(counts.cumsum(axis=-1) / counts.sum(axis=-1, keepdims=True) - exact).sum(axis=-1)


def floor(draws: int, shape: float = SHAPE) -> float:
    """Return the mean distance of this number of independent ``draws`` from their own distribution."""
    exact = stats.gamma.cdf(BIN * np.arange(1, _BINS + 1), shape, scale=SCALE)
    return float(BIN * np.sqrt(2 * exact * (1 - exact) / (np.pi * draws)).sum())


def study(chains: int, horizon: int, seed: int = 0) -> dict[tuple[int, int], dict[str, np.ndarray]]:
    """Return the distances over time for each degree p and each number of chains K+1, 1 included."""

    def distances(case: tuple[int, int]) -> dict[str, np.ndarray]:
        waiting, active = simulate(*case, chains, 1 + np.arange(horizon), seed)
        if case[1] == 1:
            return {"anytime": distance(active, SHAPE + case[0])}
        return {"uncorrected": distance(waiting + active, SHAPE), "corrected": distance(waiting, SHAPE)}

    cases = [(degree, size) for degree in DEGREES for size in (1, *SIZES)]
    with ThreadPoolExecutor(available_cores()) as pool:
        return dict(zip(cases, pool.map(distances, cases), strict=True))


def _figure(results: dict[tuple[int, int], dict[str, np.ndarray]], rows: tuple[str, ...], title: str) -> Figure:
    figure = Figure(figsize=(11, 0.6 + 2.5 * len(rows)), layout="constrained")
    grid = figure.subplots(len(rows), len(DEGREES), sharex=True, sharey=True, squeeze=False)
    for row, axes in zip(rows, grid, strict=True):
        for (degree, size), curves in results.items():
            if row in curves:
                colour = colormaps["Blues"](1.0 if size == 1 else 0.25 + 0.15 * math.log2(size))
                axes[degree].semilogy(1 + np.arange(len(curves[row])), curves[row], color=colour, label=f"K+1 = {size}")
                axes[degree].set_title(f"p = {degree}" + (f", {row}" if size > 1 else ""))
        axes[0].set_ylabel("1-Wasserstein distance")
    for axis in grid[-1]:
        axis.set_xlabel("virtual time")
    if len(rows) > 1:
        grid[0, 0].legend()
    figure.suptitle(title)
    return figure


def _report(results: dict[tuple[int, int], dict[str, np.ndarray]], chains: int) -> None:
    print("Distances, averaged over the last twentieth of the time. * marks more than twice the Monte Carlo floor.")
    print("p  K+1  uncorrected  p theta/(K+1)  corrected    floor")
    for (degree, size), curves in results.items():
        late = {name: curve[-max(1, len(curve) // 20) :].mean() for name, curve in curves.items()}
        if size == 1:
            reached, least = late["anytime"], floor(chains, SHAPE + degree)
            text = f"{f'one chain from Gamma({SHAPE + degree:g}, {SCALE:g}):':>26}"
        else:
            reached, least = late["corrected"], floor(chains - chains // size)
            text = f"{late['uncorrected']:11.4f}  {degree * SCALE / size:13.4f}"
        print(f"{degree}  {size:3}  {text}  {reached:9.4f}  {least:7.4f}{' *' * int(reached > 2 * least)}")


def main(arguments: list[str] | None = None) -> None:
    """Run the study, print its table and save its two figures."""
    parser = argparse.ArgumentParser(prog="python -m pymc_anytime.studies.gamma", description=__doc__.splitlines()[0])
    parser.add_argument("--chains", type=int, default=2**18, help="chains in each case; fewer shrink the study")
    parser.add_argument("--time", type=int, default=200, help="units of virtual time")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--output", type=Path, default=Path(), help="folder for the figures")
    options = parser.parse_args(arguments)
    if options.chains < max(SIZES) or options.time < 1:
        parser.error(f"--chains must be at least {max(SIZES)}, and --time at least 1")
    options.output.mkdir(parents=True, exist_ok=True)
    began = time.perf_counter()
    results = study(options.chains, options.time, options.seed)
    _report(results, options.chains)
    _figure(results, ("anytime",), "One chain converges to the anytime distribution").savefig(
        options.output / "gamma_anytime.png"
    )
    _figure(results, ("uncorrected", "corrected"), "Distance from the target").savefig(
        options.output / "gamma_target.png"
    )
    print(
        f"Saved gamma_anytime.png and gamma_target.png in {options.output} after {time.perf_counter() - began:.0f} s."
    )


if __name__ == "__main__":
    main()
