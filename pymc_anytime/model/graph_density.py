"""The density of a model's graphs."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from pymc_anytime.compiled.jit import address_of, cached
from pymc_anytime.compiled.pointers import TuplePointer, loader
from pymc_anytime.core.alarm import discard_if_stopped
from pymc_anytime.model.boxed import Boxes
from pymc_anytime.model.comparison import first_difference, first_difference_with_gradient
from pymc_anytime.model.density import Density
from pymc_anytime.model.graphs import FlatModel, NoGradient
from pymc_anytime.model.prior import Origin
from pymc_anytime.model.signature import SIGNATURE, call_density, call_for_each
from pymc_anytime.model.vector_function import VectorFunction


class _Functions(NamedTuple):
    """Each function's address and handle, room for their values, the count of evaluations, and the last position."""

    base: tuple[int, int]
    likelihood: tuple[int, int]
    both: tuple[int, int]
    scratch: np.ndarray
    tally: np.ndarray
    latest: np.ndarray


_load = loader(_Functions((0, 0), (0, 0), (0, 0), np.empty(0), np.empty(0), np.empty(0)))


def _evaluate(handle: int, row: np.ndarray, gradient: np.ndarray, beta: float) -> None:
    base, likelihood, both, scratch, count, latest = _load(handle)
    dim = len(scratch) - 2
    for j in range(len(latest)):
        latest[j] = row[j]
    if len(gradient):
        row[dim + 1] = beta
        count[0] += 1
        call_density(both[0], (both[1], row, scratch, beta))
        row[dim], row[dim + 1] = scratch[0], scratch[1]
        for j in range(dim):
            gradient[j] = scratch[2 + j]
        return
    call_density(base[0], (base[1], row, scratch, beta))
    row[dim], row[dim + 1] = scratch[0], -math.inf
    if row[dim] > -math.inf:
        count[0] += 1
        call_density(likelihood[0], (likelihood[1], row, scratch, beta))
        row[dim + 1] = scratch[0]


_compiled_evaluate = cached(_evaluate, nogil=False, _nrt=False, no_cpython_wrapper=True)


