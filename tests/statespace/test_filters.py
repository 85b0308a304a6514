import numba
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from processes import (
    assert_unbiased,
    drifting_data,
    drifting_loglik,
    drifting_process,
    estimates,
    kalman,
    planar_loglik,
    planar_process,
)
from scipy import stats

import pymc_anytime as pma
from pymc_anytime.core.clock import VirtualClock, using_clock
from pymc_anytime.statespace.filters.calling_convention import NOTHING, FilterCall
from pymc_anytime.statespace.filters.cpu.ancestry import extended, new_tree, trace_back
from pymc_anytime.statespace.filters.cpu.numba_filters import MultistartTwistedFilter, TwistedFilter

pytestmark = pytest.mark.filterwarnings("ignore:The RandomType SharedVariables")

Y = np.random.default_rng(0).normal(0.5, 1, (12, 2))
Y[[0, 1, 6]] = np.nan
Y[3, 0] = np.nan
Y[9, 1] = np.nan


@pytest.mark.parametrize("mode", ["NUMBA", "JAX", "FAST_COMPILE"])
@pytest.mark.parametrize(
    ("method", "dtype"), [("bootstrap", "float64"), ("bootstrap", "float32"), ("twisted", "float64")]
)
def test_each_filter_under_each_linker_is_unbiased(mode, method, dtype):
    draws = estimates(planar_process().loglik(range(12), Y, 20, method, dtype), 1500, mode)
    assert_unbiased(draws, planar_loglik(Y))
    # The twist of a linear Gaussian model is exact.
    if method == "twisted":
        assert draws.std() < 1e-4
    else:
        assert len(np.unique(draws)) == len(draws)


@pytest.mark.parametrize("mode", ["NUMBA", "JAX"])
def test_a_twist_that_is_not_exact_is_unbiased_and_helps(mode):
    y = np.array([3, 0, 1, 6, 2, 0, 0, 4.0])
    grid, step = np.linspace(-7, 7, 701, retstep=True)
    mass = stats.norm.pdf(grid) * step * stats.poisson.pmf(y[0], np.exp(grid))
    for value in y[1:]:
        mass = stats.norm.pdf(grid[:, None], np.sin(grid), 0.8) @ mass * step * stats.poisson.pmf(value, np.exp(grid))
    process = pma.MarkovProcess(
        pm.Normal.dist(), lambda x, t: pm.Normal.dist(pt.sin(x), 0.8), lambda x, t: pm.Poisson.dist(pt.exp(x))
    )
    twisted, bootstrap = (
        estimates(process.loglik(range(8), y, 16, method), 1000, mode) for method in ("twisted", "bootstrap")
    )
    assert_unbiased(twisted, np.log(mass.sum()))
    assert_unbiased(bootstrap, np.log(mass.sum()))
    assert twisted.std() < 0.5 * bootstrap.std()


@pytest.mark.parametrize("mode", ["NUMBA", "JAX"])
def test_the_twisted_filter_follows_a_chaotic_system(mode):
    times = 0.4 * np.arange(12)
    process = pma.lorenz96(5.0, dim=5, observe=[0, 1, 3])
    y = pm.draw(process.simulate(times)[1], random_seed=3)
    twisted = estimates(process.loglik(times, y, 128, "twisted"), 12, mode)
    assert twisted.std() < 0.5
    assert abs(twisted.mean() - estimates(process.loglik(times, y, 2**15, "bootstrap"), 4).mean()) < 0.5


def test_a_guide_and_several_starts_give_the_value_of_one_plain_search():
    times = 0.4 * np.arange(22)
    forcing = pt.dscalar()
    y = pm.draw(pma.lorenz96(5.0).simulate(times)[1], random_seed=1, mode="FAST_COMPILE")
    dynamics = pma.lorenz96(forcing).loglik(times, y, 64, "twisted").owner.op.dynamics
    single = TwistedFilter(dynamics, "float64")
    several = MultistartTwistedFilter(dynamics, "float64")
    rng = np.random.default_rng(0)
    clock = VirtualClock(tick=1)

    def value(twisted, forcing):
        theta = np.zeros(twisted.dynamics.parameters)
        theta[0] = forcing
        with using_clock(clock):
            began = clock.glance()
            return np.median([twisted.estimate(theta, y, 256, rng) for _ in range(5)]), clock.glance() - began, theta

    near, reads, _ = value(single, 5.02)
    far, far_reads, _ = value(single, 4.0)
    assert value(several, 5.02)[0] == pytest.approx(near, abs=1)
    single.guide_by(value(single, 5.0)[2], y)
    # A search from nothing reads the clock at each time.
    guided = value(single, 5.02)
    guided_far = value(single, 4.0)
    assert guided[0] == pytest.approx(near, abs=0.6) and guided[1] == reads - 5 * (len(times) - 1)
    assert guided_far[0] == pytest.approx(far, abs=0.6) and guided_far[1] > far_reads
    single.guide_by(None, y)
    assert value(single, 5.02)[1] == reads


