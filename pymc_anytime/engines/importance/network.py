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

_HIDDEN_UNITS = 20  # few, since a training step solves a system in all the weights
_FIRST_INPUT_SD = 0.4  # of a hidden unit's first input at whitened points, so that it starts where it bends
_FIRST_BIAS_SD = 0.5  # of the first biases, so that the units bend at different places
_FIRST_OUTPUT_SD = 0.05  # of the units' first output weights; small, so that the network starts near a normal's depth
_LINEAR_PENALTY = 0.01  # times the weight decay, on the linear part of the outputs, which a normal's depth needs
_ADDED_PENALTY = 30.0  # times the weight decay, on the output that is not squared, since it can invent mass
_SCALE_PENALTY = 1.0  # on the weights of the scale, whatever the decay, since they act through an exponential
_LINEAR_DEPTH = 0.5  # in usual depths; errors count in full up to about here, and deeper ones on a log scale
_DEEPEST = 12.0  # in usual depths; a deeper point has no mass, so it only bounds the prediction from below
_FIRST_DAMPING = 10.0  # of the first step after the coordinates change; large, so that the step is a cautious one
_DAMPING_FACTOR = 3.5  # it divides the damping after a step that lowers the loss, and multiplies it after any other
_TRIES = 8  # of ever more damping, after which a step is given up
_MOST_LOG_SCALE = 20.0  # in either direction, so that single precision holds the scaled sum
_FLOAT = np.float32


def weight_count(dim: int) -> int:
    """Return the number of a network's weights."""
    return (dim + 1) * (_HIDDEN_UNITS + 1) + (dim + 2) * (dim + 1 + _HIDDEN_UNITS)


class _Layers(NamedTuple):
    """Views of the weights. The inputs are the whitened coordinates, and then a one."""

    hidden: np.ndarray  # a row for each hidden unit, and a column for each input
    outputs: np.ndarray  # a row for each output, of which the last is not squared; columns for the inputs and the units
    scale: np.ndarray  # of each input, in the logarithm of the scale

    @classmethod
    def of(cls, weights: np.ndarray, dim: int) -> "_Layers":
        hidden, outputs, scale = np.split(weights, [_HIDDEN_UNITS * (dim + 1), len(weights) - dim - 1])
        return cls(hidden.reshape(_HIDDEN_UNITS, -1), outputs.reshape(dim + 2, -1), scale)


def _outer_rows(slopes: np.ndarray, inputs: np.ndarray) -> np.ndarray:
    """Return a row for each product of a column of ``slopes`` and one of ``inputs``. Both have a row for each point."""
    products = np.ascontiguousarray(slopes.T)[:, None] * np.ascontiguousarray(inputs.T)
    return np.asarray(products.reshape(-1, len(inputs)))


class _Activations:
    """All that a network computes at some inputs."""

    def __init__(self, layers: _Layers, inputs: np.ndarray) -> None:
        self._layers = layers
        self._inputs = inputs
        self._sums = inputs @ layers.hidden.T
        # A hyperbola is a parabola nearby and linear far away.
        self._units = np.sqrt(1 + self._sums * self._sums)
        self._features = np.hstack([inputs, self._units])
        self._outputs = self._features @ layers.outputs.T
        self._scale = np.exp(np.clip(inputs @ layers.scale, -_MOST_LOG_SCALE, _MOST_LOG_SCALE))
        self._squares = self._scale * np.einsum("nk,nk->n", self._outputs[:, :-1], self._outputs[:, :-1])
        self.depths = self._squares + self._outputs[:, -1]

    def jacobian(self, factors: np.ndarray) -> np.ndarray:
        """Return the derivatives of each depth times its factor, with a row for each weight."""
        by_output = self._outputs * (2 * self._scale * factors)[:, None]
        by_output[:, -1] = factors
        by_sum = by_output @ self._layers.outputs[:, -_HIDDEN_UNITS:] * self._sums / self._units
        by_log_scale = (self._squares * factors)[:, None]
        return np.vstack(
            [
                _outer_rows(by_sum, self._inputs),
                _outer_rows(by_output, self._features),
                _outer_rows(by_log_scale, self._inputs),
            ]
        )


class _WeightsFit(NamedTuple):
    """Some weights, and how well they fit."""

    weights: np.ndarray
    loss: float
    errors: np.ndarray
    activations: _Activations