class GraphDensity(Density):
    """The density of PyTensor graphs. The likelihood is not evaluated outside the prior."""

    def __init__(self, flat: FlatModel, start: Origin, gradients: bool, compile_kwargs: dict[str, Any]) -> None:
        self.dim, self.discrete = flat.layout.size, flat.discrete
        self._boxes = Boxes(flat, start.boxes, compile_kwargs) if start.boxes else None
        self.vectorized, gradients = bool(self._boxes and self._boxes.vectorized), gradients and not self._boxes
        self._base = VectorFunction(flat, [start.base, start.errors[0]], compile_kwargs, "the prior")
        self._likelihood = VectorFunction(flat, [start.unboxed, start.errors[1]], compile_kwargs, "the likelihood")
        self._both = (
            VectorFunction(flat, start[:2], compile_kwargs, "the gradient", gradient=True) if gradients else None
        )
        self.cancels = any(error.owner for error in start.errors)
        # Those of a density that builds on this one. They are compared with PyTensor along with its own.
        self.further_functions: list[VectorFunction] = []
        self._scratch, self._count = np.zeros(2 + self.dim), np.zeros(1)
        self._position = np.zeros(self.dim)
        self._pointer: TuplePointer | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "address": 0, "_pointer": None}

    @property
    def handle(self) -> int:
        """What identifies this density to compiled code."""
        return self._pointer.address if self._pointer else super().handle

    @property
    def evaluations(self) -> int:
        """How often the likelihood has been evaluated in this process."""
        return int(self._count[0])

    @evaluations.setter
    def evaluations(self, count: int) -> None:
        self._count[0] = count

    @property
    def _functions(self) -> list[VectorFunction]:
        return [self._base, self._likelihood] + ([self._boxes.inputs] if self._boxes else [])

    def link_values(self) -> None:
        """Compile all but the gradient."""
        for function in self._functions:
            function.link()
        self.noisy = any(function.noisy for function in self._functions)
        self.obstacle = (self._boxes.obstacle if self._boxes else self._likelihood.obstacle) or self._base.obstacle
        self.interruptible = bool(self.obstacle)
        self.bases(np.empty((0, self.dim)))

    def link_gradient(self) -> None:
        """Compile the gradient, or find that there is none."""
        try:
            if self._both and not self.noisy:
                self._both.link()
        except NoGradient:
            self._both = None

    def differences(self, points: np.ndarray) -> Iterator[tuple[VectorFunction, np.ndarray]]:
        """Yield each function that does not give PyTensor's result at one of some points, with that point."""
        possible = points[np.isfinite(self.bases(points))]
        for function in self._functions + self.further_functions:
            function.link()
            own, is_density = points if function is self._base else possible, function in (self._base, self._likelihood)
            if (point := first_difference(function, own, is_density)) is not None:
                yield function, point
        if self._both and self._both.address and self._both.generated and not self.obstacle:
            point = first_difference_with_gradient(self._both, [self._base, self._likelihood], possible)
            if point is not None:
                yield self._both, point

    def rounding_errors(self, positions: np.ndarray) -> np.ndarray:
        """Return the rounding error at each position, as a multiple of that beyond which it is left out."""
        positions, errors = np.ascontiguousarray(positions), np.zeros((2, len(positions), 2))
        call_for_each(self._base.address, self._base.handle, positions, errors[0])
        if not self._likelihood.obstacle:
            out = np.empty((len(possible := np.flatnonzero(np.isfinite(errors[0, :, 0]))), 2))
            call_for_each(self._likelihood.address, self._likelihood.handle, positions[possible], out)
            errors[1, possible] = out
        return np.asarray(np.nan_to_num(errors[..., 1]).max(axis=0))

    def overflows(self, position: np.ndarray) -> bool:
        """Whether some arithmetic of the likelihood leaves the range of floating point at a position."""
        if not self._likelihood.noisy and self._likelihood.overflows(position):
            return True
        flags: list[str] = []
        with np.errstate(all="ignore", over="call", under="call", call=lambda kind, _: flags.append(kind)):
            if self.obstacle:
                self.at(position)
        return bool(flags)

    def link(self) -> None:
        """Finish compiling in this process, or load from the disk cache."""
        if self.address:
            return
        self.link_values()
        self.link_gradient()
        # A gradient that alone needs Python is not worth losing the compiled loop for.
        if self.noisy or (self._both and self._both.obstacle and not self.obstacle):
            self._both = None
        self.differentiable = self._both is not None
        if self.obstacle:
            super().link()
            return
        self._pointer = TuplePointer(self._workspace())
        self.address = address_of(_compiled_evaluate, SIGNATURE)

    def _workspace(self) -> _Functions:
        functions = [(part.address, part.handle) for part in (self._base, self._likelihood, self._both or self._base)]
        return _Functions(functions[0], functions[1], functions[2], self._scratch, self._count, self._position)

    def write_on(self, latest: np.ndarray) -> None:
        """From now on, copy each position to this array before its likelihood is evaluated."""
        self._position = latest
        if self._pointer:
            self._pointer.replace(self._workspace())

    def reseed(self, rng: np.random.Generator) -> None:
        """Give a noisy density new random streams."""
        for function in self._functions if self.noisy else ():
            function.reseed(rng)

    def base(self, row: np.ndarray) -> float:
        """Return the log density that beta does not multiply."""
        self._base.fill(row, self._scratch[:2])
        return float(self._scratch[0])

    def bases(self, positions: np.ndarray) -> np.ndarray:
        """Return that at many positions."""
        out = np.empty((len(positions), 2))
        call_for_each(self._base.address, self._base.handle, np.ascontiguousarray(positions), out)
        return out[:, 0]

    def evaluate_all(self, rows: list[np.ndarray]) -> None:
        """Fill several rows from their positions, with one call of each vectorised function."""
        if not (self._boxes and self.vectorized):
            return super().evaluate_all(rows)
        for row in rows:
            self._fill_without_boxes(row)
        self._boxes.add_to(rows, [row[self.dim + 1 : self.dim + 2] for row in rows])
        discard_if_stopped()

    def _fill_without_boxes(self, row: np.ndarray) -> float:
        dim, likelihood = self.dim, -math.inf
        self._position[:] = row[:dim]
        row[dim] = base = self.base(row)
        if base > -math.inf:
            self._count[0] += 1
            self._likelihood.fill(row, self._scratch[:2])
            likelihood = float(self._scratch[0])
        row[dim + 1] = likelihood
        return likelihood

    def evaluate(self, row: np.ndarray) -> None:
        """Fill a row from its position."""
        likelihood = self._fill_without_boxes(row)
        if self._boxes:
            row[self.dim + 1] = self._boxes.added_to(row, likelihood)
        discard_if_stopped()

    def differentiate(self, row: np.ndarray, gradient: np.ndarray, beta: float) -> None:
        """Fill a row, and the gradient of base + beta * likelihood."""
        assert self._both is not None
        self._position[:] = row[: self.dim]
        densities = row[self.dim : self.dim + 2]
        densities[:] = self.base(row), beta
        if densities[0] > -math.inf:
            self._count[0] += 1
            self._both.fill(row, self._scratch)
            densities[:], gradient[:] = self._scratch[:2], self._scratch[2:]
        discard_if_stopped()
