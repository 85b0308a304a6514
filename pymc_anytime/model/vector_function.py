"""A vector that depends on a particle's position, compiled by the quickest means that its graph allows."""

import logging
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from numba.core.errors import NumbaError

from pymc_anytime.compiled.jit import address_of, from_source, source_digest
from pymc_anytime.model.codegen.routine import Routine
from pymc_anytime.model.codegen.separation import Separated, separate
from pymc_anytime.model.density import Density
from pymc_anytime.model.functions import GraphFunction, python_only_ops, simplified, uses_numba
from pymc_anytime.model.graphs import FlatModel, Flattening, NoGradient
from pymc_anytime.model.signature import SIGNATURE, call_at

_log = logging.getLogger("pymc.anytime")

_FILL_SOURCE = """
def fill(handle, row, out, beta):
    for j, value in enumerate(function(row)[0]):
        out[j] = value
"""
# The keys of graphs that only PyTensor can compile.
_unfit: set[str] = set()


def _finish(flattening: Flattening, gradient: bool, checks: bool, outputs: Sequence[Any]) -> tuple[Any, Any]:
    return flattening.vector, simplified([flattening.joined(outputs, gradient)], checks, vector_math=True)[0]


class VectorFunction(Density):
    """Graphs of a model's value variables, end to end. It is called as a density is, and comes in the gradient's place.

    With ``gradient``, the graphs are base and likelihood, and the gradient of a stage's target follows them.
    """

    def __init__(
        self, flat: FlatModel, outputs: Sequence[Any], compile_kwargs: dict[str, Any], gradient: bool = False
    ) -> None:
        self._flattening, self._outputs, self._gradient = flat.flattening, list(outputs), gradient
        self._compile_kwargs, self._checks = compile_kwargs, flat.model.check_bounds
        self._separated: Separated | None = None
        self._function: GraphFunction | None = None
        self._code: Any = None
        if uses_numba(compile_kwargs) and not compile_kwargs.keys() - {"mode"}:
            try:
                self._separated = separate(outputs, flat.values)
            except Exception as error:
                _log.debug("PyTensor compiles the whole graph, because of %s.", error)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_code": None, "address": 0}

    @property
    def handle(self) -> int:
        """What identifies this function to compiled code."""
        return self._code.handle if isinstance(self._code, Routine) else super().handle

    def link(self) -> None:
        """Finish compiling in this process, or load from the disk cache."""
        if self.address:
            return
        if self._separated is not None:
            self._write(self._separated)
        if not self.address:
            self._leave_to_pytensor()

    def _write(self, graph: Separated) -> None:
        flattening = self._flattening
        key = f"{flattening.layout.slots}{self._gradient}{self._checks}{source_digest(__name__)}"
        if graph.key + key in _unfit:
            return
        try:
            with python_only_ops():
                finish = partial(_finish, flattening, self._gradient, self._checks)
                self._code = Routine(graph, finish, key, flattening.layout.size + 2)
            self.address = self._code.address
        except NoGradient:
            raise
        except Exception as error:  # If the graph itself is at fault, PyTensor will say how.
            _log.debug("PyTensor compiles the whole graph, because of %s.", error, exc_info=True)
            _unfit.add(graph.key + key)

    def _leave_to_pytensor(self) -> None:
        if self._function is None:
            output = self._flattening.joined(self._outputs, self._gradient)
            self._function = GraphFunction([self._flattening.vector], [output], self._compile_kwargs)
        function = self._function
        self.noisy = bool(function.generators)
        self.obstacle = "the likelihood is random" if self.noisy else function.obstacle
        if self.obstacle:
            super().link()
            return
        self._code = from_source(_FILL_SOURCE, "fill", {"function": function.jitted}, function.key, nogil=False)
        try:
            with python_only_ops():
                self.address = address_of(self._code, SIGNATURE)
        except NumbaError as error:
            raise (NoGradient() if self._gradient else error) from None

    def reseed(self, rng: np.random.Generator) -> None:
        """Give a noisy function new random streams."""
        if self._function is not None:
            self._function.reseed(rng)

    def fill(self, row: np.ndarray, out: np.ndarray) -> None:
        """Write the vector at a row's position."""
        if self.obstacle:
            assert self._function is not None
            (out[:],) = self._function(row)
        else:
            call_at(self.address, self.handle, row, out)

    def differentiate(self, row: np.ndarray, gradient: np.ndarray, beta: float) -> None:
        """Write the vector at a row's position."""
        self.fill(row, gradient)
