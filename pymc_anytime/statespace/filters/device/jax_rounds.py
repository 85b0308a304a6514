"""The particle filter for a wide device, as *rounds* that hold no conditional and no loop of unknown length.

At each of those, XLA would wait for a GPU to finish, and read from it what to do next. A round instead resamples, makes
a fixed number of *ticks*, and weights by the data, and a mask undoes whatever of that was not due. A tick is one step,
or one attempt of the integrator, or one jump. One ``Cursor`` tells how far all lanes have come, so many rounds can be
queued before anyone looks at it. A step therefore takes as many ticks as the slowest particle of any lane needs.

The functions are written for one lane, and must run under ``over_lanes``.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from pymc_anytime.statespace.filters.device.jax_functions import precise_products
from pymc_anytime.statespace.filters.device.jax_steps import Steps, Underway
from pymc_anytime.statespace.filters.device.jax_sweep import SweepState, finish_step, is_uneven, observed, offspring
from pymc_anytime.statespace.filters.device.jax_twist import JaxTwist
from pymc_anytime.statespace.tracing.dynamics import Dynamics
from pymc_anytime.statespace.tracing.pieces import INITIAL, JUMP, TRANSITION

_LANES = "lanes"  # the name of their axis
_MOST_TICKS = 16  # of a round; beside so many its resampling costs little, and more would often be wasted
_ROUNDS_BETWEEN_WAITS = 8  # within a larger program, after which it asks whether an adaptive filter has finished


class Cursor(NamedTuple):
    """How far the filters of all lanes have come."""

    time: Any  # the next to be observed
    step: Any  # the one that is being made
    attempts: Any  # that have been made at that step


class Lane(NamedTuple):
    """One filter between two rounds. The last two fields are those of ``Underway``."""

    state: SweepState
    elapsed: Any
    h: Any


def _gaps(dynamics: Dynamics) -> np.ndarray:
    """Return the steps that lead to each time, without the initial draw."""
    return np.diff(dynamics.grid.ends, prepend=0)


def ticks_a_round(dynamics: Dynamics) -> int:
    """Return the ticks of a round. They fit the usual gap between two times, if each step takes one."""
    if JUMP in dynamics.codes:
        return _MOST_TICKS
    gaps = _gaps(dynamics)
    usual = math.ceil(np.median(gaps[gaps > 0])) if gaps.any() else 1
    rounds = math.ceil(usual / _MOST_TICKS)
    return math.ceil(usual / rounds)


def least_rounds(dynamics: Dynamics) -> np.ndarray:
    """Return the rounds that each time needs. An integrator or jumps may need more."""
    return np.maximum(np.ceil(_gaps(dynamics) / ticks_a_round(dynamics)), 1).astype(int)


def over_lanes(function: Callable[..., tuple[Lane, Cursor]], *arrays: Any) -> tuple[Lane, Cursor]:
    """Map a function over lanes. JAX refuses it unless its cursor is the same for all."""
    with precise_products():
        lanes, cursor = jax.vmap(function, out_axes=(0, None), axis_name=_LANES)(*arrays)
    return lanes, cursor


def _where(condition: Any, new: Any, old: Any) -> Any:
    return jax.tree.map(lambda first, second: jnp.where(condition, first, second), new, old)


def _streams(key: Any) -> tuple[Any, Any]:
    """Return a filter's keys for resampling and for moving."""
    resampling_key, moving_key = jax.random.split(key)
    return resampling_key, moving_key


def resume(steps: Steps, state: SweepState, time: Any) -> tuple[Lane, Cursor]:
    """Return a filter that has come up to a time, and has made at least the initial draw."""
    first_step, _ = steps.steps_to(time)
    _, elapsed, h = steps.set_out(first_step, state.states)
    # Step 0 is the initial draw.
    step = jnp.maximum(first_step, 1)
    cursor = Cursor(jnp.asarray(time, int), jnp.asarray(step, int), attempts=jnp.zeros((), int))
    return Lane(state, elapsed, h), cursor


def begin(steps: Steps, twist: JaxTwist | None, size: int, key: Any) -> tuple[Lane, Cursor]:
    """Return a filter after its initial draw."""
    _, moving_key = _streams(key)
    state = SweepState.unborn(steps, size)
    x, log_weights = finish_step(steps, twist, 0, state.states, state.log_weights, moving_key, INITIAL)
    return resume(steps, state._replace(states=x, log_weights=log_weights), 0)


