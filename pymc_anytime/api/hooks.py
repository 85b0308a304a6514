"""Makes ``pm.sample_smc`` and ``pm.sample`` hand calls with a budget to this package."""

import functools
import sys
from collections.abc import Callable
from typing import Any

import pymc as pm

from pymc_anytime.api.sample import sample
from pymc_anytime.api.sample_smc import NO_BUDGET, sample_smc
from pymc_anytime.engines.smc.kernel_choice import is_stock_kernel

_TIMES = ("anytime_budget", "deadline")


def _sample_smc(original: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    stock = is_stock_kernel(args[1] if len(args) > 1 else kwargs.get("kernel"))
    # A user's kernel may have keywords called `moves` or `replay`; the stock ones would only raise.
    triggers = (*_TIMES, "moves", "replay") if stock else _TIMES
    if any(kwargs.get(name) is not None for name in triggers):
        return sample_smc(*args, **kwargs)
    if stock and not kwargs.keys().isdisjoint(("tolerance", "evaluation_timeout", "warm_start")):
        raise TypeError(NO_BUDGET)
    return original(*args, **{name: value for name, value in kwargs.items() if name not in triggers})


def _called_by_bambi() -> bool:
    frame = sys._getframe()
    while frame.f_back is not None and frame.f_globals.get("__name__") == __name__:
        frame = frame.f_back
    return str(frame.f_globals.get("__name__")).startswith("bambi.")


def _sample(original: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    times = {name: kwargs.pop(name, None) for name in _TIMES}
    if all(value is None for value in times.values()):
        return original(*args, **kwargs)
    if len(args) > 1 or (args and "draws" in kwargs):
        raise TypeError("pm.sample takes only draws by position, and only once.")
    if args:
        kwargs["draws"] = args[0]
    # Bambi names PyMC's sampler whenever its user has named none.
    if kwargs.get("nuts_sampler") == "pymc" and _called_by_bambi():
        del kwargs["nuts_sampler"]
    return sample(**times, **kwargs)


def _hooked(name: str, dispatch: Callable[..., Any]) -> Callable[..., Any]:
    """Return PyMC's function of this ``name``, behind a ``dispatch`` that may pass the call on to it."""
    function = getattr(pm, name)
    original = getattr(function, "_without_anytime", function)

    @functools.wraps(original)
    def hooked(*args: Any, **kwargs: Any) -> Any:
        return dispatch(original, *args, **kwargs)

    hooked._without_anytime = original  # type: ignore[attr-defined]
    hooked.__doc__ = f"{original.__doc__}\n    With ``anytime_budget`` or ``deadline``, see ``pymc_anytime.{name}``.\n"
    # Pickle finds a function by these names, and importing this module installs the hooks in the other process.
    hooked.__module__ = __name__
    hooked.__qualname__ = f"hooked_{name}"
    globals()[hooked.__qualname__] = hooked
    return hooked


def install_hooks() -> None:
    """Replace both functions. Calls without a budget go on to PyMC's own."""
    pm.sample_smc = _hooked("sample_smc", _sample_smc)
    pm.smc.sample_smc = pm.sample_smc
    pm.sample = _hooked("sample", _sample)
    pm.sampling.sample = pm.sample
