"""Densities that compiled loops can call, whether they are compiled themselves or written in Python.

A density fills a row (see ``target.particles``) from its position, and that is the only time it is evaluated: a noisy
likelihood stays with its particle.
"""

import math
from typing import Any
from weakref import WeakValueDictionary

import numba
import numpy as np
from numba.core.errors import NumbaError

from pymc_anytime.compiled.jit import address_of, cached, caller, from_source
from pymc_anytime.target.functions import GraphFunction, python_only_ops
from pymc_anytime.target.graphs import FlatModel
from pymc_anytime.target.particles import Particles
from pymc_anytime.target.prior import Origin

# (handle, row, gradient, beta). The gradient is of the stage's target, and is empty when not wanted.
SIGNATURE = numba.void(numba.int64, numba.float64[::1], numba.float64[::1], numba.float64)
call_density = caller(SIGNATURE)

_IN_PYTHON: WeakValueDictionary[int, "Density"] = WeakValueDictionary()


def _dispatch(handle: int, row: np.ndarray, gradient: np.ndarray, beta: float) -> None:
    if len(gradient):
        _IN_PYTHON[handle].differentiate(row, gradient, beta)
    else:
        _IN_PYTHON[handle].evaluate(row)


def _call_python(handle: int, row: np.ndarray, gradient: np.ndarray, beta: float) -> None:
    with numba.objmode():
        _dispatch(handle, row, gradient, beta)


_compiled_call_python = cached(_call_python, nogil=False)


class Density:
    """A density in Python. Compiled loops reach it through ``address`` and ``handle``."""

    dim: int
    discrete = 0  # The first coordinates are those of discrete variables.
    carried = 0
    noisy = False
    filtered = False  # Whether it runs particle filters.
    differentiable = False
    obstacle = ""
    # An evaluation that is still running then may give up: its particle will be dropped.
    abandon_at = math.inf
    address = 0
    shared_between_chains = True

    @property
    def width(self) -> int:
        """The length of a row."""
        return self.dim + 2 + self.carried

    @property
    def working_memory(self) -> int:
        """The bytes that an evaluation needs besides its row."""
        return 0

    @property
    def handle(self) -> int:
        """What identifies this density to compiled code."""
        _IN_PYTHON[id(self)] = self
        return id(self)

    def parts(self, rows: np.ndarray) -> Particles:
        """Name the parts of rows."""
        return Particles(rows, self.dim)

    def blank(self, position: np.ndarray) -> np.ndarray:
        """Return a row that is yet to be evaluated."""
        return np.append(position, np.zeros(self.width - self.dim))

    def at(self, position: np.ndarray) -> Particles:
        """Evaluate one position."""
        self.evaluate(row := self.blank(position))
        return self.parts(row)

    def link(self) -> None:
        """Finish compiling in this process."""
        self.address = address_of(_compiled_call_python, SIGNATURE)

    def reset(self) -> None:
        """Forget what a run has changed."""

    def reseed(self, rng: np.random.Generator) -> None:
        """Give a noisy density new random streams."""

    def base(self, row: np.ndarray) -> float:
        """Return the log density that beta does not multiply, without filling the row."""
        raise NotImplementedError

    def evaluate(self, row: np.ndarray) -> None:
        """Fill a row from its position."""
        raise NotImplementedError

    def differentiate(self, row: np.ndarray, gradient: np.ndarray, beta: float) -> None:
        """Fill a row, and the gradient of base + beta * likelihood."""
        raise NotImplementedError


_SOURCE = """
def density(handle, row, gradient, beta):
    if len(gradient):
        {gradient}
    else:
        row[{dim}] = base(row)[0].item()
        row[{dim} + 1] = likelihood(row)[0].item() if row[{dim}] > -inf else -inf
"""
_GRADIENT_SOURCE = """row[{dim} + 1] = beta
        first, second, slope = both(row)
        row[{dim}] = first.item()
        row[{dim} + 1] = second.item()
        for j in range({dim}):
            gradient[j] = slope[j]"""
_FILL_SOURCE = """
def fill(handle, row, out, beta):
    for j, value in enumerate(function(row)[0]):
        out[j] = value
"""


