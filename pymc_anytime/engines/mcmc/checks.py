"""The checks of Hamiltonian chains. They count all moves, also those that thinning has left out."""

import math
from collections.abc import Sequence

import numpy as np

from pymc_anytime.diagnostics.finding import DOES_NOT_APPLY, PASSED, Context, Finding, failed
from pymc_anytime.passes.draws import DrawTable

MOST_DIVERGENT = 0.01  # of the moves; where more diverge, the part that NUTS cannot reach may matter
_LOW_BFMI = 0.3  # the limit of Stan and ArviZ


def where_moves_diverge(draws: DrawTable) -> int | None:
    """Return the coordinate in which the draws that stand for divergent moves differ most from the others."""
    weights = draws.statistics.get("divergent_moves", np.zeros(1))
    if not weights.any():
        return None
    positions = draws.rows[:, :-2]
    with np.errstate(all="ignore"):
        shifts = abs(weights @ positions / weights.sum() - positions.mean(axis=0)) / positions.std(axis=0)
    return int(np.nan_to_num(shifts).argmax())


def divergences(share: float, coordinate: int | None, run: Context) -> Finding:
    """Check that few moves diverged."""
    if share <= MOST_DIVERGENT:
        return PASSED
    return failed(
        f"{share:.1%} of the moves of NUTS diverged in {{chains}}{run.above_all(coordinate)}, so the result may lack a "
        "narrow part of the posterior. Raise target_accept, or use a parametrisation with simpler geometry."
    )


def energy(bfmis: Sequence[float]) -> Finding:
    """Check that each chain's energy changes quickly enough to explore the tails."""
    known = [bfmi for bfmi in bfmis if not math.isnan(bfmi)]
    if not known:
        return DOES_NOT_APPLY
    if min(known) >= _LOW_BFMI:
        return PASSED
    return failed(
        f"The energy of a chain changes slowly (its BFMI is {min(known):.2f}), so it may miss the posterior's tails. "
        "ArviZ cannot see this in a thinned trace. Reparametrise, as by a non-centred form."
    )