def _resampled(state: SweepState, due: Any, key: Any) -> SweepState:
    """Resample systematically if that is due. A binary search replaces the scatter, whose writes would queue."""
    size = len(state.log_weights)
    # A GPU adds in no fixed order, so the weights become integers, whose sums do not depend on it. Their total leaves
    # room for the rounding below the largest integer.
    total = jnp.iinfo(jnp.result_type(int)).max / 2
    edges = jnp.cumsum(jnp.rint(jnp.exp(state.log_weights) * (total / size)).astype(int))
    points = ((jnp.arange(size) + jax.random.uniform(key)) * (edges[-1] / size)).astype(int)
    found = jnp.searchsorted(edges, points, side="right", method="scan_unrolled")
    ancestors = jnp.where(due, jnp.minimum(found, size - 1), jnp.arange(size))
    return offspring(state, ancestors)._replace(log_weights=jnp.where(due, 0, state.log_weights))


def _tick(steps: Steps, twist: JaxTwist | None, lane: Lane, cursor: Cursor, key: Any) -> tuple[Lane, Cursor]:
    """Make one attempt at the cursor's step, and finish the step if all particles of all lanes have then arrived."""
    state = lane.state
    step = cursor.step
    underway = steps.set_out(step, state.states)
    arrived = jnp.array(True)
    if steps.is_adaptive:
        # Only the first attempt sets out. A later one goes on from where the lane stands.
        underway = _where(cursor.attempts == 0, underway, Underway(state.states, lane.elapsed, lane.h))
        underway = steps.go_on(step, underway, cursor.attempts, key)
        # A filter that has lost all its weight holds up no other.
        moving = steps.needs_more(step, underway, cursor.attempts + 1) & (state.log_likelihood > -math.inf)
        arrived = jax.lax.psum(moving.astype(int), _LANES) == 0

    finished = finish_step(steps, twist, step, steps.arrived(step, underway), state.log_weights, key, TRANSITION)
    x, log_weights = _where(arrived, finished, (underway.x, state.log_weights))
    cursor = cursor._replace(step=step + arrived, attempts=jnp.where(arrived, 0, cursor.attempts + 1))
    return Lane(state._replace(states=x, log_weights=log_weights), underway.elapsed, underway.h), cursor


def one_round(
    steps: Steps, twist: JaxTwist | None, data: Any, lane: Lane, cursor: Cursor, stop: Any, key: Any
) -> tuple[Lane, Cursor]:
    """Go on towards the cursor's time, and observe it if it is reached. From the time ``stop`` on, nothing changes."""
    resampling_key, moving_key = _streams(key)
    time = cursor.time
    running = time < stop
    first_step, stop_step = steps.steps_to(time)
    # If the first step takes several rounds, only the first of them resamples, since it leaves the weights even.
    due = running & (cursor.step == first_step) & is_uneven(lane.state)
    lane = lane._replace(state=_resampled(lane.state, due, jax.random.fold_in(resampling_key, time)))

    def masked_tick(carry: tuple[Lane, Cursor], _: None) -> tuple[tuple[Lane, Cursor], None]:
        lane, cursor = carry
        has_steps_left = running & (cursor.step < stop_step)
        ticked = _tick(steps, twist, lane, cursor, moving_key)
        return _where(has_steps_left, ticked, carry), None

    (lane, cursor), _ = jax.lax.scan(masked_tick, (lane, cursor), length=ticks_a_round(steps.dynamics))
    reached = running & (cursor.step == stop_step)
    state = _where(reached, observed(steps, twist, time, data[time], lane.state), lane.state)
    return lane._replace(state=state), cursor._replace(time=time + reached)


def whole_filter(steps: Steps, twist: JaxTwist | None, data: Any, size: int, key: Any) -> Any:
    """Return the log-likelihood of one filter, for a larger program in which no host can queue the rounds."""
    stop = len(data)
    rounds = int(least_rounds(steps.dynamics)[:stop].sum())
    if steps.is_adaptive:
        rounds = min(rounds, _ROUNDS_BETWEEN_WAITS)

    def in_one_lane(key: Any) -> Any:
        def next_round(_: Any, carry: tuple[Lane, Cursor]) -> tuple[Lane, Cursor]:
            lane, cursor = carry
            return one_round(steps, twist, data, lane, cursor, stop, key)

        def some_rounds(carry: tuple[Lane, Cursor]) -> Any:
            return jax.lax.fori_loop(0, rounds, next_round, carry)

        def unfinished(carry: tuple[Lane, Cursor]) -> Any:
            _, cursor = carry
            return cursor.time < stop

        begun = begin(steps, twist, size, key)
        return jax.lax.while_loop(unfinished, some_rounds, begun) if steps.is_adaptive else some_rounds(begun)

    lanes, _ = over_lanes(in_one_lane, key[None])
    return lanes.state.log_likelihood[0]
