"""Silences warnings on one thread, and leaves those of the others alone.

``warnings.catch_warnings`` swaps the filters of the whole process. It would hide another thread's warnings, and leave
the wrong filters behind if the two end out of order. Here one filter serves all threads, and asks the thread that
warns whether it wants silence.
"""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar

from pymc_anytime.runtime.sharing import shared_context

# The silences in force, the innermost last: each with its pattern, and the messages that it has caught.
_silences: ContextVar[tuple[tuple[str, list[str]], ...]] = ContextVar("silences", default=())


class _SilencedPattern:
    """Stands in for a filter's regular expression, of which Python calls only ``match``."""

    pattern = "(?!)"  # matches nothing, for libraries that rebuild the filters in another process

    def match(self, message: str) -> bool:
        for pattern, caught in reversed(_silences.get()):
            if re.match(pattern, message):
                caught.append(message)
                return True
        return False


_FILTER = ("ignore", _SilencedPattern(), Warning, None, 0)  # action, message, category, module and line


def _remove_filter(filters: list[tuple[object, ...]]) -> None:
    with suppress(ValueError):
        filters.remove(_FILTER)


def _put_filter_first() -> None:
    filters = vars(warnings)["filters"]
    if filters[:1] != [_FILTER]:
        _remove_filter(filters)
        filters.insert(0, _FILTER)
    # Python would not ask the filters about a message that it has shown before.
    vars(warnings)["_filters_mutated"]()


@shared_context
def silence_possible() -> Iterator[None]:
    """Keep the filter in place, and so in each copy of the filters that another library makes meanwhile."""
    original = vars(warnings)["filters"]
    _put_filter_first()
    try:
        yield
    finally:
        _remove_filter(original)
        _remove_filter(vars(warnings)["filters"])


@contextmanager
def silenced(pattern: str = "") -> Iterator[list[str]]:
    """Ignore this thread's warnings that begin with a regular expression, and collect their messages."""
    caught: list[str] = []
    with silence_possible():
        _put_filter_first()
        token = _silences.set((*_silences.get(), (pattern, caught)))
        try:
            yield caught
        finally:
            _silences.reset(token)
