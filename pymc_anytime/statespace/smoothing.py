"""Paths of the hidden states given all the data, and the history of a filter, for draws of the parameters.

A fit integrates the states out. They come back by one more run of a filter at each draw, which yields one path. That
path is biased by about the variance of the filter's log-likelihood, in standard deviations, so these filters are larger
than those of a fit.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from pymc_anytime.compiled.linking import link_time_optimisation
from pymc_anytime.model.evaluation.batches import BatchFunction
from pymc_anytime.model.evaluation.editing import frozen, substitute
from pymc_anytime.model.evaluation.rewriting import stabilised
from pymc_anytime.model.layout import Layout
from pymc_anytime.statespace.each_draw import EachDraw
from pymc_anytime.statespace.filters import noise
from pymc_anytime.statespace.filters.choosing import choose_filter
from pymc_anytime.statespace.filters.cpu.filter_history import run_history
from pymc_anytime.statespace.filters.filter_contract import Filter
from pymc_anytime.statespace.filters.kinds import candidates, simulator_for, witnesses_for
from pymc_anytime.statespace.filters.witnesses import Probe, Trial, shortfall, too_low_message
from pymc_anytime.statespace.tracing.dynamics import Dynamics
from pymc_anytime.statespace.tracing.tracer import model_variables
from pymc_anytime.statespace.variable import data_of

# The variances below are those of a filter's estimate of the log-likelihood.
_PATH_VARIANCE = 0.1  # the aim for a filter that draws paths, which is also about their bias in standard deviations
_HISTORY_VARIANCE = 0.5  # the aim for a filter's history, whose means over all particles can bear more noise
_MOST_VARIANCE = 1.0  # the variance above which the user is warned that the states may be biased
_ACCEPTED_EXCESS = 2  # the factor by which a variance may exceed its aim, since it is measured only roughly
_LEAST_UNSTEERED = 4 * noise.FIRST_SIZE  # the fewest particles from which a bootstrap filter draws a path
_LEAST_FOR_HISTORY = 1024  # particles, for means within a few hundredths of a standard deviation
_MOST_PARTICLES = 2**14  # the largest size that is chosen. A filter runs for every draw, so more would take too long.
# The factor by which a filter grows at most at once, as a large variance falls faster than the inverse of its size.
_MOST_GROWTH = 5
_PROBES = 24  # draws at which the noise is measured, to about a third of its variance
_MOST_TRIES = 20  # runs of a filter at one draw, before the data count as impossible there
_BATCH = 256  # draws whose thetas are computed at once. A theta holds the process's covariates, and so may be long.


def thetas_of(theta: Any, posterior: xr.Dataset) -> Iterator[np.ndarray]:
    """Yield the value of a process's symbolic theta at each draw."""
    used = model_variables(theta)
    if missing := [variable.name for variable in used if variable.name not in posterior]:
        raise ValueError(f"The posterior lacks {missing}, which the process depends on. Pass a result of this model.")
    leading = (posterior.sizes["chain"], posterior.sizes["draw"])
    draws = {variable.name: posterior[variable.name].transpose("chain", "draw", ...).to_numpy() for variable in used}
    # One entry more, so that a row is never empty.
    draws[""] = np.zeros(leading)
    layout = Layout({name: array[0, 0] for name, array in draws.items()})
    rows = layout.join(draws, leading).reshape(-1, layout.size)

    vector = pt.dvector()
    values = {rv: layout.symbolic(vector, rv.name).astype(rv.dtype) for rv in used}
    (graph,) = frozen(stabilised(substitute([theta], values)))
    function = BatchFunction(vector, graph, {})
    function.link(rows[0])
    for start in range(0, len(rows), _BATCH):
        yield from function(rows[start : start + _BATCH], np.random.default_rng(0))


def _threads_may_share(shared: Filter) -> bool:
    """Return whether a filter calls nothing of the user's, which may keep a state."""
    calls_foreign_code = any(code.foreign for code in shared.dynamics.codes.values())
    return not (shared.interruptible or calls_foreign_code)


