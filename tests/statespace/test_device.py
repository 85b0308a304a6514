"""Blocks of filters under JAX, in the form for a CPU and in that for a wide device."""

import re

import jax
import numpy as np
import pymc as pm
import pytest
from processes import assert_unbiased, drifting_answer, drifting_data, drifting_loglik, drifting_model
from scipy import stats
from support import assert_evidence, assert_moments, fit, stop_after

import pymc_anytime as pma
from pymc_anytime.core.clock import VirtualClock
from pymc_anytime.core.schedule import COMPLETED, new_rota
from pymc_anytime.engines.smc.population import Population
from pymc_anytime.kernels.evaluation import Evaluation
from pymc_anytime.kernels.lockstep import LockstepKernel
from pymc_anytime.model.density import Density
from pymc_anytime.statespace.device_density import DeviceDensity
from pymc_anytime.statespace.filters.device import jax_sweep
from pymc_anytime.statespace.filters.device.jax_filters import BLOCK, JaxBootstrapFilter, JaxTwistedFilter
from pymc_anytime.statespace.filters.device.jax_variates import normals
from pymc_anytime.statespace.variable import state_spaces

Y = drifting_data()


def dynamics_of(model):
    return state_spaces(model)[0].owner.op.specification.dynamics


def test_the_normal_draws_are_normal_and_independent():
    draws = np.asarray(jax.jit(normals, static_argnums=(1, 2))(jax.random.key(1), (2, 100_001), float))
    assert stats.kstest(draws.ravel(), "norm").pvalue > 0.01
    assert abs(np.corrcoef([*draws, *draws**2]) - np.eye(4)).max() < 0.015


@pytest.mark.parametrize("wide", [False, True])
def test_each_filter_of_a_block_is_unbiased_for_its_own_parameters(wide, monkeypatch):
    monkeypatch.setattr(jax_sweep, "is_wide", lambda: wide)
    # On a CPU, the particles then come in parts that overlap.
    monkeypatch.setattr(jax_sweep, "_CACHED", 40)
    bootstrap = JaxBootstrapFilter(dynamics_of(drifting_model(method="bootstrap")), "float64")
    shifts = [0.3, 0.6, 0.9]
    values = bootstrap.estimate_all(np.tile(shifts, 500)[:, None], Y, 100, np.random.default_rng(1))
    for own, shift in zip(values.reshape(-1, 3).T, shifts, strict=True):
        assert_unbiased(own, drifting_loglik(Y, shift))


def test_smc_squared_drops_a_whole_block_and_keeps_its_filters_on_the_device(monkeypatch, tmp_path):
    dropped = set()
    held = []
    drop = Population.drop
    move = LockstepKernel.move

    def watched_move(kernel, index):
        held.append(isinstance(kernel.stage.density, DeviceDensity) and (kernel.rows[:, -1] == np.inf).all())
        move(kernel, index)

    monkeypatch.setattr(Population, "drop", lambda *given: dropped.add((given[1] % BLOCK, given[2])) or drop(*given))
    monkeypatch.setattr(LockstepKernel, "move", watched_move)
    model = drifting_model(method="bootstrap", n_particles=20)
    options = {"backend": "jax", "ticks": 2500, "particles": 512, "draws": 500, "chains": 1, "checkpoint": tmp_path}
    with stop_after(2):
        fit(model, **options)
    assert not any((np.load(path) == np.inf).any() for path in tmp_path.glob("*.npy"))
    idata = fit(model, **options)
    mean, sd, evidence = drifting_answer(Y)
    assert_moments(idata["posterior"]["shift"], mean, sd, 0.25)
    assert_evidence(idata, evidence)
    assert dropped == {(0, BLOCK)} and held and all(held)


class InBlocks(Density):
    dim = 1
    block = 4

    def evaluate(self, row):
        row[1:] = 1


@pytest.mark.parametrize(("deadline", "kept"), [(0.5, 0), (2.5, 8), (9, 10)])
def test_the_block_that_spans_a_deadline_is_not_counted(deadline, kept):
    evaluation = Evaluation(InBlocks(), np.zeros((10, 1)), VirtualClock(tick=1))
    rota = np.array(new_rota(0))
    evaluation.rotate(rota, deadline, 10)
    assert rota[COMPLETED] == kept and evaluation.parts.likelihood[:kept].all()


@pytest.mark.parametrize("kind", [JaxBootstrapFilter, JaxTwistedFilter])
def test_the_lorenz_filters_export_for_cuda_without_a_host_callback(kind, monkeypatch):
    monkeypatch.setattr(jax_sweep, "is_wide", lambda: True)
    data = jax.numpy.zeros((4, 4))
    with pm.Model() as model:
        pma.StateSpace("y", pma.lorenz96(pm.Normal("F")), 0.4 * np.arange(4), np.asarray(data))
    jax_filter = kind(dynamics_of(model), "float64")

    def whole(thetas, block, span, keys):
        twists = jax_filter.search(thetas, data, span[2]) if kind.steered else None
        return tuple(jax_filter.advance(thetas, twists, data, type(jax_filter.blank(128))(*block), span, keys))

    given = np.ones((BLOCK, 1)), tuple(jax_filter.blank(128)), np.array([0, 4, BLOCK]), np.ones((BLOCK, 2), np.uint32)
    exported = jax.export.export(jax.jit(whole), platforms=["cuda"])(*given)
    assert exported.platforms == ("cuda",) and "stablehlo.while" in exported.mlir_module()
    assert not re.search(r"@\w*(callback|lapack)|stablehlo\.(infeed|outfeed|send|recv)", exported.mlir_module())
