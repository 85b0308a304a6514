"""Symmetries, and the copies of a mode that they give."""

from types import SimpleNamespace

import numpy as np
import pymc as pm
import pytest
from scipy import stats
from support import assert_evidence, fit

import pymc_anytime as pma
from pymc_anytime.core.clock import VirtualClock
from pymc_anytime.fitted.mixture import Mixture
from pymc_anytime.fitted.mode_copies import SymmetrySearch, across_walls
from pymc_anytime.fitted.regions import Region

FLAT = SimpleNamespace(log_prior=lambda x: np.zeros(len(x)))


def peak(centre):
    return Region(Mixture(np.ones(1), np.array([centre], dtype=float), 0.5 * np.eye(len(centre))[None], 9.0), 0.0)


def copies(log_likelihood, uppers, centre):
    """Return the centres of a mode and of all its images, under a flat prior between zero and the ``uppers``."""
    search = SymmetrySearch(log_likelihood, FLAT, np.array([np.zeros(len(uppers)), uppers]))
    regions = [peak(centre)]
    while pending := search.pending(regions):
        regions += search.images(pending[0], regions, np.random.default_rng(0))
    return sorted(tuple(region.fit.means[0].round().tolist()) for region in regions)


@pytest.mark.parametrize(
    ("heights", "places"), [([0, 1, 2], [3, 4, 5]), ([0, 2, 4], [1, 3, 5]), ([1, 2, 3], [6, 7, 8])]
)
def test_all_labellings_are_found_however_the_components_are_laid_out(heights, places):
    uppers = np.arange(10.0, 19)
    uppers[heights] = 1
    uppers[places] = 2
    centre = np.full(9, 3.0)
    centre[heights] = [-20, 5, 30]
    centre[places] = [-31, 8, 14]
    found = copies(
        lambda x: (x[:, heights] * np.sin(x[:, places])).sum(axis=1) + np.delete(x, heights + places, 1) @ [1, 2, 3],
        uppers,
        centre,
    )
    assert len(found) == 6
    assert all(
        {*zip(np.take(x, heights), np.take(x, places), strict=True)} == {(-20, -31), (5, 8), (30, 14)} for x in found
    )


def test_two_angles_turn_together_and_a_lopsided_likelihood_has_no_copies():
    def orbit(x):
        first, second = (x[:, :2].T + 50) * 2 * np.pi / 100
        return 9 * np.cos(first + second - 1) + 7 * np.cos(first - second - 2) + x[:, 2]

    assert copies(orbit, [2 * np.pi, 2 * np.pi, 1], [-20, 10, 5]) == [(-20, 10, 5), (30, -40, 5)]
    assert copies(lambda x: x @ [1, 2, 3.0], [2 * np.pi, 2 * np.pi, 1], [-20, 10, 5]) == [(-20, 10, 5)]


def test_a_mode_that_touches_a_wall_is_looked_for_at_the_other():
    np.testing.assert_allclose(across_walls(peak([47.5, 3]).fit, np.array([[0, 0], [1, 1]])), [[-48, 3]])
    assert not len(across_walls(peak([47.5, 3]).fit, np.array([[0, 0], [0, 1]])))


def test_the_labellings_of_a_black_box_get_equal_weight():
    clock = VirtualClock()
    truth = np.array([[1.0, 2.0], [3.0, 7.0]])

    def log_likelihood(heights, places):
        clock.spend(0.01)
        return stats.norm.logpdf(np.column_stack([heights, places])[np.argsort(places)], truth, 0.02).sum()

    with pm.Model() as model:
        pma.BlackBox("fit", log_likelihood, pm.Uniform("heights", 0, 5, shape=2), pm.Uniform("places", 0, 10, shape=2))
    idata = fit(model, clock=clock, anytime_budget=25, chains=1)
    assert_evidence(idata, np.log(2 / 50**2))
    assert (idata.posterior["places"][..., 0] < 5).mean() == pytest.approx(0.5, abs=0.05)