@dataclass
class Smoother:
    """Runs the filter of a ``StateSpace`` at each draw of the parameters. It gathers its warnings in ``messages``."""

    model: pm.Model
    posterior: xr.Dataset
    filters: dict[str, str]  # the label of each filter that the fit used, where that is known
    size: int | None  # the number of particles, if the user gave one
    each: EachDraw

    def __post_init__(self) -> None:
        self.messages: list[str] = []
        self.rng = self.each.rng

    def _thetas(self, rv: Any) -> Iterator[np.ndarray]:
        """Yield a variable's theta at each draw."""
        return thetas_of(rv.owner.inputs[1], self.posterior)

    def _probe_thetas(self, rv: Any) -> list[np.ndarray]:
        """Return thetas from all over the posterior, with repeats if it has few draws."""
        stride = math.ceil(self.posterior.sizes["chain"] * self.posterior.sizes["draw"] / _PROBES)
        thetas = list(islice(self._thetas(rv), 0, None, stride))
        return list(np.resize(thetas, (_PROBES, len(thetas[0]))))

    def _size_for(self, rv: Any, chosen: Filter, thetas: list[np.ndarray], least: int, aim: float) -> int:
        """Return the particles that give each unit about the variance ``aim``, and warn if that stays large."""
        data = data_of(self.model, rv)
        units = max(chosen.dynamics.units, 1)

        def variance_with(size: int) -> float:
            return noise.variance(noise.gaps(chosen, thetas, data, size, self.rng)) / units

        size = least if self.size is None else self.size
        variance = variance_with(size)
        while self.size is None and variance > _ACCEPTED_EXCESS * aim and size < _MOST_PARTICLES:
            growth = min(variance / aim, _MOST_GROWTH)
            size = min(noise.size_for(size * growth), _MOST_PARTICLES)
            variance = variance_with(size)
        if variance > _MOST_VARIANCE:
            self.messages.append(
                f"The states of {rv.name!r} may be biased: with {size} particles the filter's log-likelihood has a "
                f"standard deviation of {math.sqrt(variance):.1f}. Raise n_particles."
            )
        return size

    def histories(self, rv: Any) -> list[tuple[np.ndarray, np.ndarray]]:
        """Return the moments and scores of ``cpu.filter_history`` at each draw, with the leading axes time and unit."""
        dynamics = rv.owner.op.specification.dynamics
        bootstrap = candidates(dynamics, "bootstrap", "float64")[0]
        size = self._size_for(rv, bootstrap, self._probe_thetas(rv), _LEAST_FOR_HISTORY, _HISTORY_VARIANCE)
        units = max(dynamics.units, 1)
        times = len(dynamics.grid.ends)
        by_unit = np.ascontiguousarray(data_of(self.model, rv).reshape(times, units, -1).swapaxes(0, 1))
        address = bootstrap.of_one_unit.address
        handle = bootstrap.of_one_unit.handle

        def history(theta: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
            moments = np.full((units, times, 2, 2, dynamics.dim), math.nan)
            scores = np.full((units, times, 2), math.nan)
            for unit in range(units):
                if dynamics.units:
                    theta[0] = unit
                # The first call compiles.
                with nullcontext() if run_history.signatures else link_time_optimisation():
                    run_history(address, handle, theta, by_unit[unit].ravel(), size, moments[unit], scores[unit], rng)
            return moments.swapaxes(0, 1), scores.swapaxes(0, 1)

        return self.each(f"Filtering {rv.name}", history, zip(self._thetas(rv)), _threads_may_share(bootstrap))

    def _path_filters(self, rv: Any) -> list[Filter]:
        """Return a variable's candidate filters that can draw paths, or else its bootstrap filter."""
        given = rv.owner.op.specification
        filters = candidates(given.dynamics, given.method_if(self.size is None), given.dtype)
        able = [each for each in filters if each.draws_paths]
        return able if able else candidates(given.dynamics, "bootstrap", given.dtype)

    def _filter_and_size(self, rv: Any) -> tuple[Filter, int]:
        """Return an exact filter, or else the fit's steered filter or the best, with a number of particles."""
        filters = self._path_filters(rv)
        if filters[0].exact:
            return filters[0], 1
        thetas = self._probe_thetas(rv)
        probes = [Probe(theta) for theta in thetas]
        trial = Trial(data_of(self.model, rv), self.rng)
        witnesses = witnesses_for(filters)
        of_the_fit = [each for each in filters if each.steered and each.label == self.filters.get(rv.name)]
        if of_the_fit:
            chosen = of_the_fit[0]
        else:
            chosen = filters[choose_filter(filters, witnesses, probes, trial, aim=_PATH_VARIANCE)]

        # ``choose_filter`` returns a twisted filter that failed its check only if no bootstrap filter was on offer.
        # The fit's filter has not been checked here at all.
        in_doubt = bool(of_the_fit) or filters[0].steered
        if in_doubt and (gap := shortfall(chosen, witnesses, probes, trial)):
            self.messages.append(f"{too_low_message(rv.name, gap)} More time will not help.")
        chosen.guide_by(thetas[0], trial.data)
        least = noise.FIRST_SIZE if chosen.steered else _LEAST_UNSTEERED
        return chosen, self._size_for(rv, chosen, thetas, least, _PATH_VARIANCE)

    def _path_drawer(self, rv: Any) -> tuple[Callable[[np.ndarray, np.random.Generator], np.ndarray], bool]:
        """Return a function that draws a path at a theta, and whether threads may share it."""
        shape, _ = rv.owner.op.specification.dynamics.shapes
        data = data_of(self.model, rv)
        chosen, size = self._filter_and_size(rv)

        def draw(theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
            path = np.empty(shape)
            for _ in range(_MOST_TRIES):
                if math.isfinite(chosen.estimate(theta, data, size, rng, path)):
                    return path
            raise ValueError(
                f"No path of {rv.name!r} fits the data at one of the draws. Pass a result of this model and these "
                "data, or raise n_particles."
            )

        return draw, _threads_may_share(chosen)

    def paths(self, rv: Any) -> list[np.ndarray]:
        """Return a path for each draw."""
        draw, threads = self._path_drawer(rv)
        return self.each(f"Smoothing {rv.name}", draw, zip(self._thetas(rv)), threads)

    def futures(self, rv: Any, dynamics: Dynamics, theta: Any) -> list[list[np.ndarray]]:
        """Return states and observations after the data for each draw. ``dynamics`` and ``theta`` cover all times."""
        given = rv.owner.op.specification
        draw, threads = self._path_drawer(rv)
        simulator = simulator_for(dynamics, given.dtype)
        past_times = len(given.dynamics.grid.ends)

        def future(past_theta: np.ndarray, whole_theta: np.ndarray, rng: np.random.Generator) -> list[np.ndarray]:
            past = draw(past_theta, rng)
            return [array[past_times:].copy() for array in simulator.simulate(whole_theta, rng, past)]

        rows = zip(self._thetas(rv), thetas_of(theta, self.posterior), strict=True)
        return self.each(f"Forecasting {rv.name}", future, rows, threads)
