"""Calls that overlap undo what libraries leave behind, and leave the user's own settings alone."""

import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytensor
import pytest
from pytensor.compile.mode import get_mode

from pymc_anytime.workers.turns import end_turn, taking_turns


@pytest.fixture
def other():
    """Return a function that makes a call on one other thread, and waits for it."""
    with ThreadPoolExecutor(1) as pool, pytensor.config.change_flags(traceback__limit=8):
        yield lambda *call: pool.submit(*call).result()


def settings():
    flags = [getattr(pytensor.config, name) for name in ("floatX", "mode", "traceback__limit")]
    return list(warnings.filters), warnings.showwarning, flags


def compiling():
    return pytensor.config.change_flags(mode=get_mode("FAST_COMPILE"), traceback__limit=0)


def test_the_first_callers_temporary_settings_do_not_come_back(other):
    before = settings()
    second = ExitStack()
    flags = pytensor.config.change_flags(floatX="float32", mode="FAST_COMPILE", traceback__limit=3)
    with flags, warnings.catch_warnings(action="ignore"), taking_turns(1):
        end_turn()
        other(second.enter_context, taking_turns(1))
    other(second.close)
    assert settings() == before


def test_a_call_that_ends_leaves_the_flags_of_one_that_compiles(other):
    second = ExitStack()
    with taking_turns(1):
        end_turn()
        other(second.enter_context, taking_turns(1))
        other(second.enter_context, compiling())
    limit = pytensor.config.traceback__limit
    other(second.close)
    assert limit == 0


def test_what_libraries_put_back_out_of_order_is_undone(other):
    before = settings()
    second = ExitStack()
    with taking_turns(1):
        end_turn()
        other(second.enter_context, taking_turns(1))
        with compiling(), warnings.catch_warnings(action="ignore"):
            other(second.enter_context, compiling())
            other(second.enter_context, warnings.catch_warnings(action="ignore"))
    other(second.close)
    assert settings() == before
