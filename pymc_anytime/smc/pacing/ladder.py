"""The early passes of a chain: short ones, which give it an answer long before its last pass can."""

from pymc_anytime.moves.quadratic import terms_in
from pymc_anytime.smc.pacing.rounds import DEAR

# The longest takes this share of the chain's time, and each one before it is this many times shorter. Together they
# take a sixteenth. Where a tolerance may end the run, one more takes this share.
_LONGEST, _RATIO, _FOR_A_TOLERANCE = 0.05, 5, 0.125
# Seconds. In less, the Python between the stages leaves no time to move.
_SHORTEST = 0.15
# A pass needs so many evaluations for each dimension and for a few more, or so many for each term of a quadratic
# where they are dear.
_CHEAP_A_DIMENSION, _FEW_MORE, _DEAR_A_TERM = 1000, 5, 50


def early_passes(seconds: float, tolerance: bool) -> list[float]:
    """Return the seconds of all early passes that a chain might make, the shortest first."""
    lengths, length = [_FOR_A_TOLERANCE * seconds] * tolerance, _LONGEST * seconds
    while length >= _SHORTEST:
        lengths, length = [length, *lengths], length / _RATIO
    return [length for length in lengths if length >= _SHORTEST]


def shortest_useful(cost: float, workers: int, dim: int) -> float:
    """Return the seconds that a pass needs, if an evaluation has this cost."""
    evaluations = _DEAR_A_TERM * terms_in(dim) if cost > DEAR else _CHEAP_A_DIMENSION * (dim + _FEW_MORE)
    return evaluations * cost / workers