def test_a_twist_about_the_path_of_other_parameters_is_as_good_and_needs_no_search():
    rng = np.random.default_rng(0)
    clock = VirtualClock(tick=1)
    level = pt.dscalar()
    y = rng.poisson(np.exp(2 + np.sin(np.arange(300) / 9)))
    process = pma.MarkovProcess(
        pm.Normal.dist(), lambda x, t: pm.Normal.dist(0.9 * x, 0.2), lambda x, t: pm.Poisson.dist(pt.exp(x + level))
    )
    dynamics = process.loglik(range(300), y, 64, "twisted").owner.op.dynamics
    twisted = TwistedFilter(dynamics, "float64")
    theta = np.ones(dynamics.parameters)

    def runs(level):
        with using_clock(clock):
            began = clock.glance()
            return twisted.estimate_all([level * theta] * 60, y, 64, rng), (clock.glance() - began) / 60

    plain = [runs(level) for level in (2.03, 3.0)]
    twisted.guide_by(2 * theta, y)
    for (values, reads), (guided, guided_reads) in zip(plain, map(runs, (2.03, 3.0)), strict=True):
        assert abs(guided.mean() - values.mean()) < 0.8 * values.std() and guided.std() < 1.5 * values.std()
        # A search from nothing reads the clock at each time.
        assert guided_reads == pytest.approx(reads - 300, abs=1)


def test_correlated_sensors_that_are_partly_missing():
    error_cov = np.array([[0.5, 0.3], [0.3, 0.6]])
    draws = estimates(planar_process(error_cov).loglik(range(12), Y, 8, "twisted"), 3)
    np.testing.assert_allclose(draws, planar_loglik(Y, error_cov), atol=1e-4)


@pytest.mark.parametrize("mode", ["NUMBA", "JAX"])
def test_an_sde_at_irregular_times_off_the_grid(mode):
    times = np.array([0.3, 0.42, 0.43, 1.3, 2.07])
    dt = 0.25
    y = np.array([0.2, -0.5, -0.3, 0.9, 0.4])
    process = pma.SDE(pm.Normal.dist(), lambda x, t: -0.6 * x, 0.9, lambda x, t: pm.Normal.dist(x, 0.4), dt)
    steps = np.union1d(times, np.round(0.3 + dt * np.arange(8), 9))
    on_steps = pd.Series(y, times).reindex(steps).to_numpy()
    lengths = np.diff(steps, prepend=0)
    exact = kalman(
        on_steps, 0, 1.0, lambda k: np.exp(-0.6 * lengths[k]), lambda _: 0, lambda k: 0.81 * lengths[k], 1.0, 0.16
    )
    assert_unbiased(estimates(process.loglik(times, y, 50, "bootstrap"), 500, mode), exact[0])
    np.testing.assert_allclose(estimates(process.loglik(times, y, 8, "twisted"), 2, mode), exact[0], atol=1e-3)


def test_a_hidden_markov_chain_of_integers():
    flow = np.array([[0.8, 0.1, 0.1], [0.3, 0.6, 0.1], [0, 0.5, 0.5]])
    means = np.array([-1.0, 0.5, 2])
    y = np.array([-1.2, 0.1, 2.5, 1.9, 0.3, -0.8])
    mass = stats.norm.pdf(y[0], means) / 3
    for value in y[1:]:
        mass = mass @ flow * stats.norm.pdf(value, means)
    process = pma.MarkovProcess(
        pm.DiscreteUniform.dist(0, 2),
        lambda x, t: pm.Categorical.dist(pt.as_tensor(flow)[x]),
        lambda x, t: pm.Normal.dist(pt.as_tensor(means)[x]),
    )
    for mode in ("NUMBA", "JAX"):
        assert_unbiased(estimates(process.loglik(range(6), y, 30, "bootstrap"), 600, mode), np.log(mass.sum()))


