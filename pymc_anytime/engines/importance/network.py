"""A small neural network for the depth of a log-likelihood below its top, fitted by Levenberg and Marquardt's method.

The depth of a scientific likelihood is mostly a sum of squared residuals. Those are nearly linear in the parameters
even where the depth itself is a thin, bent valley. So the network's outputs are squared and added up. One further
output is added as it is, and one scales the sum, as an unknown noise level does. Far from all points the depth rises
as a quadratic, so the network does not invent mass there.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

# The hidden units, and the sizes of their first input weights, biases and output weights.
_UNITS, _SLOPE, _BIAS, _LOUDNESS = 20, 0.4, 0.5, 0.05
# The penalties on the linear part and on the added output, relative to that on other weights, and on the scale.
_LINEAR, _ADDED, _SCALING = 0.01, 30.0, 1.0
# Errors are measured on the logarithm of the depth plus this many usual depths. From this many on, it is only a bound.
_SHALLOW, _DEEPEST = 0.5, 12.0
# The damping starts from this, is divided by this after a good step and multiplied after a bad one, this many times.
_DAMPING, _FACTOR, _TRIES = 10.0, 3.5, 8
# The logarithm of the scale keeps within this, so that single precision holds the sum.
_MOST_SCALING = 20.0
_FLOAT = np.float32


def weights_in(dim: int) -> int:
    """Return the number of a network's weights."""
    return (dim + 1) * (_UNITS + 1) + (dim + 2) * (dim + 1 + _UNITS)


class _Layers(NamedTuple):
    """Views of the weights. The inputs end with a one."""

    hidden: np.ndarray
    outputs: np.ndarray  # of the inputs and the hidden units. The last output is the one that is added.
    scale: np.ndarray

    @classmethod
    def of(cls, weights: np.ndarray, dim: int) -> "_Layers":
        hidden, outputs, scale = np.split(weights, [_UNITS * (dim + 1), len(weights) - dim - 1])
        return cls(hidden.reshape(_UNITS, -1), outputs.reshape(dim + 2, -1), scale)


class _Signals:
    """All that a network computes at some inputs."""

    def __init__(self, layers: _Layers, inputs: np.ndarray) -> None:
        self._layers, self._inputs, self._sums = layers, inputs, inputs @ layers.hidden.T
        # A hyperbola is a parabola nearby and linear far away.
        self._units = np.sqrt(1 + self._sums * self._sums)
        self._features = np.hstack([inputs, self._units])
        self._outputs = self._features @ layers.outputs.T
        self._scale = np.exp(np.clip(inputs @ layers.scale, -_MOST_SCALING, _MOST_SCALING))
        self._squares = self._scale * np.einsum("nk,nk->n", self._outputs[:, :-1], self._outputs[:, :-1])
        self.depths = self._squares + self._outputs[:, -1]

    def jacobian(self, factors: np.ndarray) -> np.ndarray:
        """Return the derivatives of each depth times its factor, with a row for each weight."""
        by_output = self._outputs * (2 * self._scale * factors)[:, None]
        by_output[:, -1] = factors
        by_sum = by_output @ self._layers.outputs[:, -_UNITS:] * self._sums / self._units
        pairs = (by_sum, self._inputs), (by_output, self._features), ((self._squares * factors)[:, None], self._inputs)
        columns = [[np.ascontiguousarray(each.T) for each in pair] for pair in pairs]
        return np.vstack([(slopes[:, None] * values).reshape(-1, len(factors)) for slopes, values in columns])


