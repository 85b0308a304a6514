import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from processes import drifting_process, estimates
from scipy import stats
from scipy.integrate import solve_ivp

import pymc_anytime as pma
from pymc_anytime.statespace.tracing.integrator import attempt

pytestmark = pytest.mark.filterwarnings("ignore:The RandomType SharedVariables")


def noisy(x, t):
    return pm.Normal.dist(x, 1)


def lorenz(t, x):
    return np.roll(x, 1) * (np.roll(x, -1) - np.roll(x, 2)) - x + 4 + np.sin(3 * t)


def test_the_integrator_has_order_four():
    start = np.array([1.0, -0.5, 2, 0.3, 1.5])
    exact = solve_ivp(lorenz, (0, 1), start, method="DOP853", rtol=1e-13, atol=1e-13).y[:, -1]
    errors = []
    for steps in (40, 80):
        x = start
        for step in range(steps):
            x = np.array(attempt(lambda x, t: lorenz(t, x), x, step / steps, 0.0, 1 / steps)[:-1])
        errors.append(abs(x - exact).max())
    assert np.log2(errors[0] / errors[1]) == pytest.approx(4, abs=0.25)


@pytest.mark.parametrize("mode", ["NUMBA", "JAX"])
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_the_adaptive_integrator_agrees_with_scipy(mode, dtype):
    start = np.array([1.0, -0.5, 2, 0.3])
    times = [0.5, 0.77, 2.5]
    process = pma.SDE(
        start, lambda x, t: pt.roll(x, 1) * (pt.roll(x, -1) - pt.roll(x, 2)) - x + 4 + pt.sin(3 * t), 0, noisy, 0.5
    )
    exact = solve_ivp(lorenz, (0.5, 2.5), start, t_eval=times, rtol=1e-10, atol=1e-10).y.T
    np.testing.assert_allclose(pm.draw(process.simulate(times, dtype)[0], mode=mode), exact, atol=2e-3)


def test_time_does_not_drift_over_many_steps():
    times = 1e6 + np.array([0, 333.3, 5000])
    process = pma.SDE(0.0, lambda x, t: pt.cos(t), 0, noisy, 0.1)
    graph = process.simulate(times)[0]
    assert len(graph.owner.op.dynamics.grid.times) == 50_001
    np.testing.assert_allclose(pm.draw(graph), np.sin(times) - np.sin(times[0]), atol=1e-5)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_the_vectorised_normal_draws(dtype):
    import numba

    from pymc_anytime.compiled import normals

    @numba.njit
    def fill(values, rng):
        streams = np.empty(normals.STATE_SIZE, np.uint32)
        normals.seed(streams, rng)
        for index in range(len(values) // 64):
            normals.fill_row(values, index, streams)

    rows = np.empty((2**16, 64), dtype)
    fill(rows.ravel(), np.random.default_rng(0))
    rows = rows.astype(float)
    assert stats.kstest(rows.ravel(), "norm").pvalue > 1e-3
    assert stats.binomtest(int((abs(rows) > 4).sum()), rows.size, 2 * stats.norm.sf(4)).pvalue > 1e-3
    # Lanes with each other and with their own past, in sign and in size.
    for values in (rows, rows**2):
        correlations = np.corrcoef(np.hstack([values[:-2], values[1:-1], values[2:]]).T) - np.eye(192)
        assert abs(correlations).max() < 5.3 / np.sqrt(len(rows))


SCALAR_DISTRIBUTIONS = [
    pm.LogNormal.dist(0.2, 0.5),
    pm.HalfNormal.dist(2),
    pm.StudentT.dist(nu=4, mu=1, sigma=2),
    pm.TruncatedNormal.dist(0, 2, lower=9, upper=12),
    pm.TruncatedNormal.dist(1, 2, upper=2),
    pm.Exponential.dist(2),
    pm.Laplace.dist(1, 2),
    pm.Logistic.dist(1, 2),
    pm.Gumbel.dist(1, 2),
    pm.Cauchy.dist(1, 2),
    pm.HalfCauchy.dist(2),
    pm.Pareto.dist(3, 2),
    pm.Weibull.dist(2, 3),
    pm.Gamma.dist(0.6, 2),
    pm.InverseGamma.dist(3, 2),
    pm.Beta.dist(2, 0.7),
    pm.Poisson.dist(3),
    pm.Poisson.dist(300),
    pm.Binomial.dist(12, 0.8),
    pm.Binomial.dist(5000, 0.3),
    pm.Bernoulli.dist(0.3),
    pm.NegativeBinomial.dist(mu=4, alpha=2),
    pm.BetaBinomial.dist(n=9, alpha=2, beta=3),
    pm.Geometric.dist(0.3),
    pm.ZeroInflatedPoisson.dist(psi=0.6, mu=3),
    pm.NormalMixture.dist([0.3, 0.7], [-2, 2], [1, 0.5]),
    pm.Multinomial.dist(10, [0.2, 0.5, 0.3])[1],
    pm.Dirichlet.dist([1, 2, 3])[2],
]


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["NUMBA", "JAX"])
def test_each_distribution_is_drawn_as_pymc_draws_it(mode):
    process = pma.MarkovProcess(np.zeros(len(SCALAR_DISTRIBUTIONS)), lambda x, t: SCALAR_DISTRIBUTIONS, noisy)
    ours = pm.draw(process.simulate(range(3001))[0], mode=mode, random_seed=1)[1:]
    theirs = pm.draw(SCALAR_DISTRIBUTIONS, 3000, random_seed=2, mode="FAST_COMPILE")
    for distribution, first, second in zip(SCALAR_DISTRIBUTIONS, ours.T, theirs, strict=True):
        assert stats.ks_2samp(first, second, method="asymp").pvalue > 1e-4, distribution


