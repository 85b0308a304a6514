"""When worker processes cannot be forked, and how they are then started."""

import re
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
import pymc as pm

from pymc_anytime.compat.jax_internals import jax_has_started
from pymc_anytime.core.alarm import raise_in
from pymc_anytime.model.evaluation.op_kinds import ops_in


class _Settled(BaseException):
    """An exception that a thread sends to itself."""


def _settle_asynchronous_exceptions() -> None:
    """Clear the flag that a withdrawn ``raise_in`` leaves set, on which Python 3.11 spins for ever under a profiler.

    Only an exception that arrives clears it.
    """
    if sys.version_info < (3, 12):
        with suppress(_Settled):
            raise_in(threading.get_ident(), _Settled)
            while True:
                pass


def _enters_jax(evaluate: Callable[[], Any]) -> bool:
    """Whether ``evaluate()`` calls any of JAX's Python functions."""
    entered = False

    def watch(frame: Any, _event: str, _argument: Any) -> None:
        nonlocal entered
        if frame.f_globals.get("__name__", "").startswith(("jax.", "jaxlib")):
            entered = True

    _settle_asynchronous_exceptions()
    sys.setprofile(watch)
    try:
        with np.errstate(all="ignore"):
            evaluate()
    finally:
        sys.setprofile(None)
    return entered


def calls_jax(model: pm.Model, evaluate: Callable[[], Any] | None) -> bool:
    """Whether the model has a JAX Op, or may call JAX from Python code in ``evaluate()``.

    JAX's threads do not survive a fork, so a forked worker would wait for them for ever.
    """
    ops = ops_in(model.basic_RVs + model.potentials + model.deterministics)
    if any("jax" in type(op).__name__.lower() for op in ops):
        return True
    # Without its threads, JAX does no harm.
    if evaluate is None or not jax_has_started():
        return False
    # A thread can have only one profiler. If the user has set one, it is left in place and the worst is assumed.
    return sys.getprofile() is not None or _enters_jax(evaluate)


def renew_legacy_generator() -> None:
    """Give a forked process its own legacy generator, which simulators often use.

    Seeding would not do: the inherited one's lock may have been held by another thread at the fork.
    """
    np.random.set_bit_generator(np.random.MT19937())


def _is_safe_to_import(main: Any) -> bool:
    """Whether a spawned worker can import the ``main`` module without running the user's whole script again."""
    # multiprocessing itself does not import the __main__.py of a package.
    if getattr(getattr(main, "__spec__", None), "name", "").rpartition(".")[2] == "__main__":
        return True
    try:
        source = Path(main.__file__).read_bytes()
    except (AttributeError, OSError, TypeError):
        return True  # It has no file, as in a notebook.
    return re.search(rb"__name__\s*(==|!=|in)|==\s*__name__", source) is not None


@contextmanager
def unguarded_script_hidden() -> Iterator[None]:
    """Keep a spawned worker from running a script again that has no ``__main__`` guard.

    What the job needs of the script travels with it by value.
    """
    main = sys.modules["__main__"]
    if not _is_safe_to_import(main):
        sys.modules["__main__"] = ModuleType("__main__")
    try:
        yield
    finally:
        sys.modules["__main__"] = main
