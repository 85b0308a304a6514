"""Black boxes from several sciences, with simulated data and uniform priors. The sampler was not developed on them.

Their answers in ``sciences.json`` are from nautilus. ``python -m benchmarks.sciences`` computes them again.
"""

import json
import math
from pathlib import Path

import numpy as np
from numba import njit

ANSWERS = Path(__file__).with_suffix(".json")
fast = njit(error_model="numpy")


@fast
def _normal(residuals, sd):
    return -0.5 * ((residuals / sd) ** 2).sum() - len(residuals) * math.log(sd * math.sqrt(2 * math.pi))


@fast
def _hymod(x, rain, demand):
    """Boyle's (2001) catchment: a soil store, three quick reservoirs and a slow one."""
    capacity, shape, split, slow_rate, quick_rate = x[:5]
    soil, slow, quick, flow, most = 0.0, 20.0, np.zeros(3), np.empty(len(rain)), capacity / (1 + shape)
    for day in range(len(rain)):
        height = capacity * (1 - max(1 - soil / most, 0) ** (1 / (1 + shape)))
        filled = most * (1 - (1 - min((height + rain[day]) / capacity, 1)) ** (1 + shape))
        excess, soil = max(rain[day] - filled + soil, 0), filled * max(1 - demand[day] / most, 0)
        slow += (1 - split) * excess
        passed = split * excess
        for tank in range(3):
            quick[tank] += passed
            passed = quick_rate * quick[tank]
            quick[tank] -= passed
        flow[day] = passed + slow_rate * slow
        slow -= slow_rate * slow
    return np.log(flow[5::5] + 0.01)


def catchment(rng):
    rain, demand = rng.gamma(0.3, 12, 200), 2.5 + 1.5 * np.sin(np.arange(200) / 58)
    flow = _hymod(np.array([280, 0.6, 0.65, 0.02, 0.45]), rain, demand) + 0.25 * rng.normal(size=39)
    bounds = [(10, 500), (0.1, 2), (0.1, 0.99), (0.001, 0.1), (0.1, 0.99), (0.05, 1)]
    return lambda x: _normal(flow - _hymod(x, rain, demand), x[5]), bounds


@fast
def _sky(x, times):
    """The offsets of a companion, from Campbell's elements."""
    log_period, axis, e, cos_i, omega, node, phase = x
    mean = 2 * math.pi * (times / math.exp(log_period) - phase)
    eccentric = mean + e * np.sin(mean)
    for _ in range(12):
        eccentric -= (eccentric - e * np.sin(eccentric) - mean) / (1 - e * np.cos(eccentric))
    along, across = np.cos(eccentric) - e, math.sqrt(1 - e * e) * np.sin(eccentric)
    u = along * math.cos(omega) - across * math.sin(omega)
    v = (along * math.sin(omega) + across * math.cos(omega)) * cos_i
    return axis * np.concatenate((u * math.cos(node) - v * math.sin(node), u * math.sin(node) + v * math.cos(node)))


def visual_binary(rng):
    """Half an orbit. Turning both angles by pi gives the same picture, so there are two modes."""
    times = np.sort(rng.uniform(-9, 9, 12))
    seen = _sky(np.array([3.5, 0.8, 0.4, 0.55, 1.1, 2.0, 0.2]), times) + 0.02 * rng.normal(size=24)
    bounds = [(2, 5), (0.1, 3), (0, 0.9), (-1, 1), (0, 2 * math.pi), (0, 2 * math.pi), (0, 1)]
    return lambda x: _normal(seen - _sky(x, times), 0.02), bounds


@fast
def _lines(x, channels):
    rate = np.full(len(channels), x[6])
    for line in range(3):
        rate += x[line] / (1 + ((channels - x[3 + line]) / x[7]) ** 2)
    return rate