class GraphDensity(Density):
    """The density of PyTensor graphs. The likelihood is not evaluated outside the prior."""

    def __init__(self, flat: FlatModel, start: Origin, gradients: bool, compile_kwargs: dict[str, Any]) -> None:
        self.dim, self.discrete = flat.layout.size, flat.discrete
        base, likelihood = flat.on_vector([start.base, start.likelihood])
        self._functions = {
            "base": GraphFunction([flat.vector], [base], compile_kwargs),
            "likelihood": GraphFunction([flat.vector], [likelihood], compile_kwargs),
        }
        self.noisy = any(function.generators for function in self._functions.values())
        if gradients and not self.noisy and (outputs := flat.with_gradient(start.base, start.likelihood)):
            both = GraphFunction([flat.vector], outputs, compile_kwargs)
            # A gradient that alone needs Python is not worth losing the compiled loop for.
            if self._functions["likelihood"].obstacle or not both.obstacle:
                self._functions["both"] = both
        obstacles = [function.obstacle for function in self._functions.values()]
        self.obstacle = "the likelihood is random" if self.noisy else max(obstacles)
        self._entry: Any = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_entry": None, "address": 0}

    @property
    def differentiable(self) -> bool:  # type: ignore[override]
        """Whether there is a gradient."""
        return "both" in self._functions

    def link(self) -> None:
        """Finish compiling in this process, or load from the disk cache."""
        if self.obstacle:
            super().link()
        elif self._entry is None:
            keys = [function.key for function in self._functions.values()]
            gradient = _GRADIENT_SOURCE.format(dim=self.dim) if self.differentiable else "pass"
            names = {name: function.jitted for name, function in self._functions.items()} | {"inf": math.inf}
            source = _SOURCE.format(dim=self.dim, gradient=gradient)
            self._entry = from_source(source, "density", names, None if None in keys else str(keys), nogil=False)
            try:
                with python_only_ops():
                    self.address = address_of(self._entry, SIGNATURE)
            except NumbaError:
                if not self.differentiable:
                    raise
                del self._functions["both"]
                self._entry = None
                self.link()

    def reseed(self, rng: np.random.Generator) -> None:
        """Give a noisy density new random streams."""
        if self.noisy:
            for function in self._functions.values():
                function.reseed(rng)

    def base(self, row: np.ndarray) -> float:
        """Return the log density that beta does not multiply."""
        return float(self._functions["base"](row)[0])

    def evaluate(self, row: np.ndarray) -> None:
        """Fill a row from its position."""
        row[self.dim] = self.base(row)
        row[self.dim + 1] = self._functions["likelihood"](row)[0] if row[self.dim] > -math.inf else -math.inf

    def differentiate(self, row: np.ndarray, gradient: np.ndarray, beta: float) -> None:
        """Fill a row, and the gradient of base + beta * likelihood."""
        row[self.dim : self.dim + 2] = self.base(row), beta
        if row[self.dim] > -math.inf:
            row[self.dim], row[self.dim + 1], gradient[:] = self._functions["both"](row)


class VectorFunction(Density):
    """A vector that depends on the position. It is called as a density is, and comes in the gradient's place."""

    def __init__(self, vector: Any, output: Any, compile_kwargs: dict[str, Any]) -> None:
        self._function = GraphFunction([vector], [output], compile_kwargs)
        self.obstacle = self._function.obstacle
        self._entry: Any = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_entry": None}

    def link(self) -> None:
        """Finish compiling in this process, or load from the disk cache."""
        if self.obstacle:
            super().link()
            return
        self._entry = from_source(
            _FILL_SOURCE, "fill", {"function": self._function.jitted}, self._function.key, nogil=False
        )
        self.address = address_of(self._entry, SIGNATURE)

    def fill(self, row: np.ndarray, out: np.ndarray) -> None:
        """Write the vector at a row's position."""
        if self._entry is None:
            (out[:],) = self._function(row)
        else:
            self._entry(0, row, out, 1.0)

    def differentiate(self, row: np.ndarray, gradient: np.ndarray, beta: float) -> None:
        """Write the vector at a row's position."""
        self.fill(row, gradient)
