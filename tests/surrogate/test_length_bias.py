"""Sixty-four workers, whose evaluations take thirty times as long in half of the posterior."""

import queue
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats
from scipy.special import softmax

from pymc_anytime.core.clock import VirtualClock, using_clock
from pymc_anytime.moves.mixture import Mixture
from pymc_anytime.smc.harvest import Harvester
from pymc_anytime.smc.pacing.timekeeper import Timekeeper
from pymc_anytime.surrogate.archive import Archive
from pymc_anytime.surrogate.proposal import Proposal
from pymc_anytime.trust.importance import importance_evidence
from pymc_anytime.workers.local import _LocalGroup
from pymc_anytime.workers.worker import StopFlag, Worker

WORKERS, ROUNDS, ROUND, SLOW = 64, 20, 45.0, 30.0
PROPOSAL = Mixture(np.ones(1), np.full((1, 1), 0.2), np.full((1, 1, 1), 0.8), 10.0)


class Dropping(Harvester):
    """Gives up the evaluation that a round's end cuts off."""

    def work(self, until, *others):
        super().work(until, *others)
        if (late := self._keeper.elapsed(tick=False) - until) > 0:
            del self._rows[-1], self._rounds[-1]
            self._keeper.clock.spend(-late)


def harvest(kind, rank, inboxes):
    """The prior and the likelihood are both N(0, 1)."""

    def rows_at(x):
        clock.spend(SLOW if x[0, 0] > 0 else 1.0)
        return np.column_stack([x, *[-(x**2 + np.log(2 * np.pi)) / 2] * 2])

    density = SimpleNamespace(dim=1, width=3, vectorized=False, block=1, rows_at=rows_at, reseed=lambda rng: None)
    with using_clock(VirtualClock()) as clock:
        keeper = Timekeeper(Worker(_LocalGroup(rank, inboxes), 0, StopFlag(False), lambda *_: None), 0, None)
    harvester, news = kind(density, keeper, np.random.default_rng(rank), 1.0), []
    for which in range(ROUNDS):
        harvester.switch(
            which, lambda n, rng, later=which: PROPOSAL.draw(n, rng)[0] if later else rng.normal(size=(n, 1))
        )
        harvester.work((which + 1) * ROUND, np.inf, np.inf, lambda: False)
        news.append(harvester.exchange(None, 0.0, np.inf))
    return news


@pytest.mark.parametrize(("kind", "biased"), [(Harvester, False), (Dropping, True)])
def test_slow_evaluations_get_their_share(kind, biased):
    inboxes, archive = [queue.SimpleQueue() for _ in range(WORKERS)], Archive(1)
    with ThreadPoolExecutor(WORKERS) as pool:
        news = next(pool.map(lambda rank: harvest(kind, rank, inboxes), range(WORKERS)))
    archive.proposals += [Proposal(PROPOSAL)] * ROUNDS
    for each in news:
        archive.add(each.rows, each.rounds)
    log_weights = archive.log_weights(1.0)
    weights, (evidence, variance) = softmax(log_weights), importance_evidence(log_weights, archive.rounds)
    score = (weights @ (archive.parts.positions[:, 0] > 0) - 0.5) / (0.5 * np.linalg.norm(weights))
    assert abs(score) > 8 if biased else abs(score) < 3.5
    assert biased or abs(evidence - stats.norm.logpdf(0, 0, 2**0.5)) < 4 * variance**0.5
