"""Four models of posteriordb that are hard in different ways."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.transforms import Ordered
from scipy import linalg, signal, special, stats

from benchmarks.models.filters import forward_algorithm, regime_moves, two_regimes
from benchmarks.models.integration import Effort, ImportanceSampler, log_normal, sampled_answer
from benchmarks.models.problem import ProblemWithRealData, read_json

NEWTON_STEPS = 6  # towards the mode of latent variables; the importance weights correct what is left


def _scan(step, sequence, first, parameters):
    return pytensor.scan(step, [pt.as_tensor(sequence)], [first], parameters, return_updates=False)


def _read_floats(folder, name, **keys):
    fields = read_json(folder, name)
    return {ours: fields[theirs].astype(float) for ours, theirs in keys.items()}


def _draw_normal(mean, precision, rng):
    """Return a draw, and its log density."""
    root = np.linalg.cholesky(precision)
    scores = rng.normal(size=len(mean))
    draw = mean + linalg.solve_triangular(root.T, scores)
    return draw, log_normal(scores, 0, 1).sum() + np.log(root.diagonal()).sum()


class Arma(ProblemWithRealData):
    """ARMA(1, 1). Most of the prior is explosive."""

    def simulate(self, rng):
        return {"y": signal.lfilter([1, -0.03], [1, -0.95], rng.normal(0, 0.17, 200))}

    def read(self, folder):
        return _read_floats(folder, self.name, y="y")

    def define(self, y):
        mu = pm.Normal("mu", 0, 10)
        phi = pm.Normal("phi", 0, 2)
        theta = pm.Normal("theta", 0, 2)

        def forecast(value, previous, mu, phi, theta):
            return mu + phi * value + theta * (value - previous)

        first = mu + phi * mu
        rest = _scan(forecast, y[:-1], first, [mu, phi, theta])
        pm.Normal("y", pt.concatenate([[first], rest]), pm.HalfCauchy("sigma", 2.5), observed=y)

    def solve(self, y):
        def log_likelihood(mu, phi, theta, sigma):
            errors = signal.lfilter([1], [1, theta], y - mu - phi * np.append(mu, y[:-1]))
            return log_normal(errors, 0, sigma).sum()

        priors = {
            "mu": stats.norm(0, 10),
            "phi": stats.norm(0, 2),
            "theta": stats.norm(0, 2),
            "sigma": stats.halfcauchy(0, 2.5),
        }
        start = {"mu": 0, "phi": 0.95, "theta": 0, "sigma": 0.17}
        return ImportanceSampler(priors, Effort(), start).answer(log_likelihood)


class HiddenMarkov(ProblemWithRealData):
    """Two regimes, seen through two exponential series. The rates are ordered, and their prior is not renormalised."""

    def simulate(self, rng):
        regimes = two_regimes([0.99, 0.965], 416, rng)
        return {
            "u": rng.exponential(1 / np.array([1.8, 6.7])[regimes]),
            "v": rng.exponential(1 / np.array([0.028, 0.076])[regimes]),
            "concentrations": np.array([[4.0, 2.0], [2.0, 4.0]]),
        }

    def read(self, folder):
        return _read_floats(folder, self.name, u="u", v="v", concentrations="alpha")

    def define(self, u, v, concentrations):
        def log_emissions(name, series):
            rates = pm.Normal(name, [0, 3], 1, transform=Ordered(positive=True), initval=np.array([1.0, 2.0]))
            return pm.logp(pm.Exponential.dist(rates), series[:, None])

        def forward(emission, previous, log_moves):
            return emission + pt.logsumexp(previous[:, None] + log_moves, axis=0)

        emissions = log_emissions("phi", u) + log_emissions("lambda", v)
        moves = pt.stack([pm.Dirichlet("theta1", concentrations[0]), pm.Dirichlet("theta2", concentrations[1])])
        pm.Potential("y", pt.logsumexp(_scan(forward, emissions[1:], emissions[0], [pt.log(moves)])[-1]))

    def solve(self, u, v, concentrations):
        def log_likelihood(phi, lam, stay):
            if not (0 < phi[0] < phi[1] and 0 < lam[0] < lam[1]):
                return -np.inf
            emissions = phi * lam * np.exp(-np.outer(u, phi) - np.outer(v, lam))
            return forward_algorithm(np.ones(2), regime_moves(stay), emissions)

        priors = {
            "phi": stats.norm([0, 3]),
            "lam": stats.norm([0, 3]),
            "stay": stats.beta(concentrations.diagonal(), np.fliplr(concentrations).diagonal()),
        }
        start = {"phi": [1.8, 6.7], "lam": [0.028, 0.076], "stay": [0.99, 0.965]}
        log_weights, draws = ImportanceSampler(priors, Effort(draws=50_000), start).sample(log_likelihood)
        theta1, theta2 = regime_moves(draws["stay"].T).transpose(0, 2, 1)
        values = {"theta1": theta1, "theta2": theta2, "phi": draws["phi"], "lambda": draws["lam"]}
        return sampled_answer(log_weights, values)


class PoissonProcess(ProblemWithRealData):
    """Eleven counts whose log rate is a Gaussian process. Its amplitude has a long tail."""

    jitter = 1e-10

    def _root(self, x, rho, alpha):
        covariance = alpha**2 * np.exp(-((np.subtract.outer(x, x) / rho) ** 2) / 2)
        return np.linalg.cholesky(covariance + self.jitter * np.eye(len(x)))

    def simulate(self, rng):
        x = np.arange(-10.0, 11, 2)
        return {"x": x, "counts": rng.poisson(np.exp(3 + 1.5 * np.cos((x - 8) / 2.8)))}

    def read(self, folder):
        fields = read_json(folder, self.name)
        return {"x": fields["x"].astype(float), "counts": fields["k"]}

    def read_answer(self, folder):
        return super().read_answer(folder) | {"P(alpha > 5)": 0.016}

    def define(self, x, counts):
        rho = pm.Gamma("rho", 25, 4)
        alpha = pm.HalfNormal("alpha", 2)
        covariance = (alpha**2 * pm.gp.cov.ExpQuad(1, ls=rho))(x[:, None])
        root = pt.linalg.cholesky(covariance + self.jitter * np.eye(len(x)))
        f = pm.Deterministic("f", root @ pm.Normal("z", shape=len(x)))
        pm.Poisson("k", pt.exp(f), observed=counts)

    def solve(self, x, counts):
        rng = np.random.default_rng(2)
        log_factorials = special.gammaln(counts + 1).sum()

        def draw_latents(rho, alpha):
            """Draw from the Laplace approximation."""
            root = self._root(x, rho, alpha)
            f = np.log(counts + 0.5)
            for _ in range(NEWTON_STEPS):
                rates = np.exp(f)
                precision = np.eye(len(x)) + (root.T * rates) @ root
                mode = np.linalg.solve(precision, root.T @ (rates * f + counts - rates))
                f = root @ mode
            z, log_proposal = _draw_normal(mode, precision, rng)
            f = root @ z
            log_joint = log_normal(z, 0, 1).sum() + (counts * f - np.exp(f)).sum() - log_factorials
            return log_joint - log_proposal, {"f": f}

        priors = {"rho": stats.gamma(25, scale=1 / 4), "alpha": stats.halfnorm(0, 2)}
        sampler = ImportanceSampler(priors, Effort(draws=50_000, rounds=4, draws_a_round=1000))
        log_weights, values = sampler.sample_with_latents(draw_latents)
        tail = special.softmax(log_weights) @ (values["alpha"] > 5)
        return sampled_answer(log_weights, values) | {"P(alpha > 5)": tail}


class Acceleration(ProblemWithRealData):
    """Gaussian processes for a mean and for a log sd, in bases of 40 and 20 sines. Two scales act on each basis."""

    log_sd_terms = 20

    def simulate(self, rng):
        times = np.sort(rng.uniform(-0.5, 0.5, 133))
        half_width = 1.5
        frequencies = np.arange(1, 41) * np.pi / (2 * half_width)
        basis = np.sin(np.outer(times + half_width, frequencies)) / np.sqrt(half_width)
        mean = 40 * np.exp(-(((times - 0.03) / 0.08) ** 2)) - 120 * np.exp(-(((times + 0.16) / 0.09) ** 2))
        log_sd = 0.5 + 2.9 * np.exp(-(((times - 0.1) / 0.35) ** 2))
        return {"y": rng.normal(mean, np.exp(log_sd)), "basis": basis, "frequencies": frequencies}

    def read(self, folder):
        """The file's basis for the log sd is the first half of that for the mean."""
        data = _read_floats(folder, self.name, y="Y", basis="Xgp_1", frequencies="slambda_1")
        return data | {"frequencies": data["frequencies"][:, 0]}

    @staticmethod
    def _spectrum(library, amplitude, length, frequencies):
        return amplitude * library.sqrt(np.sqrt(2 * np.pi) * length) * library.exp(-((length * frequencies) ** 2) / 4)

    def define(self, y, basis, frequencies):
        def curve(suffix, terms):
            amplitude = pm.HalfStudentT(f"sdgp{suffix}", nu=3, sigma=36)
            length = pm.InverseGamma(f"lscale{suffix}", 1.124909, 0.0177)
            sds = self._spectrum(pt, amplitude, length, frequencies[:terms])
            return np.ascontiguousarray(basis[:, :terms]) @ (sds * pm.Normal(f"zgp{suffix}", shape=terms))

        mean = pm.StudentT("Intercept", nu=3, mu=-13, sigma=36) + curve("_1", len(frequencies))
        log_sd = pm.StudentT("Intercept_sigma", nu=3, mu=0, sigma=10) + curve("_sigma_1", self.log_sd_terms)
        pm.Normal("y", mean, pt.exp(log_sd), observed=y)

    def solve(self, y, basis, frequencies):
        rng = np.random.default_rng(2)

        def design(intercept_scale, amplitude, length, terms):
            sds = self._spectrum(np, amplitude, length, frequencies[:terms])
            return np.column_stack([np.full(len(y), intercept_scale), basis[:, :terms] * sds])

        def draw_latents(sdgp_1, lscale_1, sdgp_sigma_1, lscale_sigma_1):
            of_mean = design(36, sdgp_1, lscale_1, len(frequencies))
            of_log_sd = design(10, sdgp_sigma_1, lscale_sigma_1, self.log_sd_terms)
            try:
                log_weight, for_mean, for_log_sd = _draw_heteroscedastic(y + 13, of_mean, of_log_sd, rng)
            except (np.linalg.LinAlgError, ValueError):
                # The scales are so far out in their prior that the precisions overflow.
                log_weight = -np.inf
                for_mean = np.zeros(of_mean.shape[1])
                for_log_sd = np.zeros(of_log_sd.shape[1])
            intercepts = np.array([for_mean[0], for_log_sd[0]])
            log_weight += (stats.t.logpdf(intercepts, 3) - log_normal(intercepts, 0, 1)).sum()
            return log_weight, {
                "Intercept": 36 * for_mean[0] - 13,
                "zgp_1": for_mean[1:],
                "Intercept_sigma": 10 * for_log_sd[0],
                "zgp_sigma_1": for_log_sd[1:],
            }

        amplitude = _HalfStudent(3, 36)
        length = stats.invgamma(1.124909, scale=0.0177)
        priors = {"sdgp_1": amplitude, "lscale_1": length, "sdgp_sigma_1": amplitude, "lscale_sigma_1": length}
        start = {"sdgp_1": 43, "lscale_1": 0.08, "sdgp_sigma_1": 2.5, "lscale_sigma_1": 0.04}
        sampler = ImportanceSampler(priors, Effort(draws=20_000, rounds=6, draws_a_round=1000, components=2), start)
        return sampled_answer(*sampler.sample_with_latents(draw_latents))


