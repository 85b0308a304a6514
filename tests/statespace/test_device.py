"""Blocks of filters under JAX, in the form for a CPU and in that for a wide device."""

import jax
import numpy as np
import pymc as pm
import pytest
from processes import assert_unbiased, drifting_answer, drifting_data, drifting_loglik, drifting_model
from statespace.jax_support import filter_of, thetas_for
from support import assert_evidence, assert_moments, assert_same, fit, stop_after

import pymc_anytime as pma
from pymc_anytime.core.clock import VirtualClock, using_clock
from pymc_anytime.core.schedule import COMPLETED, new_rota
from pymc_anytime.engines.smc.population import Population
from pymc_anytime.kernels.evaluation import Evaluation
from pymc_anytime.kernels.lockstep import LockstepKernel
from pymc_anytime.model.density import Density
from pymc_anytime.statespace import device_density
from pymc_anytime.statespace.device_density import DeviceDensity
from pymc_anytime.statespace.filtered_density import Term
from pymc_anytime.statespace.filters.device import jax_sweep, launches
from pymc_anytime.statespace.filters.device.jax_filters import (
    JaxBootstrapFilter,
    JaxFilter,
    draw_keys,
)
from pymc_anytime.statespace.filters.device.launches import BLOCK
from pymc_anytime.statespace.variable import state_spaces
from pymc_anytime.studies import device, known_likelihoods
from pymc_anytime.workers import resources

Y = drifting_data()


def dynamics_of(model):
    return state_spaces(model)[0].owner.op.specification.dynamics


@pytest.fixture
def wide(monkeypatch):
    """Let the CPU run the form for a GPU."""
    monkeypatch.setattr(launches, "is_wide", lambda: True)


@pytest.fixture
def small_launches(wide, monkeypatch):
    """Let it stand for a device that 128 filters of 32 particles fill, with a narrow launch of 8."""
    monkeypatch.setattr(launches, "FULL_LAUNCH", 2**12)
    monkeypatch.setattr(launches, "_FEW_LANES", 8)
    monkeypatch.setattr(device_density, "_LEAST_WIDE_SIZE", 32)


@pytest.fixture(params=["cpu", "wide"])
def each_form(request):
    if request.param == "wide":
        request.getfixturevalue("small_launches")


@pytest.fixture
def launched(monkeypatch):
    """The number of filters in each launch."""
    counts = []
    launch = JaxFilter.launch
    monkeypatch.setattr(JaxFilter, "launch", lambda *given: counts.append(len(given[1])) or launch(*given))
    return counts


def test_each_filter_of_a_block_is_unbiased_for_its_own_parameters(each_form, monkeypatch):
    # On a CPU, the particles then come in parts that overlap.
    monkeypatch.setattr(jax_sweep, "_CACHED", 40)
    bootstrap = JaxBootstrapFilter(dynamics_of(drifting_model(method="bootstrap")), "float64")
    shifts = [0.3, 0.6, 0.9]
    values = bootstrap.estimate_all(np.tile(shifts, 500)[:, None], Y, 100, np.random.default_rng(1))
    for own, shift in zip(values.reshape(-1, 3).T, shifts, strict=True):
        assert_unbiased(own, drifting_loglik(Y, shift))


@pytest.mark.parametrize(
    ("case", "method"),
    [
        ("diffusion", "bootstrap"),
        pytest.param("jumps", "bootstrap", marks=pytest.mark.slow),
        pytest.param("diffusion", "twisted", marks=pytest.mark.slow),
        pytest.param("population", "bootstrap", marks=pytest.mark.slow),
        pytest.param("large_counts", "bootstrap", marks=pytest.mark.slow),
    ],
)
def test_the_rounds_of_a_wide_device_give_known_likelihoods(case, method, wide):
    verdict = device.check(getattr(known_likelihoods, case)(), method, "float64", particles=2**14, seed=1)
    assert verdict.passed and verdict.error < 0.02


def test_the_check_of_a_device_fails_a_wrong_filter():
    case = known_likelihoods.autoregression()
    assert not device.check(case._replace(exact=case.exact + 0.1), "bootstrap", "float64", 2**16, seed=1).passed


@pytest.mark.parametrize(("spoiled", "fault"), [(30.0, "vary too much"), (np.nan, "mean is wrong")])
def test_the_check_of_a_device_fails_one_wild_estimate(spoiled, fault, monkeypatch):
    case = known_likelihoods.autoregression()
    estimates = np.append(np.full(255, case.exact), spoiled)
    monkeypatch.setattr(JaxFilter, "estimate_all", lambda *_: estimates)
    verdict = device.check(case, "bootstrap", "float64", 2**16, seed=1)
    assert not verdict.passed and fault in verdict.fault


def test_the_filters_do_not_depend_on_the_default_generator_of_jax(each_form):
    case = known_likelihoods.autoregression()

    def values():
        bootstrap = filter_of(case.process, case.times, case.data)
        return bootstrap.estimate_all(thetas_for(bootstrap, 3), case.data, 32, np.random.default_rng(0))

    with jax.default_prng_impl("rbg"):
        under_another = values()
    np.testing.assert_array_equal(under_another, values())


