"""Synthetic black boxes with uniform priors and exact answers. They have no real data.

Like the other black boxes, they import no PyMC, since nautilus and pocoMC run in an environment without it.
"""

import numpy as np
from scipy import stats

from benchmarks.models.integration import LOG_2PI, grid_answer, log_normal, midpoints, moments
from benchmarks.models.problem import Problem


class BlackBox(Problem):
    """A problem whose log-likelihood is a Python function of one vector. ``black_box_models`` has its PyMC model."""

    def priors(self):
        """Return a frozen SciPy distribution for each coordinate."""
        raise NotImplementedError

    def log_likelihood(self, **data):
        """Return the function."""
        raise NotImplementedError


class OnABox(BlackBox):
    """A variable ``x`` with a uniform prior between the vectors ``lower`` and ``upper``."""

    def __init__(self, name, lower, upper):
        super().__init__(name)
        self.lower = np.array(lower, dtype=float)
        self.upper = np.array(upper, dtype=float)
        self.dim = len(self.lower)
        self.log_volume = np.log(self.upper - self.lower).sum()

    def priors(self):
        return [stats.uniform(lower, upper - lower) for lower, upper in zip(self.lower, self.upper, strict=True)]


def _normal_density(mean, covariance):
    whiten = np.linalg.inv(np.linalg.cholesky(covariance))
    height = np.log(whiten.diagonal()).sum() - len(mean) * LOG_2PI / 2

    def log_density(x):
        scores = whiten @ (x - mean)
        return height - scores @ scores / 2

    return log_density


def _banded(dim, correlation):
    return correlation ** abs(np.subtract.outer(np.arange(dim), np.arange(dim)))


def _marginal_moments(grid, masses):
    """Return the mean and the sd for each row of unnormalised masses on a grid."""
    masses = masses / masses.sum(axis=1, keepdims=True)
    mean = masses @ grid
    return {"mean": mean, "sd": np.sqrt(masses @ grid**2 - mean**2)}


class Gaussian(OnABox):
    """Neighbours correlate by 0.9, and the scales span a factor of 100. Each prior is 100 sds wide, and off centre."""

    def __init__(self, name, dim):
        self.sd = np.geomspace(0.1, 10, dim)
        self.mean = self.sd * np.linspace(-25, 25, dim)
        super().__init__(name, -50 * self.sd, 50 * self.sd)

    def log_likelihood(self):
        return _normal_density(self.mean, _banded(self.dim, 0.9) * np.outer(self.sd, self.sd))

    def solve(self):
        return {"log_evidence": -self.log_volume, "posterior": {"x": {"mean": self.mean, "sd": self.sd}}}


class LogGamma(OnABox):
    """Beaujean and Caldwell's four modes with skewed tails, on the unit cube. The coordinates are independent."""

    scale = 1 / 30

    def __init__(self, name, dim):
        super().__init__(name, np.zeros(dim), np.ones(dim))
        self.first_normal = (dim + 2) // 2

    def _gumbel(self, x, centre=2 / 3):
        score = (x - centre) / self.scale
        return score - np.exp(score) - np.log(self.scale)

    def _normal(self, x, centre=2 / 3):
        return log_normal(x, centre, self.scale)

    @staticmethod
    def _pair(shape, x):
        return np.logaddexp(shape(x, 1 / 3), shape(x, 2 / 3)) - np.log(2)

    def log_likelihood(self):
        def function(x):
            rest = self._gumbel(x[2 : self.first_normal]).sum() + self._normal(x[self.first_normal :]).sum()
            return self._pair(self._gumbel, x[0]) + self._pair(self._normal, x[1]) + rest

        return function

    def solve(self):
        grid, cell = midpoints(0, 1, 20_000)
        rows = [self._pair(self._gumbel, grid), self._pair(self._normal, grid)]
        rows += [self._gumbel(grid)] * (self.first_normal - 2)
        rows += [self._normal(grid)] * (self.dim - self.first_normal)
        masses = cell * np.exp(rows)
        return {"log_evidence": np.log(masses.sum(axis=1)).sum(), "posterior": {"x": _marginal_moments(grid, masses)}}


