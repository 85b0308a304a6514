"""Simulated series that the filters were not developed on.

Each has a likelihood in plain NumPy that shares no code with the package. The answer is from a grid of it.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import linalg, optimize, special, stats

import pymc_anytime as pma

_NODES = 17


def _forward(first, step, likelihoods):
    total, belief = 0.0, first
    for time, likelihood in enumerate(likelihoods):
        belief = (step(belief) if time else belief) * likelihood
        total, belief = total + np.log(belief.sum()), belief / belief.sum()
    return total


def sea_level(rng):
    """1,500 months of a level whose slope wanders, with gaps."""
    y = np.cumsum(np.cumsum(0.004 * rng.normal(size=1500))) + 0.7 * rng.normal(size=1500)
    y[rng.random(1500) < 0.1] = np.nan

    def process(bend, noise):
        return pma.MarkovProcess(
            pm.Normal.dist(0, [1, 0.1]),
            lambda x, t: [x[0] + x[1], pm.Normal.dist(x[1], bend)],
            lambda x, t: pm.Normal.dist(x[0], noise),
        )

    def likelihood(bend, noise):
        level, slope, p, c, q, total = 0.0, 0.0, 1.0, 0.0, 0.01, 0.0
        for value in y:
            if value == value:
                s, e = p + noise**2, value - level
                total -= (np.log(2 * np.pi * s) + e * e / s) / 2
                level, slope, p, c, q = (
                    level + p / s * e,
                    slope + c / s * e,
                    p - p * p / s,
                    c - p * c / s,
                    q - c * c / s,
                )
            level, p, c, q = level + slope, p + 2 * c + q, c + q, q + bend**2
        return total

    return y, process, likelihood, {"bend": 0.01, "noise": 1}


def earthquakes(rng):
    """Yearly counts in a quiet, a usual and a busy regime."""
    state, y = 1, []
    for _ in range(300):
        y.append(rng.poisson(8 * 1.8 ** (state - 1)))
        state = state if rng.random() < 0.85 else rng.integers(3)
    y = np.array(y)

    def process(rate, ratio, leave):
        stay = pt.exp(-leave)
        return pma.MarkovProcess(
            pm.DiscreteUniform.dist(0, 2),
            lambda s, t: pm.Categorical.dist((stay * pt.eye(3) + (1 - stay) / 3)[s]),
            lambda s, t: pm.Poisson.dist(rate * (1 + ratio) ** (s - 1)),
        )

    def likelihood(rate, ratio, leave):
        chances, stay = stats.poisson.pmf(y[:, None], rate * (1 + ratio) ** np.arange(-1, 2)), np.exp(-leave)
        return _forward(np.ones(3) / 3, lambda belief: stay * belief + (1 - stay) / 3, chances)

    return y, process, likelihood, {"rate": 10, "ratio": 1, "leave": 0.1}


def admissions(rng):
    """400 daily counts whose log rate is an autoregression."""
    x = [0.5 * rng.normal()]
    for _ in range(399):
        x.append(0.9 * x[-1] + 0.25 * rng.normal())
    y, grid = rng.poisson(6 * np.exp(x)), np.linspace(-3.5, 3.5, 141)

    def process(rate, shock):
        return pma.MarkovProcess(
            pm.Normal.dist(0, 0.5),
            lambda x, t: pm.Normal.dist(0.9 * x, shock),
            lambda x, t: pm.Poisson.dist(rate * pt.exp(x)),
        )

    def likelihood(rate, shock):
        moves = 0.05 * stats.norm.pdf(grid[:, None], 0.9 * grid, shock)
        return _forward(
            0.05 * stats.norm.pdf(grid, 0, 0.5), moves.dot, stats.poisson.pmf(y[:, None], rate * np.exp(grid))
        )

    return y, process, likelihood, {"rate": 5, "shock": 0.3}


def ward(rng):
    """An infection that comes and goes among 90 beds, event by event, with half of the cases seen each week."""
    ill = np.arange(91)

    def moves(contact, recovery):
        rates = np.diag(((contact * ill / 90 + 0.01) * (90 - ill))[:-1], 1) + np.diag(recovery * ill[1:], -1)
        return np.maximum(linalg.expm(rates - np.diag(rates.sum(axis=1))), 0)

    true, x = moves(0.9, 0.5), [3]
    for _ in range(39):
        x.append(rng.choice(ill, p=true[x[-1]] / true[x[-1]].sum()))
    y = rng.binomial(x, 0.5)

    def process(contact, recovery):
        return pma.JumpProcess(
            initial={"I": 3},
            rates=lambda x, t: [(contact * x["I"] / 90 + 0.01) * (90 - x["I"]), recovery * x["I"]],
            changes=[{"I": 1}, {"I": -1}],
            observation=lambda x, t: pm.Binomial.dist(x["I"], 0.5),
        )

    def likelihood(contact, recovery):
        return _forward(1.0 * (ill == 3), moves(contact, recovery).T.dot, stats.binom.pmf(y[:, None], ill, 0.5))

    return y, process, likelihood, {"contact": 1, "recovery": 0.5}


def voles(rng):
    """Ricker's population in 100 seasons, of which a third is trapped."""
    sizes, x = np.arange(260), [20]
    for _ in range(99):
        x.append(rng.poisson(x[-1] * np.exp(1.2 * (1 - x[-1] / 50)) + 0.5))
    y = rng.binomial(x, 1 / 3)

    def process(growth, capacity):
        return pma.MarkovProcess(
            pm.Poisson.dist(20),
            lambda n, t: pm.Poisson.dist(n * pt.exp(growth * (1 - n / capacity)) + 0.5),
            lambda n, t: pm.Binomial.dist(n, 1 / 3),
        )

    def likelihood(growth, capacity):
        moves = stats.poisson.pmf(sizes[:, None], sizes * np.exp(growth * (1 - sizes / capacity)) + 0.5)
        return _forward(stats.poisson.pmf(sizes, 20), moves.dot, stats.binom.pmf(y[:, None], sizes, 1 / 3))

    return y, process, likelihood, {"growth": 1, "capacity": 40}


