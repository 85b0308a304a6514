import gc

import pytest

from pymc_anytime.runtime.garbage import seldom_collecting


@pytest.mark.parametrize(("young", "raised"), [(700, True), (0, False), (10**7, False)])
def test_the_users_thresholds_come_back_even_after_an_error(young, raised):
    before = gc.get_threshold()
    gc.set_threshold(young, *before[1:])
    try:
        with pytest.raises(KeyError), seldom_collecting():
            assert gc.get_threshold()[0] > young if raised else gc.get_threshold()[0] == young
            raise KeyError
        assert gc.get_threshold() == (young, *before[1:])
    finally:
        gc.set_threshold(*before)