class Rosenbrock(OnABox):
    """The chained Rosenbrock function. It is a Markov chain, so quadrature works in any dimension."""

    def __init__(self, name, dim):
        super().__init__(name, np.full(dim, -5), np.full(dim, 5))

    @staticmethod
    def _link(left, right):
        return -100 * (right - left**2) ** 2 - (1 - left) ** 2

    def log_likelihood(self):
        return lambda x: self._link(x[:-1], x[1:]).sum()

    def solve(self):
        grid, _ = midpoints(-5, 5, 2000)
        transfer = np.exp(self._link(grid[:, None], grid)) / len(grid)
        forward = [np.full(len(grid), 1 / len(grid))]
        backward = [np.ones(len(grid))]
        for _ in range(self.dim - 1):
            forward.append(forward[-1] @ transfer)
            backward.insert(0, transfer @ backward[0])
        x = _marginal_moments(grid, np.array(forward) * backward)
        return {"log_evidence": np.log(forward[-1].sum()), "posterior": {"x": x}}


class UnequalModes(OnABox):
    """A mode of weight 0.75 and a narrower one of weight 0.25, far apart, with opposite correlations."""

    def __init__(self, name, dim):
        super().__init__(name, np.full(dim, -10), np.full(dim, 10))
        self.log_weights = np.log([0.75, 0.25])
        self.means = np.array([np.full(dim, 3.0), np.resize([-4.0, -2.0], dim)])
        self.covariances = np.array([0.5**2 * _banded(dim, 0.5), 0.3**2 * _banded(dim, -0.5)])

    def log_likelihood(self):
        first, second = map(_normal_density, self.means, self.covariances)
        return lambda x: np.logaddexp(self.log_weights[0] + first(x), self.log_weights[1] + second(x))

    def solve(self):
        x = moments(self.log_weights, self.means, self.covariances.diagonal(axis1=1, axis2=2))
        return {"log_evidence": -self.log_volume, "posterior": {"x": x}}


class Ringdown(OnABox):
    """exp(-rate t) (a cos(omega t) + b sin(omega t)) + c at 50 noisy points. The order is a, b, c, rate, omega."""

    noise = 0.3
    times = np.linspace(0, 10, 50)
    height = -len(times) * (np.log(noise) + LOG_2PI / 2)

    def __init__(self, name):
        super().__init__(name, [-10, -10, -10, 0, 0.5], [10, 10, 10, 2, 10])

    def _basis(self, rate, omega):
        envelope = np.exp(-np.multiply.outer(rate, self.times))
        angle = np.multiply.outer(omega, self.times)
        return np.stack([envelope * np.cos(angle), envelope * np.sin(angle), np.ones_like(angle)], axis=-1)

    def simulate(self, rng):
        # The published figures are for the errors of this older generator.
        errors = np.random.RandomState(self.seed).standard_normal(len(self.times))
        return {"y": self._basis(0.35, 2.2) @ [1.8, -1.1, 0.5] + self.noise * errors}

    def log_likelihood(self, y):
        def function(x):
            angle = x[4] * self.times
            curve = np.exp(-x[3] * self.times) * (x[0] * np.cos(angle) + x[1] * np.sin(angle)) + x[2]
            scores = (curve - y) / self.noise
            return self.height - scores @ scores / 2

        return function

    def solve(self, y):
        """The three linear parameters are integrated in closed form, and the others on a grid around the mode."""
        rates, rate_cell = midpoints(0, 1.2, 200)
        omegas, omega_cell = midpoints(1.4, 3, 200)
        rate, omega = (axis.ravel() for axis in np.meshgrid(rates, omegas))
        design = self._basis(rate, omega) / self.noise
        scaled = y / self.noise
        covariances = np.linalg.inv(design.transpose(0, 2, 1) @ design)
        pulls = scaled @ design
        best = np.einsum("nij,nj->ni", covariances, pulls)
        squares = scaled @ scaled - (best * pulls).sum(axis=1)
        log_masses = self.height + (np.linalg.slogdet(covariances)[1] + 3 * LOG_2PI - squares) / 2
        log_masses += np.log(rate_cell * omega_cell) - self.log_volume
        variances = np.pad(covariances.diagonal(axis1=1, axis2=2), [(0, 0), (0, 2)])
        x = moments(log_masses, np.column_stack([best, rate, omega]), variances)
        return grid_answer(log_masses, {}) | {"posterior": {"x": x}}


PROBLEMS = (
    Gaussian("gaussian8", 8),
    Ringdown("ringdown5"),
    Rosenbrock("rosenbrock4", 4),
    UnequalModes("two_modes6", 6),
    LogGamma("loggamma10", 10),
    Rosenbrock("rosenbrock10", 10),
    LogGamma("loggamma30", 30),
)
