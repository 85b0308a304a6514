"""Decides when to give up on a likelihood that has been zero at every draw, and says why."""

from typing import cast

import numpy as np

from pymc_anytime.kernels.metropolis import INFINITE_LIKELIHOOD
from pymc_anytime.model.density import Density
from pymc_anytime.passes.evaluator import Evaluator
from pymc_anytime.passes.filter_sizes import explain_failure
from pymc_anytime.passes.products import Interrupted
from pymc_anytime.statespace.filtered_density import FilteredDensity

_HOPELESS_DRAWS = 100_000  # if so many are all impossible, the possible region is too small to fill a population
_HOPELESS_SLOW_DRAWS = 1000  # the limit for a slow likelihood, for which the larger one would take hours
_SLOW_SECONDS = 10.0  # after which the smaller number holds, so that a faulty model shows itself soon


def hopeless(draws: int, seconds: float) -> bool:
    """Return whether to give up after this many impossible draws, so that the error comes soon."""
    return draws > _HOPELESS_DRAWS or (draws > _HOPELESS_SLOW_DRAWS and seconds > _SLOW_SECONDS)


def failure(positions: np.ndarray, density: Density, evaluator: Evaluator) -> Exception:
    """Return what to raise where no draw of a pass was possible. The ``positions`` are this worker's."""
    counts = evaluator.tally.collect()
    draws = evaluator.group.count(len(positions))
    if counts.slow or not draws:
        # The time ran out, which says nothing against the model.
        return Interrupted()
    if not (evaluator.allowance.last or hopeless(draws, evaluator.now())):
        # A longer pass may yet find a possible draw.
        return Interrupted()
    if counts.overflow:
        return ValueError(INFINITE_LIKELIHOOD)

    causes = f"{counts.invalid_draws} were NaN"
    if counts.timeouts:
        causes += f", and evaluation_timeout cut off {counts.timeouts}"
    of_filters = explain_failure(cast(FilteredDensity, density), positions, 0) if density.filtered else ""
    return ValueError(
        f"None of the {max(draws, counts.prior_draws)} starting particles has a finite log density ({causes})"
        f"{of_filters}. Check that the data are possible under the model with model.debug(), or use priors, or a "
        "start, where the likelihood is not zero."
    )