class _HalfStudent:
    """What ``ImportanceSampler`` needs of a distribution that SciPy does not name."""

    def __init__(self, degrees, scale):
        self.whole = stats.t(degrees, scale=scale)

    def cdf(self, x):
        return 2 * self.whole.cdf(x) - 1

    def ppf(self, quantile):
        return self.whole.isf((1 - quantile) / 2)

    def median(self):
        return self.ppf(0.5)


def _draw_heteroscedastic(y, of_mean, of_log_sd, rng):
    """Draw the standard normal coefficients of a mean and of a log sd, and return their log weight and both.

    Those of the log sd come from a normal fit, by Fisher scoring with the others integrated out. Given them, those of
    the mean are exactly normal.
    """

    def given(log_sds):
        weighted = of_mean.T * np.exp(-2 * log_sds)
        return np.eye(of_mean.shape[1]) + weighted @ of_mean, weighted

    # The squared differences of neighbours give a first guess of the variances.
    squares = np.convolve(np.diff(y, prepend=y[1]) ** 2 / 2, np.ones(9) / 9, mode="same")
    identity = np.eye(of_log_sd.shape[1])
    mode = np.linalg.solve(identity + of_log_sd.T @ of_log_sd, of_log_sd.T @ np.log(squares) / 2)
    for _ in range(NEWTON_STEPS):
        log_sds = of_log_sd @ mode
        precision, weighted = given(log_sds)
        hat = of_mean @ np.linalg.solve(precision, weighted)
        freedom = 1 - hat.diagonal()
        slopes = (y - hat @ y) ** 2 * np.exp(-2 * log_sds) - freedom
        information = identity + (of_log_sd.T * 2 * freedom**2) @ of_log_sd
        mode = mode + np.linalg.solve(information, of_log_sd.T @ slopes - mode)
    # The posterior of a log sd is skewed, so the proposal is a little wider than the fit.
    for_log_sd, log_proposal = _draw_normal(mode, information / 1.2, rng)
    log_sds = of_log_sd @ for_log_sd
    precision, weighted = given(log_sds)
    for_mean, log_conditional = _draw_normal(np.linalg.solve(precision, weighted @ y), precision, rng)
    log_prior = log_normal(np.append(for_mean, for_log_sd), 0, 1).sum()
    log_likelihood = log_normal(y, of_mean @ for_mean, np.exp(log_sds)).sum()
    return log_prior + log_likelihood - log_proposal - log_conditional, for_mean, for_log_sd


PROBLEMS = (Arma("arma"), HiddenMarkov("hmm_drive"), PoissonProcess("gp_poisson"), Acceleration("accel_gp"))
