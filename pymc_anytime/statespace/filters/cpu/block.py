"""A block of up to 64 particles, and the steps that advance it."""

import math
from typing import Any, NamedTuple

import numba
import numpy as np
from numba.extending import intrinsic

from pymc_anytime.compiled import normals
from pymc_anytime.compiled.jit import FAST_MATH, caller, inlined, use_widest_vectors
from pymc_anytime.compiled.normals import LANES
from pymc_anytime.compiled.pointers import field_of, loader
from pymc_anytime.compiled.vector_math import exact, select
from pymc_anytime.statespace.filters.cpu.lanes import ELAPSED, ERROR, NOISE, STEP, lane_signature
from pymc_anytime.statespace.tracing.integrator import LEAST_FACTOR, MOST_ATTEMPTS, MOST_FACTOR, SAFETY, SHORTEST_STEP
from pymc_anytime.statespace.tracing.pieces import ATTEMPT, INITIAL, JUMP, TRANSITION


class Plan(NamedTuple):
    """What compiled code knows of a process over its times."""

    lanes: int  # the address of its function
    sweep: int  # an address
    find_twist: int  # an address, if there are any starts
    sampler: int  # an address, if there are other draws than normal ones
    work_rows: int
    starts: int  # of the search for twists: none for the bootstrap filter
    dim: int
    seen: int  # the numbers in an observation
    noises: int
    emission_noises: int
    has_drift: bool
    most_jumps: int  # in a step, if it is a jump process
    times: np.ndarray
    lengths: np.ndarray
    ends: np.ndarray
    watched: np.ndarray
    accumulators: np.ndarray
    resets: np.ndarray
    guide: np.ndarray  # see ``cpu.guide``


load_plan = loader(
    Plan(*[0] * 10, False, 0, *[np.empty(0)] * 2, *[np.empty(0, np.int64)] * 3, np.empty(0, bool), np.empty((0, 0)))  # type: ignore[arg-type,call-arg]
)


class Block(NamedTuple):
    """The rows of ``cpu.lanes`` as ``values``, with all that their function needs. It is passed by ``refer``."""

    plan: Plan
    values: np.ndarray
    out: np.ndarray
    theta: np.ndarray
    streams: np.ndarray
    work: np.ndarray


def outlined(function: Any) -> Any:
    """Compile a function that allocates nothing, and is too long to repeat in its callers."""
    return inlined(function, forceinline=False)


def allocating(function: Any) -> Any:
    """Compile a helper that makes arrays."""
    return numba.njit(function, error_model="numpy", fastmath=FAST_MATH, no_cpython_wrapper=True, no_cfunc_wrapper=True)


_call_lanes = caller(lambda arguments: lane_signature(str(arguments[2].dtype)))


@allocating
def new_block(plan: Plan, theta: np.ndarray, real: Any) -> Block:
    """Return a block of zeros. Its normal draws still need their ``seed``."""
    rows = 2 * plan.dim + NOISE + max(plan.noises, plan.emission_noises)
    out, streams = np.zeros(max(plan.seen, 1) * LANES), np.zeros(normals.STATE_SIZE, np.uint32)
    return Block(plan, np.zeros(rows * LANES, real), out, theta, streams, np.zeros(plan.work_rows * LANES))


