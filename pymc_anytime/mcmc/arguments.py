"""Takes each argument of ``pm.sample``, or refuses it by name; and the hook that lets ``pm.sample`` take a budget."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import pymc as pm

_REFUSALS = {
    "draws": "sample takes a time in place of draws. To bound the draws that it keeps, give max_draws.",
    "trace": "sample takes no trace: only the deadline decides which chains are kept. Save its result afterwards.",
    "keep_warning_stat": "sample takes no keep_warning_stat: its traces are thinned, and keep only `diverging`.",
    "nuts_sampler_kwargs": "sample takes no nuts_sampler_kwargs, which are for other NUTS samplers. Use nuts={...}.",
}
# What `pm.init_nuts` takes besides the keywords of NUTS.
INITIALISATION = ("init", "n_init", "jitter_max_retries")


def refuse_unfit(keywords: dict[str, Any]) -> None:
    """Take from some keywords those of ``pm.sample`` that a budget rules out, and raise unless they ask for nothing."""
    for name, reason in _REFUSALS.items():
        if (name in keywords and name == "draws") or keywords.pop(name, None) not in (None, False, {}):
            raise TypeError(reason)
    if (sampler := keywords.pop("nuts_sampler", None)) not in (None, "pymc"):
        raise ValueError(
            f'nuts_sampler={sampler!r} runs whole chains by itself, so they cannot take turns. Use "pymc".'
        )


def read_initvals(initvals: Any, teams: list[list[int]]) -> list[Any]:
    """Return the starting values of each team's chains and then of its hidden one, which starts as its first does."""
    chains = sum(map(len, teams))
    given = [initvals] * chains if initvals is None or isinstance(initvals, Mapping) else list(initvals)
    if len(given) != chains:
        raise ValueError(f"initvals has {len(given)} entries, but there are {chains} chains.")
    return [given[chain] for team in teams for chain in (*team, team[0])]


def install_hook(budgeted: Callable[..., Any]) -> None:
    """Make ``pm.sample`` hand calls with a budget or a deadline to ``budgeted``."""
    original = getattr(pm.sample, "_without_anytime", pm.sample)

    @functools.wraps(original)
    def hooked(*args: Any, **kwargs: Any) -> Any:
        times = {name: kwargs.pop(name, None) for name in ("anytime_budget", "deadline")}
        if all(value is None for value in times.values()):
            return original(*args, **kwargs)
        if args:
            raise TypeError(_REFUSALS["draws"])
        return budgeted(**times, **kwargs)

    hooked._without_anytime = original  # type: ignore[attr-defined]
    hooked.__doc__ = f"{original.__doc__}\n    With ``anytime_budget`` or ``deadline``, see ``pymc_anytime.sample``.\n"
    # Pickle finds a function by these names, and importing this module installs the hook in the other process.
    hooked.__module__, hooked.__qualname__ = __name__, "_hooked"
    globals()["_hooked"] = pm.sample = pm.sampling.sample = hooked
