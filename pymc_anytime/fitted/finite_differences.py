"""The gradient and the Hessian of a function, from its values at a few points about a centre.

The points lie one step up and one step down each axis, and one step up each pair of axes. With the centre, they are the
fewest that determine a quadratic. The caller chooses the axes and the length of a step, and evaluates the function.
"""

import numpy as np


def stencil(dim: int) -> np.ndarray:
    """Return the offsets of the points from the centre, in steps, one point a row."""
    axes = np.eye(dim)
    first, second = np.triu_indices(dim, 1)
    return np.vstack([axes, -axes, axes[first] + axes[second]])


def gradient_and_hessian(rises: np.ndarray, dim: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the derivatives with respect to a step, given the function on the ``stencil`` less its central value.

    The last axis of ``rises`` runs over the stencil. Any earlier axes run over centres.
    """
    up, down, across = np.split(rises, [dim, 2 * dim], axis=-1)
    diagonal = np.arange(dim)
    first, second = np.triu_indices(dim, 1)
    mixed = across - up[..., first] - up[..., second]
    hessian = np.empty((*rises.shape[:-1], dim, dim))
    hessian[..., diagonal, diagonal] = up + down
    hessian[..., first, second] = mixed
    hessian[..., second, first] = mixed
    return (up - down) / 2, hessian