def test_every_container_gives_the_same_estimate():
    y = drifting_data(6)
    y[[0, 4]] = np.nan
    dates = pd.date_range("2026-03-27", periods=6, tz="UTC")
    process = drifting_process(0.5)
    exact = drifting_loglik(y, 0.5)
    for times, observed, unit in [
        (range(6), np.ma.masked_array(np.nan_to_num(y, nan=99), np.isnan(y)), None),
        (list(range(6)), [None if np.isnan(value) else value for value in y], None),
        (None, pd.Series(y, dtype="Float64"), None),
        (None, pd.DataFrame({"level": y}, index=dates), "D"),
        ([day.date() for day in dates], y, pd.Timedelta(hours=24)),
        (None, xr.DataArray(y, coords={"time": dates.tz_localize(None)}), "1D"),
    ]:
        graph = process.loglik(times, observed, 8, "twisted", time_unit=unit)
        assert pm.draw(graph, mode="FAST_COMPILE") == pytest.approx(exact, abs=1e-4)


@pytest.mark.parametrize("mode", ["NUMBA", "JAX"])
def test_particles_that_are_impossible_blow_up_or_stall_get_zero_weight(mode):
    def seen(x, t):
        return pm.Uniform.dist(x - 1, x + 1)

    half = pma.MarkovProcess(pm.Uniform.dist(0, 2), lambda x, t: x, seen)
    assert_unbiased(estimates(half.loglik([0, 1], [0, 0.5], 50), 300, mode), np.log(0.5 * 0.5 * 0.5))
    assert estimates(half.loglik([0, 1], [0, 9], 50), 1, mode) == -np.inf

    # x' = x^2 leaves all bounds before time 1 from above 1, and nothing is observed.
    blowing = pma.SDE(pm.Uniform.dist(0, 4), lambda x, t: x**2, 0, seen, 0.5)
    assert_unbiased(estimates(blowing.loglik([0, 1], [np.nan] * 2, 64), 100, mode), np.log(0.25))
    stiff = pma.SDE(pm.Normal.dist(1, 0.1), lambda x, t: -1e7 * x, 0.1, seen, 0.5)
    for method in ["bootstrap", "twisted"] if mode == "NUMBA" else ["bootstrap"]:
        assert estimates(stiff.loglik([0, 5], [1, 0], 16, method), 1, mode) == -np.inf


def test_a_filter_is_abandoned_at_the_deadline():
    bootstrap = drifting_process(0.5).loglik(range(20), drifting_data(), method="bootstrap").owner.op.filter
    clock = VirtualClock(tick=1)
    rng = np.random.default_rng(0)
    call = FilterCall(np.zeros(1), drifting_data(), 64, 0, 20, NOTHING, NOTHING, clock.state, 5.0, rng)
    assert bootstrap.run(call) == -np.inf
    assert clock.now() < 8


def test_a_seed_repeats_the_draws_and_the_generator_is_not_changed_behind_its_back():
    graph = drifting_process(0.5).loglik(range(20), drifting_data(), 30, "bootstrap")
    np.testing.assert_array_equal(estimates(graph, 3), estimates(graph, 3, "FAST_COMPILE"))
    assert graph.eval(mode="NUMBA") == graph.eval(mode="NUMBA")


def test_the_tree_of_paths_is_right_and_compact():
    rng = np.random.default_rng(0)
    size = 50
    times = 2000
    plant = numba.njit(lambda size: new_tree(size, 1))
    grow = numba.njit(lambda *arguments: extended(*arguments))
    tree = plant(size)
    paths = np.empty((size, 0))
    for _ in range(times):
        ancestors = rng.integers(size, size=size).astype(np.int32)
        states = rng.random((1, size))
        tree = grow(tree, states, ancestors)
        paths = np.column_stack([paths[ancestors], states[0]])
    path = np.empty(times)
    numba.njit(lambda *arguments: trace_back(*arguments))(tree, 7, path)
    np.testing.assert_array_equal(path, paths[7])
    assert len(tree.states) < times * size / 8