def triplet(rng):
    """Counts of three Lorentzian lines of one width. They have six labellings."""
    channels = np.arange(120.0)
    counts = rng.poisson(_lines(np.array([40, 22, 30, 38, 52, 85, 9, 4.0]), channels))
    constant = sum(math.lgamma(count + 1) for count in counts)

    def log_likelihood(x):
        return counts @ np.log(rate := _lines(x, channels)) - rate.sum() - constant

    return log_likelihood, [(0, 100)] * 3 + [(0, 120)] * 3 + [(0.1, 30), (1, 12)]


def dust(rng):
    """Two modified black bodies through nine bands, with masses, temperatures and an emissivity that trade off."""
    microns = np.array([24, 50, 70, 100, 160, 250, 350, 500, 850.0])

    def magnitudes(x):
        glow = sum(10**mass / np.expm1(14388 / microns / kelvin) for mass, kelvin in (x[:2], x[2:4]))
        return np.log(glow) - (3 + x[4]) * np.log(microns / 100)

    seen = magnitudes(np.array([3, 21, 0.3, 58, 1.8])) + 0.12 * rng.normal(size=9)
    return lambda x: _normal(seen - magnitudes(x), 0.12), [(0, 6), (10, 35), (-3, 3), (35, 120), (0.5, 3)]


def retention(rng):
    """Van Genuchten's (1980) curve of soil water, with few dry samples."""
    suction = np.geomspace(3, 800, 14)

    def water(x):
        return x[0] + (x[1] - x[0]) * (1 + (x[2] * suction) ** x[3]) ** (1 / x[3] - 1)

    seen = water(np.array([0.08, 0.43, 0.02, 1.5])) + 0.012 * rng.normal(size=14)
    return lambda x: _normal(seen - water(x), x[4]), [(0, 0.2), (0.3, 0.6), (0.001, 0.2), (1.05, 4), (0.002, 0.1)]


def transit(rng):
    """A small planet crosses a limb-darkened star. Its size, speed and impact parameter trade off."""
    hours = np.linspace(-3, 3, 150)

    def flux(x):
        distance = np.hypot(x[2] * (hours - x[0]), x[3])
        covered = np.clip((1 + x[1] - distance) / (2 * x[1]), 0, 1)
        brightness = 1 - x[4] * (1 - np.sqrt(1 - np.minimum(distance, 1 - x[1] / 2) ** 2))
        return x[5] - x[1] ** 2 * covered * brightness / (1 - x[4] / 3)

    seen = flux(np.array([0.2, 0.09, 0.55, 0.5, 0.5, 1.0])) + 7e-4 * rng.normal(size=150)
    bounds = [(-1, 1), (0.01, 0.2), (0.1, 1.5), (0, 1), (0, 1), (0.99, 1.01)]
    return lambda x: _normal(seen - flux(x), 7e-4), bounds


PROBLEMS = {each.__name__: each for each in (catchment, visual_binary, triplet, dust, retention, transit)}


def box(name):
    """Return a log-likelihood of one vector, and the lower and upper bounds of its prior."""
    log_likelihood, bounds = PROBLEMS[name](np.random.default_rng(0))
    return log_likelihood, *np.array(bounds, dtype=float).T


def nested_answer(log_likelihood, lower, upper):
    """Return the evidence and the moments from a thorough run of nautilus."""
    from nautilus import Sampler

    def from_cube(unit):
        return lower + (upper - lower) * unit

    sampler = Sampler(from_cube, log_likelihood, n_dim=len(lower), n_live=1500, n_networks=2, seed=0)
    sampler.run(n_eff=40_000, discard_exploration=True)
    points, log_weights, _ = sampler.posterior()
    mean = np.average(points, axis=0, weights=(weights := np.exp(log_weights)))
    sd = np.sqrt(np.average((points - mean) ** 2, axis=0, weights=weights))
    return {"log_evidence": round(sampler.log_z, 3), "mean": mean.tolist(), "sd": sd.tolist()}


if __name__ == "__main__":
    ANSWERS.write_text(json.dumps({name: nested_answer(*box(name)) for name in PROBLEMS}, indent=1) + "\n")
