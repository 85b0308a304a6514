"""The likelihood of a model with ``BlackBox`` terms: compiled code on either side of a direct call."""

import math
from typing import Any, NamedTuple

import numpy as np

from pymc_anytime.model.evaluation.functions import evaluate
from pymc_anytime.model.layout import Layout
from pymc_anytime.model.structure.flat_model import FlatModel
from pymc_anytime.model.vector_function import VectorFunction


class _BlackBoxCall(NamedTuple):
    """A ``BlackBoxOp``, and the place of its ``arguments`` among the inputs of all terms."""

    op: Any
    arguments: slice


class BlackBoxTerms:
    """The ``terms`` of a likelihood that a ``BlackBoxOp`` computes. One compiled function gives all their inputs."""

    def __init__(self, flat: FlatModel, terms: list[Any], compile_kwargs: dict[str, Any]) -> None:
        inputs: list[Any] = []
        self._calls = []
        for term in terms:
            start = len(inputs)
            inputs += term.owner.inputs
            self._calls.append(_BlackBoxCall(term.owner.op, slice(start, len(inputs))))
        with np.errstate(all="ignore"):
            examples = evaluate(flat.on_vector(inputs), {flat.vector: flat.example_position()})
        self._layout = Layout({str(place): example for place, example in enumerate(examples)})
        self.inputs = VectorFunction(flat, inputs, compile_kwargs, "the inputs of a BlackBox")
        self.vectorized = any(call.op.vectorized for call in self._calls)
        self.obstacle = f"{self._calls[0].op} is a Python function"

    def added_to(self, row: np.ndarray, log_likelihood: float) -> float:
        """Return the rest of one row's log-likelihood plus the terms. No term is computed once the sum is -inf."""
        if not log_likelihood > -math.inf:
            return log_likelihood
        inputs = np.empty(self._layout.size)
        self.inputs.fill(row, inputs)
        arrays = list(self._layout.split(inputs).values())
        for op, arguments in self._calls:
            if log_likelihood > -math.inf:
                log_likelihood += op.at_point(arrays[arguments])
        return log_likelihood

    def add_to(self, rows: list[np.ndarray], cells: list[np.ndarray]) -> None:
        """Add the terms to the ``cells`` that hold the rest of some rows' log-likelihood, unless that is -inf."""
        inputs = np.empty((len(rows), self._layout.size))
        for row, cell, row_inputs in zip(rows, cells, inputs, strict=True):
            if cell[0] > -math.inf:
                self.inputs.fill(row, row_inputs)
        for op, arguments in self._calls:
            possible = [place for place, cell in enumerate(cells) if cell[0] > -math.inf]
            if not possible:
                return
            arrays = list(self._layout.split(inputs[possible]).values())
            for place, value in zip(possible, op.at_points(arrays[arguments]), strict=True):
                cells[place][0] += value
