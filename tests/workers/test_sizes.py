"""Models that are too large are refused before anything of their size is made."""

import sys
import tracemalloc
from contextlib import contextmanager

import numpy as np
import psutil
import pymc as pm
import pytest
from support import QUIET, boxed_model, fit

import pymc_anytime as pma
from pymc_anytime.workers import limits, sizes
from pymc_anytime.workers.resources import memory_for_each, read_resources

GIGABYTE = 2**30
SAMPLERS = [pma.sample_smc, pma.sample]


def by_shape():
    pm.Normal("x", shape=10**7)


def by_dims():
    pm.modelcontext(None).add_coords({"row": range(10**4), "column": range(10**3)})
    pm.HalfNormal("x", dims=("row", "column"))


def by_data():
    pm.GaussianRandomWalk("x", init_dist=pm.Normal.dist(), shape=pm.Data("length", np.array(10**7)).astype(int))


def by_broadcasting():
    column = pm.Data("column", np.zeros(10**4))
    pm.Normal("x", column[:, None] + pm.Flat("row", shape=pm.Data("width", np.zeros(10**4)).shape))


@pytest.mark.parametrize("sampler", SAMPLERS)
@pytest.mark.parametrize("build", [by_shape, by_dims, by_data, by_broadcasting])
def test_too_many_parameters_are_refused_before_they_take_memory(build, sampler):
    with pm.Model() as model:
        build()
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=r"'x' has 100?,000,000, and the limit is 2,000,000"):
            sampler(model=model, anytime_budget=1, **QUIET)
        assert tracemalloc.get_traced_memory()[1] < 4 * 10**7
    finally:
        tracemalloc.stop()


@pytest.fixture
def small_host(monkeypatch):
    monkeypatch.setattr(sizes, "memory", lambda processes=1: 4 * GIGABYTE)


def test_real_sizes_are_taken_on_as_many_cores_as_fit(small_host):
    with pm.Model() as model:
        effects = pm.Normal("effects", shape=300_000)
        pm.Normal("y", effects[np.arange(3 * 10**6) // 10], observed=np.zeros(3 * 10**6))
    assert sizes.fitted_to_model(read_resources(8, None, None, None, None), model).cores == 2


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_data_beyond_the_memory_are_refused(sampler, monkeypatch):
    monkeypatch.setattr(sizes, "memory", lambda processes=1: GIGABYTE / 20)
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("x"), observed=pm.Data("data", np.zeros(10**6)))
    with pytest.raises(MemoryError, match="'y' has 1,000,000"):
        sampler(model=model, anytime_budget=1, **QUIET)


@pytest.mark.parametrize(("dim", "error"), [(50_000, ValueError), (9000, MemoryError)])
def test_covariance_matrices_that_are_too_large_are_refused(dim, error, small_host):
    with pytest.raises(error, match="covariance matrices"):
        fit(boxed_model(lambda x: -x @ x, dim))


def test_the_draws_are_limited_to_what_the_memory_holds(small_host):
    assert sizes.draws_that_fit(2000, 4, 2000) == 2000
    assert 50 < sizes.draws_that_fit(2000, 2, 500_000) < 4 * GIGABYTE / (2 * 8 * 500_000) / 2


@contextmanager
def address_space(resource, used, room):
    process = psutil.Process()
    before = process.rlimit(resource)
    process.rlimit(resource, (getattr(process.memory_info(), used) + room, before[1]))
    try:
        yield
    finally:
        process.rlimit(resource, before)


@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux enforces these limits.")
@pytest.mark.parametrize(("resource", "used"), [("RLIMIT_AS", "vms"), ("RLIMIT_DATA", "data")])
def test_a_limit_on_the_address_space_holds_for_each_process(resource, used):
    with address_space(getattr(psutil, resource), used, GIGABYTE // 4):
        assert limits.memory() == pytest.approx(GIGABYTE / 4, rel=0.1)
        assert memory_for_each(2) == pytest.approx(GIGABYTE / 8, rel=0.1)
