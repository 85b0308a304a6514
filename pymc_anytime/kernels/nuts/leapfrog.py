"""Hamiltonian dynamics about a standard normal, and the random numbers that they need.

The normal's own flow is a rotation, which is made exactly (Shahbaba, Lan, Johnson and Neal, 2014). Only the rest of the
density limits the step, so a posterior that its reference fits well takes long steps in any dimension. That rest is the
``likelihood`` of a row, and its gradient is the *force*. The length of a step is the angle of its rotation.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_anytime.compiled.jit import inlined
from pymc_anytime.compiled.normals import LANES, STATE_SIZE, fill_row, fill_uniforms
from pymc_anytime.core.clock import current_clock
from pymc_anytime.model.density import Density
from pymc_anytime.model.signature import call_density

_UNIFORMS_AT_ONCE = LANES // 2  # draws that one call of fill_uniforms makes


class Phases(NamedTuple):
    """Numbered slots for points of phase space, with the density, random numbers and clock that their moves need."""

    address: int  # of the density
    handle: int
    rows: np.ndarray  # of each slot: its coordinates, its base and its likelihood
    momenta: np.ndarray
    forces: np.ndarray
    normals: np.ndarray  # room for one momentum's draws, in whole vectors
    uniforms: np.ndarray  # drawn ahead
    uniforms_used: np.ndarray  # their count
    streams: np.ndarray  # the state of the generators
    clock: np.ndarray


def new_phases(density: Density, slots: int, rng: np.random.Generator) -> Phases:
    """Return empty slots for a density whose ``base`` is the standard normal."""
    dim = density.dim
    return Phases(
        address=density.address,
        handle=density.handle,
        rows=np.zeros((slots, dim + 2)),
        momenta=np.zeros((slots, dim)),
        forces=np.zeros((slots, dim)),
        normals=np.zeros(LANES * math.ceil(dim / LANES)),
        uniforms=np.zeros(_UNIFORMS_AT_ONCE),
        uniforms_used=np.array([_UNIFORMS_AT_ONCE]),
        streams=rng.integers(2**32, size=STATE_SIZE, dtype=np.uint32),
        clock=current_clock().state,
    )


@inlined
def uniform(phases: Phases) -> float:
    """Return a draw between 0 and 1."""
    if phases.uniforms_used[0] == len(phases.uniforms):
        fill_uniforms(phases.uniforms, 0, phases.streams)
        phases.uniforms_used[0] = 0
    phases.uniforms_used[0] += 1
    return phases.uniforms[phases.uniforms_used[0] - 1]


@inlined
def draw_normals(phases: Phases, out: np.ndarray) -> float:
    """Fill a vector with standard normal draws, and return half of its squared length, which is its kinetic energy."""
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
    row = phases.rows[slot]
    force = phases.forces[slot]
    call_density(phases.address, (phases.handle, row, force, 1.0))
    # The gradient of the standard normal, which is minus the coordinates, is no part of the force.
    for j in range(len(force)):
        force[j] += row[j]


@inlined
def energy_at(phases: Phases, slot: int) -> float:
    """Return the energy of a slot that has been evaluated."""
    dim = phases.momenta.shape[1]
    squared_momentum = 0.0
    for j in range(dim):
        squared_momentum += phases.momenta[slot, j] * phases.momenta[slot, j]
    return squared_momentum / 2 - phases.rows[slot, dim] - phases.rows[slot, dim + 1]


@inlined
def leap(phases: Phases, source: int, target: int, angle: float, beta: float) -> float:
    """Make one step from a slot to another or the same, and return the energy there, which may be NaN.

    A step is half a kick by ``beta`` times the force, a rotation by the ``angle``, and half a kick again.
    """
    dim = phases.momenta.shape[1]
    kick = beta * angle / 2
    cosine = math.cos(angle)
    sine = math.sin(angle)
    row = phases.rows[target]
    momentum = phases.momenta[target]
    if source != target:
        copy(phases.rows[source], row)
        copy(phases.momenta[source], momentum)

    first_force = phases.forces[source]
    for j in range(dim):
        coordinate = row[j]
        kicked = momentum[j] + kick * first_force[j]
        row[j] = cosine * coordinate + sine * kicked
        momentum[j] = cosine * kicked - sine * coordinate
    evaluate(phases, target)
    last_force = phases.forces[target]
    squared_momentum = 0.0
    for j in range(dim):
        momentum[j] += kick * last_force[j]
        squared_momentum += momentum[j] * momentum[j]
    return squared_momentum / 2 - row[dim] - beta * row[dim + 1]
