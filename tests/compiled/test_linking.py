import numba
import numpy as np

from pymc_anytime.compiled.linking import link_time_optimisation

# Numba reaches an array of this size by its address.
LARGE = np.arange(10.0**6)


def test_a_callee_that_holds_an_address_is_not_cached():
    callee = numba.njit(lambda place: LARGE[place], no_cpython_wrapper=True, no_cfunc_wrapper=True)
    with link_time_optimisation():
        assert numba.njit(lambda place: callee(place))(3) == 3
    (compiled,) = callee.overloads.values()
    assert compiled.library.has_dynamic_globals
