"""Compiles a process's code into one function that runs a piece of it on a block of particles.

A block is a flat array of rows, one for each component, with a lane for each of 64 particles. All offsets
are constants, so the compiler sees that rows do not overlap, and vectorises across the lanes. The rows
are the state; a second state; the step size, elapsed time and error of the integrator; and normal draws.
"""

import re
from typing import Any

import numba
import numpy as np

from pymc_anytime.compiled.jit import from_source, source_digest, use_widest_vectors
from pymc_anytime.compiled.normals import LANES
from pymc_anytime.statespace.cpu.functions import FUNCTIONS
from pymc_anytime.statespace.tracing.dynamics import ATTEMPT, CENTRE, DRIFT, EMIT, OBSERVE, Dynamics
from pymc_anytime.statespace.tracing.scalars import CLOCKED, DRAWS, Code

# Rows, counted from the end of the two states.
STEP, ELAPSED, ERROR, NOISE = range(4)

GENERATOR = numba.typeof(np.random.default_rng(0))
VECTOR = numba.float64[::1]


def lane_signature(real: Any) -> Any:
    """Return the type of (piece, lanes in use, block, out, theta, t, dt, y, rng)."""
    block = numba.from_dtype(np.dtype(real))[::1]
    return numba.void(numba.int64, numba.int64, block, VECTOR, VECTOR, numba.float64, numba.float64, VECTOR, GENERATOR)


def _piece(piece: int, code: Code, dim: int) -> list[str]:
    # Densities and data are in double precision, and go to `out`.
    array, precision = ("out", "wide") if piece in (OBSERVE, EMIT) else ("block", "real")
    rows = [*range(dim, 2 * dim), 2 * dim + ERROR] if piece in (CENTRE, ATTEMPT) else range(len(code.results))

    def read(row: int) -> str:
        return f"{precision}(block[{row * LANES} + lane])"

    def translated(text: str) -> str:
        text = re.sub(r"\bv(\d+)", rf"v{piece}_\1", text).replace("cast(", f"{precision}(")
        text = re.sub(rf"\b({'|'.join(DRAWS)})\(", r"\1(rng, ", text)
        text = re.sub(
            r"\b([xz])\[(\d+)]", lambda found: read(int(found[2]) + (found[1] == "z") * (2 * dim + NOISE)), text
        )
        return re.sub(r"\b(h|elapsed)$", lambda found: read(2 * dim + (STEP if found[1] == "h" else ELAPSED)), text)

    inside = [translated(text) for level, text in code.statements if level >= CLOCKED]
    inside += [
        f"{array}[{row * LANES} + lane] = {translated(text)}" for row, text in zip(rows, code.results, strict=False)
    ]
    outside = [translated(text) for level, text in code.statements if level < CLOCKED]
    lines = [*outside, "for lane in range(min(count, LANES)):", *(f"    {line}" for line in inside)]
    return [f"if piece == {piece}:", *(f"    {line}" for line in lines)]


def compile_lanes(dynamics: Dynamics, real: Any) -> Any:
    """Return the function of ``lane_signature``, not yet compiled."""
    lines = [
        line
        for piece, code in sorted(dynamics.codes.items())
        if piece != DRIFT
        for line in _piece(piece, code, dynamics.dim)
    ]
    head = ["def run_lanes(piece, count, block, out, theta, t, dt, y, rng):", "use_widest_vectors()"]
    source = "\n    ".join(head + lines)
    options = {"fastmath": {"contract"}, "_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    names = FUNCTIONS | {"real": real, "LANES": LANES, "use_widest_vectors": use_widest_vectors}
    return from_source(source, "run_lanes", names, f"{real.__name__}{source_digest(__name__)}", **options)
