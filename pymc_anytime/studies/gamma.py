"""The paper's simulation study (section 4.1), on the virtual clock.

The target is Gamma(k, theta), and a move from x takes a Gamma(x**p / theta, theta) time. One chain that
is stopped on the clock then follows Gamma(k + p, theta). Of K+1 chains, the K waiting ones follow the target.

A move is an autoregressive step of the state's normal score, which leaves the target invariant.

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

SHAPE = 2.0  # k of the target, as in the paper
SCALE = 0.5  # theta of the target, as in the paper
CORRELATION = 0.5  # between the normal scores before and after a move, as in the paper
DEGREES = (0, 1, 2, 3)  # the powers p by which a move's time grows with the state
SIZES = (2, 4, 8, 16, 32)  # the numbers K+1 of chains that take turns

# The gamma quantile function is slow, so states are interpolated in a table against their normal scores.
_LARGEST_SCORE = 8.0  # standard deviations; a score lies beyond about once in 1e15 draws
_TABLE_STEP = 1 / 1024  # standard deviations between two entries, so that interpolation errs far less than a bin
# States are counted in bins, to compare their distributions.
BIN = 1 / 512  # the width of one, in units of the state, which is below the Monte Carlo error of a distance
_BINS = 8192  # they reach a state of 16, and the last also takes all beyond
# The first axis of the counts.
_WAITING_COUNTS = 0  # of the K chains that wait
_ACTIVE_COUNTS = 1  # of the chain that is being moved

_LATE_PARTS = 20  # the table averages over the last of this many parts of the time, where the curves have levelled off

# The distances over time by their name, for each degree p and number of chains K+1.
_Results = dict[tuple[int, int], dict[str, np.ndarray]]


class _GammaChains(NamedTuple):
    """The K+1 chains of one process, and all that their moves need."""

    scores: np.ndarray
    states: np.ndarray  # one more than the chains: the last is where the active chain's move began
    table: np.ndarray  # the state at each tabulated score
    degree: int
    clock: np.ndarray
    rng: Any


@inlined
def _state_at(table: np.ndarray, score: float) -> float:
    clipped = min(max(score, -_LARGEST_SCORE), _LARGEST_SCORE)
    place = (clipped + _LARGEST_SCORE) / _TABLE_STEP
    below = int(place)
    return table[below] + (place - below) * (table[below + 1] - table[below])


@inlined
def _move(chains: _GammaChains, index: int) -> None:
    before = chains.states[index]
    chains.states[-1] = before
    hold_time = SCALE * chains.rng.standard_gamma(before**chains.degree / SCALE)
    spend(chains.clock, hold_time)
    innovation = math.sqrt(1 - CORRELATION**2) * chains.rng.standard_normal()
    chains.scores[index] = CORRELATION * chains.scores[index] + innovation
    chains.states[index] = _state_at(chains.table, chains.scores[index])


@inlined
def _now(chains: _GammaChains) -> float:
    return read(chains.clock)


@inlined
def _bin_of(state: float) -> int:
    return min(int(state / BIN), _BINS - 1)


_rotate = inlined(serial_schedule(_move, _now))


def _count_states(
    chains: _GammaChains,
    rotas: np.ndarray,
    scores: np.ndarray,
    fresh_clock: np.ndarray,
    counts: np.ndarray,
    times: np.ndarray,
) -> None:
    """Run each row of ``scores`` as one process, and count its waiting and active states at the ``times``."""
    size = scores.shape[1]
    for process in range(len(scores)):
        chains.clock[:] = fresh_clock
        chains.scores[:] = scores[process]
        for index in range(size):
            chains.states[index] = _state_at(chains.table, scores[process, index])
        for query, moment in enumerate(times):
            _rotate(chains, rotas[process], size, moment, math.inf)
            for index in range(size):
                if index == rotas[process, ACTIVE]:
                    counts[_ACTIVE_COUNTS, query, _bin_of(chains.states[-1])] += 1
                else:
                    counts[_WAITING_COUNTS, query, _bin_of(chains.states[index])] += 1


_compiled_count_states = cached(_count_states, source_digest("pymc_anytime.studies.gamma"))


def simulate(degree: int, size: int, chains: int, times: np.ndarray, seed: int) -> np.ndarray:
    """Return histograms of the waiting and the active states at the ``times``, in processes of ``size`` chains."""
    rng = np.random.default_rng([seed, degree, size])
    tabulated_scores = np.arange(-_LARGEST_SCORE, _LARGEST_SCORE + 2 * _TABLE_STEP, _TABLE_STEP)
    table = stats.gamma.isf(stats.norm.sf(tabulated_scores), SHAPE, scale=SCALE)
    workspace = _GammaChains(np.empty(size), np.empty(size + 1), table, degree, VirtualClock().state, rng)

    processes = chains // size
    rotas = np.tile(new_rota(0.0), (processes, 1))
    first_scores = rng.standard_normal((processes, size))
    counts = np.zeros((2, len(times), _BINS), dtype=np.int32)
    _compiled_count_states(workspace, rotas, first_scores, VirtualClock().state, counts, times.astype(float))
    return counts


def _exact_cdf(shape: float) -> np.ndarray:
    """Return the distribution function of Gamma(shape, theta) at the upper edge of each bin."""
    return stats.gamma.cdf(BIN * np.arange(1, _BINS + 1), shape, scale=SCALE)


def distance(counts: np.ndarray, shape: float) -> np.ndarray:
    """Return the 1-Wasserstein distance of each histogram from Gamma(shape, theta)."""
    empirical = counts.cumsum(axis=-1) / counts.sum(axis=-1, keepdims=True)
    return BIN * abs(empirical - _exact_cdf(shape)).sum(axis=-1)


def floor(draws: int, shape: float = SHAPE) -> float:
    """Return the mean distance of this number of independent ``draws`` from their own distribution."""
    exact = _exact_cdf(shape)
    # An empirical distribution function has a nearly normal error, whose mean size is sqrt(2 variance / pi).
    mean_errors = np.sqrt(2 * exact * (1 - exact) / (np.pi * draws))
    return float(BIN * mean_errors.sum())


def study(chains: int, horizon: int, seed: int = 0) -> _Results:
    """Return the distances over time for each degree p and each number of chains K+1, 1 included."""

    def distances(case: tuple[int, int]) -> dict[str, np.ndarray]:
        degree, size = case
        waiting, active = simulate(degree, size, chains, 1 + np.arange(horizon), seed)
        if size == 1:
            return {"anytime": distance(active, SHAPE + degree)}
        return {"uncorrected": distance(waiting + active, SHAPE), "corrected": distance(waiting, SHAPE)}

    cases = [(degree, size) for degree in DEGREES for size in (1, *SIZES)]
    with ThreadPoolExecutor(available_cores()) as pool:
        return dict(zip(cases, pool.map(distances, cases), strict=True))


def _figure(results: _Results, rows: tuple[str, ...], title: str) -> Figure:
    """Draw the distances that ``rows`` names, with a column for each degree, and darker lines for more chains."""
    figure = Figure(figsize=(11, 0.6 + 2.5 * len(rows)), layout="constrained")
    grid = figure.subplots(len(rows), len(DEGREES), sharex=True, sharey=True, squeeze=False)
    for row, axes in zip(rows, grid, strict=True):
        for (degree, size), curves in results.items():
            if row not in curves:
                continue
            darkness = 1.0 if size == 1 else 0.25 + 0.15 * math.log2(size)
            times = 1 + np.arange(len(curves[row]))
            axes[degree].semilogy(times, curves[row], color=colormaps["Blues"](darkness), label=f"K+1 = {size}")
            axes[degree].set_title(f"p = {degree}" if size == 1 else f"p = {degree}, {row}")
        axes[0].set_ylabel("1-Wasserstein distance")
    for axis in grid[-1]:
        axis.set_xlabel("virtual time")
    if len(rows) > 1:
        grid[0, 0].legend()
    figure.suptitle(title)
    return figure


def _late_mean(curve: np.ndarray) -> float:
    length = max(1, len(curve) // _LATE_PARTS)
    return curve[-length:].mean()


def _report(results: _Results, chains: int) -> None:
    print("Distances, averaged over the last twentieth of the time. * marks more than twice the Monte Carlo floor.")
    print("p  K+1  uncorrected  p theta/(K+1)  corrected    floor")
    for (degree, size), curves in results.items():
        if size == 1:
            reached = _late_mean(curves["anytime"])
            least = floor(chains, SHAPE + degree)
            middle_columns = f"one chain from Gamma({SHAPE + degree:g}, {SCALE:g}):".rjust(26)
        else:
            reached = _late_mean(curves["corrected"])
            least = floor(chains - chains // size)
            middle_columns = f"{_late_mean(curves['uncorrected']):11.4f}  {degree * SCALE / size:13.4f}"
        mark = " *" if reached > 2 * least else ""
        print(f"{degree}  {size:3}  {middle_columns}  {reached:9.4f}  {least:7.4f}{mark}")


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
    one_chain = _figure(results, ("anytime",), "One chain converges to the anytime distribution")
    one_chain.savefig(options.output / "gamma_anytime.png")
    several_chains = _figure(results, ("uncorrected", "corrected"), "Distance from the target")
    several_chains.savefig(options.output / "gamma_target.png")
    seconds = time.perf_counter() - began
    print(f"Saved gamma_anytime.png and gamma_target.png in {options.output} after {seconds:.0f} s.")


if __name__ == "__main__":
    main()
