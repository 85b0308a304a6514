"""Importance sampling of likelihoods that particle filters estimate, against exact answers."""

import numpy as np
import pymc as pm
import pytest
from processes import build_drifting_model, drifting_answer, drifting_data, drifting_loglik, drifting_process
from scipy import stats
from support import assert_evidence, assert_moments, fit

import pymc_anytime as pma
from pymc_anytime.engines.importance.exchange import Exchanger


def test_small_filters_temper_and_the_runs_of_larger_ones_count():
    y = drifting_data(400)
    idata = fit(build_drifting_model(y, method="bootstrap"), ticks=4_000_000, chains=1)
    mean, sd, evidence = drifting_answer(y)
    assert_moments(idata.posterior["shift"], mean, sd, 0.4)
    assert_evidence(idata, evidence)
    stages = idata.sample_stats.isel(chain=0)
    assert set(idata["passes"]["engine"].to_numpy().ravel()) == {"importance"}
    assert (stages["n_particles"][stages["beta"] < 0.1] == 64).all() and stages["n_particles"][-1] > 64
    assert stages["particles"][-1] * stages["n_particles"][-1] * len(y) / 64 > 0.6 * 4_000_000


@pytest.mark.parametrize("seed", range(3))
def test_both_modes_keep_their_weights(seed):
    y = drifting_data() + 3
    grid = np.linspace(-5, 5, 2001)
    with pm.Model() as model:
        root = pm.Normal("root", 0.3, 1)
        pma.StateSpace("y", drifting_process(root**2), range(len(y)), y, method="bootstrap")
    idata = fit(model, ticks=100_000, chains=1, random_seed=seed)
    mass = np.exp([drifting_loglik(y, value**2) for value in grid]) * stats.norm.pdf(grid, 0.3) * 0.005
    assert_evidence(idata, np.log(mass.sum()))
    assert (idata.posterior["root"] > 0).mean() == pytest.approx(mass[grid > 0].sum() / mass.sum(), abs=0.06)


def test_one_lucky_estimate_widens_the_error_and_gives_no_warning(monkeypatch):
    exchange = Exchanger.exchange
    seen = []

    def with_luck(self, *arguments):
        news = exchange(self, *arguments)
        if sum(seen) < 2000 <= sum(seen) + len(news.rows):
            news.rows[news.rows[:, -1].argmax(), -1] += 5.5
        seen.append(len(news.rows))
        return news

    monkeypatch.setattr(Exchanger, "exchange", with_luck)
    idata = fit(build_drifting_model(method="bootstrap"), ticks=80_000, chains=1)
    assert idata.posterior.sizes["draw"] > 700 and idata.sample_stats["log_marginal_likelihood_se"] > 0.08
    assert idata.sample_stats["log_marginal_likelihood"] == pytest.approx(drifting_answer(drifting_data())[2], abs=0.07)
