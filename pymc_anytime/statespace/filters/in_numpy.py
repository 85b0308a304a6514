"""The bootstrap filter of a process whose steps are the user's own NumPy code. Nothing here is compiled."""

import math
from copy import deepcopy
from typing import Any

import numpy as np

from pymc_anytime.core.clock import current_clock
from pymc_anytime.core.resampling import offspring_counts
from pymc_anytime.core.weights import normalise
from pymc_anytime.model.layout import is_discrete
from pymc_anytime.statespace.filters.cpu.filter import RESAMPLE_BELOW
from pymc_anytime.statespace.filters.engine import Engine
from pymc_anytime.statespace.tracing.pieces import EMIT, INITIAL, OBSERVE, PARAMETERS
from pymc_anytime.statespace.tracing.scalars import numpy_samplers


class NumpyEngine(Engine):
    """States have a row for each component, and a column for each particle."""

    interruptible = True

    def _piece(self, piece: int, step: int, theta: np.ndarray, x: np.ndarray, rng: Any, y: Any = None) -> np.ndarray:
        dynamics, size = self.dynamics, x.shape[1]
        z, t = rng.standard_normal((dynamics.normals.get(piece, 0), size)), dynamics.grid.times[step]
        results = dynamics.codes[piece].evaluate(theta=theta, x=x, z=z, t=t, y=y, **numpy_samplers(rng, size))
        out = np.empty((len(results), size))
        for row, result in zip(out, results, strict=True):
            row[:] = result
        return out

    def _parameters(self, theta: np.ndarray, rng: np.random.Generator) -> Any:
        assert self.dynamics.simulator is not None
        parts, flat = self.dynamics.simulator[1], self._piece(PARAMETERS, 0, theta, np.empty((0, 1)), rng)[:, 0]
        arrays = parts.split(flat) if parts.shapes else []
        return parts.packed(
            [array.astype(dtype)[()] for array, dtype in zip(arrays, parts.dtypes.values(), strict=True)]
        )

    def _step(self, step: int, x: np.ndarray, parameters: Any, rng: np.random.Generator) -> np.ndarray:
        """Let the user's code move the particles that are finite."""
        assert self.dynamics.simulator is not None
        state, (start, end) = self.dynamics.state, self.dynamics.grid.times[step - 1 : step + 1]
        alive = np.isfinite(x).all(axis=0)
        if not alive.any():
            return x
        before = [
            part.astype(dtype) for part, dtype in zip(state.split(x.T[alive]), state.dtypes.values(), strict=True)
        ]
        with np.errstate(all="ignore"):
            after = self.dynamics.simulator[0](state.packed(before), start, end, deepcopy(parameters), rng)
        arrays = [np.asarray(part, dtype=float) for part in state.unpacked(after, "step")]
        for name, old, new in zip(state.shapes, before, arrays, strict=True):
            part = name and f" for {name!r}"
            if new.shape != old.shape:
                raise ValueError(
                    f"step got states of shape {old.shape}{part}, and must return the same, not {new.shape}."
                )
            if is_discrete(old.dtype) and (abs(new - np.rint(new)) > 0).any():
                raise ValueError(f"step returned fractions{part}, but the initial state is whole. Make that a float.")
        moved = np.full_like(x, math.nan)
        moved[:, alive] = np.hstack([array.reshape(len(array), -1) for array in arrays]).T
        return moved

    def _advance(self, time: int, theta: np.ndarray, x: np.ndarray, parameters: Any, rng: Any) -> np.ndarray:
        ends = self.dynamics.grid.ends
        for step in range(ends[time - 1] + 1 if time else 0, ends[time] + 1):
            x = self._step(step, x, parameters, rng) if step else self._piece(INITIAL, 0, theta, x, rng)
        return x

    def run(self, *arguments: Any) -> float:
        """Filter, with the other arguments of ``FILTER``."""
        theta, data, size, start, stop, carried, path, _, deadline, rng = arguments
        dynamics, parameters, total, history = self.dynamics, self._parameters(theta, rng), 0.0, []
        held = carried.reshape(-1, size) if start else np.zeros((dynamics.dim + 1, size))
        x, log_weights = held[:-1], held[-1]
        for time in range(start, stop):
            if current_clock().now() > deadline:
                return -math.inf
            weights, parents = normalise(log_weights)[0], np.arange(size)
            if RESAMPLE_BELOW * size * (weights @ weights) > 1:
                parents, log_weights = (
                    np.repeat(parents, offspring_counts(weights, size, "systematic", rng)),
                    np.zeros(size),
                )
            x = self._advance(time, theta, x[:, parents], parameters, rng)
            densities = self._piece(OBSERVE, dynamics.grid.ends[time], theta, x, rng, data[time * dynamics.seen :])[0]
            log_weights = np.where(
                np.isfinite(x).all(axis=0) & ~np.isnan(densities), log_weights + densities, -math.inf
            )
            if not math.isfinite(log_weights.max()):
                return float(log_weights.max())
            log_mean = normalise(log_weights)[1]
            total, log_weights = total + log_mean, log_weights - log_mean
            history += [(x, parents)] * bool(len(path))
        if len(carried):
            carried[:] = np.append(x, log_weights)
        particle = rng.choice(size, p=normalise(log_weights)[0])
        for time, (states, parents) in reversed(list(enumerate(history))):
            path.reshape(-1, dynamics.dim)[time], particle = states[:, particle], parents[particle]
        return total

    def draw(self, theta: np.ndarray, rng: Any, start: int, states: np.ndarray, observations: np.ndarray) -> None:
        """Simulate, with the other arguments of ``SIMULATION``."""
        dynamics, parameters = self.dynamics, self._parameters(theta, rng)
        states, observations = states.reshape(-1, dynamics.dim), observations.reshape(len(dynamics.grid.ends), -1)
        for time in range(start, len(states)):
            x = self._advance(time, theta, states[time - 1, :, None], parameters, rng)
            states[time], observations[time] = x[:, 0], self._piece(EMIT, dynamics.grid.ends[time], theta, x, rng)[:, 0]
