"""Every distribution of PyMC: its generated code is PyTensor's, and its density is normalised and that of its draws."""

from functools import cache

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

from pymc_anytime.compat.major_versions import PYMC_6
from pymc_anytime.model.evaluation.batches import BatchFunction
from pymc_anytime.model.evaluation.comparison import points_to_compare
from pymc_anytime.model.particles import within_cells
from pymc_anytime.model.prior import origin
from pymc_anytime.model.structure.flat_model import FlatModel, total
from pymc_anytime.model.vector_function import VectorFunction

COV = np.array([[1, 0.3], [0.3, 2]])
NORMAL = pm.Normal.dist
ZEROS = np.zeros(2)
GRID = np.linspace(0, 2, 9)
CHAIN = np.eye(3, k=1) + np.eye(3, k=-1)
CONTINUOUS = {
    "AsymmetricLaplace": dict(kappa=2, mu=1, b=1.5),
    "Beta": dict(alpha=2, beta=3),
    "Cauchy": dict(alpha=1, beta=2),
    "ChiSquared": dict(nu=3),
    "ExGaussian": dict(mu=1, sigma=2, nu=3),
    "Exponential": dict(lam=2),
    "Gamma": dict(alpha=2, beta=3),
    "Gumbel": dict(mu=1, beta=2),
    "HalfCauchy": dict(beta=2),
    "HalfNormal": dict(sigma=2),
    "HalfStudentT": dict(nu=3, sigma=2),
    "InverseGamma": dict(alpha=3, beta=2),
    "Kumaraswamy": dict(a=2, b=3),
    "Laplace": dict(mu=1, b=2),
    "LogNormal": dict(mu=1, sigma=0.5),
    "Logistic": dict(mu=1, s=2),
    "LogitNormal": dict(mu=1, sigma=0.5),
    "Moyal": dict(mu=1, sigma=2),
    "Normal": dict(mu=1, sigma=2),
    "NormalMixture": dict(w=[0.3, 0.7], mu=[-1, 1], sigma=[1, 2]),
    "Pareto": dict(alpha=3, m=2),
    "Rice": dict(nu=2, sigma=1.5),
    "SkewNormal": dict(mu=1, sigma=2, alpha=3),
    "SkewStudentT": dict(a=3, b=5, mu=1, sigma=2),
    "StudentT": dict(nu=4, mu=1, sigma=2),
    "Triangular": dict(lower=-1, c=0, upper=2),
    "TruncatedNormal": dict(mu=1, sigma=2, lower=0, upper=4),
    "Uniform": dict(lower=-1, upper=2),
    "VonMises": dict(mu=1, kappa=2),
    "Wald": dict(mu=2, lam=3),
    "Weibull": dict(alpha=2, beta=3),
}
DISCRETE = {
    "Bernoulli": dict(p=0.3),
    "BetaBinomial": dict(n=9, alpha=2, beta=3),
    "Binomial": dict(n=9, p=0.3),
    "Categorical": dict(p=[0.2, 0.5, 0.3]),
    "DiscreteUniform": dict(lower=-2, upper=5),
    "DiscreteWeibull": dict(q=0.8, beta=1.5),
    "Geometric": dict(p=0.3),
    "HurdleNegativeBinomial": dict(psi=0.7, mu=3, alpha=2),
    "HurdlePoisson": dict(psi=0.7, mu=3),
    "HyperGeometric": dict(N=20, k=8, n=6),
    "NegativeBinomial": dict(mu=3, alpha=2),
    "OrderedLogistic": dict(eta=0.5, cutpoints=[-1.0, 0, 2]),
    "OrderedProbit": dict(eta=0.5, cutpoints=[-1.0, 0, 2]),
    "Poisson": dict(mu=3),
    "ZeroInflatedBinomial": dict(psi=0.7, n=9, p=0.3),
    "ZeroInflatedNegativeBinomial": dict(psi=0.7, mu=3, alpha=2),
    "ZeroInflatedPoisson": dict(psi=0.7, mu=3),
}
JOINT = {
    "CAR": dict(mu=np.ones(3), W=CHAIN, alpha=0.8, tau=2.0),
    "Dirichlet": dict(a=[0.5, 1, 2]),
    "KroneckerNormal": dict(mu=np.zeros(4), covs=[COV, COV], sigma=0.5),
    "LKJCholeskyCov": dict(n=3, eta=2.0, sd_dist=pm.LogNormal.dist(0, 0.3)),
    "LKJCorr": dict(n=3, eta=2.5),
    "MatrixNormal": dict(mu=np.zeros((2, 2)), rowcov=COV, colcov=2 * COV),
    "Mixture": dict(w=[0.3, 0.7], comp_dists=[pm.Gamma.dist(2, 1), pm.LogNormal.dist()]),
    "MvNormal": dict(mu=ZEROS, cov=COV),
    "MvStudentT": dict(nu=5, scale=COV),
    "StickBreakingWeights": dict(alpha=2.0, K=3),
    "Truncated": dict(dist=pm.Logistic.dist(), lower=-1, upper=3),
    "ZeroSumNormal": dict(sigma=1.5, shape=(3, 3), n_zerosum_axes=2),
    "GaussianRandomWalk": dict(mu=0.2, sigma=0.5, init_dist=NORMAL(), shape=3),
    "MvGaussianRandomWalk": dict(mu=ZEROS, cov=COV, init_dist=pm.MvNormal.dist(ZEROS, COV), steps=1),
    "MvStudentTRandomWalk": dict(nu=5, mu=ZEROS, scale=COV, init_dist=pm.MvNormal.dist(ZEROS, COV), steps=1),
    "RandomWalk": dict(init_dist=NORMAL(), innovation_dist=pm.Laplace.dist(0, 1), steps=2),
} | ({"Wishart": dict(nu=5, V=COV)} if PYMC_6 else {})
# Their draws have a loop, which PyTensor compiles.
LOOPING = {
    "AR": dict(rho=[0.5, 0.2], sigma=1.0, init_dist=NORMAL(shape=2), shape=4),
    "EulerMaruyama": dict(dt=0.3, sde_fn=lambda x, a: (-a * x, 1.0), sde_pars=(0.5,), init_dist=NORMAL(), shape=3),
    "GARCH11": dict(omega=0.5, alpha_1=0.3, beta_1=0.3, initial_vol=1.0, shape=3),
}
# PyTensor itself evaluates this one's density.
IN_PYTHON = {"Interpolated": dict(x_points=GRID, pdf_points=1 + GRID)}
# As priors they have point masses or lie on a subspace, so they are checked as likelihoods.
OBSERVED = {
    "Censored": dict(dist=NORMAL(), lower=-1, upper=1, observed=[-1, 0.3, 1]),
    "DiracDelta": dict(c=2.0, observed=2.0),
    "DirichletMultinomial": dict(n=3, a=[0.5, 2], observed=[[0, 3], [1, 2], [2, 1], [3, 0]]),
    "HurdleGamma": dict(psi=0.7, alpha=2, beta=3, observed=[0, 1.5]),
    "HurdleLogNormal": dict(psi=0.7, mu=1, sigma=0.5, observed=[0, 1.5]),
    "Multinomial": dict(n=3, p=[0.4, 0.6], observed=[[0, 3], [1, 2], [2, 1], [3, 0]]),
    "OrderedMultinomial": dict(eta=0.5, cutpoints=[1.0], n=3, observed=[[0, 3], [1, 2], [2, 1], [3, 0]]),
}
# Abstract, improper, other names, the user's own, or in need of another package.
OTHERS = {"Continuous", "Discrete", "Distribution", "SymbolicRandomVariable", "Flat", "HalfFlat", "ICAR", "Lognormal"}
OTHERS |= {"CustomDist", "DensityDist", "Simulator", "PolyaGamma", "Wishart", "WishartBartlett"}
GROUPS = {"continuous": CONTINUOUS, "discrete": DISCRETE, "joint": JOINT, "looping": LOOPING, "python": IN_PYTHON}
SIZE = 4000  # draws of each distribution


