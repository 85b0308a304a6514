"""Published scientific likelihoods as black boxes. The answers are from importance sampling.

The real data are the radial velocities of K2-24 (Petigura et al., 2016), influenza in a boarding school (British
Medical Journal, 1978), NIST's Thurber and Gauss3, Pantheon's binned supernovae (Scolnic et al., 2018), and
posteriordb's pelts of lynxes and hares.
"""

import math
import re

import numba
import numpy as np
from scipy import stats
from scipy.integrate import odeint

from benchmarks.models.black_boxes import BlackBox
from benchmarks.models.integration import LOG_2PI, Effort, ImportanceSampler, log_normal, sampled_answer
from benchmarks.models.problem import ProblemWithRealData, read_json

# A simulation calls a function's ``py_func``, since one call takes less time than compiling.
compiled = numba.njit(error_model="numpy")
TURN = (-math.pi, math.pi)


@compiled
def _known_errors(residuals, variances):
    return -0.5 * (residuals**2 / variances + np.log(variances) + LOG_2PI).sum()


@compiled
def _white_noise(residuals, log_sd):
    return -0.5 * (residuals**2).sum() * math.exp(-2 * log_sd) - len(residuals) * (log_sd + LOG_2PI / 2)


class Published(BlackBox, ProblemWithRealData):
    """One vector, which is ``u`` if its prior is uniform and ``n`` if that is normal."""

    variable = "u"
    prior_arguments = ()  # for each coordinate: its bounds, or its mean and sd
    table = ""  # the name of the real data in the reference folder
    columns = ()  # of that table
    effort = Effort(draws=400_000, rounds=25, draws_a_round=20_000, components=12)

    def _prior(self, first, second):
        return stats.uniform(first, second - first) if self.variable == "u" else stats.norm(first, second)

    def priors(self):
        return [self._prior(*arguments) for arguments in self.prior_arguments]

    def read(self, folder):
        """The folder keeps these tables as quoted blocks of numbers in a script, which is read as text."""
        text = (folder / "real_problems.py").read_text()
        numbers = re.search(f'^{self.table} = """(.*?)"""', text, re.MULTILINE | re.DOTALL)[1]
        rows = np.array(numbers.split(), dtype=float).reshape(-1, len(self.columns))
        return dict(zip(self.columns, rows.T.copy(), strict=True))

    def read_answer(self, folder):
        known = super().read_answer(folder)
        posterior = {self.variable: {"mean": known["mean"], "sd": known["sd"]}}
        return {"log_evidence": known["log_evidence"], "posterior": posterior}

    def _sample(self, function, start=None):
        prior = self._prior(*np.transpose(self.prior_arguments))
        log_weights, draws = ImportanceSampler({"x": prior}, self.effort, start).sample(function)
        return log_weights, draws["x"]

    def solve(self, **data):
        log_weights, draws = self._sample(self.log_likelihood(**data))
        return sampled_answer(log_weights, {self.variable: draws})


@compiled
def _magnitudes(x, redshifts):
    """Return the supernovae's magnitudes, or NaN in a universe that does not reach them."""
    matter, curvature, w0, wa, zero_point = x
    magnitudes = np.full(len(redshifts), np.nan)
    root = math.sqrt(abs(curvature)) + 1e-9
    comoving = 0.0
    last = 0.0
    for i, redshift in enumerate(redshifts):
        # Gauss's rule with two nodes between neighbouring redshifts.
        for node in (0.21132486540518713, 0.7886751345948129):
            stretch = 1 + last + node * (redshift - last)
            dark = math.exp(3 * (1 + w0 + wa) * math.log(stretch) - 3 * wa * (1 - 1 / stretch))
            squared_rate = matter * stretch**3 + curvature * stretch**2 + (1 - matter - curvature) * dark
            if squared_rate <= 0:
                return magnitudes
            comoving += (redshift - last) / 2 / math.sqrt(squared_rate)
        transverse = (math.sinh(root * comoving) if curvature > 0 else math.sin(root * comoving)) / root
        if not 0 < transverse < math.inf:
            return magnitudes
        magnitudes[i] = 5 * math.log10((1 + redshift) * transverse) + zero_point
        last = redshift
    return magnitudes


