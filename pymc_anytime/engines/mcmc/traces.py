"""The draws of Markov chains that take turns, thinned so that they never outgrow a limit."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pymc_anytime.passes.draws import COUNTS, DrawTable, evenly_spaced, joined, thinned_counts


class _Energy:
    """Running sums of one chain's energies over all its moves, since thinning would hide a low BFMI."""

    def __init__(self) -> None:
        self.count = 0
        self.first = math.nan  # the sums are of differences from this, lest they cancel
        self.last = math.nan
        self.total = 0.0
        self.squares = 0.0
        self.squared_jumps = 0.0

    def add(self, energies: np.ndarray) -> None:
        """Take in the chain's next moves."""
        if not self.count:
            self.first = float(energies[0])
            self.last = self.first
        self.count += len(energies)
        self.total += float(np.sum(energies - self.first))
        self.squares += float(np.sum(np.square(energies - self.first)))
        self.squared_jumps += float(np.sum(np.square(np.diff(energies, prepend=self.last))))
        self.last = float(energies[-1])

    def bfmi(self) -> float:
        """Return the Bayesian fraction of missing information (Betancourt, 2016), or NaN without a varying energy."""
        spread = self.squares - self.total**2 / self.count if self.count > 2 else 0.0
        return self.squared_jumps / spread if spread > 0 else math.nan


class Traces:
    """Keeps every ``stride``-th turn of all chains, and doubles the stride whenever there are over ``most`` draws.

    Each kept draw has the statistics of its own move. It also has its ``chain`` and ``turn``, and the running counts of
    that chain's moves and of those that diverged.
    """

    def __init__(self, dim: int, chains: int, most: int) -> None:
        self.chains = chains
        self.most = most
        self.stride = 1
        self.moves_of = np.zeros(chains, dtype=int)
        self.divergent_of = np.zeros(chains, dtype=int)
        self._energies = [_Energy() for _ in range(chains)]
        labels = {name: np.empty(0, dtype=int) for name in ("chain", "turn", *COUNTS)}
        self._parts = [DrawTable(np.empty((0, dim + 2)), labels)]

    def __len__(self) -> int:
        return sum(map(len, self._parts))

    @property
    def moves(self) -> int:
        """The moves of all chains."""
        return int(self.moves_of.sum())

    def add(
        self, first: int, diverging: np.ndarray, energies: np.ndarray, draws_at: Callable[[np.ndarray], DrawTable]
    ) -> None:
        """Take in moves that were made in turn from chain ``first`` on. ``draws_at`` makes those that are kept."""
        count = len(diverging)
        turns = (self.moves + np.arange(count)) // self.chains
        moves_so_far = np.empty(count, dtype=int)
        divergent_so_far = np.empty(count, dtype=int)
        for place in range(min(self.chains, count)):
            chain = (first + place) % self.chains
            own = slice(place, None, self.chains)
            moves_so_far[own] = self.moves_of[chain] + 1 + np.arange(len(turns[own]))
            divergent_so_far[own] = self.divergent_of[chain] + np.cumsum(diverging[own])
            self.moves_of[chain] = moves_so_far[own][-1]
            self.divergent_of[chain] = divergent_so_far[own][-1]
            self._energies[chain].add(energies[own])

        while self.moves > max(self.most, 2 * self.chains) * self.stride:
            self.stride *= 2
            self._parts = [part[part.statistics["turn"] % self.stride == 0] for part in self._parts]
        places = np.flatnonzero(turns % self.stride == 0)
        if len(places):
            draws = draws_at(places)
            labels = {
                "chain": (first + places) % self.chains,
                "turn": turns[places],
                "moves": moves_so_far[places],
                "divergent_moves": divergent_so_far[places],
            }
            self._parts.append(DrawTable(draws.rows, draws.statistics | labels))

    def kept(self) -> DrawTable:
        """Return the draws of all chains in the order of time."""
        if len(self._parts) > 1:
            self._parts = [joined(self._parts)]
        return self._parts[0]

    def places_of(self, chain: int) -> np.ndarray:
        """Return where one chain's draws lie among those that are ``kept``."""
        return np.flatnonzero(self.kept().statistics["chain"] == chain)

    def counts_of(self, name: str) -> np.ndarray:
        """Return one of the ``COUNTS`` for each kept draw.

        Each draw counts its chain's moves since the draw before, and a chain's last draw also those after it.
        """
        totals = self.moves_of if name == "moves" else self.divergent_of
        counts = np.empty(len(self), dtype=int)
        for chain in range(self.chains):
            places = self.places_of(chain)
            so_far = self.kept().statistics[name][places]
            so_far[-1:] = totals[chain]
            counts[places] = np.diff(so_far, prepend=0)
        return counts

    def selected(self, places_by_trace: Sequence[np.ndarray], most: int | None = None) -> DrawTable:
        """Return traces end to end, each given by the places of its draws, and thinned to the ``most`` draws.

        The draws are copied only once, since there may be hundreds of thousands.
        """
        chosen = [evenly_spaced(len(places), most or len(places)) for places in places_by_trace]
        draws = self.kept()[np.concatenate([places[own] for places, own in zip(places_by_trace, chosen, strict=True)])]
        del draws.statistics["chain"]
        del draws.statistics["turn"]
        for name in COUNTS:
            counts = self.counts_of(name)
            thinned = [thinned_counts(counts[places], own) for places, own in zip(places_by_trace, chosen, strict=True)]
            draws.statistics[name] = np.concatenate(thinned)
        return draws

    def bfmi(self, chain: int) -> float:
        """Return a chain's Bayesian fraction of missing information, over all its moves."""
        return self._energies[chain].bfmi()

    def state(self) -> dict[str, Any]:
        """Return as plain data all but the draws that are ``kept``."""
        return {
            "stride": self.stride,
            "moves": self.moves_of.tolist(),
            "divergent": self.divergent_of.tolist(),
            "energies": [vars(energy) for energy in self._energies],
        }

    def restore(self, state: dict[str, Any], kept: DrawTable) -> None:
        """Go back to a ``state`` and its draws."""
        self.stride = state["stride"]
        self.moves_of = np.array(state["moves"])
        self.divergent_of = np.array(state["divergent"])
        for energy, fields in zip(self._energies, state["energies"], strict=True):
            vars(energy).update(fields)
        self._parts = [kept]