def test_rounds_reset_accumulators_once_and_lose_the_particles_that_the_sweep_loses(monkeypatch):
    """Without noise both forms compute the same. The drift blows up at the larger parameter."""
    times = [0.5, 0.6, 2.0, 2.5]
    y = np.array([0.3, 0.1, 1.2, 0.7])
    with pm.Model() as model:
        growth = pm.Normal("growth")
        process = pma.SDE(
            np.array([1.0, 0.0]),
            lambda x, t: [growth * x[0] ** 2 + pm.math.sin(9 * t), x[0]],
            0,
            lambda x, t: pm.Normal.dist(x[1]),
            0.25,
            t0=0,
            accumulators=[1],
        )
        pma.StateSpace("y", process, times, y, method="bootstrap")

    def values():
        bootstrap = JaxBootstrapFilter(dynamics_of(model), "float64")
        return bootstrap.estimate_all(np.array([[-4.0], [0.1], [3.0]]), y, 2, np.random.default_rng(0))

    in_turn = values()
    monkeypatch.setattr(launches, "is_wide", lambda: True)
    assert np.isfinite(in_turn).tolist() == [True, True, False]
    np.testing.assert_allclose(values(), in_turn, rtol=1e-9)


def test_within_a_larger_program_the_rounds_give_the_values_of_a_launch(small_launches):
    case = known_likelihoods.diffusion()
    bootstrap = filter_of(case.process, case.times, case.data)
    thetas = thetas_for(bootstrap, 3)
    keys = draw_keys(np.random.default_rng(0), 3)
    together, _ = bootstrap.launch(thetas, keys, case.data, 32, range(6), None, np.inf)
    alone = jax.jit(lambda key: bootstrap.traced_estimate(thetas[0], case.data, 32, jax.random.wrap_key_data(key)))
    np.testing.assert_allclose([alone(key) for key in keys], together, rtol=1e-9)


def test_the_host_waits_once_for_many_steps_and_gives_up_at_the_deadline(small_launches):
    times = 0.4 * np.arange(26)
    process = pma.SDE(pm.Normal.dist(), lambda x, t: -x, 1.0, lambda x, t: pm.Normal.dist(x), 0.05)
    bootstrap = filter_of(process, times, np.zeros(26))
    given = thetas_for(bootstrap, 1), draw_keys(np.random.default_rng(0), 1), np.zeros(26), 32, range(26), None
    # The clock is read once for each wait.
    with using_clock(VirtualClock(tick=1)) as clock:
        assert np.isfinite(bootstrap.launch(*given, np.inf)[0])
        assert clock.glance() == 2
        assert bootstrap.launch(*given, 3.5)[0] == -np.inf


@pytest.mark.parametrize(("count", "parts"), [(1, [1]), (130, [64, 64, 2]), (300, [300]), (1030, [1024, 6])])
def test_filters_go_into_launches_that_they_fill_to_a_quarter(count, parts):
    assert [part.stop - part.start for part in launches.split(count, [64, 1024])] == parts


def test_a_launch_fits_the_memory_of_the_device(wide, monkeypatch):
    monkeypatch.setattr(launches, "memory", lambda: 2**30)
    assert launches.widths(1024, numbers=2**11) == [64, 1024]
    assert launches.widths(1024, numbers=2**20) == [8]
    assert launches.widths(1024, numbers=2**30) == [1]


@pytest.mark.parametrize(("backend", "given", "cores"), [("gpu", None, 2), ("gpu", 5, 5), ("cpu", None, 16)])
def test_one_worker_starts_for_each_gpu(backend, given, cores, monkeypatch):
    monkeypatch.setattr(resources, "available_cores", lambda: 16)
    monkeypatch.setattr(jax, "default_backend", lambda: backend)
    monkeypatch.setattr(jax, "local_device_count", lambda: 2)
    assert resources.read_resources(given, None, None, "jax", None).cores == cores
    assert resources.read_resources(None, None, None, "numba", None).cores == 16


def assert_drifting_answer(idata, efficiency=0.25):
    mean, sd, evidence = drifting_answer(Y)
    assert_moments(idata["posterior"]["shift"], mean, sd, efficiency)
    assert_evidence(idata, evidence)


@pytest.mark.slow
def test_the_default_engine_fills_the_launches_and_is_replayed(small_launches, launched, monkeypatch):
    monkeypatch.setattr(launches, "FULL_LAUNCH", 32 * 32)
    model = drifting_model(method="bootstrap")
    idata = fit(model, backend="jax", chains=1, ticks=50, anytime_budget=10)
    assert set(idata["passes"]["engine"].to_numpy().ravel()) == {"importance"}
    assert_drifting_answer(idata)
    assert launched.count(32) * 32 > 0.9 * sum(launched)
    assert_same(idata, fit(model, backend="jax", chains=1, replay=idata))