@dataclass(frozen=True)
class Network:
    """It reads a point in the coordinates that ``whiten`` gives it about a ``centre``."""

    weights: np.ndarray
    centre: np.ndarray
    whiten: np.ndarray
    damping: float = _DAMPING

    @classmethod
    def first(cls, centre: np.ndarray, whiten: np.ndarray, rng: np.random.Generator) -> "Network":
        """Return one that is close to the depth of a standard normal."""
        dim = len(centre)
        hidden, outputs, _ = _Layers.of(weights := np.zeros(weights_in(dim), _FLOAT), dim)
        hidden[:] = rng.normal(0, np.append(np.full(dim, _SLOPE / math.sqrt(dim)), _BIAS), hidden.shape)
        outputs[:dim, :dim] = np.eye(dim) / math.sqrt(2)
        outputs[:-1, -_UNITS:] = rng.normal(0, _LOUDNESS, (dim + 1, _UNITS))
        return cls(weights, centre, whiten)

    def moved(self, centre: np.ndarray, whiten: np.ndarray, factor: float, shift: float) -> "Network":
        """Return the network that gives ``factor`` times these depths plus ``shift``, in other coordinates."""
        dim, change = len(centre), np.eye(len(centre) + 1)
        change[:dim] = self.whiten @ np.column_stack([np.linalg.inv(whiten), centre - self.centre])
        hidden, outputs, scale = _Layers.of(weights := self.weights.copy(), dim)
        for part in (hidden, outputs[:, : dim + 1], scale):
            part[:] = part @ change
        outputs[:-1] *= math.sqrt(factor)
        outputs[-1] *= factor
        outputs[-1, dim] += shift
        return Network(weights, centre, whiten, min(self.damping, _DAMPING))

    def _inputs(self, points: np.ndarray) -> np.ndarray:
        return np.column_stack([(points - self.centre) @ self.whiten.T, np.ones(len(points))]).astype(_FLOAT)

    def depths(self, points: np.ndarray) -> np.ndarray:
        """Return the predictions."""
        return _Signals(_Layers.of(self.weights, len(self.centre)), self._inputs(points)).depths.astype(float)

    def _penalties(self, decay: float) -> np.ndarray:
        dim = len(self.centre)
        _, outputs, scale = _Layers.of(penalties := np.full(len(self.weights), decay, _FLOAT), dim)
        outputs[:, : dim + 1] *= _LINEAR
        outputs[-1] *= _ADDED
        outputs[-1, dim], scale[:] = 0, _SCALING
        return penalties

    def fitted(self, points: np.ndarray, depths: np.ndarray, usual: float, decay: float, steps: int) -> "Network":
        """Make some steps toward these depths, for a target whose draws have this ``usual`` one."""
        inputs, penalties, shallow = self._inputs(points), self._penalties(decay), _SHALLOW * usual
        bounds, depths = depths > _DEEPEST * usual, np.minimum(depths, _DEEPEST * usual).astype(_FLOAT)
        cares = 1 / np.sqrt(1 + depths / usual)

        def tamed(values: np.ndarray) -> np.ndarray:
            return np.asarray(np.minimum(values, 0) + shallow * np.log1p(np.maximum(values, 0) / shallow))

        def judged(weights: np.ndarray) -> tuple[float, np.ndarray, _Signals]:
            signals = _Signals(_Layers.of(weights, points.shape[1]), inputs)
            errors = cares * (tamed(signals.depths) - tamed(depths))
            errors[bounds & (errors > 0)] = 0
            # This pseudo-Huber loss lets a few points, as at a cliff, be wrong.
            return float(2 * np.sqrt(1 + errors * errors).sum() + penalties @ weights**2), errors, signals

        weights, damping, (loss, errors, signals) = self.weights, self.damping, judged(self.weights)
        for _ in range(steps):
            robust = (1 + errors * errors) ** -0.25
            slopes = signals.jacobian(robust * cares * (errors != 0) / (1 + np.maximum(signals.depths, 0) / shallow))
            curvature, gradient = blas.ssyrk(1, slopes.T, trans=1), slopes @ (robust * errors) + penalties * weights
            for _ in range(_TRIES):
                damped = curvature.copy(order="F")
                np.fill_diagonal(damped, curvature.diagonal() + penalties + damping)
                _, step, failed = lapack.sposv(damped, gradient, overwrite_a=True)
                if not failed and (trial := judged(weights - step))[0] < loss:
                    weights, damping, (loss, errors, signals) = weights - step, damping / _FACTOR, trial
                    break
                damping *= _FACTOR
        return Network(weights, self.centre, self.whiten, damping)
