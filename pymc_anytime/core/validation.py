"""The class of warnings about a result, and checks that several entry points share."""

import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from numbers import Integral
from types import ModuleType
from typing import Any


class SamplingWarning(UserWarning):
    """A result may be wrong.

    Each message is also kept in the result's attributes, under ``warnings``.
    """


def warn(messages: Sequence[str]) -> None:
    """Raise each message as a warning at the first caller outside this package."""
    frame = sys._getframe()
    level = 1
    while frame.f_back is not None and frame.f_globals.get("__name__", "").startswith("pymc_anytime."):
        frame = frame.f_back
        level += 1
    for message in messages:
        warnings.warn(message, SamplingWarning, stacklevel=level)


def count(value: Any, name: str, least: int = 1) -> int:
    """Return the argument ``name`` as an integer of at least ``least``."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be a whole number, not {value!r}.")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value}.")
    return int(value)


def choice(value: Any, name: str, allowed: tuple[str, ...]) -> str:
    """Return the argument ``name``, which must be one of ``allowed``."""
    if not isinstance(value, str) or value not in allowed:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, allowed))}, not {value!r}.")
    return value


def optional_import(module: str, extra: str) -> ModuleType:
    """Import a module that comes with one of the package's extras."""
    try:
        return import_module(module)
    except ImportError as error:
        raise ImportError(
            f'This needs {module}. Install the "{extra}" extra: pip install "pymc-anytime[{extra}]"'
        ) from error