@compiled
def _supernovae(x, redshifts, magnitudes, errors):
    predicted = _magnitudes(x, redshifts)
    if math.isnan(predicted[-1]):
        return -math.inf
    return _known_errors(magnitudes - predicted, errors**2)


class Pantheon(Published):
    """Dark energy that evolves, in a curved universe: long, bent degeneracies that run into the prior's walls."""

    prior_arguments = ((0, 1), (-0.5, 0.5), (-3, 0), (-3, 3), (23, 25))
    table = "PANTHEON"
    columns = ("redshifts", "magnitudes", "errors")

    def simulate(self, rng):
        redshifts = np.geomspace(0.014, 1.6, 40)
        errors = rng.uniform(0.02, 0.04, 40)
        magnitudes = rng.normal(_magnitudes.py_func([0.3, 0, -1, 0, 23.8], redshifts), errors)
        return {"redshifts": redshifts, "magnitudes": magnitudes, "errors": errors}

    def log_likelihood(self, redshifts, magnitudes, errors):
        return lambda x: _supernovae(np.asarray(x, dtype=float), redshifts, magnitudes, errors)


@compiled
def _infectious(x, days, boys=763.0, steps=20):
    """Solve the SEIR equations by the classical Runge-Kutta rule."""
    contact, onset, recovery, seed = np.exp(x[:4])
    infectious = min(seed, boys)
    susceptible = boys - infectious
    exposed = 0.0
    daily = np.empty(days)
    for day in range(days):
        for _ in range(steps):
            ds = de = di = 0.0
            sum_s = sum_e = sum_i = 0.0
            for reach, weight in ((0.0, 1.0), (0.5, 2.0), (0.5, 2.0), (1.0, 1.0)):
                s = susceptible + reach * ds
                e = exposed + reach * de
                i = infectious + reach * di
                ds = -contact * s * i / boys / steps
                de = -ds - onset * e / steps
                di = (onset * e - recovery * i) / steps
                sum_s += weight * ds
                sum_e += weight * de
                sum_i += weight * di
            susceptible += sum_s / 6
            exposed += sum_e / 6
            infectious += sum_i / 6
        daily[day] = infectious if 0 < infectious < boys + 1 else np.nan
    return daily


@compiled
def _boys_in_bed(x, counts):
    size = math.exp(x[4])
    total = 0.0
    for day, mean in enumerate(_infectious(x, len(counts))):
        if math.isnan(mean):
            return -math.inf
        count = counts[day]
        total += math.lgamma(count + size) - math.lgamma(size) - math.lgamma(count + 1)
        total += count * math.log(mean / (mean + size)) - size * math.log1p(mean / size)
    return total


class Influenza(Published):
    """SEIR equations with negative binomial counts: the logs of three rates, of the first cases, and of the size."""

    variable = "n"
    prior_arguments = ((1, 1), (0, 1), (-1, 1), (0, 1.5), (2, 1.5))
    table = "INFLUENZA"
    columns = ("counts",)
    effort = Effort(draws=200_000, rounds=15, draws_a_round=10_000, components=6)

    def simulate(self, rng, size=17):
        means = _infectious.py_func(np.array([1.2, 0.4, -0.64, 0]), 14)
        return {"counts": rng.negative_binomial(size, size / (size + means)).astype(float)}

    def log_likelihood(self, counts):
        return lambda x: _boys_in_bed(np.asarray(x, dtype=float), counts)


