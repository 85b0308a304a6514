"""Laplace's approximation: the normal distribution that has a density's curvature at a mode.

The curvature is measured by finite differences, along the axes of the rough covariance that the optimiser has learnt.
A step is a whole standard deviation long, which evens out a flat top and any small ripples.
"""

import numpy as np

from pymc_anytime.fitted.finite_differences import gradient_and_hessian, stencil
from pymc_anytime.fitted.mixture import root_of_product
from pymc_anytime.fitted.optimiser import Surface

_WIDEST = 20.0  # times the rough standard deviation; the finite width that a direction without curvature gets
_LEAST_PRECISION = -1.0  # in units of the rough precision; a density that curves upward by more is no quadratic peak


def _derivatives(
    position: np.ndarray, value: float, root: np.ndarray, surface: Surface, differentiable: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return the gradient and the Hessian of the log density at an optimum, along the columns of ``root``."""
    dim = len(position)
    if not differentiable:
        values, _ = surface(position + stencil(dim) @ root.T, False)
        return gradient_and_hessian(values - value, dim)
    # Differences of gradients need only two points a dimension, and the optimiser has made the gradient about zero.
    _, gradients = surface(position + np.vstack([root.T, -root.T]), True)
    up, down = np.split(gradients @ root, 2)
    hessian = (up - down) / 2
    return np.zeros(dim), (hessian + hessian.T) / 2


def laplace(
    position: np.ndarray, value: float, covariance: np.ndarray, surface: Surface, differentiable: bool
) -> tuple[np.ndarray, np.ndarray] | None:
    """Return the mean and the Cholesky factor of a normal approximation near an optimum, or None if there is none.

    ``value`` is the log density at the ``position``. The rough ``covariance`` is kept if the support ends nearby, or
    if the log density is far from a quadratic.
    """
    try:
        rough_root = np.linalg.cholesky(covariance)
    except np.linalg.LinAlgError:
        return None
    gradient, hessian = _derivatives(position, value, rough_root, surface, differentiable)
    if not np.isfinite(hessian).all():
        return position, rough_root
    precisions, axes = np.linalg.eigh(-hessian)
    if precisions[0] < _LEAST_PRECISION:
        return position, rough_root

    scaled_axes = axes / np.sqrt(np.maximum(precisions, _WIDEST**-2))
    root = root_of_product(rough_root @ scaled_axes)
    after_newton_step = position + rough_root @ scaled_axes @ scaled_axes.T @ gradient
    values, _ = surface(after_newton_step[None], False)
    mean = after_newton_step if values[0] > value else position
    return mean, root
