"""Decides when to give up on a likelihood that has been zero at every draw, and says why."""

from typing import cast

import numpy as np

from pymc_anytime.kernels.metropolis import INFINITE_LIKELIHOOD
from pymc_anytime.model.density import Density
from pymc_anytime.passes.evaluator import Evaluator
from pymc_anytime.passes.filter_sizes import explain_failure
from pymc_anytime.passes.sample import Interrupted
from pymc_anytime.statespace.filtered_density import FilteredDensity

# No draw will be possible if this many were not, or this many in this many seconds.
_HOPELESS, _HOPELESS_IF_SLOW, _SLOW = 100_000, 1000, 10.0


def hopeless(draws: int, seconds: float) -> bool:
    """Return whether to give up after this many impossible draws, so that the error comes soon."""
    return draws > _HOPELESS or (draws > _HOPELESS_IF_SLOW and seconds > _SLOW)


def failure(positions: np.ndarray, density: Density, evaluator: Evaluator) -> Exception:
    """Return what to raise where no draw of a pass was possible. The ``positions`` are this worker's."""
    counts, draws = evaluator.tally.collect(), evaluator.group.count(len(positions))
    if counts.slow or not draws or not (evaluator.allowance.last or hopeless(draws, evaluator.now())):
        return Interrupted()
    if counts.overflow:
        return ValueError(INFINITE_LIKELIHOOD)
    causes = f"{counts.invalid_draws} were NaN" + f", and evaluation_timeout cut off {counts.timeouts}" * bool(
        counts.timeouts
    )
    more = explain_failure(cast(FilteredDensity, density), positions, 0) if density.filtered else ""
    return ValueError(
        f"None of the {max(draws, counts.prior_draws)} starting particles has a finite log density ({causes}){more}. "
        "Check that the data are possible under the model with model.debug(), or use priors, or a start, where the "
        "likelihood is not zero."
    )
