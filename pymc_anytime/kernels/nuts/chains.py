"""Chains of NUTS that take turns, and the records of their moves."""

import math
from typing import NamedTuple

import numpy as np

from pymc_anytime.compiled.waiting import Loop
from pymc_anytime.core.schedule import new_rota
from pymc_anytime.kernels.nuts.dynamics import new_phases
from pymc_anytime.kernels.nuts.transport import Transported, compiled_transport
from pymc_anytime.kernels.nuts.tree import STATISTICS, Forest, rotate_chains, slots_needed
from pymc_anytime.model.density import Density

# The moves of one spell are recorded in about this many numbers, and are no fewer than this.
_NUMBERS, _FEWEST_MOVES = 2**21, 64
# The statistics that are no real numbers.
_TYPES = {"tree_depth": int, "index_in_trajectory": int, "diverging": bool, "reached_max_treedepth": bool}


class Moves(NamedTuple):
    """Some moves in the order of time: where each ended, in a sampler's rows, and its ``STATISTICS``."""

    rows: np.ndarray
    statistics: np.ndarray

    def __getitem__(self, name: str) -> np.ndarray:  # type: ignore[override]
        return self.statistics[:, STATISTICS.index(name)]

    @property
    def log_densities(self) -> np.ndarray:
        """The log density of each row."""
        return np.asarray(self.rows[:, -2] + self.rows[:, -1])

    def named(self) -> dict[str, np.ndarray]:
        """Return copies of the statistics that a result reports, each in its own type."""
        return {name: self[name].astype(_TYPES.get(name, float)) for name in STATISTICS if name != "chain"}

    def part(self, which: slice | np.ndarray) -> "Moves":
        """Return some of them."""
        return Moves(self.rows[which], self.statistics[which])


class Settings(NamedTuple):
    """What a user may say of NUTS. The defaults are PyMC's."""

    target_accept: float = 0.8
    max_treedepth: int = 10


class NUTSChains:
    """Chains at some ``positions`` of the model, with their ``steps``. They move in the coordinates of ``density``.

    All that lasts is read from the records of whole moves, so a move that was abandoned leaves no trace.
    """

    density: Transported

    def __init__(self, positions: np.ndarray, step: float) -> None:
        self.positions, self.size = np.array(positions), len(positions)
        self.steps = np.full(self.size, step)
        self.active = 0
        width = positions.shape[1] + 2 + len(STATISTICS)
        self._records = np.zeros((max(_NUMBERS // width, _FEWEST_MOVES, 2 * self.size), width))

    def add_a_copy(self) -> None:
        """Add the extra chain, which starts where the first is."""
        self.positions, self.steps = (np.concatenate([own, own[:1]]) for own in (self.positions, self.steps))
        self.size += 1
        self.active = 0

    def keep(self, part: slice) -> None:
        """Leave all but some of the chains to other workers."""
        self.positions = self.positions[part]
        self.steps = self.steps[part]
        self.size = len(self.positions)

    @property
    def capacity(self) -> int:
        """The most moves of one spell."""
        return len(self._records) - 1

    def start(self, settings: Settings, gain: float, abandon_at: float, rng: np.random.Generator) -> "NUTSChains":
        """Begin a spell. Its random streams are its own, since an abandoned move draws an unknown amount."""
        rows = np.pad(self.density.coordinates(self.positions), ((0, 0), (0, 2)))
        self._forest = Forest(
            new_phases(self.density, slots_needed(settings.max_treedepth), rng),
            np.ascontiguousarray(rows),
            np.full(self.positions.shape, math.nan),
            self.steps.copy(),
            *(float(gain), float(settings.target_accept), int(settings.max_treedepth), float(abandon_at)),
            self._records,
            np.zeros(1, dtype=np.int64),
        )
        return self

    def rotate(self, rota: np.ndarray, deadline: float, limit: float) -> None:
        """Move the chains in turn, for no more than their ``capacity``."""
        rotate_chains(self._forest, rota, deadline, min(limit, float(self.capacity)))

    @property
    def made(self) -> int:
        """The moves of this spell, with any that ran past its end."""
        return int(self._forest.made[0])

    def take(self, count: int) -> Moves:
        """End a spell with its first ``count`` moves. They are valid until the next spell."""
        moves = Moves(*np.split(self._records[:count], [self.positions.shape[1] + 2], axis=1))
        last = moves.part(slice(-self.size, None))
        chains = last["chain"].astype(int)
        self.positions[chains] = self.density.positions(last.rows)[0]
        self.steps[chains] = last["step_size"]
        self.active = (self.active + count) % self.size
        return moves

    def drop_active(self) -> None:
        """Replace the chain whose move was cut off, which is more often a slow one, by a copy of a waiting chain."""
        self.positions[self.active] = self.positions[self.active - 1]


def _blank() -> Transported:
    density = Density()
    density.dim = 1
    return Transported(density)


def _compile_tree() -> None:
    chains = NUTSChains(np.zeros((2, 1)), 1.0)
    chains.density = _blank()
    chains.start(Settings(), 0, math.inf, np.random.default_rng(0)).rotate(np.array(new_rota(0.0)), 0.0, 0.0)


NUTS_LOOPS = [Loop("NUTS", rotate_chains, _compile_tree), Loop("the coordinates of NUTS", compiled_transport, _blank)]
