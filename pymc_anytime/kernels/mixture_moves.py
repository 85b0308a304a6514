"""The two compiled proposals that leave the fitted mixture invariant: a fresh draw of it, and a partial one.

Each writes ``w.proposal``, returns the mixture's log density there, and leaves that at the particle known.
"""

import math

from pymc_anytime.compiled.jit import inlined
from pymc_anytime.kernels.workspace import PARTIAL, Workspace, draw_normals, draw_stretch, multiply, stay

# The share by which the size of a partial draw varies, so that some suit every part of the target.
_JITTER = 0.8


@inlined
def _root_power(base: float, power: int) -> float:
    """Return the square root of ``base`` to a whole power. It takes less time than a logarithm and an exponential."""
    result = math.sqrt(base) if power & 1 else 1.0
    while power > 1:
        power >>= 1
        result *= base if power & 1 else 1.0
        base *= base
    return result


@inlined
def _density(w: Workspace, fold: int, skip: int) -> float:
    """Return the mixture's log density at ``w.proposal``, whose distance from component ``skip`` is known."""
    count, degrees = w.components[fold], w.degrees[fold]
    for k in range(count):
        if k != skip:
            for j in range(w.dim):
                w.noise[j] = w.proposal[j] - w.means[fold, k, j]
            multiply(w, w.inverse_roots_transposed[fold, k], w.noise, 0, 1.0)
            distance = 0.0
            for j in range(w.dim):
                distance += w.product[j] ** 2
            w.distances[k] = distance
    if count == 1:
        fall = (degrees + w.dim) * math.log(1 + w.distances[0] / degrees) if degrees < math.inf else w.distances[0]
        return w.log_tops[fold] - 0.5 * fall
    least, total = math.inf, 0.0
    for k in range(count):
        w.shares[k] = w.handicaps[fold, k] * (1 + w.distances[k] / degrees)
        least = min(least, w.shares[k])
    for k in range(count):
        w.shares[k] = _root_power(least / w.shares[k], int(degrees) + w.dim)
        total += w.shares[k]
    return w.log_tops[fold] - 0.5 * (degrees + w.dim) * math.log(least) + math.log(total)


@inlined
def independent(w: Workspace, index: int, fold: int) -> float:
    """Draw from the mixture."""
    if math.isnan(w.known_proposal_density[index]):
        stay(w, index)
        w.known_proposal_density[index] = _density(w, fold, -1)
    k = 0
    if w.components[fold] > 1:
        pick = w.rng.random()
        for passed in range(w.components[fold] - 1):
            k += pick > w.component_thresholds[fold, passed]
    half = w.degrees[fold] / 2
    stretch = math.sqrt(half) * draw_stretch(w, fold, half) if half < math.inf else 1.0
    w.distances[k] = stretch**2 * draw_normals(w)
    multiply(w, w.roots_transposed[fold, k], w.noise, 0, stretch)
    for j in range(w.dim):
        w.proposal[j] = w.means[fold, k, j] + w.product[j]
    return _density(w, fold, k)


@inlined
def partial(w: Workspace, index: int, fold: int) -> float:
    """Draw the component and the scale that the particle came from, then a Crank-Nicolson step within that normal.

    Unlike a random walk's, its steps need not shrink with the dimension, only with the fit's error.
    """
    stay(w, index)
    w.known_proposal_density[index] = _density(w, fold, -1)
    k, count = 0, w.components[fold]
    if count > 1:
        for label in range(1, count):
            w.shares[label] += w.shares[label - 1]
        pick = w.rng.random() * w.shares[count - 1]
        for passed in range(count - 1):
            k += pick > w.shares[passed]
    stretch = math.sqrt((w.degrees[fold] + w.distances[k]) / 2)
    stretch *= draw_stretch(w, 2 + fold, (w.degrees[fold] + w.dim) / 2)
    step = min(w.scales[PARTIAL] * (1 - _JITTER / 2 + _JITTER * w.rng.random()), 1.0)
    kept = math.sqrt(1 - step * step)
    draw_normals(w)
    multiply(w, w.roots_transposed[fold, k], w.noise, 0, step * stretch)
    for j in range(w.dim):
        w.proposal[j] = w.means[fold, k, j] + kept * (w.proposal[j] - w.means[fold, k, j]) + w.product[j]
    return _density(w, fold, -1)