@pytest.mark.slow
def test_on_a_cpu_the_default_engine_is_replayed_in_other_batches():
    model = drifting_model(method="bootstrap")
    idata = fit(model, backend="jax", chains=1, ticks=100, anytime_budget=4)
    assert set(idata["passes"]["engine"].to_numpy().ravel()) == {"importance"}
    assert_same(idata, fit(model, backend="jax", chains=1, replay=idata))


@pytest.mark.slow
def test_smc_squared_cuts_its_population_into_blocks_that_fill_a_launch(small_launches, launched):
    model = drifting_model(method="bootstrap", n_particles=32)
    idata = fit(model, backend="jax", chains=1, particles=600, draws=600, moves=4)
    assert_drifting_answer(idata)
    assert (idata["sample_stats"]["particles"] == 600).all()
    assert launched.count(120) > 0.5 * len(launched)
    assert np.mean(launched) > 0.9 * launches.FULL_LAUNCH / 32


@pytest.mark.slow
def test_smc_squared_fills_the_launches_when_it_sizes_both_population_and_filters(small_launches, monkeypatch):
    """As on a GPU, a launch takes as long however few filters it has."""
    clock = VirtualClock(tick=1e-6)
    particles = []
    launch = JaxFilter.launch

    def timed_launch(jax_filter, thetas, keys, data, size, times, *others):
        particles.append(len(thetas) * size)
        clock.spend(1e-3 + 3e-4 * len(times))
        return launch(jax_filter, thetas, keys, data, size, times, *others)

    monkeypatch.setattr(JaxFilter, "launch", timed_launch)
    model = drifting_model(method="bootstrap")
    idata = fit(model, backend="jax", chains=1, clock=clock, anytime_budget=2, resampling="stratified")
    assert_drifting_answer(idata)
    assert np.mean(particles) > 0.8 * launches.FULL_LAUNCH

    particles.clear()
    warm = fit(model, backend="jax", chains=1, clock=clock, anytime_budget=2, resampling="stratified", warm_start=idata)
    assert_drifting_answer(warm)
    assert np.mean(particles) > 0.7 * launches.FULL_LAUNCH


def density_with(size):
    bootstrap = JaxBootstrapFilter(dynamics_of(drifting_model(method="bootstrap")), "float64")
    density = object.__new__(DeviceDensity)
    density.terms = [Term("y", [bootstrap], [], Y, slice(0, 1), fixed_size=None, size=size)]
    return density


@pytest.mark.parametrize(
    ("size", "particles", "block"), [(1024, 1000, 1000), (1024, 3000, 1000), (2**14, 1000, 63), (2**20, 1000, 2)]
)
def test_a_population_is_cut_into_equal_blocks_of_up_to_a_full_launch(size, particles, block, wide):
    assert density_with(size).block_for(particles) == block


def test_workers_plan_for_the_smallest_device_and_refuse_a_mix_with_cpus(wide, monkeypatch):
    monkeypatch.setattr(launches, "_memories_of_others", set())
    density = density_with(1024)
    assert density.block == 1024
    density.agree_on_device(lambda *own: np.minimum(own, [2**24, True, False]))
    assert density.block < 128
    with pytest.raises(ValueError, match="a CPU on others"):
        density.agree_on_device(lambda *own: np.minimum(own, [2**24, False, True]))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pymc_anytime.SamplingWarning")
def test_the_population_fits_into_the_memory_of_the_device(small_launches, monkeypatch):
    pools = []
    hold = DeviceDensity.hold

    def hold_and_measure(density, rows):
        hold(density, rows)
        pools.append(density._pool.nbytes)

    monkeypatch.setattr(launches, "_memories_of_others", {2**21})
    monkeypatch.setattr(DeviceDensity, "hold", hold_and_measure)
    fit(drifting_model(method="bootstrap", n_particles=32), backend="jax", chains=1, ticks=2000, threshold=0.5)
    assert 2**17 < max(pools) <= 2**19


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


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pymc_anytime.SamplingWarning")
def test_the_command_checks_times_and_fits(monkeypatch, capsys):
    monkeypatch.setattr(device, "_CHECKS", device._CHECKS[:1])
    monkeypatch.setattr(device, "_TIMES", device._TIMES[:3])
    monkeypatch.setattr(device, "_ON_A_CPU", device._ON_A_CPU._replace(launch=2**12))
    assert device.main(["--budget", "1", "--method", "bootstrap"]) == 0
    printed = capsys.readouterr().out
    assert "All checks passed" in printed and printed.count(" times one core\n") == 3 and "F = " in printed


@pytest.mark.parametrize("arguments", [["--budget", "0"], ["--particles", "0"], ["--seed", "-1"]])
def test_the_command_refuses_bad_options(arguments, capsys):
    with pytest.raises(SystemExit):
        device.main(arguments)
    assert arguments[0] in capsys.readouterr().err.splitlines()[-1]
