import logging
import os

import cloudpickle
import pytest

os.environ.setdefault("MPLBACKEND", "Agg")
# Where PyMC 5 would compile C, the tests use Numba, which needs no compiler and shares one cache.
os.environ.setdefault("PYTENSOR_FLAGS", "mode=NUMBA")
# The JAX tests check values on small problems, where XLA would spend longer optimising than running.
os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")


@pytest.fixture(scope="session", autouse=True)
def quick_pymc():
    from support import speed_up_pymc

    speed_up_pymc()


@pytest.fixture(scope="module", autouse=True)
def tests_travel_by_value(request):
    """A worker that is not forked cannot import a file of tests."""
    cloudpickle.register_pickle_by_value(request.module)


@pytest.fixture(autouse=True)
def no_logged_errors():
    """PyTensor logs a failed rewrite and goes on, so the user sees pages of tracebacks and no test fails."""
    errors = []
    handler = logging.Handler(logging.ERROR)
    handler.emit = errors.append
    loggers = [logging.getLogger(name) for name in ("", "pytensor")]
    for logger in loggers:
        logger.addHandler(handler)
    yield
    for logger in loggers:
        logger.removeHandler(handler)
    # PyMC reports its convergence checks at this level too.
    assert not [record.getMessage() for record in errors if record.name != "pymc.stats.convergence"]
