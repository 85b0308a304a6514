"""Turns the errors of a function that took a symbolic value for a number into advice on how to write it."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

# What Python, NumPy, pandas and PyTensor say when a symbolic value is taken for a number, and how to write it instead.
_ADVICE = {
    r"^RecursionError": (
        "indexes a tensor by a name, or calls itself without end. Only a dict of states, and the covariate of a "
        "DataFrame, have names"
    ),
    r"only integers, slices|arrays used as indices|indices must be integers or slices|array element with a sequence"
    r"|^(\w*(Key|Index)\w*): (t|u|\w+\.\d)$|pandas": (
        "indexes a NumPy array, a list or a table by a symbolic value. Write z = pma.covariate(z, times) once, and "
        "then z(t). For a whole-numbered time, a unit or a state, pt.as_tensor(z)[t] also works"
    ),
    r"([Ii]ndex|indices) must be integer|must be integers? or boolean|Expected an integer|[Ii]ndex.* (float|integer)": (
        "indexes a tensor by a value that is no whole number, as the time is between whole times. Write "
        "z = pma.covariate(z, times) once, and then z(t)"
    ),
    r"boolean|interpreted as an integer|converted to (a )?Python|(int|float)\(\) argument|must be real number": (
        "takes a symbolic value for a number, as if, while, range, math and the index of a list do. It is called only "
        "once, for all particles. Write a choice with pt.switch, a table with pma.covariate, sub-steps with dt=, "
        "events with pma.JumpProcess, and any other loop in NumPy, with pma.SimulatedProcess"
    ),
}


def _advice_for(error: Exception) -> str | None:
    module = type(error).__module__
    text = f"{module} {error}" if "pandas" in module else f"{type(error).__name__}: {error}"
    for pattern, advice in _ADVICE.items():
        if re.search(pattern, text):
            return advice
    return None


@contextmanager
def advising(role: str) -> Iterator[None]:
    """Explain such an error within the block. ``role`` names the user's function, such as "transition"."""
    try:
        yield
    except Exception as error:
        advice = _advice_for(error)
        if advice is None:
            raise
        message = f"The {role} {advice}."
        if isinstance(error, IndexError):
            raise IndexError(message) from error
        if isinstance(error, ValueError):
            raise ValueError(message) from error
        raise TypeError(message) from error
