"""What the twisted filters of Numba and of JAX share: where they apply, and how they are treated."""

from pymc_anytime.statespace.filters.filter_contract import Filter
from pymc_anytime.statespace.tracing.dynamics import Dynamics

SEARCH_COST = 5.0  # the nominal time of one search for a twist, in small bootstrap filters
_BYTES_AN_ENTRY = 32  # A search holds about four matrices of doubles for each step.
_MOST_BYTES = 2**29  # "auto" tries no search that needs more memory. Each worker needs as much, and it would be slow.


def twist_entries(dynamics: Dynamics) -> int:
    """Return about how many numbers the matrices of a twist have, over all steps."""
    return len(dynamics.grid.times) * (dynamics.dim + dynamics.noises) ** 2


class Twisted(Filter):
    """A particle filter that draws its noise from a Gaussian approximation of the states, given all the data.

    Its twist depends on all the data, so it is not resumable.
    """

    method = "twisted"
    label = "twisted"
    steered = True
    trusted = False
    nominal_cost = 1 + SEARCH_COST

    def __init__(self, dynamics: Dynamics, dtype: str) -> None:
        # Finite differences, and the weights of a twist, need double precision.
        super().__init__(dynamics, "float64")

    @classmethod
    def refusal(cls, dynamics: Dynamics) -> str:
        """Refuse a process whose noise is not all Gaussian."""
        if dynamics.untwistable:
            return f'The twisted filter does not apply to this process: {dynamics.untwistable}. Use "bootstrap".'
        return ""

    @classmethod
    def worth_trying(cls, dynamics: Dynamics) -> bool:
        """Return whether a search for a twist takes little enough memory."""
        return _BYTES_AN_ENTRY * twist_entries(dynamics) <= _MOST_BYTES