@compiled
def _velocities(x, times):
    log_period, amplitude, e, omega, longitude, offset = x[:6]
    cos_omega = math.cos(omega)
    sin_omega = math.sin(omega)
    minor = math.sqrt(1 - e * e)
    anomalies = (2 * math.pi * (times - 2400) / math.exp(log_period) + longitude - omega) % (2 * math.pi)
    shape = np.empty(len(times))
    for i, anomaly in enumerate(anomalies):
        # Newton's method for Kepler's equation, from Danby's start.
        eccentric = anomaly + (0.85 if anomaly < math.pi else -0.85) * e
        for _ in range(50):
            sin = math.sin(eccentric)
            cos = math.cos(eccentric)
            step = (eccentric - e * sin - anomaly) / (1 - e * cos)
            eccentric -= step
            if abs(step) < 1e-8:
                break
        shape[i] = ((cos - e) * cos_omega - minor * sin * sin_omega) / (1 - e * cos) + e * cos_omega
    return offset + amplitude * shape


@compiled
def _planet(x, times, velocities, errors):
    return _known_errors(velocities - _velocities(x, times), errors**2 + x[6] ** 2)


class RadialVelocities(Published):
    """One planet of unknown period, for a star that has two: several modes, and two angles that wrap."""

    prior_arguments = ((math.log(2), math.log(100)), (0, 20), (0, 0.8), TURN, TURN, (-20, 20), (0, 15))
    table = "K2_24"
    columns = ("times", "velocities", "errors")
    effort = Effort(draws=1_000_000, rounds=12, draws_a_round=60_000, components=30)

    def simulate(self, rng):
        times = 2365 + np.sort(rng.integers(100, size=32) + rng.uniform(0.7, 0.9, 32))
        errors = rng.uniform(1.5, 2, 32)
        planets = ([math.log(42.4), 5.5, 0.3, -1.6, -1, -1], [math.log(20.9), 4.5, 0.1, 0.5, 2, 0])
        velocities = rng.normal(sum(_velocities.py_func(planet, times) for planet in planets), np.hypot(errors, 3))
        return {"times": times, "velocities": velocities, "errors": errors}

    def log_likelihood(self, times, velocities, errors):
        return lambda x: _planet(np.asarray(x, dtype=float), times, velocities, errors)


@compiled
def _ratio_of_cubics(b, x):
    return (b[0] + x * (b[1] + x * (b[2] + x * b[3]))) / (1 + x * (b[4] + x * (b[5] + x * b[6])))


@compiled
def _mobility(b, y, x):
    return _white_noise(y - _ratio_of_cubics(b, x), b[7])


class Thurber(Published):
    """A cubic over a cubic: a thin, bent ridge, with poles nearby."""

    prior_arguments = ((500, 2000), (0, 3000), (0, 1500), (0, 300), (0, 2), (0, 1), (0, 0.2), (0, math.log(200)))
    table = "THURBER"
    columns = ("y", "log_densities")
    effort = Effort(draws=400_000, rounds=35, draws_a_round=20_000, components=16)

    def simulate(self, rng):
        log_densities = np.linspace(-3.07, 2.2, 37)
        curve = _ratio_of_cubics.py_func([1288, 1491, 583, 75.4, 0.966, 0.398, 0.0497], log_densities)
        return {"y": rng.normal(curve, 14), "log_densities": log_densities}

    def log_likelihood(self, y, log_densities):
        return lambda x: _mobility(np.asarray(x, dtype=float), y, log_densities)


@compiled
def _spectrum(b):
    x = np.arange(1.0, 251.0)
    lines = b[2] * np.exp(-(((x - b[3]) / b[4]) ** 2)) + b[5] * np.exp(-(((x - b[6]) / b[7]) ** 2))
    return b[0] * np.exp(-b[1] * x) + lines


@compiled
def _blended_lines(b, y):
    return _white_noise(y - _spectrum(b), b[8])


