"""What a check is given, and what it says."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np


@dataclass(frozen=True, kw_only=True)
class Context:
    """What is known of a run besides its chains' records."""

    dim: int
    noisy: bool = False
    discrete: bool = False
    more: str = "a larger anytime_budget"  # how to get more particles and moves
    quieter: str = "Raise n_particles"  # how to get less noise from the filters
    describe: Callable[[np.ndarray], str] = str  # names the values at a position


class Finding(NamedTuple):
    """A check's verdict on one chain. In its ``message``, "{chains}" stands for the chains that it is about."""

    status: Literal["passed", "failed", "not run"]
    message: str = ""
    warns: bool = False


PASSED = Finding("passed")
# The check is for another engine, or for another kind of model.
DOES_NOT_APPLY = Finding("not run")


def failed(message: str) -> Finding:
    """Return the finding that the result may be wrong, and what to change."""
    return Finding("failed", message, warns=True)


def not_run(message: str, warns: bool = False) -> Finding:
    """Return the finding that a check applies but could not be made. The user is told, or else the log is."""
    return Finding("not run", message, warns)
