import logging
import os

import pytest

os.environ.setdefault("MPLBACKEND", "Agg")
# Where PyMC 5 would compile C, the tests use Numba, which needs no compiler and shares one cache.
os.environ.setdefault("PYTENSOR_FLAGS", "mode=NUMBA")


@pytest.fixture(scope="session", autouse=True)
def quick_compilation():
    """PyMC's own steps and functions compile in about half the time if their callees stay drafts, as ours do."""
    from numba.core import event
    from numba.core.registry import cpu_target

    from pymc_anytime.compiled import drafts

    cpu_target.target_context.codegen()._library_class = drafts._Library
    event.register("numba:compile", drafts._depth)


@pytest.fixture(autouse=True)
def no_logged_errors():
    """PyTensor logs a failed rewrite and goes on, so the user sees pages of tracebacks and no test fails."""
    errors, handler = [], logging.Handler(logging.ERROR)
    handler.emit = errors.append
    loggers = [logging.getLogger(name) for name in ("", "pytensor")]
    for logger in loggers:
        logger.addHandler(handler)
    yield
    for logger in loggers:
        logger.removeHandler(handler)
    # PyMC reports its convergence checks at this level too.
    assert not [record.getMessage() for record in errors if record.name != "pymc.stats.convergence"]
