"""Paths of the hidden states given all the data, and the history of a filter, for draws of the parameters."""

import math
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from dataclasses import dataclass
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
from pymc_anytime.statespace.filters import tuning
from pymc_anytime.statespace.filters.choosing import Probe, Trial, choose_filter, shortfall, too_low_message
from pymc_anytime.statespace.filters.cpu.history import run_history
from pymc_anytime.statespace.filters.engine import Engine
from pymc_anytime.statespace.tracing.dynamics import Dynamics
from pymc_anytime.statespace.tracing.tracer import model_variables
from pymc_anytime.statespace.variable import data_of

# A path from one filter is biased by about the variance of its log-likelihood, in standard deviations.
_VARIANCE, _MOST_VARIANCE = 0.1, 1.0
_MOST_PARTICLES, _PROBES, _MOST_TRIES = 2**14, 24, 20
# A filter grows by no more than this factor at once, as a large variance falls faster than the inverse of its size.
_MOST_GROWTH = 5
_BATCH = 256
# A history is of means over the particles, which need no small variance of the likelihood but at least this many.
_HISTORY_VARIANCE, _LEAST_FOR_HISTORY = 0.5, 1024


def thetas_of(theta: Any, posterior: xr.Dataset) -> Iterator[np.ndarray]:
    """Yield a process's theta at each draw."""
    used = model_variables(theta)
    if missing := [variable.name for variable in used if variable.name not in posterior]:
        raise ValueError(f"The posterior lacks {missing}, which the process depends on. Pass a result of this model.")
    draws = {variable.name: posterior[variable.name].transpose("chain", "draw", ...).to_numpy() for variable in used}
    # One entry more, so that a row is never empty.
    draws[""] = np.zeros((posterior.sizes["chain"], posterior.sizes["draw"]))
    layout, vector = Layout({name: array[0, 0] for name, array in draws.items()}), pt.dvector()
    values = {rv: layout.symbolic(vector, rv.name).astype(rv.dtype) for rv in used}
    (graph,) = frozen(stabilised(substitute([theta], values)))
    function, rows = (
        BatchFunction(vector, graph, {}),
        layout.join(draws, draws[""].shape).reshape(-1, layout.size),
    )
    function.link(rows[0])
    for start in range(0, len(rows), _BATCH):
        yield from function(rows[start : start + _BATCH], np.random.default_rng(0))


def _threads_may_share(engine: Engine) -> bool:
    """Whether a filter calls nothing of the user's, which may keep a state."""
    return not (engine.interruptible or any(code.foreign for code in engine.dynamics.codes.values()))