class BlendedLines(Published):
    """Two lines on a decaying baseline. Their labels can be swapped, so there are two equal modes."""

    line = ((0, 200), (0, 250), (2, 60))  # the height, the centre and the width
    prior_arguments = ((0, 200), (0, 0.05), *line, *line, (math.log(0.5), math.log(50)))
    table = "GAUSS3"
    columns = ("y",)
    effort = Effort(rounds=25)
    truth = (99, 0.011, 100, 111.5, 23.3, 74, 148, 19.7, 0.82)

    def simulate(self, rng):
        return {"y": rng.normal(_spectrum.py_func(self.truth), math.exp(self.truth[-1]))}

    def log_likelihood(self, y):
        return lambda x: _blended_lines(np.asarray(x, dtype=float), y)

    def solve(self, y):
        """Sample one labelling, count it twice, and swap the lines in every other draw."""
        function = self.log_likelihood(y)
        log_weights, draws = self._sample(lambda x: function(x) if x[3] < x[6] else -np.inf, {"x": self.truth})
        draws[::2] = draws[::2][:, [0, 1, 5, 6, 7, 2, 3, 4, 8]]
        return sampled_answer(log_weights + np.log(2), {self.variable: draws})


def populations(rates, start, times):
    """Solve the Lotka-Volterra equations from time zero. The result is NaN where the solver fails."""
    a, b, c, d = rates.tolist()

    def slope(state, _):
        prey, predators = state.tolist()
        return (a - b * predators) * prey, (d * prey - c) * predators

    states, info = odeint(slope, start, np.append(0.0, times), rtol=1e-5, atol=1e-3, full_output=True)
    return states[1:] if "successful" in info["message"] else np.full_like(states[1:], np.nan)


class LynxHare(BlackBox, ProblemWithRealData):
    """An ODE that SciPy solves: four rates ``theta``, two first populations ``z_init``, and two noises ``sigma``."""

    rate_means = (1, 0.05, 1, 0.05)  # of normal priors, which are cut off at zero
    rate_sds = (0.5, 0.05, 0.5, 0.05)
    least_population = 1e-9
    rates = (0.55, 0.028, 0.8, 0.024)  # of the simulation
    start = (34, 5.9)

    def simulate(self, rng):
        times = np.arange(1, 21)
        states = populations(np.array(self.rates), self.start, times)
        first = rng.lognormal(np.log(self.start), 0.25)
        return {"times": times, "first": first, "later": rng.lognormal(np.log(states), 0.25)}

    def read(self, folder):
        fields = read_json(folder, self.name)
        return {"times": fields["ts"], "first": fields["y_init"], "later": fields["y"]}

    def priors(self):
        rates = zip(self.rate_means, self.rate_sds, strict=True)
        truncated = [stats.truncnorm(-mean / sd, np.inf, mean, sd) for mean, sd in rates]
        return truncated + [stats.lognorm(1, scale=median) for median in (10, 10, np.exp(-1), np.exp(-1))]

    def log_likelihood(self, times, first, later):
        logs = np.log([first, *later])

        def function(x):
            states = np.vstack([x[4:6], populations(x[:4], x[4:6], times)])
            if np.isnan(states).any():
                return -np.inf
            return (log_normal(logs, np.log(np.maximum(states, self.least_population)), x[6:]) - logs).sum()

        return function

    def solve(self, **data):
        function = self.log_likelihood(**data)
        priors = {f"x{i}": prior for i, prior in enumerate(self.priors())}
        start = dict(zip(priors, [*self.rates, *self.start, 0.25, 0.25], strict=True))
        sampler = ImportanceSampler(priors, Effort(draws=30_000, rounds=8, draws_a_round=1500), start)
        log_weights, draws = sampler.sample(lambda **x: function(np.array([*x.values()])))
        theta, z_init, sigma = np.split(np.column_stack([*draws.values()]), [4, 6], axis=1)
        return sampled_answer(log_weights, {"theta": theta, "z_init": z_init, "sigma": sigma})


PROBLEMS = (
    Influenza("influenza"),
    Pantheon("pantheon"),
    Thurber("thurber"),
    BlendedLines("gauss3"),
    RadialVelocities("rv_blind"),
    LynxHare("lynx_hare"),
)
