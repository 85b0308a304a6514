"""State-space models from the literature, with their data from --reference. The defaults are their estimates."""

from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

import pymc_anytime as pma


def _table(reference, name):
    return pd.read_csv(Path(reference) / f"{name}.csv", index_col="time")


def dhaka(reference, recovery=20.8, contact_sd=3.13, noise=0.23, waning=19.1, fatality=0.06):
    """Cholera deaths by month (King, Ionides, Pascual and Bouma, 2008)."""
    table, mortality, loss = _table(reference, "dhaka_covariates"), 0.02, 3 * waning
    seasons = table.filter(like="seas")
    table["contact"] = -0.00498 * table["trend"] + seasons @ [0.747, 6.38, -3.44, 4.23, 3.33, 4.55]
    table["reservoir"] = seasons @ np.log([0.184, 0.0786, 0.0584, 0.00917, 0.000208, 0.0124])
    known = pma.covariate(table[["contact", "reservoir", "pop", "dpopdt"]])

    def transition(x, t, dt):
        log_contact, log_reservoir, people, growth = known(t - dt)
        contact = pt.exp(log_contact) + contact_sd * pm.Normal.dist() / pt.sqrt(dt)
        infections = (pt.exp(log_reservoir) + contact * x["I"] / people) * x["S"]
        slopes = {
            "S": growth + mortality * people - infections - mortality * x["S"] + loss * x["R3"],
            "I": infections - (fatality + mortality + recovery) * x["I"],
            "R1": recovery * x["I"] - (loss + mortality) * x["R1"],
            "R2": loss * x["R1"] - (loss + mortality) * x["R2"],
            "R3": loss * x["R2"] - (loss + mortality) * x["R3"],
            "deaths": fatality * x["I"],
        }
        return {name: pt.maximum(x[name] + dt * slope, 0) for name, slope in slopes.items()}

    def observation(x, t):
        return pm.Normal.dist(x["deaths"], noise * x["deaths"] + 1e-18)

    shares = pd.Series({"S": 0.621, "I": 0.378, "R1": 0.000843, "R2": 0.000972, "R3": 1.16e-7, "deaths": 0})
    start = dict(np.rint(table["pop"].iloc[0] * shares / shares.sum()))
    process = pma.MarkovProcess(start, transition, observation, dt=1 / 240, t0=1891, accumulators=["deaths"])
    return process, _table(reference, "dhaka")["cholera.deaths"]


def _rounded_normal(y, mean, sd):
    upper, lower = (0.5 * pt.erfc((mean - edge) / sd / 2**0.5) for edge in (y + 0.5, y - 0.5))
    return pt.log(upper - pt.switch(y > 0, lower, 0) + 1e-18)


def london(reference, r0=56.8, amplitude=0.554, contact_sd=0.0878, reporting=0.488, dispersion=0.116):
    """Measles cases by week (He, Ionides and King, 2010)."""
    cases, known = _table(reference, "london")["cases"], pma.covariate(_table(reference, "london_covariates"))
    onset, recovery, mortality, mixing, imports, cohort = 28.9, 30.4, 0.02, 0.976, 2.9, 0.557

    def transition(x, t, dt):
        (people, birth_rate), phase = known(t - dt), (t - dt) % 1
        births = (1 - cohort + pt.switch(abs(phase - 251 / 365) < dt / 2, cohort / dt, 0)) * birth_rate
        in_term = sum(
            (365.25 * phase >= a) & (365.25 * phase <= b) for a, b in ((7, 100), (115, 199), (252, 300), (308, 356))
        )
        season = pt.switch(in_term, 1 + amplitude * 0.2411 / 0.7589, 1 - amplitude)
        contact = r0 * season * (1 - pt.exp(-(recovery + mortality) * dt)) / dt
        force = contact * (x["I"] + imports) ** mixing / people * pm.Gamma.dist(dt / contact_sd**2, dt / contact_sd**2)
        infected, dead_S = pma.euler_multinomial(x["S"], [force, mortality], dt)
        sick, dead_E = pma.euler_multinomial(x["E"], [onset, mortality], dt)
        well, dead_I = pma.euler_multinomial(x["I"], [recovery, mortality], dt)
        return {
            "S": x["S"] + pm.Poisson.dist(births * dt) - infected - dead_S,
            "E": x["E"] + infected - sick - dead_E,
            "I": x["I"] + sick - well - dead_I,
            "cases": x["cases"] + well,
        }

    def observation(x, t):
        mean = reporting * x["cases"]
        return pm.CustomDist.dist(
            mean, pt.sqrt(mean * (1 - reporting + dispersion**2 * mean)) + 1e-18, logp=_rounded_normal
        )

    t0, shares = 2 * cases.index[0] - cases.index[1], {"S": 0.0297, "E": 5.17e-5, "I": 5.14e-5, "cases": 0}
    people = known(t0)[0] / (sum(shares.values()) + 0.97)
    start = {name: pt.round(people * share).astype("int64") for name, share in shares.items()}
    return pma.MarkovProcess(start, transition, observation, dt=1 / 365.25, t0=t0, accumulators=["cases"]), cases
