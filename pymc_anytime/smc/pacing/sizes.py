"""How large a population should be, given the moves that its stage can afford. Nothing here reads a clock.

More particles cut the error only while each makes enough moves to forget its parent, so a stage holds as many as it
can decorrelate.
"""

import math

import numpy as np

# A population is never shrunk below this size: fewer particles cannot choose a temperature.
SMALLEST = 20
# A population or a batch of prior draws grows by no more than this factor, lest a wrong cost overrun the deadline.
MOST_GROWTH = 8
FEWEST_MOVES = 2.0

# Prior draws take this share of the time while almost none is possible, and otherwise.
_SEARCHING, _USUAL = 0.5, 0.03
# The draws of a warm start take this share if they are a good importance sample, which no move could improve on.
DIRECT = 0.7
# No draw will be possible if so many were not, or so many in so many seconds.
_HOPELESS, _HOPELESS_IF_SLOW, _SLOW = 100_000, 1000, 10.0
# A stage holds at least this multiple of the root of its moves.
_FITTABLE = 3
# The last stage gives this share of its time to moves, and each particle this multiple of the usual moves.
_FINAL_MOVING, _FINAL_MOVES = 0.75, 2.0
# Correlations are read and aimed at only within these ranges, outside which their logarithm says little.
_HIGHEST_SEEN, _AIMS = 0.97, (1e-4, 0.9)


def first_share(alive: int) -> float:
    """Return the share of the time for prior draws, of which so many have a likelihood so far."""
    return _SEARCHING if alive < SMALLEST else _USUAL


def hopeless(have: int, alive: int, seconds: float) -> bool:
    """Return whether to give up on a likelihood that is zero at all draws, so that the error comes soon."""
    return alive == 0 and (have > _HOPELESS or (have > _HOPELESS_IF_SLOW and seconds > _SLOW))


def first_guess_of_moves(dim: int) -> float:
    """Return the moves that decorrelate a stage, before any is measured: a few, and one more for five dimensions."""
    return 4 + dim / 5


def moves_to_decorrelate(moves: float, correlation: float, aim: float) -> float:
    """Return the moves that would have left the correlation ``aim``, if it falls exponentially."""
    log_aim = math.log(np.clip(aim, *_AIMS))
    return moves * log_aim / math.log(np.clip(correlation, math.exp(2 * log_aim), _HIGHEST_SEEN))


def stage_size(moves: float, wanted: float, size: int) -> int:
    """Return the population of a stage that affords ``moves`` in all, where each particle has ``wanted`` so many."""
    # Where mixing is out of reach, a population too small to fit a proposal to is the worse evil.
    fittable = min(moves / FEWEST_MOVES, _FITTABLE * math.sqrt(moves))
    return int(min(max(moves / wanted, fittable, min(size, SMALLEST)), MOST_GROWTH * size))


def final_size(moves: float, wanted: float, size: int, draws: int) -> int:
    """Return the population of the last stage, which makes the ``draws``."""
    thorough = _FINAL_MOVING * moves / (_FINAL_MOVES * wanted)
    if thorough >= draws:
        return int(min(thorough, max(draws, MOST_GROWTH * size)))
    # To come nearer to the draws that were asked for, the particles make only the usual moves.
    return int(min(draws, max(_FINAL_MOVES * thorough, min(size, moves / 3), min(size, SMALLEST))))
