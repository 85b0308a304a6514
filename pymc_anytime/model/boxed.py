"""The likelihood of a model with ``BlackBox`` terms: compiled code on either side of a direct call."""

import math
from typing import Any

import numpy as np

from pymc_anytime.model.functions import evaluate
from pymc_anytime.model.graphs import FlatModel
from pymc_anytime.model.layout import Layout
from pymc_anytime.model.vector_function import VectorFunction


class Boxes:
    """The ``terms`` of a likelihood that a ``BlackBoxOp`` computes."""

    def __init__(self, flat: FlatModel, terms: list[Any], compile_kwargs: dict[str, Any]) -> None:
        inputs = [entry for term in terms for entry in term.owner.inputs]
        with np.errstate(all="ignore"):
            examples = evaluate(flat.on_vector(inputs), {flat.vector: np.nan_to_num(flat.layout.join(flat.example))})
        self._layout = Layout({str(place): example for place, example in enumerate(examples)})
        self._ops = [(term.owner.op, len(term.owner.inputs)) for term in terms]
        self.inputs = VectorFunction(flat, inputs, compile_kwargs, "the inputs of a BlackBox")
        self.vectorized = any(op.vectorized for op, _ in self._ops)
        self.obstacle = f"{self._ops[0][0]} is a Python function"

    def added_to(self, row: np.ndarray, rest: float) -> float:
        """Return the terms at one row plus the ``rest`` of its log-likelihood. None is computed once that is -inf."""
        if rest > -math.inf:
            self.inputs.fill(row, inputs := np.empty(self._layout.size))
            arrays = list(self._layout.split(inputs).values())
            for op, count in self._ops:
                rest, arrays = rest + op.at_point(arrays[:count]) if rest > -math.inf else rest, arrays[count:]
        return rest

    def add_to(self, rows: list[np.ndarray], cells: list[np.ndarray]) -> None:
        """Add the terms to the ``cells`` that hold the rest of some rows' log-likelihood, unless that is zero."""
        inputs, first = np.empty((len(rows), self._layout.size)), 0
        for row, cell, own in zip(rows, cells, inputs, strict=True):
            if cell[0] > -math.inf:
                self.inputs.fill(row, own)
        for op, count in self._ops:
            if possible := [place for place, cell in enumerate(cells) if cell[0] > -math.inf]:
                arrays = list(self._layout.split(inputs[possible]).values())
                for place, value in zip(possible, op.at_points(arrays[first : first + count]), strict=True):
                    cells[place][0] += value
            first += count
