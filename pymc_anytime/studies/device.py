"""Checks and times the filters on JAX's default device, and fits the paper's Lorenz '96 model there.

It is made to take under five minutes, and its exit status is 1 if a filter fails its check.

Run ``python -m pymc_anytime.studies.device --help``.
"""

import argparse
import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pymc as pm

from pymc_anytime.api.sample_smc import sample_smc
from pymc_anytime.core.validation import optional_import
from pymc_anytime.model.evaluation.functions import evaluate
from pymc_anytime.statespace.filters.filter_contract import Filter
from pymc_anytime.statespace.filters.kinds import candidates
from pymc_anytime.statespace.process import lorenz96
from pymc_anytime.statespace.variable import StateSpace
from pymc_anytime.studies import known_likelihoods as known
from pymc_anytime.studies.lorenz96 import PRIOR, TRUE_FORCING
from pymc_anytime.workers.devices import accelerators

_CHECKS = (
    (known.autoregression, "bootstrap", "float64"),
    (known.autoregression, "bootstrap", "float32"),
    (known.autoregression, "twisted", "float64"),
    (known.diffusion, "bootstrap", "float64"),
    (known.population, "bootstrap", "float64"),
    (known.jumps, "bootstrap", "float64"),
    (known.large_counts, "bootstrap", "float64"),
)
_CHECKED_FILTERS = 256  # whose mean is compared with the exact likelihood; enough to know its standard error
_MOST_ERRORS = 4.5  # standard errors; a right filter is further off once in 100,000 checks
_INTEGRATION_ERROR = 1e-3  # the share of the likelihood by which the integrator's tolerance may change it
# The largest standard error, times the root of the particles of all filters. A right filter has less than half of it.
# Without this limit one wild estimate would pass, since it raises the standard error as much as the mean.
_MOST_NOISE = 6.0

_TIMES = 0.4 * np.arange(26)  # of the paper's data
_TIMED_SIZE = 1024  # particles of each filter, where a launch is timed with many
_SIZE_ON_ONE_CORE = 2**14  # particles of Numba's filter, which is no quicker with more
_TIMINGS = 3  # of which the median counts
_AIM = 100  # times the particle steps a second of one core, for a GPU
_BUDGET = 90.0  # seconds for the fit, which leaves the rest of five minutes for compiling


class _Effort(NamedTuple):
    """The sizes that suit a device."""

    launch: int  # particles of all filters in a check or a timing
    particles: int  # of a filter in the fit
    method: str  # of that filter


_ON_A_GPU = _Effort(launch=2**20, particles=2**20, method="bootstrap")  # as in the paper
# A bootstrap filter that a CPU affords would be far too noisy.
_ON_A_CPU = _Effort(launch=2**16, particles=2**8, method="twisted")


class Verdict(NamedTuple):
    """How the mean of a filter's estimates compares with the exact likelihood."""

    ratio: float
    error: float  # the standard error of that
    repeats: bool  # whether the same seed gave the same bits
    particles: int  # of all filters

    @property
    def fault(self) -> str:
        """Why the filter fails its check, or nothing."""
        if not self.repeats:
            return "the same seed gave other values"
        if self.error > _MOST_NOISE / math.sqrt(self.particles):
            return "its estimates vary too much"
        is_close = abs(self.ratio - 1) < _MOST_ERRORS * self.error + _INTEGRATION_ERROR
        return "" if is_close else "its mean is wrong"

    @property
    def passed(self) -> bool:
        """Whether the filter is right, and can be replayed."""
        return not self.fault


def _filter_of(process: Any, times: Any, data: Any, method: str, dtype: str, under_jax: bool) -> tuple[Filter, Any]:
    """Return a filter of a process, and its theta."""
    node = process.loglik(times, data, method="bootstrap").owner
    (theta,) = evaluate([node.inputs[1]], {})
    return candidates(node.op.dynamics, method, dtype, under_jax)[0], theta


def check(case: known.KnownLikelihood, method: str, dtype: str, particles: int, seed: int) -> Verdict:
    """Compare JAX's filter with an exact likelihood, in filters that have so many ``particles`` in all."""
    checked, theta = _filter_of(case.process, case.times, case.data, method, dtype, under_jax=True)
    thetas = [theta] * _CHECKED_FILTERS
    size = particles // _CHECKED_FILTERS
    first, second = (checked.estimate_all(thetas, case.data, size, np.random.default_rng(seed)) for _ in range(2))
    ratios = np.exp(first - case.exact)
    repeats = np.array_equal(first, second, equal_nan=True)
    return Verdict(ratios.mean(), ratios.std() / math.sqrt(len(ratios)), repeats, particles)


def _check_all(effort: _Effort, seed: int) -> bool:
    """Print each check, and return whether all have passed."""
    print("\nThe mean of each filter's estimates, over the exact likelihood:")
    passed = True
    for make_case, method, dtype in _CHECKS:
        verdict = check(make_case(), method, dtype, effort.launch, seed)
        name = f"{make_case.__name__.replace('_', ' ')}, {method}, {dtype}"
        outcome = "passed" if verdict.passed else f"FAILED, as {verdict.fault}"
        print(f"  {name:<36} {verdict.ratio:.4f} +/- {verdict.error:.4f}  {outcome}", flush=True)
        passed = passed and verdict.passed
    return passed


