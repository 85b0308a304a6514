"""What a check is given, and what it says."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

USUAL_SHORTFALL = 5.0  # times the budget, where a check cannot extrapolate; that cures most runs in the benchmarks
_LEAST_SHORTFALL = 2.0  # times the budget; a smaller step would be lost in the chance of the next run
_MARGIN = 1.5  # on a forecast, since a run that only just reaches a check's limit fails it half of the time


class Finding(NamedTuple):
    """A check's verdict on one chain. In its ``message``, "{chains}" stands for the chains that it is about."""

    status: Literal["passed", "failed", "not run"]
    message: str = ""
    warns: bool = False
    shortfall: float = 0.0  # the multiple of its time with which the chain should pass, if time helps
    dead_end: bool = False  # whether this engine would fail the check however long it ran

    @property
    def wants_time(self) -> bool:
        """Whether the check failed, and more time should cure that."""
        return self.status == "failed" and self.shortfall > 0


PASSED = Finding("passed")
# The check is for another engine, or for another kind of model.
DOES_NOT_APPLY = Finding("not run")


def failed(message: str) -> Finding:
    """Return the finding that the result may be wrong, for a reason that time does not cure."""
    return Finding("failed", f"{message} More time will not help.", warns=True, dead_end=True)


def not_run(message: str, warns: bool = False) -> Finding:
    """Return the finding that a check applies but could not be made. Unless it ``warns``, it goes to the log."""
    return Finding("not run", message, warns)


def _rounded(value: float) -> str:
    """Return a number with two significant digits, and without an exponent where it is of an ordinary size."""
    two_digits = float(f"{value:.2g}")
    return f"{two_digits:g}"


def _duration(seconds: float) -> str:
    """Return a time in the largest unit of which it has at least two."""
    minutes = seconds / 60
    hours = minutes / 60
    if hours >= 2:
        return f"{_rounded(hours)} h"
    if minutes >= 2:
        return f"{_rounded(minutes)} min"
    return f"{_rounded(seconds)} s"


@dataclass(frozen=True, kw_only=True)
class Context:
    """What is known of a run besides its chains' records."""

    dim: int
    noisy: bool = False  # whether the density cannot be evaluated again, as with a particle filter or PyMC's steps
    discrete: bool = False
    seconds: float = math.inf  # that the run had, if it had a limit
    more: str = "a larger anytime_budget"  # how to get more particles and moves
    instead: str = ""  # what would do as well, as in ", or fewer chains"
    quieter: str = "Raise n_particles"  # how to get less noise from the filters
    describe: Callable[[np.ndarray], str] = str  # gives the variables' values at a position
    name: Callable[[int], str] = str  # gives the element of a variable that a coordinate stands for

    def above_all(self, coordinate: int | None) -> str:
        """Return the words that name the variable at fault, if one is known."""
        return "" if coordinate is None else f", above all in {self.name(coordinate)}"

    def remedy(self, shortfall: float = USUAL_SHORTFALL) -> str:
        """Return the words for a run that is this many times as long."""
        if self.seconds == math.inf:
            return f"{self.more}{self.instead}"
        return f"{self.more}, about {_duration(max(shortfall, _LEAST_SHORTFALL) * self.seconds)}{self.instead}"

    def needs_time(self, problem: str, lacking: float | None = None, otherwise: str = "") -> Finding:
        """Return the finding that the result may be wrong, as some measure must still grow by the factor ``lacking``.

        The user may ``otherwise`` do something else, which is named as in "priors that are less vague".
        """
        shortfall = USUAL_SHORTFALL if lacking is None else _MARGIN * lacking
        alternative = f", or {otherwise}" if otherwise else ""
        return Finding(
            "failed", f"{problem} Use {self.remedy(shortfall)}{alternative}.", warns=True, shortfall=shortfall
        )
