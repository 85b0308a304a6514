import subprocess
import sys

import numba
import numpy as np
import pytest
from support import subprocess_environment

from pymc_anytime.compiled.linking import link_time_optimisation

# Numba reaches an array of this size by its address.
LARGE = np.arange(10.0**6)


def test_a_callee_that_holds_an_address_is_not_cached():
    callee = numba.njit(lambda place: LARGE[place], no_cpython_wrapper=True, no_cfunc_wrapper=True)
    with link_time_optimisation():
        assert numba.njit(lambda place: callee(place))(3) == 3
    (compiled,) = callee.overloads.values()
    assert compiled.library.has_dynamic_globals


FIRST_CALLS = """
import sys, time
from support import QUIET, assert_normal_model, fit, linking, normal_model, pma

if sys.argv[1] == "usual":
    linking.adaptable_codegen = lambda: None
model = normal_model()
start = time.process_time()
assert_normal_model(fit(model))
pma.sample(anytime_budget=0.1, model=model, chains=1, cores=1, **QUIET)
print(time.process_time() - start)
"""


@pytest.mark.slow
def test_it_shortens_the_first_calls_and_they_work_without_it(tmp_path):
    """Should a release of Numba take away the gain, the overriding of its private methods can go."""
    seconds = {}
    for way in ("deferred", "usual"):
        environment = subprocess_environment() | {"PYTENSOR_FLAGS": f"mode=NUMBA,base_compiledir={tmp_path / way}"}
        seconds[way] = float(subprocess.check_output([sys.executable, "-c", FIRST_CALLS, way], env=environment))
    print(f"Seconds of CPU time from an empty cache: {seconds}")
    assert seconds["deferred"] < 0.85 * seconds["usual"]
