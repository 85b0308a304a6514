"""When the scouts of an archive are sent out, and what they have to show for it."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_anytime.core.group import Group
from pymc_anytime.model.density import Density
from pymc_anytime.surrogate.explorer import Explorer
from pymc_anytime.surrogate.scouting import Scout, best_point
from pymc_anytime.trust.doubts import FEWEST_PARTICLES

# An errand takes at most this share of the evaluations, if this share of the time has not yet passed.
_SHARE, _LATEST = 0.12, 0.7
# With fewer climbs, other modes have not been looked for.
_FEWEST_CLIMBS = 3


class Errands:
    """Each is run once. The ``trail`` holds particles of an earlier pass, from which scouts can start too."""

    def __init__(self, explorer: Explorer, density: Density, group: Group, trail: Sequence[np.ndarray]) -> None:
        self._explorer, self._noisy, self._group, self._trail = explorer, density.noisy, group, trail
        self._scout = Scout(lambda points: density.parts(density.rows_at(points)).target())
        self._sent: set[str] = set()
        self._summits: list[Any] = []

    def send(self, beta: float, stuck: bool, worth: float, passed: float, evaluations: float) -> None:
        """Climb to a peak if beta is ``stuck``, and at beta = 1 to the modes that were left behind.

        The archive is ``worth`` so many draws. Of the chain's time for so many ``evaluations``, a share has ``passed``.
        """
        group, scout, errand = self._group, self._scout, "behind" if beta == 1 else "ahead" if stuck else None
        if errand and errand not in self._sent and not self._noisy and passed < _LATEST:
            self._sent.add(errand)
            explorer = self._explorer
            starts = explorer.starting_points(self._trail) if errand == "behind" else [best_point(explorer.archive)]
            scout.send(starts[group.rank :: group.size], _SHARE * evaluations / min(group.size, max(len(starts), 1)))
        elif scout.cut_short and errand == "behind" and "further" not in self._sent and worth > 2 * FEWEST_PARTICLES:
            # With enough draws in hand, evaluations are better spent on finishing the search.
            self._sent.add("further")
            scout.send([], (scout.finished * group.size < _FEWEST_CLIMBS) * _SHARE * evaluations / group.size)

    def step(self) -> bool:
        """Let this worker's scout make a step, if it has any to make."""
        if busy := self._scout.busy:
            self._summits += self._scout.step(self._explorer.at_home)
        return busy

    def take_summits(self) -> list[Any]:
        """Return the modes that it has found since the last time."""
        summits, self._summits = self._summits, []
        return summits

    def unsearched(self) -> bool:
        """Return whether the scouts of all workers ran out of evaluations before they had looked for other modes."""
        cut_short, climbs = self._group.sum(np.array([self._scout.cut_short, self._scout.finished], dtype=float))
        return bool("behind" in self._sent and cut_short and climbs < _FEWEST_CLIMBS)
