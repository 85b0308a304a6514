"""Lays out a stage's particles and fits as the arrays that the compiled moves use."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_anytime.compiled.normals import LANES, STATE_SIZE
from pymc_anytime.fitted.funnel import Funnel
from pymc_anytime.fitted.mixture import Mixture
from pymc_anytime.kernels.kernel import StageTarget
from pymc_anytime.kernels.workspace import HAMILTONIAN, JUMPS, KINDS, NORMALS_A_STRETCH, SIMD_WIDTH, MoveWorkspace

_LEAST_NORMAL_ROWS = 4  # of ``LANES`` normal draws, that are made ahead; more would crowd the processor's cache
_DIMENSIONS_A_NORMAL_ROW = 8  # for each further row, so that the few draws left over at a refill are a small share
_STRETCH_ROWS = 4  # one for the independent and one for the partial draws of each fold

_Fields = dict[str, Any]


def _by_fold(arrays: list[np.ndarray]) -> np.ndarray:
    """Stack one array for each fold. Those with fewer components are filled up with zeros."""
    most_components = max(len(array) for array in arrays)
    stacked = np.zeros((len(arrays), most_components, *arrays[0].shape[1:]))
    for fold, array in enumerate(arrays):
        stacked[fold, : len(array)] = array
    return stacked


def _padded(array: np.ndarray) -> np.ndarray:
    """Return a copy whose last axis is filled up with zeros to a multiple of ``SIMD_WIDTH``."""
    length = array.shape[-1]
    padded = np.zeros((*array.shape[:-1], math.ceil(length / SIMD_WIDTH) * SIMD_WIDTH))
    padded[..., :length] = array
    return padded


def _metric_fields(stage: StageTarget) -> _Fields:
    metric = np.array([fit.pooled_root for fit in stage.fits], order="C")
    spreads = np.linalg.norm(metric, axis=2)
    variances = np.append((spreads**2).mean(axis=0), stage.likelihood_sd**2)
    return {
        "metric": _padded(metric),
        "metric_transposed": _padded(metric.transpose(0, 2, 1)),
        "spreads": spreads,
        "precisions": np.divide(1, variances, out=np.zeros_like(variances), where=variances > 0),
    }


def _height_factors(fit: Mixture) -> np.ndarray:
    return np.asarray(np.exp(2 * (fit.log_heights.max() - fit.log_heights) / (fit.degrees + fit.dim)))


def _mixture_fields(fits: Sequence[Mixture]) -> _Fields:
    return {
        "components": np.array([fit.count for fit in fits]),
        "component_thresholds": _by_fold([np.cumsum(fit.weights) for fit in fits]),
        "means": _by_fold([fit.means for fit in fits]),
        "roots_transposed": _padded(_by_fold([fit.roots.transpose(0, 2, 1) for fit in fits])),
        "inverse_roots_transposed": _padded(_by_fold([fit.inverse_roots.transpose(0, 2, 1) for fit in fits])),
        "log_tops": np.array([fit.log_heights.max() for fit in fits]),
        "height_factors": _by_fold([_height_factors(fit) for fit in fits]),
        "degrees": np.array([fit.degrees for fit in fits]),
    }


def _funnel_fields(found: Sequence[Funnel | None], dim: int) -> _Fields:
    # A fold without a funnel gets one along which a slide goes nowhere.
    vector = np.zeros(dim)
    matrix = np.zeros((dim, dim))
    flat = Funnel(driver=dim - 1, centre=vector, root=matrix, inverse_root=matrix, slopes=vector, spread=0.0)
    funnels = [flat if funnel is None else funnel for funnel in found]
    return {
        "funnel_drivers": np.array([funnel.driver for funnel in funnels]),
        "funnel_centres": np.array([funnel.centre for funnel in funnels]),
        "funnel_roots_transposed": _padded(np.array([funnel.root.T for funnel in funnels])),
        "funnel_inverse_roots_transposed": _padded(np.array([funnel.inverse_root.T for funnel in funnels])),
        "funnel_slopes": np.array([funnel.slopes for funnel in funnels]),
        "funnel_spreads": np.array([funnel.spread for funnel in funnels]),
    }


def _room_for_a_move(stage: StageTarget) -> _Fields:
    dim = stage.density.dim
    most_components = max(fit.count for fit in stage.fits)
    return {
        "proposal": np.zeros(stage.density.width),
        "infinite_at": np.full(dim, np.nan),
        "gradient": np.zeros(dim),
        "no_gradient": np.empty(0),
        "noise": np.zeros(dim),
        "product": _padded(np.zeros(dim)),
        "distances": np.zeros(most_components),
        "shares": np.zeros(most_components),
    }


def _random_fields(dim: int, rng: np.random.Generator) -> _Fields:
    """Return stores of random numbers that count as used up, so that the first move fills them."""
    normals = np.zeros(LANES * (_LEAST_NORMAL_ROWS + dim // _DIMENSIONS_A_NORMAL_ROW))
    return {
        "normals": normals,
        "cursor": np.array([len(normals)]),
        "stretches": np.zeros((_STRETCH_ROWS, LANES)),
        "stretches_left": np.zeros(_STRETCH_ROWS, dtype=np.int64),
        "spare_normals": np.zeros(NORMALS_A_STRETCH * LANES),
        "streams": rng.integers(2**32, size=STATE_SIZE, dtype=np.uint32),
        "rng": rng,
    }


def new_tally(dim: int) -> np.ndarray:
    """Return a tally of no moves."""
    return np.zeros((KINDS, JUMPS + dim + 1))


def new_workspace(
    rows: np.ndarray,
    folds: np.ndarray,
    stage: StageTarget,
    rng: np.random.Generator,
    *,
    frequencies: np.ndarray,
    scales: np.ndarray,
    jitter: float,
) -> MoveWorkspace:
    """Return the workspace of a spell, in which the kinds of move are made in proportion to their ``frequencies``."""
    density = stage.density
    cumulative = np.cumsum(frequencies)
    gradients_kept = len(rows) if frequencies[HAMILTONIAN] else 0
    return MoveWorkspace(
        rows=rows,
        folds=folds,
        address=density.address,
        handle=density.handle,
        beta=float(stage.beta),
        dim=density.dim,
        discrete=density.discrete,
        first_walked=density.discrete,
        thresholds=cumulative / cumulative[-1],
        scales=scales,
        jitter=jitter,
        **_metric_fields(stage),
        **_mixture_fields(stage.fits),
        **_funnel_fields(stage.funnels, density.dim),
        known_proposal_density=np.full(len(rows), np.nan),
        known_gradient=np.full((gradients_kept, density.dim), np.nan),
        **_room_for_a_move(stage),
        **_random_fields(density.dim, rng),
        tally=new_tally(density.dim),
        timing=np.zeros(2),
        clock=stage.clock.state,
        abandon_at=math.inf,
    )
