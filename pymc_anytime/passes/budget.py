"""How a chain's time is divided among its passes, and which engine suits it. Nothing here reads a clock.

Each pass is longer than the last by a fixed factor, as the rounds of Pigeons are (Surjanovic and others, 2022). So
there is an answer from early on, and the last pass, which makes the result, has learnt from all the others.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymc_anytime.fitted.mixture import parameters_of
from pymc_anytime.model.density import Density

# No measured time is taken to be shorter than this, so that it can divide.
INSTANT = 1e-9
# From this many seconds an evaluation, a surrogate repays its arithmetic.
EXPENSIVE = 7e-4
# Given these seconds for its fits, it also does in few dimensions: for any likelihood in Python, for a particle filter,
# and for an exact filter that takes these seconds.
_FITTING, _SLOW = 0.7, 5e-5
# Importance sampling weighs every evaluation anew at each iteration, so it keeps no more than this.
MOST_KEPT = 250_000
# It serves up to this many dimensions, or this many where Hamiltonian moves are the alternative.
_MOST_DIMENSIONS, _MOST_WITH_GRADIENTS = 32, 12
# Its surrogate needs this many evaluations for each term of a quadratic.
_EVALUATIONS_A_TERM = 6
# Markov moves do better once fewer than this share of its evaluations are effective, if they can have this many.
_LEAST_YIELD, _FEWEST_FOR_MOVES = 0.015, 6000
# Tempering from the prior needs about this many evaluations for each dimension, and for five more.
_EVALUATIONS_A_DIMENSION = 500
# With fewer seconds for each stage, the Python between them leaves no time to move. Their forecast keeps to this range.
_SECONDS_A_STAGE, _STAGES = 0.015, (8, 60)
# From this many dimensions, NUTS does better than a population. Dense fits are affordable up to this many.
_NUTS_FROM, DENSE_UP_TO = 40, 250
# A first pass of NUTS and its paths needs about this many gradients.
_GRADIENTS_NEEDED = 60_000
# NUTS has met a wall if this share of its moves diverge.
_WALLED = 0.25
# Passes of SMC double. Those of importance sampling keep all earlier evaluations, so they can afford to be closer.
_GROWTH, _GROWTH_IF_KEPT = 2.0, math.sqrt(2)
# One pass in this many starts from the prior. The latest of them gets an eighth of the time.
_PRIOR_EVERY = 3
# Passes that teach the last one nothing serve as early answers and checks. None gets over this share of the time.
_EARLY_ANSWER = 1 / 6
# Unless the draws need more, a worker's population stays within these. Beyond them, copying outweighs moving.
BYTES_A_WORKER, _MOST_PARTICLES = 2**28, 2**21


@dataclass(frozen=True, kw_only=True)
class Allowance:
    """What a pass may use. Without a time budget, all times are infinite."""

    seconds: float  # that it may plan with
    end: float  # the time at which it is late, by the evaluator's clock
    draws: int  # that it should return
    room: float  # the floats that its particles may take, on all workers together
    moving: float = math.inf  # seconds for the move steps, where the budget counts those alone
    last: bool = True

    def most_particles(self, width: int, workers: int) -> int:
        """Return the most particles with rows of this width that it is wise to hold."""
        usual = min(_MOST_PARTICLES, BYTES_A_WORKER // (8 * width)) * workers
        return int(min(max(self.draws, usual), self.room / width))


class NextPass(NamedTuple):
    """The seconds of a pass, and the number of passes that will follow it."""

    seconds: float
    later: int

    def from_prior(self, first: bool) -> bool:
        """Whether it should ignore what earlier passes have learnt, as a fit cannot lead to what it lacks."""
        return self.later % _PRIOR_EVERY == _PRIOR_EVERY - 1 or (first and self.later == 1)


def evaluations_needed(dim: int, importance: bool) -> int:
    """Return the fewest evaluations with which an engine may get from the prior to the posterior."""
    return _EVALUATIONS_A_TERM * parameters_of(dim) if importance else _EVALUATIONS_A_DIMENSION * (dim + 5)


def shortest_pass(dim: int, cost: float, depth: float, engine: str) -> float:
    """Return the seconds that a pass from the prior needs, if all workers together make an evaluation in ``cost``.

    The prior's draws lie ``depth`` nats below the best of them. Each stage cuts that by a factor which nears one as the
    root of the dimension grows.
    """
    if engine == "annealing":
        return max(_GRADIENTS_NEEDED * cost, _STAGES[0] * _SECONDS_A_STAGE)
    stages = np.clip(math.sqrt(dim) * math.log1p(depth / dim), *_STAGES)
    return float(max(evaluations_needed(dim, engine == "importance") * cost, stages * _SECONDS_A_STAGE))


def next_pass(remaining: float, previous: float, shortest: float, importance: bool) -> NextPass:
    """Return the first of as many growing passes as fill the ``remaining`` seconds, after one of ``previous``."""
    growth = _GROWTH_IF_KEPT if importance else _GROWTH
    # The root leaves a margin on both sides, so a pass that ran a little over or under does not change the plan.
    least = max(shortest, math.sqrt(growth) * previous)
    count = max(int(math.log1p(max(remaining, 0) * (growth - 1) / least) / math.log(growth)), 1)
    return NextPass(remaining * (growth - 1) / (growth**count - 1), count - 1)


def only_early_answers(planned: NextPass, remaining: float) -> NextPass:
    """Return the plan for a chain whose passes cannot build on each other."""
    return planned if planned.seconds < _EARLY_ANSWER * remaining else NextPass(remaining, 0)


def suits_annealing(dim: int, discrete: int) -> bool:
    """Return whether NUTS and its paths should sample a density, if that turns out to have a gradient."""
    return dim >= _NUTS_FROM and not discrete


def outgrows_annealing(dim: int, separated: bool, divergent: float) -> bool:
    """Return whether SMC should take over, as it can weigh several modes and needs no smooth density."""
    return dim <= DENSE_UP_TO and (separated or divergent > _WALLED)


def suits_importance(density: Density, cost: float, workers: int, seconds: float) -> bool:
    """Return whether adaptive importance sampling makes more of these ``seconds`` than SMC would."""
    if density.discrete or density.dim > (_MOST_WITH_GRADIENTS if density.differentiable else _MOST_DIMENSIONS):
        return False
    evaluations = seconds / max(cost, INSTANT)
    enough = density.filtered or evaluations > evaluations_needed(density.dim, importance=True)
    in_python = bool(density.obstacle) and not (density.differentiable or density.noisy)
    # A number of state particles asks for the paper's SMC².
    terms = getattr(density, "terms", [])
    filters = bool(terms) and not any(term.fixed_size for term in terms if not term.engine.exact)
    small = in_python or (filters and (density.filtered or cost * workers >= _SLOW))
    small = small and density.dim <= _MOST_WITH_GRADIENTS and seconds > _FITTING
    return density.vectorized or ((cost * workers >= EXPENSIVE or small) and enough)


def outgrows_importance(density: Density, kept: int, effective: float, evaluations: float) -> bool:
    """Return whether SMC should make a pass of this many ``evaluations``, after those that were ``kept`` so far."""
    # Noise hampers Markov moves even more than it does weights.
    stalled = effective < _LEAST_YIELD * kept and min(kept, evaluations) > _FEWEST_FOR_MOVES and not density.noisy
    return stalled or (kept + evaluations > MOST_KEPT and not (density.vectorized and kept < MOST_KEPT))
