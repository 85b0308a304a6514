"""Paths of the hidden states given all the data, and the history of a filter, for draws of the parameters."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from pymc_anytime.compiled.linking import link_time_optimisation
from pymc_anytime.model.batches import BatchFunction
from pymc_anytime.model.graphs import frozen, substitute
from pymc_anytime.model.layout import Layout
from pymc_anytime.model.rewriting import stabilised
from pymc_anytime.statespace import tuning
from pymc_anytime.statespace.choosing import Probe, Trial, choose_filter, shortfall, too_low_message
from pymc_anytime.statespace.cpu.history import run_history
from pymc_anytime.statespace.engine import Engine
from pymc_anytime.statespace.tracing.tracer import model_variables
from pymc_anytime.statespace.variable import data_of

# A path from one filter is biased by about the variance of its log-likelihood, in standard deviations.
_VARIANCE, _MOST_VARIANCE = 0.1, 1.0
_MOST_PARTICLES, _PROBES, _MOST_TRIES = 2**14, 24, 20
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


@dataclass
class Smoother:
    """Draws a path of each ``StateSpace`` for each draw of the parameters."""

    model: pm.Model
    posterior: xr.Dataset
    filters: dict[str, str]  # the label of each filter that the fit used, where that is known
    size: int | None
    rng: np.random.Generator

    def __post_init__(self) -> None:
        self.messages: list[str] = []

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
            size = min(tuning.size_for(size * variance / aim), _MOST_PARTICLES)
            variance = tuning.variance(tuning.gaps(engine, probes, data, size, self.rng)) / units
        if variance > _MOST_VARIANCE:
            self.messages.append(
                f"The states of {rv.name!r} may be biased: with {size} particles the filter's log-likelihood has a "
                f"standard deviation of {math.sqrt(variance):.1f}. Raise n_particles."
            )
        return size

    def histories(self, rv: Any) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield what a bootstrap filter believes at each draw, by time and unit, as ``cpu.history`` writes it."""
        given, rng = rv.owner.op.specification, self.rng
        (engine,), dynamics = tuning.candidates(given.dynamics, "bootstrap", "float64"), given.dynamics
        size = self._sized(rv, engine, self._probes(rv), _LEAST_FOR_HISTORY, _HISTORY_VARIANCE)
        leading, engine = (max(dynamics.units, 1), len(dynamics.grid.ends)), getattr(engine, "inner", engine)
        data = np.ascontiguousarray(data_of(self.model, rv).reshape(*leading[::-1], -1).swapaxes(0, 1))
        filter_, units = (engine.address, engine.handle), range(leading[0])
        for theta in thetas_of(rv.owner.inputs[1], self.posterior):
            states, scores = np.full((*leading, 2, 2, dynamics.dim), math.nan), np.full((*leading, 2), math.nan)
            for unit in units:
                theta[0] = unit if dynamics.units else theta[0]
                with link_time_optimisation():
                    run_history(*filter_, theta, data[unit].ravel(), size, states[unit], scores[unit], rng)
            yield states.swapaxes(0, 1), scores.swapaxes(0, 1)

    def _engine(self, rv: Any) -> tuple[Engine, int]:
        """Return an exact filter, or else the filter of the fit with a number of particles."""
        given = rv.owner.op.specification
        engines = tuning.candidates(given.dynamics, given.method_if(self.size is None), given.dtype)
        if engines[0].exact:
            return engines[0], 1
        probes, trial = self._probes(rv), Trial(data_of(self.model, rv), self.rng)
        witnesses, tried = tuning.witnesses_for(engines), [*map(Probe, probes)]
        fitted = [engine for engine in engines if engine.label == self.filters.get(rv.name)]
        engine = fitted[0] if fitted else engines[choose_filter(engines, witnesses, tried, trial)]
        if (fitted or engines[0].twisted) and (gap := shortfall(engine, witnesses, tried, trial)):
            self.messages.append(too_low_message(rv.name, gap))
        return engine, self._sized(rv, engine, probes, 4 * tuning.FIRST_SIZE, _VARIANCE)

    def paths(self, rv: Any) -> Iterator[np.ndarray]:
        """Yield a path for each draw."""
        dynamics, data, rng = rv.owner.op.specification.dynamics, data_of(self.model, rv), self.rng
        engine, size = self._engine(rv)
        for theta in thetas_of(rv.owner.inputs[1], self.posterior):
            path = np.empty(dynamics.shapes[0])
            if not any(math.isfinite(engine.estimate(theta, data, size, rng, path)) for _ in range(_MOST_TRIES)):
                raise ValueError(
                    f"No path of {rv.name!r} fits the data at one of the draws. Pass a result of this model and these "
                    "data, or raise n_particles."
                )
            yield path
