"""Two published epidemics, with their authors' estimates as defaults. The answer is the log-likelihood there."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from scipy import interpolate, special

import pymc_anytime as pma
from benchmarks.models.filters import bootstrap_filter, hidden_path, pooled
from benchmarks.models.integration import log_normal
from benchmarks.models.problem import ProblemWithRealData, read_table

MORTALITY = 0.02  # a year, in both models
TINY = 1e-18  # added to sds and to chances, as the published models do
FILTERS = 6  # plain bootstrap filters, whose mean is the answer
PARTICLES = 4096  # in each


def _at(covariates, times):
    """Return a row of interpolated covariates for each time."""
    return np.column_stack([np.interp(times, covariates.index, covariates[name]) for name in covariates])


class Dhaka(ProblemWithRealData):
    """Cholera deaths in 600 months (King, Ionides, Pascual and Bouma, 2008)."""

    t0 = 1891
    steps_a_month = 20
    dt = 1 / 240  # years
    months = 600
    recovery = 20.8  # a year
    waning = 19.1  # a year, through three stages
    fatality = 0.06  # a year
    contact_sd = 3.13
    noise = 0.23  # the sd of a report over its mean
    bounds = (("recovery", 10, 40), ("contact_sd", 1, 5), ("noise", 0.1, 0.5))  # of uniform priors

    @staticmethod
    def _covariates(table):
        seasons = table.filter(like="seas")
        contact = -0.00498 * table["trend"] + seasons @ [0.747, 6.38, -3.44, 4.23, 3.33, 4.55]
        reservoir = seasons @ np.log([0.184, 0.0786, 0.0584, 0.00917, 0.000208, 0.0124])
        return table.assign(contact=contact, reservoir=reservoir)[["contact", "reservoir", "pop", "dpopdt"]]

    @staticmethod
    def _start(covariates):
        shares = pd.Series({"S": 0.621, "I": 0.378, "R1": 0.000843, "R2": 0.000972, "R3": 1.16e-7, "deaths": 0})
        return dict(np.rint(covariates["pop"].iloc[0] * shares / shares.sum()))

    def _euler_step(self, library, x, known, contact_noise, recovery, dt):
        log_contact, log_reservoir, people, growth = known
        contact = library.exp(log_contact) + contact_noise / library.sqrt(dt)
        infections = (library.exp(log_reservoir) + contact * x["I"] / people) * x["S"]
        loss = 3 * self.waning
        slopes = {
            "S": growth + MORTALITY * people - infections - MORTALITY * x["S"] + loss * x["R3"],
            "I": infections - (self.fatality + MORTALITY + recovery) * x["I"],
            "R1": recovery * x["I"] - (loss + MORTALITY) * x["R1"],
            "R2": loss * x["R1"] - (loss + MORTALITY) * x["R2"],
            "R3": loss * x["R2"] - (loss + MORTALITY) * x["R3"],
            "deaths": self.fatality * x["I"],
        }
        return {name: library.maximum(x[name] + dt * slope, 0) for name, slope in slopes.items()}

    def _in_numpy(self, covariates, rng):
        """Return the first state, and a function that advances states by a month. The deaths are the last row."""
        start = self._start(covariates)
        times = self.t0 + self.dt * np.arange(self.months * self.steps_a_month)
        by_month = np.split(_at(covariates, times), self.months)

        def advance(states, month):
            x = dict(zip(start, states, strict=True)) | {"deaths": 0.0}
            for known in by_month[month]:
                contact_noise = rng.normal(0, self.contact_sd, states.shape[1])
                x = self._euler_step(np, x, known, contact_noise, self.recovery, self.dt)
            return np.array([*x.values()])

        return [*start.values()], advance

    def simulate(self, rng):
        times = self.t0 + np.arange(5017) / 100
        people = 2.4e6 * np.exp(0.011 * (times - self.t0))
        table = pd.DataFrame({"trend": times - times.mean(), "pop": people, "dpopdt": 0.011 * people}, times)
        # Six periodic cubic B-splines span the year.
        bump = interpolate.BSpline.basis_element(np.arange(-2, 3), extrapolate=False)
        for season in range(6):
            table[f"seas_{season + 1}"] = np.nan_to_num(bump((6 * times - season + 2.5) % 6 - 3))
        covariates = self._covariates(table)
        deaths = hidden_path(*self._in_numpy(covariates, rng), self.months)[-1]
        y = pd.Series(rng.normal(deaths, self.noise * deaths), self.t0 + np.arange(1, self.months + 1) / 12)
        return {"covariates": covariates, "y": y}

    def read(self, folder):
        covariates = self._covariates(read_table(folder, "dhaka_covariates"))
        return {"covariates": covariates, "y": read_table(folder, self.name)["cholera.deaths"]}

    def read_answer(self, folder):
        return {"log_likelihood": -3748.6}

    def state_space(self, covariates, y, recovery=recovery, contact_sd=contact_sd, noise=noise):
        """Return the process, the times and the observations."""
        known = pma.covariate(covariates)

        def transition(x, t, dt):
            return self._euler_step(pt, x, known(t - dt), contact_sd * pm.Normal.dist(), recovery, dt)

        def observation(x, t):
            return pm.Normal.dist(x["deaths"], noise * x["deaths"] + TINY)

        start = self._start(covariates)
        process = pma.MarkovProcess(start, transition, observation, dt=self.dt, t0=self.t0, accumulators=["deaths"])
        return process, None, y

    def define(self, covariates, y):
        parameters = {name: pm.Uniform(name, lower, upper) for name, lower, upper in self.bounds}
        pma.StateSpace("y", *self.state_space(covariates, y, **parameters))

    def solve(self, covariates, y):
        rng = np.random.default_rng(2)
        start, advance = self._in_numpy(covariates, rng)

        def of_report(value, states):
            return log_normal(value, states[-1], self.noise * states[-1] + TINY)

        return pooled([bootstrap_filter(start, advance, of_report, y, PARTICLES, rng) for _ in range(FILTERS)])


def _rounded_normal(y, mean, sd):
    upper, lower = (0.5 * pt.erfc((mean - edge) / sd / 2**0.5) for edge in (y + 0.5, y - 0.5))
    return pt.log(upper - pt.switch(y > 0, lower, 0) + TINY)


class London(ProblemWithRealData):
    """Measles cases in 730 weeks (He, Ionides and King, 2010). Nothing is fitted to it."""

    dt = 1 / 365.25  # years
    weeks = 730
    r0 = 56.8
    onset = 28.9  # a year
    recovery = 30.4  # a year
    amplitude = 0.554  # of the fall in contacts during holidays
    contact_sd = 0.0878
    mixing = 0.976  # the exponent of the infectious
    imports = 2.9  # infectious visitors
    cohort = 0.557  # the share of births that become susceptible on the first day of school
    reporting = 0.488
    dispersion = 0.116
    terms = ((7, 100), (115, 199), (252, 300), (308, 356))  # first and last days of school

    def _rates(self, library, infectious, people, birth_rate, time, dt):
        """Return the births in a year, and the force of infection without its noise."""
        phase = time % 1
        entering = library.where(abs(phase - 251 / 365) < dt / 2, self.cohort / dt, 0)
        in_term = sum((365.25 * phase >= first) & (365.25 * phase <= last) for first, last in self.terms)
        season = library.where(in_term, 1 + self.amplitude * 0.2411 / 0.7589, 1 - self.amplitude)
        contact = self.r0 * season * (1 - library.exp(-(self.recovery + MORTALITY) * dt)) / dt
        force = contact * (infectious + self.imports) ** self.mixing / people
        return (1 - self.cohort + entering) * birth_rate, force

    def _report(self, library, cases):
        """Return the mean and the sd of a report."""
        mean = self.reporting * cases
        return mean, library.sqrt(mean * (1 - self.reporting + self.dispersion**2 * mean)) + TINY

    @staticmethod
    def _start(library, people):
        shares = {"S": 0.0297, "E": 5.17e-5, "I": 5.14e-5, "cases": 0}
        whole = people / (sum(shares.values()) + 0.97)
        return {name: library.round(whole * share).astype("int64") for name, share in shares.items()}

    def _in_numpy(self, covariates, t0, rng):
        """Return the first state, and a function that advances states by a week. The cases are the last row."""
        times = t0 + self.dt * np.arange(7 * self.weeks)
        known = _at(covariates, times)
        shape = self.dt / self.contact_sd**2

        def leave(count, rate):
            """Return how many leave a class, and how many of those go on to the next."""
            gone = rng.binomial(count, -np.expm1(-(rate + MORTALITY) * self.dt))
            return gone, rng.binomial(gone, rate / (rate + MORTALITY))

        def advance(states, week):
            susceptible, exposed, infectious, _ = states
            count = states.shape[1]
            cases = 0
            for day in range(7 * week, 7 * week + 7):
                births, force = self._rates(np, infectious, *known[day], times[day], self.dt)
                left_susceptible, infected = leave(susceptible, force * rng.gamma(shape, 1 / shape, count))
                left_exposed, sick = leave(exposed, self.onset)
                left_infectious, well = leave(infectious, self.recovery)
                susceptible = susceptible + rng.poisson(births * self.dt, count) - left_susceptible
                exposed = exposed + infected - left_exposed
                infectious = infectious + sick - left_infectious
                cases = cases + well
            return np.array([susceptible, exposed, infectious, cases])

        return [*self._start(np, known[0, 0]).values()], advance

    def simulate(self, rng):
        # Large binomial draws differ between versions of NumPy, except in this older generator.
        rng = np.random.RandomState(self.seed)
        t0 = 1950.0
        covariates = pd.DataFrame({"pop": [3.4e6, 3.2e6], "birthrate": [62_000.0, 52_000.0]}, [t0 - 1, t0 + 15])
        cases = hidden_path(*self._in_numpy(covariates, t0, rng), self.weeks)[-1]
        reports = np.maximum(np.round(rng.normal(*self._report(np, cases))), 0)
        return {"covariates": covariates, "y": pd.Series(reports, t0 + 7 * self.dt * np.arange(1, self.weeks + 1))}

    def read(self, folder):
        return {"covariates": read_table(folder, "london_covariates"), "y": read_table(folder, self.name)["cases"]}

    def read_answer(self, folder):
        return {"log_likelihood": -3826.8}

    def state_space(self, covariates, y):
        """Return the process, the times and the observations."""
        known = pma.covariate(covariates)

        def transition(x, t, dt):
            births, force = self._rates(pt, x["I"], *known(t - dt), t - dt, dt)
            noise = pm.Gamma.dist(dt / self.contact_sd**2, dt / self.contact_sd**2)
            infected, dead_susceptible = pma.euler_multinomial(x["S"], [force * noise, MORTALITY], dt)
            sick, dead_exposed = pma.euler_multinomial(x["E"], [self.onset, MORTALITY], dt)
            well, dead_infectious = pma.euler_multinomial(x["I"], [self.recovery, MORTALITY], dt)
            return {
                "S": x["S"] + pm.Poisson.dist(births * dt) - infected - dead_susceptible,
                "E": x["E"] + infected - sick - dead_exposed,
                "I": x["I"] + sick - well - dead_infectious,
                "cases": x["cases"] + well,
            }

        def observation(x, t):
            return pm.CustomDist.dist(*self._report(pt, x["cases"]), logp=_rounded_normal)

        t0 = 2 * y.index[0] - y.index[1]
        start = self._start(pt, known(t0)[0])
        return pma.MarkovProcess(start, transition, observation, dt=self.dt, t0=t0, accumulators=["cases"]), None, y

    def define(self, covariates, y):
        pma.StateSpace("y", *self.state_space(covariates, y))

    def solve(self, covariates, y):
        rng = np.random.default_rng(2)
        start, advance = self._in_numpy(covariates, 2 * y.index[0] - y.index[1], rng)

        def of_report(value, states):
            mean, sd = self._report(np, states[-1])
            below = special.ndtr((value - 0.5 - mean) / sd) if value > 0 else 0
            return np.log(special.ndtr((value + 0.5 - mean) / sd) - below + TINY)

        return pooled([bootstrap_filter(start, advance, of_report, y, PARTICLES, rng) for _ in range(FILTERS)])


PROBLEMS = (Dhaka("dhaka"), London("london"))
