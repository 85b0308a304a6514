"""Makes sure that a worker which was not forked computes the same model as its caller.

It imports the model's modules anew, so it lacks whatever the program has changed in them since. No list of settings
can cover that, so the two compare the log density at one point. MPI ranks are compared by ``storage.identity``.
"""

from collections.abc import Callable, Sequence

import numpy as np

from pymc_anytime.core.alarm import abandonable
from pymc_anytime.core.clock import Abandoned, Clock
from pymc_anytime.workers.worker import Job

LONGEST_FIRST_CALL = 20.0  # seconds; a likelihood may compile itself at its first call
_TOLERANCE = 1e-3  # nats by which two log densities may differ; so little would not show in any posterior
_ROUNDING = 1e-7  # the share of a log density by which a long sum may differ besides
# The comparison is made at the initial point plus noise. The initial point itself has many zeros, which would hide
# differences. The noise is standard normal times the first of these factors that stays within the support.
_NUDGES = (0.1, -0.1, 0.001, 0.0)
_MOST_REPEATS = 1000  # of an evaluation, to find noise; a likelihood with few values can repeat one by chance
_REPEAT_TIME = 2.0  # seconds for those repeats, after the first


def log_density_near(position: np.ndarray, discrete: int, log_density: Callable[[np.ndarray], float]) -> float:
    """Return the log density at a fixed point near a position, with the same first ``discrete`` coordinates.

    Outside the support all models agree, so the point is moved until the value is finite.
    """
    steps = np.random.default_rng(0).standard_normal(len(position))
    steps[:discrete] = 0
    for nudge in _NUDGES:
        value = log_density(position + nudge * steps)
        if np.isfinite(value):
            break
    return value


def compared_value(job: Job) -> float | None:
    """Return a job's log density, or None if it fails or stalls. The run deals with such points, if it meets any."""
    clock = Clock()

    def quietly() -> float | None:
        with np.errstate(all="ignore"):
            return job.log_density()

    try:
        return abandonable(quietly, clock, clock.now() + job.comparison_seconds)
    except (Abandoned, Exception):
        return None


def _agree(first: float, second: float) -> bool:
    return bool(np.isclose(first, second, rtol=_ROUNDING, atol=_TOLERANCE, equal_nan=True))


def _is_repeatable(value: float, evaluate: Callable[[], float | None]) -> bool:
    clock = Clock()
    end = clock.now() + _REPEAT_TIME
    for _ in range(_MOST_REPEATS):
        again = evaluate()
        if again is None or not _agree(again, value):
            return False
        if clock.now() > end:
            break
    return True


def require_agreement(theirs: Sequence[float | None], evaluate: Callable[[], float | None]) -> None:
    """Raise if a worker's log density is not what ``evaluate()`` gives here, unless repeats show that to be noise.

    A hang in the caller cannot be ended, so it evaluates only after a worker has done so safely.
    """
    found = [value for value in theirs if value is not None]
    own = evaluate() if found else None
    if own is None:
        return
    different = [value for value in found if not _agree(value, own)]
    if different and _is_repeatable(own, evaluate):
        raise RuntimeError(
            f"A worker computes another model than this process: at one point its log density is {different[0]:.10g}, "
            f"and here it is {own:.10g}. Workers that are not forked import the likelihood's modules anew, so they "
            "lack the data and settings that the program has put there since, and draw unseeded data again. Pass those "
            "to the function, as with functools.partial, or set them when its module is imported, or use cores=1."
        )
