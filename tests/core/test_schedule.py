"""The paper's Gamma study with p = 2: the target has mean 1, and the length-biased distribution mean 2."""

import numpy as np
import pytest
from scipy import stats

from pymc_anytime.core.schedule import ACTIVE, ARRIVAL, COMPLETED, new_rota, serial_schedule, waiting_chains


class GammaChains:
    def __init__(self, size, rng):
        self.rng, self.time = rng, 0.0
        self.states = list(rng.gamma(2, 0.5, size))
        self.before = None

    def move(self, index):
        self.before = self.states[index]
        self.time += self.rng.gamma(self.before**2 / 0.5, 0.5)
        if self.rng.random() < 0.5:
            self.states[index] = self.rng.gamma(2, 0.5)


rotate = serial_schedule(GammaChains.move, lambda chains: chains.time)


@pytest.mark.parametrize("size", [2, 4])
def test_only_the_waiting_chains_follow_the_target(size):
    chains, rota = GammaChains(size, np.random.default_rng(size)), new_rota(0.0)
    samples = {"waiting": [], "keeps the active": [], "keeps it after its move": [], "drops the next": []}
    for query in range(1, 3001):
        rotate(chains, rota, size, 40.0 * query, np.inf)
        active = int(rota[ACTIVE])
        waiting = [chains.states[index] for index in waiting_chains(rota, size)]
        samples["waiting"] += waiting
        samples["keeps the active"] += [*waiting, chains.before]
        samples["keeps it after its move"] += chains.states
        samples["drops the next"] += [x for index, x in enumerate(chains.states) if index != (active + 1) % size]
    fits = {name: stats.kstest(values, stats.gamma(2, scale=0.5).cdf).pvalue for name, values in samples.items()}
    assert fits.pop("waiting") > 0.01
    assert max(fits.values()) < 1e-6


@pytest.mark.parametrize("seed", range(10))
def test_queries_do_not_disturb_the_process(seed):
    rng = np.random.default_rng(seed)
    size = int(rng.integers(2, 7))
    ends = []
    for queries in ([50.0], [*np.sort(rng.uniform(0, 50, 200)), 50.0]):
        chains, rota = GammaChains(size, np.random.default_rng(seed)), new_rota(0.0)
        for query in queries:
            rotate(chains, rota, size, query, np.inf)
            assert rota[ARRIVAL] > query
            assert sorted([*waiting_chains(rota, size), rota[ACTIVE]]) == list(range(size))
        ends.append((chains.states, rota))
    assert ends[0] == ends[1]


def test_a_limit_counts_completed_moves():
    chains, rota = GammaChains(3, np.random.default_rng(0)), new_rota(0.0, active=2)
    rotate(chains, rota, 3, np.inf, 7)
    assert (rota[COMPLETED], rota[ACTIVE]) == (7, 0)