class _TrainingLoss:
    """The penalised loss of a network that should give these ``depths``, for a target with this ``usual`` depth."""

    def __init__(self, inputs: np.ndarray, depths: np.ndarray, usual: float, penalties: np.ndarray) -> None:
        self._inputs = inputs
        self._penalties = penalties
        self._linear_depth = _LINEAR_DEPTH * usual
        self._is_a_bound = depths > _DEEPEST * usual
        depths = np.minimum(depths, _DEEPEST * usual).astype(_FLOAT)
        self._point_weights = 1 / np.sqrt(1 + depths / usual)
        self._wanted = self._compressed(depths)

    def _compressed(self, depths: np.ndarray) -> np.ndarray:
        logarithmic = self._linear_depth * np.log1p(np.maximum(depths, 0) / self._linear_depth)
        return np.asarray(np.minimum(depths, 0) + logarithmic)

    def at(self, weights: np.ndarray) -> _WeightsFit:
        """Return how well some weights fit."""
        dim = self._inputs.shape[1] - 1
        activations = _Activations(_Layers.of(weights, dim), self._inputs)
        errors = self._point_weights * (self._compressed(activations.depths) - self._wanted)
        errors[self._is_a_bound & (errors > 0)] = 0
        # This pseudo-Huber loss lets a few points, as at a cliff, be wrong.
        loss = 2 * np.sqrt(1 + errors * errors).sum() + self._penalties @ weights**2
        return _WeightsFit(weights, float(loss), errors, activations)

    def step(self, current: _WeightsFit, damping: float) -> tuple[_WeightsFit, float]:
        """Make one step of Levenberg and Marquardt's method. Return where it ends, and the next damping."""
        errors = current.errors
        # With these factors on the errors, least squares has the gradient of the pseudo-Huber loss.
        robust = (1 + errors * errors) ** -0.25
        factors = np.where(errors != 0, robust * self._point_weights, 0)
        compression = 1 + np.maximum(current.activations.depths, 0) / self._linear_depth
        jacobian = current.activations.jacobian(factors / compression)
        curvature = blas.ssyrk(1, jacobian.T, trans=1)
        gradient = jacobian @ (robust * errors) + self._penalties * current.weights
        for _ in range(_TRIES):
            damped = curvature.copy(order="F")
            np.fill_diagonal(damped, curvature.diagonal() + self._penalties + damping)
            _, change, failed = lapack.sposv(damped, gradient, overwrite_a=True)
            if not failed:
                fit = self.at(current.weights - change)
                if fit.loss < current.loss:
                    return fit, damping / _DAMPING_FACTOR
            damping *= _DAMPING_FACTOR
        return current, damping


@dataclass(frozen=True)
class Network:
    """Predicts depths. Its inputs are a point's offsets from the ``centre``, times the ``whitening`` matrix."""

    weights: np.ndarray
    centre: np.ndarray
    whitening: np.ndarray
    damping: float = _FIRST_DAMPING

    @classmethod
    def first(cls, centre: np.ndarray, whitening: np.ndarray, rng: np.random.Generator) -> "Network":
        """Return a network that is close to the depth of a standard normal."""
        dim = len(centre)
        weights = np.zeros(weight_count(dim), _FLOAT)
        layers = _Layers.of(weights, dim)
        hidden_sds = np.append(np.full(dim, _FIRST_INPUT_SD / math.sqrt(dim)), _FIRST_BIAS_SD)
        layers.hidden[:] = rng.normal(0, hidden_sds, layers.hidden.shape)
        layers.outputs[:dim, :dim] = np.eye(dim) / math.sqrt(2)
        layers.outputs[:-1, -_HIDDEN_UNITS:] = rng.normal(0, _FIRST_OUTPUT_SD, (dim + 1, _HIDDEN_UNITS))
        return cls(weights, centre, whitening)

    def moved(self, centre: np.ndarray, whitening: np.ndarray, factor: float, shift: float) -> "Network":
        """Return the network that gives ``factor`` times these depths plus ``shift``, in other coordinates."""
        dim = len(centre)
        new_to_old = np.eye(dim + 1)
        new_to_old[:dim] = self.whitening @ np.column_stack([np.linalg.inv(whitening), centre - self.centre])
        weights = self.weights.copy()
        hidden, outputs, scale = _Layers.of(weights, dim)
        for of_inputs in (hidden, outputs[:, : dim + 1], scale):
            of_inputs[:] = of_inputs @ new_to_old
        outputs[:-1] *= math.sqrt(factor)
        outputs[-1] *= factor
        outputs[-1, dim] += shift
        return Network(weights, centre, whitening, min(self.damping, _FIRST_DAMPING))

    def depths(self, points: np.ndarray) -> np.ndarray:
        """Return the predictions."""
        layers = _Layers.of(self.weights, len(self.centre))
        return _Activations(layers, self._inputs(points)).depths.astype(float)

    def fitted(self, points: np.ndarray, depths: np.ndarray, usual: float, decay: float, steps: int) -> "Network":
        """Return the network after some steps toward these depths, for a target whose draws have this ``usual`` one."""
        loss = _TrainingLoss(self._inputs(points), depths, usual, self._penalties(decay))
        fit = loss.at(self.weights)
        damping = self.damping
        for _ in range(steps):
            fit, damping = loss.step(fit, damping)
        return Network(fit.weights, self.centre, self.whitening, damping)

    def _inputs(self, points: np.ndarray) -> np.ndarray:
        return np.column_stack([(points - self.centre) @ self.whitening.T, np.ones(len(points))]).astype(_FLOAT)

    def _penalties(self, decay: float) -> np.ndarray:
        """Return the penalty on the square of each weight."""
        dim = len(self.centre)
        penalties = np.full(len(self.weights), decay, _FLOAT)
        layers = _Layers.of(penalties, dim)
        layers.outputs[:, : dim + 1] *= _LINEAR_PENALTY
        layers.outputs[-1] *= _ADDED_PENALTY
        layers.outputs[-1, dim] = 0  # the constant is free
        layers.scale[:] = _SCALE_PENALTY
        return penalties
