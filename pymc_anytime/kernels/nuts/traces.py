"""The draws of some chains that take turns, thinned so that they never outgrow a limit."""

import numpy as np

from pymc_anytime.kernels.nuts.chains import Moves
from pymc_anytime.kernels.nuts.transport import Transported
from pymc_anytime.kernels.nuts.tree import STATISTICS


class Traces:
    """Keeps every ``stride``-th turn of all chains, and doubles the stride whenever there are over ``most`` draws.

    A row is the model's position, then its log density and a zero.
    """

    def __init__(self, dim: int, chains: int, most: int, stride: int = 1) -> None:
        self._chains, self._most, self.stride = chains, max(most, 2 * chains), stride
        self._parts, self._turns = [Moves(np.empty((0, dim + 2)), np.empty((0, len(STATISTICS))))], [np.empty(0, int)]
        self.moves = 0

    def __len__(self) -> int:
        return sum(map(len, self._turns))

    def add(self, moves: Moves, density: Transported) -> None:
        """Take in the next moves, which were made in these coordinates."""
        turns, self.moves = (self.moves + np.arange(len(moves.rows))) // self._chains, self.moves + len(moves.rows)
        while self.moves > self._most * self.stride:
            self.stride *= 2
            kept = [own % self.stride == 0 for own in self._turns]
            self._parts = [part.part(own) for part, own in zip(self._parts, kept, strict=True)]
            self._turns = [part[own] for part, own in zip(self._turns, kept, strict=True)]
        moves = moves.part(chosen := turns % self.stride == 0)
        positions, log_volumes = density.positions(moves.rows)
        log_densities = moves.log_densities - log_volumes
        self._parts.append(moves._replace(rows=np.column_stack([positions, log_densities, np.zeros(len(positions))])))
        self._turns.append(turns[chosen])

    def kept(self) -> Moves:
        """Return the draws in the order of time."""
        if len(self._parts) > 1:
            self._parts = [Moves(*map(np.concatenate, zip(*self._parts, strict=True)))]
            self._turns = [np.concatenate(self._turns)]
        return self._parts[0]