@dataclass
class Smoother:
    """Draws a path of each ``StateSpace`` for each draw of the parameters."""

    model: pm.Model
    posterior: xr.Dataset
    filters: dict[str, str]  # the label of each filter that the fit used, where that is known
    size: int | None
    each: EachDraw

    def __post_init__(self) -> None:
        self.messages: list[str] = []
        self.rng = self.each.rng

    def _thetas(self, rv: Any) -> Iterator[tuple[np.ndarray]]:
        return zip(thetas_of(rv.owner.inputs[1], self.posterior))

    def _probes(self, rv: Any) -> list[np.ndarray]:
        stride = math.ceil(self.posterior.sizes["chain"] * self.posterior.sizes["draw"] / _PROBES)
        thetas = thetas_of(rv.owner.inputs[1], self.posterior)
        probes = [theta for place, theta in enumerate(thetas) if place % stride == 0]
        return list(np.resize(probes, (_PROBES, len(probes[0]))))

    def _sized(self, rv: Any, engine: Engine, probes: list[np.ndarray], least: int, aim: float) -> int:
        """Return the particles that give about the variance ``aim``, and warn if that stays large."""
        data, size, units = data_of(self.model, rv), self.size or least, max(engine.dynamics.units, 1)
        variance = tuning.variance(tuning.gaps(engine, probes, data, size, self.rng)) / units
        while not self.size and variance > 2 * aim and size < _MOST_PARTICLES:
            size = min(tuning.size_for(size * min(variance / aim, _MOST_GROWTH)), _MOST_PARTICLES)
            variance = tuning.variance(tuning.gaps(engine, probes, data, size, self.rng)) / units
        if variance > _MOST_VARIANCE:
            self.messages.append(
                f"The states of {rv.name!r} may be biased: with {size} particles the filter's log-likelihood has a "
                f"standard deviation of {math.sqrt(variance):.1f}. Raise n_particles."
            )
        return size

    def histories(self, rv: Any) -> list[tuple[np.ndarray, np.ndarray]]:
        """Return what a bootstrap filter believes at each draw, by time and unit, as ``cpu.history`` writes it."""
        given = rv.owner.op.specification
        (engine,), dynamics = tuning.candidates(given.dynamics, "bootstrap", "float64"), given.dynamics
        size = self._sized(rv, engine, self._probes(rv), _LEAST_FOR_HISTORY, _HISTORY_VARIANCE)
        leading, engine = (max(dynamics.units, 1), len(dynamics.grid.ends)), getattr(engine, "inner", engine)
        data = np.ascontiguousarray(data_of(self.model, rv).reshape(*leading[::-1], -1).swapaxes(0, 1))
        filter_, units = (engine.address, engine.handle), range(leading[0])

        def history(theta: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
            states, scores = np.full((*leading, 2, 2, dynamics.dim), math.nan), np.full((*leading, 2), math.nan)
            for unit in units:
                theta[0] = unit if dynamics.units else theta[0]
                with nullcontext() if run_history.signatures else link_time_optimisation():
                    run_history(*filter_, theta, data[unit].ravel(), size, states[unit], scores[unit], rng)
            return states.swapaxes(0, 1), scores.swapaxes(0, 1)

        return self.each(f"Filtering {rv.name}", history, self._thetas(rv), _threads_may_share(engine))

    def _engine(self, rv: Any) -> tuple[Engine, int]:
        """Return an exact filter, or else the fit's twisted filter or the best, with a number of particles."""
        given = rv.owner.op.specification
        engines = tuning.candidates(given.dynamics, given.method_if(self.size is None), given.dtype)
        if engines[0].exact:
            return engines[0], 1
        probes, trial = self._probes(rv), Trial(data_of(self.model, rv), self.rng)
        witnesses, tried = tuning.witnesses_for(engines), [*map(Probe, probes)]
        fitted = [engine for engine in engines if engine.twisted and engine.label == self.filters.get(rv.name)]
        engine = fitted[0] if fitted else engines[choose_filter(engines, witnesses, tried, trial, aim=_VARIANCE)]
        if (fitted or engines[0].twisted) and (gap := shortfall(engine, witnesses, tried, trial)):
            self.messages.append(too_low_message(rv.name, gap))
        engine.guide_by(probes[0], trial.data)
        return engine, self._sized(rv, engine, probes, (1 if engine.twisted else 4) * tuning.FIRST_SIZE, _VARIANCE)

    def _path_drawer(self, rv: Any) -> tuple[Callable[[np.ndarray, np.random.Generator], np.ndarray], bool]:
        """Return a function that draws a path at a theta, and whether threads may share it."""
        shape, data = rv.owner.op.specification.dynamics.shapes[0], data_of(self.model, rv)
        engine, size = self._engine(rv)

        def draw(theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
            path = np.empty(shape)
            if not any(math.isfinite(engine.estimate(theta, data, size, rng, path)) for _ in range(_MOST_TRIES)):
                raise ValueError(
                    f"No path of {rv.name!r} fits the data at one of the draws. Pass a result of this model and these "
                    "data, or raise n_particles."
                )
            return path

        return draw, _threads_may_share(engine)

    def paths(self, rv: Any) -> list[np.ndarray]:
        """Return a path for each draw."""
        draw, threads = self._path_drawer(rv)
        return self.each(f"Smoothing {rv.name}", draw, self._thetas(rv), threads)

    def futures(self, rv: Any, dynamics: Dynamics, theta: Any) -> list[list[np.ndarray]]:
        """Return states and observations after the data for each draw, of ``dynamics`` that cover both."""
        given = rv.owner.op.specification
        draw, threads = self._path_drawer(rv)
        engine = tuning.simulator_for(dynamics, given.dtype)
        past = len(given.dynamics.grid.ends)

        def future(own: np.ndarray, longer: np.ndarray, rng: np.random.Generator) -> list[np.ndarray]:
            return [array[past:].copy() for array in engine.simulate(longer, rng, draw(own, rng))]

        rows = zip(*(thetas_of(each, self.posterior) for each in (rv.owner.inputs[1], theta)), strict=True)
        return self.each(f"Forecasting {rv.name}", future, rows, threads)
