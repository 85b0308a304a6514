"""A pass's first population: draws of its reference, evaluated in growing batches."""

import math

import numpy as np

from pymc_anytime.core.group import Group
from pymc_anytime.core.resampling import split_evenly
from pymc_anytime.core.weights import on_a_floor
from pymc_anytime.engines.smc.stage_plans import MOST_GROWTH, SMALLEST_POPULATION
from pymc_anytime.engines.smc.tempering import Tempering
from pymc_anytime.fitted.reference import Reference
from pymc_anytime.model.density import Density
from pymc_anytime.passes.allowance import BYTES_A_WORKER, INSTANT
from pymc_anytime.passes.evaluator import Evaluator
from pymc_anytime.passes.impossible import failure, hopeless
from pymc_anytime.passes.options import Options
from pymc_anytime.passes.products import Interrupted

_PRIOR_SHARE = 0.03  # of a pass, for draws of the prior; many stages are still to come
_FITTED_SHARE = 0.2  # of a pass, for draws of a fitted reference, which are near the posterior already
_MOST_SHARE = 0.5  # of a pass, where the user has fixed the number of draws, or almost none of them is usable
_MOST_INSPECTED = 20_000  # draws of each batch; they are enough to show how many lie on a floor
_COPIES_OF_A_BATCH = 4  # that are held in memory while it is drawn and evaluated


def _next_batch(
    have: int, usable: int, began: float, reference: Reference, density: Density, options: Options, evaluator: Evaluator
) -> tuple[int, float]:
    """Return how many more draws to make now, and by when."""
    allowance = evaluator.allowance
    workers = evaluator.group.size
    fixed_size = options.particles if reference.start is None else len(reference.start)
    if options.budget is None:
        return (fixed_size or max(allowance.draws, 2)) - have, math.inf
    if not have:
        # Nothing is known of the cost yet.
        return min(2 * workers, fixed_size or 2 * workers), math.inf

    if fixed_size:
        seconds = _MOST_SHARE * (allowance.end - began)
    elif usable < SMALLEST_POPULATION:
        seconds = _MOST_SHARE * allowance.seconds
    elif reference.mixture:
        seconds = _FITTED_SHARE * allowance.seconds
    else:
        seconds = _PRIOR_SHARE * allowance.seconds
    until = began + seconds
    now = evaluator.now()
    if not usable and hopeless(have, now):
        return 0, until

    affordable = (until - now) * have / max(now - began, INSTANT)
    room = BYTES_A_WORKER / (_COPIES_OF_A_BATCH * 8 * density.width)
    lacking = (fixed_size or allowance.most_particles(density.width, workers)) - have
    size = min(lacking, (MOST_GROWTH - 1) * have, affordable, room)
    return int(max(size, 0)), until


def _count_usable(batches: list[np.ndarray], alive: int, density: Density, group: Group) -> int:
    """Return about how many of the ``alive`` draws lie above any floor, such as a log-likelihood of -1e300.

    The others are no more use than impossible ones. One of them counts all the same, as they can still give a result.
    """
    values = np.concatenate([density.parts(batch).likelihood[:_MOST_INSPECTED] for batch in batches])
    above, finite = group.sum(np.array([(~on_a_floor(values)).sum(), np.isfinite(values).sum()]))
    return min(alive, 1 + int(alive * above / max(finite, 1)))


def first_rows(
    targets: Tempering, reference: Reference, options: Options, evaluator: Evaluator, shares: np.ndarray, informed: bool
) -> np.ndarray:
    """Return this worker's evaluations of draws of the reference. The likelihood is ``informed`` if it varies."""
    density = targets.density
    group = evaluator.group
    batches = [np.empty((0, density.width))]
    began = evaluator.now()
    have = 0  # the draws of all workers
    alive = 0  # those of them whose density is not zero
    usable = 0  # those of them that are not on a floor either
    while not (have and evaluator.stopping):
        wanted, until = _next_batch(have, usable, began, reference, density, options, evaluator)
        if wanted < 1:
            break
        sizes = split_evenly(wanted, evaluator.speeds if options.budget else shares, least=0)
        positions = reference.draw(sizes[group.rank], targets.rng, first=have + sizes[: group.rank].sum())
        density.reseed(targets.rng)
        rows, spell = evaluator.evaluate(density, positions, until)
        evaluator.learn(spell.moves * targets.relative_cost, spell.seconds)
        evaluator.tally.screen(rows, of_prior=reference.mixture is None)
        batches.append(rows)

        made, possible = group.sum(np.array([len(rows), density.parts(rows).alive.sum()]))
        have += int(made)
        alive += int(possible)
        above_floors = _count_usable(batches, alive, density, group)
        usable = above_floors if informed and not reference.mixture else alive
        if made < wanted:
            break

    # Reading the clock also tells every worker whether the pass is stopping.
    evaluator.now()
    if evaluator.stopping:
        raise Interrupted
    rows = np.concatenate(batches)
    if not alive:
        raise failure(density.parts(rows).positions, density, evaluator)
    return rows
