import numpy as np
import pytest
from scipy.special import expit

from pymc_anytime.model.particles import Particles
from pymc_anytime.moves.mixture import Mixture
from pymc_anytime.surrogate.scouting import starting_points, unexplained
from pymc_anytime.trust.doubts import Circumstances, diagnose
from pymc_anytime.trust.ledger import Ledger


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("rival", [0.0, -np.inf])
def test_scouts_start_only_where_the_known_mode_is_not_the_explanation(rival, seed):
    rng, logits = np.random.default_rng(seed), np.array([True, True, False, False])
    positions = np.vstack([rng.normal(0, 2, (100, 4)), rng.normal(1, 0.1, (300, 4))])
    plain = np.where(logits, expit(positions), positions)
    known, other = (-50 * ((plain - np.where(logits, expit(at), at)) ** 2).sum(axis=1) for at in (1.0, -2.0))
    values = np.logaddexp(known, other + rival)
    parts = Particles(np.column_stack([positions, np.zeros(400), values]), 4)
    home = Mixture(np.ones(1), np.ones((1, 4)), 0.1 * np.eye(4)[None], 6.0)
    flagged, starts = unexplained(parts, [home], logits), starting_points(parts, [home], logits)
    assert flagged[values > 0.9 * known + 1].all() and not flagged[values < known + 0.01].any()
    assert bool(starts) == (rival == 0)


@pytest.mark.parametrize("unsearched", [False, True])
def test_a_search_that_was_cut_short_is_a_doubt(unsearched):
    ledger = Ledger(mean_variance=1e-3, archive={"beta": 1.0, "tail": 0.1, "unsearched": unsearched})
    ledger.stages.append({"particles": 2000, "correlation": 0.0})
    assert ["other modes" in message for message in diagnose([ledger], Circumstances(dim=4))] == [True] * unsearched
