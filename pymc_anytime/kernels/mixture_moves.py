"""The two compiled proposals that leave the fitted mixture invariant: a fresh draw of it, and a partial one.

``propose_from_mixture`` makes either. It is the one caller of the mixture's density, which is slow to compile.
"""

import math

import numpy as np

from pymc_anytime.compiled.jit import inlined
from pymc_anytime.kernels.workspace import PARTIAL, MoveWorkspace, draw_noise, draw_stretch, multiply, propose_no_change

_JITTER = 0.8  # of the tuned size of a partial draw; the range of its sizes, so that some suit each part of the target
_NO_COMPONENT = -1  # in the place of a component's number
_PARTIAL_ROWS = 2  # the first row of the stretches for partial draws; the independent draws of both folds come before


@inlined
def _root_power(base: float, power: int) -> float:
    """Return ``sqrt(base) ** power`` by repeated squaring, which is quicker than a logarithm and an exponential."""
    result = math.sqrt(base) if power & 1 else 1.0
    while power > 1:
        power >>= 1
        result *= base if power & 1 else 1.0
        base *= base
    return result


@inlined
def _mixture_log_density(work: MoveWorkspace, fold: int, measured: int) -> float:
    """Return the mixture's log density at the proposal, whose distance from the component ``measured`` is known.

    This fills ``distances``, and also ``shares`` if there are several components.
    """
    count = work.components[fold]
    degrees = work.degrees[fold]
    for k in range(count):
        if k != measured:
            for j in range(work.dim):
                work.noise[j] = work.proposal[j] - work.means[fold, k, j]
            multiply(work, work.inverse_roots_transposed[fold, k], work.noise, 0, 1.0)
            distance = 0.0
            for j in range(work.dim):
                distance += work.product[j] ** 2
            work.distances[k] = distance
    if count == 1:
        if degrees < math.inf:
            twice_the_depth = (degrees + work.dim) * math.log(1 + work.distances[0] / degrees)
        else:
            twice_the_depth = work.distances[0]
        return work.log_tops[fold] - 0.5 * twice_the_depth

    # Over the greatest height, each component's density is a base to the power -(degrees + dim) / 2. The least base is
    # taken out, so that the powers stay in range and need no logarithm each.
    least_base = math.inf
    for k in range(count):
        work.shares[k] = work.height_factors[fold, k] * (1 + work.distances[k] / degrees)
        least_base = min(least_base, work.shares[k])
    total = 0.0
    for k in range(count):
        work.shares[k] = _root_power(least_base / work.shares[k], int(degrees) + work.dim)
        total += work.shares[k]
    return work.log_tops[fold] - 0.5 * (degrees + work.dim) * math.log(least_base) + math.log(total)


@inlined
def _propose_independent(work: MoveWorkspace, fold: int) -> int:
    """Draw from the mixture. Return the component, whose entry of ``distances`` is filled."""
    component = 0
    if work.components[fold] > 1:
        pick = work.rng.random()
        # Counting the thresholds that are passed needs no branch, which would be mispredicted.
        for k in range(work.components[fold] - 1):
            component += pick > work.component_thresholds[fold, k]
    shape = work.degrees[fold] / 2
    stretch = math.sqrt(shape) * draw_stretch(work, fold, shape) if shape < math.inf else 1.0
    work.distances[component] = stretch**2 * draw_noise(work)
    multiply(work, work.roots_transposed[fold, component], work.noise, 0, stretch)
    for j in range(work.dim):
        work.proposal[j] = work.means[fold, component, j] + work.product[j]
    return component


@inlined
def _propose_partial(work: MoveWorkspace, fold: int) -> None:
    """Draw the component and the scale that the particle came from, then a Crank-Nicolson step within that normal.

    Unlike a random walk's, these steps need not shrink with the dimension, only with the fit's error. The mixture's
    density must just have been computed at the particle.
    """
    count = work.components[fold]
    component = 0
    if count > 1:
        for k in range(1, count):
            work.shares[k] += work.shares[k - 1]
        pick = work.rng.random() * work.shares[count - 1]
        # As above, the count needs no branch.
        for k in range(count - 1):
            component += pick > work.shares[k]
    # Given the particle, the precision of that normal has a gamma distribution.
    stretch = math.sqrt((work.degrees[fold] + work.distances[component]) / 2)
    stretch *= draw_stretch(work, _PARTIAL_ROWS + fold, (work.degrees[fold] + work.dim) / 2)

    step = min(work.scales[PARTIAL] * (1 - _JITTER / 2 + _JITTER * work.rng.random()), 1.0)
    correlation = math.sqrt(1 - step * step)
    draw_noise(work)
    multiply(work, work.roots_transposed[fold, component], work.noise, 0, step * stretch)
    for j in range(work.dim):
        mean = work.means[fold, component, j]
        work.proposal[j] = mean + correlation * (work.proposal[j] - mean) + work.product[j]


@inlined
def propose_from_mixture(work: MoveWorkspace, index: int, fold: int, partial: bool) -> float:
    """Write a fresh or a ``partial`` draw to the workspace's ``proposal``, and return the mixture's log density there.

    That at the particle is left in ``known_proposal_density``. The difference of the two is Hastings' correction.
    """
    # Numba would compile the density again for a literal.
    measured = np.int64(_NO_COMPONENT)
    if partial or math.isnan(work.known_proposal_density[index]):
        propose_no_change(work, index)
        work.known_proposal_density[index] = _mixture_log_density(work, fold, measured)
    if partial:
        _propose_partial(work, fold)
    else:
        measured = _propose_independent(work, fold)
    return _mixture_log_density(work, fold, measured)
