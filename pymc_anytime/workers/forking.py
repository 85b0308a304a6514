"""When worker processes cannot be forked, and how they are then started."""

import ctypes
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

from pymc_anytime.model.refusals import ops_in


class _Settled(BaseException):
    pass


def _settle_asynchronous_exceptions() -> None:
    """One that ``core.alarm`` has withdrawn leaves a flag set, on which Python 3.11 spins for ever under a profiler.

    Only one that arrives clears the flag.
    """
    if sys.version_info < (3, 12):
        with suppress(_Settled):
            ctypes.pythonapi.PyThreadState_SetAsyncExc(
                ctypes.c_ulong(threading.get_ident()), ctypes.py_object(_Settled)
            )
            while True:
                pass


def calls_jax(model: pm.Model, evaluate: Callable[[], Any] | None) -> bool:
    """Whether the model has a JAX Op, or calls JAX from Python code in ``evaluate()``.

    JAX's threads do not survive a fork, so a forked worker would wait for them for ever.
    """
    noticed = [
        "jax" in type(op).__name__.lower() for op in ops_in(model.basic_RVs + model.potentials + model.deterministics)
    ]

    def watch(frame: Any, _event: str, _argument: Any) -> None:
        if frame.f_globals.get("__name__", "").startswith(("jax.", "jaxlib")):
            noticed.append(True)

    # Without its threads, JAX does no harm.
    started = getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", None)
    if evaluate and started and not any(noticed) and sys.getprofile() is None:
        _settle_asynchronous_exceptions()
        sys.setprofile(watch)
        try:
            with np.errstate(all="ignore"):
                evaluate()
        finally:
            sys.setprofile(None)
    return any(noticed)


def renew_legacy_generator() -> None:
    """Give a forked process its own legacy generator, which simulators often use.

    Seeding would not do: the inherited one's lock may have been held by another thread at the fork.
    """
    np.random.set_bit_generator(np.random.MT19937())


@contextmanager
def unguarded_script_hidden() -> Iterator[None]:
    """Keep a spawned worker from running a script again that has no ``__main__`` guard.

    What the job needs of the script travels with it by value.
    """
    main, guarded = sys.modules["__main__"], True
    with suppress(AttributeError, OSError, TypeError):
        guarded = bool(re.search(rb"__name__\s*(==|!=|in)|==\s*__name__", Path(main.__file__).read_bytes()))  # type: ignore[arg-type]
    if not guarded and getattr(main.__spec__, "name", "").rpartition(".")[2] != "__main__":
        sys.modules["__main__"] = ModuleType("__main__")
    try:
        yield
    finally:
        sys.modules["__main__"] = main
