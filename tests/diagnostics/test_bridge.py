import numpy as np
import pytest
from scipy import stats

from pymc_anytime.core.group import Group
from pymc_anytime.engines.smc.bridging import bridge, shortfall


@pytest.mark.parametrize(("spread", "faulty"), [(1.0, False), (0.7, True)])
def test_the_bridge_is_right_or_its_own_draws_show_that_it_is_not(spread, faulty):
    """The target is a standard normal, and the mixture is too narrow. Faulty particles follow the mixture."""
    rng = np.random.default_rng(0)

    def ratios(sd):
        points = rng.normal(0, sd, (20_000, 12))
        return (stats.norm.logpdf(points) - stats.norm.logpdf(points, 0, 0.7)).sum(axis=1)

    proposed = ratios(0.7)
    estimate, variance, _ = bridge(ratios(spread), proposed, 1.0, Group())
    assert (abs(estimate) > 4.5 * np.sqrt(variance)) == faulty
    assert shortfall(proposed, estimate, Group()) == pytest.approx(-estimate * faulty, abs=0.3 * faulty)
