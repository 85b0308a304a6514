import numpy as np
from scipy import stats

from pymc_anytime.fitted.warps import fit_warps


def test_only_coordinates_that_are_not_normal_are_warped_and_then_are_normal():
    rng = np.random.default_rng(0)
    draws = rng.normal(1e6, 1e-3, (1000, 200))
    draws[:, 3] = np.log(abs(rng.normal(size=1000)))
    draws[:, 7] = 1e-9 * rng.gumbel(size=1000)
    draws[:, 9] = 5.0
    warps = fit_warps(draws)
    assert warps.members.tolist() == [3, 7]
    unwarped = warps.unwarped(draws)[:, warps.members]
    assert (abs(stats.skew(unwarped)) < 0.25).all() and (abs(stats.skew(draws[:, warps.members])) > 1).all()
    np.testing.assert_allclose(unwarped.std(axis=0), 1, atol=0.1)
