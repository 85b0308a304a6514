"""Two threads sample at once. Both get right answers, and the process stays as it was."""

import gc
import logging
import signal
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime, timedelta

import numpy as np
import pymc as pm
import pytensor
import pytensor.link.numba.cache as pytensor_cache
import pytest
from support import QUIET, VirtualClock, assert_evidence, assert_moments, boxed_model, fit, normal_model, using_clock
from threadpoolctl import threadpool_info, threadpool_limits

import pymc_anytime as pma
from pymc_anytime.results.progress import Display

SD = (2 + 1 / 9) ** -0.5
PATIENCE = 100  # seconds for which a thread waits for the other


def state_of_the_process():
    return {
        "filters": list(warnings.filters),
        "showing": (warnings.showwarning, warnings._showwarnmsg_impl),
        "collector": (gc.get_threshold(), gc.isenabled(), gc.get_freeze_count() > 10_000),
        "signals": [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)],
        "pools": [pool["num_threads"] for pool in threadpool_info()],
        "pytensor": (pytensor.config.cxx, pytensor.config.traceback__limit, pytensor_cache.NUMBA_CACHE_PATH),
        "streams": (sys.stdout, sys.stderr),
        "log": logging.getLogger("pymc").level,
        "model": pm.Model.get_context(error_if_none=False),
    }


def careless(x):
    """As many libraries do, it swaps the filters of the whole process."""
    with warnings.catch_warnings(action="ignore"):
        return -x @ x


def by_smc(**options):
    idata = fit(boxed_model(careless), moves=5, draws=500, **options)
    assert_evidence(idata, -np.log(19), largest_error=0.2)
    assert_moments(idata.posterior["x"], 0, SD, efficiency=0.3)


def by_mcmc(**options):
    with boxed_model(careless), using_clock(VirtualClock(tick=5e-4)):
        idata = pma.sample(1, chains=2, tune=300, random_seed=1, **{"cores": 1} | QUIET | options)
    assert_moments(idata.posterior["x"], 0, SD, efficiency=0.3)


def both(first, second, monkeypatch):
    """Start two calls together. They both sample before either returns, and the first to sample returns first."""
    sampling, returned, order = threading.Barrier(2), threading.Event(), []
    leave = Display.__exit__

    def leave_in_order(display, *arguments):
        sampling.wait(PATIENCE)
        if display is not order[0]:
            assert returned.wait(PATIENCE)
        leave(display, *arguments)

    enter = Display.__enter__
    monkeypatch.setattr(Display, "__enter__", lambda display: order.append(display) or enter(display))
    monkeypatch.setattr(Display, "__exit__", leave_in_order)
    with ThreadPoolExecutor(2) as pool:
        futures = [pool.submit(call) for call in (first, second)]
        for future in futures:
            future.add_done_callback(lambda _: returned.set())
        return [future.result() for future in futures]


@pytest.fixture
def usual_settings():
    thresholds = gc.get_threshold()
    gc.set_threshold(700)
    with threadpool_limits(2):
        yield
    gc.set_threshold(*thresholds)


@pytest.mark.filterwarnings("ignore::pymc_anytime.SamplingWarning")
@pytest.mark.parametrize(
    ("first", "second"),
    [
        (lambda: by_smc(progressbar=True), lambda: by_smc(progressbar=True)),
        (lambda: by_smc(cores=2), lambda: by_mcmc(cores=2)),
        (lambda: by_mcmc(quiet=True), lambda: by_mcmc(quiet=True)),
    ],
    ids=["with bars", "with workers", "quiet"],
)
def test_two_threads_get_right_answers_and_leave_the_process_as_it_was(first, second, usual_settings, monkeypatch):
    monkeypatch.setenv("FORCE_COLOR", "1")
    # The libraries add some filters as they are imported.
    first(), second()
    before = state_of_the_process()
    both(first, second, monkeypatch)
    assert state_of_the_process() == before


def test_each_thread_gets_its_warnings(monkeypatch):
    def too_short():
        return fit(boxed_model(careless), moves=1, draws=30, chains=1).attrs["warnings"].splitlines()

    with pytest.warns(pma.SamplingWarning) as caught:
        first, second = both(too_short, too_short, monkeypatch)
    heard = [str(warning.message) for warning in caught if warning.category is pma.SamplingWarning]
    assert sorted(heard) == sorted(first + second)


def test_a_deadline_is_kept_while_another_thread_prepares():
    preparing, over = threading.Event(), threading.Event()

    def slow_to_load(x):
        preparing.set()
        over.wait(PATIENCE)
        return -x @ x

    with ThreadPoolExecutor(1) as pool:
        other = pool.submit(fit, boxed_model(slow_to_load), moves=5, draws=500)
        assert preparing.wait(PATIENCE)
        try:
            with pytest.raises(TimeoutError, match="another thread"):
                pma.sample_smc(model=normal_model(), deadline=datetime.now() + timedelta(seconds=0.3), **QUIET)
        finally:
            over.set()
        assert_evidence(other.result(), -np.log(19), largest_error=0.2)


def test_objects_that_the_user_has_frozen_stay_frozen():
    gc.freeze()
    try:
        fit(normal_model(), moves=3)
        assert gc.get_freeze_count() > 10_000
    finally:
        gc.unfreeze()