OBSERVATIONS = {
    "student": (lambda x: pm.StudentT.dist(nu=4, mu=x, sigma=[1, 2]), [0.3, -2]),
    "counts": (lambda x: pm.NegativeBinomial.dist(mu=pt.exp(x), alpha=3), [0, 5]),
    "binomial": (lambda x: pm.Binomial.dist(9, logit_p=50 * x), [9, 3]),
    "gamma": (lambda x: pm.Gamma.dist(mu=pt.softplus(x), sigma=1), [0.5, 2]),
    "censored": (lambda x: pm.Censored.dist(pm.Normal.dist(x), lower=0, upper=None), [0, 1]),
    "truncated": (lambda x: pm.TruncatedNormal.dist(x, 1, lower=0), [0.5, 1]),
    "inflated": (lambda x: pm.ZeroInflatedPoisson.dist(psi=0.7, mu=x**2), [0, 2]),
    "mixture": (lambda x: pm.NormalMixture.dist([0.9, 0.1], x, [1, 5]), 4),
    "shares": (lambda x: pm.Multinomial.dist(5, pt.special.softmax(x, axis=0)), [4, 1]),
    "category": (lambda x: pm.Categorical.dist(logit_p=x), 1),
    "shifted": (lambda x: x + pm.Laplace.dist(0, 1, shape=2), [1, 2]),
    "custom": (lambda x: pm.CustomDist.dist(x, dist=lambda mu, size: pt.exp(pm.Normal.dist(mu, size=size))), [1, 2]),
}


@pytest.mark.parametrize("name", OBSERVATIONS)
def test_each_observation_has_pymcs_density(name):
    observation, y = OBSERVATIONS[name]
    state = np.array([0.9, -0.4])
    process = pma.MarkovProcess(state, lambda x, t: x, lambda x, t: observation(x))
    exact = pm.logp(observation(pt.as_tensor(state)), y).sum().eval(mode="FAST_COMPILE")
    assert pm.draw(process.loglik([0], [y], 3, "bootstrap"), mode="FAST_COMPILE") == pytest.approx(exact, rel=1e-6)


