"""Changes to the whole process, by threads that end in the order in which they began."""

import gc
import threading
import warnings
from contextlib import contextmanager

import pytensor.link.numba.cache as pytensor_cache
import pytest

from pymc_anytime.compat.major_versions import few_draws_allowed
from pymc_anytime.compiled.jit import cache_of_this_processor
from pymc_anytime.model.evaluation.functions import python_only_ops
from pymc_anytime.runtime.garbage import seldom_collecting


@contextmanager
def on_another_thread(context):
    """Enter a context on a thread, and yield a function that makes the thread leave it."""
    entered = threading.Event()
    over = threading.Event()

    def hold():
        with context():
            entered.set()
            over.wait()

    def leave():
        over.set()
        thread.join()

    thread = threading.Thread(target=hold)
    thread.start()
    entered.wait()
    try:
        yield leave
    finally:
        leave()


@pytest.mark.parametrize(
    ("context", "read"),
    [
        (seldom_collecting, gc.get_threshold),
        (cache_of_this_processor, lambda: pytensor_cache.NUMBA_CACHE_PATH),
        (python_only_ops, lambda: list(warnings.filters)),
        (few_draws_allowed, lambda: list(warnings.filters)),
    ],
)
def test_the_last_thread_to_leave_undoes_the_change(context, read, request):
    thresholds = gc.get_threshold()
    request.addfinalizer(lambda: gc.set_threshold(*thresholds))
    gc.set_threshold(700)
    before = read()
    with on_another_thread(context) as leave, context():
        changed = read()
        leave()
        assert read() == changed != before
    assert read() == before


def test_silence_on_one_thread_leaves_the_warnings_of_another():
    with pytest.warns(UserWarning, match="heard"), on_another_thread(python_only_ops):
        warnings.warn("heard", stacklevel=1)


def test_a_message_is_caught_whatever_the_filters_and_however_often_it_was_shown():
    def remark():
        warnings.warn("Numba will use object mode to run Box's perform method", stacklevel=1)

    for action in ("default", "error", "ignore"):
        with warnings.catch_warnings(record=True, action="default"):
            remark()
            warnings.simplefilter(action)
            with python_only_ops() as names:
                remark()
        assert names == ["Box"]
