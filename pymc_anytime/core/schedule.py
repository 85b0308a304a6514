"""The K+1 schedule: the one rule that makes any Markov kernel anytime.

A chain that is stopped on the clock is more often found in a state that is slow to leave. So K+1
chains take turns, one move each, and a query drops the chain whose move spans the query time. The
other K wait for times that do not depend on their own states, and follow the target.
"""

import math
from collections.abc import Callable
from typing import Any

# A rota is four numbers: the chain being moved; the moves completed; when the active chain's move
# ended (NaN until it has been made); and when the move before it ended.
ACTIVE, COMPLETED, ARRIVAL, DEPARTURE = range(4)


def new_rota(now: float, active: int = 0) -> list[float]:
    """Return the rota of chains that start at ``now``. Compiled code takes it as an array."""
    return [float(active), 0.0, math.nan, now]


def serial_schedule(move: Callable[[Any, int], Any], now: Callable[[Any], float]) -> Callable[..., None]:
    """Bind the rule to ``move(chains, index)`` and ``now(chains)``.

    The result runs as it is in Python, and compiles where both arguments are compiled.
    """

    def rotate(chains: Any, rota: Any, size: int, deadline: float, limit: float) -> None:
        # Returns once the active chain's move has passed `deadline`. That move stays on the rota, so
        # its overrun is charged to the next query. It also returns once `limit` moves are complete.
        active = int(rota[ACTIVE])
        while rota[COMPLETED] < limit:
            if math.isnan(rota[ARRIVAL]):
                move(chains, active)
                rota[ARRIVAL] = now(chains)
            if rota[ARRIVAL] > deadline:
                return
            active = active + 1 if active + 1 < size else 0
            rota[ACTIVE] = active
            rota[COMPLETED] += 1
            rota[DEPARTURE] = rota[ARRIVAL]
            rota[ARRIVAL] = math.nan

    return rotate


def waiting_chains(rota: Any, size: int) -> list[int]:
    """Return the K waiting chains by their place in the rotation, the one moved last first."""
    return [(int(rota[ACTIVE]) - place) % size for place in range(1, size)]
