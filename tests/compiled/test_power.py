import numba
import numpy as np

from pymc_anytime.statespace.filters.cpu.numba_functions import FUNCTIONS


def test_the_vectorised_power_agrees_with_numpy():
    inlined = FUNCTIONS["power"]
    power = numba.njit(lambda x, y: inlined(x, y))
    values = [-7.0, -2.5, -1.0, 0.0, 1e-310, 0.3, 1.0, 2.0, 3.0, 14.0, 1e5, np.nan]
    with np.errstate(all="ignore"):
        for x in [*values, np.inf]:
            np.testing.assert_allclose([power(x, y) for y in values], np.power(x, values), rtol=1e-12, atol=1e-307)
    assert [power(-3.0, float(y)) for y in range(28)] == [(-3) ** y for y in range(28)]
