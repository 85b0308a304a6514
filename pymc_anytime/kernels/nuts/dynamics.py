"""Hamiltonian dynamics about a standard normal, and the random numbers that they need.

The normal's own flow is a rotation, which is made exactly (Shahbaba, Lan, Johnson and Neal, 2014). Only the rest of the
density limits the step, so a posterior that its reference fits well takes long steps in any dimension.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_anytime.compiled.jit import inlined
from pymc_anytime.compiled.normals import LANES, STATE_SIZE, fill_row, fill_uniforms
from pymc_anytime.core.clock import current_clock
from pymc_anytime.model.density import Density
from pymc_anytime.model.signature import call_density


class Phases(NamedTuple):
    """Points of phase space, each in a slot: its row, its momentum, and the gradient of the row's ``likelihood``."""

    address: int
    handle: int
    rows: np.ndarray
    momenta: np.ndarray
    forces: np.ndarray
    normals: np.ndarray
    uniforms: np.ndarray
    used: np.ndarray  # of the uniforms
    streams: np.ndarray
    clock: np.ndarray


def new_phases(density: Density, slots: int, rng: np.random.Generator) -> Phases:
    """Return empty slots for a density whose ``base`` is the standard normal."""
    dim, streams = density.dim, rng.integers(2**32, size=STATE_SIZE, dtype=np.uint32)
    arrays = np.zeros((slots, dim + 2)), np.zeros((slots, dim)), np.zeros((slots, dim))
    noise = np.zeros(LANES * -(-dim // LANES)), np.zeros(LANES // 2), np.array([LANES // 2])
    return Phases(density.address, density.handle, *arrays, *noise, streams, current_clock().state)


@inlined
def uniform(phases: Phases) -> float:
    """Return a draw between 0 and 1."""
    if phases.used[0] == len(phases.uniforms):
        fill_uniforms(phases.uniforms, 0, phases.streams)
        phases.used[0] = 0
    phases.used[0] += 1
    return phases.uniforms[phases.used[0] - 1]


@inlined
def draw_normals(phases: Phases, out: np.ndarray) -> float:
    """Fill a vector with standard normal draws, and return half of its squared length."""
    for index in range(len(phases.normals) // LANES):
        fill_row(phases.normals, index, phases.streams)
    total = 0.0
    for j in range(len(out)):
        out[j] = phases.normals[j]
        total += out[j] * out[j]
    return total / 2


@inlined
def copy(source: np.ndarray, target: np.ndarray) -> None:
    """Fill a vector from the start of another."""
    for j in range(len(target)):
        target[j] = source[j]


@inlined
def evaluate(phases: Phases, slot: int) -> None:
    """Fill a slot's densities and force from its coordinates."""
    row, force = phases.rows[slot], phases.forces[slot]
    call_density(phases.address, (phases.handle, row, force, 1.0))
    for j in range(len(force)):
        force[j] += row[j]


@inlined
def leap(phases: Phases, source: int, target: int, angle: float, beta: float) -> float:
    """Make one step from a slot to another or the same, and return the energy there, which may be NaN."""
    dim, kick, cosine, sine = phases.momenta.shape[1], beta * angle / 2, math.cos(angle), math.sin(angle)
    row, momentum, force, kinetic = phases.rows[target], phases.momenta[target], phases.forces[target], 0.0
    if source != target:
        copy(phases.rows[source], row)
        copy(phases.momenta[source], momentum)
    before = phases.forces[source]
    for j in range(dim):
        place, speed = row[j], momentum[j] + kick * before[j]
        row[j], momentum[j] = cosine * place + sine * speed, cosine * speed - sine * place
    evaluate(phases, target)
    for j in range(dim):
        momentum[j] += kick * force[j]
        kinetic += momentum[j] * momentum[j]
    return kinetic / 2 - row[dim] - beta * row[dim + 1]
