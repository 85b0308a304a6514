"""Counts of small populations. The answers are from importance sampling with a plain bootstrap filter at each draw."""

import numba
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from scipy import special, stats

import pymc_anytime as pma
from benchmarks.models.filters import bootstrap_filter, hidden_path
from benchmarks.models.integration import Effort, ImportanceSampler
from benchmarks.models.problem import ProblemWithRealData, read_table

BOYS = 763  # in the school
FIRST_DAY = {"S": BOYS - 1, "I": 1, "B": 0}  # susceptible, infectious, and in bed
STEPS_A_DAY = 12  # of the Euler scheme
FALSE_REPORTS = 1e-6  # a day; a count's mean may not be zero
EFFORT = Effort(draws=2500, rounds=4, draws_a_round=250)


class Flu(ProblemWithRealData):
    """Influenza in a boarding school, with Poisson reports of the boys in bed on 14 days."""

    particles = 300

    def advance(self, states, contact, to_bed, to_class, rng):
        """Return the states a day later, in plain NumPy."""
        raise NotImplementedError

    def process(self, contact, to_bed, to_class, observation):
        raise NotImplementedError

    def simulate(self, rng):
        in_bed = np.zeros(14)
        # A first case often infects nobody.
        while in_bed.max() < 100:
            path = hidden_path([*FIRST_DAY.values()], lambda x, _: self.advance(x, 3.0, 1.0, 0.47, rng), 14)
            in_bed = rng.poisson(0.9 * path[2])
        return {"y": pd.Series(in_bed, np.arange(1, 15))}

    def read(self, folder):
        return {"y": read_table(folder, "flu")["in_bed"]}

    def define(self, y):
        contact = pm.LogNormal("contact", np.log(2), 0.7)
        to_bed = pm.LogNormal("to_bed", 0, 0.7)
        to_class = pm.LogNormal("to_class", np.log(0.5), 0.7)
        rho = pm.Beta("rho", 8, 2)

        def observation(x, t):
            return pm.Poisson.dist(rho * x["B"] + FALSE_REPORTS)

        pma.StateSpace("y", self.process(contact, to_bed, to_class, observation), observed=y)

    def solve(self, y):
        rng = np.random.default_rng(2)

        def log_likelihood(contact, to_bed, to_class, rho):
            def advance(states, _):
                return self.advance(states, contact, to_bed, to_class, rng)

            def of_report(count, states):
                return stats.poisson.logpmf(count, rho * states[2] + FALSE_REPORTS)

            return bootstrap_filter([*FIRST_DAY.values()], advance, of_report, y, self.particles, rng)

        priors = {
            "contact": stats.lognorm(0.7, scale=2),
            "to_bed": stats.lognorm(0.7),
            "to_class": stats.lognorm(0.7, scale=0.5),
            "rho": stats.beta(8, 2),
        }
        start = {"contact": 3, "to_bed": 1, "to_class": 0.47, "rho": 0.9}
        return ImportanceSampler(priors, EFFORT, start).answer(log_likelihood)


class FluInSteps(Flu):
    """Binomial steps of two hours."""

    def advance(self, states, contact, to_bed, to_class, rng):
        susceptible, infectious, in_bed = states
        for _ in range(STEPS_A_DAY):
            infected = rng.binomial(susceptible, -np.expm1(-contact * infectious / BOYS / STEPS_A_DAY))
            bedded = rng.binomial(infectious, -np.expm1(-to_bed / STEPS_A_DAY))
            risen = rng.binomial(in_bed, -np.expm1(-to_class / STEPS_A_DAY))
            susceptible = susceptible - infected
            infectious = infectious + infected - bedded
            in_bed = in_bed + bedded - risen
        return np.array([susceptible, infectious, in_bed])

    def process(self, contact, to_bed, to_class, observation):
        def transition(x, t, dt):
            (infected,) = pma.euler_multinomial(x["S"], [contact * x["I"] / BOYS], dt)
            (bedded,) = pma.euler_multinomial(x["I"], [to_bed], dt)
            (risen,) = pma.euler_multinomial(x["B"], [to_class], dt)
            return {"S": x["S"] - infected, "I": x["I"] + infected - bedded, "B": x["B"] + bedded - risen}

        return pma.MarkovProcess(FIRST_DAY, transition, observation, dt=1 / STEPS_A_DAY, t0=0)


@numba.njit
def _day_of_events(states, contact, to_bed, to_class, rng):
    """Gillespie's algorithm for each particle."""
    later = np.empty_like(states)
    for particle in range(states.shape[1]):
        susceptible, infectious, in_bed = states[:, particle]
        time = 0.0
        while infectious + in_bed > 0:
            infecting = contact * susceptible * infectious / BOYS
            bedding = to_bed * infectious
            total = infecting + bedding + to_class * in_bed
            time += rng.standard_exponential() / total
            if time > 1:
                break
            choice = total * rng.random()
            if choice < infecting:
                susceptible -= 1
                infectious += 1
            elif choice < infecting + bedding:
                infectious -= 1
                in_bed += 1
            else:
                in_bed -= 1
        later[0, particle] = susceptible
        later[1, particle] = infectious
        later[2, particle] = in_bed
    return later