def _type_row(_context: Any, block: Any, index: Any) -> Any:
    kind = block.fields[Block._fields.index("values")]

    def generate(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        view = context.make_array(kind)(context, builder, value=field_of(builder, block, values[0], "values"))
        view.data = builder.gep(view.data, [builder.mul(values[1], values[1].type(LANES))])
        view.meminfo = view.meminfo.type(None)
        return view._getvalue()

    return kind(block, numba.int64), generate


# row(block, index) points at a row; its length means nothing. A function without reference counts cannot return a view.
row = intrinsic(_type_row)


@inlined
def noise_start(block: Block) -> int:
    """Return the first row of normal draws."""
    return 2 * block.plan.dim + NOISE


@inlined
def copy(target: np.ndarray, source: np.ndarray, count: int) -> None:
    """Copy the first ``count`` values."""
    for place in range(count):
        target[place] = source[place]


@inlined
def padded(count: int) -> int:
    """Round a number of lanes up to whole vectors, which are quicker than a remainder."""
    return min((count + 7) // 8 * 8, LANES)


@inlined
def run(block: Block, piece: int, count: int, step: int, y: np.ndarray) -> None:
    """Run a piece of the process's code at the end of a step."""
    plan = block.plan
    t = plan.times[step - ((piece == ATTEMPT) | (piece == JUMP))]
    arguments = piece, count, block.values, block.out, block.theta, t, plan.lengths[step], y
    _call_lanes(plan.lanes, arguments + (block.work, block.streams, plan.sampler))  # noqa: RUF005


@outlined
def draw_normals(block: Block, rows: int) -> None:
    """Fill the rows of normal draws."""
    for index in range(rows):
        normals.fill_row(block.values, noise_start(block) + index, block.streams)


@inlined
def add_noise(block: Block, count: int, step: int) -> None:
    """Finish a step with the normal draws that the block holds."""
    run(block, TRANSITION if step else INITIAL, count, step, block.theta)


@exact
def _control(block: Block, count: int, length: float, last_chance: bool) -> bool:
    """Accept or reject each lane's attempt, and choose its next step. Return whether all have arrived."""
    dim = block.plan.dim
    steps, elapsed, errors = row(block, 2 * dim + STEP), row(block, 2 * dim + ELAPSED), row(block, 2 * dim + ERROR)
    real = steps.dtype.type
    whole, zero, shortest = real(length), real(0), real(math.inf if last_chance else SHORTEST_STEP * length)
    for component in range(dim):
        state, result = row(block, component), row(block, dim + component)
        for lane in range(count):
            # Without the zero this compiles to masked stores, which are slow on AMD's processors.
            state[lane] = select(errors[lane] <= real(1), result[lane], state[lane]) + zero
    for lane in range(count):
        step, error = steps[lane], errors[lane]
        done = select(error <= real(1), step, zero)
        factor = real(np.float32(SAFETY) / np.sqrt(np.sqrt(np.sqrt(np.float32(error)))))
        wanted = step * select(factor > real(LEAST_FACTOR), min(factor, real(MOST_FACTOR)), real(LEAST_FACTOR))
        moving = (step > zero) & (done < whole - elapsed[lane])
        elapsed[lane] += done
        # A negative step marks a lane that is lost.
        steps[lane] = select(moving, select(wanted < shortest, real(-1), min(wanted, whole - elapsed[lane])), zero)
    going = lost = 0
    for lane in range(count):
        going += steps[lane] > zero
        lost += steps[lane] < zero
    for lane in range(count if lost else 0):
        if steps[lane] < zero:
            steps[lane] = zero
            for component in range(dim):
                row(block, component)[lane] = math.nan
    return going == 0


@exact
def _follow_jumps(block: Block, count: int, step: int) -> None:
    """Let each lane make its events until the end of a step. One that explodes becomes NaN."""
    length, first, elapsed = block.plan.lengths[step], row(block, 0), row(block, 2 * block.plan.dim + ELAPSED)
    for lane in range(count):
        elapsed[lane] = select(first[lane] == first[lane], 0.0, length)
    for _ in range(block.plan.most_jumps):
        run(block, JUMP, count, step, block.theta)
        going = 0
        for lane in range(count):
            going += elapsed[lane] < length
        if not going:
            return
    for lane in range(count):
        first[lane] = select(elapsed[lane] < length, math.nan, first[lane])


@outlined
def follow_drift(block: Block, count: int, step: int, lockstep: bool) -> None:
    """Begin a step: reset any accumulators, and follow any drift or jumps. A lane that blows up or stalls becomes NaN.

    Lanes in ``lockstep`` take the same step sizes, so that their differences are smooth.
    """
    use_widest_vectors()
    plan = block.plan
    for place in range(len(plan.accumulators) if plan.resets[step] else 0):
        accumulator = row(block, plan.accumulators[place])
        for lane in range(count):
            accumulator[lane] = 0
    if step and plan.most_jumps:
        _follow_jumps(block, count, step)
    if not (step and plan.has_drift):
        return
    dim, length, first = plan.dim, plan.lengths[step], row(block, 0)
    steps, elapsed, errors = row(block, 2 * dim + STEP), row(block, 2 * dim + ELAPSED), row(block, 2 * dim + ERROR)
    for lane in range(count):
        steps[lane] = select(first[lane] == first[lane], length, 0.0)
        elapsed[lane] = 0
    for attempts in range(1, MOST_ATTEMPTS + 1):
        run(block, ATTEMPT, count, step, block.theta)
        if lockstep:
            for lane in range(count):
                errors[lane] = errors[0]
        if attempts == 1:
            accepted = 0
            for lane in range(count):
                accepted += errors[lane] <= errors.dtype.type(1)
            if accepted == count:
                copy(first, row(block, dim), dim * LANES)
                return
        if _control(block, count, length, attempts == MOST_ATTEMPTS):
            return