PROBLEMS = {build.__name__: build for build in (ward, voles, admissions, earthquakes, sea_level)}


def _answer(likelihood, medians):
    """Integrate over a grid of the logarithms, which is fitted to the posterior three times."""
    centre = np.log(list(medians.values()))

    def density(logs):
        with np.errstate(all="ignore"):
            return np.nan_to_num(likelihood(*np.exp(logs)), nan=-1e9) + stats.norm.logpdf(logs, centre, 0.7).sum()

    mean = optimize.minimize(lambda logs: -density(logs), centre).x
    bends = [2 * density(mean) - density(mean + step) - density(mean - step) for step in 0.01 * np.eye(len(mean))]
    axes = np.meshgrid(*[np.linspace(-6, 6, _NODES)] * len(centre))
    cov = np.diag(0.01**2 / np.array(bends))
    for _ in range(3):
        root = np.linalg.cholesky(cov)
        logs = mean + np.stack([axis.ravel() for axis in axes], axis=1) @ root.T
        weights = special.softmax(values := [density(point) for point in logs])
        mean, cov = weights @ logs, np.cov(logs.T, aweights=weights, bias=True)
    means = weights @ np.exp(logs)
    moments = zip(medians, means, np.sqrt(weights @ (np.exp(logs) - means) ** 2), strict=True)
    return {
        "log_evidence": special.logsumexp(values) + np.log(root.diagonal() * 12 / (_NODES - 1)).sum(),
        "posterior": {name: {"mean": [mean], "sd": [sd]} for name, mean, sd in moments},
    }


def problem(name):
    """Return a model and its answer. Every parameter has a log-normal prior."""
    y, process, likelihood, medians = PROBLEMS[name](np.random.default_rng(1))
    with pm.Model() as model:
        parameters = [pm.LogNormal(key, np.log(median), 0.7) for key, median in medians.items()]
        pma.StateSpace("y", process(*parameters), range(len(y)), y)
    return model, _answer(likelihood, medians)
