import numba
import numpy as np
import pytest
from scipy.special import expit

from pymc_anytime.compiled import vector_math

EXACT = {"exp": np.exp, "log": np.log, "log1p": np.log1p, "softplus": lambda x: np.logaddexp(0, x), "sigmoid": expit}


@pytest.mark.parametrize("name", EXACT)
def test_agrees_with_numpy_on_all_floats(name):
    rng = np.random.default_rng(0)
    special = [0, -0.0, 1, -1, np.inf, -np.inf, np.nan, 5e-324, 1e-310, 1.7e308, 709.7, 709.9, -745, -746]
    wide = rng.choice([-1, 1], 20000) * 10.0 ** rng.uniform(-320, 308, 20000)
    x = np.concatenate([special, wide, rng.normal(0, 2, 20000), rng.uniform(-750, 750, 20000)])
    function = getattr(vector_math, name)

    @numba.njit
    def apply(x, out):
        for i in range(len(x)):
            out[i] = function(x[i])

    out = np.empty_like(x)
    apply(x, out)
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(out, EXACT[name](x), rtol=1e-14, atol=1e-307)