@cache
def compiled(group):
    """Return a model with one variable of each kind, draws of it, and a function of its variables' log densities."""
    with pm.Model() as model:
        for name, arguments in GROUPS[group].items():
            getattr(pm, name)(name, **arguments)
    flat = FlatModel(model)
    prior = BatchFunction(flat.vector, origin(flat, drawn=True).draw, {})
    prior.link(np.empty(0))
    function = VectorFunction(flat, [total([term]) for term in flat.prior_terms.values()], {}, group)
    function.link()
    return flat, prior(np.empty((SIZE, 0)), np.random.default_rng(0)), function


def densities(function, points):
    out = np.empty((len(points), len(function.outputs)))
    for point, row in zip(points, out, strict=True):
        function.fill(np.append(point, [0.0, 0.0]), row)
    return np.nan_to_num(out, nan=-np.inf, neginf=-np.inf)


def test_no_distribution_is_missing():
    listed = {name for group in (*GROUPS.values(), OBSERVED, OTHERS) for name in group}
    assert set(pm.distributions.__all__) <= listed


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("group", [name for name in GROUPS if name != "python"])
def test_generated_code_gives_pytensors_densities(group):
    flat, draws, function = compiled(group)
    assert function.generated or not PYMC_6  # There, some need Python.
    points = points_to_compare(draws, flat.discrete)
    expected = np.nan_to_num([function.reference(point) for point in points], nan=-np.inf, neginf=-np.inf)
    np.testing.assert_allclose(densities(function, points), expected, rtol=1e-9, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("group", GROUPS)
def test_each_density_is_normalised_and_is_that_of_the_draws(group):
    """With q fitted to the draws, p / (p + q) over draws of q and q / (p + q) over draws of p have one mean."""
    flat, draws, function = compiled(group)
    rng = np.random.default_rng(1)
    draws = draws.copy()
    proposed = draws.copy()
    draws[:, : flat.discrete] += within_cells((SIZE, flat.discrete), rng)
    fits = {}
    for rv in flat.prior_terms:
        own = slice(*flat.layout.slots[flat.model.rvs_to_values[rv].name][:2])
        low, middle, high = np.quantile(draws[:, own], [0.16, 0.5, 0.84], axis=0)
        shape = np.atleast_2d(np.corrcoef(stats.rankdata(draws[:, own], axis=0).T)) * np.outer(*[(high - low) / 2] * 2)
        fits[rv.name] = own, stats.multivariate_t(middle, shape, df=2, seed=rng)
        proposed[:, own] = fits[rv.name][1].rvs(SIZE).reshape(SIZE, -1)
    at_draws = densities(function, draws).T
    at_proposed = densities(function, proposed).T
    for (name, (own, fit)), inner, outer in zip(fits.items(), at_draws, at_proposed, strict=True):
        weights = outer - fit.logpdf(proposed[:, own])
        shares = special.expit(fit.logpdf(draws[:, own]) - inner)
        assert np.exp(weights).mean() == pytest.approx(1, abs=4.5 * np.exp(weights).std() / SIZE**0.5), name
        for power in (0, 1, 2):
            first, second = (np.tanh(x[:, own] - fit.loc) ** power for x in (draws, proposed))
            first = first * shares[:, None]
            second = second * special.expit(weights)[:, None]
            error = np.sqrt((first.var(axis=0) + second.var(axis=0)) / SIZE)
            assert (abs(first.mean(axis=0) - second.mean(axis=0)) < 4.5 * error).all(), name


def test_likelihoods_with_point_masses():
    with pm.Model() as model:
        pm.Normal("x")
        for name, arguments in OBSERVED.items():
            getattr(pm, name)(name, **arguments)
    flat = FlatModel(model)
    function = VectorFunction(flat, flat.data_terms, {}, "likelihoods")
    function.link()
    function.fill(np.zeros(3), out := np.empty(20))
    terms = dict(zip(OBSERVED, np.split(np.exp(out), np.cumsum([3, 1, 4, 2, 2, 4])), strict=True))
    np.testing.assert_allclose(terms["Censored"], [stats.norm.cdf(-1), stats.norm.pdf(0.3), stats.norm.sf(1)])
    np.testing.assert_allclose(terms["HurdleGamma"], [0.3, 0.7 * stats.gamma.pdf(1.5, 2, scale=1 / 3)], 1e-6)
    np.testing.assert_allclose(terms["HurdleLogNormal"], [0.3, 0.7 * stats.lognorm.pdf(1.5, 0.5, scale=np.e)], 1e-6)
    for name in ("DiracDelta", "DirichletMultinomial", "Multinomial", "OrderedMultinomial"):
        assert terms[name].sum() == pytest.approx(1)