def _median_seconds(work: Callable[[], Any]) -> float:
    # The first call compiles.
    work()
    seconds = []
    for _ in range(_TIMINGS):
        began = time.perf_counter()
        work()
        seconds.append(time.perf_counter() - began)
    return float(np.median(seconds))


def _steps_a_second(y: np.ndarray, count: int, size: int, dtype: str, under_jax: bool) -> float:
    """Return the particle steps a second of ``count`` bootstrap filters of the Lorenz '96 model."""
    timed, theta = _filter_of(lorenz96(TRUE_FORCING), _TIMES, y, "bootstrap", dtype, under_jax)
    rng = np.random.default_rng(0)
    seconds = _median_seconds(lambda: timed.estimate_all([theta] * count, y, size, rng))
    return count * size * int(timed.dynamics.grid.ends[-1]) / seconds


def _time_all(y: np.ndarray, effort: _Effort) -> None:
    """Print the speed of one core, and that of the device with one large filter and with many small ones."""
    print(
        f"\nMillions of particle steps a second, in Lorenz '96 bootstrap filters. A GPU aims at {_AIM} times one core."
    )
    one_core = _steps_a_second(y, 1, _SIZE_ON_ONE_CORE, "float64", under_jax=False)
    print(f"  {'one core, under Numba, float64':<36} {one_core / 1e6:9.1f}", flush=True)
    for size, dtype in ((effort.launch, "float64"), (effort.launch, "float32"), (_TIMED_SIZE, "float64")):
        count = effort.launch // size
        speed = _steps_a_second(y, count, size, dtype, under_jax=True)
        name = f"{count:,} x {size:,} particles, {dtype}"
        print(f"  {name:<36} {speed / 1e6:9.1f}  {speed / one_core:.3g} times one core", flush=True)


def _fit(y: np.ndarray, effort: _Effort, budget: float, seed: int) -> None:
    """Fit the forcing with one worker, and print the answer."""
    print(f"\nLorenz '96 for {budget:g} s, with {effort.method} filters of {effort.particles:,} particles:", flush=True)
    with pm.Model():
        process = lorenz96(pm.Uniform("F", *PRIOR))
        StateSpace("y", process, _TIMES, y, n_particles=effort.particles, method=effort.method)
        idata = sample_smc(anytime_budget=budget, backend="jax", chains=1, cores=1, random_seed=seed, progressbar=False)
    draws = idata["posterior"]["F"]
    statistics = idata["sample_stats"]
    log_evidence = float(statistics["log_marginal_likelihood"][0])
    error = float(statistics["log_marginal_likelihood_se"][0])
    print(
        f"  F = {float(draws.mean()):.4f} +/- {float(draws.std()):.4f} from {draws.size} draws, where the data were "
        f"simulated with {TRUE_FORCING}. The log evidence is {log_evidence:.2f} +/- {error:.2f}."
    )


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m pymc_anytime.studies.device", description=__doc__.splitlines()[0])
    parser.add_argument("--budget", type=float, default=_BUDGET, help="seconds for the fit")
    parser.add_argument(
        "--particles",
        type=int,
        help=f"state particles of the fit; {_ON_A_GPU.particles} on a GPU, and {_ON_A_CPU.particles} on a CPU",
    )
    parser.add_argument(
        "--method",
        choices=("bootstrap", "twisted"),
        help=f"its filter; {_ON_A_GPU.method} on a GPU, and {_ON_A_CPU.method} on a CPU",
    )
    parser.add_argument("--seed", type=int, default=0)
    return parser


def main(arguments: list[str] | None = None) -> int:
    """Run the checks, the timings and the fit, and return the exit status."""
    began = time.perf_counter()
    parser = _parser()
    options = parser.parse_args(arguments)
    if not 0 < options.budget < math.inf:
        parser.error(f"--budget must be a positive number of seconds, not {options.budget:g}")
    if options.particles is not None and options.particles < 1:
        parser.error(f"--particles must be at least 1, not {options.particles}")
    if options.seed < 0:
        parser.error(f"--seed must be at least 0, not {options.seed}")
    try:
        jax = optional_import("jax", "jax")
    except ImportError as error:
        parser.error(str(error))
    usual = _ON_A_GPU if accelerators() else _ON_A_CPU
    effort = usual._replace(particles=options.particles or usual.particles, method=options.method or usual.method)
    print(f"JAX {jax.__version__} runs on: {jax.local_devices()[0].device_kind}.")

    passed = _check_all(effort, options.seed)
    _, observations = lorenz96(TRUE_FORCING).simulate(_TIMES)
    y = pm.draw(observations, random_seed=options.seed, mode="FAST_COMPILE")
    _time_all(y, effort)
    _fit(y, effort, options.budget, options.seed)
    outcome = "All checks passed" if passed else "A check FAILED"
    print(f"\n{outcome}, and all this took {time.perf_counter() - began:.0f} s.")
    return 0 if passed else 1


if __name__ == "__main__":
    raise SystemExit(main())
