"""Sixty-four workers, whose evaluations take thirty times as long in half of the posterior."""

import queue
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace
from unittest.mock import Mock

import numpy as np
import pytest
from scipy import stats
from scipy.special import softmax

from pymc_anytime.core.clock import VirtualClock, using_clock
from pymc_anytime.core.replay_log import ReplayLog
from pymc_anytime.diagnostics.importance_weights import importance_evidence
from pymc_anytime.engines.importance.evaluations import Evaluations
from pymc_anytime.engines.importance.exchange import Exchanger
from pymc_anytime.engines.importance.proposal import Proposal
from pymc_anytime.fitted.mixture import Mixture
from pymc_anytime.passes.allowance import Allowance
from pymc_anytime.passes.evaluator import Evaluator
from pymc_anytime.workers.local_group import LocalGroup
from pymc_anytime.workers.worker import StopFlag, Worker

WORKERS, ITERATIONS, SECONDS, SLOW = 64, 20, 45.0, 30.0
PROPOSAL = Mixture(np.ones(1), np.full((1, 1), 0.2), np.full((1, 1, 1), 0.8), 10.0)


class Dropping(Exchanger):
    """Gives up the evaluation that an iteration's end cuts off."""

    def work(self, until, *others):
        super().work(until, *others)
        if (late := self._evaluator.elapsed(tick=False) - until) > 0:
            del self._rows[-1], self._iterations[-1]
            self._evaluator.clock.spend(-late)


def evaluate(kind, rank, inboxes):
    """The prior and the likelihood are both N(0, 1)."""

    def rows_at(x):
        clock.spend(SLOW if x[0, 0] > 0 else 1.0)
        return np.column_stack([x, *[-(x**2 + np.log(2 * np.pi)) / 2] * 2])

    density = SimpleNamespace(dim=1, width=3, vectorized=False, block=1, rows_at=rows_at, reseed=lambda rng: None)
    with using_clock(VirtualClock()) as clock:
        worker, tally = Worker(LocalGroup(rank, inboxes), 0, StopFlag(False), lambda *_: None), Mock()
        evaluator = Evaluator(worker, 0, ReplayLog(worker.group), tally, False, np.inf)
        evaluator.begin(Allowance(seconds=np.inf, end=np.inf, draws=0, room=0))
    exchanger, news = kind(density, evaluator, np.random.default_rng(rank)), []
    for which in range(ITERATIONS):
        exchanger.switch(which, lambda n, rng, later=which: PROPOSAL.draw(n, rng) if later else rng.normal(size=(n, 1)))
        exchanger.work((which + 1) * SECONDS, np.inf)
        news.append(exchanger.exchange(0.0, np.inf))
    return news


@pytest.mark.parametrize(("kind", "biased"), [(Exchanger, False), (Dropping, True)])
def test_slow_evaluations_get_their_share(kind, biased):
    inboxes, evaluations = [queue.SimpleQueue() for _ in range(WORKERS)], Evaluations(1)
    with ThreadPoolExecutor(WORKERS) as pool:
        news = next(pool.map(lambda rank: evaluate(kind, rank, inboxes), range(WORKERS)))
    evaluations.proposals += [Proposal(PROPOSAL)] * ITERATIONS
    for each in news:
        evaluations.add(each.rows, each.iterations)
    log_weights = evaluations.log_weights(1.0)
    weights, (evidence, variance) = softmax(log_weights), importance_evidence(log_weights, evaluations.iterations)
    score = (weights @ (evaluations.parts.positions[:, 0] > 0) - 0.5) / (0.5 * np.linalg.norm(weights))
    assert abs(score) > 8 if biased else abs(score) < 3.5
    assert biased or abs(evidence - stats.norm.logpdf(0, 0, 2**0.5)) < 4 * variance**0.5
