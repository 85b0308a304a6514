"""Each kind of process against an exact likelihood, and in the samplers."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from processes import assert_unbiased, drifting_answer, drifting_data, drifting_loglik, estimates, kalman
from scipy import linalg, stats
from support import QUIET, assert_evidence, assert_moments, fit

import pymc_anytime as pma

pytestmark = pytest.mark.filterwarnings("ignore:The RandomType SharedVariables")

# Our own Op needs no linker to run Numba's filters, so only the JAX path is compiled by PyTensor here.
MODES = pytest.mark.parametrize("mode", ["FAST_COMPILE", "JAX"])
TIMES = np.array([0.5, 0.7, 1.9, 2.2])
Y = np.array([0.4, np.nan, 1.1, 0.2])
PUSH = pd.Series([0.0, 2.0, -1.0, 1.0], [-0.5, 0.4, 1.5, 3.0])


def noisy(x, t):
    return pm.Normal.dist(x, 0.5)


def summing():
    """A named state with sub-steps, a covariate and an accumulator, from a time before the data."""
    push = pma.covariate(PUSH)

    def transition(x, t, dt):
        level = x["level"] + (push(t - dt) - x["level"]) * dt + pm.Normal.dist(0, pt.sqrt(dt))
        return {"total": x["total"] + level * dt, "level": level}

    start = {"level": pm.Normal.dist(), "total": 0}
    return pma.MarkovProcess(
        start, transition, lambda x, t: noisy(x["total"], t), dt=0.25, t0=-0.2, accumulators=["total"]
    )


def summing_loglik():
    knots = np.r_[-0.2, TIMES]
    counts = [3, 1, 5, 2]
    steps = np.r_[-0.2, np.concatenate([np.linspace(*knots[i : i + 2], n + 1)[1:] for i, n in enumerate(counts)])]
    y = np.full(len(steps), np.nan)
    dt = np.diff(steps, prepend=0)
    ends = np.cumsum(counts)
    y[ends] = Y

    def flow(k):
        return [[1 - dt[k], 0], [(1 - dt[k]) * dt[k], k - 1 not in ends]]

    def shift(k):
        return np.interp(steps[k - 1], PUSH.index, PUSH) * dt[k] * np.array([1, dt[k]])

    def noise(k):
        return dt[k] * np.outer([1, dt[k]], [1, dt[k]])

    return kalman(y, [0, 0], np.diag([1.0, 0]), flow, shift, noise, [0, 1], 0.25)[0]


@MODES
def test_sub_steps_accumulators_and_covariates(mode):
    assert_unbiased(estimates(summing().loglik(TIMES, Y, 40, "bootstrap"), 400, mode), summing_loglik())
    if mode != "JAX":
        np.testing.assert_allclose(
            estimates(summing().loglik(TIMES, Y, 8, "twisted"), 2, mode), summing_loglik(), atol=0.02
        )


def test_the_code_does_not_grow_with_the_sub_steps():
    first, second = (
        pma.MarkovProcess(0.0, lambda x, t, dt: x + dt, noisy, dt=dt).simulate([0, 1, 2.5])[0].owner.op.dynamics
        for dt in (0.5, 1e-4)
    )
    assert first.codes == second.codes and first.grid.ends.tolist() == [0, 2, 5] and second.grid.ends[-1] == 25_000


@MODES
def test_a_diffusion_that_depends_on_the_state_is_itos(mode):
    process = pma.SDE(
        {"x": 1.0, "area": 0.0},
        lambda x, t: {"x": 0.3 * x["x"], "area": 1.0},
        lambda x, t: {"x": 0.6 * x["x"]},
        lambda x, t: pm.LogNormal.dist(pt.log(x["x"] * x["area"]), 0.5),
        0.005,
        t0=0,
        accumulators="area",
    )
    gaps = np.diff(TIMES, prepend=0)
    y = np.exp(Y) * np.diff(TIMES, prepend=0)
    exact = kalman(
        np.r_[np.nan, Y], 0, 0.0, lambda _: 1, lambda k: 0.12 * gaps[k - 1], lambda k: 0.36 * gaps[k - 1], 1, 0.25
    )
    assert_unbiased(estimates(process.loglik(TIMES, y, 64, "bootstrap"), 200, mode), exact[0] - np.nansum(np.log(y)))


COUNTS = np.array([3, np.nan, 1, 4])


def counted(transitions):
    """The likelihood of a count that starts from 4, and is seen with the chance 0.7."""
    states = np.arange(len(transitions[0]))
    mass = 1.0 * (states == 4)
    for matrix, y in zip(transitions, COUNTS, strict=True):
        mass = mass @ matrix * (1 if np.isnan(y) else stats.binom.pmf(y, states, 0.7))
    return np.log(mass.sum())


def thinned(x, t):
    return pm.Binomial.dist(x, 0.7)


@MODES
@pytest.mark.parametrize("timed", [False, True])
def test_jumps_are_exact(mode, timed):
    def speed(t):
        return 1 + 0.9 * pt.sin(4 * t) if timed else 1

    process = pma.JumpProcess(4, lambda x, t: [3 * speed(t), 0.8 * x * speed(t)], [1, -1], thinned, t0=0)
    generator = np.diag(np.full(39, 3.0), 1) + np.diag(0.8 * np.arange(1, 40), -1)
    generator -= np.diag(generator.sum(axis=1))
    clock = np.r_[0, TIMES] - timed * 0.9 / 4 * np.cos(4 * np.r_[0, TIMES])
    exact = counted([linalg.expm(generator * gap) for gap in np.diff(clock)])
    assert_unbiased(estimates(process.loglik(TIMES, COUNTS, 200), 300 if mode != "JAX" else 100, mode), exact, 0.03)


def arrivals_and_departures():
    def matrix(gap):
        stay = stats.binom.pmf(np.arange(40), np.arange(40)[:, None], np.exp(-0.8 * gap))
        return stay @ stats.poisson.pmf(np.arange(40) - np.arange(40)[:, None], 3 * gap)

    return counted([matrix(gap) for gap in np.diff(TIMES, prepend=0)])


@MODES
def test_euler_multinomial(mode):
    def transition(x, t, dt):
        return x - pma.euler_multinomial(x, [0.5, 0, 0.3], dt).sum() + pm.Poisson.dist(3 * dt)

    graph = pma.MarkovProcess(4, transition, thinned, t0=0).loglik(TIMES, COUNTS, 100)
    assert_unbiased(estimates(graph, 300, mode), arrivals_and_departures())
    ways = pm.draw(pma.euler_multinomial(10**8, {"a": 1, "b": 3}, 0.5)["a"], mode="FAST_COMPILE", random_seed=0)
    assert ways / 10**8 == pytest.approx((1 - np.exp(-2)) / 4, rel=1e-3)


@pytest.mark.parametrize("mode", ["FAST_COMPILE", "NUMBA"])
def test_a_simulator_in_numpy(mode):
    def step(x, start, end, parameters, rng):
        stay = rng.binomial(x["n"], np.exp(-parameters["death"] * (end - start)))
        return {"n": stay + rng.poisson(parameters["birth"] * (end - start), len(stay))}

    process = pma.SimulatedProcess({"n": 4}, step, lambda x, t: thinned(x["n"], t), {"birth": 3, "death": 0.8}, t0=0)
    assert_unbiased(estimates(process.loglik(TIMES, COUNTS, 100), 300, mode), arrivals_and_departures())
    states, seen = pm.draw(process.simulate(range(1, 500)), mode=mode, random_seed=1)
    assert states.shape == (499, 1) and seen.mean() == pytest.approx(0.7 * 3 / (1 - np.exp(-0.8)), rel=0.1)
    with pytest.raises(NotImplementedError, match="does not run under JAX"):
        estimates(process.loglik(TIMES, COUNTS), 1, "JAX")


def test_observations_that_have_only_a_density_and_streams_of_several_families():
    def observation(x, t):
        own = pm.CustomDist.dist(x, logp=lambda y, x: -abs(y - x) - np.log(2))
        return [pm.VonMises.dist(x, 3), pm.Poisson.dist(pt.exp(x)), own]

    process = pma.MarkovProcess(0.3, lambda x, t: x, observation)
    y = [[1.0, 2, 0.5], [np.nan, 0, np.nan]]
    exact = stats.vonmises.logpdf(1, 3, 0.3) + stats.poisson.logpmf([2, 0], np.exp(0.3)).sum() - 0.2 - np.log(2)
    assert pm.draw(process.loglik([0, 1], y, 3, "bootstrap"), mode="FAST_COMPILE") == pytest.approx(exact, abs=1e-6)
    with pytest.raises(NotImplementedError, match="cannot be simulated"):
        process.simulate([0, 1])
    with pytest.raises(ValueError, match="discrete"):
        process.loglik([0], [[1.0, 2.5, 0.5]])


@pytest.mark.parametrize(
    "process",
    [
        pma.MarkovProcess(3, lambda x, t: pma.euler_multinomial(x - 5, [1.0], 1)[0], thinned),
        pma.MarkovProcess(3, lambda x, t: pma.euler_multinomial(x, [2.0, x - 4], 1)[0], thinned),
        pma.MarkovProcess(3, lambda x, t, dt: pm.Poisson.dist(x * x + 50), thinned, dt=0.01),
        pma.JumpProcess(3, lambda x, t: [9 * x * x], [1], thinned),
        pma.JumpProcess(3, lambda x, t: [2.0, -x], [1, -1], thinned),
    ],
)
def test_negative_rates_overflows_and_explosions_get_zero_weight(process):
    assert pm.draw(process.loglik([0, 1], [1, np.nan], 8, "bootstrap"), mode="FAST_COMPILE") == -np.inf


def looping(x, t):
    while x > 0:
        x = x - 1
    return x


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"transition": lambda x, t: x + np.ones(9)[t]}, "pma.covariate"),
        ({"transition": lambda x, t: x + [1, 2, 3][t]}, "pma.covariate"),
        ({"transition": lambda x, t: x + pd.Series([1, 2, 3])[t]}, "pma.covariate"),
        ({"transition": lambda x, t: x + pt.ones(9)[t], "dt": 0.5}, "pma.covariate"),
        ({"transition": looping}, "pma.JumpProcess"),
        ({"transition": lambda x, t: sum(range(x))}, "pma.SimulatedProcess"),
        ({"transition": lambda x, t: x + pma.covariate([1, 2])(t)}, "covariate at t = 2, but it runs from 0 to 1"),
        ({"observation": lambda x, t: pm.Normal.dist(x**2, 0)}, "zero noise"),
        ({"observation": lambda x, t: pm.Normal.dist(x**2, pt.as_tensor(2.0) - 2)}, "zero noise"),
        ({"initial": {"S": 1.0}, "transition": lambda x, t: {"S": x["s"]}}, "no 's', only"),
        ({"initial": {"S": 1.0, "I": 0}, "transition": lambda x, t: {"S": x["I"]}}, r"lacks \['I'\]"),
        ({"initial": {"S": 1.0}, "transition": lambda x, t: x["S"]}, "must give a dict"),
        ({"accumulators": ["cases"]}, "accumulators must be"),
        ({"t0": 0.5}, "t0 must not be later"),
        ({"dt": -1}, "dt must be"),
    ],
)
def test_a_mistake_shows_the_way(arguments, message):
    with pytest.raises((TypeError, ValueError, IndexError, KeyError), match=message):
        process = pma.MarkovProcess(**{"initial": 1.0, "transition": noisy, "observation": noisy} | arguments)
        process.loglik([0, 1, 2], np.zeros(3))


def test_dates_as_t0_and_in_a_covariate():
    dates = pd.date_range("2026-03-01", periods=3, freq="2D")
    rain = pma.covariate(pd.DataFrame({"a": [0, 10.0], "b": 1}, pd.to_datetime(["2026-02-27", "2026-03-09"])))
    process = pma.MarkovProcess(rain("2026-02-28")[0], lambda x, t: rain(t).sum(), noisy, dt=1, t0="2026-02-28")
    np.testing.assert_allclose(pm.draw(process.simulate(dates, time_unit="1D")[0], mode="FAST_COMPILE"), [3, 5, 7])


SERIES = [drifting_data(size, seed) for seed, size in enumerate((12, 7, 10))]
OFFSETS = np.array([0.0, 0.5, -1.0])


def panel_model(**options):
    table = pd.DataFrame({name: pd.Series(y) for name, y in zip("abc", SERIES, strict=True)})
    with pm.Model(coords={"town": list("abc")}) as model:
        shift = pm.Normal("shift")
        offsets = pm.Data("offsets", OFFSETS, dims="town")

        def town(u):
            return pma.MarkovProcess(
                {"level": pm.Normal.dist()},
                lambda x, t: {"level": pm.Normal.dist(0.7 * x["level"] + shift, 0.5)},
                lambda x, t: pm.Normal.dist(x["level"] + offsets[u], 0.8),
            )

        pma.StateSpace("y", town, observed=table + OFFSETS, units="town", **options)
    return model


@pytest.mark.parametrize("method", ["auto", "bootstrap", "twisted"])
def test_a_panel_is_exact(method):
    idata = fit(panel_model(method=method), ticks=40_000 if method == "auto" else 1_000_000, chains=1)
    mean, sd, evidence = drifting_answer(*SERIES)
    assert_moments(idata.posterior["shift"], mean, sd, 0.25)
    assert_evidence(idata, evidence)


def posterior_at(draws, **values):
    arrays = {name: (("chain", "draw"), np.full((1, draws), value)) for name, value in values.items()}
    return xr.Dataset(arrays, {"chain": [0], "draw": range(draws)})


def filtered(y, shift):
    return kalman(y, 0, 1.0, lambda _: 0.7, lambda _: shift, lambda _: 0.25, 1.0, 0.64)


def test_a_panel_is_filtered_smoothed_and_forecast_as_by_kalman():
    with panel_model(method="twisted"):
        history = pma.filter_states(posterior_at(4, shift=0.6), n_particles=20_000, random_seed=1).mean(
            ("chain", "draw")
        )
        states = pma.sample_states(at := posterior_at(500, shift=0.6), random_seed=1)
        future = pma.forecast(at, [12, 13], random_seed=1)
        with pytest.warns(pma.SamplingWarning, match="each gap is one step"):
            pma.forecast(at, [20], draws=1)
        assert pm.draw(pm.modelcontext(None)["y"], mode="FAST_COMPILE").shape == (12, 3)
    assert states["y_state"].dims == ("chain", "draw", "y_time", "town", "y_state_dim_1")
    assert pma.plot_states(states, components=["b, level"])[0].get_ylabel() == "b, level"
    for town, y in zip("abc", SERIES, strict=True):
        own = history.sel(town=town, y_state_dim_1="level").isel(y_time=slice(len(y)))
        for name, last in (("filtered", []), ("predicted", [np.nan])):
            exact = [filtered(np.r_[y[: time + 1 - len(last)], last], 0.6) for time in range(len(y))]
            np.testing.assert_allclose(own[f"y_{name}"], [mean[0] for _, mean, _ in exact], atol=0.025)
            np.testing.assert_allclose(own[f"y_{name}_sd"], [cov[0, 0] ** 0.5 for *_, cov in exact], atol=0.025)
        np.testing.assert_allclose(
            own["y_log_density"].cumsum(), [drifting_loglik(y[: i + 1], 0.6) for i in range(len(y))], atol=0.05
        )
        for paths, length in ((states, 12), (future, 14)):
            _, mean, cov = filtered(np.r_[y, [np.nan] * (length - len(y))], 0.6)
            assert_moments(paths["y_state"].sel(town=town)[:, :, -1, 0], mean[0], cov[0, 0] ** 0.5)


def test_a_bad_observation_stands_out():
    y = np.where(np.arange(20) == 12, 30, drifting_data())
    with pm.Model():
        process = pma.MarkovProcess(
            pm.Normal.dist(),
            lambda x, t: pm.Normal.dist(0.7 * x + 0.6, 0.5),
            lambda x, t: pm.Uniform.dist(x - 3, x + 3),
        )
        pma.StateSpace("y", process, range(20), y)
        with pytest.warns(pma.SamplingWarning, match="may be biased"):
            history = pma.filter_states(posterior_at(2, unused=0), n_particles=500, random_seed=1)
    assert np.isinf(history["y_log_density"][0, 0]).values.tolist() == (y == 30).tolist()
    assert history["y_ess"][0, 0, 12] == 0 and np.isfinite(history["y_filtered"]).all()
    assert pma.plot_states(history)[2].lines[-1].get_xdata().tolist() == [12]


def test_uneven_gaps_warn_unless_the_transition_knows_them():
    with pytest.warns(pma.SamplingWarning, match="each gap is one step"):
        pma.MarkovProcess(0.0, noisy, noisy).simulate([0, 1, 3])
    pma.MarkovProcess(0.0, noisy, noisy).simulate(pd.date_range("2026", periods=12, freq="MS"), time_unit="1D")


DEATHS = np.array([6, 4, 1, 1])


def dying(kind):
    """Each of 30 dies at one rate, and every death is counted with the chance 0.6."""
    rate = pm.Uniform("rate", 0, 2)

    def observation(x, t):
        return pm.Binomial.dist(x["dead"], 0.6)

    def step(x, start, end, rate, rng):
        dead = rng.binomial(x["alive"], 1 - np.exp(-rate * (end - start)))
        return {"alive": x["alive"] - dead, "dead": dead}

    start = {"alive": 30, "dead": 0}
    if kind == "numpy":
        return pma.SimulatedProcess(start, step, observation, rate, t0=0)
    changes = {"death": {"alive": -1, "dead": 1}}
    return pma.JumpProcess(
        start, lambda x, t: {"death": rate * x["alive"]}, changes, observation, t0=0, accumulators=["dead"]
    )


@pytest.mark.parametrize("kind", ["jumps", "numpy"])
def test_a_new_kind_of_process_in_each_sampler(kind):
    rates = np.linspace(0, 2, 2001)[1:]
    chances = -0.6 * np.diff(np.exp(-rates[:, None] * np.arange(5)))
    masses = stats.multinomial.pmf([*DEATHS, 18], 30, np.column_stack([chances, 1 - chances.sum(axis=1)]))
    mean = rates @ masses / masses.sum()
    sd = np.sqrt((rates - mean) ** 2 @ masses / masses.sum())
    with pm.Model() as model:
        pma.StateSpace("y", dying(kind), [1, 2, 3, 4], DEATHS, n_particles=200)
        idata = fit(model, moves=2, draws=400, chains=1)
        chain = pm.sample(1200, tune=200, chains=1, random_seed=1, **QUIET)
        states = pma.sample_states(idata, draws=20)
        future = pma.forecast(idata, [5, 7], draws=20)
        history = pma.filter_states(idata, draws=2, random_seed=1)
    assert_moments(idata.posterior["rate"], mean, sd, 0.3)
    assert_moments(chain.posterior["rate"], mean, sd, 0.05)
    assert_evidence(idata, np.log(masses.mean()), 0.15)
    alive, dead = (states["y_state"].sel(y_state_dim_1=name) for name in ("alive", "dead"))
    assert (dead >= DEATHS).all() and (alive + dead.cumsum("y_time") == 30).all()
    assert (future["y"] <= future["y_state"][..., 1]).all() and (history["y_filtered"][..., 1] >= DEATHS).all()
