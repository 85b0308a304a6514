"""Hierarchical models of the size that PyMC users fit. The answers come from integrating the latent variables out."""

import numpy as np
import pymc as pm
from scipy import fft, special, stats

from benchmarks.models.filters import grid_filters
from benchmarks.models.integration import (
    LOG_2PI,
    Effort,
    ImportanceSampler,
    grid_answer,
    hermite_rule,
    log_normal,
    midpoints,
)
from benchmarks.models.problem import Problem, ProblemWithRealData, read_json
from benchmarks.models.volatility import read_returns

NODES, WEIGHTS = hermite_rule(30)
EFFORT = Effort(draws=30_000, rounds=10, draws_a_round=1000)


class Radon(ProblemWithRealData):
    """An intercept and a slope for each county. The counties differ much in size."""

    def __init__(self, name, counties, houses):
        super().__init__(name)
        self.counties = counties
        self.houses = houses

    def simulate(self, rng):
        shares = special.softmax(rng.normal(0, 1.2, self.counties))
        sizes = 1 + rng.multinomial(self.houses - self.counties, shares)
        county = np.repeat(np.arange(self.counties), sizes)
        floor = rng.binomial(1, 0.2, self.houses)
        effects = rng.normal([1.3, -0.55], [0.4, 0.3], (self.counties, 2))
        y = rng.normal(effects[county, 0] + effects[county, 1] * floor, 0.8)
        return {"county": county, "floor": floor, "y": y}

    def read(self, folder):
        fields = read_json(folder, self.name)
        return {"county": fields["county_idx"] - 1, "floor": fields["floor_measure"], "y": fields["log_radon"]}

    def define(self, county, floor, y):
        mu = pm.Normal("mu", 0, 10, shape=2)
        tau = pm.HalfNormal("tau", 1, shape=2)
        effects = mu + tau * pm.Normal("z", shape=(int(county.max()) + 1, 2))
        mean = effects[county, 0] + effects[county, 1] * floor
        pm.Normal("y", mean, pm.HalfNormal("sigma", 1), observed=y)

    def solve(self, county, floor, y):
        columns = np.column_stack([np.ones(len(y)), floor, y])
        products = np.zeros((county.max() + 1, 3, 3))
        np.add.at(products, county, columns[:, :, None] * columns[:, None, :])

        def log_likelihood(mu, tau, sigma):
            residual = np.append(-mu, 1) / sigma
            with_residual = products @ residual
            pulls = with_residual[:, :2] * tau / sigma
            precisions = np.eye(2) + products[:, :2, :2] * np.outer(tau, tau) / sigma**2
            explained = (pulls * np.linalg.solve(precisions, pulls[..., None])[..., 0]).sum()
            squares = with_residual.sum(axis=0) @ residual - explained
            log_determinant = np.log(np.linalg.det(precisions)).sum() + 2 * len(y) * np.log(sigma)
            return -(squares + log_determinant + len(y) * LOG_2PI) / 2

        priors = {"mu": stats.norm(0, [10, 10]), "tau": stats.halfnorm(0, [1, 1]), "sigma": stats.halfnorm()}
        start = {"mu": [1.3, -0.55], "tau": [0.4, 0.3], "sigma": 0.8}
        return ImportanceSampler(priors, EFFORT, start).answer(log_likelihood)


class Rasch(ProblemWithRealData):
    """The abilities of 1,000 students, from five questions."""

    difficulties = (-2.7, -1.0, -0.2, -1.3, -2.1)

    def simulate(self, rng):
        abilities = rng.normal(0, 0.75, (1000, 1))
        return {"y": rng.binomial(1, special.expit(abilities - self.difficulties))}

    def read(self, folder):
        fields = read_json(folder, self.name)
        return {"y": np.repeat(fields["response"], np.diff(fields["culm"], prepend=0), axis=0)}

    def define(self, y):
        difficulty = pm.Normal("difficulty", 0, 10, shape=5)
        ability = pm.HalfNormal("spread", 2) * pm.Normal("z", shape=len(y))
        pm.Bernoulli("y", logit_p=ability[:, None] - difficulty, observed=y)

    def solve(self, y):
        patterns, counts = np.unique(y, axis=0, return_counts=True)

        def log_likelihood(difficulty, spread):
            logits = spread * NODES[:, None] - difficulty
            chances = np.exp(patterns @ logits.T - np.logaddexp(0, logits).sum(axis=1))
            return counts @ np.log(chances @ WEIGHTS)

        priors = {"difficulty": stats.norm(0, np.full(5, 10)), "spread": stats.halfnorm(0, 2)}
        start = {"difficulty": self.difficulties, "spread": 0.75}
        return ImportanceSampler(priors, EFFORT, start).answer(log_likelihood)


