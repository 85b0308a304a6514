"""Completes positions with draws of the variables that ``model.summing`` has summed out."""

from typing import Any

import numpy as np

from pymc_anytime.model.comparison import first_difference
from pymc_anytime.model.graphs import FlatModel
from pymc_anytime.model.vector_function import VectorFunction

# This many draws show whether a sum is cut short. Its last term may have this chance, as tens of them make a tail.
_JUDGED, _NEGLIGIBLE = 200, 1e-4


class Completion:
    """It takes the model that is ``completed``. With nothing summed out, it changes nothing."""

    def __init__(self, completed: FlatModel, compile_kwargs: dict[str, Any]) -> None:
        self._example = np.nan_to_num(completed.layout.join(completed.example))
        self._variables = [
            (
                each._replace(rv=each.rv.name, value=None, table=None),
                slice(*completed.layout.slots[each.value.name][:2]),
                VectorFunction(completed, [each.distribution_function()], compile_kwargs, f"draws of {each.rv.name!r}"),
            )
            for each in completed.summed
        ]

    def link(self) -> None:
        """Finish compiling in this process."""
        for *_, function in self._variables:
            function.link()

    def verify(self, positions: np.ndarray) -> None:
        """Leave to PyTensor's linker whatever differs from PyTensor's result at some positions."""
        for *_, function in self._variables:
            if first_difference(function, self(positions, np.random.default_rng(0)), log_density=False) is not None:
                function.distrust()

    def _complete(self, positions: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Also return each variable's expected number of units at its last candidate."""
        rows, tops = np.tile(np.append(self._example, [0, 0]), (len(positions), 1)), np.zeros(len(self._variables))
        rows[:, : positions.shape[1]] = positions
        for place, (summed, slot, function) in enumerate(self._variables):
            sums = np.empty((len(summed.candidates), slot.stop - slot.start))
            for row, uniforms in zip(rows, rng.random((len(rows), sums.shape[1])), strict=True):
                function.fill(row, sums.reshape(-1))
                row[slot] = summed.candidates[0] + (sums < uniforms * sums[-1]).sum(axis=0)
                tops[place] += summed.cut and (1 - sums[-2] / sums[-1]).sum() / len(rows)
        return rows[:, :-2], tops

    def __call__(self, positions: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Return the positions, each followed by a draw of those variables."""
        return self._complete(positions, rng)[0] if self._variables else positions

    def cut_sums(self, draws: np.ndarray) -> list[str]:
        """Return a warning for each count that reaches the end of its sum at some draws of the posterior."""
        if not any(summed.cut for summed, *_ in self._variables):
            return []
        tops = self._complete(draws[:: 1 + len(draws) // _JUDGED], np.random.default_rng(0))[1]
        return [
            f"{summed.rv!r} was summed over 0 to {summed.candidates[-1]}, and the posterior reaches beyond that, so "
            "the result lacks a tail. Give it a larger bound with pm.Truncated(..., upper=...), or a prior that rules "
            "out such counts."
            for (summed, *_), chance in zip(self._variables, tops, strict=True)
            if chance > _NEGLIGIBLE
        ]
