"""The compiled proposals, each by itself and with a fit that is wrong."""

from functools import cache

import numba
import numpy as np
import pymc as pm
import pytest
from scipy import stats

from pymc_anytime.compiled.normals import LANES, STATE_SIZE
from pymc_anytime.core.clock import VirtualClock
from pymc_anytime.core.schedule import new_rota
from pymc_anytime.fitted.funnel import Funnel
from pymc_anytime.fitted.mixture import Mixture
from pymc_anytime.kernels.adaptive import AdaptiveKernel
from pymc_anytime.kernels.evaluation import Evaluation
from pymc_anytime.kernels.kernel import StageTarget
from pymc_anytime.kernels.workspace import FUNNEL, INDEPENDENT, KINDS, PARTIAL, compiled_fill_stretches
from pymc_anytime.model.graph_density import GraphDensity
from pymc_anytime.model.prior import origin
from pymc_anytime.model.structure.flat_model import FlatModel

DIM = 3  # enough for correlations, and for a funnel that drives two coordinates
SIZE = 40_000  # particles, so that a test of their distribution sees an error of about a hundredth


@cache
def standard_normal():
    with pm.Model() as model:
        pm.Normal("x", shape=DIM)
    flat = FlatModel(model)
    density = GraphDensity(flat, origin(flat, drawn=False), True, {})
    density.link()
    return density


def random_mixture(rng, count, degrees):
    roots = np.tril(0.3 * rng.normal(size=(count, DIM, DIM)), -1) + rng.uniform(0.5, 1.3, (count, DIM, 1)) * np.eye(DIM)
    return Mixture(rng.dirichlet([3] * count), 0.7 * rng.normal(size=(count, DIM)), roots, degrees)


@pytest.mark.parametrize("kind", range(KINDS))
def test_each_proposal_keeps_its_target(kind, monkeypatch):
    rng = np.random.default_rng(kind)
    density = standard_normal()
    clock = VirtualClock()
    fits = random_mixture(rng, 3, 8.0), random_mixture(rng, 1, 3.0)
    flat = np.diag([0.0, 1, 1])
    funnel = Funnel(0, np.full(DIM, 0.2), flat, flat, np.array([0, 0.4, -0.2]), 0.3) if kind == FUNNEL else None
    start = rng.normal(size=(SIZE, DIM))
    folds = np.arange(SIZE, dtype=np.int8) % 2
    evaluation = Evaluation(density, start, clock)
    evaluation.rotate(np.array(new_rota(0.0)), np.inf, float(SIZE))

    monkeypatch.setattr(AdaptiveKernel, "_frequencies", lambda *_: np.eye(KINDS)[kind])
    kernel = AdaptiveKernel()
    kernel.reset(timed=False)
    kernel.start(evaluation.rows, folds, StageTarget(density, 1.0, fits, (funnel, funnel), 1.0, clock), rng)
    kernel.rotate(np.array(new_rota(0.0)), np.inf, 20.0 * SIZE)

    end = evaluation.rows[:, :DIM]
    assert np.corrcoef(start[:, 0], end[:, 0])[0, 1] < 0.6
    for fold, fit in enumerate(fits):
        points = end[folds == fold]
        assert stats.kstest(points.ravel(), "norm").pvalue > 1e-3
        assert stats.kstest((points**2).sum(axis=1), "chi2", (DIM,)).pvalue > 1e-3
        if kind in (INDEPENDENT, PARTIAL):
            known = kernel._workspace.known_proposal_density[folds == fold]
            np.testing.assert_allclose(known, fit.log_density(points), rtol=1e-10)


@numba.njit
def fill(out, shape, normals, streams):
    return compiled_fill_stretches(out, shape, normals, streams)


@pytest.mark.parametrize("shape", [1.5, 4.0, 300.0])
def test_stretches_are_inverse_roots_of_gamma_draws(shape):
    streams = np.random.default_rng(0).integers(2**32, size=STATE_SIZE, dtype=np.uint32)
    out = np.empty(LANES)
    draws = np.concatenate([out[: fill(out, shape, np.empty(3 * LANES), streams)] ** -2 for _ in range(4000)])
    assert stats.kstest(draws, "gamma", (shape,)).pvalue > 1e-3