class Peregrines(ProblemWithRealData):
    """Counts with a centred effect for each of 235 sites, and one for each of nine years."""

    sites = 235
    years = 9

    def simulate(self, rng):
        visited = rng.random((self.years, self.sites)) < 0.98
        year, site = np.nonzero(visited)
        log_rates = rng.normal(2.1, 0.12, self.years)[year] + rng.normal(0, 1.3, self.sites)[site]
        return {"site": site, "year": year, "y": rng.poisson(np.exp(log_rates))}

    def read(self, folder):
        fields = read_json(folder, self.name)
        return {"site": fields["obssite"] - 1, "year": fields["obsyear"] - 1, "y": fields["obs"]}

    def define(self, site, year, y):
        of_year = pm.Normal("year", 0, 5, shape=self.years)
        of_site = pm.Normal("site", 0, pm.HalfNormal("tau", 2), shape=self.sites)
        pm.Poisson("y", pm.math.exp(of_site[site] + of_year[year]), observed=y)

    def solve(self, site, year, y):
        visits = np.zeros((self.sites, self.years))
        np.add.at(visits, (site, year), 1)
        site_totals = np.bincount(site, y, self.sites)[:, None]
        year_totals = np.bincount(year, y, self.years)
        log_factorials = special.gammaln(y + 1).sum()

        def log_likelihood(year, tau):
            """Gauss-Hermite quadrature around the mode of each site's effect."""
            exposures = (visits @ np.exp(year))[:, None]
            modes = site_totals * tau**2 - special.wrightomega(np.log(exposures * tau**2) + site_totals * tau**2)
            sds = 1 / np.sqrt(exposures * np.exp(modes) + 1 / tau**2)
            effects = modes + sds * NODES
            log_terms = site_totals * effects - exposures * np.exp(effects)
            log_terms += log_normal(effects, 0, tau) - log_normal(effects, modes, sds) + np.log(WEIGHTS)
            return special.logsumexp(log_terms, axis=1).sum() + year_totals @ year - log_factorials

        priors = {"year": stats.norm(0, np.full(self.years, 5)), "tau": stats.halfnorm(0, 2)}
        start = {"year": np.full(self.years, 2.1), "tau": 1.3}
        return ImportanceSampler(priors, EFFORT._replace(draws=20_000, rounds=14), start).answer(log_likelihood)


class LatentVolatility(ProblemWithRealData):
    """Stochastic volatility with a centred random walk of 750 small steps, which makes a funnel."""

    seed = 1  # its walk wanders enough for the data to bound the step away from zero

    def simulate(self, rng):
        log_scales = -0.9 + np.cumsum(rng.normal(0, 0.02, 750))
        return {"y": np.exp(log_scales) * rng.standard_t(8, 750)}

    def read(self, folder):
        return {"y": read_returns(folder)}

    def define(self, y):
        step = pm.Exponential("step", 10)
        nu = pm.Exponential("nu", 0.1)
        h = pm.GaussianRandomWalk("h", sigma=step, init_dist=pm.Normal.dist(-1, 1), shape=len(y))
        pm.StudentT("y", nu=nu, sigma=pm.math.exp(h), observed=y)

    def solve(self, y):
        states, state_cell = midpoints(-5, 3, 512)
        steps, step_cell = midpoints(0, 0.08, 60)
        log_nus, log_nu_cell = midpoints(0.5, 5, 30)
        step, nu = np.meshgrid(steps, np.exp(log_nus), indexing="ij")
        # A step is a product in Fourier space, which stays right when it is smaller than a cell.
        damping = np.exp(-((2 * np.pi * fft.rfftfreq(len(states), state_cell) * step[..., None]) ** 2) / 2)
        log_masses = grid_filters(
            state_cell * stats.norm.pdf(states, -1, 1),
            lambda beliefs, _: np.maximum(fft.irfft(fft.rfft(beliefs) * damping), 0),
            (stats.t.pdf(value, nu[0, :, None], scale=np.exp(states)) for value in y),
        )
        log_masses += stats.expon.logpdf(step, scale=0.1) + np.log(step_cell)
        log_masses += stats.expon.logpdf(nu, scale=10) + np.log(nu * log_nu_cell)
        return grid_answer(log_masses, {"step": step, "nu": nu})


class Abundance(Problem):
    """An N-mixture: the unknown population of each of 30 sites is counted three times. Only the evidence is judged."""

    seed = 3

    def simulate(self, rng):
        return {"y": rng.binomial(rng.poisson(8, 30)[:, None], 0.35, (30, 3))}

    def define(self, y):
        sizes = pm.Poisson("n", pm.Gamma("rate", 1, 0.05), shape=len(y))
        pm.Binomial("y", sizes[:, None], pm.Uniform("p"), observed=y)

    def solve(self, y):
        sizes = np.arange(300)
        chances, chance_cell = midpoints(0, 1, 300)
        rates, rate_cell = midpoints(0, 150, 600)
        of_sizes = stats.poisson.pmf(sizes, rates[:, None])
        log_masses = stats.expon.logpdf(rates, scale=20)[:, None] + np.log(rate_cell * chance_cell)
        for counts in y:
            of_counts = stats.binom.pmf(counts[:, None, None], sizes[:, None], chances).prod(axis=0)
            with np.errstate(divide="ignore"):
                log_masses = log_masses + np.log(of_sizes @ of_counts)
        return grid_answer(log_masses, {})


class Occupancy(Problem):
    """Each of 150 sites is occupied or not, and is visited three times. Only the evidence is judged."""

    seed = 4

    def simulate(self, rng):
        return {"y": rng.binomial(3, 0.3 * rng.binomial(1, 0.6, 150))}

    def define(self, y):
        detection = pm.Uniform("p")
        occupied = pm.Bernoulli("z", pm.Uniform("psi"), shape=len(y))
        pm.Binomial("y", 3, detection * occupied, observed=y)

    def solve(self, y):
        grid, cell = midpoints(0, 1, 400)
        detection, occupancy = np.meshgrid(grid, grid)
        log_masses = 2 * np.log(cell)
        for count, sites in enumerate(np.bincount(y)):
            if_occupied = stats.binom.pmf(count, 3, detection)
            if_empty = stats.binom.pmf(count, 3, 0)
            log_masses = log_masses + sites * np.log(occupancy * if_occupied + (1 - occupancy) * if_empty)
        return grid_answer(log_masses, {})


PROBLEMS = (
    Radon("radon_minnesota", counties=85, houses=919),
    Radon("radon", counties=386, houses=12_573),
    Rasch("lsat"),
    Peregrines("peregrines"),
    LatentVolatility("latent_volatility"),
    Abundance("abundance"),
    Occupancy("occupancy"),
)
