"""Densities that compiled loops can call, whether they are compiled themselves or written in Python.

A density fills a row (see ``model.particles``) from its position, and that is the only time it is evaluated: a noisy
likelihood stays with its particle.
"""

import math
from collections.abc import Callable, Sequence
from weakref import WeakValueDictionary

import numba
import numpy as np

from pymc_anytime.compiled.jit import address_of, cached
from pymc_anytime.model.particles import Particles
from pymc_anytime.model.signature import SIGNATURE, call_at

# The densities that compiled code calls back, by their handles.
_IN_PYTHON: WeakValueDictionary[int, "Density"] = WeakValueDictionary()


def _dispatch(handle: int, row: np.ndarray, gradient: np.ndarray, beta: float) -> None:
    # The handle zero serves only to compile the way into Python.
    if not handle:
        return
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

    dim: int  # the number of coordinates of a position
    discrete = 0  # how many of the first coordinates are those of discrete variables
    carried = 0  # how many numbers follow the two log densities in a row
    noisy = False  # whether the likelihood is a random estimate
    filtered = False  # whether it runs particle filters
    differentiable = False
    vectorized = False  # whether `rows_at` is quicker for many positions at once
    block = 1  # the most rows that `evaluate_block` should fill in lockstep
    launch_sizes: Sequence[int] = (1,)  # numbers of rows that fill the launches of a device, the fewest first
    device_bytes = math.inf  # that a worker's rows may take, if a device has to keep them
    data_rows = 0  # of the likelihood, if they are so many that it sweeps them in blocks
    batch = 1  # how many rows `fill_batch` takes at less cost for each than one alone has
    evaluations = 0  # of the likelihood, in this process
    obstacle = ""  # why an evaluation needs Python, if it does
    interruptible = False  # whether an evaluation runs the user's Python code, which can be abandoned
    # An evaluation that is still running at this time may give up, since its particle will be dropped.
    abandon_at = math.inf
    address = 0  # of the compiled function, once it is linked
    shared_between_chains = True  # when a step method is copied for each chain, its density is not copied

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
        row = self.blank(position)
        self.evaluate(row)
        return self.parts(row)

    def rows_at(self, positions: np.ndarray) -> np.ndarray:
        """Evaluate several positions, and return their rows."""
        rows = np.zeros((len(positions), self.width))
        self.parts(rows).positions[:] = positions
        finite = np.isfinite(positions).all(axis=1)
        self.parts(rows).densities[~finite] = math.nan
        self.evaluate_all([row for row, usable in zip(rows, finite, strict=True) if usable])
        return rows

    def evaluate_all(self, rows: list[np.ndarray]) -> None:
        """Fill several rows from their positions."""
        for row in rows:
            self.evaluate(row)

    def evaluate_block(self, rows: np.ndarray) -> None:
        """Fill the rows of an array from their positions."""
        rows[:] = self.rows_at(self.parts(rows).positions)

    def fill_batch(self, rows: np.ndarray, gradients: np.ndarray, beta: float) -> None:
        """Fill rows from their finite positions, and their ``gradients`` too unless those have no columns."""
        for row, gradient in zip(rows, gradients, strict=True):
            if len(gradient):
                self.differentiate(row, gradient, beta)
            else:
                self.evaluate(row)

    def agree_on_device(self, least: Callable[..., np.ndarray]) -> None:
        """Make ``block`` and ``launch_sizes`` the same on all workers. ``least`` gives their least of some numbers."""

    def block_for(self, particles: int) -> int:
        """Return how many of a worker's ``particles`` should move in lockstep."""
        return self.block

    def hold(self, rows: np.ndarray) -> None:
        """Take note of the rows of the current population. A JAX density may keep their filters on its device."""

    def release(self, rows: np.ndarray) -> None:
        """Copy into the rows whatever of theirs is kept on a device, so that they can leave this process."""

    def successors(self, rows: np.ndarray) -> np.ndarray:
        """Return copies of rows that can be evaluated anew without harm to them."""
        return rows.copy()

    def accept(self, rows: np.ndarray, successors: np.ndarray, accepted: np.ndarray) -> None:
        """Replace the ``accepted`` rows by their successors."""
        rows[accepted] = successors[accepted]

    def link(self) -> None:
        """Finish compiling in this process."""
        self.address = address_of(_compiled_call_python, SIGNATURE)
        # Numba compiles its way into Python at the first call, which must not be taken for the cost of a likelihood.
        call_at(self.address, 0, np.empty(0), np.empty(0))

    def write_on(self, position: np.ndarray) -> None:
        """From now on, copy each position to this array before its likelihood is evaluated."""

    def close(self) -> None:
        """Release what evaluations have claimed. They may claim it again."""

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