class FluByEvents(Flu):
    """The same epidemic, event by event."""

    def advance(self, states, contact, to_bed, to_class, rng):
        # One path takes less time than compiling.
        day = _day_of_events.py_func if states.shape[1] == 1 else _day_of_events
        return day(states, contact, to_bed, to_class, rng)

    def process(self, contact, to_bed, to_class, observation):
        return pma.JumpProcess(
            initial=FIRST_DAY,
            rates=lambda x, t: [contact * x["S"] * x["I"] / BOYS, to_bed * x["I"], to_class * x["B"]],
            changes=[{"S": -1, "I": 1}, {"I": -1, "B": 1}, {"B": -1}],
            observation=observation,
            t0=0,
        )


class Blowflies(ProblemWithRealData):
    """Wood's (2010) delay model, with negative binomial counts. The state is the last eight sizes, the newest first."""

    dt = 2  # days
    particles = 600

    def _advance(self, sizes, rng, P, N0, delta, sigma_p, sigma_d):
        count = sizes.shape[1]
        fecundity = rng.gamma(self.dt / sigma_p**2, sigma_p**2 / self.dt, count)
        frailty = rng.gamma(self.dt / sigma_d**2, sigma_d**2 / self.dt, count)
        born = rng.poisson(P * sizes[7] * np.exp(-sizes[7] / N0) * self.dt * fecundity)
        alive = rng.binomial(sizes[0], np.exp(-delta * self.dt * frailty))
        return np.vstack([born + alive, sizes[:-1]])

    def simulate(self, rng):
        start = rng.poisson(800, 8)
        path = hidden_path(start, lambda sizes, _: self._advance(sizes, rng, 3.2, 730, 0.17, 1.5, 0.75), 192)
        shape = 1 / 0.1**2
        counts = rng.negative_binomial(shape, shape / (shape + path[0]))
        return {"start": start, "y": pd.Series(counts, np.arange(16, 400, self.dt))}

    def read(self, folder):
        counts = read_table(folder, self.name)["y"]
        return {"start": counts.loc[:14].to_numpy()[::-1], "y": counts.loc[16:]}

    def define(self, start, y):
        P = pm.LogNormal("P", np.log(3), 1)
        N0 = pm.LogNormal("N0", np.log(700), 1)
        delta = pm.LogNormal("delta", np.log(0.2), 0.7)
        sigma_p = pm.LogNormal("sigma_p", 0, 0.7)
        sigma_d = pm.LogNormal("sigma_d", 0, 0.7)
        sigma_y = pm.LogNormal("sigma_y", np.log(0.1), 0.7)

        def transition(sizes, t, dt):
            fecundity = pm.Gamma.dist(dt / sigma_p**2, dt / sigma_p**2)
            frailty = pm.Gamma.dist(dt / sigma_d**2, dt / sigma_d**2)
            born = pm.Poisson.dist(P * sizes[7] * pt.exp(-sizes[7] / N0) * dt * fecundity)
            alive = pm.Binomial.dist(sizes[0], pt.exp(-delta * dt * frailty))
            return pt.concatenate([[born + alive], sizes[:-1]])

        def observation(sizes, t):
            return pm.NegativeBinomial.dist(mu=sizes[0], alpha=1 / sigma_y**2)

        pma.StateSpace("y", pma.MarkovProcess(start, transition, observation, dt=self.dt, t0=14), observed=y)

    def solve(self, start, y):
        rng = np.random.default_rng(2)

        def log_likelihood(sigma_y, **dynamics):
            shape = 1 / sigma_y**2

            def advance(sizes, _):
                return self._advance(sizes, rng, **dynamics)

            def of_count(count, sizes):
                share = sizes[0] / (sizes[0] + shape)
                log_ways = -special.betaln(shape, count + 1) - np.log(count + shape)
                return log_ways + special.xlogy(count, share) + shape * np.log1p(-share)

            return bootstrap_filter(start, advance, of_count, y, self.particles, rng)

        priors = {
            "P": stats.lognorm(1, scale=3),
            "N0": stats.lognorm(1, scale=700),
            "delta": stats.lognorm(0.7, scale=0.2),
            "sigma_p": stats.lognorm(0.7),
            "sigma_d": stats.lognorm(0.7),
            "sigma_y": stats.lognorm(0.7, scale=0.1),
        }
        truth = {"P": 3.2, "N0": 730, "delta": 0.17, "sigma_p": 1.5, "sigma_d": 0.75, "sigma_y": 0.1}
        return ImportanceSampler(priors, EFFORT._replace(draws=1500), truth).answer(log_likelihood)


PROBLEMS = (FluInSteps("flu_euler"), FluByEvents("flu_jump"), Blowflies("blowflies"))