def arithmetic(x, t, weights):
    table = pt.as_tensor(np.arange(300.0).reshape(100, 3) ** 0.5)
    return pt.concatenate(
        [
            table[t] @ weights * pt.ones(1),
            table[t - pt.arange(2), 1] + table.T[::2, t + 3],
            pt.cumsum(x[:3])[::-1] / pt.sum(x**2),
            pt.set_subtensor(pt.zeros(3)[t % 3], x.max()) + pt.inc_subtensor(x[:3][[0, 0]], 1.0),
            pt.stack([pt.interp(t / 2, [0, 1, 5], [2, -1, 3]), x[pt.argmax(x[:4])], (t // 2) * pt.sign(x[1])]),
            pt.tanh(pt.outer(x[:2], weights).reshape((3, 2)).mean(axis=1)) * (x[:3] > 0),
            pt.stack([pt.clip(x[2], -1, 1), pt.logsumexp(x), pt.erf(x[0]), abs(x[4]) ** 0.3, x[5].astype("int64")]),
        ]
    )


@pytest.mark.parametrize("mode", ["NUMBA", "JAX"])
def test_ops_on_the_state_and_the_time_agree_with_pytensor(mode):
    weights = pt.vector("weights", shape=(3,))
    values = np.array([0.1, -0.2, 0.05])
    states = [np.linspace(-2, 3, 20)]
    process = pma.MarkovProcess(states[0], lambda x, t: arithmetic(x, t, 1 / pt.i0(weights) - 1), noisy)
    x = pt.vector(shape=(20,))
    t = pt.lscalar()
    step = pm.compile([x, t], arithmetic(x, t, 1 / pt.i0(values) - 1), mode="FAST_COMPILE")
    for time in range(1, 6):
        states.append(step(states[-1], time))
    np.testing.assert_allclose(
        estimates(process.simulate(range(6))[0], 1, mode, [weights], [values])[0], states, rtol=1e-9
    )


def test_an_integer_state_stays_whole_and_a_transition_may_take_the_step():
    process = pma.MarkovProcess(
        0, lambda x, t, dt: x + pm.Poisson.dist(100 * dt), lambda x, t: pm.Binomial.dist(x, 0.5)
    )
    states, observations = pm.draw(process.simulate([0, 0.01, 100]), random_seed=0)
    assert states.dtype == observations.dtype == np.int64
    assert states[1] < 10 and abs(states[2] - 10_000) < 500 and abs(observations[2] - 5000) < 500


def test_a_matrix_of_diffusion():
    process = pma.SDE(np.zeros(2), lambda x, t: 0 * x, np.array([[1.0], [-2.0]]), noisy, 0.3)
    steps = np.diff(pm.draw(process.simulate(range(4001))[0], random_seed=0), axis=0)
    np.testing.assert_allclose(np.cov(steps.T), [[1, -2], [-2, 4]], rtol=0.1)


def process_with(transition=noisy, observation=noisy, initial=0.0):
    return pma.MarkovProcess(initial, transition, observation)


DATES = pd.date_range("2026-01-01", periods=3)
SHARES = process_with(observation=lambda x, t: pm.Multinomial.dist(3, [0.5, 0.5]))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"times": [0, 2, 1]}, "1 follows 2"),
        ({"times": [0, 1, 1]}, "1 is repeated"),
        ({"times": [0, np.nan, 1]}, "missing or infinite value at position 1"),
        ({"times": ["a", "b", "c"]}, "numbers or dates"),
        ({"times": []}, "one or more"),
        ({"times": None}, "times is missing"),
        ({"times": DATES}, "time_unit"),
        ({"times": DATES, "time_unit": "month"}, "fixed, positive duration"),
        ({"time_unit": "1D"}, "times are numbers"),
        ({"observed": np.zeros(4)}, r"shape \(4,\).*need \(3,\)"),
        ({"observed": np.zeros((3, 2))}, r"shape \(3, 2\)"),
        ({"observed": [0, np.inf, 0]}, "infinite at time 1"),
        ({"observed": ["a", "b", "c"]}, "must hold numbers"),
        ({"n_particles": 0}, "n_particles"),
        ({"method": "kalman"}, "method must be one of"),
        ({"dims": ("a", "b")}, "dims must name"),
        ({"process": noisy}, "MarkovProcess or an SDE"),
        ({"process": process_with(lambda x, t: pt.stack([x, x]))}, r"transition has shape \(2,\)"),
        ({"process": process_with(lambda x, t: None)}, "distribution or a tensor"),
        ({"process": process_with(lambda x, t: x + pm.Wald.dist(1, 1))}, "transition uses .*wald"),
        ({"process": process_with(lambda x, t: pm.VonMises.dist(x, 1))}, "vonmises"),
        ({"process": process_with(lambda x, t: pm.Normal("inner", x))}, r"Use \.dist"),
        ({"process": process_with(lambda x, t: x + pt.ones(2)[t])}, "element 2 of an array of 2, at t = 2"),
        ({"process": process_with(observation=lambda x, t: x**2)}, "distribution with a density"),
        ({"process": process_with(lambda x, t: pm.Gamma.dist(1, 1)), "method": "twisted"}, "not Gaussian"),
        (
            {"process": process_with(observation=lambda x, t: pm.Poisson.dist(1)), "observed": [1, 0.5, 2]},
            "0.5 at time 1",
        ),
        ({"process": SHARES, "observed": [[1, 2], [np.nan, 1], [0, 3]]}, "partly missing at time 1"),
        ({"process": pma.SDE(0.0, noisy, 1, noisy, 0.1)}, "drift must not be random"),
        ({"process": pma.SDE(0.0, lambda x, t: x, 1, noisy, 1e-12)}, "Check the unit"),
    ],
)
def test_bad_input_is_refused_with_its_cause(arguments, message):
    arguments = {"process": drifting_process(0), "times": [0, 1, 2], "observed": np.zeros(3)} | arguments
    with pm.Model(), pytest.raises((ValueError, TypeError, IndexError, NotImplementedError), match=message):
        pma.StateSpace("y", **arguments)


@pytest.mark.parametrize(
    ("arguments", "message"), [({"dim": 3}, "dim"), ({"observe": [8]}, "observe"), ({"dt": 0}, "dt")]
)
def test_bad_lorenz_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        pma.lorenz96(4, **arguments)
