"""Fits the mixture from which a warm start tempers."""

from dataclasses import replace

import numpy as np

from pymc_anytime.moves.mixture import Mixture, Sample, choose_tails, first_guess, improve, joined, merge
from pymc_anytime.moves.quadratic import terms_in
from pymc_anytime.surrogate.shaping import fit_mixture

# So many draws are fitted to, and so many more for each dimension. One in so many is held out to judge the fit.
_FITTED, _FITTED_A_DIMENSION, _HELD_OUT = 1500, 50, 4
_STEPS, _MOST_COMPONENTS = 4, 16
# A component needs so many draws for each of its numbers, and must gain so many nats for each held-out draw.
_DRAWS_A_TERM, _PRICE = 2, 0.01
# The posterior may have moved or widened, so this share goes to one component of this many times the width.
_WIDE_SHARE, _WIDTH = 0.06, 2.5
# The share of a fresh pass's draws in the anchor of the pass that follows it.
_FRESH_SHARE = 0.1


def _sample(points: np.ndarray) -> Sample:
    return Sample(points, np.ones(len(points)), lambda sums: sums)


def fit_draws(draws: np.ndarray, most: int = _MOST_COMPONENTS) -> Mixture:
    """Return a mixture with heavy tails that follows some draws. It doubles its components while that helps."""
    rng, dim = np.random.default_rng(0), draws.shape[1]
    points = rng.permutation(draws)[: _FITTED + _FITTED_A_DIMENSION * dim]
    held_out, fitted = (_sample(part) for part in np.split(points, [len(points) // _HELD_OUT]))
    best = first_guess(whole := _sample(points))
    for _ in range(_STEPS):
        best = improve(best, fitted)
    around, count = best, 2
    while count <= min(most, len(fitted.points) / (_DRAWS_A_TERM * terms_in(dim))):
        candidate = fit_mixture(fitted.points, fitted.weights, around, count, rng)
        if held_out.score(candidate) < held_out.score(best) + _PRICE * len(held_out.points):
            break
        best, count = candidate, 2 * count
    return improve(choose_tails(best, held_out if len(held_out.points) else whole, 0), whole)


def anchor_for(draws: np.ndarray) -> Mixture:
    """Return the mixture that stands for earlier draws."""
    fit = fit_draws(draws)
    whole = merge(fit)
    return joined([fit, replace(whole, roots=_WIDTH * whole.roots)], [1 - _WIDE_SHARE, _WIDE_SHARE])


def with_fresh_draws(anchor: Mixture, draws: np.ndarray) -> Mixture:
    """Return an anchor that also covers whatever a pass from the prior has found."""
    fresh = replace(fit_draws(draws, most=4), degrees=anchor.degrees)
    return joined([anchor, fresh], [1 - _FRESH_SHARE, _FRESH_SHARE])
