"""What a check is given, and what it says."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

USUAL_SHORTFALL = 5.0  # times the budget, where a check cannot extrapolate; that cures most runs in the benchmarks
_LEAST_SHORTFALL = 2.0  # times the budget; a smaller step would be lost in the chance of the next run
_MARGIN = 1.5  # on a forecast, since a run that only just reaches a check's limit fails it half of the time
_MOST_NAMED = 3  # variables in a message; a longer list would bury the advice


class Finding(NamedTuple):
    """A check's verdict on one chain. In its ``message``, "{chains}" stands for the chains that it is about."""

    status: Literal["passed", "failed", "not run"]
    message: str = ""
    warns: bool = False
    shortfall: float = 0.0  # the multiple of its time with which the chain should pass, if time helps
    dead_end: bool = False  # whether this engine would fail the check however long it ran
    chains: tuple[int, ...] = ()  # of the result, that the chain has made; by default, the one at its own place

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
        """Return a clause such as ", above all in tau", or nothing if no coordinate is known to be at fault."""
        return "" if coordinate is None else f", above all in {self.name(coordinate)}"

    def names(self, coordinates: Sequence[int]) -> str:
        """Return the first few of the variables that some coordinates stand for, as in "a, b[2] and c"."""
        names = [self.name(coordinate) for coordinate in coordinates[:_MOST_NAMED]]
        # The coordinates of a variable whose transform mixes its elements all have its name.
        names = list(dict.fromkeys(names))
        if len(coordinates) > _MOST_NAMED:
            names.append("others")
        *first, last = names
        return f"{', '.join(first)} and {last}" if first else last

    def effort(self, shortfall: float) -> str:
        """Return the budget of a run that is this many times as long, or that multiple if there is no budget."""
        multiple = max(shortfall, _LEAST_SHORTFALL)
        if self.seconds == math.inf:
            return f"about {_rounded(multiple)} times the work"
        return f"about {_duration(multiple * self.seconds)}"

    def remedy(self, shortfall: float = USUAL_SHORTFALL) -> str:
        """Return the words that tell the user how to make a run this many times as long."""
        return f"{self.more}, {self.effort(shortfall)}{self.instead}"

    def needs_time(self, problem: str, lacking: float | None = None, otherwise: str = "") -> Finding:
        """Return a failure that more time should cure. Its message states the ``problem`` and the budget needed.

        ``lacking`` is the factor by which the time falls short, if that can be forecast. ``otherwise`` names another
        remedy, such as "priors that are less vague".
        """
        shortfall = USUAL_SHORTFALL if lacking is None else _MARGIN * lacking
        alternative = f", or {otherwise}" if otherwise else ""
        return Finding(
            "failed", f"{problem} Use {self.remedy(shortfall)}{alternative}.", warns=True, shortfall=shortfall
        )
